"""`gammafs trim` on a terminal: by keys, by what is on the screen, and by the chips' registers."""

import json
import shlex
import signal
import sys
import time
from subprocess import PIPE

import pytest

from gammafs.testing import Board
from tests.helpers.support import REPO, all_codes, gammafs, spi
from tests.helpers.terminal import CTRL_C, DOWN, ENTER, ESC, GAMMAFS, LEFT, RIGHT, UP, Terminal

TAPS = ["--taps", "0,32,64,128,192,224,255"]
# docs/datasheet-table.csv, at 14.75 V / 1024 a code.
TABLE = [944, 805, 757, 701, 663, 642, 569, 465, 392, 371, 330, 271, 222, 80, 500]


@pytest.fixture
def board(shared_board):
    shared_board.chip("cluster").write("gamma_table", TABLE[:14])
    shared_board.chip("cluster").write("out_voltage14_raw", TABLE[14])
    return shared_board


@pytest.fixture
def trim(board, tmp_path):
    def start(*argv, program=GAMMAFS, **options):
        argv = [*program, "trim", *argv, "--mount", board.mount]
        terminal = Terminal(*argv, cwd=tmp_path, **options)
        terminal.see("Enter keep")
        return terminal

    return start


def test_arrows_choose_and_move_and_enter_keeps(board, trim):
    with trim("cluster") as terminal:
        terminal.see("> cluster OUT1 944 13.598")
        terminal.press(DOWN * 2 + UP + RIGHT * 3 + LEFT, see="> cluster OUT2 807 11.624 +2")
        assert board.chip("cluster").codes[1] == 807
        terminal.press("v", see="> cluster VCOM")
        terminal.press("<", see="> cluster VCOM 490 7.058 -10")
        assert terminal.finish(ENTER) == 0
        assert "cluster OUT2 805 -> 807 11.624 V" in terminal.text
        assert terminal.is_as_found
    assert board.chip("cluster").codes == [944, 807, *TABLE[2:14], 490]


@pytest.mark.parametrize(
    ("key", "answering"),
    [(ESC, True), (ESC, False), (CTRL_C, True)],
    ids=["Esc", "Esc, unanswered", "Ctrl-C"],
)
def test_the_codes_go_back_on(board, trim, key, answering):
    with trim("cluster", *TAPS, answering=answering) as terminal:
        terminal.press(DOWN + ">", see="> 32 OUT2 815 11.740 OUT13 212 3.054 +10")
        assert terminal.finish(key) == 1
        assert "the earlier codes are back" in terminal.text
        assert "gammafs set cluster OUT2=815 OUT13=212" in terminal.text
        assert terminal.is_as_found
        assert terminal.unread == b""
    assert board.chip("cluster").codes == TABLE


@pytest.mark.parametrize("loss", ["hang-up", "hang-up without a signal", "SIGTERM"])
def test_the_codes_go_back_after(board, trim, loss):
    # Unbuffered, Python would not mind at its exit that standard error is gone.
    options = {"controlling": loss == "hang-up", "env": {"PYTHONUNBUFFERED": ""}}
    with trim("cluster", "--json", stdout=PIPE, **options) as terminal:
        terminal.press(">", see="OUT1 954")
        if loss == "SIGTERM":
            terminal.process.send_signal(signal.SIGTERM)
        else:
            terminal.hang_up()
        assert terminal.finish() == 1
        record = json.load(terminal.process.stdout)
    assert record["error"].endswith("the earlier codes are back")
    assert record["codes_after"] == {"cluster": TABLE}
    assert board.chip("cluster").codes == TABLE


def test_an_arrow_that_stalls_on_its_way_is_no_esc(board, trim):
    with trim("cluster") as terminal:
        terminal.press(RIGHT, see="OUT1 945")
        terminal.type(ESC)
        # The line stalls both ways, for longer than Esc waits on any terminal.
        time.sleep(2)
        terminal.press("[C", see="OUT1 946")
        assert terminal.finish(ENTER) == 0
    assert board.chip("cluster").codes[0] == 946


@pytest.mark.parametrize("term", ["vt100", "vt102", "linux", "xterm-unheard-of", ""])
def test_a_serial_console_shows_19_channels_and_the_curve_in_ascii(board, trim, term):
    board.chip("tv").write("gamma_table", range(1800, 0, -100))
    board.chip("tv").write("out_voltage18_raw", 1024)
    with trim("tv", term=term, sized=False, env={"LC_ALL": "C"}) as terminal:
        terminal.press("\x1bOB" * 20 + "\x1bOC", see="> tv VCOM 1025 7.505 +1")
        rows = terminal.screen.display[2:21]
        assert [row.split()[1] for row in rows[:18]] == [f"OUT{c}" for c in "ABCDEFGHIJKLMNOPQR"]
        assert terminal.received.isascii()
        # From left to right, each point of the curve is lower.
        points = sorted((x, y) for y, row in enumerate(rows) for x, c in enumerate(row) if c == "*")
        assert len(points) == 18
        assert [y for _, y in points] == sorted(y for _, y in points)
        assert points[-1][1] - points[0][1] == 15


