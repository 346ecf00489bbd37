"""Checks and clears a mount point. Needs no FUSE library, so commands can use it too."""

import errno
import os
import re
import subprocess
from pathlib import Path

from gammafs import libc
from gammafs.bus.ports import open_locked
from gammafs.errors import Failure, cause

FILESYSTEM_TYPE = "fuse.gammafs"
FUSE_DEVICE = "/dev/fuse"
_MNT_DETACH = 2


def fuse_problem() -> str | None:
    """Why this user cannot use FUSE, and the mend."""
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


def mounted_type(path: str) -> str | None:
    """The type of the topmost filesystem mounted exactly at `path`."""
    found, wanted = None, os.fsencode(os.path.realpath(path))
    for line in Path("/proc/self/mountinfo").read_bytes().splitlines():
        fields = line.split(b" ")
        if re.sub(rb"\\([0-7]{3})", lambda octal: bytes([int(octal[1], 8)]), fields[4]) == wanted:
            found = os.fsdecode(fields[fields.index(b"-", 5) + 1])
    return found


def is_stale(path: str) -> bool:
    """Whether the daemon behind a mount is dead. `stat` may be answered from the cache."""
    try:
        os.statvfs(path)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def detach(path: str) -> None:
    try:
        libc.call("umount2", os.fsencode(path), _MNT_DETACH)
    except PermissionError:
        done = subprocess.run(["fusermount3", "-uz", "--", path], capture_output=True, text=True)
        if done.returncode:
            raise OSError(errno.EPERM, done.stderr.strip()) from None


def claim(path: str) -> int:
    """Make `path` ready to mount on. Returns a descriptor that keeps other daemons off it."""
    if problem := fuse_problem():
        raise Failure(problem)
    try:
        while (kind := mounted_type(path)) == FILESYSTEM_TYPE and is_stale(path):
            detach(path)
        if kind and kind.startswith("fuse"):
            raise Failure(f"mount point {path} is in use by {kind}; stop that, or choose another")
        os.makedirs(path, exist_ok=True)
        # A container's volume leaves empty folders where the tree's own will be.
        if any(files for _, _, files in os.walk(path)):
            raise Failure(f"mount point {path} is in use: it is not empty; choose another")
        return open_locked(path, os.O_RDONLY | os.O_DIRECTORY)
    except FileExistsError:
        raise Failure(f"mount point {path} is not a folder") from None
    except PermissionError:
        raise Failure(
            f"mount point {path}: permission denied; name a folder of your own as MOUNT"
        ) from None
    except OSError as error:
        raise Failure(f"mount point {path}: {cause(error)}") from None
