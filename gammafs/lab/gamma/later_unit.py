"""Tunes a unit that is like a first one, by fitting only how it differs.

The first unit's readings give the panel's response and its resistor string. This unit may have
another threshold, another gain, and a small offset on each tap. One reading near each tap settles
those. Greys further along the string, which the fit has not seen, then verify the result.

Only greys that the first unit was read at are looked at, so no figure is the model's alone.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy.optimize import least_squares

from gammafs.lab.bench.sweeper import Sweeper
from gammafs.lab.gamma.first_response import FirstResponse, best_codes, slopes_of
from gammafs.lab.ladder import Ladder
from gammafs.lab.maths.fit import Floats
from gammafs.lab.maths.panel_model import Reading, Scale, placed
from gammafs.lab.maths.targets import Target
from gammafs.lab.verdict.evidence import Grade, GreyFlicker, Rough

# How units are expected to differ, as standard deviations.
_THRESHOLD_VOLTS = 0.04
_GAIN = 0.02
# A tap's offset includes what the first unit's model gets wrong.
_TAP_VOLTS = 0.012
# The response levels off towards black and white, where the model knows its slope least. So their
# taps may seem off by this share of the way to their neighbours.
_END_SHARE = 0.05
# What no fit can follow, in levels of 255.
_ROUGHNESS = 0.15
# The fit's squared misfit, for each reading, over which the unit is too different.
_MOST_MISFIT = 5.0
# How far the verifying greys may be from where the fit expects them, as an RMS in levels of 255.
_MOST_SURPRISE = 0.9
# How far any one of them may be.
_MOST_SURPRISE_EACH = 2.2
# Black may be this many times as bright as the first unit's, plus _DARK.
_MOST_BLACK = 3
_DARK = 0.002  # as a share of white
# Where between two taps the fit looks, as a share of the way.
_FIT_PLACE = 0.25
# Where each verification looks in turn. A shorted stretch of the string leaves one grey between two
# taps right, so it takes the fit's place and one of these to be sure of seeing it.
_PLACES = (0.75, 0.5, 0.9)
# The grey that should be the worst is verified too, unless another is within so many levels.
_AS_BAD = 0.8
# The first unit is read at every so many levels of 255, at least.
_SURVEY_LEVELS = 6


class TooDifferent(Exception):
    """This unit needs the full search. The message says how that showed."""


@dataclass(frozen=True)
class FirstUnit:
    """What a later unit needs to know of the first unit of its design."""

    normally_white: bool
    # With swings from black's tap to white's.
    readings: Sequence[Reading]
    flickers: Sequence[GreyFlicker] = ()
    # What its luminances are in: cd/m², or else the name of its meter and station.
    light_unit: str = ""
    # The pattern on which it was seen to flicker, or "auto".
    inversion: str = "auto"
    # How far the next higher code raised its VCOM, if that is known.
    vcom_step_volts: float = 0.0
    # Its DC at the taps where flicker could not place that exactly.
    roughs: Mapping[int, Rough] = field(default_factory=dict)
    is_balanced: bool = False

    @property
    def swings(self) -> Sequence[float]:
        """The first unit's final tap amplitudes, in volts, from black to white."""
        return self.readings[-1].swings

    def grade(self, target: Target, candelas: float | None) -> Grade:
        """The first unit's grade on its final codes."""
        return Grade.of(self.final, Scale(target, self.readings, candelas))

    @property
    def final(self) -> list[Reading]:
        """The readings that were taken on the first unit's final codes."""
        return [reading for reading in self.readings if reading.swings == self.swings]


def swings_out_of_line(own: Sequence[float], firsts: Sequence[float]) -> list[float]:
    """For each tap, how far its swing is from what the first unit's and its other taps predict."""
    usual = np.array(firsts)
    spread = _THRESHOLD_VOLTS**2 + _GAIN**2 * np.outer(usual, usual)
    inverse = np.linalg.inv(spread + _TAP_VOLTS**2 * np.eye(len(usual)))
    return list(inverse @ (own - usual) / np.diag(inverse))


def reference_greys(taps: Sequence[int], known: Sequence[int] = ()) -> list[int]:
    """The greys that a first unit must read on its final codes, for later units' sake.

    The taps and the `known` greys are left out, since they are read anyway.
    """
    greys = {*known, *taps, *_fitting_greys(taps), *_end_greys(taps)}
    greys |= set(verifying_greys(taps, _PLACES[0]))
    widest = max(1, round(_SURVEY_LEVELS * taps[-1] / 255))
    for low, high in pairwise(sorted(greys)):
        steps = math.ceil((high - low) / widest)
        greys |= {low + round((high - low) * n / steps) for n in range(steps)}
    return sorted(greys - {*known, *taps})


