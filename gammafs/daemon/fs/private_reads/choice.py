"""Chooses between the plain way to serve reads and this folder's workaround.

The fix for the kernel's `sendfile` was carried back to older releases, so no version number tells
who has it. The daemon tries a file whose size is too small, and sees whether `sendfile` cuts it.
"""

import os
import sys

import trio

from gammafs import libc
from gammafs.daemon.fs.tree import Attribute, Folder
from gammafs.errors import cause
from gammafs.notices import SENDFILE_IS_WHOLE

# A hidden file, whose size is that of an empty value.
_TRIAL_NAME = ".sendfile"
_TRIAL_VALUE = "whole"
_TRIAL = "import posix, sys; posix.sendfile(1, posix.open(sys.argv[1], posix.O_RDONLY), 0, 64)"
_TRIAL_DEADLINE_S = 30.0


class Reads:
    """Whether reads are private or shared, and why. The file `reads` of `root` shows that.

    `asked` is the value of `--reads`.
    """

    def __init__(self, asked: str, root: Folder) -> None:
        self.asked = asked
        self.private = asked != "shared"
        self.chosen = trio.Event()
        self._why = "not yet tried"
        self._file = Attribute(self._show, peek=self.__str__)
        root.add("reads", self._file)
        root.add(_TRIAL_NAME, Attribute(_TRIAL_VALUE, peek=lambda: ""))

    def __str__(self) -> str:
        return f"{'private' if self.private else 'shared'}: {self._why}"

    @property
    def is_unsafe(self) -> bool:
        """Whether reads are shared although this kernel's `sendfile` may cut a value."""
        return not (self.private or self._why.endswith(SENDFILE_IS_WHOLE))

    async def _show(self) -> str:
        await self.chosen.wait()
        return str(self)

    async def choose(self, mount: str) -> None:
        """Settle how reads are served. Call this once the tree is being served."""
        if self.asked == "private":
            self._why = "set by --reads"
        elif self.asked == "shared":
            self._why = f"set by --reads; {await _try_sendfile(mount)}"
        else:
            self._why = await _try_sendfile(mount)
            self.private = self._why != SENDFILE_IS_WHOLE
        self.chosen.set()
        self._file.notify()


async def _try_sendfile(mount: str) -> str:
    """Copy the trial file by `sendfile`, and return a sentence that says how that went.

    A child makes the trial, since a thread that waits on its own process's mount can hang it. It
    copies to a file: `sendfile` to a pipe keeps that locked while it waits for this daemon.
    """
    argv = [sys.executable, "-S", "-P", "-c", _TRIAL, os.path.join(mount, _TRIAL_NAME)]
    problem = f"no answer in {_TRIAL_DEADLINE_S:g} s"
    with trio.move_on_after(_TRIAL_DEADLINE_S):
        try:
            with libc.file_in_memory("trial") as copy:
                done = await trio.run_process(argv, check=False, stdout=copy, capture_stderr=True)
                copied = os.pread(copy.fileno(), 64, 0)
        except OSError as error:
            problem = f"{sys.executable}: {cause(error)}"
        else:
            if copied == f"{_TRIAL_VALUE}\n".encode():
                return SENDFILE_IS_WHOLE
            if copied:
                return "this kernel's sendfile stops at the size that it has cached"
            complaints = done.stderr.decode(errors="replace").splitlines()
            problem = complaints[-1] if complaints else f"exit status {done.returncode}"
    return f"this kernel's sendfile could not be tried ({problem})"
