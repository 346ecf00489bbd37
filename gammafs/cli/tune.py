"""Move the taps until the panel's greys follow the target, by measuring. Nothing is stored.

Set VCOM first, since it changes the greys. `tune` starts from the present codes, which must give a
picture. Black and white stay where they are, and so does the midpoint of each tap's two voltages.
If the result is outside the tolerance, the better of the old and new codes is left, and the exit
status is 1. On any error the old codes are put back.

Example:
  gammafs tune cluster --taps 0,32,64,128,192,224,255 --meter ca410:/dev/ttyACM0 --show fb
"""

import argparse

from gammafs.cli.shared import options, session
from gammafs.cli.shared.panel_options import add_room_light, add_taps, add_target, add_tolerance
from gammafs.client.files import format_of
from gammafs.client.profiles.profile import encode_profile
from gammafs.errors import BadInput, Failure
from gammafs.lab.ladder import gamma_settings
from gammafs.records import TuneRecord


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_labels(parser)
    add_taps(parser)
    add_target(parser)
    add_room_light(parser)
    add_tolerance(parser)
    session.add_arguments(parser)
    add("-o", "--output", metavar="PROFILE", help="write the codes that are left on the chips")
    session.add_report(parser)


def run(args: argparse.Namespace) -> int:
    return session.Session[TuneRecord](args).run(_tune, _save)


def _tune(run: session.Session[TuneRecord]) -> Failure | None:
    from gammafs.api.runs.tune import tune

    args = run.args
    if args.json and args.output == "-":
        raise BadInput("--json and -o - cannot share standard output")
    format_of(args.output or "-")
    session.check_files(args)
    return tune(run)


def _save(run: session.Session[TuneRecord]) -> None:
    if (path := run.args.output) and run.outputs:
        settings = gamma_settings(run.outputs.now)
        run.write(path, lambda: encode_profile(settings, format_of(path)))
