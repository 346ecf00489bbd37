"""Notices mounts and unmounts, without polling."""

import contextlib
import select
from collections.abc import Awaitable, Callable

import trio

from gammafs.daemon.state.mounts import MOUNTINFO
from gammafs.daemon.state.stored import StoredCodes
from gammafs.errors import Fault


async def at_each_change(look: Callable[[], Awaitable[None]]) -> None:
    """Call `look` now, and after each change to the kernel's table of mounts."""
    with open(MOUNTINFO, "rb", 0) as table, select.epoll() as events:
        # The table is always readable, so only an edge tells of a change. The first comes at once.
        events.register(table, select.EPOLLIN | select.EPOLLET)
        while True:
            await trio.lowlevel.wait_readable(events.fileno())
            events.poll(0)
            await look()


async def watch(folder: StoredCodes, on_change: Callable[[], None]) -> None:
    """Call `on_change` after each mount, remount or unmount that bears on the state folder."""
    known: object = None

    async def look() -> None:
        nonlocal known
        before, known = known, object()  # While the disk does not say, any change may be its.
        with contextlib.suppress(Fault):
            known = await folder.whereabouts()
        if before not in (None, known):
            on_change()

    await at_each_change(look)
