"""EL5225, EL5325A, EL5525 and EL5625, from each datasheet's Table 1."""

import math
import time
from collections.abc import Callable
from pathlib import Path

from gammafs.daemon.sim.model import HIGH, LOW, ChipModel

# For each part, how many outputs it has, and what B15 to B0 of its word mean:
# Test, Oscillator, Address, Data.
_WORDS = {
    "el5225": (10, "TOAAAADDDDDDDDDD"),
    "el5325a": (12, "TOAAAADDDDDDDDDD"),
    "el5525": (18, "TAAAAADDDDDDDDDD"),
    "el5625": (19, "AAAAADDDDDDDDDDD"),
}


def _fields_of(layout: str) -> dict[str, tuple[int, int]]:
    """For each letter of a word's layout, that field's shift and mask."""
    return {
        letter: (15 - layout.rindex(letter), (1 << layout.count(letter)) - 1) for letter in layout
    }


_FIELDS = {part: _fields_of(layout) for part, (_, layout) in _WORDS.items()}


class ElChip(ChipModel):
    """One of the SPI parts, which acts on the word in its shift register when ENA rises."""

    kin = tuple(_WORDS)

    def __init__(
        self, part: str, label: str, violate: Callable[[str], None], memory: Path | None = None
    ) -> None:
        super().__init__(label, violate, memory)
        self.part = part
        self.channels, layout = _WORDS[part]
        self.steps = 1 << layout.count("D")
        # For so long after its supply is switched on, the chip takes no word.
        self.supply_rise_s = 0.0
        self._switched_on_s = -math.inf

    @property
    def _fitted_shape(self) -> tuple[int, int]:
        """The outputs and the steps of the part that is really there."""
        channels, layout = _WORDS[self.fitted]
        return channels, 1 << layout.count("D")

    def fractions(self) -> list[float]:
        channels, steps = self._fitted_shape
        return [code / steps for code in self.silicon.codes[:channels]]

    @property
    def powered(self) -> bool:
        return self.pin("supply", HIGH) == HIGH

    @property
    def outputs_on(self) -> bool:
        return self.powered and self.pin("shdn") != HIGH

    @property
    def external_oscillator(self) -> bool:
        if self.part == "el5525":
            return self.pin("osc_select", LOW) == HIGH
        return bool(self.silicon.external)

    def power_cycle(self) -> None:
        # Power-on codes are undocumented. These are ones that no driver would choose.
        channels, steps = self._fitted_shape
        self._latch_together((n, (389 * n + 113) % steps) for n in range(channels))
        self.silicon.external, self.silicon.trim = False, 0

    def _pin_driven(self, name: str, before: int, level: int) -> None:
        if name == "shdn" and level == LOW:
            self.violate("SHDN was driven low")
        if not self.powered:
            for pin in sorted(self.wired) if name == "supply" else [name]:
                if self.pin(pin) == HIGH:
                    self.violate(f"{pin.upper()} is high while the supply is off")
        if name == "supply" and before != HIGH:
            self._switched_on_s = time.monotonic()
        lost_supply = name == "supply" and before == HIGH and level != HIGH
        if lost_supply or (name == "reset" and level == LOW):
            self.power_cycle()

    def load(self, word: int, as_sent: bool = True) -> None:
        """Take `word`, as when ENA rises. `as_sent` is False if the wiring has changed it."""
        if self.faults.deaf:
            return
        if not self.powered:
            self.violate("clocked while its supply is off")
            return
        if self.supply_rise_s and time.monotonic() < self._switched_on_s + self.supply_rise_s:
            return
        if self.pin("rd_wrbar", LOW) != LOW:
            self.violate("written while RD_WRBAR is not low")
            return
        if self.pin("reset", HIGH) != HIGH:
            self.violate("written while RESET is not high")
            return
        broken = self._decode(word)
        # The rules judge the host, which is not to blame for what a miswired board makes of a word.
        if broken and as_sent and self.fitted == self.part:
            self.violate(f"word {word:04X} {broken}")

    def _decode(self, word: int) -> str | None:
        """Act on a word. Returns the rule that it breaks."""
        part = self.fitted
        field = {letter: word >> shift & mask for letter, (shift, mask) in _FIELDS[part].items()}
        address, data = field["A"], field["D"]
        if field.get("T"):
            return "sets the test bit"
        if address < _WORDS[part][0]:
            self.latch(address, data)
            if "O" in field:
                self.silicon.external = field["O"]
            return None
        if part == "el5625" and address == 19:
            self.silicon.external, self.silicon.trim = data >> 7 & 1, data & 0b1_1111
            return "sets undefined bits of register 19" if data & ~0b1001_1111 else None
        return f"has unused address {address}"
