"""Keeps a value and its size in step for as long as a program needs to read them.

`tail` trusts a file's size. So does `sendfile`, which busybox and shutil use: from Linux 6.5 it
reads through the page cache despite direct I/O, and stops at the size that the kernel last heard.
O_TRUNC sets that size to 0, and a write extends it. Such a read looks like any other, so:

- Opening for reading takes the value, tells the kernel its size, and *holds* both.
- Opening with O_TRUNC holds the file until it is written, and the two kinds of hold take turns.
- A change reaches the chip at once, but its write returns only when the holds have ended.
- A size that is too long is cut by the first read, unless the kernel's cache is invalidated in the
  middle of it; the reader then gets NULs. So nothing invalidates while a reader holds the file.

A hold ends at `close`, when the reader shows that it does not trust the size, or after HOLD_S.
"""

import contextlib
import math
import mmap
from time import monotonic

import pyfuse3
import trio

from gammafs.bus.lane import Turn
from gammafs.errors import Fault
from gammafs.fs.tree import Attribute
from gammafs.log import log

# Long enough for `cat` on a busy board. A program that only keeps a file open costs this once.
HOLD_S = 0.25
# `tail` seeks to the end, which the kernel queues behind the write that waits for tail's hold.
# So a reader that lost its hold before it read gets another at `stat`, up to this age.
_SECOND_HOLD_WITHIN_S = 1.0
# The kernel extends the size only when the writer runs again, and does not say when that is.
_WRITER_WAKES_S = 0.02


class OpenFile:
    __slots__ = ("attribute", "events_seen", "fault", "opened_s", "overtaken", "snapshot")

    def __init__(self, attribute: Attribute) -> None:
        self.attribute = attribute
        self.snapshot: bytes | None = None
        self.events_seen = -1  # As in sysfs, a file that was never read polls as changed.
        # What went wrong while opening. As in sysfs, it is `read` that reports it.
        self.fault: Fault | None = None
        self.opened_s = monotonic()
        self.overtaken = False


