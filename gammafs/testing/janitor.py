"""Clears up after a program that dies with a simulated board mounted.

A janitor is a shell that waits on a pipe from that program. However the program ends, the kernel
closes the pipe, and the shell then runs this module.
"""

import contextlib
import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from gammafs.daemon.fs import mountpoint

# The command line names neither gammafs nor Python, so that a `pkill` of those spares the shell.
# The last command keeps Python a child of the shell, which may then leave the process group.
_WAIT = 'trap "" HUP INT QUIT TERM; read _; "$PYTHON" -P -m "$MODULE"; exit'
_TRIES = 100


class Janitor:
    """Stands by for one mount, and for a temporary `folder` that is to go with it.

    A daemon that is started in the process group `group` is killed if this program dies.
    """

    def __init__(self, mount: Path, folder: Path | None) -> None:
        self._mount = mount.absolute()
        self._folder = folder
        orders = {"PYTHON": sys.executable, "MODULE": __name__}
        orders |= {"MOUNT": str(self._mount), "FOLDER": str(folder or "")}
        self._shell = subprocess.Popen(
            ["/bin/sh", "-c", _WAIT],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | orders,
            process_group=0,
        )
        self.group = self._shell.pid

    def finish(self) -> None:
        """Clear up now, and end the shell. The daemon must have been stopped."""
        try:
            _unmount(self._mount)
            if self._folder:
                shutil.rmtree(self._folder, ignore_errors=True)
        finally:
            self._shell.kill()
            self._shell.communicate()


def _unmount(mount: Path) -> None:
    if mountpoint.mounted_type(str(mount)) == mountpoint.FILESYSTEM_TYPE:
        mountpoint.detach(str(mount))


def _clear_up(mount: Path, folder: str) -> None:
    """Kill the daemon, and remove its mount point and any temporary folder."""
    group = os.getpgid(0)
    os.setsid()
    os.killpg(group, signal.SIGKILL)
    # A daemon that is killed within `mount` still ends that call. Nothing can be mounted on a
    # folder that is gone, so only the removal shows that the work is done.
    for _ in range(_TRIES):
        with contextlib.suppress(OSError):
            _unmount(mount)
        try:
            mount.rmdir()
            break
        except OSError as error:
            if error.errno != errno.EBUSY:
                break
        time.sleep(0.05)
    if folder:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _clear_up(Path(os.environ["MOUNT"]), os.environ["FOLDER"])
