"""Run an unmodified libiio program on the chips.

The command runs in a private mount namespace, where the tree is /sys/bus/iio. The exit status is
the command's.

Example:
  gammafs exec -- iio_attr -c upper voltage3 raw 512
"""

import argparse
import ctypes
import os
import signal
from pathlib import Path

from gammafs import libc
from gammafs.cli.shared import options
from gammafs.client.tree import Tree
from gammafs.errors import BadInput, Failure, cause

# The flags of unshare(2) and mount(2).
_CLONE_NEWNS = 0x0002_0000
_CLONE_NEWUSER = 0x1000_0000
_MS_BIND = 0x1000
_MS_REC = 0x4000
_MS_SLAVE = 0x8_0000

_BUSES = Path("/sys/bus")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_mount(parser)
    parser.add_argument(
        "argv", nargs=argparse.REMAINDER, metavar="-- COMMAND", help="the program and its arguments"
    )


def run(args: argparse.Namespace) -> int:
    argv = args.argv[1:] if args.argv[:1] == ["--"] else args.argv
    if not argv:
        raise BadInput("give a command, as in: gammafs exec -- iio_info")
    mount = Tree(args.mount).mount.resolve()
    try:
        _enter_namespace()
        _show_as_iio(mount)
    except OSError as error:
        raise Failure(
            f"cannot make a private mount namespace: {cause(error)}; "
            "run as root, or allow unprivileged user namespaces"
        ) from None
    # Python ignores these, and the command would inherit that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    try:
        os.execvpe(argv[0], argv, {**os.environ, "GAMMAFS_MOUNT": str(mount)})
    except OSError as error:
        return options.could_not_run(argv[0], error)


def _mount(source: str | Path, target: str | Path, flags: int, kind: bytes | None = None) -> None:
    data = b"mode=755" if kind else None
    libc.call("mount", os.fsencode(source), os.fsencode(target), kind, ctypes.c_ulong(flags), data)


def _enter_namespace() -> None:
    """Enter a new mount namespace. Without the right to, enter a user namespace along with it."""
    try:
        libc.call("unshare", _CLONE_NEWNS)
    except PermissionError:
        uid, gid = os.geteuid(), os.getegid()
        libc.call("unshare", _CLONE_NEWUSER | _CLONE_NEWNS)
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"{uid} {uid} 1")
        Path("/proc/self/gid_map").write_text(f"{gid} {gid} 1")
    # Mounts may still come in from the host, but none goes out to it.
    _mount("none", "/", _MS_REC | _MS_SLAVE)


def _show_as_iio(mount: Path) -> None:
    """Bind the tree at `mount` to /sys/bus/iio."""
    if not (_BUSES / "iio").is_dir():
        # sysfs takes no new folder, so /sys/bus is rebuilt on a tmpfs from its own entries.
        hidden = os.open(_BUSES, os.O_RDONLY | os.O_DIRECTORY)
        names = os.listdir(hidden)
        _mount("gammafs", _BUSES, 0, b"tmpfs")
        for name in names:
            (_BUSES / name).mkdir()
            _mount(f"/proc/self/fd/{hidden}/{name}", _BUSES / name, _MS_BIND | _MS_REC)
        os.close(hidden)
        (_BUSES / "iio").mkdir()
    _mount(mount, _BUSES / "iio", _MS_BIND)
