"""Frees the event loop from a read of the FUSE device that has nothing to return.

The kernel withdraws a killed client's request, even after the device has polled as readable.
pyfuse3 then blocks in `read`, and every timer with it. It survives no errno but EINTR, so the
device cannot be made non-blocking. Instead an alarm runs whenever the loop is at work.
"""

import contextlib
import signal
from collections.abc import Iterator
from time import monotonic

import trio

PERIOD_S = 0.05
# Setting a timer costs as much as a tenth of a write. So while requests follow each other this
# closely the alarm is left running, and it rings once more after the last of them.
_STREAM_GAP_S = 0.008


class _Alarm(trio.abc.Instrument):
    """Starts the timer when trio wakes, and stops it when trio sleeps and requests are sparse."""

    def __init__(self) -> None:
        self._armed = False
        self._slept_at = 0.0
        self._last_sleep_s = 0.0

    def before_io_wait(self, timeout: float) -> None:
        self._slept_at = monotonic()
        if timeout > 0 and self._last_sleep_s > _STREAM_GAP_S:
            self._armed = False
            signal.setitimer(signal.ITIMER_REAL, 0)

    def after_io_wait(self, timeout: float) -> None:
        if timeout > 0:
            self._last_sleep_s = monotonic() - self._slept_at
        if not self._armed:
            self._armed = True
            signal.setitimer(signal.ITIMER_REAL, PERIOD_S, PERIOD_S)


@contextlib.contextmanager
def interrupting_reads() -> Iterator[None]:
    """Within this block, SIGALRM ends a blocked read of the FUSE device after at most PERIOD_S."""
    alarm = _Alarm()
    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
    trio.lowlevel.add_instrument(alarm)
    try:
        yield
    finally:
        trio.lowlevel.remove_instrument(alarm)
        signal.setitimer(signal.ITIMER_REAL, 0)
