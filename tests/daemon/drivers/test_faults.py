"""Hung and failing buses, loopback and refresh."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.helpers.support import SHAPES, all_codes, i2c, refused, sent, spi

PAIR = [("el5525", "a"), ("el5225", "b")]


@pytest.mark.gammafs(
    spi(*[("el5525", f"c{n}") for n in range(12)])
    + i2c(("x", ""), ("y", "address = 0x75"))
    + spi(("el5225", "free"), name="other")
)
def test_hung_buses_hold_up_nobody_else_and_recover(board):
    before, free = all_codes(board), board.chip("free")
    # The kernel admits one writer to a file at a time, so it takes many files to fill the daemon.
    files = [(f"c{n}", channel) for n in range(12) for channel in range(18)]
    files += [(label, channel) for label in "xy" for channel in range(15)]
    with board.bus("bus").hung(), board.bus("wire").hung(), ThreadPoolExecutor(400) as pool:
        writes = [
            pool.submit(board.write, f"by-label/{label}/out_voltage{channel}_raw", 7)
            for label, channel in files + files[:100]
        ]
        board.wait_until(lambda: board.read("buses/bus/transfers") == "2")
        for code in range(10):
            free.write("out_voltage0_raw", code)
            assert board.read("status")
            assert len(os.listdir(board.chip("c0").path)) > 50
        assert not any(write.done() for write in writes), "all that came before any timeout"
        assert {write.exception().errno for write in writes} == {errno.ETIMEDOUT}

        assert (board.state("c5"), board.state("y")) == ("failing", "failing")
        for label in ("c5", "y"):
            with refused("ETIMEDOUT"):
                board.chip(label).write("out_voltage0_raw", 7)
            assert "stuck in an earlier transfer" in board.chip(label).read("last_error")
    board.wait_until(lambda: "failing" not in board.read("status"))
    assert all_codes(board) == {**before, "free": [9] + [512] * 9}
    board.chip("c5").write("out_voltage0_raw", 7)
    assert board.chip("c5").codes[0] == 7


@pytest.mark.parametrize(("label", "part"), [("upper", "el5525"), ("mirror", "isl76534")])
@pytest.mark.parametrize("lasting", [False, True])
def test_a_table_cut_short_is_rolled_back(board, label, part, lasting):
    chip, before = board.chip(label), all_codes(board)
    table, moves = chip.read("gamma_table"), chip.moves
    chip.bus.fail(1, after=5)
    if lasting:
        chip.bus.set("delay_ms", 500)
    with ThreadPoolExecutor() as pool:
        write = pool.submit(chip.write, "gamma_table", [7] * SHAPES[part][0])
        if lasting:
            board.wait_until(lambda: chip.moves > moves)
            chip.bus.fail(-1)
        assert write.exception().errno == errno.EIO
    if lasting:
        assert (chip.codes[:5], board.state(label)) == ([7] * 5, "failing")
        chip.bus.heal()
        board.wait_until(lambda: board.state(label) == "attached")
    assert (all_codes(board), chip.read("gamma_table")) == (before, table)
    assert (chip.moves, chip.read("repairs")) == (moves + 10, "1")


def test_a_rollback_spares_a_panel_swapped_in_meanwhile(board):
    chip = board.chip("cluster")
    chip.write("out_voltage14_raw", 600)
    chip.set("present", 0)
    with refused("EIO"):
        chip.write("out_voltage14_raw", 601)
    chip.swap()
    chip.set("present", 1)
    board.wait_until(lambda: board.state("cluster") == "attached")
    assert chip.codes[14] == 512


def test_a_garbled_isl76534_write_is_caught_and_undone(board):
    chip = board.chip("cluster")
    chip.bus.set("garble", 1)
    with refused("EIO"):
        chip.write("out_voltage0_raw", 700)
    assert chip.codes[0] == 0
    assert "read back wrong" in chip.read("last_error")


def test_a_failed_change_of_settings_leaves_no_trace(board):
    chip = board.chip("tv")
    chip.bus.fail(1, after=20)
    with refused("EIO"):
        chip.write("oscillator", "external")
    assert chip.get("oscillator") == chip.read("oscillator") == "internal"
    chip.write("powerdown", 1)
    chip.bus.fail(1)
    with refused("EIO"):
        chip.write("powerdown", 0)
    assert (chip.read("powerdown"), chip.pins["supply"]) == ("1", "low")


def test_counters(board):
    def counters():
        return [
            int(board.read(f"buses/panel/{name}")) for name in ("transfers", "errors", "retries")
        ]

    assert counters() == [1, 0, 0]
    board.chip("upper").write("gamma_table", [1] * 18)
    assert counters() == [2, 0, 0]
    board.bus("panel").fail(2)
    with refused("EIO"):
        board.chip("upper").write("out_voltage0_raw", 2)
    board.wait_until(lambda: board.state("upper") == "attached")
    assert counters() == [5, 2, 2]


def test_refusals_do_not_flood_the_log(board):
    for _ in range(500):
        with refused("EINVAL"):
            board.chip("upper").write("out_voltage0_raw", "x")
    assert 0 < board.log.count("not a whole number") < 100


@pytest.mark.gammafs(spi(*PAIR, keys="loopback = true"))
@pytest.mark.parametrize("extra", [-2, -1, 1, 62])
def test_loopback_refuses_another_length_and_latches_no_probe_word(board, extra):
    bus, moves = board.bus("bus"), board.chip("a").moves
    bus.set("extra_chips", extra)
    board.restart()
    assert f"measured {2 + extra} chips, but 2 are described" in board.read("status")
    assert os.listdir(board.mount / "devices") == []
    assert set(bus.get("latched").split()) <= {"0200", "none"}, "only OUTA = 512"
    bus.set("extra_chips", 0)
    board.wait_until(lambda: board.state("a") == "attached")
    assert board.chip("a").moves == moves


@pytest.mark.gammafs(spi(*PAIR, keys="loopback = true"))
@pytest.mark.parametrize(("fault", "value"), [("garble", 1), ("echo", 0), ("extra_chips", 1)])
def test_loopback_checks_every_echo(board, fault, value):
    bus, chip = board.bus("bus"), board.chip("a")
    healthy = bus.get(fault)
    bus.set(fault, value)
    with refused("EIO"):
        chip.write("out_voltage0_raw", 0)
    assert "echo" in chip.read("last_error")
    bus.set(fault, healthy)
    board.wait_until(lambda: board.state("a") == "attached")
    assert chip.codes == [512] * 18


@pytest.mark.gammafs(spi(*PAIR, keys="loopback = true"))
def test_loopback_without_miso(board):
    board.bus("bus").set("echo", 0)
    board.restart()
    assert "no echo on MISO" in board.read("status")


@pytest.mark.gammafs(
    spi(("el5225", "a", 'oscillator = "external"'), keys="refresh_s = 0.05")
    + i2c(("b", "refin = 10"), keys="refresh_s = 0.05")
)
def test_refresh_heals_an_upset_and_never_programs(board):
    a, b = board.chip("a"), board.chip("b")
    b.write("out_voltage0_raw", 9)
    b.bus.clear_trace()
    board.wait_until(lambda: len(b.bus.trace) > 2)
    assert sent(b.bus) == [], "a chip that compares equal is only read"
    b.write("powerdown", 1)
    before = all_codes(board)
    a.power_cycle()
    b.power_cycle()
    board.wait_until(lambda: all_codes(board) == before and b.read("repairs") == "1")
    assert (a.get("oscillator"), b.millivolts[0], b.get("eeprom_cycles")) == ("external", None, "0")
