"""The ISL76534, from Tables 2 to 4 and the EEPROM sections of its datasheet."""

import ctypes
from collections.abc import Callable
from pathlib import Path

from gammafs.daemon.sim.memory import mapped
from gammafs.daemon.sim.model import HIGH, ChipModel

_FACTORY_CODES = [0x000] * 14 + [0x200]  # Table 6
# How long the EEPROM takes to program one register, and all of them.
_PROGRAM_ONE_S = 0.035
_PROGRAM_ALL_S = 0.420
_RECALL_S = 0.006

# The first byte of the control register, at pointer 0.
_ENABLE = 0x00
_DISABLE = 0x08
_RECALL = 0x06
# The fields of a data word.
_CODE_BITS = 0x3FF
_STORE_BIT = 0x4000
_RESERVED_BITS = 0b1011_1100_0000_0000


class _Eeprom(ctypes.Structure):
    _fields_ = (
        ("made", ctypes.c_bool),
        ("codes", ctypes.c_uint16 * 15),
        ("cycles", ctypes.c_uint32),
    )


class IslChip(ChipModel):
    """An ISL76534 with its EEPROM, or another device that is fitted at its address."""

    part = "isl76534"
    # The chip has no ID register, and I2C muxes and port expanders answer at its addresses too.
    kin = (part, "other")
    channels = 15
    steps = 1024

    def __init__(
        self,
        label: str,
        violate: Callable[[str], None],
        clock: Callable[[], float],
        memory: Path | None = None,
        eeprom: Path | None = None,
    ) -> None:
        super().__init__(label, violate, memory)
        self.eeprom = mapped(_Eeprom, eeprom)
        # The datasheet shows the recall byte both ways, and gives only a typical time.
        self.acks_recall = False
        self.recall_s = _RECALL_S
        self._clock = clock
        if not self.eeprom.made:
            self._fresh_eeprom()

    @property
    def writable(self) -> bool:
        unprotected = self.pin("wp", HIGH) == HIGH and not self.silicon.protected
        return unprotected and self.fitted == self.part

    @property
    def outputs_on(self) -> bool:
        return not self.silicon.disabled and self._clock() >= self.silicon.recalling_until

    def fractions(self) -> list[float]:
        if self.fitted != self.part:
            return []
        bits = int(self.faults.shift_bits)
        codes = (code << bits if bits > 0 else code >> -bits for code in self.codes)
        return [code % self.steps / self.steps for code in codes]

    def power_cycle(self) -> None:
        self._latch_together(enumerate(self.eeprom.codes))
        self.silicon.disabled, self.silicon.pointer = False, 0
        self.silicon.programming_until = self.silicon.recalling_until = 0.0

    def swap(self) -> None:
        """Become a chip straight from the factory, as when a fixture gets its next panel."""
        self._fresh_eeprom()
        self.power_cycle()

    def _fresh_eeprom(self) -> None:
        self.eeprom.codes[:] = _FACTORY_CODES
        self.eeprom.cycles, self.eeprom.made = 0, True

    def _pin_driven(self, name: str, before: int, level: int) -> None:
        if level != before and self._clock() < self.silicon.programming_until:
            self.violate("WP changed while the EEPROM was programming")

    def acks_address(self) -> bool:
        """Whether the chip ACKs its address now. To ask while it programs breaks a rule."""
        now = self._clock()
        if now < self.silicon.programming_until:
            self.violate("addressed while the EEPROM was programming")
            return False
        return not self.silicon.absent and now >= self.silicon.recalling_until

    def finish_recall(self) -> bool:
        """End a recall now. Returns whether one was running."""
        running = self._clock() < self.silicon.recalling_until
        self.silicon.recalling_until = 0.0
        return bool(running)

    def receive(self, data: bytes) -> int:
        """Take the bytes of one write, up to its STOP. Returns how many were ACKed."""
        silicon = self.silicon
        programmed = 0
        acked = len(data)
        if data:
            silicon.pointer = data[0]
        for at in range(1, len(data), 2):
            pointer, pair = silicon.pointer, data[at : at + 2]
            if pointer > 0x0F:
                self.violate(f"wrote to reserved pointer {pointer:#04x}")
                break
            if pointer == 0 and self._control(pair):
                acked = at + 1 if self.acks_recall else at
                break
            if len(pair) < 2:
                break
            if pointer and self._data(pointer - 1, pair[0] << 8 | pair[1]):
                programmed += 1
            silicon.pointer += 1
        if programmed:
            self.eeprom.cycles += 1
            duration = min(programmed * _PROGRAM_ONE_S, _PROGRAM_ALL_S)
            silicon.programming_until = self._clock() + duration
        return acked

    def _control(self, pair: bytes) -> bool:
        """Write the control register, which latches after one byte. True if a recall began."""
        if pair[0] not in (_ENABLE, _DISABLE, _RECALL) or any(pair[1:]):
            self.violate(f"control bytes {pair.hex(' ')} set reserved bits")
        elif self.writable and pair[0] == _RECALL:
            self.power_cycle()
            self.silicon.recalling_until = self._clock() + self.recall_s
            return True
        elif self.writable:
            self.silicon.disabled = pair[0] == _DISABLE
        return False

    def _data(self, channel: int, word: int) -> bool:
        """Write a channel's register. Returns whether the word went to the EEPROM too."""
        if word & _RESERVED_BITS:
            self.violate(f"data word {word:04X} sets reserved bits")
        if not self.writable:
            return False
        self.latch(channel, word & _CODE_BITS)
        if word & _STORE_BIT:
            self.eeprom.codes[channel] = word & _CODE_BITS
        return bool(word & _STORE_BIT)

    def send(self, length: int, addressed: bool = True) -> bytes:
        """Answer a read from the pointer on. `addressed` is False if the host did not set that."""
        if self.fitted != self.part:
            return b"\xff" * length
        registers, first = [0, *self.codes], self.silicon.pointer
        count = (length + 1) // 2
        if addressed and first + count > len(registers):
            self.violate("read past pointer 0x0F")
        self.silicon.pointer = min(0xFF, first + count)
        data = b"".join(code.to_bytes(2, "big") for code in registers[first : first + count])
        return data.ljust(length, b"\xff")[:length]
