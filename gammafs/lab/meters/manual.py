"""Any meter, read by the user."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from gammafs.errors import NoFlicker, TooDark
from gammafs.lab.meters.protocol import Entry, StepBack
from gammafs.lab.meters.typed import WORDS, Typed
from gammafs.lab.programs import ask, reading

_BACK = ("b", "back")
# The contrast method gives no more, in percent.
_MOST_FLICKER = 200
_EYE = 2.2


class ManualMeter:
    name = "manual"

    def __init__(self, path: str = "") -> None:
        """`path` has what was typed for a run that ended early."""
        self.typed = Typed(path)
        self.warnings = self.typed.warnings
        self._coming: Mapping[str, Any] = {}
        self._where = ""
        self._likely = -math.inf, math.inf

    def open(self) -> None:
        self.typed.load()

    def close(self) -> None:
        """There is nothing to let go of."""

    def announce(self, count: str, coming: Mapping[str, Any], earlier: Sequence[Entry]) -> None:
        self._coming, self._where = coming, f"Reading {count}, grey {coming['grey']}. "
        self._likely = (_likely_flicker if "code" in coming else _likely_luminance)(coming, earlier)

    def luminance(self) -> float:
        return self._read("Luminance, in cd/m2", {})

    def flicker(self) -> float:
        return self._read("Flicker, in percent, or over, dark or none", WORDS)

    def recall(self, coming: Mapping[str, Any]) -> float | None:
        value = self.typed.recall(coming)
        return value and _unless_dark(value)

    def _read(self, what: str, words: Mapping[str, float]) -> float:
        question = f"{self._where}{what}{' (b goes back)' if self.typed else ''}:"
        low, high = self._likely
        doubted = None
        while True:
            answer = ask(question).lower()
            if answer in _BACK and self.typed:
                self.typed.take_back()
                raise StepBack
            if words and answer == "none":
                raise NoFlicker("the meter does not measure flicker")
            value = words.get(answer, reading(answer) if answer else doubted)
            if value is None:
                question = "That is not a number. Type the reading again:"
            elif answer in words or value == doubted or low <= value <= high:
                self.typed.add(self._coming, value)
                return _unless_dark(value)
            else:
                doubted = value
                question = (
                    f"{value:g} is unlikely; the readings so far suggest {max(low, 0):.3g} to "
                    f"{high:.3g}. Type it again, or press Enter to keep it:"
                )


def _unless_dark(value: float) -> float:
    if value == WORDS["dark"]:
        raise TooDark("the picture is too dark for the meter to read flicker")
    return value


def _likely_flicker(coming: Mapping[str, Any], earlier: Sequence[Entry]) -> tuple[float, float]:
    for entry in reversed(earlier):
        # Before another grey was read, the taps may have been elsewhere.
        if entry["grey"] != coming["grey"] or "flicker" not in entry:
            break
        if all(entry.get(key) == coming[key] for key in ("code", "inversion")) and entry["flicker"]:
            return entry["flicker"] / 3, entry["flicker"] * 3
    return 0, _MOST_FLICKER


def _is_plain(entry: Mapping[str, Any]) -> bool:
    """Not a pattern, nor a grey whose pin is being tried far from its place."""
    return "inversion" not in entry and not entry["stage"].startswith("trying tap ")


def _likely_luminance(coming: Mapping[str, Any], earlier: Sequence[Entry]) -> tuple[float, float]:
    """Wide enough for any panel, and too narrow for a slipped decimal point."""
    grey = coming["grey"]
    seen = [entry for entry in earlier if _is_plain(entry)]
    if not seen or not _is_plain(coming):
        return 0, math.inf
    # The ends never move. The other greys are known only while the taps stay where they are.
    ends = 0, max(entry["grey"] for entry in seen)
    since = max((n for n, e in enumerate(seen, 1) if e["stage"] != coming["stage"]), default=0)
    latest = {
        entry["grey"]: entry["luminance"]
        for n, entry in enumerate(seen)
        if entry["grey"] in ends or n >= since
    }
    white = latest[ends[1]]
    if grey >= ends[1]:
        return 0.9 * white, 1.1 * white
    if grey == 0 or 0 not in latest:
        return -white / 100, 2 * latest[0] + white / 500 if 0 in latest else white / 20
    below = max(known for known in latest if known < grey)
    above = min(known for known in latest if known > grey)
    low, high = (max(latest[known], 0) ** (1 / _EYE) for known in (below, above))
    middle = (low + (high - low) * (grey - below) / (above - below)) ** _EYE
    factor = 1.5 + 4 * (grey - below) / grey * (1 - grey / ends[1])
    low, high = middle / factor - white / 2000, min(middle * factor + white / 2000, 1.1 * white)
    # What is near an earlier reading of this grey is not questioned.
    before = next((e["luminance"] for e in reversed(seen) if e["grey"] == grey), middle)
    return min(low, before / 2), max(high, min(2 * before, 1.1 * white))
