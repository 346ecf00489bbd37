"""The production line's CSV file, as stations share it and spreadsheets save it."""

import csv
import json
import multiprocessing
import resource
import signal
import time

import pytest

from gammafs.api.unit_log import COLUMNS, UnitLog
from gammafs.errors import BadInput, Failure
from tests.support import DATA

RECORD = json.loads((DATA / "calibration-v1.json").read_text())
FORK = multiprocessing.get_context("fork")


def append(path, serial):
    UnitLog(str(path)).append({**RECORD, "serial": serial})


def rows_of(text, separator=","):
    return list(csv.DictReader(text.splitlines(), delimiter=separator))


@pytest.mark.parametrize(
    "serial", ["007", "1E5", "12-3", "=1+1", "+A1", "-2", "@x", "TRUE", "MAR1", "sept-2", "'a"]
)
def test_a_serial_that_a_spreadsheet_would_change_is_marked_as_text(tmp_path, serial):
    append(tmp_path / "log.csv", serial)
    assert rows_of((tmp_path / "log.csv").read_text())[0]["serial"] == f"'{serial}"


@pytest.mark.parametrize("serial", ["SN-0042", "Mark7", 'a,"b"', "Größe"])
def test_other_serials_are_as_typed(tmp_path, serial):
    append(tmp_path / "log.csv", serial)
    assert rows_of((tmp_path / "log.csv").read_text())[0]["serial"] == serial


@pytest.mark.parametrize(
    ("encoding", "separator", "end"),
    [
        ("utf-8-sig", ",", "\r\n"),
        ("utf-8", ";", "\r\n"),
        ("utf-16", "\t", "\r\n"),
        ("utf-8", ",", ""),
    ],
)
def test_a_log_that_a_spreadsheet_saved_is_carried_on(tmp_path, encoding, separator, end):
    (path := tmp_path / "log.csv").write_bytes((separator.join(COLUMNS) + end).encode(encoding))
    append(path, "A1")
    text = path.read_bytes().decode(encoding)
    (row,) = rows_of(text, separator)
    assert row["serial"] == "A1"
    assert ("," in row["rms_error"]) == (separator == ";")
    assert text.endswith(end or "\n")


def test_another_file_is_left_alone(tmp_path):
    (path := tmp_path / "profile.csv").write_text("device,channel,code\n")
    with pytest.raises(BadInput, match="not a log"):
        UnitLog(str(path))
    assert path.read_text() == "device,channel,code\n"


def station(path, name):
    for number in range(100_000):
        append(path, f"{name}{number}")


def test_two_stations_that_are_killed_leave_whole_rows_under_one_header(tmp_path):
    path = tmp_path / "log.csv"
    stations = [FORK.Process(target=station, args=(path, name)) for name in "AB"]
    for process in stations:
        process.start()
    while not (path.exists() and all(f",{name}20," in path.read_text() for name in "AB")):
        assert all(process.is_alive() for process in stations)
        time.sleep(0.01)
    for process in stations:
        process.kill()
        process.join()
    rows = rows_of(path.read_text())
    assert {row["gammafs"] for row in rows} == {RECORD["gammafs"]}
    for name in "AB":
        own = [row["serial"] for row in rows if row["serial"].startswith(name)]
        assert own == [f"{name}{number}" for number in range(len(own))]


def append_without_room(path):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 20,) * 2)
    with pytest.raises(Failure, match="no space"):
        append(path, "A2")


def test_a_full_disk_leaves_no_half_row(tmp_path):
    append(path := tmp_path / "log.csv", "A1")
    before = path.read_bytes()
    (process := FORK.Process(target=append_without_room, args=(path,))).start()
    process.join()
    assert process.exitcode == 0
    assert path.read_bytes() == before
