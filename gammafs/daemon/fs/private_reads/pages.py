"""Keeps the size and the cached pages of a reader's inode in step with the value.

Nearly always that takes nothing: the inode starts too long, and the kernel cuts it when a read
comes back short. Two cases are left. A value may outgrow the size that `fstat` gave. And a second
`sendfile` on one descriptor is served from the cache, without a word to the daemon.

The daemon must mend neither by `notify_store` or `invalidate_inode`. Both wait for a page that is
being read, no signal ends that wait, and only the daemon can answer the read: killed just then, it
would hang for good. But the kernel also takes the size from a lookup, and drops the pages if the
mtime differs, all in the process that looks. So a child looks, and does any waiting.
"""

import errno
import itertools
import mmap
import os
from dataclasses import dataclass
from time import monotonic

import trio

from gammafs.daemon.fs.private_reads.threads import waits_uninterruptibly
from gammafs.daemon.fs.shell import run_shell
from gammafs.daemon.fs.tree import Attribute, Node
from gammafs.errors import Fault

# Nearly every reader has closed its file by then, and one that reads in pieces has them all.
GRACE_S = 0.25
# How long a program that reads by the size may take from `fstat` to its last read.
_SIZE_SERVES_S = 5.0
_CHILD_DEADLINE_S = 5.0
_CHILD_POLL_S = 0.001
# A path through a file makes a lookup and no other request. The second one frees the name.
# The name ends in the child's pid as /proc has it, which may be that of another namespace.
_LOOK_UP = 'read pid _ </proc/self/stat; [ -e "$0-$pid/x" ]; [ -e "$0-$pid/x" ]'

# Apart from the tree's numbers, which programs see, and which so stay within 32 bits.
_view_inodes = itertools.count(1 << 32)


def _whole_pages(size: int) -> int:
    return -(-size // mmap.PAGESIZE) * mmap.PAGESIZE


class View(Node):
    """One reader's inode for an attribute. `fstat` shows the attribute's own number."""

    def __init__(self, attribute: Attribute, inode: int | None = None) -> None:
        super().__init__(inode or next(_view_inodes))
        self.attribute = attribute
        self.opener: int | None = None
        # The kernel's size is at least this.
        self.size = len(attribute.known())
        # The value that the kernel may have in its page cache, and how often it was dropped.
        self.paged: bytes | None = None
        self.drops = 0
        # The value whose size the reader was last told, when, and whether it then read by that.
        self._sized: bytes | None = None
        self._sized_s = 0.0
        self._trusts_size = False

    def spare_size(self) -> int:
        """For the kernel's checks before `open`, which no program sees."""
        self.size = _whole_pages(self.size)
        return self.size

    def true_size(self) -> int:
        self._sized, self._sized_s = self.paged or self.attribute.known(), monotonic()
        self.size, self._trusts_size = len(self._sized), False
        return self.size

    def opened(self, pid: int) -> None:
        """The kernel drops the pages now, and the reader has yet to be told a size."""
        self.paged = self._sized = None
        self.opener = pid or None

    def value_by_size(self, present: bytes, end: int) -> bytes | None:
        """For a reader that asks for just the size it was told: that value, if this one is cut."""
        if self._sized is None or monotonic() > self._sized_s + _SIZE_SERVES_S:
            return None
        if end == len(self._sized):
            self._trusts_size = True
        return self._sized if self._trusts_size and end < len(present) else None

    def may_be_for_pages(self, offset: int, size: int) -> bool:
        """pyfuse3 does not say. The cache asks for whole pages, and for none beyond the size."""
        is_whole = offset % mmap.PAGESIZE == 0 and size % mmap.PAGESIZE == 0
        return is_whole and size <= _whole_pages(self.size)


@dataclass
class _Look:
    view: View
    size: int
    # The child, once its lookup is answered.
    pid: int | None = None
    ended: bool = False


class Pages:
    def __init__(self, mount: str, children: trio.Nursery) -> None:
        self._mount = mount
        self._children = children
        # By the name, at the top of the tree, that the child looks up. No listing has it.
        self._looks: dict[str, _Look] = {}
        self.watched: set[View] = set()
        self._sweeping = False
        # The loop takes no new request, so a child's lookup would never be answered.
        self.stopping = False

    async def admit(self, view: View, value: bytes) -> None:
        """Call before answering a read that may put `value` in the page cache."""
        # If the last such read had filled the cache, this one would not have come.
        if view.paged is None and len(value) > view.size:
            if not await self._resize(view, len(value)):
                raise Fault(errno.EIO, "the value has outgrown its size, and could be cut")
            return
        view.paged = value
        self.watched.add(view)
        view.attribute.on_change = self._sweep_soon

    def forget(self, view: View) -> None:
        self.watched.discard(view)

    def looked_up(self, name: str) -> View | None:
        """The view that a child is to find by this name, with the size that it is to have."""
        name, _, pid = name.rpartition("-")
        if look := self._looks.pop(name, None):
            look.pid, view = int(pid or 0), look.view
            view.size, view.paged = look.size, None
            view.drops += 1
            return view
        return None

    def _sweep_soon(self) -> None:
        if self.watched and not self._sweeping:
            self._sweeping = True
            self._children.start_soon(self._sweep)

    async def _sweep(self) -> None:
        while outdated := [(view, view.paged) for view in self.watched if _is_outdated(view)]:
            await trio.sleep(GRACE_S)
            for view, value in outdated:
                if view.paged is value:
                    await self._drop(view)
        self._sweeping = False

    async def catch_up(self, pid: int) -> None:
        """A thread sees its own write at once. It is writing, so no read of its is cut in two."""
        for view in [view for view in self.watched if view.opener == pid and _is_outdated(view)]:
            await self._drop(view)

    async def _drop(self, view: View) -> None:
        if view.paged and view in self.watched:
            self.watched.remove(view)
            # The old size, or a reader at the old value's end would find more.
            await self._resize(view, len(view.paged))

    async def _resize(self, view: View, size: int) -> bool:
        """Whether the kernel now has the size. It drops the pages once they are not being read."""
        name = f".{os.urandom(8).hex()}"
        look = self._looks[name] = _Look(view, size)

        async def run_child() -> None:
            await run_shell(_LOOK_UP, os.path.join(self._mount, name))
            look.ended = True

        self._children.start_soon(run_child)
        with trio.move_on_after(_CHILD_DEADLINE_S):
            # The kernel sets the size first, and then waits for the page.
            while not (look.ended or (look.pid and waits_uninterruptibly(look.pid))):
                if self.stopping:
                    break
                await trio.sleep(_CHILD_POLL_S)
        self._looks.pop(name, None)
        return look.pid is not None and not self.stopping


def _is_outdated(view: View) -> bool:
    attribute = view.attribute
    return not attribute.removed and view.paged not in (None, attribute.known())
