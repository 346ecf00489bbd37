"""Any meter, through a program that is given `luminance` or `flicker` and prints one number."""

from gammafs.errors import Failure
from gammafs.lab.helpers import Command, reading
from gammafs.text import quote


class CommandMeter:
    def __init__(self, text: str, timeout_s: float) -> None:
        self.name = f"command:{text}"
        self._command = Command(text, "--meter", timeout_s)

    def open(self) -> None:
        """The program is run anew for each reading."""

    close = open

    def _read(self, what: str) -> float:
        printed = self._command.run(what)
        if (value := reading(printed)) is None:
            raise Failure(f"the meter's command printed {quote(printed.strip())}, not one number")
        return value

    def luminance(self) -> float:
        return self._read("luminance")

    def flicker(self) -> float:
        return self._read("flicker")
