"""What the commands that use a meter share: their options, and printing a run's record."""

import argparse
import contextlib
import os
import sys
from collections.abc import Callable
from typing import Self

from gammafs.api.runs.base import MeterRunRecord, Run, Setup
from gammafs.cli.shared import options
from gammafs.cli.shared.panel_options import add_waits
from gammafs.client.custody import add_error
from gammafs.client.files import check_writable, clear_picture, picture_format, write_output
from gammafs.errors import BadInput, Failure, Interrupted
from gammafs.lab import meters, screens
from gammafs.lab.maths.warm_up import check_memory


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of every command that uses a meter."""
    add = parser.add_argument
    options.add_spec(parser)
    add("--meter", help=meters.FORMS)
    add("--show", metavar="SCREEN", help=f"{screens.FORMS}; not with the sim meter")
    add_waits(parser, "a reading (default: 0.25)", "the meter or the screen")
    options.add_mount(parser)
    options.add_json(parser)


def add_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE", help="draw the result, as .png or .svg")


def check_files(args: argparse.Namespace) -> None:
    """Refuse files that could not be written, and load the libraries that writing them needs.

    Call this before the first reading, so that a long run is not lost at its end.
    """
    if args.report:
        picture_format(args.report)
        import gammafs.lab.plots.greys
    paths = [path for path in (args.output, args.report) if path and path != "-"]
    for path in paths:
        check_writable(path)
        if path.lower().endswith(".xlsx"):
            import gammafs.client.sheets.workbook  # noqa: F401


def setup(args: argparse.Namespace) -> Setup:
    """Return the Setup that a command line describes.

    Call this before numpy is imported, so that too little memory is met here.
    """
    if report := getattr(args, "report", None):
        clear_picture(report)
    spec = options.spec_of(args, getattr(args, "labels", ()))
    spec.require("meter")
    modules = ["gammafs.api.runs.calibrate"]
    if report:
        modules.append("gammafs.lab.plots.greys")
    check_memory(modules)
    return Setup(args.mount, notify=_notice, progress=_progress, spec=spec)


class Session(Run[MeterRunRecord]):
    """A run that a command line describes."""

    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__(args.command, setup(args))
        self.args = args

    def run(
        self,
        work: Callable[[Self], Failure | str | None],
        save: Callable[[Self], None] = lambda _: None,
    ) -> int:
        """Do the work, print the result, and return the exit status.

        `work` returns why the unit fails, if it does. If it raises, the codes are put back.
        Otherwise `save` writes the files that were asked for.
        """
        finished, status = False, 1

        def perform() -> Failure | None:
            nonlocal finished
            problem = work(self)
            finished = True
            return Failure(problem) if isinstance(problem, str) else problem

        with self.signals:
            try:
                self.perform(perform)
            except BadInput:
                status = 2
            except (Failure, Interrupted, OSError):
                pass  # It is in the record.
            end_progress()
            if finished:
                save(self)
                self._draw()
            if lost := options.deliver(self._report):
                outcome = "passed" if self.record["ok"] else "failed"
                _notice(f"{self.record['command']} {outcome}; {lost}")
                return status
            return 0 if self.record["ok"] else status

    def write(self, path: str, make: Callable[[], bytes]) -> bool:
        """Write what `make` returns to a file, and return whether that worked.

        A file that cannot be written fails the command, but the codes and the record stay.
        """
        try:
            write_output(path, make())
        except BrokenPipeError:
            raise
        except Exception as error:
            problem = str(error) if isinstance(error, Failure) else f"{path}: {error!r}"
            add_error(self.record, f"{problem}, so it is not written")
            return False
        return True

    def _draw(self) -> None:
        if path := getattr(self.args, "report", None):
            from gammafs.lab.plots.greys import render

            file_format = picture_format(path)
            self.write(path, lambda: render(self.grades, bool(self.simulated), file_format))

    def _report(self) -> None:
        record = self.record
        if record["error"]:
            _notice(record["error"])
        if self.args.json:
            options.print_json(record)
        elif self.lines:
            # A table on standard output must stay a table.
            out = sys.stderr if getattr(self.args, "output", None) == "-" else sys.stdout
            print(*self.lines, sep="\n", file=out)
            note = f" (simulated {' and '.join(self.simulated)})" if self.simulated else ""
            print(f"{len(record['readings'])} readings{note}", file=out)


def say(text: str) -> None:
    """Print a line of progress that the next one does not overwrite."""
    end_progress()
    with contextlib.suppress(OSError):
        print(text, file=sys.stderr, flush=True)


def end_progress() -> None:
    """Clear the terminal's line of progress."""
    _progress("")


def _notice(text: str) -> None:
    end_progress()
    with contextlib.suppress(OSError):
        options.notice(text)


def _progress(text: str) -> None:
    # A terminal that has hung up must not keep the codes from going back.
    with contextlib.suppress(OSError):
        if sys.stderr.isatty():
            width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
            print(f"\r\x1b[K{text[: width - 1]}", end="", file=sys.stderr, flush=True)
