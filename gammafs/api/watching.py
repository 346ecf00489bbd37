"""What the chips hold, once or after every change."""

import contextlib
import os
import select
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from gammafs.client.tree import Device, StatusLine, Tree
from gammafs.client.wiring import TapMap
from gammafs.errors import Failure
from gammafs.parts import PARTS
from gammafs.records import ChannelSnapshot, ChipSnapshot

# With more chips than this, keeping their files open would run into the limit on descriptors.
_MOST_WATCHED = 256
# More bytes than any file's value has.
_WHOLE_VALUE = 1_000_001
# A tuning loop changes codes faster than anyone can read them.
_LEAST_GAP_S = 0.05
# How often the chips are read where the daemon cannot signal every change.
_TIMER_MS = 250


def watch(
    mount: Path, labels: list[str], taps: TapMap | None = None
) -> Iterator[list[ChipSnapshot]]:
    """Yield a snapshot at once, and another whenever it has changed."""
    last = None
    while True:
        # A reload may have changed the chips' references.
        tree = Tree(mount)
        # The poll is set up before the values are read, so that no change falls between the two.
        with _watching(tree, labels) as changes:
            chips = snapshot(tree, labels, taps)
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
    """A `with` block that gives a poll, which wakes when `status` or one of these chips changes."""
    paths = [tree.mount / "status", tree.mount / "biases"]
    for line in _chosen(tree, labels)[:_MOST_WATCHED]:
        names = ("gamma_table", "powerdown", f"out_voltage{PARTS[line.part].channels - 1}_raw")
        paths += [tree.mount / "by-label" / line.label / name for name in names]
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


def _channels(device: Device, taps: TapMap, biases: Mapping[int, int]) -> Iterator[ChannelSnapshot]:
    for n, code in enumerate(device.codes()):
        channel = ChannelSnapshot(
            channel=n, label=device.names[n], code=code, volts=device.known_volts(code)
        )
        if taps.pins:
            channel["tap"] = taps.name(device.label, n)
        if n in biases:
            channel["bias"], channel["biased_volts"] = biases[n], None
            if device.step_volts is not None:
                millivolts = float(device.read(f"out_voltage{n}_input"))
                channel["biased_volts"] = round(millivolts / 1000, 6)
        yield channel


def snapshot(tree: Tree, labels: list[str], taps: TapMap | None = None) -> list[ChipSnapshot]:
    """The state and the channels of these chips, or of every chip if `labels` is empty.

    A chip that cannot be read gets an "error", and no channels.
    """
    chips, biases = [], tree.biases()
    for line in _chosen(tree, labels):
        chip = ChipSnapshot(
            label=line.label,
            part=line.part,
            device=line.device,
            state=line.state,
            detail=line.detail,
            powerdown=None,
            channels=[],
        )
        try:
            if line.in_tree:
                device = tree.device(line.label)
                channels = list(_channels(device, taps or TapMap(), biases.get(line.label, {})))
                chip["powerdown"], chip["channels"] = device.powered_down, channels
        except Failure as failure:
            chip["error"] = str(failure)
        chips.append(chip)
    return chips
