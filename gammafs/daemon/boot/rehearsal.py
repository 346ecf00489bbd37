"""Runs the daemon's own chain driver as at a boot, on ports that only take notes."""

import tempfile
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import trio

from gammafs.board.model import BusSpec, Gpio
from gammafs.daemon.bus.ports import I2cPort
from gammafs.daemon.drivers.bus import Counters, Host
from gammafs.daemon.drivers.chain import Chain
from gammafs.daemon.drivers.pins import RESET_PULSE_S
from gammafs.daemon.state.live import LiveState
from gammafs.daemon.state.stored import StoredCodes
from gammafs.errors import Failure
from gammafs.notices import Notice


@dataclass
class ChainStart:
    """One chain at power-up: the steps for its lines, in words, and then its frames."""

    spec: BusSpec
    steps: list[str] = field(default_factory=list)
    frames: list[bytes] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class _NotingPort:
    """An SPI port that adds each frame to a chain's start."""

    max_hz = 0

    def __init__(self, start: ChainStart) -> None:
        self._start = start

    def open(self) -> None:
        """There is no node."""

    close = open

    def transfer(self, data: bytes, window: int, speed_hz: int, read: bool) -> bytes:
        self._start.frames += [data[at : at + window] for at in range(0, len(data), window)]
        return b""


class _NotingLine:
    """A GPIO line that adds each change of its level to a chain's steps."""

    def __init__(self, start: ChainStart, gpio: Gpio) -> None:
        self._start = start
        self._gpio = gpio

    def set(self, active: bool) -> None:
        gpio, spec = self._gpio, self._start.spec
        high = active != gpio.active_low
        if high:
            action = "leave floating" if gpio.drive == "open-drain" else "drive high"
        else:
            action = "leave floating" if gpio.drive == "open-source" else "drive low"
        roles = {
            pin: f"{role.upper()} of {chip.label}"
            for chip in spec.chips
            for role, pin in chip.pins.items()
        }
        step = f"{action} GPIO {gpio} ({roles.get(gpio, 'the supply switch')})"
        if gpio == spec.supply:
            step += f", and wait {spec.supply_delay_s * 1000:g} ms"
        elif roles[gpio].startswith("RESET"):
            step += f", and wait {RESET_PULSE_S * 1000:g} ms"
        self._start.steps.append(step)

    def close(self) -> None:
        """Nothing is held."""


class _NotingPorts:
    """Gives the chain's driver its port and its lines."""

    def __init__(self, start: ChainStart) -> None:
        self._start = start

    def identify(self, bus: BusSpec, node: str) -> Hashable:
        return node

    def spi(self, bus: BusSpec, node: str) -> _NotingPort:
        return _NotingPort(self._start)

    def i2c(self, bus: BusSpec, node: str) -> I2cPort:
        raise ValueError("only SPI chains are rehearsed")

    def line(self, gpio: Gpio) -> _NotingLine:
        return _NotingLine(self._start, gpio)


async def _rehearse(specs: Sequence[BusSpec], state_dir: Path, live: LiveState) -> list[ChainStart]:
    stored, starts = StoredCodes(state_dir), [ChainStart(spec) for spec in specs]
    for start in starts:
        # Loopback's extra bits pass through every chip, and change nothing that is latched.
        spec = replace(start.spec, loopback=False)
        chain = Chain(
            Host(_NotingPorts(start), live, stored), spec, spec.name, Counters(), lambda: None
        )
        await chain.configure(spec)
        for label, why in chain.waiting.items():
            raise Failure(f"{label}: {why}")
        for label, chip in chain.chips.items():
            if problem := chip.notices.get(Notice.DAMAGED):
                raise Failure(f"{label}: {problem}; store again, or remove it")
            for key in (Notice.LIMITS, Notice.REFERENCES, Notice.TORN):
                if notice := chip.notices.get(key):
                    start.warnings.append(f"{label}: {notice}")
            if not (chip.memory.files.table or chip.spec.initial):
                start.warnings.append(f"{label} has no stored or initial codes: it gets mid-scale")
        await chain.close()
    return starts


def rehearse(specs: Sequence[BusSpec], state_dir: Path) -> list[ChainStart]:
    """What the daemon would send to each chain at a boot, with the codes stored in `state_dir`."""
    with tempfile.TemporaryDirectory(prefix="gammafs-") as folder:
        return trio.run(_rehearse, specs, state_dir, LiveState(Path(folder), bytes(16)))
