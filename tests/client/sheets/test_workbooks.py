"""Workbooks as spreadsheets save them, and outputs that cannot be written."""

import io
import os
import tempfile
import time
from zipfile import ZIP_DEFLATED, ZipFile

import openpyxl
import pytest

from gammafs.client.files import format_table, write_output
from gammafs.client.profiles.profile import load_profile
from gammafs.client.sheets.sheet import Picks
from gammafs.client.tree import Tree
from gammafs.errors import BadInput, Failure
from gammafs.lab.curves.measurements import read_measurements
from tests.helpers.support import DATA, gammafs

INPUTS = DATA / "inputs"


def saved(folder, rows, hidden_rows=(), hidden_columns=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for number in hidden_rows:
        book.active.row_dimensions[number].hidden = True
    if hidden_columns:
        book.active.column_dimensions.group(*hidden_columns, hidden=True)
    book.save(folder / "book.xlsx")
    return str(folder / "book.xlsx")


def test_an_empty_workbook_is_refused_as_empty(tmp_path):
    with pytest.raises(BadInput, match="the workbook is empty"):
        read_measurements(saved(tmp_path, []))


@pytest.mark.timeout(30)
def test_a_cell_with_very_many_formulas_does_not_hang_the_reader(tmp_path):
    with ZipFile(tmp_path / "book.xlsx", "w", ZIP_DEFLATED) as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
        book.writestr("xl/worksheets/sheet1.xml", '<c t="str">' + "</f></c>".ljust(50) * 78_000)
    with pytest.raises(BadInput, match="damaged"):
        read_measurements(str(tmp_path / "book.xlsx"))


def test_a_hidden_reading_is_left_out():
    table = read_measurements(str(INPUTS / "hidden-reading.xlsx"))
    assert list(table.levels) == list(read_measurements(str(INPUTS / "greys.csv")).levels)
    (note,) = table.sheet.notes
    assert note == "hidden rows are left out: 8"


def test_hidden_rows_of_a_profile_set_nothing(board, tmp_path):
    rows = [["An old title"], ["device", "channel", "code"], *(["tv", n, 9] for n in range(3))]
    path = saved(tmp_path, rows, hidden_rows=[1, 3, 5])
    for argv in (["apply"], ["store", "tv", "--profile"], ["plot", "-o", "p.svg", "--profile"]):
        done = gammafs(*argv, path, board=board, cwd=tmp_path)
        assert "hidden rows are left out: 3, 5\n" in done.stderr
    assert board.chip("tv").codes[:3] == [1024, 9, 1024]


def test_each_sheet_has_its_own_hidden_rows(tmp_path):
    book = openpyxl.Workbook()
    book.create_chartsheet("chart", 0).add_chart(openpyxl.chart.BarChart())
    for title, hidden in (("first", 2), ("second", 3)):
        page = book.create_sheet(title)
        for row in (["V", "Lv"], [1, 2], [3, 4]):
            page.append(row)
        page.row_dimensions[hidden].hidden = True
    book.save(path := str(tmp_path / "book.xlsx"))
    assert list(read_measurements(path, Picks(sheet="first")).levels) == [4]
    assert list(read_measurements(path, Picks(sheet="second")).levels) == [2]


def test_a_table_whose_rows_are_all_hidden(tmp_path):
    with pytest.raises(Failure, match="no rows under the header, except hidden ones"):
        read_measurements(saved(tmp_path, [["V", "Lv"], [1, 2]], hidden_rows=[2]))


def test_a_hidden_column_gives_way_to_one_that_shows(tmp_path):
    rows = [["V", "Lv (cd/m2)", "Luminance", "L"], [1, 2, 3, 4]]
    table = read_measurements(saved(tmp_path, rows, hidden_columns="BC"))
    assert list(table.levels) == [4]
    assert table.sheet.notes == ["hidden columns are left out: 'Lv (cd/m2)', 'Luminance'"]


def test_a_hidden_column_that_the_table_needs_is_used(shared_board, tmp_path):
    path = saved(tmp_path, [["device", "channel", "code"], ["tv", 0, 9]], hidden_columns="AA")
    profile = load_profile(path, Tree(shared_board.mount), vcom=False)
    assert [setting.code for setting in profile.settings] == [9]
    assert profile.notes == ["hidden columns are used, since the table needs them: 'device'"]


def test_strict_open_xml(shared_board, tmp_path):
    """With the two attributes that Excel adds, too."""
    path = str(tmp_path / "strict.xlsx")
    excels = b' conformance="strict"><workbookPr dateCompatibility="0" '
    with ZipFile(INPUTS / "strict.xlsx") as sample, ZipFile(path, "w") as book:
        for part in sample.namelist():
            book.writestr(part, sample.read(part).replace(b"><workbookPr ", excels))
    profile = load_profile(path, Tree(shared_board.mount), False, ["cluster"])
    volts = [setting.device.volts(setting.code) for setting in profile.settings]
    assert len(volts) == 14
    assert volts[:3] == pytest.approx([12.1, 10.7, 10.1], abs=0.008)


@pytest.mark.parametrize("now_s", [0, 5e9], ids=["1970", "2128"])
def test_a_workbook_is_written_whatever_the_clock_says(monkeypatch, now_s):
    then = time.gmtime(now_s)
    with monkeypatch.context() as patch:
        patch.setattr(time, "localtime", lambda _=None: then)
        data = format_table([["grey", "Lv"], [0, 0.5]], "xlsx", "")
    assert list(openpyxl.load_workbook(io.BytesIO(data)).active.values) == [
        ("grey", "Lv"),
        (0, 0.5),
    ]


def test_a_workbook_without_a_folder_for_temporary_files(monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", "/nonexistent")
    with pytest.raises(Failure, match=r"No such file.*TMPDIR"):
        format_table([["grey"]], "xlsx", "")


@pytest.mark.parametrize(("cell", "kind"), [("\x07", "xlsx"), ("\udcff", "csv"), ("\udcff", "tsv")])
def test_text_that_a_format_cannot_hold(cell, kind):
    with pytest.raises(Failure, match="cannot"):
        format_table([[cell]], kind, "")


@pytest.mark.parametrize(
    "name", ["", "no/folder.csv", "a\0b", "x" * 300, "loop", "/dev/full", "new/"]
)
def test_an_output_that_cannot_be_written(tmp_path, name):
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(Failure):
        write_output(os.path.join(tmp_path, name), b"data")
    assert [path.name for path in tmp_path.iterdir()] == ["loop"]
    assert (tmp_path / "loop").is_symlink()
