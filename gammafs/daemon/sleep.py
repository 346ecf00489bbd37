"""Notices that the board has resumed, however it was put to sleep, and without polling.

A write to /sys/power/state runs no hook and sends no event. But the kernel freezes every process
first, and a thread that was in `epoll_wait` gets EINTR when it thaws. SIGSTOP and debuggers cause
the same, so the kernel's count of suspends, or time that passed asleep, must confirm it. A timer
that is cancelled when the clock jumps covers kernels that suspend without freezing.
"""

import contextlib
import ctypes
import os
import select
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import trio

from gammafs import libc

_POWER = Path("/sys/power")
_TFD_TIMER_ABSTIME_AND_CANCEL_ON_SET = 1 | 2
# The kernel counts a suspend just after it has thawed the processes.
_CONFIRM_TRIES = 50
_CONFIRM_GAP_S = 0.02
# Less than this is the error of reading two clocks one after the other.
_LEAST_SLEEP_S = 0.1


class Sleeps:
    """From its making on, calls `on_resume` on the event loop after each sleep."""

    def __init__(self, on_resume: Callable[[], None]) -> None:
        self._on_resume = on_resume
        self._token = trio.lowlevel.current_trio_token()
        # The count of suspends and the time asleep, as of the last sleep that was told of.
        self._told = _suspends(), _time_asleep_s()
        threading.Thread(target=self._watch, name="sleep", daemon=True).start()

    def look(self, is_sure: bool = False) -> None:
        """On the event loop: tell of a sleep now, without waiting for the thread to notice it."""
        if is_sure or self._has_slept():
            self._told = _suspends(), _time_asleep_s()
            self._on_resume()

    def _has_slept(self) -> bool:
        suspends, asleep_s = self._told
        return _suspends() != suspends or _time_asleep_s() > asleep_s + _LEAST_SLEEP_S

    def _watch(self) -> None:
        """On its own thread: confirm each sign of a sleep."""
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        for has_thawed in _signs_of_sleep():
            # Before Linux 5.4 there is no count, and a thaw has to be taken for a sleep.
            is_sure = has_thawed and self._told[0] is None and _can_sleep()
            for _ in range(_CONFIRM_TRIES):
                if is_sure or self._has_slept():
                    with contextlib.suppress(trio.RunFinishedError):
                        self._token.run_sync_soon(self.look, is_sure)
                    break
                time.sleep(_CONFIRM_GAP_S)


def _suspends() -> int | None:
    """The kernel's count of suspends, or None if it has none.

    A suspend that fails may already have switched the rails off, so it counts too.
    """
    try:
        stats = _POWER / "suspend_stats"
        return sum(int((stats / name).read_text()) for name in ("success", "fail"))
    except (OSError, ValueError):
        return None


def _can_sleep() -> bool:
    try:
        return bool((_POWER / "state").read_text().strip())
    except OSError:
        return False


def _time_asleep_s() -> float:
    # If this thread is preempted between the two clocks, the result is too small, never too large.
    return max(time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic() for _ in range(3))


def _signs_of_sleep() -> Iterator[bool]:
    """Yield at each thaw and each jump of the clock, and say whether it was a thaw."""
    epoll, timer = select.epoll(), None
    with contextlib.suppress(OSError):
        timer = libc.call("timerfd_create", time.CLOCK_REALTIME, os.O_NONBLOCK | os.O_CLOEXEC)
        # Zeros arm no timer, and are the same with a 32-bit and a 64-bit time_t.
        libc.call("timerfd_settime", timer, _TFD_TIMER_ABSTIME_AND_CANCEL_ON_SET, bytes(32), None)
        epoll.register(timer, select.EPOLLIN)
    while True:
        thawed = False
        try:
            # Python's own epoll would retry after EINTR.
            libc.call("epoll_wait", epoll.fileno(), ctypes.create_string_buffer(16), 1, -1)
        except InterruptedError:
            thawed = True
        if timer is not None:
            with contextlib.suppress(OSError):
                os.read(timer, 8)
        yield thawed
