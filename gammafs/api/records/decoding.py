"""Reads a first unit's record, and checks every value that a later unit rests on."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from gammafs.api.records.first_unit import FirstUnitRecord, Settings, light_unit
from gammafs.client.profiles.from_records import check_passed, parse_record
from gammafs.client.spec.model import AUTO, CHIP, COMMAND, LIMITS, TAPS
from gammafs.errors import BadInput
from gammafs.inversions import INVERSIONS
from gammafs.lab import default_tolerance
from gammafs.lab.gamma.later_unit import FirstUnit
from gammafs.lab.maths.panel_model import Reading
from gammafs.lab.vcom.tap_dc import at_minimum
from gammafs.lab.vcom.valley import Minimum
from gammafs.lab.verdict.evidence import (
    NOT_REACHED,
    GreyFlicker,
    Null,
    Rough,
)
from gammafs.records import WiredChip
from gammafs.text import decode, quote, read_limited

_MOST_BYTES = 4 << 20
_MOST_READINGS = 1000
_MOST_TAPS = 18
# The least and the most that each figure of a grey's flicker can be.
_FLICKER_FIGURES = {
    "flicker": (0, 1e6),
    "least": (0, 1e6),
    "slope": (0, 1e9),
    "dc_volts": (-1, 1),
    "kick_volts": (-20, 20),
}


def read_reference(source: str | os.PathLike[str] | Mapping[str, Any]) -> FirstUnitRecord:
    """Read a first unit's record from its file, or take one that the library has returned.

    Raises BadInput if that unit did not pass or was no first unit, or if the record is damaged.
    """
    record: Any = source
    name = "the first unit's record"
    if not isinstance(source, Mapping):
        name = os.fspath(source)
        data = read_limited(name, _MOST_BYTES, "over 4 MiB, so not a unit's record")
        record = parse_record(name, decode(data))
    check_passed(name, record, "so no other can start from it")
    if record.get("like"):
        raise BadInput(f"{name}: that unit was itself calibrated with --like; give the first one's")
    record = _Watched(record)
    try:
        return _decode(name, record)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        what = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise BadInput(f"{name}: damaged: {what[:100]}, in its {record.last_key}") from None


class _Watched(dict[str, Any]):
    """A record that notes the key which was read last, so that an error can name the damage."""

    last_key = ""
    # For a table within the record: the record, and the table's key.
    within: "tuple[_Watched, str] | None" = None

    def __getitem__(self, key: str) -> Any:
        self.last_key = key
        if self.within:
            self.within[0].last_key = f"{self.within[1]}.{key}"
        return super().__getitem__(key)

    def table(self, key: str) -> "_Watched":
        """Return a table within the record, whose keys are noted too."""
        inner = _Watched(_of(dict, self[key]))
        inner.within = self, key
        return inner

    def get(self, key: str, default: Any = None) -> Any:
        """As dict's own `get`, which does not go through `__getitem__`."""
        if key not in self:
            return default
        return self[key]


def _of(kind: Any, value: Any) -> Any:
    """Return a value as the type `kind`, or raise TypeError.

    Some programs that rewrite JSON turn 12 into 12.0, and others 12.0 into 12, so both will do.
    """
    is_number = type(value) in (int, float) and abs(value) < 1e15
    if is_number and (kind is float or (kind is int and value == int(value))):
        return kind(value)
    if type(value) is not kind or kind in (int, float):
        raise TypeError(f"{quote(value)} is no {kind.__name__}")
    return value


def _list_of(kind: Any, values: Any) -> list[Any]:
    return [_of(kind, value) for value in _of(list, values)]


