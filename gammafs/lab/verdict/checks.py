"""The checks that a unit must pass: pure functions of the evidence and the limits.

A check passes only on a measurement that is within its limit. One that is over a default by less
than the meter scatters is unchecked. docs/acceptance.md states the defaults.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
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

PASS, FAIL, UNCHECKED = "pass", "fail", "unchecked"
GIVEN, DEFAULT, FIRST_UNIT = "given", "default", "first unit"
_WHOSE = {GIVEN: "the limit", DEFAULT: "the default limit", FIRST_UNIT: "the first unit's limit"}

# For any unit. Errors are in levels of 255, flicker in percent, and white in cd/m².
_WORST_OF_RMS, _BANDING_LEVELS = 4, 6.5
_FLICKER, _WHITE, _CONTRAST = 8.0, 80.0, 70.0
# No sound grey keeps more DC than this, even on an unbalanced panel.
_MOST_DC_VOLTS = 0.3
# A later unit may have the first one's figure times this, plus that.
_LATER_RMS, _LATER_WORST, _LATER_FLICKER = (1.5, 2.0), (2.0, 8.0), (1.5, 4.0)
_LATER_DC_VOLTS, _DOUBTFUL_DC_VOLTS = (1.15, 0.075), (1.1, 0.035)
_LATER_WHITE, _LATER_CONTRAST = 0.6, 0.2
# Greys are alike if they rise by less than this share of what they should. A sound cell's may be,
# if they show within the second share of black or white.
_ALIKE, _FLAT_END = 1 / 7, 0.04
# The meter's scatter can make two that are close together seem to rise by this share.
_MAYBE_ALIKE = 1 / 3
# A sound grey's kick-back is this near to the line of all, plus this share of that line's rise.
_OFF_LINE_VOLTS, _BEND = 0.032, 0.07
# A line through fewer greys than this would hide one that is off it.
_LINE_GREYS = 4
# A first unit's bends alike, so only this much is left of a later one's.
_OFF_USUAL_VOLTS = 0.036
# A poor chip's offsets can put a later unit this far off, which is borne while no grey keeps more
# DC than the second.
_POOR_CHIP_VOLTS, _MILD_DC_VOLTS = 0.07, 0.09
# So many standard errors are put down to the meter.
_SURE = 3

Found = TypeVar("Found")


@dataclass(frozen=True)
class Check:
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


@dataclass(frozen=True)
class Limits:
    white_grey: int
    vcom_grey: int = 0
    # By the checks' names.
    given: Mapping[str, float] = field(default_factory=dict)
    in_candelas: bool = True
    # For a later unit: what is known of the first, and whether the two meters have one unit.
    first: Grade | None = None
    first_nulls: Mapping[int, Null] = field(default_factory=dict)
    has_firsts_unit: bool = True
    # Whether the run sets VCOM. If not, one that is a little off may be all that is wrong.
    sets_vcom: bool = True
    vcom_step_volts: float = 0.0
    # The number of a first unit's taps, once they are known to be as well placed as they can be.
    best_of_taps: int = 0

    @property
    def level(self) -> float:
        """One level of 255, in this panel's greys."""
        return self.white_grey / 255

    def passing(
        self, name: str, value: float, default: float, from_first: float | None = None
    ) -> Check:
        """A check that passes, with the limit that applies."""
        if name in self.given:
            return Check(name, PASS, value, self.given[name], GIVEN)
        if from_first is None or from_first == default:
            return Check(name, PASS, value, default, DEFAULT)
        return Check(name, PASS, value, from_first, FIRST_UNIT)

    def of_rms(self, value: float) -> Check:
        usual, own = default_tolerance(self.white_grey), None
        if self.first:
            own = min(usual, _widened(self.first.rms_error, _LATER_RMS, self.level))
        return self.passing("rms_error", value, usual, own)

    @property
    def tolerance(self) -> float:
        return float(self.of_rms(0).limit or 0)

    @property
    def least_flicker(self) -> tuple[float, str]:
        """The default limit for a grey without DC, and where that is from."""
        if theirs := self.first_nulls.get(self.vcom_grey):
            return _widened(theirs.least, _LATER_FLICKER), FIRST_UNIT
        return _FLICKER, DEFAULT

    def first_null(self, grey: int) -> Null | None:
        """The first unit's at this grey. Between two of its greys, it is between theirs."""
        greys = sorted(known := self.first_nulls)
        if grey in known or not (greys and greys[0] < grey < greys[-1]):
            return known.get(grey)
        figures = np.array([astuple(known[own]) for own in greys], float).T
        *between, kick_volts = (float(np.interp(grey, greys, own)) for own in figures)
        return replace(Null(*between), kick_volts=None if math.isnan(kick_volts) else kick_volts)

    def firsts_flicker(self, grey: int, floor: float, more_dc: tuple[float, float]) -> float | None:
        """What the first unit would have at this grey, with at least that floor, and more DC."""
        if not (usual := self.first_null(grey)):
            return None
        return math.hypot(max(floor, usual.least), usual.slope * _widened(usual.dc_volts, more_dc))


