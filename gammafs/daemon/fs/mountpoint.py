"""Checks and clears a mount point. Needs no FUSE library, so commands can use it too."""

import contextlib
import errno
import os
import subprocess
import threading
import time
from pathlib import Path

from gammafs import libc
from gammafs.daemon.bus.ports import open_locked
from gammafs.daemon.state.mounts import Mount, read_mounts
from gammafs.errors import Failure, cause

FILESYSTEM_TYPE = "fuse.gammafs"
FUSE_DEVICE = "/dev/fuse"
# The flags of umount2.
_MNT_FORCE = 1
_MNT_DETACH = 2
# A daemon answers `statfs` without a bus, so one that is silent for this long has hung.
HUNG_AFTER_S = 5.0
# How long an old daemon that has lost its mount may take to exit.
_EXIT_S = 10.0
_MAX_LINKS = 40


def fuse_problem() -> str | None:
    """Why this user cannot use FUSE, and how to mend that. None if FUSE can be used."""
    try:
        os.close(os.open(FUSE_DEVICE, os.O_RDWR))
    except PermissionError:
        return f"{FUSE_DEVICE}: permission denied; run as root, or chmod 666 it as distributions do"
    except OSError as error:
        return (
            f"{FUSE_DEVICE}: {cause(error)}; load FUSE with 'modprobe fuse', "
            "or pass the device into the container"
        )
    return None


def resolved(path: str) -> str:
    """The real path, found with no `stat` of its last part, which a hung mount never answers."""
    real = Path(path).absolute()
    for _ in range(_MAX_LINKS):
        real = Path(os.path.realpath(real.parent), real.name)
        try:
            real = real.parent / os.readlink(real)
        except OSError:
            break
    return os.path.normpath(real)


def _topmost(path: str) -> Mount | None:
    """What is mounted exactly at `path`."""
    point = Path(resolved(path))
    return next((mount for mount in reversed(read_mounts()) if mount.point == point), None)


def mounted_type(path: str) -> str | None:
    """The type of the topmost filesystem mounted exactly at `path`."""
    mount = _topmost(path)
    return mount.filesystem if mount else None


def is_stale(path: str) -> bool:
    """Whether the daemon behind a mount is dead or hung.

    This asks by `statvfs`, since `stat` may be answered from the kernel's cache.
    """
    answered = threading.Event()

    def ask() -> None:
        try:
            os.statvfs(path)
        except OSError as error:
            if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):
                return
        answered.set()

    asking = threading.Thread(target=ask, daemon=True)
    asking.start()
    asking.join(HUNG_AFTER_S)
    return not answered.is_set()


def detach(path: str) -> None:
    """Unmount, and fail every request that waits. That also frees a daemon that hangs on one."""
    try:
        libc.call("umount2", os.fsencode(path), _MNT_FORCE | _MNT_DETACH)
    except PermissionError:
        # fusermount3 cannot force, but the kernel gives the mount's owner this file.
        if mount := _topmost(path):
            connection = mount.device.partition(":")[2]
            with contextlib.suppress(OSError):
                Path("/sys/fs/fuse/connections", connection, "abort").write_text("1")
        done = subprocess.run(["fusermount3", "-uz", "--", path], capture_output=True, text=True)
        if done.returncode:
            raise OSError(errno.EPERM, done.stderr.strip()) from None


def _lock(path: str, patience_s: float) -> int:
    """Lock the folder, waiting up to `patience_s` for its holder. Returns the descriptor."""
    deadline_s = time.monotonic() + patience_s
    while True:
        try:
            return open_locked(path, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            if error.errno != errno.EBUSY or time.monotonic() >= deadline_s:
                raise
        time.sleep(0.05)


def claim(path: str) -> int:
    """Make `path` ready to mount on. Returns a descriptor that keeps other daemons off it."""
    if problem := fuse_problem():
        raise Failure(problem)
    try:
        cleared = False
        while (kind := mounted_type(path)) == FILESYSTEM_TYPE and is_stale(path):
            detach(path)
            cleared = True
        if kind and kind.startswith("fuse"):
            raise Failure(f"mount point {path} is in use by {kind}; stop that, or choose another")
        os.makedirs(path, exist_ok=True)
        # A container's volume leaves empty folders where the tree's own will be.
        if any(files for _, _, files in os.walk(path)):
            raise Failure(f"mount point {path} is in use: it is not empty; choose another")
        return _lock(path, _EXIT_S if cleared else 0)
    except FileExistsError:
        raise Failure(f"mount point {path} is not a folder") from None
    except PermissionError:
        raise Failure(
            f"mount point {path}: permission denied; name a folder of your own as MOUNT"
        ) from None
    except OSError as error:
        raise Failure(f"mount point {path}: {cause(error)}") from None
