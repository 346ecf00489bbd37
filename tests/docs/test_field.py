"""A unit's life after the factory, and its record as a profile."""

import json
import re
import shutil
import subprocess

import pytest

from gammafs import BadInput, open_board
from gammafs.client.tree import Tree
from tests.helpers.benches import new_panel
from tests.helpers.field import GUIDE, run_in_shell
from tests.helpers.panels import RIGS
from tests.helpers.support import DATA, all_codes, gammafs, i2c, spi

ISL, _, PAIR = RIGS
RECORD = DATA / "calibration-v1.json"
CODES = json.loads(RECORD.read_text())["codes"]["cluster"]
STORED = DATA / "stored-v1.json"


@pytest.mark.slow
@pytest.mark.parametrize("rig", [ISL, PAIR])
def test_a_unit_gets_presets_switches_and_is_restored_on_a_new_main_board(board, tmp_path, rig):
    def codes():
        return {label: board.chip(label).codes for label in labels}

    def each(name):
        return {board.chip(label).read(name) for label in labels}

    (labels, taps), modes = RIGS[rig], {}
    new_panel(board, rig, 0, "tn")
    for mode, more in (("dicom", []), ("srgb", ["--store"])):
        argv = "--taps", ",".join(map(str, taps)), "--meter", "sim", "--gamma", mode, *more
        done = gammafs(
            "calibrate", *labels, *argv, "--preset", mode, "--serial=SN1", "--json", board=board
        )
        (tmp_path / f"{mode}.json").write_text(done.stdout)
        assert f"kept as preset {mode}, {'stored and' if more else 'not stored'}" in done.stderr
        assert each("eeprom_state") == {"stored" if more else "blank"}
        modes[mode] = codes()
    assert modes["dicom"] != modes["srgb"]
    board.reboot()
    assert (codes(), each("preset"), each("eeprom_state")) == (modes["srgb"], {"srgb"}, {"stored"})
    switch = "chains/panel/preset" if rig == PAIR else "by-label/cluster/preset"
    subprocess.run(["sh", "-ec", f"echo dicom > {switch}"], cwd=board.mount, check=True)
    assert (codes(), each("eeprom_state")) == (modes["dicom"], {"changed"})

    board.stop()
    for path in board.state_dir.glob("*.*"):  # The simulated EEPROMs stay, as on the panel.
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    board.reboot()
    assert each("preset_available") == each("eeprom_info") == {"none"}
    assert each("eeprom_state") == {"blank" if rig == PAIR else "unknown"}
    for mode in modes:
        gammafs("apply", tmp_path / f"{mode}.json", "--vcom", board=board)
        gammafs("store", *labels, "--preset", mode, board=board)
    gammafs("store", *labels, "--profile", tmp_path / "srgb.json", "--serial=SN1", board=board)
    board.reboot()
    assert (codes(), each("preset"), each("eeprom_state")) == (modes["srgb"], {"srgb"}, {"stored"})
    assert all("SERIAL=SN1" in info for info in each("eeprom_info"))
    gammafs("preset", "dicom", board=board)
    assert codes() == modes["dicom"]


@pytest.mark.slow
def test_the_guides_commands(board, tmp_path):
    said = run_in_shell(board, tmp_path, "".join(GUIDE))
    for words in (
        "ok\nbacklight on\nok\nbacklight on again\ndicom srgb\ndicom\ncluster 14 -5\n",
        "cluster: switched to preset dicom, asked by bash (process ",
        "blank\nnone\n",
    ):
        assert words in said
    assert said.endswith("stored and verified, locked\ncluster  *  srgb\n")
    assert board.chip("upper").read("eeprom_state") == "blank"
    (report,) = tmp_path.glob("*/health.json")
    chips = {chip["label"]: chip for chip in json.loads(report.read_text())["chips"]}
    assert (chips["cluster"]["serial"], chips["cluster"]["locked"]) == ("SN0001", True)


def test_calibrate_keeps_a_preset_only_of_a_unit_that_passes(shared_board):
    chip, argv = shared_board.chip("cluster"), ["calibrate", "cluster", "--like", RECORD]
    new_panel(shared_board, ISL, 4, "va")
    moves = chip.moves
    done = gammafs(*argv, "--meter=sim", "--preset", "a b", board=shared_board, status=2)
    assert ("input: --preset: 'a b' is no name" in done.stdout, chip.moves) == (True, moves)
    gammafs(*argv, "--meter=sim:backlight=0.01", "--preset", "day", board=shared_board, status=1)
    assert chip.read("preset_available") == "none"
    done = gammafs(*argv, "--meter=sim", "--preset", "day", "--json", board=shared_board)
    record = json.loads(done.stdout)
    assert (record["preset"], record["stored"], chip.read("stores")) == ("day", False, "0")
    assert chip.read("preset") == "day"
    chip.bus.set("fail_stores", 1)
    done = gammafs(*argv, "--meter=sim", "--preset=dusk", "--store", board=shared_board, status=1)
    chip.bus.set("fail_stores", 0)
    assert "the preset dusk has this run's codes" in done.stdout


