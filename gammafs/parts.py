"""The five parts, as their datasheets describe them. No I/O."""

import re
from dataclasses import dataclass
from functools import cached_property
from string import ascii_uppercase
from typing import Literal, NamedTuple

BusKind = Literal["spi", "i2c"]

MAX_SPI_HZ = 5_000_000
ISL76534_ADDRESSES = (0x74, 0x75)
MAX_BANDGAP_TRIM = 0b11111


class Package(NamedTuple):
    """A part's package, with the name of each lead."""

    name: str
    # From pin 1 on. "OUT" is an output that the pin list does not name.
    leads: tuple[str, ...]

    def number(self, name: str) -> int | None:
        """The number of the first lead with this name, or None if there is none."""
        return self.leads.index(name) + 1 if name in self.leads else None


class Accuracy(NamedTuple):
    """How near to its ideal voltage a part's output comes, by its datasheet."""

    typical_volts: float = 0.020
    # The front page's claim, as a part of the output's voltage.
    claimed: float = 0.0
    nonlinearity_codes: float = 1.3
    # How near to a rail an output is sure to come.
    headroom_volts: float = 0.150
    # The most by which an output gives way to a load, in mV/mA.
    output_ohms: float = 1.5


def _package(name: str, leads: str) -> Package:
    return Package(name, tuple(leads.split()))


# From the pin descriptions. The EL5325A's TSSOP and HTSSOP have the same pins.
_PACKAGES = {
    "el5225": _package(
        "TSSOP",
        "ENA SDI SCLK SDO EXT_OSC VS VSD REFH REFL VS GND CAP "
        "OUTJ OUTI OUTH GND OUTG OUTF OUTE OUTD GND OUTC OUTB OUTA",
    ),
    "el5325a": _package(
        "TSSOP",
        "ENA SDI SCLK SDO EXT_OSC VS SHDN VSD REFH REFL VS GND CAP NC "
        "OUTL OUTK OUTJ GND OUTI OUTH OUTG OUTF OUTE OUTD GND OUTC OUTB OUTA",
    ),
    "el5525": _package(
        "HTSSOP",
        "ENA SDI SCLK SDO EXT_OSC VS VSD NC NC OSC_SELECT VS REFH REFL GND CAP VS NC OUTR OUTQ "
        "OUTP OUTO OUTN OUTM GND OUTL OUTK OUTJ GND OUTI OUTH OUTG OUTF OUTE OUTD GND "
        "OUTC OUTB OUTA",
    ),
    "el5625": _package(
        "QFN",
        "OUTA LDO_COMP LDO_IN VSD SDI SCLK ENA SDO RD_WRBAR EXT_OSC RESET "
        "OUTR OUTQ OUTP OUTO OUTN OUTM OUTL OUTK OUTJ VS VCOM GND INNCOM REFL REFH LDO_OUT CAP "
        "GND VS OUTI OUTH OUTG OUTF OUTE OUTD OUTC OUTB",
    ),
    "isl76534": _package(
        "X2QFN",
        "OUT OUT OUT OUT OUT OUT OUT AVDD REFIN A0 GND SCL SDA WP "
        "DVDD OUT OUT OUT OUT OUT OUT OUT GND NC INN_COM GND VCOM AVDD_AMP",
    ),
}
_ACCURACIES = {
    "el5225": Accuracy(claimed=0.01),
    "el5325a": Accuracy(claimed=0.01),
    "el5525": Accuracy(claimed=0.001),
    "el5625": Accuracy(claimed=0.005, headroom_volts=0.200, output_ohms=3.0),
    "isl76534": Accuracy(typical_volts=0.015, nonlinearity_codes=2, output_ohms=5.0),
}


@dataclass(frozen=True)
class Part:
    """One kind of chip. Its channels are the gamma channels, and then VCOM if it has one."""

    name: str
    bus: BusKind
    gamma_channels: int
    bits: int
    # The least and the most that a reference may be.
    reference_volts: tuple[float, float] = (0.0, 16.5)
    has_vcom: bool = False
    # Where the choice of oscillator lives: in every word, on a pin, or in a register.
    oscillator: Literal["word", "pin", "register"] | None = None
    # The control pins that a GPIO may drive.
    pins: tuple[str, ...] = ()

    @cached_property
    def channel_labels(self) -> tuple[str, ...]:
        count = self.gamma_channels
        names = ascii_uppercase[:count] if self.bus == "spi" else range(1, count + 1)
        gamma = tuple(f"OUT{name}" for name in names)
        return (*gamma, "VCOM") if self.has_vcom else gamma

    @property
    def channels(self) -> int:
        return self.gamma_channels + 1 if self.has_vcom else self.gamma_channels

    @property
    def steps(self) -> int:
        return 1 << self.bits

    @property
    def has_bandgap_trim(self) -> bool:
        return self.oscillator == "register"

    @property
    def package(self) -> Package:
        return _PACKAGES[self.name]

    @property
    def accuracy(self) -> Accuracy:
        return _ACCURACIES[self.name]

    @property
    def larger_twins(self) -> list[str]:
        """The parts that take this one's words and have more outputs.

        Only their pin numbers differ.
        """
        return [
            other.name
            for other in PARTS.values()
            if (other.bus, other.bits) == (self.bus, self.bits) and other.channels > self.channels
        ]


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
