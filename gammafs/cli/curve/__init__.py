"""Compute a profile from a panel's measurements. No output is changed.

A table of grey against luminance, measured on the present codes, gives one step of `tune`.
It may also be ArgyllCMS's .ti3, or DCMTK's .lut.

A table of volts (from the centre) against transmission needs --centre. If a tap is out of reach,
or the table is too coarse or noisy to place it, the profile is still written, and the exit status
is 1.

Example:
  gammafs curve greys.csv cluster --taps 0,32,64,128,192,224,255 --normally white -o curve.csv
  gammafs curve panel.csv upper lower --centre 7.5 --taps 0,32,64,128,192,224,255 -o curve.csv
"""

import argparse
import contextlib
import os
import sys
from typing import TYPE_CHECKING

from gammafs.cli.shared import options
from gammafs.cli.shared.panel_options import add_normally, add_panel_arguments
from gammafs.cli.shared.panel_table import fit_response, read_table
from gammafs.client.files import format_of, write_output
from gammafs.client.profiles.profile import Setting, encode_profile
from gammafs.client.tree import Tree
from gammafs.errors import BadInput

if TYPE_CHECKING:
    from gammafs.lab.curves.response import Response
    from gammafs.lab.curves.solve import Curve

_HEADER = ("grey", "positive", "negative", "swing V", "error mV", "DC mV", "error greys", "doubt")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("panel", metavar="TABLE", help="the panel's measurements")
    options.add_labels(parser)
    add_panel_arguments(parser)
    add_normally(parser, "for a table of greys: white for a TN panel, black for VA and IPS")
    parser.add_argument(
        "-o", "--output", default="-", metavar="FILE", help="the profile (default: standard output)"
    )
    options.add_spec(parser)
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gammafs.cli.curve import greys
    from gammafs.lab.curves.solve import compute_curve

    if args.output != "-" and os.path.realpath(args.output) == os.path.realpath(args.panel):
        raise BadInput(f"{args.output} holds the measurements; write the profile to another file")
    file_format = format_of(args.output)
    spec = options.spec_of(args, args.labels)
    spec.require("taps")
    devices = spec.devices(Tree(args.mount))
    table = read_table(args)
    if table.by_grey:
        return greys.run(args, devices, table)
    response = fit_response(args, devices, table)
    curve = compute_curve(response, devices)
    if args.output != "-" or not args.json:
        write_output(args.output, encode_profile(curve.settings, file_format))
    if args.json:
        options.print_json(_record(response, curve))
    else:
        with contextlib.redirect_stdout(sys.stderr if args.output == "-" else sys.stdout):
            _print_report(response, curve)
    for line in curve.out_of_reach:
        options.notice(line)
    if curve.out_of_reach:
        options.notice("narrow --swing, or check that the table's volts are from the centre")
    for line in curve.advice:
        options.notice(line)
    return 1 if curve.out_of_reach or curve.advice else 0


def _kind(response: "Response") -> str:
    return "normally white" if response.panel.normally_white else "normally black"


def _record(response: "Response", curve: "Curve") -> dict[str, object]:
    """What --json prints for a table of volts."""
    taps = [
        {
            **vars(result),
            "doubt": result.doubt,
            "positive": result.positive.as_row(),
            "negative": result.negative.as_row(),
        }
        for result in curve.results
    ]
    return {
        "panel": _kind(response),
        "columns": response.columns,
        "advice": curve.advice,
        "noise": response.panel.noise,
        "target": str(response.target),
        "worst_grey_error": curve.worst_at_taps,
        "worst_grey_error_between_taps": curve.worst_between_taps,
        "taps": taps,
        "profile": [setting.as_row() for setting in curve.settings],
    }


def _setting_cell(setting: Setting) -> str:
    return f"{setting.device.label} {setting.name} {setting.code}"


def _print_report(response: "Response", curve: "Curve") -> None:
    rows = [
        (
            result.grey,
            _setting_cell(result.positive),
            _setting_cell(result.negative),
            f"{result.swing:.4f}",
            f"{1000 * (result.swing - result.wanted_swing):+z.1f}",
            f"{1000 * result.offset_volts:+z.1f}",
            f"{result.grey_error:+z.2f}",
            f"{result.doubt:.2f}",
        )
        for result in curve.results
    ]
    print(options.columns_used(response.columns))
    print(f"{_kind(response)} panel, noise {response.panel.noise:.2%}, target {response.target}")
    options.print_table([_HEADER, *rows])
    print(f"worst error at a tap, with its doubt: {curve.worst_at_taps:.2f} grey levels")
    print(
        f"between taps: {curve.worst_between_taps:.1f}; more taps or a narrower --swing reduce that"
    )
