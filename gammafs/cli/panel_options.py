"""The arguments that describe a panel and its source driver, for `curve` and `plot`."""

import argparse
import re
import string
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from gammafs.cli import options
from gammafs.client.tree import Device
from gammafs.errors import BadInput
from gammafs.parts import PARTS

if TYPE_CHECKING:
    from gammafs.lab.measurements import Measurements
    from gammafs.lab.taps import Response


def _items(text: str) -> list[str]:
    return re.findall(r"[^,;\s]+", text)


def greys(text: str) -> list[int]:
    greys = [int(item) if item.isdecimal() and len(item) < 6 else -1 for item in _items(text)]
    if len(greys) < 2 or min(greys) < 0 or len(set(greys)) < len(greys):
        raise argparse.ArgumentTypeError("give two or more different grey levels, as in 0,64,255")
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
        help="a number, srgb, bt1886 or dicom (default: 2.2)",
    )
    add_bits(parser)


def add_bits(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bits",
        type=int,
        choices=range(4, 13),
        default=8,
        metavar="N",
        help="of grey (default: 8)",
    )


def add_taps(parser: argparse.ArgumentParser, required: bool) -> None:
    add = parser.add_argument
    add("--taps", type=greys, required=required, metavar="GREYS", help="as in 0,32,128,224,255")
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
    if len(devices) not in (1, 2) or len(devices) < len(args.labels):
        raise BadInput("name one chip, or an upper and a lower one")
    white: int = (1 << args.bits) - 1
    if max(args.taps) > white:
        raise BadInput(f"--taps: {max(args.taps)} is above {args.bits}-bit white; give --bits")
    if max(args.taps) <= white // 2:
        options.notice(
            f"the highest tap is {max(args.taps)} of {white}; is --bits {args.bits} right?"
        )
    each = len(args.channels) // len(devices)
    for position, device in enumerate(devices):
        if note := device.numbering(args.channels[position * each :][:each]):
            options.notice(note)
    return white


def check_end_taps(args: argparse.Namespace, devices: Sequence[Device]) -> int:
    """As `check_taps`, for the commands that leave black and white where they are."""
    white = check_taps(args, devices)
    if len(args.taps) < 3 or (min(args.taps), max(args.taps)) != (0, white):
        raise BadInput(f"--taps must have black (0), white ({white}), and a grey between them")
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
    table = table or read_measurements(args.panel, options.picks(args))
    if args.volts_from is None and not table.by_grey:
        _refuse_pin_volts(table, devices, args.centre)
    zero = args.centre if args.volts_from == "ground" else 0.0
    panel = fit_panel(table, args.swing and tuple(args.swing), zero)
    target = Target.named(args.gamma, white).on_panel(panel.black, panel.white, table.candelas)
    taps = wire_taps(args.taps, panel.normally_white, devices, args.channels)
    return Response(panel, target, taps, args.centre, table.sheet.titles)
