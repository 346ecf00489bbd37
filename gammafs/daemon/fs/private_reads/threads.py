"""What /proc says of a thread. One that is gone, or hidden, is none of these things."""

from gammafs.daemon.fs.callers import about


def is_flock(pid: int) -> bool:
    name = about(pid, "comm")
    if name == b"busybox\n":
        return about(pid, "cmdline").split(b"\0")[1:2] == [b"flock"]
    # Yocto installs it as flock.util-linux.
    return name.rstrip().partition(b".")[0] == b"flock"


def waits_uninterruptibly(pid: int) -> bool:
    return about(pid, "stat").rpartition(b") ")[2].startswith(b"D")
