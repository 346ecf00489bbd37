"""A simulated I2C adapter."""

import errno
from collections.abc import Callable
from pathlib import Path

from gammafs.daemon.sim.bus import SimBus, bus_error
from gammafs.daemon.sim.isl76534 import IslChip

# In a data word's first byte, the bit that sends the code to the EEPROM too.
_STORE_BIT = 0x40


class SimI2c(SimBus):
    """An I2C adapter, with ISL76534s by their addresses."""

    def __init__(self, name: str, clock: Callable[[], float], folder: Path | None = None) -> None:
        super().__init__(name, clock, folder)
        self.chips: dict[int, IslChip] = {}
        self.nack_errno = errno.ENXIO
        # How many of the next reads go on although noise spoilt their pointer.
        self.lose_pointer = 0
        # Every write to the EEPROM ends in an error, once `fail_after` registers have gone out.
        self.fail_stores = False

    def _chip_at(self, address: int) -> IslChip | None:
        """The chip that answers at an address.

        A0 is the address's lowest bit, so with each A0 the wrong way two chips change places.
        """
        return self.chips.get(address ^ self.switches.reversed)

    def write(self, address: int, pointer: int, data: bytes) -> None:
        self.wait_for_controller()
        with self.lock:
            if self.take_failure() or (self.fail_stores and pointer and data[0] & _STORE_BIT):
                if self.fail_after:
                    self.transact(address, bytes([pointer]) + data[: 2 * self.fail_after])
                raise bus_error(errno.EIO)
            if pointer:
                data = self.take_garble(data, 1)
            self.transact(address, bytes([pointer]) + data)

    def read(self, address: int, pointer: int, length: int) -> bytes:
        self.wait_for_controller()
        with self.lock:
            if self.take_failure():
                raise bus_error(errno.EIO)
            chip = self._chip_at(address)
            # At worst, the chip wakes between the pointer that it NACKed and the read.
            woke = chip and self.switches.reads_after_nack and chip.finish_recall()
            if chip and (woke or (self.lose_pointer and chip.acks_address())):
                if not woke:
                    self.lose_pointer -= 1
                self.record(f"{address:02X}: NACK")
                return chip.send(length, addressed=False)
            return self.transact(address, bytes([pointer]), length)

    def transact(self, address: int, written: bytes, read_length: int = 0) -> bytes:
        """Run one transaction, START to STOP: a write, then any read after a repeated START."""
        chip = self._chip_at(address)
        if address not in self.chips:
            self.violations.add(f"{self.name}: undescribed address {address:#x} was touched")
        # How many bytes were ACKed after the address, or -1 if the address itself was not.
        acked = chip.receive(written) if chip and chip.acks_address() else -1
        line = f"{address:02X}: {written[: acked + 1].hex(' ').upper()}".rstrip()
        if chip is None or acked < len(written):
            self.record(f"{line} NACK")
            raise bus_error(self.nack_errno)
        answer = chip.send(read_length) if read_length else b""
        self.record(f"{line} < {answer.hex(' ').upper()}" if answer else line)
        return answer
