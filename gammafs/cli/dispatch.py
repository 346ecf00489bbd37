"""Parses the command line, runs a subcommand, and turns its failure into one line."""

import argparse
import importlib
import os
import signal
import sys
from collections.abc import Container, Mapping, Sequence

from gammafs import __version__
from gammafs.cli.options import notice
from gammafs.errors import Failure, cause


def make_parser(summaries: Mapping[str, str], chosen: Container[str]) -> argparse.ArgumentParser:
    """Only the `chosen` subcommands are imported, and get their arguments."""
    parser = argparse.ArgumentParser(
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


def dispatch(summaries: Mapping[str, str], argv: Sequence[str]) -> int:
    args = make_parser(summaries, argv[:1]).parse_args(argv)
    try:
        status: int = args.run(args)
        sys.stdout.flush()
        return status
    except Failure as failure:
        notice(str(failure))
        return failure.exit_status
    except BrokenPipeError:
        # Or Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        notice(f"{error.filename}: {cause(error)}" if error.filename else cause(error))
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
