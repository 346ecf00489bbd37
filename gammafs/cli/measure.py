"""Show greys and read the meter. No output is changed.

It writes grey against luminance, and reports the fitted gamma, the contrast and the error from the
target. `curve` can take the table.

Example:
  gammafs measure --meter ca410:/dev/ttyACM0 --show fb -o greys.csv
"""

import argparse
import contextlib
import json

from gammafs.cli import options, session
from gammafs.cli.panel_options import add_target, greys
from gammafs.client.output import format_of, format_table, write_output
from gammafs.errors import BadInput, Failure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    session.add_arguments(parser)
    add_target(parser)
    add("--steps", type=int, default=33, metavar="N", help="evenly spaced greys (default: 33)")
    add("--greys", type=greys, help="these greys instead; black and white are always read")
    add("-o", "--output", default="-", metavar="FILE", help="default: standard output")
    session.add_report(parser)


def run(args: argparse.Namespace) -> int:
    return session.Session(args).run(_measure)


def _measure(run: session.Session) -> None:
    from gammafs.lab.grading import Grade, check_light, check_range, check_rising
    from gammafs.lab.model import Reading, Scale
    from gammafs.lab.targets import Target

    args, white = run.args, (1 << run.args.bits) - 1
    if not 3 <= args.steps <= 4096:
        raise BadInput("--steps: give 3 to 4096")
    if args.greys and max(args.greys) > white:
        raise BadInput(f"--greys: {max(args.greys)} is above {args.bits}-bit white; give --bits")
    even = (round(white * n / (args.steps - 1)) for n in range(args.steps))
    file_format, wanted = format_of(args.output), sorted({0, *(args.greys or even), white})
    session.check_files(args)
    # The meter needs no daemon, but the record is better with the codes that it saw.
    with contextlib.suppress(Failure):
        tree = run.tree()
        run.take(tree.devices([line.label for line in tree.chips() if line.in_tree]))

    station = run.open()
    station.stage, station.planned = "measuring", len(wanted) + 2
    # White comes first too, so that a capped probe is found at once.
    first = Reading(white, station.luminance(white))
    readings = [Reading(0, station.luminance(0))]
    check_light(readings[0].luminance, first.luminance)
    # Black is read again, now that the panel has had longer to come down from white.
    early, *readings = readings + [Reading(grey, station.luminance(grey)) for grey in wanted]
    check_light(readings[0].luminance, readings[-1].luminance)
    check_rising(readings, first.luminance)
    readings.append(first)
    check_range([early, *readings])

    grade = Grade.of(readings, Scale(Target.named(args.gamma, white), readings))
    run.record.update(target=str(grade.scale.target), **grade.as_record())
    run.lines += [f"target: {grade.scale.target}", f"measured: {grade}"]
    titles = ("grey", "luminance (cd/m2)")
    rows = list(zip(wanted, grade.luminance.tolist(), strict=True))
    if file_format == "json":
        entries = [{"grey": grey, "luminance": level} for grey, level in rows]
        write_output(args.output, (json.dumps(entries, indent=2) + "\n").encode())
    elif args.output != "-" or not args.json:
        write_output(args.output, format_table([titles, *rows], file_format, ".6g"))
    if args.report:
        from gammafs.lab.report import render

        picture = render(
            {"measured": grade}, bool(run.simulated), options.picture_format(args.report)
        )
        write_output(args.report, picture)
