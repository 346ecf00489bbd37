"""Set some of a chip's outputs, or nudge them, by code or in volts.

A VALUE is a code (512, 0x200) or has a unit (7.2V, 7200mV). With a sign it is a step (+3, -40mV).
A CHANNEL is a label (OUTA, VCOM), a tap (V1), or a number that counts from 0.
With a spec, V1 is its panel's, and the LABEL may be left out.

Every value is checked against the chip's limits and order before the first is written. Nothing is
stored: `gammafs store` does that.

Example:
  gammafs set cluster VCOM=7.2V OUT1=930
  gammafs set cluster VCOM=-40mV
  gammafs set V2=+3 V13=-3 --spec panel.toml
"""

import argparse
from dataclasses import asdict

from gammafs.api.board import Board
from gammafs.api.chip import set_together
from gammafs.cli.shared import options
from gammafs.client.spec.model import Spec
from gammafs.client.tree import is_vcom, tap_number
from gammafs.errors import BadInput
from gammafs.text import quote


def _assignment(text: str) -> tuple[str, str]:
    """Split CHANNEL=VALUE."""
    channel, _, value = (part.strip() for part in text.partition("="))
    if not (channel and value):
        raise argparse.ArgumentTypeError(
            f"{quote(text)} is no CHANNEL=VALUE; write it as in VCOM=7.2V, without spaces"
        )
    return channel, value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("label", metavar="LABEL", help="the chip")
    values = parser.add_argument(
        "values",
        nargs="+",
        type=_assignment,
        default=[],
        metavar="CHANNEL=VALUE",
        help="an output to set",
    )
    values.required = False  # Without a label, the first of them stands in its place.
    parser.add_argument("--dry-run", action="store_true", help="only show what would be set")
    options.add_spec(parser)
    options.add_mount(parser)
    options.add_json(parser)


def _chip_of(channel: str, spec: Spec, board: Board) -> str:
    """The label of the chip that has `channel`, by the spec."""
    devices = spec.devices(board.tree)
    number = tap_number(channel)
    if number is not None:
        taps = spec.tap_map(devices)
        if taps.pins:
            return taps.pin(number)[0]
    owners = spec.vcom_chips(devices) if is_vcom(channel) else devices
    if len(owners) != 1:
        raise BadInput(f"{spec.path} does not tell which chip's {channel} is meant; give its label")
    return owners[0].label


def _by_chip(args: argparse.Namespace, board: Board) -> dict[str, list[tuple[str, str]]]:
    """The command line's channels and values, under the label of each one's chip."""
    if "=" not in args.label:
        if not args.values:
            raise BadInput(f"give a CHANNEL=VALUE after {quote(args.label)}, as in VCOM=7.2V")
        return {args.label: args.values}
    try:
        values = [_assignment(args.label), *args.values]
    except argparse.ArgumentTypeError as error:
        raise BadInput(str(error)) from None
    by_chip: dict[str, list[tuple[str, str]]] = {}
    for channel, value in values:
        label = _chip_of(channel, options.spec_of(args), board)
        by_chip.setdefault(label, []).append((channel, value))
    return by_chip


def run(args: argparse.Namespace) -> int:
    board = options.open_board(args)
    chips = {board.chip(label): values for label, values in _by_chip(args, board).items()}
    for chip, values in chips.items():
        names = [channel for channel, _ in values]
        notes = [chip.device.numbering(names), *chip.taps.doubts(chip.device, names)]
        for note in filter(None, notes):
            options.notice(note)
        if chip.powered_down and not args.dry_run:
            options.notice(f"{chip.label} is powered down; the codes show when it wakes")
    with options.interrupt_as_failure():
        changes = set_together(chips, args.dry_run)
    if args.json:
        options.print_json({"written": not args.dry_run, "changes": list(map(asdict, changes))})
    else:
        options.print_differences(changes, board)
    return 0
