"""An I2C adapter with one or two ISL76534s, which attach and recover independently."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from gammafs.board.model import BusSpec, Gpio
from gammafs.daemon.bus.lane import Gate
from gammafs.daemon.bus.ports import I2cPort
from gammafs.daemon.drivers.bus import BusDriver, Counters, Host
from gammafs.daemon.drivers.isl76534 import Isl76534
from gammafs.errors import Fault

T = TypeVar("T")


class I2cBus(BusDriver):
    """The driver of one I2C adapter. It is each of its chips' `BusAccess`."""

    port: I2cPort

    def __init__(
        self, host: Host, spec: BusSpec, node: str, counters: Counters, wake: Callable[[], None]
    ) -> None:
        self.port = host.backend.i2c(spec, node)
        super().__init__(host, spec, node, counters, wake)
        self._chips: dict[str, Isl76534] = {}
        self.readers = Gate()

    @property
    def chips(self) -> Mapping[str, Isl76534]:
        return self._chips

    def trouble(self, label: str) -> str | None:
        return self._chips[label].trouble

    async def read(self, address: int, pointer: int, length: int) -> bytes:
        async with self.lane.turn:
            return await self.transfer(self.port.read, address, pointer, length, may_nack=True)

    async def write(self, address: int, pointer: int, data: bytes, may_nack: bool) -> None:
        async with self.lane.turn:
            await self.transfer(self.port.write, address, pointer, data, may_nack=may_nack)

    async def set_line(self, gpio: Gpio, active: bool) -> None:
        if self.level(gpio) != active:
            async with self.lane.turn:
                await self.drive(gpio, active)

    async def off_loop(self, function: Callable[..., T], *args: object) -> T:
        async with self.lane.turn:
            return await self.lane.call(function, *args)

    def check(self) -> None:
        self.lane.check()

    async def resync(self) -> dict[str, Fault]:
        self.forget_levels()
        faults = {}
        for label, chip in list(self._chips.items()):
            try:
                await chip.resync()
            except Fault as fault:
                faults[label] = fault
        return faults

    async def _attach(self) -> None:
        for label, chip in list(self._chips.items()):
            if chip.spec not in self.spec.chips:
                await self._chips.pop(label).close()
        waiting = {}
        try:
            async with self.lane.turn:
                await self.release_unused_lines()
        except Fault:
            pass  # The bus is stuck. Its return brings another call here.
        for spec in self.spec.chips:
            if spec.label in self._chips:
                continue
            try:
                await self.off_loop(self.port.claim, spec.address)
                host = self.host
                chip = await Isl76534.attach(spec, self, host.live, host.stored)
                chip.place = f"{self.spec.where} {spec.address:#x}"
                self._chips[spec.label] = chip
            except (OSError, Fault) as error:
                waiting[spec.label] = self.explain(error)
        self.waiting = waiting

    async def _tend(self, refresh: bool, slept: bool) -> None:
        for chip in self._chips.values():
            await chip.tend(refresh, slept)

    async def _detach(self) -> None:
        while self._chips:
            await self._chips.popitem()[1].close()
