"""An I2C adapter with one or two ISL76534s, which attach and recover independently."""

from collections.abc import Callable, Mapping

from gammafs.board.model import BusSpec
from gammafs.bus.ports import I2cPort
from gammafs.drivers.bus import BusDriver, Counters, Host
from gammafs.drivers.isl76534 import Isl76534
from gammafs.errors import Fault, cause


class I2cBus(BusDriver):
    port: I2cPort

    def __init__(
        self, host: Host, spec: BusSpec, node: str, counters: Counters, wake: Callable[[], None]
    ) -> None:
        super().__init__(host, spec, node, counters, wake)
        self.port = host.backend.i2c(spec, node)
        self._chips: dict[str, Isl76534] = {}

    @property
    def chips(self) -> Mapping[str, Isl76534]:
        return self._chips

    def trouble(self, label: str) -> str | None:
        return self._chips[label].trouble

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
                async with self.lane.turn:
                    await self.lane.call(self.port.claim, spec.address)
                self._chips[spec.label] = await Isl76534.attach(spec, self)
            except OSError as error:
                waiting[spec.label] = f"{self.node}: {cause(error)}"
            except Fault as fault:
                waiting[spec.label] = str(fault)
        self.waiting = waiting

    async def _tend(self, refresh: bool) -> None:
        for chip in self._chips.values():
            await chip.tend(refresh)

    async def _detach(self) -> None:
        while self._chips:
            await self._chips.popitem()[1].close()
