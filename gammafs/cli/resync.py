"""Send chips their codes, settings and powerdown again, after the panel's power was cycled.

No EEPROM is written. If one chip fails, the others are still done, and the exit status is 1.

Example:
  gammafs resync
"""

import argparse

from gammafs.cli import options
from gammafs.client.tree import Folder, Tree
from gammafs.errors import Failure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("labels", nargs="*", metavar="LABEL", help="default: every chip")
    options.add_mount(parser)


def run(args: argparse.Namespace) -> int:
    tree = Tree(args.mount)
    if not args.labels:
        Folder(str(tree.mount), tree.mount).write("resync", 1)
    status = 0
    for label in dict.fromkeys([tree.line(name).label for name in args.labels]):
        try:
            tree.device(label).write("resync", 1)
        except Failure as failure:
            options.notice(str(failure))
            status = 1
    return status
