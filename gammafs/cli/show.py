"""Show each channel's code and voltage.

Example:
  gammafs show upper --watch
"""

import argparse
import contextlib
import json
import os
import select
import shutil
import sys
import textwrap
import time
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from gammafs.cli import options
from gammafs.client.tree import Device, StatusLine, Tree
from gammafs.errors import Failure
from gammafs.parts import PARTS

_BAR_WIDTH = 32
_LEAST_COLUMNS = 25
# With more chips than this, keeping their files open would run into the limit on descriptors.
_MOST_WATCHED = 256
# More than any value, and no multiple of a page: such a read does not make writers wait.
_WHOLE_VALUE = 1_000_001
# A tuning loop changes codes faster than anyone can read them.
_REDRAW_GAP_S = 0.05
_TIMER_MS = 250
_CLEAR_SCREEN = "\x1b[H\x1b[2J"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("labels", nargs="*", metavar="LABEL", help="default: every chip")
    parser.add_argument("--watch", action="store_true", help="follow changes until Ctrl-C")
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    tree = Tree(args.mount)
    labels = [tree.device(name).label for name in args.labels]
    if not args.watch:
        chips = _snapshot(tree, labels)
        (options.print_json if args.json else _print)(chips)
        return int(any("error" in chip for chip in chips))
    shown = None
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            # Armed before the values are read, so that no change falls between the two.
            with _watching(tree, labels) as changes:
                chips = _snapshot(tree, labels)
                if chips != shown:
                    if args.json:
                        print(json.dumps(chips))
                    else:
                        print(_CLEAR_SCREEN if sys.stdout.isatty() else "\n" * bool(shown), end="")
                        _print(chips)
                    sys.stdout.flush()
                    shown = chips
                signalled = tree.signals_changes and len(chips) <= _MOST_WATCHED
                changes.poll(None if signalled else _TIMER_MS)
            time.sleep(_REDRAW_GAP_S)
            tree = Tree(args.mount)
    return 0


def _chosen(tree: Tree, labels: list[str]) -> list[StatusLine]:
    wanted = set(labels)
    return [line for line in tree.chips() if line.label in wanted or not labels]


@contextlib.contextmanager
def _watching(tree: Tree, labels: list[str]) -> Iterator["select.poll"]:
    paths = [tree.mount / "status"]
    for line in _chosen(tree, labels)[:_MOST_WATCHED]:
        names = ("gamma_table", "powerdown", f"out_voltage{PARTS[line.part].channels - 1}_raw")
        paths += [tree.mount / "devices" / line.device / name for name in names]
    changes = select.poll()
    with contextlib.ExitStack() as stack:
        for path in paths:
            # Some chips lack a file. One that cannot be read comes back by way of `status`.
            with contextlib.suppress(OSError):
                descriptor = os.open(path, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                os.read(descriptor, _WHOLE_VALUE)
                changes.register(descriptor, select.POLLPRI)
        yield changes


def _channels(device: Device) -> list[dict[str, object]]:
    return [
        {"channel": n, "label": device.names[n], "code": code, "volts": device.known_volts(code)}
        for n, code in enumerate(device.codes())
    ]


def _snapshot(tree: Tree, labels: list[str]) -> list[dict[str, Any]]:
    chips = []
    for line in _chosen(tree, labels):
        chip: dict[str, Any] = {**asdict(line), "powerdown": None, "channels": []}
        try:
            if line.in_tree:
                device = tree.device(line.label)
                chip.update(powerdown=device.powered_down, channels=_channels(device))
        except Failure as failure:
            chip["error"] = str(failure)
        chips.append(chip)
    return chips


def _print(chips: list[dict[str, Any]]) -> None:
    # Only a terminal, or COLUMNS, has a width to keep to.
    columns = max(_LEAST_COLUMNS, shutil.get_terminal_size((1 << 20, 0)).columns)
    for chip in chips:
        down = ", powered down" if chip["powerdown"] else ""
        head = "{label} ({part}, {device}) {state}{down}: {detail}".format(**chip, down=down)
        for text in (head, *([f"  {chip['error']}"] if "error" in chip else [])):
            print(textwrap.fill(text, columns, subsequent_indent="    "))
        for channel in chip["channels"]:
            volts = "" if channel["volts"] is None else f"{channel['volts']:7.3f} V"
            line = f"  {channel['channel']:2} {channel['label']:5} {channel['code']:4} {volts}"
            width = min(_BAR_WIDTH, columns - len(line) - len(" ||"))
            bar = "#" * round(width * channel["code"] / PARTS[chip["part"]].steps)
            print(f"{line} |{bar:{width}}|" if width > 3 else line.rstrip())