def _decode(name: str, record: _Watched) -> FirstUnitRecord:
    """Check and convert each part of a record. A damaged part raises one of Python's own errors."""
    wiring = record.table("wiring")
    taps, channels = sorted(_list_of(int, wiring["taps"])), _list_of(str, wiring["channels"])
    bits, vcom_chips = _of(int, wiring["bits"]), _list_of(str, wiring["vcom"])
    chips: list[WiredChip] = [
        {
            "label": _of(str, chip["label"]),
            "part": _of(str, chip["part"]),
            "references": [_of(float, chip["references"][end]) for end in (0, -1)],
        }
        for chip in _list_of(dict, wiring["chips"])
    ]
    inversion = _of(str, record["inversion"] or "")
    aim = record.table("settings")
    settings = Settings(
        taps,
        channels,
        bits,
        aim["gamma"] if isinstance(aim["gamma"], str) else _of(float, aim["gamma"]),
        _of(float, aim["room_light"]),
        _given_tolerance(record, _of(float, aim["tolerance"]), taps[-1]),
        inversion or _of(str, aim["inversion"]),
        _of(int, aim["grey"]),
        _of(float, aim["reach"]),
        *(_optional(aim.get(key)) for key in LIMITS),
    )
    normally_white = record["panel"] == "normally white"
    readings = _readings(record["sweeps"], taps)
    # Of the meters of 0.2.0, only a light sensor did not read cd/m².
    meter = _of(str, record["meter"])
    in_candelas = _of(bool, record.get("in_candelas", ", in_" not in meter))
    unit = light_unit(in_candelas, meter, _text(record.get("station")))
    vcom_by = record.get("vcom_by", CHIP if record.get("vcom") else None)
    if vcom_by not in {CHIP, TAPS, COMMAND, None}:
        raise ValueError(f"{quote(vcom_by)} is unknown")
    is_balanced = _of(bool, record.get("balanced", False))
    return FirstUnitRecord(
        name=name,
        about={"serial": _text(record["serial"]), "time": _text(record["time"])},
        simulated=_of(bool, record["simulated_meter"]),
        settings=settings,
        chips=chips,
        codes=[_list_of(int, record["codes"][chip["label"]]) for chip in chips],
        makes_vcom=[chip["label"] in vcom_chips for chip in chips],
        flicker_noise=_of(float, record["flicker_noise"] or 0.0) or None,
        unit=FirstUnit(
            normally_white,
            readings,
            _flickers(record, settings),
            unit,
            inversion if inversion in INVERSIONS else AUTO,
            _of(float, record.get("vcom_step_volts") or 0.0),
            _roughs(record.get("tap_dc", [])),
            is_balanced,
        ),
        panel_name=_of(str, record.get("panel_name") or "") or None,
        has_set_vcom=bool(record.get("vcom")),
        is_balanced=is_balanced,
        vcom_by=vcom_by,
        vcom_code=_of(int, record.table("vcom")["after"]["code"]) if vcom_by == TAPS else 0,
        preset=_text(record.get("preset")),
    )


def _given_tolerance(record: Mapping[str, Any], tolerance: float, white: int) -> float | None:
    """Return the first unit's tolerance if the user gave it, and None if it was the default.

    A default yields to the limit that the first unit sets for later ones. A record of 0.2.0 lists
    no checks, so there only the value can tell.
    """
    checks = _list_of(dict, record.get("checks", []))
    is_given = any((check["name"], check["source"]) == ("rms_error", "given") for check in checks)
    return tolerance if is_given or tolerance != default_tolerance(white) else None


def _optional(value: Any) -> float | None:
    return None if value is None else _of(float, value)


def _text(value: Any) -> Any:
    """Return a name, or None. One that is all digits may have been saved as a number."""
    return None if value is None else _of(str, str(value) if type(value) is int else value)


def _figure(entry: Mapping[str, Any], key: str) -> float | None:
    low, high = _FLICKER_FIGURES[key]
    value = _optional(entry[key])
    if value is not None and not low <= value <= high:
        raise ValueError(f"a {key} of {value:g} cannot be")
    return value


