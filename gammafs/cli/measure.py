"""Show greys and read the meter. No output is changed.

It writes grey against luminance, and reports the fitted gamma, the contrast and the error from the
target. `curve` can take the table. A reading that looks wrong is taken again, and a slow drift of
the backlight is corrected for.

Example:
  gammafs measure --meter ca410:/dev/ttyACM0 --show fb -o greys.csv
"""

import argparse
import json

from gammafs.cli.shared import session
from gammafs.cli.shared.panel_options import add_room_light, add_target, greys
from gammafs.client.files import format_of, format_table, write_output
from gammafs.records import MeasureRecord


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    session.add_arguments(parser)
    add_target(parser)
    add_room_light(parser)
    add("--steps", type=int, default=33, metavar="N", help="evenly spaced greys (default: 33)")
    add("--greys", type=greys, help="these greys instead; black and white are always read")
    add("-o", "--output", default="-", metavar="FILE", help="default: standard output")
    session.add_report(parser)


def run(args: argparse.Namespace) -> int:
    return session.Session[MeasureRecord](args).run(_measure, _save)


def _measure(run: session.Session[MeasureRecord]) -> None:
    from gammafs.api.runs.measure import measure

    args = run.args
    format_of(args.output)
    session.check_files(args)
    measure(run, steps=args.steps, greys=args.greys)


def _save(run: session.Session[MeasureRecord]) -> None:
    """Write the table of greys to its file, or else to standard output unless --json has that."""
    path, entries = run.args.output, run.record["greys"]
    titles = "grey", "luminance (cd/m2)" if run.record["in_candelas"] else "luminance (relative)"

    def table(file_format: str) -> bytes:
        if file_format == "json":
            return (json.dumps(entries, indent=2) + "\n").encode()
        rows = [(entry["grey"], entry["luminance"]) for entry in entries]
        return format_table([titles, *rows], file_format, ".6g")

    written = path != "-" and run.write(path, lambda: table(format_of(path)))
    if not written and not run.args.json:
        write_output("-", table("csv"))
