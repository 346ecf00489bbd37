"""Restarts, reloads, late buses and removal."""

import contextlib
import json
import os
import shutil
import signal
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from gammafs.daemon.state.live import LiveState, current_boot
from gammafs.testing import Daemon
from tests.helpers.support import DATA, LABELS, all_codes, gammafs, i2c, refused, spi


def everything(board):
    """All that a panel could notice, and what the tree says of it."""
    chips = [board.chip(label) for label in os.listdir(board.mount / "by-label")]
    return [
        (chip.millivolts, chip.moves, chip.pins, chip.read("powerdown"), chip.read("gamma_table"))
        for chip in chips
    ]


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL])
def test_a_restart_moves_nothing(board, how):
    for label in LABELS.values():
        board.chip(label).write("out_voltage1_raw", 11)
    for label in ("lower", "monitor", "cluster"):
        board.chip(label).write("powerdown", 1)
    for label in ("upper", "lower", "tv"):
        board.chip(label).write("oscillator", "external")
    board.chip("tv").write("bandgap_trim", 3)
    before = everything(board)
    status = board.stop(how)
    if how != signal.SIGKILL:
        assert (status, os.listdir(board.mount)) == (0, [])
    board.start()
    assert everything(board) == before
    for chip in map(board.chip, ("upper", "lower", "tv")):
        assert chip.get("oscillator") == chip.read("oscillator") == "external"
    assert board.chip("tv").get("bandgap_trim") == "3"


def test_an_upgrade_from_live_state_version_1_moves_nothing(board):
    """The records are a release's output after these writes. They must never be regenerated."""
    for label, writes in {
        "upper": {"out_voltage3_raw": 700, "oscillator": "external"},
        "lower": {"out_voltage1_raw": 5, "powerdown": 1},
        "monitor": {"out_voltage9_raw": 9},
        "tv": {"out_voltage18_raw": 2000, "bandgap_trim": 9},
        "cluster": {"out_voltage2_raw": 1000},
        "mirror": {"out_voltage0_raw": 3, "powerdown": 1},
    }.items():
        for name, value in writes.items():
            board.chip(label).write(name, value)
    before = everything(board)
    board.stop()
    for name, record in json.loads((DATA / "live-v1.json").read_text()).items():
        body = current_boot().join(map(bytes.fromhex, record.values()))
        (board.runtime_dir / name).write_bytes(body + zlib.crc32(body).to_bytes(4, "little"))
    board.start()
    assert everything(board) == before
    assert board.chip("upper").get("oscillator") == "external"
    assert board.chip("tv").get("bandgap_trim") == "9"


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_restart_in_the_middle_of_a_store_leaves_the_chip_alone(board, how):
    chip = board.chip("mirror")
    chip.write("out_voltage0_raw", 5)
    with ThreadPoolExecutor() as pool:
        store = pool.submit(chip.write, "eeprom_store", 1)
        board.wait_until(lambda: chip.get("eeprom_cycles") == "1")
        board.restart(how)
    assert how == signal.SIGKILL or store.exception() is None
    assert (chip.codes[0], chip.eeprom[0], chip.pins) == (5, 5, {"wp": "low"})


def test_a_kill_in_the_middle_of_the_one_lsb_proof_is_undone(board):
    chip = board.chip("cluster")
    chip.bus.set("delay_ms", 500)
    with ThreadPoolExecutor() as pool:
        pool.submit(chip.write, "powerdown", 1)
        board.wait_until(lambda: chip.codes[0] == 1)
        board.restart(signal.SIGKILL)
    assert (chip.codes[0], chip.read("powerdown"), chip.millivolts[0]) == (0, "0", 0)


@pytest.mark.gammafs(spi(("el5225", "a")))
def test_live_state_of_another_boot_or_part_is_ignored(board):
    board.stop()
    record = LiveState(board.runtime_dir, b"another boot 123").open("a", "el5225", 14, 0)
    record.save([0, 0, 0, 0, *[7] * 10])
    record.close()
    board.start()
    assert board.chip("a").codes == [512] * 10
    board.chip("a").write("out_voltage0_raw", 7)
    board.describe(spi(("el5325a", "a")))
    board.restart()
    assert board.chip("a").codes == [512] * 12


def test_a_chain_table_is_recorded_for_all_its_chips_or_none(tmp_path, monkeypatch):
    live = LiveState(tmp_path, bytes(16))
    near, far = live.open("near", "el5225", 1, 0), live.open("far", "el5225", 1, 0)
    live.save_together({near: [1], far: [1]})
    monkeypatch.setattr(far, "save", lambda _: shutil.copytree(tmp_path, tmp_path / "at-kill"))
    live.save_together({near: [2], far: [2]})
    later = LiveState(tmp_path / "at-kill", bytes(16))
    assert [later.open(label, "el5225", 1, 0).load()[0] for label in ("near", "far")] == [
        (2,),
        (2,),
    ]


def test_two_daemons_cannot_drive_one_bus(board, tmp_path):
    second = Daemon(tmp_path, None, ["--simulate"])
    second.runtime_dir = board.runtime_dir
    with second:
        assert second.read("status").count("in use by another gammafs daemon") == 6
        assert os.listdir(second.mount / "devices") == []


