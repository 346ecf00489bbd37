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
MAX_TAGS, _MOST_OTHER_TAGS = 160_000, 12_000
_MOST_CELLS = 2_000_000
_MOST_SHEETS = 50
_MOST_COLUMNS = 16_384
_USUAL_NAMESPACES = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": (
        b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    ),
    b"http://purl.oclc.org/ooxml/officeDocument/relationships": (
        b"http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    ),
}
_CELLS = re.compile(r"xl/(worksheets/[^/]+|sharedStrings)\.xml")
_NO_RESULT = re.compile(rb"(?:</f>|<f\b[^<>]{0,200}/>)(?:<v ?/>|<v></v>)?</c>")


def _check_size(name: str, data: bytes) -> None:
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
            for found in _NO_RESULT.finditer(xml):
                if b't="str"' not in xml[xml.rfind(b"<c ", 0, found.start()) : found.start()]:
                    raise BadInput(
                        f"{name}: a formula has no saved result; open it in a spreadsheet, and save"
                    )


def _text(value: object) -> str:
    if value is None:
        return ""
    return f"{value:.12g}" if isinstance(value, float) else clean(plain(str(value)))


class _Archive(zipfile.ZipFile):
    """Gives every part one date. ZIP has none before 1980, and a board's clock may say 1970."""

    def writestr(self, zinfo_or_arcname: Any, data: Any, *_: Any, **__: Any) -> None:
        super().writestr(zipfile.ZipInfo(zinfo_or_arcname), data, zipfile.ZIP_DEFLATED)

    def write(self, filename: Any, arcname: Any = None, *_: Any, **__: Any) -> None:
        self.writestr(arcname, Path(filename).read_bytes())


def _for_openpyxl(data: bytes) -> bytes:
    """Strict Open XML has the same cells under other namespaces, which openpyxl does not know."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        saved = {name: archive.read(name) for name in archive.namelist()}
    parts = {}
    for name, xml in saved.items():
        for names in _USUAL_NAMESPACES.items():
            xml = xml.replace(*names)
        parts[name] = _raised(xml) if _CELLS.fullmatch(name) and b"superscript" in xml else xml
    if parts == saved:
        return data
    with _Archive(out := io.BytesIO(), "w") as usual:
        for name, xml in parts.items():
            usual.writestr(name, xml)
    return out.getvalue()


def _raised(xml: bytes) -> bytes:
    """openpyxl drops a text's formats, which would make 14.5 with a raised 1 into 14.51."""
    root = ElementTree.fromstring(xml)
    for run in root.iterfind(".//{*}vertAlign[@val='superscript']/../../{*}t"):
        if not re.search("[A-Za-z]{2}", text := run.text or ""):
            run.text = text.translate(RAISED)
    return bytes(ElementTree.tostring(root))


@dataclass
class _Worksheet:
    lines: list[Line] = field(default_factory=list)
    hidden_lines: list[int] = field(default_factory=list)
    hidden_columns: frozenset[int] = frozenset()


def _is_hidden(element: ElementTree.Element, size: str) -> bool:
    return element.get("hidden") in ("1", "true") or float(element.get(size, 1)) == 0


def _hidden_in(page: Any) -> tuple[set[int], frozenset[int]]:
    """Rows' numbers and columns' positions. openpyxl's streaming reader does not tell of them."""
    with page._get_source() as source:
        root = ElementTree.parse(source).getroot()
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


def _load(name: str, data: bytes, chosen: str | None) -> dict[str, _Worksheet]:
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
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
        hidden_rows, hidden_columns = _hidden_in(page)
        own = sheets[page.title] = _Worksheet(hidden_columns=hidden_columns)
        for number, values in enumerate(page.iter_rows(values_only=True), 1):
            if (room := room - 1 - len(values)) < 0 or len(sheets) > _MOST_SHEETS:
                raise BadInput(f"{name}: its cells lie too far apart; save the one table as CSV")
            if not any(cells := [_text(value) for value in values]):
                continue
            if number in hidden_rows:
                own.hidden_lines.append(number)
            else:
                own.lines.append((number, cells))
    return sheets


def sheets(name: str, data: bytes, chosen: str | None) -> list[Iterator[TableStart]]:
    """For each sheet, the rows that may be its header."""
    try:
        _check_size(name, data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pages = _load(name, _for_openpyxl(data), chosen)
    except BadInput:
        raise
    except Exception as error:  # A damaged workbook raises whatever its parser met.
        why = f"the workbook is damaged ({quote(str(error))})"
        raise BadInput(f"{name}: {why}; save it as CSV") from None

    def starts(title: str, page: _Worksheet) -> Iterator[TableStart]:
        where, lines = f"{name}, sheet {quote(title)}", page.lines
        for index, (number, cells) in enumerate(lines[:HEADER_WITHIN_LINES]):
            rows = (line for line in lines[index + 1 :] if not line[1][0].startswith("# "))
            hidden = page.hidden_lines[bisect(page.hidden_lines, number) :]
            yield TableStart(where, number, cells, "", rows, hidden, page.hidden_columns)

    return [starts(title, page) for title, page in pages.items()]


def write(rows: Sequence[Sequence[object]]) -> bytes:
    if sum(map(len, rows)) > MAX_TAGS // 6:
        raise BadInput("this is too much for a workbook that gammafs can read again; use CSV")
    book, out = openpyxl.Workbook(), io.BytesIO()
    page = book.active
    try:
        for row in rows:
            page.append(row)
    except openpyxl.utils.exceptions.IllegalCharacterError:
        raise Failure("a workbook cannot hold control characters; use CSV") from None
    for cell in (cell for row in page.iter_rows() for cell in row):
        if isinstance(cell.value, str):
            # Neither a formula nor, when someone edits it, a number.
            cell.data_type, cell.number_format = "s", "@"
    try:
        with _Archive(out, "w") as archive:
            openpyxl.writer.excel.ExcelWriter(book, archive).save()
    except OSError as error:
        # openpyxl passes each sheet through a temporary file.
        why = f"cannot make a workbook: {cause(error)}"
        raise Failure(f"{why}; set TMPDIR to a folder with room, or use CSV") from None
    return out.getvalue()
