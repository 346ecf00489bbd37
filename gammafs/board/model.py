"""The description of a board, whatever its source."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

from gammafs.parts import MAX_SPI_HZ, BusKind, Part

MAX_BUSES = 64
MAX_CHAIN = 64
OSCILLATORS = ("internal", "external")
# No datasheet gives this time. It covers a load switch's soft start.
SUPPLY_DELAY_S = 0.010

# A lower and a higher voltage.
Volts = tuple[Fraction, Fraction]


@dataclass(frozen=True)
class Gpio:
    """A line by name, or by chip and offset. With `active_low`, a low level asserts its role."""

    line: str | int
    chip: str | None = None
    active_low: bool = False
    drive: str = "push-pull"

    def __str__(self) -> str:
        return f"{self.chip} line {self.line}" if self.chip else str(self.line)


@dataclass(frozen=True)
class ChipSpec:
    """One described chip. docs/config.md says what each setting means."""

    part: Part
    label: str
    references: Volts | None = None  # at code 0 and at full scale
    address: int = 0
    initial: tuple[int, ...] | None = None
    initial_vcom: int | None = None
    limits: dict[int, Volts] = field(default_factory=dict)  # by channel
    order: str | None = None
    oscillator: str | None = None
    bandgap_trim: int | None = None
    verify: bool = True
    pins: dict[str, Gpio] = field(default_factory=dict)  # by role, such as "shdn"
    label_is_default: bool = field(default=False, compare=False)

    def volts(self, code: int) -> Fraction:
        """The ideal voltage of a code. The chip must have references."""
        assert self.references
        low, high = self.references
        return low + (high - low) * code / self.part.steps

    def exact_code(self, volts: Fraction) -> Fraction:
        """The code of a voltage, not rounded. The chip must have references."""
        assert self.references
        low, high = self.references
        return (volts - low) / (high - low) * self.part.steps

    @cached_property
    def allowed(self) -> tuple[range, ...]:
        """For each channel, the codes that its limits allow."""
        steps = self.part.steps
        ranges = [range(steps)] * self.part.channels
        for channel, (low, high) in self.limits.items():
            ranges[channel] = range(
                max(0, math.ceil(self.exact_code(low))),
                min(steps, math.floor(self.exact_code(high)) + 1),
            )
        return tuple(ranges)

    def clamp(self, channel: int, code: int) -> int:
        """The code nearest to `code` that the channel's limits allow."""
        allowed = self.allowed[channel]
        return min(max(code, allowed[0]), allowed[-1])

    def with_initial(self, codes: Sequence[int]) -> tuple[int, ...]:
        """`codes`, with those that the description sets replaced."""
        gamma = self.part.gamma_channels
        vcom = codes[gamma:] if self.initial_vcom is None else [self.initial_vcom]
        return (*(self.initial or codes[:gamma]), *vcom)

    def range_error(self, first: int, codes: Sequence[int]) -> str | None:
        """Why these codes, from channel `first` on, are not allowed."""
        for channel, code in enumerate(codes, first):
            allowed = self.allowed[channel]
            if code not in allowed:
                what = "limits" if channel in self.limits else "range"
                name = self.part.channel_labels[channel]
                return f"code {code} is outside {name}'s {what}, {allowed[0]} to {allowed[-1]}"
        return None

    def table_error(self, codes: Sequence[int]) -> str | None:
        """Why this gamma table is not allowed."""
        if len(codes) != self.part.gamma_channels:
            return f"a table has {self.part.gamma_channels} codes, not {len(codes)}"
        return self.range_error(0, codes) or order_error(
            self.order, codes, self.part.channel_labels
        )


def order_error(order: str | None, codes: Sequence[int], names: Sequence[str]) -> str | None:
    """Where a gamma table breaks `order`. Equal codes pass."""
    if order:
        for channel, (before, code) in enumerate(pairwise(codes), 1):
            out_of_order = code > before if order == "descending" else code < before
            if out_of_order:
                return (
                    f"{names[channel]} = {code} after {names[channel - 1]} = {before} "
                    f"breaks the {order} order"
                )
    return None


@dataclass(frozen=True)
class BusSpec:
    """A chain on one chip select, or the chips on one I2C adapter.

    The bus is found by exactly one of `device`, `match` and, when discovered, `place`.
    """

    kind: BusKind
    name: str
    chips: tuple[ChipSpec, ...]
    label: str | None = None
    device: str | None = None
    match: tuple[tuple[str, str], ...] = ()
    place: str | None = None
    speed_hz: int = MAX_SPI_HZ
    loopback: bool = False
    supply: Gpio | None = None
    refresh_s: float = 0.0
    # Where the bus was described, for messages.
    origin: str = field(default="", compare=False)
    # No speed was described, so the device's own limit applies if it is lower.
    speed_is_default: bool = field(default=False, compare=False)
    # The wait between switching `supply` on and the first frame.
    supply_delay_s: float = SUPPLY_DELAY_S

    def speed_within(self, device_hz: int | None) -> int:
        """The clock to use on a device whose own limit is `device_hz`. A described speed wins."""
        if self.speed_is_default and device_hz:
            return min(self.speed_hz, device_hz)
        return self.speed_hz

    @property
    def where(self) -> str:
        """What identifies the bus across reloads and renumbering."""
        matched = ", ".join(f"{key} = {value}" for key, value in self.match)
        return self.device or self.place or f"the {self.kind} bus with {matched}"

    @property
    def gpios(self) -> list[Gpio]:
        """Every line of the bus: those of its chips, and last its supply's."""
        lines = [gpio for chip in self.chips for gpio in chip.pins.values()]
        return [*lines, self.supply] if self.supply else lines
