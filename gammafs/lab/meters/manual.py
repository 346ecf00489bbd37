"""Any meter, read by the user."""

from gammafs.lab.helpers import ask, reading


class ManualMeter:
    name = "manual"

    def open(self) -> None:
        """There is nothing to connect to."""

    close = open

    def _read(self, question: str) -> float:
        while (value := reading(ask(question))) is None:
            question = "That is not a number. Type the reading again:"
        return value

    def luminance(self) -> float:
        return self._read("Luminance, in cd/m2:")

    def flicker(self) -> float:
        return self._read("Flicker, in percent:")
