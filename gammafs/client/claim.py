"""A claim in the tree's `claims` file. It keeps other runs off some chips, and guards codes."""

import contextlib
import errno
import io
import os
import time
import weakref
from collections.abc import Mapping, Sequence

from gammafs.client.remote import Connection, true_error
from gammafs.client.tree import OLDER_DAEMON, Device, Root, read
from gammafs.errors import BenchFault, Failure
from gammafs.text import one_line

# What an open file gives once its daemon has gone.
_BROKEN = (errno.ENOTCONN, errno.ECONNABORTED)
# The end of a claim waits about 2 s for a daemon that is being restarted.
_END_TRIES = 10
_END_GAP_S = 0.2

_claim_files: "weakref.WeakSet[io.FileIO]" = weakref.WeakSet()


def _close_in_child() -> None:
    """Close a forked child's claim files, which would keep the claims after the parent's death."""
    for file in _claim_files:
        with contextlib.suppress(OSError):
            file.close()


os.register_at_fork(after_in_child=_close_in_child)


class Claim:
    """This process's claim on some chips, which lasts while it has the `claims` file open.

    Making one raises a Failure that names the holder, if a chip is claimed already. Finish with
    `end`, `release` or `abandon`, after which the other methods do nothing.
    """

    def __init__(self, command: str, devices: Sequence[Device]) -> None:
        where = f" on {os.uname().nodename}" if Connection.of(devices[0].mount) else ""
        labels = [device.label for device in devices]
        name = f"{command}{where}, process {os.getpid()}"
        # The line that asks for the claim.
        self._request = f"{' '.join(labels)}: {name}"
        # The claim's first line in `claims`.
        self._shown = one_line(f"{labels[0]}: {name.strip()}")
        self._root = Root(devices[0].mount)
        self._file: io.FileIO | None = None
        self._is_over = False
        # By label and channel, the code that the daemon is to put back.
        self._guarded: dict[str, dict[int, int]] = {}
        try:
            # A restart may have left this process the claim of an earlier run that it gave up.
            self.undo()
        except BaseException:
            self._close()
            raise

    def guard(self, device: Device, codes: Mapping[int, int]) -> None:
        """Have the daemon put these codes back if this process dies. `codes` is by channel."""
        before = self._guarded.get(device.label, {})
        if not codes.items() <= before.items():
            self._send(_guard_line(device.label, codes))
            self._guarded[device.label] = {**before, **codes}

    def undo(self) -> None:
        """Have the daemon put the guarded codes back now."""
        self._send("undo")

    def renew(self) -> None:
        """Take the claim up with a daemon that has restarted. Otherwise this changes nothing."""
        self._send(self._request)

    def end(self) -> None:
        """End the claim, and keep the present codes.

        Raises a Failure if the daemon cannot be told, since it will then put the guarded codes
        back.
        """
        for tries_left in reversed(range(_END_TRIES if self._guarded else 1)):
            try:
                # Closing is not enough while a child that is being started has the descriptor too.
                self._send("none")
                break
            except Failure as failure:
                if not tries_left:
                    raise Failure(
                        f"the daemon could not be told to keep the codes: {failure}"
                    ) from None
                time.sleep(_END_GAP_S)
        self._close()

    def release(self) -> None:
        """End the claim as `end` does, but with one try and without raising.

        Use this where it does no harm if the daemon puts the guarded codes back.
        """
        with contextlib.suppress(Failure):
            self._send("none")
        self._close()

    def abandon(self) -> None:
        """Leave it to the daemon to put the guarded codes back, as soon as it can."""
        with contextlib.suppress(Failure):
            self.renew()
        self._close()

    def _close(self) -> None:
        file, self._file, self._is_over = self._file, None, True
        if file:
            with contextlib.suppress(OSError):
                file.close()

    def _send(self, line: str) -> None:
        """Write a line to `claims`. The file is opened first if need be, as after a restart."""
        if self._is_over or (self._file and self._file.closed):
            return
        try:
            try:
                (self._file or self._open()).write(f"{line}\n".encode())
            except OSError as error:
                if true_error(self._root.mount, error).errno not in _BROKEN:
                    raise
                self._open().write(f"{line}\n".encode())
        except OSError as error:
            raise self._failure(true_error(self._root.mount, error)) from None

    def _open(self) -> io.FileIO:
        """Open `claims`, and ask for the claim and for its guarded codes.

        A daemon that still has the claim is not told the codes again, since a store may have
        changed them.
        """
        is_kept = self._guarded and self._shown in read(self._root.path / "claims").splitlines()
        guards = [] if is_kept else [_guard_line(*guard) for guard in self._guarded.items()]
        file = io.FileIO(os.open(self._root.path / "claims", os.O_WRONLY), "w")
        _claim_files.add(file)
        broken, self._file = self._file, file
        if broken:
            with contextlib.suppress(OSError):
                broken.close()
        for line in (self._request, *guards):
            file.write(f"{line}\n".encode())
        return file

    def _failure(self, error: OSError) -> Failure:
        if error.errno == errno.EBUSY:
            return BenchFault(f"{self._root.reason('claims', error)}; let that end first")
        if error.errno == errno.EINVAL and not self._root.has("own_error"):
            return Failure(f"{self._root.label}: {OLDER_DAEMON}")
        return self._root.explain("claims", error)


def _guard_line(label: str, codes: Mapping[int, int]) -> str:
    return " ".join(["guard", label, *(f"{channel}={code}" for channel, code in codes.items())])
