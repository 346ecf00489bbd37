"""A unit's whole calibration: VCOM, then the gamma, then every check on the final codes."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gammafs.client.spec.model import AUTO
from gammafs.client.tree import Device
from gammafs.errors import BadInput, Failure, UnitFault
from gammafs.lab.bench.diagnosis import turned_ends
from gammafs.lab.bench.reader import Reader
from gammafs.lab.bench.sweeper import Sweeper
from gammafs.lab.gamma.full_search import Tuner
from gammafs.lab.gamma.later_unit import (
    FirstUnit,
    LikeUnit,
    TooDifferent,
    reference_greys,
    swings_out_of_line,
)
from gammafs.lab.gamma.tap_check import TapCheck
from gammafs.lab.ladder import Ladder
from gammafs.lab.maths.panel_model import Reading, Scale
from gammafs.lab.maths.targets import Target
from gammafs.lab.meters import NoFlicker, TooDark
from gammafs.lab.vcom import balance
from gammafs.lab.vcom.base import Vcom
from gammafs.lab.vcom.chip import ChipVcom, reach_of
from gammafs.lab.vcom.grey_flicker import NO_FLICKER, Patterns, check_light, is_near_an_end
from gammafs.lab.vcom.search import CREEP_VOLTS, VcomDoesNotFollow, VcomSearch
from gammafs.lab.vcom.tap_dc import Flickers
from gammafs.lab.vcom.valley import FlatFlicker, Minimum, NoMinimum
from gammafs.lab.verdict import checks, dc_checks
from gammafs.lab.verdict.evidence import (
    NOT_REACHED,
    SHORT_WAY,
    Creep,
    Ended,
    Evidence,
    Grade,
    GreyFlicker,
    Unread,
    greys_of,
    nulls_of,
)
from gammafs.lab.verdict.limits import BANDING_LEVELS, Limits
from gammafs.lab.verdict.loop import decide, notes_of, verdict
from gammafs.lab.verdict.outcome import FAIL, Check

# About how many readings each step takes, for the count that the operator sees.
_VCOM_READINGS = 10
_FIRST_READINGS_A_TAP = 24
_LATER_READINGS_A_TAP = 3
_FLICKER_READINGS_A_TAP = 4

# The meter's scatter can make two greys that look alike seem to rise by this share of their step.
_MAYBE_ALIKE = 1 / 3
# How often the readings for the verdict are taken, while the taps move or VCOM creeps.
_MOST_ROUNDS = 8
CANDELAS = "cd/m2"


@dataclass(frozen=True)
class Plan:
    """What a calibration is to reach, and what is known before it starts."""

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
    limits: Mapping[str, float] | None = None
    balance: bool = False
    # What this meter's luminances are in, as a FirstUnit has it.
    light_unit: str = CANDELAS
    # Gives what moves VCOM, if that is no chip's output.
    other_vcom: Callable[[Ladder], Vcom] | None = None
    # If the chips are in another picture mode than the one that they are judged for, that in words.
    other_mode: str | None = None

    def vcoms(self, ladder: Ladder) -> list[Vcom]:
        """What may move the panel's VCOM, from the ladder's present codes."""
        if self.other_vcom:
            return [self.other_vcom(ladder)]
        outputs = ladder.outputs
        starts = {chip: outputs.now[chip, chip.gamma_channels] for chip in self.vcom_chips}
        return [
            ChipVcom(outputs, chip, reach_of(chip, start, self.reach_volts))
            for chip, start in starts.items()
        ]


def survey(sweeper: Sweeper, greys: Sequence[int], target: Target, limits: Limits) -> Grade:
    """Read and grade these greys, and more beside any that look alike."""
    sweeper.station.stage = "surveying"
    readings: list[Reading] = []
    for _ in range(2):
        if greys:
            readings += sweeper.sweep(greys)
        grade = Grade.of(readings, Scale(target, readings, sweeper.station.candelas))
        greys = _band_edges(grade, limits)
    for sentence in turned_ends(readings, "black's tap", "white's tap"):
        sweeper.station.warn(sentence)
    return grade


def _band_edges(grade: Grade, limits: Limits) -> list[int]:
    """The greys to read beside those that look alike, if their number decides `banding`."""
    if (check := checks.banding(grade, limits)).result == FAIL:
        return []
    greys, step = grade.greys.astype(int), max(1, round(2 * limits.level))
    alike = np.diff(greys + grade.errors) < _MAYBE_ALIKE * np.diff(greys)
    inner, edges = checks.away_from_ends(grade), set[int]()
    for at in np.flatnonzero(alike & inner[:-1] & inner[1:]):
        edges.update(range(greys[at], greys[at - 1], -step))
        edges.update(range(greys[at + 1], greys[at + 2], step))
    if (limit := check.limit or math.inf) < BANDING_LEVELS * limits.level:
        # A band as narrow as this limit could lie between two greys of the survey.
        edges.update(range(0, limits.white_grey, max(round(limits.level), int(limit / 2), 1)))
    return sorted(edges - set(greys))


class Calibration:
    """One unit's calibration. Call `set_vcom`, and then `set_gamma`.

    Its attributes hold what is known so far, also after a failure.
    """

    def __init__(
        self, station: Reader, ladder: Ladder | None, plan: Plan, say: Callable[[str], None]
    ) -> None:
        """Without a ladder, a calibration can move nothing, and can only judge the unit."""
        self.vcom: VcomSearch | None = None
        # Why VCOM was not set, if it was not.
        self.gamma_alone: str | None = None
        # Whether the search for VCOM found that the meter cannot read flicker.
        self._meter_lacks_flicker = False
        # The full search, if there was one. It knows what a later unit needs.
        self.tuner: Tuner | None = None
        self.minimum: Minimum | None = None
        self.evidence = Evidence()
        self._balancer = balance.Balancer(say)
        # Without VCOM nothing shows --inversion to be wrong, so only a first unit's is used.
        self.patterns = Patterns(
            station, plan.first.inversion if plan.first and ladder else AUTO, plan.flicker_noise
        )
        # Balancing gives the ladder another start, and a step back must find the first.
        if ladder:
            self._ladder = copy.copy(ladder)
        self._reader, self._plan, self._say = station, plan, say
        given = {"rms_error": plan.tolerance} if plan.limits is None else plan.limits
        self.limits = Limits(
            plan.target.white, plan.grey, given, bool(station.candelas), other_mode=plan.other_mode
        )
        usual_black = None
        if first := plan.first:
            grade = first.grade(plan.target, station.candelas)
            usual_black = grade.luminance[0] / grade.luminance[-1]
            self.limits = replace(
                self.limits,
                first=grade,
                first_nulls=nulls_of(first.flickers),
                first_roughs=first.roughs,
                has_firsts_unit=first.light_unit == plan.light_unit,
            )
        self._sweeper = Sweeper(station, plan.target.white, usual_black)

    @property
    def grade(self) -> Grade | None:
        grade = self.evidence.grade
        return None if isinstance(grade, Unread) else grade

    @property
    def flickers(self) -> Sequence[GreyFlicker]:
        return greys_of(self.evidence.flickers)

    @property
    def tap_dc(self) -> Sequence[GreyFlicker]:
        return greys_of(self.evidence.dc)

    @property
    def checks(self) -> list[Check]:
        """Every check that applies, as far as the run got."""
        return checks.judge(self.evidence, self.limits)

    def _forget_readings(self) -> None:
        """Drop the evidence that `_judge` measures anew. What is known of the pins stays."""
        evidence = self.evidence
        self.minimum = None
        evidence.grade = evidence.flickers = evidence.vcom = evidence.dc = NOT_REACHED
        evidence.survey = SHORT_WAY if evidence.pins == SHORT_WAY else NOT_REACHED
        evidence.swings_off = {}
        if self.gamma_alone:
            evidence.vcom = evidence.dc = Unread(self.gamma_alone)

    @contextlib.contextmanager
    def _checking(self, name: str) -> Iterator[None]:
        """Note in the evidence, under the check's `name`, a failure that ends the run."""
        try:
            yield
        except (UnitFault, NoMinimum) as failure:
            setattr(self.evidence, name, Ended(notes_of(failure)))
            raise

    def set_vcom(self) -> None:
        """Set VCOM near its least flicker, or else say in `gamma_alone` why nothing can.

        The code is proved later, by `set_gamma`, since moving the taps moves the minimum.
        """
        plan, failures = self._plan, []
        readings_a_tap = _LATER_READINGS_A_TAP if plan.first else _FIRST_READINGS_A_TAP
        self._reader.planned = _VCOM_READINGS + readings_a_tap * len(plan.taps)
        if not (vcoms := plan.vcoms(self._ladder)):
            self.gamma_alone = "no chip makes the panel's VCOM"
        for vcom in vcoms:
            start, usual = vcom.code, self.limits.first_nulls.get(plan.grey)
            search = VcomSearch(
                self._reader,
                vcom,
                plan.grey,
                plan.inversion,
                noise=plan.flicker_noise,
                slope=usual.slope if usual else None,
                white_grey=plan.taps[-1],
            )
            self._say(f"setting VCOM with {vcom.name}")
            try:
                with self._checking("vcom"):
                    self._search_vcom(search)
            except NoFlicker as lack:
                if plan.balance:
                    raise BadInput(f"--balance needs a meter that reads flicker: {lack}") from None
                self._meter_lacks_flicker = True
                self.gamma_alone = NO_FLICKER.why
                return
            except TooDark as dark:
                raise Failure(f"at grey {plan.grey}, {dark}; give a brighter --grey") from None
            except (FlatFlicker, VcomDoesNotFollow) as failure:
                # Of a pair that both have the output, the other may be the one that is wired.
                vcom.set(start)
                failures.append(failure)
            else:
                self.vcom = search
                self.evidence.vcom = NOT_REACHED
                return
        if failures:
            raise failures[-1]

    def _search_vcom(self, search: VcomSearch) -> None:
        """Search for VCOM, and then check the light, whose ripple could hide a minimum."""
        try:
            search.search()
        except NoMinimum:
            self._check_light(search)
            raise
        self._check_light(search)

    def _check_light(self, search: VcomSearch) -> None:
        if ended := check_light(search, self.limits):
            self.evidence.flickers = ended
            decide(lambda: self.checks, self._sweeper.examine)

    def set_gamma(self) -> None:
        """Tune the taps. Raises unless the unit passes every check on the codes that are left."""
        plan = self._plan
        self.limits = replace(self.limits, sets_vcom=bool(self.vcom))
        self._forget_readings()
        if not plan.first:
            self._search_fully()
            return
        self._say("fitting the gamma to the first unit's")
        self.evidence.pins = SHORT_WAY
        try:
            self._fit_to(plan.first)
        except TooDifferent as why:
            unlike = f"this unit is unlike the first ({why})"
            self._reader.warn(unlike, "unlike")
            self.evidence = Evidence()
            self._forget_readings()
            self._ladder.set(self._ladder.start)
            if flickers := self._flickers(plan.first.normally_white):
                self._look_for_faulty_pins(flickers)
            self._reader.warn(f"{unlike}, so it got the full search", "unlike")
            self._search_fully()

    def _look_for_faulty_pins(self, flickers: Flickers) -> None:
        """Raise if a tap's DC shows a fault, before the full search can tune its signs away."""
        self._say("measuring each tap's DC")
        taps, suspect = self._plan.taps, 0

        def measure() -> list[Check]:
            nonlocal suspect
            self._forget_readings()
            with self._checking("vcom"):
                minimum = flickers.search.prove(afresh=True)
            read = flickers.for_verdict(minimum, with_dc=True)
            dc = self.evidence.dc = flickers.dc_of_taps(read, self._sweeper)
            self._ladder.outputs.check_held()
            pin = dc_checks.faulty_pin(dc, self.limits)
            suspect = min(taps, key=lambda tap: abs(tap - (pin.grey or 0)))
            return [dc_checks.dc(dc, self.limits)] if pin.suspects_unit or pin.blames_first else []

        def examine() -> None:
            self._examine()
            # A pin that is stuck or open leaves DC too, and then it can be named.
            self._reader.stage = "trying the taps"
            trial = TapCheck(self._sweeper, self._ladder, self._sweeper.sweep(taps), taps)
            with self._checking("pins"):
                trial.run_tap(taps.index(suspect), normally_white=flickers.order < 0)

        decide(measure, examine)

    def _examine(self) -> None:
        self._forget_readings()  # If the bench proves faulty, they say nothing of the unit.
        self._sweeper.examine()

    def _search_fully(self) -> None:
        """Tune by the full search, balance if that is asked for, and judge the unit."""
        plan, reader = self._plan, self._reader
        self._say("tuning the gamma by the full search")
        tuner = self._search(try_ends=True)
        flickers = self._flickers(tuner.normally_white)
        if flickers and flickers.search.vcom.is_users and not plan.first:
            balance.check_step(flickers)
        if flickers and plan.balance:
            self._balancer.balance(flickers)
        if plan.balance and not self._balancer.may_leak:
            # Black and white have moved too, so no earlier reading holds.
            self._sweeper = Sweeper(reader, plan.target.white)
            self._say("tuning the gamma again")
            tuner = self._search(try_ends=False)
            if flickers and balance.has_greys_between_taps(flickers):
                balance.balance_inner(flickers)
        greys = reference_greys(plan.taps, tuner.judged_greys)
        reader.planned += len(greys) + 1
        if self.vcom:
            reader.planned += _FLICKER_READINGS_A_TAP * len(plan.taps)

        def conclude() -> Grade | None:
            grade = tuner.inspect(greys)
            if grade and (edges := _band_edges(grade, self.limits)):
                grade = tuner.survey(edges)
            self.evidence.survey = grade or NOT_REACHED
            best_of_taps = len(plan.taps) if tuner.is_at_best and not plan.first else 0
            self.limits = replace(self.limits, best_of_taps=best_of_taps)
            if plan.first:
                self.evidence.swings_off = self._swings_off(plan.first)
            return grade

        try:
            self._judge(conclude, self._flickers(tuner.normally_white))
        finally:
            if self.vcom and not plan.first:
                for sentence in balance.warnings(self.evidence, self.limits, plan.balance):
                    reader.warn(sentence)

    def _swings_off(self, first: FirstUnit) -> dict[int, float]:
        """By tap, how far the present swing is out of line. Near an end, light fixes no swing."""
        taps, order = self._plan.taps, -1 if first.normally_white else 1
        swings = self._ladder.swings(self._ladder.outputs.now)[::order]
        inner = [at for at, tap in enumerate(taps) if not is_near_an_end(tap, taps[-1])]
        off = swings_out_of_line([swings[at] for at in inner], [first.swings[at] for at in inner])
        return {taps[at]: volts for at, volts in zip(inner, off, strict=True)}

    def _fit_to(self, first: FirstUnit) -> None:
        """Tune by the short way, and judge the unit. Raises TooDifferent if it is unlike."""
        plan, limits = self._plan, self.limits
        like = LikeUnit(
            self._sweeper, self._ladder, plan.taps, plan.target, limits.tolerance, first
        )

        def conclude() -> Grade:
            grade = like.conclude()
            if limits.given.keys() & {"banding", "contrast_response"}:
                greys = [reading.grey for reading in first.final]
                grade = self.evidence.survey = survey(self._sweeper, greys, plan.target, limits)
            # Only the full search may fail a unit's gamma.
            for check in (checks.rms_error(grade, limits), checks.worst_error(grade, limits)):
                if check.result == FAIL:
                    raise TooDifferent(f"{check.name}: {check.note}")
            self.evidence.likeness = like.surprise
            return grade

        flickers = self._flickers(first.normally_white)
        before_volts = flickers.likely_vcom_volts(first.swings) if flickers else 0.0
        like.search()
        if flickers:
            flickers.search.expect_move(flickers.likely_vcom_volts(first.swings) - before_volts)

        def follow_balance() -> None:
            assert flickers
            like.place()
            flickers.search.expect_no_dc()

        if flickers and plan.balance and self._balancer.balance_inner(flickers):
            follow_balance()
        self._judge(conclude, flickers, follow_balance)

    def _search(self, try_ends: bool) -> Tuner:
        """Run a new Tuner's search. With `try_ends`, prove every pin and the meter's range."""
        plan, tolerance = self._plan, self.limits.tolerance
        tuner = self.tuner = Tuner(
            self._reader, self._ladder, plan.taps, plan.target, tolerance, self._sweeper
        )
        with self._checking("pins"):
            tuner.search(try_ends)
        if try_ends:
            self.evidence.pins = tuner.unproved
            self._sweeper.check_linear()
        return tuner

    def _flickers(self, normally_white: bool) -> Flickers | None:
        if not self.vcom:
            return None
        return Flickers(self.vcom, self._ladder, self._plan.taps, normally_white, self.limits)

    def _judge(
        self,
        conclude: Callable[[], Grade | None],
        flickers: Flickers | None,
        after_mend: Callable[[], None] = lambda: None,
    ) -> None:
        """Take the readings for the verdict, and raise unless every check passes.

        `conclude` reads and grades the greys. It may move the taps, and returns None if it has not
        read them since. `after_mend` is called if the taps had to be balanced.
        """
        self._say("verifying")
        plan = self._plan
        may_balance = plan.balance or (plan.first and plan.first.is_balanced)

        def measure() -> list[Check]:
            self._forget_readings()
            if flickers:
                self._read_until_still(conclude, flickers)
                if may_balance and self._balancer.mend(flickers, self.evidence):
                    after_mend()
                    return measure()
            while not self.grade:
                self.evidence.grade = conclude() or NOT_REACHED
            if self._meter_lacks_flicker:
                self.evidence.flickers = NO_FLICKER
            elif not flickers:
                is_needed = "flicker" in self.limits.given or bool(
                    plan.first and plan.first.flickers
                )
                self.evidence.flickers = self.patterns.read(plan.taps, self.limits, is_needed)
            return self.checks

        failure = verdict(measure, self._examine)
        if self._balancer.may_leak:
            self._reader.warn("this unit was not balanced itself, since that could hide a leak")
        if failure:
            raise failure
        for sentence in checks.warnings(self.evidence, self.limits):
            self._reader.warn(sentence)

    def _read_until_still(self, conclude: Callable[[], Grade | None], flickers: Flickers) -> None:
        """Prove VCOM, read the greys and their flicker, and look at VCOM again.

        All of that is repeated if the taps have moved or VCOM has crept.
        """
        search, outputs = flickers.search, self._ladder.outputs
        evidence, limits = self.evidence, self.limits
        # The code that was proved on the present taps, before it was seen to creep.
        crept_from = None
        for number in range(1, _MOST_ROUNDS + 1):
            evidence.flickers = evidence.dc = evidence.vcom = NOT_REACHED
            with self._checking("vcom"):
                minimum = self.minimum = search.prove(afresh=bool(self.tuner) or number > 1)
            codes = dict(outputs.now)
            self.evidence.grade = conclude() or NOT_REACHED
            if not self.grade or outputs.now != codes:
                crept_from = None
                continue
            with_dc = bool(self.tuner) or "dc" in limits.given
            read = evidence.flickers = flickers.for_verdict(minimum, with_dc)
            evidence.dc = flickers.dc_of_taps(read, self._sweeper)
            creep = evidence.vcom = search.creep(minimum)
            outputs.check_held()
            if isinstance(creep, Unread):
                return
            most_volts = max(min(CREEP_VOLTS, search.step_volts), creep.most_volts)
            if crept_from is not None and number < _MOST_ROUNDS:
                # Once VCOM has been seen to creep, it is given the time to come nearer to rest.
                most_volts /= 2
            self.evidence.vcom = Creep(creep.volts, most_volts)
            if crept_from is None:
                crept_from = minimum.code
            if creep.volts <= most_volts:
                if moved_volts := abs(minimum.code - crept_from) * search.step_volts:
                    self._reader.warn(
                        f"the best VCOM crept by {1000 * moved_volts:.0f} mV, which was waited out"
                    )
                return
        if crept_from is None:
            raise Failure("the taps kept moving while VCOM was verified; the bench is unsteady")


class Audit(Calibration):
    """A calibration that only judges, as `verify` does."""

    def judge(self) -> None:
        """Raise unless the unit passes every check that can be made without moving an output."""
        plan, evidence = self._plan, self.evidence
        self.gamma_alone = "verify moves no output"
        evidence.pins = Unread(self.gamma_alone)
        steps = [chip.step_volts or 0 for chip in plan.vcom_chips]
        step_volts = max([*steps, abs(plan.first.vcom_step_volts) if plan.first else 0])
        self.limits = replace(self.limits, sets_vcom=False, vcom_step_volts=step_volts)
        greys = [*plan.taps, *reference_greys(plan.taps)]
        self._reader.planned = len(greys) + 3 * len(plan.taps)

        def conclude() -> Grade:
            grade = evidence.survey = survey(self._sweeper, greys, plan.target, self.limits)
            self._sweeper.check_linear()
            return grade

        self._judge(conclude, None)
