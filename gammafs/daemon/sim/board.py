"""A simulated board, wired as a description says, behind the same ports as the real buses."""

import errno
import os
import time
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path

from gammafs.board.model import BusSpec, ChipSpec, Gpio
from gammafs.daemon.bus.ports import open_locked
from gammafs.daemon.sim.bus import SimBus, bus_error
from gammafs.daemon.sim.el_chips import ElChip
from gammafs.daemon.sim.i2c import SimI2c
from gammafs.daemon.sim.isl76534 import IslChip
from gammafs.daemon.sim.model import FLOATING, HIGH, LOW, ChipModel
from gammafs.daemon.sim.spi import SimSpi

# The pins that act when low. A description that says otherwise implies an inverter.
_ACTIVE_LOW_PINS = ("reset", "wp")


class _SimPort:
    """An open simulated bus. It locks a file, if it has one, to keep other daemons off the bus."""

    def __init__(self, bus: SimBus, lock: Path | None) -> None:
        self._bus = bus
        self._lock = lock
        self._descriptor: int | None = None

    def open(self) -> None:
        self.close()
        if self._lock:
            self._descriptor = open_locked(self._lock)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)


class _SimSpiPort(_SimPort):
    _bus: SimSpi
    max_hz = 0

    def open(self) -> None:
        super().open()
        self.max_hz = self._bus.switches.max_hz

    def transfer(self, data: bytes, window: int, speed_hz: int, read: bool) -> bytes:
        return self._bus.transfer(data, window, speed_hz, read)


class _SimI2cPort(_SimPort):
    _bus: SimI2c

    def claim(self, address: int) -> None:
        """The simulated board has no kernel drivers to own an address."""

    def write(self, address: int, pointer: int, data: bytes) -> None:
        self._bus.write(address, pointer, data)

    def read(self, address: int, pointer: int, length: int) -> bytes:
        return self._bus.read(address, pointer, length)


def _level_at_pin(gpio: Gpio, pin: str, active: bool) -> int:
    """The level that a chip's pin sees, through the parts that the description implies."""
    high = active != gpio.active_low
    inverted = gpio.active_low != (pin in _ACTIVE_LOW_PINS)
    if pin != "shdn":
        return HIGH if high != inverted else LOW  # with a pull resistor where one is needed
    if inverted or gpio.drive == "push-pull":
        return HIGH if active else FLOATING  # through a transistor or a diode
    if gpio.drive == "open-drain":
        return FLOATING if high else LOW
    return HIGH if high else FLOATING


class _SimLine:
    """A simulated GPIO. It keeps its level when closed, which a real one need not do."""

    def __init__(self, board: "SimBoard", gpio: Gpio) -> None:
        self._board = board
        self._gpio = gpio

    def set(self, active: bool) -> None:
        gpio = self._gpio
        if gpio not in self._board.nets:
            raise bus_error(errno.ENOENT)
        bus, pin, chips = self._board.nets[gpio]
        level = _level_at_pin(gpio, pin, active)
        self._board.levels[gpio] = level
        with bus.lock:
            for chip in chips:
                chip.set_pin(pin, level)

    def close(self) -> None:
        """Nothing is held."""


