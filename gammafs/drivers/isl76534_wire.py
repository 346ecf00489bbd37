"""The ISL76534's transactions and times. Datasheet FN8866, Tables 2 to 4."""

import contextlib
import errno
import struct
from collections.abc import Sequence
from typing import TYPE_CHECKING

import trio

from gammafs.drivers.bus import NoAnswer
from gammafs.errors import Fault

if TYPE_CHECKING:
    from gammafs.drivers.i2c_bus import I2cBus

CHANNELS = 15
CONTROL_POINTER = 0x00
FIRST_DAC_POINTER = 0x01
OUTPUTS_OFF = b"\x08\x00"
OUTPUTS_ON = b"\x00\x00"
RECALL = b"\x06"
WRITE_EEPROM = 1 << 14
MAX_CODE = 0x3FF

# 420 ms at most, from "Writing to the EEPROM", and a margin.
STORE_ALL_S = 0.430
# 6 ms is typical and no maximum is given, so the chip is polled after this.
RECALL_S = 0.008
POLL_S = 0.005
POLL_FOR_S = 0.5


class Wire:
    """Each transaction takes its own turn, so the other chip on the bus works during a wait."""

    def __init__(self, bus: "I2cBus", address: int) -> None:
        self._bus = bus
        self._address = address

    def fault(self, number: int, problem: str) -> Fault:
        return Fault(number, f"{self._bus.node} address {self._address:#x}: {problem}")

    async def read(self, first: int = 0, count: int = CHANNELS, busy: bool = False) -> list[int]:
        """Read a run of channels. A chip that may still be `busy` is asked until it answers."""
        bus, deadline = self._bus, trio.current_time() + POLL_FOR_S if busy else 0.0
        while True:
            try:
                async with bus.lane.turn:
                    data = await bus.transfer(
                        bus.port.read,
                        self._address,
                        FIRST_DAC_POINTER + first,
                        2 * count,
                        may_nack=True,
                    )
                break
            except NoAnswer:
                if trio.current_time() >= deadline:
                    bus.counters.errors += 1
                    raise self.fault(errno.EIO, "the chip does not answer") from None
                bus.counters.retries += 1
                await trio.sleep(POLL_S)
        codes = list(struct.unpack(f">{count}H", data))
        # There is no ID register, but the upper six bits of every word read as zero.
        if max(codes) > MAX_CODE:
            bus.counters.errors += 1
            raise self.fault(errno.EIO, "the answer is not an ISL76534's")
        return codes

    async def write(self, first: int, codes: Sequence[int]) -> None:
        await self._write(FIRST_DAC_POINTER + first, struct.pack(f">{len(codes)}H", *codes))

    async def program(self, codes: Sequence[int]) -> None:
        """Start programming every register. The caller must then wait STORE_ALL_S."""
        await self.write(0, [WRITE_EEPROM | code for code in codes])

    async def enable_outputs(self, on: bool) -> None:
        await self._write(CONTROL_POINTER, OUTPUTS_ON if on else OUTPUTS_OFF)

    async def recall(self) -> list[int]:
        """Ask for a recall, and read every register once the chip is back."""
        with contextlib.suppress(NoAnswer):  # Table 2 says NACK, and Table 3 ACK.
            await self._write(CONTROL_POINTER, RECALL, may_nack=True)
        await trio.sleep(RECALL_S)
        return await self.read(busy=True)

    async def _write(self, pointer: int, data: bytes, may_nack: bool = False) -> None:
        bus = self._bus
        async with bus.lane.turn:
            await bus.transfer(bus.port.write, self._address, pointer, data, may_nack=may_nack)
