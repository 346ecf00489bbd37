"""The FUSE handlers for `--reads private`, which give each reader an inode of its own.

A lookup does not say what it is for, but an open does. So a read-only open is answered with ESTALE,
on which the kernel looks the name up once more, and that lookup gets a new inode: a `View`. Every
other use of the name gets the attribute's own inode, where inotify watches and locks meet.
"""

import errno
import mmap
import os
from collections.abc import Awaitable, Coroutine
from typing import Any

from pyfuse3 import EntryAttributes, FUSEError, RequestContext

from gammafs.daemon.fs.open_file import OpenFile
from gammafs.daemon.fs.operations import Operations, T, guarded, set_size
from gammafs.daemon.fs.private_reads.choice import Reads
from gammafs.daemon.fs.private_reads.pages import Pages
from gammafs.daemon.fs.private_reads.retries import UNKNOWN_PID, Retries
from gammafs.daemon.fs.private_reads.threads import is_flock
from gammafs.daemon.fs.private_reads.view import View
from gammafs.daemon.fs.tree import Attribute, Folder, Node, Opening


class _ViewFile(OpenFile):
    """An open whose reads may fill the page cache."""

    def __init__(self, view: View, opener: Opening, pages: Pages) -> None:
        super().__init__(view.attribute, view.inode, opener)
        self.view, self._pages = view, pages
        view.opened(opener.pid)

    def _value_by_size(self, present: bytes, end: int) -> bytes | None:
        return self.view.value_by_size(present, end) or super()._value_by_size(present, end)

    async def _take_value(self, offset: int, size: int) -> bytes:
        # The snapshot is set before any wait, since the kernel may already be reading ahead.
        self._snapshot = value = await super()._take_value(offset, size)
        if self.view.may_be_for_pages(offset, size):
            await self._pages.admit(self.view, value)
        return self._snapshot


class PrivateOperations(Operations):
    """Handlers that give each reader a view. If `reads` chooses shared ones, they make none."""

    def __init__(self, root: Folder, group: int | None, reads: Reads, pages: Pages) -> None:
        super().__init__(root, group)
        self._reads, self._pages = reads, pages
        self._retries = Retries()

    def _shown(self, inode: int) -> Node:
        node = self._nodes[inode]
        return node.attribute if isinstance(node, View) else node

    def _node(self, inode: int, kind: type[T], ctx: RequestContext) -> T:
        try:
            return super()._node(inode, kind, ctx)
        except FUSEError:
            self._retries.expect(ctx.pid, None)
            raise

    def _child(self, parent_inode: int, name: str, ctx: RequestContext) -> Node:
        node = super()._child(parent_inode, name, ctx)
        return self._retries.look_up(ctx.pid, node) if isinstance(node, Attribute) else node

    @guarded
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        view = self._pages.looked_up(os.fsdecode(name))
        if not view:
            return await super().lookup(parent_inode, name, ctx)
        self._remember(self._nodes.get(view.inode, view))
        entry = self._view_entry(view, view.size)
        entry.st_ino = view.inode
        return entry

    def _entry(self, node: Node, ctx: RequestContext | None = None) -> EntryAttributes:
        if not isinstance(node, View):
            return super()._entry(node, ctx)
        # A thread with no pid may be asking for `stat`.
        pid = ctx.pid if ctx else UNKNOWN_PID
        is_opening = pid != UNKNOWN_PID and self._retries.expects(pid, node.attribute)
        return self._view_entry(node, node.spare_size() if is_opening else node.true_size())

    def _view_entry(self, view: View, size: int) -> EntryAttributes:
        """A view's attributes, never cached. A new mtime makes the kernel drop the view's pages."""
        entry = self._plain_entry(view.attribute)
        entry.entry_timeout = entry.attr_timeout = 0
        entry.st_mtime_ns += view.drops
        if size > mmap.PAGESIZE:
            # For so long a value, stdio's usual buffer is what `sendfile` would ask for too.
            entry.st_blksize = mmap.PAGESIZE // 2
        set_size(entry, size)
        return entry

    def _named_entry(self, node: Node, ctx: RequestContext | None = None) -> EntryAttributes:
        entry = super()._named_entry(node, ctx)
        if isinstance(node, View):
            entry.st_ino = node.inode
        elif isinstance(node, Attribute) and self._retries.expects(UNKNOWN_PID, node):
            entry.entry_timeout = 0  # Such a thread gets a view only if it has to look.
        return entry

    async def _open_to_read(self, attribute: Attribute, inode: int, opener: Opening) -> OpenFile:
        if not self._reads.chosen.is_set():
            await self._reads.chosen.wait()
        if not self._reads.private:
            return await super()._open_to_read(attribute, inode, opener)
        view, pid = self._nodes[inode], opener.pid
        if isinstance(view, View):
            self._retries.arrive_with_view(pid, attribute)
        # `flock FILE COMMAND` opens read-only, and a lock on a view would keep nobody out.
        elif await self._retries.arrive_without_view(pid, attribute) or is_flock(pid):
            view = View(attribute, attribute.inode)
        else:
            self._retries.expect(pid, attribute)
            attribute.expire()  # A retry that must share the inode then at least asks for its size.
            raise FUSEError(errno.ESTALE)
        file = _ViewFile(view, opener, self._pages)
        if attribute.peek:
            await file.ask_chip()
        if view.inode == attribute.inode:
            file.follow_size()
        return file

    def write(self, fh: int, off: int, buf: bytes) -> Coroutine[Any, Any, int]:
        writing = super().write(fh, off, buf)
        if self._pages.watched:
            return self._and_catch_up(writing, self._files[fh].pid)
        return writing

    @guarded
    async def _and_catch_up(self, writing: Awaitable[int], pid: int) -> int:
        try:
            return await writing
        finally:
            await self._pages.catch_up(pid)

    async def release(self, fh: int) -> None:
        file = self._files.get(fh)
        if isinstance(file, _ViewFile):
            self._pages.forget(file.view)
        await super().release(fh)
