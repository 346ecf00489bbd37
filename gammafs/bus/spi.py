"""An SPI port on Linux's spidev."""

import contextlib
import ctypes
import errno
import fcntl
import os
import struct
from pathlib import Path

import spidev

from gammafs.bus.ports import open_locked

# struct spi_ioc_transfer: tx_buf, rx_buf, len, speed_hz, delay_usecs, bits_per_word, cs_change.
_TRANSFER = struct.Struct("=QQIIHBB4x")
# MIPS, PowerPC and SPARC put _IOC_WRITE in another bit.
_IOC_WRITE = 1 << (31 if os.uname().machine.startswith(("mips", "ppc", "sparc")) else 30)
_SPI_IOC = _IOC_WRITE | ord("k") << 8
_SPI_IOC_WR_BITS_PER_WORD = _SPI_IOC | 1 << 16 | 3

# spidev pads each transfer to ARCH_DMA_MINALIGN within its bounce buffer: 128 bytes on arm64.
_PADDING = 128
# fcntl.ioctl takes at most 1024 bytes if it is to release the GIL.
_MAX_TRANSFERS = 1024 // _TRANSFER.size
_BUFSIZ = Path("/sys/module/spidev/parameters/bufsiz")
_DEFAULT_BUFSIZ = 4096


class LinuxSpi:
    """The spidev package sets the mode. It cannot send several frames in a call, so this does."""

    def __init__(self, node: str) -> None:
        self._node = node
        self._descriptor = -1
        self._bufsiz = _DEFAULT_BUFSIZ
        self._tx = ctypes.create_string_buffer(_DEFAULT_BUFSIZ)
        self._rx = ctypes.create_string_buffer(_DEFAULT_BUFSIZ)
        self._messages: dict[tuple[int, int, int, bool], tuple[int, bytes]] = {}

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
        with contextlib.closing(spidev.SpiDev()) as device:
            device.open_path(self._node)
            device.mode = 0
            # The polarity of chip select describes the board, and stays as the kernel has it.
            for flag in ("lsbfirst", "threewire", "loop", "no_cs"):
                if getattr(device, flag):
                    setattr(device, flag, False)
        with contextlib.suppress(OSError):
            self._bufsiz = min(_DEFAULT_BUFSIZ, int(_BUFSIZ.read_text()))

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    def transfer(self, data: bytes, window: int, speed_hz: int, read: bool) -> bytes:
        shape = len(data), window, speed_hz, read
        if shape not in self._messages:
            padded = window + -window % _PADDING
            batch = window * min(_MAX_TRANSFERS, self._bufsiz // padded or 1)
            if len(data) > batch:
                chunks = (data[at : at + batch] for at in range(0, len(data), batch))
                return b"".join([self.transfer(chunk, *shape[1:]) for chunk in chunks])
            self._messages[shape] = self._build(*shape)
        request, message = self._messages[shape]
        self._tx.raw = data
        fcntl.ioctl(self._descriptor, request, message)
        return ctypes.string_at(self._rx, len(data)) if read else b""

    def _build(self, length: int, window: int, speed_hz: int, read: bool) -> tuple[int, bytes]:
        """An SPI_IOC_MESSAGE. On its last transfer, cs_change would keep the chip selected."""
        tx, rx = ctypes.addressof(self._tx), ctypes.addressof(self._rx)
        message = b"".join(
            _TRANSFER.pack(
                tx + at, rx + at if read else 0, window, speed_hz, 0, 8, at + window < length
            )
            for at in range(0, length, window)
        )
        return _SPI_IOC | len(message) << 16, message
