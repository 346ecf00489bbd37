"""Pasted text does nothing in `gammafs trim`, and keys still do.

Whatever depends on the time between two bytes is tried on a line with a clock of its own.
"""

import contextlib
import os
import shlex
import signal
import termios

import pytest

from gammafs.lab.trim import keys, pastes
from tests.helpers.terminal import CTRL_C, DOWN, ENTER, ESC, GAMMAFS, LEFT, RIGHT, Terminal

START, END = "\x1b[200~", "\x1b[201~"
ANSWER = "\x1b[0n"
SSH = "ssh pi@10.0.0.7\r"
PASTE = "(a paste)"


class Line:
    """Stands in for the modules `os`, `select` and `time`."""

    def __init__(self, chunks):
        self.now_s = 0.0
        self.chunks = sorted(chunks, key=lambda chunk: chunk[0])

    def monotonic(self):
        return self.now_s

    def select(self, fds, _, __, timeout_s):
        due_s = self.chunks[0][0] if self.chunks else float("inf")
        self.now_s = max(self.now_s, min(due_s, self.now_s + timeout_s)) + 1e-6
        return fds if due_s <= self.now_s else [], [], []

    def read(self, *_):
        data = ""
        while self.chunks and self.chunks[0][0] <= self.now_s:
            data += self.chunks.pop(0)[1]
        return data.encode()

    def write(self, *_):
        pass


@pytest.fixture
def hear(monkeypatch):
    def hear(*chunks, answers=True, busy_s=0.0):
        """Each chunk is its time and its text. Returns each key or paste, and when it was done.

        Carrying out some keys takes `busy_s`.
        """
        line = Line([(0, ANSWER)] * answers + [(1 + at_s, text) for at_s, text in chunks])
        for name in ("os", "select", "time"):
            monkeypatch.setattr(keys, name, line)
        monkeypatch.setattr(pastes, "time", line)
        fingers, heard = pastes.Fingers(keys.Keyboard(0, 1)), []
        end_s = line.chunks[-1][0] + 100
        while line.now_s < end_s:
            if (pressed := fingers.read(0.25)) is None:
                fingers.skip_paste()
            heard += [(key, line.now_s - 1) for key in ([PASTE] if pressed is None else pressed)]
            line.now_s += busy_s if pressed else 0
        return heard

    return hear


def names(heard):
    return [name for name, _ in heard]


def spaced(pieces, gap_s, start_s=0.0):
    return [(start_s + n * gap_s, piece) for n, piece in enumerate(pieces)]


