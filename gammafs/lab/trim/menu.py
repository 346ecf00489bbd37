"""What each key does, and which pattern is on the panel."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from dataclasses import replace

from gammafs.errors import Failure
from gammafs.inversions import INVERSIONS
from gammafs.lab.screens import PatternScreen
from gammafs.lab.screens.patterns import Pattern
from gammafs.lab.trim.moves import MenuRow, Trim

COARSE_CODES = 10
# The keys that move a row, and by how many codes.
MOVE_KEYS = {
    "right": 1,
    "left": -1,
    **dict.fromkeys((">", ".", "page-up", "shift-right"), COARSE_CODES),
    **dict.fromkeys(("<", ",", "page-down", "shift-left"), -COARSE_CODES),
}
_CANCEL_KEYS = ("esc", "ctrl-c")
# The keys that change or use the codes.
_CODE_KEYS = (*MOVE_KEYS, "space", "s", "enter")
# The keys that choose a row.
_ROW_KEYS = ("up", "down", "home", "end", "v")
_PATTERN_KEYS = ("i", "p", "h")
# Every key that has a meaning.
KEYS = frozenset((*_CANCEL_KEYS, *_CODE_KEYS, *_ROW_KEYS, *_PATTERN_KEYS, "ctrl-l"))
# The patterns that `p` steps through, after a tap's own grey.
_WHOLE_SCALE = ("staircase", "ramp", "near-black", "near-white")


class Menu:
    """The menu's state: the chosen row, the pattern on the panel, and the message.

    `flicker` is the pattern for VCOM. Codes are saved to `path`; without one, each save makes a new
    file.
    """

    def __init__(
        self, trim: Trim, screen: PatternScreen | None, flicker: Pattern, path: str | None
    ) -> None:
        self.trim = trim
        self.screen = screen
        self.selected = 0
        # Shown until the next key.
        self.message = "; ".join(
            f"{device.label} is powered down, so its outputs do not follow"
            for device in trim.outputs.devices
            if device.powered_down
        )
        # Whether Enter has kept the codes, which ends the menu.
        self.kept = False
        # The paths of the profiles that were saved.
        self.saved: list[str] = []
        self._path = path
        self._flicker = flicker
        # How many times the user has asked for the next pattern.
        self._turns = 0
        self._hidden = False
        self._drawn: Pattern | None = None
        self._screen_problem = ""

    @property
    def row(self) -> MenuRow:
        return self.trim.rows[self.selected]

    def press(self, key: str) -> None:
        """Carry a key out. What goes wrong becomes the `message`.

        Only the keys that put the codes back raise a Failure.
        """
        if key in _CANCEL_KEYS:
            raise Failure("cancelled")
        self.message = ""
        with self._showing_failure():
            if key in _CODE_KEYS:
                self._act(key)
            elif key in _ROW_KEYS:
                self._choose(key)
            elif key in _PATTERN_KEYS:
                self._change_pattern(key)
            elif key == "ctrl-l":
                self._drawn = None
            else:
                self.message = "Enter keeps the codes, and Esc puts the old ones back"

    def idle(self) -> None:
        """Between keys, take over any codes that something else has changed."""
        with self._showing_failure():
            self.trim.follow_chips()

    @contextlib.contextmanager
    def _showing_failure(self) -> Iterator[None]:
        try:
            yield
        except Failure as failure:
            self.message = str(failure)

    def _act(self, key: str) -> None:
        # A key that was pressed with other codes on the screen is not carried out.
        self.trim.follow_chips()
        if key == "space":
            self.trim.flip()
        elif key == "s":
            which = "OLD" if self.trim.showing_old else "new"
            self.message = f"Saved the {which} codes to {self.save()}"
        elif key == "enter":
            self.trim.confirm()
            self.kept = True
        else:
            self.trim.move(self.row, MOVE_KEYS[key])

    def save(self) -> str:
        """Save the codes that are showing as a profile, and return its path."""
        numbered = (f"trim-{n}.csv" for n in itertools.count(1))
        path = self._path or next(name for name in numbered if not os.path.lexists(name))
        self.trim.save(path)
        if path not in self.saved:
            self.saved.append(path)
        return path

    def _choose(self, key: str) -> None:
        rows = self.trim.rows
        if key == "v":
            vcoms = [at for at, row in enumerate(rows) if row.is_vcom]
            if not vcoms:
                raise Failure(
                    "there is no VCOM output here; see --vcom taps and --vcom command:CMD"
                )
            self.selected = next((at for at in vcoms if at > self.selected), vcoms[0])
        else:
            by = {"up": -1, "down": 1, "home": -len(rows), "end": len(rows)}[key]
            self.selected = min(max(self.selected + by, 0), len(rows) - 1)

    def _change_pattern(self, key: str) -> None:
        if not self.screen:
            raise Failure("patterns need --show")
        if key == "h":
            self._hidden, self._drawn = not self._hidden, None
            self.screen.close()
            if not self._hidden:
                self._open_again(self.screen)
        elif key == "p":
            if self.row.is_vcom:
                raise Failure("VCOM is set on the flicker pattern; i steps through the inversions")
            self._turns += 1
        else:
            if not self.row.is_vcom:
                raise Failure("the inversion is for VCOM's pattern; v chooses VCOM")
            names = list(INVERSIONS)
            following = names[(names.index(self._flicker.inversion) + 1) % len(names)]
            self._flicker = replace(self._flicker, inversion=following)

    def _open_again(self, screen: PatternScreen) -> None:
        try:
            screen.open()
        except Failure:
            self._hidden = True
            screen.close()
            raise

    @property
    def _pattern(self) -> Pattern:
        """The pattern that suits the chosen row."""
        if self.row.is_vcom:
            return self._flicker
        bits = self._flicker.bits
        choices = [Pattern(name, bits) for name in _WHOLE_SCALE]
        if self.row.grey is not None:
            choices.insert(0, Pattern("grey", bits, self.row.grey))
        return choices[self._turns % len(choices)]

    def show_pattern(self) -> str:
        """Put up the pattern that suits the chosen row, unless it is up. Returns its caption."""
        if not self.screen:
            return ""
        if self._hidden:
            return "The pattern is hidden; h shows it again"
        try:
            if self._pattern != self._drawn:
                self._drawn, self._screen_problem = self._pattern, ""
                self.screen.draw(self._pattern)
            return self._screen_problem or self.screen.caption(self._pattern)
        except Failure as failure:
            # It is not tried again until the pattern changes, since a failure may take long.
            self._screen_problem = f"No pattern: {failure}"
            return self._screen_problem
