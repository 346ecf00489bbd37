"""The arguments that describe a panel and its source driver, for several commands."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

from gammafs.cli.shared import options
from gammafs.client.spec import values
from gammafs.client.tree import Device
from gammafs.errors import BadInput
from gammafs.lab import ladder as pairs
from gammafs.lab.screens import INVERSIONS
from gammafs.parts import PARTS

if TYPE_CHECKING:
    from gammafs.lab.curves.measurements import Measurements
    from gammafs.lab.curves.response import Response

_T = TypeVar("_T")


def _option(parse: Callable[[str], _T]) -> Callable[[str], _T]:
    """An option's value is read as a spec's is. It has no default here, since the spec has."""

    def parse_option(text: str) -> _T:
        try:
            return parse(text)
        except BadInput as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse_option


def quantity(
    units: Mapping[str, float], low: float, high: float, wanted: str
) -> Callable[[str], float]:
    """Parses an option's number, which may end in one of `units`."""
    return _option(values.quantity(units, low, high, wanted))


def greys(text: str) -> list[int]:
    return _option(values.greys)(text)


volts = _option(values.volts)


def add_timeout(parser: argparse.ArgumentParser, answerer: str) -> None:
    parser.add_argument(
        "--timeout",
        type=quantity(values.SECONDS, 0.1, 3600, "seconds from 0.1 to 3600"),
        metavar="SECONDS",
        help=f"for {answerer} to answer (default: 45)",
    )


def add_waits(parser: argparse.ArgumentParser, reading: str, answerer: str) -> None:
    parser.add_argument(
        "--settle",
        type=_option(values.settle),
        metavar="SECONDS",
        help=f"the wait between a change and {reading}",
    )
    add_timeout(parser, answerer)


def add_normally(parser: argparse.ArgumentParser, words: str) -> None:
    parser.add_argument("--normally", type=str.lower, choices=("white", "black"), help=words)


def add_target(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--gamma",
        "--target",
        type=_option(values.gamma),
        help="the response to aim for: a number, srgb, bt1886 or dicom (default: 2.2)",
    )
    add_bits(parser)


def add_room_light(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--room-light",
        type=_option(values.room_light),
        metavar="CD",
        help="for dicom and bt1886: the cd/m2 that the unlit panel reflects to the viewer, and "
        "that the probe does not see (default: 0)",
    )


def add_tolerance(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tolerance",
        "--rms-error",
        type=_option(values.levels),
        metavar="LEVELS",
        help="the greatest RMS error that passes (default: 5.1 of 255)",
    )


def add_limits(parser: argparse.ArgumentParser) -> None:
    for option, parse, unit, words in (
        ("--worst-error", values.levels, "LEVELS", "the greatest error that passes at any grey"),
        ("--flicker", values.percent, "PERCENT", "the most flicker that passes at any grey"),
        ("--white", values.amount, "LUMINANCE", "the least white that passes, in the meter's unit"),
        ("--contrast", values.amount, "RATIO", "the least contrast that passes, as in 500"),
        ("--dc", values.millivolts, "MV", "the most DC that passes at any grey, in millivolts"),
        ("--banding", values.levels, "LEVELS", "the most levels lost among greys that look alike"),
        (
            "--contrast-response",
            values.percent,
            "PERCENT",
            "the greatest error of DICOM's contrast response that passes",
        ),
    ):
        parser.add_argument(option, type=_option(parse), metavar=unit, help=words)


def add_vcom(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--vcom",
        metavar="HOW",
        help="what moves VCOM: a chip's label; taps, to move every tap together in its place; "
        "command:CMD, for a part of the board's own; or none (default: the chip with a VCOM "
        "output)",
    )
    parser.add_argument(
        "--reach",
        type=volts,
        metavar="VOLTS",
        help="how far VCOM may go to either side of where it starts (default: 1; 0.3 for the taps)",
    )


def add_flicker(parser: argparse.ArgumentParser, inversion: str) -> None:
    add = parser.add_argument
    add_vcom(parser)
    add(
        "--inversion",
        type=str.lower,
        choices=["auto", *INVERSIONS],
        help=f"the panel's, which picks the flicker pattern; auto finds it (default: {inversion})",
    )
    add_grey(parser)


def add_grey(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--grey",
        "--gray",
        type=int,
        metavar="N",
        help="the grey level of the flicker pattern (default: 127 of 255)",
    )


