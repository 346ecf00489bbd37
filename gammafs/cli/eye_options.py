"""The arguments of the commands whose patterns are judged by eye: `pattern` and `trim`."""

import argparse

from gammafs.cli.panel_options import quantity
from gammafs.errors import BadInput
from gammafs.lab import screens


def add_screen(parser: argparse.ArgumentParser, required: bool, grey_of: str) -> None:
    add = parser.add_argument
    add(
        "--show",
        required=required,
        metavar="SCREEN",
        help=f"what puts patterns on the panel: {screens.PATTERN_FORMS}",
    )
    add(
        "--grey",
        "--gray",
        type=int,
        metavar="N",
        help=f"the grey level of {grey_of} (default: 127 of 255)",
    )
    add(
        "--inversion",
        type=str.lower,
        choices=list(screens.INVERSIONS),
        help="the panel's, which decides the flicker pattern (default: dot)",
    )
    add(
        "--timeout",
        type=quantity({"": 1, "s": 1, "ms": 0.001}, 0.1, 3600, "seconds from 0.1 to 3600"),
        default=45.0,
        metavar="SECONDS",
        help="how long a command:CMD may take to show a pattern (default: 45)",
    )


def flicker_grey(args: argparse.Namespace) -> int:
    white: int = (1 << args.bits) - 1
    grey: int = white // 2 if args.grey is None else args.grey
    if not 0 < grey <= white:
        raise BadInput(f"--grey: give 1 to {white}")
    return grey


def screen_of(
    args: argparse.Namespace, wiring: dict[str, str] | None = None
) -> screens.PatternScreen:
    return screens.choose_pattern_screen(args.show, args.bits, args.timeout, args.mount, wiring)
