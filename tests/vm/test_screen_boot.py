"""The framebuffer, judged by what QEMU's screen really shows; and the .deb's bench commands."""

import contextlib
import json
import os
import select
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


def flat(grey, inversion=""):
    width, height, _ = screen.dump()
    rows = [bytes(grey * int(lit) for lit in row) * (3 * width // 2) for row in PATTERNS[inversion]]
    return [rows[y % 4] for y in range(height)]


def bands(greys, surround=None):
    width, height, _ = screen.dump()
    assert width % len(greys) == 0
    row = b"".join(bytes([grey]) * (3 * width // len(greys)) for grey in greys)
    around = [] if surround is None else [bytes([surround]) * 3 * width] * (height // 3)
    return around + [row] * (height - 2 * len(around)) + around


def wait_for(picture):
    wait_until(lambda: screen.dump()[2] == picture, timeout_s=60)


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
            wait_for(flat(grey, inversion))
    finally:
        framebuffer.close()
    assert console_is_back()


MEASURE = [GAMMAFS, "measure", "--show", "fb", "--greys", "64,128", "--settle", "0.5", "--json"]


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


def test_the_advice_for_16_bits_names_the_kernel_s_own_connector():
    """QEMU's display has no such depth, so the advice is asked for directly."""
    framebuffer = Framebuffer("/dev/fb0", bits=8)
    framebuffer.open()
    try:
        width, height, _ = screen.dump()
        assert f"video=Virtual-1:{width}x{height}-32 " in framebuffer._remedy(colour_bits=5)
    finally:
        framebuffer.close()


@pytest.fixture(scope="module")
def deb():
    """Its command, on the distribution's Python, which has no numpy here."""
    run("apt-get", "install", "--yes", "--no-install-recommends", *Path("/payload").glob("*.deb"))
    assert run("/usr/bin/python3", "-c", "import numpy", check=False).returncode
    return "/usr/bin/gammafs"


@contextlib.contextmanager
def on_terminal(*argv):
    """The process, and a function that waits for some words from it and then types."""
    port, line = os.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), line)
    env = {**os.environ, "TERM": "vt102"}

    def answer(words, keys):
        heard = b""
        while words.encode() not in heard:
            assert select.select([port], [], [], 120)[0], heard
            heard += os.read(port, 4096)
        os.write(port, keys.encode())

    with subprocess.Popen(["setsid", "--ctty", *argv], env=env, **streams) as process:
        os.close(line)
        try:
            yield process, answer
        finally:
            os.close(port)


PICTURES = {
    "grey --grey 1": lambda: flat(1),
    "ramp": lambda: bands(range(256)),
    "staircase": lambda: bands(range(0, 256, 17)),
    "near-black": lambda: bands(range(16), surround=0),
    "near-white": lambda: bands(range(240, 256), surround=255),
    "flicker --inversion 1+2-dot": lambda: flat(127, "1+2-dot"),
}


@pytest.mark.parametrize("name", PICTURES)
def test_pattern_is_exact_until_a_key(deb, name):
    with on_terminal(deb, "pattern", *name.split(), "--show", "fb") as (pattern, answer):
        answer("Any key", "")
        Path("/dev/tty1").write_text("This must not show.\n")
        wait_for(PICTURES[name]())
        answer("", "x")
        assert pattern.wait(60) == 0
    assert console_is_back()


@pytest.mark.usefixtures("console")
def test_pattern_without_a_terminal_stays_until_a_signal(deb):
    with subprocess.Popen([deb, "pattern", "ramp", "--show", "fb"], stdin=subprocess.DEVNULL) as p:
        try:
            wait_for(bands(range(256)))
        finally:
            p.terminate()
    assert p.returncode == 0
    assert console_is_back()


@pytest.fixture(scope="module")
def bench(deb):
    """A simulated board, served by the .deb, with a table of voltages on `cluster`."""
    mount = Path("/run/bench")
    with subprocess.Popen([deb, "serve", mount, "--simulate"]) as daemon:
        try:
            wait_until((mount / "by-label/cluster").exists)
            table = "944 805 757 701 663 642 569 465 392 371 330 271 222 80"
            (mount / "by-label/cluster/gamma_table").write_text(table)
            yield mount
        finally:
            daemon.terminate()


def codes(bench):
    return [int(code) for code in (bench / "sim/cluster/codes").read_text().split()]


def test_probe_set_and_diff_work_from_the_deb(deb, bench, tmp_path):
    mount, before = ["--mount", bench], codes(bench)
    run(deb, "probe", "cluster", "--voltmeter", "sim", "--panel-unplugged", *mount)
    assert codes(bench) == before
    run(deb, "save", tmp_path / "before.csv", *mount)
    run(deb, "diff", tmp_path / "before.csv", *mount)
    run(deb, "set", "cluster", "OUT1=+3", *mount)
    assert codes(bench)[0] == 947
    assert run(deb, "diff", tmp_path / "before.csv", *mount, check=False).returncode == 1


def test_trim_has_the_selection_s_pattern_and_gives_the_console_back(deb, bench):
    argv = [deb, "trim", "cluster", "--taps", "0,32,64,128,192,224,255", "--show", "fb"]
    before = codes(bench)
    with on_terminal(*argv, "--mount", bench) as (trim, answer):
        answer("Enter keep", "\x1b[B\x1b[C")
        wait_for(flat(32))
        assert codes(bench)[1] == 806
        answer("", "v")
        answer("inversion", "i")
        wait_for(flat(127, "2-dot"))
        answer("", "h")
        answer("hidden", "")
        assert console_is_back()
        answer("", "h")
        wait_for(flat(127, "2-dot"))
    # Its terminal has hung up.
    assert trim.returncode == 1
    assert codes(bench) == before
    assert console_is_back()


@contextlib.contextmanager
def kiosk():
    """The process, and the words with which it must be named."""
    argv = [sys.executable, "-S", Path(__file__).with_name("kiosk.py")]
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as master:
        assert master.stdout.readline() == b"up\n"
        yield master, f"stop kiosk (process {master.pid})"


def test_a_drm_master_is_named_and_all_works_again_once_it_has_gone(deb, bench):
    """Each command's second run then has the screen taken away from it."""
    pattern = [deb, "pattern", "ramp", "--show", "fb"]
    trim = [deb, "trim", "cluster", "--show", "fb", "--mount", bench]
    before = codes(bench)
    with kiosk() as (_, named):
        for argv in (pattern, trim, [*MEASURE, "--meter", "manual"]):
            with on_terminal(*argv) as (refused, answer):
                answer(named, "")
                assert refused.wait(60) == 1
        assert screen.dump()[2] == flat(0)

    for argv, ready, keys, picture in (
        (pattern, "Any key", "", bands(range(256))),
        (trim, "Enter keep", "\x1b[C", bands(range(0, 256, 17))),
    ):
        with on_terminal(*argv) as (running, answer):
            answer(ready, keys)
            wait_for(picture)
            wait_until(lambda keys=keys: not keys or codes(bench) != before)
            with kiosk() as (_, named):
                answer(named, "")
                assert running.wait(60) == 1
    assert codes(bench) == before

    with on_terminal(*MEASURE, "--meter", "manual") as (measure, answer):
        answer("grey 255", "")
        wait_for(flat(255))
        answer("", "300\n")
        answer("grey 0", "")
        with kiosk() as (_, named):
            answer("", "0.3\n")
            answer(named, "")
            assert measure.wait(60) == 1
    assert console_is_back()


def test_a_picture_replaces_the_one_that_a_former_master_has_left():
    framebuffer = Framebuffer("/dev/fb0", bits=8)
    framebuffer.open()
    try:
        with kiosk() as (master, _):
            master.stdin.write(b"\n")
            assert master.stdout.readline() == b"dropped\n"
            framebuffer.show(200)
            wait_for(flat(200))
    finally:
        framebuffer.close()


def test_measure_reads_its_own_greys_off_the_screen():
    """It comes last, so that masters have come and gone."""
    record = json.loads(
        run(*MEASURE, "--meter", f"command:{sys.executable} {screen.__file__}").stdout
    )
    assert record["gamma"] == pytest.approx(2.2)
    assert record["simulated"] is False
    assert console_is_back()
