"""List the unit's presets, or switch its chips to one, all or none. Nothing is stored.

A preset is a named table of this unit's own codes, VCOM included. 'gammafs store --preset' and
'gammafs calibrate --preset' make one. In the list, a star marks the preset that a chip holds now.

Example:
  gammafs preset
  gammafs preset dicom
  gammafs preset night --remove --device cluster
"""

import argparse

from gammafs.cli.shared import options
from gammafs.errors import BadInput


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("preset", nargs="?", metavar="NAME", help="the preset to switch to")
    add("--remove", action="store_true", help="remove that preset instead, and move no output")
    add(
        "--device",
        action="append",
        default=[],
        metavar="LABEL",
        help="a chip of the panel; repeatable (default: the spec's, or each that has a preset)",
    )
    options.add_spec(parser)
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    board = options.open_board(args)
    if args.preset is not None:
        with options.interrupt_as_failure():
            if args.remove:
                board.remove_preset(args.preset, *args.device)
            else:
                board.preset(args.preset, *args.device)
        board.notify = lambda _: None  # The warnings have been given once.
    elif args.remove:
        raise BadInput("--remove: give the preset's name")
    chips = board.presets(*args.device)
    if args.json:
        options.print_json(chips)
    elif any(chip["presets"] for chip in chips):
        options.print_table(
            [
                (chip["label"], "*" if name == chip["present"] else " ", name)
                for chip in chips
                for name in chip["presets"]
            ]
        )
    else:
        print("There are no presets.")
    return 0
