"""The spidev and i2c-dev nodes that this machine has, through libudev."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from gammafs.parts import BusKind

SUBSYSTEMS: dict[str, BusKind] = {"spidev": "spi", "i2c-dev": "i2c"}
# Numbers that the kernel hands out in probe order: of buses, and of USB host controllers.
_BUS_NUMBER = re.compile(r"(?<=/spi)\d+|(?<=i2c-)\d+|(?<=/usb)\d+|(?<=/)\d+(?=-[0-9a-f.:]+(?:/|$))")


@dataclass(frozen=True)
class BusNode:
    """One spidev or i2c-dev node, with its udev properties."""

    kind: BusKind
    path: str
    # The SPI device or the I2C adapter in sysfs.
    device: Path
    properties: Mapping[str, str] = field(default_factory=dict)

    @property
    def clients(self) -> list[Path]:
        """The sysfs folders of the clients that the kernel knows on an I2C adapter."""
        return sorted(self.device.glob("[0-9]*-00[0-9a-f][0-9a-f]"))

    @property
    def place(self) -> str:
        """Where the bus is on the board, in words that survive renumbering.

        Default labels are derived from this, so it must never change.
        """
        if (self.device / "of_node").exists():
            return str((self.device / "of_node").resolve()).partition("/devicetree/base")[2]
        place = "/" + str(self.device).partition("/devices/")[2]
        if self.kind == "i2c":
            # The channels of a mux, and the ports of a controller, differ only by name.
            name = next(iter(self._values("name", with_parents=False)), "")
            place += " " + re.sub(r"(?<=\bbus )\d+ device \d+", "", name)
        return _BUS_NUMBER.sub("", place)

    def matches(self, patterns: Sequence[tuple[str, str]]) -> bool:
        """Whether each (key, glob) pair of a config's `match` fits this node or a parent of it."""
        return all(
            any(fnmatchcase(value, pattern) for value in self._values(key))
            for key, pattern in patterns
        )

    def _values(self, key: str, with_parents: bool = True) -> Iterator[str]:
        """What `key` is on this node, then on each of its parents."""
        if key == "place":
            yield self.place
        elif key == "chip_select":
            yield self.device.name.rpartition(".")[2]
        elif "/" not in key:
            if key.upper() in self.properties:
                yield self.properties[key.upper()]
            for folder in (self.device, *(self.device.parents if with_parents else ())):
                with contextlib.suppress(OSError):
                    for line in (folder / "uevent").read_text(errors="replace").splitlines():
                        if line.startswith(f"{key.upper()}="):
                            yield line.partition("=")[2]
                    # Attributes such as idVendor have capitals.
                    for name in os.listdir(folder):
                        if name.lower() == key:
                            yield (folder / name).read_text(errors="replace").strip()


def in_board_order(nodes: Iterable[BusNode]) -> list[BusNode]:
    """The nodes in an order that survives renumbering: SPI before I2C, and then by place."""
    return sorted(nodes, key=lambda node: (node.kind != "spi", node.place))


def udevd_runs() -> bool:
    return os.path.exists("/run/udev/control")


class Udev:
    """A connection to libudev. Making one raises ImportError where there is no libudev."""

    def __init__(self) -> None:
        import pyudev

        self._pyudev = pyudev
        try:
            self._context = pyudev.Context()
        except OSError as error:  # Debian's pyudev loads the library without looking for it first.
            raise ImportError(str(error), name="libudev") from None

    def monitors(self) -> list[Any]:
        """Start and return monitors of udevd's events, and of the kernel's for want of udevd."""
        monitors = []
        for source in ("udev", "kernel"):
            with contextlib.suppress(OSError):
                monitor = self._pyudev.Monitor.from_netlink(self._context, source)
                for subsystem in (*SUBSYSTEMS, "spi", "i2c", "gpio"):
                    monitor.filter_by(subsystem)
                monitor.start()
                monitors.append(monitor)
        return monitors

    def scan(self) -> list[BusNode]:
        """Every node that is ready for use, in board order."""
        # Until udevd has run its rules, a chain of three would pass for the modalias's one chip.
        wait_for_rules = udevd_runs()
        nodes = []
        for subsystem, kind in SUBSYSTEMS.items():
            for node in self._context.list_devices(subsystem=subsystem):
                # Not `node.parent`: that reads uevent files, which block while a bus is removed.
                device = Path(node.sys_path, "device").resolve()
                is_ready = node.is_initialized or not wait_for_rules
                if node.device_node and device.exists() and is_ready:
                    properties = {}
                    for key in node.properties:
                        with contextlib.suppress(UnicodeError):
                            properties[key] = node.properties[key]
                    nodes.append(BusNode(kind, node.device_node, device, properties))
        return in_board_order(nodes)
