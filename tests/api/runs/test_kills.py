"""Runs that are killed, or whose chips lose power. tools/kills tries every reading."""

import os
import signal

import pytest

from gammafs import Bench, Board, Failure, NotRestored, open_board
from gammafs.client import claim as _claim
from gammafs.client import outputs
from tests.helpers import benches, kills
from tests.helpers.kills import KILLED_RIGS, RESTARTS, Unit
from tests.helpers.support import all_codes, gammafs
from tests.helpers.terminal import ENTER, GAMMAFS, RIGHT, Terminal

EL5625 = "EL5625, 7 taps"
ISL, PAIR = KILLED_RIGS


def killed(work):
    """`work` runs in a child, and gets the function that kills it."""
    process = kills.FORK.Process(target=work, args=[lambda: os.kill(os.getpid(), signal.SIGKILL)])
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL


@pytest.mark.parametrize("rig", KILLED_RIGS)
@pytest.mark.slow
def test_a_killed_calibration_leaves_the_starting_codes_or_the_stored_ones(board, rig):
    unit = Unit(board, rig, is_later=True)
    unit.kill(1)
    for at, restart in enumerate(RESTARTS, 3):
        unit.kill(at, restart=restart)
    unit.kill(after="eeprom_store_if")


@pytest.mark.slow
@pytest.mark.parametrize("rig", KILLED_RIGS)
def test_kills_throughout_a_first_unit(board, rig):
    unit = Unit(board, rig, is_later=False)
    for at in range(2, unit.readings, unit.readings // 4):
        unit.kill(at)


@pytest.mark.parametrize("command", ["tune", "vcom"])
def test_a_killed_run_is_undone_on_its_own_channels_alone(board, command):
    def work(kill):
        def progress(line):
            if chip.codes != before:
                chip.write(f"out_voltage{foreign}_raw", 444)
                kill()

        bench = Bench(open_board(board.mount), "sim", progress=progress)
        bench.tune("tv", taps=benches.RIGS[EL5625][1]) if command == "tune" else bench.vcom("tv")

    benches.nudge_vcom(board, benches.new_panel(board, EL5625, 0, "tn"), 0.2)
    chip, foreign = board.chip("tv"), 18 if command == "tune" else 2
    before = chip.codes
    killed(work)
    before[foreign] = 444
    assert (board.read("claims"), chip.codes) == ("none", before)


def test_trim_begins_on_the_codes_that_it_shows_and_is_undone_if_killed(board):
    before = all_codes(board)
    board.chip("tv").power_cycle()
    with Terminal(*GAMMAFS, "trim", "tv", "--mount", board.mount) as terminal:
        terminal.see("Enter keep")
        assert all_codes(board) == before
        terminal.press(RIGHT, see="+1")
    assert (board.read("claims"), all_codes(board)) == ("none", before)


@pytest.mark.parametrize("label", ["tv", "cluster"])
@pytest.mark.parametrize("reading", [1, 2, 3])
def test_a_killed_probe_goes_back_with_its_outputs_still_close(board, label, reading):
    def work(kill):
        def voltmeter(_, name):
            return kill() if next(count) == reading else chip.millivolts[names.index(name)] / 1000

        open_board(board.mount).probe(label, voltmeter=voltmeter, panel_unplugged=True, settle_s=0)

    chip, count = board.chip(label), iter(range(1, 99))
    names, before = open_board(board.mount).chip(label).channels, all_codes(board)
    chip.set("gaps", 0)
    killed(work)
    assert (board.read("claims"), all_codes(board)) == ("none", before)
    assert max(float(line.split()[-1]) for line in chip.get("gaps").splitlines()) <= 1500


def test_outputs_that_probe_is_leaving_level_beside_a_short_stay_level(board):
    def work(kill):
        outputs.Outputs.restore = lambda _: kill()
        open_board(board.mount).probe("tv", voltmeter="sim", panel_unplugged=True, all_pins=True)

    chip = board.chip("tv")
    chip.write("gamma_table", range(1900, 100, -100))
    chip.set("shorted", "OUTC OUTD")
    killed(work)
    assert board.read("claims") == "none"
    assert chip.codes[2] == chip.codes[3]


def test_a_rollback_that_fails_is_left_to_the_daemon(board, monkeypatch):
    def progress(line):
        if line.startswith("reading 3 "):
            board.restart()
            board.chip("tv").bus.fail(-1)
            raise Failure("the meter is gone")

    monkeypatch.setattr(outputs, "_RESTORE_GAP_S", 0)
    benches.new_panel(board, EL5625, 0, "tn")
    before = all_codes(board)
    with pytest.raises(NotRestored):
        Bench(open_board(board.mount), "sim", progress=progress).vcom("tv")
    board.chip("tv").bus.heal()
    assert board.wait_until(lambda: board.read("claims") == "none") or all_codes(board) == before


def test_a_run_that_ends_after_a_restart_keeps_its_codes(board):
    with Terminal(*GAMMAFS, "trim", "cluster", "--mount", board.mount) as terminal:
        terminal.see("Enter keep")
        terminal.press(RIGHT, see="+1")
        board.restart()
        assert terminal.finish(ENTER) == 0
    assert (board.read("claims"), board.chip("cluster").codes[0]) == ("none", 1)


def test_no_run_passes_while_the_daemon_would_undo_it(board, monkeypatch):
    def stop_then_end(claim, end=_claim.Claim.end):
        board.stop()
        end(claim)

    monkeypatch.setattr(_claim, "_END_GAP_S", 0)
    monkeypatch.setattr(outputs, "_RESTORE_GAP_S", 0)
    monkeypatch.setattr(_claim.Claim, "end", stop_then_end)
    benches.new_panel(board, EL5625, 0, "tn")
    with pytest.raises(NotRestored, match="could not be told to keep the codes"):
        Bench(open_board(board.mount), "sim").vcom("tv")


def test_a_stored_unit_passes_although_the_daemon_then_stops(board, monkeypatch):
    def store_then_stop(*given, store=Board.store, **options):
        record = store(*given, **options)
        board.stop()
        return record

    unit = Unit(board, EL5625, is_later=True)
    monkeypatch.setattr(Board, "store", store_then_stop)
    assert unit.run(store=True)["verdict"] == "PASS"


@pytest.mark.slow
def test_a_loss_of_power_blames_no_unit_and_spoils_no_later_run(board):
    unit = Unit(board, EL5625, is_later=True)
    for at in range(1, unit.readings + 1, 4):
        assert unit.cut_power(at)["fault"] != "unit", at
    board.chip("tv").power_cycle()
    assert unit.run()["codes"] == unit.final == unit.codes()


@pytest.mark.parametrize("label", ["tv", "cluster"])
def test_a_rollback_after_a_loss_of_power_leaves_no_trial_code_behind(board, label):
    def lose_power():
        with outputs.Outputs([device]) as moving:
            moving.set({(device, 3): 7})
            board.chip(label).power_cycle()
            raise Failure("no")

    before, device = all_codes(board), open_board(board.mount).tree.device(label)
    with pytest.raises(Failure, match="the earlier codes are back"):
        lose_power()
    assert all_codes(board) == before
    gammafs("resync", board=board)
    assert all_codes(board) == before


def test_probe_blames_no_pin_for_a_loss_of_power(board):
    def voltmeter(_, name):
        if name == "VCOM" and next(count) == 2:
            chip.power_cycle()
        return chip.millivolts[opened.chip("tv").channels.index(name)] / 1000

    opened, chip, count = open_board(board.mount), board.chip("tv"), iter(range(1, 99))
    options = {"panel_unplugged": True, "all_pins": True, "settle_s": 0}
    assert opened.probe("tv", voltmeter=voltmeter, **options)["ok"]
