"""`apply` on a chip with an `order`, and more channels than the panel has taps."""

import json
import re

import pytest

from gammafs.testing import Board
from tests.helpers.support import REPO, all_codes, gammafs, i2c, spi

EXAMPLE = re.search(r"(?s)```toml\n(.*?)```", (REPO / "docs/config.md").read_text())[1]
PAIR = [REPO / "docs/datasheet-table-pair.csv", "--device", "upper", "--device", "lower"]
VOLTS = "refh = 10.24\nrefl = 0\n"
CONFIG = spi(
    ("el5225", "down", 'order = "descending"'),
    ("el5225", "free"),
    ("el5225", "held", VOLTS + 'order = "descending"\nlimits = { OUTJ = [4, 6] }'),
) + i2c(("up", 'order = "ascending"'))
BLANK = [512] * 10


@pytest.mark.gammafs(EXAMPLE)
def test_the_datasheets_table_goes_on_the_config_pages_board(board):
    before = all_codes(board)
    done = gammafs("apply", *PAIR, "--dry-run", board=board)
    assert "upper: would move spare OUTH to OUTR" in done.stderr
    assert all_codes(board) == before
    done = gammafs("apply", *PAIR, board=board)
    assert "upper: moved spare OUTH to OUTR" in done.stderr
    assert "14 of 14 channels changed, and 11 spare" in done.stdout
    assert board.chip("upper").millivolts[6:] == pytest.approx([8120] * 12, abs=2.7)
    assert board.chip("lower").codes[7:] == [512] * 5
    stored = gammafs("store", "upper", "lower", "--verify", "--profile", *PAIR, board=board)
    assert "warning" not in stored.stderr
    gammafs("diff", *PAIR, board=board)
    assert json.loads(gammafs("apply", *PAIR, "--json", board=board).stdout)["spares"] == []


@pytest.fixture(scope="module")
def chips(tmp_path_factory):
    with Board(tmp_path_factory.mktemp("spares"), CONFIG) as board:
        yield board


def apply(board, label, present, table, *argv, status=0):
    board.chip(label).write("gamma_table", present)
    rows = [f"{label},V{n},{code}\n" for n, code in enumerate(table, 1) if code is not None]
    return gammafs(
        "apply", "-", *argv, board=board, input="chip,tap,code\n" + "".join(rows), status=status
    )


@pytest.mark.parametrize(
    ("label", "present", "table", "rest"),
    [
        ("down", BLANK, [900, 500, 100], [100] * 7),
        ("down", [900, 500] + [100] * 8, [900, 500, 90], [90] * 7),
        ("down", [900, 700, 600] + [512] * 7, [900, 500, 90], [90] * 7),
        ("down", BLANK, [900, 700, 600], [512] * 7),
        ("free", BLANK, [900, 500, 100], [512] * 7),
        ("up", [0] * 14, [100, 500, 900], [900] * 11),
    ],
)
def test_spares_move_only_where_the_order_needs_it(chips, label, present, table, rest):
    apply(chips, label, present, table)
    assert chips.chip(label).codes[: len(present)] == table + rest


@pytest.mark.parametrize(
    ("label", "present", "table"),
    [
        pytest.param("down", BLANK, [100], id="an edit"),
        pytest.param("down", BLANK, [900, None, 400, 100], id="a gap"),
        pytest.param("down", BLANK, [None, 400, 300, 100], id="not from the first"),
        pytest.param("down", range(900, 400, -50), [900, 500, 100], id="taps follow"),
        pytest.param("down", [900, 700, 500] + [300] * 7, [900, 500, 100], id="last tap left out"),
        pytest.param("held", BLANK, [900, 500, 100], id="limits"),
    ],
)
def test_a_channel_that_may_be_in_use_stays(chips, label, present, table):
    done = apply(chips, label, present, table, status=2)
    assert "breaks the descending order" in done.stderr
    assert chips.chip(label).codes == list(present)


def test_the_user_can_vouch_for_spares_but_not_for_gaps(chips):
    present = [900, 700, 500] + [300] * 7
    done = apply(chips, "down", present, [900, 500, 100], status=2)
    assert "add OUTD to OUTJ to the profile, or give --move-spares" in done.stderr
    apply(chips, "down", present, [600, None, 100], "--move-spares", status=2)
    apply(chips, "down", present, [900, 500, 100], "--move-spares")
    assert chips.chip("down").codes == [900, 500] + [100] * 8


@pytest.mark.parametrize(
    ("label", "present", "table", "codes", "moved"),
    [
        ("down", BLANK, ["NC", 900, "NC", 500, "NC", "NC", 100],
         [900, 900, 512, 500, 500, 500, 100, 100, 100, 100], "OUTA, OUTE to OUTF, OUTH to OUTJ"),
        ("down", BLANK, [900, 500, 100, "NC"], [900, 500] + [100] * 8, "OUTD to OUTJ"),
        ("up", [0] * 14, [100, "NC", 500, 900],
         [100, 100, 500] + [900] * 11, "OUT2, OUT5 to OUT14"),
    ],
)  # fmt: skip
def test_taps_marked_not_connected_are_spare(chips, label, present, table, codes, moved):
    assert f"moved spare {moved} along" in apply(chips, label, present, table).stderr
    assert chips.chip(label).codes[: len(codes)] == codes
