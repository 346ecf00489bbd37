"""Runs pyfuse3's loop with one trio iteration for each request instead of two.

pyfuse3's tasks take turns at reading requests under a trio.Lock, which passes to the next task on
every request. Nearly every request here is answered without waiting, so the same task can go on
to read the next. Only when a handler does wait must another take over. What this saves pays for
the hand-off to a bus's thread.
"""

import types

import pyfuse3
import trio

# Each client that waits on a stuck bus holds a task. There must always be one more.
_MAX_TASKS = 1 << 20


class _Relay(trio.abc.Instrument):
    def __init__(self) -> None:
        self._held = False
        self._spare = trio.lowlevel.ParkingLot()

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


async def serve_requests() -> None:
    """Answer requests until `pyfuse3.terminate` is called or the tree is unmounted."""
    relay = _Relay()
    # The same hook by which pyfuse3.asyncio swaps the event loop.
    vars(pyfuse3)["trio"] = types.SimpleNamespace(**{**vars(trio), "Lock": lambda: relay})
    trio.lowlevel.add_instrument(relay)
    try:
        await pyfuse3.main(max_tasks=_MAX_TASKS)
    finally:
        trio.lowlevel.remove_instrument(relay)
        vars(pyfuse3)["trio"] = trio
