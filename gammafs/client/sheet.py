"""Reads a table as spreadsheets and instruments save it. docs/profiles.md lists the forms."""

import csv
import re
import sys
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gammafs import text
from gammafs.errors import BadInput

if TYPE_CHECKING:
    from _csv import Reader

MAX_SHEET_BYTES = 1 << 20

# A space stands for any run of blanks.
_SEPARATORS = "\t;,| "
_HEADER_WITHIN_LINES = 200
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_UNIT = r"mv|v|vrms|volts?|hex|dec|lsb|%|percent|cd/m\^?2|nits?|a\.u\.|-"
_TITLE = re.compile(rf"(.*?)(?:\s*[(\[](.*)[)\]]|[ /]+(?:in )?({_UNIT})|(%))?")
# A spreadsheet's #N/A, #DIV/0! or #### in the first column is a broken row, and no comment.
_COMMENT = re.compile(r"\s*#(?!N/?[A-Z]\b|[A-Z/0¡¿]+[!?]|#+[,;\t|])")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Row:
    where: str
    line: int
    cells: Mapping[str, str]

    def get(self, column: str) -> str:
        return self.cells.get(column, "")

    def error(self, problem: str) -> BadInput:
        return BadInput(f"{self.where}, line {self.line}: {problem}")


@dataclass(frozen=True)
class Sheet:
    name: str
    separator: str
    # The columns that were found, each with the unit in its title.
    units: Mapping[str, str]
    rows: Sequence[Row]


def read_sheet(
    path: str, titles: Mapping[str, Sequence[str]], required: Sequence[Sequence[str]]
) -> Sheet:
    """`titles` gives each column's names. The header has one column of each `required` group."""
    name = "standard input" if path == "-" else path
    too_large = "over the limit of 1 MiB"
    if path != "-":
        data = text.read_limited(path, MAX_SHEET_BYTES, too_large)
    elif len(data := sys.stdin.buffer.read(MAX_SHEET_BYTES + 1)) > MAX_SHEET_BYTES:
        raise BadInput(f"{name}: {too_large}")
    if data.startswith(_WORKBOOKS):
        raise BadInput(f"{name}: this is a workbook; save it as CSV")
    # NFKC makes plain ASCII of full-width digits and brackets, and of no-break spaces.
    lines = unicodedata.normalize("NFKC", text.decode(data)).split("\n")
    declared = _SEP_LINE.fullmatch(next((line for line in lines if line.strip()), ""))
    columns = {title: column for column, names in titles.items() for title in names}

    for index, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for separator in declared[1] if declared else _SEPARATORS:
            header = _header(line, separator, columns)
            found = [column for column, _ in header if column]
            if all(set(group) & set(found) for group in required):
                if twice := [column for column in found if found.count(column) > 1]:
                    raise Row(name, index + 1, {}).error(f"two columns hold {twice[0]}; keep one")
                return _body(name, lines, index, separator, header)
    wanted = ", ".join(" or ".join(group) for group in required)
    raise BadInput(f"{name}: no header row names the columns {wanted}")


def _reader(lines: Sequence[str], separator: str) -> "Reader":
    if separator == " ":
        lines = [re.sub(r"[ \t]+", " ", line.strip()) for line in lines]
    # With their ends, or two lines inside one quoted cell would run together.
    ended = (f"{line}\n" for line in lines)
    return csv.reader(ended, delimiter=separator, skipinitialspace=separator != " ")


def _clean(cell: str) -> str:
    # Spreadsheets mark text as ="007" or '007.
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.strip("'")


def _header(line: str, separator: str, columns: Mapping[str, str]) -> list[tuple[str, str]]:
    """Each cell's column, or "" if it is none of ours, and its unit."""
    if len(line) > 10_000:
        return []
    line = line.lstrip("#")
    if separator == " ":
        line = re.sub(r"\s+(?=[(\[])", "", line)
    header = []
    for cell in next(_reader([line], separator), []):
        title = _TITLE.fullmatch(" ".join(_clean(cell)[:100].lower().replace("_", " ").split()))
        assert title
        header.append((columns.get(title[1], ""), (title[2] or title[3] or title[4] or "").strip()))
    return header


def _records(
    name: str, lines: Sequence[str], start: int, separator: str
) -> Iterator[tuple[int, list[str]]]:
    body = ["" if _COMMENT.match(line) else line for line in lines[start:]]
    # A stray quote swallows every row after it, and so this last one too.
    reader, line = _reader([*body, "end"], separator), start + 1
    try:
        for cells in reader:
            if reader.line_num > len(body):
                if line <= len(lines):
                    raise csv.Error("a quote is never closed")
                return
            yield line, [_clean(cell) for cell in cells]
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise Row(name, line, {}).error(str(error)) from None


def _body(
    name: str, lines: Sequence[str], at: int, separator: str, header: Sequence[tuple[str, str]]
) -> Sheet:
    units = {column: unit for column, unit in header if column}
    titles = [_clean(cell) for cell in next(_reader([lines[at]], separator))]
    rows: list[Row] = []
    for line, cells in _records(name, lines, at + 1, separator):
        named = {column: cell for (column, _), cell in zip(header, cells, strict=False) if column}
        row = Row(name, line, named)
        if not any(cells) or cells == titles:
            continue
        filled = {column: cell.lower().strip("()[]") for column, cell in named.items() if cell}
        if not rows and filled and all(re.fullmatch(_UNIT, cell) for cell in filled.values()):
            # An instrument's second header row.
            units.update({column: unit for column, unit in filled.items() if unit != "-"})
            continue
        if _has_split_number(cells, titles, header, separator):
            raise row.error(
                "has more cells than the header; put a number with a decimal comma in quotes"
            )
        rows.append(row)
    if not rows:
        raise BadInput(f"{name}: there are no rows under the header")
    return Sheet(name, separator, units, rows)


def _has_split_number(
    cells: Sequence[str], titles: Sequence[str], header: Sequence[tuple[str, str]], separator: str
) -> bool:
    width = max((n + 1 for n, title in enumerate(titles) if title), default=0)
    if any(cells[len(titles) :]):
        return True
    # 7,5 can also spill into a column that is not ours, and leave nothing at the end to show it.
    return separator == "," and any(
        header[n - 1][0]
        and not header[n][0]
        and (n >= width or len(cells) > len(titles))
        and (cells[n - 1] + cells[n]).isdigit()
        and cells[n].isdigit()
        for n in range(1, min(len(cells), len(header)))
    )
