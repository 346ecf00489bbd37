"""Reads and writes .xlsx workbooks, through openpyxl from the `lab` extra."""

import io
import re
import warnings
import zipfile
from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import openpyxl

from gammafs.client.sheets.footnotes import RAISED
from gammafs.client.sheets.grid import HEADER_WITHIN_LINES, Line, TableStart, clean, plain
from gammafs.errors import BadInput, Failure, cause
from gammafs.text import quote

MAX_UNPACKED_BYTES = 4 << 20
# Reading costs by the XML tag, and much more for a style than for a cell, which has about four.
MAX_TAGS = 160_000
_MOST_OTHER_TAGS = 12_000
_MOST_CELLS = 2_000_000
_MOST_SHEETS = 50
_MOST_COLUMNS = 16_384
# Strict Open XML's namespaces, each with the usual one that openpyxl knows.
_USUAL_NAMESPACES = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": (
        b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    ),
    b"http://purl.oclc.org/ooxml/officeDocument/relationships": (
        b"http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    ),
}
# The parts of the archive that hold cells.
_CELLS = re.compile(r"xl/(worksheets/[^/]+|sharedStrings)\.xml")
# The end of a cell that has a formula and no value.
_NO_RESULT = re.compile(rb"(?:</f>|<f\b[^<>]{0,200}/>)(?:<v ?/>|<v></v>)?</c>")


def _check_archive(name: str, data: bytes) -> None:
    """Refuse a file that is no workbook, is too large, or has a formula without a result."""
    advice = "save the one table as CSV"
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise BadInput(f"{name}: this is no .xlsx workbook; save it as CSV or .xlsx")
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise BadInput(f"{name}: over the limit of 4 MiB unpacked; {advice}")
        tags = others = 0
        for part in archive.infolist():
            with archive.open(part) as file:
                xml = file.read(MAX_UNPACKED_BYTES)
            if part.filename.endswith((".xml", ".rels")) or b"\0" not in xml:
                tags += xml.count(b"<")
                others += 0 if _CELLS.fullmatch(part.filename) else xml.count(b"<")
            if tags > MAX_TAGS or others > _MOST_OTHER_TAGS or b"<!ENTITY" in xml:
                raise BadInput(f"{name}: over the limit of about 30,000 cells and styles; {advice}")
            # A formula that gives an empty text has no result either, but says that it is text.
            for cell in xml.split(b"<c "):
                if (match := _NO_RESULT.search(cell)) and b't="str"' not in cell[: match.start()]:
                    raise BadInput(
                        f"{name}: a formula has no saved result; open it in a spreadsheet, and save"
                    )


def _text(value: object) -> str:
    if value is None:
        return ""
    return f"{value:.12g}" if isinstance(value, float) else clean(plain(str(value)))


class _Archive(zipfile.ZipFile):
    """A ZIP file that gives every part the same date.

    ZIP has no date before 1980, and a board's clock may say 1970.
    """

    def writestr(self, zinfo_or_arcname: Any, data: Any, *_: Any, **__: Any) -> None:
        super().writestr(zipfile.ZipInfo(zinfo_or_arcname), data, zipfile.ZIP_DEFLATED)

    def write(self, filename: Any, arcname: Any = None, *_: Any, **__: Any) -> None:
        self.writestr(arcname, Path(filename).read_bytes())


def _for_openpyxl(data: bytes) -> bytes:
    """The workbook, rewritten where openpyxl would misread it.

    Strict Open XML has the same cells under other namespaces, which openpyxl does not know. Raised
    text is kept too.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        saved = {name: archive.read(name) for name in archive.namelist()}
    parts = {}
    for name, xml in saved.items():
        for strict_namespace, usual_namespace in _USUAL_NAMESPACES.items():
            xml = xml.replace(strict_namespace, usual_namespace)
        parts[name] = (
            _with_raised_marks(xml) if _CELLS.fullmatch(name) and b"superscript" in xml else xml
        )
    if parts == saved:
        return data
    out = io.BytesIO()
    with _Archive(out, "w") as rewritten:
        for name, xml in parts.items():
            rewritten.writestr(name, xml)
    return out.getvalue()


def _with_raised_marks(xml: bytes) -> bytes:
    """A part's XML, with raised characters in place of the marks that are formatted as raised.

    openpyxl drops a text's formats, which would make 14.5 with a raised 1 into 14.51.
    """
    root = ElementTree.fromstring(xml)
    for run in root.iterfind(".//{*}vertAlign[@val='superscript']/../../{*}t"):
        text = run.text or ""
        if not re.search("[A-Za-z]{2}", text):
            run.text = text.translate(RAISED)
    return bytes(ElementTree.tostring(root))


@dataclass
class _Worksheet:
    """A sheet's visible rows that have any text, and what its author hid."""

    lines: list[Line] = field(default_factory=list)
    hidden_lines: list[int] = field(default_factory=list)
    hidden_columns: frozenset[int] = frozenset()


def _is_hidden(element: ElementTree.Element, size: str) -> bool:
    """Whether a row or a column is marked as hidden, or its attribute `size` is 0."""
    return element.get("hidden") in ("1", "true") or float(element.get(size, 1)) == 0


