"""The few system calls that `os` lacks in Python 3.11, or in some builds of any Python."""

import ctypes
import os
from typing import BinaryIO

_MFD_CLOEXEC = 1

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


def file_in_memory(name: str) -> BinaryIO:
    """A new file that needs no writable folder. conda-forge's Python has no `os.memfd_create`."""
    return open(call("memfd_create", name.encode(), _MFD_CLOEXEC), "rb", 0)
