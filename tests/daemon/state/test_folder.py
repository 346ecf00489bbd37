"""The daemon follows its state folder, and says when that will not last."""

import json
import shutil
import tempfile
from pathlib import Path

import pytest

from gammafs.daemon.state import mounts
from tests.helpers.memory import (
    BOARD,
    calibrate,
    fit,
    info,
    mounted,
    notices,
    set_picture,
)
from tests.helpers.support import gammafs, i2c, patched_board, refused, spi

TABLE = list(range(1000, 0, -100))
MID_SCALE = [512] * 10
# A simulated board takes its folder for lasting, unless it is told of a boot as a real one is.
AS_ON_A_UNIT = """
from gammafs.daemon.state.stored import StoredCodes
init = StoredCodes.__init__
StoredCodes.__init__ = lambda self, folder, boot, *more: init(self, folder, "this boot", *more)
"""


@pytest.fixture
def ram():
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        yield Path(folder)


@pytest.fixture
def disk():
    """Unlike /tmp, /var/tmp is never in RAM."""
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        yield Path(folder)


@pytest.fixture
def unit(kernel):
    """A daemon that is not simulated, and not yet started, with one SPI part."""
    daemon = kernel.serve(spi(("el5225", "a"), ("el5225", "b"), device=kernel.node()))
    yield daemon
    daemon.close()
    assert "Traceback" not in daemon.log


def table(unit, label="a"):
    return list(map(int, unit.read(f"by-label/{label}/gamma_table").split()))


def state(unit):
    return unit.read("by-label/a/eeprom_state")


def store(unit, *argv, status=0):
    unit.write("by-label/a/gamma_table", " ".join(map(str, TABLE)))
    return gammafs("store", "a", *argv, board=unit, status=status)


def power_cycle(unit):
    unit.stop()
    shutil.rmtree(unit.runtime_dir)
    unit.start()


def test_a_folder_in_ram_is_pointed_out_and_passes_no_verified_store(unit, ram):
    unit.state_dir = ram / "not yet made"
    unit.start()
    assert "volatile" in notices(unit, "a")
    assert (
        "on a partition that lasts" in gammafs("doctor", "--config", unit.config, board=unit).stdout
    )
    assert "warning: a: the state folder is in RAM" in store(unit).stderr
    assert state(unit) == "blank"
    assert "its codes will not last" in store(unit, "--verify", status=1).stderr
    assert "warning" in store(unit, "--preset", "day").stderr
    assert "day will not last" in store(unit, "--preset", "day", "--verify", status=1).stderr
    assert "a power cut loses" in unit.log


@pytest.mark.root
@pytest.mark.parametrize("is_in_ram", [True, False])
def test_an_overlay_lasts_as_its_upper_layer_does(unit, ram, disk, is_in_ram):
    upper, lower = (ram, disk) if is_in_ram else (disk, ram)
    for name in ("up per", "work"):
        (upper / name).mkdir()
    layers = f"lowerdir={lower},upperdir={upper}/up per,workdir={upper}/work"
    with mounted(unit.state_dir, "-t", "overlay", "-o", layers, "overlay"):
        unit.start()
        store(unit, "--verify", status=int(is_in_ram))
        assert ("volatile" in notices(unit, "a"), state(unit) == "blank") == (is_in_ram,) * 2


def test_a_ram_disk_is_in_ram_and_a_hidden_mount_does_not_count(tmp_path, monkeypatch):
    (tmp_path / "table").write_text(
        "1 1 8:1 / / ro - squashfs /dev/root ro\n"
        "2 1 0:2 / /data/state rw - tmpfs tmpfs rw\n"
        "3 1 8:2 / /data rw - ext4 /dev/mmcblk0p3 rw\n"
        "4 1 252:0 / /fast\\040disk rw shared:1 - ext4 /dev/zram0 rw\n"
    )
    monkeypatch.setattr(mounts, "MOUNTINFO", tmp_path / "table")
    paths = map(Path, ("/data/state/a.json", "/fast disk/a.json", "/fast"))
    assert mounts.is_in_ram(*paths) == [False, True, False]


@pytest.mark.parametrize(
    ("argv", "status"), [(["--store"], 0), (["--store", "--preset", "day"], 1)]
)
@pytest.mark.slow
def test_calibrate_passes_an_eeprom_but_no_preset_in_ram(tmp_path, ram, argv, status):
    board = patched_board(tmp_path, None, AS_ON_A_UNIT)
    board.state_dir = ram
    with board:
        argv = ["cluster", "--taps", "0,16,64,128,192,240,255", "--meter", "sim", *argv]
        board.chip("cluster").write(
            "gamma_table", [950, 890, 830, 780, 720, 650, 560, 460, 370, 300, 240, 190, 130, 70]
        )
        record = json.loads(
            gammafs("calibrate", *argv, "--json", board=board, status=status).stdout
        )
        assert "will not last" in record["error"] if status else record["ok"]


def test_a_simulated_board_lasts_in_ram(ram):
    with patched_board(ram, BOARD, "") as board:
        set_picture(board.chip("tv"))
        assert "warning" not in gammafs("store", "tv", "--verify", board=board).stderr


def test_a_file_that_is_a_link_out_of_ram_is_written_through(unit, ram, disk):
    unit.state_dir = ram
    (ram / "a.json").symlink_to(disk / "kept.json")
    unit.start()
    for _ in range(2):
        unit.write("by-label/a/out_voltage0_raw", 1)
        store(unit, "--verify")
    assert ((ram / "a.json").is_symlink(), state(unit)) == (True, "stored")
    assert json.loads((disk / "kept.json").read_text())["codes"] == TABLE
    assert [path.name for path in disk.iterdir()] == ["kept.json"]


