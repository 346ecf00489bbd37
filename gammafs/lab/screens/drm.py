"""Whether another program is DRM master, under which a framebuffer takes writes and shows none."""

import contextlib
import errno
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from gammafs.text import one_line

# _IO('F', 0xFF), which linux/fb.h does not define. drm_fb_helper_ioctl() answers EBUSY under a
# master before it looks at the request. FBIO_WAITFORVSYNC would tell the same, but takes a frame.
_NO_REQUEST = 0x46FF
_PROCESSES = Path("/proc")
# These hold a card on behalf of a compositor, and must not be stopped.
_BROKERS = ("systemd", "systemd-logind", "elogind", "elogind-daemon", "seatd")
_MOST_NAMED = 3


def has_master(framebuffer: int) -> bool:
    """Whether a program is DRM master of the display behind this framebuffer's descriptor."""
    try:
        fcntl.ioctl(framebuffer, _NO_REQUEST, 0)
    except OSError as error:
        return error.errno == errno.EBUSY
    return False


def what_to_stop(cards: Path) -> str:
    """Name, for a message, the programs that may be DRM master.

    `cards` is the display's `drm` folder in sysfs. The master is among the programs that have one
    of its cards open. Only debugfs says which, and on many kernels it names the broker.
    """
    nodes = {f"/dev/dri/{card.name}" for card in cards.glob("card*")}
    named = []
    for process in sorted(_PROCESSES.glob("[0-9]*"), key=lambda folder: int(folder.name)):
        # The process may have ended, or be another user's.
        with contextlib.suppress(OSError):
            name = (process / "comm").read_text(errors="replace").strip()
            if name not in _BROKERS and not nodes.isdisjoint(_open_files(process)):
                named.append(f"{one_line(name)} (process {process.name})")
    return " or ".join(named[:_MOST_NAMED]) or "the desktop or kiosk"


def _open_files(process: Path) -> Iterator[str]:
    for link in (process / "fd").iterdir():
        with contextlib.suppress(OSError):
            yield os.readlink(link)
