"""Any meter, through a program that is given `luminance` or `flicker` and prints one number."""

import re

from gammafs.errors import Failure, NoFlicker, OverRange, TooDark
from gammafs.lab.programs import Command, reading
from gammafs.text import quote

_OVER_RANGE = re.compile(r"over([ _-]?range)?|\+?inf(inity)?")
_IN_CANDELAS = ("cd/m2", "cd/m²", "nit", "nits")


class CommandMeter:
    """`--meter command:CMD`."""

    def __init__(self, text: str, timeout_s: float) -> None:
        self.name = f"command:{text}"
        self._command = Command(text, "--meter", timeout_s)

    def open(self) -> None:
        """Nothing is held open: the program is run anew for each reading."""

    close = open

    def _read(self, what: str) -> float:
        """Run the program with `luminance` or `flicker`, and return the number that it prints."""
        printed = self._command.run(what).strip()
        word = printed.lower()
        preamble = f"the meter's command printed {quote(printed)}"
        if _OVER_RANGE.fullmatch(word):
            raise OverRange(f"{preamble}: the {what} is over the meter's range")
        if what == "flicker":
            if word == "none":
                raise NoFlicker(f"{preamble}: the meter does not measure flicker")
            if word == "dark":
                raise TooDark(f"{preamble}: the picture is too dark for it to read flicker")
            if word.endswith("db"):
                raise Failure(
                    f"{preamble}: flicker must be in percent, by the contrast method, not dB"
                )
            if word.endswith(_IN_CANDELAS):
                raise Failure(f"{preamble}, a luminance, when it was asked for flicker")
        if (value := reading(printed)) is None:
            raise Failure(f"{preamble}, not one number")
        return value

    def luminance(self) -> float:
        return self._read("luminance")

    def flicker(self) -> float:
        return self._read("flicker")
