"""What simulated SPI and I2C buses share: a trace, and faults that can be switched on."""

import ctypes
import errno
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

from gammafs.daemon.sim.memory import Violations, mapped

TRACE_LINES = 4096


class _BusWiring(ctypes.Structure):
    """Wiring, which stays as it is set when the daemon restarts. Zero is a healthy board."""

    _fields_ = (
        ("unplugged", ctypes.c_bool),
        ("plugs", ctypes.c_uint32),
        ("no_echo", ctypes.c_bool),
        ("extra_chips", ctypes.c_int16),
        # Quirks of real controllers.
        ("ignores_cs_change", ctypes.c_bool),
        ("reads_after_nack", ctypes.c_bool),
        ("fifo_bytes", ctypes.c_uint16),
        ("max_hz", ctypes.c_uint32),
        # Mistakes in the wiring.
        ("reversed", ctypes.c_bool),
        ("chips_ahead", ctypes.c_int16),
        ("shift_bits", ctypes.c_int8),
    )


def bus_error(number: int) -> OSError:
    """The OSError that a kernel's driver would give with this errno."""
    return OSError(number, os.strerror(number))


class SimBus:
    """One simulated controller, with its switches, its trace and the rules broken on it."""

    def __init__(self, name: str, clock: Callable[[], float], folder: Path | None = None) -> None:
        self.name = name
        self.clock = clock
        self.switches = mapped(_BusWiring, folder and folder / f"{name}.bus")
        self.violations = Violations(folder and folder / f"{name}.violations")
        # Held by whichever thread is looking at the bus's chips.
        self.lock = threading.RLock()
        self.delay_s = 0.0
        # After `fail_skip` good transfers, the next `fail` end in an error, each once `fail_after`
        # frames or registers have gone out. A negative `fail` never runs out.
        self.fail = self.fail_skip = self.fail_after = 0
        # How many of the next frames or writes have a bit flipped on the wire.
        self.garble = 0
        self.trace: deque[tuple[float, str]] = deque(maxlen=TRACE_LINES)
        self._running = threading.Event()
        self._running.set()

    @property
    def hung(self) -> bool:
        return not self._running.is_set()

    @hung.setter
    def hung(self, hung: bool) -> None:
        if hung:
            self._running.clear()
        else:
            self._running.set()

    def wait_for_controller(self) -> None:
        """Block as a slow or hung controller does. The transfer still goes out afterwards."""
        if self.delay_s:
            time.sleep(self.delay_s)
        self._running.wait()
        if self.switches.unplugged:
            raise bus_error(errno.ESHUTDOWN)

    def take_failure(self) -> bool:
        """Count one transfer against `fail_skip` and `fail`. Returns whether it is to fail."""
        if not self.fail:
            return False
        if self.fail_skip:
            self.fail_skip -= 1
            return False
        if self.fail > 0:
            self.fail -= 1
        return True

    def take_garble(self, data: bytes, at: int) -> bytes:
        """The data as it arrives: with one bit of byte `at` flipped, while `garble` lasts."""
        if not self.garble:
            return data
        self.garble -= 1
        return data[:at] + bytes([data[at] ^ 0x04]) + data[at + 1 :]

    def record(self, line: str) -> None:
        """Add a line to the trace."""
        self.trace.append((self.clock(), line))
