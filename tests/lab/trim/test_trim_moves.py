"""What trim may do to the codes, and how it reads keys. test_trim.py has it on a terminal."""

import os
import random
from itertools import pairwise

import pytest

from gammafs.client.outputs import Outputs
from gammafs.client.tree import Tree
from gammafs.errors import Failure
from gammafs.lab.trim import keys
from gammafs.lab.trim.moves import Trim
from gammafs.testing import Board
from tests.helpers.support import i2c, spi

CONFIG = spi(
    # Steps of 2.7 and 5.4 mV, whose ratio is no whole number.
    ("el5625", "fine", 'refh = 13.0\nrefl = 7.5\norder = "descending"'),
    ("el5325a", "coarse", 'refh = 7.5\nrefl = 1.7\norder = "ascending"'),
    ("el5225", "bare"),
) + i2c(("isl", "refin = 14.75\nlimits = { OUT1 = [0.0, 13.7], VCOM = [7.0, 7.5] }"))
TABLES = {
    "fine": [1800, 1200, 700, 200] + [200] * 14,
    "coarse": [100, 400, 650, 900] + [900] * 8,
    "bare": [512] * 10,
    "isl": [944, 805, 757, 701, 663, 642, 569, 465, 392, 371, 330, 271, 222, 80],
}
PAIR_TAPS = [0, 64, 128, 255]
PAIR_CHANNELS = ["OUTA", "OUTB", "OUTC", "OUTD", "OUTD", "OUTC", "OUTB", "OUTA"]
TAPS = [0, 32, 64, 128, 192, 224, 255]


@pytest.fixture(scope="module")
def mounted(tmp_path_factory):
    with Board(tmp_path_factory.mktemp("board"), CONFIG) as board:
        yield board


@pytest.fixture
def board(mounted):
    for label, table in TABLES.items():
        mounted.chip(label).write("gamma_table", table)
    mounted.chip("isl").write("out_voltage14_raw", 500)
    return mounted


def make_trim(board, *labels, **options):
    return Trim(Outputs(Tree(board.mount).devices(labels)), **options)


def test_a_pair_of_unlike_chips_keeps_every_middle_and_comes_back_exactly(board):
    trim = make_trim(board, "fine", "coarse", greys=PAIR_TAPS, names=PAIR_CHANNELS)
    fine, coarse = board.chip("fine"), board.chip("coarse")

    def middles_mv():
        return [(a + b) / 2 for a, b in zip(fine.millivolts[:4], coarse.millivolts, strict=False)]

    start, before = middles_mv(), (fine.codes, coarse.codes)
    chance = random.Random(1)
    moves = [(chance.choice(trim.rows[:4]), chance.choice([-10, -1, 1, 3])) for _ in range(30)]
    for row, steps in moves:
        trim.move(row, steps)
        assert middles_mv() == pytest.approx(start, abs=2.7 / 4 + 0.01)
    assert (fine.codes, coarse.codes) != before
    # By other steps than those that led here.
    for row in trim.rows[:4]:
        trim.move(row, -sum(steps for moved, steps in moves if moved == row))
    assert (fine.codes, coarse.codes) == before


def test_spare_channels_give_way_to_a_tap_and_come_back(board):
    trim = make_trim(board, "fine", "coarse", greys=PAIR_TAPS, names=PAIR_CHANNELS)
    trim.move(trim.rows[3], -10)
    assert board.chip("fine").codes[3:18] == [179] * 15
    assert board.chip("coarse").codes[3:] == [910] * 9
    trim.move(trim.rows[3], 20)
    assert board.chip("fine").codes[3:18] == [221] + [200] * 14


@pytest.mark.parametrize(("normally_white", "black"), [(True, (0, 13)), (False, (6, 7))])
def test_which_pair_is_black(board, normally_white, black):
    row = make_trim(board, "isl", greys=TAPS[::-1], normally_white=normally_white).rows[0]
    assert row.grey == 0
    assert tuple(channel for _, channel in row.outputs) == black


@pytest.mark.parametrize("greys", [(), TAPS])
def test_no_run_of_moves_breaks_the_order_or_a_limit(board, greys):
    trim, chance = make_trim(board, "isl", greys=greys), random.Random(2)
    stopped = 0
    for _ in range(60):
        try:
            trim.move(chance.choice(trim.rows), chance.choice([-100, -10, 10, 100]))
        except Failure:
            stopped += 1
        *table, vcom = board.chip("isl").millivolts
        assert all(high >= low for high, low in pairwise(table)), table
        assert table[0] <= 13700
        assert 7000 <= vcom <= 7500
    assert 10 < stopped < 50


