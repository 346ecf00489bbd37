"""Validate a board's description or a panel's spec, and print it, without touching a bus.

A spec is checked against the config that is named, or else the board that is running. Each of its
taps is printed with its grey, and the names, chips and pins of its two voltages.

Example:
  gammafs check board.toml
  gammafs check --spec panel.toml
"""

import argparse
import os
import re
from pathlib import Path
from typing import Any

from gammafs import DEFAULT_CONFIG
from gammafs.board import sysfs
from gammafs.board.config import is_read
from gammafs.board.discovery import Placement, Survey, survey
from gammafs.board.model import BusSpec, ChipSpec
from gammafs.cli.check.spec import describe_panel, print_panel
from gammafs.cli.doctor import band_gap
from gammafs.cli.shared import options
from gammafs.client.spec.file import is_spec

# What each kind of node is called in a message, and how the path that the kernel gives it ends.
_NODES = {
    "spi": ("an SPI device", r"/spidev[0-9]+\.[0-9]+$"),
    "i2c": ("an I2C adapter", r"/i2c[-/][0-9]+$"),
    "gpio": ("a GPIO chip", r"/gpiochip[0-9]+$"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path", nargs="?", type=Path, metavar="PATH", help="the same as --config or --spec"
    )
    options.add_config(parser)
    parser.add_argument("--simulate", action="store_true", help="default to the built-in board")
    parser.add_argument(
        "--discover", action="store_true", help="add what udev and the kernel describe"
    )
    options.add_json(parser)
    options.add_spec(parser)
    options.add_mount(parser)


def _describe_chip(spec: ChipSpec, number: int) -> dict[str, Any]:
    """A chip as --json prints it. `number` counts the chips of all buses, from 0."""
    names = spec.part.channel_labels
    return {
        "device": f"iio:device{number}",
        "label": spec.label,
        "part": spec.part.name,
        "address": spec.address or None,
        "references": spec.references and [float(volts) for volts in spec.references],
        "initial": spec.initial,
        "initial_vcom": spec.initial_vcom,
        "allowed_codes": {
            names[n]: [spec.allowed[n][0], spec.allowed[n][-1]] for n in sorted(spec.limits)
        },
        "order": spec.order,
        "oscillator": spec.oscillator,
        "bandgap_trim": spec.bandgap_trim,
        "verify": spec.verify if spec.part.bus == "i2c" else None,
        "gpios": {role: str(gpio) for role, gpio in spec.pins.items()},
        "active_low": {role: gpio.active_low for role, gpio in spec.pins.items()},
    }


def _describe_buses(board: Survey) -> list[dict[str, Any]]:
    """The buses and their chips, as --json prints them."""
    buses, count = [], 0
    for placement in board.placements:
        spec = placement.spec
        spi = spec.kind == "spi"
        buses.append(
            {
                "kind": spec.kind,
                "name": spec.name,
                "device": placement.node or spec.where,
                "place": spec.place,
                "speed_hz": spec.speed_hz if spi else None,
                "loopback": spec.loopback if spi else None,
                "supply_gpio": spec.supply and str(spec.supply),
                "supply_active_low": spec.supply and spec.supply.active_low,
                "supply_delay_s": spec.supply and spec.supply_delay_s,
                "refresh_s": spec.refresh_s or None,
                "chips": [_describe_chip(chip, count + n) for n, chip in enumerate(spec.chips)],
            }
        )
        count += len(spec.chips)
    return buses


def _extras(table: dict[str, Any], *shown: str) -> str:
    """The entries of `table` in one line, without those that are empty or already `shown`."""

    def flat(value: object) -> str:
        if isinstance(value, dict):
            return " ".join(f"{key}={flat(item)}" for key, item in value.items())
        return str(value).lower() if isinstance(value, bool) else str(value)

    given = {key: value for key, value in table.items() if key not in shown}
    return ", ".join(
        f"{key} {flat(value)}" for key, value in given.items() if value not in (None, {})
    )


def _chip_row(chip: dict[str, Any]) -> list[str]:
    address = f" at {chip['address']:#x}" if chip["address"] else ""
    references = chip["references"]
    return [
        chip["device"],
        chip["label"],
        chip["part"] + address,
        "{:g} to {:g} V".format(*references) if references else "no references",
        _extras(chip, "device", "label", "part", "address", "references"),
    ]


def _print_bus(bus: dict[str, Any]) -> None:
    extras = _extras(bus, "kind", "name", "device", "chips")
    options.print_table([[bus["kind"], bus["name"], bus["device"], extras]])
    options.print_table([_chip_row(chip) for chip in bus["chips"]], indent="  ")


def _skipped_files(named: Path | None, simulate: bool) -> list[str]:
    """The names in the config's folder that are not read. The user is told of them."""
    folder = named or Path(DEFAULT_CONFIG)
    if not folder.is_dir() or (simulate and not named):
        return []
    skipped = sorted(file.name for file in folder.iterdir() if not is_read(file))
    if skipped:
        options.notice(f"skipped {', '.join(skipped)} in {folder}: only NAME.toml files are read")
    return skipped


def _survey(config: list[BusSpec], discover: bool) -> Survey:
    """The config's buses as written; or with `discover`, with what udev and the kernel add."""
    if not discover:
        return Survey([Placement(bus, bus.device) for bus in config])
    missing = sysfs.without_nodes()
    board = survey(config, [*sysfs.present(), *missing])
    for node in missing:
        options.notice(f"{node.path} is not there yet; the udev rules or the daemon make it")
    return board


def _initial_warnings(board: Survey) -> list[str]:
    """A warning for each chip whose `initial` codes are more than a fallback."""
    warnings = []
    for chip in (chip for placement in board.placements for chip in placement.spec.chips):
        keys = [key for key in ("initial", "initial_vcom") if getattr(chip, key) is not None]
        if keys and chip.part.bus == "i2c":
            warnings.append(
                f"{chip.label}: the codes of {' and '.join(keys)} override the calibration in its "
                "EEPROM at every boot; remove them from the config of a calibrated unit"
            )
    return warnings


def _node_warnings(bus: BusSpec) -> list[str]:
    """A warning for each of a bus's paths that names, or links to, a node of another kind."""
    paths = [("device", bus.device, bus.kind), *(("gpio", gpio.chip, "gpio") for gpio in bus.gpios)]
    return [
        f"{bus.origin}: {key}: {path} is {what}, but {_NODES[needed][0]} is needed; correct it"
        for key, path, needed in dict.fromkeys(paths)
        for kind, (what, ending) in _NODES.items()
        if path and kind != needed and re.search(ending, os.path.realpath(path))
    ]


def run(args: argparse.Namespace) -> int:
    if args.path and not args.spec and is_spec(args.path):
        args.spec, args.path = args.path, None
    spec = options.spec_of(args)
    config_path = args.path or args.config
    config = options.load_config(config_path, args.simulate)
    skipped = _skipped_files(config_path, args.simulate)
    board = _survey(config, args.discover)
    buses = _describe_buses(board)
    warnings = [observation.detail for observation in band_gap.described(board.placements)]
    warnings += _initial_warnings(board)
    warnings += [line for placed in board.placements for line in _node_warnings(placed.spec)]
    panel = None
    if spec.path:
        board_is_named = config_path or args.simulate or args.discover
        described = [placement.spec for placement in board.placements]
        panel = describe_panel(spec, described, None if board_is_named else args.mount)
    if args.json:
        record = {
            "buses": buses,
            "problems": board.problems,
            "skipped": skipped,
            "warnings": warnings,
        }
        options.print_json({**record, "spec": panel} if panel else record)
    else:
        for bus in buses:
            _print_bus(bus)
        if panel:
            print_panel(panel)
        elif not buses:
            print("No buses are described.")
    for warning in warnings:
        options.notice(f"warning: {warning}")
    for problem in board.problems:
        options.notice(problem)
    return 2 if board.problems else 0
