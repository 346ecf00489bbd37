"""Sets codes and takes readings, and remembers both."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gammafs.client.outputs import Codes, Outputs
from gammafs.client.tree import Device
from gammafs.errors import Failure, Rollback
from gammafs.lab.probing.levels import Gauge
from gammafs.lab.probing.subject import Subject
from gammafs.lab.probing.voltmeters import Touch, Voltmeter


class Write(NamedTuple):
    """A run of one chip's channels."""

    subject: Subject
    first: int
    codes: Sequence[int]


@dataclass
class VoltReading:
    subject: Subject
    channel: int
    # Every code of its chip.
    table: list[int]
    volts: float
    expected_volts: float | None
    # How many writes went before it.
    moment: int
    # A second reading at the same code disagreed, and counts in its place.
    slipped: bool = False
    # It slipped, and was the reading before it over again.
    _stale: bool = False

    @property
    def code(self) -> int:
        return self.table[self.channel]

    @property
    def _point(self) -> tuple[float, float]:
        return self.code / self.subject.part.steps, self.volts


def _alike(one: VoltReading, other: VoltReading) -> bool:
    return (one.subject, one.channel, one.table) == (other.subject, other.channel, other.table)


class Probe:
    def __init__(self, outputs: Outputs, voltmeter: Voltmeter, meter_error: float) -> None:
        """`meter_error` is the voltmeter's, as a part of the reading."""
        self.outputs = outputs
        self.meter_error = meter_error
        self.writes: list[Write] = []
        self.readings: list[VoltReading] = []
        self._voltmeter = voltmeter
        self._moved: dict[Device, Subject] = {}
        outputs.lead_back = self._lead_back

    def set_table(self, subject: Subject, codes: Sequence[int]) -> None:
        """Go to these codes, from the first channel's on, by a way that keeps neighbours close."""
        now = self._table(subject)
        goal = [*codes, *now[len(codes) :]]
        for table in subject._spacing.route(now, goal) if goal != now else [goal]:
            self._step_to(subject, table)

    def _step_to(self, subject: Subject, table: Sequence[int]) -> None:
        if subject._spacing.allows(table):
            self._write(Write(subject, 0, table[: subject.part.gamma_channels]), "gamma_table")
        for channel, code in enumerate(self._table(subject)):
            if code != table[channel]:
                self.set_channel(subject, channel, table[channel])
        # Outputs follow in turn, so without a wait some could be two tables behind the others.
        time.sleep(subject.refresh_s)

    def _lead_back(self, device: Device, codes: Codes) -> None:
        goal = [codes[device, channel] for channel in range(len(device.names))]
        if (subject := self._moved.get(device)) and goal != self._table(subject):
            self.set_table(subject, goal)

    def _spare(self, subject: Subject, bridged: Sequence[int]) -> None:
        """Have the rollback leave these channels level."""
        table = subject._spacing.resting(bridged)
        codes = {(subject.device, channel): code for channel, code in enumerate(table)}
        if not codes.items() <= self.outputs.start.items():
            self.outputs.once_restored = Rollback.LEVELLED
            self.outputs.start.update(codes)
            self.outputs.work_on(codes)

    def set_channel(self, subject: Subject, channel: int, code: int) -> None:
        self._write(Write(subject, channel, [code]), f"out_voltage{channel}_raw")

    def _write(self, write: Write, name: str) -> None:
        device, now = write.subject.device, self.outputs.now
        codes = {(device, channel): code for channel, code in enumerate(write.codes, write.first)}
        self._moved[device] = write.subject
        with self.outputs.writing([device], [o for o in codes if codes[o] != now[o]]):
            device.write(name, " ".join(map(str, write.codes)))
        self.writes.append(write)
        now.update(codes)

    def _table(self, subject: Subject) -> list[int]:
        return [self.outputs.now[subject.device, n] for n in range(subject.part.channels)]

    def holds_its_codes(self, subject: Subject) -> bool:
        disturbed = self.outputs.look_again([subject.device])
        if self.outputs.written_by_others:
            raise Failure(f"another program wrote to {subject.label} during the run")
        return not disturbed

    def read(self, subject: Subject, channel: int, again: bool = False) -> VoltReading:
        """A reading that may be an old one is taken again, whether it is right or wrong."""
        gauge, before = Gauge(subject, self.meter_error), self.readings[-1:]
        first = self._take(subject, channel, again)
        if before:
            in_doubt = not _alike(before[0], first) and gauge.same(before[0].volts, first.volts)
        else:
            # What the voltmeter had before the run is unknown.
            in_doubt = not (subject.references and gauge.on_line(first._point, subject.references))
        if not in_doubt:
            return first
        second = self._take(subject, channel, again=True)
        if gauge.same(first.volts, second.volts):
            return second
        first.slipped, first._stale = True, bool(before)
        third = self._take(subject, channel, again=True)
        if not gauge.same(second.volts, third.volts):
            raise Failure(
                f"{subject.label} {subject.pin(channel)}: the voltmeter gave {first.volts:g}, "
                f"{second.volts:g} and {third.volts:g} V for one code; it is behind with its "
                "readings, or the tip has no contact"
            )
        return third

    def _take(self, subject: Subject, channel: int, again: bool) -> VoltReading:
        table = self._table(subject)
        expected = subject.device.known_volts(table[channel])
        volts = self._voltmeter(Touch(subject, channel, expected, again))
        reading = VoltReading(subject, channel, table, volts, expected, len(self.writes))
        self.readings.append(reading)
        # A person takes long, and the board must not be blamed for what happened meanwhile.
        self.outputs.check_held([subject.device])
        return reading
