"""`gammafs curve` on a table of grey against luminance: one step of `tune`, without a meter."""

import argparse
import sys
from collections.abc import Sequence

from gammafs.cli.shared import options
from gammafs.cli.shared.panel_options import check_taps
from gammafs.client.files import format_of, write_output
from gammafs.client.profiles.profile import encode_profile
from gammafs.client.tree import Device
from gammafs.lab.curves.measurements import Measurements
from gammafs.lab.gamma.one_step import step_from_table
from gammafs.lab.ladder import check_ends
from gammafs.lab.maths.targets import Target


def run(args: argparse.Namespace, devices: Sequence[Device], table: Measurements) -> int:
    """Write the profile for a table of greys, and report it. The status is 1 if there is advice."""
    if args.centre or args.swing or args.volts_from:
        options.notice(
            f"{table.sheet.name} is a table of grey against luminance, so each pair of taps keeps "
            "its own middle; --centre, --swing and --volts-from are not used"
        )
    spec = options.spec_of(args)
    white = check_taps(args, devices)
    with spec.blaming("taps"):
        check_ends(spec.taps, white)
    target = Target.named(spec.gamma, white)
    normally_white = spec.normally == "white" if spec.normally else None
    step = step_from_table(table, devices, spec.channels, spec.taps, target, normally_white)
    kind = "normally white" if step.normally_white else "normally black"

    if args.output != "-" or not args.json:
        write_output(args.output, encode_profile(step.settings, format_of(args.output)))
    if args.json:
        options.print_json(
            {
                "panel": kind,
                "columns": table.sheet.titles,
                "advice": step.advice,
                "target": str(step.target),
                "before": step.before.as_record(),
                "expected_rms_error": step.expected_rms_error,
                "profile": [setting.as_row() for setting in step.settings],
            }
        )
    else:
        print(
            options.columns_used(table.sheet.titles),
            f"{kind} panel, target {step.target}",
            f"the table, taken to be of the present codes: {step.before}",
            f"expected: about {step.expected_rms_error:.1f} grey levels RMS; "
            "measure again to confirm it",
            sep="\n",
            file=sys.stderr if args.output == "-" else sys.stdout,
        )
    for line in step.advice:
        options.notice(line)
    return 1 if step.advice else 0