def serial(text, baud, latency_s=0.0):
    """A USB adapter hands over what it has every `latency_s`."""
    chunks = spaced(text, 10 / baud)
    return [(-(-at_s // latency_s) * latency_s if latency_s else at_s, c) for at_s, c in chunks]


LINES = {
    "at once": lambda text: [(0, text)],
    "115200 baud": lambda text: serial(text, 115200),
    "9600 baud": lambda text: serial(text, 9600),
    "9600 baud, over USB": lambda text: serial(text, 9600, 0.016),
}
TEXTS = [
    *(SSH, "\rls\r", "é>", "ps\r", "ssh\r\n", "s\r", "..", "\r\r", "    ", ">>> ", "<p>"),
    *(" " * 400 + "x", "." * 400, ">" * 400, SSH * 300),
    *(f"{RIGHT}ssh\r", f"{DOWN}{RIGHT}text", f"{CTRL_C}text", f"{ESC}\rtext", "\x1b[1mss\x1b[0m\r"),
    *(f"text{ESC}", "text\x1b["),
]


@pytest.mark.parametrize("line", LINES)
def test_a_paste_without_brackets_does_nothing_and_the_next_key_works(hear, line):
    for text in TEXTS:
        assert names(hear(*LINES[line](text), (9, "v"))) == [PASTE, "v"], text


@pytest.mark.parametrize("line", LINES)
def test_a_paste_in_brackets_does_nothing_whatever_it_holds(hear, line):
    for text in [*TEXTS, "", "s", "\r", ">>", RIGHT, f"a{END}\r", f"{END}{RIGHT}", START]:
        chunks = LINES[line](START + text + END)
        assert names(hear(*chunks, (chunks[-1][0] + 0.6, "v"))) == [PASTE, "v"], text


@pytest.mark.parametrize("answers", [True, False])
def test_a_paste_in_pieces_does_nothing(hear, answers):
    for chunks in (
        spaced(SSH, 0.05),
        spaced(["s", SSH[1:]], 0.09),
        spaced(["p", "s\r"], 0.09),
        spaced(["ssh", " pi@10", ".", "0.0.7", "\r"], 0.4),
        spaced([START, "s", ">", "\r", END], 4),
    ):
        assert names(hear(*chunks, answers=answers)) == [PASTE], chunks


def test_a_bracket_that_is_never_closed_does_not_lock_the_keyboard(hear):
    heard = hear((0, START + SSH), *spaced(CTRL_C * 20, 0.3, start_s=1))
    assert names(heard[:2]) == [PASTE, "ctrl-c"]


@pytest.mark.parametrize(
    ("key", "name"), [(RIGHT, "right"), (">", ">"), (".", "."), (" ", "space")]
)
@pytest.mark.parametrize(("bunch", "gap_s"), [(1, 0.033), (1, 0.01), (6, 0.2), (30, 1)])
def test_a_held_key_repeats_while_it_is_held(hear, key, name, bunch, gap_s):
    chunks = [(0, key), *spaced([key * bunch] * 150, gap_s, start_s=0.5)]
    heard = hear(*chunks)
    sent_s = [at_s for at_s, text in chunks for _ in range(text.count(key))]
    assert names(heard) == [name] * len(sent_s)
    assert max(done_s - at_s for (_, done_s), at_s in zip(heard, sent_s, strict=True)) < 0.11


def test_a_held_key_repeats_though_its_start_was_held_up(hear):
    heard = hear((0, ">" * 8), *spaced(">" * 90, 0.033, start_s=0.033))
    assert names(heard) == [">"] * 98
    assert heard[0][1] < 0.4


def test_a_key_of_long_ago_is_not_taken_for_held(hear):
    assert names(hear((0, "."), (10, "..."))) == [".", PASTE]


def test_an_arrow_hardly_waits(hear):
    ((_, done_s),) = hear((0, LEFT))
    assert done_s < 0.03


def test_quick_typing_works(hear):
    typed = ["v", "<", "i", "i", "space", "s", "enter"]
    assert names(hear(*spaced([*"v<ii s", "\r\n"], 0.04))) == typed
    assert names(hear(*spaced("v<ii s\r", 0.15), busy_s=1)) == typed
    assert names(hear((0, f"{DOWN}>>{LEFT}\r"))) == ["down", ">", ">", "left", "enter"]
    assert names(hear(*serial("\r\n", 9600))) == ["enter"]
    assert names(hear(*spaced("x>", 0.2))) == ["x", ">"]


def test_a_paste_is_not_taken_for_what_was_typed_during_a_moment_s_work(hear):
    assert names(hear((0, LEFT), (0.05, "ps\r"), busy_s=0.2)) == ["left", PASTE]


def test_a_script_that_is_no_terminal_may_send_its_moves_at_once(hear):
    assert names(hear((0, ">v<s\r"), answers=False)) == [">", "v", "<", "s", "enter"]
    assert names(hear((0, f"v{LEFT}s\r"), answers=False)) == ["v", "left", "s", "enter"]
    for text in ("ssh\r", "ls > out\r"):
        assert names(hear((0, text), answers=False)) == [PASTE]


@pytest.fixture
def argv(shared_board):
    shared_board.chip("cluster").write("gamma_table", [500] * 14)
    return [*GAMMAFS, "trim", "cluster", "--mount", str(shared_board.mount)]


def test_on_a_terminal_a_paste_is_ignored_and_a_held_key_is_not(shared_board, argv, tmp_path):
    with Terminal(*argv, cwd=tmp_path) as terminal:
        terminal.see("Enter keep")
        assert terminal.brackets_pastes
        # The first has only brackets to tell it from keys.
        pastes = [f"{START}{RIGHT}\r{END}", SSH, SSH * 100]
        for number, paste in enumerate(pastes, 1):
            terminal.press(paste, see="Pasted text was ignored")
            terminal.press(RIGHT * 5, see=f"OUT1 {500 + 5 * number}")
            terminal.wait(lambda: "Pasted" not in terminal.text)
        assert terminal.finish(ENTER) == 0
        assert terminal.is_as_found
    assert shared_board.chip("cluster").codes[:14] == [515, *[500] * 13]
    assert list(tmp_path.iterdir()) == []


def test_the_terminal_is_given_back_for_as_long_as_trim_is_suspended(argv):
    script = f"{shlex.join(argv)}; echo suspended; read; fg"
    with Terminal("bash", "-mc", script) as terminal:
        terminal.see("Enter keep")
        job = os.tcgetpgrp(terminal.port)
        try:
            os.kill(job, signal.SIGTSTP)
            terminal.see("suspended")
            assert terminal.is_as_found
            terminal.type(ENTER)
            terminal.wait(lambda: terminal.brackets_pastes)
            assert not termios.tcgetattr(terminal.line)[3] & termios.ICANON
            terminal.press(RIGHT, see="> cluster OUT1 501")
            assert terminal.finish(CTRL_C) == 1
            assert terminal.is_as_found
        except BaseException:
            with contextlib.suppress(ProcessLookupError):
                os.kill(job, signal.SIGKILL)
            raise
