"""The checks that a unit must pass: pure functions of the evidence and the limits.

A check passes only on a measurement that is within its limit. One that is over a default by less
than the meter scatters is unchecked.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gammafs.lab import default_tolerance
from gammafs.lab.verdict.evidence import (
    DICOM_GREYS,
    NOT_READ,
    OVER_RANGE,
    TOO_DARK,
    Bracket,
    Creep,
    Ended,
    Evidence,
    FlickerNoise,
    Grade,
    GreyFlicker,
    Null,
    Unread,
    nulls_of,
)
from gammafs.lab.verdict.limits import (
    DEFAULT,
    FIRST_UNIT,
    GIVEN,
    LATER_FLICKER_PERCENT,
    MOST_DC_VOLTS,
    SURE_SIGMAS,
    Limit,
    Limits,
    Margin,
    contrasts_of,
)

# A check's result.
PASS = "pass"
FAIL = "fail"
UNCHECKED = "unchecked"

_WHOSE = {GIVEN: "the limit", DEFAULT: "the default limit", FIRST_UNIT: "the first unit's limit"}

# Greys are alike if they rise by less than this share of what they should.
_ALIKE = 1 / 7
# A sound cell's greys may be alike if they show within this share of black or white.
_FLAT_END = 0.04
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

Measured = TypeVar("Measured")


@dataclass(frozen=True)
class Check:
    """The outcome of one check, which is one line of a unit's verdict."""

    name: str
    result: str
    value: float | None = None
    limit: float | None = None
    # Where the limit is from, and the grey that the value is of.
    source: str | None = None
    grey: int | None = None
    # Why it failed, or could not be checked.
    note: str | None = None
    # Whether it failed by more than a sound bench could explain.
    suspects_unit: bool = False
    # Whether a flicker was read, but may be all the meter's own noise.
    in_noise: bool = False


def judge(evidence: Evidence, limits: Limits) -> list[Check]:
    """Return every check that applies to the unit, whether it could be made or not."""

    def of(
        measured: Measured | Ended | Unread, check: Callable[[Measured, Limits], Check]
    ) -> Check:
        if isinstance(measured, Ended | Unread):
            return ended(check.__name__, measured)
        return check(measured, limits)

    if (bands := of(evidence.survey, banding)).result == FAIL:
        limits = replace(limits, best_of_taps=0)  # More taps would not mend such a panel.
    checks = [
        of(evidence.grade, rms_error),
        of(evidence.grade, worst_error),
        of(evidence.flickers, flicker),
        of(evidence.grade, white),
        of(evidence.grade, contrast),
        of(evidence.vcom, vcom),
        of(evidence.pins, pins),
        bands,
        of(evidence.stepped, dc),
    ]
    if isinstance(evidence.grade, Grade) and evidence.grade.scale.target.is_dicom:
        checks.append(of(evidence.survey, contrast_response))
    if evidence.likeness:
        checks.append(Check("likeness", PASS, *evidence.likeness, DEFAULT))
    return checks


def ended(name: str, step: Ended | Unread) -> Check:
    """The check for a step that gave no measurement: unchecked if unread, and else failed."""
    if isinstance(step, Unread):
        return _unchecked(name, step.why)
    return Check(name, FAIL, note=step.why, suspects_unit=step.suspects_unit)


def _unchecked(name: str, why: str) -> Check:
    return Check(name, UNCHECKED, note=why)


def _passing(name: str, value: float | None, limit: Limit, grey: int | None = None) -> Check:
    """A check that passes, for the caller to fail if the value is beyond the limit."""
    return Check(name, PASS, value, limit.value, limit.source, grey)


def _failed(check: Check, what: str, cause: str = "", suspects_unit: bool = False) -> Check:
    """Fail a check, with a note of `what`, the limit and the `cause`.

    `what` has the value, and ends with the side of the limit that it is on, such as "over".
    """
    note = f"{what} {_WHOSE[str(check.source)]} of {check.limit:.4g}{cause}"
    return replace(check, result=FAIL, note=note, suspects_unit=suspects_unit)


def _at_most(check: Check, doubt: float, what: str, cause: str = "") -> Check:
    """Hold a check's value to its limit. `doubt` is how much of the value may be the meter's."""
    over = float(check.value or 0) - float(check.limit or 0)
    if over > doubt:
        return _failed(check, what, cause, suspects_unit=True)
    if over > 0 and check.source == GIVEN:
        return _failed(check, what, ", but the meter's scatter may explain that")
    if over > 0:
        return replace(
            check, result=UNCHECKED, note="over the limit by less than the meter scatters"
        )
    return check


def _no_better(limits: Limits) -> str:
    """The end of a note, if the taps are as well placed as they can be; or else nothing."""
    if not limits.best_of_taps:
        return ""
    return (
        f"; these {limits.best_of_taps} taps can do no better, so this design may need more of "
        "them, or a wider limit"
    )


