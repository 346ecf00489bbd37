"""Runs a program on a pseudo-terminal, and reads what a terminal would show of it."""

import fcntl
import os
import select
import signal
import struct
import subprocess
import sys
import termios
import time

import pyte

UP, DOWN, RIGHT, LEFT = "\x1b[A", "\x1b[B", "\x1b[C", "\x1b[D"
ENTER, ESC, CTRL_C = "\r", "\x1b", "\x03"
GAMMAFS = [sys.executable, "-m", "gammafs"]
_PATIENCE_S = 60


class Terminal:
    """80 × 24. Unless `sized`, the kernel does not know that, as on a serial line.

    Unless `controlling`, hanging up sends no signal. Unless `answering`, it ignores queries.
    """

    def __init__(
        self, *argv, term="xterm", sized=True, controlling=True, answering=True, env=(), **options
    ):
        self.port, self.line = os.openpty()
        self.settings = termios.tcgetattr(self.line)
        self.screen = pyte.Screen(80, 24)
        self.received = b""
        self._stream = pyte.ByteStream(self.screen)
        if answering:
            self.screen.write_process_input = self.type
        if sized:
            self.resize(80, 24)
        kept = {k: v for k, v in os.environ.items() if k not in ("LINES", "COLUMNS")}
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), self.line)
        self.process = subprocess.Popen(
            ["setsid", *["--ctty"] * controlling, *map(str, argv)],
            env={**kept, "TERM": term, **dict(env)},
            **streams | options,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()
        self.hang_up()
        os.close(self.line)

    def hang_up(self):
        if self.port is not None:
            os.close(self.port)
            self.port = None

    def resize(self, columns, lines):
        self.screen.resize(lines, columns)
        fcntl.ioctl(self.port, termios.TIOCSWINSZ, struct.pack("4H", lines, columns, 0, 0))

    def type(self, keys):
        os.write(self.port, keys.encode())

    def listen(self, seconds):
        """Takes in what has come, waiting this long for the first of it."""
        ports = [] if self.port is None else [self.port]
        while select.select(ports, [], [], seconds)[0]:
            self.received += (data := os.read(self.port, 65536))
            self._stream.feed(data)
            seconds = 0

    @property
    def text(self):
        """The screen, with each run of spaces as one."""
        return "\n".join(" ".join(line.split()) for line in self.screen.display)

    def wait(self, condition, what="that"):
        deadline = time.monotonic() + _PATIENCE_S
        while not condition():
            ended = self.process.poll() is not None
            self.listen(0.01)
            if ended or time.monotonic() > deadline:
                assert condition(), f"waited in vain for {what!r}; the screen has:\n{self.text}"

    def see(self, words):
        self.wait(lambda: words in self.text, words)

    def press(self, keys, see):
        self.type(keys)
        self.see(see)

    def finish(self, keys=""):
        """The exit status."""
        if keys:
            self.type(keys)
        self.wait(lambda: self.process.poll() is not None, "the end")
        self.listen(0)
        assert b"Traceback" not in self.received, self.text
        return self.process.returncode

    @property
    def brackets_pastes(self):
        return self.received.rfind(b"\x1b[?2004h") > self.received.rfind(b"\x1b[?2004l")

    @property
    def is_as_found(self):
        return termios.tcgetattr(self.line) == self.settings and not self.brackets_pastes

    @property
    def unread(self):
        """What was typed and is left for the shell."""
        settings = termios.tcgetattr(self.line)
        settings[3] &= ~termios.ICANON
        termios.tcsetattr(self.line, termios.TCSANOW, settings)
        return os.read(self.line, 100) if select.select([self.line], [], [], 0)[0] else b""
