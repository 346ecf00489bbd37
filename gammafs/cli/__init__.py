"""The `gammafs` command. Each subcommand is a module, imported only when it is run.

Such a module has `add_arguments(parser)` and `run(args)`, which returns the exit status. Its
docstring is its --help.
"""

# An embedded image may lack any part of the standard library. So that `main` can say which, the
# other imports wait until it runs.
import sys

from gammafs.libraries import missing_module

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

# Each subcommand, with its line in `gammafs --help`.
COMMANDS = {
    "serve": "attach the chips and mount the tree",
    "simulate": "run a command, or a shell, with a simulated board mounted",
    "check": "validate a board's description or a panel's spec, and print it",
    "list": "list the chips and their state",
    "show": "show each channel's code and voltage",
    "health": "say whether the picture is right",
    "set": "set outputs, or nudge them, by code or in volts",
    "save": "write the present codes to a profile",
    "apply": "set outputs from a profile",
    "diff": "compare a profile with the chips, or with another",
    "store": "make the present codes the power-on codes",
    "preset": "list the unit's presets, or switch to one",
    "resync": "send chips their codes again, after a power cycle",
    "probe": "check a new board's wiring with a voltmeter",
    "trim": "move outputs with the arrow keys, and judge by eye",
    "pattern": "show a test pattern on the panel",
    "measure": "show greys, read a light meter, and report the panel's gamma",
    "tune": "move the taps until the measured greys follow a target",
    "vcom": "set VCOM for the least measured flicker",
    "calibrate": "set VCOM and the gamma of one unit, verify them, and store it",
    "verify": "judge a unit as it is, and write to no chip",
    "curve": "compute a profile from a panel's measured response",
    "plot": "draw the tap voltages and the panel's response",
    "exec": "run a libiio program on the tree",
    "vcd": "save a simulated bus's trace for PulseView",
    "export": "print the boot frames for U-Boot, or as C",
    "doctor": "check the installation and say how to mend it",
    "install": "install or remove the udev rules and the service",
}


def main(argv: "Sequence[str] | None" = None) -> int:
    """Run a command line, and return its exit status. A missing library is named in one line."""
    argv = sys.argv[1:] if argv is None else argv
    try:
        from gammafs.cli.dispatch import dispatch

        return dispatch(COMMANDS, argv)
    except ImportError as error:
        if (error.name or "").partition(".")[0] in ("", "gammafs"):
            raise
        print(f"gammafs: {missing_module(error)}", file=sys.stderr)
        return 1
