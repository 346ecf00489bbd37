"""`--show sim`: the synthetic panel, with words for what an eye would see on it."""

from pathlib import Path

from gammafs.client.tree import Tree
from gammafs.errors import BadInput
from gammafs.lab.meters.sim import make_panel
from gammafs.lab.screens.patterns import Pattern


class SimulatedScreen:
    """A pattern screen whose captions give the synthetic panel's luminance or flicker."""

    name = "sim"
    warning = None

    def __init__(self, mount: Path, bits: int, wiring: dict[str, str]) -> None:
        self._mount, self._bits, self._wiring = mount, bits, wiring

    def open(self) -> None:
        tree = Tree(self._mount)
        if not tree.simulated:
            raise BadInput("--show sim needs simulated chips; start the daemon with --simulate")
        # An eye does not see a meter's scatter.
        self._panel = make_panel(tree, self._wiring | {"flicker_noise": "0"}, self._bits)

    def close(self) -> None:
        """Nothing was taken over."""

    def draw(self, pattern: Pattern) -> None:
        self._panel.show(pattern.bands[0], pattern.inversion)

    def caption(self, pattern: Pattern) -> str:
        if pattern.inversion:
            return (
                f"Simulated panel, {pattern.inversion} inversion at grey {pattern.grey}: "
                f"flicker {self._panel.flicker():.1f}%"
            )
        ends = sorted({pattern.bands[0], pattern.bands[-1]})
        seen = " to ".join(f"{luminance:.1f}" for luminance in self._panel.true_luminance(ends))
        return f"Simulated panel, {pattern}: {seen} cd/m2"
