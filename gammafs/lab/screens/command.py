"""Any screen, through a program that is given `grey N` or `flicker N`."""

from gammafs.lab.helpers import Command


class CommandScreen:
    def __init__(self, text: str, timeout_s: float) -> None:
        self.name = f"command:{text}"
        self._command = Command(text, "--show", timeout_s)

    def open(self) -> None:
        """The program is run anew for each picture."""

    close = open

    def show(self, grey: int, inversion: str = "") -> None:
        what = "flicker" if inversion else "grey"
        self._command.run(what, str(grey), env={"GAMMAFS_INVERSION": inversion})
