"""A store is whole, or is reported as cut short: for one chip, and for several as one."""

import signal
import subprocess
import sys

import pytest

from tests.helpers.memory import (
    BOARD,
    calibrate,
    info,
    notices,
    reboot_the_host_alone,
    set_picture,
)
from tests.helpers.support import all_codes, gammafs, i2c, patched_board, refused, spi

PAIR = spi(("el5225", "a"), name="one") + spi(("el5225", "b"), name="two")
pytestmark = pytest.mark.gammafs(BOARD)
# The daemon dies at the sync whose number is in a file, as it does when the power is cut.
DIES_AT_A_SYNC = """
import os, pathlib
def fsync(descriptor, fsync=os.fsync, file=pathlib.Path(__file__ + ".left")):
    if file.exists():
        if not (left := int(file.read_text())):
            os.kill(os.getpid(), 9)
        file.write_text(str(left - 1))
    fsync(descriptor)
os.fsync = fsync
"""


def cut_short(chip, registers=7):
    chip.bus.set("fail_stores", 1)
    chip.bus.set("fail_after", registers)
    with refused("EIO"):
        chip.write("eeprom_store", 1)


@pytest.mark.parametrize("before", ["nothing", "another panel", "a store that left no copy"])
@pytest.mark.slow
def test_a_first_store_that_was_cut_short_is_blank(board, before):
    chip = board.chip("isl")
    if before != "nothing":
        calibrate(board, "isl")
    if before == "another panel":
        chip.swap()
    elif before != "nothing":
        (board.state_dir / "isl.json").unlink()
        board.reboot()
    set_picture(chip, 900)
    cut_short(chip)
    board.reboot()
    assert (chip.codes[6], chip.codes[7] == 620) == (660, False)
    for _ in range(2):
        assert (chip.read("eeprom_state"), "torn" in notices(board, "isl")) == ("blank", True)
        assert "write its codes again" in gammafs("store", "isl", board=board, status=1).stderr
        chip.write("eeprom_recall", 1)
    set_picture(chip, 900)
    chip.write("eeprom_store", 1)
    assert (chip.read("eeprom_state"), notices(board, "isl") - {"moved-aside"}) == ("stored", set())


def test_a_refused_store_leaves_a_sound_unit_sound(board):
    chip = calibrate(board, "isl")
    with refused("ECANCELED"):
        chip.write("eeprom_store_if", [*chip.codes[:14], 400])
    chip.write("out_voltage14_raw", 400)
    reboot_the_host_alone(board)
    assert (chip.read("eeprom_state"), "torn" in notices(board, "isl")) == ("unknown", False)
    chip.write("eeprom_recall", 1)
    assert (chip.read("eeprom_state"), notices(board, "isl")) == ("stored", set())


@pytest.mark.parametrize(
    ("config", "argv", "endings"),
    [
        (PAIR, [], {"old", "new"}),
        (PAIR, ["--preset", "day"], {"old", "new"}),
        (spi(("el5225", "a")) + i2c(("b", "")), [], {"old", "blank", "new"}),
    ],
    ids=["files", "presets", "a file and an EEPROM"],
)
@pytest.mark.slow
def test_a_power_cut_at_any_sync_of_a_pairs_store(tmp_path, config, argv, endings):
    def set_pictures(top):
        for chip in chips:
            set_picture(chip, top)

    with patched_board(tmp_path, config, DIES_AT_A_SYNC) as board:
        chips, found = [board.chip("a"), board.chip("b")], set()
        countdown = tmp_path / "sitecustomize.py.left"
        for syncs in range(100):
            set_pictures(950)
            gammafs("store", *argv, board=board)
            set_pictures(900)
            countdown.write_text(str(syncs))
            store = [sys.executable, "-m", "gammafs", "store", *argv, "--mount", board.mount]
            is_whole = subprocess.run(store, capture_output=True).returncode == 0
            countdown.unlink()
            board.reboot()
            if argv:
                gammafs("preset", "day", board=board)
            elif "blank" in (states := {chip.read("eeprom_state") for chip in chips}):
                assert (states, notices(board, "a")) == ({"blank"}, {"blank", "torn"})
                found.add("blank")
                continue
            tops = tuple(chip.codes[0] for chip in chips)
            found.add({(950, 950): "old", (900, 900): "new"}[tops])
            if is_whole:
                assert tops == (900, 900)
                break
        assert found == endings


@pytest.mark.parametrize("full_for", ["tv", "isl"])
def test_a_disk_that_fills_between_two_chips_leaves_both_old(board, full_for):
    chips = [calibrate(board, label) for label in ("tv", "isl")]
    (board.state_dir / f".{full_for}.draft").mkdir()
    for chip in chips:
        set_picture(chip, 900)
    gammafs("store", board=board, status=1)
    board.reboot()
    assert [(chip.codes[0], chip.read("eeprom_state")) for chip in chips] == [(950, "stored")] * 2


