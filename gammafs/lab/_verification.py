"""Takes the readings that a unit's verdict rests on, all on its final codes, and judges them."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

from gammafs.errors import Failure
from gammafs.lab._acceptance import (
    DEFAULT,
    FAIL,
    GIVEN,
    PASS,
    UNCHECKED,
    Acceptance,
    Check,
    failure_of,
    unchecked,
)
from gammafs.lab._grey_flicker import Flickers, GreyFlicker
from gammafs.lab.flicker import FlatFlicker, Minimum
from gammafs.lab.grading import Grade
from gammafs.lab.station import UnitFault
from gammafs.lab.sweeper import Sweeper
from gammafs.lab.vcom_trim import _CREEP_VOLTS

# Every record lists these checks.
_USUAL = ("rms_error", "worst_error", "flicker", "white", "contrast", "vcom")
_MOST_ROUNDS = 8


class Verification:
    """Its attributes hold what is known so far, also after a failure."""

    def __init__(self, acceptance: Acceptance) -> None:
        self.acceptance = acceptance
        self.grade: Grade | None = None
        self.minimum: Minimum | None = None
        self.flickers: list[GreyFlicker] = []
        # The checks that are made along the way, by name.
        self._made: dict[str, Check] = {}
        self._is_close = self._has_dc = False
        self._verdict: Failure | None = None

    def note(self, check: Check) -> None:
        self._made[check.name] = check

    def forget(self, *names: str) -> None:
        """Drop the readings, and these checks."""
        self.grade, self.minimum, self.flickers = None, None, []
        for name in names:
            self._made.pop(name, None)

    @contextlib.contextmanager
    def checking(self, name: str) -> Iterator[None]:
        """For a check whose failure ends the run."""
        try:
            yield
        except (UnitFault, FlatFlicker) as failure:
            self.note(Check(name, FAIL, note=str(failure)))
            raise

    @property
    def checks(self) -> list[Check]:
        """Every check that applies, as far as the run got."""
        acceptance, found = self.acceptance, []
        if grade := self.grade:
            found += [*acceptance.of_gamma(grade), *acceptance.of_light(grade)]
            found += [acceptance.of_banding(grade)] if self._is_close else []
        if grade and self.flickers:
            found.append(acceptance.of_flicker(self.flickers, grade))
            found += [acceptance.of_dc(self.flickers, grade)] if self._has_dc else []
        checks = self._made | {check.name: check for check in found}
        usual = [checks.pop(name, unchecked(name, "the run ended before it")) for name in _USUAL]
        return [*usual, *checks.values()]

    def lacks_balance(self, failure: Failure) -> bool:
        """Whether this is the verdict on a given limit for flicker alone, which balancing can meet.

        It cannot at VCOM's own grey, and must not if a pin leaks.
        """
        acceptance, failed = self.acceptance, [c for c in self.checks if c.result == FAIL]
        return (
            failure is self._verdict
            and [(check.name, check.source) for check in failed] == [("flicker", GIVEN)]
            and acceptance.of_leak(self.flickers).result != FAIL
            and all(
                (one.flicker or 0) <= acceptance.given["flicker"]
                for one in self.flickers
                if one.grey == acceptance.vcom_grey
            )
        )

    def judge(
        self,
        sweeper: Sweeper,
        conclude: Callable[[], Grade | None],
        flickers: Flickers | None,
        is_close: bool,
    ) -> None:
        """Raises unless every check passes. `conclude` reads the greys, and may move the taps.

        It gives None if it has moved them since. If it reads the greys closely, so is the DC. A
        unit is blamed only if it fails twice, with the bench examined in between.
        """
        self._is_close = is_close
        for is_last in (False, True):
            self.forget()
            if flickers:
                self._read_until_still(conclude, flickers)
            while not self.grade:
                self.grade = conclude()
            if is_last or not isinstance(failure_of(self.checks), UnitFault):
                break
            sweeper.examine()
        for check in (checks := self.checks):
            if check.result == UNCHECKED and check.name in self.acceptance.given:
                sweeper.station.warn(f"the limit for {check.name} was not checked: {check.note}")
        self._verdict = failure_of(checks)
        if self._verdict:
            raise self._verdict

    def _read_until_still(self, conclude: Callable[[], Grade | None], flickers: Flickers) -> None:
        """VCOM is proved first, and looked at again last. All is repeated if anything has moved."""
        trim, outputs = flickers.trim, flickers.ladder.outputs
        # The code that was proved on the present taps, before it was seen to creep.
        crept_from = None
        for number in range(1, _MOST_ROUNDS + 1):
            with self.checking("vcom"):
                found = self.minimum = trim.prove(_afresh=self._is_close or number > 1)
            codes, self.flickers = dict(outputs.now), []
            self.grade = conclude()
            if not self.grade or outputs.now != codes:
                crept_from = None
                continue
            self._read_flickers(flickers, found)
            volts, doubt_volts = trim._creep(found)
            outputs.check_held()
            # Once it has been seen to creep, it is given the time to come nearer to rest.
            is_waiting = crept_from is not None and number < _MOST_ROUNDS
            most_volts = max(min(_CREEP_VOLTS, trim._step_volts) / (1 + is_waiting), doubt_volts)
            self.note(check := Check("vcom", PASS, 1000 * volts, 1000 * most_volts, DEFAULT))
            crept_from = found.code if crept_from is None else crept_from
            if volts <= most_volts:
                if moved_volts := abs(found.code - crept_from) * trim._step_volts:
                    trim._station.warn(
                        f"the best VCOM crept by {1000 * moved_volts:.0f} mV, which was waited out"
                    )
                return
        if crept_from is None:
            raise Failure("the taps kept moving while VCOM was verified; the bench is unsteady")
        note = (
            f"the best VCOM is still creeping, by {1000 * volts:.0f} mV between two looks; let the "
            "panel run until its trapped charge has gone, and try again"
        )
        self.note(replace(check, result=FAIL, note=note))

    def _read_flickers(self, flickers: Flickers, found: Minimum) -> None:
        self.flickers = flickers.read(found)
        self._has_dc = self._is_close or self.acceptance.doubts_dc(self.flickers)
        if self._has_dc:
            self.flickers = flickers.with_dc(self.flickers)
