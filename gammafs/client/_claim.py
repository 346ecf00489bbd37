"""Keeps other runs off some chips, through the tree's `claims` file."""

import contextlib
import errno
import io
import os
import weakref
from collections.abc import Sequence

from gammafs.client.tree import Device, Root
from gammafs.errors import Failure

_held: "weakref.WeakSet[io.FileIO]" = weakref.WeakSet()


def _close_in_child() -> None:
    """A forked child would keep the claim alive after its parent was killed."""
    for file in _held:
        with contextlib.suppress(OSError):
            file.close()


os.register_at_fork(after_in_child=_close_in_child)


class Claim:
    """Making one raises a Failure that names the holder, if a chip has one."""

    def __init__(self, command: str, devices: Sequence[Device]) -> None:
        labels = " ".join(device.label for device in devices)
        self._text = f"{labels}: {command}, process {os.getpid()}\n".encode()
        self._root = Root(devices[0].mount)
        self._file: io.FileIO | None = None
        self.renew()

    def renew(self) -> None:
        """A daemon that was restarted knows of no claim."""
        if self._file:
            with contextlib.suppress(OSError):
                self._file.write(self._text)
                return
        self.release()
        try:
            self._file = io.FileIO(os.open(self._root.path / "claims", os.O_WRONLY), "w")
            _held.add(self._file)
            self._file.write(self._text)
        except OSError as error:
            failure = self._root.explain("claims", error)
            if error.errno == errno.EBUSY:
                failure = Failure(f"{self._root.reason('claims', error)}; let that end first")
            self.release()
            raise failure from None

    def release(self) -> None:
        """Closing is not enough while a child that is being started has the descriptor too."""
        file, self._file = self._file, None
        if file and not file.closed:
            with contextlib.suppress(OSError), file:
                file.write(b"none\n")
