"""EL5225, EL5325A, EL5525 and EL5625, from each datasheet's Table 1."""

from collections.abc import Callable
from pathlib import Path

from gammafs.sim.model import HIGH, LOW, Model

# Outputs, and what B15 to B0 mean: Test, Oscillator, Address, Data.
_WORDS = {
    "el5225": (10, "TOAAAADDDDDDDDDD"),
    "el5325a": (12, "TOAAAADDDDDDDDDD"),
    "el5525": (18, "TAAAAADDDDDDDDDD"),
    "el5625": (19, "AAAAADDDDDDDDDDD"),
}


class ElChip(Model):
    def __init__(
        self, part: str, label: str, violate: Callable[[str], None], memory: Path | None = None
    ) -> None:
        super().__init__(label, violate, memory)
        self.part = part
        self.channels, layout = _WORDS[part]
        self.steps = 1 << layout.count("D")
        self._fields = {
            letter: (15 - layout.rindex(letter), (1 << layout.count(letter)) - 1)
            for letter in layout
        }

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
        for channel in range(self.channels):
            self.latch(channel, (389 * channel + 113) % self.steps)
        self.silicon.external, self.silicon.trim = False, 0

    def _pin_driven(self, name: str, before: int, level: int) -> None:
        if name == "shdn" and level == LOW:
            self.violate("SHDN was driven low")
        if not self.powered:
            for pin in sorted(self.wired) if name == "supply" else [name]:
                if self.pin(pin) == HIGH:
                    self.violate(f"{pin.upper()} is high while the supply is off")
        if (name == "supply" and before == HIGH != level) or (name == "reset" and level == LOW):
            self.power_cycle()

    def load(self, word: int) -> None:
        """ENA rose with `word` in the shift register."""
        if not self.powered:
            self.violate("clocked while its supply is off")
            return
        if self.pin("rd_wrbar", LOW) != LOW:
            self.violate("written while RD_WRBAR is not low")
            return
        if self.pin("reset", HIGH) != HIGH:
            self.violate("written while RESET is not high")
            return
        field = {letter: word >> shift & mask for letter, (shift, mask) in self._fields.items()}
        address, data = field["A"], field["D"]
        if field.get("T"):
            self.violate(f"word {word:04X} sets the test bit")
        elif address < self.channels:
            self.latch(address, data)
            if "O" in field:
                self.silicon.external = field["O"]
        elif self.part == "el5625" and address == 19:
            if data & ~0b1001_1111:
                self.violate(f"word {word:04X} sets undefined bits of register 19")
            self.silicon.external, self.silicon.trim = data >> 7 & 1, data & 0b1_1111
        else:
            self.violate(f"word {word:04X} has unused address {address}")
