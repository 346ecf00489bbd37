"""Whether the daemon can find the board's buses: the config, the nodes and the udev rules."""

import os
from collections.abc import Iterator
from pathlib import Path

from gammafs.board import sysfs
from gammafs.board.discovery import Placement, survey
from gammafs.board.nodes import Udev, udevd_runs
from gammafs.cli.doctor import band_gap
from gammafs.cli.doctor.kernel import chip_select
from gammafs.cli.doctor.observation import RUN_INSTALL, Observation
from gammafs.cli.install import RULES
from gammafs.cli.shared import options
from gammafs.errors import Failure

_RULE_FOLDERS = ("/etc", "/run", "/usr/local/lib", "/usr/lib", "/lib")


def config_and_nodes(path: Path | None, serving: bool) -> Iterator[Observation]:
    """Read the config at `path`, add what is discovered, and look at each bus's node.

    `serving` says that a daemon is running, so that this user need not be able to open the nodes.
    """
    try:
        config = options.load_config(path)
        yield Observation("config", "ok", f"{len(config)} buses")
    except Failure as failure:
        config = []
        yield Observation("config", "failed", str(failure), "correct it, and run 'gammafs check'")
    try:
        nodes = Udev().scan()
    except ImportError:
        nodes = sysfs.scan()
        mend = "if you describe the board in udev rules, install libudev1"
        yield Observation("libudev", "warning", "missing, so udev properties are not read", mend)
    board = survey(config, nodes)
    for problem in board.problems:
        yield Observation("description", "failed", problem, "correct the udev rule or the overlay")
    yield from band_gap.described(board.placements)
    for missing in sysfs.without_nodes():
        detail = f"the kernel knows a chip on {missing.device.name}, which has no {missing.path}"
        mend = f"'modprobe {sysfs.MODULES[missing.kind]}', and {RUN_INSTALL}"
        yield Observation("node", "failed", detail, mend)
    if not board.placements:
        mend = "describe the board in /etc/gammafs, in udev properties or in the device tree"
        yield Observation("node", "failed", "no bus is described or discovered", mend)
    for placement in board.placements:
        yield _node(placement, serving)
        for node in nodes:
            if placement.node and node.path == os.path.realpath(placement.node):
                yield from chip_select(node)


def _node(placement: Placement, serving: bool) -> Observation:
    """Whether a bus has a node, and whether that can be opened."""
    node = placement.node
    if node is None:
        return Observation("node", "failed", placement.why, "compare match with 'udevadm info -a'")
    if not os.path.exists(node):
        module = sysfs.MODULES[placement.spec.kind]
        mend = f"enable the bus in the device tree, and 'modprobe {module}'"
        return Observation("node", "failed", f"{node} does not exist", mend)
    if not serving and not os.access(node, os.R_OK | os.W_OK):
        mend = "run the daemon as root, or join the node's group"
        return Observation("rights", "failed", f"you may not open {node}", mend)
    return Observation("node", "ok", node)


def udev_rules() -> Observation:
    """Whether gammafs's udev rules are installed, on a system that needs them."""
    if not udevd_runs():
        detail = "not needed: without udevd, the daemon makes the nodes"
        return Observation("udev rules", "ok", detail)
    for folder in _RULE_FOLDERS:
        if (path := Path(folder, "udev/rules.d", RULES)).exists():
            return Observation("udev rules", "ok", str(path))
    return Observation("udev rules", "warning", "not installed", RUN_INSTALL)
