"""The limits that a unit is held to: given by the user, taken from a first unit, or defaults.

docs/acceptance.md states the defaults.
"""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gammafs.lab import default_tolerance
from gammafs.lab.verdict.evidence import Grade, GreyFlicker, Null, Rough

# Where a limit is from.
GIVEN = "given"
DEFAULT = "default"
FIRST_UNIT = "first unit"

# So many standard errors are put down to the meter.
SURE_SIGMAS = 3
# Greys within this share of the scale of each other count as one.
SAME_GREY = 1 / 64


class Margin(NamedTuple):
    """How far a later unit may exceed a figure of the first unit's."""

    times: float
    plus: float

    def widen(self, figure: float, unit: float = 1.0) -> float:
        """The limit that follows from `figure`. `plus` is counted in `unit`."""
        return self.times * abs(figure) + self.plus * unit


# The defaults for any unit catch only what is plainly bad. Levels are of 255.
BANDING_LEVELS = 6.5
_FLICKER_PERCENT = 8.0
_WHITE_CANDELAS = 80.0
_CONTRAST = 70.0
# The worst grey may be off by this many times the limit for the RMS error.
_WORST_OF_RMS = 4
# No sound grey keeps more DC than this, even on an unbalanced panel.
MOST_DC_VOLTS = 0.3

# The defaults for a later unit follow from the first unit's figures.
_LATER_RMS_LEVELS = Margin(times=1.5, plus=2.0)
_LATER_WORST_LEVELS = Margin(times=2.0, plus=8.0)
LATER_FLICKER_PERCENT = Margin(times=1.5, plus=4.0)
_LATER_DC_VOLTS = Margin(times=1.15, plus=0.075)
_LATER_WHITE_SHARE = 0.6
_LATER_CONTRAST_SHARE = 0.2


@dataclass(frozen=True)
class Limit:
    """One check's limit, and where that is from. Without a value, the check has no limit."""

    value: float | None
    source: str | None


