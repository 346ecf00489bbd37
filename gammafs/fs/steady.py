"""Gives each reader an inode of its own, so that no writer can spoil its read, or need wait for it.

`tail` trusts a file's size. So does `sendfile`, which busybox and shutil use: from Linux 6.5 it
reads through the page cache despite direct I/O, and stops at the size that the kernel has. The size
and the pages belong to the inode, and a writer's O_TRUNC sets that size to 0 without asking.

A lookup does not say what it is for, but an open does. So a read-only open is answered with ESTALE,
on which the kernel looks the name up once more, and that lookup gets a new inode: a `View`. Every
other use of the name gets the attribute's own inode, where inotify watches and locks meet.
"""

import os
from dataclasses import dataclass, field
from time import monotonic

import trio

from gammafs.errors import Fault
from gammafs.fs.pages import Pages, View
from gammafs.fs.tree import Attribute, Node

# What `open` got from a bus serves a first read this soon after, which saves a second transfer.
_OPENING_SERVES_S = 0.25
# The kernel retries at once. A retry that has not come by now belonged to a killed thread.
_RETRY_WITHIN_S = 10.0
# Threads outside the daemon's pid namespace all have this pid, so nothing says whose retry has
# come. They all get views, until none of them has opened the file to read for a while.
UNKNOWN_PID = 0
_UNKNOWN_RETRY_WITHIN_S = 1.0
_UNKNOWN_LOOKUP_WITHIN_S = 0.25


class OpenFile:
    __slots__ = ("_opening", "_opening_s", "_snapshot", "attribute", "events_seen", "pid", "view")

    def __init__(self, attribute: Attribute, view: View | None, pid: int) -> None:
        self.attribute = attribute
        self.view = view
        self.pid = pid
        self.events_seen: int | None = None  # As in sysfs, a file never read polls as changed.
        self._snapshot: bytes | None = None
        # What the bus gave at `open`, and the attribute's count of events then.
        self._opening: tuple[bytes | Fault, int] | None = None
        self._opening_s = 0.0

    async def ask_chip(self) -> None:
        """`fstat` will not. As in sysfs, it is `read` that reports a fault."""
        try:
            self._opening = await self.attribute.fresh(), self.attribute.events
        except Fault as fault:
            self._opening = fault, self.attribute.events
        self._opening_s = monotonic()

    async def _present_value(self) -> bytes:
        opening, self._opening = self._opening, None
        if opening and monotonic() < self._opening_s + _OPENING_SERVES_S:
            outcome, events = opening
            if isinstance(outcome, Fault):
                raise outcome
            if events == self.attribute.events:
                return outcome
        return await self.attribute.fresh()

    async def read(self, offset: int, size: int, pages: Pages) -> bytes:
        if offset == 0 or self._snapshot is None:
            value = await self._present_value()
            self.events_seen = self.attribute.events
            if self.view and (sized := self.view.value_by_size(value, offset + size)):
                value, self.events_seen = sized, None
            # Before any wait: the kernel may already be reading ahead.
            self._snapshot = value
            if self.view and self.view.may_be_for_pages(offset, size):
                await pages.admit(self.view, value)
        return self._snapshot[offset : offset + size]


@dataclass
class _Retry:
    given_up_s: float
    looked_up: trio.Event = field(default_factory=trio.Event)


class Retries:
    """The threads that were answered ESTALE. The kernel retries once: a second one is an error."""

    def __init__(self) -> None:
        # By pid, and by the attribute that it is to get a view of.
        self._expected: dict[tuple[int, Attribute | None], _Retry] = {}

    def expect(self, pid: int, attribute: Attribute | None) -> None:
        """Without an attribute, the thread met a removed node, and its retry is spent on that."""
        now_s = monotonic()
        self._expected = {key: r for key, r in self._expected.items() if r.given_up_s > now_s}
        within_s = _UNKNOWN_RETRY_WITHIN_S if pid == UNKNOWN_PID else _RETRY_WITHIN_S
        self._expected[pid, attribute] = _Retry(now_s + within_s)

    def _find(self, pid: int, attribute: Attribute | None) -> _Retry | None:
        retry = self._expected.get((pid, attribute))
        return retry if retry and monotonic() < retry.given_up_s else None

    def expects(self, pid: int, attribute: Attribute) -> bool:
        return self._find(pid, attribute) is not None

    def look_up(self, pid: int, attribute: Attribute) -> Node:
        if retry := self._find(pid, attribute):
            retry.looked_up.set()
            return View(attribute)
        return attribute

    def arrive_with_view(self, pid: int, attribute: Attribute) -> None:
        if pid != UNKNOWN_PID:
            self._expected.pop((pid, attribute), None)
        elif retry := self._find(pid, attribute):
            retry.given_up_s = monotonic() + _UNKNOWN_RETRY_WITHIN_S

    async def arrive_without_view(self, pid: int, attribute: Attribute) -> bool:
        """Whether the open is a retry. One by /proc/self/fd or a bind mount makes no lookup."""
        if self._find(pid, None):
            del self._expected[pid, None]
            return True
        if not (retry := self._find(pid, attribute)):
            return False
        if pid != UNKNOWN_PID:
            del self._expected[pid, attribute]
            return True
        # If the expected retry makes its lookup, this open is another thread's first try.
        with trio.move_on_after(_UNKNOWN_LOOKUP_WITHIN_S):
            await retry.looked_up.wait()
        return not retry.looked_up.is_set()


def may_trust_size(flags: int) -> bool:
    """Whether an open is a reader's. With O_DIRECT, even `sendfile` passes the page cache by."""
    return flags & os.O_ACCMODE == os.O_RDONLY and not flags & os.O_DIRECT
