"""`check` and `doctor` say what an EL5625's `bandgap_trim` does to its band gap."""

import json

import pytest

from tests.helpers.support import gammafs, spi

RAISED = "bandgap_trim 21 raises the band gap by 16.0%"


@pytest.fixture
def config(tmp_path):
    def write(trim):
        line = "" if trim is None else f"bandgap_trim = {trim}"
        (path := tmp_path / "board.toml").write_text(spi(("el5225", "a"), ("el5625", "tv", line)))
        return path

    return write


@pytest.mark.parametrize(
    ("trim", "figures"),
    [
        (21, [RAISED, "15 V becomes 17.4 V, past its limit of 16.5 V"]),
        (16, ["raises the band gap by 11.4%", "16.7 V, past its limit"]),
        (1, ["raises the band gap by 1.1%", "15.2 V, against a limit"]),
        (10, ["lowers the band gap by 8.3%", "13.8 V, which REFH must not exceed"]),
    ],
)
def test_check_accepts_a_trim_and_gives_its_figures(config, trim, figures):
    done = gammafs("check", config(trim), "--json")
    (warning,) = json.loads(done.stdout)["warnings"]
    assert warning.startswith("tv: ")
    assert all(figure in warning for figure in figures), warning
    assert f"warning: {warning}" in done.stderr


@pytest.mark.parametrize("trim", [None, 0])
def test_an_untrimmed_chip_gets_no_warning(config, trim):
    assert gammafs("check", config(trim)).stderr == ""


def band_gap_findings(*argv, **options):
    findings = json.loads(gammafs("doctor", "--json", *argv, **options).stdout)
    return [finding for finding in findings if finding["check"] == "band gap"]


def test_doctor_warns_of_a_described_trim_without_a_daemon(config, tmp_path):
    (finding,) = band_gap_findings("--config", config(21), "--mount", tmp_path, status=1)
    assert finding["result"] == "warning"
    assert f"tv: {RAISED}" in finding["detail"]


def test_doctor_warns_of_a_trim_that_was_written_to_the_running_chip(shared_board):
    shared_board.chip("tv").write("bandgap_trim", 21)
    try:
        (finding,) = band_gap_findings(board=shared_board)
    finally:
        shared_board.chip("tv").write("bandgap_trim", 0)
    assert f"tv: {RAISED}" in finding["detail"]


def test_doctor_says_it_once_of_a_chip_that_runs_as_described(kernel):
    text = spi(("el5625", "tv", "bandgap_trim = 21"), device=kernel.node())
    with kernel.serve(text) as daemon:
        (config := kernel.folder / "same.toml").write_text(text)
        said = gammafs("doctor", "--config", config, "--mount", daemon.mount).stdout
    assert said.count(RAISED) == 1
