"""Lets a command choose the moment at which Ctrl-C or SIGTERM stops it."""

import signal
from typing import Self

_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(f"interrupted by {signal.Signals(number).name}")
        self.exit_status = 128 + number


class Signals:
    """Within it, the first of these signals raises Interrupted, and later ones do nothing."""

    def __init__(self) -> None:
        self.caught: Interrupted | None = None
        self._holding = False

    def __enter__(self) -> Self:
        # One that is ignored, as under nohup, stays so.
        heeded = [n for n in _STOPPING if signal.getsignal(n) != signal.SIG_IGN]
        self._before = {number: signal.signal(number, self._handle) for number in heeded}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _handle(self, number: int, frame: object) -> None:
        if not self.caught:
            self.caught = Interrupted(number)
            if not self._holding:
                raise self.caught

    def hold(self) -> None:
        """From now on a signal is only noted in `caught`."""
        self._holding = True
