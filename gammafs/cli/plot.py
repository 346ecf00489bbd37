"""Draw the outputs as PNG or SVG. With a panel's table, draw achieved against target response.

Example:
  gammafs plot upper lower --panel panel.csv --centre 7.5 --taps 0,64,128,192,255 -o curve.png
"""

import argparse

from gammafs.cli import options
from gammafs.cli.panel_options import add_panel_arguments, read_response
from gammafs.client.output import write_output
from gammafs.client.profile import load_profile
from gammafs.client.tree import Tree
from gammafs.errors import BadInput


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("labels", nargs="*", metavar="LABEL", help="default: every chip")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="a .png or .svg")
    parser.add_argument("--profile", metavar="FILE", help="draw it as if this were applied")
    parser.add_argument("--panel", metavar="TABLE", help="the panel's measurements")
    options.add_device(parser)
    add_panel_arguments(parser, required=False)
    options.add_mount(parser)


def run(args: argparse.Namespace) -> int:
    file_format = options.picture_format(args.output)
    if not args.panel and (args.taps or args.centre):
        raise BadInput("--taps and --centre need --panel")
    from gammafs.lab.plot import render

    tree = Tree(args.mount)
    settings = []
    if args.profile:
        # --column and --sheet are for the panel's table, if there is one.
        picks = None if args.panel else options.picks(args)
        profile = load_profile(args.profile, tree, True, args.device, picks)
        settings = profile.settings
        for note in (options.columns_used(profile.columns), *profile.notes):
            options.notice(f"{args.profile}: {note}")
    devices = tree.devices(args.labels or [setting.device.label for setting in settings])
    codes = {device: device.codes() for device in devices}
    for setting in settings:
        if setting.device in codes:
            codes[setting.device][setting.channel] = setting.code
    response = read_response(args, devices) if args.panel else None
    if response:
        options.notice(f"{args.panel}: {options.columns_used(response.columns)}")
    write_output(args.output, render(codes, response, file_format))
    return 0
