"""Set some of a chip's outputs, or nudge them, by code or in volts.

A VALUE is a code (512, 0x200) or has a unit (7.2V, 7200mV). With a sign it is a step (+3, -40mV).
A CHANNEL is a label (OUTA, VCOM), a tap (V1), or a number that counts from 0.

Every value is checked against the chip's limits and order before the first is written. Nothing is
stored: `gammafs store` does that.

Example:
  gammafs set cluster VCOM=7.2V OUT1=930
  gammafs set cluster VCOM=-40mV
"""

import argparse
from dataclasses import asdict

from gammafs.cli import options
from gammafs.text import quote


def _assignment(text: str) -> tuple[str, str]:
    channel, _, value = (part.strip() for part in text.partition("="))
    if not (channel and value):
        raise argparse.ArgumentTypeError(
            f"{quote(text)} is no CHANNEL=VALUE; write it as in VCOM=7.2V, without spaces"
        )
    return channel, value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("label", metavar="LABEL", help="the chip")
    parser.add_argument(
        "values", nargs="+", type=_assignment, metavar="CHANNEL=VALUE", help="an output to set"
    )
    parser.add_argument("--dry-run", action="store_true", help="only show what would be set")
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    chip = options.open_board(args).chip(args.label)
    if note := chip.device.numbering([channel for channel, _ in args.values]):
        options.notice(note)
    if chip.powered_down and not args.dry_run:
        options.notice(f"{chip.label} is powered down; the codes show when it wakes")
    with options.interrupt_as_failure():
        changes = chip.set(args.values, dry_run=args.dry_run)
    if args.json:
        options.print_json({"written": not args.dry_run, "changes": list(map(asdict, changes))})
    else:
        options.print_differences(changes)
    return 0
