"""Set outputs from a profile: a table with the columns device, channel, and code or volts.

It may be CSV or .xlsx, a panel datasheet's table, or have a row or a column for each chip.

Everything is checked before anything is written, and a write that fails undoes the earlier ones.
Channels that the profile does not name keep their codes.

Example:
  gammafs apply curve.csv --dry-run
  gammafs apply datasheet.xlsx --device cluster
"""

import argparse

from gammafs.cli import options
from gammafs.client.change import Change
from gammafs.client.profile import Setting, load_profile
from gammafs.client.tree import Tree


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the profile, or - for standard input")
    parser.add_argument(
        "--vcom", action="store_true", help="set VCOM too, which is trimmed for each unit"
    )
    parser.add_argument("--dry-run", action="store_true", help="only show the differences")
    options.add_profile_options(parser)
    options.add_mount(parser)
    options.add_json(parser)


def _value(setting: Setting) -> str:
    volts = setting.device.known_volts(setting.code)
    return f"{setting.code}" + ("" if volts is None else f" ({volts:.3f} V)")


def run(args: argparse.Namespace) -> int:
    tree = Tree(args.mount)
    profile = load_profile(args.file, tree, args.vcom, args.device, options.picks(args))
    change = Change(tree, profile.settings)
    for note in profile.notes:
        options.notice(note)
    labels = [device.label for device in profile.skipped]
    if labels:
        options.notice(f"skipped VCOM of {', '.join(labels)}; give --vcom to set it")
    if not args.dry_run:
        with options.interrupt_as_failure():
            change.write()
        for device in change.after:
            if device.powered_down:
                options.notice(f"{device.label} is powered down; the codes show when it wakes")
    differences = change.differences()
    if args.json:
        changes = [
            {**new.as_row(), "old_code": old.code, "old_volts": old.as_row()["volts"]}
            for old, new in differences
        ]
        options.print_json(
            {
                "written": not args.dry_run,
                "changes": changes,
                "skipped_vcom": labels,
                "columns": profile.columns,
            }
        )
        return 0
    print(options.columns_used(profile.columns))
    if args.dry_run:
        options.print_table(
            [
                (new.device.label, new.name, _value(old), "->", _value(new))
                for old, new in differences
            ]
        )
    verb = "would change" if args.dry_run else "changed"
    print(f"{len(differences)} of {len(profile.settings)} channels {verb}")
    return 0
