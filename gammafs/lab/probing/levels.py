"""Whether readings agree with some voltages, and which references they imply."""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean, linear_regression
from typing import NamedTuple

from gammafs.lab.probing.subject import Subject

# The volts at code 0 and at full scale.
References = tuple[float, float]
# Where a DAC stands between its references, and the volts that were read.
Point = tuple[float, float]

# The datasheets give a typical error and no maximum.
_TIMES_TYPICAL = 2.5
# The last digit of a handheld meter on its 20 V range.
_DIGIT_VOLTS = 0.010
# A floating pin wanders about below this.
_UNDRIVEN_VOLTS = 0.2
MOST_REFERENCE_VOLTS = 21.0
# Outputs that move less than this over all their codes are taken not to move.
_LEAST_SPAN_VOLTS = 0.5
# A code within this part of the span from zero may meet the lower rail.
_NEAR_AN_END = 0.04
# What a resistor string draws, with 100 ohms and 1.5 V from one tap to the next.
_STRING_AMPS = 0.015


class Fixed(NamedTuple):
    """A pin that lies within these volts, whatever the references."""

    low: float
    high: float


class Steady(NamedTuple):
    """A pin at a voltage that cannot be known, but is the same wherever `name` is."""

    name: str


# What a pin is expected to have. A float is where a DAC stands between its references.
Level = float | Fixed | Steady


class Measured(NamedTuple):
    """The references that some readings imply."""

    references: References
    # The most by which either can be wrong.
    within_volts: float


class Gauge:
    """Judges one chip's readings by its datasheet's accuracy and the voltmeter's."""

    def __init__(self, subject: Subject, meter_error: float) -> None:
        self._part = subject.part
        self._meter_error = meter_error
        self._described = subject.references
        self._string_volts = _STRING_AMPS * subject.part.accuracy.output_ohms
        self._grounded = "REFL" not in subject.part.package.leads

    def meter_volts(self, volts: float) -> float:
        """The most by which the voltmeter can be wrong at this reading."""
        return self._meter_error * abs(volts) + _DIGIT_VOLTS

    def same(self, one: float, other: float) -> bool:
        """Whether two readings can be of one voltage."""
        if max(one, other) < _UNDRIVEN_VOLTS:
            return True
        return abs(one - other) <= self.meter_volts(one) + self.meter_volts(other)

    def moved(self, one: float, other: float) -> bool:
        """Whether a pin moved by more than a neighbour can pull it through a resistor string."""
        doubt = self.meter_volts(one) + self.meter_volts(other) + self._string_volts
        return not self.same(one, other) and abs(one - other) > doubt

    def tolerance(self, point: Point) -> float:
        """The most volts by which a sound pin's reading may be off its ideal voltage."""
        (fraction, volts), accuracy = point, self._part.accuracy
        low, high = self._described or self._part.reference_volts
        span = high if self._grounded else high - low
        bow = accuracy.nonlinearity_codes * span / self._part.steps
        chip = max(_TIMES_TYPICAL * accuracy.typical_volts + bow, accuracy.claimed * volts)
        # The supply is unknown, but may be as low as the upper reference.
        near_top = (1 - fraction) * span < accuracy.headroom_volts
        near_ground = volts < 2 * accuracy.headroom_volts and fraction < _NEAR_AN_END
        if near_top or near_ground:
            chip += accuracy.headroom_volts
        return chip + self._string_volts + self.meter_volts(volts)

    def on_line(self, point: Point, references: References) -> bool:
        """Whether a reading is what its code gives between these references, within tolerance."""
        (fraction, volts), (low, high) = point, references
        return abs(low + fraction * (high - low) - volts) <= self.tolerance(point)

    def fits(
        self, levels: Sequence[Level], readings: Sequence[float], references: References | None
    ) -> bool:
        """Whether each of the `readings` agrees with its level.

        Without `references`, any that are the right way up will do.
        """
        points, steady = [], defaultdict(list)
        for level, volts in zip(levels, readings, strict=True):
            if isinstance(level, Steady):
                steady[level].append(volts)
            elif not isinstance(level, Fixed):
                points.append((level, volts))
            elif not level.low <= volts <= level.high:
                return False
        if not all(self.same(min(seen), max(seen)) for seen in steady.values()):
            return False
        if references:
            return all(self.on_line(point, references) for point in points)
        return bool(self._possible(points))

    def measure(self, points: Sequence[Point], inverted: bool = False) -> Measured | None:
        """The references that the points imply. None if they lie on no line, or say nothing."""
        corners = self._possible(points, inverted)
        if not corners or all(fraction == points[0][0] for fraction, _ in points):
            return None
        fractions, volts = zip(*points, strict=True)
        span, low = linear_regression(fractions, volts, proportional=self._grounded)
        low, high = max(0.0, low), max(0.0, low + span)
        # An output that a rail has clipped can pull that line beyond another's tolerance.
        if not all(self.on_line(point, (low, high)) for point in points):
            low, high = map(fmean, zip(*corners, strict=True))
        within = max(max(abs(a - low), abs(b - high)) for a, b in corners)
        return Measured((low, high), within)

    def widest_span(self, points: Sequence[Point]) -> float:
        """The widest span of any references that suit the points. It is infinite if none do."""
        return max((high - low for low, high in self._possible(points)), default=math.inf)

    def _possible(self, points: Sequence[Point], inverted: bool = False) -> list[References]:
        """The corners of the region of references that every point agrees with."""
        top = MOST_REFERENCE_VOLTS
        most_low = 0.0 if self._grounded else top
        corners = [(0.0, 0.0), (most_low, 0.0), (most_low, top), (0.0, top)]
        sign = -1 if inverted else 1
        corners = _cut(corners, sign, -sign, -_LEAST_SPAN_VOLTS)
        for point in points:
            (fraction, volts), tolerance = point, self.tolerance(point)
            corners = _cut(corners, 1 - fraction, fraction, volts + tolerance)
            corners = _cut(corners, fraction - 1, -fraction, tolerance - volts)
        return corners


def _cut(corners: list[References], a: float, b: float, most: float) -> list[References]:
    """The part of a convex polygon in which a × low + b × high is at most `most`."""
    kept = []
    for start, end in zip(corners, corners[1:] + corners[:1], strict=True):
        before, after = (a * low + b * high - most for low, high in (start, end))
        if before <= 0:
            kept.append(start)
        if before * after < 0:
            along = before / (before - after)
            kept.append(
                (start[0] + along * (end[0] - start[0]), start[1] + along * (end[1] - start[1]))
            )
    return kept
