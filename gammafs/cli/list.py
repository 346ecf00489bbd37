"""List every described chip, and say why if it is not attached.

Example:
  gammafs list --json
"""

import argparse
from dataclasses import asdict, astuple

from gammafs.cli.shared import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    status = options.open_board(args).status()
    if args.json:
        options.print_json([asdict(line) for line in status])
    else:
        options.print_table([("LABEL", "PART", "DEVICE", "STATE", "DETAIL"), *map(astuple, status)])
    return 0
