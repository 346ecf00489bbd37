"""Names what is wrong with a bench: from a sweep, and by trying one that is in doubt."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median

import numpy as np

from gammafs.errors import BenchFault, Failure
from gammafs.lab.bench.reader import NotShown, Reader
from gammafs.lab.maths.panel_model import Reading
from gammafs.lab.maths.scatter import METER_NOISE, Scatter, resolution, spread

# No lit panel has less contrast.
_LEAST_CONTRAST = 3.0
# White is read this often; or, if that is not within a hundredth, this often.
_FEW_WHITES, _MANY_WHITES = 5, 12
# So is black, and this often if it scatters by over this share of white.
_FEW_BLACKS, _MANY_BLACKS, _DARK_SCATTER = 5, 17, 1e-4
# More scatter than this is no meter's own.
_MOST_NOISE = 0.08
# The share of white that may still be left when black is first read.
MOST_UNSETTLED = 0.005
# A lasting loss of more than this is not corrected for: the probe may no longer face the panel.
_LEAST_LIGHT = 2 / 3
_CEILING_WHITES, _CEILING_REPEATS = 7, 5
# A meter's ceiling makes a corner. This far below one, a panel is at least this much darker.
_CORNER_GREYS, _CORNER_DROP = 1 / 64, 0.008
# Half of white's light reads as half of it within the first share. A meter is over its range if it
# loses the second of white; and even if it loses as much of a lower grey, the third.
_LINEAR, _LOST, _PLAINLY_LOST = 0.012, 0.02, 0.15
_LINEAR_ROUNDS = 4


@dataclass(frozen=True)
class Checkup:
    scatter: Scatter
    white: float
    black: float
    # The share of white that was still left when black was first read.
    unsettled: float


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


def luminances(station: Reader) -> list[Reading]:
    """Returns the readings of flat greys, as the meter gave them."""
    return [Reading(e["grey"], e["luminance"]) for e in station.readings if "inversion" not in e]


def first_white(station: Reader) -> float:
    return float(next(entry["luminance"] for entry in station.readings if "luminance" in entry))


def examine(station: Reader, white: int) -> Checkup:
    """Read white and black several times each. Raises if the bench cannot be worked with."""
    station.luminance(white // 2)  # So that a picture which lags shows neither black nor white.
    whites = [station.luminance(white) for _ in range(_FEW_WHITES)]
    if max(whites) > 1.01 * min(whites):
        whites += [station.luminance(white) for _ in range(_MANY_WHITES - _FEW_WHITES)]
    first_black, *blacks = (station.luminance(0) for _ in range(_FEW_BLACKS))
    if max(blacks) - min(blacks) > _DARK_SCATTER * max(whites):
        blacks += [station.luminance(0) for _ in range(_MANY_BLACKS - _FEW_BLACKS)]
    top, bottom = median(whites), median(blacks)
    if top > 0 and max(whites) < 1.2 * min(whites) and bottom > 1.5 * top:
        # An inverted picture reads so too, but its black does not depend on the grey before it.
        station.luminance(white // 2)
        raise _lagging() if bottom > 1.5 * station.luminance(0) else Failure(*_lagging().args)
    check_light(bottom, top)
    unsettled = (first_black - bottom) / (top - bottom)
    if unsettled > 0.7:
        raise _lagging()
    share = spread(whites) / top
    if share > _MOST_NOISE:
        raise Failure(
            f"readings of white scatter by {share:.0%}; the probe is capped, loose or off the "
            "panel, or the meter beats with a dimmed backlight"
        )
    step = resolution(reading.luminance for reading in luminances(station))
    scatter = Scatter(max(share, METER_NOISE), spread(blacks), step)
    if unsettled > MOST_UNSETTLED and first_black - bottom > scatter.gap(bottom):
        raise BenchFault(
            f"after white, black reads {first_black:.3g} and then {bottom:.3g}, so the panel or "
            "the meter has not settled; --settle is too short"
        )
    check_light_is_left(station, top)
    if may_saturate(station, white, whites[-1], bottom):
        _check_saturation(station, white, bottom, scatter)
    return Checkup(scatter, top, bottom, unsettled)


def _half_lit(station: Reader, grey: int, black: float, full: float | None = None) -> float:
    """What a flicker pattern reads, as a share of half of what the flat grey reads."""
    half = station.luminance(grey, patient=True, pattern="dot")
    full = station.luminance(grey, patient=True) if full is None else full
    return 2 * (half - black) / max(full - black, 1e-12)


def may_saturate(station: Reader, white: int, top: float, black: float) -> bool:
    """A sensor can saturate and still scatter, or even fall. Half of the light shows that.

    A pattern may not be just half as bright, so white is compared with a grey below it.
    """
    try:
        if abs((own := _half_lit(station, white, black, top)) - 1) <= _LINEAR:
            return False
    except NotShown:
        return False
    lower = _half_lit(station, white - white // 8, black)
    return 0.6 < own < 1.9 and own > (1 + _LINEAR) * lower


def _check_saturation(station: Reader, white: int, black: float, scatter: Scatter) -> None:
    greys = [white - n * (white // 8) for n in (0, 1, 2)]
    rounds = [[_half_lit(station, grey, black) for grey in greys] for _ in range(_LINEAR_ROUNDS)]
    top, near, lower = (median(own) for own in zip(*rounds, strict=True))
    lost, lit = 1 - near / max(top, 1e-12), first_white(station) / 2
    # A pattern's crosstalk changes gradually with the grey, while saturation sets in at one point.
    is_sudden = lost > min(2 * abs(1 - lower / max(near, 1e-12)), _PLAINLY_LOST)
    if is_sudden and lost > _LOST + 4 * scatter.sigma(lit) / lit:
        # A black that is bright may itself have upset the comparison.
        raise (BenchFault if lost > 2 * black / lit else Failure)(
            f"the meter clips: white reads {lost:.0%} too low, going by a pattern that lights half "
            "of the subpixels, so white is over its range; dim the backlight, lower the sensor's "
            "gain, or put a filter on the probe"
        )


def _lagging() -> Failure:
    return BenchFault(
        "black reads as the white before it, so the picture lags behind the greys that are asked "
        "for; the screen must return only once a grey is on the panel, or --settle must be longer"
    )


def check_light_is_left(station: Reader, white: float) -> None:
    first = first_white(station)
    if white < _LEAST_LIGHT * first:
        raise Failure(
            f"white fell from {first:.4g} to {white:.4g} although its taps did not move; the probe "
            "has slipped, or the backlight changed"
        )


def check_ceiling(station: Reader, white: int, top: float) -> bool:
    """For a meter that has given exactly `top`, and never more, at white and once more.

    Raises if the meter is over its range. It may also be a quiet one before a flat panel.
    Returns whether white still reads `top`.
    """
    readings = luminances(station)
    step = resolution(reading.luminance for reading in readings)
    if len({reading.grey for reading in readings if reading.luminance == top}) > 2:
        check_range([r for r in readings if r.grey == 0 or r.luminance == top], step)
    lower = 0
    for _ in range(_CEILING_WHITES):
        again = station.luminance(white)
        lower += again < top
        if again > top or lower > 1:
            return False
    readings = luminances(station)
    flat = min(reading.grey for reading in readings if reading.luminance == top)
    below = max(r.grey for r in readings if r.grey < flat and r.luminance < 0.9 * top)
    repeats = {station.luminance(below) for _ in range(_CEILING_REPEATS)}
    if len(repeats) > 2 and max(repeats) - min(repeats) > 3.5 * step:
        raise over_range(flat, white, top)  # Its noise shows everywhere else.
    if flat == white:
        return True
    while flat - below > 1:
        middle = (below + flat) // 2
        if station.luminance(middle) >= top:
            flat = middle
        else:
            below = middle
    before_corner = max(0, flat - max(1, round(_CORNER_GREYS * white)))
    sharp = top - station.luminance(before_corner) > _CORNER_DROP * top + step
    if sharp and not _is_flat_when_half_lit(station, flat, white, top, step):
        raise over_range(flat, white, top)
    station.warn(
        f"greys {flat} to {white} all read {top:g}: the panel is at its brightest before white, "
        "or the meter nears the end of its range"
    )
    return True


def _is_flat_when_half_lit(station: Reader, grey: int, white: int, top: float, step: float) -> bool:
    """A flicker pattern brings both greys well within the meter's range."""
    try:
        low, high = (station.luminance(own, pattern="dot") for own in (grey, white))
    except NotShown:
        return False
    return 0.2 * top < high < 0.8 * top and high - low <= 1.01 * step + high / 500