def judge(evidence: Evidence, limits: Limits) -> list[Check]:
    """Every check, made or not."""

    def of(found: Found | Ended | Unread, check: Callable[[Found, Limits], Check]) -> Check:
        return (
            ended(check.__name__, found)
            if isinstance(found, Ended | Unread)
            else check(found, limits)
        )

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
    if isinstance(step, Unread):
        return _unchecked(name, step.why)
    return Check(name, FAIL, note=step.why, suspects_unit=step.suspects_unit)


def _unchecked(name: str, why: str) -> Check:
    return Check(name, UNCHECKED, note=why)


def _widened(figure: float, rule: tuple[float, float], unit: float = 1.0) -> float:
    return rule[0] * abs(figure) + rule[1] * unit


def _failed(check: Check, what: str, cause: str = "", suspects_unit: bool = False) -> Check:
    """`what` has the value, and says on which side of the limit it is."""
    note = f"{what} {_WHOSE[str(check.source)]} of {check.limit:.4g}{cause}"
    return replace(check, result=FAIL, note=note, suspects_unit=suspects_unit)


def _at_most(check: Check, doubt: float, what: str, cause: str = "") -> Check:
    """`doubt` is how much of the value may be the meter's."""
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
    hint = "taps can do no better, so this design may need more of them, or a wider limit"
    return f"; these {limits.best_of_taps} {hint}" * bool(limits.best_of_taps)


def rms_error(grade: Grade, limits: Limits) -> Check:
    error, tolerance = grade.rms_error, limits.tolerance
    check = limits.of_rms(error)
    is_clear = error > math.hypot(tolerance, 1.5 * grade.uncertainty)
    from_first = check.source == FIRST_UNIT
    if error <= tolerance:
        return check
    note = f"the error of {error:.2f} grey levels RMS is over the tolerance of {tolerance:.3g}"
    note += f", but the meter's own {grade.uncertainty:.2f} may explain that" * (not is_clear)
    note += ", which is from the first unit" * from_first
    note += _no_better(limits) * is_clear
    is_borne = from_first and not is_clear and error <= default_tolerance(limits.white_grey)
    return replace(check, result=UNCHECKED if is_borne else FAIL, note=note, suspects_unit=is_clear)


def worst_error(grade: Grade, limits: Limits) -> Check:
    at, usual = grade.worst_place, default_tolerance(limits.white_grey)
    error, grey = abs(float(grade.errors[at])), int(grade.greys[at])
    # Whoever allows a wider RMS error expects a wider worst one.
    wider = max(1, limits.given.get("rms_error", 0) / usual)
    default, own = round(wider * _WORST_OF_RMS * usual, 2), None
    if first := limits.first:
        theirs = float(first.errors[first.worst_place])
        own = min(default, wider * _widened(theirs, _LATER_WORST, limits.level))
    check = replace(limits.passing("worst_error", error, default, own), grey=grey)
    what = f"grey {grey} is {error:.1f} grey levels off, over"
    most = np.abs(grade.errors) + grade.doubts * (grade.greys <= grade.blind_grey)
    left = grade.greys[grade.read & (most > float(check.limit or 0)) & (grade.greys != grey)]
    cause = _no_better(limits) * (grade.rms_error <= limits.tolerance)  # Or rms_error says it.
    return _over_all([_at_most(check, _SURE * grade.doubts[at], what, cause), *_unresolved(left)])


def _unresolved(greys: Iterable[float]) -> list[Check]:
    return [Check("", UNCHECKED, grey=int(g), note="not resolved by the meter") for g in greys]


