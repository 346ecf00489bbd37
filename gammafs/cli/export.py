"""Give a bootloader the SPI frames that set the panel's voltages before Linux starts.

They are the frames that the daemon sends at the next boot. No daemon is needed, and no bus is
touched. Comments name the supply and pin steps, which you must map to the bootloader's GPIOs. An
ISL76534 needs no frames, since it starts from its EEPROM.

The U-Boot script needs CONFIG_CMD_SPI, and its comments need CONFIG_HUSH_PARSER. It also needs a
driver for the SPI controller, and mainline U-Boot has none for a Raspberry Pi's.

Example:
  gammafs export --format u-boot --bus panel=1:0 > gamma.cmd
"""

import argparse
import os
import re
from collections.abc import Sequence
from pathlib import Path

from gammafs import DEFAULT_STATE_DIR
from gammafs.board import sysfs
from gammafs.board.discovery import Placement, survey
from gammafs.cli.shared import options
from gammafs.client.files import write_output
from gammafs.errors import BadInput
from gammafs.text import quote


def _bus(text: str) -> tuple[str, int, int]:
    """Parse --bus into a chain's name, which may be empty, a bus number and a chip select."""
    if not (given := re.fullmatch(r"(?:(.+)=)?([0-9]{1,5})[:.]([0-9]{1,3})", text)):
        raise argparse.ArgumentTypeError("give a bus and a chip select, as in 1:0 or panel=1:0")
    return given[1] or "", int(given[2]), int(given[3])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--format",
        required=True,
        choices=("u-boot", "c"),
        help="what to print: U-Boot's sspi commands, or C arrays",
    )
    options.add_config(parser)
    add(
        "--state-dir",
        type=Path,
        metavar="DIR",
        help=f"where the stored codes are (default: {DEFAULT_STATE_DIR})",
    )
    add(
        "--bus",
        type=_bus,
        action="append",
        default=[],
        metavar="[NAME=]BUS:CS",
        help="the bootloader's numbers for a chain, if not those of its node; repeatable",
    )
    add("--no-discovery", action="store_true", help="use only the buses that the config describes")
    add(
        "-o",
        "--output",
        default="-",
        metavar="FILE",
        help="where to write them (default: standard output)",
    )
    add("--mount", help=argparse.SUPPRESS)  # Every command takes it.


def _numbers(chains: Sequence[Placement], given: Sequence[tuple[str, int, int]]) -> list[list[int]]:
    """Each chain's bus number and chip select: as `given` by --bus, or else from its node."""
    names = [chain.spec.name for chain in chains]
    chosen = {}
    for name, *numbers in given:
        if name not in names and (name or len(names) > 1):
            wrong = f"no chain is called {quote(name)}" if name else "say which chain it is for"
            raise BadInput(f"--bus: {wrong}, as in {names[0]}=1:0; there are {', '.join(names)}")
        chosen[name or names[0]] = numbers
    for name, chain in zip(names, chains, strict=True):
        node = os.path.basename(os.path.realpath(chain.node or "/"))
        if name not in chosen:
            if not (spidev := re.fullmatch(r"spidev([0-9]+)\.([0-9]+)", node)):
                where = chain.node or chain.spec.where
                raise BadInput(f"{where} does not say its numbers; give --bus {name}=BUS:CS")
            chosen[name] = [int(spidev[1]), int(spidev[2])]
    if len(set(map(tuple, chosen.values()))) < len(chosen):
        raise BadInput("--bus: two chains have the same bus and chip select")
    return [chosen[name] for name in names]


def run(args: argparse.Namespace) -> int:
    from gammafs.daemon.boot.formats import c_arrays, u_boot
    from gammafs.daemon.boot.rehearsal import rehearse

    if args.state_dir and not args.state_dir.is_dir():
        raise BadInput(f"--state-dir: {args.state_dir} is no folder")
    nodes = [*sysfs.present(), *sysfs.without_nodes()]
    board = survey(options.load_config(args.config), nodes, not args.no_discovery)
    if board.problems:
        raise BadInput(board.problems[0])
    for placement in board.placements:
        for chip in placement.spec.chips:
            if chip.part.bus == "i2c" and (chip.initial or chip.initial_vcom is not None):
                options.notice(
                    f"warning: {chip.label} gets its initial codes only from the daemon; "
                    "store them, and it has them from power-up"
                )
    chains = [placement for placement in board.placements if placement.spec.kind == "spi"]
    if not chains:
        raise BadInput("no SPI chain is described; give --config")
    numbers = _numbers(chains, args.bus)
    starts = rehearse([chain.spec for chain in chains], args.state_dir or Path(DEFAULT_STATE_DIR))
    wired = [(start, bus, select) for start, (bus, select) in zip(starts, numbers, strict=True)]
    text = c_arrays(wired) if args.format == "c" else u_boot(wired)
    for start in starts:
        for warning in start.warnings:
            options.notice(f"warning: {warning}")
    write_output(args.output, text.encode())
    return 0
