"""Any screen, set by the user."""

from gammafs.lab.programs import ask
from gammafs.lab.screens.patterns import Pattern


class ManualScreen:
    """`--show manual`."""

    name = "manual"
    warning = None

    def open(self) -> None:
        """There is nothing to take over."""

    close = open

    def show(self, grey: int, inversion: str = "") -> None:
        pattern = f"the flicker pattern for {inversion} inversion at " if inversion else ""
        ask(f"Show {pattern}grey {grey}, and press Enter:")

    def draw(self, pattern: Pattern) -> None:
        """Nothing is drawn: the caption asks the user for the pattern."""

    def caption(self, pattern: Pattern) -> str:
        return f"Please show {pattern}"
