"""Move the taps until the panel's greys follow the target, by measuring. Nothing is stored.

It starts from the present codes, which must give a picture. Black and white stay where they are,
and so does the midpoint of each tap's two voltages. If the result is outside the tolerance, the
better of the old and new codes is left, and the exit status is 1. On any error the old codes are
put back.

Example:
  gammafs tune cluster --taps 0,32,64,128,192,224,255 --meter ca410:/dev/ttyACM0 --show fb
"""

import argparse

from gammafs.cli import options, session
from gammafs.cli.panel_options import add_taps, add_target, check_end_taps, quantity
from gammafs.client.output import format_of, write_output
from gammafs.client.profile import encode_profile
from gammafs.errors import BadInput

# As a share of the grey scale. A gamma that is off by 0.16 has this RMS error.
DEFAULT_TOLERANCE = 0.02


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("labels", nargs="+", metavar="LABEL", help="one chip, or upper and lower")
    add_taps(parser, required=True)
    add_target(parser)
    session.add_arguments(parser)
    add(
        "--tolerance",
        type=quantity({"": 1}, 0.001, 4096, "grey levels, as in 2.5"),
        metavar="LEVELS",
        help="the greatest RMS error that passes (default: 5.1 of 255)",
    )
    add("-o", "--output", metavar="PROFILE", help="write the codes that are left on the chips")
    session.add_report(parser)


def run(args: argparse.Namespace) -> int:
    return session.Session(args).run(_tune)


def _tune(run: session.Session) -> str | None:
    from gammafs.lab.pairs import Ladder
    from gammafs.lab.targets import Target
    from gammafs.lab.tuning import Tuner

    args, record = run.args, run.record
    if args.json and args.output == "-":
        raise BadInput("--json and -o - cannot share standard output")
    file_format = format_of(args.output or "-")
    session.check_files(args)
    devices = run.tree().devices(args.labels)
    white = check_end_taps(args, devices)
    outputs = run.take(devices)
    ladder = Ladder(outputs, len(args.taps), args.channels)
    target, tolerance = (
        Target.named(args.gamma, white),
        args.tolerance or round(DEFAULT_TOLERANCE * white, 2),
    )
    record.update(target=str(target), taps=sorted(args.taps), tolerance=tolerance)

    wiring = {"chips": [d.label for d in devices], "taps": args.taps, "channels": args.channels}
    station = run.open({key: "+".join(map(str, values)) for key, values in wiring.items()})
    outcome = Tuner(station, ladder, args.taps, target).run()

    kept = outcome.after if outcome.improved else outcome.before
    record["panel"] = "normally white" if outcome.normally_white else "normally black"
    record.update(kept="new" if outcome.improved else "old", rms_error=kept.rms_error)
    if args.output:
        write_output(args.output, encode_profile(ladder.settings(outputs.now), file_format))
    if args.report:
        from gammafs.lab.report import render

        grades = {"before": outcome.before, "after": outcome.after}
        write_output(
            args.report, render(grades, bool(run.simulated), options.picture_format(args.report))
        )
    run.lines.append(f"{record['panel']} panel, target {target}")
    run.grade("before", outcome.before)
    run.grade("after", outcome.after)
    left = "the new codes are set" if outcome.improved else "the old codes were better, and are set"
    if kept.rms_error > tolerance:
        run.lines.append(f"FAILED: {left}")
        return (
            f"the error of {kept.rms_error:.2f} grey levels RMS is over the tolerance of "
            f"{tolerance:.3g}; the {record['kept']} codes are the better ones, and are left"
        )
    run.lines.append(f"passed, within {tolerance:.3g} grey levels RMS: {left}, and not yet stored")
    return None
