"""Reads every pin of a chip, for stuck, shorted and swapped ones.

At *step* n, the first n channels are at height 1 and the others at height 0. That keeps any order,
and steps n and n + 1 differ in channel n alone. So a pin that changes between them follows that
channel, and a pin that does not can be traced by halving.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from gammafs.lab.probing.bench import Bench, Reading
from gammafs.lab.probing.findings import Cause, Finding, Kind, plain
from gammafs.lab.probing.levels import Gauge, Measured, Point, References
from gammafs.lab.probing.subject import Subject
from gammafs.parts import PARTS


class Walked(NamedTuple):
    # From the sound pins.
    measured: Measured | None
    as_described: bool
    findings: list[Finding]


class PinWalk:
    def __init__(self, bench: Bench, subject: Subject) -> None:
        self._bench = bench
        self._subject = subject
        self._gauge = Gauge(subject, bench.meter_error)
        self._last_step = subject.part.channels
        # By channel and step.
        self._readings: dict[tuple[int, int], Reading] = {}

    def run(self) -> Walked | None:
        """None if most pins are wrong, which is no fault of single pins."""
        subject = self._subject
        for channel in subject.channels:
            self._volts(channel, channel)
            self._volts(channel, channel + 1)
        references = self._common_references()
        if not references or 2 * len(self._sound(references)) < len(subject.channels):
            return None
        for channel in subject.channels:
            for step in (channel, channel + 1):
                if not self._gauge.on_line(self._point(channel, step), references):
                    self._read_again(channel, step)
        sound = self._sound(references)
        findings = self._trace([n for n in subject.channels if n not in sound])
        if cramped := [subject.names[n] for n in sound if not self._seen_to_move(n, references)]:
            text = f"too little room to see {', '.join(cramped)} move; --skip leaves a pin out"
            findings.append(plain(subject.label, Kind.UNDECIDED, text, cramped))
        measured = self._gauge.measure(self._points(sound))
        return Walked(measured, references == subject.references, findings)

    def _read(self, channel: int, step: int, again: bool = False) -> Reading:
        heights = [float(n < step) for n in range(self._last_step)]
        self._bench.set_table(self._subject, self._subject.codes(heights))
        return self._bench.read(self._subject, channel, again)

    def _volts(self, channel: int, step: int) -> float:
        if (channel, step) not in self._readings:
            self._readings[channel, step] = self._read(channel, step)
        return self._readings[channel, step].volts

    def _read_again(self, channel: int, step: int) -> None:
        first, second = self._readings[channel, step], self._read(channel, step, again=True)
        if not self._gauge.same(first.volts, second.volts):
            first.slipped = True
            self._readings[channel, step] = second

    def _point(self, channel: int, step: int) -> Point:
        reading = self._readings[channel, step]
        return reading.code / self._subject.part.steps, reading.volts

    def _points(self, channels: Sequence[int]) -> list[Point]:
        return [self._point(n, step) for n in channels for step in (n, n + 1)]

    def _sound(self, references: References) -> list[int]:
        return [
            channel
            for channel in self._subject.channels
            if all(self._gauge.on_line(point, references) for point in self._points([channel]))
        ]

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
        (one, one_volts), (other, other_volts) = self._points([channel])
        swing = abs(one - other) * (references[1] - references[0])
        doubt = self._gauge.meter_volts(max(one_volts, other_volts))
        return abs(one_volts - other_volts) - doubt > swing / 2

    def _followed(self, channel: int, start: int, end: int) -> list[int]:
        """The channels from `start` up to `end` that move this pin."""
        if start == end or self._gauge.same(self._volts(channel, start), self._volts(channel, end)):
            return []
        if end - start == 1:
            return [start]
        middle = (start + end) // 2
        return self._followed(channel, start, middle) + self._followed(channel, middle, end)

    def _trace(self, wrong: Sequence[int]) -> list[Finding]:
        followed = {
            channel: [
                source
                for span in ((0, channel), (channel, channel + 1), (channel + 1, self._last_step))
                for source in self._followed(channel, *span)
            ]
            for channel in wrong
        }
        stuck = [channel for channel in wrong if not followed[channel]]
        findings = [self._stuck(stuck)] if stuck else []
        smaller_part = any(Kind.WRONG_PART in finding.kinds for finding in findings)
        for channel, sources in followed.items():
            # A smaller part has fewer address bits, so words for outputs it lacks land on others.
            if smaller_part and set(sources) <= set(stuck):
                continue
            if sources == [channel]:
                findings.append(self._at_wrong_level(channel))
            elif sources and (finding := self._crossed(channel, followed)) not in findings:
                findings.append(finding)
        return findings

    def _crossed(self, channel: int, followed: dict[int, list[int]]) -> Finding:
        subject, sources = self._subject, followed[channel]
        involved = sorted({channel, *sources})
        text = " and ".join(map(subject.pin, involved))
        # One output can overpower another, and then looks sound itself.
        if len(sources) > 1 or (sources[0] not in followed and sources[0] in subject.channels):
            kind = Kind.SHORTED_PINS
        else:
            kind = Kind.SWAPPED_PINS
            if followed.get(sources[0]) != [channel]:
                text = f"{subject.pin(channel)} carries {subject.names[sources[0]]}"
        return plain(subject.label, kind, text, [subject.names[n] for n in involved])

    def _stuck(self, stuck: list[int]) -> Finding:
        subject = self._subject
        text = ", ".join(f"{subject.pin(n)} at {self._volts(n, n):.2f} V" for n in stuck)
        causes = [Cause(Kind.STUCK_PIN, text)]
        names = [subject.names[n] for n in stuck]
        if names == ["VCOM"]:
            causes.append(Cause(Kind.VCOM_AMPLIFIER, "it has no supply, or no feedback"))
        for other in PARTS.values():
            lacked = [n for n in subject.channels if n >= other.channels]
            if (other.bus, other.bits, lacked) == (subject.part.bus, subject.part.bits, stuck):
                causes.insert(0, Cause(Kind.WRONG_PART, f"an {other.name.upper()}"))
        return Finding(subject.label, [(cause,) for cause in causes], names)

    def _at_wrong_level(self, channel: int) -> Finding:
        subject, name = self._subject, self._subject.names[channel]
        one, other = (self._readings[channel, step] for step in (channel, channel + 1))
        text = (
            f"{subject.pin(channel)} is {one.volts:.2f} V at code {one.code}, "
            f"and {other.volts:.2f} V at {other.code}"
        )
        if name == "VCOM":
            return plain(subject.label, Kind.VCOM_AMPLIFIER, f"it is no buffer: {text}", [name])
        return plain(subject.label, Kind.WRONG_LEVEL, text, [name])
