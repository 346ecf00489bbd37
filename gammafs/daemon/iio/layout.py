"""The top of the tree, laid out as /sys/bus/iio is."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Protocol

from gammafs import __version__
from gammafs.daemon.drivers.bus import Counters, TableWriter
from gammafs.daemon.drivers.chip import ChipDriver
from gammafs.daemon.fs.tree import Attribute, Entry, Folder, Link, Node
from gammafs.daemon.iio.chain import chain_files
from gammafs.daemon.iio.claims import Claims
from gammafs.daemon.iio.device import device_files
from gammafs.daemon.iio.files import Files
from gammafs.daemon.iio.health import Described, HealthFiles
from gammafs.daemon.iio.store_requests import StoreTogether
from gammafs.daemon.state.claims import ClaimFiles

# A chain's chips, and what writes all their tables.
ChainTable = tuple[Sequence[ChipDriver], TableWriter]


class Supervising(Described, Protocol):
    """What the tree's own files need of the `Supervisor`."""

    def status_lines(self) -> list[str]: ...

    async def resync(self) -> None: ...


class Layout:
    """The tree's root: the board's own files, and a folder for each chip, chain and bus."""

    def __init__(self, board: Supervising, claim_files: ClaimFiles) -> None:
        self.status = Attribute(lambda: "\n".join(board.status_lines()))
        self._limits_text = ""
        self._limits = Attribute(lambda: self._limits_text)
        self._biases = Attribute(lambda: _format_biases(self._shown_chips))
        files = Files("the board")
        files.command("resync", board.resync)
        # A label keeps its number for as long as the daemon runs, attached or not.
        self._numbers: dict[str, int] = {}
        self._shown_chips: dict[str, ChipDriver] = {}
        self.claims = files.nodes["claims"] = Claims(
            self._numbers, self._shown_chips, claim_files, partial(files.refused, "claims")
        )
        files.nodes["store_together"] = StoreTogether(
            self._shown_chips, self.claims, partial(files.refused, "store_together")
        )
        self._health = HealthFiles(board, self._shown_chips)
        self._by_label = Folder()
        self._chains = Folder()
        self._devices = Folder()
        self._buses = Folder()
        self.root = Folder(
            lambda: {
                "status": self.status,
                "health": self._health.of_board,
                "version": Attribute(__version__),
                "limits": self._limits,
                "biases": self._biases,
                "by-label": self._by_label,
                "chains": self._chains,
                "devices": self._devices,
                "buses": self._buses,
                **files.finish(),
            }
        )
        self._shown_chains: dict[str, ChainTable] = {}
        self._shown_counters: dict[str, Counters] = {}

    def number(self, labels: Iterable[str]) -> None:
        """Give each new label the next N of iio:deviceN."""
        for label in labels:
            self._numbers.setdefault(label, len(self._numbers))

    def device_name(self, label: str) -> str:
        return f"iio:device{self._numbers[label]}"

    def show(
        self,
        chips: Mapping[str, ChipDriver],
        chains: Mapping[str, ChainTable],
        counters: Mapping[str, Counters],
    ) -> None:
        """Make the tree show these. What is unchanged keeps its nodes, and so its open files."""
        self._show_devices(chips)
        self._show_chains(chains)
        self._show_counters(counters)
        if chips != self._shown_chips:
            self._limits_text = _format_limits(chips)
            self._limits.notify()
            # `claims` reads this very dict, so it is changed in place.
            self._shown_chips.clear()
            self._shown_chips.update(chips)
            self.claims.chips_changed()
            self._biases.notify()
        self._health.board_changed()

    def _show_devices(self, chips: Mapping[str, ChipDriver]) -> None:
        for label, chip in self._shown_chips.items():
            if chips.get(label) is not chip:
                self._by_label.remove(label)
                self._devices.remove(self.device_name(label))
        for label, chip in chips.items():
            if self._shown_chips.get(label) is not chip:
                self._devices.add(
                    self.device_name(label), Folder(partial(self._device_files, chip))
                )
                chip.on_change["health"] = partial(self._health.chip_changed, label)
                chip.on_notice = self.status.notify
                chip.on_bias = self._biases.notify
                self._by_label.add(label, Link(f"../devices/{self.device_name(label)}"))
        for label in sorted(chips, key=self._numbers.__getitem__):
            self._devices.move_to_end(self.device_name(label))
            self._by_label.move_to_end(label)

    def _device_files(self, chip: ChipDriver) -> dict[str, Entry]:
        health = partial(self._health.of_chip, chip.spec.label)
        return {"health": health, **device_files(chip, self.claims)}

    def _show_chains(self, chains: Mapping[str, ChainTable]) -> None:
        for name in self._shown_chains.keys() - chains.keys():
            self._chains.remove(name)
        for name, chain in chains.items():
            if self._shown_chains.get(name) != chain:
                self._chains.add(name, Folder(partial(chain_files, name, *chain, self.claims)))
        self._shown_chains = dict(chains)

    def _show_counters(self, counters: Mapping[str, Counters]) -> None:
        for name in self._shown_counters.keys() - counters.keys():
            self._buses.remove(name)
        for name, counted in counters.items():
            if self._shown_counters.get(name) is not counted:
                self._buses.add(name, Folder(partial(_counter_files, counted)))
        self._shown_counters = dict(counters)


def _format_limits(chips: Mapping[str, ChipDriver]) -> str:
    """The value of `limits`: the lowest and the highest code of each channel that has limits."""
    lines = []
    for label, chip in chips.items():
        for channel in sorted(chip.spec.limits):
            allowed = chip.spec.allowed[channel]
            lines.append(f"{label} {channel} {allowed[0]} {allowed[-1]}")
    return "\n".join(lines)


def _format_biases(chips: Mapping[str, ChipDriver]) -> str:
    """The value of `biases`: a line for each channel whose bias is not 0."""
    lines = [
        f"{label} {channel} {bias}"
        for label, chip in chips.items()
        for channel, bias in chip.biases.by_channel.items()
    ]
    return "\n".join(lines) or "none"


def _counter_files(counters: Counters) -> dict[str, Node]:
    return {
        "transfers": Attribute(lambda: str(counters.transfers)),
        "errors": Attribute(lambda: str(counters.errors)),
        "retries": Attribute(lambda: str(counters.retries)),
    }
