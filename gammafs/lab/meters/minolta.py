"""Konica Minolta's colour analysers, on a serial port.

The commands are as public drivers use them. They are not from the maker's manuals, and have not
been tried on a meter.

A reply does not say which command it answers, so each must have the shape that its command calls
for. Every reading sets its modes anew, and their replies are bare. So a late or spare reading is
met by a command that expects none, and cannot pass for a fresh one.
"""

import contextlib
import re
from collections.abc import Callable
from typing import TypeVar

from gammafs.errors import Failure, OverRange, TooDark
from gammafs.lab.meters.serial_line import SerialLine
from gammafs.text import quote

_Result = TypeVar("_Result")

_TRIES = 3
_GOODBYE_S = 1.0
# What a reply has in place of a value that was not measured.
_NO_VALUE = -99999999
_VALUE = r" *(?P<value>[+-]?(?:[0-9]++\.?[0-9]*|\.[0-9]+)) *"
_REFUSED = "ER10"
# Ends whatever half of a command the meter holds. A bare CR could complete one, such as ZRC.
_NO_COMMAND = "?"
_ERRORS = {
    _REFUSED: "it did not take the command, or has not been zeroed",
    "ER21": "light reached the probe while it was zeroing",
    "ER22": "the luminance is over its range",
    "ER50": "the flicker is out of its range",
    "ER51": "it could not measure the flicker",
    "ER52": "it is too dark to measure flicker",
    "ER53": "it could not measure the flicker",
}
_OVER_RANGE = {"luminance": "ER22", "flicker": "ER50"}
# A run goes on without a grey that gives one of these, as if it were too dark.
_NO_FLICKER = ("ER51", "ER52", "ER53")
# The number after OK is a sum of these.
_WARNINGS = {
    2: "the meter's temperature has shifted since it was zeroed; zero it again",
    4: "some readings were below the range in which the meter's accuracy is guaranteed",
}


class _Unexpected(Failure):
    """A reply of the wrong shape. It may be an error, or the answer to something else."""

    def __init__(self, message: str, reply: str) -> None:
        super().__init__(message)
        self.reply = reply


class _Analyser:
    """What the models share: keeping replies in step with commands, and judging them."""

    _model: str
    _handshake: bool
    # A harmless command, and the shape of its reply after OK and the warnings.
    _hello: tuple[str, str]
    # The commands that put the meter back as other programs expect it.
    _goodbye: tuple[str, ...]

    def __init__(self, port: str, timeout_s: float) -> None:
        self.name = self._where = f"{self._model} on {port}"
        self.warnings: list[str] = []
        self._path = port
        self._timeout_s = timeout_s
        self._line: SerialLine | None = None
        # True only while the meter is set up, and no reply is owed.
        self._ready = False

    def _set_up(self) -> None:
        """Send the settings that every reading relies on."""
        raise NotImplementedError

    def open(self) -> None:
        self._line = SerialLine(self._where, self._path, self._handshake)
        self._in_step(lambda: None)

    def close(self) -> None:
        if line := self._line:
            with contextlib.suppress(Failure):
                for command in self._goodbye:
                    line.ask(command, _GOODBYE_S)
                if not self._ready:
                    line.drain(_GOODBYE_S)  # The replies lag, so the last command may be unsent.
            line.close()
            self._line, self._ready = None, False

    def _in_step(self, work: Callable[[], _Result]) -> _Result:
        """Do `work`. After a reply that does not fit, set the meter up afresh and repeat it."""
        for _ in range(_TRIES - 1):
            with contextlib.suppress(_Unexpected):
                return self._try(work)
        return self._try(work)

    def _try(self, work: Callable[[], _Result]) -> _Result:
        """Do `work` once, after setting the meter up unless it is ready."""
        was_ready, self._ready = self._ready, False
        if not was_ready:
            self._catch_up()
            self._set_up()
        result = work()
        self._ready = True
        return result

    def _catch_up(self) -> None:
        """Get rid of the replies that the meter still owes.

        Replies come in order, so none is owed once the last one answers the last command.
        """
        assert self._line
        command, shape = self._hello
        self._line.send(_NO_COMMAND)
        self._line.drain(self._timeout_s)
        first = self._line.ask(command, self._timeout_s)
        self._match(command, self._line.drain(self._timeout_s) or first, shape)

    def _match(self, command: str, reply: str, shape: str) -> re.Match[str]:
        """Match a reply with OK, the warnings and the pattern `shape`, or raise _Unexpected."""
        if match := re.fullmatch(f"OK(?P<warnings>[0-9]{{1,3}}){shape}", reply):
            return match
        if reply.startswith("OK"):
            why = (
                "the reply has no value in the mode that was set; is another program on the meter?"
            )
        else:
            why = _ERRORS.get(reply, "check the model, and that it is set to 38400 baud")
        raise _Unexpected(f"{self._where}: {command} gave {quote(reply)}: {why}", reply)

    def _ask(self, command: str, shape: str = "") -> re.Match[str]:
        assert self._line
        return self._match(command, self._line.ask(command, self._timeout_s), shape)

    def _offer(self, command: str) -> bool:
        """Send a setting that not every probe or firmware has. Returns whether it was taken."""
        try:
            self._ask(command)
        except _Unexpected as unexpected:
            if unexpected.reply != _REFUSED:
                raise
            return False
        return True

    def _warn(self, sentence: str) -> None:
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    def _measure(self, what: str, command: str, shape: str) -> float | Failure:
        """Send a measuring command, note the warnings in its reply, and return the value.

        The meter's own error is returned and not raised, since the line is still in step after it.
        """
        try:
            match = self._ask(command, shape)
        except _Unexpected as unexpected:
            if unexpected.reply == _REFUSED or unexpected.reply not in _ERRORS:
                raise
            if unexpected.reply == _OVER_RANGE[what]:
                return OverRange(str(unexpected))
            if unexpected.reply in _NO_FLICKER:
                return TooDark(str(unexpected))
            return Failure(str(unexpected))
        flags = int(match["warnings"])
        for bit in range(flags.bit_length()):
            if flag := flags & (1 << bit):
                self._warn(_WARNINGS.get(flag, f"the meter gave warning {flag}; see its manual"))
        if (value := float(match["value"])) == _NO_VALUE:
            return Failure(f"{self._where}: its reply to {command} holds no value for {what}")
        return value

    def _read(self, what: str, set_modes: Callable[[], object], command: str, shape: str) -> float:
        """Set the modes and take one reading of `what`, which is luminance or flicker."""

        def work() -> float | Failure:
            set_modes()
            return self._measure(what, command, shape)

        if isinstance(outcome := self._in_step(work), Failure):
            raise outcome
        return outcome


