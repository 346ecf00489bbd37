"""The kernel's table of mounts, and what it says of the state folder."""

import contextlib
import functools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

MOUNTINFO = Path("/proc/self/mountinfo")
_RAM_FILESYSTEMS = ("tmpfs", "ramfs", "rootfs", "devtmpfs")
_RAM_DISK = re.compile(r"/dev/z?ram[0-9]+")
# The kernel stacks no more filesystems than this.
_MOST_LAYERS = 3


class Mount(NamedTuple):
    """One line of the kernel's table of mounts."""

    number: str
    parent: str
    device: str
    point: Path
    options: str
    filesystem: str
    source: str
    filesystem_options: str


def _unescaped(field: str) -> str:
    """A field of mountinfo, which writes a space and a few other characters in octal."""
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def read_mounts() -> Sequence[Mount]:
    return _parse(MOUNTINFO.read_bytes())


# Each chip asks, and the table seldom changes.
@functools.lru_cache(1)
def _parse(table: bytes) -> Sequence[Mount]:
    mounts = []
    for line in os.fsdecode(table).rstrip("\n").split("\n"):
        head, _, tail = line.partition(" - ")
        number, parent, device, _, point, options, *_ = head.split(" ")
        mounts.append(
            Mount(number, parent, device, Path(_unescaped(point)), options, *tail.split(" ")[:3])
        )
    return mounts


def mount_of(path: Path, mounts: Sequence[Mount]) -> Mount | None:
    """The mount that has this path, or that would have it if it were made. Links are followed."""
    path = Path(os.path.realpath(path))
    points = {path, *path.parents}
    above = [mount for mount in mounts if mount.point in points]
    numbers = {mount.number for mount in above}
    found, inner = None, [m for m in above if m.parent == m.number or m.parent not in numbers]
    while inner:
        # Of two mounts within one filesystem, the one that is nearer to the root hides the other.
        found = min(inner, key=lambda mount: len(mount.point.parts))
        inner = [mount for mount in above if mount.parent == found.number != mount.number]
    return found


def is_in_ram(*paths: Path) -> list[bool]:
    """For each path, whether what is written there is lost at a power cut."""
    mounts = read_mounts()
    return [_is_in_ram(path, mounts) for path in paths]


def _is_in_ram(path: Path, mounts: Sequence[Mount]) -> bool:
    for _ in range(_MOST_LAYERS):
        if not (mount := mount_of(path, mounts)):
            break
        upper = re.search(r"(?:^|,)upperdir=([^,]*)", mount.filesystem_options)
        if not upper:
            return mount.filesystem in _RAM_FILESYSTEMS or bool(_RAM_DISK.fullmatch(mount.source))
        # An overlay writes to its upper layer, which is looked for as if the overlay were absent.
        path = Path(_unescaped(upper[1]))
        mounts = [other for other in mounts if other is not mount]
    return False


def whereabouts(folder: Path) -> set[Mount | None]:
    """The mounts that have a folder and its entries. A change of their options shows here too."""
    mounts, links = read_mounts(), []
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        links = [Path(entry.path) for entry in entries if entry.is_symlink()]
    within = Path(os.path.realpath(folder))
    below = {mount for mount in mounts if mount.point.is_relative_to(within)}
    return {mount_of(path, mounts) for path in (folder, *links)} | below
