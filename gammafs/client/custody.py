"""The owner of a run's claim, signals, rollback and record."""

import contextlib
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Generic, Self, TypeVar

from gammafs.client.claim import Claim
from gammafs.client.outputs import Outputs
from gammafs.client.rollback import pass_on_signals, reason_of
from gammafs.client.signals import Signals
from gammafs.client.tree import Device
from gammafs.errors import Failure, Rollback, rollback_of
from gammafs.records import CustodyRecord, blank

Guard = TypeVar("Guard")
# Covariant, so that a function which writes only the shared keys takes any command's run.
CommandRecord = TypeVar("CommandRecord", bound=CustodyRecord, covariant=True)


class Custody(Generic[CommandRecord]):
    """One run of a command that works on some chips for a while.

    It is generic in the type of that command's record, as in `Custody[ProbeRecord]("probe")`.

    A script's call is a `with` block, after which a signal that had to wait takes its course. A
    command, which is about to exit anyway, enters only `signals`.
    """

    def __init__(self, command: str) -> None:
        self.record: CommandRecord = blank(command)
        _begin(self.record, command)
        # What went wrong, a sentence each. They become the record's `error`.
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

    @property
    def has_claim(self) -> bool:
        """Whether `claim` has been given any chips."""
        return self._claim is not None

    def claim(self, devices: Sequence[Device]) -> None:
        """Claim these chips, unless this run has made its claim already.

        Call it before their codes are read, which another run could still be moving.
        """
        if devices and not self._claim:
            self._claim = Claim(self.record["command"], devices)

    def release(self) -> None:
        """End the claim. If the codes did not go back, the daemon goes on trying."""
        if self._claim and self.outputs and self.outputs.rollback == Rollback.FAILED:
            self._claim.abandon()
        elif self._claim:
            self._claim.release()

    def guard(self, outputs: Outputs) -> Outputs:
        """Have the starting codes go back if the work of `perform` raises, or the process dies.

        A run that has claimed its chips is about to move them, so it is refused if one has a bias.
        """
        self.outputs = self._guard.enter_context(outputs)
        outputs.claim = self._claim
        self.record["codes_before"] = outputs.by_chip(outputs.start)
        if self._claim:
            outputs.check_unbiased()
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
        """Have `close` called once the codes have gone back, since closing a device can hang."""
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
        """Do the work, and raise unless it passes. Either way, the record is complete afterwards.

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
            self.finish(error, ended_early=True)
            raise
        if failure := self.finish(failure, ended_early=False):
            raise failure

    def finish(self, error: BaseException | None, ended_early: bool) -> Failure | None:
        """Close the devices, end the claim and complete the record. A subclass may add to that.

        `perform` calls it, with `ended_early` if the work raised `error` rather than returned it.
        Returns `error` if that is a Failure, and otherwise any failure to close a device.
        """
        outputs = self.outputs
        failure = error if isinstance(error, Failure) else None
        if error:
            self.problems.append(self.explain(error))
        if outputs and outputs.rollback != Rollback.FAILED:
            self.record["codes_after"] = outputs.by_chip(outputs.now)
        try:
            self.close()
        except Failure as unclosed:
            self.problems.append(str(unclosed))
            failure = failure or unclosed
        finally:
            self.release()
        self.record["ok"] = not self.problems
        self.record["error"] = "; ".join(self.problems) or None
        return failure

    def explain(self, error: BaseException) -> str:
        """Return an exception's cause in words, with what became of the codes."""
        if isinstance(error, Failure):
            return str(error)
        return "; ".join(filter(None, [reason_of(error), rollback_of(error)]))


def _begin(record: CustodyRecord, command: str) -> None:
    """Give a blank record the values that every run starts with."""
    record["time"] = datetime.now(UTC).isoformat(timespec="seconds")
    record["command"] = command
    record["ok"] = False
    record["warnings"] = []
    record["simulated"] = False


def add_error(record: CustodyRecord, problem: str) -> None:
    """Fail a finished run's record, for a problem that came later, such as an unwritten file."""
    record["ok"] = False
    record["error"] = f"{record['error']}; {problem}" if record["error"] else problem