def _grey_flicker(grey: int, entry: Mapping[str, Any]) -> GreyFlicker:
    percent, least, slope, dc_volts, kick_volts = (_figure(entry, key) for key in _FLICKER_FIGURES)
    flicker = GreyFlicker(grey, NOT_REACHED if percent is None else percent)
    if not slope or dc_volts is None:
        return flicker
    return replace(flicker, null=Null(dc_volts, least or 0.0, slope, kick_volts=kick_volts))


def _flickers(record: Mapping[str, Any], settings: Settings) -> list[GreyFlicker]:
    if "flickers" not in record:
        return _flicker_at_minimum(record["vcom"], settings.grey)
    has_vcom, entries = record["vcom"], _list_of(dict, record["flickers"])
    greys = [_of(int, entry["grey"]) for entry in entries]
    if not all(0 < grey <= settings.taps[-1] for grey in greys):
        raise ValueError("a grey is out of range")
    if has_vcom and settings.grey not in greys:
        raise ValueError("VCOM's grey is missing")
    return [_grey_flicker(grey, entry) for grey, entry in zip(greys, entries, strict=True)]


def _roughs(entries: Any) -> dict[int, Rough]:
    """Decode the rough DCs of `tap_dc`. The others are in `flickers` too."""
    roughs = {}
    for entry in _list_of(dict, entries):
        if entry["by"] in ("light", "rough flicker"):
            dc_volts, doubt_volts, least, wall, kick_volts = (
                _of(float, entry[key])
                for key in ("dc_volts", "doubt_volts", "least", "wall", "kick_volts")
            )
            if not (abs(dc_volts) <= 2 and doubt_volts >= 0):
                raise ValueError(f"a DC of {dc_volts:g} V within {doubt_volts:g} V cannot be")
            by_light = entry["by"] == "light"
            rough = Rough(dc_volts, doubt_volts, by_light, least, wall, kick_volts)
            roughs[_of(int, entry["grey"])] = rough
    return roughs


def _flicker_at_minimum(states: Any, grey: int | None) -> list[GreyFlicker]:
    """Derive one grey's flicker from the proof of VCOM's minimum, which is all that 0.2.0 kept."""
    if not states or grey is None:
        return []

    def decode_state(name: str) -> tuple[int, float | None, float]:
        state = _of(dict, states)[name]
        return _of(int, state["code"]), _optional(state["flicker"]), _of(float, state["volts"])

    code, flicker, volts = decode_state("after")
    low_code, low_flicker, low_volts = decode_state("below")
    high_code, high_flicker, _ = decode_state("above")
    sides = [(low_code, low_flicker or math.inf), (high_code, high_flicker or math.inf)]
    minimum = Minimum(code, _of(float, flicker), sides)
    return [at_minimum(grey, minimum, (volts - low_volts) / max(code - low_code, 1))]


def _readings(sweeps: Any, taps: Sequence[int]) -> list[Reading]:
    """Decode the sweeps, and see that a later unit can be fitted to them."""
    readings = []
    for sweep in _list_of(dict, sweeps):
        swings = _list_of(float, sweep["swings"])
        if not 3 <= len(taps) == len(swings) <= _MOST_TAPS or swings[0] == swings[-1]:
            raise ValueError("a sweep's swings do not suit its taps")
        columns = (_list_of(float, sweep[key]) for key in ("luminance", "sigma"))
        for grey, luminance, sigma in zip(_list_of(int, sweep["greys"]), *columns, strict=True):
            readings.append(Reading(grey, luminance, swings, sigma))
    if not len(taps) <= len(readings) <= _MOST_READINGS:
        raise ValueError(f"it has {len(readings)} readings")
    light = {reading.grey: reading.luminance for reading in readings}
    if (min(light), max(light)) != (taps[0], taps[-1]) or light[taps[-1]] <= abs(light[taps[0]]):
        raise ValueError("its readings do not run from black to white")
    final = {reading.grey for reading in FirstUnit(False, readings).final}
    if not set(taps) < final:
        raise ValueError("its last readings lack a tap's grey")
    return readings
