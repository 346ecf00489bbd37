"""Show each channel's code and voltage.

Example:
  gammafs show upper --watch
"""

import argparse
import contextlib
import json
import shutil
import sys
import textwrap

from gammafs.cli.shared import options
from gammafs.parts import PARTS
from gammafs.records import ChipSnapshot

_BAR_WIDTH = 32
_LEAST_COLUMNS = 25
_CLEAR_SCREEN = "\x1b[H\x1b[2J"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("labels", nargs="*", metavar="LABEL", help="default: every chip")
    parser.add_argument("--watch", action="store_true", help="follow changes until Ctrl-C")
    options.add_spec(parser)
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    board = options.open_board(args)
    if not args.watch:
        chips = board.snapshot(*args.labels)
        if args.json:
            options.print_json(chips)
        else:
            _print(chips)
        return 1 if any("error" in chip for chip in chips) else 0
    with contextlib.suppress(KeyboardInterrupt):
        for count, chips in enumerate(board.watch(*args.labels)):
            if args.json:
                print(json.dumps(chips))
            else:
                if sys.stdout.isatty():
                    print(_CLEAR_SCREEN, end="")
                elif count > 0:
                    print()
                _print(chips)
            sys.stdout.flush()
    return 0


def _print(chips: list[ChipSnapshot]) -> None:
    """Print each chip's state, and a line with a bar for each of its channels."""
    # Only a terminal, or COLUMNS, has a width to keep to.
    columns = max(_LEAST_COLUMNS, shutil.get_terminal_size((1 << 20, 0)).columns)
    for chip in chips:
        down = ", powered down" if chip["powerdown"] else ""
        head = "{label} ({part}, {device}) {state}{down}: {detail}".format(**chip, down=down)
        print(textwrap.fill(head, columns, subsequent_indent="    "))
        if "error" in chip:
            print(textwrap.fill(f"  {chip['error']}", columns, subsequent_indent="    "))
        has_taps = any(channel.get("tap") for channel in chip["channels"])
        for channel in chip["channels"]:
            volts = "" if channel["volts"] is None else f"{channel['volts']:7.3f} V"
            name = f"{channel['label']:5}" + (f" {channel.get('tap') or '':3}" if has_taps else "")
            line = f"  {channel['channel']:2} {name} {channel['code']:4} {volts}"
            width = min(_BAR_WIDTH, columns - len(line) - len(" ||"))
            bar = "#" * round(width * channel["code"] / PARTS[chip["part"]].steps)
            print(f"{line} |{bar:{width}}|" if width > 3 else line.rstrip())
            if "bias" in channel:
                biased = channel.get("biased_volts")
                print(
                    f"     bias {channel['bias']:+}",
                    *([] if biased is None else [f"gives {biased:.3f} V"]),
                )
