"""Tables whose neighbouring outputs stay close, and the ways between them. No I/O.

Two outputs that are bridged fight over the gap between them. So a chip's outputs go up and down
together, as a *level* table, and are told apart only by a small *lift* above it. Without limits a
level table is flat, so that any two outputs stay close, whichever are bridged.
"""

from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise, permutations

# The most by which neighbours may differ.
MOST_VOLTS = 1.5
# How much of that is used, since outputs have errors.
USED_VOLTS = 1.45

Pair = tuple[int, int]
# A channel's lowest and highest code.
Window = tuple[int, int]
# The most codes by which the first of two channels may be above the second.
Rules = Mapping[Pair, int]

# With its last bits clear, a word that arrives late does not set the next chip's test bit.
CODE_GRAIN = 4
# That grain is used only if every window is wider than this.
_CODES_TO_SPARE = 100
# Limits that take more than this part of each gap leave too little for a lift.
_PRESSED_PERCENT = 80


def order_rules(order: str | None, gamma_channels: int) -> Rules:
    """The rules that keep a chip's gamma table in its `order`, if it has one."""
    if not order:
        return {}
    pairs = pairwise(range(gamma_channels))
    return {(a, b) if order == "ascending" else (b, a): 0 for a, b in pairs}


def narrowed(windows: Sequence[Window], rules: Rules) -> list[Window]:
    """What the rules leave of each window. The lowest codes keep the rules, as do the highest."""
    lows, highs = map(list, zip(*windows, strict=True))
    before = None
    while before != (lows, highs):
        before = lows.copy(), highs.copy()
        for (above, below), most in rules.items():
            highs[above] = min(highs[above], highs[below] + most)
            lows[below] = max(lows[below], lows[above] - most)
    return list(zip(lows, highs, strict=True))


def _clamped(code: int, window: Window) -> int:
    return min(max(code, window[0]), window[1])


def _widest_between(tables: Sequence[Sequence[int]], a: int, b: int) -> int:
    """The widest gap between two channels, if each may have its code from any of the tables."""
    return max(abs(for_a[a] - for_b[b]) for for_a in tables for for_b in tables)


