"""Finds the readings of a sweep that do not lie on a panel's curve.

A sweep runs from black to white. It is judged in levels of 255, as the eye would see it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gammafs.lab.maths.panel_model import Reading

# A plain gamma, on which levels are about as even as the eye sees them.
_EYE = 2.2
# A grey stands out if it is this many levels off the line of its neighbours.
_STRAY_LEVELS = 6.5
# It must also be off by this share of the way to them. A resistor string's unevenness makes less.
_STRAY_SHARE = 0.5
# Below this grey of 255, a grey may be twice as far off.
_DARK_GREY = 32
# A grey whose level is expected stands out if it is this many levels off that.
_UNEXPECTED_LEVELS = 3.5
# Greys are close if they are no further apart than this.
_CLOSE_GREYS = 9
# Close greys that are typically this many levels off the line of their neighbours are noisy.
_RAGGED_LEVELS = 1.5


@dataclass(frozen=True)
class Levels:
    """Turns luminance into levels, whatever the target is."""

    black: float
    white: float

    def of(self, luminance: float) -> float:
        return _level((luminance - self.black) / (self.white - self.black))

    def sigma(self, reading: Reading) -> float:
        """A reading's standard error, in levels."""
        above, below = (self.of(reading.luminance + way * reading.sigma) for way in (1, -1))
        return (above - below) / 2 if below else above


def _level(lit: float) -> float:
    return float(255 * max(lit, 0) ** (1 / _EYE))


def _in_levels(sweep: Sequence[Reading]) -> tuple[list[float], list[float], list[float]]:
    """The greys, the levels that they show, and those levels' standard errors."""
    levels = Levels(sweep[0].luminance, sweep[-1].luminance)
    return (
        [reading.grey * 255 / sweep[-1].grey for reading in sweep],
        [levels.of(reading.luminance) for reading in sweep],
        [levels.sigma(reading) for reading in sweep],
    )


def find_strays(sweep: Sequence[Reading], expected: Mapping[int, float] | None) -> list[int]:
    """The greys whose readings stand out from their neighbours, or from what is expected.

    `expected` gives each grey's likely share of the way from black to white.
    """
    greys, levels, sigmas = _in_levels(sweep)

    def line(at: int, one: int, other: int) -> float:
        slope = (levels[other] - levels[one]) / (greys[other] - greys[one])
        return levels[one] + slope * (greys[at] - greys[one])

    strays, last = [], len(sweep) - 1
    for at, reading in enumerate(sweep[1:-1], 1):
        if expected:
            likely, allowed = [_level(expected[reading.grey])], _UNEXPECTED_LEVELS
        elif last > 3:
            # The curve may have a corner at any grey, and is then in line with one side.
            pairs = (at - 1, at + 1), (at - 2, at - 1), (at + 1, at + 2)
            likely = [line(at, *pair) for pair in pairs if pair[0] >= 0 and pair[1] <= last]
            allowed = max(_STRAY_LEVELS, _STRAY_SHARE * (greys[at + 1] - greys[at - 1]) / 2)
        else:
            continue
        if greys[at] < _DARK_GREY:
            allowed *= 2
        allowed = math.hypot(allowed, 4 * max(sigmas[at - 1 : at + 2]))
        if not min(likely) - allowed <= levels[at] <= max(likely) + allowed:
            strays.append(reading.grey)
    return strays


def is_ragged(sweep: Sequence[Reading]) -> bool:
    """Whether a close sweep is noisy from grey to grey.

    It is judged by its brighter half, where a meter's noise makes most levels.
    """
    greys, levels, _ = np.array(_in_levels(sweep))[:, len(sweep) // 2 :]
    if len(greys) < 10 or np.diff(greys).max() > _CLOSE_GREYS:
        return False
    bends = np.diff(np.diff(levels) / np.diff(greys)) * (greys[2:] - greys[:-2]) / 4
    return bool(np.median(np.abs(bends)) > _RAGGED_LEVELS)
