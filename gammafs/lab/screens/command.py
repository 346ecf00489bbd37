"""Any screen, through a program that is given `grey N`, `flicker N`, `ramp N` and so on."""

from gammafs.lab.programs import Command
from gammafs.lab.screens.patterns import Pattern


class CommandScreen:
    """`--show command:CMD`."""

    warning = None

    def __init__(self, text: str, timeout_s: float) -> None:
        self.name = f"command:{text}"
        self._command = Command(text, "--show", timeout_s)

    def open(self) -> None:
        """Nothing is held open: the program is run anew for each picture."""

    close = open

    def show(self, grey: int, inversion: str = "") -> None:
        self._run("flicker" if inversion else "grey", [grey], inversion)

    def draw(self, pattern: Pattern) -> None:
        self._run(pattern.name, pattern.bands, pattern.inversion)

    def _run(self, name: str, bands: list[int], inversion: str) -> None:
        """Run the program with the pattern's name, and its grey or else its count of bands."""
        number = bands[0] if len(bands) == 1 else len(bands)
        env = {"GAMMAFS_INVERSION": inversion, "GAMMAFS_GREYS": " ".join(map(str, bands))}
        self._command.run(name, str(number), env=env)

    def caption(self, pattern: Pattern) -> str:
        return f"Showing {pattern}"
