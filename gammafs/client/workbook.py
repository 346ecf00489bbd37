"""Reads and writes .xlsx workbooks, through openpyxl from the `lab` extra."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence

import openpyxl

from gammafs.client.grid import HEADER_WITHIN_LINES, Line, Start, clean, plain
from gammafs.errors import BadInput
from gammafs.text import quote

MAX_UNPACKED_BYTES = 4 << 20
# Reading costs by the XML tag, and much more for a style than for a cell, which has about four.
MAX_TAGS, _MOST_OTHER_TAGS = 160_000, 12_000
_MOST_CELLS = 2_000_000
_MOST_SHEETS = 50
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


def _load(name: str, data: bytes, chosen: str | None) -> dict[str, list[Line]]:
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    pages = [page for page in book.worksheets if page.sheet_state == "visible"]
    if chosen is not None:
        pages = [page for page in book.worksheets if page.title.lower() == chosen.lower()]
        if not pages:
            known = ", ".join(quote(title) for title in book.sheetnames[:_MOST_SHEETS])
            raise BadInput(f"{name}: no sheet is called {quote(chosen)}; it has {known}")
    sheets: dict[str, list[Line]] = {}
    room = _MOST_CELLS
    for page in pages:
        page.reset_dimensions()  # Some programs record a wrong size, which would cut the table.
        lines = sheets[page.title] = []
        for number, values in enumerate(page.iter_rows(values_only=True), 1):
            if (room := room - 1 - len(values)) < 0 or len(sheets) > _MOST_SHEETS:
                raise BadInput(f"{name}: its cells lie too far apart; save the one table as CSV")
            if any(cells := [_text(value) for value in values]):
                lines.append((number, cells))
    return sheets


def sheets(name: str, data: bytes, chosen: str | None) -> list[Iterator[Start]]:
    """For each sheet, the rows that may be its header."""
    try:
        _check_size(name, data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pages = _load(name, data, chosen)
    except BadInput:
        raise
    except Exception as error:  # A damaged workbook raises whatever its parser met.
        why = f"the workbook is damaged ({quote(str(error))})"
        raise BadInput(f"{name}: {why}; save it as CSV") from None

    def starts(title: str, lines: list[Line]) -> Iterator[Start]:
        where = f"{name}, sheet {quote(title)}"
        for index, (number, cells) in enumerate(lines[:HEADER_WITHIN_LINES]):
            rows = (line for line in lines[index + 1 :] if not line[1][0].startswith("# "))
            yield Start(where, number, cells, "", rows)

    return [starts(title, lines) for title, lines in pages.items()]


def write(rows: Sequence[Sequence[object]]) -> bytes:
    if sum(map(len, rows)) > MAX_TAGS // 6:
        raise BadInput("this is too much for a workbook that gammafs can read again; use CSV")
    book, out = openpyxl.Workbook(), io.BytesIO()
    page = book.active
    for row in rows:
        page.append(row)
    for cell in (cell for row in page.iter_rows() for cell in row):
        if isinstance(cell.value, str):
            # Neither a formula nor, when someone edits it, a number.
            cell.data_type, cell.number_format = "s", "@"
    book.save(out)
    return out.getvalue()
