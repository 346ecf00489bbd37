"""The signals that ask the daemon to reload or to stop.

trio's own receiver sends the signals that are left over again when it closes, and so a second
SIGTERM or a late SIGHUP would kill a daemon that is already stopping.
"""

import signal
from typing import Self

import trio

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


class Requests:
    """A context manager that catches the signals to reload and to stop.

    Once `stopping` is set, no further signal has an effect, even after the block.
    """

    def __init__(self) -> None:
        self._token = trio.lowlevel.current_trio_token()
        self._came = trio.Event()
        self.stopping = False

    def __enter__(self) -> Self:
        self._before = {number: signal.signal(number, self._handle) for number in _SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_IGN if self.stopping else handler)

    def _handle(self, number: int, _: object) -> None:
        if number != signal.SIGHUP:
            self.stopping = True
        self._token.run_sync_soon(self._wake, idempotent=True)

    def _wake(self) -> None:
        self._came.set()

    async def next_is_reload(self) -> bool:
        """Wait for a signal. Returns True to reload and False to stop, which takes precedence."""
        await self._came.wait()
        self._came = trio.Event()
        return not self.stopping
