"""`trim` moves a VCOM that the board makes."""

import json
from subprocess import PIPE

import pytest

from gammafs.client.outputs import Outputs
from gammafs.client.tree import Tree
from gammafs.errors import Failure
from gammafs.lab.trim.board_vcom import TapsTrim
from tests.helpers.boards_vcom import PAIR, TAPS, TAPS_OPTION, config, unit
from tests.helpers.calibrator_program import Part
from tests.helpers.support import all_codes, gammafs
from tests.helpers.terminal import CTRL_C, ENTER, GAMMAFS, LEFT, RIGHT, UP, Terminal

pytestmark = pytest.mark.gammafs(config(high="limits = { OUTA = [7.2, 12.35] }"))


def trim(board, *argv, **options):
    terminal = Terminal(*GAMMAFS, "trim", "high", "low", *argv, "--mount", board.mount, **options)
    terminal.see("Enter keep")
    return terminal


def test_the_taps_move_together_and_a_tap_keeps_its_new_middle(board):
    unit(board, PAIR, 0.1)
    before = all_codes(board)
    with trim(board, *TAPS_OPTION, "--vcom", "taps", "--show", "sim") as terminal:
        terminal.press("v", see="dot inversion at grey 127")
        terminal.press(">>>", see="high OUTA is at its limit")
        terminal.press(LEFT, see="> all 26 +0.147 taps, as VCOM +26")
        terminal.press(UP * 7 + LEFT * 2, see=f"> 0 OUTA {before['high'][0] + 24}")
        assert terminal.finish(ENTER) == 0
    after = all_codes(board)
    moves = [
        [new - old for old, new in zip(before[c], after[c], strict=True)] for c in ("high", "low")
    ]
    assert moves == [[24, *[26] * 6, 0, 0, 0], [*[26] * 6, 28, 0, 0, 0]]


def test_it_needs_the_taps(board):
    assert "give --taps" in gammafs("trim", "high", "--vcom", "taps", board=board, status=2).stderr


@pytest.mark.gammafs(config(low_references="refh = 8.6\nrefl = 0.1"))
def test_with_unlike_steps_going_back_gives_the_same_codes(board):
    for label, codes in ("high", range(894, 50, -120)), ("low", range(850, 190, -100)):
        for channel, code in zip(range(7), codes, strict=False):
            board.chip(label).write(f"out_voltage{channel}_raw", code)
    outputs = Outputs(Tree(board.mount).devices(["high", "low"]))
    taps_trim = TapsTrim(outputs, TAPS, [], True, 0.1)
    moves = [(-1, 5), (0, 3), (-1, -12), (0, -7), (3, 1)]
    for row, steps in [*moves, *((row, -steps) for row, steps in moves)]:
        taps_trim.move(taps_trim.rows[row], steps)
    assert taps_trim.changed == {}
    with pytest.raises(Failure, match="the end of --reach"):
        taps_trim.move(taps_trim.rows[-1], -20)
    assert taps_trim.board_vcom.code == -12


@pytest.mark.parametrize("taps", [[], TAPS_OPTION])
def test_a_calibrator_is_moved_flipped_and_kept(board, tmp_path, taps):
    part, before = Part(tmp_path, unit(board, PAIR, 0.1)), all_codes(board)
    with trim(board, *taps, "--vcom", part.option, "--reach", "0.2") as terminal:
        terminal.press("v" + RIGHT * 2, see="> VCOM 66 - +2")
        terminal.see("NEW codes: 1 changed")
        terminal.press(" ", see="> VCOM 64")
        assert part["code"] == "64"
        terminal.press(">", see="VCOM is at the end of --reach")
        assert terminal.finish(ENTER) == 0
        assert "VCOM 64 -> 75 to store it, run:" in terminal.text
    assert (part["code"], all_codes(board)) == ("75", before)


def test_a_calibrator_goes_back_and_is_not_kept_unless_it_reads_back(board, tmp_path):
    part = Part(tmp_path, unit(board, PAIR, 0.1))
    with trim(board, "--vcom", part.option, "--json", stdout=PIPE) as terminal:
        terminal.press("v", see="> VCOM 64")
        terminal.press("<", see="> VCOM 54")
        part["code"] = "55"
        terminal.press(ENTER, see="as 55")
        assert terminal.finish(CTRL_C) == 1
        record = json.load(terminal.process.stdout)
    assert record["error"].endswith("the earlier codes are back")
    assert (record["vcom_by"], record["vcom"]["after"], part["code"]) == (
        "command",
        {"code": 64},
        "64",
    )
