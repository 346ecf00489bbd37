"""A unit's tree, as a station sees it through sshfs."""

import contextlib
import errno
import os
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from gammafs.errors import BadInput, Failure, cause

SSHFS_OPTIONS = (
    "sshfs_sync,direct_io,follow_symlinks,dir_cache=no,attr_timeout=0,entry_timeout=0,"
    "no_readahead,ServerAliveInterval=2,ServerAliveCountMax=3"
)
LOST = "the connection to the unit is lost"
_UNNAMED = "the unit gave an error that SFTP does not name; see whether its daemon is running"
# What the daemon says of a write to `own_error`. It refuses no other write with that errno.
_TRIAL = "EPERM"
_CONNECTIONS = Path("/sys/fs/fuse/connections")
# A unit is asked this many times within a timeout whether it is still there.
_BEATS = 10


class Connection:
    """Making one asks nothing of the unit, so it cannot hang."""

    def __init__(self, mount: Path, number: int) -> None:
        self._mount, self._number = mount, number

    @classmethod
    def of(cls, mount: Path) -> Self | None:
        """None unless the tree is reached through another FUSE filesystem than the daemon's."""
        try:
            descriptor = os.open(mount, os.O_PATH)
            try:
                info = Path(f"/proc/self/fdinfo/{descriptor}").read_bytes()
            finally:
                os.close(descriptor)
            mounts = Path("/proc/self/mountinfo").read_bytes()
        except OSError:
            return None
        own = re.search(rb"mnt_id:\s*(\d+)", info)
        line = own and re.search(rb"(?m)^%s \d+ 0:(\d+) .* - fuse\.(?!gammafs )" % own[1], mounts)
        return cls(mount, int(line[1])) if line else None

    def check_options(self) -> None:
        """Tries what the commands rely on, since a mount does not show its options."""
        try:
            problem = self._problem()
        except OSError as error:
            raise Failure(f"{self._mount}: {cause(self.true_error(error, False))}") from None
        if problem:
            raise BadInput(
                f"{self._mount} is mounted with the wrong options, so {problem}; unmount it, and "
                f"give sshfs -o {SSHFS_OPTIONS}"
            )

    def _problem(self) -> str | None:
        if any(path.is_symlink() for path in sorted((self._mount / "by-label").iterdir())[:1]):
            return "the links to its chips cannot be followed"
        trial = self._mount / "own_error"
        try:
            descriptor = os.open(trial, os.O_WRONLY)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EROFS):
                raise
            return None  # Nothing can be written to a chip either.
        try:
            os.write(descriptor, b"trial\n")
        except OSError:
            # That file's size stays at the length of "none", where a read through a cache stops.
            return None if trial.read_text().endswith("\n") else "values would be read cut short"
        finally:
            with contextlib.suppress(OSError):
                os.close(descriptor)
        return "a write that the unit refuses would seem to succeed"

    def true_error(self, error: OSError, of_write: bool) -> OSError:
        """sshfs gives EIO for any write that fails, and EPERM for most other errors."""
        if error.errno not in (errno.EIO, errno.EPERM, errno.ENOTCONN, errno.ECONNABORTED):
            return error
        try:
            name = (self._mount / "own_error").read_text().partition(":")[0]
        except OSError:
            return OSError(errno.ENOTCONN, LOST if self.is_lost else _UNNAMED)
        if of_write and error.errno == errno.EIO and name != _TRIAL and hasattr(errno, name):
            return OSError(number := getattr(errno, name), os.strerror(number))
        # A daemon that has restarted knows of no refusal, and has broken every open file.
        return OSError(errno.ENOTCONN, _UNNAMED)

    @property
    def is_lost(self) -> bool:
        """sshfs unmounts itself once its ssh has ended."""
        try:
            os.statvfs(self._mount)
        except OSError as error:
            return error.errno != errno.EPERM
        return self.of(self._mount) is None

    @contextlib.contextmanager
    def watched(self, timeout_s: float) -> Iterator[None]:
        """If the unit is silent for that long, every call on the mount fails, and for good.

        No signal ends a call that sshfs has taken up, so the only way out is to abort the mount.
        """
        done, beat_s = threading.Event(), timeout_s / _BEATS

        def watch() -> None:
            while not done.is_set():
                alarm = threading.Timer(timeout_s - beat_s, self._abort)
                alarm.start()
                with contextlib.suppress(OSError):
                    os.statvfs(self._mount)
                alarm.cancel()
                done.wait(beat_s)

        (watcher := threading.Thread(target=watch, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            watcher.join()

    def _abort(self) -> None:
        with contextlib.suppress(OSError):
            (_CONNECTIONS / str(self._number) / "abort").write_text("1")


def true_error(mount: Path, error: OSError, of_write: bool = True) -> OSError:
    """The error as it was on the unit. That is `error` itself if the tree is this machine's."""
    connection = Connection.of(mount)
    return connection.true_error(error, of_write) if connection else error
