"""Takes the terminal over, draws pages on it with curses, and gives it back.

A serial line counts as 80 x 24 unless `stty` has given its size, and an unknown TERM as a VT100.
"""

import contextlib
import curses
import os
import signal
import sys
import termios
import threading
from collections.abc import Iterator
from functools import cached_property

from gammafs.errors import BadInput
from gammafs.lab.trim.keys import Keyboard, TerminalLost
from gammafs.lab.trim.view import Page

_STDIN = 0
_STDOUT = 1
_STDERR = 2
# Nearly every terminal understands this one.
_PLAIN_TERM = "vt100"


def check_terminal() -> None:
    """Raise BadInput unless standard input is a terminal."""
    if not os.isatty(_STDIN):
        raise BadInput("trim needs a terminal: use ssh -t, or in a script use 'gammafs set'")


class Terminal:
    """The screen and the keyboard of a terminal that has been taken over."""

    def __init__(self, window: "curses.window") -> None:
        self._window = window

    @cached_property
    def keyboard(self) -> Keyboard:
        """The terminal's keyboard.

        It is made late, since it asks the terminal a question whose answer must not reach the
        shell.
        """
        return Keyboard(_STDIN, _STDOUT)

    def size(self) -> tuple[int, int]:
        """The columns and lines. A serial line states none, and curses then takes terminfo's."""
        with contextlib.suppress(OSError, curses.error):
            columns, lines = os.get_terminal_size(_STDOUT)
            if columns and lines and curses.is_term_resized(lines, columns):
                curses.resize_term(lines, columns)
                self.repaint()
        lines, columns = self._window.getmaxyx()
        return columns, lines

    def repaint(self) -> None:
        """Have the next page sent whole, over whatever the kernel has printed on a console."""
        self._window.clear()

    def draw(self, page: Page) -> None:
        self._window.erase()
        # The window may shrink at any moment. If the terminal is gone, the keyboard will say so.
        with contextlib.suppress(curses.error):
            for y, line in enumerate(page.lines):
                self._window.addstr(y, 0, line)
                if y in page.highlights:
                    self._window.chgat(y, 0, page.highlights[y], curses.A_REVERSE)
            self._window.refresh()


@contextlib.contextmanager
def taken_over() -> Iterator[Terminal]:
    """Put the terminal in raw mode under curses, and give it back at the end of the block."""
    with _output_on_terminal():
        _choose_term()
        window = curses.initscr()
        try:
            # Ctrl-Z and Ctrl-\ become keys, since either would leave the codes as they are.
            curses.raw()
            curses.noecho()
            # Otherwise curses would stop drawing for as long as a key is held down.
            curses.typeahead(-1)
            with contextlib.suppress(curses.error):  # A VT100 cannot hide its cursor.
                curses.curs_set(0)
            _drop_input()
            with _pastes_bracketed(window):
                yield Terminal(window)
        except curses.error:
            raise TerminalLost from None
        finally:
            # A serial terminal has no second screen to go back to.
            with contextlib.suppress(curses.error):
                window.erase()
                window.refresh()
            _drop_input()
            with contextlib.suppress(curses.error):
                curses.endwin()


@contextlib.contextmanager
def _pastes_bracketed(window: "curses.window") -> Iterator[None]:
    """Have the terminal mark the start and the end of a paste, within the block.

    curses does not know this mode, so its own handler for SIGTSTP would leave it on.
    """

    def bracket(on: bool) -> None:
        # A terminal without the mode passes over this. If it is gone, the keyboard will say so.
        with contextlib.suppress(OSError):
            os.write(_STDOUT, b"\x1b[?2004h" if on else b"\x1b[?2004l")

    def suspend(*_: object) -> None:
        bracket(False)
        with contextlib.suppress(curses.error):
            curses.endwin()
        signal.signal(signal.SIGTSTP, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTSTP)
        signal.signal(signal.SIGTSTP, suspend)
        # In the background, this stops again until the terminal is ours.
        with contextlib.suppress(curses.error):
            window.refresh()
        bracket(True)

    with contextlib.ExitStack() as undo:
        undo.callback(bracket, False)
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGTSTP) == signal.SIG_DFL:
            earlier = signal.signal(signal.SIGTSTP, suspend)
            undo.callback(signal.signal, signal.SIGTSTP, earlier)
        bracket(True)
        yield


def _drop_input() -> None:
    """Discard unread input, such as the LF of a CR LF, which would end trim as it starts."""
    with contextlib.suppress(termios.error):
        termios.tcflush(_STDIN, termios.TCIFLUSH)


@contextlib.contextmanager
def _output_on_terminal() -> Iterator[None]:
    """Point standard output at the terminal, within the block.

    curses draws on standard output, which may be a file that waits for the record.
    """
    sys.stdout.flush()
    kept = os.dup(_STDOUT)
    on_terminal = list(filter(os.isatty, (_STDOUT, _STDERR)))
    os.dup2(on_terminal[0] if on_terminal else _STDIN, _STDOUT)
    try:
        yield
    finally:
        os.dup2(kept, _STDOUT)
        os.close(kept)
        # Printing on a terminal that has hung up would fail, and change the exit status.
        for stream in on_terminal:
            if not os.isatty(stream):
                with open(os.devnull, "wb") as nowhere:
                    os.dup2(nowhere.fileno(), stream)


def _choose_term() -> None:
    """Set TERM to a terminal that terminfo knows: the user's, or else a plain one.

    A board's terminfo is small, and often lacks the terminal that ssh has named.
    """
    wanted = os.environ.get("TERM") or _PLAIN_TERM
    for name in (wanted, _PLAIN_TERM):
        try:
            curses.setupterm(name, _STDOUT)
        except curses.error:
            continue
        if not curses.tigetstr("cup"):
            raise BadInput(f"a {name} terminal cannot move its cursor; try TERM={_PLAIN_TERM}")
        os.environ["TERM"] = name
        return
    raise BadInput(f"terminfo knows neither {wanted} nor {_PLAIN_TERM}; install ncurses-base")
