"""`verify` judges a unit as it is, and writes to no chip."""

import csv
import json

import pytest

from gammafs import BadInput, Bench, Failure, UnitFault, open_board
from tests.helpers import benches
from tests.helpers.panels import RIGS
from tests.helpers.support import all_codes, gammafs
from tests.helpers.verdicts import KIND, SEED, failed, stages

ISL, _, PAIR = RIGS


@pytest.fixture
def board(shared_board, first):
    """With a later unit that has just been calibrated and stored."""
    assert benches.later_unit(shared_board, ISL, SEED, KIND, first, 2, store=True).passed
    return shared_board


def verify(board, faults=None, **options):
    panel = benches.put_panel(board, ISL, SEED, KIND, unit=2, **faults or {})
    return benches.run(board, panel, "verify", "cluster", **options)


def test_a_calibrated_unit_passes_and_no_chip_is_written(board, first, tmp_path):
    def counts():
        return [board.chip(label).read("writes") for label in all_codes(board)]

    (like := tmp_path / "first.json").write_text(json.dumps(first))
    files, before = ["--log", tmp_path / "log.csv", "--report", tmp_path / "unit.svg"], counts()
    argv = ["verify", "cluster", "--like", like, "--meter", "sim", "--serial", "SN2", *files]
    line = gammafs(*argv, board=board).stdout
    assert line.startswith("PASS SN2 (simulated): ")
    assert "not checked: vcom, pins and dc" in line
    assert line.endswith("the codes are the stored ones\n")
    assert counts() == before
    (row,) = csv.DictReader((tmp_path / "log.csv").read_text().splitlines())
    assert (row["method"], row["verdict"], row["stored"]) == ("verify", "PASS", "yes")
    assert "PASS" in (tmp_path / "unit.svg").read_text()


def test_spi_chips_are_sent_nothing(board):
    benches.new_panel(board, PAIR, 0, "tn")
    for label in RIGS[PAIR][0]:
        board.chip(label).power_cycle()
    lost = board.chip("upper").get("millivolts")
    gammafs("verify", *RIGS[PAIR][0], "--meter", "sim", board=board, status=1)
    assert board.chip("upper").get("millivolts") == lost


def test_a_unit_is_not_retuned_before_it_is_judged(board):
    benches.new_panel(board, ISL, SEED, KIND)
    before = all_codes(board)
    record = json.loads(
        gammafs("verify", "cluster", "--meter", "sim", "--json", board=board, status=1).stdout
    )
    assert (record["verdict"], record["fault"], record["proved"]) == ("FAIL", "unit", True)
    assert "rms_error" in failed(record)
    assert "checking the bench" in stages(record)
    assert "cluster's codes are not the stored ones" in record["warnings"][0]
    assert all_codes(board) == before


@pytest.mark.parametrize(
    ("faults", "limits", "check"),
    [
        ({"shorted": [168, 182]}, {}, "banding"),
        ({"stuck_bits": 8}, {}, "banding"),
        ({"backlight": 0.5}, {}, "white"),
        ({"least_flicker": 12}, {}, "flicker"),
        ({"leak": [6], "leak_share": 0.04}, {}, "flicker"),
        ({}, {"worst_error": 1}, "worst_error"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_unit_that_has_changed_fails(board, first, faults, limits, check):
    result = verify(board, faults, like=first, **limits)
    assert check in failed(result.record)
    assert result.record["rms_error"] == pytest.approx(result.rms_error, rel=0.3)


def test_the_specs_limits_hold(board, tmp_path):
    (spec := tmp_path / "spec.toml").write_text(
        '[panel]\nchips = ["cluster"]\n[bench]\nmeter = "sim"\n[accept]\nrms_error = 0.3\n'
    )
    with pytest.raises(UnitFault, match="over the tolerance"):
        Bench(open_board(board.mount), spec=spec).verify()


def test_codes_that_change_meanwhile_give_no_verdict_and_are_left(board):
    def progress(line):
        if line.startswith("reading 20 "):
            board.chip("cluster").write("out_voltage3_raw", code + 9)

    code = board.chip("cluster").codes[3]
    bench = Bench(open_board(board.mount), "sim", progress=progress)
    with pytest.raises(Failure, match="OUT4 changed"):
        bench.verify("cluster", tolerance=0.1)
    assert (bench.record["fault"], bench.record["proved"]) == ("bench", False)
    assert board.chip("cluster").codes[3] == code + 9


def test_its_record_is_no_first_units(board):
    bench = Bench(open_board(board.mount), "sim")
    with pytest.raises(BadInput, match="not a record of 'gammafs calibrate"):
        bench.calibrate("cluster", like=bench.verify("cluster"))


def test_another_serial_number_than_the_stored_one_is_warned_of(board):
    open_board(board.mount).store("cluster", serial="SN7")
    assert verify(board, serial="SN7").record["warnings"] == []
    assert verify(board, serial="SN8").record["warnings"] == [
        "cluster was stored with the serial number 'SN7', and not 'SN8'"
    ]


def test_the_first_units_pattern_is_not_taken_on_trust(board, first):
    faults = {"inversion": "row", "leak": [6], "leak_share": 0.04}
    assert failed(verify(board, faults, like=first).record) == ["flicker"]


def test_a_misspelt_limit_is_refused(shared_board):
    with pytest.raises(TypeError, match="'bandng'"):
        Bench(open_board(shared_board.mount), "sim").verify("cluster", bandng=3)
