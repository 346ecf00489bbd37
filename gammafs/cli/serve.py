"""Attach the chips and mount the tree, in the foreground.

SIGHUP reloads the config. SIGTERM and SIGINT unmount, and leave the outputs as they are.
With --simulate, the state and runtime folders default to temporary ones.

Example:
  gammafs serve /tmp/gamma --simulate
"""

import argparse
import gc
import grp
import os
import signal
from functools import partial
from pathlib import Path

from gammafs import DEFAULT_MOUNT, DEFAULT_RUNTIME_DIR, DEFAULT_STATE_DIR
from gammafs.cli.shared import options
from gammafs.daemon.fs.mountpoint import resolved
from gammafs.errors import BadInput
from gammafs.text import quote


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("mount", nargs="?", default=DEFAULT_MOUNT, metavar="MOUNT", help="default: %(default)s")
    options.add_config(parser)
    add("--simulate", action="store_true", help="use simulated buses; by default, a built-in board")
    add(
        "--state-dir", type=Path, metavar="DIR", help=f"stored codes (default: {DEFAULT_STATE_DIR})"
    )
    add(
        "--runtime-dir",
        type=Path,
        metavar="DIR",
        help=f"this boot's live state (default: {DEFAULT_RUNTIME_DIR})",
    )
    add("--group", help="a group that may write too")
    add(
        "--board-serial",
        type=Path,
        metavar="FILE",
        help="the file that names this main board (default: the device tree's serial-number, "
        "or else soc0's)",
    )
    add("--no-discovery", action="store_true", help="use only the buses that the config describes")
    add(
        "--reads",
        choices=("auto", "shared", "private"),
        default="auto",
        help="private gives each reader an inode of its own, for kernels whose sendfile can cut a "
        "value; auto, the default, tries this kernel",
    )


def _group_id(name: str) -> int:
    try:
        return int(name) if name.isascii() and name.isdigit() else grp.getgrnam(name).gr_gid
    except KeyError:
        raise BadInput(f"--group: there is no group {quote(name)}; create it first") from None


def run(args: argparse.Namespace) -> int:
    # Until the daemon takes the signals over: a reload has nothing to do, and a stop is clean.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, _exit_cleanly)
    mount = resolved(args.mount)
    for flag in ("config", "state_dir", "runtime_dir", "board_serial"):
        path = getattr(args, flag)
        if path and Path(os.path.realpath(path)).is_relative_to(mount):
            raise BadInput(f"--{flag.replace('_', '-')}: {path} is inside the mount; move it out")
    # Imports make no garbage, and collecting during them only slows the start.
    gc.disable()
    from gammafs.daemon.main import Options, serve

    gc.freeze()
    gc.enable()
    serve(
        Options(
            mount=mount,
            load_config=partial(options.load_config, args.config, args.simulate),
            simulate=args.simulate,
            discover=not args.no_discovery,
            state_dir=args.state_dir,
            runtime_dir=args.runtime_dir,
            group=None if args.group is None else _group_id(args.group),
            reads=args.reads,
            board_serial=args.board_serial,
        )
    )
    return 0


def _exit_cleanly(number: int, frame: object) -> None:
    raise SystemExit(0)
