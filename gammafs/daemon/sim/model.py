"""What the chip models share: registers, pins and the output equation."""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from pathlib import Path

from gammafs.daemon.sim import analogue
from gammafs.daemon.sim.datasheets import DATASHEETS
from gammafs.daemon.sim.gaps import Gaps
from gammafs.daemon.sim.memory import mapped

# A pin's level. Zero is the level of a pin that nothing has driven yet.
FLOATING = 0
LOW = 1
HIGH = 2

PIN_NAMES = ("supply", "shdn", "osc_select", "reset", "rd_wrbar", "wp")


class _Silicon(ctypes.Structure):
    """What a powered chip holds. It is mapped from a file, and so outlasts the daemon."""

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
        ("faults", analogue.Faults),
    )


class ChipModel(ABC):
    """A simulated chip. `part` is what was described, and `fitted` what is really there."""

    part: str
    # The parts that can be fitted in this one's place.
    kin: tuple[str, ...]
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
        self.faults: analogue.Faults = self.silicon.faults
        self._violate = violate
        self._gaps: Gaps | None = None

    def start(self) -> None:
        """Power up, unless the chip has been running since an earlier daemon."""
        if not self.silicon.started:
            self.power_cycle()
            self.silicon.moves = 0
            self.silicon.started = True
        self.watch_gaps()

    def watch_gaps(self) -> None:
        """Begin the record of gaps anew. A change of wiring must, since it makes other pairs."""
        self._gaps = Gaps(self.fitted, self.faults, self.fractions())

    def gap_lines(self) -> str:
        """The record of gaps, as the file `gaps` shows it."""
        low, high = self.true_references
        return "\n".join(self._gaps.lines(high - low) if self._gaps else ()) or "none"

    def violate(self, rule: str) -> None:
        """Record that the host broke one of the datasheet's rules."""
        self._violate(f"{self.label}: {rule}")

    @property
    def codes(self) -> list[int]:
        return list(self.silicon.codes[: self.channels])

    def latch(self, channel: int, code: int) -> None:
        self._latch_together([(channel, code)])

    def _latch_together(self, codes: Iterable[tuple[int, int]]) -> None:
        """Set (channel, code) pairs as one move of the outputs.

        So it is at power-on, when no output is driven until every register is loaded.
        """
        moves = self.silicon.moves
        for channel, code in codes:
            if self.silicon.codes[channel] != code:
                self.silicon.codes[channel] = code
                self.silicon.moves += 1
        if self._gaps and self.silicon.moves != moves:
            self._gaps.note(self.fractions())

    def pin(self, name: str, tied: int = FLOATING) -> int:
        """A pin's level. One that no GPIO drives is at the level `tied`."""
        return self.silicon.pins[PIN_NAMES.index(name)] if name in self.wired else tied

    def set_pin(self, name: str, level: int) -> None:
        before = self.pin(name)
        self.silicon.pins[PIN_NAMES.index(name)] = level
        self._pin_driven(name, before, level)

    @property
    def fitted(self) -> str:
        """The part that is really on the board."""
        return bytes(self.faults.part).decode() or self.part

    def fit(self, part: str) -> None:
        """Put another part in this one's place, and power it up."""
        if part != self.fitted:
            self.faults.part, self._gaps = part.encode(), None
            self.power_cycle()
            self.watch_gaps()

    @property
    def true_references(self) -> tuple[float, float]:
        """The volts that are really at code 0 and at full scale.

        They are those set in sim/, or else the description's, or else the datasheet's test
        conditions.
        """
        if self.faults.has_references:
            return self.faults.low_volts, self.faults.high_volts
        return self.references or DATASHEETS[self.part].test_references

    def _outputs(self) -> list[float | None]:
        """Volts at each output of the fitted part."""
        if not (fractions := self.fractions()):
            return []
        driving = self.outputs_on and not self.faults.floating
        driven = analogue.drive(self.fitted, fractions, self.true_references, self.faults)
        nets = analogue.wire([volts if driving else None for volts in driven], self.faults)
        return analogue.load_with_string(self.fitted, nets, self.faults)

    def millivolts(self) -> list[float | None]:
        """Each described output's level; None while it floats, or if the fitted part lacks it."""
        outputs = self._outputs() + [None] * self.channels
        return [None if volts is None else 1000 * volts for volts in outputs[: self.channels]]

    def leads(self) -> list[analogue.Lead]:
        if self.fitted not in DATASHEETS:
            return []
        return analogue.leads(self.fitted, self._outputs(), self.true_references)

    @abstractmethod
    def fractions(self) -> list[float]:
        """Where each DAC of the fitted part stands between its references."""

    @property
    @abstractmethod
    def outputs_on(self) -> bool: ...

    @abstractmethod
    def power_cycle(self) -> None:
        """Lose every register, and start as at power-on."""

    @abstractmethod
    def _pin_driven(self, name: str, before: int, level: int) -> None:
        """Act on a pin that has been set, perhaps to the level that it had before."""
