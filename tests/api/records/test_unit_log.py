"""The production line's CSV file, as stations share it and spreadsheets save it."""

import csv
import json
import multiprocessing
import resource
import signal
import time

import pytest

from gammafs.api.records import unit_log
from gammafs.api.records.unit_log import COLUMNS, UnitLog
from gammafs.errors import BadInput, Failure
from tests.helpers.benches import put_panel
from tests.helpers.panels import RIGS
from tests.helpers.support import DATA, all_codes, gammafs

RECORD = json.loads((DATA / "calibration-v1.json").read_text())
HEADER = ",".join(COLUMNS)
WESTERN = (DATA / "inputs/log-saved-as-1252.csv").read_bytes()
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
        ("utf-16-le", "\t", "\r\n"),
        ("utf-32", ",", "\n"),
        ("utf-8", ",", "\r"),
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


def calibrate(board, path, serial, status):
    argv = ["--like", DATA / "calibration-v1.json", "--serial", serial, "--log", path]
    return gammafs("calibrate", "cluster", *argv, "--meter", "sim", board=board, status=status)


def log_of(serial, encoding):
    return WESTERN.decode("cp1252").replace("Gerät-1", serial).encode(encoding)


@pytest.mark.parametrize(
    ("name", "encoding", "first_line"),
    [("log-saved-as-1252.csv", "cp1252", 0), ("log-with-sep-line.csv", "utf-8", 1)],
)
def test_calibrate_carries_on_what_excel_saved(shared_board, tmp_path, name, encoding, first_line):
    (path := tmp_path / name).write_bytes(before := (DATA / "inputs" / name).read_bytes())
    put_panel(shared_board, next(iter(RIGS)), 4, "va", unit=2)
    calibrate(shared_board, path, "Gerät-2", status=0)
    assert path.read_bytes().startswith(before)
    _, row = csv.DictReader(path.read_text(encoding).splitlines()[first_line:])
    assert (row["serial"], row["verdict"]) == ("Gerät-2", "PASS")


@pytest.mark.parametrize(
    ("before", "serial", "why"),
    [
        (WESTERN, "Łódź-2", "seems to be in cp1252, which cannot hold the serial 'Łódź-2'"),
        # These bytes are Korean too, and Korean has these ideographs under other bytes.
        (log_of("测板", "gbk"), "面板二", "cannot hold the serial"),
        (WESTERN + "x,Gerät-2\r\n".encode(), "Gerät-3", "is in two encodings"),
        (log_of("Gerät Nö", "utf-8").replace(b"\xb6", b""), "Gerät-3", "is in two encodings"),
        (HEADER.replace("flicker", "Flimmern").encode(), "A1", "its header lacks flicker"),
        (f"sep=;\n{HEADER}\n".encode(), "A1", "not a log"),
        (('sep="\n' + '"'.join(COLUMNS)).encode(), "A1", "not a log"),
    ],
    ids=range(7),
)
def test_a_log_that_cannot_take_the_row_is_refused_first(
    shared_board, tmp_path, before, serial, why
):
    (path := tmp_path / "log.csv").write_bytes(before)
    codes = all_codes(shared_board)
    assert why in calibrate(shared_board, path, serial, status=2).stdout
    assert (path.read_bytes(), all_codes(shared_board)) == (before, codes)


@pytest.mark.parametrize(
    ("encoding", "old", "new"),
    [
        ("cp1252", "Gerät", "Größe"),
        ("gbk", "A面板测试模式", "A样品"),
        ("cp932", "Aパネル", "A試作"),
    ],
)
def test_the_code_page_may_show_only_far_down(tmp_path, encoding, old, new):
    rows = "x,A1\r\n" * 20_000 + f"x,{old}\r\n"
    (path := tmp_path / "log.csv").write_bytes(f"{HEADER}\r\n{rows}".encode(encoding))
    UnitLog(str(path), new).append({**RECORD, "serial": new})
    assert [row["serial"] for row in rows_of(path.read_text(encoding))[-2:]] == [old, new]


def test_other_text_that_the_code_page_lacks_is_escaped(tmp_path):
    (path := tmp_path / "log.csv").write_bytes(WESTERN)
    UnitLog(str(path)).append({**RECORD, "error": "no Ω at 25 °C"})
    assert rows_of(path.read_text("cp1252"))[-1]["reason"] == "no \\u03a9 at 25 °C"


def test_an_older_logs_own_columns_stay_empty_if_they_have_a_newer_title(tmp_path):
    older = COLUMNS[: COLUMNS.index("not_checked") + 1]
    (path := tmp_path / "log.csv").write_text(",".join([*older, "Meter", "target"]) + "\n")
    append(path, "A1")
    (row,) = rows_of(path.read_text())
    assert (row["serial"], row["Meter"], row["target"]) == ("A1", "", "")


def test_a_row_follows_the_logs_own_titles(tmp_path):
    append(usual := tmp_path / "usual.csv", "A1")
    own = ['"Checked|\nby"', "operator", "", *(title.upper() for title in COLUMNS[::-1]), "serial"]
    (path := tmp_path / "log.csv").write_text(f"sep=|\n{'|'.join(own)}\n")
    append(path, "A1")
    (row,) = rows_of(usual.read_text())
    assert path.read_text().splitlines()[-1].split("|") == ["", "", "", *[*row.values()][::-1], ""]


