"""Save a simulated bus's trace as a VCD waveform, for PulseView or sigrok-cli.

Example:
  gammafs vcd upper -o upper.vcd
"""

import argparse

from gammafs.cli.shared import options
from gammafs.client.files import write_output
from gammafs.client.trace import parse_trace
from gammafs.client.tree import AttributeFolder, Tree
from gammafs.errors import BadInput
from gammafs.text import quote


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", metavar="BUS|LABEL", help="the bus to draw, as sim/ names it, or a chip on it"
    )
    parser.add_argument(
        "-o",
        "--output",
        default="-",
        metavar="FILE",
        help="where to write the waveform (default: standard output)",
    )
    options.add_mount(parser)


def run(args: argparse.Namespace) -> int:
    from gammafs.lab.plots.waveform import i2c_vcd, spi_vcd

    tree = Tree(args.mount)
    if not tree.simulated:
        raise BadInput("only simulated buses have a trace; start the daemon with --simulate")
    folders = {path.name: path for path in (tree.mount / "sim").iterdir() if path.is_dir()}
    if args.name not in folders:
        raise BadInput(f"nothing is called {quote(args.name)}; use {', '.join(folders)}")
    path = folders[args.name]
    # A chip's folder has a link to its bus's.
    bus = AttributeFolder(args.name, path / "bus" if (path / "bus").exists() else path)
    transfers = parse_trace(bus.read("trace"))
    if bus.read("kind") == "spi":
        vcd = spi_vcd(transfers, int(bus.read("speed_hz")))
    else:
        vcd = i2c_vcd(transfers)
    write_output(args.output, vcd.encode())
    return 0
