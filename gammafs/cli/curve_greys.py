"""`gammafs curve` on a table of grey against luminance: one step of `tune`, without a meter."""

import argparse
import sys
from collections.abc import Sequence

import numpy as np

from gammafs.cli import options
from gammafs.cli.panel_options import check_end_taps
from gammafs.client.output import format_of, write_output
from gammafs.client.profile import encode_profile
from gammafs.client.tree import Device
from gammafs.errors import BadInput, Failure
from gammafs.lab.grading import Grade, check_contrast, check_rising
from gammafs.lab.measurements import Measurements
from gammafs.lab.model import Model, Reading, Scale, seems_normally_white, sweep_at
from gammafs.lab.pairs import Ladder, Outputs
from gammafs.lab.targets import Target
from gammafs.lab.tuning import next_codes

_REPEATS_WITHIN = 0.1


def _readings(table: Measurements, white: int) -> list[Reading]:
    name = table.sheet.name
    greys, group = np.unique(table.drive, return_inverse=True)
    if (greys[0], greys[-1]) != (0, white):
        raise BadInput(
            f"{name}: its greys run from {greys[0]:g} to {greys[-1]:g}, and must run from 0 to "
            f"{white}; is --bits right?"
        )
    means = np.bincount(group, table.levels) / np.bincount(group)
    apart = np.abs(table.levels - means[group]) - _REPEATS_WITHIN * (means[group] + means[-1] / 100)
    if apart.max() > 0:
        raise table.sheet.rows[int(np.argmax(apart))].error(
            "this grey has other readings that are far from this one; "
            "keep one sweep, of white and not of a colour"
        )
    readings = [Reading(int(grey), float(level)) for grey, level in zip(greys, means, strict=True)]
    try:
        check_contrast(means[0], means[-1])
        check_rising(readings, means[-1])
    except Failure as failure:
        raise BadInput(f"{name}: {failure}") from None
    return readings


def _gaps(readings: Sequence[Reading], taps: Sequence[int], white: int) -> list[str]:
    """A tap that no reading is near can only be guessed."""
    return [
        f"no grey near tap {tap} was measured, so it is a guess; measure grey {tap} too"
        for before, tap, after in zip(taps, taps[1:], taps[2:], strict=False)
        if min(abs(r.grey - tap) for r in readings) > max((after - before) / 4, white / 64)
    ]


def run(args: argparse.Namespace, devices: Sequence[Device], table: Measurements) -> int:
    if args.centre or args.swing or args.volts_from:
        options.notice(
            f"{table.sheet.name} is a table of grey against luminance, so each pair of taps keeps "
            "its own middle; --centre, --swing and --volts-from are not used"
        )
    white, taps = check_end_taps(args, devices), sorted(args.taps)
    readings = _readings(table, white)
    ladder = Ladder(Outputs(devices), len(taps), args.channels)
    present = ladder.outputs.start
    scale = Scale(Target.named(args.gamma, white), readings, table.candelas)
    swings = ladder.swings(present)
    normally_white = (
        args.normally == "white"
        if args.normally
        else seems_normally_white(taps, swings, readings, scale)
    )
    if normally_white is None:
        raise BadInput(
            f"{table.sheet.name} does not show whether more voltage makes this panel darker or "
            "brighter; give --normally white (TN) or --normally black (VA, IPS)"
        )
    way = "white" if normally_white else "black"
    model = Model(taps, sweep_at(swings, readings, normally_white), scale)
    codes = next_codes(ladder, model, normally_white, present)
    errors = model.errors(ladder.swings(codes)[:: -1 if normally_white else 1])
    expected, before = float(np.sqrt(np.mean(errors**2))), Grade.of(readings, scale)
    settings, advice = ladder.settings(codes), _gaps(readings, taps, white)

    if args.output != "-" or not args.json:
        write_output(args.output, encode_profile(settings, format_of(args.output)))
    if args.json:
        options.print_json(
            {
                "panel": f"normally {way}",
                "columns": table.sheet.titles,
                "advice": advice,
                "target": str(scale.target),
                "before": before.as_record(),
                "expected_rms_error": expected,
                "profile": [setting.as_row() for setting in settings],
            }
        )
    else:
        print(
            options.columns_used(table.sheet.titles),
            f"normally {way} panel, target {scale.target}",
            f"the table, taken to be of the present codes: {before}",
            f"expected: about {expected:.1f} grey levels RMS; measure again to confirm it",
            sep="\n",
            file=sys.stderr if args.output == "-" else sys.stdout,
        )
    for line in advice:
        options.notice(line)
    return int(bool(advice))