def add_bits(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bits",
        type=int,
        choices=range(4, 13),
        metavar="N",
        help="the depth of the panel's grey scale; with 8, white is 255 (default: 8)",
    )


def add_taps(parser: argparse.ArgumentParser, required: bool = False) -> None:
    add = parser.add_argument
    add(
        "--taps",
        type=greys,
        required=required,
        metavar="GREYS",
        help="the grey levels that the source driver's reference inputs set, from its datasheet, "
        "as in 0,32,128,224,255 or 00h,20h,80h,E0h,FFh. Each has one voltage for either polarity, "
        "so V1 to V14 are seven taps: V1 with V14, V2 with V13, and so on",
    )
    add(
        "--channels",
        type=_option(values.items),
        metavar="NAMES",
        help="the taps' channels, from the highest voltage down (default: each chip's first)",
    )


def add_panel_arguments(parser: argparse.ArgumentParser, required: bool = False) -> None:
    add = parser.add_argument
    add_taps(parser, required)
    add_target(parser)
    add(
        "--centre",
        "--center",
        type=volts,
        metavar="VOLTS",
        help="the voltage that the two polarities mirror about",
    )
    add(
        "--swing",
        type=volts,
        nargs=2,
        metavar=("LEAST", "MOST"),
        help="volts from the centre at the two ends of the grey scale (default: the table's)",
    )
    add(
        "--volts-from",
        choices=("centre", "center", "ground"),
        help="what the table's volts are measured from (default: centre); pin voltages: ground",
    )
    options.add_picks(parser, "volts, grey or luminance")


def check_taps(args: argparse.Namespace, devices: Sequence[Device]) -> int:
    """Returns the highest grey level."""
    spec = options.spec_of(args)
    spec.check_wiring(devices, options.notice)
    return spec.top_grey


def check_end_taps(args: argparse.Namespace, devices: Sequence[Device]) -> int:
    """As `check_taps`, for the commands that leave black and white where they are."""
    white = check_taps(args, devices)
    with (spec := options.spec_of(args)).blaming("taps"):
        pairs.check_ends(spec.taps, white)
    return white


def _refuse_pin_volts(table: "Measurements", devices: Sequence[Device], centre: float) -> None:
    """They are suspected if the chips could make them, but could not swing that far."""
    top, bottom = devices[0].volts(PARTS[devices[0].part].steps), devices[-1].volts(0)
    reach = min(top - centre, centre - bottom)
    low, high = table.drive.min(), table.drive.max()
    if low > 0 and max(high - centre, centre - low) <= 1.05 * reach < high:
        raise BadInput(
            f"{table.sheet.name}: {low:g} to {high:g} V may be pin voltages, since the chips swing "
            f"only {reach:.1f} V from the centre; give --volts-from ground if they are, "
            "or --volts-from centre if they are not"
        )


def read_response(
    args: argparse.Namespace, devices: Sequence[Device], table: "Measurements | None" = None
) -> "Response":
    from gammafs.lab.curves.measurements import read_measurements
    from gammafs.lab.curves.response import Response, Target, wire_taps
    from gammafs.lab.curves.transmission import fit_panel

    spec = options.spec_of(args)
    if not spec.taps or spec.centre is None:
        lacking = ["--taps"] * (not spec.taps) + ["--centre"] * (spec.centre is None)
        raise BadInput(f"a table of volts needs {' and '.join(lacking)}")
    white = check_taps(args, devices)
    if table is None:
        table = read_measurements(args.panel, options.picks(args))
        for note in table.sheet.notes:
            options.notice(f"{args.panel}: {note}")
    if args.volts_from is None and not table.by_grey:
        _refuse_pin_volts(table, devices, spec.centre)
    zero = spec.centre if args.volts_from == "ground" else 0.0
    panel = fit_panel(table, args.swing and tuple(args.swing), zero)
    if spec.normally and panel.normally_white != (spec.normally == "white"):
        raise BadInput(f"{args.panel} is not the table of a normally {spec.normally} panel")
    target = Target.named(spec.gamma, white).on_panel(panel.black, panel.white, table.candelas)
    taps = wire_taps(spec.taps, panel.normally_white, devices, spec.channels)
    return Response(panel, target, taps, spec.centre, table.sheet.titles)
