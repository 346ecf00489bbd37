"""The `gammafs` command. Each subcommand is a module, imported only when it is run."""

import argparse
import importlib
import os
import signal
import sys
from collections.abc import Sequence

from gammafs import __version__
from gammafs.cli.options import notice
from gammafs.errors import Failure, cause

COMMANDS = {
    "serve": "attach the chips and mount the tree",
    "check": "validate a description and print the board",
    "list": "list the chips and their state",
    "show": "show each channel's code and voltage",
    "save": "write the present codes to a profile",
    "apply": "set outputs from a profile",
    "store": "make the present codes the power-on codes",
    "resync": "send chips their codes again, after a power cycle",
    "curve": "compute a profile from a panel's measured response",
    "plot": "draw the tap voltages and the panel's response",
    "exec": "run a libiio program on the tree",
    "vcd": "save a simulated bus's trace for PulseView",
    "doctor": "check the installation and say how to mend it",
    "install": "install or remove the udev rules and systemd units",
}
_LAB_PACKAGES = ("numpy", "scipy", "matplotlib", "vcd")


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gammafs",
        description="Intersil TFT-LCD gamma chips as files.",
        epilog="Exit status: 0 done, 1 failed, 2 bad input. Try: gammafs COMMAND --help",
    )
    parser.add_argument("--version", action="version", version=f"gammafs {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if name == chosen:
            module = importlib.import_module(f"gammafs.cli.{name}")
            command.description = module.__doc__
            command.set_defaults(run=module.run)
            module.add_arguments(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    args = _parser(argv[0] if argv else None).parse_args(argv)
    try:
        status: int = args.run(args)
        sys.stdout.flush()
        return status
    except Failure as failure:
        return _complain(str(failure), failure.exit_status)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in _LAB_PACKAGES:
            raise
        return _complain(
            f"{args.command} needs {error.name}, from the lab extra; "
            "in a gammafs checkout, run: pip install '.[lab]'",
            1,
        )
    except BrokenPipeError:
        # Or Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        return _complain(f"{error.filename}: {cause(error)}" if error.filename else cause(error), 1)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


def _complain(message: str, status: int) -> int:
    notice(message)
    return status
