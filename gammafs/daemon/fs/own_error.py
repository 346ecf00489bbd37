"""The file `own_error`, which tells each program why its own last write was refused.

A folder's `last_error` is shared, so another program's refusal can replace it before it is read.

A thread that reads each of its refusals gets its own, and any other thread gets its process's last.
A refusal that has been read gives way to the process's next. A process is a *pool* once one thread
has fetched the refusal of another, as in Node or in a threaded SFTP server. A thread there stands
for no caller, so from then on all of them read the last refusal.

A write to the file itself, a *trial*, is refused and not logged, and makes its process a pool. By
that, a program on another machine tries whether refusals reach it, and as which process.
"""

import errno
from dataclasses import dataclass
from typing import NoReturn

from gammafs.daemon.fs.callers import Process
from gammafs.daemon.fs.tree import Opening, Personal
from gammafs.errors import Fault
from gammafs.text import one_line

_MOST_KEPT = 256
# The size for a process that has a refusal. Node reads no further than the size, and by then
# another of its writes may have got a longer reason.
_ROOM_BYTES = 4000
# In place of a thread, for the one refusal that a pool has.
_POOL = -1


class _Trial(Fault):
    """The refusal of a write to `own_error`."""


@dataclass(slots=True)
class _Refusal:
    text: bytes
    is_trial: bool
    # Whether its thread is likely to read it, having left no earlier one unread.
    is_awaited: bool
    is_read: bool = False


def _program(caller: Opening) -> str:
    """A name for the caller's process, which no later process with the same pid has.

    Where /proc hides the process, there is only the thread's number, and in other pid namespaces
    that is 0.
    """
    if process := Process.of(caller.pid):
        return f"process {process.pid}, started at tick {process.start_ticks}"
    return f"thread {caller.pid} of user {caller.uid}"


def _refuse(opening: Opening, _: bytes) -> NoReturn:
    raise _Trial(errno.EPERM, f"own_error takes no value; the writer is {_program(opening)}")


class OwnError(Personal):
    """The last refusals of each program."""

    def __init__(self) -> None:
        super().__init__("none", _refuse)
        # By program and thread, the oldest first.
        self._refusals: dict[tuple[str, int], _Refusal] = {}

    def _by_thread(self, program: str) -> dict[int, _Refusal]:
        return {key[1]: refusal for key, refusal in self._refusals.items() if key[0] == program}

    def _keep(self, program: str, thread: int, refusal: _Refusal) -> None:
        """Keep a refusal in place of those that it outdates. Beyond _MOST_KEPT, the oldest goes."""
        for other, earlier in self._by_thread(program).items():
            if earlier.is_read or thread in (other, _POOL):
                del self._refusals[program, other]
        self._refusals[program, thread] = refusal
        if len(self._refusals) > _MOST_KEPT:
            del self._refusals[next(iter(self._refusals))]

    def note(self, writer: Opening, fault: Fault) -> None:
        """Keep the refusal of a write, for the thread that opened the file."""
        program, name = _program(writer), errno.errorcode.get(fault.errno, fault.errno)
        earlier = self._refusals.get((program, writer.pid))
        refusal = _Refusal(
            f"{name}: {one_line(str(fault))}\n".encode(),
            is_trial=isinstance(fault, _Trial),
            is_awaited=not earlier or earlier.is_read,
        )
        is_pool = refusal.is_trial or (program, _POOL) in self._refusals
        self._keep(program, _POOL if is_pool else writer.pid, refusal)

    async def fresh(self, reader: Opening | None = None) -> bytes:
        if not (reader and (refusals := self._by_thread(program := _program(reader)))):
            return self.known()
        own = refusals.get(reader.pid)
        refusal = own if own and own.is_awaited else list(refusals.values())[-1]
        if refusal is not own and not refusal.is_read:
            self._keep(program, _POOL, refusal)
        refusal.is_read = True
        return refusal.text

    def room_for(self, reader: Opening) -> int:
        """The least size that `stat` must give this reader.

        A trial's refusal gets no room: a station sees by it whether its mount stops at the size.
        """
        refusals = self._by_thread(_program(reader)).values()
        sizes = (max(_ROOM_BYTES, len(kept.text)) for kept in refusals if not kept.is_trial)
        return max(sizes, default=0)
