"""The checks that a unit must pass: pure functions of the evidence and the limits.

A check passes only on a measurement that is within its limit. One that is over a default by less
than the meter scatters is unchecked.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from gammafs.lab import default_tolerance
from gammafs.lab.verdict.dc_checks import dc, dc_of_each, leak, unlike_unmeasured
from gammafs.lab.verdict.evidence import (
    DICOM_GREYS,
    NOT_ON_FIRST,
    NOT_READ,
    OVER_RANGE,
    TOO_DARK,
    Creep,
    Ended,
    Evidence,
    FlickerNoise,
    Grade,
    GreyFlicker,
    Null,
    Unread,
    greys_of,
)
from gammafs.lab.verdict.limits import (
    DEFAULT,
    FIRST_UNIT,
    GIVEN,
    SURE_SIGMAS,
    Limits,
    contrasts_of,
)
from gammafs.lab.verdict.outcome import (
    FAIL,
    PASS,
    UNCHECKED,
    Check,
    at_most,
    ended,
    failed,
    left_out,
    not_made,
    over_all,
    passing,
)

# Greys are alike if they rise by less than this share of what they should.
_ALIKE = 1 / 7
# A sound cell's greys may be alike if they show within this share of black or white.
_FLAT_END = 0.04
Measured = TypeVar("Measured")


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
        of(_readable(evidence, limits), flicker),
        of(evidence.grade, white),
        of(evidence.grade, contrast),
        of(evidence.vcom, vcom),
        of(evidence.pins, pins),
        bands,
        of(evidence.dc, dc),
    ]
    if isinstance(evidence.grade, Grade) and evidence.grade.scale.target.is_dicom:
        checks.append(of(evidence.survey, contrast_response))
    if evidence.likeness:
        checks.append(Check("likeness", PASS, *evidence.likeness, DEFAULT))
    if unlike := unlike_unmeasured(evidence.swings_off, _seen_sound(evidence, limits)):
        checks.append(unlike)
    return _excused(checks, limits)


def _is_too_dark(measured: GreyFlicker, limits: Limits) -> bool:
    return measured.percent == TOO_DARK or flicker_at(measured, limits).in_noise


def _readable(evidence: Evidence, limits: Limits) -> Sequence[GreyFlicker] | Ended | Unread:
    """The flicker to judge. If the taps' DC is judged, that answers for greys that are too dark."""
    flickers = evidence.flickers
    if isinstance(flickers, Sequence) and isinstance(evidence.dc, Sequence):
        return [measured for measured in flickers if not _is_too_dark(measured, limits)] or flickers
    return flickers


def _seen_sound(evidence: Evidence, limits: Limits) -> list[int]:
    """The taps of `swings_off` whose DC was measured, or whose flicker is too low for much DC."""
    each = dc_of_each(greys_of(evidence.dc), limits)
    greys = [check.grey or 0 for check in each if check.value is not None]
    for measured in greys_of(evidence.flickers):
        without_dc = limits.for_flicker(replace(measured, grey=limits.vcom_grey)).value or 0
        if isinstance(measured.percent, float) and measured.percent <= without_dc:
            greys.append(measured.grey)
    return [tap for tap in evidence.swings_off if any(limits.is_same_grey(tap, g) for g in greys)]


def _excused(checks: list[Check], limits: Limits) -> list[Check]:
    """Clear the unit of the failures that its reference explains, and name another mode."""
    failures = [check for check in checks if check.result == FAIL]
    excused = set()
    if any(check.blames_first for check in failures):
        excused = {"flicker", "dc"}
    if limits.other_mode:
        excused = {"flicker", "rms_error", "worst_error", "contrast_response"}
        if last := next((check for check in failures[::-1] if check.name in excused), None):
            checks[checks.index(last)] = replace(last, note=f"{last.note}; {limits.other_mode}")
    return [
        replace(check, suspects_unit=False) if check.name in excused else check for check in checks
    ]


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
    check = passing("rms_error", error, limits.for_rms_error())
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
    check = passing("worst_error", error, limits.for_worst_error(), grey)
    what = f"grey {grey} is {error:.1f} grey levels off, over"
    most = np.abs(grade.errors) + grade.doubts * (grade.greys <= grade.blind_grey)
    in_doubt = grade.greys[grade.read & (most > float(check.limit or 0)) & (grade.greys != grey)]
    # If the RMS error is over its limit too, that check has the hint.
    cause = _no_better(limits) if grade.rms_error <= limits.tolerance else ""
    check = at_most(check, SURE_SIGMAS * grade.doubts[at], what, cause)
    return over_all([check, *_unresolved(in_doubt)])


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
    return at_most(check, doubt, what)