def test_a_coarse_step_goes_as_far_as_it_may(board):
    trim = make_trim(board, "isl", greys=TAPS)
    with pytest.raises(Failure, match="isl OUT1 is at its limit"):
        trim.move(trim.rows[0], 10)
    assert board.chip("isl").codes[0:14:13] == [951, 73]


def test_the_innermost_pair_does_not_cross(board):
    trim = make_trim(board, "isl", greys=TAPS)
    with pytest.raises(Failure, match="OUT7 must not go below isl OUT8"):
        trim.move(trim.rows[6], -100)
    assert board.chip("isl").codes[6:8] == [517, 517]


def test_a_chip_with_no_table_and_no_references_moves_freely(board):
    trim = make_trim(board, "bare")
    trim.move(trim.rows[1], 10)
    trim.move(trim.rows[2], 20)
    assert board.chip("bare").codes[:4] == [512, 522, 532, 512]


def test_outputs_found_out_of_order_move_only_towards_it(board):
    board.chip("coarse").write("out_voltage0_raw", 410)
    trim = make_trim(board, "coarse")
    with pytest.raises(Failure, match="keep the order"):
        trim.move(trim.rows[0], 1)
    trim.move(trim.rows[0], -1)
    assert board.chip("coarse").codes[0] == 409


def test_a_code_that_could_not_be_put_back_is_not_moved(board):
    board.chip("isl").upset([952, *TABLES["isl"][1:], 500])
    trim = make_trim(board, "isl")
    with pytest.raises(Failure, match="outside its limits"):
        trim.move(trim.rows[0], -1)
    assert board.chip("isl").codes[0] == 952


def test_half_a_pair_is_not_left_moved(board):
    trim = make_trim(board, "fine", "coarse", greys=PAIR_TAPS, names=PAIR_CHANNELS)
    board.bus("bus").fail(skip=1)
    with pytest.raises(Failure, match="out_voltage1_raw"):
        trim.move(trim.rows[1], 10)
    assert board.chip("fine").codes[:18] == TABLES["fine"]
    assert board.chip("coarse").codes == TABLES["coarse"]
    assert trim.changed == {}


def test_a_move_from_the_old_codes_goes_on_from_the_new(board):
    trim = make_trim(board, "bare")
    trim.move(trim.rows[0], 5)
    trim.flip()
    trim.move(trim.rows[1], 1)
    assert board.chip("bare").codes[:2] == [517, 513]


@pytest.fixture
def typed():
    """Types each piece in turn, and returns the keys that were read."""
    (keys_fd, typing), screen = os.pipe(), os.open(os.devnull, os.O_WRONLY)
    keyboard = keys.Keyboard(keys_fd, screen)

    def type_pieces(*pieces):
        found = []
        for piece in pieces:
            os.write(typing, piece)
            found += keyboard.read(0)
        return found

    yield type_pieces
    for descriptor in (keys_fd, typing, screen):
        os.close(descriptor)


SEQUENCES = {
    b"\x1b[A": ["up"],
    b"\x1bOD": ["left"],
    b"\x1b[1;2C": ["shift-right"],
    b"\x1b[5~": ["page-up"],
    b"\x1b\x13[\x11B": ["down"],  # With XOFF and XON.
    b"\x1b\x1b[C": ["right"],  # Alt, on rxvt.
    b"\x1bb": [],  # Alt-Left, on a Mac.
    b"\x1b[1;5D": [],  # Ctrl-Left.
    b"\x1b[[A": [],  # F1, on the Linux console.
    b"\x1b[2$": [],  # Shift-Insert, on rxvt.
    b"\x1b[0n": [],
    b"\x1b\x1b[0n": ["esc"],
    b"\x1b\r": ["esc"],
    b"\x1b[\x03": ["ctrl-c"],
    b"\x1b[\x1b[A": ["up"],  # A byte was lost.
}


@pytest.mark.parametrize("sent", SEQUENCES)
def test_keys_read_alike_wherever_they_are_split(typed, sent):
    for at in range(len(sent)):
        assert typed(sent[:at], sent[at:] + b"S") == [*SEQUENCES[sent], "s"]


def test_no_delay_makes_an_esc_of_an_arrow_on_a_terminal_that_answers(typed, monkeypatch):
    monkeypatch.setattr(keys, "_ASK_AFTER_S", 0)
    monkeypatch.setattr(keys, "_MUTE_S", 0)
    assert typed(b"\x1b[", b"", b"", b"C") == ["right"]
    assert typed(b"\x1b", b"") == ["esc"]
    assert typed(b"\x1b[0n", b"\x1b", b"", b"", b"[C", b"\x1b[0n") == ["right"]
