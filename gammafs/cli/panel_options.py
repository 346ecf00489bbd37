"""The arguments that describe a panel and its source driver, for `curve` and `plot`."""

import argparse
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from gammafs.cli import options
from gammafs.client.tree import Device
from gammafs.errors import BadInput

if TYPE_CHECKING:
    from gammafs.lab.taps import Response


def _items(text: str) -> list[str]:
    return re.findall(r"[^,;\s]+", text)


def _greys(text: str) -> list[int]:
    greys = [int(item) if item.isdecimal() else -1 for item in _items(text)]
    if len(greys) < 2 or min(greys) < 0 or len(set(greys)) < len(greys):
        raise argparse.ArgumentTypeError("give two or more different grey levels, as in 0,64,255")
    return greys


def _volts(text: str) -> float:
    if not re.fullmatch(r"\d+([.,]\d*)?", text) or float(text.replace(",", ".")) > 19:
        raise argparse.ArgumentTypeError("give volts from 0 to 19, as in 7.5")
    return float(text.replace(",", "."))


def _gamma(text: str) -> float | None:
    if text.lower() == "srgb":
        return None
    if not re.fullmatch(r"\d([.,]\d*)?", text) or not 0.5 <= float(text.replace(",", ".")) <= 5:
        raise argparse.ArgumentTypeError("give a gamma from 0.5 to 5, or srgb")
    return float(text.replace(",", "."))


def add_panel_arguments(parser: argparse.ArgumentParser, required: bool) -> None:
    add = parser.add_argument
    add("--taps", type=_greys, required=required, metavar="GREYS", help="as in 0,32,128,224,255")
    add(
        "--centre",
        "--center",
        type=_volts,
        required=required,
        metavar="VOLTS",
        help="the voltage that the two polarities mirror about",
    )
    add("--gamma", "--target", type=_gamma, default=2.2, help="a number, or srgb (default: 2.2)")
    add(
        "--bits",
        type=int,
        choices=range(4, 13),
        default=8,
        metavar="N",
        help="of grey (default: 8)",
    )
    add(
        "--swing",
        type=_volts,
        nargs=2,
        metavar=("LEAST", "MOST"),
        help="volts from the centre at the two ends of the grey scale (default: the table's)",
    )
    add(
        "--channels",
        type=_items,
        default=[],
        metavar="NAMES",
        help="the taps' channels, from the highest voltage down (default: each chip's first)",
    )


def read_response(args: argparse.Namespace, devices: Sequence[Device]) -> "Response":
    from gammafs.lab.panel import read_panel
    from gammafs.lab.taps import Response, Target, wire_taps

    if args.taps is None or args.centre is None:
        raise BadInput("a panel's table needs --taps and --centre too")
    if len(devices) not in (1, 2) or len(devices) < len(args.labels):
        raise BadInput("name one chip, or an upper and a lower one")
    white = (1 << args.bits) - 1
    if max(args.taps) > white:
        raise BadInput(f"--taps: {max(args.taps)} is above {args.bits}-bit white; give --bits")
    if max(args.taps) <= white // 2:
        options.notice(
            f"the highest tap is {max(args.taps)} of {white}; is --bits {args.bits} right?"
        )
    panel = read_panel(args.panel, args.swing and tuple(args.swing))
    taps = wire_taps(args.taps, panel.normally_white, devices, args.channels)
    return Response(panel, Target(args.gamma, white), taps, args.centre)
