"""Set outputs from a profile: a table with the columns device, channel, and code or volts.

It may be CSV or .xlsx, a panel datasheet's table, or have a row or a column for each chip. A passed
unit's record serves too, and so does a file of stored codes or of a preset.

Everything is checked before anything is written, and a write that fails undoes the earlier ones.
Channels that the profile does not name keep their codes. But on a chip with an `order`, spare
channels move along with the taps as far as the order needs.

Example:
  gammafs apply curve.csv --dry-run
  gammafs apply datasheet.xlsx --device cluster
"""

import argparse
from dataclasses import asdict

from gammafs.cli.shared import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the profile, or - for standard input")
    parser.add_argument(
        "--vcom", action="store_true", help="set VCOM too, which is trimmed for each unit"
    )
    parser.add_argument("--dry-run", action="store_true", help="only show the differences")
    parser.add_argument(
        "--move-spares",
        action="store_true",
        help="the channels after the profile's last are spare, even if they look to be in use",
    )
    options.add_profile_options(parser)
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    with options.interrupt_as_failure():
        board = options.open_board(args)
        applied = board.apply(
            args.file,
            vcom=args.vcom,
            move_spares=args.move_spares,
            dry_run=args.dry_run,
            **options.profile_options(args),
        )
    if args.json:
        options.print_json(asdict(applied))
        return 0
    print(options.columns_used(applied.columns))
    if args.dry_run:
        options.print_differences(applied.changes, board)
    spare = len(applied.spares)
    named = len(applied.changes) - spare
    verb = "would change" if args.dry_run else "changed"
    and_spare = f", and {spare} spare" if spare else ""
    print(f"{named} of {applied.channels} channels {verb}{and_spare}")
    return 0
