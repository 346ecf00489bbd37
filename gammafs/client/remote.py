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
# With max_conns, sshfs opens a path on the connection that has it open already, or else on the
# least busy one. So two names of one file, both held open, try two connections. A daemon before
# 0.5.0 has only the first.
_TRIAL_NAMES = ("own_error", ".own_error")
_SEVERAL_PROGRAMS = (
    "the unit takes this mount for several programs, so claims and refusals would go astray; "
    "mount it without max_conns, or if it has none, give the unit OpenSSH's sftp-server"
)
_ANOTHER_USERS = "another user mounted it; run this as that user, or mount the unit yourself"
_CONNECTIONS = Path("/sys/fs/fuse/connections")
# A unit is asked this many times within a timeout whether it is still there.
_BEATS = 10


class Connection:
    """The sshfs mount through which a station reaches a unit's tree.

    Making one asks nothing of the unit, so it cannot hang. `number` is the mount's in
    /sys/fs/fuse/connections, and `owner` is the user who mounted it.
    """

    def __init__(self, mount: Path, number: int, owner: int) -> None:
        self._mount, self._number, self._owner = mount, number, owner

    @classmethod
    def of(cls, mount: Path) -> Self | None:
        """The connection at `mount`, or None unless it is a FUSE mount other than the daemon's."""
        try:
            descriptor = os.open(mount, os.O_PATH)
            try:
                info = Path(f"/proc/self/fdinfo/{descriptor}").read_bytes()
            finally:
                os.close(descriptor)
            mounts = Path("/proc/self/mountinfo").read_bytes()
        except OSError:
            return None
        mount_id = re.search(rb"mnt_id:\s*(\d+)", info)
        if not mount_id:
            return None
        fields = rb"(?m)^%s \d+ 0:(\d+) .* - fuse\.(?!gammafs ).*,user_id=(\d+)"
        line = re.search(fields % mount_id[1], mounts)
        return cls(mount, int(line[1]), int(line[2])) if line else None

    def unreachable(self, error: OSError) -> Failure:
        """A Failure that says why the tree cannot be seen through this mount, and what to do."""
        if error.errno == errno.EACCES and self._owner != os.geteuid():
            return Failure(f"{self._mount}: {_ANOTHER_USERS}")
        why = cause(self.true_error(error, of_write=False))
        return Failure(f"{self._mount}: {why}; mount the unit's /run/gammafs there")

    def check_options(self) -> None:
        """Raise BadInput if sshfs was not given the options that the commands rely on.

        A mount does not show its options, so their effects are tried.
        """
        try:
            problem = self._problem()
        except OSError as error:
            why = cause(self.true_error(error, of_write=False))
            raise Failure(f"{self._mount}: {why}") from None
        if problem:
            raise BadInput(
                f"{self._mount} is mounted with the wrong options, so {problem}; unmount it, and "
                f"give sshfs -o {SSHFS_OPTIONS}"
            )

    def _problem(self) -> str | None:
        """What would go wrong with this mount's options, if anything."""
        if any(path.is_symlink() for path in sorted((self._mount / "by-label").iterdir())[:1]):
            return "the links to its chips cannot be followed"
        answers = set()
        with contextlib.ExitStack() as held:
            for trial in filter(Path.exists, (self._mount / name for name in _TRIAL_NAMES)):
                try:
                    # Two opens outweigh a file that is open on another connection, as a claim's is.
                    for _ in range(2):
                        descriptor = os.open(trial, os.O_WRONLY)
                        held.callback(_close, descriptor)
                except OSError as error:
                    if error.errno not in (errno.EACCES, errno.EROFS):
                        raise
                    return None  # Nothing can be written to a chip either.
                with contextlib.suppress(OSError):
                    os.write(descriptor, b"trial\n")
                    return "a write that the unit refuses would seem to succeed"
                answers.add(trial.read_text())
        # After a trial, that file's size is the length of "none", where a cached read stops.
        if not all(answer.endswith("\n") for answer in answers):
            return "values would be read cut short"
        # A trial's answer names the unit's process. Other answers are for programs on this mount.
        if "none\n" in answers or sum(answer.startswith(_TRIAL) for answer in answers) > 1:
            raise BadInput(f"{self._mount}: {_SEVERAL_PROGRAMS}")
        return None

    def true_error(self, error: OSError, of_write: bool) -> OSError:
        """The error as it was on the unit, as far as `own_error` tells.

        sshfs gives EIO for any write that fails, and EPERM for most other errors.
        """
        if error.errno not in (errno.EIO, errno.EPERM, errno.ENOTCONN, errno.ECONNABORTED):
            return error
        try:
            name = (self._mount / "own_error").read_text().partition(":")[0]
        except OSError:
            return OSError(errno.ENOTCONN, LOST if self.is_lost else _UNNAMED)
        if of_write and error.errno == errno.EIO and name != _TRIAL and hasattr(errno, name):
            number = getattr(errno, name)
            return OSError(number, os.strerror(number))
        # A daemon that has restarted knows of no refusal, and has broken every open file.
        return OSError(errno.ENOTCONN, _UNNAMED)

    @property
    def is_lost(self) -> bool:
        """Whether the mount is dead or gone. sshfs unmounts itself once its ssh has ended."""
        try:
            os.statvfs(self._mount)
        except OSError as error:
            return error.errno != errno.EPERM
        return self.of(self._mount) is None

    @contextlib.contextmanager
    def watched(self, timeout_s: float) -> Iterator[None]:
        """A `with` block that aborts the mount if the unit is silent for `timeout_s`.

        Every call on the mount then fails, and for good. There is no other way out, since no signal
        ends a call that sshfs has taken up. Only root and the mount's owner may abort it, so any
        other user gets a Failure at once.
        """
        if os.geteuid() not in (0, self._owner):
            raise Failure(f"{self._mount}: {_ANOTHER_USERS}")
        done = threading.Event()
        beat_s = timeout_s / _BEATS

        def watch() -> None:
            while not done.is_set():
                alarm = threading.Timer(timeout_s - beat_s, self._abort)
                alarm.start()
                with contextlib.suppress(OSError):
                    os.statvfs(self._mount)
                alarm.cancel()
                done.wait(beat_s)

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()

    def _abort(self) -> None:
        with contextlib.suppress(OSError):
            (_CONNECTIONS / str(self._number) / "abort").write_text("1")


def _close(descriptor: int) -> None:
    """Close a trial's file. Without sshfs_sync, that is when its refusal is raised."""
    with contextlib.suppress(OSError):
        os.close(descriptor)


def true_error(mount: Path, error: OSError, of_write: bool = True) -> OSError:
    """The error as it was on the unit. That is `error` itself if the tree is this machine's."""
    connection = Connection.of(mount)
    return connection.true_error(error, of_write) if connection else error
