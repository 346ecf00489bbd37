"""The arguments that describe a panel and its source driver, for several commands.

An option that stands for a key of the spec has no default here, since the spec has one.
"""

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from gammafs.cli.shared import options
from gammafs.client.spec import values
from gammafs.client.tree import Device
from gammafs.errors import BadInput
from gammafs.inversions import INVERSIONS

_T = TypeVar("_T")


def _option(parse: Callable[[str], _T]) -> Callable[[str], _T]:
    """Make an argparse type from the parser of a spec's value, so that both are read alike."""

    def parse_option(text: str) -> _T:
        try:
            return parse(text)
        except BadInput as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse_option


def quantity(
    units: Mapping[str, float], low: float, high: float, wanted: str
) -> Callable[[str], float]:
    """An argparse type for a number from `low` to `high`, which may end in one of `units`."""
    return _option(values.quantity(units, low, high, wanted))


def greys(text: str) -> list[int]:
    """The argparse type for a list of grey levels."""
    return _option(values.greys)(text)


volts = _option(values.volts)


def add_timeout(parser: argparse.ArgumentParser, answerer: str) -> None:
    """Add --timeout. `answerer` names, for the help, what is waited for."""
    parser.add_argument(
        "--timeout",
        type=quantity(values.SECONDS, 0.1, 3600, "seconds from 0.1 to 3600"),
        metavar="SECONDS",
        help=f"for {answerer} to answer (default: 45)",
    )


def add_waits(parser: argparse.ArgumentParser, reading: str, answerer: str) -> None:
    """Add --settle and --timeout. `reading` and `answerer` are words for their help."""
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
    """Add --gamma and --bits."""
    parser.add_argument(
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
    """Add the limits that a unit must meet, but for --tolerance."""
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
    """Add --vcom and --reach."""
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
    """Add the options of a search for VCOM. `inversion` is the default that the help names."""
    add_vcom(parser)
    parser.add_argument(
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


def add_taps(parser: argparse.ArgumentParser) -> None:
    """Add --taps and --channels."""
    add = parser.add_argument
    add(
        "--taps",
        type=greys,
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


def add_panel_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that `panel_table.fit_response` needs."""
    add = parser.add_argument
    add_taps(parser)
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
    """Check that the spec's taps can be wired to `devices`. Returns the highest grey level."""
    spec = options.spec_of(args)
    spec.check_wiring(devices, options.notice)
    return spec.top_grey
