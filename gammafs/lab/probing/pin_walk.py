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

_INSET = 0.08


class Walked(NamedTuple):
    # From the sound pins.
    measured: Measured | None
    as_described: bool
    findings: list[Finding]


class _Spot(NamedTuple):
    """A pin, and the table at which it is read."""

    channel: int
    step: int
    height: float


class PinWalk:
    def __init__(self, bench: Probe, subject: Subject, _likely: References | None = None) -> None:
        """`_likely` are references that earlier readings have shown."""
        self._bench = bench
        self._subject = subject
        self._gauge = Gauge(subject, bench.meter_error)
        self._last_step = subject.part.channels
        self._low = subject._up(0)
        # A pin that agrees with none of these is traced at once.
        self._lines = [line for line in (subject.references, _likely) if line]
        self._readings: dict[_Spot, VoltReading] = {}
        self._read_twice: set[_Spot] = set()
        # Pins that were seen to move with another channel. Some references may still suit them.
        self._astray: set[int] = set()

    def run(self) -> Walked | None:
        """None if most pins are wrong, which is no fault of single pins. A short ends the walk."""
        subject = self._subject
        for channel in filter(self._is_suspect, subject.channels):
            if short := self._first_short([channel]):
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
        # The ISL76534's VCOM amplifier may have a supply of its own, as low as 4.5 V.
        if self._subject.names[channel] == "VCOM" and not self._subject._limited[channel]:
            return self._either_side(channel)
        # By turns up and down, which halves the way. No reading is like the one before it.
        if channel % 2:
            return [_Spot(channel, channel + 1, 1 - _INSET), _Spot(channel, channel, _INSET)]
        return [_Spot(channel, channel, 0), _Spot(channel, channel + 1, 1)]

    def _either_side(self, channel: int) -> list[_Spot]:
        return [_Spot(channel, step, self._low) for step in (channel, channel + 1)]

    def _read(self, spot: _Spot, again: bool = False) -> VoltReading:
        self._bench.set_table(self._subject, self._subject._table(spot.height, spot.step))
        return self._bench.read(self._subject, spot.channel, again)

    def _reading(self, spot: _Spot) -> VoltReading:
        if spot not in self._readings:
            self._readings[spot] = self._read(spot)
        return self._readings[spot]

    def _volts(self, channel: int, step: int) -> float:
        return self._reading(_Spot(channel, step, self._low)).volts

    def _read_again(self, spot: _Spot) -> None:
        if spot not in self._read_twice:
            self._read_twice.add(spot)
            self._bench.outputs.resend("refresh", [self._subject.device])
            first, second = self._reading(spot), self._read(spot, again=True)
            if not self._gauge.same(first.volts, second.volts):
                first.slipped = True
                self._readings[spot] = second

    def _read_again_if_off(self, channel: int, lines: Sequence[References]) -> None:
        for spot in self._ends(channel) if lines else ():
            if not any(self._gauge.on_line(self._reading(spot)._point, line) for line in lines):
                self._read_again(spot)

    def _points(self, channels: Sequence[int]) -> list[Point]:
        return [self._reading(spot)._point for n in channels for spot in self._ends(n)]

    def _agrees(self, channel: int, references: References) -> bool:
        return all(self._gauge.on_line(point, references) for point in self._points([channel]))

    def _is_suspect(self, channel: int) -> bool:
        """Whether a short could give this pin its readings. One that stands still can wait."""
        (_, one), (_, other) = self._points([channel])
        if self._gauge.same(one, other):
            return False
        self._read_again_if_off(channel, self._lines)
        agreeing = [line for line in self._lines if self._agrees(channel, line)]
        return not agreeing or not self._seen_to_move(channel, agreeing[0])

    def _first_short(self, channels: Sequence[int]) -> Walked | None:
        """It takes proof: a pin moves with its channel and another, or two pins move with one."""
        for channel in channels:
            # One slip of the tip would make a pin seem to move with any channel.
            for source in sorted(set(self._sources(channel)) - {channel}):
                for step in (source, source + 1):
                    self._read_again(_Spot(channel, step, self._low))
            sources = self._sources(channel)
            others = [source for source in sources if source != channel]
            if not others or self._is_open(channel):
                continue
            read = others[0] in self._subject.channels
            if channel in sources or (read and others[0] in self._sources(others[0])):
                return Walked(None, True, [self._shorted(channel)])
        return None

    def _sound(self, references: References) -> list[int]:
        unblamed = (channel for channel in self._subject.channels if channel not in self._astray)
        return [channel for channel in unblamed if self._agrees(channel, references)]

    def _common_references(self) -> References | None:
        """Those that most pins agree with, and the described ones if no others do better."""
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
        """By more than the half that a short would leave."""
        span = references[1] - references[0]
        ends = [self._reading(spot) for spot in self._ends(channel)]
        # Where other channels are too near for a short to show in these, its own lift has to tell.
        if not all(
            any(self._stands_apart(r, n, span) for r in ends) for n in range(self._last_step)
        ):
            ends = [self._reading(spot) for spot in self._either_side(channel)]
        (one, one_volts), (other, other_volts) = (reading._point for reading in ends)
        doubt = self._gauge.meter_volts(max(one_volts, other_volts))
        return abs(one_volts - other_volts) - doubt > abs(one - other) * span / 2

    def _stands_apart(self, reading: VoltReading, other: int, span: float) -> bool:
        """Whether the reading would be off, errors and all, if it met that channel half way."""
        gap = abs(reading.code - reading.table[other]) / self._subject.part.steps * span
        return other == reading.channel or gap / 2 > 2 * self._gauge.tolerance(reading._point)

    def _followed(self, channel: int, start: int, end: int) -> list[int]:
        """The channels from `start` up to `end` that move this pin."""
        if start == end:
            return []
        if not self._gauge._moved(self._volts(channel, start), self._volts(channel, end)):
            return []
        if end - start == 1:
            return [start]
        middle = (start + end) // 2
        return self._followed(channel, start, middle) + self._followed(channel, middle, end)

    def _sources(self, channel: int) -> list[int]:
        spans = (0, channel), (channel, channel + 1), (channel + 1, self._last_step)
        return [source for span in spans for source in self._followed(channel, *span)]

    def _is_open(self, channel: int) -> bool:
        """A resistor string carries a pin whose joint is open, so that it moves with both sides."""
        sources = self._sources(channel)
        return channel not in sources and min(sources) < channel < max(sources)

    def _trace(self, wrong: Sequence[int]) -> list[Finding]:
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
        return Finding(subject.label, [(c,) for c in causes], [subject.names[n] for n in involved])

    def _crossed(self, channel: int, followed: dict[int, list[int]]) -> Finding:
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
        subject, name = self._subject, self._subject.names[channel]
        one, other = map(self._reading, self._ends(channel))
        text = (
            f"{subject.pin(channel)} is {one.volts:.2f} V at code {one.code}, "
            f"and {other.volts:.2f} V at {other.code}"
        )
        if name == "VCOM":
            return plain(
                subject.label,
                Kind.VCOM_AMPLIFIER,
                f"the amplifier is not wired as a buffer: {text}",
                [name],
            )
        return plain(subject.label, Kind.WRONG_LEVEL, text, [name])
