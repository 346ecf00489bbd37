"""A unit's whole calibration: VCOM, then the gamma, then every check on the final codes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from gammafs.client.tree import Device
from gammafs.errors import BadInput, Failure
from gammafs.lab._acceptance import (
    DEFAULT,
    FAIL,
    PASS,
    Acceptance,
    Check,
    failure_of,
    unchecked,
)
from gammafs.lab._grey_flicker import Flickers, GreyFlicker
from gammafs.lab._verification import Verification
from gammafs.lab.flicker import FlatFlicker, Minimum
from gammafs.lab.grading import Grade
from gammafs.lab.like_unit import FirstUnit, LikeUnit, TooDifferent, reference_greys
from gammafs.lab.meters import NoFlicker
from gammafs.lab.pairs import Ladder
from gammafs.lab.station import Station
from gammafs.lab.sweeper import Sweeper
from gammafs.lab.targets import Target
from gammafs.lab.tuning import Tuner
from gammafs.lab.vcom_trim import VcomDoesNotFollow, VcomTrim, reach_of

# For the count that the operator sees: about how many readings VCOM takes, and the gamma.
_VCOM_READINGS, _FIRST_READINGS_A_TAP, _LATER_READINGS_A_TAP = 10, 24, 3
_FLICKER_READINGS_A_TAP, _BALANCE_READINGS_A_TAP = 4, 8
# With more DC than this at any grey, a first unit needs balancing.
_BALANCED_VOLTS = 0.04
_CANDELAS = "cd/m2"


@dataclass(frozen=True)
class Plan:
    taps: Sequence[int]
    target: Target
    tolerance: float
    # The chips that may make the panel's VCOM, and how to look for its minimum.
    vcom_chips: Sequence[Device]
    inversion: str
    grey: int
    reach_volts: float
    flicker_noise: float | None = None
    first: FirstUnit | None = None
    # The limits that were given, by their checks' names. Without them, `tolerance` is the one.
    _limits: Mapping[str, float] | None = None
    _balance: bool = False
    # What this meter's luminances are in, as a FirstUnit has it.
    _light_unit: str = _CANDELAS


class Calibration:
    """Its attributes hold what is known so far, also after a failure."""

    def __init__(
        self, station: Station, ladder: Ladder, plan: Plan, say: Callable[[str], None]
    ) -> None:
        self.vcom: VcomTrim | None = None
        # Why VCOM was not set, if it was not.
        self.gamma_alone: str | None = None
        # The full search, if there was one. It knows what a later unit needs.
        self.tuner: Tuner | None = None
        self._station, self._ladder, self._plan, self._say = station, ladder, plan, say
        given = {"rms_error": plan.tolerance} if plan._limits is None else plan._limits
        acceptance = Acceptance(plan.target.white, plan.grey, given, bool(station.candelas))
        usual_black = None
        if first := plan.first:
            grade = first._grade(plan.target, station.candelas)
            usual_black = grade.luminance[0] / grade.luminance[-1]
            acceptance = replace(
                acceptance,
                first=grade,
                first_flickers={one.grey: one for one in first._flickers},
                has_firsts_unit=first._light_unit == plan._light_unit,
            )
        self._verification = Verification(acceptance)
        self._sweeper = Sweeper(station, plan.target.white, usual_black)

    @property
    def minimum(self) -> Minimum | None:
        return self._verification.minimum

    @property
    def grade(self) -> Grade | None:
        return self._verification.grade

    def set_vcom(self) -> None:
        outputs, plan, failures = self._ladder.outputs, self._plan, []
        a_tap = _LATER_READINGS_A_TAP if plan.first else _FIRST_READINGS_A_TAP
        self._station.planned = _VCOM_READINGS + a_tap * len(plan.taps)
        if not plan.vcom_chips:
            self.gamma_alone = "no chip makes the panel's VCOM"
        for device in plan.vcom_chips:
            output = device, device.gamma_channels
            start = outputs.now[output]
            reach = reach_of(device, start, plan.reach_volts)
            usual = self._verification.acceptance.first_flickers.get(plan.grey)
            known = plan.inversion, plan.flicker_noise, usual.slope if usual else None
            trim = VcomTrim(self._station, outputs, device, reach, plan.grey, *known)
            self._say(f"setting VCOM of {device.label}")
            try:
                with self._verification.checking("vcom"):
                    trim.search()
            except NoFlicker as lack:
                if plan._balance:
                    raise BadInput(f"--balance needs a meter that reads flicker: {lack}") from None
                self.gamma_alone = "the meter cannot read flicker"
                return
            except (FlatFlicker, VcomDoesNotFollow) as failure:
                # Of a pair that both have the output, the other may be the one that is wired.
                outputs.set({output: start})
                failures.append(failure)
            else:
                self.vcom = trim
                self._verification.forget("vcom")
                return
        if failures:
            raise failures[-1]

    def set_gamma(self) -> None:
        """Raises unless the unit passes every check, on the codes that it leaves."""
        plan = self._plan
        if self.gamma_alone:
            for name in ("flicker", "vcom"):
                self._verification.note(unchecked(name, self.gamma_alone))
        if not plan.first:
            self._search_fully(plan._balance)
            return
        self._say("fitting the gamma to the first unit's")
        try:
            try:
                self._fit_to(plan.first)
            except TooDifferent as why:
                self._start_again(
                    f"this unit is unlike the first ({why}), so it got the full search"
                )
                self._search_fully(balance=False)
        except Failure as failure:
            if not (plan._balance and self._verification.lacks_balance(failure)):
                raise
            self._start_again(f"on the first unit's balance, {failure}, so it was balanced itself")
            self._search_fully(balance=True)

    def _start_again(self, why: str) -> None:
        self._station.warn(why)
        self._verification.forget("likeness")
        self._ladder.set(self._ladder.start)

    def _search_fully(self, balance: bool) -> None:
        plan, station = self._plan, self._station
        self._say("tuning the gamma by the full search")
        tuner = self._search(try_ends=True)
        if balance and (flickers := self._flickers(tuner.normally_white)):
            self._say("balancing the taps")
            station.planned += _BALANCE_READINGS_A_TAP * len(plan.taps)
            flickers.balance()
            # Black and white have moved too, so no earlier reading holds.
            self._ladder, self._sweeper = flickers.ladder, Sweeper(station, plan.target.white)
            self._say("tuning the gamma again")
            tuner = self._search(try_ends=False)
        survey = reference_greys(plan.taps, tuner._judged_greys)
        station.planned += len(survey) + 1
        station.planned += _FLICKER_READINGS_A_TAP * len(plan.taps) if self.vcom else 0

        def conclude() -> Grade | None:
            grade = tuner._inspect(survey)
            if grade and (edges := self._verification.acceptance.band_edges(grade)):
                return tuner.survey(edges)
            return grade

        try:
            self._judge(conclude, tuner.normally_white)
        finally:
            if not plan.first:
                self._warn_of_dc(self._verification.flickers)

    def _fit_to(self, first: FirstUnit) -> None:
        plan, acceptance = self._plan, self._verification.acceptance
        like = LikeUnit(
            self._sweeper, self._ladder, plan.taps, plan.target, acceptance.tolerance, first
        )

        def conclude() -> Grade:
            # Only the full search may fail a unit's gamma.
            if failure := failure_of(acceptance.of_gamma(grade := like.conclude())):
                raise TooDifferent(failure)
            self._verification.note(Check("likeness", PASS, *like._surprise, DEFAULT))
            return grade

        flickers, usual = self._flickers(first.normally_white), (first._flickers, first._swings)
        before_volts = flickers.likely_vcom_volts(*usual) if flickers else 0.0
        like.search()
        if flickers:
            flickers.trim._expect_move(flickers.likely_vcom_volts(*usual) - before_volts)
        self._judge(conclude, first.normally_white)

    def _search(self, try_ends: bool) -> Tuner:
        plan, verification = self._plan, self._verification
        tolerance = verification.acceptance.tolerance
        tuner = self.tuner = Tuner(
            self._station, self._ladder, plan.taps, plan.target, tolerance, self._sweeper
        )
        with verification.checking("pins"):
            tuner.search(try_ends)
        if try_ends:
            why = tuner._unproved
            verification.note(unchecked("pins", why) if why else Check("pins", PASS))
            self._sweeper._check_linear()
        return tuner

    def _flickers(self, normally_white: bool) -> Flickers | None:
        trim = self.vcom
        return Flickers(trim, self._ladder, self._plan.taps, normally_white) if trim else None

    def _judge(self, conclude: Callable[[], Grade | None], normally_white: bool) -> None:
        self._say("verifying")
        flickers = self._flickers(normally_white)
        self._verification.judge(self._sweeper, conclude, flickers, is_close=bool(self.tuner))

    def _warn_of_dc(self, flickers: Sequence[GreyFlicker]) -> None:
        """For a first unit, whose middles all later ones take."""
        acceptance, warn = self._verification.acceptance, self._station.warn
        if acceptance.allows_dc and (leak := acceptance.of_leak(flickers)).result == FAIL:
            warn(f"{leak.note}, so take another unit as the first")
        dc = {one.grey: abs(one.dc_volts) for one in flickers if one.dc_volts is not None}
        if dc and dc[grey := max(dc, key=dc.__getitem__)] > _BALANCED_VOLTS:
            kept = f"grey {grey} keeps {1000 * dc[grey]:.0f} mV of DC, which flickers and burns in"
            if self._plan._balance:
                warn(f"{kept}; limits or the taps' order keep its tap from moving further")
            else:
                warn(f"{kept}; calibrate the first unit with --balance")
        if self._plan._balance and (left := [str(f.grey) for f in flickers if f.grey not in dc]):
            warn(f"the balance of greys {', '.join(left)} is unproved, since they show no minimum")
