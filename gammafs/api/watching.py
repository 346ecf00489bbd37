"""What the chips hold, once or after every change."""

import contextlib
import os
import select
import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from gammafs.client.tree import Device, StatusLine, Tree
from gammafs.errors import Failure
from gammafs.parts import PARTS

# With more chips than this, keeping their files open would run into the limit on descriptors.
_MOST_WATCHED = 256
# More than any value, and no multiple of a page: such a read does not make writers wait.
_WHOLE_VALUE = 1_000_001
# A tuning loop changes codes faster than anyone can read them.
_LEAST_GAP_S = 0.05
_TIMER_MS = 250


def watch(mount: Path, labels: list[str]) -> Iterator[list[dict[str, Any]]]:
    last = None
    while True:
        # A reload may have changed the chips' references.
        tree = Tree(mount)
        # Armed before the values are read, so that no change falls between the two.
        with _watching(tree, labels) as changes:
            chips = snapshot(tree, labels)
            if chips != last:
                yield chips
                last = chips
            signalled = tree.signals_changes and len(chips) <= _MOST_WATCHED
            changes.poll(None if signalled else _TIMER_MS)
        time.sleep(_LEAST_GAP_S)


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


def snapshot(tree: Tree, labels: list[str]) -> list[dict[str, Any]]:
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
