"""Runs pyfuse3's loop with less work between one request and the next.

pyfuse3's tasks take turns at reading requests under a trio.Lock, which costs two trio iterations
a request. Nearly every request here is answered without waiting, so the same task can go on to
read the next, and need not ask trio if that is about to come. Only when a handler does wait must
another task take over. What this saves pays for the hand-off to a bus's thread.
"""

import select
import types
from time import monotonic

import pyfuse3
import trio

from gammafs.fs.alarm import interrupting_reads

# Each client that waits on a stuck bus holds a task. There must always be one more.
_MAX_TASKS = 1 << 20
# Requests answered in a row before timers, signals and finished transfers get their turn.
_STREAK = 16
# A client in a loop is back sooner than this CPU could sleep and wake, so the reader lingers.
_LINGER_S = 0.000_05
# After lingering in vain, as on a single CPU, it does not for this many requests.
_REST = 32


class _Relay(trio.abc.Instrument):
    def __init__(self) -> None:
        self._held = False
        self._spare = trio.lowlevel.ParkingLot()
        self._pending = select.poll()
        self._streak = 0
        self._rest = 0

    async def wait_readable(self, descriptor: int) -> None:
        if self._streak and (self._pending.poll(0) or self._linger()):
            self._streak -= 1
        else:
            self._pending.register(descriptor, select.POLLIN)
            await trio.lowlevel.wait_readable(descriptor)
            self._streak = _STREAK

    def _linger(self) -> bool:
        if self._rest:
            self._rest -= 1
            return False
        until = monotonic() + _LINGER_S
        while monotonic() < until:
            if self._pending.poll(0):
                return True
        self._rest = _REST
        return False

    async def __aenter__(self) -> None:
        while self._held:
            await self._spare.park()
        self._held = True

    async def __aexit__(self, *_: object) -> None:
        self._held = False

    def after_task_step(self, task: trio.lowlevel.Task) -> None:
        # The reader stopped somewhere other than at the next request.
        if not self._held:
            self._spare.unpark()


def _but(module: types.ModuleType, **replaced: object) -> types.SimpleNamespace:
    return types.SimpleNamespace(**{**vars(module), **replaced})


async def serve_requests() -> None:
    """Answer requests until `pyfuse3.terminate` is called or the tree is unmounted."""
    relay = _Relay()
    lowlevel = _but(trio.lowlevel, wait_readable=relay.wait_readable)
    # The same hook by which pyfuse3.asyncio swaps the event loop.
    vars(pyfuse3)["trio"] = _but(trio, Lock=lambda: relay, lowlevel=lowlevel)
    trio.lowlevel.add_instrument(relay)
    try:
        with interrupting_reads():
            await pyfuse3.main(max_tasks=_MAX_TASKS)
    finally:
        trio.lowlevel.remove_instrument(relay)
        vars(pyfuse3)["trio"] = trio
