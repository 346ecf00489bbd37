"""A file that stands for a framebuffer device."""

import errno
import fcntl
import os
import struct

import pytest

from gammafs.lab.screens import drm, framebuffer

WIDTH, HEIGHT = 800, 12


# Each depth's offset and length of red, green and blue.
FIELDS = {
    8: [(0, 8), (0, 8), (0, 8)],
    16: [(11, 5), (5, 6), (0, 5)],
    32: [(16, 8), (8, 8), (0, 8)],
}


@pytest.fixture
def make_fb(tmp_path, monkeypatch):
    """A file that answers a framebuffer's ioctls as linux/fb.h lays them out, and its sysfs.

    Another program is DRM master while there is a file called `master` beside it.
    """
    monkeypatch.setattr(framebuffer, "_CONSOLES", tmp_path / "no consoles")
    monkeypatch.setattr(framebuffer, "_DEVICES", tmp_path)
    monkeypatch.setattr(drm, "_PROCESSES", tmp_path / "proc")

    def make(depth, driver=b"vc4drmfb", unknown=errno.ENOTTY, **connectors):
        stride = WIDTH * depth // 8
        variable = [WIDTH, HEIGHT, WIDTH, HEIGHT, 0, 0, depth, 0]
        variable += [number for field in FIELDS[depth] for number in (*field, 0)]
        visual = 3 if depth == 8 else 2
        answers = {
            0x4600: struct.pack("=17I", *variable).ljust(160, b"\0"),
            0x4602: struct.pack("@16sL4I3HI", driver, 0, 0, 0, 0, visual, 0, 0, 0, stride),
        }

        def ioctl(_, request, data):
            if request in answers:
                return answers[request]
            number = errno.EBUSY if (tmp_path / "master").exists() else unknown
            if number:
                raise OSError(number, os.strerror(number))
            return 0

        monkeypatch.setattr(fcntl, "ioctl", ioctl)
        for name, status in connectors.items():
            folder = tmp_path / "0:0/device/drm/card1" / f"card1-{name.replace('_', '-')}"
            folder.mkdir(parents=True)
            (folder / "status").write_text(f"{status}\n")
        (tmp_path / "fb").write_bytes(b"\x55" * stride * HEIGHT)
        return tmp_path / "fb"

    return make
