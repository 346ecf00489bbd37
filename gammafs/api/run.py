"""One run with a meter: its meter and screen, its record, and what becomes of the codes."""

import json
import time
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gammafs import __version__
from gammafs.client._custody import Custody
from gammafs.client.outputs import Rollback, reason_of, rollback_of
from gammafs.client.tree import Device, Tree
from gammafs.errors import BadInput, Failure, cause
from gammafs.lab import meters, screens
from gammafs.lab.meters.manual import ManualMeter
from gammafs.lab.station import Result, Station, UnitFault

if TYPE_CHECKING:
    from gammafs.lab.grading import Grade
    from gammafs.lab.meters.sim import Simulated

Record = dict[str, Any]

DEFAULT_SETTLE_S, DEFAULT_TIMEOUT_S, DEFAULT_BITS = 0.25, 45.0, 8


def ignore(_: str) -> None:
    """For text that nobody asked to see."""


@dataclass(frozen=True)
class Setup:
    """A bench. The meter and the screen are named as on the command line, or are a script's own."""

    mount: Path
    meter: str | meters.Meter
    show: str | screens.Screen | None = None
    settle_s: float = DEFAULT_SETTLE_S
    timeout_s: float = DEFAULT_TIMEOUT_S
    # These get each warning, and a line for each reading.
    notify: Callable[[str], None] = ignore
    progress: Callable[[str], None] = ignore


class Run(Custody):
    def __init__(self, command: str, setup: Setup, bits: int = DEFAULT_BITS) -> None:
        super().__init__(command)
        self.setup, self.bits = setup, bits
        meter = setup.meter
        self.record.update(
            gammafs=__version__,
            meter=_name(meter),
            screen=_name(setup.show),
            simulated_meter=isinstance(meter, str) and meter.partition(":")[0].lower() == "sim",
            simulated_chips=False,
            readings=[],
        )
        # The report for people, and the sweeps that a picture of it shows.
        self.lines: list[str] = []
        self.grades: dict[str, Grade] = {}
        self.station: Station | None = None

    @property
    def simulated(self) -> list[str]:
        return [what for what in ("chips", "meter") if self.record[f"simulated_{what}"]]

    @property
    def white(self) -> int:
        if not 4 <= self.bits <= 12:
            raise BadInput("--bits: give 4 to 12")
        return (1 << self.bits) - 1

    def warn(self, sentence: str) -> None:
        if sentence not in self.record["warnings"]:
            self.record["warnings"].append(sentence)
            self.setup.notify(f"warning: {sentence}")

    def tree(self) -> Tree:
        tree = Tree(self.setup.mount, by_label=True)
        self.record["simulated_chips"] = tree.simulated
        return tree

    def _simulate(self, wiring: Mapping[str, str], vcom: Device | None) -> "Simulated":
        from gammafs.lab.meters import sim

        tree, own = self.tree(), sim.parse_options(str(self.setup.meter).partition(":")[2])
        panel = sim.make_panel(tree, {**wiring, **own}, self.bits, vcom)
        if (white := panel.wiring.greys[-1]) != self.white:
            raise BadInput(f"the simulated panel's white is grey {white}; check --bits")
        sim.remember(tree, wiring)
        return sim.Simulated(panel)

    def open(self, wiring: Mapping[str, str] | None = None, vcom: Device | None = None) -> Station:
        """`wiring` and `vcom` tell a simulated panel what it is connected to."""
        setup = self.setup
        if not (0 <= setup.settle_s <= 600 and 0 < setup.timeout_s <= 3600):
            raise BadInput("give 0 to 600 seconds to settle, and a timeout of at most 3600")
        wait: Callable[[float], None] = time.sleep
        meter, screen = setup.meter, setup.show
        if self.record["simulated_meter"]:
            if screen:
                raise BadInput("--meter sim has a screen of its own; leave --show out")
            meter = screen = simulated = self._simulate(wiring or {}, vcom)
            wait = simulated.wait
        if isinstance(meter, str):
            meter = meters.choose_meter(meter, setup.timeout_s, needs_flicker=bool(vcom))
        if not screen:
            raise BadInput(f"give --show, with {screens.FORMS}")
        if isinstance(screen, str):
            screen = screens.choose_screen(screen, self.bits, setup.timeout_s)
        if isinstance(meter, ManualMeter):
            codes = zlib.crc32(json.dumps(self.record["codes_before"]).encode())
            meter.typed.run = f"{self.record['command']} {codes:08x}"
            meter.typed.serial = self.record.get("serial")
        station = self.station = Station(meter, screen, setup.settle_s, wait, setup.progress)
        if self._claim:
            station.check_reading = self._check_reading
        start_s = time.monotonic()
        for part in (meter, screen):
            self.close_later(part.close)
            part.open()
        station.waited_s += time.monotonic() - start_s
        self.record.update(meter=meter.name, screen=screen.name, readings=station.readings)
        return station

    def _check_reading(self) -> None:
        assert self.outputs
        assert self.station
        try:
            self.outputs.check_unwritten()
        except Failure:
            if isinstance(self.station.meter, ManualMeter):
                self.station.meter.typed.take_back()  # Or the next run would take it over.
            raise

    def attend(self, work: Callable[[], Result]) -> Result:
        """Do the part that takes readings. It begins anew when a user goes a step back."""
        station, outputs, lines = self.station, self.outputs, len(self.lines)
        assert station
        codes = dict(outputs.now) if outputs else {}

        def reset() -> None:
            del self.lines[lines:]
            if outputs:
                outputs.set(codes)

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
        back = "; the starting codes are back" if rollback_of(error) == Rollback.DONE else ""
        return reason_of(error) + back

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