def contrast_response(grade: Grade, limits: Limits) -> Check:
    """DICOM's. It has no default limit, since that depends on what the display is for."""
    value = grade.contrast_response_error or 0
    if "contrast_response" not in limits.given:
        return Check("contrast_response", UNCHECKED, value, note="no limit is given for it")
    # Two neighbouring test greys may each be off by the typical doubt, in opposite directions.
    doubt = 100 * _SURE * math.sqrt(2) * grade.uncertainty / (limits.white_grey / (DICOM_GREYS - 1))
    what = f"DICOM's contrast response is up to {value:.0f}% off, over"
    return _at_most(limits.passing("contrast_response", value, 0), doubt, what)


def banding(grade: Grade, limits: Limits) -> Check:
    """The most levels that are lost among greys which look alike. It takes a close sweep."""
    if not (inner := _inner(grade)).any():
        return _unchecked("banding", "no grey lies between black and white")
    greys, doubts = grade.greys[inner], grade.doubts[inner]
    apart, rise = (own - own[:, None] for own in (greys, greys + grade.errors[inner]))
    lost = np.where((apart > 0) & (rise < _ALIKE * apart), apart - rise, 0)
    doubt = _SURE * np.hypot(doubts, doubts[:, None]) * (lost > 0)
    at = np.unravel_index(np.argmax(lost - doubt), lost.shape)
    low, high = (int(greys[n]) for n in at)
    check = limits.passing("banding", float(lost[at]), round(_BANDING_LEVELS * limits.level, 2))
    what = f"greys {low} and {high} are {lost[at]:.1f} levels closer than they should be, over"
    cause = "; the string is shorted there, or a video bit is stuck"
    check = _at_most(replace(check, grey=low if lost[at] else None), doubt[at], what, cause)
    as_black = (grade.greys > _FLAT_END * limits.white_grey) & (grade.greys <= grade.blind_grey / 2)
    return _over_all([check, *_unresolved(grade.greys[as_black])])


def _inner(grade: Grade) -> NDArray[np.bool_]:
    return np.asarray(
        np.abs((grade.greys + grade.errors) / grade.greys[-1] - 0.5) <= 0.5 - _FLAT_END
    )


def band_edges(grade: Grade, limits: Limits) -> list[int]:
    """The greys to read beside those that look alike, if their number decides `banding`."""
    if (check := banding(grade, limits)).result == FAIL:
        return []
    greys, step = grade.greys.astype(int), max(1, round(2 * limits.level))
    alike = np.diff(greys + grade.errors) < _MAYBE_ALIKE * np.diff(greys)
    inner, edges = _inner(grade), set[int]()
    for at in np.flatnonzero(alike & inner[:-1] & inner[1:]):
        edges |= {*range(greys[at], greys[at - 1], -step)}
        edges |= {*range(greys[at + 1], greys[at + 2], step)}
    if (limit := check.limit or math.inf) < _BANDING_LEVELS * limits.level:
        # A band as narrow as this limit could lie between two greys of the survey.
        edges |= {*range(0, limits.white_grey, max(round(limits.level), int(limit / 2), 1))}
    return sorted(edges - {*greys})


def white(grade: Grade, limits: Limits) -> Check:
    """It never suspects the unit, and nor does `contrast`: a probe that is askew reads the same."""
    light, own = float(grade.luminance[-1]), None
    if limits.first and limits.has_firsts_unit:
        own = _LATER_WHITE * float(limits.first.luminance[-1])
    check = limits.passing("white", light, _WHITE, own)
    if check.source == DEFAULT and not limits.in_candelas:
        other = ", and is not the first unit's" * bool(limits.first)
        why = f"the meter does not read cd/m2{other}; give --white in its unit"
        return Check("white", UNCHECKED, light, note=why)
    if light >= float(check.limit or 0):
        return check
    cause = "; the backlight is dim, or the probe is filtered or off the panel"
    return _failed(check, f"white reads {light:.4g}, under", cause)


