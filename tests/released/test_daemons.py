"""Earlier releases' daemons and commands, beside today's. This needs a clone with its history."""

import subprocess
import sys

import pytest

from gammafs import open_board
from tests.helpers.claims import Script, settled, trial
from tests.helpers.memory import (
    BOARD,
    calibrate,
    fit,
    info,
    notices,
    set_picture,
)
from tests.helpers.support import REPO, gammafs, refused

COMMITS = {"0.3.0": "3c9a9da", "0.4.0": "a6548b2"}
TODAY = "today"
pytestmark = [pytest.mark.gammafs(BOARD), pytest.mark.slow]


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    folders = {release: tmp_path_factory.mktemp("release") for release in COMMITS}
    for release, folder in folders.items():
        archive = subprocess.check_output(["git", "archive", COMMITS[release], "gammafs"], cwd=REPO)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folders | {TODAY: REPO}


@pytest.fixture
def chips(board):
    return [board.chip("tv"), board.chip("isl")]


@pytest.fixture
def change_to(board, chips, packages):
    """Restarts the daemon as another release, which must move no output."""

    def change_to(release):
        before = [(chip.codes, chip.moves) for chip in chips]
        board.env["PYTHONPATH"] = str(packages[release])
        board.restart()
        assert (board.mount / "own_error").exists() == (release != "0.3.0")
        assert (board.mount / "store_together").exists() == (release == TODAY)
        assert [(chip.codes, chip.moves) for chip in chips] == before

    return change_to


def test_an_upgrade_from_0_3_0_and_back_moves_no_output_and_loses_nothing(board, chips, change_to):
    change_to("0.3.0")
    board.reboot()
    for chip in chips:
        set_picture(chip)
    gammafs("store", board=board)
    for argv in (["preset"], ["store", "--serial", "SN1"], ["vcom", "tv", "--meter", "sim"]):
        assert "restart the daemon" in gammafs(*argv, board=board, status=1).stderr
    change_to(TODAY)
    assert [chip.read("eeprom_state") for chip in chips] == ["stored"] * 2
    for chip in chips:
        calibrate(board, chip.label, top=900).write("preset_store", "day")
    change_to("0.3.0")
    board.reboot()
    assert [chip.codes[0] for chip in chips] == [900, 900]
    assert ";" not in board.read("status")
    change_to(TODAY)
    assert [chip.read("preset") for chip in chips] == ["day"] * 2


@pytest.mark.parametrize(("writer", "reader"), [("0.4.0", TODAY), (TODAY, "0.4.0")])
def test_0_4_0_and_today_open_each_others_stores_whole(board, chips, change_to, writer, reader):
    def memory():
        files = "eeprom_state", "eeprom_info", "preset", "preset_available"
        return [chip.read(name) for chip in chips for name in files], board.read("status")

    change_to(writer)
    board.reboot()
    for top, argv in ((950, ["--verify"]), (900, ["--preset", "night"])):
        for chip in chips:
            set_picture(chip, top)
        gammafs("store", "--serial", "SN1", *argv, board=board)
    before = memory()
    change_to(reader)
    assert memory() == before
    board.reboot()
    assert [(chip.codes[0], chip.read("eeprom_state")) for chip in chips] == [(950, "stored")] * 2
    gammafs("preset", "night", board=board)
    assert memory() == before


def test_a_store_that_was_cut_short_under_0_4_0_stays_blank(board, change_to):
    change_to("0.4.0")
    chip = calibrate(board, "isl")
    chip.write("preset_store", "day")
    set_picture(chip, 900)
    chip.bus.set("fail_stores", 1)
    chip.bus.set("fail_after", 7)
    with refused("EIO"):
        chip.write("eeprom_store", 1)
    board.reboot()
    change_to(TODAY)
    assert (notices(board, "isl"), chip.read("preset_available")) == ({"blank", "torn"}, "day")
    assert info(board, "isl").keys() == {"TIME", "REFIN", "SERIAL"}


def test_a_guard_of_0_4_0_is_undone_after_the_upgrade(board, change_to):
    change_to("0.4.0")
    stored = calibrate(board, "isl").codes
    holder = Script(board, *trial("isl"))
    change_to(TODAY)
    holder.kill()
    assert settled(board)["isl"] == stored


@pytest.mark.parametrize("guarded_under", ["0.4.0", TODAY])
def test_a_guard_takes_back_no_store_that_0_3_0_made_meanwhile(board, change_to, guarded_under):
    change_to(guarded_under)
    chip, holder = board.chip("isl"), Script(board, *trial("isl", code=830))
    change_to("0.3.0")
    holder.kill()
    set_picture(chip)
    chip.write("eeprom_store", 1)
    change_to(TODAY)
    assert settled(board)["isl"] == chip.eeprom


def test_a_store_under_0_3_0_leaves_no_false_state_and_costs_no_preset(board, change_to):
    chip = calibrate(board, "isl")
    chip.write("preset_store", "day")
    change_to("0.3.0")
    set_picture(chip, 900)
    chip.write("eeprom_store", 1)
    set_picture(chip)
    change_to(TODAY)
    assert chip.read("eeprom_state") == "unknown"
    board.reboot()
    chip.write("eeprom_adopt", 1)
    assert (chip.read("eeprom_state"), chip.read("preset_available")) == ("stored", "day")


@pytest.mark.parametrize(("station", "unit"), [(TODAY, "0.4.0"), ("0.4.0", TODAY)])
def test_a_station_works_with_a_unit_of_the_other_release(
    board, chips, packages, change_to, station, unit
):
    def run(*argv, status=0):
        argv = [sys.executable, "-m", "gammafs", *argv, "--mount", board.mount]
        done = subprocess.run(argv, cwd=packages[station], capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr

    change_to(unit)
    board.reboot()
    assert "calibrate the unit" in run("doctor")
    assert "blank" in open_board(board.mount).chip("tv").notices
    for chip in chips:
        set_picture(chip)
    assert run("store", "--verify", "--serial", "SN1").count("verified") == 2
    run("store", "--preset", "day", "--verify")
    run("preset", "day")
    fit(board, [*range(900, 340, -40), 480])
    board.reboot()
    assert "presets are withheld" in run("preset")
    assert "sets that unit's presets aside" in run("store", "isl")
