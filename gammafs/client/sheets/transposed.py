"""Tables whose titles run down the first column, and whose readings run across, as HCFR's do."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, tee, zip_longest

from gammafs.client.sheets.grid import HEADER_WITHIN_LINES, TableStart

_READING = re.compile(r"[-+LG]?[.,]?[0-9]")
_FEWEST_READINGS, _MOST_COLUMNS = 3, 5000


@dataclass(frozen=True, kw_only=True)
class Turned(TableStart):
    """Its header is the table's first column, and its lines are the other columns."""

    upright: TableStart


def with_turned(page: Iterator[TableStart]) -> Iterator[TableStart]:
    """Also offers the table turned, from the first line that has a title and then numbers."""
    for start in page:
        # The second column may hold units.
        readings = [cell for cell in start.cells[2:] if cell]
        if len(readings) >= _FEWEST_READINGS and all(map(_READING.match, readings)):
            ours, theirs = tee(start.body)
            if turned := _turn(replace(start, body=ours)):
                yield turned
            yield replace(start, body=theirs)
            break
        yield start
    yield from page


def _turn(start: TableStart) -> Turned | None:
    lines = [start.cells, *(cells for _, cells in islice(start.body, HEADER_WITHIN_LINES))]
    if len(lines) > HEADER_WITHIN_LINES or max(map(len, lines)) > _MOST_COLUMNS:
        return None
    columns = enumerate(map(list, zip_longest(*lines, fillvalue="")))
    shown = [(n + 1, cells) for n, cells in columns if any(cells) and n not in start.hidden_columns]
    if not shown or any(map(_READING.match, titles := shown[0][1])):
        return None
    return Turned(start.where, start.line, titles, start.separator, iter(shown[1:]), upright=start)
