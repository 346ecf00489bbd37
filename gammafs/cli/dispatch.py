"""Parses the command line, runs a subcommand, and turns its failure into one line."""

import argparse
import importlib
import io
import os
import signal
import sys
from collections.abc import Container, Mapping, Sequence
from typing import NoReturn

from gammafs import __version__
from gammafs.cli.shared.options import drop_stdout, notice
from gammafs.errors import Failure, cause
from gammafs.text import one_line


class _Parser(argparse.ArgumentParser):
    """A parser whose error message stays on one line, whatever the arguments hold."""

    def error(self, message: str) -> NoReturn:
        super().error(one_line(message))


def make_parser(summaries: Mapping[str, str], chosen: Container[str]) -> argparse.ArgumentParser:
    """Build the parser of `gammafs`. Only the `chosen` subcommands are imported and get options."""
    parser = _Parser(
        prog="gammafs",
        description="Intersil TFT-LCD gamma chips as files.",
        epilog="Exit status: 0 done, 1 failed, 2 bad input. Try: gammafs COMMAND --help",
    )
    parser.add_argument("--version", action="version", version=f"gammafs {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in summaries.items():
        command = commands.add_parser(
            name,
            help=summary,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if name in chosen:
            module = importlib.import_module(f"gammafs.cli.{name}")
            command.description = module.__doc__
            command.set_defaults(run=module.run)
            module.add_arguments(command)
    return parser


def _mend_streams() -> None:
    """Reopen each closed standard stream, and have stdout escape what it cannot encode.

    A closed stream gets /dev/null, so that no other file takes its number. Standard input and
    output get it in the wrong direction, so that using them still fails.
    """
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            descriptor = os.open(os.devnull, os.O_RDONLY if number == 1 else os.O_WRONLY)
            setattr(sys, name, os.fdopen(descriptor, "w" if number else "r"))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _heed_stop(unraisable: "sys.UnraisableHookArgs") -> None:
    """Exit for a signal whose exception Python is about to discard.

    Python discards what a signal's handler raises in a finaliser, or in an import's callback. An
    Interrupted is passed over in silence: a command that has something to put back takes signals
    as that, and raises it again.
    """
    if unraisable.exc_type is SystemExit:
        os._exit(0)
    if unraisable.exc_type is KeyboardInterrupt:
        os._exit(128 + signal.SIGINT)
    if not isinstance(unraisable.exc_value, KeyboardInterrupt):
        sys.__unraisablehook__(unraisable)


def dispatch(summaries: Mapping[str, str], argv: Sequence[str]) -> int:
    """Run the subcommand that `argv` names, and return its exit status."""
    _mend_streams()
    # The matrices are small. More threads would only take memory, and spin while idle. The user's
    # own program, which `exec` and `simulate` run, must not inherit that.
    if not {"exec", "simulate"}.intersection(argv[:1]):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    earlier_hook, sys.unraisablehook = sys.unraisablehook, _heed_stop
    try:
        try:
            args = make_parser(summaries, argv[:1]).parse_args(argv)
            status: int = args.run(args)
        finally:
            _flush()
        return status
    except Failure as failure:
        notice(str(failure))
        return failure.exit_status
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except OSError as error:
        notice(f"{error.filename}: {cause(error)}" if error.filename else cause(error))
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except MemoryError as error:
        notice("; ".join(["too little memory", *getattr(error, "__notes__", ())]))
        return 1
    finally:
        sys.unraisablehook = earlier_hook


def _flush() -> None:
    """Flush standard output, and name it in any error."""
    try:
        sys.stdout.flush()
    except OSError as error:
        drop_stdout()
        error.filename = "standard output"
        raise
