"""Reads the panel's table for `curve` and `plot`, and fits one of volts against transmission."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from gammafs.cli.shared import options
from gammafs.cli.shared.panel_options import check_taps
from gammafs.client.tree import Device
from gammafs.errors import BadInput
from gammafs.parts import PARTS

if TYPE_CHECKING:
    from gammafs.lab.curves.measurements import Measurements
    from gammafs.lab.curves.response import Response


def _refuse_pin_volts(table: "Measurements", devices: Sequence[Device], centre: float) -> None:
    """Refuse a table whose volts look to be measured from ground, and not from the centre.

    They do if the chips could make them as pin voltages, but could not swing that far.
    """
    top, bottom = devices[0].volts(PARTS[devices[0].part].steps), devices[-1].volts(0)
    reach = min(top - centre, centre - bottom)
    low, high = table.drive.min(), table.drive.max()
    if low > 0 and max(high - centre, centre - low) <= 1.05 * reach < high:
        raise BadInput(
            f"{table.sheet.name}: {low:g} to {high:g} V may be pin voltages, since the chips swing "
            f"only {reach:.1f} V from the centre; give --volts-from ground if they are, "
            "or --volts-from centre if they are not"
        )


def read_table(args: argparse.Namespace) -> "Measurements":
    """Read the panel's table from `args.panel`, and print the notes on how it was read."""
    from gammafs.lab.curves.measurements import read_measurements

    table = read_measurements(args.panel, options.picks(args), options.spec_of(args).top_grey)
    for note in table.sheet.notes:
        options.notice(f"{args.panel}: {note}")
    return table


def fit_response(
    args: argparse.Namespace, devices: Sequence[Device], table: "Measurements"
) -> "Response":
    """Fit a panel's table of volts, and join it with the spec's target and taps."""
    from gammafs.lab.curves.response import Response, wire_taps
    from gammafs.lab.curves.transmission import fit_panel
    from gammafs.lab.maths.targets import Target

    spec = options.spec_of(args)
    if not spec.taps or spec.centre is None:
        lacking = [] if spec.taps else ["--taps"]
        if spec.centre is None:
            lacking.append("--centre")
        raise BadInput(f"a table of volts needs {' and '.join(lacking)}")
    white = check_taps(args, devices)
    if args.volts_from is None:
        _refuse_pin_volts(table, devices, spec.centre)
    zero = spec.centre if args.volts_from == "ground" else 0.0
    panel = fit_panel(table, args.swing and tuple(args.swing), zero)
    if spec.normally and panel.normally_white != (spec.normally == "white"):
        raise BadInput(f"{args.panel} is not the table of a normally {spec.normally} panel")
    target = Target.named(spec.gamma, white).on_panel(panel.black, panel.white, table.candelas)
    taps = wire_taps(spec.taps, panel.normally_white, devices, spec.channels)
    return Response(panel, target, taps, spec.centre, table.sheet.titles)
