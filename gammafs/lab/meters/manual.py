"""Any meter, read by the user."""

import math
from collections.abc import Mapping, Sequence

from gammafs.errors import NoFlicker, TooDark
from gammafs.lab.meters.protocol import StepBack
from gammafs.lab.meters.typed import WORDS, Typed
from gammafs.lab.programs import ask, reading
from gammafs.records import MeterReading

_BACK = ("b", "back")
# The contrast method gives no more, in percent.
_MOST_FLICKER = 200
# The gamma by which a grey's likely luminance is worked out from those on either side.
_LIKELY_GAMMA = 2.2


class ManualMeter:
    """Asks the user for each reading, and questions one that is unlikely."""

    name = "manual"

    def __init__(self, path: str = "") -> None:
        """`path` may name a file of what was typed for a run that ended early."""
        self.typed = Typed(path)
        self.warnings = self.typed.warnings
        self._coming: Mapping[str, object] = {}
        self._where = ""
        self._likely = -math.inf, math.inf

    def open(self) -> None:
        self.typed.load()

    def close(self) -> None:
        """There is nothing to let go of."""

    def announce(self, count: str, coming: MeterReading, earlier: Sequence[MeterReading]) -> None:
        """Prepare the question for the coming reading, and the range of likely answers."""
        self._coming = coming
        self._where = f"Reading {count}, grey {coming['grey']}. "
        if "code" in coming and "inversion" in coming:
            self._likely = _likely_flicker(coming, earlier)
        else:
            self._likely = _likely_luminance(coming, earlier)

    def luminance(self) -> float:
        return self._read("Luminance, in cd/m2", {})

    def flicker(self) -> float:
        return self._read("Flicker, in percent, or over, dark or none", WORDS)

    def recall(self, coming: MeterReading) -> float | None:
        """Return the coming reading's value, if it has been typed already."""
        value = self.typed.recall(coming)
        return None if value is None else _unless_dark(value)

    def _read(self, what: str, words: Mapping[str, float]) -> float:
        """Ask until the answer is one of `words`, a likely number, or one that is confirmed."""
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


def _likely_flicker(coming: MeterReading, earlier: Sequence[MeterReading]) -> tuple[float, float]:
    """Return the range of a likely flicker, which is narrow only for a reading that is repeated."""
    for entry in reversed(earlier):
        # Before another grey was read, the taps may have been elsewhere.
        if entry["grey"] != coming["grey"] or "flicker" not in entry:
            break
        setting = (entry.get("code"), entry.get("inversion"))
        if setting == (coming["code"], coming["inversion"]) and entry["flicker"]:
            return entry["flicker"] / 3, entry["flicker"] * 3
    return 0, _MOST_FLICKER


def _is_plain(entry: MeterReading) -> bool:
    """Whether a reading is of a flat grey, with no pin or VCOM tried far from its place."""
    is_tried = "code" in entry or entry["stage"].startswith("trying tap ")
    return "inversion" not in entry and not is_tried


def _likely_luminance(coming: MeterReading, earlier: Sequence[MeterReading]) -> tuple[float, float]:
    """Return the range of a likely luminance, from the readings so far.

    It is wide enough for any panel, and too narrow for a slipped decimal point.
    """
    grey = coming["grey"]
    seen = [entry for entry in earlier if _is_plain(entry)]
    if not seen or not _is_plain(coming):
        return 0, math.inf
    # The ends never move. The other greys are known only while the taps stay where they are.
    white_grey = max(entry["grey"] for entry in seen)
    stage_start = max(
        (n for n, e in enumerate(seen, 1) if e["stage"] != coming["stage"]), default=0
    )
    latest = {
        entry["grey"]: entry["luminance"]
        for n, entry in enumerate(seen)
        if entry["grey"] in (0, white_grey) or n >= stage_start
    }
    white = latest[white_grey]
    if grey >= white_grey:
        return 0.9 * white, 1.1 * white
    if 0 not in latest:
        return -white / 100, white / 20
    if grey == 0:
        return -white / 100, 2 * latest[0] + white / 500
    below = max(known for known in latest if known < grey)
    above = min(known for known in latest if known > grey)
    low, high = (max(latest[known], 0) ** (1 / _LIKELY_GAMMA) for known in (below, above))
    middle = (low + (high - low) * (grey - below) / (above - below)) ** _LIKELY_GAMMA
    factor = 1.5 + 4 * (grey - below) / grey * (1 - grey / white_grey)
    low = middle / factor - white / 2000
    high = min(middle * factor + white / 2000, 1.1 * white)
    # What is near an earlier reading of this grey is not questioned.
    before = next((e["luminance"] for e in reversed(seen) if e["grey"] == grey), middle)
    return min(low, before / 2), max(high, min(2 * before, 1.1 * white))
