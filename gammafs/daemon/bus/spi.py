"""An SPI port on Linux's spidev."""

import contextlib
import ctypes
import errno
import fcntl
import os
import re
import struct

import spidev

from gammafs.daemon.bus.ports import open_locked

# struct spi_ioc_transfer: tx_buf, rx_buf, len, speed_hz, delay_usecs, bits_per_word, cs_change.
_TRANSFER = struct.Struct("=QQIIHBB4x")
# MIPS, PowerPC and SPARC put _IOC_WRITE in another bit.
_IOC_WRITE = 1 << (31 if os.uname().machine.startswith(("mips", "ppc", "sparc")) else 30)
# An ioctl's number is its direction | its argument's size << 16 | "k" << 8 | its index.
_SPI_IOC = _IOC_WRITE | ord("k") << 8
_SPI_IOC_WR_BITS_PER_WORD = _SPI_IOC | 1 << 16 | 3
_SPI_IOC_READ = _SPI_IOC ^ 3 << 30  # _IOC_READ is the other one of the top two bits
_SPI_IOC_RD_MODE = _SPI_IOC_READ | 1 << 16 | 1
_SPI_IOC_WR_MODE = _SPI_IOC | 1 << 16 | 1
_SPI_IOC_RD_MAX_SPEED_HZ = _SPI_IOC_READ | 4 << 16 | 4
_SPI_CS_HIGH = 0x04
_SPI_IOC_MESSAGE_1 = _SPI_IOC | _TRANSFER.size << 16
# The longest window is loopback's, about 300 bytes.
_BUFFER_BYTES = 4096


class LinuxSpi:
    """An `SpiPort` on spidev.

    The spidev package only sets the mode. Its transfers hold the GIL, so this class makes its own.
    """

    def __init__(self, node: str) -> None:
        self.max_hz = 0
        self._node = node
        self._descriptor = -1
        self._tx = ctypes.create_string_buffer(_BUFFER_BYTES)
        self._rx = ctypes.create_string_buffer(_BUFFER_BYTES)
        # A packed spi_ioc_transfer for each window size, speed and direction that has been used.
        self._messages: dict[tuple[int, int, bool], bytearray] = {}

    def open(self) -> None:
        self.close()
        self._descriptor = open_locked(self._node)
        try:
            # The package's ioctls hold the GIL. If the controller is blocked, block here instead.
            fcntl.ioctl(self._descriptor, _SPI_IOC_WR_BITS_PER_WORD, b"\x08")
        except OSError as error:
            if error.errno == errno.ENOTTY:
                raise OSError(errno.ENOTTY, "not an SPI device") from None
            raise
        self._set_mode()

    def _set_mode(self) -> None:
        """Set mode 0, MSB first. The polarity of chip select describes the board, and is kept."""
        numbers = re.fullmatch(r"/dev/spidev(\d+)\.(\d+)", os.path.realpath(self._node))
        with contextlib.closing(spidev.SpiDev()) as device:
            if numbers:
                device.open(int(numbers[1]), int(numbers[2]))
            elif hasattr(device, "open_path"):
                device.open_path(self._node)
            else:
                # Before 3.8, the package cannot open a node that has another name.
                mode = fcntl.ioctl(self._descriptor, _SPI_IOC_RD_MODE, bytes(1))[0]
                fcntl.ioctl(self._descriptor, _SPI_IOC_WR_MODE, bytes([mode & _SPI_CS_HIGH]))
                speed = fcntl.ioctl(self._descriptor, _SPI_IOC_RD_MAX_SPEED_HZ, bytes(4))
                (self.max_hz,) = struct.unpack("=I", speed)
                return
            device.mode = 0
            for flag in ("lsbfirst", "threewire", "loop", "no_cs"):
                if getattr(device, flag):
                    setattr(device, flag, False)
            self.max_hz = device.max_speed_hz

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    def transfer(self, data: bytes, window: int, speed_hz: int, read: bool) -> bytes:
        shape, received = (window, speed_hz, read), b""
        if (message := self._messages.get(shape)) is None:
            tx = ctypes.addressof(self._tx)
            rx = ctypes.addressof(self._rx) if read else 0
            message = bytearray(_TRANSFER.pack(tx, rx, window, speed_hz, 0, 8, False))
            self._messages[shape] = message
        for at in range(0, len(data), window):
            self._tx.raw = data[at : at + window]
            fcntl.ioctl(self._descriptor, _SPI_IOC_MESSAGE_1, message)
            if read:
                received += ctypes.string_at(self._rx, window)
        return received