@pytest.mark.parametrize("label", ["lower", "cluster"])
def test_removal_and_return(board, label):
    chip = board.chip(label)
    chip.write("out_voltage0_raw", 9)
    numbers, link = os.listdir(board.mount / "devices"), os.readlink(chip.path)
    held = [os.open(chip.path / name, os.O_RDWR) for name in ("out_voltage0_raw", "gamma_table")]
    os.read(held[1], 1)
    chip.bus.plug(False)
    board.wait_until(lambda: not chip.path.exists())
    assert os.path.basename(link) not in os.listdir(board.mount / "devices")
    assert (board.state(label), board.state("tv")) == ("waiting", "attached")
    if label == "lower":
        chip.power_cycle()
    chip.bus.plug()
    board.wait_until(lambda: board.read("status").count("attached") == 6)
    for descriptor in held:
        with refused("ENODEV"):
            os.read(descriptor, 10)
        with refused("ENODEV"):
            os.write(descriptor, b"1")
        os.close(descriptor)
    assert (os.listdir(board.mount / "devices"), os.readlink(chip.path)) == (numbers, link)
    assert (chip.read("out_voltage0_raw"), chip.codes[0]) == ("9", 9)


def test_a_late_bus_and_a_late_chip(board):
    board.bus("panel").plug(False)
    board.chip("mirror").set("present", 0)
    board.restart()
    assert os.listdir(board.mount / "by-label") == ["monitor", "tv", "cluster"]
    assert "mirror isl76534 iio:device5 waiting: " in board.read("status")
    assert "does not answer" in board.read("status")
    board.bus("panel").plug()
    board.chip("mirror").set("present", 1)
    board.wait_until(lambda: board.read("status").count("attached") == 6)
    assert os.listdir(board.mount / "devices") == [f"iio:device{n}" for n in range(6)]


BEFORE = spi(("el5225", "a"), ("el5525", "b"), keys='supply_gpio = "EN"') + i2c(
    ("c", ""), ("d", "address = 0x75")
)


@pytest.mark.gammafs(BEFORE)
def test_a_reload_disturbs_no_unchanged_chip(board):
    for label in "abcd":
        board.chip(label).write("out_voltage0_raw", 9)
    codes, moves = all_codes(board), [board.chip(label).moves for label in "abc"]
    with contextlib.ExitStack() as stack:
        held = {
            label: stack.enter_context(open(board.chip(label).path / "out_voltage0_raw", "rb", 0))
            for label in "abcd"
        }
        board.reload(
            spi(("el5225", "new"), name="other")
            + spi(("el5225", "a"), ("el5525", "b", "refh = 9\nrefl = 1"), keys='supply_gpio = "EN"')
            + i2c(("c", ""), keys="refresh_s = 60")
        )
        assert held["a"].read() == held["c"].read() == b"9\n"
        for label in "bd":
            with refused("ENODEV"):
                held[label].read()
    del codes["d"]
    assert "d: no longer described" in board.log
    assert all_codes(board) == {**codes, "new": [512] * 10}
    assert [board.chip(label).moves for label in "abc"] == moves
    assert board.chip("b").read("scale") == "7.812500000"
    assert os.readlink(board.chip("new").path) == "../devices/iio:device4"
    board.write("chains/bus/gamma_table", "3 " * 28)
    assert board.chip("b").codes == [3] * 18


@pytest.mark.gammafs(BEFORE)
def test_a_bad_config_is_refused_and_the_old_one_stays(board):
    board.reload(BEFORE.replace("el5525", "el9999"))
    assert "refused: the old config stays" in board.read("status")
    assert "el9999" in board.log
    board.chip("b").write("out_voltage0_raw", 9)
    assert board.chip("b").codes[0] == 9
    board.reload(BEFORE)
    assert "refused" not in board.read("status")


@pytest.mark.gammafs(spi(("el5225", "a")))
def test_a_chip_keeps_its_codes_under_a_new_bus_name(board):
    board.chip("a").write("out_voltage0_raw", 9)
    board.reload(spi(("el5225", "a"), name="moved"))
    board.wait_until(lambda: board.state("a") == "attached")
    assert board.chip("a").read("out_voltage0_raw") == "9"


def test_the_watchdog_is_fed_and_a_stop_is_announced(tmp_path):
    with Daemon(tmp_path, None, ["--simulate"], {"WATCHDOG_USEC": "300000"}) as daemon:
        daemon.wait_for_notice("WATCHDOG=1")
        daemon.process.terminate()
        daemon.wait_for_notice("STOPPING=1")
        assert daemon.process.wait() == 0


def test_a_mount_point_in_use_gets_one_line(board, tmp_path):
    (tmp_path / "file").touch()
    cases = {board.mount: "in use", tmp_path: "not empty", tmp_path / "file": "not a folder"}
    for path, why in cases.items():
        (line,) = gammafs("serve", path, "--simulate", status=1).stderr.splitlines()
        assert why in line
    assert board.state("upper") == "attached"


def test_bad_arguments_touch_nothing(tmp_path):
    mount = tmp_path / "mnt"
    for argv in (
        ["--group", "no such"],
        ["--state-dir", mount / "x"],
        ["--config", tmp_path / "x"],
    ):
        assert len(gammafs("serve", mount, "--simulate", *argv, status=2).stderr.splitlines()) == 1
    assert not mount.exists()


@pytest.mark.gammafs(spi(("el5225", "a"), keys='supply_gpio = "EN"'))
def test_a_chip_added_to_a_switched_chain(board):
    board.reload(spi(("el5225", "a"), ("el5225", "b"), keys='supply_gpio = "EN"'))
    board.chip("b").write("out_voltage0_raw", 9)
    assert board.chip("b").codes == [9] + [512] * 9
