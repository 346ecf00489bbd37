"""What `measure`, `tune` and `vcom` share: a meter, a screen, a record, and putting things back."""

import argparse
import contextlib
import os
import sys
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from gammafs.cli import options
from gammafs.cli.panel_options import quantity
from gammafs.client.signals import Interrupted, Signals
from gammafs.client.tree import Device, Tree
from gammafs.errors import BadInput, Failure, cause
from gammafs.lab import meters, screens
from gammafs.lab.pairs import Outputs
from gammafs.lab.station import Station

if TYPE_CHECKING:
    from gammafs.lab.grading import Grade
    from gammafs.lab.meters.sim import Simulated

_SECONDS = {"": 1, "s": 1, "ms": 0.001}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--meter", required=True, help=meters.FORMS)
    add("--show", metavar="SCREEN", help=f"{screens.FORMS}; not with the sim meter")
    add(
        "--settle",
        type=quantity(_SECONDS, 0, 600, "seconds from 0 to 600, as in 0.25"),
        default=0.25,
        metavar="SECONDS",
        help="the wait between a change and a reading (default: 0.25)",
    )
    add(
        "--timeout",
        type=quantity(_SECONDS, 0.1, 3600, "seconds from 0.1 to 3600"),
        default=45.0,
        metavar="SECONDS",
        help="for the meter or the screen to answer (default: 45)",
    )
    options.add_mount(parser)
    options.add_json(parser)


def add_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE", help="draw the result, as .png or .svg")


def check_files(args: argparse.Namespace) -> None:
    """Before the first reading, so that a long run is not lost at its end."""
    if args.report:
        options.picture_format(args.report)
        import gammafs.lab.report
    paths = [path for path in (args.output, args.report) if path and path != "-"]
    for path in paths:
        folder = os.path.dirname(os.path.realpath(path))
        if os.path.isdir(path) or not (os.path.exists(path) or os.access(folder, os.W_OK)):
            raise BadInput(f"{path}: cannot be written; check its folder")
        if path.lower().endswith(".xlsx"):
            import gammafs.client.workbook  # noqa: F401


class Session:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.record: dict[str, Any] = {
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            "command": args.command,
            "ok": False,
            "error": None,
            "meter": args.meter,
            "screen": args.show,
            "simulated": False,
            "simulated_meter": args.meter.partition(":")[0].lower() == "sim",
            "simulated_chips": False,
            "codes_before": None,
            "codes_after": None,
            "readings": [],
        }
        # The report for people, printed at the end.
        self.lines: list[str] = []
        self._outputs: Outputs | None = None
        self._closers: list[Callable[[], None]] = []

    @property
    def simulated(self) -> list[str]:
        return [what for what in ("chips", "meter") if self.record[f"simulated_{what}"]]

    def tree(self) -> Tree:
        tree = Tree(self.args.mount)
        self.record["simulated_chips"] = tree.simulated
        return tree

    def take(self, devices: list[Device]) -> Outputs:
        """Their present codes are put back if the run fails."""
        outputs = self._outputs = Outputs(devices)
        self.record["codes_before"] = outputs.by_chip(outputs.start)
        return outputs

    def _simulate(self, wiring: dict[str, str], vcom: Device | None) -> "Simulated":
        from gammafs.lab.meters import sim

        tree, own = self.tree(), sim.parse_options(self.args.meter.partition(":")[2])
        panel = sim.make_panel(tree, wiring | own, self.args.bits, vcom)
        if (white := panel.wiring.greys[-1]) != (1 << self.args.bits) - 1:
            raise BadInput(f"the simulated panel's white is grey {white}; check --bits")
        sim.remember(tree, wiring)
        return sim.Simulated(panel)

    def open(self, wiring: dict[str, str] | None = None, vcom: Device | None = None) -> Station:
        """`wiring` and `vcom` tell a simulated panel what it is connected to."""
        args = self.args
        wait: Callable[[float], None] = time.sleep
        meter: meters.Meter
        screen: screens.Screen
        if self.record["simulated_meter"]:
            if args.show:
                raise BadInput("--meter sim has a screen of its own; leave --show out")
            meter = screen = simulated = self._simulate(wiring or {}, vcom)
            wait = simulated.wait
        else:
            meter = meters.choose_meter(args.meter, args.timeout, needs_flicker=bool(vcom))
            if not args.show:
                raise BadInput(f"give --show, with {screens.FORMS}")
            screen = screens.choose_screen(args.show, args.bits, args.timeout)
        for part in (meter, screen):
            self._closers.insert(0, part.close)
            part.open()
        station = Station(meter, screen, args.settle, wait, _progress)
        self.record.update(meter=meter.name, screen=screen.name, readings=station.readings)
        return station

    def grade(self, name: str, grade: "Grade") -> None:
        self.record[name] = grade.as_record()
        self.lines.append(f"{name}: {grade}")

    def run(self, work: Callable[["Session"], str | None]) -> int:
        """`work` returns why the unit fails, if it does. If it raises, the codes are put back."""
        problem, status = None, 1
        with Signals() as signals:
            finished = False
            try:
                try:
                    problem = work(self)
                    finished = True
                finally:
                    signals.hold()
            except (Failure, Interrupted) as error:
                problem, status = str(error), 2 if isinstance(error, BadInput) else 1
            except OSError as error:
                problem = f"{error.filename}: {cause(error)}" if error.filename else cause(error)
            finally:
                notes = self._put_back(codes=not finished)
            self._report("; ".join(filter(None, [problem, *notes])))
            return 0 if self.record["ok"] else status

    def _put_back(self, codes: bool) -> list[str]:
        notes, outputs = [], self._outputs
        if outputs:
            problem = outputs.restore() if codes else None
            if problem:
                notes.append(f"NOT RESTORED: {problem}")
            else:
                self.record["codes_after"] = outputs.by_chip(outputs.now)
                notes += ["the starting codes are back"] * (codes and outputs.touched)
        for close in self._closers:
            try:
                close()
            except Failure as failure:
                notes.append(str(failure))
        _progress("")
        return notes

    def _report(self, problem: str) -> None:
        record, simulated = self.record, self.simulated
        record.update(ok=not problem, error=problem or None, simulated=bool(simulated))
        if problem:
            options.notice(problem)
        if self.args.json:
            options.print_json(record)
        elif self.lines:
            # A table on standard output must stay a table.
            out = sys.stderr if getattr(self.args, "output", None) == "-" else sys.stdout
            print(*self.lines, sep="\n", file=out)
            note = f" (simulated {' and '.join(simulated)})" * bool(simulated)
            print(f"{len(record['readings'])} readings{note}", file=out)


def _progress(text: str) -> None:
    # A terminal that has hung up must not keep the codes from going back.
    with contextlib.suppress(OSError):
        if sys.stderr.isatty():
            width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
            print(f"\r\x1b[K{text[: width - 1]}", end="", file=sys.stderr, flush=True)
