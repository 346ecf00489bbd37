"""What a driver needs of a bus. Linux and the simulator both provide it.

Making a port does no I/O. Its methods may block, raise OSError as the kernel does, and are
called only through a Lane. `close` is safe at any time, also after a failed `open`.
"""

import errno
import fcntl
import os
from collections.abc import Hashable
from typing import Protocol

from gammafs.board.model import BusSpec, Gpio


class Port(Protocol):
    """A bus's device node."""

    def open(self) -> None: ...

    def close(self) -> None: ...


class SpiPort(Port, Protocol):
    """One chip select of an SPI controller."""

    # The device's spi-max-frequency once the port is open, or 0 if it has none.
    max_hz: int

    def transfer(self, data: bytes, window: int, speed_hz: int, read: bool) -> bytes:
        """Send `data` in chip-select windows of `window` bytes. Returns MISO if `read`.

        Each window is a message of its own: not every controller honours cs_change within one.
        """


class I2cPort(Port, Protocol):
    """An I2C adapter. `pointer` is the register at which a read or a write begins."""

    def claim(self, address: int) -> None:
        """Raise if a kernel driver owns the address. Puts nothing on the bus."""

    def write(self, address: int, pointer: int, data: bytes) -> None: ...

    def read(self, address: int, pointer: int, length: int) -> bytes: ...


class Line(Protocol):
    """A GPIO output."""

    def set(self, active: bool) -> None:
        """Drive the line, requesting it with this value on first use."""

    def close(self) -> None: ...


class Backend(Protocol):
    """Makes the ports and lines of a board, real or simulated."""

    def identify(self, bus: BusSpec, node: str) -> Hashable:
        """A value that changes when the node is replaced. Raises if there is no node."""

    def spi(self, bus: BusSpec, node: str) -> SpiPort: ...

    def i2c(self, bus: BusSpec, node: str) -> I2cPort: ...

    def line(self, gpio: Gpio) -> Line: ...


def open_locked(path: str | os.PathLike[str], flags: int = os.O_RDWR) -> int:
    """Open a file that only one daemon may hold. The kernel drops the lock when a daemon dies."""
    descriptor = os.open(path, flags, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if isinstance(error, BlockingIOError):
            raise OSError(errno.EBUSY, "in use by another gammafs daemon") from None
        raise
    return descriptor