def contrast(grade: Grade, limits: Limits) -> Check:
    own = _LATER_CONTRAST * _contrasts(limits.first)[0] if limits.first else None
    least, seen, most = _contrasts(grade)
    check = limits.passing("contrast", seen, _CONTRAST, own)
    limit = float(check.limit or 0)
    if (seen if check.source == GIVEN else most) < limit:
        cause = "; the panel leaks light, or other light reaches the probe"
        return _failed(check, f"{seen:.0f}:1 is under", cause)
    if least < limit and (most > 2 * least or seen < limit):
        why = f"the meter resolves black too coarsely to show more than {least:.0f}:1"
        return replace(check, result=UNCHECKED, note=why)
    return check


def _contrasts(grade: Grade) -> list[float]:
    """The least contrast that the readings allow, the one that they show, and the most."""
    top, black = float(grade.luminance[-1]), max(float(grade.luminance[0]), 0)
    doubt = max(_SURE * float(grade.sigmas[0]), 1e-6 * top)
    return [top / own if own > 0 else math.inf for own in (black + doubt, black, black - doubt)]


def pins(unproved: Sequence[str], _: Limits | None = None) -> Check:
    why = (
        f"{', '.join(unproved)} cannot be seen to follow: the limits and the taps' order let a "
        "pin move too little to change its grey"
    )
    return _unchecked("pins", why) if unproved else Check("pins", PASS)


def vcom(creep: Creep, _: Limits) -> Check:
    check = Check("vcom", PASS, 1000 * creep.volts, 1000 * creep.most_volts, DEFAULT)
    note = (
        f"the best VCOM is still creeping, by {check.value:.0f} mV between two looks; let the "
        "panel run until its trapped charge has gone, and try again"
    )
    return replace(check, result=FAIL, note=note) if creep.volts > creep.most_volts else check


def _lowest(flickers: Sequence[GreyFlicker]) -> float:
    return min((one.percent for one in flickers if not isinstance(one.percent, Unread)), default=0)


def _flicker_limit(one: GreyFlicker, limits: Limits) -> Check:
    """A first unit has a default limit only at VCOM's grey."""
    floor, source = limits.least_flicker
    limit = limits.firsts_flicker(one.grey, floor, _LATER_DC_VOLTS)
    if one.grey == limits.vcom_grey:
        # VCOM's steps leave some DC, which is no fault of the unit's.
        null = one.null if isinstance(one.null, Null) else None
        if not null and (usual := limits.first_null(one.grey)):
            null = replace(usual, dc_volts=limits.vcom_step_volts)
        limit = math.hypot(floor, null.slope * null.dc_volts if null else 0)
    if "flicker" in limits.given:
        limit, source = limits.given["flicker"], GIVEN
    return Check("flicker", PASS, None, limit, source if limit else None, one.grey)


def flicker(flickers: Sequence[GreyFlicker], limits: Limits) -> Check:
    return _over_all([flicker_at(one, limits) for one in flickers])


def _over_all(each: Sequence[Check]) -> Check:
    """Of the grey that comes nearest to its limit. It passes only if no grey was left out."""

    def rank(check: Check) -> tuple[bool, bool, float]:
        share = (check.value or 0) / check.limit if check.limit else -1
        return check.result == FAIL, check.suspects_unit, share

    worst = max(each, key=rank)
    left = {one.grey: str(one.note) for one in each if one.result == UNCHECKED and one.grey}
    if worst.result == FAIL or not left:
        return worst
    return replace(worst, result=UNCHECKED, note=left_out(left))


def left_out(why_by_grey: Mapping[Any, str]) -> str:
    """For example, "greys 32, 64 are too dark for the meter"."""
    parts = []
    for why in dict.fromkeys(why_by_grey.values()):
        *greys, last = (str(grey) for grey, own in why_by_grey.items() if own == why)
        parts.append(
            f"greys {', '.join([*greys, last])} are {why}" if greys else f"grey {last} is {why}"
        )
    return "; ".join(parts)


def flicker_at(one: GreyFlicker, limits: Limits) -> Check:
    check, percent = _flicker_limit(one, limits), one.percent
    if not check.limit and limits.first_nulls and percent != TOO_DARK:
        return replace(check, result=UNCHECKED, note="not in the first unit's record")
    if percent == OVER_RANGE and check.limit:
        # The valley's shape also holds over the meter's range.
        likely = one.null.flicker(one.null.dc_volts) if isinstance(one.null, Null) else 0
        if likely > check.limit:
            cause = "; that is more than the meter reads, and is from the slope of its valley"
            return _flickers_at_most(replace(check, value=likely), one.noise, limits, cause)
    if isinstance(percent, Unread):
        if percent == OVER_RANGE and (
            check.source == GIVEN or (check.limit and one.null == NOT_READ)
        ):
            what = f"grey {one.grey} flickers by more than the meter reads, which may be over"
            return _failed(check, what, "; the meter's range may be too short")
        return replace(check, result=UNCHECKED, note=percent.why)
    return _flickers_at_most(replace(check, value=percent), one.noise, limits)