def test_a_link_to_a_folder_that_is_not_there_fails_a_store(unit, disk):
    unit.state_dir.symlink_to(disk / "partition/gammafs")
    unit.start()
    assert "which is not there" in store(unit, status=1).stderr
    assert list(disk.iterdir()) == []


@pytest.mark.root
@pytest.mark.parametrize("is_linked", [False, True])
def test_a_late_mount_brings_the_codes_to_a_chip_that_has_only_defaults(unit, disk, is_linked):
    point = disk / "point" if is_linked else unit.state_dir
    if is_linked:
        unit.state_dir.symlink_to(point / "gammafs")
    (disk / "partition/gammafs").mkdir(parents=True)
    with mounted(point, "--bind", disk / "partition"):
        unit.start()
        unit.write("chains/bus/gamma_table", " ".join(map(str, TABLE * 2)))
        gammafs("store", board=unit)
        gammafs("store", "--preset", "day", board=unit)
    power_cycle(unit)
    assert (table(unit), state(unit)) == (MID_SCALE, "blank")
    unit.write("by-label/b/out_voltage0_raw", 7)
    unit.restart()
    with mounted(point, "--bind", disk / "partition"):
        unit.wait_until(lambda: table(unit) == TABLE)
        unit.wait_until(lambda: unit.read("chains/bus/preset_available") == "day")
        assert (state(unit), table(unit, "b")) == ("stored", [7, *MID_SCALE[1:]])
    unit.wait_until(lambda: unit.read("by-label/a/preset_available") == "none")
    assert (table(unit), state(unit)) == (TABLE, "blank")


@pytest.mark.gammafs(BOARD)
@pytest.mark.parametrize("step", ["reload", "restart"])
def test_a_copy_of_the_folder_is_a_whole_backup(board, tmp_path, step):
    chips = [calibrate(board, label) for label in ("tv", "isl")]
    gammafs("store", "--preset", "day", board=board)
    codes = [chip.codes for chip in chips]
    for path in list(board.state_dir.glob("*.*")):
        shutil.move(path, tmp_path)
    assert chips[0].read("eeprom_state") == "blank"
    board.reboot()
    assert chips[0].codes != codes[0]
    shutil.copytree(tmp_path, board.state_dir, dirs_exist_ok=True)
    getattr(board, step)()
    assert [chip.codes for chip in chips] == codes
    for chip in chips:
        assert (chip.read("eeprom_state"), chip.read("preset")) == ("stored", "day")
        assert info(board, chip.label)["SERIAL"] == "SN1"


@pytest.mark.gammafs(BOARD)
@pytest.mark.parametrize("is_another", [False, True])
def test_a_store_heeds_files_that_were_put_back_without_a_reload(board, tmp_path, is_another):
    chip = calibrate(board, "isl")
    chip.write("preset_store", "day")
    for path in list(board.state_dir.glob("isl.*")):
        shutil.move(path, tmp_path)
    if is_another:
        fit(board, [*chip.codes[:14], 400])
    board.reboot()
    shutil.copytree(tmp_path, board.state_dir, dirs_exist_ok=True)
    set_picture(chip, 900)
    chip.write("eeprom_store", 1)
    found = info(board, "isl").get("SERIAL"), chip.read("preset_available")
    assert found == ((None, "none") if is_another else ("SN1", "day"))


FAILING_SYNC = """
import os, stat
def fsync(descriptor, fsync=os.fsync):
    if stat.S_ISDIR(os.fstat(descriptor).st_mode) and os.path.exists(__file__ + ".on"):
        raise OSError(5, os.strerror(5))
    fsync(descriptor)
os.fsync = fsync
"""


def test_neither_table_reads_stored_while_the_folder_cannot_be_synced(tmp_path):
    with patched_board(tmp_path, BOARD, FAILING_SYNC) as board:
        chip = calibrate(board, "tv")
        (switch := tmp_path / "sitecustomize.py.on").touch()
        set_picture(chip, 900)
        with refused("EIO"):
            chip.write("eeprom_store", 1)
        for top in (900, 950):
            set_picture(chip, top)
            assert chip.read("eeprom_state") == "unknown"
            board.restart()
        assert (chip.read("eeprom_state"), notices(board, "tv")) == ("unknown", {"unconfirmed"})
        switch.unlink()
        assert chip.read("eeprom_state") == "changed"
        board.reboot()
        assert (chip.codes[0], chip.read("eeprom_state")) == (900, "stored")


@pytest.mark.root
def test_presets_in_an_overlays_lower_layer_are_set_aside_for_a_new_panel(gammafs_factory, disk):
    board = gammafs_factory(i2c(("isl", "")))
    chip = calibrate(board, "isl")
    chip.write("preset_store", "day")
    board.stop()
    for name in ("upper", "work"):
        (disk / name).mkdir()
    shutil.move(board.state_dir, disk / "lower")
    layers = f"lowerdir={disk}/lower,upperdir={disk}/upper,workdir={disk}/work,redirect_dir=off"
    with mounted(board.state_dir, "-t", "overlay", "-o", layers, "overlay"):
        board.reboot()
        chip.swap()
        set_picture(chip, 900)
        chip.write("preset_store", "night")
        assert chip.read("preset_available") == "night"
        assert (board.state_dir / "isl.presets.kept-1/day.json").exists()
        board.stop()
