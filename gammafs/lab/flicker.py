"""Searches VCOM's codes for the least flicker, and proves that it is a minimum.

The search walks outwards from the present code, on the side where flicker is lower, until it has
risen on both sides. Readings then close in on the floor of the valley, each placed by one parabola
through the squares of the lowest so far. The proof rests on fresh readings alone: flicker must be
clearly higher a little to either side, and about equally so.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from gammafs.errors import Failure
from gammafs.lab.fit import Floats
from gammafs.lab.scatter import LEAST_VALUES, resolution
from gammafs.lab.station import UnitFault

# On a bench that leaves nothing in doubt.
MOST_READINGS = 24
PROOF_READINGS = 4
SEARCH_READINGS = MOST_READINGS - PROOF_READINGS
# A side of the valley has been found where flicker is this many times the least.
_WALL = 2.0
# A reading says most about the minimum where flicker is about this many times the least.
_TELLING_RISE = 1.5
# The proof looks where flicker should be this many times the least, and needs at least this rise.
_PROOF_RISE, _LEAST_RISE = 3.0, 1.2
# A rise must be this many standard errors. That is many, since these come from few readings.
_CLEAR = 7.0
# The proof must put the minimum within so many codes; and, with so many standard errors added,
# within so many.
_MOST_CODES_OFF, _SURE, _SURE_CODES = 2.0, 4.0, 2.9
# Flicker that rises by less than this factor over the whole reach does not follow VCOM.
_FLAT = 1.12
# No scatter makes one reading this many times another. The contrast method ends at this percentage.
_FAR_APART, _MOST_PERCENT = 8, 200
_MOST_ROUNDS = 12
# The least scatter that is assumed of a meter, and what is assumed while it is unknown.
_LEAST_NOISE, _UNKNOWN_NOISE = 0.015, 0.04

Seen = list[tuple[int, float]]


class FlatFlicker(Failure):
    """Flicker does not depend on VCOM."""


class ShallowFlicker(FlatFlicker):
    """It may, but by too little for this meter."""


@dataclass(frozen=True)
class Minimum:
    code: int
    flicker: float
    # A code on each side, and its flicker.
    sides: list[tuple[int, float]]


@dataclass(frozen=True)
class _Floor:
    """flicker² = depth² + (slope × (code − centre))²"""

    centre: float
    depth: float
    slope: float
    # The centre's standard error, and the readings' scatter about the fit, as a share of them.
    sigma: float
    noise: float | None

    def width(self, rise: float) -> float:
        """How far from the centre flicker is this many times the least."""
        return math.sqrt(rise**2 - 1) * self.depth / self.slope


class Valley:
    def __init__(
        self,
        read: Callable[[int], float],
        reach: range,
        start: int,
        first_step: int,
        known_noise: float | None = None,
    ) -> None:
        """`read` sets a code and returns its flicker, infinite if over the meter's range.

        `known_noise` is the meter's, as a share of a reading, from an earlier run.
        """
        self._known_noise = known_noise
        self.seen: Seen = []
        self._read, self._start, self._first_step = read, start, first_step
        self._low, self._high = reach[0], reach[-1]
        self._longest_step = max(first_step, (self._high - self._low) // 8)

    def _look(self, code: float) -> float:
        chosen = self._within_reach(code)
        self.seen.append((chosen, self._read(chosen)))
        return self.seen[-1][1]

    def _within_reach(self, code: float) -> int:
        return min(max(round(code), self._low), self._high)

    @property
    def _step(self) -> float:
        """The meter's resolution."""
        known = {(code, flicker) for code, flicker in self.seen if flicker < math.inf}
        values = sorted({flicker for _, flicker in known})
        # Codes that share a few values are read by a meter that has none between them.
        if 1 < len(values) < min(LEAST_VALUES, len(known) - 1):
            return float(np.diff(values).min())
        return resolution(values)

    @property
    def _least(self) -> tuple[int, float]:
        return min(self.seen, key=lambda pair: pair[1])

    def search(self, readings: int, within_codes: float) -> int:
        """The likeliest code: known that closely, or else as well as so many readings can tell."""
        self._walk()
        side = 1
        while len(self.seen) < readings:
            floor = self._fit()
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
        floor = self._fit()
        return self._within_reach(floor.centre) if floor else self._least[0]

    def _walk(self) -> None:
        if not self.seen:
            self._look(self._start)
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
        """One step past the lower end of what has been seen, unless the valley's wall is there."""
        best, least = self._least
        wall = _WALL * least + 2 * self._step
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

    def _fit(self) -> _Floor | None:
        """Through the low readings. One that does not fit the others is left out."""
        low = self._low_readings()
        floor, misfits = self._parabola(low)
        if len(low) > 5 and (floor is None or misfits.max() > 3 * _UNKNOWN_NOISE):
            without = [self._parabola(low[:n] + low[n + 1 :]) for n in range(len(low))]
            other, left = min(without, key=lambda fit: fit[1].max())
            if left.max() < misfits.max() / 3:
                return other
        return floor

    def _low_readings(self) -> Seen:
        """Far from the minimum, flicker levels off, and is no parabola."""
        best, least = self._least
        known = sorted(pair for pair in self.seen if pair[1] < math.inf)
        ceiling = min(4 * least, 0.2 * least + 0.8 * max(flicker for _, flicker in known))
        low = [code for code, flicker in known if flicker <= ceiling]
        # On a side with no low reading, the nearest one has to do.
        first = min(min(low), max((code for code, _ in known if code < best), default=best))
        last = max(max(low), min((code for code, _ in known if code > best), default=best))
        return [pair for pair in known if first <= pair[0] <= last]

    def _parabola(self, seen: Seen) -> tuple[_Floor | None, Floats]:
        """Also each reading's misfit, as a share of it."""
        unfit = None, np.array([math.inf])
        if len({code for code, _ in seen}) < 3 or not any(flicker for _, flicker in seen):
            return unfit
        (best, least), (codes, flicker) = self._least, np.array(seen).T
        # Rounding counts as scatter, and keeps a reading of nothing from having all the weight.
        size = np.hypot(flicker, self._step / 3 / _LEAST_NOISE + 1e-3 * flicker.max())
        weights = 1 / (2 * size * np.maximum(flicker, self._step + 1e-3 * flicker.max()))
        design = np.vander(codes - best, 3) * weights[:, None]
        inverse = np.linalg.pinv(design)
        a, b, c = solution = inverse @ (flicker**2 * weights)
        if a <= 0 or not codes.min() <= (centre := best - b / (2 * a)) <= codes.max():
            return unfit
        misfits = np.abs(design @ solution - flicker**2 * weights)
        spare = len(seen) - 3
        noise = _cautious(math.sqrt(misfits @ misfits / spare), spare) if spare > 2 else None
        sway = np.array([b / (2 * a * a), -1 / (2 * a), 0]) @ inverse
        sigma = float(np.linalg.norm(sway)) * max(
            noise or self._known_noise or _UNKNOWN_NOISE, _LEAST_NOISE
        )
        depth = math.sqrt(min(max(c - b * b / (4 * a), (least / 10) ** 2), least**2 * 1.5))
        return _Floor(centre, max(depth, self._step), math.sqrt(a), sigma, noise), misfits

    def prove(self) -> Minimum:
        for afresh in (False, True):
            if afresh:
                # One stray reading may have passed for the valley's wall, or for its floor.
                self._start, self.seen = self._least[0], []
                self.search(MOST_READINGS // 2, 0)
            if found := self.confirm():
                return found
            self.search(len(self.seen) + 6, 0)
            if found := self.confirm():
                return found
        raise self._why_not()

    def confirm(self) -> Minimum | None:
        """One try at the proof, where the readings so far put the minimum."""
        floor = self._fit()
        return self._try(floor, floor.noise or self._known_noise) if floor else None

    @property
    def is_deep(self) -> bool:
        """Whether flicker has been seen to rise on both sides by more than any scatter."""
        best, least = self._least
        walls = [
            code for code, flicker in self.seen if flicker > _PROOF_RISE * least + 2 * self._step
        ]
        return bool(walls) and min(walls) < best < max(walls)

    @property
    def noise(self) -> float | None:
        """The meter's scatter, as a share of the reading, if enough has been read to tell."""
        floor = self._fit()
        return floor.noise if floor else None

    def _try(self, floor: _Floor, noise: float | None) -> Minimum | None:
        code = self._within_reach(floor.centre)
        away = min(max(4, math.ceil(floor.width(_PROOF_RISE))), code - self._low, self._high - code)
        if not away:
            return None
        rounds: list[list[float]] = []
        while len(rounds) < _MOST_ROUNDS:
            # A round begins where the last reading was. A meter that lags by a reading then gives
            # the middle's flicker for the first side, which cannot pass.
            if self.seen[-1][0] != code:
                self._look(code)
            rounds.append([self._look(at) for at in (code, code - away, code + away)])
            middle, below, above = means = _typical(rounds)
            found = Minimum(code, middle, [(code - away, below), (code + away, above)])
            if max(means) == math.inf and away > 4:
                away, rounds = max(4, away // 2), []
            elif max(means) == math.inf:
                return found if min(below, above) > _WALL * middle else None
            elif (proved := self._judge(rounds, away, noise)) is not None:
                return found if proved else None
        return None

    def _judge(self, rounds: list[list[float]], away: int, noise: float | None) -> bool | None:
        """Whether the minimum is at the middle. None if more rounds may tell."""
        middle, *sides = means = _typical(rounds)
        if min(sides) <= _LEAST_RISE * middle:
            return False if len(rounds) > 1 else None
        errors = self._standard_errors(rounds, noise)
        off, sigma = _offset(means, errors, away)
        if abs(off) > _MOST_CODES_OFF:
            return False if len(rounds) > 1 and abs(off) > _MOST_CODES_OFF + sigma else None
        clear = all(means[n] - middle > _CLEAR * math.hypot(errors[n], errors[0]) for n in (1, 2))
        # Until the rounds show their own scatter, only a steep valley is believed.
        believed = len(rounds) > 3 or min(sides) > _WALL * middle + 2 * self._step
        return True if clear and believed and abs(off) + _SURE * sigma <= _SURE_CODES else None

    def _standard_errors(self, rounds: list[list[float]], noise: float | None) -> list[float]:
        """Of the three means."""
        means, share = _typical(rounds), max(noise or _UNKNOWN_NOISE, _LEAST_NOISE)
        if len(rounds) > 1:
            relative = np.array(rounds) / np.maximum(means, self._step + 1e-9)
            own = float(np.sqrt(np.var(relative, axis=0, ddof=1).mean()))
            share = max(
                _cautious(own, 3 * (len(rounds) - 1)), _LEAST_NOISE if len(rounds) > 3 else share
            )
        return [
            math.hypot(share * mean / math.sqrt(len(rounds)), self._step / 3.5) for mean in means
        ]

    def _compare(self, code: int, than: int) -> tuple[bool, float]:
        """Whether flicker is clearly higher at `code`, and by what factor.

        Each is read twice in a row, which shows a meter that lags.
        """
        readings = np.array([[self._look(at) for at in (than, than, code, code)] for _ in range(4)])
        lows_first, lows, highs_first, highs = np.minimum(readings, _MOST_PERCENT).T
        scatter = math.sqrt((lows.var(ddof=1) + highs.var(ddof=1)) / len(lows))
        rise, clear = highs.mean() - lows.mean(), _CLEAR * scatter + self._step
        lag = (lows_first[1:].mean() - lows.mean()) + (highs.mean() - highs_first.mean())
        if abs(rise) > clear and lag / rise > 1:
            raise _lagging()
        return bool(rise > clear), float(highs.mean() / max(lows.mean(), 1e-9))

    def _why_not(self) -> Failure:
        finite = [flicker for _, flicker in self.seen if flicker < math.inf]
        (best, least), worst = self._least, max(self.seen, key=lambda pair: pair[1])[0]
        clear, factor = self._compare(worst, best)
        if not clear and max(finite) > _FAR_APART * (least + self._step):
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
                return UnitFault(
                    f"the flicker is {least:.3g}% at code {best}, and does not rise towards {way} "
                    f"codes, so there is no minimum within reach (codes {self._low} to "
                    f"{self._high}); widen --reach or the limits"
                )
        return ShallowFlicker(
            f"the flicker is least near code {best}, but the minimum does not stand clear of the "
            "meter's scatter, or is too lopsided to be placed; try a longer --settle, or another "
            "--grey"
        )


def _lagging() -> Failure:
    return Failure(
        "the flicker at one code is not the same twice: the meter gives the reading before, or "
        "--settle is too short"
    )


def _cautious(scatter: float, freedom: int) -> float:
    """A scatter that is estimated from few readings is often too small."""
    return scatter * (1 + 1.5 / freedom)


def _typical(rounds: list[list[float]]) -> list[float]:
    return [fmean(own) for own in zip(*rounds, strict=True)]


def _offset(means: list[float], errors: list[float], away: int) -> tuple[float, float]:
    """The parabola's lowest point, in codes from the middle; and its standard error."""
    middle, below, above = np.square(means)
    bend = below + above - 2 * middle
    sigma = math.hypot(means[1] * errors[1], means[2] * errors[2])
    return away * (below - above) / (2 * bend), away * sigma / bend


def find_minimum(
    read: Callable[[int], float], reach: range, spent: int = 0, start: int | None = None
) -> Minimum:
    """`read` sets a code and returns its flicker. `spent` readings were taken before.

    The search begins at `start`, or else in the middle of the reach.
    """
    start = reach[len(reach) // 2] if start is None else start
    valley = Valley(read, reach, start, max(2, len(reach) // 40))
    valley.search(SEARCH_READINGS - spent - 1, 0)
    found = valley.prove()
    read(found.code)  # It is left set.
    return found