def test_another_units_record_and_a_vcom_that_was_left_out_are_warned_of(board):
    gammafs("store", "cluster", "--serial", "SN2", board=board)
    done = gammafs("apply", "-", board=board, input=changed(serial="SN1"))
    assert "warning: these are the codes of unit SN1, and cluster is stored as SN2" in done.stderr
    done = gammafs("store", "cluster", "--profile", "-", board=board, input=changed(serial="SN2"))
    assert done.stderr == f"gammafs: warning: cluster VCOM is 512, and the file has {CODES[-1]}\n"


def test_every_command_that_reads_a_profile_takes_a_record_and_stored_codes(board, tmp_path):
    (stored := tmp_path / "monitor.json").write_bytes(STORED.read_text().encode("utf-16"))
    for file, label in ((RECORD, "cluster"), (stored, "monitor")):
        gammafs("diff", file, board=board, status=1)
        gammafs("store", label, "--profile", file, board=board, status=1)
        assert ("skipped VCOM" in gammafs("apply", file, board=board).stderr) == (file == RECORD)
        gammafs("diff", file, "--no-vcom", board=board)
        gammafs(
            "apply",
            "-",
            "--vcom",
            board=board,
            input=(RECORD if file == RECORD else STORED).read_text(),
        )
        gammafs("store", label, "--profile", file, board=board)
        gammafs("diff", file, board.state_dir / f"{label}.json", board=board)
    assert (board.chip("cluster").eeprom, board.chip("monitor").codes[0]) == (CODES, 1000)
    board.chip("mirror").write("preset_store", "day")
    gammafs("diff", board.state_dir / "mirror.presets/day.json", board=board)
    gammafs("plot", "--profile", RECORD, "-o", tmp_path / "unit.svg", board=board)
    assert "cluster" in (tmp_path / "unit.svg").read_text()


def changed(**keys):
    return json.dumps(json.loads(RECORD.read_text()) | keys, indent=2)


@pytest.mark.parametrize(
    ("text", "argv", "why"),
    [
        (
            changed(verdict="FAIL", error="a pin\nis stuck"),
            [],
            r"did not pass, .*: a pin\\nis stuck",
        ),
        (changed(), ["--device", "tv"], "for another part: an isl76534, and tv is an el5625"),
        (changed(), ["--device", "tv", "--device", "mirror"], "is for an isl76534; name each"),
        (changed(command="tune"), [], "not a record of 'gammafs calibrate"),
        (changed(version=2), [], "its version is 2"),
        (changed(codes={"cluster": CODES[1:]}), [], "damaged"),
        (changed(codes={"cluster": [0.5, *CODES[1:]]}), [], "damaged"),
        (changed(codes={"cluster": [1024, *CODES[1:]]}), [], "1024 is outside cluster OUT1's"),
        (changed(wiring={"chips": []}), [], "damaged"),
        (changed(wiring=None), [], "damaged"),
        (changed() + "\nPASS", [], "no 2>&1"),
        (changed()[:900], [], "not JSON"),
        (STORED.read_text(), ["--device", "upper"], "for another part: an el5225"),
        (STORED.read_text().replace("900", "901"), [], "its checksum is wrong"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_codes_that_are_not_to_be_used_are_refused_with_the_reason(shared_board, text, argv, why):
    before = all_codes(shared_board)
    done = gammafs("apply", "-", *argv, board=shared_board, input=text, status=2)
    assert re.search(why, done.stderr), done.stderr
    assert all_codes(shared_board) == before


def test_a_record_finds_its_chip_under_another_label(gammafs_factory, tmp_path):
    one, two = ("one", "refin = 15"), ("two", "address = 0x75\nrefin = 14.75")
    board = gammafs_factory(spi(("el5225", "a")))
    assert "which this board lacks" in gammafs("apply", RECORD, board=board, status=2).stderr
    board.reload(i2c(one))
    said = gammafs("apply", RECORD, "--vcom", board=board).stderr
    assert "warning: made for REFIN 14.75 V, and one has REFIN 15 V" in said
    board.reload(i2c(one, two))
    assert "--device" in gammafs("apply", RECORD, board=board, status=2).stderr
    (spec := tmp_path / "p.toml").write_text('[panel]\nchips = ["two"]')
    assert gammafs("apply", RECORD, "--vcom", "--spec", spec, board=board).stderr == ""
    assert all_codes(board) == {"one": CODES, "two": CODES}


def test_a_simulated_panels_record_is_kept_off_real_chips(shared_board, monkeypatch):
    monkeypatch.setattr(Tree, "simulated", False)
    with pytest.raises(BadInput, match="these chips are real"):
        open_board(shared_board.mount).apply(RECORD)
