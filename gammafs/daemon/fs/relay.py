"""Runs pyfuse3's loop with less work between one request and the next.

pyfuse3's tasks take turns at reading requests under a trio.Lock, which costs two trio iterations
a request. Nearly every request here is answered without waiting, so the same task can go on to
read the next, and need not ask trio if that is about to come. Only when a handler does wait must
another task take over. What this saves pays for the hand-off to a bus's thread.
`tools/bench --only relay` measures it against pyfuse3's own loop.

This leans on how pyfuse3 drives its loop, so a pyfuse3 that it does not know keeps its own loop.
"""

import contextlib
import re
import select
import types
from collections.abc import Iterator

import pyfuse3
import trio

from gammafs.daemon.fs.alarm import interrupting_reads
from gammafs.daemon.log import log

# Each client that waits on a stuck bus holds a task. There must always be one more.
_MAX_TASKS = 1 << 20
# Requests answered in a row before timers, signals and finished transfers get their turn.
_STREAK = 16
# The releases whose loop was read, and is known to fit.
_FIRST_KNOWN = (3, 2)
_LAST_KNOWN = (3, 5)


class _Relay(trio.abc.Instrument):
    """Stands in for pyfuse3's read lock and for its `wait_readable`.

    The task that holds the lock reads the next request, and the spare ones are parked. As an
    instrument, the relay wakes a spare task when a handler waits.
    """

    def __init__(self) -> None:
        self._held = False
        self._spare = trio.lowlevel.ParkingLot()
        self._pending = select.poll()
        self._descriptor = -1
        self._streak = 0

    async def wait_readable(self, descriptor: int) -> None:
        """Return at once if a request is pending, up to _STREAK times in a row. Else ask trio."""
        if self._streak and self._pending.poll(0):
            self._streak -= 1
        else:
            if self._descriptor != descriptor:
                self._descriptor = descriptor
                self._pending.register(descriptor, select.POLLIN)
            await trio.lowlevel.wait_readable(descriptor)
            self._streak = _STREAK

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


def _copy_with(module: types.ModuleType, **replaced: object) -> types.SimpleNamespace:
    """A stand-in for a module, with some of its names replaced."""
    return types.SimpleNamespace(**{**vars(module), **replaced})


def pyfuse3_version() -> str:
    return getattr(pyfuse3, "__version__", "without a version")


def hook_fits() -> bool:
    """Whether the installed pyfuse3 drives its loop in the way that the relay expects."""
    names = vars(pyfuse3)
    numbers = re.findall(r"\d+", pyfuse3_version())
    version = tuple(map(int, numbers[:2]))
    return (
        _FIRST_KNOWN <= version <= _LAST_KNOWN
        and "_session_loop" in names
        and "_wait_fuse_readable" in names
        and names.get("trio") is trio
    )


@contextlib.contextmanager
def _relaying() -> Iterator[None]:
    """Within this block, pyfuse3 sees a trio whose lock and `wait_readable` are the relay's."""
    relay = _Relay()
    lowlevel = _copy_with(trio.lowlevel, wait_readable=relay.wait_readable)
    # The same hook by which pyfuse3.asyncio swaps the event loop.
    vars(pyfuse3)["trio"] = _copy_with(trio, Lock=lambda: relay, lowlevel=lowlevel)
    trio.lowlevel.add_instrument(relay)
    try:
        yield
    finally:
        trio.lowlevel.remove_instrument(relay)
        vars(pyfuse3)["trio"] = trio


async def serve_requests() -> None:
    """Answer requests until `pyfuse3.terminate` is called or the tree is unmounted."""
    fits = hook_fits()
    if not fits:
        log.info("pyfuse3 %s is new to gammafs, so its slower loop is used", pyfuse3_version())
    relaying = _relaying() if fits else contextlib.nullcontext()
    with interrupting_reads(), relaying:
        await pyfuse3.main(max_tasks=_MAX_TASKS)
