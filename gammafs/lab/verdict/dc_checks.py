"""The checks of each tap's DC. Like those of `checks.py`, they are pure functions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gammafs.lab.verdict.evidence import (
    OVER_RANGE,
    Bracket,
    GreyFlicker,
    Null,
    Rough,
    Unread,
    kicks_of,
    nulls_of,
)
from gammafs.lab.verdict.limits import (
    DEFAULT,
    GIVEN,
    LATER_FLICKER_PERCENT,
    MOST_DC_VOLTS,
    Limits,
    Margin,
)
from gammafs.lab.verdict.outcome import (
    FAIL,
    PASS,
    UNCHECKED,
    Check,
    at_most,
    failed,
    not_made,
    over_all,
    passing,
)

# A later unit's flicker leaves its DC in doubt if it takes this much more DC to explain it.
_DOUBTFUL_DC_VOLTS = Margin(times=1.1, plus=0.035)
# A sound grey's kick-back is this near to the line through all greys' kick-backs.
_OFF_LINE_VOLTS = 0.032
# Kick-back may bend away from that line by this share of the line's rise besides.
_BEND = 0.07
# A line through fewer greys than this would hide one that is off it.
_LINE_GREYS = 4
# A first unit's kick-back bends alike. With that taken off, a later unit's is this near to a line.
_OFF_USUAL_VOLTS = 0.036
# A poor chip's offsets can put a later unit this far off the line.
_POOR_CHIP_VOLTS = 0.07
# A poor chip is borne while no grey keeps more DC than this.
_MILD_DC_VOLTS = 0.09
# Polarities that act unequally can put a rough DC this far off, besides the meter's scatter.
_ROUGH_VOLTS = 0.05
# A rough DC with more doubt than this shows no DC to be small.
_MOST_DOUBT_VOLTS = 0.1
# A later unit is unlike the first at a tap whose swing is this far out of line with that unit's.
_UNLIKE_SWING_VOLTS = 0.1


def _lowest(flickers: Sequence[GreyFlicker]) -> float:
    """The least flicker that was read at any grey."""
    percents = (measured.percent for measured in flickers)
    return min((percent for percent in percents if not isinstance(percent, Unread)), default=0)


def doubts_dc(flickers: Sequence[GreyFlicker], limits: Limits) -> bool:
    """Whether a grey may have enough more DC than the first unit's for a pin to be leaking."""
    floor = _lowest(flickers)
    for measured in flickers:
        if measured.grey == limits.vcom_grey:
            continue
        usual = limits.firsts_flicker(measured.grey, floor, _DOUBTFUL_DC_VOLTS)
        if not usual:
            continue
        percent = measured.percent
        if percent == OVER_RANGE or (not isinstance(percent, Unread) and percent > usual):
            return True
    return False


def dc(flickers: Sequence[GreyFlicker], limits: Limits) -> Check:
    """Check that no grey's DC is too great, or out of line with the first unit's."""
    each = dc_of_each(flickers, limits)
    if len(_firsts_kicks(flickers, limits)) >= _LINE_GREYS:
        line_check = leak(flickers, limits)
        if line_check.result != PASS or "dc" not in limits.given:
            each.append(line_check)
    return _whose(over_all(each), flickers, limits)


def faulty_pin(flickers: Sequence[GreyFlicker], limits: Limits) -> Check:
    """Check for DC that no search or balance may take away. No given limit has a say in that."""
    return dc(flickers, replace(limits, given={}))


def dc_of_each(flickers: Sequence[GreyFlicker], limits: Limits) -> list[Check]:
    """Check each grey's DC by itself."""
    floor = LATER_FLICKER_PERCENT.widen(_lowest(flickers))
    return [_dc_at(measured, floor, limits) for measured in flickers]


def _whose(check: Check, flickers: Sequence[GreyFlicker], limits: Limits) -> Check:
    """Put a failure down to the first unit, if its kick-back is the one that is out of line.

    A later unit starts from codes that make up for whatever was wrong with the first.
    """
    own = kicks_of({measured.grey: measured.null for measured in flickers})
    usual = kicks_of({**limits.first_nulls, **limits.first_roughs})
    others = sorted((own.keys() & usual.keys() & limits.first_nulls.keys()) - {check.grey})
    grey = check.grey
    if (
        check.result != FAIL
        or grey is None
        or grey not in own
        or grey not in usual
        or not others[1:]
    ):
        return check
    nearest = sorted(others, key=lambda other: abs(other - grey))[:3]
    own_off, firsts_off = (
        kicks[grey] - np.polyval(np.polyfit(nearest, [kicks[n] for n in nearest], 1), grey)
        for kicks in (own, usual)
    )
    if abs(firsts_off) - abs(own_off) < _OFF_USUAL_VOLTS:
        return check
    note = (
        f"the first unit is the one that is out of line, by {1000 * abs(firsts_off):.0f} mV of DC "
        f"at grey {grey}; a pin of that unit may leak, so calibrate another first unit"
    )
    return replace(check, note=note, suspects_unit=False, blames_first=True)


def unlike_unmeasured(swings_off: Mapping[int, float], measured: Sequence[int]) -> Check | None:
    """Fail a unit that is unlike the first at a tap whose DC is not among those `measured`."""
    off = {tap: abs(volts) for tap, volts in swings_off.items() if tap not in measured}
    tap = max(off, key=off.__getitem__, default=None)
    if tap is None or off[tap] <= _UNLIKE_SWING_VOLTS:
        return None
    check = Check("likeness", PASS, 1000 * off[tap], 1000 * _UNLIKE_SWING_VOLTS, DEFAULT, tap)
    what = f"tap {tap} had to move {check.value:.0f} mV out of line with the first unit's, over"
    return failed(check, what, "; its DC cannot be measured, so a pin there may be faulty")


