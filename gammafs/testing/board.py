"""Typed handles on the files in sim/."""

import contextlib
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from gammafs.client import tree
from gammafs.client.trace import Transfer, parse_trace
from gammafs.testing.daemon import Daemon

if TYPE_CHECKING:
    from gammafs.lab.simulation.panel import SyntheticPanel

# Each file in sim/ that miswires the board, and the value that switches its fault off.
_NO_FAULT = {
    **dict.fromkeys(("reversed", "chips_ahead", "extra_chips", "shift_bits"), "0"),
    **dict.fromkeys(("deaf", "floating", "error_seed", "supply_mv", "string_ohms"), "0"),
    **dict.fromkeys(("references", "stuck", "shorted", "swapped"), "none"),
    "vcom_gain": "1",
}


class _SimFolder:
    def __init__(self, path: Path) -> None:
        self.sim = path

    def get(self, name: str) -> str:
        """Read any file of this folder in sim/."""
        return tree.read(self.sim / name)

    def set(self, name: str, value: object) -> None:
        """Write any file of this folder in sim/."""
        tree.write(self.sim / name, value)


class Bus(_SimFolder):
    """A simulated bus: what went over it, and its faults."""

    @property
    def trace(self) -> list[Transfer]:
        return parse_trace(self.get("trace"))

    def clear_trace(self) -> None:
        self.set("trace", 0)

    def fail(self, count: int = 1, after: int = 0, skip: int = 0) -> None:
        """After `skip` good transfers, fail `count`, each once `after` frames or registers are out.

        A count of -1 lasts until `heal`.
        """
        self.set("fail_after", after)
        self.set("fail_skip", skip)
        self.set("fail", count)

    def heal(self) -> None:
        """End the failures, garbling, delay and hang. `Board.mend` ends wiring faults."""
        for name in ("fail", "fail_skip", "garble", "delay_ms", "hang"):
            self.set(name, 0)

    @contextlib.contextmanager
    def hung(self) -> Iterator[None]:
        """Within this block, every transfer blocks, as on a controller that has hung."""
        self.set("hang", 1)
        try:
            yield
        finally:
            self.set("hang", 0)

    def plug(self, present: bool = True) -> None:
        """Plug the bus in, or with False pull it out."""
        self.set("present", int(present))


class Chip(_SimFolder):
    """A simulated chip.

    `read` and `write` go through the daemon, by the chip's IIO folder. Everything else looks at the
    chip's model, or changes it, behind the daemon's back.
    """

    def __init__(self, mount: Path, label: str) -> None:
        super().__init__(mount / "sim" / label)
        self.label = label
        self.path = mount / "by-label" / label
        self.bus = Bus((self.sim / "bus").resolve(strict=True))

    def read(self, name: str) -> str:
        """Read a file of the chip's IIO folder."""
        return tree.read(self.path / name)

    def write(self, name: str, value: object) -> None:
        """Write a file of the chip's IIO folder. A list is written as a table."""
        text = " ".join(map(str, value)) if isinstance(value, list | tuple | range) else value
        tree.write(self.path / name, text)

    @property
    def codes(self) -> list[int]:
        """The codes in the chip's registers."""
        return [int(code) for code in self.get("codes").split()]

    @property
    def millivolts(self) -> list[float | None]:
        """Each output's level, or None for one that floats."""
        return [None if pin == "z" else float(pin) for pin in self.get("millivolts").split()]

    @property
    def leads(self) -> dict[int, float | None]:
        """Millivolts by pin number, for the analogue pins that the datasheet numbers."""
        leads = {}
        for line in self.get("leads").splitlines():
            number, _, millivolts = line.split()
            if number != "-":
                leads[int(number)] = None if millivolts == "z" else float(millivolts)
        return leads

    @property
    def pins(self) -> dict[str, str]:
        """The level of each pin that is on a GPIO: low, high or z."""
        return dict(pin.split("=") for pin in self.get("pins").split() if "=" in pin)

    @property
    def moves(self) -> int:
        """How many times any register has changed."""
        return int(self.get("moves"))

    @property
    def eeprom(self) -> list[int]:
        """The codes in an ISL76534's EEPROM."""
        return [int(code) for code in self.get("eeprom").split()]

    def upset(self, codes: Sequence[int]) -> None:
        """Change the registers behind the daemon's back."""
        self.set("codes", " ".join(map(str, codes)))

    def power_cycle(self) -> None:
        """Give the chip a brown-out."""
        self.set("power_cycle", 1)

    def write_protect(self, protect: bool = True) -> None:
        """Make an ISL76534 ignore writes, as when its WP pin is low."""
        self.set("wp", int(not protect))

    def swap(self) -> None:
        """Put a factory-fresh ISL76534 in this one's place."""
        self.set("swap", 1)


class Board(Daemon):
    """A daemon on simulated buses. Closing it raises if a datasheet rule was broken."""

    def __init__(self, folder: Path | None, config: str | Path | None = None) -> None:
        super().__init__(folder, config, ["--simulate"])
        self._earlier_violations: list[str] = []

    def chip(self, label: str) -> Chip:
        return Chip(self.mount, label)

    def bus(self, name: str) -> Bus:
        return Bus(self.mount / "sim" / name)

    @property
    def violations(self) -> list[str]:
        """A line for each datasheet rule that was broken, also before a `reboot`."""
        files = sorted(self.runtime_dir.glob("sim/*.violations"))
        lines = [line for file in files for line in file.read_text().splitlines()]
        return self._earlier_violations + lines

    def panel(self, *labels: str, **options: object) -> "SyntheticPanel":
        """Put a synthetic panel on one chip, or an upper and a lower one. Needs the `lab` extra.

        The options are those of `--meter sim`, which from now on sees the same panel.
        """
        from gammafs.lab.meters.sim import make_panel, remember

        given = {
            key: "+".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
            for key, value in {"chips": labels, **options}.items()
        }
        panel = make_panel(tree.Tree(self.mount), given)
        remember(tree.Tree(self.mount), given)
        return panel

    def mend(self) -> None:
        """Switch every wiring fault and output error off, and send the chips their codes again."""
        for line in tree.Tree(self.mount).chips():
            chip = self.chip(line.label)
            chip.set("part", line.part)
            for folder in (chip, chip.bus):
                for name, value in _NO_FAULT.items():
                    if (folder.sim / name).exists():
                        folder.set(name, value)
        self.write("resync", 1)

    def suspend(self) -> None:
        """Sleep with the panel's rails off, and resume. The daemon then restores the chips."""
        self.write("sim/_suspend", 1)

    def reboot(self) -> None:
        """Cut the board's power: only stored codes and EEPROMs survive."""
        if self.process:
            self.stop()
        self._earlier_violations = self.violations
        shutil.rmtree(self.runtime_dir)
        self.start()

    def _check(self) -> None:
        if self.violations:
            raise AssertionError("datasheet rules were broken:\n" + "\n".join(self.violations))
        if "Traceback" in self.log:
            raise AssertionError(f"the daemon met an internal error:\n{self.log}")