class Spacing:
    """The safe tables of one chip, and the routes between them.

    Tables stay in `windows`, and keep `limits` and `order`. Each two `neighbours` stay within `gap`
    codes, if that can be done.
    """

    def __init__(
        self,
        windows: Sequence[Window],
        limits: Sequence[Window],
        order: Rules,
        neighbours: Collection[Pair],
        start_codes: Sequence[int],
        gap: int,
    ) -> None:
        self._whole_windows, self._limits, self._order = windows, limits, order
        self._start_codes = start_codes
        self._gap = gap // CODE_GRAIN * CODE_GRAIN
        both_ways = []
        for a, b in neighbours:
            both_ways += [(a, b), (b, a)]
        # The widest gap that each two neighbours may have.
        self._most = self._allowed_gaps(both_ways)
        # What the limits leave of each gap is shared between a level table's slope and the lift.
        slopes = self._part_of(self._most, (self._percent_needed(self._most) + 100) // 2)
        self.windows = self._narrowed(slopes)
        spare = self._spare(slopes)
        roomy = all(high - low > _CODES_TO_SPARE for low, high in self.windows)
        self._grain = CODE_GRAIN if roomy and spare >= 2 * CODE_GRAIN else 1

    def _narrowed(self, gaps: Rules) -> list[Window]:
        """What these gaps and the order leave of each window."""
        return narrowed(self._whole_windows, {**gaps, **self._order})

    def _can_keep(self, gaps: Rules) -> bool:
        """Whether any table keeps these gaps and the order."""
        return all(low <= high for low, high in self._narrowed(gaps))

    def _forced(self, a: int, b: int) -> int:
        """The gap that two channels must have, because their windows are that far apart."""
        (a_low, a_high), (b_low, b_high) = self._whole_windows[a], self._whole_windows[b]
        return max(0, a_low - b_high, b_low - a_high)

    def _part_of(self, gaps: Rules, percent: int) -> Rules:
        """Narrower gaps: what is forced of each, and `percent` of the rest."""
        least = {pair: min(gap, self._forced(*pair)) for pair, gap in gaps.items()}
        return {p: least[p] + (gap - least[p]) * percent // 100 for p, gap in gaps.items()}

    def _percent_needed(self, gaps: Rules) -> int:
        """The least percentage of these gaps, as `_part_of` takes it, that the limits allow."""

        def enough(percent: int) -> bool:
            return self._can_keep(self._part_of(gaps, percent))

        return 0 if enough(0) else bisect_left(range(1000), True, key=enough)

    def _allowed_gaps(self, pairs: Sequence[Pair]) -> Rules:
        """The widest gap that each pair may have.

        That is the usual gap if the limits leave room for it. Failing that, it is the gap at the
        start, or else the one that the limits force.
        """
        gaps = dict.fromkeys(pairs, self._gap)
        if self._percent_needed(gaps) <= _PRESSED_PERCENT:
            return gaps
        gaps = {
            (a, b): max(self._gap, abs(self._start_codes[a] - self._start_codes[b]))
            for a, b in pairs
        }
        lift = self._gap // 2
        gaps |= {p: self._forced(*p) + lift for p, gap in gaps.items() if self._forced(*p) > gap}
        # Limits on two channels can also force apart those between them.
        if (percent := self._percent_needed(gaps)) > 100:
            return {pair: gap + lift for pair, gap in self._part_of(gaps, percent).items()}
        return gaps

    def _spare(self, gaps: Rules) -> int:
        """By how much any of these gaps may grow. Two channels that cannot move do not count."""
        moves = [low < high for low, high in self.windows]
        spare = (self._most[a, b] - gap for (a, b), gap in gaps.items() if moves[a] or moves[b])
        return min([self._gap, *spare])

    def between(self, parts: Sequence[float], windows: Sequence[Window]) -> list[int]:
        """Each channel's code at some part of the way up its window."""
        grain = self._grain
        return [
            _clamped(round(((1 - up) * low + up * high) / grain) * grain, (low, high))
            for up, (low, high) in zip(parts, windows, strict=False)
        ]

    def level(self, up: float) -> list[int]:
        """The level table at this part of the way up, with room above it for the lift."""
        below = [(low, max(high - self._gap, (low + high) // 2)) for low, high in self.windows]
        return self.between([up] * len(below), below)

    def lifted(self, level: Sequence[int]) -> list[int]:
        """The table that is one lift above a level one.

        Each channel may have its code from either table, whatever the others do.
        """
        tops = [min(c + self._gap, high) for c, (_, high) in zip(level, self.windows, strict=True)]
        for (above, below), most in self._most.items():
            tops[above] = min(tops[above], level[below] + most)
        tops = [max(c, top - top % self._grain) for c, top in zip(level, tops, strict=True)]
        return [top for _, top in narrowed(list(zip(level, tops, strict=True)), self._order)]

    def allows(self, table: Sequence[int]) -> bool:
        """Whether a table keeps limits and order, as one must that is written whole."""
        ordered = all(table[above] <= table[below] for above, below in self._order)
        return ordered and list(table) == self._in_limits(table)

    def _in_limits(self, table: Sequence[int]) -> list[int]:
        return list(map(_clamped, table, self._limits))

    def route(self, start: Sequence[int], goal: Sequence[int]) -> list[list[int]]:
        """The tables after `start`, up to `goal`. Their words may go out in any order.

        The outputs close in on a level table, the farthest first, and then spread out to the goal.
        On the way, no gap is wider than at an end, or than the level table's plus one stride.
        """
        lowest, highest = sum(self.level(0)), sum(self.level(1))
        hub = self.level(min(max((sum(goal) - lowest) / max(1, highest - lowest), 0), 1))
        stride = self._spare({(a, b): abs(hub[a] - hub[b]) for a, b in self._most})
        stride = max(1, stride - stride % self._grain)

        def near_hub(table: Sequence[int], reach: int) -> list[int]:
            return [
                _clamped(code, (middle - reach, middle + reach))
                for code, middle in zip(table, hub, strict=True)
            ]

        def spreading(end: Sequence[int]) -> list[list[int]]:
            """The tables from the hub out to `end`, a stride at a time."""
            end = self._in_limits(end)
            farthest = max(abs(code - middle) for code, middle in zip(end, hub, strict=True))
            return [near_hub(end, reach) for reach in range(0, farthest + stride, stride)]

        # No write could bring back a code that is outside its limits, so one that may stay does.
        stays = [
            code == wanted and code != allowed
            for code, wanted, allowed in zip(start, goal, self._in_limits(start), strict=True)
        ]
        tables = [
            [start[n] if stays[n] else code for n, code in enumerate(table)]
            for table in (start, *reversed(spreading(start)), *spreading(goal))
        ]
        return [table for before, table in pairwise(tables) if table != before]

    def widest_gaps(self) -> dict[Pair, int]:
        """For each two neighbours, the most codes by which these tables put them apart."""
        levels = [self.level(tenth / 10) for tenth in range(11)]
        lifts = [(level, self.lifted(level)) for level in levels]
        # A code that starts outside its limits has to jump into them.
        start = self._start_codes
        entry = start, self._in_limits(start)

        def widest(a: int, b: int) -> int:
            gaps = [_widest_between(tables, a, b) for tables in lifts]
            if (jump := _widest_between(entry, a, b)) > abs(start[a] - start[b]):
                gaps.append(jump)
            return max(gaps)

        return {(a, b): widest(a, b) for a, b in sorted(self._most) if a < b}

    def resting(self, bridged: Collection[int]) -> list[int]:
        """A table with these channels as nearly alike as can be. The starting one is preferred."""

        def rules(apart: int) -> Rules:
            pairs = permutations(bridged, 2)
            return {**self._most, **{p: min(apart, self._most.get(p, apart)) for p in pairs}}

        codes = [self._start_codes[channel] for channel in bridged]
        spread = max(codes) - min(codes)
        apart = bisect_left(range(spread), True, key=lambda apart: self._can_keep(rules(apart)))
        if apart == spread:
            return list(self._start_codes)
        return [low for low, _ in self._narrowed(rules(apart))]
