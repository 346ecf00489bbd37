"""Tables whose titles run down the first column, and whose readings run across, as HCFR's do."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, tee, zip_longest

from gammafs.client.sheets.grid import HEADER_WITHIN_LINES, TableStart

# How a cell begins that holds a number, or a grey such as L32 or G32.
_READING = re.compile(r"[-+LG]?[.,]?[0-9]")
_FEWEST_READINGS = 3
_MOST_COLUMNS = 5000


@dataclass(frozen=True, kw_only=True)
class Turned(TableStart):
    """A table read across the page: its first column is the header, and the others the lines."""

    # The same table as it stands in the file.
    upright: TableStart


def with_turned(page: Iterator[TableStart]) -> Iterator[TableStart]:
    """A page's possible headers, and among them the table turned on its side.

    The turned table begins at the first line that has a title and then numbers.
    """
    for start in page:
        # The second column may hold units.
        readings = [cell for cell in start.cells[2:] if cell]
        if len(readings) >= _FEWEST_READINGS and all(map(_READING.match, readings)):
            to_turn, upright = tee(start.body)
            if turned := _turn(replace(start, body=to_turn)):
                yield turned
            yield replace(start, body=upright)
            break
        yield start
    yield from page


def _turn(start: TableStart) -> Turned | None:
    """The table turned on its side, or None if it is too large or its first column has readings."""
    lines = [start.cells, *(cells for _, cells in islice(start.body, HEADER_WITHIN_LINES))]
    if len(lines) > HEADER_WITHIN_LINES or max(map(len, lines)) > _MOST_COLUMNS:
        return None
    columns = enumerate(map(list, zip_longest(*lines, fillvalue="")))
    shown = [(n + 1, cells) for n, cells in columns if any(cells) and n not in start.hidden_columns]
    if not shown:
        return None
    _, titles = shown[0]
    if any(map(_READING.match, titles)):
        return None
    return Turned(start.where, start.line, titles, start.separator, iter(shown[1:]), upright=start)
