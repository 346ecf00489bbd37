"""Run a command, or a shell, with a simulated board mounted.

The command runs in the present folder, with the tree at $GAMMAFS_MOUNT and the manual's examples
in $GAMMAFS_DOCS. The exit status is the command's, or 1 if it passed but broke a datasheet's rule.
The command can steer its board by running gammafs simulate --reboot, --stop, --kill or --start.

Example:
  gammafs simulate -- make check
"""

import argparse
import contextlib
import errno
import os
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from gammafs import libc
from gammafs.board.config import MAX_CONFIG_BYTES, TOO_LARGE
from gammafs.cli.shared import options
from gammafs.daemon.bus.ports import open_locked
from gammafs.errors import BadInput, Failure, cause
from gammafs.packaged import packaged
from gammafs.testing import Board, control, stored_unit
from gammafs.text import decode, read_limited

_ACTIONS = {
    "reboot": "cut the running board's power, so that only its stored codes survive, and start it",
    "stop": "stop the running board's daemon; the chips keep their codes",
    "kill": "end the running board's daemon as a crash does, which leaves a stale mount",
    "start": "start the running board's daemon again",
}
_WELCOME = """\
A simulated board is mounted here. Try:

  cat status
  echo 700 > by-label/upper/out_voltage3_raw
  cat sim/upper/codes sim/upper/millivolts      # the chip's own registers and pins
  tail -n 1 sim/panel/trace                     # the frame on the wire
  echo 5000 > by-label/upper/out_voltage3_raw; cat by-label/upper/last_error
  gammafs show upper
  gammafs trim upper -o ~/upper.csv             # move outputs with the arrow keys
  gammafs simulate --reboot; cd "$GAMMAFS_MOUNT"

$GAMMAFS_DOCS/first-power-up.md goes from here to a stored picture.
$GAMMAFS_DOCS/panel.toml is the spec of the simulated panel; --spec takes it.
No file can be made in this folder, as in sysfs. 'exit' unmounts and cleans up."""
_KEY_SIGNALS = (signal.SIGINT, signal.SIGQUIT)
_PR_SET_PDEATHSIG = 1


def _path(text: str) -> Path:
    """An option's path. An empty one, as from an unset variable, would be the present folder."""
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--config",
        type=_path,
        metavar="PATH",
        help="the board, as a TOML file or a folder of them (default: a built-in board)",
    )
    add(
        "--state-dir",
        type=_path,
        metavar="DIR",
        help="start from a copy of the unit in this state folder; if it holds none yet, keep "
        "there what this run stores",
    )
    actions = parser.add_mutually_exclusive_group()
    for action, text in _ACTIONS.items():
        actions.add_argument(
            f"--{action}", dest="action", action="store_const", const=action, help=text
        )
    add("argv", nargs=argparse.REMAINDER, metavar="-- COMMAND", help="default: a shell in the tree")


def run(args: argparse.Namespace) -> int:
    if args.action:
        if args.argv or args.config or args.state_dir:
            raise BadInput(f"--{args.action} acts on the running board, so give it alone")
        control.ask(options.default_mount(), args.action)
        return 0
    # Without this rule, a slip such as `gammafs simulate reboot` would reboot the computer.
    if args.argv and (args.argv[0] != "--" or len(args.argv) == 1):
        raise BadInput(
            "put the command after --, as in 'gammafs simulate -- make check'; "
            "to steer a running board, give --reboot, --stop, --kill or --start"
        )
    status = _simulate(_UsersCommand(args.argv[1:]), args.config, args.state_dir)
    if status == -signal.SIGINT:
        # A calling script stops at Ctrl-C only if its command dies of that signal.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
    return 128 - status if status < 0 else status


def _simulate(command: "_UsersCommand", config: Path | None, state_dir: Path | None) -> int:
    """Run the command on a new board, and return its status, which is negative for a signal."""
    board, status = Board(None, _for_the_daemon(config)), 0
    try:
        with (
            contextlib.closing(board),
            contextlib.closing(control.ControlSocket(board)) as requests,
        ):
            if state_dir:
                _give_memory(board, state_dir)
            _start(board)
            status = command.run(_environment(board), requests)
            if board.process and not board.is_running:
                options.notice(f"the daemon ended unasked; its last line was: {board.last_words}")
    except AssertionError as broken:
        print(f"gammafs: {broken}", file=sys.stderr)
        return status or 1
    return status