def banding(grade: Grade, limits: Limits) -> Check:
    """Check the most levels that are lost among greys which look alike. It takes a close sweep."""
    if not (inner := away_from_ends(grade)).any():
        return not_made("banding", "no grey lies between black and white")
    greys, doubts = grade.greys[inner], grade.doubts[inner]
    shown = greys + grade.errors[inner]
    # Each of these matrices has an entry for every two greys.
    apart = greys - greys[:, None]
    rise = shown - shown[:, None]
    lost = np.where((apart > 0) & (rise < _ALIKE * apart), apart - rise, 0)
    doubt = SURE_SIGMAS * np.hypot(doubts, doubts[:, None]) * (lost > 0)
    at = np.unravel_index(np.argmax(lost - doubt), lost.shape)
    low, high = (int(greys[n]) for n in at)
    check = passing("banding", float(lost[at]), limits.for_banding())
    what = f"greys {low} and {high} are {lost[at]:.1f} levels closer than they should be, over"
    cause = "; the string is shorted there, or a video bit is stuck"
    check = at_most(replace(check, grey=low if lost[at] else None), doubt[at], what, cause)
    as_black = (grade.greys > _FLAT_END * limits.white_grey) & (grade.greys <= grade.blind_grey / 2)
    return over_all([check, *_unresolved(grade.greys[as_black])])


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
    check = passing("white", light, limits.for_white())
    if check.source == DEFAULT and not limits.in_candelas:
        other = ", and is not the first unit's" if limits.first else ""
        why = f"the meter does not read cd/m2{other}; give --white in its unit"
        return Check("white", UNCHECKED, light, note=why)
    if light >= float(check.limit or 0):
        return check
    cause = "; the backlight is dim, or the probe is filtered or off the panel"
    return failed(check, f"white reads {light:.4g}, under", cause)


def contrast(grade: Grade, limits: Limits) -> Check:
    """Check the ratio of white to black. Like `white`, it never suspects the unit."""
    least, seen, most = contrasts_of(grade)
    check = passing("contrast", seen, limits.for_contrast())
    limit = float(check.limit or 0)
    if (seen if check.source == GIVEN else most) < limit:
        cause = "; the panel leaks light, or other light reaches the probe"
        return failed(check, f"{seen:.0f}:1 is under", cause)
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
    return not_made("pins", why) if unproved else Check("pins", PASS)


def vcom(creep: Creep, _: Limits) -> Check:
    """Check that the best VCOM has stopped creeping."""
    check = Check("vcom", PASS, 1000 * creep.volts, 1000 * creep.most_volts, DEFAULT)
    note = (
        f"the best VCOM is still creeping, by {check.value:.0f} mV between two looks; let the "
        "panel run until its trapped charge has gone, and try again"
    )
    return replace(check, result=FAIL, note=note) if creep.volts > creep.most_volts else check


def flicker(flickers: Sequence[GreyFlicker], limits: Limits) -> Check:
    """Check the flicker of every grey that was read."""
    return over_all([flicker_at(measured, limits) for measured in flickers])


def flicker_at(measured: GreyFlicker, limits: Limits) -> Check:
    """Check one grey's flicker."""
    check = passing("flicker", None, limits.for_flicker(measured), measured.grey)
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
            return failed(check, what, "; the meter's range may be too short")
        return replace(check, result=UNCHECKED, note=percent.why)
    return _flickers_at_most(replace(check, value=percent), measured.noise, limits)


def _flickers_at_most(check: Check, noise: FlickerNoise, limits: Limits, cause: str = "") -> Check:
    """Hold a flicker to its limit, allowing for what the lamp and the meter add."""
    value, limit, background = float(check.value or 0), check.limit or math.inf, noise.background
    if value <= limit:
        return check
    what = f"grey {check.grey} flickers by {value:.3g}%, over"
    if isinstance(background, Unread):
        return failed(check, what, f", but a flat grey to compare it with is {background.why}")
    doubt = background + SURE_SIGMAS * noise.sigma(value)
    if background >= limit >= value - doubt:
        # At this light, no unit could be seen to pass.
        if check.grey == limits.vcom_grey:
            return failed(check, what, f"; {ripple_note(background)}")
        return replace(check, result=UNCHECKED, value=None, note=TOO_DARK.why, in_noise=True)
    if value - doubt > limit and not (limits.sets_vcom or check.source == GIVEN):
        return failed(check, what, ", but VCOM may only need trimming")
    if value - doubt > limit:
        return failed(check, what, cause, suspects_unit=True)
    noisy = f"a flat grey reads {background:.2g}%, which with the meter's scatter"
    return failed(check, what, f", but {noisy} may explain the excess")


def ripple_note(background: float) -> str:
    """Word the possible causes of a flat grey's flicker of `background` percent."""
    return (
        f"a flat grey flickers by {background:.3g}%, which no DC can cause: the light ripples, as "
        "that of a dimmed backlight or a lamp does; or this grey is too dark for the meter; or the "
        "panel flickers on any picture"
    )


def _is_as_on_first(check: Check, evidence: Evidence) -> bool:
    """Whether `dc` left out only taps that the first unit did too, whose run has warned of them."""
    if check.name != "dc" or isinstance(evidence.dc, Unread):
        return False
    nulls = {measured.grey: measured.null for measured in evidence.dc}
    return {nulls[grey] for grey in check.unchecked_greys} == {NOT_ON_FIRST}


def warnings(evidence: Evidence, limits: Limits) -> list[str]:
    """Warn of each limit that was given and not checked, and of a leak that is only a guess."""
    unchecked = [check for check in judge(evidence, limits) if check.result == UNCHECKED]
    sentences = [
        f"the limit for {check.name} was not checked: {check.note}"
        for check in unchecked
        if check.name in limits.given and not _is_as_on_first(check, evidence)
    ]
    if isinstance(evidence.dc, Sequence) and isinstance(evidence.flickers, Sequence):
        dark = {one.grey: TOO_DARK.why for one in evidence.flickers if _is_too_dark(one, limits)}
        if dark and "flicker" in limits.given and not limits.first:
            sentences.append(f"{left_out(dark)}, so only the limit for dc holds there")
        guess = leak(evidence.dc, limits)
        if guess.result == FAIL:
            advice = "unless other units show the same"
            if not limits.first:
                advice += "; to find out, calibrate another as the first unit"
            sentences.append(f"dc: {guess.note}, {advice}")
    return sentences
