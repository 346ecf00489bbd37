"""Puts the three descriptions together: config files, then udev properties, then the kernel."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from gammafs.board import kernel
from gammafs.board.model import BusSpec
from gammafs.board.nodes import BusNode
from gammafs.board.properties import table_from_properties
from gammafs.board.schema import Description, read_bus
from gammafs.errors import BadInput


@dataclass(frozen=True)
class Placement:
    """A described bus, and its node; or why it has none."""

    spec: BusSpec
    node: str | None
    why: str = ""


@dataclass
class Survey:
    """Every bus that is described, with where it is."""

    placements: list[Placement] = field(default_factory=list)
    # Descriptions that were refused. They harm no other bus.
    problems: list[str] = field(default_factory=list)


def survey(
    config: Sequence[BusSpec],
    nodes: Sequence[BusNode] | None,
    discover: bool = True,
    seen: Sequence[BusSpec] = (),
) -> Survey:
    """Find the node of each bus in `config`, and with `discover` add those described elsewhere.

    `nodes` is None without libudev. Discovered buses in `seen` stay listed once they are gone.
    """
    result = Survey()
    description = Description()
    # A bus has one description. Even an ambiguous match keeps lesser ones off its candidates.
    taken = {os.path.realpath(bus.device) for bus in config if bus.device}
    for bus in config:
        with contextlib.suppress(BadInput):  # Two links that now lead to one node: the lock tells.
            description.add(bus)
        result.placements.append(
            Placement(bus, bus.device) if bus.device else _match(bus, nodes, taken)
        )
    present = nodes if nodes and discover else ()
    for node in present:
        if os.path.realpath(node.path) not in taken:
            try:
                if spec := describe(node):
                    result.placements.append(Placement(description.add(spec), node.path))
            except BadInput as error:
                result.problems.append(str(error))
    places = {node.place for node in present}
    for bus in seen:
        if bus.place and bus.place not in places:
            with contextlib.suppress(BadInput):
                result.placements.append(
                    Placement(description.add(bus), None, "its bus was removed")
                )
    devices = {node.path: node.device for node in nodes or ()}
    for index, placed in enumerate(result.placements):
        if device := devices.get(os.path.realpath(placed.node or "/")):
            speed_hz = placed.spec.speed_within(kernel.max_frequency(device))
            result.placements[index] = replace(placed, spec=replace(placed.spec, speed_hz=speed_hz))
    return result


def describe(node: BusNode) -> BusSpec | None:
    """The bus that a node's udev properties describe, or else the kernel. None if neither does."""
    where = f"udev properties of {node.path}"
    table = table_from_properties(node.kind, node.properties, where)
    if table is None:
        where = f"kernel's description of {node.path}"
        if node.kind == "spi":
            table = kernel.spi_table(node.device, where)
        else:
            table = kernel.i2c_table(node.clients, where)
    return None if table is None else read_bus(node.kind, table, where, node.place)


def _match(bus: BusSpec, nodes: Sequence[BusNode] | None, taken: set[str]) -> Placement:
    """Place a bus by its `match` keys, and add every node that they fit to `taken`."""
    if nodes is None:
        mend = "run 'apt install libudev1 python3-pyudev'"
        return Placement(bus, None, f"match needs libudev, which is not installed; {mend}")
    paths = [node.path for node in nodes if node.kind == bus.kind and node.matches(bus.match)]
    described_twice = taken.intersection(paths)
    taken.update(paths)
    if not paths:
        return Placement(bus, None, f"{bus.where} is not there")
    if len(paths) > 1:
        return Placement(bus, None, f"{' and '.join(paths)} all match; add a key to choose one")
    if described_twice:
        return Placement(bus, None, f"{paths[0]} matches, but is described twice")
    return Placement(bus, paths[0])
