"""A serial port as Konica Minolta's meters use it: 38400 baud, 7E2, and lines that end in CR."""

import contextlib
import errno
import os
import select
import termios
import time
from collections.abc import Iterator

import serial

from gammafs.errors import Failure

# A meter that has been silent for this long has said all that it had ready.
_QUIET_S = 0.1
# How long a command may wait for room in the port.
_WRITE_S = 1.0
_LONGEST_LINE = 1000
_ADVICE = "check the port, the cable and the meter's power"
_WHY_NOT_OPEN = {
    errno.EACCES: "permission denied; join the port's group, which is dialout on Debian",
    errno.EAGAIN: "another program is using it",
    errno.EBUSY: "another program is using it",
    # pyserial gives no number when it cannot set the line up.
    None: "it is no serial port, or cannot be set to 38400 baud and 7E2",
}


class SerialLine:
    """An open serial port, whose errors are raised as Failures."""

    def __init__(self, name: str, path: str, handshake: bool) -> None:
        """Open the port at `path`, with RTS/CTS if `handshake`. `name` begins every message."""
        self._name = name
        try:
            # Nothing is changed once it is open, since not every port allows that.
            self._port = serial.Serial(
                path,
                38400,
                serial.SEVENBITS,
                serial.PARITY_EVEN,
                serial.STOPBITS_TWO,
                timeout=_QUIET_S,
                rtscts=handshake,
                exclusive=True,
            )
        except (OSError, ValueError, termios.error) as error:
            number = getattr(error, "errno", None)
            why = _WHY_NOT_OPEN.get(number) or os.strerror(number or 0)
            raise Failure(f"{name}: cannot open the port: {why}") from None

    def close(self) -> None:
        with contextlib.suppress(OSError, termios.error):
            self._port.reset_output_buffer()  # Or closing would wait for the handshake.
        self._port.close()

    @contextlib.contextmanager
    def _port_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, termios.error) as error:
            raise Failure(f"{self._name}: {error}; {_ADVICE}") from None

    def send(self, command: str) -> None:
        # pyserial's `write` also times out if this program is held up after the bytes have gone.
        data = f"{command}\r".encode()
        with self._port_errors():
            has_room = select.select([], [self._port], [], _WRITE_S)[1]
            if not has_room or os.write(self._port.fileno(), data) < len(data):
                raise Failure(f"{self._name}: it takes no command; {_ADVICE}")

    def ask(self, command: str, timeout_s: float) -> str:
        """Send a command, and return the next line, which may answer an earlier command."""
        self.send(command)
        deadline, line = time.monotonic() + timeout_s, b""
        while not (line.endswith(b"\r") and line.strip()) and len(line) < _LONGEST_LINE:
            if time.monotonic() > deadline:
                raise Failure(f"{self._name}: {command} timed out after {timeout_s:g} s; {_ADVICE}")
            with self._port_errors():
                line += self._port.read_until(b"\r", _LONGEST_LINE)
        return _last_line(line)

    def drain(self, timeout_s: float) -> str:
        """Read until the meter is quiet. Returns its last line, if it sent any."""
        deadline, heard = time.monotonic() + timeout_s, b""
        with self._port_errors():
            while more := self._port.read(max(1, self._port.in_waiting)):
                if time.monotonic() > deadline:
                    raise Failure(f"{self._name}: it sends without end; is this the meter's port?")
                heard = heard[-_LONGEST_LINE:] + more
        return _last_line(heard)


def _last_line(data: bytes) -> str:
    return data.strip().rpartition(b"\r")[2].strip().decode("ascii", "replace")
