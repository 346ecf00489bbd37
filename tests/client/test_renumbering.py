"""A daemon that restarts in the middle of a command may number the chips another way."""

import contextlib
import itertools

import pytest

from gammafs import Failure, open_board
from gammafs.client import outputs, tree
from gammafs.client.change import Change
from gammafs.client.profiles.profile import Setting
from tests.helpers import in_process
from tests.helpers.benches import new_panel
from tests.helpers.panels import RIGS
from tests.helpers.support import i2c, spi
from tests.helpers.terminal import CTRL_C, GAMMAFS, RIGHT, Terminal

ISL = next(iter(RIGS))
TAPS = ",".join(map(str, RIGS[ISL][1]))
OWN = i2c(("cluster", "refin = 14.75"), name="one")
OTHER = i2c(("other", "refin = 14.75"), name="two")
PROFILE = "device,channel,code\ncluster,V1,990\ncluster,VCOM,490\n"
COMMANDS = {
    "set": ["set", "cluster", "OUT1=+5", "OUT2=+5", "OUT3=+5"],
    "apply": ["apply", "-", "--vcom"],
    "store": ["store", "cluster", "--verify"],
    "resync": ["resync", "cluster"],
    "probe": ["probe", "cluster", "--voltmeter", "sim", "--panel-unplugged"],
    "tune": ["tune", "cluster", "--taps", TAPS, "--meter", "sim"],
    "vcom": ["vcom", "cluster", "--meter", "sim"],
    "calibrate": ["calibrate", "cluster", "--taps", TAPS, "--meter", "sim", "--store"],
}


@pytest.fixture
def board(gammafs_factory, monkeypatch):
    """`cluster` is iio:device0 until the next start, and `other` from then on."""
    monkeypatch.setattr(outputs, "_RESTORE_GAP_S", 0)
    board = gammafs_factory(OWN)
    board.reload(OTHER + OWN)
    new_panel(board, ISL, 0, "tn")
    board.chip("other").write("gamma_table", range(300, 160, -10))
    other = board.chip("other")
    before = other.codes, other.moves, other.eeprom
    yield board
    assert "other isl76534 iio:device0" in board.read("status")
    assert (other.codes, other.moves, other.eeprom) == before
    assert [transfer for transfer in other.bus.trace if not transfer.received] == []


def restart_at_write(board, monkeypatch, number, fails):
    def write(path, value, write=tree.write):
        if not path.is_relative_to(board.mount / "sim") and next(count) == number:
            board.restart()
            if fails:
                raise OSError(107, "Transport endpoint is not connected")
        write(path, value)

    count = itertools.count(1)
    monkeypatch.setattr(tree, "write", write)


@pytest.mark.parametrize("fails", [False, True], ids=["goes on", "rolls back"])
@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.slow
def test_no_command_reaches_another_chip(board, monkeypatch, command, fails):
    before = board.chip("cluster").codes
    restart_at_write(board, monkeypatch, 1 if command == "resync" else 2, fails)
    done = in_process.run([*COMMANDS[command], "--mount", str(board.mount)], input=PROFILE)
    assert done.returncode == fails, done.stderr
    if fails:
        assert board.chip("cluster").codes == before


def test_nor_does_trim(board):
    before = board.chip("cluster").codes
    with Terminal(*GAMMAFS, "trim", "cluster", "--mount", board.mount) as terminal:
        terminal.see("Enter keep")
        terminal.press(RIGHT, see="+1")
        board.restart()
        assert terminal.finish(CTRL_C) == 1
    assert board.chip("cluster").codes == before


@pytest.mark.parametrize("name", ["cluster", "iio:device0"])
def test_nor_does_the_library(board, name):
    before = board.chip("cluster").codes
    opened, device = open_board(board.mount), tree.Tree(board.mount).device(name)
    with contextlib.suppress(Failure), opened.restoring(name):
        opened.chip(name).set({"VCOM": "+1"})
        board.restart()
        opened.chip(name).set({"VCOM": "+1"})
        device.write("out_voltage0_raw", 1000)
        raise Failure("no")
    assert board.chip("cluster").codes == before


def test_a_chains_table_does_not_go_to_chips_that_have_changed_places(gammafs_factory):
    near, far = ("el5225", "a"), ("el5225", "b")
    board = gammafs_factory(spi(near, far))
    opened = tree.Tree(board.mount)
    change = Change(opened, [Setting(opened.device(n), 0, c) for n, c in (("a", 900), ("b", 100))])
    board.describe(spi(far, near))
    board.restart()
    with pytest.raises(Failure, match=r"now has the chips b a; nothing was written"):
        change.write()
    assert board.chip("a").codes == board.chip("b").codes == [512] * 10
