"""`--meter sim`: wires a synthetic panel to the simulated chips. It is the screen too.

Its options come from the meter's name, as in `sim:kind=va,seed=3`, and then from `sim/_panel` in
the tree. `tune` leaves its wiring there, so that the next command sees the same panel.
"""

import contextlib
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gammafs.client import tree as files
from gammafs.client.tree import Device, Tree
from gammafs.errors import BadInput, Failure
from gammafs.inversions import INVERSIONS
from gammafs.lab.curves.measurements import read_measurements
from gammafs.lab.ladder import outputs_of
from gammafs.lab.simulation.bench_faults import BenchFaults
from gammafs.lab.simulation.panel import KINDS, SyntheticPanel, Traits, Wiring
from gammafs.parts import PARTS
from gammafs.text import quote

DEFAULT_TAPS = (0, 32, 64, 128, 192, 224, 255)
_LISTS = ("chips", "taps", "channels")
_WIRING = (*_LISTS, "vcom")
# An option that begins so comes from a spec, and yields to every other.
_USUAL = "usual "


def _number(low: float, high: float, kind: type = float) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        if not low <= (value := kind(text)) <= high:
            raise ValueError
        return value

    return parse


_share, _amount, _count = _number(0, 100), _number(0, 1e6), _number(0, 1e9, int)


def _numbers(low: int, high: int) -> Callable[[str], list[int]]:
    return lambda text: [_number(low, high, int)(own) for own in re.split("[+,]", text)]


def _stretch(text: str) -> tuple[int, int]:
    first, last = sorted(_numbers(0, 4095)(text))
    return first, last


def _table(path: str) -> list[float]:
    table = read_measurements(path)
    if not table.by_grey or np.ptp(table.drive) == 0:
        raise BadInput(f"{path}: the simulated panel needs grey levels against luminance")
    order = np.argsort(table.drive)
    every = np.linspace(0, table.drive.max(), 256)
    return list(np.interp(every, table.drive[order], table.levels[order]))


def _volts_or_file(text: str) -> float | Path:
    return Path(text) if "/" in text else _number(0, 20)(text)