def why_no_null(measured: GreyFlicker) -> str:
    """Why the VCOM of this grey's least flicker was not found, in words for `left_out`."""
    unread = measured.null.lowest if isinstance(measured.null, Bracket) else measured.null
    return unread.why if isinstance(unread, Unread) else "without a clear minimum"


def _dc_at(measured: GreyFlicker, floor: float, limits: Limits) -> Check:
    """Check one grey's DC. At some VCOM, a sound grey flickers by less than `floor`."""
    null, cause = measured.null, "; a pin leaks or is bridged, or the taps need --balance"
    check = passing("dc", None, limits.for_dc(measured), measured.grey)
    limit = float(check.limit or 0)
    if isinstance(null, Rough):
        return _roughly_at_most(replace(check, value=1000 * abs(null.dc_volts)), null, cause)
    if isinstance(null, Null):
        value = 1000 * abs(null.dc_volts)
        what = f"grey {measured.grey} keeps {value:.0f} mV of DC, over"
        return at_most(replace(check, value=value), 1000 * null.doubt_volts, what, cause)
    unchecked = replace(check, result=UNCHECKED, note=why_no_null(measured))
    if isinstance(null, Unread):
        return unchecked
    # The null lies somewhere in a bracket, which gives the most DC and the least.
    if (most := 1000 * max(-null.low_volts, null.high_volts)) <= limit:
        return replace(check, value=most)
    if (least := 1000 * max(null.low_volts, -null.high_volts)) > limit:
        what = f"grey {measured.grey} keeps at least {least:.0f} mV of DC, over"
        return at_most(replace(check, value=least), 0, what, cause)
    if most < math.inf or limit > 1000 * MOST_DC_VOLTS:
        return unchecked
    if isinstance(null.lowest, Unread):
        what = (
            f"grey {measured.grey} is {null.lowest.why} at any VCOM near by, so its DC may be over"
        )
        return failed(check, what, f"{cause}, or the meter's range is too short")
    if isinstance(flat := measured.noise.background, Unread) or null.lowest <= floor + flat:
        return unchecked
    what = f"no VCOM near by stops grey {measured.grey}'s flicker, so its DC is over"
    return failed(check, what, cause, suspects_unit=True)


def _roughly_at_most(check: Check, rough: Rough, cause: str) -> Check:
    """Hold a rough DC to its limit. It can prove only a gross fault, however tight that is."""
    over_volts = (float(check.value or 0) - float(check.limit or 0)) / 1000
    if over_volts > rough.doubt_volts + _ROUGH_VOLTS:
        by = "light" if rough.by_light else "flicker"
        what = f"going by its {by}, grey {check.grey} keeps {check.value:.0f} mV of DC, over"
        return failed(check, what, cause, suspects_unit=True)
    if over_volts > 0 or rough.doubt_volts > _MOST_DOUBT_VOLTS:
        return replace(check, result=UNCHECKED, note="too near the limit for a rough measurement")
    return check


def _firsts_kicks(flickers: Sequence[GreyFlicker], limits: Limits) -> dict[int, float]:
    """The first unit's kick-back, at each grey whose null is known on this unit too."""
    kicks = {}
    for grey in nulls_of(flickers):
        usual = limits.first_null(grey)
        if usual and usual.kick_volts is not None:
            kicks[grey] = usual.kick_volts
    return kicks


def leak(flickers: Sequence[GreyFlicker], limits: Limits) -> Check:
    """Check the grey whose kick-back, less the first unit's, is furthest from the others' line.

    What is off that line is DC which a pin adds. Without a first unit's kick-back the line is a
    guess, which may only warn.
    """
    nulls, usual_kicks = nulls_of(flickers), _firsts_kicks(flickers, limits)
    allowed, least_limit = _OFF_USUAL_VOLTS, limits.given.get("dc", 0) / 1000
    if len(usual_kicks) < _LINE_GREYS:
        usual_kicks, allowed = dict.fromkeys(nulls, 0.0), _OFF_LINE_VOLTS
    elif all(abs(null.dc_volts) <= _MILD_DC_VOLTS for null in nulls.values()):
        least_limit = max(least_limit, _POOR_CHIP_VOLTS)
    if len(usual_kicks) < _LINE_GREYS:
        return not_made("dc", "the best VCOM was found for too few greys")
    excess = [(grey, (nulls[grey].kick_volts or 0) - kick) for grey, kick in usual_kicks.items()]
    greys, kicks = np.array(excess).T
    line = np.vander(greys, 2)
    # `pull @ kicks` is the straight line that fits the kicks best.
    pull = line @ np.linalg.pinv(line)
    allowed += _BEND * np.ptp(pull @ kicks)
    # A grey draws the line towards itself, and the more so the nearer it is to an end.
    off, left = np.abs(kicks - pull @ kicks), 1 - np.diag(pull)
    at = int(np.argmax(off / np.sqrt(left)))
    grey, off_mv = int(greys[at]), float(1000 * off[at] / left[at])
    limit = round(1000 * max(allowed / left[at], least_limit))
    check = Check(
        "dc", PASS, off_mv, limit, GIVEN if limit == limits.given.get("dc") else DEFAULT, grey
    )
    what = f"the DC at grey {grey} is {off_mv:.0f} mV out of line with the others', over"
    doubt = 1000 * max(null.doubt_volts for null in nulls.values())
    return at_most(check, doubt, what, "; a pin of the tap there leaks, or is loaded")
