"""Any meter, through a program that is given `luminance` or `flicker` and prints one number."""

import re

from gammafs.errors import Failure, NoFlicker, OverRange, TooDark
from gammafs.lab.programs import Command, reading
from gammafs.text import quote

_OVER_RANGE = re.compile(r"over([ _-]?range)?|\+?inf(inity)?")
_IN_CANDELAS = ("cd/m2", "cd/m²", "nit", "nits")


class CommandMeter:
    def __init__(self, text: str, timeout_s: float) -> None:
        self.name = f"command:{text}"
        self._command = Command(text, "--meter", timeout_s)

    def open(self) -> None:
        """The program is run anew for each reading."""

    close = open

    def _read(self, what: str) -> float:
        printed = self._command.run(what).strip()
        word, said = printed.lower(), f"the meter's command printed {quote(printed)}"
        if _OVER_RANGE.fullmatch(word):
            raise OverRange(f"{said}: the {what} is over the meter's range")
        if what == "flicker":
            if word == "none":
                raise NoFlicker(f"{said}: the meter does not measure flicker")
            if word == "dark":
                raise TooDark(f"{said}: the picture is too dark for it to read flicker")
            if word.endswith("db"):
                raise Failure(f"{said}: flicker must be in percent, by the contrast method, not dB")
            if word.endswith(_IN_CANDELAS):
                raise Failure(f"{said}, a luminance, when it was asked for flicker")
        if (value := reading(printed)) is None:
            raise Failure(f"{said}, not one number")
        return value

    def luminance(self) -> float:
        return self._read("luminance")

    def flicker(self) -> float:
        return self._read("flicker")
