"""The ISL76534's transactions and times. Datasheet FN8866, Tables 2 to 4."""

import contextlib
import errno
import struct
from collections.abc import Sequence
from typing import Protocol

import trio

from gammafs.daemon.drivers.bus import Counters, NoAnswer
from gammafs.errors import Fault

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
_MOST_READS = 5


class Transactions(Protocol):
    """The reads and writes that `Wire` needs of its bus.

    Each takes its own turn on the bus, so that the other chip works while this one is busy.
    """

    node: str
    counters: Counters

    async def read(self, address: int, pointer: int, length: int) -> bytes:
        """Read registers. Raises NoAnswer for any error but a bus that is stuck or gone."""

    async def write(self, address: int, pointer: int, data: bytes, may_nack: bool) -> None:
        """Write registers. With `may_nack`, errors are raised as in `read`."""


class Wire:
    """One chip's transactions, in channels and codes. It keeps no state."""

    def __init__(self, bus: Transactions, address: int) -> None:
        self._bus = bus
        self._address = address

    def fault(self, number: int, problem: str) -> Fault:
        """A Fault that names this chip's node and address."""
        return Fault(number, f"{self._bus.node} address {self._address:#x}: {problem}")

    async def read_surely(
        self,
        first: int = 0,
        count: int = CHANNELS,
        expected: list[int] | None = None,
        busy: bool = False,
    ) -> list[int]:
        """Read a run of channels until the answer is `expected`, or the same twice in a row.

        Some adapters go on to read after the pointer was NACKed, and return registers from
        wherever the pointer was. Reading moves it on, so the same wrong answer does not repeat.
        """
        previous = None
        for _ in range(_MOST_READS):
            codes = await self._read(first, count, busy)
            # There is no ID register, but the upper six bits of every word read as zero.
            possible = max(codes) <= MAX_CODE
            if possible and codes in (expected, previous):
                return codes
            previous = codes
        self._bus.counters.errors += 1
        raise self.fault(
            errno.EIO, "no two reads agree" if possible else "the answer is not an ISL76534's"
        )

    async def _read(self, first: int, count: int, busy: bool) -> list[int]:
        """Read a run of channels once. A chip that may be `busy` is asked until it answers."""
        bus = self._bus
        deadline = trio.current_time() + POLL_FOR_S if busy else 0.0
        while True:
            try:
                data = await bus.read(self._address, FIRST_DAC_POINTER + first, 2 * count)
                return list(struct.unpack(f">{count}H", data))
            except NoAnswer as silence:
                if trio.current_time() >= deadline:
                    bus.counters.errors += 1
                    problem = f"the chip does not answer ({silence})"
                    raise self.fault(silence.errno, problem) from None
                bus.counters.retries += 1
                await trio.sleep(POLL_S)

    async def write(self, first: int, codes: Sequence[int], may_nack: bool = False) -> None:
        data = struct.pack(f">{len(codes)}H", *codes)
        await self._bus.write(self._address, FIRST_DAC_POINTER + first, data, may_nack)

    async def program(self, codes: Sequence[int]) -> bool:
        """Start programming every register. The caller must then wait STORE_ALL_S.

        Returns False if the adapter reported an error, which does not say how much arrived.
        """
        try:
            await self.write(0, [WRITE_EEPROM | code for code in codes], may_nack=True)
        except NoAnswer:
            self._bus.counters.errors += 1
            return False
        return True

    async def enable_outputs(self, on: bool) -> None:
        data = OUTPUTS_ON if on else OUTPUTS_OFF
        await self._bus.write(self._address, CONTROL_POINTER, data, may_nack=False)

    async def recall(self) -> list[int]:
        """Ask for a recall, and read every register once the chip is back."""
        with contextlib.suppress(NoAnswer):  # Table 2 says NACK, and Table 3 ACK.
            await self._bus.write(self._address, CONTROL_POINTER, RECALL, may_nack=True)
        await trio.sleep(RECALL_S)
        return await self.read_surely(busy=True)
