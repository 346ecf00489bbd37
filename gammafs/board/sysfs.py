"""Finds and makes bus nodes on a system that has no libudev, or no udevd to run our rules."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path

from gammafs.board import kernel
from gammafs.board.nodes import SUBSYSTEMS, BusNode, Udev, in_board_order

SYS = Path("/sys")
# The kernel module that makes each kind of node.
MODULES = {kind: subsystem for subsystem, kind in SUBSYSTEMS.items()}


def scan() -> list[BusNode]:
    """The nodes that libudev would find, without the properties that rules give."""
    return in_board_order(
        BusNode(kind, f"/dev/{entry.name}", (entry / "device").resolve())
        for subsystem, kind in SUBSYSTEMS.items()
        for entry in (SYS / "class" / subsystem).glob("*")
    )


def without_nodes() -> list[BusNode]:
    """The buses on which the kernel knows one of our chips, each with the node that it lacks."""
    nodes = {}
    for device in (SYS / "bus/spi/devices").glob("spi*"):
        if kernel.part_of("spi", device) and not (device / "driver").exists():
            path = "/dev/spidev" + device.name.removeprefix("spi")
            nodes[path] = BusNode("spi", path, device.resolve())
    for client in (SYS / "bus/i2c/devices").glob("[0-9]*"):
        adapter = client.resolve().parent
        if kernel.part_of("i2c", client) and not (adapter / "i2c-dev").exists():
            nodes[f"/dev/{adapter.name}"] = BusNode("i2c", f"/dev/{adapter.name}", adapter)
    return in_board_order(nodes.values())


def make_nodes() -> list[str]:
    """Do what udev/99-gammafs.rules does. Returns a line for each bus that still has no node."""
    missing = without_nodes()
    for module in {MODULES[node.kind] for node in missing}:
        modprobe = shutil.which("modprobe", path=f"{os.defpath}:/sbin:/usr/sbin")
        if modprobe and not (SYS / "class" / module).exists():
            subprocess.run([modprobe, module], capture_output=True)
    for node in missing:
        if node.kind == "spi":
            with contextlib.suppress(OSError):
                (node.device / "driver_override").write_text("spidev")
                (SYS / "bus/spi/drivers_probe").write_text(node.device.name)
    return [
        f"{node.path} cannot be made: that needs root, and the kernel's {MODULES[node.kind]} driver"
        for node in (without_nodes() if missing else ())
    ]


def present() -> list[BusNode]:
    """Every node, through libudev if this system has it."""
    try:
        return Udev().scan()
    except ImportError:
        return scan()
