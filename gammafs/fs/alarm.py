"""Frees the event loop from a read of the FUSE device that has nothing to return.

The kernel withdraws a killed client's request, even after the device has polled as readable.
pyfuse3 then blocks in `read`, and every timer with it. It survives no errno but EINTR, so the
device cannot be made non-blocking. Instead an alarm runs whenever the loop is not asleep.
"""

import contextlib
import signal
from collections.abc import Iterator

import trio

PERIOD_S = 0.02


class _Alarm(trio.abc.Instrument):
    def __init__(self) -> None:
        self._armed = False

    def before_io_wait(self, timeout: float) -> None:
        if timeout > 0:
            self._armed = False
            signal.setitimer(signal.ITIMER_REAL, 0)

    def after_io_wait(self, timeout: float) -> None:
        if not self._armed:
            self._armed = True
            signal.setitimer(signal.ITIMER_REAL, PERIOD_S, PERIOD_S)


@contextlib.contextmanager
def interrupting_reads() -> Iterator[None]:
    alarm = _Alarm()
    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
    trio.lowlevel.add_instrument(alarm)
    try:
        yield
    finally:
        trio.lowlevel.remove_instrument(alarm)
        signal.setitimer(signal.ITIMER_REAL, 0)
