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
import trio
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from gammafs.errors import Fault
from gammafs.fs.steady import OpenFile, Steady
from gammafs.fs.tree import Attribute, Folder, Link, Metadata, Node
from gammafs.log import log

P = ParamSpec("P")
T = TypeVar("T")

BLOCK_SIZE = 4096
# Below FUSE's smallest request, so a longer write always arrives too long, never in pieces.
MAX_WRITE_BYTES = 64 * 1024
# The kernel is told of each removal, so it may keep names for as long as it likes.
_CACHE_S = 86_400


def guarded(handler: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, Coroutine[Any, Any, T]]:
    """pyfuse3 ends its loop on any exception but FUSEError, stranding every client."""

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


class Operations(pyfuse3.Operations):
    """`flush` and `fsync` are left out: the kernel then lets them succeed without asking."""

    supports_dot_lookup = False

    def __init__(self, root: Folder, group: int | None = None) -> None:
        super().__init__()
        root.inode, root.lookups = pyfuse3.ROOT_INODE, 1
        self._nodes: dict[int, Node] = {root.inode: root}
        self._files: dict[int, tuple[OpenFile, Steady]] = {}
        self._steady: dict[int, Steady] = {}
        self._unsettled: set[trio.Event] = set()
        self._listings: dict[int, tuple[Folder, list[tuple[str, Node]]]] = {}
        self._handles = itertools.count(1)
        self._uid = os.geteuid()
        self._gid = os.getegid() if group is None else group
        self._writable_mode = 0o644 if group is None else 0o664
        self._started_ns = time.time_ns()

    def _metadata(self, node: Node) -> Metadata:
        if node.metadata is None:
            if isinstance(node, Attribute):
                mode = stat.S_IFREG | (self._writable_mode if node.store else 0o444)
            else:
                mode = stat.S_IFLNK | 0o777 if isinstance(node, Link) else stat.S_IFDIR | 0o755
            node.metadata = Metadata(mode, self._uid, self._gid, *[self._started_ns] * 3)
        return node.metadata

    def _entry(self, node: Node) -> EntryAttributes:
        metadata, entry = self._metadata(node), EntryAttributes()
        entry.st_ino = node.inode
        entry.st_mode, entry.st_uid, entry.st_gid = metadata.mode, metadata.uid, metadata.gid
        entry.st_atime_ns, entry.st_mtime_ns = metadata.atime_ns, metadata.mtime_ns
        entry.st_ctime_ns = metadata.ctime_ns
        entry.st_blksize = BLOCK_SIZE
        entry.entry_timeout = entry.attr_timeout = _CACHE_S
        if isinstance(node, Attribute):
            steady = self._steady.get(node.inode)
            size = entry.st_size = steady.size() if steady else len(node.known())
            # With too few blocks, `cp` would take the file for a sparse one.
            entry.st_blocks = -(-size // 512)
            if node.peek and not (steady and steady.is_held):
                node.size_cached = True
            elif not node.fixed:
                entry.attr_timeout = 0
        return entry

    def _remember(self, node: Node) -> None:
        node.lookups += 1
        self._nodes[node.inode] = node

    def _node(self, inode: int, kind: type[T]) -> T:
        """A node that the kernel reached by name. ESTALE makes it look that name up again."""
        node = self._nodes[inode]
        if node.removed:
            raise FUSEError(errno.ESTALE)
        assert isinstance(node, kind)
        return node

    @guarded
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        node = self._node(parent_inode, Folder).child(os.fsdecode(name))
        if node is None:
            raise FUSEError(errno.ENOENT)
        self._remember(node)
        return self._entry(node)

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for inode, count in inode_list:
            if node := self._nodes.get(inode):
                node.lookups -= count
                if node.lookups <= 0:
                    del self._nodes[inode]
                    self._steady.pop(inode, None)

    @guarded
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        return self._entry(self._nodes[inode])

    @guarded
    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        node = self._nodes[inode]
        metadata = self._metadata(node)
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
        return self._entry(node)

    @guarded
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return self._node(inode, Link).target.encode()

    @guarded
    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        handle = next(self._handles)
        self._listings[handle] = self._node(inode, Folder), []
        return handle

    @guarded
    async def readdir(self, fh: int, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        folder, listing = self._listings[fh]
        if start_id == 0:
            listing[:] = [(".", folder), ("..", folder.parent), *folder.children.items()]
        for position, (name, node) in enumerate(listing[start_id:], start_id + 1):
            if node.removed:
                continue
            if not pyfuse3.readdir_reply(token, name.encode(), self._entry(node), position):
                return
            if name not in (".", ".."):
                self._remember(node)

    @guarded
    async def releasedir(self, fh: int) -> None:
        del self._listings[fh]

    @guarded
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        attribute = self._node(inode, Attribute)
        # The kernel lets root past any mode. sysfs does not.
        mode, access = self._metadata(attribute).mode, flags & os.O_ACCMODE
        if access != os.O_RDONLY and not (attribute.store and mode & 0o222):
            raise FUSEError(errno.EACCES)
        if access != os.O_WRONLY and not mode & 0o444:
            raise FUSEError(errno.EACCES)
        if inode not in self._steady:
            self._steady[inode] = Steady(attribute, self._unsettled)
        file, steady = OpenFile(attribute), self._steady[inode]
        if not attribute.fixed:
            await steady.open(
                file, access != os.O_WRONLY, access != os.O_RDONLY, bool(flags & os.O_TRUNC)
            )
        handle = next(self._handles)
        self._files[handle] = file, steady
        return FileInfo(fh=handle, direct_io=True, keep_cache=False)

    @guarded
    async def read(self, fh: int, off: int, size: int) -> bytes:
        file, steady = self._files[fh]
        file.attribute.check_present()
        return await steady.read(file, off, size)

    @guarded
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        file, steady = self._files[fh]
        attribute = file.attribute
        attribute.check_present()
        assert attribute.store
        attribute.size_cached = False  # The kernel forgets it at a write.
        try:
            if len(buf) > MAX_WRITE_BYTES:
                raise Fault(errno.EINVAL, "the write is over the limit of 64 KiB")
            if buf and (pending := attribute.store(buf)):
                await pending
        except Fault as fault:
            if attribute.on_refusal:
                attribute.on_refusal(fault)
            raise
        finally:
            await steady.finish_write(file, off + len(buf))
        return len(buf)

    # Before 3.5, pyfuse3 never calls this, and every file polls as unchanged.
    @guarded
    async def poll(
        self, inode: int, fh: int, poll_handle: "pyfuse3.PollHandle | None", ctx: RequestContext
    ) -> int:
        file, steady = self._files[fh]
        attribute = file.attribute
        steady.let_go(file)
        if poll_handle:
            attribute.pollers = {**(attribute.pollers or {}), fh: poll_handle}
        ready = select.POLLIN | select.POLLRDNORM | select.POLLOUT | select.POLLWRNORM
        if attribute.removed or file.events_seen != attribute.events:
            return ready | select.POLLPRI | select.POLLERR
        return ready

    @guarded
    async def release(self, fh: int) -> None:
        file, steady = self._files.pop(fh)
        await steady.close(file)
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
