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
import os
from dataclasses import dataclass

import trio

from gammafs.daemon.fs.private_reads.threads import waits_uninterruptibly
from gammafs.daemon.fs.private_reads.view import View
from gammafs.daemon.fs.shell import run_shell
from gammafs.errors import Fault

# Nearly every reader has closed its file by then, and one that reads in pieces has them all.
GRACE_S = 0.25
_CHILD_DEADLINE_S = 5.0
_CHILD_POLL_S = 0.001
# A path through a file makes a lookup and no other request. The second one frees the name.
# The name ends in the child's pid as /proc has it, which may be that of another namespace.
_LOOK_UP = 'read pid _ </proc/self/stat; [ -e "$0-$pid/x" ]; [ -e "$0-$pid/x" ]'


@dataclass
class _Look:
    """A child's lookup of a view, by which the kernel is to take `size`."""

    view: View
    size: int
    # The child, once its lookup is answered.
    pid: int | None = None
    ended: bool = False


class Pages:
    """Watches the views that may have cached pages, and has a child mend those that go wrong."""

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
        """Prepare for a read that may put `value` in the page cache. Call this before answering."""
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
            look.pid = int(pid or 0)
            view = look.view
            view.size, view.paged = look.size, None
            view.drops += 1
            return view
        return None

    def _sweep_soon(self) -> None:
        if self.watched and not self._sweeping:
            self._sweeping = True
            self._children.start_soon(self._sweep)

    async def _sweep(self) -> None:
        """Drop the pages of each view that still has an old value after GRACE_S."""
        while outdated := [(view, view.paged) for view in self.watched if _is_outdated(view)]:
            await trio.sleep(GRACE_S)
            for view, value in outdated:
                if view.paged is value:
                    await self._drop(view)
        self._sweeping = False

    async def catch_up(self, pid: int) -> None:
        """Drop a writing thread's outdated pages, so that it sees its own write at once.

        The thread is busy writing, so this cuts none of its reads in two.
        """
        for view in [view for view in self.watched if view.opener == pid and _is_outdated(view)]:
            await self._drop(view)

    async def _drop(self, view: View) -> None:
        if view.paged and view in self.watched:
            self.watched.remove(view)
            # Keep the old size, or a reader at the old value's end would find more.
            await self._resize(view, len(view.paged))

    async def _resize(self, view: View, size: int) -> bool:
        """Have a child give the kernel this size for the view. Returns whether that worked.

        The kernel also drops the view's pages, once they are not being read.
        """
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
