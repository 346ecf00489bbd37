"""Puts codes back when a block fails, and has the exception say what became of them."""

from abc import ABC, abstractmethod
from typing import Self

from gammafs.client.signals import Signals
from gammafs.errors import Failure, NotRestored, Rollback, cause, rollback_of


class Restorer(ABC):
    """A `with` block that puts some starting codes back on any exception.

    The exception then says so: a Failure at the end of its message, any other in a note, and both
    to `rollback_of`. If the codes do not go back, NotRestored is raised instead.

    Within the block, SIGTERM and SIGHUP raise as Ctrl-C does. A signal that comes while the codes
    go back waits until they are back.
    """

    # What became of the codes. It is None until `restore` has something to tell.
    rollback: Rollback | None = None

    def __enter__(self) -> Self:
        self._signals = Signals(again=True).__enter__()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        signals = self._signals
        signals.hold()
        try:
            if error is not None:
                self._undo(error)
        finally:
            signals.__exit__()
            pass_on_signals(signals, self.rollback, error)

    def _undo(self, error: BaseException) -> None:
        if problem := self.restore():
            raise NotRestored(f"{reason_of(error)}; {Rollback.FAILED}: {problem}") from error
        if self.rollback:
            tell_rollback(error, self.rollback)

    def restore(self) -> str | None:
        """Put the starting codes back. Returns why that could not be done, if so.

        A signal does not cut it short, but takes its course afterwards.
        """
        with Signals(held=True) as signals:
            self.rollback, problem = self._put_back()
        pass_on_signals(signals, self.rollback)
        return problem

    @abstractmethod
    def _put_back(self) -> tuple[Rollback | None, str | None]:
        """Write the starting codes. Returns what became of them, and the reason for a failure."""


def reason_of(error: BaseException) -> str:
    """An exception's cause in words, without what became of the codes."""
    if isinstance(error, KeyboardInterrupt):
        return str(error) or "interrupted"
    if isinstance(error, OSError):
        return f"{error.filename}: {cause(error)}" if error.filename else cause(error)
    return getattr(error, "_reason", str(error)) if isinstance(error, Failure) else repr(error)


def tell_rollback(error: BaseException, rollback: Rollback) -> None:
    """Add to an exception what became of the codes.

    Blocks may be nested. An outer one has news only if it undid what no inner one had to.
    """
    earlier = rollback_of(error)
    if earlier in (Rollback.DONE, Rollback.FAILED):
        return
    vars(error)["rollback"] = rollback
    if isinstance(error, Failure):
        reason = vars(error)["_reason"] = reason_of(error).removesuffix(f"; {Rollback.NOT_NEEDED}")
        error.args = (f"{reason}; {rollback}",)
    else:
        if earlier:
            error.__notes__.remove(f"gammafs: {earlier}")
        error.add_note(f"gammafs: {rollback}")


def pass_on_signals(
    signals: Signals, rollback: Rollback | None, error: BaseException | None = None
) -> None:
    """Let the signals that were held during a rollback take their course.

    Such a signal replaces any `error` but another signal, or a script would go on to the next unit.
    """
    if isinstance(error, KeyboardInterrupt):
        return
    try:
        signals.pass_on()
    except BaseException as stop:
        if rollback:
            tell_rollback(stop, rollback)
        raise
