"""The screens and `gammafs pattern`. The VM's screen boot has the real framebuffer."""

import errno
import re
import shlex
import signal
import subprocess
from pathlib import Path
from subprocess import DEVNULL, PIPE

import pytest

from gammafs.errors import BadInput, Failure
from gammafs.lab.screens import choose_pattern_screen, choose_screen, drm, framebuffer, hold
from gammafs.lab.screens.patterns import Pattern
from tests.helpers.mock_framebuffer import HEIGHT, WIDTH
from tests.helpers.support import REPO, gammafs
from tests.helpers.terminal import CTRL_C, GAMMAFS, UP, Terminal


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
    assert "video=HDMI-A-2:800x12-32 " in said
    assert "cmdline.txt" in said
    assert "fbset" not in said
    assert "--bits" not in said


def test_a_connector_that_cannot_be_found_is_left_for_the_user_to_name(make_fb):
    assert "video=CONNECTOR:800x12-32 " in refusal(make_fb(16))


def test_a_driver_that_is_not_drm_may_be_set_with_fbset(make_fb):
    fb = make_fb(16, b"BCM2708 FB")
    assert f"fbset -fb {fb} -depth 32" in refusal(fb)


def test_a_framebuffer_that_has_32_bits_is_not_told_to_get_them(make_fb):
    said = refusal(make_fb(32), bits=10)
    assert "--bits 8" in said
    assert "video=" not in said


TAKEN = "another program has the display"


def test_a_drm_master_is_refused_before_the_console_is_touched(make_fb, tmp_path, monkeypatch):
    fb = make_fb(32)
    (tmp_path / "master").touch()
    monkeypatch.setattr(
        framebuffer.Framebuffer, "_keep_console_off", lambda _: pytest.fail("it was touched")
    )
    said = gammafs("pattern", "ramp", "--show", f"fb:{fb}", "--seconds", 0, status=1).stderr
    assert TAKEN in said
    assert "stop the desktop or kiosk" in said
    assert "--show command:CMD" in said
    assert set(fb.read_bytes()) == {0x55}


def test_the_programs_that_have_its_card_open_are_named(make_fb, tmp_path):
    screen = choose_screen(f"fb:{make_fb(32, HDMI_A_1='connected')}", 8, 1)
    processes = {
        1: ("systemd", "card1"),
        300: ("systemd-logind", "card1"),
        412: ("weston", "card1"),
        1000: ("Xwayland", "card1"),
        500: ("ffmpeg", "renderD128"),
        600: ("Xorg", "card10"),
    }
    for pid, (name, node) in processes.items():
        (folder := tmp_path / f"proc/{pid}/fd").mkdir(parents=True)
        (folder.parent / "comm").write_text(f"{name}\n")
        (folder / "3").touch()  # It cannot be read as a link, like one that was just closed.
        for number in "45":
            (folder / number).symlink_to(f"/dev/dri/{node}")
    (tmp_path / "proc/700").mkdir()  # It has just ended.
    screen.open()
    (tmp_path / "master").touch()
    with pytest.raises(Failure, match=r"stop weston \(process 412\) or Xwayland \(process 1000\),"):
        screen.show(0)
    screen.close()


@pytest.mark.parametrize("answer", [0, errno.ENOTTY, errno.EINVAL, errno.ENOSYS, errno.EPERM])
def test_a_driver_without_drm_is_not_refused_whatever_it_answers(make_fb, answer):
    rows, _ = drawn(make_fb(32, b"BCM2708 FB", answer), Pattern("grey", grey=1))
    assert rows == [[0x010101] * WIDTH] * HEIGHT


def test_a_held_pattern_ends_when_a_master_comes(make_fb, monkeypatch):
    monkeypatch.setattr(hold, "_in_background", lambda: True)
    monkeypatch.setattr(hold, "_WATCH_S", 0)
    screen = choose_pattern_screen(f"fb:{make_fb(32)}", 8, 1, None)
    answers = iter([False] * 5 + [True])
    monkeypatch.setattr(drm, "has_master", lambda _: next(answers))
    shown = []
    with pytest.raises(Failure, match=TAKEN):
        hold.hold(screen, Pattern("ramp"), 30, shown.append)
    assert shown


