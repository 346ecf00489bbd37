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
from collections.abc import Callable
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


def watch(on_resume: Callable[[], None]) -> None:
    """From now on, call `on_resume` on the event loop after each sleep."""
    token = trio.lowlevel.current_trio_token()
    threading.Thread(target=_watch, args=(token, on_resume), name="sleep", daemon=True).start()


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


def _watch(token: trio.lowlevel.TrioToken, on_resume: Callable[[], None]) -> None:
    """On its own thread: wait for a thaw or a jump of the clock, and confirm the sleep."""
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    epoll, timer = select.epoll(), None
    with contextlib.suppress(OSError):
        timer = libc.call("timerfd_create", time.CLOCK_REALTIME, os.O_NONBLOCK | os.O_CLOEXEC)
        # Zeros arm no timer, and are the same with a 32-bit and a 64-bit time_t.
        libc.call("timerfd_settime", timer, _TFD_TIMER_ABSTIME_AND_CANCEL_ON_SET, bytes(32), None)
        epoll.register(timer, select.EPOLLIN)
    suspends, asleep_s = _suspends(), _time_asleep_s()

    def slept() -> bool:
        return _suspends() != suspends or _time_asleep_s() > asleep_s + _LEAST_SLEEP_S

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
        # Before Linux 5.4 there is no count, and a thaw has to be taken for a sleep.
        sure = thawed and suspends is None and _can_sleep()
        for _ in range(_CONFIRM_TRIES):
            if sure or slept():
                suspends, asleep_s = _suspends(), _time_asleep_s()
                with contextlib.suppress(trio.RunFinishedError):
                    token.run_sync_soon(on_resume)
                break
            time.sleep(_CONFIRM_GAP_S)
