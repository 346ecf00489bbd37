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
# White is read this often.
_FEW_WHITES = 5
# If those are not within a hundredth of each other, white is read this often in all.
_MANY_WHITES = 12
# Black is read this often.
_FEW_BLACKS = 5
# If those differ by more than _DARK_SCATTER of white, black is read this often in all.
_MANY_BLACKS = 17
_DARK_SCATTER = 1e-4
# More scatter than this is no meter's own.
_MOST_NOISE = 0.08
# The share of white that may still be left when black is first read.
MOST_UNSETTLED = 0.005
# A lasting loss of more than this is not corrected for: the probe may no longer face the panel.
_LEAST_LIGHT = 2 / 3
# To tell whether a value is the meter's ceiling, white is read this often.
_CEILING_WHITES = 7
# A darker grey is then read this often, to see whether the meter scatters there.
_CEILING_REPEATS = 5
# A meter's ceiling makes a corner. It is looked for over this share of the grey scale.
_CORNER_GREYS = 1 / 64
# That far below a corner, a panel is darker by at least this share.
_CORNER_DROP = 0.008
# On a linear meter, half of white's light reads as half of white within this share.
_LINEAR = 0.012
# A meter is over its range if it loses this share of white.
_LOST = 0.02
# If it loses this share, it is so even if it loses as much of a lower grey.
_PLAINLY_LOST = 0.15
_LINEAR_ROUNDS = 4


@dataclass(frozen=True)
class Checkup:
    """What `examine` measured on a bench that can be worked with."""

    scatter: Scatter
    white: float
    black: float
    # The share of white that was still left when black was first read.
    unsettled: float


def check_light(black: float, white: float) -> None:
    """Raise unless a meter's readings of black and white show a picture."""
    if white <= max(0, _LEAST_CONTRAST * abs(black)):
        raise Failure(
            f"black reads {black:.3g} and white {white:.3g}, which is no picture; check that the "
            "probe is uncapped and on a lit panel, that the greys reach it within --settle, and "
            "that its datasheet's voltages are set, as by 'gammafs apply'"
        )


def check_contrast(black: float, white: float) -> None:
    """Raise unless a table's black and white, in cd/m², show a picture."""
    if white <= max(0, _LEAST_CONTRAST * black):
        raise Failure(
            f"black reads {black:.3g} and white {white:.3g} cd/m2, which is no picture; check that "
            "the greys reach the panel within --settle, "
            "and apply its datasheet's voltages with 'gammafs apply'"
        )


def over_range(first_grey: int, white: int, top: float) -> Failure:
    """The failure for a meter that reads `top` at every grey from `first_grey` to white."""
    greys = (
        f"greys {first_grey} to {white} all read" if first_grey < white else "white always reads"
    )
    return BenchFault(
        f"{greys} exactly {top:g}, so the meter clips: it is over its range; dim the backlight, or "
        "put a filter on the probe"
    )


def check_range(readings: Sequence[Reading], step: float = 0.0) -> None:
    """Raise if the meter repeats its top value exactly at several greys, as noise never would.

    Such a meter is over its range. `step` is its resolution, within which a quiet meter's readings
    may differ too.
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
    black = min(latest_first, key=lambda reading: reading.grey)
    white = max(latest_first, key=lambda reading: reading.grey)
    near = (white.grey - black.grey) / 4
    warnings = []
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
            furthest = max(past, key=lambda reading: way * reading.luminance)
            extreme = "minimum" if end is black else "peak"
            warnings.append(
                f"grey {furthest.grey} is {than} than grey {end.grey} ({furthest.luminance:.4g} "
                f"against {end.luminance:.4g}), so {tap} is driven past the cell's {extreme}; "
                "move it towards its neighbour"
            )
    return warnings


def reversals(readings: Sequence[Reading]) -> list[str]:
    """A warning if a grey away from the ends is clearly darker than the one before it."""
    for before, after in pairwise(readings[1:-1]):
        allowed = 5 * math.hypot(before.sigma, after.sigma) + readings[-1].luminance / 200
        if before.luminance - after.luminance > allowed:
            return [
                f"grey {after.grey} is darker than grey {before.grey} ({after.luminance:.4g} "
                f"against {before.luminance:.4g}); a tap near them is out of order, or does not "
                "follow its code"
            ]
    return []


def check_rising(readings: Sequence[Reading], white: float) -> None:
    """Raise if a grey is far darker than the one before it.

    Taps in order give greys in order, so a large fall is a wrong reading and not the panel.
    """
    for before, after in pairwise(readings):
        if after.luminance < before.luminance / 2 - white / 200:
            raise Failure(
                f"grey {after.grey} reads {after.luminance:.4g} cd/m2, far below grey "
                f"{before.grey}'s {before.luminance:.4g}; "
                "the probe was covered, or a reading is wrong"
            )


def luminances(station: Reader) -> list[Reading]:
    """Returns the readings of flat greys with VCOM in its place, as the meter gave them."""
    plain = (e for e in station.readings if "inversion" not in e and "code" not in e)
    return [Reading(entry["grey"], entry["luminance"]) for entry in plain]


def first_white(station: Reader) -> float:
    """The run's first reading of white."""
    return max(luminances(station), key=lambda reading: reading.grey).luminance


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
        if bottom > 1.5 * station.luminance(0):
            raise _lagging()
        raise Failure(*_lagging().args)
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


