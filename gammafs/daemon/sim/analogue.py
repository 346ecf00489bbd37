"""From a chip's DACs to its leads: output errors, headroom, and faults on the pins."""

import ctypes
import math
import random
from collections.abc import Sequence
from typing import NamedTuple

_MOST_OUTPUTS = 19
_MISMATCH_VOLTS = 0.002  # typical, from channel to channel
_BAND_GAP_VOLTS = 1.3
_SETTLED_VOLTS = 1e-7


class Faults(ctypes.Structure):
    """How one chip departs from its description. Zero is an ideal chip, rightly wired."""

    _fields_ = (
        ("part", ctypes.c_char * 12),
        ("deaf", ctypes.c_bool),
        ("floating", ctypes.c_bool),
        ("shift_bits", ctypes.c_int8),
        ("has_references", ctypes.c_bool),
        ("low_volts", ctypes.c_double),
        ("high_volts", ctypes.c_double),
        ("error_seed", ctypes.c_uint32),
        ("supply_volts", ctypes.c_double),
        ("vcom_excess_gain", ctypes.c_double),
        ("stuck", ctypes.c_bool * _MOST_OUTPUTS),
        ("stuck_volts", ctypes.c_double * _MOST_OUTPUTS),  # NaN for an open joint
        # How many outputs further on the partner is.
        ("shorted_to", ctypes.c_int8 * _MOST_OUTPUTS),
        ("swapped_with", ctypes.c_int8 * _MOST_OUTPUTS),
        # From each gamma output to the next. Zero is no string.
        ("string_ohms", ctypes.c_uint32),
    )


class Datasheet(NamedTuple):
    outputs: tuple[str, ...]
    # The leads that carry an analogue level, where the pin list numbers them.
    numbers: dict[int, str]
    typical_error_volts: float = 0.020
    bow: float = 1.3 / 1024  # the integral nonlinearity, as a part of the span
    headroom_volts: float = 0.150
    test_references: tuple[float, float] = (2.0, 13.0)
    output_ohms: float = 1.5  # the worst load regulation, in mV/mA


def _lettered(letters: str) -> tuple[str, ...]:
    return tuple(f"OUT{letter}" for letter in letters)


def _run(first: int, letters: str) -> dict[int, str]:
    """Leads in a row, with a dash for ground."""
    return {n: "GND" if c == "-" else f"OUT{c}" for n, c in enumerate(letters, first)}


DATASHEETS = {
    "el5225": Datasheet(
        _lettered("ABCDEFGHIJ"),
        {8: "REFH", 9: "REFL", 11: "GND", 12: "CAP"} | _run(13, "JIH-GFED-CBA"),
    ),
    "el5325a": Datasheet(
        _lettered("ABCDEFGHIJKL"),
        {9: "REFH", 10: "REFL", 12: "GND", 13: "CAP"} | _run(15, "LKJ-IHGFED-CBA"),
    ),
    "el5525": Datasheet(
        _lettered("ABCDEFGHIJKLMNOPQR"),
        {12: "REFH", 13: "REFL", 14: "GND", 15: "CAP"} | _run(18, "RQPONM-LKJ-IHGFED-CBA"),
    ),
    "el5625": Datasheet(
        (*_lettered("ABCDEFGHIJKLMNOPQR"), "VCOM"),
        {1: "OUTA", 22: "VCOM", 23: "GND", 25: "REFL", 26: "REFH", 28: "CAP", 29: "GND"}
        | _run(12, "RQPONMLKJ")
        | _run(31, "IHGFEDCB"),
        bow=1.3 / 2048,
        headroom_volts=0.200,
        output_ohms=3.0,
    ),
    "isl76534": Datasheet(
        (*(f"OUT{n}" for n in range(1, 15)), "VCOM"),
        {9: "REFIN", 11: "GND", 23: "GND", 26: "GND", 27: "VCOM"},
        typical_error_volts=0.015,
        bow=2 / 1024,
        test_references=(0.0, 14.75),
        output_ohms=5.0,
    ),
}


