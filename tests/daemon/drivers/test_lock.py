"""`eeprom_lock` keeps the factory's work from whoever may switch modes."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from gammafs import open_board
from gammafs.testing import Board
from tests.helpers.benches import new_panel
from tests.helpers.memory import BOARD, calibrate, fit, read_only, recalls, set_picture
from tests.helpers.panels import RIGS
from tests.helpers.support import DATA, gammafs, patched_board, refused
from tests.helpers.unit_rig import files_in

ISL, _, _ = RIGS
LATER_UNIT = "calibrate", "cluster", "--like", DATA / "calibration-v1.json", "--meter=sim"


@pytest.fixture
def unit(gammafs_factory):
    return gammafs_factory(BOARD)


@pytest.mark.parametrize("label", ["isl", "tv"])
def test_a_locked_chip_switches_and_recalls_and_stores_nothing(unit, label):
    chip = calibrate(unit, label)
    stored = chip.codes
    set_picture(chip, 900)
    said = gammafs("store", label, "--preset", "night", "--lock", board=unit).stdout
    assert said.endswith("The chips are locked.\n")
    unit.reboot()
    chip.write("preset", "night")
    files, moves = files_in(unit.state_dir), chip.moves
    for name, value in (
        ("eeprom_store", 1),
        ("store_eeprom", 1),
        ("eeprom_store_if", chip.codes),
        ("preset_store", "day"),
        ("preset_remove", "night"),
    ):
        with refused("EROFS"):
            chip.write(name, value)
        assert "are locked" in chip.read("last_error")
    assert "are locked" in gammafs("store", board=unit, status=1).stderr
    record = json.loads(gammafs("store", label, "--json", board=unit, status=1).stdout)
    assert record["chips"][0]["programmed"] is False
    assert (files_in(unit.state_dir), chip.moves, chip.read("eeprom_lock")) == (files, moves, "1")
    chip.write("eeprom_recall", 1)
    assert chip.codes == stored

    opened = open_board(unit.mount).chip(label)
    opened.lock(False)
    chip.write("preset_remove", "night")
    assert not opened.locked
    assert f"{label}: unlocked, asked by" in unit.log


def test_a_locked_unit_adopts_no_other_panel(unit):
    chip = calibrate(unit, "isl")
    chip.write("eeprom_lock", 1)
    fit(unit, range(900, 300, -40))
    before = recalls(chip)
    with refused("EROFS"):
        chip.write("eeprom_adopt", 1)
    assert (recalls(chip), chip.read("eeprom_info")) == (before, "none")


def test_a_lock_that_comes_with_a_restored_folder_holds_at_once(unit):
    chip = calibrate(unit, "isl")
    (unit.state_dir / "isl.lock").touch()
    with refused("EROFS"):
        chip.write("eeprom_adopt", 1)


def test_the_lock_lies_where_a_link_keeps_the_stored_codes(unit, tmp_path):
    (lasting := tmp_path / "data").mkdir()
    (unit.state_dir / "tv.json").symlink_to(lasting / "tv.json")
    gammafs("store", "tv", "--lock", board=unit)
    assert sorted(os.listdir(lasting)) == ["tv.json", "tv.lock"]


def test_a_store_that_fails_locks_nothing(unit):
    calibrate(unit, "isl").bus.set("fail_stores", 1)
    set_picture(unit.chip("isl"), 900)
    record = json.loads(gammafs("store", "--lock", "--json", board=unit, status=1).stdout)
    assert not record["locked"]
    assert {unit.chip(label).read("eeprom_lock") for label in ("isl", "tv")} == {"0"}


@pytest.mark.root
def test_a_lock_that_cannot_be_written_fails_the_command(unit):
    calibrate(unit, "isl")
    with read_only(unit.state_dir):
        unit.chip("isl").write("eeprom_lock", 0)
        done = gammafs("store", "isl", "--lock", board=unit, status=1)
    assert "isl is stored, but has no lock that lasts" in done.stderr


def test_a_lock_in_ram_fails_the_command(tmp_path):
    patch = "from gammafs.daemon.state.stored import StoredCodes as S\n"
    with patched_board(
        tmp_path, BOARD, patch + "S._is_in_ram = lambda _, *p: [1] * len(p)"
    ) as unit:
        done = gammafs("store", "isl", "--lock", board=unit, status=1)
    assert "has no lock that lasts: the state folder is in RAM" in done.stderr


@pytest.mark.root
def test_a_member_of_the_group_can_neither_lock_nor_unlock():
    def as_member(script):
        options = {"user": 65534, "group": 65534, "extra_groups": [], "capture_output": True}
        return subprocess.run(["sh", "-c", script], cwd=chip.path, **options).returncode

    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        board = Board(Path(folder), BOARD)
        board.args += ["--group", "65534"]
        with board:
            chip = board.chip("tv")
            os.seteuid(65534)
            try:
                done = gammafs("store", "tv", "--lock", board=board, status=2)
            finally:
                os.seteuid(0)
            assert "--lock: tv: eeprom_lock: permission denied; use sudo" in done.stderr
            chip.write("eeprom_lock", 1)
            assert as_member("echo 3 > out_voltage0_calibbias") == 0
            assert as_member(": > eeprom_lock") != 0
            (chip.path / "eeprom_lock").chmod(0o666)
            assert as_member("echo 0 > eeprom_lock") != 0
            assert chip.read("eeprom_lock") == "1"


def test_calibrate_locks_a_unit_and_refuses_a_locked_one_before_anything_moves(board):
    chip = board.chip("cluster")
    new_panel(board, ISL, 4, "va")
    assert "give --store" in gammafs(*LATER_UNIT, "--lock", board=board, status=2).stdout
    done = gammafs(*LATER_UNIT, "--store", "--preset=day", "--lock", "--json", board=board)
    assert json.loads(done.stdout)["locked"]
    assert done.stderr.endswith("kept as preset day, stored and verified, locked\n")
    moves = chip.moves
    for more in ("--store", "--preset=night"):
        done = gammafs(*LATER_UNIT, more, board=board, status=2)
        assert "input: cluster: its stored codes and presets are locked" in done.stdout
    assert chip.moves == moves


def test_preset_codes_has_each_preset_that_is_offered(unit):
    chip = calibrate(unit, "isl")
    assert chip.read("preset_codes") == "none"
    for name, top in (("night", 600), ("day", 950)):
        set_picture(chip, top)
        chip.write("preset_store", name)
    day, night = ([*range(top, top - 560, -40), 512] for top in (950, 600))
    assert chip.read("preset_codes").splitlines()[0] == f"day {' '.join(map(str, day))}"
    assert open_board(unit.mount).chip("isl").preset_codes() == {"day": day, "night": night}
    fit(unit, range(900, 300, -40))
    assert open_board(unit.mount).chip("isl").preset_codes() == {}