def rms_error(grade: Grade, limits: Limits) -> Check:
    """Check the RMS error over all greys."""
    error, tolerance = grade.rms_error, limits.tolerance
    check = _passing("rms_error", error, limits.for_rms_error())
    is_clear = error > math.hypot(tolerance, 1.5 * grade.uncertainty)
    from_first = check.source == FIRST_UNIT
    if error <= tolerance:
        return check
    note = f"the error of {error:.2f} grey levels RMS is over the tolerance of {tolerance:.3g}"
    if not is_clear:
        note += f", but the meter's own {grade.uncertainty:.2f} may explain that"
    if from_first:
        note += ", which is from the first unit"
    if is_clear:
        note += _no_better(limits)
    is_borne = from_first and not is_clear and error <= default_tolerance(limits.white_grey)
    return replace(check, result=UNCHECKED if is_borne else FAIL, note=note, suspects_unit=is_clear)


def worst_error(grade: Grade, limits: Limits) -> Check:
    """Check the grey that is furthest from its target."""
    at = grade.worst_place
    error, grey = abs(float(grade.errors[at])), int(grade.greys[at])
    check = _passing("worst_error", error, limits.for_worst_error(), grey)
    what = f"grey {grey} is {error:.1f} grey levels off, over"
    most = np.abs(grade.errors) + grade.doubts * (grade.greys <= grade.blind_grey)
    in_doubt = grade.greys[grade.read & (most > float(check.limit or 0)) & (grade.greys != grey)]
    # If the RMS error is over its limit too, that check has the hint.
    cause = _no_better(limits) if grade.rms_error <= limits.tolerance else ""
    check = _at_most(check, SURE_SIGMAS * grade.doubts[at], what, cause)
    return _over_all([check, *_unresolved(in_doubt)])


def _unresolved(greys: Iterable[float]) -> list[Check]:
    return [Check("", UNCHECKED, grey=int(g), note="not resolved by the meter") for g in greys]


def contrast_response(grade: Grade, limits: Limits) -> Check:
    """Check DICOM's contrast response.

    There is no default limit, since that depends on what the display is for.
    """
    value = grade.contrast_response_error or 0
    if "contrast_response" not in limits.given:
        return Check("contrast_response", UNCHECKED, value, note="no limit is given for it")
    # Two neighbouring test greys may each be off by the typical doubt, in opposite directions.
    greys_apart = limits.white_grey / (DICOM_GREYS - 1)
    doubt = 100 * SURE_SIGMAS * math.sqrt(2) * grade.uncertainty / greys_apart
    what = f"DICOM's contrast response is up to {value:.0f}% off, over"
    check = Check("contrast_response", PASS, value, limits.given["contrast_response"], GIVEN)
    return _at_most(check, doubt, what)


def banding(grade: Grade, limits: Limits) -> Check:
    """Check the most levels that are lost among greys which look alike. It takes a close sweep."""
    if not (inner := away_from_ends(grade)).any():
        return _unchecked("banding", "no grey lies between black and white")
    greys, doubts = grade.greys[inner], grade.doubts[inner]
    shown = greys + grade.errors[inner]
    # Each of these matrices has an entry for every two greys.
    apart = greys - greys[:, None]
    rise = shown - shown[:, None]
    lost = np.where((apart > 0) & (rise < _ALIKE * apart), apart - rise, 0)
    doubt = SURE_SIGMAS * np.hypot(doubts, doubts[:, None]) * (lost > 0)
    at = np.unravel_index(np.argmax(lost - doubt), lost.shape)
    low, high = (int(greys[n]) for n in at)
    check = _passing("banding", float(lost[at]), limits.for_banding())
    what = f"greys {low} and {high} are {lost[at]:.1f} levels closer than they should be, over"
    cause = "; the string is shorted there, or a video bit is stuck"
    check = _at_most(replace(check, grey=low if lost[at] else None), doubt[at], what, cause)
    as_black = (grade.greys > _FLAT_END * limits.white_grey) & (grade.greys <= grade.blind_grey / 2)
    return _over_all([check, *_unresolved(grade.greys[as_black])])


def away_from_ends(grade: Grade) -> NDArray[np.bool_]:
    """Which greys show far enough from black and white that a sound cell tells them apart."""
    return np.asarray(
        np.abs((grade.greys + grade.errors) / grade.greys[-1] - 0.5) <= 0.5 - _FLAT_END
    )


