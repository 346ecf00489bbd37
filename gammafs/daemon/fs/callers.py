"""The processes that make requests, as /proc shows them."""

import os
import re
from typing import NamedTuple

import trio

_POLL_S = 0.25
_MOST_ANCESTORS = 64
# In /proc/PID/stat, counted from the field after the command's name.
_STATE, _PARENT, _START = 0, 1, 19


def about(pid: int, name: str) -> bytes:
    """A file of /proc/PID. It is empty for a thread that is gone or hidden."""
    try:
        descriptor = os.open(f"/proc/{pid}/{name}", os.O_RDONLY)
        try:
            return os.read(descriptor, 4096)
        finally:
            os.close(descriptor)
    except OSError:
        return b""


def _stat(pid: int) -> list[bytes]:
    return about(pid, "stat").rpartition(b") ")[2].split()


def _proc_is_own() -> bool:
    """The /proc of another pid namespace has other processes under the same numbers."""
    return os.path.realpath("/proc/self") == f"/proc/{os.getpid()}"


class Process(NamedTuple):
    """With its start time, a process is never taken for a later one that has the same pid."""

    pid: int
    start_ticks: int

    @classmethod
    def of(cls, thread: int) -> "Process | None":
        """None for a thread that this daemon cannot see, such as one of another pid namespace."""
        group = re.search(rb"\nTgid:\s+(\d+)", about(thread, "status"))
        if group and _proc_is_own() and (fields := _stat(int(group[1]))):
            return cls(int(group[1]), int(fields[_START]))
        return None

    @property
    def is_alive(self) -> bool:
        fields = _stat(self.pid)
        return bool(fields) and int(fields[_START]) == self.start_ticks and fields[_STATE] != b"Z"

    def descends_from(self, other: "Process") -> bool:
        """A process counts as its own descendant."""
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
