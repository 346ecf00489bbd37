"""How far apart a chip's DACs have set outputs that touch, or that lie side by side."""

from collections.abc import Iterator, Sequence
from functools import cache

from gammafs.daemon.sim.analogue import Faults, partner_of
from gammafs.daemon.sim.datasheets import DATASHEETS

Pair = tuple[int, int]


@cache
def _side_by_side(part: str) -> set[Pair]:
    """The pairs of gamma channels that follow each other, and of outputs whose leads do."""
    sheet = DATASHEETS[part]
    pairs = {(n - 1, n) for n, name in enumerate(sheet.outputs) if n and name != "VCOM"}
    for number, name in sheet.numbers.items():
        both = name, sheet.numbers.get(number + 1, "")
        if set(both) <= set(sheet.outputs):
            lower, higher = sorted(map(sheet.outputs.index, both))
            pairs.add((lower, higher))
    return pairs


def _watched(part: str, faults: Faults) -> Iterator[Pair]:
    """The pairs of DACs whose outputs are neighbours or bridged, in the package or on the board.

    Swapped tracks bring other DACs together on the board than in the package.
    """
    count = len(DATASHEETS[part].outputs)
    bridged = {(net, partner_of(faults.shorted_to, net, count)) for net in range(count)}
    yield from _side_by_side(part)
    for nets in _side_by_side(part) | bridged:
        lower, higher = sorted(partner_of(faults.swapped_with, net, count) for net in nets)
        if lower != higher:
            yield lower, higher


class Gaps:
    """For each watched pair of DACs, the gap when the record began and the widest since.

    Gaps are parts of the span. A bridge hides the gap from a voltmeter, so this goes by what the
    DACs drive towards.
    """

    def __init__(self, part: str, faults: Faults, fractions: Sequence[float]) -> None:
        self.part = part
        pairs = sorted(set(_watched(part, faults))) if fractions else []
        self.first = {(a, b): abs(fractions[a] - fractions[b]) for a, b in pairs}
        self.widest = dict(self.first)

    def note(self, fractions: Sequence[float]) -> None:
        """Take in where the DACs now stand."""
        for (a, b), widest in self.widest.items():
            if (gap := abs(fractions[a] - fractions[b])) > widest:
                self.widest[a, b] = gap

    def lines(self, span_volts: float) -> Iterator[str]:
        """A line for each pair: its two names, then its first and widest gaps in millivolts."""
        for pair, first in self.first.items():
            names = (DATASHEETS[self.part].outputs[output] for output in pair)
            gaps = (f"{1000 * abs(span_volts) * gap:.3f}" for gap in (first, self.widest[pair]))
            yield " ".join([*names, *gaps])