def white(grade: Grade, limits: Limits) -> Check:
    """Check that white is bright enough.

    A failure never suspects the unit, since a probe that is askew reads the same.
    """
    light = float(grade.luminance[-1])
    check = _passing("white", light, limits.for_white())
    if check.source == DEFAULT and not limits.in_candelas:
        other = ", and is not the first unit's" if limits.first else ""
        why = f"the meter does not read cd/m2{other}; give --white in its unit"
        return Check("white", UNCHECKED, light, note=why)
    if light >= float(check.limit or 0):
        return check
    cause = "; the backlight is dim, or the probe is filtered or off the panel"
    return _failed(check, f"white reads {light:.4g}, under", cause)


def contrast(grade: Grade, limits: Limits) -> Check:
    """Check the ratio of white to black. Like `white`, it never suspects the unit."""
    least, seen, most = contrasts_of(grade)
    check = _passing("contrast", seen, limits.for_contrast())
    limit = float(check.limit or 0)
    if (seen if check.source == GIVEN else most) < limit:
        cause = "; the panel leaks light, or other light reaches the probe"
        return _failed(check, f"{seen:.0f}:1 is under", cause)
    if least < limit and (most > 2 * least or seen < limit):
        why = f"the meter resolves black too coarsely to show more than {least:.0f}:1"
        return replace(check, result=UNCHECKED, note=why)
    return check


def pins(unproved: Sequence[str], _: Limits | None = None) -> Check:
    """Pass if every pin was seen to follow its code. A stuck one has ended the run before this."""
    why = (
        f"{', '.join(unproved)} cannot be seen to follow: the limits and the taps' order let a "
        "pin move too little to change its grey"
    )
    return _unchecked("pins", why) if unproved else Check("pins", PASS)


def vcom(creep: Creep, _: Limits) -> Check:
    """Check that the best VCOM has stopped creeping."""
    check = Check("vcom", PASS, 1000 * creep.volts, 1000 * creep.most_volts, DEFAULT)
    note = (
        f"the best VCOM is still creeping, by {check.value:.0f} mV between two looks; let the "
        "panel run until its trapped charge has gone, and try again"
    )
    return replace(check, result=FAIL, note=note) if creep.volts > creep.most_volts else check


def _lowest(flickers: Sequence[GreyFlicker]) -> float:
    """The least flicker that was read at any grey."""
    percents = (measured.percent for measured in flickers)
    return min((percent for percent in percents if not isinstance(percent, Unread)), default=0)


def flicker(flickers: Sequence[GreyFlicker], limits: Limits) -> Check:
    """Check the flicker of every grey that was read."""
    return _over_all([flicker_at(measured, limits) for measured in flickers])


def _over_all(each: Sequence[Check]) -> Check:
    """Sum up the greys' checks by the worst of them. It passes only if no grey was left out."""

    def rank(check: Check) -> tuple[bool, bool, float]:
        share = (check.value or 0) / check.limit if check.limit else -1
        return check.result == FAIL, check.suspects_unit, share

    worst = max(each, key=rank)
    unchecked = [check for check in each if check.result == UNCHECKED]
    why_by_grey = {check.grey: str(check.note) for check in unchecked if check.grey}
    if worst.result == FAIL or not why_by_grey:
        return worst
    return replace(worst, result=UNCHECKED, note=left_out(why_by_grey))


def left_out(why_by_grey: Mapping[Any, str]) -> str:
    """Word why greys were left out, as in "greys 32, 64 are too dark for the meter"."""
    parts = []
    for why in dict.fromkeys(why_by_grey.values()):
        greys = [str(grey) for grey, reason in why_by_grey.items() if reason == why]
        if len(greys) == 1:
            parts.append(f"grey {greys[0]} is {why}")
        else:
            parts.append(f"greys {', '.join(greys)} are {why}")
    return "; ".join(parts)


def flicker_at(measured: GreyFlicker, limits: Limits) -> Check:
    """Check one grey's flicker."""
    check = _passing("flicker", None, limits.for_flicker(measured), measured.grey)
    percent = measured.percent
    if not check.limit and limits.first_nulls and percent != TOO_DARK:
        return replace(check, result=UNCHECKED, note="not in the first unit's record")
    if percent == OVER_RANGE and check.limit:
        # The valley's shape also holds over the meter's range.
        likely = (
            measured.null.flicker(measured.null.dc_volts) if isinstance(measured.null, Null) else 0
        )
        if likely > check.limit:
            cause = "; that is more than the meter reads, and is from the slope of its valley"
            return _flickers_at_most(replace(check, value=likely), measured.noise, limits, cause)
    if isinstance(percent, Unread):
        if percent == OVER_RANGE and (
            check.source == GIVEN or (check.limit and measured.null == NOT_READ)
        ):
            what = f"grey {measured.grey} flickers by more than the meter reads, which may be over"
            return _failed(check, what, "; the meter's range may be too short")
        return replace(check, result=UNCHECKED, note=percent.why)
    return _flickers_at_most(replace(check, value=percent), measured.noise, limits)


