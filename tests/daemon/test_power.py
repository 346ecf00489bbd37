"""Sleep, `resync`, and the order of supplies and pins."""

import os
import signal
import time

import pytest

from gammafs.testing import Daemon
from tests.helpers.support import LABELS, all_codes, gammafs, refused, spi


def tune(board):
    for label in LABELS.values():
        board.chip(label).write("out_voltage1_raw", 11)
    for label in ("upper", "lower", "tv"):
        board.chip(label).write("oscillator", "external")
    board.chip("tv").write("bandgap_trim", 3)
    for label in ("lower", "monitor", "mirror"):
        board.chip(label).write("powerdown", 1)


def hardware(board):
    chips = [board.chip(label) for label in [*LABELS.values(), "mirror"]]
    return (
        [(chip.millivolts, chip.pins) for chip in chips],
        [board.chip(label).get("oscillator") for label in ("upper", "lower", "tv")],
        board.chip("tv").get("bandgap_trim"),
        [board.chip(label).get("eeprom_cycles") for label in ("cluster", "mirror")],
    )


def test_a_resume_puts_everything_back(board):
    tune(board)
    before, moves = hardware(board), board.chip("cluster").moves
    board.suspend()
    board.wait_until(lambda: hardware(board) == before)
    assert board.chip("cluster").moves == moves + 2, "lost, and restored"
    board.chip("lower").write("powerdown", 0)
    assert board.chip("lower").codes[1] == 11


def test_an_isl76534_whose_rail_comes_back_late(board):
    chip = board.chip("cluster")
    chip.write("out_voltage1_raw", 11)
    chip.set("present", 0)
    board.suspend()
    board.wait_until(lambda: "not back after a sleep" in board.read("status"))
    assert (board.state("cluster"), chip.codes[1]) == ("failing", 0)
    chip.set("present", 1)
    board.wait_until(lambda: board.state("cluster") == "attached")
    assert chip.codes[1] == 11


def test_a_chain_is_programmed_again_in_case_its_rail_was_late(board):
    bus = board.bus("panel")
    bus.clear_trace()
    board.suspend()
    board.wait_until(lambda: len(bus.trace) >= 2 * 18)
    assert board.chip("upper").codes == [512] * 18


def test_a_bus_that_is_away_during_the_resume(board):
    chip = board.chip("cluster")
    chip.write("out_voltage1_raw", 11)
    chip.bus.plug(False)
    board.wait_until(lambda: board.state("cluster") == "waiting")
    board.suspend()
    chip.bus.plug()
    board.wait_until(lambda: chip.codes[1] == 11)
    assert chip.get("eeprom_cycles") == "0"


def test_a_stopped_and_continued_daemon_has_not_slept(tmp_path, shim):
    (tmp_path / "node").touch()
    config = spi(("el5225", "a"), device=tmp_path / "node")
    with Daemon(tmp_path, config, ["--no-discovery"], {"LD_PRELOAD": str(shim)}) as daemon:
        daemon.process.send_signal(signal.SIGSTOP)
        os.waitpid(daemon.process.pid, os.WUNTRACED)
        daemon.process.send_signal(signal.SIGCONT)
        time.sleep(1.2)
        assert daemon.read("buses/bus/transfers") == "1"
        assert "resumed" not in daemon.log


@pytest.mark.parametrize("how", ["file", "command", "labels"])
def test_resync(board, how):
    tune(board)
    before = hardware(board)
    for label in all_codes(board):
        board.chip(label).power_cycle()
    if how == "file":
        board.write("resync", 1)
    else:
        gammafs("resync", *(all_codes(board) if how == "labels" else ()), board=board)
    assert hardware(board) == before


def test_resync_does_the_other_chips_and_names_those_that_failed(board):
    board.bus("panel").plug(False)
    board.wait_until(lambda: board.state("upper") == "waiting")
    for argv in ([], ["upper", "tv"]):
        board.chip("tv").power_cycle()
        assert "upper" in gammafs("resync", *argv, board=board, status=1).stderr
        assert board.chip("tv").codes == [1024] * 19
    with refused("ENODEV"):
        board.write("resync", 1)
    assert board.read("last_error").startswith("resync: lower, upper failed")
    gammafs("resync", "tv", "nobody", board=board, status=2)


def test_no_pin_is_high_into_an_unpowered_chip(board):
    """The fixture also fails the test if one was, for a moment."""
    upper, lower, tv = (board.chip(label) for label in ("upper", "lower", "tv"))
    upper.write("oscillator", "external")
    lower.write("powerdown", 1)
    for chip in (upper, tv):
        chip.write("powerdown", 1)
    tv.write("reset", 1)
    board.restart()
    assert "high" not in [level for chip in (upper, lower, tv) for level in chip.pins.values()]
    for chip in (upper, tv):
        chip.write("powerdown", 0)
    assert (upper.pins["osc_select"], lower.pins["shdn"], tv.pins["reset"]) == ("high",) * 3
    assert tv.codes == [1024] * 19


@pytest.mark.parametrize(("keys", "is_kept"), [("", False), ("supply_delay_s = 0.5", True)])
def test_a_slow_supply_loses_the_codes_unless_the_daemon_waits(gammafs_factory, keys, is_kept):
    chip = gammafs_factory(spi(("el5225", "a"), keys=f'supply_gpio = "EN"\n{keys}')).chip("a")
    chip.set("supply_rise_ms", 450 if is_kept else 60_000)
    chip.write("powerdown", 1)
    chip.write("powerdown", 0)
    assert (chip.codes == [512] * 10) == is_kept
