"""What a simulated board may have left in a folder."""

import contextlib
import os
from pathlib import Path

from gammafs.daemon.state.mounts import read_mounts


def processes_with(text):
    """The command line of each process, by its pid, that has the text there or in a variable."""
    found = {}
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            argv = (process / "cmdline").read_bytes()
            if os.fsencode(text) in argv + (process / "environ").read_bytes():
                found[int(process.name)] = argv
    found.pop(os.getpid(), None)
    return found


def still_running(folder):
    """The mounts under the folder, and the processes that name it."""
    mounts = [mount.point for mount in read_mounts() if mount.point.is_relative_to(folder)]
    return [*mounts, *processes_with(folder).values()]
