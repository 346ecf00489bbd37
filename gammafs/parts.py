"""The five parts, as their datasheets describe them. No I/O."""

import re
from dataclasses import dataclass
from functools import cached_property
from string import ascii_uppercase
from typing import Literal

BusKind = Literal["spi", "i2c"]

MAX_SPI_HZ = 5_000_000
ISL76534_ADDRESSES = (0x74, 0x75)
MAX_BANDGAP_TRIM = 0b11111


@dataclass(frozen=True)
class Part:
    name: str
    bus: BusKind
    gamma_channels: int
    bits: int
    reference_volts: tuple[float, float] = (0.0, 16.5)
    has_vcom: bool = False
    # Where the choice of oscillator lives: in every word, on a pin, or in a register.
    oscillator: Literal["word", "pin", "register"] | None = None
    pins: tuple[str, ...] = ()

    @cached_property
    def channel_labels(self) -> tuple[str, ...]:
        count = self.gamma_channels
        names = ascii_uppercase[:count] if self.bus == "spi" else range(1, count + 1)
        return tuple(f"OUT{name}" for name in names) + ("VCOM",) * self.has_vcom

    @property
    def channels(self) -> int:
        return self.gamma_channels + self.has_vcom

    @property
    def steps(self) -> int:
        return 1 << self.bits

    @property
    def has_bandgap_trim(self) -> bool:
        return self.oscillator == "register"


PARTS = {
    part.name: part
    for part in (
        Part("el5225", "spi", 10, 10, oscillator="word"),
        Part("el5325a", "spi", 12, 10, oscillator="word", pins=("shdn",)),
        Part("el5525", "spi", 18, 10, oscillator="pin", pins=("osc_select",)),
        Part(
            "el5625",
            "spi",
            18,
            11,
            has_vcom=True,
            oscillator="register",
            pins=("reset", "rd_wrbar"),
        ),
        Part("isl76534", "i2c", 14, 10, reference_volts=(5.0, 19.0), has_vcom=True, pins=("wp",)),
    )
}

# An order code adds a temperature grade, a package and a reel: EL5525 IREZ -T7.
_ORDER_SUFFIX = re.compile(r"([ia][rl][ex]?z?)?(-t\d+a?)?")


def find_part(name: str) -> Part | None:
    """The part with this name or order code, in any case."""
    name = name.strip().lower()
    for part in PARTS.values():
        if name.startswith(part.name) and _ORDER_SUFFIX.fullmatch(name, len(part.name)):
            return part
    return None
