"""What the chip models share: registers, pins and the output equation."""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path

from gammafs.sim.memory import mapped

# A pin's level. Zero is the level of a pin that nothing has driven yet.
FLOATING, LOW, HIGH = 0, 1, 2
PIN_NAMES = ("supply", "shdn", "osc_select", "reset", "rd_wrbar", "wp")


class _Silicon(ctypes.Structure):
    _fields_ = (
        ("started", ctypes.c_bool),
        ("codes", ctypes.c_uint16 * 19),
        ("moves", ctypes.c_uint64),
        ("pins", ctypes.c_uint8 * len(PIN_NAMES)),
        # SPI parts
        ("external", ctypes.c_bool),
        ("trim", ctypes.c_uint8),
        # ISL76534
        ("pointer", ctypes.c_uint8),
        ("disabled", ctypes.c_bool),
        ("absent", ctypes.c_bool),
        ("protected", ctypes.c_bool),
        ("programming_until", ctypes.c_double),
        ("recalling_until", ctypes.c_double),
    )


class Model(ABC):
    channels: int
    steps: int

    def __init__(
        self, label: str, violate: Callable[[str], None], memory: Path | None = None
    ) -> None:
        self.label = label
        # Volts at code 0 and at full scale, if the board's description gives them.
        self.references: tuple[float, float] | None = None
        # The pins that a GPIO drives. The board ties the others to their working level.
        self.wired: set[str] = set()
        self.silicon = mapped(_Silicon, memory)
        self._violate = violate

    def start(self) -> None:
        """Power up, unless the chip has been running since an earlier daemon."""
        if not self.silicon.started:
            self.power_cycle()
            self.silicon.moves = 0
            self.silicon.started = True

    def violate(self, rule: str) -> None:
        self._violate(f"{self.label}: {rule}")

    @property
    def codes(self) -> list[int]:
        return list(self.silicon.codes[: self.channels])

    def latch(self, channel: int, code: int) -> None:
        if self.silicon.codes[channel] != code:
            self.silicon.codes[channel] = code
            self.silicon.moves += 1

    def pin(self, name: str, tied: int = FLOATING) -> int:
        return self.silicon.pins[PIN_NAMES.index(name)] if name in self.wired else tied

    def set_pin(self, name: str, level: int) -> None:
        before = self.pin(name)
        self.silicon.pins[PIN_NAMES.index(name)] = level
        self._pin_driven(name, before, level)

    def millivolts(self) -> list[float | None]:
        """Each output; None while it floats."""
        assert self.references
        low, high = self.references
        on = self.outputs_on
        return [
            1000 * (low + code / self.steps * (high - low)) if on else None for code in self.codes
        ]

    @property
    @abstractmethod
    def outputs_on(self) -> bool: ...

    @abstractmethod
    def power_cycle(self) -> None: ...

    @abstractmethod
    def _pin_driven(self, name: str, before: int, level: int) -> None: ...
