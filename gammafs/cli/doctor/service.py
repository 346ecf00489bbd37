"""Whether the service is running, and whether its systemd unit can reach its program and config.

The unit runs as root, but without CAP_DAC_OVERRIDE. So modes bind it as they do any other user.
"""

import contextlib
import os
import re
import stat
import subprocess
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

import gammafs
from gammafs.board.config import files_in
from gammafs.cli.doctor.observation import RUN_INSTALL, Observation
from gammafs.cli.install import INIT_SCRIPTS, SERVICE
from gammafs.errors import Failure

# A mode's r and x bits, within the three that are the owner's, the group's or the others'.
_READ = 4
_SEARCH = 1


@cache
def _unit_properties() -> dict[str, str] | None:
    """What `systemctl show` says of the service, or None if systemd is not running."""
    if not os.path.isdir("/run/systemd/system"):
        return None
    shown = subprocess.run(["systemctl", "show", SERVICE], capture_output=True, text=True).stdout
    lines = (line.partition("=") for line in shown.splitlines())
    return {key: value for key, _, value in lines}


def service_state() -> Observation:
    """Whether the systemd unit is active. Without systemd, whether an init script is installed."""
    if (unit := _unit_properties()) is None:
        for script in INIT_SCRIPTS.values():
            if Path("/", script).exists():
                return Observation("service", "ok", f"/{script}")
        mend = "run 'gammafs install --init busybox', or '--init sysv'"
        return Observation("service", "warning", "systemd is not running", mend)
    if unit.get("LoadState") != "loaded":
        return Observation("service", "warning", "not installed", RUN_INSTALL)
    if unit.get("ActiveState") != "active":
        mend = "see 'journalctl -u gammafs', then run 'sudo systemctl restart gammafs'"
        return Observation("service", "failed", unit.get("ActiveState", "unknown"), mend)
    return Observation("service", "ok", "active")


def service_access(config: Path) -> Iterator[Observation]:
    """An observation for each folder or file that keeps the unit from its program or `config`.

    If no unit is installed, the program that is running stands in for the unit's.
    """
    exec_start = re.search(r"path=(\S+)", (_unit_properties() or {}).get("ExecStart", ""))
    installed = exec_start is not None
    program = Path(exec_start[1] if exec_start else sys.argv[0])
    files = program_files(program)
    if not installed or program.resolve() == Path(sys.argv[0]).resolve():
        files.append(Path(gammafs.__file__))
    yield from reach("program", files, installed)
    files = [config]
    with contextlib.suppress(Failure):
        files += files_in(config)
    yield from reach("config", files, installed)


def _allows(path: Path, rights: int) -> bool:
    """Whether the mode of `path` gives root these rights. A folder must also allow a search."""
    status = path.stat()
    if status.st_uid == 0:
        granted = status.st_mode >> 6
    elif status.st_gid == 0:
        granted = status.st_mode >> 3
    else:
        granted = status.st_mode
    if stat.S_ISDIR(status.st_mode):
        rights |= _SEARCH
    return granted & rights == rights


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
    """An observation for each obstacle on the way to `paths`, which are the unit's `what`."""
    for closed in dict.fromkeys(filter(None, map(obstacle, paths))):
        yield Observation(
            what,
            "failed" if installed else "warning",
            f"the service is root without the right to pass modes, and {closed} is closed to it",
            f"make {closed} readable by all, or move the {what} to a folder of root's",
        )
