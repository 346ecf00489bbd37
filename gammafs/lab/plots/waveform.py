"""A simulated bus's trace as a VCD waveform.

Transfers keep their order and bit rate. The time between them is cut to MAX_GAP_NS, since a
viewer expands the whole file into samples.
"""

import io
from collections.abc import Sequence

from vcd import VCDWriter

from gammafs.client.trace import Transfer

I2C_HZ = 400_000
MAX_GAP_NS = 100_000
_TICK_NS = 10


class _Wires:
    """The wires of one bus, whose levels are written to a VCD as time goes on."""

    def __init__(self, scope: str, idle: dict[str, int], bit_hz: int) -> None:
        self._out = io.StringIO()
        self._writer = VCDWriter(self._out, timescale=f"{_TICK_NS} ns", date="")
        self._wires = {
            name: self._writer.register_var(scope, name, "wire", size=1, init=level)
            for name, level in idle.items()
        }
        self._quarter_ns = 1e9 / bit_hz / 4
        self._now_ns = 0.0
        self._last_s: float | None = None

    def hold(self, quarters: int, **levels: int) -> None:
        """Set wires, and keep them so for some quarters of a bit."""
        for name, level in levels.items():
            self._writer.change(self._wires[name], round(self._now_ns / _TICK_NS), level)
        self._now_ns += quarters * self._quarter_ns

    def idle_until(self, time_s: float) -> None:
        """Wait for the transfer at `time_s`: for at most MAX_GAP_NS, but at least two bits."""
        gap_ns = 0.0 if self._last_s is None else (time_s - self._last_s) * 1e9
        self._now_ns += max(min(gap_ns, MAX_GAP_NS), 8 * self._quarter_ns)
        self._last_s = time_s

    def finish(self) -> str:
        """End the waveform, and return its text."""
        self.hold(8)
        self._writer.close(round(self._now_ns / _TICK_NS))
        return self._out.getvalue()


def _bits(data: bytes) -> list[int]:
    return [byte >> shift & 1 for byte in data for shift in range(7, -1, -1)]


def spi_vcd(transfers: Sequence[Transfer], speed_hz: int) -> str:
    """The VCD text of SPI transfers in mode 0, on the wires cs, sclk, mosi and miso."""
    wires = _Wires("spi", {"cs": 1, "sclk": 0, "mosi": 0, "miso": 0}, speed_hz)
    for transfer in transfers:
        wires.idle_until(transfer.time_s)
        wires.hold(2, cs=0)
        received = transfer.received or bytes(len(transfer.sent))
        for mosi, miso in zip(_bits(transfer.sent), _bits(received), strict=True):
            wires.hold(2, sclk=0, mosi=mosi, miso=miso)
            wires.hold(2, sclk=1)
        wires.hold(2, sclk=0)
        wires.hold(0, cs=1)
    return wires.finish()


def i2c_vcd(transfers: Sequence[Transfer]) -> str:
    """The VCD text of I2C transfers, on the wires scl and sda."""
    wires = _Wires("i2c", {"scl": 1, "sda": 1}, I2C_HZ)

    def message(data: bytes, nack_last: bool) -> None:
        wires.hold(1, sda=1)
        wires.hold(2, scl=1)
        wires.hold(2, sda=0)  # START
        wires.hold(1, scl=0)
        for position, byte in enumerate(data, 1):
            nack = nack_last and position == len(data)
            for bit in (*_bits(bytes([byte])), int(nack)):
                wires.hold(1, sda=bit)
                wires.hold(2, scl=1)
                wires.hold(1, scl=0)

    for transfer in transfers:
        assert transfer.address is not None
        wires.idle_until(transfer.time_s)
        message(bytes([transfer.address << 1]) + transfer.sent, transfer.nack)
        if transfer.received:
            message(bytes([transfer.address << 1 | 1]) + transfer.received, nack_last=True)
        wires.hold(1, sda=0)
        wires.hold(2, scl=1)
        wires.hold(0, sda=1)  # STOP
    return wires.finish()
