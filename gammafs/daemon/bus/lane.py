"""Blocking calls on a thread of their own, for much less than `trio.to_thread` costs.

A kernel SPI or I2C call cannot be interrupted, so none may run on the event loop. The loop hands
the call to the lane's thread and waits for it in place, but only for a moment. A call that takes
longer finishes in the background while the loop serves everything else.
"""

import contextlib
import errno
import os
import signal
import threading
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Any, TypeVar

import trio

from gammafs.errors import Fault
from gammafs.libc import sched_yield

T = TypeVar("T")

BUS_TIMEOUT_S = 5.0
# About what a round trip through trio costs: holding the loop for longer would gain nothing.
GRACE_S = 0.000_25
_SIGNALS = (signal.SIGALRM, signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGCHLD)


class Turn:
    """A first-come lock with a deadline. Taking it while it is free does not yield to trio."""

    def __init__(self, name: str, timeout_s: float = BUS_TIMEOUT_S) -> None:
        self._name = name
        self._timeout_s = timeout_s
        self._taken = False
        self._queue = trio.lowlevel.ParkingLot()

    async def __aenter__(self) -> None:
        if not self._taken:
            self._taken = True
            return
        with trio.move_on_after(self._timeout_s):
            await self._queue.park()
            return
        raise Fault(errno.ETIMEDOUT, f"{self._name} stayed busy for {self._timeout_s:g} s")

    async def __aexit__(self, *_: object) -> None:
        # The turn passes straight to the first in line, so nobody can jump the queue.
        if self._queue:
            self._queue.unpark()
        else:
            self._taken = False

    async def drain(self) -> None:
        """Wait for those already in line, but no longer than for a turn."""
        with contextlib.suppress(Fault):
            async with self:
                pass


class Gate:
    """Keeps some tasks waiting while any other task has it closed."""

    def __init__(self) -> None:
        self._closers = 0
        self._queue = trio.lowlevel.ParkingLot()

    @property
    def is_open(self) -> bool:
        return not self._closers

    @contextlib.contextmanager
    def closed(self) -> Iterator[None]:
        self._closers += 1
        try:
            yield
        finally:
            self._closers -= 1
            self._queue.unpark_all()

    async def wait(self) -> None:
        while self._closers:
            await self._queue.park()


class Lane:
    """One thread, one call at a time. Hold `turn` around `call`."""

    def __init__(
        self,
        name: str,
        on_free: Callable[[], None] = lambda: None,
        timeout_s: float = BUS_TIMEOUT_S,
    ) -> None:
        self.name = name
        self.turn = Turn(name, timeout_s)
        self.grace_s = GRACE_S
        # A call timed out and has still not returned. `on_free` is called when it does.
        self.stuck = False
        self._on_free = on_free
        self._timeout_s = timeout_s
        self._token = trio.lowlevel.current_trio_token()
        self._job: tuple[Callable[..., Any], tuple[object, ...]] | None = None
        self._result: Any = None
        self._error: Exception | None = None
        self._took_s = 0.0
        self._finished: trio.Event | None = None
        self._cleanup: Callable[[], None] | None = None
        self._closed = trio.Event()
        self._go, self._done = threading.Lock(), threading.Lock()
        self._go.acquire()
        self._done.acquire()
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def check(self) -> None:
        """Raise if the lane is closed or stuck."""
        if self._cleanup:
            raise Fault(errno.ENODEV, f"{self.name} was removed")
        if self.stuck:
            raise Fault(errno.ETIMEDOUT, f"{self.name} is stuck in an earlier transfer")

    async def call(self, function: Callable[..., T], *args: object) -> T:
        """Run `function` on the lane's thread, and return its result or raise its error."""
        if self.stuck or self._cleanup:
            self.check()
        self._job = function, args
        if self._took_s < self.grace_s:
            self._go.release()
            # A short call is over by the time this returns, and no timer had to be armed.
            sched_yield()
            if not (self._done.acquire(False) or self._done.acquire(True, self.grace_s)):
                await self._wait_in_background()
        else:
            self._go.release()
            await self._wait_in_background()
        if self._error:
            error, self._error = self._error, None
            raise error
        result: T = self._result
        return result

    async def close(self, cleanup: Callable[[], None]) -> None:
        """Run `cleanup` after any call in progress, and end the thread."""
        await self.turn.drain()
        self._cleanup = cleanup
        if self._finished is None:
            self._retire()
            with trio.move_on_after(self._timeout_s):
                await self._closed.wait()

    def _retire(self) -> None:
        self._job = None
        self._go.release()

    async def _wait_in_background(self) -> None:
        finished = self._finished = trio.Event()
        self._collect()
        # The call cannot be cancelled, so neither can the wait for it.
        with trio.CancelScope(deadline=trio.current_time() + self._timeout_s, shield=True):
            await finished.wait()
        if not finished.is_set():
            self.stuck = True
            raise Fault(errno.ETIMEDOUT, f"{self.name} did not answer in {self._timeout_s:g} s")

    def _collect(self) -> None:
        if self._finished is not None and self._done.acquire(False):
            self._finished.set()
            self._finished = None
            was_stuck, self.stuck = self.stuck, False
            if self._cleanup:
                self._retire()
            elif was_stuck:
                self._on_free()

    def _work(self) -> None:
        # Some adapters' drivers abandon a transfer when its thread gets a signal.
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
        # Without this the woken thread preempts the loop, only to wait for the GIL it holds.
        with contextlib.suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        while self._go.acquire() and self._job:
            function, args = self._job
            started = monotonic()
            try:
                self._result, self._error = function(*args), None
            except Exception as error:
                self._error = error
            self._took_s = monotonic() - started
            self._done.release()
            if self._finished is not None:
                self._tell_loop(self._collect)
        assert self._cleanup
        with contextlib.suppress(OSError):
            self._cleanup()
        self._tell_loop(self._closed.set)

    def _tell_loop(self, function: Callable[[], None]) -> None:
        with contextlib.suppress(trio.RunFinishedError):
            self._token.run_sync_soon(function)
