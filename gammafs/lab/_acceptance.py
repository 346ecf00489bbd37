"""The checks that a unit must pass, and their limits. docs/acceptance.md states the defaults.

A limit that is given holds as it stands. A default fails only what the meter's scatter cannot
explain, so that a sound unit never meets it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from gammafs.errors import Failure
from gammafs.lab import _default_tolerance
from gammafs.lab._grey_flicker import GreyFlicker, out_of_line
from gammafs.lab.grading import Grade, check_tolerance
from gammafs.lab.station import UnitFault
from gammafs.lab.vcom_trim import _MOST_DC_VOLTS

PASS, FAIL, UNCHECKED = "pass", "fail", "unchecked"
GIVEN, DEFAULT, FIRST_UNIT = "given", "default", "first unit"

# For any unit. Errors are in levels of 255, flicker in percent, and white in cd/m².
_WORST_OF_RMS, _BANDING_LEVELS = 4, 6.5
_FLICKER, _WHITE, _CONTRAST = 8.0, 80.0, 70.0
# Whoever allows a wider worst error than this allows bands too.
_WIDE_WORST_LEVELS = 10
# A later unit may have the first one's figure times this, plus that.
_LATER_RMS, _LATER_WORST, _LATER_FLICKER = (1.5, 2.0), (2.0, 8.0), (1.5, 4.0)
_LATER_DC_VOLTS, _DOUBTFUL_DC_VOLTS = (1.15, 0.075), (1.1, 0.035)
_LATER_WHITE, _LATER_CONTRAST = 0.6, 0.2
# Greys are alike if they rise by less than this share of what they should. A sound cell's may be,
# if they show within the second share of black or white.
_ALIKE, _FLAT_END = 1 / 7, 0.04
# The meter's scatter can make two that are close together seem to rise by this share.
_MAYBE_ALIKE = 1 / 3
# So many standard errors are put down to the meter, whose flicker may scatter by this share.
_SURE, _FLICKER_NOISE = 3, 0.05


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
    # Whether the bench is ruled out as the cause of its failure.
    blames_unit: bool = False


def unchecked(name: str, why: str) -> Check:
    return Check(name, UNCHECKED, note=why)


def failure_of(checks: Sequence[Check]) -> Failure | None:
    failed = [check for check in checks if check.result == FAIL]
    kind = UnitFault if any(check.blames_unit for check in failed) else Failure
    return kind("; ".join(f"{c.name}: {c.note}" for c in failed)) if failed else None


def _widened(figure: float, rule: tuple[float, float], unit: float = 1.0) -> float:
    return rule[0] * abs(figure) + rule[1] * unit


def _lowest(flickers: Sequence[GreyFlicker]) -> float:
    return min(one.flicker for one in flickers if one.flicker is not None)


def _failed(check: Check, what: str, cause: str = "", blames_unit: bool = False) -> Check:
    """`what` has the value, and says on which side of the limit it is."""
    whose = {GIVEN: "the limit", DEFAULT: "the default limit", FIRST_UNIT: "the first unit's limit"}
    note = f"{what} {whose[str(check.source)]} of {check.limit:.4g}{cause}"
    return replace(check, result=FAIL, note=note, blames_unit=blames_unit)


@dataclass(frozen=True)
class Acceptance:
    white_grey: int
    vcom_grey: int
    # By the checks' names.
    given: Mapping[str, float]
    in_candelas: bool
    # For a later unit: what is known of the first, and whether the two meters have one unit.
    first: Grade | None = None
    first_flickers: Mapping[int, GreyFlicker] = field(default_factory=dict)
    has_firsts_unit: bool = True

    @property
    def _unit(self) -> float:
        return self.white_grey / 255

    def _limit(
        self, name: str, value: float, default: float, from_first: float | None = None
    ) -> Check:
        """A check that passes."""
        if name in self.given:
            return Check(name, PASS, value, self.given[name], GIVEN)
        if from_first is None or from_first == default:
            return Check(name, PASS, value, default, DEFAULT)
        return Check(name, PASS, value, from_first, FIRST_UNIT)

    def _rms_limit(self, value: float = 0.0) -> Check:
        usual, own = _default_tolerance(self.white_grey), None
        if self.first:
            own = min(usual, _widened(self.first.rms_error, _LATER_RMS, self._unit))
        return self._limit("rms_error", value, usual, own)

    @property
    def tolerance(self) -> float:
        return float(self._rms_limit().limit or 0)

    def of_gamma(self, grade: Grade) -> list[Check]:
        return [self._rms_error(grade), self._worst_error(grade)]

    def _rms_error(self, grade: Grade) -> Check:
        check = self._rms_limit(grade.rms_error)
        try:
            check_tolerance(grade, self.tolerance)
        except Failure as failure:
            proved, note = isinstance(failure, UnitFault), str(failure)
            if check.source == FIRST_UNIT:
                if not proved and grade.rms_error <= _default_tolerance(self.white_grey):
                    return check
                note += ", which is from the first unit"
            return replace(check, result=FAIL, note=note, blames_unit=proved)
        return check

    def _worst_error(self, grade: Grade) -> Check:
        at, usual = grade._worst, _default_tolerance(self.white_grey)
        error, doubt = abs(float(grade.errors[at])), grade._each(grade._doubts)[at]
        # Whoever allows a wider RMS error expects a wider worst one.
        wider = max(1, self.given.get("rms_error", 0) / usual)
        default, own = round(wider * _WORST_OF_RMS * usual, 2), None
        if first := self.first:
            theirs = float(first.errors[first._worst])
            own = min(default, wider * _widened(theirs, _LATER_WORST, self._unit))
        check = replace(self._limit("worst_error", error, default, own), grey=int(grade.greys[at]))
        what = f"grey {check.grey} is {error:.1f} grey levels off, over"
        return _at_most(check, _SURE * doubt, what)

    def of_banding(self, grade: Grade) -> Check:
        """The most levels that are lost among greys which look alike. It takes a close sweep."""
        if self.given.get("worst_error", 0) > (wide := _WIDE_WORST_LEVELS * self._unit):
            return unchecked("banding", f"the limit for worst_error is over {wide:.3g}")
        if not (inner := self._inner(grade)).any():
            return unchecked("banding", "no grey lies between black and white")
        greys, doubts = grade.greys[inner], grade._each(grade._doubts)[inner]
        apart, rise = (own - own[:, None] for own in (greys, greys + grade.errors[inner]))
        lost = np.where((apart > 0) & (rise < _ALIKE * apart), apart - rise, 0)
        doubt = _SURE * np.hypot(doubts, doubts[:, None]) * (lost > 0)
        at = np.unravel_index(np.argmax(lost - doubt), lost.shape)
        low, high = (int(greys[n]) for n in at)
        check = self._limit("banding", float(lost[at]), round(_BANDING_LEVELS * self._unit, 2))
        what = f"greys {low} and {high} are {lost[at]:.1f} levels closer than they should be, over"
        cause = "; the string is shorted there, or a video bit is stuck"
        return _at_most(replace(check, grey=low if lost[at] else None), doubt[at], what, cause)

    def _inner(self, grade: Grade) -> NDArray[np.bool_]:
        return np.abs((grade.greys + grade.errors) / self.white_grey - 0.5) <= 0.5 - _FLAT_END

    def band_edges(self, grade: Grade) -> list[int]:
        """The greys to read beside those that look alike, if their number decides the check."""
        if self.of_banding(grade).result != PASS:
            return []
        greys, step = grade.greys.astype(int), max(1, round(2 * self._unit))
        alike = np.diff(greys + grade.errors) < _MAYBE_ALIKE * np.diff(greys)
        inner, edges = self._inner(grade), set[int]()
        for at in np.flatnonzero(alike & inner[:-1] & inner[1:]):
            edges |= {*range(greys[at], greys[at - 1], -step)}
            edges |= {*range(greys[at + 1], greys[at + 2], step)}
        return sorted(edges - {*greys})

    def of_light(self, grade: Grade) -> list[Check]:
        """Neither blames the unit: a probe that is askew or unshaded reads the same."""
        return [self._white(grade), self._contrast(grade)]

    def _white(self, grade: Grade) -> Check:
        white, own = float(grade.luminance[-1]), None
        if self.first and self.has_firsts_unit:
            own = _LATER_WHITE * float(self.first.luminance[-1])
        check = self._limit("white", white, _WHITE, own)
        if check.source == DEFAULT and not self.in_candelas:
            other = ", and is not the first unit's" * bool(self.first)
            why = f"the meter does not read cd/m2{other}; give --white in its unit"
            return replace(unchecked("white", why), value=white)
        if white >= float(check.limit or 0):
            return check
        cause = "; the backlight is dim, or the probe is filtered or off the panel"
        return _failed(check, f"white reads {white:.4g}, under", cause)

    def _contrast(self, grade: Grade) -> Check:
        white, black, own = float(grade.luminance[-1]), float(grade.luminance[0]), None
        if self.first:
            own = _LATER_CONTRAST * _contrast_within(self.first)[0]
        (least, most), seen = _contrast_within(grade), white / black if black > 0 else math.inf
        check = self._limit("contrast", seen, _CONTRAST, own)
        limit, is_given = float(check.limit or 0), check.source == GIVEN
        if (seen if is_given else most) < limit:
            cause = "; the panel leaks light, or other light reaches the probe"
            return _failed(check, f"{seen:.0f}:1 is under", cause)
        if least < limit and most > 2 * least:
            why = f"the meter resolves black too coarsely to show more than {least:.0f}:1"
            return replace(check, result=UNCHECKED, note=why)
        return check

    @property
    def _least_flicker(self) -> tuple[float, str]:
        """The default limit for a grey without DC, and where that is from."""
        theirs = self.first_flickers.get(self.vcom_grey)
        if theirs and theirs.least is not None:
            return _widened(theirs.least, _LATER_FLICKER), FIRST_UNIT
        return _FLICKER, DEFAULT

    def flicker_limits(self, flickers: Sequence[GreyFlicker]) -> list[Check]:
        """A check for each grey. A first unit has a default limit only at VCOM's."""
        (floor, source), checks = self._least_flicker, []
        for one in flickers:
            limit = self._firsts_flicker(one.grey, floor, _LATER_DC_VOLTS)
            if one.grey == self.vcom_grey:
                # VCOM's steps leave some DC, which is no fault of the unit's.
                limit = math.hypot(floor, (one.slope or 0) * (one.dc_volts or 0))
            check = Check("flicker", PASS, one.flicker, limit, (limit and source) or None, one.grey)
            if "flicker" in self.given:
                check = replace(check, limit=self.given["flicker"], source=GIVEN)
            checks.append(check)
        return checks

    def of_flicker(self, flickers: Sequence[GreyFlicker], grade: Grade) -> Check:
        """Of the grey that comes nearest to its limit."""
        each = self.flicker_limits(flickers)
        # Over the meter's range, a default limit may be too.
        judged = [
            check
            for check, one in zip(each, flickers, strict=True)
            if check.limit and check.value is not None
            if check.value < math.inf
            or check.source == GIVEN
            or check.limit < one.likely < math.inf
        ]
        check = max(judged, key=lambda one: (one.value or 0) / (one.limit or 1))
        check = _flickers_at_most(check, grade, _lowest(flickers))
        left = [str(one.grey) for one in each if one not in judged and (self.first or one.limit)]
        if left and check.result == PASS:
            has_limits = all(one.limit for one in each)
            why = "the meter cannot read it" if has_limits else "the first unit's record lacks it"
            return replace(check, result=UNCHECKED, note=f"at greys {', '.join(left)}, {why}")
        return check

    def doubts_dc(self, flickers: Sequence[GreyFlicker]) -> bool:
        """Whether a grey has enough more DC than the first unit's for a pin to be leaking."""
        floor = _lowest(flickers)
        return any(
            one.flicker > (self._firsts_flicker(one.grey, floor, _DOUBTFUL_DC_VOLTS) or math.inf)
            for one in flickers
            if one.flicker and one.grey != self.vcom_grey
        )

    def _firsts_flicker(
        self, grey: int, floor: float, more_dc: tuple[float, float]
    ) -> float | None:
        """What the first unit would have at this grey, with that floor and more DC."""
        usual = self.first_flickers.get(grey)
        if not usual or not usual.slope or usual.dc_volts is None:
            return None
        return math.hypot(floor, usual.slope * _widened(usual.dc_volts, more_dc))

    def of_dc(self, flickers: Sequence[GreyFlicker], grade: Grade) -> Check:
        """Fails a grey whose DC is gross, or beyond finding, or out of line with the others'."""
        if self.allows_dc:
            return unchecked("dc", f"the limit for flicker is over {_FLICKER:g}")
        most_mv, found = 1000 * _MOST_DC_VOLTS, []
        cause = "; a pin leaks, or the taps need --balance"
        floor = _lowest(flickers)
        for one in flickers:
            if one.dc_volts is not None:
                check = Check("dc", PASS, 1000 * abs(one.dc_volts), most_mv, DEFAULT, one.grey)
                what = f"grey {one.grey} keeps {check.value:.0f} mV of DC, over"
                found.append(_at_most(check, 1000 * one.doubt_volts, what, cause))
            elif one.least is not None and one.least > _widened(floor, _LATER_FLICKER):
                check = Check("dc", PASS, one.least, *self._least_flicker, one.grey)
                why = f", and no VCOM within {most_mv:.0f} mV stops that{cause}"
                check = _flickers_at_most(check, grade, math.inf, why)
                is_proved = check.blames_unit and one.least < math.inf
                found.append(replace(check, value=None, limit=most_mv, blames_unit=is_proved))
        found.append(self.of_leak(flickers))
        return max(reversed(found), key=lambda check: (check.result == FAIL, check.blames_unit))

    @property
    def allows_dc(self) -> bool:
        return self.given.get("flicker", 0) > _FLICKER

    def of_leak(self, flickers: Sequence[GreyFlicker]) -> Check:
        if not (found := out_of_line(flickers, self.first_flickers)):
            return unchecked("dc", "the best VCOM was found for fewer than four greys")
        grey, millivolts = found[0], 1000 * found[1]
        check = replace(self._limit("dc", millivolts, round(1000 * found[2])), grey=grey)
        what = f"the DC at grey {grey} is {millivolts:.0f} mV out of line with the others', over"
        doubt = 1000 * max(one.doubt_volts for one in flickers)
        return _at_most(check, doubt, what, "; a pin of the tap there leaks, or is loaded")


