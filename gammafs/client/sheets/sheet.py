"""Finds the table in a CSV file or a workbook. docs/profiles.md lists the forms that are read."""

import errno
import os
import re
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from gammafs import text
from gammafs.client.sheets import columns, grid
from gammafs.client.sheets.columns import UNIT
from gammafs.client.sheets.footnotes import is_prose
from gammafs.client.sheets.header import Chooser, HeaderSearch, Parts
from gammafs.client.sheets.transposed import Turned, with_turned
from gammafs.errors import BadInput

MAX_SHEET_BYTES = 1 << 20
MAX_ROWS = 100_000
_UNITS_ROW = re.compile(rf"{UNIT}|k|s|ms|°c")


@dataclass(frozen=True)
class Picks:
    """What the user said of a file: columns by their role, and a workbook's sheet."""

    columns: Mapping[str, str] = field(default_factory=dict)
    sheet: str | None = None


@dataclass(slots=True)
class Row:
    """One row of a table. `where` and `line` place it for messages, and `cells` are by role."""

    where: str
    line: int
    cells: Mapping[str, str]
    # Which part it is in, from 0, if the table is set in parts side by side.
    part: int = 0

    def get(self, column: str) -> str:
        return self.cells.get(column, "")

    def error(self, problem: str) -> BadInput:
        return BadInput(f"{self.where}, line {self.line}: {problem}")


class _Column(Row):
    """A row of a table that runs across the page."""

    def error(self, problem: str) -> BadInput:
        return BadInput(f"{self.where}, column {self.line}: {problem}")


@dataclass(frozen=True)
class Sheet:
    """A table that was found in a file, with only the columns that were asked for."""

    name: str
    # Empty for a workbook.
    separator: str
    # The columns that were found, each with its unit.
    units: Mapping[str, str]
    rows: Sequence[Row]
    # The same columns' titles, as they were written.
    titles: Mapping[str, str] = field(default_factory=dict)
    # What the user should be told about how it was read.
    notes: Sequence[str] = ()


def read_bytes(path: str, limit: int = MAX_SHEET_BYTES) -> tuple[str, bytes]:
    """A file's name for messages, and its content. A path of "-" is standard input."""
    too_large = f"over the limit of {limit / (1 << 20):.3g} MiB"
    if path != "-":
        return path, text.read_limited(path, limit, too_large)
    if sys.stdin is None:
        raise BadInput(f"standard input: {os.strerror(errno.EBADF)}")
    if len(data := sys.stdin.buffer.read(limit + 1)) > limit:
        raise BadInput(f"standard input: {too_large}")
    return "standard input", data


def find_table(
    name: str,
    data: bytes,
    choose: Chooser,
    sheet: str | None = None,
    titles: Iterable[str] = (),
    halves_by: str = "",
    may_run_across: bool = False,
) -> Sheet:
    """The one table in a file whose header `choose` accepts. Raises BadInput if there is not one.

    `sheet` is a workbook's sheet, and `titles` are the columns that the user named. The table may
    be set in parts side by side, if each has its own column of the role `halves_by`. With
    `may_run_across`, its titles may also run down the first column.
    """
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise BadInput(f"{name}: this workbook is .xls or has a password; save it as CSV or .xlsx")
    if data.startswith(b"PK\x03\x04"):
        from gammafs.client.sheets import workbook

        pages = workbook.sheets(name, data, sheet)
    elif sheet is not None:
        raise BadInput(f"--sheet: {name} is no workbook")
    else:
        pages = [grid.starts(name, data, titles)]
    if may_run_across:
        pages = [with_turned(page) for page in pages]
    search = HeaderSearch(choose, halves_by)
    tables = [table for page in pages if (table := search.header_in(page))]
    if not tables:
        raise BadInput(f"{name}: no header row names the columns: {search.nearest}")
    if len(tables) > 1:
        where = " and ".join(start.where.removeprefix(f"{name}, ") for start, _ in tables[:5])
        raise BadInput(f"{name}: {where} each hold a table; choose one with --sheet")
    return _read_body(*tables[0])


