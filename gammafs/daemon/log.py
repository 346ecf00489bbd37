"""The daemon's log, limited so that a client in a loop cannot fill a small board's journal."""

import logging
import select
import sys
import time
from collections.abc import Callable

from gammafs.text import one_line

BURST = 10
INTERVAL_S = 5.0

log = logging.getLogger("gammafs")


class RateLimit(logging.Filter):
    """Passes BURST warnings and errors in each interval, and counts the rest."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._until = 0.0
        self._count = 0

    def admit(self) -> int | None:
        """Count a line. Returns None to drop it, or else how many were dropped just before it."""
        dropped, now = 0, self._clock()
        if now >= self._until:
            dropped = max(0, self._count - BURST)
            self._until, self._count = now + INTERVAL_S, 0
        self._count += 1
        return None if self._count > BURST else dropped

    def filter(self, record: logging.LogRecord) -> bool:
        dropped = self.admit() if record.levelno >= logging.WARNING else 0
        if dropped is None:
            return False
        record.msg, record.args = one_line(record.getMessage()) + dropped_note(dropped), None
        return True


def dropped_note(count: int) -> str:
    """What is added to a line that follows `count` dropped ones."""
    return f" ({count} earlier messages dropped)" if count else ""


def _has_room(record: logging.LogRecord) -> bool:
    """Whether stderr can take a line now. The daemon does not wait for a log that nobody reads."""
    return sys.stderr is not None and bool(select.select([], [sys.stderr], [], 0)[1])


def log_to_stderr() -> None:
    """Send the log to stderr, one line for each message, within the rate limit."""
    handler = logging.StreamHandler()
    handler.addFilter(_has_room)
    handler.setFormatter(logging.Formatter("gammafs: %(message)s"))
    handler.addFilter(RateLimit())
    logging.getLogger().addHandler(handler)
    log.setLevel(logging.INFO)
