"""The file `own_error`, which tells each thread why its own last write was refused.

A folder's `last_error` is shared, so another program's refusal can replace it before it is read.
A write to the file itself is refused, and not logged. By that, a program on another machine tries
whether refusals reach it.
"""

import errno

from gammafs.daemon.fs.tree import Attribute
from gammafs.errors import Fault
from gammafs.text import one_line

_MOST_THREADS = 256


def _refuse(_: bytes) -> None:
    raise Fault(errno.EPERM, "own_error takes no value")


class OwnError(Attribute):
    """The last refusal of each thread.

    The file's size is that of `none`, which is what a program that only reads gets.
    """

    def __init__(self) -> None:
        super().__init__("none", _refuse)
        self._by_thread: dict[int, bytes] = {}

    def note(self, pid: int, fault: Fault) -> None:
        """Keep a thread's refusal. Beyond _MOST_THREADS, the oldest is forgotten."""
        self._by_thread.pop(pid, None)
        name = errno.errorcode.get(fault.errno, fault.errno)
        self._by_thread[pid] = f"{name}: {one_line(str(fault))}\n".encode()
        if len(self._by_thread) > _MOST_THREADS:
            del self._by_thread[next(iter(self._by_thread))]

    async def fresh(self, pid: int = 0) -> bytes:
        return self._by_thread.get(pid) or self.known()
