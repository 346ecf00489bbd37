"""Sets VCOM with a meter: finds the pattern that flickers, and the code that stops it."""

import contextlib
import math
from collections.abc import Callable
from functools import partial

from gammafs.client.spec.model import AUTO
from gammafs.client.tree import Device
from gammafs.errors import UnitFault
from gammafs.inversions import INVERSIONS
from gammafs.lab.bench.reader import Reader, Returned
from gammafs.lab.bench.sweeper import Sweeper
from gammafs.lab.meters import TooDark
from gammafs.lab.vcom.base import Vcom, overlap
from gammafs.lab.vcom.valley import BeyondReach, FlatFlicker, Minimum, ShallowFlicker, Valley
from gammafs.lab.vcom.valley_fit import MOST_CODES_OFF, WALL
from gammafs.lab.verdict.evidence import (
    OVER_RANGE,
    TOO_DARK,
    Bracket,
    Creep,
    Ended,
    FlickerNoise,
    Null,
    PastReach,
    Unread,
)
from gammafs.lab.verdict.loop import decide
from gammafs.lab.verdict.outcome import Check, ended

# The first step of the walk away from the starting code.
_FIRST_STEP_VOLTS = 0.04
# With steps coarser than this, the proof must put the minimum within a single one.
_COARSE_VOLTS = 0.015
# At its minimum no pattern flickers, so VCOM is moved by these shares of the reach until one does.
_NUDGES = (0, 0.06, -0.2, 0.5, -1)
# The panel's own pattern flickers this many times as much as any other.
_STANDS_OUT = 2.5
# Another pattern's flicker counts as at least this, which a coarse meter rounds away.
_LEAST_PERCENT = 0.2
# Enough readings to find the minimum again after the taps have moved.
_QUICK_READINGS = 14
# How closely it is then found, in codes.
_QUICK_CODES = 0.6
# Another grey's minimum is looked for this far away.
_OTHER_GREY_VOLTS = 0.45
# The search for it stops once it is known this closely.
_OTHER_GREY_WITHIN_VOLTS = 0.003
# It counts only if flicker rises by this factor on both sides.
_STANDS_CLEAR = 1.5
# Its standard error must also be no more than this.
_MOST_DOUBT_VOLTS = 0.012
# A later unit's valley is read this far to either side.
_WALL_VOLTS = 0.08
# It is read no higher up than this flicker, since it levels off there.
_WALL_PERCENT = 50
# That valley is like the first unit's if its slope is within this factor.
LIKE_SLOPE = 1.35
# Its lowest point must also be within this share of the way to a wall. A valley whose lowest point
# is beyond a wall fails one test or the other.
_BETWEEN = 0.6
# Over this many volts of VCOM, any sound panel's flicker changes.
_TELLING_VOLTS = 1.5
# A minimum that moves by this much within a run is creeping.
CREEP_VOLTS = 0.01
# A minimum has moved if it has by this many standard errors.
_MOVED_SIGMAS = 3


class VcomDoesNotFollow(UnitFault):
    """The panel flickers, and what should move its VCOM does nothing to that."""


