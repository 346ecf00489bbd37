"""The processes that make requests, as /proc shows them."""

import contextlib
import os
import re
from typing import NamedTuple

import trio

_POLL_S = 0.25
_MOST_ANCESTORS = 64
# In /proc/PID/stat, counted from the field after the command's name.
_STATE = 0
_PARENT = 1
_START = 19


def about(pid: int, name: str) -> bytes:
    """The start of the file /proc/PID/NAME. It is empty for a thread that is gone or hidden."""
    try:
        descriptor = os.open(f"/proc/{pid}/{name}", os.O_RDONLY)
        try:
            return os.read(descriptor, 4096)
        finally:
            os.close(descriptor)
    except OSError:
        return b""


def _stat(pid: int) -> list[bytes]:
    """The fields of /proc/PID/stat that follow the command's name."""
    return about(pid, "stat").rpartition(b") ")[2].split()


def _proc_is_own() -> bool:
    """Whether /proc is of this pid namespace. Another's has other processes under our numbers."""
    return os.path.realpath("/proc/self") == f"/proc/{os.getpid()}"


class Process(NamedTuple):
    """A process. Its start time keeps it from being taken for a later one with the same pid."""

    pid: int
    start_ticks: int

    @classmethod
    def of(cls, thread: int) -> "Process | None":
        """The process of a thread, or None if the daemon cannot see it, as in another namespace."""
        group = re.search(rb"\nTgid:\s+(\d+)", about(thread, "status"))
        if not (group and _proc_is_own()):
            return None
        pid = int(group[1])
        fields = _stat(pid)
        return cls(pid, int(fields[_START])) if fields else None

    @property
    def is_alive(self) -> bool:
        fields = _stat(self.pid)
        return bool(fields) and int(fields[_START]) == self.start_ticks and fields[_STATE] != b"Z"

    def descends_from(self, other: "Process") -> bool:
        """Whether `other` is this process, or one of its ancestors."""
        pid = self.pid
        for _ in range(_MOST_ANCESTORS):
            if not (fields := _stat(pid)):
                break
            if (pid, int(fields[_START])) == other:
                return True
            pid = int(fields[_PARENT])
        return False

    async def wait_for_exit(self) -> None:
        try:
            descriptor = os.pidfd_open(self.pid)
        except (OSError, AttributeError):  # The process is gone, or Linux is older than 5.3.
            while self.is_alive:
                await trio.sleep(_POLL_S)
            return
        try:
            if self.is_alive:
                await trio.lowlevel.wait_readable(descriptor)
        finally:
            os.close(descriptor)


def is_kin(thread: int, elder_thread: int | None, elder: Process | None) -> bool:
    """Whether a thread is of another one's process, or of a descendant of that.

    Where /proc hides them, only the thread's number, process group and session can show it. All
    threads of other pid namespaces have the number 0, and so count as one.
    """
    if elder and (process := Process.of(thread)):
        return process.descends_from(elder)
    leaders = [thread]
    if thread:
        with contextlib.suppress(OSError):
            leaders += [os.getpgid(thread), os.getsid(thread)]
    return elder_thread in leaders
