"""Fits a rising curve to noisy readings, and finds the other curves that they allow.

1. The noise is estimated from the readings themselves: a share of the reading, over a floor.
2. Each reading is replaced by a local parabola, through as many neighbours as agree within that
   noise. At a knee none do, so the knee stays sharp.
3. The result is made monotonic, and interpolated as a power of luminance that is close to grey
   level, in which a panel's dark end is nearly straight.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator

Floats = NDArray[np.float64]

# Luminance to this power is close to grey level.
_POWER = 0.4
# Where the readings are too far apart to tell, these powers give other answers.
_OTHER_POWERS = (0.1, 0.8)
# A share of the range that is added to each level before the power is taken.
_TOE = 1e-4
# The windows that are tried, as neighbours on each side.
_HALF_WIDTHS = (2, 3, 4, 6, 9, 14, 22, 35)
# With fewer points than this, neighbours are too far away to help.
_DENSE = 30
# In a sparse table, bends pass for noise. No meter is worse than this.
_MOST_SPARSE_NOISE = 0.01
# How many other sweeps `Fit.with_other_noise` makes up.
_REFITS = 24
# The standard deviation of normal noise, over the median of its size.
_MEDIAN_TO_SIGMA = 1 / 0.6745


def noise_of(x: Floats, levels: Floats) -> Floats:
    """Each reading's standard deviation, from what a cubic through five neighbours leaves over."""
    span = np.ptp(levels)
    xs, ys = sliding_window_view(x, 5), sliding_window_view(levels, 5)
    weights = 1 / (xs[:, :, None] - xs[:, None, :] + np.eye(5)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    rough, size = np.abs((weights * ys).sum(axis=1)), np.linalg.norm(weights * ys, axis=1)
    bright, dark = size >= size.max() / 2, ys.max(axis=1) < levels.min() + span / 500
    share = np.median(rough[bright] / size[bright]) * _MEDIAN_TO_SIGMA
    if len(x) < _DENSE:
        share = min(share, _MOST_SPARSE_NOISE)
    floor = np.median(rough[dark]) * _MEDIAN_TO_SIGMA if dark.any() else 0.0
    return np.asarray(np.maximum(share * np.abs(levels), max(floor, 1e-9 * span)))


class Smoother:
    """Replaces each level by a local parabola, through as many neighbours as agree with it."""

    def __init__(self, x: Floats, noise: Floats) -> None:
        count = len(x)
        filters = [np.eye(count)]
        for half in _HALF_WIDTHS:
            if count < max(_DENSE, 2 * half + 1):
                continue
            first = np.clip(np.arange(count) - half, 0, count - 2 * half - 1)
            near = first[:, None] + np.arange(2 * half + 1)
            away = x[near] - x[:, None]
            away /= np.abs(away).max(axis=1, keepdims=True)
            design = away[:, :, None] ** np.arange(3) / noise[near][:, :, None]
            filters.append(np.zeros((count, count)))
            np.put_along_axis(filters[-1], near, np.linalg.pinv(design)[:, 0] / noise[near], axis=1)
        self._filters = np.array(filters)
        self._margins = 2 * np.sqrt(self._filters**2 @ noise**2)

    def __call__(self, levels: Floats) -> Floats:
        estimates = self._filters @ levels
        low = np.maximum.accumulate(estimates - self._margins)
        high = np.minimum.accumulate(estimates + self._margins)
        # The widest window that still agrees is already bent, so the one before it is taken.
        chosen = np.maximum((low <= high).sum(axis=0) - 2, 0)
        return np.asarray(estimates[chosen, np.arange(len(levels))])


def rising(levels: Floats, noise: Floats) -> Floats:
    """The nearest sequence that never falls, by pooling neighbours that do."""
    # Each pool's level, weight and number of readings.
    pools: list[tuple[float, float, int]] = []
    for level, weight in zip(levels.tolist(), (noise**-2).tolist(), strict=True):
        count = 1
        while pools and pools[-1][0] > level:
            before, its_weight, its_count = pools.pop()
            level = (level * weight + before * its_weight) / (weight + its_weight)
            weight, count = weight + its_weight, count + its_count
        pools.append((level, weight, count))
    return np.repeat([pool[0] for pool in pools], [pool[2] for pool in pools])


def _through(x: Floats, levels: Floats, at: Floats, power: float = _POWER) -> Floats:
    """Interpolate rising levels at `at`, as a power of them that is nearly straight."""
    span = levels[-1] - levels[0] or 1.0
    straightened = PchipInterpolator(x, ((levels - levels[0]) / span + _TOE) ** power)
    return np.asarray(
        (straightened(np.clip(at, x[0], x[-1])) ** (1 / power) - _TOE) * span + levels[0]
    )


@dataclass(frozen=True)
class Fit:
    """A rising curve. `x` grows from black to white, and `levels` are the fitted values there."""

    x: Floats
    levels: Floats
    noise: Floats

    def __call__(self, at: Floats) -> Floats:
        return _through(self.x, self.levels, at)

    def with_other_noise(self, at: Floats) -> Floats:
        """A row for each curve that the same sweep might have given on another day."""
        chance, smooth = np.random.default_rng(0), Smoother(self.x, self.noise)
        sweeps = self.levels + self.noise * chance.standard_normal((_REFITS, len(self.x)))
        return np.array([_through(self.x, rising(smooth(s), self.noise), at) for s in sweeps])

    def with_other_bends(self, at: Floats) -> Floats:
        """A row for each other curve that passes through the same points."""
        return np.array([_through(self.x, self.levels, at, power) for power in _OTHER_POWERS])
