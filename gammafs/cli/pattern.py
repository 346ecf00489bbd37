"""Show a test pattern until a key or a signal, and then put the console back.

The patterns are a flat grey; a ramp of every grey; a staircase; steps near-black and near-white,
which show crushed greys; and flicker, which lights one polarity, to set VCOM by. No output moves.

With --stdin, it shows what a station asks for with --show pipe:CMD, until that pipe closes. Its
default screen is then fb.

Example:
  gammafs pattern staircase --show fb
  gammafs pattern flicker --inversion column --show fb
  gammafs measure --meter manual --show 'pipe:ssh unit gammafs pattern --stdin'
"""

import argparse
import sys

from gammafs.cli.shared import options
from gammafs.cli.shared.eye_options import add_screen, flicker_pattern, screen_of
from gammafs.cli.shared.panel_options import add_bits, quantity
from gammafs.errors import BadInput
from gammafs.lab.screens import PatternScreen, choose_far_screen
from gammafs.lab.screens.hold import hold
from gammafs.lab.screens.patterns import NAMES, STAIRCASE_STEPS, Pattern
from gammafs.lab.screens.pipe import FarEnd

# The options that only some patterns take.
_PATTERNS_OF_OPTION = {
    "grey": ("grey", "flicker"),
    "inversion": ("flicker",),
    "steps": ("staircase",),
}


def _name(text: str) -> str:
    """A pattern's name in its usual spelling."""
    return text.lower().replace("gray", "grey").replace("_", "-")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", type=_name, choices=NAMES, nargs="?", metavar="NAME", help=", ".join(NAMES))
    add("--stdin", action="store_true", help="show the patterns that standard input asks for")
    add_screen(parser, required=False, grey_of="grey and flicker")
    add(
        "--steps",
        type=int,
        metavar="N",
        help=f"how many greys the staircase has (default: {STAIRCASE_STEPS})",
    )
    add(
        "--seconds",
        type=quantity({"": 1, "s": 1, "ms": 0.001}, 0, 86400, "seconds from 0 to 86400"),
        help="end after this long, if no key or signal comes first",
    )
    add_bits(parser)
    options.add_spec(parser)
    options.add_mount(parser)


def _pattern(args: argparse.Namespace) -> Pattern:
    """The pattern that the command line asks for."""
    for option, names in _PATTERNS_OF_OPTION.items():
        if getattr(args, option) is not None and args.name not in names:
            raise BadInput(f"--{option} is for {' and '.join(names)}, not for {args.name}")
    if args.name == "flicker":
        return flicker_pattern(args)
    bits = options.spec_of(args).bits
    greys = 1 << bits
    grey = greys // 2 - 1 if args.grey is None else args.grey
    steps = STAIRCASE_STEPS if args.steps is None else args.steps
    if not 0 <= grey < greys:
        raise BadInput(f"--grey: give 0 to {greys - 1}")
    if not 2 <= steps <= greys:
        raise BadInput(f"--steps: give 2 to {greys}")
    return Pattern(args.name, bits, grey, steps=steps)


def _serve(args: argparse.Namespace) -> int:
    """Show the patterns that a station asks for on standard input, until that closes."""
    for option in ("name", "grey", "inversion", "steps", "seconds", "bits"):
        if getattr(args, option) is not None:
            given = "NAME" if option == "name" else f"--{option}"
            raise BadInput(f"with --stdin the station chooses the pictures; leave {given} out")
    spec = options.spec_of(args)

    def choose(bits: int, exact: bool) -> PatternScreen:
        with spec.blaming("show"):
            return choose_far_screen(spec.show or "fb", bits, spec.timeout, exact)

    FarEnd(choose).serve(sys.stdin.buffer, sys.stdout.buffer)
    return 0


def run(args: argparse.Namespace) -> int:
    if args.stdin:
        return _serve(args)
    if not args.name:
        raise BadInput(f"give a pattern's NAME, which is one of {', '.join(NAMES)}; or --stdin")
    pattern, screen = _pattern(args), screen_of(args)

    def announce(keys: bool) -> None:
        if screen.warning:
            options.notice(f"warning: {screen.warning}")
        ending = "Any key ends it." if keys else "A signal, such as SIGTERM, ends it."
        # In one write: whoever waits for this line may go as soon as it has seen the words.
        sys.stderr.write(f"{screen.caption(pattern)}. {ending}\n")

    hold(screen, pattern, args.seconds, announce)
    return 0
