"""What a sweep of greys shows to be wrong with the bench or the panel."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gammafs.errors import BenchFault, Failure
from gammafs.lab._verdict.checks import Limits, rms_error
from gammafs.lab._verdict.evidence import Grade as Grade
from gammafs.lab._verdict.loop import failure_of
from gammafs.lab.model import Reading

# No lit panel has less contrast.
_LEAST_CONTRAST = 3.0


def check_light(black: float, white: float) -> None:
    if white <= max(0, _LEAST_CONTRAST * abs(black)):
        raise Failure(
            f"black reads {black:.3g} and white {white:.3g}, which is no picture; check that the "
            "probe is uncapped and on a lit panel, that the greys reach it within --settle, and "
            "that its datasheet's voltages are set, as by 'gammafs apply'"
        )


def check_contrast(black: float, white: float) -> None:
    if white <= max(0, _LEAST_CONTRAST * black):
        raise Failure(
            f"black reads {black:.3g} and white {white:.3g} cd/m2, which is no picture; check that "
            "the greys reach the panel within --settle, "
            "and apply its datasheet's voltages with 'gammafs apply'"
        )


def over_range(first_grey: int, white: int, top: float) -> Failure:
    greys = (
        f"greys {first_grey} to {white} all read" if first_grey < white else "white always reads"
    )
    return BenchFault(
        f"{greys} exactly {top:g}, so the meter clips: it is over its range; dim the backlight, or "
        "put a filter on the probe"
    )


def check_range(readings: Sequence[Reading], step: float = 0.0) -> None:
    """A meter that is over its range repeats one value exactly, which its noise never would.

    `step` is its resolution, within which a quiet meter's readings may differ too.
    """
    white = max(reading.grey for reading in readings)
    top = max(reading.luminance for reading in readings if reading.grey == white)
    by_grey = defaultdict(list)
    for reading in readings:
        by_grey[reading.grey].append(reading.luminance)
    flat = [grey for grey, values in by_grey.items() if top in values]
    noisy = any(np.ptp(values) > 3.5 * step for values in by_grey.values())
    if noisy and min(by_grey[white]) == top and len(flat) > 1:
        raise over_range(min(flat), white, top)


def turned_ends(readings: Sequence[Reading], black_tap: str, white_tap: str) -> list[str]:
    """Warnings of an end that is driven so far that the liquid crystal has turned back."""
    latest_first = readings[::-1]
    black, white = (pick(latest_first, key=lambda reading: reading.grey) for pick in (min, max))
    near = (white.grey - black.grey) / 4
    found = []
    for end, way, than, tap in (
        (black, -1, "darker", black_tap),
        (white, 1, "brighter", white_tap),
    ):
        past = [
            reading
            for reading in readings
            if abs(reading.grey - end.grey) <= near
            and way * (reading.luminance - end.luminance)
            > 4 * math.hypot(reading.sigma, end.sigma) + 0.005 * abs(end.luminance)
        ]
        if past:
            most = max(past, key=lambda reading: way * reading.luminance)
            found.append(
                f"grey {most.grey} is {than} than grey {end.grey} ({most.luminance:.4g} against "
                f"{end.luminance:.4g}), so {tap} is driven past the cell's "
                f"{'minimum' if end is black else 'peak'}; move it towards its neighbour"
            )
    return found


def reversals(readings: Sequence[Reading]) -> list[str]:
    """A warning if a grey away from the ends is clearly darker than the one before it."""
    return [
        f"grey {after.grey} is darker than grey {before.grey} ({after.luminance:.4g} against "
        f"{before.luminance:.4g}); a tap near them is out of order, or does not follow its code"
        for before, after in pairwise(readings[1:-1])
        if before.luminance - after.luminance
        > 5 * math.hypot(before.sigma, after.sigma) + readings[-1].luminance / 200
    ][:1]


def check_rising(readings: Sequence[Reading], white: float) -> None:
    """Taps in order give greys in order. A large fall is a wrong reading, not the panel."""
    for before, after in pairwise(readings):
        if after.luminance < before.luminance / 2 - white / 200:
            raise Failure(
                f"grey {after.grey} reads {after.luminance:.4g} cd/m2, far below grey "
                f"{before.grey}'s {before.luminance:.4g}; "
                "the probe was covered, or a reading is wrong"
            )


def check_tolerance(grade: Grade, tolerance: float) -> None:
    """`grade` must be a Tuner's verdict, for which it has examined the bench if this fails."""
    limits = Limits(grade.scale.target.white, given={"rms_error": tolerance})
    if failure := failure_of([check := rms_error(grade, limits)]):
        raise type(failure)(check.note)
