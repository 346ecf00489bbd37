"""Lets any program reboot the board of `gammafs simulate`, or stop and start its daemon.

The daemon cannot take such a request, since its tree is gone while it is down. So the program
that owns the board listens on a socket beside the mount. A request is an action's name, and the
reply is `done`, or says why the action failed.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator
from pathlib import Path

from gammafs.errors import Failure
from gammafs.testing.board import Board

_NAME = "control"
_MOST_BYTES = 4096


@contextlib.contextmanager
def _address(folder: Path) -> Iterator[str]:
    """A path to the folder's socket that fits in an address, which has room for 107 bytes."""
    descriptor = os.open(folder, os.O_PATH)
    try:
        yield f"/proc/self/fd/{descriptor}/{_NAME}"
    finally:
        os.close(descriptor)


def ask(mount: Path, action: str) -> None:
    """Have the owner of the board at `mount` carry out an action, and wait until it has."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as owner:
        try:
            with _address(mount.parent) as address:
                owner.connect(address)
        except (FileNotFoundError, ConnectionRefusedError):
            raise Failure(
                f"{mount} is not the board of a running 'gammafs simulate'; "
                f"give --{action} from within one"
            ) from None
        owner.send(action.encode())
        reply = owner.recv(_MOST_BYTES).decode(errors="replace")
    if reply != "done":
        raise Failure(reply or f"the simulated board ended during --{action}")


class ControlSocket:
    """A board's socket. Requests queue from now on, and are carried out within `serving`."""

    def __init__(self, board: Board) -> None:
        self._board = board
        self._listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with _address(board.folder) as address:
            self._listener.bind(address)
        self._listener.listen()

    def close(self) -> None:
        self._listener.close()

    @contextlib.contextmanager
    def serving(self) -> Iterator[None]:
        """Carry out requests on a thread. The block's end waits for those that have come."""
        thread = threading.Thread(target=self._serve)
        thread.start()
        try:
            yield
        finally:
            self._listener.shutdown(socket.SHUT_RDWR)
            thread.join()

    def _serve(self) -> None:
        while True:
            try:
                client, _ = self._listener.accept()
            except OSError:
                return
            # A client that has gone, or that says nothing, gets no reply.
            with client, contextlib.suppress(OSError):
                client.settimeout(5)
                action = client.recv(_MOST_BYTES).decode(errors="replace")
                client.send(self._carry_out(action).encode(errors="replace"))

    def _carry_out(self, action: str) -> str:
        """Carry out an action, and return the reply. A second start or stop does nothing."""
        board = self._board
        try:
            if action == "reboot":
                board.reboot()
            elif action == "start" and not board.is_running:
                board.start()
            elif action in ("stop", "kill") and board.process:
                board.stop(signal.SIGTERM if action == "stop" else signal.SIGKILL)
                # In a bare mount point, a write to `resync` would make that file, and succeed.
                with contextlib.suppress(OSError):
                    board.mount.rmdir()
        except (OSError, RuntimeError) as error:
            return f"--{action} failed: {board.last_words if board.process else error}"
        return "done"
