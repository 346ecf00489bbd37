"""Set VCOM for the least flicker, by measuring. Nothing is stored.

It searches outwards from the present VCOM. The minimum is proved: flicker must rise on both sides
of it, clear of the meter's scatter. If it does not, or on any error, the old code is put back, and
the exit status is 1.

Example:
  gammafs vcom cluster --meter ca410:/dev/ttyACM0 --show fb --inversion auto
  gammafs vcom upper lower --vcom taps --taps 0,32,64,128,192,224,255 --meter sim
"""

import argparse

from gammafs.cli.shared import session
from gammafs.cli.shared.panel_options import add_bits, add_flicker, add_taps
from gammafs.records import VcomRecord


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "label",
        nargs="*",
        metavar="LABEL",
        help="the chip that makes VCOM; with --vcom, the panel's chips (default: the spec's)",
    )
    session.add_arguments(parser)
    add_flicker(parser, "dot")
    add_taps(parser)
    add_bits(parser)


def run(args: argparse.Namespace) -> int:
    return session.Session[VcomRecord](args).run(_search)


def _search(run: session.Session[VcomRecord]) -> None:
    from gammafs.api.runs.vcom import set_vcom

    set_vcom(run, run.args.label)
