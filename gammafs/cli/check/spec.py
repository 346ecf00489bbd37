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
    """A config's chips, with as much of a tree's as the wiring needs. It has no daemon."""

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
            devices.append(device := Device(label, Path()))
            device.part, device.order = self._chips[label].part.name, self._chips[label].order
        return devices


def describe(spec: Spec, config: Sequence[BusSpec], mount: Path | None) -> dict[str, Any]:
    """The chips are those of the daemon at `mount`, if there is one, or else `config`'s."""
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
        "taps": _taps(spec, taps, {device.label: device for device in devices}),
        "vcom": [device.label for device in spec.vcom_chips(devices)] if devices else None,
        "vcom_by": spec.vcom_by(devices) if devices else None,
    }


def _note_on_channels(note: str) -> None:
    if "--bits" not in note:
        options.notice(note)


def _check_bench(spec: Spec) -> None:
    """Choosing a meter, a screen or a command for VCOM starts none of them."""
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


def _taps(spec: Spec, taps: TapMap, devices: dict[str, Device]) -> list[dict[str, Any]]:
    """The outermost pair is first. It has the greatest swing, which is a TN panel's black."""

    def voltage(number: int) -> dict[str, Any]:
        label, channel = taps.pin(number)
        name = devices[label].names[channel]
        pin = PARTS[devices[label].part].package.number(name)
        return {"name": f"V{number}", "chip": label, "channel": name, "pin": pin}

    count = len(taps.pins) // 2
    greys = [*sorted(spec.taps, reverse=spec.normally == "black"), *[None] * count]
    return [
        {"grey": grey, "positive": voltage(1 + n), "negative": voltage(2 * count - n)}
        for n, grey in enumerate(greys[:count])
    ]


def show(found: dict[str, Any]) -> None:
    def words(voltage: dict[str, Any]) -> str:
        pin = f" pin {voltage['pin']}" if voltage["pin"] else ""
        return f"{voltage['name']} {voltage['chip']} {voltage['channel']}{pin}"

    kind = f"normally {found['normally'] or 'white (assumed)'}"
    options.print_table([[f"{found['path']}: {found['name'] or 'a panel'}, {kind}"]])
    rows = [
        [
            "?" if tap["grey"] is None else tap["grey"],
            words(tap["positive"]),
            words(tap["negative"]),
        ]
        for tap in found["taps"]
    ]
    if rows:
        options.print_table([["grey", "positive", "negative"], *rows])
    if found["vcom"] is not None:
        moved = f", and set by the {found['vcom_by']}" if found["vcom_by"] else ""
        print(f"VCOM: {' or '.join(found['vcom']) or f'made by the board{moved}'}")