class Ca310(_Analyser):
    """A CA-310 or a CA-210. The user zeroes it, since its probe's ring must be turned for that."""

    _model = "CA-210/CA-310"
    _handshake = False
    _hello = "COM,1", ""
    _goodbye = ("COM,0",)

    def _set_up(self) -> None:
        self._ask("COM,1")  # The OK that passed for the hello's may have been a late one.
        self._ask("SCS,3")
        self._offer("OPR,1")
        if not self._offer("LUS,1"):
            self._warn("the meter did not let its unit be set; check that it shows cd/m2")

    def luminance(self) -> float:
        # As in "P1 2665;4228;.8758". The other modes have a point or a sign in x's or y's place.
        shape = f",P1 +[0-9]{{1,5}}; *[0-9]{{1,5}};{_VALUE}"
        return self._read("luminance", lambda: self._ask("MDS,0"), "MES", shape)

    def flicker(self) -> float:
        return self._read("flicker", lambda: self._ask("MDS,6"), "MES", f",P1 {_VALUE}")


class Ca410(_Analyser):
    """A CA-410, which is zeroed by a command when that is due."""

    _model = "CA-410"
    _handshake = True
    _hello = "IDO,0,1", ",CA-[^,]*,[^,]*,(?P<probe>.*)"
    _goodbye = "MMS,1", "COM,0"

    def _status(self, number: int) -> str:
        return self._ask(f"STR,{number}", ",(?P<state>[0-9])")["state"]

    def _set_up(self) -> None:
        probe = self._ask(*self._hello)["probe"].replace(",", " ")
        self.name = f"{self._where} ({' '.join(probe.split())})"
        self._offer("COM,1")
        self._offer("OPR,1")
        self._ask("SCS,3")
        # Foot-lamberts survive a power cycle.
        if self._status(6) != "1":
            self._ask("LUS,1")
            if self._status(6) != "1":
                raise Failure(f"{self._where}: it stays in foot-lamberts; set it to cd/m2")
        # Zero the meter if it says that this is due.
        if self._status(23) != "2":
            self._ask("ZRC")

    def _set_colour(self) -> None:
        self._ask("MMS,1")
        self._ask("MDS,0")

    def _set_flicker(self) -> None:
        self._ask("MMS,2")
        self._offer("FMS,0")  # The contrast method, where 1 is JEITA's, in dB.
        self._ask("FCS,0,0")

    def luminance(self) -> float:
        # The probe, the mode, x, y and luminance. In mode 7 those three are X, Y and Z.
        shape = f",P1,0,[^,]*,[^,]*,{_VALUE},.*"
        return self._read("luminance", self._set_colour, "MES,2", shape)

    def flicker(self) -> float:
        shape = f",P1(?:,[^,]*){{5}},{_VALUE}(?:,.*)?"
        return self._read("flicker", self._set_flicker, "MES,1", shape)