@pytest.mark.parametrize("row", [0, HEIGHT // 2, HEIGHT - 1])
def test_a_program_that_draws_over_the_pattern_is_noticed(make_fb, row):
    """Such a program, as Qt's linuxfb is, is no DRM master."""
    screen = choose_screen(f"fb:{(fb := make_fb(32))}", 8, 1)
    screen.open()
    screen.show(127, "dot")
    screen.confirm_shown()
    with fb.open("r+b") as other:
        other.seek(4 * (WIDTH * row + WIDTH // 2))
        other.write(b"\xff")
    with pytest.raises(Failure, match="another program draws on"):
        screen.confirm_shown()
    screen.close()
    screen.open()
    screen.close()


def test_a_hidden_pattern_does_not_mind_a_master(make_fb, tmp_path):
    screen = choose_pattern_screen(f"fb:{make_fb(32)}", 8, 1, None)
    screen.open()
    screen.close()
    (tmp_path / "master").touch()
    screen.confirm_shown()
    with pytest.raises(Failure, match=TAKEN):
        screen.open()
    screen.close()


MEASURE = ["measure", "--steps", 5, "--settle", 0, "--mount", "/nonexistent"]


@pytest.mark.parametrize("reading", ["-1", "over"])
def test_a_master_that_comes_during_a_reading_is_blamed_for_it(make_fb, tmp_path, reading):
    meter = f"command:sh -c 'touch {tmp_path}/master; echo {reading}'"
    done = gammafs(*MEASURE, "--show", f"fb:{make_fb(32)}", "--meter", meter, status=1)
    assert TAKEN in done.stderr


def test_a_typed_reading_of_a_master_s_picture_is_not_kept(make_fb, tmp_path, monkeypatch):
    def ask(question):
        if "Reading 1 " in question:
            return "200"
        (tmp_path / "master").touch()
        return "0.77"

    monkeypatch.setattr("gammafs.lab.meters.manual.ask", ask)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    said = gammafs(*MEASURE, "--show", f"fb:{make_fb(32)}", "--meter", "manual", status=1).stderr
    assert TAKEN in said
    _, white = Path(re.search(r"--meter manual:(\S+)", said)[1]).read_text().splitlines()
    assert "200" in white


def drawn(fb, pattern):
    """Each row's pixels while the pattern is up, and the screen."""
    before = fb.read_bytes()
    screen = choose_pattern_screen(f"fb:{fb}", 8, 1, None)
    screen.open()
    screen.draw(pattern)
    pixels = memoryview(fb.read_bytes()).cast("H" if len(before) == 2 * WIDTH * HEIGHT else "I")
    screen.close()
    assert fb.read_bytes() == before
    return [pixels[y * WIDTH :][:WIDTH].tolist() for y in range(HEIGHT)], screen


def test_a_ramp_has_every_grey_in_order(make_fb):
    rows, screen = drawn(make_fb(32), Pattern("ramp"))
    assert rows == [sorted(rows[0])] * HEIGHT
    assert set(rows[0]) == {grey * 0x010101 for grey in range(256)}
    assert screen.warning is None


@pytest.mark.parametrize(("name", "first", "end"), [("near-black", 0, 0), ("near-white", 240, 255)])
def test_the_steps_near_an_end_lie_across_that_end(make_fb, name, first, end):
    rows, _ = drawn(make_fb(32), Pattern(name))
    steps = [(first + step) * 0x010101 for step in range(16) for _ in range(50)]
    around = [[end * 0x010101] * WIDTH] * 4
    assert rows == around + [steps] * 4 + around


def test_16_bits_are_enough_for_a_flicker_pattern(make_fb):
    pattern = Pattern("flicker", grey=127, inversion="dot")
    rows, screen = drawn(make_fb(16), pattern)
    magenta, green = 15 << 11 | 15, 30 << 5
    assert rows[:2] == [[magenta, green] * 400, [green, magenta] * 400]
    assert "at grey 123 (of 32 greys)" in screen.caption(pattern)
    assert "video=" in screen.warning


def test_on_16_bits_the_steps_near_black_are_those_that_it_has(make_fb):
    rows, _ = drawn(make_fb(16), Pattern("near-black"))
    assert rows[5] == [n << 11 | 2 * n << 5 | n for n in range(8) for _ in range(100)]


def test_on_16_bits_a_dark_flicker_pattern_still_lights_something(make_fb):
    rows, _ = drawn(make_fb(16), Pattern("flicker", grey=2, inversion="row"))
    assert rows[0][0] == 1 << 11 | 2 << 5 | 1


@pytest.mark.parametrize(
    ("argv", "given"),
    [
        ("grey", "grey 127 [] 127"),
        ("GRAY --gray 0", "grey 0 [] 0"),
        ("flicker", "flicker 127 [dot] 127"),
        ("flicker --inversion ROW --bits 6", "flicker 31 [row] 31"),
        ("staircase --steps 4", "staircase 4 [] 0 85 170 255"),
        ("ramp --bits 4", "ramp 16 [] 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15"),
        ("near-white --bits 5", "near-white 8 [] 24 25 26 27 28 29 30 31"),
    ],
)
def test_a_command_is_told_the_pattern(tmp_path, argv, given):
    script = f'echo "$0 $1 [$GAMMAFS_INVERSION] $GAMMAFS_GREYS" >> {tmp_path}/log'
    show = f"command:sh -c {shlex.quote(script)}"
    gammafs("pattern", *argv.split(), "--show", show, "--seconds", 0)
    assert (tmp_path / "log").read_text() == given + "\n"


@pytest.mark.parametrize(
    ("argv", "status", "why"),
    [
        ("zebra --show manual", 2, "staircase"),
        ("grey --show x11", 2, "manual or sim"),
        ("grey --grey 256 --show manual", 2, "0 to 255"),
        ("flicker --grey 0 --show manual", 2, "1 to 255"),
        ("staircase --steps 1 --show manual", 2, "2 to 256"),
        ("ramp --grey 3 --show manual", 2, "not for ramp"),
        ("grey --show command:false", 1, "'false grey 127' failed"),
        ("grey --show fb:/dev/null", 1, "must be a framebuffer"),
    ],
)
def test_a_pattern_that_cannot_be_shown(argv, status, why):
    assert why in gammafs("pattern", *argv.split(), status=status).stderr


def test_the_simulated_panel_flickers_only_on_its_own_pattern(shared_board):
    table = REPO / "docs/datasheet-table.csv"
    gammafs("apply", table, "--device", "cluster", board=shared_board)
    shared_board.chip("cluster").write("out_voltage14_raw", 530)

    def flicker(inversion):
        argv = ["flicker", "--show", "sim", "--inversion", inversion, "--seconds", 0]
        said = gammafs("pattern", *argv, board=shared_board).stderr
        return float(said.partition("flicker ")[2].partition("%")[0])

    assert flicker("dot") > 10 * flicker("column")


RAMP = [*GAMMAFS, "pattern", "ramp", "--show", "manual"]


@pytest.mark.parametrize("key", [UP, CTRL_C, "\x1a"], ids=["arrow", "Ctrl-C", "Ctrl-Z"])
def test_any_key_ends_it_and_does_not_reach_the_shell(key):
    with Terminal(*RAMP) as terminal:
        terminal.see("Please show a ramp from grey 0 to 255. Any key")
        assert terminal.finish(key) == 0
        assert terminal.is_as_found
        assert terminal.unread == b""


def test_it_ends_with_its_terminal_even_without_a_signal():
    with Terminal(*RAMP, controlling=False) as terminal:
        terminal.see("Any key")
        terminal.hang_up()
        assert terminal.finish() == 0


def test_in_the_background_it_leaves_the_terminal_alone():
    with Terminal("bash", "-mc", f"{shlex.join(RAMP)} --seconds 0.1 & wait $!") as terminal:
        assert terminal.finish() == 0
        assert "A signal" in terminal.text


@pytest.mark.parametrize("end", ["a signal", "a line", "its reader's going"])
def test_without_a_terminal_it_stays_until(end):
    stdin = PIPE if end == "a line" else DEVNULL
    with subprocess.Popen(RAMP, stdin=stdin, stderr=PIPE, bufsize=0) as pattern:
        assert b"A signal" in pattern.stderr.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            pattern.wait(0.1)
        if end == "a signal":
            pattern.send_signal(signal.SIGTERM)
        elif end == "a line":
            pattern.stdin.write(b"\n")
        else:
            pattern.stderr.close()
        assert pattern.wait(60) == 0
