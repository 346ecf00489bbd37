"""Any screen, set by the user."""

from gammafs.lab.helpers import ask


class ManualScreen:
    name = "manual"

    def open(self) -> None:
        """There is nothing to take over."""

    close = open

    def show(self, grey: int, inversion: str = "") -> None:
        pattern = f"the flicker pattern for {inversion} inversion at " if inversion else ""
        ask(f"Show {pattern}grey {grey}, and press Enter:")
