"""The framebuffer, judged by what QEMU's screen really shows."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import screen
from guest import GAMMAFS, run, wait_until

from gammafs.lab.screens.framebuffer import Framebuffer

# Which subpixels are lit in the first four rows. Each row's two repeat across the screen.
PATTERNS = {
    "": ["11", "11", "11", "11"],
    "dot": ["10", "01", "10", "01"],
    "2-dot": ["10", "10", "01", "01"],
    "1+2-dot": ["10", "01", "01", "10"],
    "column": ["10", "10", "10", "10"],
    "row": ["11", "00", "11", "00"],
}


def console_is_back():
    """Its background fills the screen, first in blue and then in red."""
    for colour, pixel in ((44, b"\0\0\xaa"), (41, b"\xaa\0\0")):

        def shows(colour=colour, pixel=pixel):
            Path("/dev/tty1").write_text(f"\x1b[{colour}m\x1b[2J")
            return screen.dump()[2][100][300:303] == pixel

        wait_until(shows, timeout_s=20)
    return "frame buffer" in "".join(
        (console / "name").read_text() * int((console / "bind").read_text())
        for console in Path("/sys/class/vtconsole").iterdir()
    )


@pytest.fixture(params=["unbound", "in graphics mode"])
def console(request):
    """Without the right to unbind the console, it is put into graphics mode."""
    binds = [path.resolve() for path in Path("/sys/class/vtconsole").glob("*/bind")]
    binds = [] if request.param == "unbound" else binds
    for bind in binds:
        run("mount", "--bind", "-o", "ro", bind, bind)
    yield
    for bind in binds:
        run("umount", bind)


@pytest.mark.usefixtures("console")
def test_every_pixel_of_each_pattern_is_exact_and_the_console_comes_back():
    framebuffer = Framebuffer("/dev/fb0", bits=8)
    framebuffer.open()
    try:
        for inversion, grey in [("", 0), ("", 1), ("", 255), *((name, 127) for name in PATTERNS)]:
            framebuffer.show(grey, inversion)
            Path("/dev/tty1").write_text("This must not show.\n")
            width, height, _ = screen.dump()
            rows = [
                bytes(grey * int(lit) for lit in row) * (3 * width // 2)
                for row in PATTERNS[inversion]
            ]
            wanted = [rows[y % 4] for y in range(height)]
            wait_until(lambda wanted=wanted: screen.dump()[2] == wanted, timeout_s=20)
    finally:
        framebuffer.close()
    assert console_is_back()


MEASURE = [GAMMAFS, "measure", "--show", "fb", "--greys", "64,128", "--settle", "0.5", "--json"]


def test_measure_reads_its_own_greys_off_the_screen():
    record = json.loads(
        run(*MEASURE, "--meter", f"command:{sys.executable} {screen.__file__}").stdout
    )
    assert (record["gamma"], record["simulated"]) == (pytest.approx(2.2), False)
    assert console_is_back()


def test_the_console_comes_back_after_sigterm():
    argv = [*MEASURE, "--meter", "command:sh -c 'touch /run/reading; sleep 40'"]
    with subprocess.Popen(argv, stdout=subprocess.PIPE) as measure:
        wait_until(Path("/run/reading").exists)
        assert set(b"".join(screen.dump()[2])) == {255}
        measure.send_signal(signal.SIGTERM)
        assert json.load(measure.stdout)["error"] == "interrupted by SIGTERM"
    assert console_is_back()


def test_a_depth_that_cannot_show_every_grey_is_refused():
    said = run(*MEASURE, "--meter", "manual", "--bits", "10", check=False).stderr
    assert "shows only 256 of the 1024 greys" in said