def test_every_output_of_a_pair_can_be_reached_at_any_size(board, trim):
    board.chip("lower").write("gamma_table", [512] * 12)
    with trim("upper", "lower") as terminal:
        terminal.press(DOWN * 40, see="> lower OUTL 512")
        terminal.see("rows 20-30 of 30")
        for size in ((5, 2), (1, 1), (40, 8)):
            terminal.resize(*size)
            terminal.press(RIGHT, see="")
        terminal.see("> lower OUTL 515")
        terminal.resize(120, 40)
        terminal.see("upper OUTA")
        terminal.see("> lower OUTL 515")
        assert terminal.finish(ENTER) == 0


def test_a_pair_of_chips_moves_together(board, trim):
    table = REPO / "docs/datasheet-table-pair.csv"
    gammafs("apply", table, "--device", "upper", "--device", "lower", board=board)
    before = all_codes(board)
    with trim("upper", "lower", *TAPS, "--normally", "black") as terminal:
        terminal.press(RIGHT, see="> 0 OUTG 116 8.123 OUTA 930 6.995 +1")
        assert terminal.finish(ENTER) == 0
    before["upper"][6], before["lower"][0] = 116, 930
    assert all_codes(board) == before


def test_space_flips_and_enter_keeps_what_is_showing(board, trim):
    with trim("cluster") as terminal:
        terminal.press(">", see="NEW codes: 1 changed")
        terminal.press(" ", see="OLD codes")
        assert board.chip("cluster").codes == TABLE
        terminal.press(" ", see="NEW codes")
        assert board.chip("cluster").codes[0] == 954
        terminal.press(" ", see="OLD codes")
        assert terminal.finish(ENTER) == 0
        assert "gammafs set cluster OUT1=954" in terminal.text
    assert board.chip("cluster").codes == TABLE


def test_a_saved_profile_outlives_esc_and_replaces_no_file(board, trim, tmp_path):
    (tmp_path / "trim-1.csv").write_text("mine")
    # As a script would send them, which does not answer as a terminal does.
    with trim("cluster", answering=False) as terminal:
        terminal.press(">v<s", see="Saved the new codes to trim-2.csv")
        assert terminal.finish(CTRL_C) == 1
    assert (tmp_path / "trim-1.csv").read_text() == "mine"
    gammafs("apply", tmp_path / "trim-2.csv", "--vcom", board=board)
    assert board.chip("cluster").codes == [954, *TABLE[1:14], 490]


def test_a_file_that_cannot_be_written_does_not_cost_the_codes(board, trim, tmp_path):
    (tmp_path / "out").mkdir()
    with trim("cluster", "-o", "out/a.csv") as terminal:
        (tmp_path / "out").rmdir()
        terminal.press(">", see="OUT1 954")
        terminal.press("s", see="out/a.csv: No such file")
        assert terminal.finish(ENTER) == 1
        assert "the codes are kept, but not saved" in terminal.text
    assert board.chip("cluster").codes[0] == 954


def test_enter_writes_the_file_and_the_record_is_alone_on_standard_output(trim, tmp_path):
    with trim("cluster", "-o", "a.csv", "--json", stdout=PIPE) as terminal:
        assert terminal.finish(LEFT + ENTER) == 0
        record = json.load(terminal.process.stdout)
    assert record["codes_after"] == {"cluster": [943, *TABLE[1:]]}
    assert record["saved"] == ["a.csv"]
    assert "cluster,OUT1,943," in (tmp_path / "a.csv").read_text()


def test_what_stops_a_move_is_shown_and_the_work_goes_on(board, trim):
    cluster = board.chip("cluster")
    with trim("cluster") as terminal:
        terminal.press(">" * 9, see="cluster OUT1 is at its limit")
        terminal.press(DOWN + "<" * 5, see="cluster OUT2 must not go below cluster OUT3")
        cluster.write_protect()
        try:
            terminal.press(RIGHT, see="out_voltage1_raw")
            assert "> cluster OUT2 757" in terminal.text
        finally:
            cluster.write_protect(False)
        terminal.press(RIGHT, see="> cluster OUT2 758")
        assert terminal.finish(ENTER) == 0
    assert cluster.codes[:2] == [1023, 758]


def test_a_code_that_another_program_sets_is_shown_and_moved_on_from(board, trim):
    with trim("cluster") as terminal:
        board.chip("cluster").write("out_voltage0_raw", 900)
        terminal.see("cluster OUT1 changed: a brown-out, or another program")
        terminal.press(RIGHT, see="> cluster OUT1 901")


