"""Tells keys that are pressed from text that is pasted, also on a terminal that marks neither.

A key is held back for a moment, to see what comes with it. Timing alone would not do, since ssh
hands over a held key's repeats in bunches, and some terminals paste slowly. So content counts too.

Where a terminal marks no paste, one that looks just like key presses does act, such as one line end
or `>>>`. A script that drives `trim` must leave `_QUIET_S` between characters.
"""

import time
from itertools import pairwise

from gammafs.lab.trim.keys import PASTE_END, PASTE_START, Keyboard
from gammafs.lab.trim.menu import KEYS, MOVE_KEYS

# No two keys are pressed within this time. A USB serial adapter may hold bytes back for 16 ms.
_TOGETHER_S = 0.02
# A character is carried out after this much silence. Nobody keeps up a quicker pace than this.
_QUIET_S = 0.1
# One key that has come for so long without a pause is held down.
_REPEATING_S = 0.3
# A keyboard starts to repeat within a second, and a line may add to that.
_HELD_S = 2.0
# More characters than this are text. A held key takes over three seconds to send so many.
_MOST_CHARACTERS = 100
# A paste is over after this much silence.
_OVER_S = 0.5
# A paste whose closing bracket is missing is over after this much.
_UNCLOSED_S = 5.0
# A run of one of these is a held key, and a run of any other character is more likely text.
_POINTERS = ("<", ">")


class Fingers:
    """Passes on only the keys that a person has pressed."""

    def __init__(self, keyboard: Keyboard) -> None:
        self._keyboard = keyboard
        # The last keys that came, whether pressed or pasted.
        self._keys: list[str] = []
        # The last key that was passed on, and when.
        self._last, self._last_s = "", 0.0
        self._listened_s = time.monotonic()

    def read(self, timeout_s: float) -> list[str] | None:
        """The keys that were pressed. None if a paste has begun: call `skip_paste` next."""
        away_s = time.monotonic() - self._listened_s
        waiting = self._keyboard.read(0)
        self._keys = waiting or self._keyboard.read(timeout_s)
        # What was typed while a slow screen was drawn has lost its timing.
        is_text = self._gather(typed_ahead=0 < len(waiting) <= away_s / _QUIET_S)
        self._listened_s = time.monotonic()
        if is_text:
            return None
        if self._keys:
            self._last, self._last_s = self._keys[-1], self._listened_s
        return self._keys

    def skip_paste(self) -> None:
        """Drop keys until the paste is over.

        A closing bracket does not end it, since the text may hold one.
        """
        keys, patience_s, heard_s = self._keys, _OVER_S, time.monotonic()
        while keys:
            for key in keys:
                if key == PASTE_START:
                    patience_s = _UNCLOSED_S
                elif key == PASTE_END:
                    patience_s = _OVER_S
            # Someone who keeps pressing Ctrl-C or an arrow does not prolong it.
            if any(_is_character(key) or key not in KEYS for key in keys):
                heard_s = time.monotonic()
            keys = self._next(heard_s + patience_s)
        # An Esc at its end would throw the work away.
        self._keyboard.drop_pending()
        self._listened_s = time.monotonic()

    def _gather(self, typed_ahead: bool) -> bool:
        """Add the keys that follow closely to `_keys`. Returns whether they are all text."""
        keys = self._keys
        first_s = heard_s = time.monotonic()
        held = self._last if first_s - self._last_s < _HELD_S else ""
        rushed = not typed_ahead and _has_word(keys, held)
        while keys and not _is_foreign(keys):
            is_plain = all(key == held or not _is_character(key) for key in keys)
            more = self._next(first_s + _TOGETHER_S if is_plain else heard_s + _QUIET_S)
            if not more:
                break
            before_s, heard_s = heard_s, time.monotonic()
            close = keys[-1:] if heard_s - before_s < _TOGETHER_S else []
            rushed = rushed or _has_word(close + more, held)
            keys += more
            if heard_s - first_s > _REPEATING_S and len(set(keys)) == 1:
                break
        # What has not answered as a terminal does is likely a script, if it sends a move.
        if not self._keyboard.has_answered and any(map(_is_sure_move, keys)):
            rushed = False
        return rushed or _is_foreign(keys)

    def _next(self, until_s: float) -> list[str]:
        """The next keys that come before the time `until_s`, if any do.

        The keyboard is read once more when the time is up, in case this process was not running.
        """
        while True:
            left_s = max(0, until_s - time.monotonic())
            if (keys := self._keyboard.read(left_s)) or not left_s:
                return keys


def _is_character(key: str) -> bool:
    return len(key) == 1 or key in ("space", "enter")


def _is_sure_move(key: str) -> bool:
    """Whether a key moves an output, and is not a full stop or a comma, which any text has."""
    return key in _POINTERS or (key in MOVE_KEYS and not _is_character(key))


def _has_word(keys: list[str], held: str) -> bool:
    """Whether two characters are side by side that are not the repeats of one key."""
    return any(
        _is_character(a) and _is_character(b) and not (a == b and a in (*_POINTERS, held))
        for a, b in pairwise(keys)
    )


def _is_foreign(keys: list[str]) -> bool:
    """Whether these keys are text at any pace. One stray key alone is only a slip."""
    return (
        PASTE_START in keys
        or sum(map(_is_character, keys)) > _MOST_CHARACTERS
        or (len(keys) > 1 and not KEYS.issuperset(keys))
    )