@dataclass(frozen=True)
class Limits:
    """All that decides a unit's limits. Each `for_` method returns the limit of one check."""

    white_grey: int
    vcom_grey: int = 0
    # The user's limits, by the checks' names.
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
    # The first unit's DC at the taps where flicker could not place it exactly.
    first_roughs: Mapping[int, Rough] = field(default_factory=dict)
    # If the chips are in another picture mode than the one that they are judged for, that in words.
    other_mode: str | None = None

    @property
    def level(self) -> float:
        """One level of 255, in this panel's greys."""
        return self.white_grey / 255

    @property
    def tolerance(self) -> float:
        """The limit for the RMS error, as a plain number."""
        return float(self.for_rms_error().value or 0)

    def is_same_grey(self, one: int, other: int) -> bool:
        return abs(one - other) <= SAME_GREY * (self.white_grey + 1)

    def _choose(self, name: str, default: float, from_first: float | None = None) -> Limit:
        """The given limit if there is one, or else the first unit's, or else the default."""
        if name in self.given:
            return Limit(self.given[name], GIVEN)
        if from_first is None or from_first == default:
            return Limit(default, DEFAULT)
        return Limit(from_first, FIRST_UNIT)

    def for_rms_error(self) -> Limit:
        default, from_first = default_tolerance(self.white_grey), None
        if self.first:
            from_first = min(default, _LATER_RMS_LEVELS.widen(self.first.rms_error, self.level))
        return self._choose("rms_error", default, from_first)

    def for_worst_error(self) -> Limit:
        usual_rms = default_tolerance(self.white_grey)
        # Whoever allows a wider RMS error expects a wider worst one.
        wider = max(1, self.given.get("rms_error", 0) / usual_rms)
        default, from_first = round(wider * _WORST_OF_RMS * usual_rms, 2), None
        if self.first:
            firsts_worst = float(self.first.errors[self.first.worst_place])
            from_first = min(default, wider * _LATER_WORST_LEVELS.widen(firsts_worst, self.level))
        return self._choose("worst_error", default, from_first)

    def for_banding(self) -> Limit:
        return self._choose("banding", round(BANDING_LEVELS * self.level, 2))

    def for_white(self) -> Limit:
        from_first = None
        if self.first and self.has_firsts_unit:
            from_first = _LATER_WHITE_SHARE * float(self.first.luminance[-1])
        return self._choose("white", _WHITE_CANDELAS, from_first)

    def for_contrast(self) -> Limit:
        from_first = None
        if self.first:
            least, _, _ = contrasts_of(self.first)
            from_first = _LATER_CONTRAST_SHARE * least
        return self._choose("contrast", _CONTRAST, from_first)

    def for_dc(self, measured: GreyFlicker) -> Limit:
        """The limit for one grey's DC, in millivolts.

        A later unit's default for flicker bounds the DC. Where that cannot, this takes its place.
        """
        usual = self.first_roughs.get(measured.grey) or self.first_nulls.get(measured.grey)
        from_first = None
        if usual and isinstance(measured.null, Rough):
            from_first = round(1000 * min(_LATER_DC_VOLTS.widen(usual.dc_volts), MOST_DC_VOLTS))
        return self._choose("dc", 1000 * MOST_DC_VOLTS, from_first)

    def for_flicker(self, measured: GreyFlicker) -> Limit:
        """The limit for one grey's flicker. A first unit has a default only at VCOM's grey."""
        floor, source = self._flicker_without_dc()
        percent = self.firsts_flicker(measured.grey, floor, _LATER_DC_VOLTS)
        if measured.grey == self.vcom_grey:
            # VCOM's steps leave some DC, which is no fault of the unit's.
            null = measured.null if isinstance(measured.null, Null) else None
            if not null and (usual := self.first_null(measured.grey)):
                null = replace(usual, dc_volts=self.vcom_step_volts)
            percent = math.hypot(floor, null.slope * null.dc_volts if null else 0)
        if "flicker" in self.given:
            percent, source = self.given["flicker"], GIVEN
        return Limit(percent, source if percent else None)

    def _flicker_without_dc(self) -> tuple[float, str]:
        """The default limit for the flicker of a grey that has no DC, and where that is from."""
        if usual := self.first_nulls.get(self.vcom_grey):
            return LATER_FLICKER_PERCENT.widen(usual.least), FIRST_UNIT
        return _FLICKER_PERCENT, DEFAULT

    def first_null(self, grey: int) -> Null | None:
        """The first unit's null at this grey. Between two of its greys, it is interpolated."""
        nulls = self.first_nulls
        greys = sorted(nulls)
        if grey in nulls or not (greys and greys[0] < grey < greys[-1]):
            return nulls.get(grey)
        columns = np.array([astuple(nulls[known]) for known in greys], float).T
        *between, kick_volts = (float(np.interp(grey, greys, column)) for column in columns)
        return replace(Null(*between), kick_volts=None if math.isnan(kick_volts) else kick_volts)

    def firsts_flicker(self, grey: int, floor: float, more_dc: Margin) -> float | None:
        """The flicker that the first unit would have at this grey, with `more_dc` than it had.

        Its flicker without DC is taken to be at least `floor`.
        """
        if not (usual := self.first_null(grey)):
            return None
        return math.hypot(max(floor, usual.least), usual.slope * more_dc.widen(usual.dc_volts))


def contrasts_of(grade: Grade) -> list[float]:
    """The least contrast that the readings allow, the one that they show, and the most."""
    white, black = float(grade.luminance[-1]), max(float(grade.luminance[0]), 0)
    doubt = max(SURE_SIGMAS * float(grade.sigmas[0]), 1e-6 * white)
    blacks = black + doubt, black, black - doubt
    return [white / dark if dark > 0 else math.inf for dark in blacks]
