"""The arguments that describe a panel and its source driver, for several commands."""

import argparse
import re
import string
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from gammafs.cli import options
from gammafs.client.tree import Device
from gammafs.errors import BadInput
from gammafs.lab import pairs
from gammafs.lab.screens import INVERSIONS
from gammafs.parts import PARTS

if TYPE_CHECKING:
    from gammafs.lab.measurements import Measurements
    from gammafs.lab.taps import Response

_HEX = re.compile(r"(?:0x|\$)([0-9a-f]{1,4})|([0-9a-f]{1,4})h", re.IGNORECASE)


def _items(text: str) -> list[str]:
    return re.findall(r"[^,;\s]+", text)


def _grey(text: str) -> int:
    """-1 if it is none."""
    if found := _HEX.fullmatch(text):
        return int(found[1] or found[2], 16)
    return int(text) if text.isdecimal() and len(text) < 6 else -1


def greys(text: str) -> list[int]:
    greys = [_grey(item) for item in _items(text)]
    if len(greys) < 2 or min(greys) < 0 or len(set(greys)) < len(greys):
        raise argparse.ArgumentTypeError(
            "give two or more different grey levels, as in 0,64,255, or in hex with every one "
            "marked, as in 00h,40h,FFh; a datasheet's V1 to V14 are seven taps, at the greys that "
            "its source driver gives them"
        )
    marked = [bool(_HEX.fullmatch(item)) for item in _items(text)]
    if any(marked) and any(grey > 9 and not own for grey, own in zip(greys, marked, strict=True)):
        raise argparse.ArgumentTypeError(
            "some of these are in hex; mark every one, as in 00h,40h,FFh"
        )
    return greys


def _decimal(text: str) -> float | None:
    plain = re.fullmatch(r"[0-9]{1,9}([.,][0-9]{0,9})?|[.,][0-9]{1,9}", text.strip())
    return float(text.replace(",", ".")) if plain else None


def quantity(
    units: Mapping[str, float], low: float, high: float, wanted: str
) -> Callable[[str], float]:
    """Parses an option's number, which may end in one of `units`."""

    def parse(text: str) -> float:
        number = text.strip().lower().rstrip(string.ascii_lowercase)
        value, scale = _decimal(number), units.get(text.strip().lower()[len(number) :])
        if value is None or scale is None or not low <= value * scale <= high:
            raise argparse.ArgumentTypeError(f"give {wanted}")
        return value * scale

    return parse


volts = quantity({"": 1, "v": 1, "mv": 0.001}, 0, 19, "volts from 0 to 19, as in 7.5")


def _gamma(text: str) -> float | str:
    name = re.sub(r"[ ._-]", "", text.lower()).replace("gsdf", "") or "dicom"
    if text and name in ("srgb", "bt1886", "dicom"):
        return name
    return quantity({"": 1}, 0.5, 5, "a gamma from 0.5 to 5, srgb, bt1886 or dicom")(text)


def add_target(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--gamma",
        "--target",
        type=_gamma,
        default=2.2,
        help="the response to aim for: a number, srgb, bt1886 or dicom (default: 2.2)",
    )
    add_bits(parser)


def add_room_light(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--room-light",
        type=quantity({"": 1, "nit": 1, "nits": 1}, 0, 1000, "cd/m2 from 0 to 1000, as in 0.5"),
        default=0.0,
        metavar="CD",
        help="for dicom and bt1886: the cd/m2 that the unlit panel reflects to the viewer, and "
        "that the probe does not see (default: 0)",
    )


def add_tolerance(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tolerance",
        type=quantity({"": 1}, 0.001, 4096, "grey levels, as in 2.5"),
        metavar="LEVELS",
        help="the greatest RMS error that passes (default: 5.1 of 255)",
    )


def add_flicker(parser: argparse.ArgumentParser, inversion: str) -> None:
    add = parser.add_argument
    add(
        "--reach",
        type=volts,
        default=1.0,
        metavar="VOLTS",
        help="how far VCOM may go to either side of where it starts (default: 1)",
    )
    add(
        "--inversion",
        type=str.lower,
        choices=["auto", *INVERSIONS],
        default=inversion,
        help=f"the panel's, which picks the flicker pattern; auto finds it (default: {inversion})",
    )
    add(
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
        default=8,
        metavar="N",
        help="the depth of the panel's grey scale; with 8, white is 255 (default: 8)",
    )


def add_taps(parser: argparse.ArgumentParser, required: bool) -> None:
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
        type=_items,
        default=[],
        metavar="NAMES",
        help="the taps' channels, from the highest voltage down (default: each chip's first)",
    )


def add_panel_arguments(parser: argparse.ArgumentParser, required: bool) -> None:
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
    if len(devices) < len(args.labels):
        raise BadInput(pairs.ONE_OR_TWO_CHIPS)
    return pairs.check_taps(args.taps, args.bits, devices, args.channels, options.notice)


def check_end_taps(args: argparse.Namespace, devices: Sequence[Device]) -> int:
    """As `check_taps`, for the commands that leave black and white where they are."""
    white = check_taps(args, devices)
    pairs.check_ends(args.taps, white)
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
    from gammafs.lab.measurements import read_measurements
    from gammafs.lab.panel import fit_panel
    from gammafs.lab.taps import Response, Target, wire_taps

    if args.taps is None or args.centre is None:
        raise BadInput("a table of volts needs --taps and --centre")
    white = check_taps(args, devices)
    if table is None:
        table = read_measurements(args.panel, options.picks(args))
        for note in table.sheet.notes:
            options.notice(f"{args.panel}: {note}")
    if args.volts_from is None and not table.by_grey:
        _refuse_pin_volts(table, devices, args.centre)
    zero = args.centre if args.volts_from == "ground" else 0.0
    panel = fit_panel(table, args.swing and tuple(args.swing), zero)
    target = Target.named(args.gamma, white).on_panel(panel.black, panel.white, table.candelas)
    taps = wire_taps(args.taps, panel.normally_white, devices, args.channels)
    return Response(panel, target, taps, args.centre, table.sheet.titles)
