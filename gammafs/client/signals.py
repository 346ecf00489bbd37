"""Lets a program choose the moment at which Ctrl-C or SIGTERM stops it."""

import signal
import sys
import threading
from types import FrameType
from typing import Any, Self

from gammafs.errors import Interrupted

_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)


class Signals:
    """A `with` block in which SIGINT, SIGTERM, SIGHUP and SIGQUIT raise Interrupted, or are held.

    A second signal does not raise while an exception is being handled.

    Python discards an exception that is raised in a finaliser, or in one of importlib's callbacks.
    So `check` and `hold` raise a signal again if the program has gone on in spite of it.

    A handler that the program has set itself, or that of an outer `Signals`, is called instead.
    Only the main thread gets signals, so on any other this does nothing.

    With `held`, the block holds signals from its start. With `again`, the program may deal with an
    Interrupted and carry on, so none is raised a second time.
    """

    def __init__(self, held: bool = False, again: bool = False) -> None:
        self.caught: Interrupted | None = None
        self._holding = held
        self._waiting: list[int] = []
        self._again = again
        self._earlier_handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _STOPPING:
                # An ignored signal, as under nohup, stays so. None is a handler set from C.
                if (handler := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    self._earlier_handlers[number] = handler
                    signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier_handlers.items():
            if signal.getsignal(number) == self._handle:
                signal.signal(number, handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self._holding:
            self.caught = self.caught or Interrupted(number)
            self._waiting.append(number)
        elif self._has_own_handler(number):
            self._earlier_handlers[number](number, frame)
        elif not self.caught or sys.exception() is None:
            self.caught = Interrupted(number)
            raise self.caught

    def _has_own_handler(self, number: int) -> bool:
        """Whether the program, or an outer `Signals`, had set a handler for this signal."""
        return self._earlier_handlers[number] not in (signal.SIG_DFL, signal.default_int_handler)

    def check(self) -> None:
        """Raise a caught signal again. Call this before a step that must not follow a signal."""
        if self.caught and not (self._holding or self._again or sys.exception()):
            raise self.caught

    def hold(self) -> None:
        """Do `check`, and then hold later signals: they are noted in `caught`, for `pass_on`."""
        try:
            self.check()
        finally:
            self._holding = True

    def pass_on(self) -> None:
        """After the block, let each signal that was held take its course."""
        waiting, self._waiting = dict.fromkeys(self._waiting), []
        for number in waiting:
            if not self._has_own_handler(number):
                raise Interrupted(number)
            self._earlier_handlers[number](number, None)
