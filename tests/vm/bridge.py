"""Answers fakeboard.ko's traffic with the simulator's chip models."""

import errno
import os
import struct
from pathlib import Path

from gammafs.board import config
from gammafs.daemon.sim.board import SimBoard

POWERED = Path("/run/fakeboard")
LINES = ("PANEL_EN", "UPPER_OSC", "LOWER_SHDN", "TV_RESET", "TV_RD", "MIRROR_WP")
REQUEST = struct.Struct("=BBHIII")
SPI, I2C, GPIO, POWER_LOSS = range(4)
SLOW_DEVICE_HZ = 500_000
MODE_0_WITH_8_BITS = 8 << 24


def models():
    """The chips live in mapped files, so every process that calls this sees the same ones."""
    board = SimBoard(POWERED, Path("/var/lib/fakeboard"))
    board.wire(config.load(Path(__file__).with_name("wiring.toml")))
    return board


def handle(board, request):
    kind, unit, target, setting, mode, _ = REQUEST.unpack_from(request)
    data = request[REQUEST.size :]
    if kind == SPI:
        bus = board.buses[f"spi-{unit}-{target}"]
        if mode != MODE_0_WITH_8_BITS:
            bus.violations.add(f"{bus.name}: clocked in mode {mode:#x}")
        if unit == 1 and setting > SLOW_DEVICE_HZ:
            bus.violations.add(f"{bus.name}: clocked at {setting} Hz, above its own limit")
        return bus.select(data, setting)
    if kind == I2C:
        bus = board.buses[f"i2c-{unit}"]
        bus.nack_errno = (errno.EREMOTEIO, errno.ECONNREFUSED)[unit]
        return bus.transact(target, data, setting)
    _, pin, chips = next(net for gpio, net in board.nets.items() if gpio.line == LINES[target])
    for chip in chips:
        chip.set_pin(pin, setting)
    return b""


def main():
    board = models()
    device = os.open("/dev/fakeboard", os.O_RDWR)
    (POWERED / "ready").touch()
    while request := os.read(device, 8192):
        if request[0] == POWER_LOSS:
            board.drop_rails()
            continue
        try:
            answer = struct.pack("=i", 0) + handle(board, request)
        except OSError as error:
            answer = struct.pack("=i", -error.errno)
        os.write(device, answer)


if __name__ == "__main__":
    main()
