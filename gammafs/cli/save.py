"""Write the present codes and voltages to a profile, a CSV file that `apply` reads.

Example:
  gammafs save before.csv
"""

import argparse
import json

from gammafs.cli import options
from gammafs.client.change import table_problem
from gammafs.client.output import write_output
from gammafs.client.profile import Setting, format_profile
from gammafs.client.tree import Tree
from gammafs.errors import BadInput


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="default: standard output")
    parser.add_argument("-o", "--output", metavar="FILE", help="the same as FILE")
    parser.add_argument(
        "--device", action="append", default=[], metavar="LABEL", help="only this chip; repeatable"
    )
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    tree = Tree(args.mount)
    if any(line.label == args.file for line in tree.chips()):
        raise BadInput(f"{args.file} is a chip; pick it with --device, or write ./{args.file}")
    settings = []
    for device in tree.devices(args.device):
        codes = device.codes()
        settings += [Setting(device, channel, code) for channel, code in enumerate(codes)]
        if problem := table_problem(device, codes):
            options.notice(f"warning: apply will refuse this as it is: {device.label}: {problem}")
    if args.json:
        text = json.dumps([setting.as_row() for setting in settings], indent=2) + "\n"
    else:
        text = format_profile(settings)
    write_output(args.output or args.file or "-", text.encode())
    return 0
