"""Tunes a unit that is like a first one, by fitting only how it differs.

The first unit's readings give the panel's response and its resistor string. This unit may have
another threshold, another gain, and a small offset on each tap. One reading at each tap settles
those. The greys midway between the taps, which the fit has not seen, then verify the result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.optimize import least_squares

from gammafs.lab.fit import Floats
from gammafs.lab.grading import Grade
from gammafs.lab.model import Model, Reading, Scale, placed
from gammafs.lab.pairs import Ladder
from gammafs.lab.sweeper import Sweeper
from gammafs.lab.targets import Target

# How units are expected to differ, as standard deviations. A tap's offset includes what the first
# unit's model gets wrong.
_THRESHOLD_VOLTS, _GAIN, _TAP_VOLTS = 0.04, 0.02, 0.012
# What no fit can follow, in levels of 255.
_ROUGHNESS = 0.15
# The fit's squared misfit, for each reading, over which the unit is too different.
_MOST_MISFIT = 5.0
# How far the verifying greys may be from where the fit expects them, in levels of 255 RMS.
_MOST_SURPRISE = 0.9
# Black may be this many times as bright as the first unit's, plus this share of white.
_MOST_BLACK, _DARK = 3, 0.002
# Where between two taps each verification looks.
_PLACES = (0.5, 0.3, 0.7)


class TooDifferent(Exception):
    """This unit needs the full search. The message says how that showed."""


@dataclass(frozen=True)
class FirstUnit:
    normally_white: bool
    # With swings from black's tap to white's.
    readings: Sequence[Reading]


def reference_greys(taps: Sequence[int]) -> list[int]:
    """Those that a first unit must read on its final codes, for later units to be held against."""
    return sorted({grey for place in _PLACES for grey in verifying_greys(taps, place)})


def verifying_greys(taps: Sequence[int], place: float) -> list[int]:
    return [round(low + place * (high - low)) for low, high in pairwise(taps) if high - low > 1]


class LikeUnit:
    """Its two steps are those of the Tuner."""

    def __init__(
        self,
        sweeper: Sweeper,
        ladder: Ladder,
        taps: Sequence[int],
        target: Target,
        tolerance: float,
        first: FirstUnit,
    ) -> None:
        self._sweeper, self._ladder, self._taps = sweeper, ladder, sorted(taps)
        self._target, self._tolerance = target, tolerance
        self._order = -1 if first.normally_white else 1
        self._first_scale = Scale(target, first.readings, sweeper.station.candelas)
        self._model = Model(self._taps, first.readings, self._first_scale)
        self._greys = np.arange(target.white + 1)
        self._unit = target.white / 255
        # What the model misses of the first unit on its final codes, it will miss of this one too.
        final = [r for r in first.readings if r.swings == first.readings[-1].swings]
        known = Grade.of(final, self._first_scale)
        missed = known.errors - self._model.errors(final[0].swings)[known.greys.astype(int)]
        missed[[0, -1]] = 0
        self._missed = np.interp(self._greys, known.greys, missed)
        # The threshold, the gain and each tap's offset, in standard deviations.
        self._differences: Floats = np.zeros(2 + len(taps))
        self._readings: list[Reading] = []
        self._places = list(_PLACES)
        self._misfit = 0.0

    def search(self) -> None:
        self._readings += self._measure("fitting", self._taps[1:-1], checked=False)
        sweeper, first = self._sweeper, self._first_scale
        usual = _MOST_BLACK * abs(first.black) / first.white + _DARK
        if sweeper.black > usual * sweeper.white + sweeper.scatter.step:
            raise TooDifferent("its contrast is far lower")
        self._move()

    def conclude(self) -> Grade:
        """An estimate for every grey: the fit's, corrected by what the verification found."""
        why = "its greys were not where the fit expected them"
        while self._places:
            greys = verifying_greys(self._taps, self._places[0])
            sweep = self._measure("verifying", greys, checked=True)
            grade, surprise = self._grade(sweep)
            if grade.rms_error > self._tolerance:
                why = f"its error was {grade.rms_error:.1f} grey levels RMS"
            elif surprise <= np.hypot(_MOST_SURPRISE * self._unit, 1.5 * grade.uncertainty):
                return grade
            self._readings += sweep
            del self._places[0]
            if self._places:
                self._move()
        raise TooDifferent(why)

    @property
    def _swings(self) -> list[float]:
        return self._ladder.swings(self._ladder.outputs.now)[:: self._order]

    def _measure(self, stage: str, greys: Sequence[int], checked: bool) -> list[Reading]:
        self._sweeper.station.stage = stage
        expected = self._lit(self._differences, self._swings)
        sweep = self._sweeper.sweep(greys, checked, {grey: expected[grey] for grey in greys})
        self._ladder.outputs.check_held()
        return placed(sweep, self._swings)

    @property
    def _scale(self) -> Scale:
        return Scale(self._target, self._readings, self._sweeper.station.candelas)

    def _lit(self, differences: Floats, swings: Sequence[float] | Floats) -> Floats:
        """Every grey's share of the way from this unit's black to its white."""
        threshold, gain, *offsets = differences
        felt = (swings + _TAP_VOLTS * np.array(offsets)) * (1 + _GAIN * gain)
        shown = self._model.shown(felt - _THRESHOLD_VOLTS * threshold)
        lit = self._first_scale.lit(shown + self._missed)
        return np.asarray((lit - lit[0]) / (lit[-1] - lit[0]))

    def _levels(self, scale: Scale, lit: Floats) -> Floats:
        return scale.grey(scale.black + lit * (scale.white - scale.black))

    def _move(self) -> None:
        self._fit()
        if self._is_too_different():
            # One stray reading would look the same, so the taps are read once more.
            again = self._measure("fitting again", self._taps[1:-1], checked=False)
            self._readings = [r for r in self._readings if list(r.swings) != self._swings] + again
            self._fit()
            if self._is_too_different():
                raise TooDifferent("no threshold, gain and tap offsets explain its readings")
        scale, now = self._scale, np.array(self._swings)
        bounds = np.array(self._ladder.bounds()[:: self._order])[1:-1]

        def errors(inner: Floats) -> Floats:
            lit = self._lit(self._differences, np.concatenate([now[:1], inner, now[-1:]]))
            return np.asarray(self._levels(scale, lit) - self._greys)

        low, high = bounds[:, 0] - 1e-6, bounds[:, 1] + 1e-6
        start = np.clip(now[1:-1], low, high)
        best = least_squares(errors, start, _slopes(errors, 0.005), (low, high), max_nfev=12).x
        swings = [now[0], *best, now[-1]][:: self._order]
        self._ladder.set(self._ladder.codes_for(swings))

    def _fit(self) -> None:
        scale = self._scale
        readings = [r for r in self._readings if 0 < r.grey < self._target.white]
        luminance, sigma = np.array([(r.luminance, r.sigma) for r in readings]).T
        seen = scale.grey(luminance)
        doubt = (scale.grey(luminance + sigma) - scale.grey(luminance - sigma)) / 2
        doubt = np.hypot(doubt, _ROUGHNESS * self._unit)
        settings = {tuple(reading.swings) for reading in readings}

        def misfit(differences: Floats) -> Floats:
            lit = {swings: self._lit(differences, swings) for swings in settings}
            expected = np.array([lit[tuple(r.swings)][r.grey] for r in readings])
            return np.concatenate([(self._levels(scale, expected) - seen) / doubt, differences])

        # The response is made of straight pieces, so its slope is taken over a wide step.
        found = least_squares(misfit, self._differences, _slopes(misfit, 0.3), max_nfev=12)
        self._differences, self._misfit = found.x, 2 * found.cost / len(readings)

    def _is_too_different(self) -> bool:
        return bool(self._misfit > _MOST_MISFIT)

    def _grade(self, sweep: Sequence[Reading]) -> tuple[Grade, float]:
        scale = self._scale
        measured = Grade.of(sweep, scale)
        expected = self._levels(scale, self._lit(self._differences, self._swings)) - self._greys
        surprises = measured.errors - expected[measured.greys.astype(int)]
        errors = expected + np.interp(self._greys, measured.greys, surprises)
        luminance = scale.black + scale.lit(self._greys + errors) * (scale.white - scale.black)
        grade = replace(
            measured, greys=self._greys.astype(float), luminance=luminance, errors=errors
        )
        return grade, float(np.sqrt(np.mean((errors - expected) ** 2)))


def _slopes(function: Callable[[Floats], Floats], step: float) -> Callable[[Floats], Floats]:
    def slopes(at: Floats) -> Floats:
        nudges = step * np.eye(len(at))
        return np.array([function(at + n) - function(at - n) for n in nudges]).T / (2 * step)

    return slopes
