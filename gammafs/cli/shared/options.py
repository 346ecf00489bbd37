"""Arguments and output that several commands share.

Every command imports this module, `serve` too. So it imports the library and the client late.
"""

import argparse
import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gammafs import DEFAULT_CONFIG, DEFAULT_MOUNT
from gammafs.errors import BadInput, Failure, cause
from gammafs.text import one_line

if TYPE_CHECKING:
    from gammafs.api.board import Board
    from gammafs.api.chip import Difference
    from gammafs.board.model import BusSpec
    from gammafs.client.sheets.sheet import Picks
    from gammafs.client.spec.model import Spec


def default_mount() -> Path:
    return Path(os.environ.get("GAMMAFS_MOUNT") or DEFAULT_MOUNT)


def add_mount(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--mount",
        type=Path,
        default=default_mount(),
        help=f"where the tree is (default: $GAMMAFS_MOUNT, or {DEFAULT_MOUNT})",
    )


def add_spec(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--spec",
        metavar="FILE",
        help="the panel's description, which stands in for options (default: $GAMMAFS_SPEC)",
    )


def spec_of(args: argparse.Namespace, chips: Sequence[str] = ()) -> "Spec":
    """The panel's spec, with the options that were given, and any `chips`, in place of its keys.

    The first call reads the file, and keeps the result in `args.spec` for the later ones.
    """
    from gammafs.client.spec.file import read_spec
    from gammafs.client.spec.model import KEYS, Spec

    if "spec" not in args:
        return Spec()
    if not isinstance(args.spec, Spec):
        # `pattern`'s NAME and the flag `apply --vcom` share their names with keys, but are none.
        given = {
            key: value
            for key, value in vars(args).items()
            if key in KEYS and key != "name" and not isinstance(value, bool)
        }
        from_file = read_spec(args.spec)
        if from_file.path and not from_file.origins:
            empty = f"{from_file.path}: the spec is empty; describe the panel under [panel]"
            if args.command == "check":
                raise BadInput(empty)
            notice(f"warning: {empty}")
        args.spec = from_file.overridden(chips=chips, **given).check()
    spec: Spec = args.spec
    return spec


def add_labels(parser: argparse.ArgumentParser) -> None:
    labels = parser.add_argument(
        "labels",
        nargs="+",
        default=[],
        metavar="LABEL",
        help="one chip, or an upper and a lower one (default: the spec's)",
    )
    # With nargs="*", argparse would take none of them after an option.
    labels.required = False


def open_board(args: argparse.Namespace) -> "Board":
    """The board at --mount, with the command's spec. Its warnings go to standard error."""
    from gammafs.api.board import Board
    from gammafs.client.tree import Tree

    return Board(Tree(args.mount), notice, spec_of(args))


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=Path,
        metavar="PATH",
        help=f"a TOML file or a folder of them (default: {DEFAULT_CONFIG})",
    )


def _column(text: str) -> tuple[str, str]:
    """Split --column's WHAT=TITLE."""
    role, _, title = text.partition("=")
    if not (role and title):
        raise argparse.ArgumentTypeError("give what it holds and its title, as in volts=Bias")
    return role.strip().lower().replace("gray", "grey"), title.strip()


def add_picks(parser: argparse.ArgumentParser, roles: str) -> None:
    """Add --column and --sheet. `roles` lists, for the help, what a column may hold."""
    parser.add_argument(
        "--column",
        type=_column,
        action="append",
        default=[],
        metavar="WHAT=TITLE",
        help=f"the column that holds {roles}, by its title or number; repeatable",
    )
    parser.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")


def picks(args: argparse.Namespace) -> "Picks":
    """The columns and the sheet that the options of `add_picks` choose."""
    from gammafs.client.sheets.sheet import Picks

    return Picks(dict(args.column), args.sheet)


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device",
        action="append",
        default=[],
        metavar="LABEL",
        help="the chip, if the profile names none; twice for an upper and a lower chip "
        "(default: the spec's)",
    )


def add_profile_options(parser: argparse.ArgumentParser) -> None:
    add_device(parser)
    add_spec(parser)
    add_picks(parser, "device, channel, code, volts or unit")


def profile_options(args: argparse.Namespace) -> dict[str, Any]:
    """The options of `add_profile_options`, as the library's keyword arguments."""
    return {"device": args.device, "columns": dict(args.column), "sheet": args.sheet}


def columns_used(titles: Mapping[str, str]) -> str:
    """A line that says which of a table's columns was read for each role."""
    used = ", ".join(f"{role} from '{title}'" for role, title in titles.items())
    return one_line(f"columns: {used}") if used else "read as a unit's own codes"


def load_config(path: Path | None, simulate: bool = False) -> "list[BusSpec]":
    """Read the config at `path`, or else the default one: with `simulate`, the built-in board.

    A path that the user names must exist. The default need not: discovery may be enough.
    """
    from gammafs.board import config

    if path is None:
        path = config.BUILTIN_BOARD if simulate else Path(DEFAULT_CONFIG)
        if not os.path.lexists(path):
            return []
    return config.load(path)


def could_not_run(program: str, error: OSError) -> int:
    """Say why a user's program did not start, and return the status that a shell would give."""
    notice(f"{program}: {cause(error)}")
    return 127 if isinstance(error, FileNotFoundError) else 126


@contextlib.contextmanager
def interrupt_as_failure() -> Iterator[None]:
    """Turn a signal that stops a write into a Failure, which says what became of the codes."""
    from gammafs.errors import NotRestored, rollback_of

    try:
        yield
    except KeyboardInterrupt as stop:
        if isinstance(stop.__context__, NotRestored):
            raise stop.__context__ from None
        if rollback := rollback_of(stop):
            raise Failure(f"interrupted; {rollback}") from None
        raise


def print_json(data: object) -> None:
    print(json.dumps(data, indent=2))


def drop_stdout() -> None:
    """Point standard output at /dev/null, after a write to it has failed.

    Otherwise Python would complain again when it flushes the stream at exit.
    """
    null = os.open(os.devnull, os.O_WRONLY)
    os.dup2(null, sys.stdout.fileno())
    os.close(null)


def deliver(printing: Callable[[], None]) -> str | None:
    """Call `printing` to print the result of finished work. Returns why that failed, if it did.

    The caller adds that reason to its own word on the outcome.
    """
    try:
        printing()
        sys.stdout.flush()
    except OSError as error:
        drop_stdout()
        return f"NOT PRINTED: standard output: {cause(error)}"
    return None


def print_table(rows: Sequence[Sequence[object]], indent: str = "") -> None:
    cells = [[one_line(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(indent + "  ".join(map(str.ljust, row, widths)).rstrip())


def print_differences(differences: Sequence["Difference"], board: "Board | None" = None) -> None:
    """Print a line for each channel, from old to new. With a `board`, taps are named too."""

    def value(code: int | None, volts: float | None) -> str:
        if code is None:
            return "not given"
        return f"{code}" if volts is None else f"{code} ({volts:.3f} V)"

    def name(difference: "Difference") -> str:
        tap = board and board.chip(difference.device).tap(difference.channel)
        return f"{difference.channel} ({tap})" if tap else difference.channel

    print_table(
        [
            (d.device, name(d), value(d.old_code, d.old_volts), "->", value(d.code, d.volts))
            for d in differences
        ]
    )


def notice(message: str) -> None:
    """Print a message on standard error, in one line."""
    print(f"gammafs: {one_line(message)}", file=sys.stderr)
