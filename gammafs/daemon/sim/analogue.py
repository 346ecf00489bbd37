"""From a chip's DACs to its leads: output errors, headroom, and faults on the pins."""

import ctypes
import math
import random
from collections.abc import Sequence
from typing import NamedTuple

from gammafs.daemon.sim.datasheets import DATASHEETS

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
        # For each output, how many outputs further on its partner is.
        ("shorted_to", ctypes.c_int8 * _MOST_OUTPUTS),
        ("swapped_with", ctypes.c_int8 * _MOST_OUTPUTS),
        # The resistance from each gamma output to the next. Zero is no string.
        ("string_ohms", ctypes.c_uint32),
    )


class Lead(NamedTuple):
    """One lead of the package. Its number is None if unlisted, and its volts None if it floats."""

    number: int | None
    name: str
    volts: float | None


def drive(
    part: str, fractions: Sequence[float], references: tuple[float, float], faults: Faults
) -> list[float]:
    """The volts that each output's amplifier makes."""
    sheet = DATASHEETS[part]
    low, high = references
    volts = [low + fraction * (high - low) for fraction in fractions]
    if faults.error_seed:
        # An error of up to twice the typical one is, on average, the typical one.
        draw = random.Random(faults.error_seed).uniform
        offset = draw(-2, 2) * sheet.typical_error_volts
        bow = draw(-1, 1) * sheet.bow * (high - low)
        for output, fraction in enumerate(fractions):
            volts[output] += offset + bow * math.sin(math.pi * fraction)
            volts[output] += draw(-2, 2) * _MISMATCH_VOLTS
    if sheet.has_vcom:
        volts[-1] *= 1 + faults.vcom_excess_gain
    if faults.supply_volts:
        top = faults.supply_volts - sheet.headroom_volts
        volts = [max(sheet.headroom_volts, min(top, level)) for level in volts]
    return volts


def partner_of(offsets: Sequence[int], output: int, count: int) -> int:
    """The output that `offsets` pairs with this one, or itself if none of `count` outputs is."""
    other = output + offsets[output]
    return other if other < count else output


def wire(driven: Sequence[float | None], faults: Faults) -> list[float | None]:
    """The volts on the board's nets, after swapped, stuck and shorted pins. None floats."""
    count = len(driven)
    pins = [driven[partner_of(faults.swapped_with, output, count)] for output in range(count)]
    held = {}
    for output in range(count):
        if not faults.stuck[output]:
            continue
        if math.isnan(faults.stuck_volts[output]):
            pins[output] = None
        else:
            held[output] = faults.stuck_volts[output]
    nets = []
    for output in range(count):
        joined = {output, partner_of(faults.shorted_to, output, count)}
        rails = [held[pin] for pin in joined if pin in held]
        amplifiers = [volts for pin in joined if (volts := pins[pin]) is not None]
        # Two like amplifiers meet half way, and a rail overpowers either.
        levels = rails or amplifiers
        nets.append(sum(levels) / len(levels) if levels else None)
    return nets


def load_with_string(part: str, nets: Sequence[float | None], faults: Faults) -> list[float | None]:
    """The nets' volts under a resistor string, which bends driven nets and carries open ones."""
    sheet = DATASHEETS[part]
    taps = range(len(nets) - 1 if sheet.has_vcom else len(nets))
    if not faults.string_ohms or all(nets[tap] is None for tap in taps):
        return list(nets)
    # How much harder an amplifier pulls than one of the resistors.
    strength = faults.string_ohms / sheet.output_ohms
    free = [tap for tap in taps if nets[tap] is None or not faults.stuck[tap]]
    volts = [nets[tap] or 0.0 for tap in taps]
    change = math.inf
    while change > _SETTLED_VOLTS:
        change = 0.0
        for tap in free:
            beside = [volts[other] for other in (tap - 1, tap + 1) if other in taps]
            pull = 0.0 if nets[tap] is None else strength
            level = (pull * (nets[tap] or 0.0) + sum(beside)) / (pull + len(beside))
            change = max(change, abs(level - volts[tap]))
            volts[tap] = level
    return [*volts, *nets[len(taps) :]]


def leads(
    part: str, outputs: Sequence[float | None], references: tuple[float, float]
) -> list[Lead]:
    """Every analogue lead: the numbered ones in order, and then the outputs with no number."""
    sheet = DATASHEETS[part]
    low, high = references
    levels = dict(zip(sheet.outputs, outputs, strict=True))
    levels.update(GND=0.0, CAP=_BAND_GAP_VOLTS, REFL=low, REFH=high, REFIN=high)
    numbered = [Lead(number, name, levels[name]) for number, name in sorted(sheet.numbers.items())]
    others = (name for name in sheet.outputs if name not in sheet.numbers.values())
    return numbered + [Lead(None, name, levels[name]) for name in others]