_TRAITS: Mapping[str, Any] = {
    "kind": lambda text: KINDS[KINDS.index(text.lower())],
    "seed": int,
    "noise": _share,
    "flicker_noise": _share,
    "settling_s": _share,
    "inversion": lambda text: [*INVERSIONS][[*INVERSIONS].index(text.lower())],
    "table": _table,
    "white": _amount,
    "least_flicker": _share,
    "flicker_gain": _share,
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
_FAULTS: Mapping[str, Any] = {
    "sag": _number(-1, 1),
    "dim": _share,
    **dict.fromkeys(("fold", "ripple"), _number(0, 1)),
    **dict.fromkeys(("dim_at", "dim_for", "lag_from", "stale_from"), _count),
    **dict.fromkeys(("stray", "dark_noise", "clip", "scale", "resolution"), _amount),
    **dict.fromkeys(
        ("flicker_range", "flicker_resolution", "flicker_dark", "least_light"), _amount
    ),
    "flicker_db": lambda text: bool(_number(0, 1, int)(text)),
}


def parse_options(text: str) -> dict[str, str]:
    options = {}
    for item in filter(None, map(str.strip, re.split(r",(?=\s*\w+=)", text))):
        key, _, value = item.partition("=") if "=" in item else ("kind", "", item)
        if key not in (*_TRAITS, *_FAULTS, *_WIRING):
            known = ", ".join([*_TRAITS, *_FAULTS, *_WIRING])
            raise BadInput(f"sim: {quote(key)} is unknown; use {known}")
        options[key] = value
    return options


def remember(tree: Tree, options: Mapping[str, str]) -> None:
    kept = parse_options(files.read(tree.mount / "sim/_panel")) | dict(options)
    given = [f"{key}={value}" for key, value in kept.items() if value and _USUAL not in key]
    files.write(tree.mount / "sim/_panel", ",".join(given))


def _lit_chips(tree: Tree, vcom: Device | None) -> list[Device]:
    """The first chip, or upper and lower pair, whose codes are not all alike."""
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
    """`vcom` is the chip whose VCOM is being tuned, if one is."""
    if not tree.simulated:
        raise BadInput("--meter sim needs simulated chips; start the daemon with --simulate")
    kept = parse_options(files.read(tree.mount / "sim/_panel"))
    if vcom and vcom.label not in kept.get("chips", "").split("+"):
        kept = {key: value for key, value in kept.items() if key not in _WIRING}
    usual = {key.removeprefix(_USUAL): own for key, own in options.items() if _USUAL in key}
    options = {key: value for key, value in (usual | kept | dict(options)).items() if value}
    labels, greys, names = ([*re.findall("[^+,]+", options.get(key, ""))] for key in _LISTS)
    devices = tree.devices(labels) if labels else _lit_chips(tree, vcom)
    top, bottom = devices[0].volts(PARTS[devices[0].part].steps), devices[-1].volts(0)
    if options.get("board_vcom") == "centre":
        options["board_vcom"] = str((top + bottom) / 2)
    traits, faults = {}, {}
    for key, value in options.items():
        try:
            if key == "taps":
                taps = sorted(set(map(int, greys)))
                if len(taps) < 2 or taps[0] < 0 or taps[-1] >= 1 << 12:
                    raise ValueError
            elif key in _TRAITS:
                traits[key] = _TRAITS[key](value)
            elif key in _FAULTS:
                faults[key] = _FAULTS[key](value)
        except ValueError:
            raise BadInput(f"sim: {key} cannot be {quote(value)}") from None
    if not greys:
        room = sum(device.gamma_channels for device in devices) // 2
        fitting = DEFAULT_TAPS if room >= len(DEFAULT_TAPS) else (0, 32, 128, 224, 255)
        taps = sorted({round(grey * ((1 << bits) - 1) / 255) for grey in fitting})
    pins = [(device.label, channel) for device, channel in outputs_of(len(taps), devices, names)]
    with_vcom = [device for device in ([vcom] if vcom else devices) if "VCOM" in device.names]
    if (wired := options.get("vcom")) is not None:
        with_vcom = [] if wired.lower() == "none" else [tree.device(wired)]
        if with_vcom and "VCOM" not in with_vcom[0].names:
            raise BadInput(f"sim: {wired} has no VCOM output")
    common = (with_vcom[0].label, with_vcom[0].gamma_channels) if with_vcom else None
    wiring = Wiring(taps, pins, top, bottom, common)
    for key in ("stuck", "leak"):
        if max(traits.get(key, [0])) > len(pins) + bool(common):
            raise BadInput(f"sim: {key} must name pins from 1 to {len(pins) + bool(common)}")
    if max(opened := traits.get("open", [0])) > len(pins) or len(opened) > len(taps) - 2:
        raise BadInput(f"sim: open must name at most {len(taps) - 2} pins from 1 to {len(pins)}")
    if max(traits.get("shorted", [0])) > taps[-1]:
        raise BadInput(f"sim: shorted must name greys from 0 to {taps[-1]}")
    return SyntheticPanel(tree.mount, wiring, Traits(**traits, faults=BenchFaults(**faults)))


class Simulated:
    def __init__(self, panel: SyntheticPanel) -> None:
        traits = panel.traits
        self.name = f"simulated {traits.kind.upper()} panel, seed {traits.seed}"
        if traits.unit:
            self.name += f", unit {traits.unit}"
        self.in_candelas = traits.faults.scale == 1
        self.show, self.wait = panel.show, panel.wait
        self.luminance, self.flicker = panel.luminance, panel.flicker

    def open(self) -> None:
        """The panel is there already."""

    close = open
