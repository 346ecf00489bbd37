"""What readings of flicker say of its minimum. Nothing here takes a reading.

`step` is the meter's resolution, and `noise` its scatter as a share of a reading.
"""

import math
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from gammafs.lab.maths.fit import Floats
from gammafs.lab.verdict.evidence import LEAST_NOISE, UNKNOWN_NOISE, FlickerNoise

# Codes, and the flicker that was read at each.
Seen = list[tuple[int, float]]
# Each round of a proof has the flicker at a code, below it, and as far above it.
Rounds = list[list[float]]

# A side of the valley has been found where flicker is this many times the least.
WALL = 2.0
# A rise must be this many standard errors. That is many, since these come from few readings.
CLEAR = 7.0
# Each side of a proof must flicker more than this many times as much as its middle.
_LEAST_RISE = 1.2
# The proof must put the minimum within so many codes.
MOST_CODES_OFF = 2
# With this many standard errors added, it must be at most _SURE_MARGIN_CODES further.
_SURE = 4.0
_SURE_MARGIN_CODES = 0.9


@dataclass(frozen=True)
class Floor:
    """The bottom of a valley, where flicker² = depth² + (slope × (code − centre))²."""

    centre: float
    depth: float
    slope: float
    # The centre's standard error; and the readings' noise, if there are enough to tell.
    sigma: float
    noise: float | None

    def width(self, rise: float) -> float:
        """How far from the centre flicker is this many times the least."""
        return math.sqrt(rise**2 - 1) * self.depth / self.slope


def fit_floor(seen: Seen, step: float, known_noise: float | None) -> Floor | None:
    """Fit a Floor to the low readings, or return None if they show none.

    One reading that does not fit the others is left out.
    """
    lowest = min(seen, key=lambda pair: pair[1])
    low = _low_readings(seen, *lowest)
    floor, misfits = _parabola(low, lowest, step, known_noise)
    if len(low) > 5 and (floor is None or misfits.max() > 3 * UNKNOWN_NOISE):
        fits = [
            _parabola(low[:n] + low[n + 1 :], lowest, step, known_noise) for n in range(len(low))
        ]
        other, left = min(fits, key=lambda fit: fit[1].max())
        if left.max() < misfits.max() / 3:
            return other
    return floor


def _low_readings(seen: Seen, best: int, least: float) -> Seen:
    """The readings near the minimum. Far from it, flicker levels off and is no parabola."""
    known = sorted(pair for pair in seen if pair[1] < math.inf)
    ceiling = min(4 * least, least + 0.8 * (max(flicker for _, flicker in known) - least))
    low = [code for code, flicker in known if flicker <= ceiling]
    # On a side with no low reading, the nearest one has to do.
    first = min(min(low), max((code for code, _ in known if code < best), default=best))
    last = max(max(low), min((code for code, _ in known if code > best), default=best))
    return [pair for pair in known if first <= pair[0] <= last]


def _parabola(
    seen: Seen, lowest: tuple[int, float], step: float, known_noise: float | None
) -> tuple[Floor | None, Floats]:
    """Fit a parabola to the squared readings. Also returns each one's misfit, as a share of it."""
    unfit = None, np.array([math.inf])
    best, least = lowest
    codes, flicker = np.array(seen).T
    if len(set(codes)) < 3 or not flicker.any():
        return unfit
    # Rounding counts as scatter, and keeps a reading of nothing from having all the weight.
    size = np.hypot(flicker, step / 3 / LEAST_NOISE + 1e-3 * flicker.max())
    weights = 1 / (2 * size * np.maximum(flicker, step + 1e-3 * flicker.max()))
    design = np.vander(codes - best, 3) * weights[:, None]
    inverse = np.linalg.pinv(design)
    a, b, c = solution = inverse @ (flicker**2 * weights)
    if a <= 0:
        return unfit
    centre = best - b / (2 * a)
    if not codes.min() <= centre <= codes.max():
        return unfit
    misfits = np.abs(design @ solution - flicker**2 * weights)
    spare = len(seen) - 3
    noise = _cautious(math.sqrt(misfits @ misfits / spare), spare) if spare > 2 else None
    sway = float(np.linalg.norm(np.array([b / (2 * a * a), -1 / (2 * a), 0]) @ inverse))
    sigma = FlickerNoise(noise or known_noise).sigma(sway)
    depth = math.sqrt(min(max(c - b * b / (4 * a), (least / 10) ** 2), least**2 * 1.5))
    return Floor(centre, max(depth, step), math.sqrt(a), sigma, noise), misfits


def means_of(rounds: Rounds) -> list[float]:
    """The mean flicker at the middle code, below it, and above it."""
    return [fmean(flickers) for flickers in zip(*rounds, strict=True)]


def judge(
    rounds: Rounds, away: int, noise: float | None, step: float, most_off: int = MOST_CODES_OFF
) -> bool | None:
    """Whether the minimum is at the rounds' middle code. None if more of them may tell."""
    middle, *sides = means = means_of(rounds)
    if min(sides) <= _LEAST_RISE * middle:
        return False if len(rounds) > 1 else None
    errors = _standard_errors(rounds, noise, step)
    off, sigma = _offset(means, errors, away)
    if abs(off) > most_off:
        return False if len(rounds) > 1 and abs(off) > most_off + sigma else None
    clear = all(means[n] - middle > CLEAR * math.hypot(errors[n], errors[0]) for n in (1, 2))
    # Until the rounds show their own scatter, only a steep valley is believed.
    believed = len(rounds) > 3 or min(sides) > WALL * middle + 2 * step
    is_sure = abs(off) + _SURE * sigma <= most_off + _SURE_MARGIN_CODES
    return True if clear and believed and is_sure else None


def _standard_errors(rounds: Rounds, noise: float | None, step: float) -> list[float]:
    """The standard errors of the rounds' three means."""
    means = means_of(rounds)
    if len(rounds) > 1:
        relative = np.array(rounds) / np.maximum(means, step + 1e-9)
        of_rounds = _cautious(
            float(np.sqrt(np.var(relative, axis=0, ddof=1).mean())), 3 * len(rounds) - 3
        )
        noise = max(of_rounds, LEAST_NOISE if len(rounds) > 3 else noise or UNKNOWN_NOISE)
    return [FlickerNoise(noise, step).sigma(mean, len(rounds)) for mean in means]


def _offset(means: list[float], errors: list[float], away: int) -> tuple[float, float]:
    """The parabola's lowest point, in codes from the middle; and its standard error."""
    middle, below, above = np.square(means)
    bend = below + above - 2 * middle
    sigma = math.hypot(means[1] * errors[1], means[2] * errors[2])
    return away * (below - above) / (2 * bend), away * sigma / bend


def _cautious(scatter: float, freedom: int) -> float:
    """Widen a scatter that is estimated from few readings, since it is often too small."""
    return scatter * (1 + 1.5 / freedom)