def _flickers_at_most(check: Check, noise: FlickerNoise, limits: Limits, cause: str = "") -> Check:
    """Hold a flicker to its limit, allowing for what the lamp and the meter add."""
    value, limit, background = float(check.value or 0), check.limit or math.inf, noise.background
    if value <= limit:
        return check
    what = f"grey {check.grey} flickers by {value:.3g}%, over"
    if isinstance(background, Unread):
        return _failed(check, what, f", but a flat grey to compare it with is {background.why}")
    doubt = background + SURE_SIGMAS * noise.sigma(value)
    if background >= limit >= value - doubt:
        # At this light, no unit could be seen to pass.
        if check.grey == limits.vcom_grey:
            return _failed(check, what, f"; {ripple_note(background)}")
        return replace(check, result=UNCHECKED, value=None, note=TOO_DARK.why, in_noise=True)
    if value - doubt > limit and not (limits.sets_vcom or check.source == GIVEN):
        return _failed(check, what, ", but VCOM may only need trimming")
    if value - doubt > limit:
        return _failed(check, what, cause, suspects_unit=True)
    noisy = f"a flat grey reads {background:.2g}%, which with the meter's scatter"
    return _failed(check, what, f", but {noisy} may explain the excess")


def ripple_note(background: float) -> str:
    """Word the possible causes of a flat grey's flicker of `background` percent."""
    return (
        f"a flat grey flickers by {background:.3g}%, which no DC can cause: the light ripples, as "
        "that of a dimmed backlight or a lamp does; or this grey is too dark for the meter; or the "
        "panel flickers on any picture"
    )


def warnings(evidence: Evidence, limits: Limits) -> list[str]:
    """Warn of each limit that was given and not checked, and of a leak that is only a guess."""
    sentences = [
        f"the limit for {check.name} was not checked: {check.note}"
        for check in judge(evidence, limits)
        if check.result == UNCHECKED and check.name in limits.given
    ]
    if isinstance(evidence.stepped, Sequence):
        guess = leak(evidence.stepped, limits)
        if guess.result == FAIL:
            advice = "unless other units show the same"
            if not limits.first:
                advice += "; to find out, calibrate another as the first unit"
            sentences.append(f"dc: {guess.note}, {advice}")
    return sentences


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
    return _over_all(each)


def dc_of_each(flickers: Sequence[GreyFlicker], limits: Limits) -> list[Check]:
    """Check each grey's DC by itself."""
    floor = LATER_FLICKER_PERCENT.widen(_lowest(flickers))
    return [_dc_at(measured, floor, limits) for measured in flickers]


def why_no_null(measured: GreyFlicker) -> str:
    """Why the VCOM of this grey's least flicker was not found, in words for `left_out`."""
    unread = measured.null.lowest if isinstance(measured.null, Bracket) else measured.null
    return unread.why if isinstance(unread, Unread) else "without a clear minimum"


def _dc_at(measured: GreyFlicker, floor: float, limits: Limits) -> Check:
    """Check one grey's DC. At some VCOM, a sound grey flickers by less than `floor`."""
    null, cause = measured.null, "; a pin leaks, or the taps need --balance"
    check = _passing("dc", None, limits.for_dc(), measured.grey)
    limit = float(check.limit or 0)
    if isinstance(null, Null):
        value = 1000 * abs(null.dc_volts)
        what = f"grey {measured.grey} keeps {value:.0f} mV of DC, over"
        return _at_most(replace(check, value=value), 1000 * null.doubt_volts, what, cause)
    unchecked = replace(check, result=UNCHECKED, note=why_no_null(measured))
    if isinstance(null, Unread):
        return unchecked
    # The null lies somewhere in a bracket, which gives the most DC and the least.
    if (most := 1000 * max(-null.low_volts, null.high_volts)) <= limit:
        return replace(check, value=most)
    if (least := 1000 * max(null.low_volts, -null.high_volts)) > limit:
        what = f"grey {measured.grey} keeps at least {least:.0f} mV of DC, over"
        return _at_most(replace(check, value=least), 0, what, cause)
    if most < math.inf or limit > 1000 * MOST_DC_VOLTS:
        return unchecked
    if isinstance(null.lowest, Unread):
        what = (
            f"grey {measured.grey} is {null.lowest.why} at any VCOM near by, so its DC may be over"
        )
        return _failed(check, what, f"{cause}, or the meter's range is too short")
    if isinstance(flat := measured.noise.background, Unread) or null.lowest <= floor + flat:
        return unchecked
    what = f"no VCOM near by stops grey {measured.grey}'s flicker, so its DC is over"
    return _failed(check, what, cause, suspects_unit=True)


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
        return _unchecked("dc", "the best VCOM was found for too few greys")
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
    return _at_most(check, doubt, what, "; a pin of the tap there leaks, or is loaded")
