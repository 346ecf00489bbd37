"""Finds the line of a page that is its table's header, and the columns that are wanted of it."""

import contextlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest

from gammafs.client.sheets import columns, grid
from gammafs.client.sheets.columns import Header, NoHeader, Title
from gammafs.client.sheets.transposed import Turned
from gammafs.errors import BadInput

# Looking for the header stops after this many cells.
_MOST_TITLES = 40_000
_MOST_PARTS = 8

# Picks a header's columns, by role. Raises NoHeader if the line is not the header.
Chooser = Callable[[Header], Mapping[str, Title]]
# The columns of each part of a table, by role. Most tables have one part.
Parts = Sequence[Mapping[str, Title]]


def _with_merged_titles(page: Iterator[grid.TableStart]) -> Iterator[grid.TableStart]:
    """A page's possible headers, with those that take two rows merged into one.

    A datasheet's header may have Min, Typ and Max in a second row, under one title.
    """
    above: dict[str, grid.TableStart] = {}
    for start in page:
        yield start
        upper = above.get(start.separator)
        above[start.separator] = start
        if upper and upper.line == start.line - 1 and "" in start.cells:
            pairs = zip_longest(start.cells, upper.cells, fillvalue="")
            if any(cell.lower().startswith(("typ", "nom")) for cell in start.cells):
                yield replace(start, cells=[cell or cell_above for cell, cell_above in pairs])


class HeaderSearch:
    """Looks for a header in each page of a file. `nearest` describes the best miss so far."""

    def __init__(self, choose: Chooser, halves_by: str) -> None:
        self._choose = choose
        self._halves_by = halves_by
        self._room = _MOST_TITLES
        # For the best miss: how many wanted columns it had, and whether it had several cells.
        self._closeness = (-1, False)
        self.nearest = "no line of the file could be a header"

    def header_in(self, page: Iterator[grid.TableStart]) -> tuple[grid.TableStart, Parts] | None:
        """A page's first line that is a header, with its columns, or None if there is none."""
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
                raise BadInput(f"{start.where}, line {start.line}: {error}") from None
        return None

    def _choose_shown(self, header: Header, hidden: Collection[int]) -> Parts:
        """Choose the columns. Hidden ones are used only if the others make no table."""
        if hidden:
            with contextlib.suppress(NoHeader):
                return self._choose_parts(_without(header, hidden))
        return self._choose_parts(header)

    def _choose_parts(self, header: Header) -> Parts:
        """Choose the columns. If some tie, try the table as parts that are set side by side."""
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
    headers = []
    for part in range(parts):
        of_other_parts = {
            title.position for n, title in enumerate(repeated) if n // len(run) != part
        }
        headers.append(_without(header, of_other_parts))
    return headers


def _without(header: Header, positions: Collection[int]) -> Header:
    """The header with the titles at these positions left blank."""
    return [Title(t.position, "", "", "") if t.position in positions else t for t in header]
