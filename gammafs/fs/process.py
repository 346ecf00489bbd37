"""What /proc says of a thread. One that is gone, or hidden, is none of these things."""

import os


def _about(pid: int, name: str) -> bytes:
    try:
        descriptor = os.open(f"/proc/{pid}/{name}", os.O_RDONLY)
        try:
            return os.read(descriptor, 4096)
        finally:
            os.close(descriptor)
    except OSError:
        return b""


def is_flock(pid: int) -> bool:
    name = _about(pid, "comm")
    if name == b"busybox\n":
        return _about(pid, "cmdline").split(b"\0")[1:2] == [b"flock"]
    # Yocto installs it as flock.util-linux.
    return name.rstrip().partition(b".")[0] == b"flock"


def waits_uninterruptibly(pid: int) -> bool:
    return _about(pid, "stat").rpartition(b") ")[2].startswith(b"D")