def test_codes_that_cannot_go_back_are_not_said_to_be(board, trim):
    with trim("cluster") as terminal:
        terminal.press(RIGHT, see="OUT1 945")
        board.chip("cluster").write_protect()
        try:
            assert terminal.finish(CTRL_C) == 1
        finally:
            board.chip("cluster").write_protect(False)
        assert "NOT RESTORED" in terminal.text


def test_the_pattern_follows_the_selection(trim, tmp_path):
    script = 'echo "$0 $1 $GAMMAFS_INVERSION" >> log; [ $0 != ramp ]'
    with trim("cluster", *TAPS, "--show", f"command:sh -c {shlex.quote(script)}") as terminal:
        terminal.press(DOWN, see="Showing grey 32")
        terminal.press(RIGHT, see="OUT2 806")
        terminal.press("p", see="Showing 16 steps")
        terminal.press("p", see="No pattern: 'sh ramp 256' failed")
        terminal.press("v", see="for dot inversion")
        terminal.press("i", see="for 2-dot inversion")
        terminal.press("h", see="hidden")
        terminal.press("h", see="for 2-dot inversion")
        assert terminal.finish(ENTER) == 0
    assert [line.strip() for line in (tmp_path / "log").read_text().splitlines()] == [
        *("grey 0", "grey 32", "staircase 16", "ramp 256"),
        *("flicker 127 dot", "flicker 127 2-dot", "flicker 127 2-dot"),
    ]


LOSING_SCREEN = """
import os
from gammafs.errors import Failure
from gammafs.lab.screens.manual import ManualScreen

def confirm(_):
    if os.path.exists("master"):
        raise Failure("the display is taken")

ManualScreen.confirm_shown = confirm
import gammafs.__main__
"""


def test_the_codes_go_back_when_the_display_is_taken(board, trim, tmp_path):
    program = [sys.executable, "-c", LOSING_SCREEN]
    with trim("cluster", "--show", "manual", program=program) as terminal:
        terminal.press(RIGHT, see="OUT1 945")
        (tmp_path / "master").touch()
        assert terminal.finish(ENTER) == 1
        assert "the display is taken" in terminal.text
        assert "gammafs set cluster OUT1=945" in terminal.text
    assert board.chip("cluster").codes == TABLE


def test_it_needs_no_numpy_and_a_manual_screen_takes_no_keys(trim):
    code = "import sys; sys.modules['numpy'] = None; import gammafs.__main__"
    with trim(
        "cluster", *TAPS, "--show", "manual", program=[sys.executable, "-c", code]
    ) as terminal:
        terminal.press(DOWN, see="Please show grey 32")
        assert terminal.finish(ENTER) == 0


@pytest.mark.parametrize(
    ("argv", "status", "why"),
    [
        ("cluster", 2, "needs a terminal"),
        ("upper lower tv", 2, "name one chip"),
        ("upper upper", 2, "name one chip"),
        ("cluster --normally black", 2, "give --taps"),
        ("cluster --taps 0,300", 2, "--bits"),
        ("cluster -o a.png", 2, "not .png"),
        ("cluster -o missing/a.csv", 2, "cannot be written"),
        ("cluster --show x11", 2, "manual or sim"),
        ("mirror --taps 0,128,255", 1, "no picture"),
    ],
)
def test_what_is_refused_before_the_terminal_is_touched(board, argv, status, why):
    assert why in gammafs("trim", *argv.split(), board=board, status=status, input="").stderr


@pytest.mark.parametrize(
    ("argv", "term", "status", "why"),
    [([], "dumb", 2, "TERM=vt100"), (["--show", "fb:/dev/null"], "xterm", 1, "/dev/null: ")],
)
def test_a_terminal_or_a_screen_that_will_not_do(board, argv, term, status, why):
    with Terminal(*GAMMAFS, "trim", "tv", *argv, "--mount", board.mount, term=term) as terminal:
        assert terminal.finish() == status
        assert why in terminal.text
        assert terminal.is_as_found


def test_it_stays_on_its_chip_when_a_restart_renumbers_them(tmp_path):
    first, second = (spi(("el5225", label), name=f"bus-{label}") for label in "ab")
    config = tmp_path / "board.toml"
    config.write_text(first + second)
    with (
        Board(tmp_path, config) as board,
        Terminal(*GAMMAFS, "trim", "a", "--mount", board.mount) as terminal,
    ):
        terminal.see("Enter keep")
        board.stop()
        config.write_text(second + first)
        board.start()
        terminal.press(RIGHT, see="OUTA 513")
        assert board.chip("b").codes[0] == 512
        assert board.chip("a").codes[0] == 513


def test_no_code_is_moved_or_kept_under_a_bias(board, trim):
    chip = board.chip("cluster")
    with trim("cluster") as terminal:
        terminal.press(RIGHT, see="OUT1 945")
        chip.write("out_voltage14_calibbias", -3)
        terminal.press(RIGHT + ENTER, see="VCOM has a bias of -3 codes")
        assert terminal.finish(ESC) == 1
    assert chip.codes == [*TABLE[:14], TABLE[14] - 3]