def _half_lit(reader: Reader, grey: int, black: float, full: float | None = None) -> float:
    """What a flicker pattern reads, as a share of half of what the flat grey reads."""
    half = reader.luminance(grey, patient=True, pattern="dot")
    full = reader.luminance(grey, patient=True) if full is None else full
    return 2 * (half - black) / max(full - black, 1e-12)


def may_saturate(station: Reader, white: int, top: float, black: float) -> bool:
    """Whether the meter may be saturated at white, going by a pattern with half of the light.

    A sensor can saturate and still scatter, or even fall. A pattern may not be just half as bright,
    so white is compared with a grey below it.
    """
    try:
        at_white = _half_lit(station, white, black, top)
    except NotShown:
        return False
    if abs(at_white - 1) <= _LINEAR:
        return False
    lower = _half_lit(station, white - white // 8, black)
    return 0.6 < at_white < 1.9 and at_white > (1 + _LINEAR) * lower


def _check_saturation(reader: Reader, white: int, black: float, scatter: Scatter) -> None:
    """Raise if repeated readings of half-lit greys show that the meter loses some of white."""
    greys = [white - n * (white // 8) for n in (0, 1, 2)]
    rounds = [[_half_lit(reader, grey, black) for grey in greys] for _ in range(_LINEAR_ROUNDS)]
    top, near, lower = (median(shares) for shares in zip(*rounds, strict=True))
    lost, lit = 1 - near / max(top, 1e-12), first_white(reader) / 2
    # A pattern's crosstalk changes gradually with the grey, while saturation sets in at one point.
    is_sudden = lost > min(2 * abs(1 - lower / max(near, 1e-12)), _PLAINLY_LOST)
    if is_sudden and lost > _LOST + 4 * scatter.sigma(lit) / lit:
        # A black that is bright may itself have upset the comparison.
        kind = BenchFault if lost > 2 * black / lit else Failure
        raise kind(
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
    """Raise if white has fallen too far since the run began to be corrected for."""
    first = first_white(station)
    if white < _LEAST_LIGHT * first:
        raise Failure(
            f"white fell from {first:.4g} to {white:.4g} although its taps did not move; the probe "
            "has slipped, or the backlight changed"
        )


def check_ceiling(station: Reader, white: int, top: float) -> bool:
    """Raise if `top` is the end of the meter's range. Returns whether white still reads `top`.

    The meter must have given exactly `top`, and never more, at white and once more. That may also
    be a quiet meter before a panel that is flat there.
    """
    readings = luminances(station)
    step = resolution(reading.luminance for reading in readings)
    if len({reading.grey for reading in readings if reading.luminance == top}) > 2:
        check_range([r for r in readings if r.grey == 0 or r.luminance == top], step)
    lower_count = 0
    for _ in range(_CEILING_WHITES):
        again = station.luminance(white)
        if again < top:
            lower_count += 1
        if again > top or lower_count > 1:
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


def _is_flat_when_half_lit(reader: Reader, grey: int, white: int, top: float, step: float) -> bool:
    """Whether this grey is as bright as white on a flicker pattern too.

    The pattern brings both greys well within the meter's range.
    """
    try:
        low = reader.luminance(grey, pattern="dot")
        high = reader.luminance(white, pattern="dot")
    except NotShown:
        return False
    return 0.2 * top < high < 0.8 * top and high - low <= 1.01 * step + high / 500
