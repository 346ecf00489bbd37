"""Tells which lookups and opens are the kernel's retry of an open that was answered ESTALE."""

from dataclasses import dataclass, field
from time import monotonic

import trio

from gammafs.daemon.fs.private_reads.view import View
from gammafs.daemon.fs.tree import Attribute, Node

# The kernel retries at once. A retry that has not come by now belonged to a killed thread.
_RETRY_WITHIN_S = 10.0
# Threads outside the daemon's pid namespace all have this pid, so nothing says whose retry has
# come. They all get views, until none of them has opened the file to read for a while.
UNKNOWN_PID = 0
_UNKNOWN_RETRY_WITHIN_S = 1.0
_UNKNOWN_LOOKUP_WITHIN_S = 0.25


@dataclass
class _Retry:
    given_up_s: float
    looked_up: trio.Event = field(default_factory=trio.Event)


class Retries:
    """The threads that were answered ESTALE. The kernel retries once: a second one is an error."""

    def __init__(self) -> None:
        # By pid, and by the attribute that it is to get a view of.
        self._expected: dict[tuple[int, Attribute | None], _Retry] = {}

    def expect(self, pid: int, attribute: Attribute | None) -> None:
        """Note that a thread is being answered ESTALE, so that its retry gets a view.

        Without an attribute, the thread met a removed node, and its retry is spent on that.
        """
        now_s = monotonic()
        self._expected = {
            key: retry for key, retry in self._expected.items() if retry.given_up_s > now_s
        }
        within_s = _UNKNOWN_RETRY_WITHIN_S if pid == UNKNOWN_PID else _RETRY_WITHIN_S
        self._expected[pid, attribute] = _Retry(now_s + within_s)

    def _find(self, pid: int, attribute: Attribute | None) -> _Retry | None:
        retry = self._expected.get((pid, attribute))
        return retry if retry and monotonic() < retry.given_up_s else None

    def expects(self, pid: int, attribute: Attribute) -> bool:
        return self._find(pid, attribute) is not None

    def look_up(self, pid: int, attribute: Attribute) -> Node:
        """What a thread's lookup finds: a new view if it is a retry, or else the attribute."""
        if retry := self._find(pid, attribute):
            retry.looked_up.set()
            return View(attribute)
        return attribute

    def arrive_with_view(self, pid: int, attribute: Attribute) -> None:
        """Note that a retry has opened its view. Threads with no pid stay expected for a while."""
        if pid != UNKNOWN_PID:
            self._expected.pop((pid, attribute), None)
        elif retry := self._find(pid, attribute):
            retry.given_up_s = monotonic() + _UNKNOWN_RETRY_WITHIN_S

    async def arrive_without_view(self, pid: int, attribute: Attribute) -> bool:
        """Whether an open of the attribute's own inode is a retry, and must not get ESTALE again.

        A retry by /proc/self/fd or by a bind mount makes no lookup, and so has no view.
        """
        if self._find(pid, None):
            del self._expected[pid, None]
            return True
        if not (retry := self._find(pid, attribute)):
            return False
        if pid != UNKNOWN_PID:
            del self._expected[pid, attribute]
            return True
        # If the expected retry makes its lookup, this open is another thread's first try.
        with trio.move_on_after(_UNKNOWN_LOOKUP_WITHIN_S):
            await retry.looked_up.wait()
        return not retry.looked_up.is_set()