class Steady:
    """The holds on one attribute. `unsettled` is shared: it has an event for each change."""

    def __init__(self, attribute: Attribute, unsettled: set[trio.Event]) -> None:
        self._attribute = attribute
        self._unsettled = unsettled
        self._queued = self._dropping = False
        self._turn = Turn("the file", math.inf)
        self._ended = trio.lowlevel.ParkingLot()
        # When each hold ends. They are readers' if there is a `_value`, and otherwise writers'.
        self._holds: dict[OpenFile, float] = {}
        self._value: bytes | None = None
        self._events = 0
        self._readable: set[OpenFile] = set()
        # The read-only files that may yet be read through the page cache.
        self._trusting: set[OpenFile] = set()
        # The last write: its file, the offset at which it ended, and when.
        self._written: tuple[OpenFile, int, float] | None = None
        attribute.on_change = self._changed

    async def open(self, file: OpenFile, reads: bool, writes: bool, truncates: bool) -> None:
        if not writes:
            await self._open_to_read(file)
        elif truncates:
            await self._take_from_readers()
            self._holds[file] = monotonic() + HOLD_S
        if reads:
            self._readable.add(file)

    async def _open_to_read(self, file: OpenFile) -> None:
        attribute = self._attribute
        try:
            value = await attribute.fresh()
        except Fault as fault:
            file.fault, file.opened_s = fault, monotonic()
            return
        events = attribute.events
        async with self._turn:
            self._trusting.add(file)
            if not (self._holds and (value, attribute.events) == (self._value, self._events)):
                await self._outwait_holds()
                if self._written and self._written[1] > len(value):
                    await trio.sleep(max(0, self._written[2] + _WRITER_WAKES_S - monotonic()))
                self._value = value if events == attribute.events else attribute.known()
                self._events = attribute.events
                self._holds[file] = math.inf
                attribute.size_cached = False  # Or the next change would invalidate it.
                await self._tell_kernel(self._value)
            self._holds[file] = monotonic() + HOLD_S

    @property
    def is_held(self) -> bool:
        return bool(self._holds)

    def _held_value(self) -> bytes | None:
        now = monotonic()
        return self._value if any(until > now for until in self._holds.values()) else None

    def size(self) -> int:
        if (held := self._held_value()) is not None:
            return len(held)
        now, value = monotonic(), self._attribute.known()
        for file in () if self._holds else self._trusting:
            young = now < file.opened_s + _SECOND_HOLD_WITHIN_S
            if file.overtaken and file.snapshot is None and young:
                self._holds[file] = now + HOLD_S
                # No reader may join this hold, since the kernel has yet to hear of its size.
                self._value, self._events = value, -1
        return len(value)

    async def read(self, file: OpenFile, offset: int, size: int) -> bytes:
        if offset == 0 or file.snapshot is None:
            fault, file.fault = file.fault, None
            if fault and monotonic() < file.opened_s + HOLD_S:
                raise fault
            # A reader that lost its hold shares the present one: a shorter value would cut that.
            is_late = file.snapshot is None and file in self._trusting
            shares = is_late or monotonic() < self._holds.get(file, 0)
            if shares and (held := self._held_value()) is not None:
                file.snapshot, file.events_seen = held, self._events
            else:
                file.snapshot = await self._attribute.fresh()
                file.events_seen = self._attribute.events
        # The page cache asks for whole pages, and `tail` for no more than the size.
        if (offset | size) % mmap.PAGESIZE and offset + size > len(file.snapshot):
            self.let_go(file)
        return file.snapshot[offset : offset + size]

    def let_go(self, file: OpenFile) -> None:
        self._trusting.discard(file)
        if self._holds.pop(file, None) and self._ended:
            self._ended.unpark_all()

    async def close(self, file: OpenFile) -> None:
        self._readable.discard(file)
        if file in self._trusting and file.snapshot is not None and not self._dropping:
            await self._drop_pages(file)
        self.let_go(file)
        if self._written and self._written[0] is file:
            self._written = None

    async def _drop_pages(self, file: OpenFile) -> None:
        """A pipe may still refer to a cached page, which a new size would change in place.

        The closing file's hold lasts until the others have ended, and does this for them too.
        """
        if not self._holds:
            self._value = None
        self._holds[file], self._dropping = math.inf, True
        while True:
            others = (until for holder, until in self._holds.items() if holder is not file)
            if (left_s := max(others, default=0) - monotonic()) <= 0:
                break
            with trio.move_on_after(min(left_s, HOLD_S)):
                await self._ended.park()
        # A new reader now waits, rather than joins.
        self._dropping, self._events = False, -1
        await self._tell_kernel(None)

    async def finish_write(self, file: OpenFile, end: int) -> None:
        """Wait for the holds on whatever the write changed, which includes this file's size."""
        if self._holds:
            self.let_go(file)
        if self._unsettled:
            for settled in list(self._unsettled):
                await settled.wait()
        if self._trusting:
            await self._take_from_readers()
        self._written = file, end, monotonic()

    async def _take_from_readers(self) -> None:
        async with self._turn:
            if self._value is not None:
                await self._outwait_holds()

    def _changed(self) -> None:
        if self._trusting and not self._queued:
            self._queued, settled = True, trio.Event()
            self._unsettled.add(settled)
            trio.lowlevel.spawn_system_task(self._settle, settled)

    async def _settle(self, settled: trio.Event) -> None:
        try:
            async with self._turn:
                if self._value is not None:
                    await self._outwait_holds()
                self._queued = False
                if self._trusting:
                    await self._tell_kernel(self._attribute.known())
        except Exception:
            log.exception("internal error after a change")  # It would end trio's run.
        finally:
            self._unsettled.remove(settled)
            settled.set()

    async def _outwait_holds(self) -> None:
        while self._holds and (left_s := max(self._holds.values()) - monotonic()) > 0:
            with trio.move_on_after(left_s):
                await self._ended.park()
        for file in self._holds:
            file.overtaken = True
        self._holds.clear()
        self._value = None

    async def _tell_kernel(self, value: bytes | None) -> None:
        """Drop the cached pages, and extend the size to the value's. A read shrinks a long one."""
        inode = self._attribute.inode

        def tell() -> None:
            with contextlib.suppress(OSError):
                # This also voids any answer to `stat` that is still on its way.
                pyfuse3.invalidate_inode(inode)
                if value is not None:
                    pyfuse3.notify_store(inode, 0, value)
                    pyfuse3.invalidate_inode(inode)

        if not pyfuse3.trio_token:
            return
        if self._readable:
            # The calls wait for a page that is being read, and only the loop can answer that read.
            await trio.to_thread.run_sync(tell)
        else:
            tell()
