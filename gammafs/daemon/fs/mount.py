"""Mounts and unmounts the tree."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import pyfuse3
import trio

from gammafs import libc
from gammafs.daemon.fs.operations import Operations
from gammafs.daemon.fs.private_reads.choice import Reads
from gammafs.daemon.fs.private_reads.operations import PrivateOperations
from gammafs.daemon.fs.private_reads.pages import Pages
from gammafs.daemon.fs.shell import run_shell
from gammafs.daemon.fs.tree import Folder
from gammafs.daemon.log import log
from gammafs.daemon.state import mount_watch, mounts
from gammafs.errors import Failure


def _may_allow_others() -> bool:
    """Whether FUSE lets this user open a mount to other users."""
    if os.geteuid() == 0:
        return True
    try:
        return bool(
            re.search(rb"(?m)^\s*user_allow_other\s*$", Path("/etc/fuse.conf").read_bytes())
        )
    except OSError:
        return False


def _mount(operations: Operations, path: str, options: set[str]) -> None:
    # libfuse and fusermount3 explain a failure only on standard error.
    with libc.file_in_memory("libfuse") as complaints:
        stderr = os.dup(2)
        os.dup2(complaints.fileno(), 2)
        try:
            pyfuse3.init(operations, path, options)
        except RuntimeError as error:
            complaints.seek(0)
            why = " ".join(complaints.read().decode(errors="replace").split()) or error
            raise Failure(f"cannot mount {path}: {why}") from None
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)


@contextlib.contextmanager
def mounted(
    root: Folder, path: str, group: int | None, reads: Reads, children: trio.Nursery
) -> Iterator[Callable[[], None]]:
    """Mount the tree at `path`, and yield a function that ends `serve_requests`.

    Requests in progress are still answered after that call. `serve_requests` also ends when another
    program unmounts the tree, even if an open file keeps the kernel's connection alive.
    The nursery `children` must outlast the mount: one of its children may wait on the mount until
    that is gone.
    """
    pages = Pages(path, children)
    operations = (
        PrivateOperations(root, group, reads, pages) if reads.private else Operations(root, group)
    )

    def stop() -> None:
        if not pages.stopping:
            pages.stopping = True
            pyfuse3.terminate()

    options = {"default_permissions", "fsname=gammafs", "subtype=gammafs"}
    if _may_allow_others():
        options.add("allow_other")
    elif group is not None:
        log.warning("the group cannot reach the mount: /etc/fuse.conf lacks user_allow_other")
    _mount(operations, path, options)
    ours = [mount for mount in mounts.read_mounts() if mount.point == Path(path)][-1:]

    def is_missing() -> bool:
        present = {(mount.number, mount.device) for mount in mounts.read_mounts()}
        return any((mount.number, mount.device) not in present for mount in ours)

    def is_unmounted() -> bool:
        # Before Linux 5.8, a read of the table can miss a line while another mount goes.
        return all(is_missing() for _ in range(2))

    async def stop_if_unmounted() -> None:
        if is_unmounted():
            stop()

    children.start_soon(mount_watch.at_each_change, stop_if_unmounted)
    try:
        yield stop
    finally:
        # pyfuse3 frees its session here, and would crash at a later stop or a later wake of `poll`.
        pages.stopping = True
        operations.forget_pollers()
        # libfuse unmounts by path, and so would take off whatever was mounted beneath the tree.
        pyfuse3.close(unmount=not is_unmounted())


async def skip_flushes(file: str) -> None:
    """Close one of the tree's files, from which the kernel learns that it need never flush.

    Otherwise the first `close` is a request, and fails if it meets the daemon on its way out.
    """
    await run_shell(': < "$0"', file)