def test_a_later_store_of_one_chip_ends_the_cut_for_that_chip_alone(board):
    tv, isl = (calibrate(board, label) for label in ("tv", "isl"))
    isl.bus.set("fail_stores", 1)
    isl.bus.set("fail_after", 3)
    set_picture(isl, 900)
    assert "cut short" in gammafs("store", board=board, status=1).stderr
    board.reboot()
    assert [chip.read("eeprom_state") for chip in (tv, isl)] == ["blank", "blank"]
    tv.write("eeprom_store", 1)
    assert [chip.read("eeprom_state") for chip in (tv, isl)] == ["stored", "blank"]


def test_the_file_stores_chips_from_a_shell(board):
    tv, isl = board.chip("tv"), board.chip("isl")
    set_picture(isl)
    script = 'printf "tv:\\nSERIAL=SN9\\nisl: %s\\nstore%s\\n" "$0" "$1" > store_together'
    for preset in ("", " day"):
        codes = " ".join(map(str, isl.codes))
        subprocess.run(["bash", "-ec", script, codes, preset], cwd=board.mount, check=True)
    for chip in (tv, isl):
        assert (chip.read("eeprom_state"), chip.read("preset")) == ("stored", "day")
    assert (info(board, "tv")["SERIAL"], "SERIAL" in info(board, "isl")) == ("SN9", False)


def test_a_bad_list_stores_nothing(board):
    for text, (error, why) in {
        "store": ("EINVAL", "a label and a colon"),
        "SERIAL=1\ntv:\nstore": ("EINVAL", "a label and a colon"),
        "tv isl\nstore": ("EINVAL", "a label and a colon"),
        "tv:\nlost:\nstore": ("EINVAL", "no attached chip is called 'lost'"),
        "tv:\ntv:\nstore": ("EINVAL", "listed twice"),
        "tv: 1 2\nstore": ("EINVAL", "give all 19 codes"),
        "tv:\nTIME=1\nstore": ("EINVAL", "at most once"),
        "tv:\nstore\nisl:": ("EINVAL", "comes after the line store"),
        "tv:\nisl:\nstore ../day": ("EINVAL", "no name for a preset"),
        f"tv:\nisl: {'7 ' * 15}\nstore": ("ECANCELED", "isl: OUT1 is 0, but 7 is expected"),
    }.items():
        with refused(error):
            board.write("store_together", text)
        assert why in board.read("last_error")
    with open(board.mount / "store_together", "wb", 0) as file:
        file.write(b"tv:\n")
        for line in (b"lost:\n", b"store\n"):
            with refused("EINVAL"):
                file.write(line)
    board.write("store_together", "tv:")
    assert list(board.state_dir.glob("*.*")) == []


@pytest.mark.gammafs(PAIR)
def test_a_switch_that_is_killed_between_two_buses_is_undone(board):
    chips = [board.chip("a"), board.chip("b")]
    for name, top in (("day", 950), ("night", 900)):
        for chip in chips:
            set_picture(chip, top)
        gammafs("store", "--preset", name, board=board)
    night = all_codes(board)
    script = """if True:
        import os, sys, gammafs
        from gammafs.client import tree
        def write_and_die(path, value, write=tree.write):
            write(path, value)
            if path.name == "preset":
                os.kill(os.getpid(), 9)
        tree.write = write_and_die
        gammafs.open_board(sys.argv[1]).preset("day")
    """
    writes = chips[0].read("writes")
    assert subprocess.run([sys.executable, "-c", script, board.mount]).returncode == -signal.SIGKILL
    assert (board.read("claims"), all_codes(board)) == ("none", night)
    assert chips[0].read("writes") != writes
    with open(board.mount / "claims", "wb", 0) as claim:
        claim.write(b"a: an application")
        gammafs("preset", "day", board=board)
    assert [chip.read("preset") for chip in chips] == ["day", "day"]


@pytest.mark.gammafs(i2c(("a", ""), ("b", "address = 0x75")))
@pytest.mark.parametrize("labels", [["b"], ["a", "b"]])
def test_a_store_that_wp_refuses_programs_no_chip_and_leaves_no_trace(board, labels):
    chips = [calibrate(board, label) for label in labels]
    for chip in chips:
        set_picture(chip, 900)
    board.chip("b").write_protect()
    assert "WP is low" in gammafs("store", *labels, board=board, status=1).stderr
    board.reboot()
    assert {(chip.codes[0], chip.read("eeprom_state")) for chip in chips} == {(950, "stored")}
