"""Finds the table in a CSV file or a workbook. docs/profiles.md lists the forms that are read."""

import contextlib
import errno
import os
import re
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest

from gammafs import text
from gammafs.client.sheets import columns, grid
from gammafs.client.sheets.columns import UNIT, Header, NoHeader, Title
from gammafs.client.sheets.footnotes import is_prose
from gammafs.client.sheets.transposed import Turned, with_turned
from gammafs.errors import BadInput

MAX_SHEET_BYTES = 1 << 20
MAX_ROWS = 100_000
# Looking for the header stops after this many cells.
_MOST_TITLES = 40_000
_MOST_PARTS = 8
_UNITS_ROW = re.compile(rf"{UNIT}|k|s|ms|°c")

# Picks a header's columns, by role. Raises NoHeader if the line is not the header.
Chooser = Callable[[Header], Mapping[str, Title]]
# The columns of each part of a table, by role. Most tables have one part.
Parts = Sequence[Mapping[str, Title]]


@dataclass(frozen=True)
class Picks:
    """What the user said of a file: columns by their role, and a workbook's sheet."""

    columns: Mapping[str, str] = field(default_factory=dict)
    sheet: str | None = None


@dataclass(slots=True)
class Row:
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


def read_sheet(
    path: str, titles: Mapping[str, Sequence[str]], required: Sequence[Sequence[str]]
) -> Sheet:
    """`titles` gives each column's names. The header has one column of each `required` group."""
    roles = [columns.titled(name, own) for name, own in titles.items()]

    def choose(header: Header) -> dict[str, Title]:
        found = columns.candidates(header, roles, {})
        columns.require(found, roles, required, {})
        return columns.settle(found)

    return find_table(*read_bytes(path), choose)


def find_table(
    name: str,
    data: bytes,
    choose: Chooser,
    sheet: str | None = None,
    titles: Iterable[str] = (),
    halves_by: str = "",
    _may_run_across: bool = False,
) -> Sheet:
    """`titles` are those that the user named.

    The table may be set in parts side by side, if each has its own column of the role `halves_by`.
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
    if _may_run_across:
        pages = [with_turned(page) for page in pages]
    search = _Search(choose, halves_by)
    found = [table for page in pages if (table := search.header_in(page))]
    if not found:
        raise BadInput(f"{name}: no header row names the columns: {search.nearest}")
    if len(found) > 1:
        where = " and ".join(start.where.removeprefix(f"{name}, ") for start, _ in found[:5])
        raise BadInput(f"{name}: {where} each hold a table; choose one with --sheet")
    return _rows(*found[0])


def _with_merged_titles(page: Iterator[grid.TableStart]) -> Iterator[grid.TableStart]:
    """A datasheet's header may take two rows, with Min, Typ and Max under one title."""
    above: dict[str, grid.TableStart] = {}
    for start in page:
        yield start
        upper = above.get(start.separator)
        above[start.separator] = start
        if upper and upper.line == start.line - 1 and "" in start.cells:
            pairs = zip_longest(start.cells, upper.cells, fillvalue="")
            if any(cell.lower().startswith(("typ", "nom")) for cell in start.cells):
                yield replace(start, cells=[own or other for own, other in pairs])


class _Search:
    def __init__(self, choose: Chooser, halves_by: str) -> None:
        self._choose = choose
        self._halves_by = halves_by
        self._room = _MOST_TITLES
        self._closeness = (-1, False)
        self.nearest = "no line of the file could be a header"

    def header_in(self, page: Iterator[grid.TableStart]) -> tuple[grid.TableStart, Parts] | None:
        for start in _with_merged_titles(page):
            self._room -= len(start.cells)
            if self._room < 0:
                break
            header = [Title.parse(n, cell) for n, cell in enumerate(start.cells)]
            try:
                return start, self._choose_shown(header, start.hidden_columns)
            except NoHeader as miss:
                # Split at blanks, any sentence has several cells.
                closeness = miss.found, start.separator != " " and sum(map(bool, start.cells)) > 1
                if closeness > self._closeness:
                    self._closeness = closeness
                    where = "its first column" if type(start) is Turned else f"line {start.line}"
                    self.nearest = f"{where} has {columns.listed(header)}, and lacks {miss}"
            except BadInput as error:
                raise Row(start.where, start.line, {}).error(str(error)) from None
        return None

    def _choose_shown(self, header: Header, hidden: Collection[int]) -> Parts:
        """Hidden columns are used only if the others make no table."""
        if hidden:
            with contextlib.suppress(NoHeader):
                return self._choose_parts(_without(header, hidden))
        return self._choose_parts(header)

    def _choose_parts(self, header: Header) -> Parts:
        """Columns that tie may be those of a table that is set in parts side by side."""
        try:
            return [self._choose(header)]
        except BadInput:
            with contextlib.suppress(BadInput, NoHeader):
                parts = [self._choose(part) for part in _side_by_side(header)]
                keys = {part.get(self._halves_by) for part in parts} - {None}
                if parts and len(keys) == len(parts):
                    return parts
            raise


def _side_by_side(header: Header) -> list[Header]:
    """If a run of titles repeats, the header with each run alone. Other titles are in every one."""
    counts = Counter(title.text.lower() for title in header if title.text)
    repeated = [title for title in header if counts[title.text.lower()] > 1]
    run = list(dict.fromkeys(title.text.lower() for title in repeated))
    parts = len(repeated) // max(1, len(run))
    if parts > _MOST_PARTS or [title.text.lower() for title in repeated] != run * parts:
        return []
    return [
        _without(header, {t.position for n, t in enumerate(repeated) if n // len(run) != part})
        for part in range(parts)
    ]


def _without(header: Header, positions: Collection[int]) -> Header:
    return [Title(t.position, "", "", "") if t.position in positions else t for t in header]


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


def _rows(start: grid.TableStart, parts: Parts) -> Sheet:
    units = {role: title.unit for role, title in parts[0].items()}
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
        own = [
            kind(start.where, line, {place[n]: c for n, c in enumerate(cells) if n in place}, part)
            for part, place in enumerate(places)
            # The last part may be shorter than the others.
            if len(places) == 1 or any(cells[n] for n in place.keys() - shared if n < len(cells))
        ]
        if not own:
            continue
        if not rows and (stated := _units_in(own)) is not None:
            units.update(stated)
            continue
        if (
            start.separator
            and len(cells) > width
            and _has_split_number(cells, start, width, spills)
        ):
            raise own[0].error(
                "has more cells than the header; put a number with a decimal comma in quotes"
            )
        rows += own
        if len(rows) > MAX_ROWS:
            raise own[0].error(f"over the limit of {MAX_ROWS:,} rows")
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
    count = len(start.cells)
    return any(cells[count:]) or any(
        (n >= width or len(cells) > count) and cells[n].isdigit() and (cells[n - 1] + "0").isdigit()
        for n in spills
        if n < min(len(cells), count)
    )
