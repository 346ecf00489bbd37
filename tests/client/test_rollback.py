"""`Outputs`, which puts codes back for the commands and the library."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from gammafs.client import outputs as module
from gammafs.client import tree
from gammafs.client.outputs import Outputs
from gammafs.errors import Failure, NotRestored, Rollback, rollback_of
from tests.helpers.support import all_codes, gammafs, i2c, sent, spi

PROFILE = "device,channel,code\ntv,V1,9\ncluster,V1,9\nmirror,V1,9\n"


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(module, "_RESTORE_GAP_S", 0)


def outputs_of(board, *labels):
    return Outputs(tree.Tree(board.mount).devices(labels))


def move_then(outputs, mishap):
    with outputs:
        outputs.set({output: code ^ 1 for output, code in outputs.start.items()})
        mishap()


def raising(error):
    def mishap():
        raise error

    return mishap


def after_each_write(monkeypatch, action):
    write = tree.write
    monkeypatch.setattr(tree, "write", lambda path, value: (write(path, value), action()))


@pytest.mark.parametrize("kind", [Failure, ValueError, KeyboardInterrupt, SystemExit])
def test_any_exception_puts_the_codes_back_and_says_so(shared_board, kind):
    before = all_codes(shared_board)
    with pytest.raises(kind, match="the earlier codes are back") as caught:
        move_then(outputs_of(shared_board, "upper", "cluster"), raising(kind("no")))
    assert rollback_of(caught.value) is Rollback.DONE
    assert all_codes(shared_board) == before


def test_a_block_that_ends_well_keeps_its_codes(shared_board):
    outputs = outputs_of(shared_board, "tv")
    move_then(outputs, lambda: None)
    assert shared_board.chip("tv").codes == [code ^ 1 for code in outputs.start.values()]


def test_it_works_off_the_main_thread(shared_board):
    before = all_codes(shared_board)
    with ThreadPoolExecutor() as pool:
        job = pool.submit(move_then, outputs_of(shared_board, "tv"), raising(Failure("no")))
    assert str(job.exception()) == "no; the earlier codes are back"
    assert all_codes(shared_board) == before


@pytest.mark.parametrize("first", ["signal", "failure"])
def test_signals_wait_for_the_rollback_and_are_not_lost(shared_board, monkeypatch, first):
    def mishap():
        after_each_write(monkeypatch, lambda: signal.raise_signal(signal.SIGINT))
        if first == "signal":
            signal.raise_signal(signal.SIGTERM)
        raise Failure("no")

    before, handler = all_codes(shared_board), signal.getsignal(signal.SIGTERM)
    with pytest.raises(KeyboardInterrupt, match="the earlier codes are back"):
        move_then(outputs_of(shared_board, "upper"), mishap)
    assert all_codes(shared_board) == before
    assert signal.getsignal(signal.SIGTERM) == handler


def test_a_script_keeps_its_own_handler_and_can_be_interrupted_twice(shared_board):
    seen = []
    earlier = signal.signal(signal.SIGHUP, lambda number, frame: seen.append(number))
    try:
        with outputs_of(shared_board, "tv"):
            signal.raise_signal(signal.SIGHUP)
            for _ in range(2):
                with pytest.raises(KeyboardInterrupt):
                    signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGHUP, earlier)
    assert seen == [signal.SIGHUP]


def test_nested_blocks_give_one_verdict(shared_board):
    def inner():
        with outputs_of(shared_board, "tv"):
            raise Failure("no")

    with pytest.raises(Failure, match=r"^no; the earlier codes are back$"):
        move_then(outputs_of(shared_board, "upper"), inner)


def test_a_dead_bus_does_not_keep_other_chips_from_going_back(board):
    def mishap():
        board.bus("i2c-1").fail(-1)
        raise KeyboardInterrupt

    before = board.chip("tv").codes
    with pytest.raises(NotRestored, match=r"^interrupted; NOT RESTORED: cluster") as caught:
        move_then(outputs_of(board, "cluster", "tv"), mishap)
    assert isinstance(caught.value.__cause__, KeyboardInterrupt)
    assert board.chip("tv").codes == before


@pytest.mark.gammafs(spi(("el5225", "a", 'order = "descending"')) + i2c(("b", "")))
@pytest.mark.parametrize(("label", "falls"), [("a", True), ("b", False)])
def test_no_output_passes_its_neighbour_there_or_back(board, monkeypatch, label, falls):
    outputs, tables = outputs_of(board, label), []
    (device,) = outputs.devices
    count = device.gamma_channels
    wanted = sorted([900, 900, 700, 700, *[100] * (count - 4)], reverse=falls)

    def there_and_back():
        with outputs:
            outputs.set({(device, n): code for n, code in enumerate(wanted)})
            raise Failure("no")

    after_each_write(monkeypatch, lambda: tables.append(board.chip(label).codes[:count]))
    with pytest.raises(Failure):
        there_and_back()
    assert len(tables) == 2 * count + (label == "a")  # An SPI chip is then sent them all.
    assert tables == [sorted(table, reverse=falls) for table in tables]


@pytest.mark.root
def test_a_user_who_may_not_write_is_told_that_nothing_was_written(shared_board, monkeypatch):
    def as_nobody(path, value, write=tree.write):
        os.seteuid(65534)
        try:
            write(path, value)
        finally:
            os.seteuid(0)

    outputs = outputs_of(shared_board, "tv")
    monkeypatch.setattr(tree, "write", as_nobody)
    with pytest.raises(Failure, match=r"permission denied.*; nothing was written$"):
        move_then(outputs, lambda: None)
    assert not outputs.touched
    done = gammafs("apply", "-", board=shared_board, input=PROFILE, status=1)
    assert done.stderr.endswith("or use sudo; nothing was written\n")


def test_signals_in_the_middle_of_a_slow_write_leave_nothing_behind(board, tmp_path):
    (path := tmp_path / "p.csv").write_text(PROFILE)
    before = all_codes(board)
    board.bus("i2c-1").set("delay_ms", 100)
    argv = [sys.executable, "-m", "gammafs", "apply", path, "--mount", board.mount]
    with subprocess.Popen(argv, stderr=subprocess.PIPE, text=True) as apply:
        board.wait_until(lambda: board.chip("cluster").codes[0] == 9)
        apply.send_signal(signal.SIGTERM)
        apply.send_signal(signal.SIGINT)
        assert apply.stderr.read() == "gammafs: interrupted; the earlier codes are back\n"
    assert all_codes(board) == before


@pytest.mark.gammafs(i2c(("a", "refin = 10.24\nlimits = { OUT1 = [1, 6] }")))
def test_a_code_that_neither_limits_nor_eeprom_allow_is_not_claimed_to_be_back(board):
    def set_then_fail(outputs):
        with outputs:
            outputs.set(dict.fromkeys(outputs.start, 300))
            raise Failure("no")

    board.chip("a").upset([900, 7, *[0] * 12, 512])
    with pytest.raises(NotRestored, match=r"^no; NOT RESTORED: a: out_voltage0_raw"):
        set_then_fail(outputs_of(board, "a"))
    assert board.chip("a").codes[1:] == [7, *[0] * 12, 512]


def test_a_blank_chip_gives_a_picture_once_it_is_set(shared_board):
    shared_board.chip("monitor").write("gamma_table", [512] * 10)
    outputs = outputs_of(shared_board, "monitor")
    with pytest.raises(Failure, match="gives no picture"):
        outputs.check_picture()
    outputs.set({(outputs.devices[0], 0): 900})
    outputs.check_picture()


BLANK_OUTSIDE_LIMITS = i2c(("cluster", "refin = 14.75\nlimits = { VCOM = [6.9, 7.3] }"))


@pytest.mark.gammafs(BLANK_OUTSIDE_LIMITS)
def test_a_new_chip_goes_back_to_codes_outside_its_limits(board):
    """No write can take it there. Its EEPROM can, and what was set since is then set again."""
    chip = board.chip("cluster")
    chip.write("out_voltage0_raw", 900)
    outputs = outputs_of(board, "cluster")
    (device,) = outputs.devices
    outputs.set({(device, 0): 800, (device, 14): 490})
    assert outputs.restore() is None
    assert chip.codes == [900, *[0] * 13, 512]


@pytest.mark.gammafs(BLANK_OUTSIDE_LIMITS)
def test_no_recall_is_made_while_those_codes_have_not_moved(board):
    chip = board.chip("cluster")
    outputs = outputs_of(board, "cluster")
    outputs.set({(outputs.devices[0], 0): 800})
    chip.bus.clear_trace()
    assert outputs.restore() is None
    assert "00 06" not in sent(chip.bus)


@pytest.mark.gammafs(BLANK_OUTSIDE_LIMITS)
@pytest.mark.parametrize("command", ["store", "save"])
def test_a_vcom_outside_its_limits_is_warned_of(board, command):
    board.chip("cluster").write("gamma_table", range(950, 50, -65))
    assert "VCOM holds 512, outside its 480 to 506" in gammafs(command, board=board).stderr


def test_sigquit_puts_the_codes_back(board):
    script = """if True:
        import gammafs, os, signal, sys
        board = gammafs.open_board(sys.argv[1])
        with board.restoring("tv"):
            board.chip("tv").set_code("VCOM", 7)
            os.kill(os.getpid(), signal.SIGQUIT)
    """
    before = all_codes(board)
    subprocess.run([sys.executable, "-c", script, board.mount], capture_output=True)
    assert all_codes(board) == before


def test_apply_says_when_there_is_no_vcom_to_set(board):
    assert "no VCOM row" in gammafs("apply", "-", "--vcom", board=board, input=PROFILE).stderr
