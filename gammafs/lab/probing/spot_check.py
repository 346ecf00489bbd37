"""The few readings of one chip: two pins, at codes that tell the suspects apart.

Three clear a sound chip. The fourth repeats a reading that alone is off, or else adds evidence.
"""

import random
from collections.abc import Sequence
from typing import NamedTuple

from gammafs.lab.probing.bench import Bench, Reading
from gammafs.lab.probing.diagnosis import Case
from gammafs.lab.probing.subject import Subject
from gammafs.lab.probing.suspects import Evidence, bus_suspects, mistakable_neighbours
from gammafs.parts import PARTS

# A pin with this much room is not passed over for one with more.
_ENOUGH_VOLTS = 0.6
_SLOPE, _NUDGE = 0.15, 0.07


class _Step(NamedTuple):
    """Heights. No two rise and fall alike, so no references make one pass for another."""

    last_pin: bool
    pin: float
    other_channels: float
    other_chips: float
    # Of their first channel, at the very end. A chip that gets their words a frame late misses it.
    other_chips_rise: float = 0.0


# The last pin goes first, and twice: a smaller part lacks it, and shifted words miss it.
_STEPS = (
    _Step(True, 0.0, 0.72, 0.85),
    _Step(True, 0.6, 0.92, 0.15),
    _Step(False, 1.0, 0.20, 0.15, other_chips_rise=0.40),
    _Step(False, 0.4, 0.08, 0.85),
)


def spot_check(
    bench: Bench, subject: Subject, bus: Sequence[Subject], movable: Sequence[Subject]
) -> Case:
    """Of the chips on its `bus`, only those that are `movable` get other codes."""
    first, last = _two_pins(subject)
    neighbours = [other for other in mistakable_neighbours(subject, bus) if other in movable]
    start, now = len(bench.writes), bench.outputs.now
    first_codes = {other: now[other.device, 0] for other in bus}
    readings: list[Reading] = []

    def take(step: _Step, again: bool = False) -> Reading:
        channel = last if step.last_pin else first
        # Each neighbour has a height of its own, so that the readings say which was heard.
        heights = {other: step.other_chips + _nudge(bus.index(other), step) for other in neighbours}
        for other, height in heights.items():
            bench.set_table(other, other.codes(_ramp(other, height)))
        _set_apart(bench, subject, channel, step)
        if step.other_chips_rise:
            for other, height in heights.items():
                bench.set_channel(other, 0, other.codes([height + step.other_chips_rise])[0])
        return bench.read(subject, channel, again)

    def case() -> Case:
        counted = [reading for reading in readings if not reading.slipped]
        evidence = Evidence(subject, counted, bus, start, first_codes, bench.writes[start:])
        return Case(evidence, bench.meter_error)

    readings += map(take, _STEPS[:-1])
    so_far = case()
    if so_far.fits(so_far.expected):
        if subject.references and not so_far.rivals(list(bus_suspects(bus))):
            return so_far
    elif (odd := _odd_one_out(so_far)) is not None:
        readings.append(take(_STEPS[odd], again=True))
        readings[odd].slipped = not so_far.gauge.same(readings[odd].volts, readings[-1].volts)
        return case()
    readings.append(take(_STEPS[-1]))
    return case()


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


def _nudge(place: int, step: _Step) -> float:
    return random.Random(f"{place} {step.pin}").uniform(-_NUDGE, _NUDGE)


def _ramp(subject: Subject, middle: float) -> list[float]:
    """Heights that slope a little, so that no two channels are alike."""
    last = subject.part.gamma_channels - 1
    return [middle + _SLOPE * (0.5 - channel / last) for channel in range(last + 1)]


def _set_apart(bench: Bench, subject: Subject, channel: int, step: _Step) -> None:
    heights = _ramp(subject, step.other_channels)
    # The channels beyond the pin have to make way, to keep the order.
    beyond = range(channel + 1, len(heights)) if step.last_pin else range(channel)
    for outer in beyond:
        heights[outer] = step.pin
    bench.set_table(subject, subject.codes(heights))
    # The pin's word goes last, so that a chip which is a frame late shows it.
    heights[channel] = step.pin
    bench.set_channel(subject, channel, subject.codes(heights)[channel])


def _odd_one_out(case: Case) -> int | None:
    """The only reading without which the others would be right."""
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
