"""The cells of a delimited text file, as spreadsheets and instruments save it."""

import csv
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gammafs.client.sheets.decoding import decode_table
from gammafs.errors import BadInput
from gammafs.text import quote

if TYPE_CHECKING:
    from _csv import Reader

HEADER_WITHIN_LINES = 200

# A space stands for any run of blanks.
_SEPARATORS = "\t;,| "
_LONGEST_HEADER = 50_000
_MOST_JSON_KEYS = 8
SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
# A spreadsheet's #N/A, #DIV/0! or #### in the first column is a broken row, and no comment.
_COMMENT = re.compile(r"\s*+#(?!N/?[A-Z]\b|[A-Z/0¡¿]++[!?]|#++[,;\t|])")
# A line that begins a JSON object, or a list of them.
_JSON_START = re.compile(r'^[ \t]*+(?:\[\s*+)?\{\s*+"', re.MULTILINE)
# All that an empty sheet leaves when it is saved, and an empty list in JSON.
_BLANK = _SEPARATORS + '"[]'
# Full-width forms and no-break spaces, as plain ASCII.
_PLAIN: dict[int, int | str] = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    **dict.fromkeys((0xA0, 0x3000, 0x202F, 0x205F, *range(0x2000, 0x200B)), 0x20),
    0x33A1: "m2",
}

# A line's number, and its cells.
Line = tuple[int, list[str]]


@dataclass(frozen=True)
class TableStart:
    """A line that may be the header, and the lines that would then be its rows."""

    where: str
    line: int
    cells: list[str]
    separator: str
    body: Iterator[Line]
    # What a workbook's author hid: the lines that `body` leaves out, and columns' positions.
    hidden_lines: Sequence[int] = ()
    hidden_columns: frozenset[int] = frozenset()


def plain(cell: str) -> str:
    """The cell with full-width forms and no-break spaces as plain ASCII."""
    # Anywhere but in cd/m², a raised 2 must not pass for a digit.
    return cell if cell.isascii() else re.sub("(/ ?[mM])²", r"\g<1>2", cell.translate(_PLAIN))


def clean(cell: str) -> str:
    """The cell without the blanks around it, or a spreadsheet's mark for text."""
    # Spreadsheets mark text as ="007" or '007. The mark after v' is part of its name.
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.strip("'") if cell.startswith("'") else cell


def _from_json(name: str, source: str) -> TableStart:
    """A table from a JSON list of objects, as `save` writes it. The first one gives the header."""
    try:
        entries = json.loads(source)
        keys = list(entries[0])[:_MOST_JSON_KEYS]
        rows = [[entry.get(key) for key in keys] for entry in entries]
        cells = [["" if cell is None else str(cell) for cell in row] for row in rows]
    except (ValueError, AttributeError, RecursionError) as error:
        raise BadInput(f"{name}: not a table in JSON: {str(error)[:100]}") from None
    return TableStart(name, 0, keys, "", enumerate(cells, 1))


def starts(name: str, data: bytes, titles: Iterable[str] = ()) -> Iterator[TableStart]:
    """Each way to take one of a text file's first lines as its header, with each separator.

    `titles` are those that the user has named, which help to tell the file's code page. Raises
    BadInput for an empty file, and after the last way if the file is JSON with text above it.
    """
    source = plain(decode_table(data, titles))
    if re.match(r"\s*+\[\s*+\{", source):
        yield _from_json(name, source)
        return
    lines = source.split("\n")
    _refuse_if_empty(name, lines)
    declared = SEP_LINE.fullmatch(next((line for line in lines if line.strip()), ""))
    if declared and declared[1] in '"\0':
        raise BadInput(f"{name}: {quote(declared[1])} cannot be the separator")
    for index, line in enumerate(lines[:HEADER_WITHIN_LINES]):
        if len(line) > _LONGEST_HEADER or not line.strip():
            continue
        present = [separator for separator in _SEPARATORS if separator in line]
        for separator in declared[1] if declared else present or ",":
            header = line.lstrip("#")
            if separator == " ":
                header = re.sub(r" (?=[(\[])", "", " ".join(header.split()))
            try:
                cells = [clean(cell) for cell in next(_reader([header], separator), [])]
            except csv.Error:
                continue
            yield TableStart(
                name, index + 1, cells, separator, _body(name, lines, index + 1, separator)
            )
    _refuse_text_above_json(name, source)


def _refuse_if_empty(name: str, lines: Sequence[str]) -> None:
    """Refuse a text file that has nothing to read, and say what it has."""
    written = [line for line in lines if line.strip(_BLANK) and not SEP_LINE.fullmatch(line)]
    if not written:
        raise BadInput(f"{name}: the file is empty; write or save it again")
    if not any(line.strip("\0") for line in written):
        raise BadInput(f"{name}: it has only NUL bytes, as a power cut can leave; save it again")
    if all(map(_COMMENT.match, written)):
        raise BadInput(f"{name}: it has only comments; a table's rows must not begin with #")


def _refuse_text_above_json(name: str, source: str) -> None:
    """Refuse a file in which no header was found, if it is JSON under some other text."""
    start = _JSON_START.search(source)
    if start and source.rstrip().endswith(("}", "]")):
        for number, line in enumerate(source[: start.start()].split("\n"), 1):
            if line.strip():
                raise BadInput(
                    f"{name}: line {number} is no part of the JSON under it: {quote(line)}; "
                    "delete such lines, since JSON has no comments"
                )


def _reader(lines: Sequence[str], separator: str) -> "Reader":
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    # With their ends, or two lines inside one quoted cell would run together.
    ended = (f"{line}\n" for line in lines)
    return csv.reader(ended, delimiter=separator, skipinitialspace=separator != " ")


def _body(name: str, lines: Sequence[str], start: int, separator: str) -> Iterator[Line]:
    """The rows from the line at the index `start` on, without comments and empty rows."""
    body = ["" if "#" in line and _COMMENT.match(line) else line for line in lines[start:]]
    # A stray quote swallows every row after it, and so this last one too.
    reader, line = _reader([*body, "end"], separator), start + 1
    try:
        for cells in reader:
            if reader.line_num > len(body):
                if line <= len(lines):
                    raise csv.Error("a quote is never closed")
                return
            if any(cells):
                yield line, [clean(cell) for cell in cells]
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise BadInput(f"{name}, line {line}: {error}") from None