def _at_most(check: Check, doubt: float, what: str, cause: str = "") -> Check:
    """`doubt` is how much of the value may be the meter's."""
    over = float(check.value or 0) - float(check.limit or 0)
    if over > doubt:
        return _failed(check, what, cause, blames_unit=True)
    if over > 0 and check.source == GIVEN:
        return _failed(check, what, ", but the meter's scatter may explain that")
    return check


def _flickers_at_most(check: Check, grade: Grade, least: float, cause: str = "") -> Check:
    """No more than `least` of the flicker can be a lamp's."""
    value, limit = float(check.value or 0), float(check.limit or 0)
    amount = "more than the meter reads" if value == math.inf else f"{value:.3g}%"
    what = f"grey {check.grey} flickers by {amount}, over"
    check = _at_most(check, _SURE * _FLICKER_NOISE * limit, what, cause)
    # Light from outside is at most all of black, and can swing by twice its own mean.
    light = np.interp(check.grey or 0, grade.greys, grade.luminance)
    stray = 200 * max(grade.luminance[0], 0) / max(light, 1e-12)
    if check.blames_unit and value - min(stray, least) < limit:
        note = f"{check.note}, but light from outside may explain that"
        return replace(check, note=note, blames_unit=False)
    return check


def _contrast_within(grade: Grade) -> tuple[float, float]:
    """The least and the most that the readings allow."""
    white, black = float(grade.luminance[-1]), max(float(grade.luminance[0]), 0)
    doubt = max(_SURE * grade._black_sigma, 1e-6 * white)
    return white / (black + doubt), white / (black - doubt) if black > doubt else math.inf
