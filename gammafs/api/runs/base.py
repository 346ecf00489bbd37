"""One run with a meter: its meter and screen, its record, and what becomes of the codes."""

import contextlib
import json
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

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
from gammafs.records import Record as Record
from gammafs.records import blank

if TYPE_CHECKING:
    from gammafs.lab.meters.sim import Simulated
    from gammafs.lab.verdict.evidence import Grade


DEFAULT_SETTLE_S, DEFAULT_TIMEOUT_S, DEFAULT_BITS = Spec.settle, Spec.timeout, Spec.bits
_LEFT_TO_THE_DAEMON = (
    "the unit's daemon puts back the codes that were not stored, once its SSH server has dropped "
    "the session"
)


def ignore(_: str) -> None:
    """For text that nobody asked to see."""


@dataclass(frozen=True)
class Setup:
    """A bench. The meter and the screen are named as on the command line, or are a script's own.

    Whatever is None is as in `spec`.
    """

    mount: Path
    meter: str | meters.Meter | None = None
    show: str | screens.Screen | None = None
    settle_s: float | None = None
    timeout_s: float | None = None
    # These get each warning, and a line for each reading.
    notify: Callable[[str], None] = ignore
    progress: Callable[[str], None] = ignore
    spec: Spec = field(default_factory=Spec)


class Run(Custody):
    def __init__(self, command: str, setup: Setup, bits: int | None = None) -> None:
        super().__init__(command, blank(command))
        self.setup = setup
        self.spec = spec = setup.spec.overridden(meter=setup.meter, show=setup.show, bits=bits)
        self.record.update(
            gammafs=__version__,
            panel_name=spec.name,
            station=spec.station,
            meter=_name(spec.meter),
            screen=_name(spec.show),
            simulated_meter=str(spec.meter).partition(":")[0].lower() == "sim",
            simulated_chips=False,
            readings=[],
        )
        # The report for people, and the sweeps that a picture of it shows.
        self.lines: list[str] = []
        self.grades: dict[str, Grade] = {}
        self.station: Reader | None = None
        self.calibrator: Calibrator | None = None

    @property
    def simulated(self) -> list[str]:
        return [what for what in ("chips", "meter") if self.record[f"simulated_{what}"]]

    @property
    def bits(self) -> int:
        return self.spec.bits

    @bits.setter
    def bits(self, bits: int) -> None:
        self.describe(bits=bits)

    @property
    def white(self) -> int:
        return self.spec.top_grey

    def describe(self, **options: object) -> Spec:
        """Put options in place of the spec's keys. A bad one is a failure of the run."""
        self.spec = self.spec.overridden(**options).check()
        self.record.update(panel_name=self.spec.name, station=self.spec.station)
        return self.spec

    def warn(self, sentence: str) -> None:
        if sentence not in self.record["warnings"]:
            self.record["warnings"].append(sentence)
            self.setup.notify(f"warning: {sentence}")

    def tree(self) -> Tree:
        tree = Tree(self.setup.mount)
        self.record["simulated_chips"] = tree.simulated
        return tree

    def perform(self, work: Callable[[], Failure | None]) -> None:
        def watched_work() -> Failure | None:
            if connection := Connection.of(self.setup.mount):
                self.guard_too(self._watching(connection))
            return work()

        super().perform(watched_work)

    @contextlib.contextmanager
    def _watching(self, connection: Connection) -> Iterator[None]:
        """A lost connection is named in place of the errors that follow from it."""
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

    def take_calibrator(self) -> Calibrator:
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
            own = sim.parse_options(str(self.spec.meter).partition(":")[2])
        panel = sim.make_panel(tree, {**wiring, **own}, self.bits, vcom)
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
        """`wiring` and `vcom` tell a simulated panel what it is connected to."""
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
            codes = zlib.crc32(json.dumps(self.record["codes_before"]).encode())
            meter.typed.run = f"{self.record['command']} {codes:08x}"
            meter.typed.serial = self.record.get("serial")
        station = self.station = Reader(meter, screen, spec.settle, wait, setup.progress)
        station.check_reading = self._check_reading
        start_s = time.monotonic()
        for part in (meter, screen):
            self.close_later(part.close)
            with failing_as(BenchFault):
                part.open()
        station.waited_s += time.monotonic() - start_s
        self.record.update(meter=meter.name, screen=screen.name, readings=station.readings)
        return station

    def _check_reading(self) -> None:
        assert self.station
        self.signals.check()
        try:
            with failing_as(BenchFault):
                screens.confirm_shown(self.station.screen)
            if self._claim and self.outputs:
                self.outputs.check_unwritten()
                # So a loss of power spoils one reading at most, and no run ends on lost codes.
                self.outputs.resend("refresh")
        except Failure:
            if isinstance(self.station.meter, ManualMeter):
                self.station.meter.typed.take_back()  # Or the next run would take it over.
            raise

    def attend(self, work: Callable[[], Returned]) -> Returned:
        """Do the part that takes readings. It begins anew when a user goes a step back."""
        station, outputs, lines = self.station, self.outputs, len(self.lines)
        assert station
        codes = dict(outputs.now) if outputs else {}

        def reset() -> None:
            del self.lines[lines:]
            if outputs:
                outputs.set(codes)
            if self.calibrator:
                self.calibrator.set(self.calibrator.start)

        try:
            return station.attend(work, reset)
        except UnitFault:
            if outputs:
                outputs.check_held()  # A brown-out can look like a faulty unit.
            raise

    def grade(self, name: str, grade: "Grade") -> None:
        self.record[name] = grade.as_record()
        self.grades[name] = grade
        self.lines.append(f"{name}: {grade}")

    def _finish(self, error: BaseException | None, ended_early: bool) -> Failure | None:
        failure, station = super()._finish(error, ended_early), self.station
        for sentence in station.warnings if station else ():
            self.warn(sentence)
        if ended_early and station and isinstance(station.meter, ManualMeter):
            self._keep_typed(station.meter)
        self.record["simulated"] = bool(self.simulated)
        return failure

    def _words(self, error: BaseException) -> str:
        if not self.outputs or rollback_of(error) != Rollback.DONE:
            return reason_of(error)
        but = ", but for those that another program set" * (self.outputs.now != self.outputs.start)
        return f"{reason_of(error)}; the starting codes are back{but}"

    def _keep_typed(self, meter: ManualMeter) -> None:
        if not (count := len(meter.typed)) or not self.record["readings"]:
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


def _name(part: str | meters.Meter | screens.Screen | None) -> str | None:
    return part if part is None or isinstance(part, str) else part.name
