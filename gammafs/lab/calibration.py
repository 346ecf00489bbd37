"""A unit's whole calibration: VCOM, then the gamma, then both verified on the final codes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gammafs.client.tree import Device
from gammafs.errors import Failure
from gammafs.lab.flicker import PROOF_READINGS, FlatFlicker, Minimum
from gammafs.lab.grading import Grade, check_tolerance
from gammafs.lab.like_unit import FirstUnit, LikeUnit, TooDifferent, reference_greys
from gammafs.lab.meters import NoFlicker
from gammafs.lab.pairs import Ladder
from gammafs.lab.station import Station
from gammafs.lab.sweeper import Sweeper
from gammafs.lab.targets import Target
from gammafs.lab.tuning import Tuner
from gammafs.lab.vcom_trim import VcomDoesNotFollow, VcomTrim, reach_of

# For the count that the operator sees: about how many readings VCOM takes, and the gamma.
_VCOM_READINGS, _FIRST_READINGS_A_TAP, _LATER_READINGS_A_TAP = 10, 17, 2
_MOST_VERIFICATIONS = 4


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


class Calibration:
    """Its attributes hold what is known so far, also after a failure."""

    def __init__(
        self, station: Station, ladder: Ladder, plan: Plan, say: Callable[[str], None]
    ) -> None:
        self.vcom: VcomTrim | None = None
        self.minimum: Minimum | None = None
        # Why VCOM was not set, if it was not.
        self.gamma_alone: str | None = None
        self.grade: Grade | None = None
        # The full search, if there was one. It knows what a later unit needs.
        self.tuner: Tuner | None = None
        self._station, self._ladder, self._plan, self._say = station, ladder, plan, say
        usual_black = None
        if plan.first:
            ends = {reading.grey: reading.luminance for reading in plan.first.readings}
            usual_black = ends[0] / ends[plan.target.white]
        self._sweeper = Sweeper(station, plan.target.white, usual_black)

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
            trim = VcomTrim(
                self._station, outputs, device, reach, plan.grey, plan.inversion, plan.flicker_noise
            )
            self._say(f"setting VCOM of {device.label}")
            try:
                trim.search()
            except NoFlicker:
                self.gamma_alone = "the meter cannot read flicker"
                return
            except (FlatFlicker, VcomDoesNotFollow) as failure:
                # Of a pair that both have the output, the other may be the one that is wired.
                outputs.set({output: start})
                failures.append(failure)
            else:
                self.vcom = trim
                return
        if failures:
            raise failures[-1]

    def set_gamma(self) -> None:
        """Raises unless both VCOM and the gamma pass on the codes that it leaves."""
        plan, station, ladder = self._plan, self._station, self._ladder
        if plan.first:
            self._say("fitting the gamma to the first unit's")
            like = LikeUnit(
                self._sweeper, ladder, plan.taps, plan.target, plan.tolerance, plan.first
            )
            try:
                like.search()
                self._verify(like.conclude)
                return
            except TooDifferent as why:
                station.warn(f"this unit is unlike the first ({why}), so it got the full search")
                ladder.set(ladder.start)
        self._say("tuning the gamma by the full search")
        tuner = self.tuner = Tuner(
            station, ladder, plan.taps, plan.target, plan.tolerance, self._sweeper
        )
        station.planned += PROOF_READINGS if self.vcom else 0
        station.planned += 0 if plan.first else len(reference_greys(plan.taps)) + 1
        tuner.search(try_ends=True)
        self._verify(lambda: tuner.conclude().verdict)
        if not plan.first:
            self.grade = tuner.survey(reference_greys(plan.taps, tuner._judged_greys))

    def _verify(self, conclude: Callable[[], Grade]) -> None:
        """VCOM is proved first. If the gamma's verification moves the taps, both are repeated."""
        self._say("verifying")
        for _ in range(_MOST_VERIFICATIONS):
            self.minimum = self.vcom.prove() if self.vcom else None
            codes = dict(self._ladder.outputs.now)
            self.grade = conclude()
            check_tolerance(self.grade, self._plan.tolerance)
            if not self.vcom or self._ladder.outputs.now == codes:
                return
        raise Failure("the taps kept moving while VCOM was verified; the bench is unsteady")