def test_a_later_column_is_only_in_logs_that_have_it(tmp_path, monkeypatch):
    append(old := tmp_path / "old.csv", "A1")
    monkeypatch.setattr(unit_log, "COLUMNS", (*COLUMNS, "shift"))
    for path in (old, new := tmp_path / "new.csv"):
        UnitLog(str(path)).append({**RECORD, "shift": "007"})
    assert tuple(rows_of(old.read_text())[-1]) == COLUMNS
    assert rows_of(new.read_text())[-1]["shift"] == "'007"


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


@pytest.mark.parametrize(
    ("name", "earlier"), [("log-cut-in-quotes.csv", "F1"), ("log-nul-tail.csv", "SN0001")]
)
def test_calibrate_warns_of_a_log_that_a_power_cut_tore_and_goes_on(
    shared_board, tmp_path, name, earlier
):
    (path := tmp_path / name).write_bytes((DATA / "inputs" / name).read_bytes())
    for serial, is_warned in (("A", True), ("B", False)):
        argv = "cluster", "--meter", "sim", "--log", path, "--serial", serial
        done = gammafs("calibrate", *argv, board=shared_board, status=2)
        assert (f"warning: {path} was cut short" in done.stderr) == is_warned
    with open(path, newline="") as file:
        assert [row["serial"] for row in csv.DictReader(file)] == [earlier, "A", "B"]


@pytest.mark.parametrize("padding", [0, 1, 4096])
@pytest.mark.parametrize(
    ("encoding", "separator", "end", "word"),
    [
        ("utf-8", ",", "\n", "Größe Ω"),
        ("utf-8-sig", ";", "\r\n", "Größe"),
        ("utf-16", "\t", "\r\n", "Ω∀😀ਕĀ"),
        ("utf-16-be", ",", "\n", "Ω∀😀"),
        ("cp1252", ";", "\r\n", "Größe"),
        ("gbk", ",", "\r\n", "显示面板"),
    ],
)
def test_a_log_that_is_cut_at_any_byte_of_its_last_row_loses_no_other(
    tmp_path, monkeypatch, encoding, separator, end, word, padding
):
    def line(*cells):
        return separator.join([*cells, *[""] * (len(COLUMNS) - len(cells))]) + end

    monkeypatch.setattr(unit_log.os, "fsync", lambda _: None)
    whole = line(*COLUMNS) + line("t", f"A {word}", "PASS", "", f'"two{end}lines"')
    last = line("t", f"B {word}", "FAIL", "unit", f'"a{separator} ""{word}"", b"', "2.5")
    data, path = (whole + last).encode(encoding), tmp_path / "log.csv"
    for size in range(len(whole.encode(encoding)), len(data) + 1):
        path.write_bytes(data[:size] + bytes(padding))
        for serial in (f"C {word}", "D"):
            UnitLog(str(path), serial).append({**RECORD, "serial": serial, "error": 'x, "y"'})
        with open(path, encoding=encoding, newline="") as file:
            first, *torn, third, fourth = csv.DictReader(file, delimiter=separator)
        serials = [row["serial"] for row in (first, third, fourth)]
        assert (serials, len(torn) <= 1) == ([f"A {word}", f"C {word}", "D"], True), size
        assert (third["reason"], fourth["gammafs"]) == ('x, "y"', RECORD["gammafs"])


@pytest.mark.parametrize("left", [bytes(300), HEADER[:30].encode(), HEADER[:200].encode() + b"\0"])
def test_a_log_that_was_cut_before_its_first_row_is_begun_again(tmp_path, left):
    (path := tmp_path / "log.csv").write_bytes(left)
    append(path, "A")
    assert path.read_text().startswith(HEADER + "\n")
    assert [row["serial"] for row in rows_of(path.read_text())] == ["A"]


def test_a_file_that_only_begins_with_nuls_is_left_alone(tmp_path):
    (path := tmp_path / "log.csv").write_bytes(data := bytes(300) + b"rows")
    with pytest.raises(BadInput, match="not a log"):
        append(path, "A")
    assert path.read_bytes() == data


def test_a_cell_that_has_swallowed_rows_swallows_no_more(tmp_path):
    torn = (DATA / "inputs/log-cut-in-quotes.csv").read_text()
    (path := tmp_path / "log.csv").write_text(torn + "\nt,SWALLOWED,PASS\n")
    append(path, "A")
    with open(path, newline="") as file:
        assert [row["serial"] for row in csv.DictReader(file)] == ["F1", "A"]


def test_a_log_that_is_torn_during_a_run_by_another_station(tmp_path):
    log = UnitLog(str(path := tmp_path / "log.csv"))
    path.write_bytes((DATA / "inputs/log-cut-in-quotes.csv").read_bytes())
    log.append({**RECORD, "serial": "A"})
    assert [row["serial"] for row in rows_of(path.read_text())] == ["F1", "A"]


def test_an_inch_mark_in_a_whole_log_is_no_tear(tmp_path):
    (path := tmp_path / "log.csv").write_text(text := f'{HEADER}\nt,panel 7" wide,PASS\n')
    assert (UnitLog(str(path)).warning, path.read_text()) == (None, text)
