"""`gammafs check` on a spec: whether it suits the board, and the wiring that it means."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gammafs.board.model import BusSpec
from gammafs.cli.shared import options
from gammafs.client.spec.model import Spec
from gammafs.client.tree import Device, StatusLine, Tree
from gammafs.client.wiring import TapMap, check_taps
from gammafs.errors import Failure
from gammafs.lab import meters, screens
from gammafs.lab.vcom.calibrator import Program
from gammafs.parts import PARTS


class _DescribedTree(Tree):
    """A stand-in for a tree, with a config's chips and no daemon. It serves only for wiring."""

    def __init__(self, config: Sequence[BusSpec]) -> None:
        self._chips = {chip.label: chip for bus in config for chip in bus.chips}
        self._named = {}

    def status(self) -> list[StatusLine]:
        return [
            StatusLine(label, chip.part.name, f"iio:device{number}", "attached", "")
            for number, (label, chip) in enumerate(self._chips.items())
        ]

    def devices(self, names: Sequence[str]) -> list[Device]:
        devices = []
        for label in dict.fromkeys(self.line(name).label for name in names):
            chip = self._chips[label]
            device = Device(label, Path())
            device.part, device.order = chip.part.name, chip.order
            devices.append(device)
        return devices


def describe_panel(spec: Spec, config: Sequence[BusSpec], mount: Path | None) -> dict[str, Any]:
    """Check a spec, and return its panel and wiring as --json prints them.

    The chips are those of the daemon at `mount`, if there is one, or else `config`'s.
    """
    _check_bench(spec)
    try:
        tree = Tree(mount) if mount else _DescribedTree(config)
    except Failure:
        tree = _DescribedTree(config)
    devices = spec.devices(tree) if spec.chips and tree.chips() else []
    taps = spec.tap_map(devices) if devices else TapMap()
    if not devices:
        lacking = "no board is described or running" if spec.chips else "it names no chips"
        options.notice(f"{spec.path}: its wiring is not checked, since {lacking}")
    elif spec.taps:
        with spec.blaming("channels"):
            check_taps(spec.taps, spec.bits, devices, spec.channels, _note_on_channels)
    if spec.taps and (min(spec.taps), max(spec.taps)) != (0, spec.top_grey):
        options.notice(
            f"warning: {spec.origins['taps']}: tune and calibrate need black and white among them, "
            f"which with bits = {spec.bits} are 0 and {spec.top_grey}"
        )
    return {
        "path": spec.path,
        "name": spec.name,
        "station": spec.station,
        "normally": spec.normally,
        "taps": _describe_taps(spec, taps, {device.label: device for device in devices}),
        "vcom": [device.label for device in spec.vcom_chips(devices)] if devices else None,
        "vcom_by": spec.vcom_by(devices) if devices else None,
    }


def _note_on_channels(note: str) -> None:
    """Print a note from `check_taps`, but not that on --bits: `describe_panel` warns of that."""
    if "--bits" not in note:
        options.notice(note)


def _check_bench(spec: Spec) -> None:
    """Refuse a spec whose meter, screen or command for VCOM is wrong. None of them is started."""
    with spec.blaming("meter"):
        kind, _, rest = (spec.meter or "").partition(":")
        if kind.lower() == "sim":
            from gammafs.lab.meters.sim import parse_options

            parse_options(rest)
        elif spec.meter:
            meters.choose_meter(spec.meter, spec.timeout)
    with spec.blaming("vcom"):
        if spec.has_calibrator:
            Program(spec.vcom.partition(":")[2], spec.timeout)
    with spec.blaming("show"):
        if spec.show and spec.show.lower() != "sim":
            screens.choose_screen(spec.show, spec.bits, spec.timeout)


def _describe_taps(spec: Spec, taps: TapMap, devices: dict[str, Device]) -> list[dict[str, Any]]:
    """Each tap's grey and its two voltages, as --json prints them.

    The outermost pair is first. It has the greatest swing, which is a TN panel's black.
    """

    def voltage(number: int) -> dict[str, Any]:
        label, channel = taps.pin(number)
        name = devices[label].names[channel]
        pin = PARTS[devices[label].part].package.number(name)
        return {"name": f"V{number}", "chip": label, "channel": name, "pin": pin}

    count = len(taps.pins) // 2
    # A spec may name the channels and leave their greys out.
    greys = [*sorted(spec.taps, reverse=spec.normally == "black"), *[None] * count]
    return [
        {"grey": grey, "positive": voltage(1 + n), "negative": voltage(2 * count - n)}
        for n, grey in enumerate(greys[:count])
    ]


def print_panel(panel: dict[str, Any]) -> None:
    """Print what `describe_panel` returned, as text."""

    def words(voltage: dict[str, Any]) -> str:
        pin = f" pin {voltage['pin']}" if voltage["pin"] else ""
        return f"{voltage['name']} {voltage['chip']} {voltage['channel']}{pin}"

    kind = f"normally {panel['normally'] or 'white (assumed)'}"
    options.print_table([[f"{panel['path']}: {panel['name'] or 'a panel'}, {kind}"]])
    rows = [
        [
            "?" if tap["grey"] is None else tap["grey"],
            words(tap["positive"]),
            words(tap["negative"]),
        ]
        for tap in panel["taps"]
    ]
    if rows:
        options.print_table([["grey", "positive", "negative"], *rows])
    if panel["vcom"] is not None:
        moved = f", and set by the {panel['vcom_by']}" if panel["vcom_by"] else ""
        source = " or ".join(panel["vcom"]) or f"made by the board{moved}"
        print(f"VCOM: {source}")