def _round_grey(low: int, high: int, place: float) -> int:
    """A grey between two taps whose low bits are clear."""
    grain = 1 << max(0, (high - low + 1).bit_length() - 3)
    return round((low + place * (high - low)) / grain) * grain


def _fitting_greys(taps: Sequence[int]) -> list[int]:
    """The greys that the fit reads: one at or just above each inner tap.

    The last is the tap itself, since beyond it the response is too flat to tell where that tap is.
    """
    beside = [
        _round_grey(low, high, _FIT_PLACE) if high - low > 6 else low
        for low, high in pairwise(taps[1:-1])
    ]
    return [*beside, taps[-2]]


def _end_greys(taps: Sequence[int]) -> list[int]:
    """A grey in each wide end segment, to be verified, since the fit reads nothing there."""
    ends = (taps[0], taps[1]), (taps[-2], taps[-1])
    wide = [(low, high) for low, high in ends if high - low > 2 * _SURVEY_LEVELS * taps[-1] / 255]
    return [round(low + (high - low) / 3) for low, high in wide]


def verifying_greys(taps: Sequence[int], place: float) -> list[int]:
    """One grey between each two taps, at about the share `place` of the way.

    Their low bits are set, unlike those of the fit's greys, so that a stuck video bit shows.
    """
    return [
        min(max(_round_grey(low, high, place) - 1, low + 1), high - 1)
        for low, high in pairwise(taps)
        if high - low > 1
    ]


