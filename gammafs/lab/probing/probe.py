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
    """One write of codes to a chip's channels, from channel `first` on."""

    subject: Subject
    first: int
    codes: Sequence[int]


@dataclass
class VoltReading:
    """What the voltmeter gave on one pin."""

    subject: Subject
    channel: int
    # Every code that its chip had.
    table: list[int]
    volts: float
    expected_volts: float | None
    # How many writes went before it.
    moment: int
    # A second reading at the same code disagreed, and counts in its place.
    slipped: bool = False
    # The reading slipped because the voltmeter repeated the one before it.
    stale: bool = False

    @property
    def code(self) -> int:
        return self.table[self.channel]

    @property
    def point(self) -> tuple[float, float]:
        """The code as a part of full scale, and the volts that were read."""
        return self.code / self.subject.part.steps, self.volts


def _alike(first: VoltReading, second: VoltReading) -> bool:
    """Whether two readings are of the same pin, with the same codes on its chip."""
    return (first.subject, first.channel, first.table) == (
        second.subject,
        second.channel,
        second.table,
    )


class Probe:
    """The chips and the voltmeter of one run, with a log of its `writes` and its `readings`."""

    def __init__(self, outputs: Outputs, voltmeter: Voltmeter, meter_error: float) -> None:
        """`meter_error` is the voltmeter's error, as a part of the reading."""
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
        for table in subject.spacing.route(now, goal) if goal != now else [goal]:
            self._step_to(subject, table)

    def _step_to(self, subject: Subject, table: Sequence[int]) -> None:
        """Write one table of a route: whole if limits and order allow, or else code by code."""
        if subject.spacing.allows(table):
            self._write(Write(subject, 0, table[: subject.part.gamma_channels]), "gamma_table")
        for channel, code in enumerate(self._table(subject)):
            if code != table[channel]:
                self.set_channel(subject, channel, table[channel])
        # Outputs follow in turn, so without a wait some could be two tables behind the others.
        time.sleep(subject.refresh_s)

    def _lead_back(self, device: Device, codes: Codes) -> None:
        """Take a chip back to `codes` for the rollback, by a way that keeps neighbours close."""
        goal = [codes[device, channel] for channel in range(len(device.names))]
        if (subject := self._moved.get(device)) and goal != self._table(subject):
            self.set_table(subject, goal)

    def leave_level(self, subject: Subject, bridged: Sequence[int]) -> None:
        """Have the rollback leave the `bridged` channels level, so that they do not fight."""
        table = subject.spacing.resting(bridged)
        codes = {(subject.device, channel): code for channel, code in enumerate(table)}
        if not codes.items() <= self.outputs.start.items():
            self.outputs.once_restored = Rollback.LEVELLED
            self.outputs.start.update(codes)
            self.outputs.work_on(codes)

    def set_channel(self, subject: Subject, channel: int, code: int) -> None:
        self._write(Write(subject, channel, [code]), f"out_voltage{channel}_raw")

    def _write(self, write: Write, name: str) -> None:
        """Send a write through the chip's file `name`, and log it."""
        device, now = write.subject.device, self.outputs.now
        codes = {(device, channel): code for channel, code in enumerate(write.codes, write.first)}
        self._moved[device] = write.subject
        changing = [output for output in codes if codes[output] != now[output]]
        with self.outputs.writing([device], changing):
            device.write(name, " ".join(map(str, write.codes)))
        self.writes.append(write)
        now.update(codes)

    def _table(self, subject: Subject) -> list[int]:
        return [self.outputs.now[subject.device, n] for n in range(subject.part.channels)]

    def holds_its_codes(self, subject: Subject) -> bool:
        """Whether the chip has kept its codes. Raises a Failure if another program wrote to it."""
        disturbed = self.outputs.look_again([subject.device])
        if self.outputs.written_by_others:
            raise Failure(f"another program wrote to {subject.label} during the run")
        return not disturbed

    def read(self, subject: Subject, channel: int, again: bool = False) -> VoltReading:
        """Read a pin. `again` tells the voltmeter that an earlier reading of it is in doubt.

        A reading that may be an old one is taken again, whether it is right or wrong.
        """
        gauge = Gauge(subject, self.meter_error)
        before = self.readings[-1] if self.readings else None
        first = self._take(subject, channel, again)
        if before:
            in_doubt = not _alike(before, first) and gauge.same(before.volts, first.volts)
        else:
            # What the voltmeter had before the run is unknown.
            in_doubt = not (subject.references and gauge.on_line(first.point, subject.references))
        if not in_doubt:
            return first
        second = self._take(subject, channel, again=True)
        if gauge.same(first.volts, second.volts):
            return second
        first.slipped, first.stale = True, before is not None
        third = self._take(subject, channel, again=True)
        if not gauge.same(second.volts, third.volts):
            raise Failure(
                f"{subject.label} {subject.pin(channel)}: the voltmeter gave {first.volts:g}, "
                f"{second.volts:g} and {third.volts:g} V for one code; it is behind with its "
                "readings, or the tip has no contact"
            )
        return third

    def _take(self, subject: Subject, channel: int, again: bool) -> VoltReading:
        """Ask the voltmeter once, and log the reading."""
        table = self._table(subject)
        expected = subject.device.known_volts(table[channel])
        volts = self._voltmeter(Touch(subject, channel, expected, again))
        reading = VoltReading(subject, channel, table, volts, expected, len(self.writes))
        self.readings.append(reading)
        # A person takes long, and the board must not be blamed for what happened meanwhile.
        self.outputs.check_held([subject.device])
        return reading
