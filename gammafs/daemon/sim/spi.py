"""A simulated chip select with a chain behind it: one long shift register."""

import errno
from collections.abc import Callable, Sequence
from pathlib import Path

from gammafs.daemon.sim.bus import SimBus, bus_error
from gammafs.daemon.sim.el_chips import ElChip

_MAX_HZ = 5_000_000
# What SDO shows before the first bit comes through is undocumented.
_UNDEFINED = b"\xd3\x6e"


class SimSpi(SimBus):
    """One chip select, and the chain of chips behind it."""

    def __init__(self, name: str, clock: Callable[[], float], folder: Path | None = None) -> None:
        super().__init__(name, clock, folder)
        self.chips: list[ElChip] = []  # nearest to the host first
        self.speed_hz = _MAX_HZ
        # What each chip on the wire latched last, nearest first, described or not.
        self.latched: list[int] = []
        self._shifted = b""

    @property
    def length(self) -> int:
        """How many chips are really on the wire."""
        switches = self.switches
        return max(0, len(self.chips) + int(switches.extra_chips + switches.chips_ahead))

    def transfer(self, data: bytes, window: int, speed_hz: int, read: bool) -> bytes:
        """Send `data` in chip-select windows of `window` bytes. Returns MISO if `read`."""
        self.wait_for_controller()
        with self.lock:
            failing = self.take_failure()
            starts = range(0, len(data), window)
            miso = b"".join(
                self.message([data[at : at + window]], speed_hz, read)
                for at in (starts[: self.fail_after] if failing else starts)
            )
        if failing:
            raise bus_error(errno.EIO)
        return miso if read else b""

    def message(self, transfers: Sequence[bytes], speed_hz: int, read: bool = False) -> bytes:
        """Send one SPI message, which asks for chip select to rise after each of its transfers."""
        if self.switches.ignores_cs_change:
            transfers = [b"".join(transfers)]
        miso = b""
        for mosi in transfers:
            # A controller's own chip select may rise whenever its FIFO runs dry.
            burst = self.switches.fifo_bytes or len(mosi)
            for at in range(0, len(mosi), burst):
                miso += self.select(mosi[at : at + burst], speed_hz, read, resumes=at > 0)
        return miso

    def select(
        self, mosi: bytes, speed_hz: int, read: bool = False, resumes: bool = False
    ) -> bytes:
        """Clock one chip-select window, and return MISO. It `resumes` a transfer that was cut."""
        self.speed_hz = speed_hz
        if speed_hz > _MAX_HZ:
            self.violations.add(f"{self.name}: clocked at {speed_hz} Hz")
        if len(mosi) % 2 or len(mosi) < 2 * len(self.chips):
            self.violations.add(f"{self.name}: {len(mosi)} bytes do not give each chip a word")
        # The last byte of the first real word is all data bits, on every part.
        garbled = self.take_garble(mosi, min(3, len(mosi) - 1))
        shifted = self._held(resumes) + self._slip(garbled)
        self._shifted = shifted[len(mosi) :]
        silent = self.switches.no_echo or not all(chip.powered for chip in self.chips)
        miso = bytes(len(mosi)) if silent else shifted[: len(mosi)]
        self.record(mosi.hex(" ").upper() + (f" < {miso.hex(' ').upper()}" if read else ""))
        ends = range(len(shifted), len(mosi), -2)
        self.latched = [int.from_bytes(shifted[end - 2 : end], "big") for end in ends]
        self._load_chips()
        return miso

    def _held(self, resumes: bool) -> bytes:
        """What the chain's shift registers hold as a window opens."""
        size = 2 * self.length
        # Behind chips that the host does not count, the far ones latch what the last frame left.
        if (resumes or self.switches.chips_ahead > 0) and len(self._shifted) == size:
            return self._shifted
        return _UNDEFINED * self.length

    def _slip(self, mosi: bytes) -> bytes:
        """The bits that the chips sample, if their clock is early or late. MOSI idles low."""
        bits = int(self.switches.shift_bits)
        if not bits:
            return mosi
        sent = int.from_bytes(mosi, "big")
        seen = sent << bits if bits > 0 else sent >> -bits
        return (seen % (1 << 8 * len(mosi))).to_bytes(len(mosi), "big")

    def _load_chips(self) -> None:
        switches = self.switches
        miswired = switches.reversed or switches.chips_ahead or switches.shift_bits
        wired = self.chips[::-1] if switches.reversed else self.chips
        for place, chip in enumerate(wired, switches.chips_ahead):
            if 0 <= place < len(self.latched):
                chip.load(self.latched[place], as_sent=not miswired)