class LikeUnit:
    """The short way. Call `search` and then `conclude`, as with a Tuner.

    Either raises TooDifferent if the unit needs the full search.
    """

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
        # One level of 255, in this panel's greys.
        self._level = target.white / 255
        known, swings = first.grade(target, sweeper.station.candelas), np.array(first.swings)
        self._first_scale = known.scale
        self._response = FirstResponse(self._taps, first.readings, known, swings)
        self._greys = known.greys.astype(int)
        self._weights = np.sqrt(np.gradient(known.greys))
        self._fitting = self._nearest(_fitting_greys(self._taps))
        self._tap_volts = np.full(len(taps), _TAP_VOLTS)
        self._tap_volts[[0, -1]] += _END_SHARE * np.abs(np.diff(swings))[[0, -1]]
        # The threshold, the gain and each tap's offset, in standard deviations.
        self._differences: Floats = np.zeros(2 + len(taps))
        self._readings: list[Reading] = []
        self._places = list(_PLACES)
        # The furthest that a verifying grey was from the fit, and how far it might be.
        self.surprise = 0.0, 0.0

    def search(self) -> None:
        """Read one grey near each tap, fit how this unit differs, and move the taps."""
        self._readings += self._measure("fitting", self._fitting, checked=False)
        sweeper, first = self._sweeper, self._first_scale
        usual = _MOST_BLACK * abs(first.black) / first.white + _DARK
        if sweeper.black > usual * sweeper.white + sweeper.scatter.step:
            raise TooDifferent("its contrast is far lower")
        self._move()

    def conclude(self) -> Grade:
        """Verify the codes at greys that the fit has not seen, and fit anew if they are off.

        Returns a grade of the first unit's greys as the fit expects them, corrected by what was
        read.
        """
        why = "its greys were not where the fit expected them"
        while self._places:
            greys = verifying_greys(self._taps, self._places[0]) + _end_greys(self._taps)
            greys = self._nearest(greys)
            expected = np.abs(self._expected_errors())
            if expected.max() > expected[np.isin(self._greys, greys)].max() + _AS_BAD * self._level:
                greys += self._nearest([self._greys[np.argmax(expected)]])
            sweep = self._measure("verifying", greys, checked=True)
            grade, is_as_expected = self._grade(sweep)
            if grade.rms_error > self._tolerance:
                why = f"its error was {grade.rms_error:.1f} grey levels RMS"
            elif is_as_expected:
                return grade
            self._readings += sweep
            del self._places[0]
            if self._places:
                self._move()
        raise TooDifferent(why)

    def _nearest(self, greys: Sequence[int]) -> list[int]:
        """For each grey, the nearest between black and white that the first unit was read at."""
        inner = self._greys[1:-1]
        return [int(inner[np.argmin(np.abs(inner - grey))]) for grey in greys]

    @property
    def _swings(self) -> list[float]:
        return self._ladder.swings(self._ladder.outputs.now)[:: self._order]

    def _measure(self, stage: str, greys: Sequence[int], checked: bool) -> list[Reading]:
        self._sweeper.station.stage = stage
        expected = dict(zip(self._greys, self._lit(self._differences, self._swings), strict=True))
        sweep = self._sweeper.sweep(greys, checked, expected)
        self._ladder.outputs.check_held()
        return placed(sweep, self._swings)

    @property
    def _scale(self) -> Scale:
        return Scale(self._target, self._readings, self._sweeper.station.candelas)

    def _lit(self, differences: Floats, swings: Sequence[float] | Floats) -> Floats:
        """Each known grey's share of the way from this unit's black to its white."""
        threshold, gain, *offsets = differences
        felt = (swings + self._tap_volts * offsets) * (1 + _GAIN * gain)
        lit = self._response.lit(felt - _THRESHOLD_VOLTS * threshold)
        return np.asarray((lit - lit[0]) / (lit[-1] - lit[0]))

    def _levels(self, scale: Scale, lit: Floats) -> Floats:
        return scale.grey(scale.black + lit * (scale.white - scale.black))

    def _move(self) -> None:
        """Fit the readings so far and set the best codes, or raise TooDifferent."""
        if self._fit() > _MOST_MISFIT:
            # One stray reading would look the same, so the last sweep is taken once more.
            last = [r for r in self._readings if list(r.swings) == self._swings]
            again = self._measure("fitting again", [r.grey for r in last if r.grey], checked=False)
            self._readings = [r for r in self._readings if r not in last] + again
            if self._fit() > _MOST_MISFIT:
                raise TooDifferent("its greys do not fit the first unit's response")
        self.place()

    def place(self) -> None:
        """Set the best codes for the fit, about the pairs' present middles. It reads nothing."""
        scale = self._scale

        def errors(swings: Floats) -> Floats:
            levels = self._levels(scale, self._lit(self._differences, swings))
            return np.asarray(self._weights * (levels - self._greys))

        self._ladder.set(best_codes(self._ladder, self._order, errors))

    def _fit(self) -> float:
        """Fit this unit's threshold, gain and offsets. Returns the squared misfit a reading."""
        scale = self._scale
        readings = [r for r in self._readings if 0 < r.grey < self._target.white]
        luminance, sigma = np.array([(r.luminance, r.sigma) for r in readings]).T
        seen = scale.grey(luminance)
        doubt = np.hypot(scale.doubt(luminance, sigma), _ROUGHNESS * self._level)
        swing_sets = {tuple(reading.swings) for reading in readings}
        places = np.searchsorted(self._greys, [reading.grey for reading in readings])

        def misfit(differences: Floats) -> Floats:
            lit = {swings: self._lit(differences, swings) for swings in swing_sets}
            expected = np.array(
                [lit[tuple(r.swings)][at] for r, at in zip(readings, places, strict=True)]
            )
            return np.concatenate([(self._levels(scale, expected) - seen) / doubt, differences])

        # The response is made of straight pieces, so its slope is taken over a wide step.
        solution = least_squares(misfit, self._differences, slopes_of(misfit, 0.3), max_nfev=12)
        self._differences = solution.x
        return float(2 * solution.cost / len(readings))

    def _expected_errors(self) -> Floats:
        lit = self._lit(self._differences, self._swings)
        return np.asarray(self._levels(self._scale, lit) - self._greys)

    def _grade(self, sweep: Sequence[Reading]) -> tuple[Grade, bool]:
        """Grade all known greys by this sweep. Also returns whether it is as the fit expected."""
        scale, greys, expected = self._scale, self._greys.astype(float), self._expected_errors()
        measured = Grade.of(sweep, scale)
        read = np.isin(greys, measured.greys)
        surprises = measured.errors - expected[read]
        errors = expected + np.interp(greys, measured.greys, surprises)
        luminance = scale.black + scale.lit(greys + errors) * (scale.white - scale.black)
        luminance[read] = measured.luminance
        doubts, sigmas = np.zeros((2, len(greys)))
        doubts[read], sigmas[read] = measured.doubts, measured.sigmas
        grade = replace(measured, greys=greys, luminance=luminance, errors=errors)
        grade = replace(grade, doubts=doubts, sigmas=sigmas, read=read)
        allowed = np.hypot(_MOST_SURPRISE_EACH * self._level, 4 * doubts[read])
        furthest = np.argmax(np.abs(surprises) / allowed)
        self.surprise = float(abs(surprises[furthest])), float(allowed[furthest])
        overall = np.sqrt(np.average((errors - expected) ** 2, weights=self._weights**2))
        is_near = overall <= np.hypot(_MOST_SURPRISE * self._level, 1.5 * grade.uncertainty)
        return grade, bool(is_near and np.all(np.abs(surprises) <= allowed))
