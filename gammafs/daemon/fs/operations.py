"""FUSE requests, answered as sysfs answers them. docs/files.md lists the differences."""

import errno
import functools
import itertools
import os
import select
import stat
import time
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, NoReturn, ParamSpec, TypeVar

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from gammafs.daemon.fs.open_file import OpenFile, may_trust_size
from gammafs.daemon.fs.own_error import OwnError
from gammafs.daemon.fs.tree import Attribute, Folder, Link, Metadata, Node, Opening
from gammafs.daemon.log import log
from gammafs.errors import Fault

P = ParamSpec("P")
T = TypeVar("T")

BLOCK_SIZE = 4096
# C's stdio reads and writes this much at once. Less would cut its long writes, and a read of one
# page is what `private_reads/` must take for `sendfile`.
_BUFFER_SIZE = 8192
# Below FUSE's smallest request, so a longer write always arrives too long, never in pieces.
MAX_WRITE_BYTES = 64 * 1024
# A removed node answers ESTALE, so the kernel may keep names for as long as it likes.
_CACHE_S = 86_400
# The kernel cannot be told of a change until it has taken in the lookup that makes the inode.
_FIRST_SIZE_S = 1


def guarded(handler: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, Coroutine[Any, Any, T]]:
    """Make a handler raise only FUSEError: a Fault's errno, or EIO for a bug.

    pyfuse3 ends its loop on any other exception, stranding every client.
    """

    @functools.wraps(handler)
    async def guard(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return await handler(*args, **kwargs)
        except FUSEError:
            raise
        except Fault as fault:
            raise FUSEError(fault.errno) from None
        except Exception:
            log.exception("internal error in %s", handler.__name__)
            raise FUSEError(errno.EIO) from None

    return guard


def set_size(entry: EntryAttributes, size: int) -> None:
    entry.st_size = size
    # With too few blocks, `cp` would take the file for a sparse one.
    entry.st_blocks = -(-size // 512)


class Operations(pyfuse3.Operations):
    """The FUSE handlers of the plain path: each file is one inode, with its true size.

    `private_reads/` has the other way to serve reads. `flush` and `fsync` are left out: the kernel
    then lets them succeed without asking.
    """

    supports_dot_lookup = False

    def __init__(self, root: Folder, group: int | None = None) -> None:
        super().__init__()
        root.inode, root.lookups = pyfuse3.ROOT_INODE, 1
        self._own_error = OwnError()
        root.add("own_error", self._own_error)
        root.add(".own_error", Link("own_error"))  # For a station, to try a second connection.
        self._nodes: dict[int, Node] = {root.inode: root}
        self._files: dict[int, OpenFile] = {}
        # Each open folder, and the names that it had when it was last read from its start.
        self._listings: dict[int, tuple[Folder, tuple[str, ...]]] = {}
        self._handles = itertools.count(1)
        self._uid = os.geteuid()
        self._gid = os.getegid() if group is None else group
        self._writable_mode = 0o644 if group is None else 0o664
        self._started_ns = time.time_ns()

    def _metadata(self, node: Node) -> Metadata:
        if node.metadata is None:
            if isinstance(node, Attribute):
                writable = self._writable_mode if node.is_for_group else 0o644
                mode = stat.S_IFREG | (writable if node.store else 0o444)
            elif isinstance(node, Link):
                mode = stat.S_IFLNK | 0o777
            else:
                mode = stat.S_IFDIR | 0o755
            time_ns = self._started_ns
            node.metadata = Metadata(mode, self._uid, self._gid, time_ns, time_ns, time_ns)
        return node.metadata

    def _plain_entry(self, node: Node) -> EntryAttributes:
        """A node's attributes, all but its size."""
        metadata, entry = self._metadata(node), EntryAttributes()
        entry.st_ino = node.inode
        entry.st_mode, entry.st_uid, entry.st_gid = metadata.mode, metadata.uid, metadata.gid
        entry.st_atime_ns, entry.st_mtime_ns = metadata.atime_ns, metadata.mtime_ns
        entry.st_ctime_ns = metadata.ctime_ns
        entry.st_blksize = _BUFFER_SIZE
        entry.entry_timeout = entry.attr_timeout = _CACHE_S
        return entry

    def _entry(self, node: Node, ctx: RequestContext | None = None) -> EntryAttributes:
        """A node's attributes and size. The kernel may cache a size if it is told of changes."""
        entry = self._plain_entry(node)
        if isinstance(node, Attribute):
            set_size(entry, len(node.tell_size()))
            if node.peek:
                node.size_cached = True
            elif not node.fixed:
                entry.attr_timeout = 0
        return entry

    def _named_entry(self, node: Node, ctx: RequestContext | None = None) -> EntryAttributes:
        """A node's attributes for a lookup or a listing, which may make the kernel's inode."""
        entry = self._entry(node, ctx)
        if isinstance(node, Attribute) and not node.fixed:
            entry.attr_timeout = min(entry.attr_timeout, _FIRST_SIZE_S)
        return entry

    def _remember(self, node: Node) -> None:
        """Count one more of the kernel's references to a node. `forget` takes them off."""
        node.lookups += 1
        self._nodes[node.inode] = node

    def _shown(self, inode: int) -> Node:
        """The node of the tree that an inode stands for. Private reads give a node several."""
        return self._nodes[inode]

    def _node(self, inode: int, kind: type[T], ctx: RequestContext) -> T:
        """A node that the kernel reached by name. ESTALE makes it look that name up again."""
        node = self._shown(inode)
        if node.removed:
            raise FUSEError(errno.ESTALE)
        assert isinstance(node, kind)
        return node

    def _child(self, parent_inode: int, name: str, ctx: RequestContext) -> Node:
        node = self._node(parent_inode, Folder, ctx).child(name)
        if node is None:
            raise FUSEError(errno.ENOENT)
        return node

    @guarded
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        node = self._child(parent_inode, os.fsdecode(name), ctx)
        self._remember(node)
        return self._named_entry(node, ctx)

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for inode, count in inode_list:
            if node := self._nodes.get(inode):
                node.lookups -= count
                if node.lookups <= 0:
                    del self._nodes[inode]

    @guarded
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        node = self._nodes[inode]
        # A removed file may still be open. By name, it is reached only through its folder.
        if isinstance(node, Folder | Link):
            self._node(inode, Node, ctx)
        entry = self._entry(node, ctx)
        if self._shown(inode) is self._own_error:
            set_size(entry, max(entry.st_size, self._own_error.room_for(ctx)))
        return entry

    @guarded
    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        node, shown = self._nodes[inode], self._shown(inode)
        metadata = self._metadata(shown)
        if fields.update_mode:
            metadata.mode = stat.S_IFMT(metadata.mode) | stat.S_IMODE(attr.st_mode)
        if fields.update_uid:
            metadata.uid = attr.st_uid
        if fields.update_gid:
            metadata.gid = attr.st_gid
        if not fields.update_size:
            if fields.update_atime:
                metadata.atime_ns = attr.st_atime_ns
            if fields.update_mtime:
                metadata.mtime_ns = attr.st_mtime_ns
            metadata.ctime_ns = time.time_ns()
        if shown is not node:
            shown.expire()
        return self._entry(node)

    @guarded
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return self._node(inode, Link, ctx).target.encode()

    @guarded
    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        handle = next(self._handles)
        self._listings[handle] = self._node(inode, Folder, ctx), ()
        return handle

    @guarded
    async def readdir(self, fh: int, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        folder, names = self._listings[fh]
        if start_id == 0:
            names = folder.listing()
            self._listings[fh] = folder, names
        dots = {".": folder, "..": folder.parent}
        for position, name in enumerate(names[start_id:], start_id + 1):
            node = dots.get(name) or folder.child(name)
            if not node or node.removed:
                continue
            if not pyfuse3.readdir_reply(token, name.encode(), self._named_entry(node), position):
                return
            if name not in dots:
                self._remember(node)

    @guarded
    async def releasedir(self, fh: int) -> None:
        del self._listings[fh]

    @guarded
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        attribute = self._node(inode, Attribute, ctx)
        # The kernel lets root past any mode. sysfs does not.
        mode, access = self._metadata(attribute).mode, flags & os.O_ACCMODE
        if access != os.O_RDONLY and not (attribute.store and mode & 0o222):
            raise FUSEError(errno.EACCES)
        if access != os.O_WRONLY and not mode & 0o444:
            raise FUSEError(errno.EACCES)
        if may_trust_size(flags) and not attribute.fixed:
            file = await self._open_to_read(attribute, inode, ctx)
        else:
            file = OpenFile(attribute, inode, ctx)
        handle = next(self._handles)
        self._files[handle] = file
        attribute.opened(file)
        return FileInfo(fh=handle, direct_io=True, keep_cache=False)

    async def _open_to_read(self, attribute: Attribute, inode: int, opener: Opening) -> OpenFile:
        """Open a file whose value can change, for a reader that may trust its size."""
        file = OpenFile(attribute, inode, opener)
        if attribute.peek:
            await file.ask_chip()
            if not attribute.size_cached:
                attribute.expire()  # It may have changed before the kernel had made the inode.
        file.follow_size()
        return file

    @guarded
    async def read(self, fh: int, off: int, size: int) -> bytes:
        file = self._files[fh]
        file.attribute.check_present()
        return await file.read(off, size)

    @guarded
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        file = self._files[fh]
        attribute = file.attribute
        store = attribute.store_for(file)
        assert store
        if file.inode == attribute.inode:
            attribute.size_cached = False  # The kernel forgets it at a write.
        try:
            attribute.check_present()
            if len(buf) > MAX_WRITE_BYTES:
                raise Fault(errno.EINVAL, "the write is over the limit of 64 KiB")
            # An unbuffered `print` sends the newline after its value in a write of its own.
            if buf and not (file.accepted and buf.isspace()):
                pending = store(buf)
                if pending:
                    await pending
            file.accepted = bool(buf) or file.accepted
        except Fault as fault:
            file.accepted = False
            self._own_error.note(file, fault)
            if attribute.on_refusal:
                attribute.on_refusal(fault)
            raise
        if attribute.sizes:
            attribute.tell_size()  # For a moment, the size is the length that was written.
        return len(buf)

    # Before 3.5, pyfuse3 never calls this, and every file polls as unchanged.
    @guarded
    async def poll(
        self, inode: int, fh: int, poll_handle: "pyfuse3.PollHandle | None", ctx: RequestContext
    ) -> int:
        file = self._files[fh]
        attribute = file.attribute
        if poll_handle:
            attribute.pollers = attribute.pollers or {}
            attribute.pollers[fh] = poll_handle
        ready = select.POLLIN | select.POLLRDNORM | select.POLLOUT | select.POLLWRNORM
        if attribute.removed or file.events_seen != attribute.events:
            return ready | select.POLLPRI | select.POLLERR
        return ready

    def forget_pollers(self) -> None:
        """Drop every handle by which `poll` is woken. None may be used after the unmount."""
        for file in self._files.values():
            file.attribute.pollers = None

    @guarded
    async def release(self, fh: int) -> None:
        file = self._files.pop(fh)
        file.attribute.closed(file)
        if pollers := file.attribute.pollers:
            pollers.pop(fh, None)

    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        data = pyfuse3.StatvfsData()
        data.f_bsize = data.f_frsize = BLOCK_SIZE
        data.f_namemax = 255
        return data

    async def create(self, *_: object, **__: object) -> NoReturn:
        raise FUSEError(errno.EACCES)

    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> NoReturn:
        raise FUSEError(errno.EACCES if stat.S_ISREG(mode) else errno.EPERM)

    async def _not_permitted(self, *_: object, **__: object) -> NoReturn:
        raise FUSEError(errno.EPERM)

    unlink = rmdir = mkdir = rename = symlink = link = _not_permitted