def _notes_on_hidden(start: grid.TableStart, used: Collection[int]) -> list[str]:
    if isinstance(start, Turned):
        start, used = start.upright, ()
    hidden = [n for n, title in enumerate(start.cells) if title and n in start.hidden_columns]
    findings: dict[str, Sequence[object]] = {
        "hidden rows are left out": start.hidden_lines,
        "hidden columns are left out": [
            text.quote(start.cells[n]) for n in hidden if n not in used
        ],
        "hidden columns are used, since the table needs them": [
            text.quote(start.cells[n]) for n in hidden if n in used
        ],
    }
    return [f"{what}: {columns.some_of(which)}" for what, which in findings.items() if which]


def _read_body(start: grid.TableStart, parts: Parts) -> Sheet:
    """Read the lines under a header into rows. A table's parts follow one another."""
    units = {role: title.unit for role, title in parts[0].items()}
    # For each part, its columns' roles by their positions.
    places = [{title.position: role for role, title in part.items()} for part in parts]
    used = {position for place in places for position in place}
    width = max(n + 1 for n, title in enumerate(start.cells) if title or n in used)
    # 7,5 can spill into a column that is not ours, and leave nothing at the end to show it.
    spills = [n + 1 for n in used if n + 1 not in used and start.separator == ","]
    shared = used.intersection(*places)
    body = [(line, cells) for line, cells in start.body if any(cells) and cells != start.cells]
    notes = _notes_on_hidden(start, used)
    # Only under the table: a line between its rows may say that the rest are of something else.
    prose = []
    while body and is_prose(body[-1][1], used, start.separator, len(start.cells)):
        prose.append(body.pop())
    if prose:
        line, cells = prose[-1]
        more = f" and {len(prose) - 1} more" if len(prose) > 1 else ""
        words = text.quote(" ".join(filter(None, cells)))
        notes.append(f"left out the text under the table: line {line}, {words}{more}")
    kind = _Column if isinstance(start, Turned) else Row
    rows: list[Row] = []
    for line, cells in body:
        line_rows = []
        for part, place in enumerate(places):
            # The last part may be shorter than the others.
            if len(places) == 1 or any(cells[n] for n in place.keys() - shared if n < len(cells)):
                by_role = {place[n]: cell for n, cell in enumerate(cells) if n in place}
                line_rows.append(kind(start.where, line, by_role, part))
        if not line_rows:
            continue
        if not rows and (stated := _units_in(line_rows)) is not None:
            units.update(stated)
            continue
        if (
            start.separator
            and len(cells) > width
            and _has_split_number(cells, start, width, spills)
        ):
            raise line_rows[0].error(
                "has more cells than the header; put a number with a decimal comma in quotes"
            )
        rows += line_rows
        if len(rows) > MAX_ROWS:
            raise line_rows[0].error(f"over the limit of {MAX_ROWS:,} rows")
    if not rows:
        but = ", except hidden ones" if start.hidden_lines else ""
        raise BadInput(f"{start.where}: there are no rows under the header{but}")
    rows.sort(key=lambda row: row.part)
    titles = {role: title.text for role, title in parts[0].items()}
    return Sheet(start.where, start.separator, units, rows, titles, notes)


def _units_in(parts: Sequence[Row]) -> dict[str, str] | None:
    """The units by role, if this line is an instrument's second header row."""
    first, *others = (
        {role: cell.lower().strip("()[]") for role, cell in row.cells.items() if cell}
        for row in parts
    )
    if not (first and all(map(_UNITS_ROW.fullmatch, first.values()))):
        return None
    if any(other != first for other in others):
        raise parts[0].error("the table's parts have different units; give them the same")
    return {role: unit for role, unit in first.items() if unit != "-"}


def _has_split_number(
    cells: list[str], start: grid.TableStart, width: int, spills: list[int]
) -> bool:
    """Whether a decimal comma seems to have split one of a line's numbers over two cells.

    `spills` are the unused columns that follow a used one.
    """
    count = len(start.cells)
    return any(cells[count:]) or any(
        (n >= width or len(cells) > count) and cells[n].isdigit() and (cells[n - 1] + "0").isdigit()
        for n in spills
        if n < min(len(cells), count)
    )
