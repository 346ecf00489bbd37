"""One run with a meter: its meter and screen, its record, and what becomes of the codes."""

import contextlib
import json
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeVar

from gammafs import __version__
from gammafs.client.custody import Custody
from gammafs.client.remote import LOST, Connection
from gammafs.client.rollback import reason_of
from gammafs.client.spec.model import Spec
from gammafs.client.tree import Device, Tree
from gammafs.errors import (
    BadInput,
    BenchFault,
    Failure,
    NotRestored,
    Rollback,
    UnitFault,
    cause,
    rollback_of,
)
from gammafs.lab import meters, screens
from gammafs.lab.bench.reader import Reader, Returned, failing_as
from gammafs.lab.maths.warm_up import warm_up
from gammafs.lab.meters.manual import ManualMeter
from gammafs.lab.vcom.calibrator import Calibrator
from gammafs.records import MeterRecord, TuneRecord, VcomMoveRecord, simulated_parts

if TYPE_CHECKING:
    from gammafs.lab.meters.sim import Simulated
    from gammafs.lab.verdict.evidence import Grade


MeterRunRecord = TypeVar("MeterRunRecord", bound=MeterRecord, covariant=True)

_LEFT_TO_THE_DAEMON = (
    "the unit's daemon puts back the codes that were not stored, once its SSH server has dropped "
    "the session"
)


def ignore(_: str) -> None:
    """Drop a line of text that nobody asked to see."""


@dataclass(frozen=True)
class Setup:
    """What a run works with: the mount, the meter, the screen, and where its messages go.

    The meter and the screen are named as on the command line, or are a script's own objects.
    Whatever is None is as in `spec`.
    """

    mount: Path
    meter: str | meters.Meter | None = None
    show: str | screens.Screen | None = None
    settle_s: float | None = None
    timeout_s: float | None = None
    # `notify` gets each warning, and `progress` a line for each reading.
    notify: Callable[[str], None] = ignore
    progress: Callable[[str], None] = ignore
    spec: Spec = field(default_factory=Spec)


