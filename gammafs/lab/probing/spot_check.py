"""The few readings of one chip: two pins, at codes that tell the suspects apart.

Three clear a sound chip. The fourth repeats a reading that alone is off, or else adds evidence.
Each pin stands one lift from the other channels, which are level.
"""

import math
import random
from collections.abc import Sequence
from typing import NamedTuple

from gammafs.lab.probing.diagnosis import Case
from gammafs.lab.probing.levels import MOST_REFERENCE_VOLTS, Gauge
from gammafs.lab.probing.probe import Probe, VoltReading
from gammafs.lab.probing.subject import Subject
from gammafs.lab.probing.suspects import ChipReadings, bus_suspects, mistakable_neighbours
from gammafs.parts import PARTS

# A pin with this much room is not passed over for one with more.
_ENOUGH_VOLTS = 0.6
# The most by which another chip's height differs from the step's.
_NUDGE = 0.07
# Codes that act one bit to the left give twice their voltage.
_MOST_GAIN = 1.5


class _PinStep(NamedTuple):
    """The pin and the heights for one reading."""

    # Whether the last of the two pins is read, or the first.
    last_pin: bool
    height: float
    # The height of the chips that it could be mistaken for.
    other_chips: float
    # Their first channel rises at the very end. A chip that gets their words late misses that.
    other_chips_rise: bool = False
    # Whether the pin moves only with the last word. If it did in every step, a chip that is a
    # frame late would read as if its outputs ran backwards.
    pin_goes_last: bool = True


# No two heights rise and fall alike, so no references make one pass for another.
# The last pin goes first, and twice: a smaller part lacks it, and shifted words miss it.
_STEPS = (
    _PinStep(True, 0.0, 0.85),
    _PinStep(True, 0.6, 0.15),
    _PinStep(False, 1.0, 0.15, other_chips_rise=True),
    _PinStep(False, 0.4, 0.85, pin_goes_last=False),
)


def first_look(probe: Probe, subject: Subject) -> None:
    """Give a confined chip its whole span, unless a pin stands far too high for its code."""
    if not subject.confined:
        return
    probe.set_table(subject, subject.table_at(subject.way_up(1)))
    reading = probe.read(subject, _two_pins(subject)[1])
    most = subject.references[1] * _MOST_GAIN if subject.references else math.inf
    if reading.volts * subject.part.steps / reading.code < min(most, MOST_REFERENCE_VOLTS):
        subject.trust()


def spot_check(
    bench: Probe, subject: Subject, bus: Sequence[Subject], movable: Sequence[Subject]
) -> Case:
    """Take a chip's three or four readings, and return them as a case to be judged.

    Of the chips on its `bus`, only those that are `movable` get other codes.
    """
    first, last = _two_pins(subject)
    neighbours = [other for other in mistakable_neighbours(subject, bus) if other in movable]
    start, now = len(bench.writes), bench.outputs.now
    first_codes = {other: now[other.device, 0] for other in bus}
    readings: list[VoltReading] = []

    def take(step: _PinStep, again: bool = False) -> VoltReading:
        channel = last if step.last_pin else first
        # Each neighbour has a height of its own, so that the readings say which was heard.
        heights = {other: step.other_chips + _nudge(bus.index(other), step) for other in neighbours}
        for other, height in heights.items():
            bench.set_table(other, other.table_at(height))
        _set_apart(bench, subject, channel, step)
        if step.other_chips_rise:
            for other, height in heights.items():
                bench.set_channel(other, 0, other.table_at(height, 1)[0])
        return bench.read(subject, channel, again)

    def case() -> Case:
        counted = [reading for reading in readings if not reading.slipped]
        evidence = ChipReadings(subject, counted, bus, start, first_codes, bench.writes[start:])
        return Case(evidence, bench.meter_error)

    readings += map(take, _STEPS[:2])
    _trust_if_borne_out(bench, subject, readings)
    readings.append(take(_STEPS[2]))
    so_far = case()
    if so_far.fits(so_far.expected):
        if not subject.references or so_far.rivals(list(bus_suspects(bus))):
            readings.append(take(_STEPS[-1]))
    elif (odd := _odd_one_out(so_far)) is not None:
        readings.append(take(_STEPS[odd], again=True))
        readings[odd].slipped = not so_far.gauge.same(readings[odd].volts, readings[-1].volts)
    else:
        readings.append(take(_STEPS[-1]))
    _trust_if_borne_out(bench, subject, readings)
    return case()


def _trust_if_borne_out(probe: Probe, subject: Subject, readings: Sequence[VoltReading]) -> None:
    """Narrow the span that is assumed for a chip, if two readings agree with its config.

    Until then, its gaps are those for the widest span that the part allows.
    """
    if references := subject.references:
        gauge = Gauge(subject, probe.meter_error)
        points = [reading.point for reading in readings if gauge.on_line(reading.point, references)]
        if len(points) > 1:
            subject.trust(gauge.widest_span(points))


def _two_pins(subject: Subject) -> tuple[int, int]:
    """The outermost gamma pins that have room to move."""
    channels = [n for n in subject.channels if n < subject.part.gamma_channels]
    low, high = subject.references or subject.part.reference_volts
    second_best = sorted(map(subject.swing, channels))[-2]
    enough = min(_ENOUGH_VOLTS / (high - low), second_best)
    roomy = [channel for channel in channels if subject.swing(channel) >= enough]
    # A smaller part shows only at a pin that it lacks, however little room that has.
    smaller = [part.channels for part in PARTS.values() if subject.part.name in part.larger_twins]
    lacked = [channel for channel in channels if channel >= max(smaller, default=0)]
    if lacked and roomy[-1] not in lacked:
        return roomy[0], max(lacked, key=subject.swing)
    return roomy[0], roomy[-1]


def _nudge(place: int, step: _PinStep) -> float:
    """A small change of height for the chip at this place on the bus, the same in every run."""
    return random.Random(f"{place} {step.height}").uniform(-_NUDGE, _NUDGE)


def _set_apart(probe: Probe, subject: Subject, channel: int, step: _PinStep) -> None:
    """Set a channel one lift from those on its inner side.

    The channels beyond it make way, to keep the order.
    """
    before, after = (subject.table_at(step.height, n) for n in (channel, channel + 1))
    if step.last_pin:
        before, after = after, before
    probe.set_table(subject, before if step.pin_goes_last else after)
    # The pin's word goes last, so that a chip which is a frame late shows it.
    probe.set_channel(subject, channel, after[channel])


def _odd_one_out(case: Case) -> int | None:
    """The index of the only reading without which the others would be right, if there is one."""
    levels, volts, references = case.expected, case.evidence.volts, case.subject.references
    # With references to be found, any two readings can look right. A still pin is no slip.
    if not references and case.gauge.same(volts[0], volts[1]):
        return None
    odd = [
        n
        for n in range(len(volts))
        if case.gauge.fits(levels[:n] + levels[n + 1 :], volts[:n] + volts[n + 1 :], references)
    ]
    return odd[0] if len(odd) == 1 else None
