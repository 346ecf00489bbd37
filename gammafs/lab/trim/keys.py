"""Turns a terminal's bytes into keys, however slowly they come.

Esc sends the byte with which an arrow key begins, and throws the work away. curses tells the two
apart by a timeout alone, and hands over the Esc of any sequence that terminfo does not list.
"""

import os
import re
import select
import time

from gammafs.errors import Failure

# A request for the terminal's status. It is answered in turn, after every byte of the keys that
# were pressed before.
_QUESTION = b"\x1b[5n"
# The answer, without its Esc.
_ANSWER = b"[0n"
# How long a lone Esc waits before the question is asked.
_ASK_AFTER_S = 1.0
# How long it waits for the answer.
_ANSWER_S = 60.0
# How long it waits on a terminal that never answers.
_MUTE_S = 1.5

# The Linux console's function keys have two brackets. rxvt doubles the Esc for Alt.
_START = rb"(?:\[\[?|O)[0-?]*"
_UNFINISHED = re.compile(rb"\x1b+(?:%b)?" % _START)
_KEY = re.compile(rb"(\x1b*)((?<=\x1b)%b[ -~]?|.)" % _START, re.DOTALL)
# Flow control and padding can come in the middle of a sequence.
_NOT_KEYS = b"\x00\x11\x13"

# Once it has been asked to, a terminal puts these around a paste.
PASTE_START = "paste-start"
PASTE_END = "paste-end"

_CONTROLS = {b"\r": "enter", b"\n": "enter", b"\x03": "ctrl-c", b"\x0c": "ctrl-l", b" ": "space"}
_ARROWS = {b"A": "up", b"B": "down", b"C": "right", b"D": "left"}
_SEQUENCES = {
    **{start + end: name for start in (b"[", b"O") for end, name in _ARROWS.items()},
    **{b"[1;2" + end: f"shift-{name}" for end, name in _ARROWS.items()},
    **dict.fromkeys((b"[H", b"OH", b"[1~", b"[7~"), "home"),
    **dict.fromkeys((b"[F", b"OF", b"[4~", b"[8~"), "end"),
    b"[5~": "page-up",
    b"[6~": "page-down",
    b"OM": "enter",
    b"[200~": PASTE_START,
    b"[201~": PASTE_END,
}


class TerminalLost(Failure):
    """The terminal has hung up, or cannot be read or written."""

    def __init__(self) -> None:
        super().__init__("the terminal was lost")


class Keyboard:
    """Reads a terminal that is in raw mode."""

    def __init__(self, keys_fd: int, screen_fd: int) -> None:
        self._keys_fd, self._screen_fd = keys_fd, screen_fd
        # The bytes of a key that has only begun.
        self._pending = b""
        # The bytes of the last whole key.
        self._before = b""
        self._heard_s = 0.0
        # Whether the terminal has ever answered the question.
        self.has_answered = False
        self._ask()

    @property
    def escape_pending(self) -> bool:
        """Whether an Esc has come that may yet turn out to begin another key."""
        return set(self._pending) == {0x1B}

    def read(self, timeout_s: float) -> list[str]:
        """The keys that have come, by name or as their letter. Unknown sequences are dropped."""
        if select.select([self._keys_fd], [], [], timeout_s)[0]:
            try:
                data = os.read(self._keys_fd, 4096)
            except OSError:
                raise TerminalLost from None
            if not data:
                raise TerminalLost
            self._pending += data.translate(None, _NOT_KEYS)
            self._heard_s, self._asked = time.monotonic(), False
            return self._decode()
        # Once its second byte has come, a sequence is no Esc, and may take as long as it likes.
        if not self.escape_pending:
            return []
        silent_s = time.monotonic() - self._heard_s
        if silent_s >= (_ANSWER_S if self.has_answered else _MUTE_S):
            self._pending = b""
            return ["esc"]
        if self.has_answered and silent_s >= _ASK_AFTER_S and not self._asked:
            self._ask()
        return []

    def drop_pending(self) -> None:
        """Forget a key that has only begun."""
        self._pending = b""

    def _ask(self) -> None:
        self._asked = True
        try:
            os.write(self._screen_fd, _QUESTION)
        except OSError:
            raise TerminalLost from None

    def _decode(self) -> list[str]:
        """Take the whole keys out of the pending bytes, and return their names."""
        keys = []
        while not _UNFINISHED.fullmatch(self._pending) and (match := _KEY.match(self._pending)):
            self._pending = self._pending[match.end() :]
            # Some terminals send both for one Enter.
            if self._before + match[0] != b"\r\n" and (key := self._name(*match.groups())):
                keys.append(key)
            self._before = match[0]
        return keys

    def _name(self, escapes: bytes, rest: bytes) -> str | None:
        """The name of the key that is some Esc bytes and then `rest`, or None to drop it."""
        if not escapes:
            return _CONTROLS.get(rest) or rest.decode("latin-1").lower()
        if rest == _ANSWER:
            self.has_answered = True
            return "esc" if len(escapes) > 1 else None
        # Enter hard on the heels of Esc must not keep the codes. A letter there comes from Alt.
        if _CONTROLS.get(rest) in ("enter", "ctrl-c"):
            return "esc"
        return _SEQUENCES.get(rest)