def _for_the_daemon(config: Path | None) -> Path | str | None:
    """A config's real path, or a pipe's text. The daemon has none of this process's descriptors."""
    if config and config.is_fifo():
        return decode(read_limited(config, MAX_CONFIG_BYTES, TOO_LARGE))
    return config and Path(os.path.realpath(config))


def _give_memory(board: Board, state_dir: Path) -> None:
    """Have the board start from a copy of the unit in a folder, or keep a new unit there."""
    if stored_unit.holds_a_unit(state_dir):
        stored_unit.copy_memory(state_dir, board.state_dir)
        return
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        open_locked(state_dir, os.O_RDONLY)  # The lock lasts as long as this process.
    except OSError as error:
        why = "another run is making a unit there" if error.errno == errno.EBUSY else cause(error)
        raise BadInput(f"--state-dir: {state_dir}: {why}") from None
    options.notice(f"{state_dir} holds no unit yet, so what this run stores is kept there")
    board.state_dir = state_dir


def _start(board: Board) -> None:
    try:
        board.start()
    except RuntimeError:
        is_bad_input = board.process and board.process.returncode == BadInput.exit_status
        raise (BadInput if is_bad_input else Failure)(board.last_words) from None


def _environment(board: Board) -> dict[str, str]:
    """The command's variables. Its path gains this gammafs alone, and not the Python beside it."""
    (programs := board.folder / "bin").mkdir()
    script = f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -P -m gammafs "$@"\n'
    (programs / "gammafs").write_bytes(os.fsencode(script))
    (programs / "gammafs").chmod(0o755)
    return os.environ | {
        "GAMMAFS_MOUNT": str(board.mount),
        "GAMMAFS_DOCS": str(packaged("docs")),
        "PATH": os.pathsep.join([str(programs), *os.get_exec_path()]),
    }


class _UsersCommand:
    """The user's command, or without one a shell. It gets the signals that would end gammafs."""

    def __init__(self, argv: Sequence[str]) -> None:
        self._argv = argv
        self._process: subprocess.Popen[bytes] | None = None
        # A signal that came before there was a command to take it.
        self._early_signal = 0
        for number in (signal.SIGTERM, signal.SIGHUP, *_KEY_SIGNALS):
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self._pass_on)

    def run(self, env: Mapping[str, str], requests: control.ControlSocket) -> int:
        """Run the command to its end, and return its status, which is negative for a signal."""
        if self._early_signal:
            return -self._early_signal
        argv, folder = self._argv, None
        if not argv:
            print(_WELCOME, file=sys.stderr)
            argv = ["bash", "--norc"] if shutil.which("bash") else ["sh"]
            env, folder = {**env, "PS1": r"gammafs demo:\W\$ "}, env["GAMMAFS_MOUNT"]
        try:
            self._process = subprocess.Popen(
                argv,
                env=env,
                cwd=folder,
                close_fds=False,
                preexec_fn=partial(_end_with, os.getpid(), self._for_command(signal.SIGTERM)),
            )
        except OSError as error:
            return options.could_not_run(argv[0], error)
        if self._early_signal:
            self._process.send_signal(self._for_command(self._early_signal))
        with requests.serving():
            status = self._process.wait()
        # The status of the last thing that a person typed is of no use.
        return status if self._argv or not sys.stdin.isatty() else 0

    def _for_command(self, number: int) -> int:
        """The signal to send in place of this one. An interactive shell heeds only SIGHUP."""
        return number if self._argv else signal.SIGHUP

    def _pass_on(self, number: int, frame: object) -> None:
        if not self._process:
            self._early_signal = number
        elif number not in _KEY_SIGNALS or not _has_the_keyboard():
            self._process.send_signal(self._for_command(number))


def _has_the_keyboard() -> bool:
    """Whether a terminal sends its keys' signals to this process group, and so to the command."""
    try:
        with open("/dev/tty", "rb", 0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False


def _end_with(parent: int, number: int) -> None:
    """In a new child: have the kernel send it a signal if its parent is killed."""
    signal.signal(number, signal.SIG_DFL)
    libc.call("prctl", _PR_SET_PDEATHSIG, int(number))
    if os.getppid() != parent:
        os._exit(1)
