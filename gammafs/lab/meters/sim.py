"""`--meter sim`: wires a synthetic panel to the simulated chips. It is the screen too.

Its options come from the meter's name, as in `sim:kind=va,seed=3`, and then from `sim/_panel` in
the tree. `tune` leaves its wiring there, so that the next command sees the same panel.
"""

import contextlib
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gammafs.client import tree as files
from gammafs.client.tree import Device, Tree
from gammafs.client.wiring import outputs_of
from gammafs.errors import BadInput, Failure
from gammafs.inversions import INVERSIONS
from gammafs.lab.curves.measurements import read_measurements
from gammafs.lab.simulation.bench_faults import BenchFaults
from gammafs.lab.simulation.panel import KINDS, SyntheticPanel, Traits, Wiring
from gammafs.parts import PARTS
from gammafs.text import quote

DEFAULT_TAPS = (0, 32, 64, 128, 192, 224, 255)
# For chips with too few channels for those.
_FEWER_TAPS = (0, 32, 128, 224, 255)
# The options that say how the panel is connected to the chips.
_WIRING = ("chips", "taps", "channels", "vcom")
# The file in the tree that keeps options from one command to the next.
_KEPT_FILE = "sim/_panel"
# An option that begins so comes from a spec, and yields to every other.
_USUAL = "usual "


def _number(low: float, high: float, kind: type = float) -> Callable[[str], Any]:
    """A parser for one number from `low` to `high`."""

    def parse(text: str) -> Any:
        if not low <= (value := kind(text)) <= high:
            raise ValueError
        return value

    return parse


_up_to_100 = _number(0, 100)
_amount = _number(0, 1e6)
_count = _number(0, 1e9, int)


def _numbers(low: int, high: int) -> Callable[[str], list[int]]:
    """A parser for whole numbers from `low` to `high`, with `+` or `,` between them."""
    return lambda text: [_number(low, high, int)(item) for item in re.split("[+,]", text)]


def _one_of(choices: Collection[str]) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError
        return text.lower()

    return parse


def _items(text: str) -> list[str]:
    return re.findall("[^+,]+", text)


def _taps(text: str) -> list[int]:
    taps = sorted(set(map(int, _items(text))))
    if len(taps) < 2 or taps[0] < 0 or taps[-1] >= 1 << 12:
        raise ValueError
    return taps


def _stretch(text: str) -> tuple[int, int]:
    """Parse two greys, and return the lower first."""
    first, last = sorted(_numbers(0, 4095)(text))
    return first, last


def _table(path: str) -> list[float]:
    """The luminances in a file of measurements, at 256 even steps of grey."""
    table = read_measurements(path)
    if not table.by_grey or np.ptp(table.drive) == 0:
        raise BadInput(f"{path}: the simulated panel needs grey levels against luminance")
    order = np.argsort(table.drive)
    every = np.linspace(0, table.drive.max(), 256)
    return list(np.interp(every, table.drive[order], table.levels[order]))


def _volts_or_file(text: str) -> float | Path:
    return Path(text) if "/" in text else _number(0, 20)(text)