class VcomSearch:
    """Finds, proves and watches the VCOM at which one grey flickers least."""

    def __init__(
        self,
        reader: Reader,
        vcom: Vcom,
        grey: int,
        inversion: str,
        noise: float | None = None,
        slope: float | None = None,
        white_grey: int = 0,
    ) -> None:
        """`inversion` is the pattern that flickers, or AUTO if it must be found.

        An earlier run may give `noise`, the meter's scatter as a share of a reading, and `slope`,
        the percent by which flicker rises for each volt. If the bench must be examined, that is
        done at `white_grey`, or else at `grey`.
        """
        self.station, self.vcom, self.step_volts = reader, vcom, vcom.step_volts
        self.grey, self.inversion, self.noise = grey, inversion, noise
        self._examine = Sweeper(reader, white_grey or grey).examine
        self._start = vcom.code
        self._valley = self._new_valley(slope and slope * self.step_volts)

    @property
    def before(self) -> tuple[int, float]:
        """The starting code, and its flicker."""
        return self._start, next(
            math.inf if entry["flicker"] is None else entry["flicker"]
            for entry in self.station.readings
            if (entry.get("code"), entry.get("inversion")) == (self._start, self.inversion)
        )

    @property
    def code(self) -> int:
        return self.vcom.code

    @property
    def reach(self) -> range:
        return self.vcom.reach

    @property
    def device(self) -> Device | None:
        return self.vcom.device

    @property
    def _first_step(self) -> int:
        return max(2, round(_FIRST_STEP_VOLTS / self.step_volts))

    def _new_valley(self, slope: float | None = None) -> Valley:
        most_off = 1 if self.step_volts > _COARSE_VOLTS else MOST_CODES_OFF
        return Valley(
            self.read, self.reach, self.code, self._first_step, self.noise, slope, most_off
        )

    def read(self, code: int, pattern: str | None = None, grey: int | None = None) -> float:
        """Set a code and read its flicker, by default on the search's pattern and grey."""
        self.vcom.set(code)
        pattern = self.inversion if pattern is None else pattern
        return self.station.flicker(self.grey if grey is None else grey, pattern, code)

    def expect_move(self, volts: float) -> None:
        """Note that the taps have moved the minimum by about these volts.

        The caller must call `creep` after the proof.
        """
        self._valley.moved = volts / self.vcom.volts_a_code
        self._valley.is_watched = True

    def expect_no_dc(self) -> None:
        """Note that the taps have moved the minimum to the present code.

        The caller must call `creep` after the proof.
        """
        floor = self._valley.fit()
        self.expect_move((self.code - floor.centre) * self.vcom.volts_a_code if floor else 0)

    def null_like(self, grey: int, usual: Null) -> Null | None:
        """A grey's null from a reading on each wall of its valley, if that is of the usual shape.

        Such a valley's floor is known, so two readings give its slope and its lowest point.
        """
        code, reach, volts_a_code = self.code, self.reach, self.vcom.volts_a_code
        away_volts = min(_WALL_VOLTS, _WALL_PERCENT / usual.slope)
        away = min(max(1, round(away_volts / self.step_volts)), code - reach[0], reach[-1] - code)
        if not away:
            return None
        try:
            walls = [self.read(code + way * away, grey=grey) for way in (-1, 1)]
        except TooDark:
            walls = [0, 0]
        self.vcom.set(code)
        below, above = (math.sqrt(max(wall**2 - usual.least**2, 0)) for wall in walls)
        slope = (below + above) / (2 * away * self.step_volts)
        if not 1 / LIKE_SLOPE < slope / usual.slope < LIKE_SLOPE:
            return None
        place = (below - above) / (below + above)
        if abs(place) < _BETWEEN:
            return Null(place * away * volts_a_code, usual.least, slope)
        return None

    def null_of(self, grey: int, flicker: float) -> Null | Bracket | Unread:
        """Find a grey's null by stepping VCOM through its valley, and then put VCOM back.

        `flicker` is that grey's, as just read at the present code.
        """
        code, away = self.code, round(_OTHER_GREY_VOLTS / self.step_volts)
        whole = self.reach
        reach = overlap(whole, range(code - away, code + away + 1))
        # Over the meter's range, all that can be read of a valley may be narrow.
        first_step = self._first_step // 2 if flicker == math.inf else self._first_step
        valley = Valley(partial(self.read, grey=grey), reach, code, first_step, self.noise)
        valley.seen.append((code, flicker))
        try:
            with contextlib.suppress(FlatFlicker):
                valley.search(_QUICK_READINGS, _OTHER_GREY_WITHIN_VOLTS / self.step_volts)
        except TooDark:
            self.vcom.set(code)
            return TOO_DARK
        self.vcom.set(code)
        volts_a_code = self.vcom.volts_a_code
        low, high = sorted((end - code) * volts_a_code for end in valley.between(_STANDS_CLEAR))
        floor = valley.fit() if high - low < math.inf else None
        if floor and floor.sigma * self.step_volts <= _MOST_DOUBT_VOLTS:
            dc_volts, slope = (floor.centre - code) * volts_a_code, floor.slope / self.step_volts
            return Null(dc_volts, floor.depth, slope, floor.sigma * self.step_volts)
        lowest, at = min((percent, at) for at, percent in valley.seen)
        if at in (whole[0], whole[-1]):
            why, falls = "least at the end of VCOM's reach", min(-low, high) < math.inf
            return PastReach(why, (at - code) * volts_a_code) if falls else Unread(why)
        return Bracket(low, high, lowest if lowest < math.inf else OVER_RANGE)

    def creep(self, found: Minimum, earlier: tuple[int, float] | None = None) -> Creep | Unread:
        """How far the minimum has moved, and how far scatter can make it seem to.

        It takes one reading, at a code on the valley's wall that was read `earlier`, or else at one
        of the proof's. If those are over the meter's range, the minimum is found anew.
        """
        side, steep = min(found.sides, key=lambda pair: pair[1])
        code, before = earlier or (side, steep)
        self.station.stage = "watching VCOM"
        if steep == math.inf:
            old, new = self._valley.fit(), self.null_of(self.grey, self.read(found.code))
            if not (old and isinstance(new, Null)):
                return Unread(f"the flicker beside its minimum is {OVER_RANGE.why}")
            volts = abs(new.dc_volts - (old.centre - found.code) * self.vcom.volts_a_code)
            return Creep(
                volts, _MOVED_SIGMAS * math.hypot(new.doubt_volts, old.sigma * self.step_volts)
            )
        now = min(self.read(code), 2 * before)
        self.vcom.set(found.code)
        slope = math.sqrt(steep**2 - found.flicker**2) / abs(side - found.code) / self.step_volts
        rise_before = math.sqrt(max(before**2 - found.flicker**2, 0))
        rise_now = math.sqrt(max(now**2 - found.flicker**2, 0))
        scatter = FlickerNoise(self.noise, self._valley.step).sigma(before) / slope
        return Creep(abs(rise_now - rise_before) / slope, _MOVED_SIGMAS * math.sqrt(2) * scatter)

    def warn_of_creep(self, found: Minimum) -> None:
        """Warn if the minimum has crept, going by the run's first code on the valley's wall."""
        steep = min(flicker for _, flicker in found.sides)
        walls = (
            (entry["code"], entry["flicker"])
            for entry in self.station.readings
            if entry.get("inversion") == self.inversion
            and WALL * found.flicker < (entry["flicker"] or 0) <= WALL * steep
        )
        creep = self.creep(found, next(walls, None))
        if isinstance(creep, Creep) and creep.volts > max(creep.most_volts, CREEP_VOLTS):
            self.station.warn(
                f"the best VCOM crept by about {1000 * creep.volts:.0f} mV during the run; let the "
                "panel run until its trapped charge has gone, and set VCOM again"
            )

    def search(self, readings: int = _QUICK_READINGS, within_codes: float = _QUICK_CODES) -> None:
        """Find the pattern if need be, and set the likeliest code, which is not yet proved."""
        if self.inversion == AUTO:
            self.station.stage = "finding the inversion"
            if not (pattern := self._find_inversion()):
                raise FlatFlicker(self._no_pattern())
            self.inversion = pattern

        def search() -> None:
            self.station.stage = "searching"
            code = self._valley.search(readings, within_codes)
            if not self._valley.is_deep:
                code = self._valley.prove().code
            self.vcom.set(code)

        self._attempt(search)

    def prove(self, afresh: bool = False) -> Minimum:
        """Prove and set the minimum on the present taps, which may have moved it.

        With `afresh`, the earlier readings of the valley are not used.
        """

        def prove() -> Minimum:
            self.station.stage = "verifying VCOM"
            self._valley.keep_within(self.reach)
            if not afresh and (minimum := self._valley.confirm()):
                return minimum
            self._valley = self._new_valley()
            self._valley.search(_QUICK_READINGS, _QUICK_CODES / 3)
            return self._valley.prove()

        minimum = self._attempt(prove)
        self.vcom.set(minimum.code)
        self.noise = self._valley.noise or self.noise
        self.vcom.check_held()
        return minimum

    def _attempt(self, step: Callable[[], Returned]) -> Returned:
        """Run a step of the search. If it finds no valley, raise a failure that says why."""
        results, code = list[Returned](), self.code

        def measure() -> list[Check]:
            try:
                results.append(step())
            except BeyondReach as beyond:
                raise BeyondReach(f"{beyond}{self._stops(beyond.end)}") from None
            except FlatFlicker as flat:
                stuck = self._why_flat(flat)
                self.vcom.set(code)
                self._valley = self._new_valley()
                return [ended("vcom", stuck)]
            return []

        decide(measure, self._examine, VcomDoesNotFollow)
        return results[0]

    def _stops(self, *ends: int) -> str:
        """The end of a message, on what stops VCOM at these ends of its reach, or at both."""
        ends = ends or (self.reach[0], self.reach[-1])
        return "".join(f"; {why}" for why in map(self.vcom.stop_at, ends) if why)

    def _find_inversion(self) -> str | None:
        """The pattern that flickers clearly more than the others, or None."""
        for nudge in _NUDGES:
            end = self.reach[-1] if nudge > 0 else self.reach[0]
            code = round(self._start + abs(nudge) * (end - self._start))
            flicker = {name: self.read(code, name) for name in INVERSIONS}
            *_, second, first = sorted(flicker, key=flicker.__getitem__)
            # Once more, after a flat grey: a stray reading or a lagging picture does not repeat.
            if stands_out(flicker[first], flicker[second]):
                other = self.read(code, "")
                if stands_out(self.read(code, first), max(other, flicker[second])):
                    return first
        return None

    def _no_pattern(self) -> str:
        return (
            f"none of the patterns ({', '.join(INVERSIONS)}) flickers more than the others; check "
            "that the screen shows them pixel for pixel and without lag, that the probe is on the "
            f"panel, and that the panel is wired to {self.vcom.name}"
        )

    def _why_flat(self, flat: FlatFlicker) -> Ended:
        """Try the other patterns, to learn why flicker did not change with VCOM.

        Returns only if VCOM does not follow its code. Any other cause is raised.
        """
        self.station.stage = "trying other patterns"
        pattern = self._find_inversion()
        most = max(percent for _, percent in self._valley.seen)
        if pattern == self.inversion and most == math.inf:
            why = "the meter's range is too short, or VCOM is beyond --reach"
            raise FlatFlicker(f"{flat}; {why}{self._stops()}")
        if pattern == self.inversion and isinstance(flat, ShallowFlicker):
            raise flat
        if pattern == self.inversion:
            why = (
                f"{flat}, although the panel flickers on the pattern for {pattern} inversion; VCOM "
                f"does not follow the codes of {self.vcom.name}, or is far beyond --reach"
                f"{self._stops()}"
            )
            # Far from its minimum, flicker levels off.
            if len(self.reach) * self.step_volts < _TELLING_VOLTS:
                raise FlatFlicker(why)
            return Ended(why, suspects_unit=not self.vcom.is_users)
        if pattern:
            # On the wrong pattern, a seeming valley was only scatter.
            seen = "VCOM does not change the flicker" if isinstance(flat, ShallowFlicker) else flat
            raise FlatFlicker(
                f"{seen}; the pattern for {self.inversion} inversion is wrong for this panel, "
                f"which flickers on another: give --inversion {pattern}"
            )
        raise FlatFlicker(f"{flat}; nor does another --inversion help: {self._no_pattern()}")


def stands_out(flicker: float, other: float) -> bool:
    """Whether one pattern flickers so much more than another that it must be the panel's."""
    return flicker > _STANDS_OUT * max(other, _LEAST_PERCENT)
