"""Searches VCOM's codes for the least flicker, and proves that it is a minimum.

The search walks outwards from the present code, on the side where flicker is lower, until it has
risen on both sides. Readings then close in on the floor of the valley, each placed by one parabola
through the squares of the lowest so far. The proof rests on fresh readings alone: flicker must be
clearly higher a little to either side, and about equally so.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gammafs.errors import BenchFault, Failure
from gammafs.lab.maths.scatter import LEAST_VALUES, resolution
from gammafs.lab.vcom.valley_fit import (
    CLEAR,
    MOST_CODES_OFF,
    WALL,
    Floor,
    Seen,
    fit_floor,
    judge,
    means_of,
)

# The readings that the search and its proof take, on a bench that leaves nothing in doubt.
MOST_READINGS = 24
PROOF_READINGS = 4
SEARCH_READINGS = MOST_READINGS - PROOF_READINGS
# A reading says most about the minimum where flicker is about this many times the least.
_TELLING_RISE = 1.5
# The proof looks where flicker should be this many times the least.
_PROOF_RISE = 3.0
# Flicker that rises by less than this factor over the whole reach does not follow VCOM.
_FLAT = 1.12
# No scatter makes one reading this many times another.
_FAR_APART = 8
# The contrast method ends at this percentage.
_MOST_PERCENT = 200
# One try at the proof reads its three codes at most this often.
_MOST_ROUNDS = 12


class NoMinimum(Failure):
    """The search for VCOM found none that it could prove."""


class BeyondReach(NoMinimum):
    """Flicker falls all the way to the code `end`."""

    end = 0


class FlatFlicker(NoMinimum):
    """Flicker does not depend on VCOM."""


class ShallowFlicker(FlatFlicker):
    """Flicker may depend on VCOM, but by too little for this meter."""


@dataclass(frozen=True)
class Minimum:
    """The code of least flicker, and the readings that proved it."""

    code: int
    flicker: float
    # A code on each side, and its flicker.
    sides: list[tuple[int, float]]


class Valley:
    """One grey's flicker against VCOM's code, as far as it has been read."""

    def __init__(
        self,
        read: Callable[[int], float],
        reach: range,
        start: int,
        first_step: int,
        known_noise: float | None = None,
        slope: float | None = None,
        most_off: int = MOST_CODES_OFF,
    ) -> None:
        """`read` sets a code and returns its flicker, infinite if over the meter's range.

        An earlier run may give `known_noise`, the meter's scatter as a share of a reading, and
        `slope`, the percent by which flicker rises for each code. The proof puts the minimum within
        `most_off` codes.
        """
        self._known_noise, self._slope, self._most_off = known_noise, slope, most_off
        self.seen: Seen = []
        # The codes by which the minimum has moved since the readings in `seen` were taken.
        self.moved = 0.0
        # Whether the caller reads the valley once more after the proof, which shows a lag too.
        self.is_watched = False
        self._read, self._start, self._first_step = read, start, first_step
        self.keep_within(reach)
        self._longest_step = max(first_step, (self._high - self._low) // 8)

    def keep_within(self, reach: range) -> None:
        self._low, self._high = reach[0], reach[-1]

    def _look(self, code: float) -> float:
        """Read the flicker at the nearest code within reach, and add it to `seen`."""
        chosen = self._within_reach(code)
        self.seen.append((chosen, self._read(chosen)))
        return self.seen[-1][1]

    def _within_reach(self, code: float) -> int:
        return min(max(round(code), self._low), self._high)

    @property
    def step(self) -> float:
        """The meter's resolution."""
        known = {(code, flicker) for code, flicker in self.seen if flicker < math.inf}
        values = sorted({flicker for _, flicker in known})
        # Codes that share a few values are read by a meter that has none between them.
        if 1 < len(values) < min(LEAST_VALUES, len(known) - 1):
            return float(np.diff(values).min())
        return resolution(values)

    @property
    def _least(self) -> tuple[int, float]:
        """The code and the flicker of the lowest reading."""
        return min(self.seen, key=lambda pair: pair[1])

    def search(self, readings: int, within_codes: float) -> int:
        """Return the code at which flicker is likeliest to be least.

        The search stops once that is known `within_codes`, or else once so many `readings` have
        been taken in all.
        """
        self._walk()
        side = 1
        while len(self.seen) < readings:
            floor = self.fit()
            if floor is None:
                self._look(self._unexplored())
                continue
            best, least = self._least
            near = least <= _PROOF_RISE * floor.depth or abs(best - floor.centre) <= 3
            if near and floor.sigma <= within_codes:
                break
            # The last reading is best at the minimum, where the proof begins.
            if near and len(self.seen) < readings - 1:
                side = -side
                self._look(floor.centre + side * max(0.5, floor.width(_TELLING_RISE)))
            else:
                self._look(floor.centre)
        floor = self.fit()
        return self._within_reach(floor.centre) if floor else self._least[0]

    def _walk(self) -> None:
        """Read outwards from the start, until each side has a wall or the end of the reach."""
        if not self.seen:
            flicker = self._look(self._start)
            if self._slope and flicker < math.inf:
                # The minimum is about this far away, on one side or the other.
                away = min(round(flicker / self._slope), self._longest_step)
                self._first_step = max(self._first_step, away)
        while (code := self._next_outwards()) is not None:
            self._look(code)
        # A valley that is all that the meter's range shows may lie between two steps.
        while self._least[1] == math.inf:
            codes = sorted(code for code, _ in self.seen)
            widest = int(np.argmax(np.diff(codes)))
            if codes[widest + 1] - codes[widest] <= self._first_step:
                raise FlatFlicker("the flicker is over the meter's range over VCOM's whole reach")
            self._look((codes[widest] + codes[widest + 1]) / 2)

    def _next_outwards(self) -> int | None:
        """The next code of the walk, on the unfinished side whose flicker is lower, or None."""
        best, least = self._least
        wall = WALL * least + 2 * self.step
        ends = []
        for way, (code, flicker) in ((1, max(self.seen)), (-1, min(self.seen))):
            beyond = [other for at, other in self.seen if way * (at - best) > 0]
            if max(beyond, default=0) <= wall and self._within_reach(code + way) != code:
                gone = abs(code - self._start)
                step = min(max(gone, self._first_step), self._longest_step)
                ends.append((flicker, gone, self._within_reach(code + way * step)))
        return min(ends)[-1] if ends else None

    def _unexplored(self) -> float:
        """The middle of the wider gap beside the lowest reading."""
        best = self._least[0]
        below = max((code for code, _ in self.seen if code < best), default=best)
        above = min((code for code, _ in self.seen if code > best), default=best)
        return (best + (below if best - below > above - best else above)) / 2

    def fit(self) -> Floor | None:
        return fit_floor(self.seen, self.step, self._known_noise)

    def prove(self) -> Minimum:
        """Prove the minimum, with more searching if that is needed. Raises if there is none."""
        for afresh in (False, True):
            if afresh:
                # One stray reading may have passed for the valley's wall, or for its floor.
                self._start, self.seen = self._least[0], []
                self.search(MOST_READINGS // 2, 0)
            if minimum := self.confirm():
                return minimum
            self.search(len(self.seen) + 6, 0)
            if minimum := self.confirm():
                return minimum
        raise self._why_not()

    def confirm(self) -> Minimum | None:
        """Try the proof once, where the readings so far put the minimum."""
        if not (floor := self.fit()):
            return None
        floor = replace(floor, centre=floor.centre + self.moved)
        self.moved = 0.0
        return self._try(floor, floor.noise or self._known_noise)

    @property
    def is_deep(self) -> bool:
        """Whether flicker has been seen to rise on both sides by more than any scatter."""
        best, least = self._least
        walls = [
            code for code, flicker in self.seen if flicker > _PROOF_RISE * least + 2 * self.step
        ]
        return bool(walls) and min(walls) < best < max(walls)

    def between(self, rise: float) -> tuple[float, float]:
        """The nearest code on each side beyond which all flicker was `rise` times the least.

        A side on which flicker has not risen so far gives infinity.
        """
        ceiling = rise * self._least[1] + 2 * self.step
        low = [code for code, flicker in self.seen if flicker <= ceiling]
        below = max((code for code, _ in self.seen if code < min(low)), default=-math.inf)
        above = min((code for code, _ in self.seen if code > max(low)), default=math.inf)
        return below, above

    @property
    def noise(self) -> float | None:
        """The meter's scatter, as a share of the reading, if enough has been read to tell."""
        floor = self.fit()
        return floor.noise if floor else None

    def _try(self, floor: Floor, noise: float | None) -> Minimum | None:
        """Read the floor's centre and a code on each side, until they prove a minimum or cannot."""
        code = self._within_reach(floor.centre)
        nearest = 2 * self._most_off
        away = max(nearest, math.ceil(floor.width(_PROOF_RISE)))
        away = min(away, code - self._low, self._high - code)
        if not away:
            return None
        rounds: list[list[float]] = []
        while len(rounds) < _MOST_ROUNDS:
            # A round begins where the last reading was. A meter that lags by a reading then gives
            # the middle's flicker for the first side, which cannot pass.
            if self.seen[-1][0] != code and (rounds or not self.is_watched):
                self._look(code)
            rounds.append([self._look(at) for at in (code, code - away, code + away)])
            middle, below, above = means = means_of(rounds)
            minimum = Minimum(code, middle, [(code - away, below), (code + away, above)])
            if max(means) == math.inf and away > nearest:
                away, rounds = max(nearest, away // 2), []
            elif max(means) == math.inf:
                return minimum if min(below, above) > WALL * middle else None
            elif (proved := judge(rounds, away, noise, self.step, self._most_off)) is not None:
                return minimum if proved else None
        return None

    def _compare(self, code: int, than: int) -> tuple[bool, float]:
        """Whether flicker is clearly higher at `code`, and by what factor.

        Each is read twice in a row, which shows a meter that lags.
        """
        readings = np.array([[self._look(at) for at in (than, than, code, code)] for _ in range(4)])
        lows_first, lows, highs_first, highs = np.minimum(readings, _MOST_PERCENT).T
        scatter = math.sqrt((lows.var(ddof=1) + highs.var(ddof=1)) / len(lows))
        rise, clear = highs.mean() - lows.mean(), CLEAR * scatter + self.step
        lag = (lows_first[1:].mean() - lows.mean()) + (highs.mean() - highs_first.mean())
        if abs(rise) > clear and lag / rise > 1:
            raise _lagging()
        return bool(rise > clear), float(highs.mean() / max(lows.mean(), 1e-9))

    def _why_not(self) -> Failure:
        """Take readings that tell why no minimum was proved, and return the failure to raise."""
        finite = [flicker for _, flicker in self.seen if flicker < math.inf]
        best, least = self._least
        worst = max(self.seen, key=lambda pair: pair[1])[0]
        clear, factor = self._compare(worst, best)
        if not clear and max(finite) > _FAR_APART * (least + self.step):
            return _lagging()
        if not clear and factor < _FLAT:
            return FlatFlicker(
                f"the flicker stays between {least:.3g} and {max(finite):.3g}% over VCOM's whole "
                "reach, which is only the meter's scatter"
            )
        inwards = max(2, (self._high - self._low) // 4)
        for way, end, inside in (
            ("lower", self._low, self._low + inwards),
            ("higher", self._high, self._high - inwards),
        ):
            if abs(best - end) < inwards and self._compare(inside, end)[0]:
                beyond = BeyondReach(
                    f"the flicker is {least:.3g}% at code {best}, and does not rise towards {way} "
                    f"codes, so there is no minimum within reach (codes {self._low} to "
                    f"{self._high}); widen --reach or the limits"
                )
                beyond.end = end
                return beyond
        # Far from its minimum, flicker levels off.
        is_near_end = min(best - self._low, self._high - best) < inwards
        widen = ", or a wider --reach, since that code is near its end" if is_near_end else ""
        return ShallowFlicker(
            f"the flicker is least near code {best}, but the minimum does not stand clear of the "
            "meter's scatter, or is too lopsided to be placed; try a longer --settle, or another "
            f"--grey{widen}"
        )


def _lagging() -> Failure:
    return BenchFault(
        "two readings of flicker at one VCOM code differ: the meter answers with its previous "
        "reading, or --settle is too short"
    )


def find_minimum(
    read: Callable[[int], float], reach: range, spent: int = 0, start: int | None = None
) -> Minimum:
    """Search for the minimum, prove it, and leave it set.

    `read` sets a code and returns its flicker. `spent` readings were taken before. The search
    begins at `start`, or else in the middle of the reach.
    """
    start = reach[len(reach) // 2] if start is None else start
    valley = Valley(read, reach, start, max(2, len(reach) // 40))
    valley.search(SEARCH_READINGS - spent - 1, 0)
    minimum = valley.prove()
    read(minimum.code)  # It is left set.
    return minimum
