"""Send chips their codes, settings and powerdown again, after the panel's power was cycled.

No EEPROM is written. If one chip fails, the others are still done, and the exit status is 1.

Example:
  gammafs resync
"""

import argparse

from gammafs.cli.shared import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("labels", nargs="*", metavar="LABEL", help="default: every chip")
    options.add_mount(parser)


def run(args: argparse.Namespace) -> int:
    options.open_board(args).resync(*args.labels)
    return 0