def _hidden_in(xml: bytes) -> tuple[set[int], frozenset[int]]:
    """The numbers of a sheet's hidden rows, and the positions of its hidden columns.

    They are read from the sheet's XML, since openpyxl's streaming reader does not tell of them.
    """
    root = ElementTree.fromstring(xml)
    rows, number = set(), 0
    for row in root.iterfind("{*}sheetData/{*}row"):
        number = int(float(row.get("r", number + 1)))
        if _is_hidden(row, "ht"):
            rows.add(number)
    columns, done = set[int](), 0
    for span in root.iterfind("{*}cols/{*}col"):
        first, last = int(span.attrib["min"]), min(int(span.attrib["max"]), _MOST_COLUMNS)
        if _is_hidden(span, "width"):
            columns.update(range(max(first - 1, done), last))
            done = max(done, last)
    return rows, frozenset(columns)


def _worksheet_paths(reader: Any) -> list[str]:
    """Where each of the workbook's worksheets is in the archive, by the workbook's relationships.

    Charts and missing parts are left out, as they are from the workbook's `worksheets`.
    """
    parts = reader.archive.namelist()
    return [
        relationship.target
        for _, relationship in reader.parser.find_sheets()
        if relationship.target in parts and "chartsheet" not in relationship.Type
    ]


def _load(name: str, data: bytes, chosen: str | None) -> dict[str, _Worksheet]:
    """The sheet called `chosen`, or else every visible sheet, by title."""
    # This is all that `load_workbook` does, but the reader also has the archive.
    reader = openpyxl.reader.excel.ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
    reader.read()
    book = reader.wb
    paths = dict(zip(book.worksheets, _worksheet_paths(reader), strict=True))
    pages = [page for page in book.worksheets if page.sheet_state == "visible"]
    if chosen is not None:
        pages = [page for page in book.worksheets if page.title.lower() == chosen.lower()]
        if not pages:
            known = ", ".join(quote(title) for title in book.sheetnames[:_MOST_SHEETS])
            raise BadInput(f"{name}: no sheet is called {quote(chosen)}; it has {known}")
    sheets: dict[str, _Worksheet] = {}
    room = _MOST_CELLS
    for page in pages:
        page.reset_dimensions()  # Some programs record a wrong size, which would cut the table.
        hidden_rows, hidden_columns = _hidden_in(reader.archive.read(paths[page]))
        sheet = sheets[page.title] = _Worksheet(hidden_columns=hidden_columns)
        for number, values in enumerate(page.iter_rows(values_only=True), 1):
            room -= 1 + len(values)
            if room < 0 or len(sheets) > _MOST_SHEETS:
                raise BadInput(f"{name}: its cells lie too far apart; save the one table as CSV")
            cells = [_text(value) for value in values]
            if not any(cells):
                continue
            if number in hidden_rows:
                sheet.hidden_lines.append(number)
            else:
                sheet.lines.append((number, cells))
    return sheets


def sheets(name: str, data: bytes, chosen: str | None) -> list[Iterator[TableStart]]:
    """For each sheet, the rows that may be its header."""
    try:
        _check_archive(name, data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pages = _load(name, _for_openpyxl(data), chosen)
    except BadInput:
        raise
    except Exception as error:  # A damaged workbook raises whatever its parser met.
        why = f"the workbook is damaged ({quote(str(error))})"
        raise BadInput(f"{name}: {why}; save it as CSV") from None
    if not any(page.lines for page in pages.values()):
        what = "the workbook" if chosen is None else f"sheet {quote(chosen)}"
        raise BadInput(f"{name}: {what} is empty, or all of its cells are hidden")

    def starts(title: str, page: _Worksheet) -> Iterator[TableStart]:
        where, lines = f"{name}, sheet {quote(title)}", page.lines
        for index, (number, cells) in enumerate(lines[:HEADER_WITHIN_LINES]):
            rows = (line for line in lines[index + 1 :] if not line[1][0].startswith("# "))
            hidden = page.hidden_lines[bisect(page.hidden_lines, number) :]
            yield TableStart(where, number, cells, "", rows, hidden, page.hidden_columns)

    return [starts(title, page) for title, page in pages.items()]


def write(rows: Sequence[Sequence[object]]) -> bytes:
    """The content of an .xlsx file that has these rows on its one sheet."""
    if sum(map(len, rows)) > MAX_TAGS // 6:
        raise BadInput("this is too much for a workbook that gammafs can read again; use CSV")
    book, out = openpyxl.Workbook(), io.BytesIO()
    page = book.active
    try:
        for row in rows:
            page.append(row)
    except openpyxl.utils.exceptions.IllegalCharacterError:
        raise Failure("a workbook cannot hold control characters; use CSV") from None
    for cells in page.iter_rows():
        for cell in cells:
            if isinstance(cell.value, str):
                # Text must not become a formula or, when someone edits it, a number.
                cell.data_type, cell.number_format = "s", "@"
    try:
        with _Archive(out, "w") as archive:
            openpyxl.writer.excel.ExcelWriter(book, archive).save()
    except OSError as error:
        # openpyxl passes each sheet through a temporary file.
        why = f"cannot make a workbook: {cause(error)}"
        raise Failure(f"{why}; set TMPDIR to a folder with room, or use CSV") from None
    return out.getvalue()