class Lead(NamedTuple):
    number: int | None
    name: str
    volts: float | None


def drive(
    part: str, fractions: Sequence[float], references: tuple[float, float], faults: Faults
) -> list[float]:
    """The volts that each output's amplifier makes."""
    sheet, (low, high) = DATASHEETS[part], references
    volts = [low + fraction * (high - low) for fraction in fractions]
    if faults.error_seed:
        # An error of up to twice the typical one is, on average, the typical one.
        draw = random.Random(faults.error_seed).uniform
        offset = draw(-2, 2) * sheet.typical_error_volts
        bow = draw(-1, 1) * sheet.bow * (high - low)
        for output, fraction in enumerate(fractions):
            volts[output] += offset + bow * math.sin(math.pi * fraction)
            volts[output] += draw(-2, 2) * _MISMATCH_VOLTS
    if sheet.outputs[-1] == "VCOM":
        volts[-1] *= 1 + faults.vcom_excess_gain
    if faults.supply_volts:
        top = faults.supply_volts - sheet.headroom_volts
        volts = [max(sheet.headroom_volts, min(top, level)) for level in volts]
    return volts


def partner_of(offsets: Sequence[int], output: int, count: int) -> int:
    other = output + offsets[output]
    return other if other < count else output


def wire(driven: Sequence[float | None], faults: Faults) -> list[float | None]:
    """What is left of those volts on the board's nets. None floats."""
    outputs = range(len(driven))
    pins = [driven[partner_of(faults.swapped_with, output, len(driven))] for output in outputs]
    held = {}
    for output in (output for output in outputs if faults.stuck[output]):
        if math.isnan(faults.stuck_volts[output]):
            pins[output] = None
        else:
            held[output] = faults.stuck_volts[output]
    nets = []
    for output in outputs:
        joined = {output, partner_of(faults.shorted_to, output, len(driven))}
        # Two like amplifiers meet half way, and a rail overpowers either.
        levels = [held[pin] for pin in joined if pin in held] or [
            volts for pin in joined if (volts := pins[pin]) is not None
        ]
        nets.append(sum(levels) / len(levels) if levels else None)
    return nets


def _load(part: str, nets: Sequence[float | None], faults: Faults) -> list[float | None]:
    """The nets with a resistor string on them. It bends driven ones, and carries open ones."""
    sheet = DATASHEETS[part]
    taps = range(len(nets) - (sheet.outputs[-1] == "VCOM"))
    if not faults.string_ohms or all(nets[tap] is None for tap in taps):
        return list(nets)
    # How much harder an amplifier pulls than one of the resistors.
    strength = faults.string_ohms / sheet.output_ohms
    free = [tap for tap in taps if nets[tap] is None or not faults.stuck[tap]]
    volts, change = [nets[tap] or 0.0 for tap in taps], math.inf
    while change > _SETTLED_VOLTS:
        change = 0.0
        for tap in free:
            beside = [volts[other] for other in (tap - 1, tap + 1) if other in taps]
            pull = 0.0 if nets[tap] is None else strength
            level = (pull * (nets[tap] or 0.0) + sum(beside)) / (pull + len(beside))
            change, volts[tap] = max(change, abs(level - volts[tap])), level
    return [*volts, *nets[len(taps) :]]


def leads(
    part: str, outputs: Sequence[float | None], references: tuple[float, float]
) -> list[Lead]:
    sheet, (low, high) = DATASHEETS[part], references
    levels = dict(zip(sheet.outputs, outputs, strict=True))
    levels.update(GND=0.0, CAP=_BAND_GAP_VOLTS, REFL=low, REFH=high, REFIN=high)
    numbered = [Lead(number, name, levels[name]) for number, name in sorted(sheet.numbers.items())]
    others = (name for name in sheet.outputs if name not in sheet.numbers.values())
    return numbered + [Lead(None, name, levels[name]) for name in others]
