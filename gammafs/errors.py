"""The exceptions that users catch. Each carries a sentence that names the cause.

Each `__module__` is the path that the docs give for the class, so tracebacks and pickles show it.
"""

import signal
from enum import StrEnum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gammafs.records import ProbeRecord, StoreRecord


class Rollback(StrEnum):
    """What became of the codes after an exception."""

    __module__ = "gammafs"

    NOT_NEEDED = "nothing was written"
    # `Board.restoring` cannot see other programs' writes, but only the codes that they leave.
    UNCHANGED = "the codes are unchanged"
    DONE = "the earlier codes are back"
    # Only `probe` does this, since its earlier codes would have the two outputs fight.
    LEVELLED = "the earlier codes are back, except on the chip with the short"
    FAILED = "NOT RESTORED"


def rollback_of(error: BaseException) -> Rollback | None:
    """What became of the codes, if this exception has left a block that guards them."""
    return getattr(error, "rollback", None)


def _as_it_stands(error: BaseException) -> tuple[object, ...]:
    """Pickle an exception without a second call of `__init__`, whose arguments are not `args`."""
    return type(error).__new__, (type(error), *error.args), vars(error)


class Failure(Exception):
    """A command or a call failed. A command prints the message as one line, and exits."""

    __module__ = "gammafs"
    __reduce__ = _as_it_stands

    exit_status = 1


class BadInput(Failure):
    """A mistake in a file or an argument, found before anything was changed."""

    __module__ = "gammafs"

    exit_status = 2


class NotRestored(Failure):
    """The codes could not all be put back. Its `__cause__` is what made that necessary."""

    __module__ = "gammafs"

    rollback = Rollback.FAILED


class NotStored(Failure):
    """Not every chip is known to be stored. `record` says which are."""

    __module__ = "gammafs"

    def __init__(self, message: str, record: "StoreRecord", exit_status: int = 1) -> None:
        super().__init__(message)
        self.record = record
        self.exit_status = exit_status


class ProbeFailed(Failure):
    """Not every chip passed a probe. `record` says what was found."""

    __module__ = "gammafs"

    record: "ProbeRecord"


class BenchFault(Failure):
    """The bench is proved to be at fault: its meter, its screen, or another program."""

    __module__ = "gammafs"


class UnitFault(Failure):
    """The bench is sound, and the panel or its board is not."""

    __module__ = "gammafs"


class OverRange(Failure):
    """A light meter says that the value is higher than it can measure."""

    __module__ = "gammafs.lab.meters"


class TooDark(Failure):
    """A light meter cannot read flicker on this picture, since it has too little light."""

    __module__ = "gammafs.lab.meters"


class NoFlicker(Failure):
    """A light meter cannot measure flicker at all."""

    __module__ = "gammafs.lab.meters"


class Interrupted(KeyboardInterrupt):
    """SIGINT, SIGTERM, SIGHUP or SIGQUIT stopped a call. `number` is the signal's."""

    __module__ = "gammafs"
    __reduce__ = _as_it_stands

    def __init__(self, number: int) -> None:
        super().__init__(f"interrupted by {signal.Signals(number).name}")
        self.number = number
        self.exit_status = 128 + number


class StoreInterrupted(Interrupted):
    """A signal came during a store. `record` says which chips were done."""

    __module__ = "gammafs"

    def __init__(self, number: int, record: "StoreRecord") -> None:
        super().__init__(number)
        self.record = record


class Fault(Exception):
    """The daemon refuses a read or a write. Its client gets `errno`, and `last_error` the words."""

    __reduce__ = _as_it_stands

    def __init__(self, errno: int, message: str) -> None:
        super().__init__(message)
        self.errno = errno


def cause(error: OSError) -> str:
    """An OSError in words, without Python's `[Errno 2]` prefix."""
    return error.strerror or str(error)