# The parser of each option that is a field of `Traits`. It raises ValueError for a bad value.
_TRAITS: Mapping[str, Any] = {
    "kind": _one_of(KINDS),
    "seed": int,
    "noise": _up_to_100,
    "flicker_noise": _up_to_100,
    "settling_s": _up_to_100,
    "inversion": _one_of(INVERSIONS),
    "table": _table,
    "white": _amount,
    "least_flicker": _up_to_100,
    "flicker_gain": _up_to_100,
    "threshold": _number(-5, 5),
    "turn": _number(0.5, 100),
    **dict.fromkeys(("stuck", "leak", "open"), _numbers(1, 99)),
    "stuck_volts": _number(-20, 20),
    "unit": _count,
    "spread": _number(0, 10),
    **dict.fromkeys(("kick", "trapped"), _number(-2, 2)),
    **dict.fromkeys(("backlight", "black", "trapped_s"), _number(1e-3, 1e4)),
    "shorted": _stretch,
    "leak_share": _number(-1, 1),
    **dict.fromkeys(("stuck_bits", "high_bits"), _number(0, 4095, int)),
    "board_vcom": _volts_or_file,
}
# The same for the fields of `BenchFaults`.
_FAULTS: Mapping[str, Any] = {
    "sag": _number(-1, 1),
    "dim": _up_to_100,
    **dict.fromkeys(("fold", "ripple"), _number(0, 1)),
    **dict.fromkeys(("dim_at", "dim_for", "lag_from", "stale_from"), _count),
    **dict.fromkeys(("stray", "dark_noise", "clip", "scale", "resolution"), _amount),
    **dict.fromkeys(
        ("flicker_range", "flicker_resolution", "flicker_dark", "least_light"), _amount
    ),
    "flicker_db": lambda text: bool(_number(0, 1, int)(text)),
}


def parse_options(text: str) -> dict[str, str]:
    """Split a text such as `kind=va,seed=3` into known options. A bare word is the `kind`."""
    options = {}
    for item in filter(None, map(str.strip, re.split(r",(?=\s*\w+=)", text))):
        key, value = item.split("=", 1) if "=" in item else ("kind", item)
        if key not in (*_TRAITS, *_FAULTS, *_WIRING):
            known = ", ".join([*_TRAITS, *_FAULTS, *_WIRING])
            raise BadInput(f"sim: {quote(key)} is unknown; use {known}")
        options[key] = value
    return options


def remember(tree: Tree, options: Mapping[str, str]) -> None:
    """Add these options to those that the tree keeps for later commands."""
    kept = parse_options(files.read(tree.mount / _KEPT_FILE)) | dict(options)
    given = [f"{key}={value}" for key, value in kept.items() if value and _USUAL not in key]
    files.write(tree.mount / _KEPT_FILE, ",".join(given))


def _lit_chips(tree: Tree, vcom: Device | None) -> list[Device]:
    """The chips to wire the panel to, when the options name none.

    That is `vcom` if it is given. Otherwise it is the first chip, or upper and lower pair, whose
    codes are not all alike; or failing that, the board's first chip.
    """
    lit = []
    for line in tree.chips():
        with contextlib.suppress(Failure):
            device = tree.device(line.label)
            if device.step_volts and len(set(device.codes()[: device.gamma_channels])) > 1:
                lit.append(device)
    if vcom or not lit:
        return [vcom or tree.devices([])[0]]
    pair = sorted(lit[:2], key=lambda device: -device.volts(0))
    stacked = len(pair) == 2 and pair[0].volts(0) >= pair[1].volts(PARTS[pair[1].part].steps - 1)
    return pair if stacked else lit[:1]


def make_panel(
    tree: Tree, options: Mapping[str, str], bits: int = 8, vcom: Device | None = None
) -> SyntheticPanel:
    """Make a synthetic panel with these options, wired to the tree's simulated chips.

    `vcom` is the chip whose VCOM is being tuned, if one is.
    """
    if not tree.simulated:
        raise BadInput("--meter sim needs simulated chips; start the daemon with --simulate")
    options = _with_kept_options(tree, options, vcom)
    labels = _items(options.get("chips", ""))
    devices = tree.devices(labels) if labels else _lit_chips(tree, vcom)
    top, bottom = devices[0].volts(PARTS[devices[0].part].steps), devices[-1].volts(0)
    if options.get("board_vcom") == "centre":
        options["board_vcom"] = str((top + bottom) / 2)
    values = _parse_values(options)
    traits = {key: value for key, value in values.items() if key in _TRAITS}
    faults = {key: value for key, value in values.items() if key in _FAULTS}

    taps = values.get("taps") or _default_taps(devices, bits)
    outputs = outputs_of(len(taps), devices, _items(options.get("channels", "")))
    pins = [(device.label, channel) for device, channel in outputs]
    vcom_pin = _vcom_pin(tree, options.get("vcom"), [vcom] if vcom else devices)
    _check_faulty_pins(traits, taps, len(pins), has_vcom=vcom_pin is not None)
    wiring = Wiring(taps, pins, top, bottom, vcom_pin)
    return SyntheticPanel(tree.mount, wiring, Traits(**traits, faults=BenchFaults(**faults)))


