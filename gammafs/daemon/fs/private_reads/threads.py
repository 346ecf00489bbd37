"""What /proc says of a thread. For one that is gone or hidden, every answer is False."""

from gammafs.daemon.fs.callers import about


def is_flock(pid: int) -> bool:
    """Whether the thread is the `flock` command, of util-linux or of busybox."""
    name = about(pid, "comm")
    if name == b"busybox\n":
        return about(pid, "cmdline").split(b"\0")[1:2] == [b"flock"]
    # Yocto installs it as flock.util-linux.
    return name.rstrip().partition(b".")[0] == b"flock"


def waits_uninterruptibly(pid: int) -> bool:
    return about(pid, "stat").rpartition(b") ")[2].startswith(b"D")
