"""Searches VCOM's codes for the least flicker, and proves that it is a minimum.

A scan finds the valley. Readings then close in on its floor from either side in turn, each placed
by one parabola through the squares of the lowest so far. Last, flicker must rise on both sides.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gammafs.errors import Failure

MOST_READINGS = 24
_SCAN, _PROOF_READINGS = 7, 3
# Flicker must rise by this factor to count. A meter's own scatter is a few percent.
_RISE = 1.2
_METER_STEP = 0.1
# A reading says most about the minimum where flicker is about this many times the least.
_TELLING_RISE = 1.5
# Higher readings than this many times the least are too far up the valley's sides to be fitted.
_FITTED_RISE = 2.5

Seen = list[tuple[int, float]]


@dataclass(frozen=True)
class Minimum:
    code: int
    flicker: float
    # A code on each side, and its flicker.
    sides: list[tuple[int, float]]


def _floor_of(seen: Seen) -> tuple[float, float]:
    """Where the minimum seems to be, and how far from it a reading would tell most."""
    best, least = min(seen, key=lambda pair: pair[1])
    # Far from the minimum, flicker levels off again.
    ceiling = min(_FITTED_RISE * least, 0.2 * least + 0.8 * max(flicker for _, flicker in seen))
    low = [code for code, flicker in seen if flicker <= ceiling]
    # On a side with no low reading, the nearest one has to do.
    first = min(min(low), max((code for code, _ in seen if code < best), default=best))
    last = max(max(low), min((code for code, _ in seen if code > best), default=best))
    codes, flicker = np.array([pair for pair in seen if first <= pair[0] <= last]).T
    if len(set(codes)) > 2:
        squares = np.maximum(flicker, least / 2 + 1e-3) ** 2
        a, b, c = np.polyfit(codes - best, squares, 2, w=1 / squares)
        if a > 0 and first < (lowest := best - b / (2 * a)) < last:
            floor = max(c - b * b / (4 * a), 0.0)
            return lowest, min(np.sqrt((_TELLING_RISE**2 - 1) * floor / a), (last - first) / 2)
    return (first + last) / 2 if best in (first, last) else best, (last - first) / 4


def find_minimum(read: Callable[[int], float], reach: range, spent: int = 0) -> Minimum:
    """`read` sets a code and returns its flicker. `spent` readings were taken before."""
    low, high = reach[0], reach[-1]
    seen: Seen = []

    def look(code: float) -> tuple[int, float]:
        chosen = min(max(round(code), low), high)
        seen.append((chosen, read(chosen)))
        return seen[-1]

    scan = [look(code) for code in np.linspace(low, high, _SCAN)]
    least, most = min(f for _, f in scan), max(f for _, f in scan)
    if most <= _RISE * least:
        raise Failure(
            f"the flicker stays between {least:.3g} and {most:.3g}% over VCOM's whole reach; check "
            "that the pattern suits the panel (--inversion), and that this chip drives its VCOM"
        )
    side = 1
    while len(seen) + spent + _PROOF_READINGS < MOST_READINGS:
        centre, telling = _floor_of(seen)
        look(centre + (side := -side) * max(1.0, telling))
    centre, telling = _floor_of(seen)

    away = max(4.0, 3 * telling, (high - low) / 8)
    sides = [look(centre - away), look(centre + away)]
    code, flicker = look(centre)
    for way, (_, other) in zip(("lower", "higher"), sides, strict=True):
        if other <= _RISE * flicker:
            raise Failure(
                f"the flicker is {flicker:.3g}% at code {code}, and does not rise towards {way} "
                f"codes, so there is no minimum within reach (codes {low} to {high}); "
                "widen --reach or the limits"
            )
    if flicker > _RISE * min(other for _, other in seen) + _METER_STEP:
        raise Failure(f"the flicker readings do not agree on a minimum near code {code}")
    return Minimum(code, flicker, sides)