def _with_kept_options(
    tree: Tree, options: Mapping[str, str], vcom: Device | None
) -> dict[str, str]:
    """These options, over those kept in the tree, over a spec's. Empty ones are dropped."""
    kept = parse_options(files.read(tree.mount / _KEPT_FILE))
    if vcom and vcom.label not in kept.get("chips", "").split("+"):
        kept = {key: value for key, value in kept.items() if key not in _WIRING}
    usual = {key.removeprefix(_USUAL): value for key, value in options.items() if _USUAL in key}
    return {key: value for key, value in (usual | kept | dict(options)).items() if value}


def _parse_values(options: Mapping[str, str]) -> dict[str, Any]:
    """The values of the options that are traits, faults or the taps."""
    parsers = {**_TRAITS, **_FAULTS, "taps": _taps}
    values = {}
    for key, text in options.items():
        if key in parsers:
            try:
                values[key] = parsers[key](text)
            except ValueError:
                raise BadInput(f"sim: {key} cannot be {quote(text)}") from None
    return values


def _default_taps(devices: Sequence[Device], bits: int) -> list[int]:
    room = sum(device.gamma_channels for device in devices) // 2
    fitting = DEFAULT_TAPS if room >= len(DEFAULT_TAPS) else _FEWER_TAPS
    return sorted({round(grey * ((1 << bits) - 1) / 255) for grey in fitting})


def _vcom_pin(tree: Tree, label: str | None, devices: Sequence[Device]) -> tuple[str, int] | None:
    """The chip's label and the channel that drive the panel's VCOM, if any do.

    `label` is the `vcom` option. Without it, the chip is the first of `devices` that has a VCOM.
    """
    if label is None:
        device = next((device for device in devices if "VCOM" in device.names), None)
    elif label.lower() == "none":
        device = None
    else:
        device = tree.device(label)
        if "VCOM" not in device.names:
            raise BadInput(f"sim: {label} has no VCOM output")
    return (device.label, device.gamma_channels) if device else None


def _check_faulty_pins(
    traits: Mapping[str, Any], taps: Sequence[int], gamma_pins: int, has_vcom: bool
) -> None:
    """Refuse a fault on a pin or a grey that the panel does not have."""
    all_pins = gamma_pins + 1 if has_vcom else gamma_pins
    for key in ("stuck", "leak"):
        if max(traits.get(key, [0])) > all_pins:
            raise BadInput(f"sim: {key} must name pins from 1 to {all_pins}")
    opened = traits.get("open", [0])
    if max(opened) > gamma_pins or len(opened) > len(taps) - 2:
        raise BadInput(f"sim: open must name at most {len(taps) - 2} pins from 1 to {gamma_pins}")
    if max(traits.get("shorted", [0])) > taps[-1]:
        raise BadInput(f"sim: shorted must name greys from 0 to {taps[-1]}")


class Simulated:
    """A synthetic panel, as both a meter and a screen."""

    def __init__(self, panel: SyntheticPanel) -> None:
        traits = panel.traits
        self.name = f"simulated {traits.kind.upper()} panel, seed {traits.seed}"
        if traits.unit:
            self.name += f", unit {traits.unit}"
        self.in_candelas = traits.faults.scale == 1
        self.show, self.wait = panel.show, panel.wait
        self.luminance, self.flicker = panel.luminance, panel.flicker

    def open(self) -> None:
        """Nothing is held open: the panel is there already."""

    close = open
