"""Write the present codes and voltages to a profile, which `apply` reads.

The file is CSV, unless its name ends in .xlsx, .tsv or .json.

Example:
  gammafs save before.csv
"""

import argparse

from gammafs.cli.shared import options
from gammafs.client.files import format_of
from gammafs.errors import BadInput


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="default: standard output")
    parser.add_argument("-o", "--output", metavar="FILE", help="the same as FILE")
    parser.add_argument(
        "--device", action="append", default=[], metavar="LABEL", help="only this chip; repeatable"
    )
    options.add_spec(parser)
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    if args.file and args.output and args.file != args.output:
        raise BadInput(f"give one file, not both {args.file} and -o {args.output}")
    path = args.output or args.file or "-"
    file_format = format_of(path)
    if args.json and file_format != "json":
        if file_format != "csv":
            raise BadInput(f"--json and the name {path} ask for different formats")
        if path.lower().endswith(".csv"):
            options.notice(f"warning: {path} gets JSON, since --json is given")
        file_format = "json"
    board = options.open_board(args)
    if any(line.label == args.file for line in board.tree.chips()):
        raise BadInput(f"{args.file} is a chip; pick it with --device, or write ./{args.file}")
    board.save(path, *args.device, file_format=file_format)
    return 0
