"""What a meter's own readings say of its scatter and its resolution."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

# What is assumed of a meter until its readings show more, as a share of the reading.
METER_NOISE = 0.003

# With fewer different values than this, a common step could be chance.
LEAST_VALUES = 6
# If no two values are within this many steps, the step is too fine to matter.
_MOST_STEPS_APART = 40
# A difference counts as a multiple of a step if it is within this share of a step of one.
_OFF_STEP = 0.05


@dataclass(frozen=True)
class Scatter:
    """How much a meter's readings of one and the same picture differ."""

    # Standard deviations: a share of the reading, and an amount that remains in the dark.
    share: float = METER_NOISE
    dark: float = 0.0
    # The step between the numbers that the meter can give.
    step: float = 0.0

    def sigma(self, value: float, repeats: int = 1) -> float:
        """The standard error of a mean. Rounding does not average out of a steady reading."""
        random = ((self.share * value) ** 2 + self.dark**2) / repeats
        return math.sqrt(random + self.step**2 / 12)

    def gap(self, value: float) -> float:
        """The most by which two sound readings of one thing differ."""
        return 6 * math.hypot(self.share * value, self.dark) + 1.01 * self.step


def resolution(values: Iterable[float]) -> float:
    """The greatest step of which the values' differences are all multiples, or else 0."""
    gaps = np.sort(np.diff(sorted({value for value in values if math.isfinite(value)}))).tolist()
    if len(gaps) + 1 < LEAST_VALUES:
        return 0.0
    for steps in range(1, _MOST_STEPS_APART + 1):
        step = gaps[0] / steps
        for gap in gaps:
            count = round(gap / step)
            if abs(gap / step - count) > _OFF_STEP:
                break
            step = gap / count  # A printed value is rounded, so a wider gap tells the step better.
        else:
            return float(step)
    return 0.0


def spread(values: Sequence[float]) -> float:
    """The standard deviation of readings in a row, unswayed by a drift or by one stray reading."""
    steps = np.abs(np.diff(values))
    # A stray reading makes two large steps.
    usual = np.sort(steps)[: max(len(steps) - 2, 1)].max()
    return float(np.sqrt(np.mean(steps[steps <= 3 * usual] ** 2) / 2))
