"""Writes the parts of a calibration's record, from what the run has measured."""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from gammafs.client.tree import Device
from gammafs.lab.maths.panel_model import Reading
from gammafs.lab.vcom.search import VcomSearch
from gammafs.lab.vcom.valley import Minimum
from gammafs.lab.verdict.evidence import (
    OVER_RANGE,
    TOO_DARK,
    Bracket,
    Grade,
    GreyFlicker,
    Null,
    Rough,
    Unread,
)
from gammafs.lab.verdict.outcome import Check
from gammafs.parts import PARTS
from gammafs.records import (
    CheckEntry,
    GreyError,
    GreyFlickerEntry,
    Sweep,
    TapDcEntry,
    VcomState,
    VcomStates,
    WiredChip,
    one_of,
)


def chip_entry(device: Device) -> WiredChip:
    """Describe a chip. Its references are the voltages at code 0, and one past the highest code."""
    return {
        "label": device.label,
        "part": device.part,
        "references": [round(device.volts(code), 4) for code in (0, PARTS[device.part].steps)],
    }


def check_entry(check: Check) -> CheckEntry:
    """Describe a check. JSON has no infinity, so a contrast that is beyond the meter is None."""
    return {
        "name": check.name,
        "result": one_of(check.result, "pass", "fail", "unchecked"),
        "value": _finite(check.value),
        "limit": _finite(check.limit),
        "source": one_of(check.source, "given", "default", "first unit", None),
        "grey": check.grey,
        "note": check.note,
        "unchecked_greys": list(check.unchecked_greys),
    }


def _finite(number: float | None) -> float | None:
    """Return a float as Python's own type, or None if it is not finite. An int stays an int."""
    if not isinstance(number, float):
        return number
    return float(number) if math.isfinite(number) else None


def grey_entries(grade: Grade) -> list[GreyError]:
    """Describe the greys of a grade that were read on this unit."""
    return [
        {
            "grey": int(grade.greys[place]),
            "luminance": float(grade.luminance[place]),
            "error": float(grade.errors[place]),
        }
        for place in np.flatnonzero(grade.read)
    ]


def flicker_entry(one: GreyFlicker, limit: float | None) -> GreyFlickerEntry:
    """Describe one grey's flicker. A figure that was not measured is None."""
    null = one.null if isinstance(one.null, Null) else None
    background = one.noise.background
    return {
        "grey": one.grey,
        "flicker": None if isinstance(one.percent, Unread) else one.percent,
        "least": float(null.least) if null else None,
        "slope": float(null.slope) if null else None,
        "dc_volts": float(null.dc_volts) if null else None,
        "kick_volts": float(null.kick_volts) if null and null.kick_volts is not None else None,
        "background": None if isinstance(background, Unread) else background,
        "too_dark": one.percent == TOO_DARK,
        "limit": limit,
        "over_range": one.percent == OVER_RANGE,
    }


def tap_dc_entry(one: GreyFlicker) -> TapDcEntry:
    """Describe what is known of one grey's DC."""
    null = one.null
    placed = null if isinstance(null, Null | Rough) else None
    rough = null if isinstance(null, Rough) else None
    most = (
        _finite(float(max(-null.low_volts, null.high_volts))) if isinstance(null, Bracket) else None
    )
    by = "flicker" if placed or most is not None else None
    if rough:
        by = "light" if rough.by_light else "rough flicker"
    return {
        "grey": one.grey,
        "by": one_of(by, "flicker", "rough flicker", "light", None),
        "dc_volts": float(placed.dc_volts) if placed else None,
        "most_volts": most,
        "doubt_volts": float(placed.doubt_volts) if placed else None,
        "kick_volts": _finite(placed.kick_volts) if placed else None,
        "least": rough.least if rough else None,
        "wall": rough.wall if rough else None,
    }


def vcom_states(trim: VcomSearch, found: Minimum) -> VcomStates:
    """Describe a search and its minimum. A flicker that is over the meter's range is None."""

    def state(code: int, flicker: float) -> VcomState:
        return {
            "code": code,
            "volts": trim.vcom.known_volts(code),
            "flicker": flicker if flicker < math.inf else None,
        }

    return {
        "before": state(*trim.before),
        "after": state(found.code, found.flicker),
        "below": state(*found.sides[0]),
        "above": state(*found.sides[1]),
    }


def sweep_entries(readings: Sequence[Reading]) -> list[Sweep]:
    """Group the readings into sweeps. A new sweep begins wherever the taps' swings change."""
    entries: list[Sweep] = []
    for swings, group in groupby(readings, key=lambda reading: list(reading.swings)):
        sweep = list(group)
        entries.append(
            {
                "swings": [round(swing, 6) for swing in swings],
                "greys": [reading.grey for reading in sweep],
                "luminance": [float(f"{reading.luminance:.7g}") for reading in sweep],
                "sigma": [float(f"{reading.sigma:.3g}") for reading in sweep],
            }
        )
    return entries
