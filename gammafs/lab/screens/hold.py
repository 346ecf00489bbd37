"""Keeps a pattern on a screen until a key, a signal or a set time."""

import contextlib
import math
import os
import select
import termios
import time
from collections.abc import Callable, Iterator

from gammafs.client.signals import Signals
from gammafs.errors import Interrupted
from gammafs.lab.screens.patterns import Pattern
from gammafs.lab.screens.protocol import PatternScreen, confirm_shown

_STDIN = 0
_STDERR = 2
# Places in the list that `termios.tcgetattr` returns.
_LFLAG = 3
_CC = 6
# The rest of a key such as an arrow comes within this time, and must not reach the shell.
_KEY_MS = 50
# Nothing announces that another program has taken the display, so it is asked this often.
_WATCH_S = 0.25


def hold(
    screen: PatternScreen, pattern: Pattern, seconds: float | None, shown: Callable[[bool], None]
) -> None:
    """Show a pattern until a key, a signal or the end of `seconds`, and then close the screen.

    `shown` is called once the pattern is up, and is told whether a key can end it.
    """
    listening = not _in_background()
    has_keys = listening and os.isatty(_STDIN)
    with Signals() as signals, contextlib.ExitStack() as undo, contextlib.suppress(Interrupted):
        try:
            if has_keys:
                undo.enter_context(_single_keys())
            undo.callback(screen.close)
            screen.open()
            screen.draw(pattern)
            shown(has_keys)
            _wait(screen, listening, has_keys, seconds)
        finally:
            signals.hold()


def _in_background() -> bool:
    """Whether this process is a background job.

    Such a job is stopped if it touches its terminal, and would leave the pattern up.
    """
    try:
        return os.tcgetpgrp(_STDIN) != os.getpgrp()
    except OSError:
        return False


@contextlib.contextmanager
def _single_keys() -> Iterator[None]:
    """Have the terminal pass on each key at once, and without an echo.

    Ctrl-Z and Ctrl-\\ are keys like any other, since either would leave the console off.
    """
    before, raw = termios.tcgetattr(_STDIN), termios.tcgetattr(_STDIN)
    raw[_LFLAG] &= ~(termios.ICANON | termios.ECHO | termios.ISIG)
    raw[_CC][termios.VMIN], raw[_CC][termios.VTIME] = 1, 0
    try:
        # Flushed, since a terminal that ends its lines with CR LF has left half of that.
        termios.tcsetattr(_STDIN, termios.TCSAFLUSH, raw)
        yield
    finally:
        with contextlib.suppress(termios.error):
            termios.tcsetattr(_STDIN, termios.TCSANOW, before)


def _wait(screen: PatternScreen, listening: bool, has_keys: bool, seconds: float | None) -> None:
    """Wait for input, a hang-up or the end of `seconds`, and watch the display meanwhile.

    Standard input is read only if `listening`. `has_keys` says that it is a terminal too.
    """
    deadline = math.inf if seconds is None else time.monotonic() + seconds
    events = select.poll()
    # Only a hang-up is reported. It is all that a command gets from an ssh without a terminal.
    events.register(_STDERR, 0)
    if listening:
        events.register(_STDIN, select.POLLIN)
    while True:
        left_s = max(0, deadline - time.monotonic())
        sources = [source for source, _ in events.poll(min(left_s, _WATCH_S) * 1000)]
        confirm_shown(screen)
        if not sources and left_s > _WATCH_S:
            continue
        if sources != [_STDIN]:
            return
        if _read_byte() or has_keys:
            while has_keys and events.poll(_KEY_MS) and _read_byte():
                pass
            return
        # Input that has merely ended, as /dev/null has for a service, is no key.
        events.unregister(_STDIN)


def _read_byte() -> bytes:
    try:
        return os.read(_STDIN, 1)
    except OSError:
        return b""
