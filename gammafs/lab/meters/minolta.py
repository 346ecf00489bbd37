"""Konica Minolta's colour analysers, on a serial port.

The commands are as public drivers use them. They are not from the maker's manuals, and have not
been tried on a meter.
"""

import contextlib
import re
import termios
import time
from collections.abc import Iterator

import serial

from gammafs.errors import Failure
from gammafs.text import quote

_POLL_S = 0.1
_GOODBYE_S = 1.0
_NO_VALUE = -99999999
_ERRORS = {
    "ER10": "it did not take the command, or has not been zeroed",
    "ER21": "light reached the probe while it was zeroing",
    "ER22": "the luminance is over its range",
    "ER50": "the flicker is out of its range",
    "ER51": "it could not measure the flicker",
    "ER52": "it is too dark to measure flicker",
    "ER53": "it could not measure the flicker",
}


class _Analyser:
    _model: str
    _handshake: bool
    # What puts the meter back as other programs expect it.
    _goodbye: str

    def __init__(self, port: str, timeout_s: float) -> None:
        self.name = f"{self._model} on {port}"
        self._path = port
        self._timeout_s = timeout_s
        self._port: serial.Serial | None = None
        self._mode: tuple[str, ...] = ()
        self._unanswered = ""

    def _connect(self) -> None:
        try:
            # 7E2. Nothing is changed once it is open, since not every port allows that.
            self._port = serial.Serial(
                self._path,
                38400,
                serial.SEVENBITS,
                serial.PARITY_EVEN,
                serial.STOPBITS_TWO,
                timeout=_POLL_S,
                write_timeout=_GOODBYE_S,
                rtscts=self._handshake,
                exclusive=True,
            )
            self._port.reset_input_buffer()
        except (OSError, ValueError, termios.error) as error:
            raise Failure(f"{self.name}: cannot open the port: {error}") from None

    def close(self) -> None:
        if self._port:
            self._timeout_s = _GOODBYE_S
            with contextlib.suppress(Failure):
                if self._unanswered:
                    self._receive()  # Or it would pass for the answer to the goodbye.
            with contextlib.suppress(Failure):
                self._ask(self._goodbye)
            with contextlib.suppress(OSError, termios.error):
                self._port.reset_output_buffer()  # Or closing would wait for the handshake.
            self._port.close()
            self._port = None

    def _receive(self) -> str:
        assert self._port
        deadline, line = time.monotonic() + self._timeout_s, b""
        while not (line.endswith(b"\r") and line.strip()):
            if time.monotonic() > deadline or len(line) > 1000:
                raise Failure(
                    f"{self.name}: {self._unanswered} timed out after {self._timeout_s:g} s; "
                    "check the port, the cable and the meter's power"
                )
            with self._port_errors():
                line += self._port.read_until(b"\r", 1000)
        self._unanswered = ""
        return line.decode("ascii", "replace").strip()

    @contextlib.contextmanager
    def _port_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, termios.error) as error:
            raise Failure(f"{self.name}: {error}") from None

    def _ask(self, command: str) -> list[str]:
        """The fields after OK and its warnings."""
        assert self._port
        self._unanswered = command
        with self._port_errors():
            self._port.write(f"{command}\r".encode())
        status, *fields = self._receive().split(",")
        if not re.fullmatch("OK[0-9]+", status):
            why = _ERRORS.get(status, "check the model, and that it is set to 38400 baud")
            raise Failure(f"{self.name}: {command} gave {quote(status)}: {why}")
        return fields

    def _measure(self, mode: tuple[str, ...], command: str) -> list[str]:
        if mode != self._mode:
            for setting in mode:
                self._ask(setting)
            self._mode = mode
        return self._ask(command)

    def _number(self, fields: list[str], at: int) -> float:
        text = fields[at].strip() if -len(fields) <= at < len(fields) else ""
        if not re.fullmatch(r"[+-]?[0-9]*\.?[0-9]+\.?", text) or float(text) == _NO_VALUE:
            raise Failure(f"{self.name}: its reply {quote(','.join(fields))} holds no value")
        return float(text)


class Ca310(_Analyser):
    """The CA-210 too. It is zeroed by hand, since its probe's ring must be turned for that."""

    _model, _handshake, _goodbye = "CA-210/CA-310", False, "COM,0"

    def open(self) -> None:
        self._connect()
        self._ask("COM,1")
        self._ask("SCS,3")

    def _read(self, mode: str, count: int) -> float:
        # As in "P1 2665;4228;.8758", which is x, y and luminance; or "P1  10.6".
        values = ",".join(self._measure((mode,), "MES")).partition(" ")[2].split(";")
        return self._number(values, count - 1 if len(values) == count else len(values))

    def luminance(self) -> float:
        return self._read("MDS,0", 3)

    def flicker(self) -> float:
        return self._read("MDS,6", 1)


class Ca410(_Analyser):
    _model, _handshake, _goodbye = "CA-410", True, "MMS,1"

    def open(self) -> None:
        self._connect()
        identity = self._ask("IDO,0,1")
        self.name += f" ({' '.join(' '.join(identity[2:]).split())})"
        # Foot-lamberts survive a power cycle.
        if self._ask("STR,6") != ["1"]:
            self._ask("LUS,1")
        self._ask("SCS,3")
        if self._ask("STR,23") != ["2"]:
            self._ask("ZRC")

    def luminance(self) -> float:
        return self._number(self._measure(("MMS,1",), "MES,2"), 4)

    def flicker(self) -> float:
        return self._number(self._measure(("MMS,2", "FCS,0,0"), "MES,1"), 6)