def _flickers_at_most(check: Check, noise: FlickerNoise, limits: Limits, cause: str = "") -> Check:
    value, limit, background = float(check.value or 0), check.limit or math.inf, noise.background
    if value <= limit:
        return check
    what = f"grey {check.grey} flickers by {value:.3g}%, over"
    if isinstance(background, Unread):
        return _failed(check, what, f", but a flat grey to compare it with is {background.why}")
    doubt = background + _SURE * noise.sigma(value)
    if background >= limit >= value - doubt:
        # At this light, no unit could be seen to pass.
        if check.grey == limits.vcom_grey:
            return _failed(check, what, f"; {_ripple(background)}")
        return replace(check, result=UNCHECKED, value=None, note=TOO_DARK.why)
    if value - doubt > limit and not (limits.sets_vcom or check.source == GIVEN):
        return _failed(check, what, ", but VCOM may only need trimming")
    if value - doubt > limit:
        return _failed(check, what, cause, suspects_unit=True)
    noisy = f"a flat grey reads {background:.2g}%, which with the meter's scatter"
    return _failed(check, what, f", but {noisy} may explain the excess")


def _ripple(background: float) -> str:
    return (
        f"a flat grey flickers by {background:.3g}%, which no DC can cause: the light ripples, as "
        "that of a dimmed backlight or a lamp does; or this grey is too dark for the meter; or the "
        "panel flickers on any picture"
    )


def warnings(evidence: Evidence, limits: Limits) -> list[str]:
    """Of a limit that was given and not checked, and of a leak that is only a guess."""
    checks = judge(evidence, limits)
    left = (check for check in checks if check.result == UNCHECKED and check.name in limits.given)
    found = [f"the limit for {check.name} was not checked: {check.note}" for check in left]
    if (
        isinstance(evidence.stepped, Sequence)
        and (guess := leak(evidence.stepped, limits)).result == FAIL
    ):
        advice = "unless other units show the same" + (
            "; to find out, calibrate another as the first unit" * (not limits.first)
        )
        found.append(f"dc: {guess.note}, {advice}")
    return found


def light(flat: float | Unread, limits: Limits) -> Ended | None:
    """The end of a run in whose light no unit could pass. `flat` is VCOM's grey's background."""
    limit = _flicker_limit(GreyFlicker(limits.vcom_grey, NOT_READ), limits).limit or 0
    if isinstance(flat, Unread) or flat - _SURE * FlickerNoise().sigma(flat) <= limit:
        return None
    return Ended(f"{_ripple(flat)}; the limit is {limit:.3g}%")


def doubts_dc(flickers: Sequence[GreyFlicker], limits: Limits) -> bool:
    """Whether a grey may have enough more DC than the first unit's for a pin to be leaking."""
    floor = _lowest(flickers)
    return any(
        one.percent == OVER_RANGE if isinstance(one.percent, Unread) else one.percent > usual
        for one in flickers
        if one.grey != limits.vcom_grey
        and (usual := limits.firsts_flicker(one.grey, floor, _DOUBTFUL_DC_VOLTS))
    )


def dc(flickers: Sequence[GreyFlicker], limits: Limits) -> Check:
    """Fails a grey whose DC is too great, or out of line with the first unit's."""
    each = [_dc_at(one, _widened(_lowest(flickers), _LATER_FLICKER), limits) for one in flickers]
    if len(_firsts_kicks(flickers, limits)) >= _LINE_GREYS:
        found = leak(flickers, limits)
        each += [found] * (found.result != PASS or "dc" not in limits.given)
    return _over_all(each)


def may_leak(flickers: Sequence[GreyFlicker], limits: Limits) -> bool:
    """Whether a grey has DC that must not be balanced away. A tight limit for `dc` has no say."""
    floor, plain = _widened(_lowest(flickers), _LATER_FLICKER), replace(limits, given={})
    each = [leak(flickers, limits), *(_dc_at(one, floor, plain) for one in flickers)]
    return any(check.result == FAIL for check in each)


