"""An operator's slips with labels, and a station's with its clock."""

import csv
import json
from datetime import UTC, datetime
from unittest import mock

import pytest

from tests.helpers.benches import new_panel
from tests.helpers.panels import RIGS
from tests.helpers.support import DATA, gammafs

pytestmark = pytest.mark.slow

ISL, _, _ = RIGS


@pytest.fixture
def calibrate(shared_board, tmp_path):
    """Returns a later unit's warnings. With `is_fresh`, a new chip is fitted first."""

    def run(serial, *more, is_fresh=False):
        if is_fresh:
            shared_board.chip("cluster").swap()
        argv = "--like", DATA / "calibration-v1.json", "--meter=sim", "--log", tmp_path / "log.csv"
        done = gammafs(
            "calibrate", "cluster", *argv, "--serial", serial, "--json", *more, board=shared_board
        )
        return json.loads(done.stdout)["warnings"]

    new_panel(shared_board, ISL, 4, "va")
    return run


def test_a_label_that_is_scanned_with_no_change_of_unit_is_warned_of(calibrate, tmp_path):
    assert calibrate("SN0002", "--store", is_fresh=True) == []
    warning = "cluster was stored with the serial number 'SN0002', and not 'SN0003'"
    assert calibrate("SN0003", "--store") == [warning]
    assert warning in (tmp_path / "log.csv").read_text()


@pytest.mark.parametrize("serial", ["SN7", "007", 'A "1", B'])
def test_two_units_with_one_serial_number_are_warned_of_and_a_retest_is_not(
    calibrate, shared_board, serial
):
    assert calibrate(f"{serial}0", is_fresh=True) == []
    assert calibrate(serial, is_fresh=True) == []
    assert calibrate(serial, "--store") == []
    shared_board.chip("cluster").write("out_voltage14_raw", 400)
    assert calibrate(serial) == []
    (warning,) = calibrate(serial, "--store", is_fresh=True)
    assert "two units may have one label" in warning


def test_a_log_that_a_spreadsheet_saved_is_searched_too(calibrate, tmp_path):
    calibrate("007", is_fresh=True)
    log = tmp_path / "log.csv"
    rows = [[cell.lstrip("'") for cell in row] for row in csv.reader(log.read_text().splitlines())]
    with open(log, "w", encoding="utf-16", newline="") as file:
        csv.writer(file, delimiter=";").writerows(rows)
    assert len(calibrate("007", is_fresh=True)) == 1


def test_a_serial_number_is_stripped_once(calibrate, shared_board, tmp_path):
    calibrate(" SN0004 \r", "--store", is_fresh=True)
    (row,) = csv.DictReader((tmp_path / "log.csv").read_text().splitlines())
    assert row["serial"] == "SN0004"
    done = gammafs("verify", "cluster", "--meter=sim", "--serial=SN0004 ", board=shared_board)
    assert "serial number" not in done.stderr
    done = gammafs("store", "cluster", "--serial=SN0004 ", "--json", board=shared_board)
    assert json.loads(done.stdout)["serial"] == "SN0004"


def test_a_clock_that_was_never_set_is_warned_of(calibrate):
    with mock.patch("gammafs.client.custody.datetime") as clock:
        clock.now.return_value = datetime.fromtimestamp(75, UTC)
        (warning,) = calibrate("SN1", is_fresh=True)
    assert "clock says 1970-01-01" in warning
