"""Compare a profile with the chips, or with another profile.

Each line leads from the first profile's value to the chip's, or to the second profile's. Against
the chips, only the channels that the profile names are compared. Between two profiles, a channel
that only one of them names is a difference. Voltages are compared as their nearest codes.

The exit status is 0 if they are the same, and 1 if they differ.

Example:
  gammafs diff before.csv
  gammafs diff datasheet.csv tuned.csv --device cluster --no-vcom
"""

import argparse
from dataclasses import asdict

from gammafs.cli.shared import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="PROFILE", help="a profile, or - for standard input")
    parser.add_argument("other", nargs="?", metavar="PROFILE", help="default: the chips")
    parser.add_argument(
        "--no-vcom", action="store_true", help="leave out VCOM, which is trimmed for each unit"
    )
    options.add_profile_options(parser)
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    board = options.open_board(args)
    compared = board.diff(
        args.file, args.other, vcom=not args.no_vcom, **options.profile_options(args)
    )
    if args.json:
        options.print_json({"same": compared.same, **asdict(compared)})
    else:
        for line in dict.fromkeys(map(options.columns_used, compared.columns)):
            print(line)
        options.print_differences(compared.differences, board)
        print(f"{len(compared.differences)} of {compared.channels} channels differ")
    return 0 if compared.same else 1
