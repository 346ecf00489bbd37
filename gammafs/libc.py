"""The few system calls that Python 3.11's `os` lacks."""

import ctypes
import os

_libc = ctypes.CDLL(None, use_errno=True)

# Python 3.11's os.sched_yield keeps the GIL, so the thread yielded to could not run.
sched_yield = ctypes.CDLL(None).sched_yield


def call(name: str, *args: object) -> int:
    """Call a libc function that returns -1 and sets errno on failure."""
    result: int = getattr(_libc, name)(*args)
    if result == -1:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    return result
