"""Writes the parts of a calibration's record, from what the run has measured."""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import groupby

from gammafs.client.tree import Device
from gammafs.lab.maths.panel_model import Reading
from gammafs.lab.verdict.evidence import (
    OVER_RANGE,
    TOO_DARK,
    GreyFlicker,
    Null,
    Unread,
)
from gammafs.parts import PARTS
from gammafs.records import Record


def chip_entry(device: Device) -> Record:
    """The references are the voltages at code 0, and at one past the highest code."""
    return {
        "label": device.label,
        "part": device.part,
        "references": [round(device.volts(code), 4) for code in (0, PARTS[device.part].steps)],
    }


def flicker_entry(one: GreyFlicker, limit: float | None) -> Record:
    null = asdict(one.null) if isinstance(one.null, Null) else {}
    return {
        "grey": one.grey,
        **{
            key: None if null.get(key) is None else float(null[key])
            for key in ("flicker", "least", "slope", "dc_volts", "kick_volts")
        },
        "flicker": None if isinstance(one.percent, Unread) else one.percent,
        "background": None if isinstance(flat := one.noise.background, Unread) else flat,
        "too_dark": one.percent == TOO_DARK,
        "limit": limit,
        "over_range": one.percent == OVER_RANGE,
    }


def sweep_entries(readings: Sequence[Reading]) -> list[Record]:
    entries = []
    for swings, group in groupby(readings, key=lambda reading: list(reading.swings)):
        own = list(group)
        entries.append(
            {
                "swings": [round(swing, 6) for swing in swings],
                "greys": [reading.grey for reading in own],
                "luminance": [float(f"{reading.luminance:.7g}") for reading in own],
                "sigma": [float(f"{reading.sigma:.3g}") for reading in own],
            }
        )
    return entries
