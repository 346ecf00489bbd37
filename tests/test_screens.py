"""The screens and `gammafs pattern`. The VM's screen boot has the real framebuffer."""

import fcntl
import struct

import pytest

from gammafs.errors import BadInput
from gammafs.lab.screens import choose_screen, framebuffer

WIDTH, HEIGHT = 800, 12
# Each depth's offset and length of red, green and blue.
FIELDS = {
    8: [(0, 8), (0, 8), (0, 8)],
    16: [(11, 5), (5, 6), (0, 5)],
    32: [(16, 8), (8, 8), (0, 8)],
}


@pytest.fixture
def make_fb(tmp_path, monkeypatch):
    """A file that answers a framebuffer's ioctls as linux/fb.h lays them out, and its sysfs."""
    monkeypatch.setattr(framebuffer, "_CONSOLES", tmp_path / "no consoles")
    monkeypatch.setattr(framebuffer, "_DEVICES", tmp_path)

    def make(depth, driver=b"vc4drmfb", **connectors):
        stride = WIDTH * depth // 8
        variable = [WIDTH, HEIGHT, WIDTH, HEIGHT, 0, 0, depth, 0]
        variable += [number for field in FIELDS[depth] for number in (*field, 0)]
        visual = 3 if depth == 8 else 2
        answers = {
            0x4600: struct.pack("=17I", *variable).ljust(160, b"\0"),
            0x4602: struct.pack("@16sL4I3HI", driver, 0, 0, 0, 0, visual, 0, 0, 0, stride),
        }
        monkeypatch.setattr(fcntl, "ioctl", lambda _, request, data: answers.get(request))
        for name, status in connectors.items():
            folder = tmp_path / "0:0/device/drm/card1" / f"card1-{name.replace('_', '-')}"
            folder.mkdir(parents=True)
            (folder / "status").write_text(f"{status}\n")
        (tmp_path / "fb").write_bytes(b"\x55" * stride * HEIGHT)
        return tmp_path / "fb"

    return make


def refusal(path, bits=8):
    screen = choose_screen(f"fb:{path}", bits, 1)
    with pytest.raises(BadInput) as caught:
        screen.open()
    screen.close()
    return str(caught.value)


@pytest.mark.parametrize("depth", [8, 16])
def test_a_shallow_drm_framebuffer_gets_the_kernel_argument_for_its_own_display(make_fb, depth):
    fb = make_fb(depth, HDMI_A_1="disconnected", HDMI_A_2="connected", Writeback_1="unknown")
    said = refusal(fb)
    assert "video=HDMI-A-2:800x12M-32@60" in said
    assert "cmdline.txt" in said
    assert "fbset" not in said
    assert "--bits" not in said


def test_a_connector_that_cannot_be_found_is_left_for_the_user_to_name(make_fb):
    assert "video=CONNECTOR:800x12M-32@60" in refusal(make_fb(16))


def test_a_driver_that_is_not_drm_may_be_set_with_fbset(make_fb):
    fb = make_fb(16, b"BCM2708 FB")
    assert f"fbset -fb {fb} -depth 32" in refusal(fb)


def test_a_framebuffer_that_has_32_bits_is_not_told_to_get_them(make_fb):
    said = refusal(make_fb(32), bits=10)
    assert "--bits 8" in said
    assert "video=" not in said
