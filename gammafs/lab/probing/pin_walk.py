"""Reads every pin of a chip, for stuck, shorted and swapped ones.

At *step* n, the first n channels are one lift higher than the others. That keeps any order, and
steps n and n + 1 differ in channel n alone. So a pin that changes between them follows that
channel, and a pin that does not can be traced by halving. Each pin is read at step n near height
0, and at step n + 1 near height 1. Tracing is done at low volts, where a meter is finer.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from gammafs.lab.probing.findings import Cause, Finding, Kind, plain
from gammafs.lab.probing.levels import Gauge, Measured, Point, References
from gammafs.lab.probing.probe import Probe, VoltReading
from gammafs.lab.probing.subject import Subject
from gammafs.parts import PARTS

# How far from heights 0 and 1 every other pin is read.
_INSET = 0.08


class Walked(NamedTuple):
    """What the readings of every pin have shown."""

    # The references that the sound pins imply.
    measured: Measured | None
    # Whether the pins follow the described references.
    as_described: bool
    findings: list[Finding]


class _Spot(NamedTuple):
    """A pin, and the table at which it is read."""

    channel: int
    step: int
    height: float


class PinWalk:
    """The walk over one chip's pins. It takes each reading when it is needed, and keeps it."""

    def __init__(self, bench: Probe, subject: Subject, likely: References | None = None) -> None:
        """`likely` are the references that earlier readings have shown."""
        self._probe = bench
        self._subject = subject
        self._gauge = Gauge(subject, bench.meter_error)
        self._last_step = subject.part.channels
        # The height with the lowest volts.
        self._low = subject.way_up(0)
        # References that may be the true ones. A pin that agrees with none is traced at once.
        self._lines = [line for line in (subject.references, likely) if line]
        self._readings: dict[_Spot, VoltReading] = {}
        self._read_twice: set[_Spot] = set()
        # Pins that were seen to move with another channel. Some references may still suit them.
        self._astray: set[int] = set()

    def run(self) -> Walked | None:
        """Read every pin, and trace the wrong ones. A short ends the walk.

        Returns None if most pins are wrong, which is no fault of single pins.
        """
        subject = self._subject
        for channel in filter(self._is_suspect, subject.channels):
            if short := self.first_short([channel]):
                return short
            if set(self._sources(channel)) - {channel}:
                self._astray.add(channel)
            elif measured := self._gauge.measure(self._points([channel])):
                self._lines.append(measured.references)
        references = self._common_references()
        if not references or 2 * len(self._sound(references)) < len(subject.channels):
            return None
        for channel in subject.channels:
            self._read_again_if_off(channel, [references])
        sound = self._sound(references)
        findings = self._trace([n for n in subject.channels if n not in sound])
        if cramped := [subject.names[n] for n in sound if not self._seen_to_move(n, references)]:
            text = f"too little room to see {', '.join(cramped)} move; --skip leaves a pin out"
            findings.append(plain(subject.label, Kind.UNDECIDED, text, cramped))
        measured = self._gauge.measure(self._points(sound))
        return Walked(measured, references == subject.references, findings)

    def _ends(self, channel: int) -> list[_Spot]:
        """The two spots at which a pin is judged: a low one and a high one."""
        # The ISL76534's VCOM amplifier may have a supply of its own, as low as 4.5 V.
        if self._subject.names[channel] == "VCOM" and not self._subject.limited[channel]:
            return self._either_side(channel)
        # By turns up and down, which halves the way. No reading is like the one before it.
        if channel % 2:
            return [_Spot(channel, channel + 1, 1 - _INSET), _Spot(channel, channel, _INSET)]
        return [_Spot(channel, channel, 0), _Spot(channel, channel + 1, 1)]

    def _either_side(self, channel: int) -> list[_Spot]:
        """The two spots, at low volts, between which only this channel is lifted."""
        return [_Spot(channel, step, self._low) for step in (channel, channel + 1)]

    def _read(self, spot: _Spot, again: bool = False) -> VoltReading:
        self._probe.set_table(self._subject, self._subject.table_at(spot.height, spot.step))
        return self._probe.read(self._subject, spot.channel, again)

    def _reading(self, spot: _Spot) -> VoltReading:
        """The reading at a spot, which is taken only if there is none yet."""
        if spot not in self._readings:
            self._readings[spot] = self._read(spot)
        return self._readings[spot]

    def _volts(self, channel: int, step: int) -> float:
        return self._reading(_Spot(channel, step, self._low)).volts

    def _read_again(self, spot: _Spot) -> None:
        """Repeat a spot's reading, at most once. If the two differ, the second counts."""
        if spot not in self._read_twice:
            self._read_twice.add(spot)
            self._probe.outputs.resend("refresh", [self._subject.device])
            first, second = self._reading(spot), self._read(spot, again=True)
            if not self._gauge.same(first.volts, second.volts):
                first.slipped = True
                self._readings[spot] = second

    def _read_again_if_off(self, channel: int, lines: Sequence[References]) -> None:
        """Repeat each of a pin's two readings that agrees with none of these references."""
        if not lines:
            return
        for spot in self._ends(channel):
            if not any(self._gauge.on_line(self._reading(spot).point, line) for line in lines):
                self._read_again(spot)

    def _points(self, channels: Sequence[int]) -> list[Point]:
        return [self._reading(spot).point for n in channels for spot in self._ends(n)]

    def _agrees(self, channel: int, references: References) -> bool:
        return all(self._gauge.on_line(point, references) for point in self._points([channel]))

    def _is_suspect(self, channel: int) -> bool:
        """Whether a short could give this pin its readings. One that stands still can wait."""
        (_, first_volts), (_, second_volts) = self._points([channel])
        if self._gauge.same(first_volts, second_volts):
            return False
        self._read_again_if_off(channel, self._lines)
        agreeing = [line for line in self._lines if self._agrees(channel, line)]
        return not agreeing or not self._seen_to_move(channel, agreeing[0])

    def first_short(self, channels: Sequence[int]) -> Walked | None:
        """The first short that can be proved on these channels' pins, if any can.

        The proof is a pin that moves with its channel and another, or two pins that move with one.
        """
        for channel in channels:
            # One slip of the tip would make a pin seem to move with any channel.
            for source in sorted(set(self._sources(channel)) - {channel}):
                for step in (source, source + 1):
                    self._read_again(_Spot(channel, step, self._low))
            sources = self._sources(channel)
            others = [source for source in sources if source != channel]
            if not others or self._is_open(channel):
                continue
            is_readable = others[0] in self._subject.channels
            if channel in sources or (is_readable and others[0] in self._sources(others[0])):
                return Walked(None, True, [self._shorted(channel)])
        return None

    def _sound(self, references: References) -> list[int]:
        """The channels whose pins agree with these references, and have not moved with another."""
        unblamed = (channel for channel in self._subject.channels if channel not in self._astray)
        return [channel for channel in unblamed if self._agrees(channel, references)]

    def _common_references(self) -> References | None:
        """The references that most pins agree with: the described ones, unless others do better."""
        subject = self._subject
        if subject.references and self._sound(subject.references) == subject.channels:
            return subject.references
        candidates = [subject.references] if subject.references else []
        for pair in combinations(subject.channels, 2):
            if measured := self._gauge.measure(self._points(pair)):
                candidates.append(measured.references)
        best = max(candidates, key=lambda references: len(self._sound(references)), default=None)
        if best is None or best == subject.references:
            return best
        measured = self._gauge.measure(self._points(self._sound(best)))
        if measured and subject.references:
            # One pin that is slightly off must not put the blame on the references.
            apart = (
                abs(a - b) for a, b in zip(measured.references, subject.references, strict=True)
            )
            most_agree = 2 * len(self._sound(subject.references)) > len(subject.channels)
            if most_agree and max(apart) <= measured.within_volts:
                return subject.references
        return measured.references if measured else best

    def _seen_to_move(self, channel: int, references: References) -> bool:
        """Whether a pin surely moved more than half as far as it should.

        A short to another output would leave it half.
        """
        span = references[1] - references[0]
        ends = [self._reading(spot) for spot in self._ends(channel)]
        # Where other channels are too near for a short to show in these, its own lift has to tell.
        if not all(self._stands_apart(ends, other, span) for other in range(self._last_step)):
            ends = [self._reading(spot) for spot in self._either_side(channel)]
        (first, first_volts), (second, second_volts) = (reading.point for reading in ends)
        doubt = self._gauge.meter_volts(max(first_volts, second_volts))
        return abs(first_volts - second_volts) - doubt > abs(first - second) * span / 2

    def _stands_apart(self, readings: Sequence[VoltReading], other: int, span: float) -> bool:
        """Whether a reading would be off, errors and all, if its pin met `other` half way."""
        for reading in readings:
            gap = abs(reading.code - reading.table[other]) / self._subject.part.steps * span
            if other == reading.channel or gap / 2 > 2 * self._gauge.tolerance(reading.point):
                return True
        return False

    def _followed(self, channel: int, start: int, end: int) -> list[int]:
        """The channels from `start` up to `end` that move this pin."""
        if start == end:
            return []
        if not self._gauge.moved(self._volts(channel, start), self._volts(channel, end)):
            return []
        if end - start == 1:
            return [start]
        middle = (start + end) // 2
        return self._followed(channel, start, middle) + self._followed(channel, middle, end)

    def _sources(self, channel: int) -> list[int]:
        """All the channels that move this pin."""
        spans = (0, channel), (channel, channel + 1), (channel + 1, self._last_step)
        return [source for span in spans for source in self._followed(channel, *span)]

    def _is_open(self, channel: int) -> bool:
        """Whether a pin moves with channels on both sides, and not with its own.

        A resistor string does that to a pin whose joint is open.
        """
        sources = self._sources(channel)
        return channel not in sources and min(sources) < channel < max(sources)

    def _trace(self, wrong: Sequence[int]) -> list[Finding]:
        """The findings for the `wrong` pins, from the channels that each moves with."""
        followed = {channel: self._sources(channel) for channel in wrong}
        stuck = [channel for channel in wrong if not followed[channel] or self._is_open(channel)]
        findings = [self._stuck(stuck)] if stuck else []
        smaller_part = any(Kind.WRONG_PART in finding.kinds for finding in findings)
        for channel, sources in followed.items():
            # A smaller part has fewer address bits, so words for outputs it lacks land on others.
            if channel in stuck or (smaller_part and set(sources) <= set(stuck)):
                continue
            if sources == [channel]:
                findings.append(self._at_wrong_level(channel))
            elif (finding := self._crossed(channel, followed)) not in findings:
                findings.append(finding)
        return findings

    def _shorted(self, channel: int) -> Finding:
        """The finding for a pin that is shorted to the channels that move it."""
        subject, sources = self._subject, self._sources(channel)
        involved = sorted({channel, *sources})
        causes = [Cause(Kind.SHORTED_PINS, " and ".join(map(subject.pin, involved)))]
        last = subject.part.gamma_channels - 1
        if (channel, sources) in ((0, [1]), (last, [last - 1])):
            causes.append(
                Cause(
                    Kind.STUCK_PIN,
                    f"{subject.pin(channel)} is open, and follows the resistor string",
                )
            )
        return Finding(
            subject.label, [(cause,) for cause in causes], [subject.names[n] for n in involved]
        )

    def _crossed(self, channel: int, followed: dict[int, list[int]]) -> Finding:
        """The finding for a pin that moves with another channel: a short, or a swap.

        `followed` has, for each wrong pin, the channels that move it.
        """
        subject, sources = self._subject, followed[channel]
        # One output can overpower another, and then looks sound itself.
        if len(sources) > 1 or (sources[0] not in followed and sources[0] in subject.channels):
            return self._shorted(channel)
        involved = sorted({channel, *sources})
        text = " and ".join(map(subject.pin, involved))
        if followed.get(sources[0]) != [channel]:
            text = f"{subject.pin(channel)} carries {subject.names[sources[0]]}"
        return plain(subject.label, Kind.SWAPPED_PINS, text, [subject.names[n] for n in involved])

    def _stuck(self, stuck: list[int]) -> Finding:
        """The finding for the pins that no channel drives, with what else would look the same."""
        subject = self._subject
        text = ", ".join(f"{subject.pin(n)} at {self._volts(n, n):.2f} V" for n in stuck)
        causes = [Cause(Kind.STUCK_PIN, text)]
        names = [subject.names[n] for n in stuck]
        if names == ["VCOM"]:
            causes.append(Cause(Kind.VCOM_AMPLIFIER, "the amplifier has no supply, or no feedback"))
        for other in PARTS.values():
            lacked = [n for n in subject.channels if n >= other.channels]
            if (other.bus, other.bits, lacked) == (subject.part.bus, subject.part.bits, stuck):
                causes.insert(0, Cause(Kind.WRONG_PART, f"an {other.name.upper()}"))
        return Finding(subject.label, [(cause,) for cause in causes], names)

    def _at_wrong_level(self, channel: int) -> Finding:
        """The finding for a pin that moves with its own channel, but to the wrong voltages."""
        subject, name = self._subject, self._subject.names[channel]
        first, second = map(self._reading, self._ends(channel))
        text = (
            f"{subject.pin(channel)} is {first.volts:.2f} V at code {first.code}, "
            f"and {second.volts:.2f} V at {second.code}"
        )
        if name == "VCOM":
            return plain(
                subject.label,
                Kind.VCOM_AMPLIFIER,
                f"the amplifier is not wired as a buffer: {text}",
                [name],
            )
        return plain(subject.label, Kind.WRONG_LEVEL, text, [name])
