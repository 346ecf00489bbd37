"""Whether the systemd unit can reach its program and its config.

It runs as root, but without CAP_DAC_OVERRIDE. So modes bind it as they do any other user.
"""

import contextlib
import os
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path

from gammafs.cli.doctor.finding import Observation

_READ, _SEARCH = 4, 1


def _allows(path: Path, rights: int) -> bool:
    status = path.stat()
    shift = 6 if status.st_uid == 0 else 3 if status.st_gid == 0 else 0
    if stat.S_ISDIR(status.st_mode):
        rights |= _SEARCH
    return status.st_mode >> shift & rights == rights


def obstacle(path: Path) -> Path | None:
    """The first folder or file on the way to `path` that is closed to the unit."""
    with contextlib.suppress(OSError):
        for way in (path.absolute(), path.resolve()):
            for folder in reversed(way.parents):
                if not _allows(folder, _SEARCH):
                    return folder
        if not _allows(path, _READ):
            return path
    return None


def program_files(program: Path) -> list[Path]:
    """The program and its interpreter."""
    files = [program]
    with contextlib.suppress(OSError), open(program, "rb") as script:
        line = script.readline(4096)
        if line.startswith(b"#!"):
            files += [Path(os.fsdecode(word)) for word in line[2:].split()[:1]]
    return files


def reach(what: str, paths: Iterable[Path], installed: bool) -> Iterator[Observation]:
    for closed in dict.fromkeys(filter(None, map(obstacle, paths))):
        yield Observation(
            what,
            "failed" if installed else "warning",
            f"the service is root without the right to pass modes, and {closed} is closed to it",
            f"make {closed} readable by all, or move the {what} to a folder of root's",
        )
