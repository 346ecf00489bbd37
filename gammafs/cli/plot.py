"""Draw the outputs as PNG or SVG. With a panel's table, draw achieved against target response.

Several profiles are drawn together, each in its own colour.

Example:
  gammafs plot --profile before.csv --profile tuned.csv -o both.png
  gammafs plot upper lower --panel panel.csv --centre 7.5 --taps 0,64,128,192,255 -o curve.png
"""

import argparse
from collections.abc import Sequence

from gammafs.api.profiles import as_if_applied, load_to_compare
from gammafs.cli.shared import options
from gammafs.cli.shared.panel_options import add_panel_arguments
from gammafs.cli.shared.panel_table import fit_response, read_table
from gammafs.client.files import picture_format, write_output
from gammafs.client.profiles.profile import Profile
from gammafs.client.spec.model import Spec
from gammafs.client.tree import Tree
from gammafs.client.wiring import ONE_OR_TWO_CHIPS
from gammafs.errors import BadInput


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "labels", nargs="*", metavar="LABEL", help="default: the spec's chips, or every chip"
    )
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="a .png or .svg")
    parser.add_argument(
        "--profile",
        action="append",
        default=[],
        metavar="FILE",
        help="draw it as if this were applied; repeatable",
    )
    parser.add_argument("--panel", metavar="TABLE", help="the panel's luminance against volts")
    options.add_device(parser)
    add_panel_arguments(parser)
    options.add_spec(parser)
    options.add_mount(parser)


def _labels(args: argparse.Namespace, spec: Spec, profiles: Sequence[Profile]) -> Sequence[str]:
    """The labels of the chips to draw. An empty list stands for every chip."""
    given: list[str] = args.labels or (args.device if profiles else [])
    if given:
        return given
    # A panel's response needs its chips, in their order.
    if args.panel and spec.chips:
        return spec.chips
    in_profiles = [setting.device.label for profile in profiles for setting in profile.settings]
    return in_profiles or spec.chips


def run(args: argparse.Namespace) -> int:
    file_format = picture_format(args.output)
    if not args.panel and (args.taps or args.centre):
        raise BadInput("--taps and --centre need --panel")
    from gammafs.lab.plots.voltages import render_several

    tree, spec = Tree(args.mount), options.spec_of(args)
    spec.check_board(tree)
    paths = list(dict.fromkeys(args.profile))
    # --column and --sheet are for the panel's table, if there is one.
    columns, sheet = (None, None) if args.panel else (dict(args.column), args.sheet)
    loaded = load_to_compare(tree, paths, True, args.device, columns, sheet, spec)
    profiles = dict(zip(paths, loaded, strict=True))
    for path, profile in profiles.items():
        for note in (options.columns_used(profile.columns), *profile.notes):
            options.notice(f"{path}: {note}")
    devices = tree.devices(_labels(args, spec, loaded))
    if args.panel and len(devices) < len(args.labels):
        raise BadInput(ONE_OR_TWO_CHIPS)
    present = {device: device.codes() for device in devices}
    drawn = {path: as_if_applied(profile, present) for path, profile in profiles.items()}
    response = None
    if args.panel:
        table = read_table(args)
        if table.by_grey:
            raise BadInput(
                f"{table.sheet.name} is a table of grey against luminance, and --panel needs volts "
                "to work out the response to the codes; 'gammafs curve' takes a table of greys, "
                "and --profile draws the profile that it writes"
            )
        response = fit_response(args, devices, table)
        options.notice(f"{args.panel}: {options.columns_used(response.columns)}")
    taps = options.open_board(args).known_taps()
    write_output(args.output, render_several(drawn or {"": present}, response, file_format, taps))
    return 0
