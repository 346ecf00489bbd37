"""An I2C port on Linux's i2c-dev, for raw I2C and SMBus-only adapters."""

import errno
import fcntl
import os
import struct

from smbus2 import I2cFunc, SMBus, i2c_msg

from gammafs.daemon.bus.ports import open_locked

# ioctls from linux/i2c-dev.h.
_I2C_SLAVE = 0x0703
_I2C_FUNCS = 0x0705
_FUNCS = struct.Struct("L")


class LinuxI2c:
    """An `I2cPort` on smbus2. It uses block transfers if the adapter has no raw I2C."""

    def __init__(self, node: str) -> None:
        self._node = node
        self._descriptor = -1
        self._bus = SMBus()
        self._has_raw_i2c = True

    def open(self) -> None:
        self.close()
        self._descriptor = open_locked(self._node)
        try:
            # Up to 0.5.0, smbus2's own `open` asks this with a buffer that is too small.
            (funcs,) = _FUNCS.unpack(fcntl.ioctl(self._descriptor, _I2C_FUNCS, bytes(_FUNCS.size)))
        except OSError as error:
            if error.errno == errno.ENOTTY:
                raise OSError(errno.ENOTTY, "not an I2C adapter") from None
            raise
        self._bus = SMBus()
        self._bus.fd, self._bus.funcs = self._descriptor, funcs
        blocks = I2cFunc.SMBUS_READ_I2C_BLOCK | I2cFunc.SMBUS_WRITE_I2C_BLOCK
        self._has_raw_i2c = bool(self._bus.funcs & I2cFunc.I2C)
        if not self._has_raw_i2c and self._bus.funcs & blocks != blocks:
            raise OSError(
                errno.EOPNOTSUPP, "the adapter has neither raw I2C nor I2C block transfers"
            )

    def close(self) -> None:
        self._bus.fd = None
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    def claim(self, address: int) -> None:
        self._bus.address = None  # smbus2 must choose its address again.
        # I2C_RDWR would talk past a kernel driver without a word; only I2C_SLAVE checks.
        try:
            fcntl.ioctl(self._descriptor, _I2C_SLAVE, address)
        except OSError as error:
            if error.errno == errno.EBUSY:
                raise OSError(errno.EBUSY, f"a kernel driver owns address {address:#x}") from None
            raise

    def write(self, address: int, pointer: int, data: bytes) -> None:
        if self._has_raw_i2c:
            self._bus.i2c_rdwr(i2c_msg.write(address, bytes([pointer]) + data))
        else:
            self._bus.write_i2c_block_data(address, pointer, list(data))

    def read(self, address: int, pointer: int, length: int) -> bytes:
        if not self._has_raw_i2c:
            return bytes(self._bus.read_i2c_block_data(address, pointer, length))
        answer = i2c_msg.read(address, length)
        self._bus.i2c_rdwr(i2c_msg.write(address, bytes([pointer])), answer)
        return bytes(answer)