def why_no_null(one: GreyFlicker) -> str:
    unread = one.null.lowest if isinstance(one.null, Bracket) else one.null
    return unread.why if isinstance(unread, Unread) else "without a clear minimum"


def _dc_at(one: GreyFlicker, floor: float, limits: Limits) -> Check:
    """A sound grey can be brought under the flicker `floor`."""
    null, cause = one.null, "; a pin leaks, or the taps need --balance"
    check = replace(limits.passing("dc", 0, 1000 * _MOST_DC_VOLTS), value=None, grey=one.grey)
    limit = float(check.limit or 0)
    if isinstance(null, Null):
        what = f"grey {one.grey} keeps {(value := 1000 * abs(null.dc_volts)):.0f} mV of DC, over"
        return _at_most(replace(check, value=value), 1000 * null.doubt_volts, what, cause)
    left = replace(check, result=UNCHECKED, note=why_no_null(one))
    if isinstance(null, Unread):
        return left
    if (most := 1000 * max(-null.low_volts, null.high_volts)) <= limit:
        return replace(check, value=most)
    if (least := 1000 * max(null.low_volts, -null.high_volts)) > limit:
        what = f"grey {one.grey} keeps at least {least:.0f} mV of DC, over"
        return _at_most(replace(check, value=least), 0, what, cause)
    if most < math.inf or limit > 1000 * _MOST_DC_VOLTS:
        return left
    if isinstance(null.lowest, Unread):
        what = f"grey {one.grey} is {null.lowest.why} at any VCOM near by, so its DC may be over"
        return _failed(check, what, f"{cause}, or the meter's range is too short")
    if isinstance(flat := one.noise.background, Unread) or null.lowest <= floor + flat:
        return left
    what = f"no VCOM near by stops grey {one.grey}'s flicker, so its DC is over"
    return _failed(check, what, cause, suspects_unit=True)


def _firsts_kicks(flickers: Sequence[GreyFlicker], limits: Limits) -> dict[int, float]:
    """At the greys whose kick-back is known of this unit too."""
    theirs = {grey: limits.first_null(grey) for grey in nulls_of(flickers)}
    return {g: one.kick_volts for g, one in theirs.items() if one and one.kick_volts is not None}


def leak(flickers: Sequence[GreyFlicker], limits: Limits) -> Check:
    """Of the grey whose kick-back, less the first unit's, is furthest from the others' line.

    That is DC which a pin adds. Without a first unit's, the line is a guess, and may only warn.
    """
    nulls, theirs = nulls_of(flickers), _firsts_kicks(flickers, limits)
    allowed, least = _OFF_USUAL_VOLTS, limits.given.get("dc", 0) / 1000
    if len(theirs) < _LINE_GREYS:
        theirs, allowed = dict.fromkeys(nulls, 0.0), _OFF_LINE_VOLTS
    elif all(abs(one.dc_volts) <= _MILD_DC_VOLTS for one in nulls.values()):
        least = max(least, _POOR_CHIP_VOLTS)
    if len(theirs) < _LINE_GREYS:
        return _unchecked("dc", "the best VCOM was found for too few greys")
    greys, kicks = np.array([(g, (nulls[g].kick_volts or 0) - own) for g, own in theirs.items()]).T
    line = np.vander(greys, 2)
    pull = line @ np.linalg.pinv(line)
    allowed += _BEND * np.ptp(pull @ kicks)
    # A grey draws the line towards itself, and the more so the nearer it is to an end.
    off, left = np.abs(kicks - pull @ kicks), 1 - np.diag(pull)
    at = int(np.argmax(off / np.sqrt(left)))
    grey, off_mv = int(greys[at]), float(1000 * off[at] / left[at])
    limit = round(1000 * max(allowed / left[at], least))
    check = Check(
        "dc", PASS, off_mv, limit, GIVEN if limit == limits.given.get("dc") else DEFAULT, grey
    )
    what = f"the DC at grey {grey} is {off_mv:.0f} mV out of line with the others', over"
    doubt = 1000 * max(one.doubt_volts for one in nulls.values())
    return _at_most(check, doubt, what, "; a pin of the tap there leaks, or is loaded")
