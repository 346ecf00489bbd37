"""Runs rare file access off the loop, since a FIFO or a dead network filesystem can hang it."""

import contextlib
import errno
import threading
from collections.abc import Callable
from typing import TypeVar

import trio

from gammafs.errors import Fault

T = TypeVar("T")

TIMEOUT_S = 5.0


class Errand:
    """Runs each call on a new thread. While one is overdue, it starts no other.

    `on_free` is called when an overdue call returns at last.
    """

    def __init__(self, on_free: Callable[[], None] = lambda: None) -> None:
        self._on_free = on_free
        self._overdue = False

    async def run(self, what: str, function: Callable[..., T], *args: object) -> T:
        """Call `function`, for at most TIMEOUT_S. `what` names the file in a timeout's fault."""
        token, finished = trio.lowlevel.current_trio_token(), trio.Event()
        results: list[T] = []
        errors: list[Exception] = []

        def work() -> None:
            try:
                results.append(function(*args))
            except Exception as error:
                errors.append(error)
            with contextlib.suppress(trio.RunFinishedError):
                token.run_sync_soon(finish)

        def finish() -> None:
            finished.set()
            if self._overdue:
                self._overdue = False
                self._on_free()

        if not self._overdue:
            threading.Thread(target=work, daemon=True).start()
            with trio.move_on_after(TIMEOUT_S):
                await finished.wait()
        if not finished.is_set():
            self._overdue = True
            raise Fault(errno.ETIMEDOUT, f"{what} did not answer in {TIMEOUT_S:g} s")
        if errors:
            raise errors[0]
        return results[0]
