"""One open of an attribute, and the value that its reads go through."""

import os
from time import monotonic

from gammafs.daemon.fs.sizes import Sizes
from gammafs.daemon.fs.tree import Attribute, Opening
from gammafs.errors import Fault

# What `open` got from a bus serves a first read this soon after, which saves a second transfer.
_OPENING_SERVES_S = 0.25
# The kernel drops a new size that meets a change, and `lseek` then goes on giving the one before.
_SIZE_LINGERS_S = 1.0


def may_trust_size(flags: int) -> bool:
    """Whether an open with these flags is that of a reader who may stop at the file's size.

    One with O_DIRECT is not: then even `sendfile` passes the page cache by.
    """
    return flags & os.O_ACCMODE == os.O_RDONLY and not flags & os.O_DIRECT


class OpenFile:
    """One open of an attribute. A read at offset 0 takes the value, and later reads continue it."""

    def __init__(self, attribute: Attribute, inode: int, opener: Opening) -> None:
        self.attribute = attribute
        self.inode = inode
        self.pid, self.uid = opener.pid, opener.uid
        # Whether the last value that was written through it was accepted.
        self.accepted = False
        self.events_seen: int | None = None  # As in sysfs, a file never read polls as changed.
        self._snapshot: bytes | None = None
        # What the bus gave at `open`, and the attribute's count of events then.
        self._opening: tuple[bytes | Fault, int] | None = None
        self._opening_s = 0.0
        # For a reader that may trust the size: the value, the count of events and the time at
        # `open`, or at its last read.
        self._seen: tuple[bytes, int, float] | None = None

    async def ask_chip(self) -> None:
        """Read the chip at `open`, so that the size is true: `fstat` will not ask the chip.

        A fault is kept for later since, as in sysfs, it is `read` that reports one.
        """
        try:
            self._opening = await self.attribute.fresh(), self.attribute.events
        except Fault as fault:
            # A copy, since the fault's traceback would keep all the frames of the transfer.
            self._opening = Fault(fault.errno, str(fault)), self.attribute.events
        self._opening_s = monotonic()

    def follow_size(self) -> None:
        """Begin to note the file's sizes, in case this reader asks for just that many bytes."""
        attribute = self.attribute
        attribute.sizes = attribute.sizes or Sizes()
        self._seen = attribute.tell_size(), attribute.events, monotonic()

    async def read(self, offset: int, size: int) -> bytes:
        if offset == 0 or self._snapshot is None:
            self._snapshot = await self._take_value(offset, size)
        return self._snapshot[offset : offset + size]

    async def _take_value(self, offset: int, size: int) -> bytes:
        """The value for a new snapshot: the present one, or the one whose size the reader has."""
        present = await self._present_value()
        earlier = self._value_by_size(present, offset + size)
        self.events_seen = None if earlier else self.attribute.events
        if self._seen:
            self._seen = earlier or present, self.attribute.events, monotonic()
            if earlier:
                self.attribute.tell_size()  # `tail` may ask for it once more, but not for long.
        return earlier or present

    async def _present_value(self) -> bytes:
        opening, self._opening = self._opening, None
        if opening and monotonic() < self._opening_s + _OPENING_SERVES_S:
            outcome, events = opening
            if isinstance(outcome, Fault):
                raise outcome
            if events == self.attribute.events:
                return outcome
        return await self.attribute.fresh(self)

    def _value_by_size(self, present: bytes, end: int) -> bytes | None:
        """The earlier value of length `end`, if a read that ends there would cut `present`."""
        sizes = self.attribute.sizes
        if not (self._seen and sizes):
            return None
        value, events, seen_s = self._seen
        if end >= len(present) or (value, events) == (present, self.attribute.events):
            return None
        if end < len(present) - 1:
            return sizes.value(end, seen_s - _SIZE_LINGERS_S)
        # Only the newline would be cut. On a descriptor that is read again, that is more likely a
        # buffer that is just long enough for the digits.
        return sizes.value(end, seen_s) if self._snapshot is None else None
