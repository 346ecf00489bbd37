"""The owner of a run's claim, signals, rollback and record."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, Self, TypeVar

from gammafs.client.claim import Claim
from gammafs.client.outputs import Outputs
from gammafs.client.rollback import pass_on_signals, reason_of
from gammafs.client.signals import Signals
from gammafs.client.tree import Device
from gammafs.errors import Failure, Rollback, rollback_of

Guard = TypeVar("Guard")


class Custody:
    """One run of a command that works on some chips for a while.

    A script's call is a `with` block, after which a signal that had to wait takes its course. A
    command, which is about to exit anyway, enters only `signals`.
    """

    def __init__(self, command: str, blank: Mapping[str, Any] | None = None) -> None:
        """`blank` has the other keys of this command's record."""
        self.record: dict[str, Any] = {
            **(blank or {}),
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            "command": command,
            "ok": False,
            "error": None,
            "warnings": [],
            "simulated": False,
            "codes_before": None,
            "codes_after": None,
        }
        self.problems: list[str] = []
        self.outputs: Outputs | None = None
        self.signals = Signals()
        self._claim: Claim | None = None
        self._guard = contextlib.ExitStack()
        self._closers: list[Callable[[], None]] = []

    def __enter__(self) -> Self:
        self.signals.__enter__()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self.release()
        self.signals.__exit__()
        # The exception also knows of a calibrator's code, which `outputs` does not.
        rollback = rollback_of(error) if error else None
        if not rollback and self.outputs:
            rollback = self.outputs.rollback
        pass_on_signals(self.signals, rollback, error)

    def claim(self, devices: Sequence[Device]) -> None:
        """Call this before their codes are read, which another run could still be moving."""
        if devices and not self._claim:
            self._claim = Claim(self.record["command"], devices)

    def release(self) -> None:
        """End the claim. If the codes did not go back, the daemon goes on trying."""
        if self._claim and self.outputs and self.outputs.rollback == Rollback.FAILED:
            self._claim.abandon()
        elif self._claim:
            self._claim.release()

    def guard(self, outputs: Outputs) -> Outputs:
        """The starting codes go back if the work of `perform` raises, or if the process dies."""
        self.outputs = self._guard.enter_context(outputs)
        outputs.claim = self._claim
        self.record["codes_before"] = outputs.by_chip(outputs.start)
        return outputs

    def guard_too(self, guard: contextlib.AbstractContextManager[Guard]) -> Guard:
        """Enter another block, such as a calibrator's rollback, until the work of `perform` ends.

        A block that is entered before `guard` ends after the chips' codes have gone back, so it
        cannot delay them.
        """
        return self._guard.enter_context(guard)

    def take(self, devices: Sequence[Device]) -> Outputs:
        """Claim these chips, guard their present codes, and see that they hold those."""
        self.claim(devices)
        outputs = self.guard(Outputs(devices))
        outputs.resend("resync")
        return outputs

    def close_later(self, close: Callable[[], None]) -> None:
        """It is called after the codes have gone back, since closing a device can hang."""
        self._closers.append(close)

    def close(self) -> None:
        """Let go of the screen, the meter or the terminal."""
        problems = []
        while self._closers:
            try:
                self._closers.pop()()
            except Failure as failure:
                problems.append(str(failure))
        if problems:
            raise Failure("; ".join(problems))

    def perform(self, work: Callable[[], Failure | None]) -> None:
        """Raises unless the run passes. In any case, the record is complete afterwards.

        If `work` raises, the codes are put back. If it returns a failure, they are left. Signals
        are held from the end of the work on.
        """
        try:
            with self._guard:
                try:
                    failure = work()
                finally:
                    self.signals.hold()
                if self._claim and self.outputs and self.outputs.rollback is None:
                    self._claim.end()
        except BaseException as error:
            self._finish(error, ended_early=True)
            raise
        if failure := self._finish(failure, ended_early=False):
            raise failure

    def _finish(self, error: BaseException | None, ended_early: bool) -> Failure | None:
        outputs, failure = self.outputs, error if isinstance(error, Failure) else None
        if error:
            self.problems.append(self._words(error))
        if outputs and outputs.rollback != Rollback.FAILED:
            self.record["codes_after"] = outputs.by_chip(outputs.now)
        try:
            self.close()
        except Failure as unclosed:
            self.problems.append(str(unclosed))
            failure = failure or unclosed
        finally:
            self.release()
        self.record.update(ok=not self.problems, error="; ".join(self.problems) or None)
        return failure

    def _words(self, error: BaseException) -> str:
        """The cause, and what became of the codes."""
        if isinstance(error, Failure):
            return str(error)
        return "; ".join(filter(None, [reason_of(error), rollback_of(error)]))