class SimBoard:
    """Simulated buses, chips and GPIO lines, and the ports by which the drivers reach them.

    The folder `powered` keeps what a power cut would lose, and the folder `lasting` the EEPROMs.
    """

    def __init__(
        self,
        powered: Path | None = None,
        lasting: Path | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.buses: dict[str, SimSpi | SimI2c] = {}
        self.chips: dict[str, ChipModel] = {}
        # For each line: its bus, the name of the pin that it drives, and the chips that it reaches.
        self.nets: dict[Gpio, tuple[SimBus, str, Sequence[ChipModel]]] = {}
        self.levels: dict[Gpio, int] = {}
        self.specs: Sequence[BusSpec] = ()
        self.panel = "kind=tn"
        self._powered = powered
        self._lasting = lasting
        self._clock = clock
        self._made_buses: dict[tuple[str, str], SimSpi | SimI2c] = {}
        self._made_chips: dict[tuple[str, str, SimBus], ChipModel] = {}

    def wire(self, specs: Sequence[BusSpec]) -> None:
        """Build the board. Buses and chips that were there before stay as they are."""
        buses, chips, nets = {}, {}, dict(self.nets)
        for spec in specs:
            key = spec.kind, spec.where
            if key not in self._made_buses:
                kind = SimSpi if spec.kind == "spi" else SimI2c
                self._made_buses[key] = kind(spec.name, self._clock, self._powered)
            bus = buses[spec.name] = self._made_buses[key]
            models = [self._model(bus, spec, chip) for chip in spec.chips]
            if isinstance(bus, SimSpi):
                bus.chips = [model for model in models if isinstance(model, ElChip)]
            else:
                bus.chips = {
                    chip.address: model
                    for chip, model in zip(spec.chips, models, strict=True)
                    if isinstance(model, IslChip)
                }
            if spec.supply:
                nets[spec.supply] = bus, "supply", models
            for chip, model in zip(spec.chips, models, strict=True):
                chips[chip.label] = model
                nets.update({gpio: (bus, pin, [model]) for pin, gpio in chip.pins.items()})
        # A chip that is new on a line sees the level that the line already has.
        # A bus lists its supply last, and the chip has that first.
        for spec in specs:
            for gpio in reversed(spec.gpios):
                if gpio in self.levels:
                    _, pin, wired = nets[gpio]
                    for model in wired:
                        model.set_pin(pin, self.levels[gpio])
        self.specs, self.buses, self.chips, self.nets = specs, buses, chips, nets

    def drop_rails(self) -> None:
        """Take every chip's power away, and every line's level, as a suspend does."""
        for spec in self.specs:
            for gpio in spec.gpios:
                bus, pin, chips = self.nets[gpio]
                self.levels.pop(gpio, None)
                with bus.lock:
                    for chip in chips:
                        chip.set_pin(pin, FLOATING)
        for spec in self.specs:
            with self._bus(spec).lock:
                for described in spec.chips:
                    self.chips[described.label].power_cycle()

    def _model(self, bus: SimBus, owner: BusSpec, spec: ChipSpec) -> ChipModel:
        """The model of a described chip: the one that is on this bus already, or a new one."""
        part, label = spec.part.name, spec.label
        model = self._made_chips.get((label, part, bus))
        if model is None:
            memory = self._powered and self._powered / f"{label}.{part}"
            if owner.kind == "spi":
                model = ElChip(part, label, bus.violations.add, memory)
            else:
                eeprom = self._lasting and self._lasting / f"{label}.eeprom"
                model = IslChip(label, bus.violations.add, self._clock, memory, eeprom)
            model.start()
            self._made_chips[label, part, bus] = model
        model.wired = {*spec.pins, "supply"} if owner.supply else set(spec.pins)
        volts = spec.references
        model.references = (float(volts[0]), float(volts[1])) if volts else None
        return model

    def _bus(self, spec: BusSpec) -> SimBus:
        return self._made_buses[spec.kind, spec.where]

    def _lock(self, spec: BusSpec) -> Path | None:
        return self._powered and self._powered / f"{self._bus(spec).name}.bus"

    def identify(self, bus: BusSpec, node: str) -> Hashable:
        """A value that changes each time the bus is plugged in. Raises while it is unplugged."""
        switches = self._bus(bus).switches
        if switches.unplugged:
            raise bus_error(errno.ENOENT)
        return int(switches.plugs)

    def spi(self, bus: BusSpec, node: str) -> _SimSpiPort:
        return _SimSpiPort(self._bus(bus), self._lock(bus))

    def i2c(self, bus: BusSpec, node: str) -> _SimI2cPort:
        return _SimI2cPort(self._bus(bus), self._lock(bus))

    def line(self, gpio: Gpio) -> _SimLine:
        return _SimLine(self, gpio)