class Run(Custody[MeterRunRecord]):
    """One run of a command that reads a light meter.

    It is generic in the type of that command's record, as in `Run[TuneRecord]("tune", setup)`. A
    function that several commands share takes a run of the type that has the keys it writes.
    """

    def __init__(self, command: str, setup: Setup, bits: int | None = None) -> None:
        super().__init__(command)
        self.setup = setup
        self.spec = spec = setup.spec.overridden(meter=setup.meter, show=setup.show, bits=bits)
        self.record["gammafs"] = __version__
        self.record["panel_name"] = spec.name
        self.record["station"] = spec.station
        self.record["simulated_meter"] = str(spec.meter).partition(":")[0].lower() == "sim"
        self.record["simulated_chips"] = False
        self.record["readings"] = []
        if spec.meter is not None:
            self.record["meter"] = _name(spec.meter)
        if spec.show is not None:
            self.record["screen"] = _name(spec.show)
        # The unit's serial number, if the command takes one. Typed readings are saved with it.
        self.serial: str | None = None
        # The report for people, and the sweeps that a picture of it shows.
        self.lines: list[str] = []
        self.grades: dict[str, Grade] = {}
        # The meter and the screen, once `open` has made them.
        self.station: Reader | None = None
        self.calibrator: Calibrator | None = None

    @property
    def simulated(self) -> list[str]:
        """Which of "chips" and "meter" are simulated."""
        return simulated_parts(self.record)

    @property
    def bits(self) -> int:
        return self.spec.bits

    @bits.setter
    def bits(self, bits: int) -> None:
        self.describe(bits=bits)

    @property
    def white(self) -> int:
        """The highest grey."""
        return self.spec.top_grey

    def describe(self, **options: object) -> Spec:
        """Put options in place of the spec's keys. A bad one is a failure of the run."""
        self.spec = self.spec.overridden(**options).check()
        self.record["panel_name"] = self.spec.name
        self.record["station"] = self.spec.station
        return self.spec

    def warn(self, sentence: str) -> None:
        """Add a warning to the record and tell the user, unless it is there already."""
        if sentence not in self.record["warnings"]:
            self.record["warnings"].append(sentence)
            self.setup.notify(f"warning: {sentence}")

    def tree(self) -> Tree:
        """Open the mount, and note in the record whether its chips are simulated."""
        tree = Tree(self.setup.mount)
        self.record["simulated_chips"] = tree.simulated
        return tree

    def perform(self, work: Callable[[], Failure | None]) -> None:
        """As `Custody.perform`, and on a remote mount, also watch the connection."""

        def watched_work() -> Failure | None:
            if connection := Connection.of(self.setup.mount):
                self.guard_too(self._watching(connection))
            return work()

        super().perform(watched_work)

    @contextlib.contextmanager
    def _watching(self, connection: Connection) -> Iterator[None]:
        """Watch a remote mount, and report its loss in place of the errors that follow from it."""
        with connection.watched(self.describe(timeout=self.setup.timeout_s).timeout):
            try:
                yield
            except (Failure, OSError) as error:
                if not connection.is_lost:
                    raise
                left = [self.calibrator.left] if self.calibrator and self.calibrator.left else []
                if self.outputs and self.outputs.rollback == Rollback.FAILED:
                    left.append(_LEFT_TO_THE_DAEMON)
                if left:
                    raise NotRestored(f"{LOST}; {Rollback.FAILED}: {'; '.join(left)}") from error
                raise Failure(LOST) from error

    def take_calibrator(self: "Run[VcomMoveRecord]") -> Calibrator:
        """Guard the code of the part that the spec's `vcom` names."""
        spec = self.describe(timeout=self.setup.timeout_s)
        with spec.blaming("vcom"):
            calibrator = Calibrator(spec.vcom, spec.reach, spec.timeout)
        self.record["vcom_command"] = calibrator.command
        calibrator.check_room()
        self.calibrator = self.guard_too(calibrator)
        return calibrator

    def _simulate(self, wiring: Mapping[str, str], vcom: Device | None) -> "Simulated":
        from gammafs.lab.meters import sim

        tree = self.tree()
        with self.spec.blaming("meter"):
            options = sim.parse_options(str(self.spec.meter).partition(":")[2])
        panel = sim.make_panel(tree, {**wiring, **options}, self.bits, vcom)
        if (white := panel.wiring.greys[-1]) != self.white:
            raise BadInput(f"the simulated panel's white is grey {white}; check --bits")
        sim.remember(tree, wiring)
        return sim.Simulated(panel)

    def open(
        self,
        wiring: Mapping[str, str] | None = None,
        vcom: Device | None = None,
        needs_flicker: bool = False,
    ) -> Reader:
        """Open the meter and the screen, which stay open until the run ends.

        `wiring` and `vcom` tell a simulated panel what it is connected to. With `vcom` or
        `needs_flicker`, a kind of meter that reads no flicker is refused.
        """
        setup = self.setup
        spec = self.describe(settle=setup.settle_s, timeout=setup.timeout_s)
        spec.require("meter")
        warm_up()
        wait: Callable[[float], None] = time.sleep
        meter, screen = spec.meter, spec.show
        if self.record["simulated_meter"]:
            if screen and spec.is_option("show"):
                raise BadInput("--meter sim has a screen of its own; leave --show out")
            wiring = spec.for_simulator() if wiring is None else wiring
            meter = screen = simulated = self._simulate(wiring, vcom)
            wait = simulated.wait
        with spec.blaming("meter"):
            if isinstance(meter, str):
                meter = meters.choose_meter(meter, spec.timeout, bool(vcom) or needs_flicker)
        if not screen or (screen == "sim" and spec.is_from_file("show")):
            raise BadInput(f"give --show, with {screens.FORMS}")
        with spec.blaming("show"):
            if isinstance(screen, str):
                screen = screens.choose_screen(screen, spec.bits, spec.timeout)
        if isinstance(meter, ManualMeter):
            checksum = zlib.crc32(json.dumps(self.record["codes_before"]).encode())
            meter.typed.run = f"{self.record['command']} {checksum:08x}"
            meter.typed.serial = self.serial
        reader = self.station = Reader(meter, screen, spec.settle, wait, setup.progress)
        reader.check_reading = self._check_reading
        start_s = time.monotonic()
        for part in (meter, screen):
            self.close_later(part.close)
            with failing_as(BenchFault):
                part.open()
        reader.waited_s += time.monotonic() - start_s
        self.record["meter"] = meter.name
        self.record["screen"] = screen.name
        self.record["readings"] = reader.readings
        return reader

    def _check_reading(self) -> None:
        """Raise if the last reading may not be of the picture and the codes that the run set."""
        assert self.station
        self.signals.check()
        try:
            with failing_as(BenchFault):
                screens.confirm_shown(self.station.screen)
            if self.has_claim and self.outputs:
                self.outputs.check_unwritten()
                # So a loss of power spoils one reading at most, and no run ends on lost codes.
                self.outputs.resend("refresh")
        except Failure:
            if isinstance(self.station.meter, ManualMeter):
                self.station.meter.typed.take_back()  # Or the next run would take it over.
            raise

    def attend(self, work: Callable[[], Returned]) -> Returned:
        """Do the part that takes readings. It begins anew when a user goes a step back."""
        reader, outputs = self.station, self.outputs
        assert reader
        earlier_lines = len(self.lines)
        codes = dict(outputs.now) if outputs else {}

        def reset() -> None:
            del self.lines[earlier_lines:]
            if outputs:
                outputs.set(codes)
            if self.calibrator:
                self.calibrator.set(self.calibrator.start)

        try:
            return reader.attend(work, reset)
        except UnitFault:
            if outputs:
                outputs.check_held()  # A brown-out can look like a faulty unit.
            raise

    def grade(self: "Run[TuneRecord]", name: Literal["before", "after"], grade: "Grade") -> None:
        """Put a grade in the record, the report and the picture, under this name."""
        self.record[name] = grade.as_record()
        self.grades[name] = grade
        self.lines.append(f"{name}: {grade}")

    def finish(self, error: BaseException | None, ended_early: bool) -> Failure | None:
        """As `Custody.finish`, and also take the reader's warnings and save any typed readings."""
        failure = super().finish(error, ended_early)
        if reader := self.station:
            for sentence in reader.warnings:
                self.warn(sentence)
            if ended_early and isinstance(reader.meter, ManualMeter):
                self._keep_typed(reader.meter)
        self.record["simulated"] = bool(self.simulated)
        return failure

    def explain(self, error: BaseException) -> str:
        """Return an exception's cause in words, and say so if the starting codes went back."""
        if not self.outputs or rollback_of(error) != Rollback.DONE:
            return reason_of(error)
        sentence = f"{reason_of(error)}; the starting codes are back"
        if self.outputs.now != self.outputs.start:
            sentence += ", but for those that another program set"
        return sentence

    def _keep_typed(self, meter: ManualMeter) -> None:
        """Save what the user has typed, so that another run can go on from there."""
        count = len(meter.typed)
        if not count or not self.record["readings"]:
            return
        try:
            path = meter.typed.save()
        except OSError as error:
            values = [
                entry.get("luminance", entry.get("flicker")) for entry in self.record["readings"]
            ]
            self.warn(f"the typed readings could not be saved ({cause(error)}); they were {values}")
        else:
            self.record["typed"] = path
            self.warn(f"the {count} typed readings are kept; to go on, give --meter manual:{path}")


def _name(part: str | meters.Meter | screens.Screen) -> str:
    return part if isinstance(part, str) else part.name
