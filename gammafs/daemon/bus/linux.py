"""The real buses. Each library is imported only by a board that needs it."""

import os
from collections.abc import Hashable

from gammafs.board.model import BusSpec, Gpio
from gammafs.daemon.bus.ports import I2cPort, Line, SpiPort


class LinuxBackend:
    """The `Backend` that makes ports on this machine's device nodes."""

    def identify(self, bus: BusSpec, node: str) -> Hashable:
        status = os.stat(node)
        return status.st_dev, status.st_ino, status.st_rdev

    def spi(self, bus: BusSpec, node: str) -> SpiPort:
        from gammafs.daemon.bus.spi import LinuxSpi

        return LinuxSpi(node)

    def i2c(self, bus: BusSpec, node: str) -> I2cPort:
        from gammafs.daemon.bus.i2c import LinuxI2c

        return LinuxI2c(node)

    def line(self, gpio: Gpio) -> Line:
        from gammafs.daemon.bus.gpio import LinuxLine

        return LinuxLine(gpio)
