"""The arguments of the commands whose patterns are judged by eye: `pattern` and `trim`."""

import argparse

from gammafs.cli.shared import options
from gammafs.cli.shared.panel_options import add_timeout
from gammafs.inversions import INVERSIONS
from gammafs.lab import screens
from gammafs.lab.screens.patterns import Pattern


def add_screen(parser: argparse.ArgumentParser, required: bool, grey_of: str) -> None:
    """Add --show, --grey, --inversion and --timeout. `grey_of` names the patterns with a grey."""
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
        choices=list(INVERSIONS),
        help="the panel's, which decides the flicker pattern (default: dot)",
    )
    add_timeout(parser, "a command:CMD")


def flicker_pattern(args: argparse.Namespace) -> Pattern:
    """The flicker pattern that the options and the spec ask for.

    Without a meter nothing finds the inversion, so a spec's `auto` gives the default.
    """
    spec = options.spec_of(args)
    inversion = spec.inversion if spec.inversion in INVERSIONS else "dot"
    return Pattern("flicker", spec.bits, spec.flicker_grey, inversion)


def screen_of(
    args: argparse.Namespace, wiring: dict[str, str] | None = None
) -> screens.PatternScreen:
    """The screen that --show or the spec names. `wiring` has more options for a simulated one."""
    spec = options.spec_of(args)
    spec.require("show")
    wiring = spec.for_simulator() | (wiring or {})
    with spec.blaming("show"):
        return screens.choose_pattern_screen(spec.show, spec.bits, spec.timeout, args.mount, wiring)
