"""An ISL76534 is this unit's, another's, or in doubt, and only its EEPROM ends the doubt."""

import contextlib
import itertools
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from gammafs import BadInput, open_board
from gammafs.daemon.drivers.isl76534 import SWAP_S
from tests.helpers.memory import (
    BOARD,
    FACTORY,
    calibrate,
    fit,
    info,
    notices,
    read_only,
    reboot_the_host_alone,
    recalls,
    set_picture,
)
from tests.helpers.support import gammafs, i2c, patched_board, refused

pytestmark = pytest.mark.gammafs(BOARD)


@pytest.fixture
def chip(board):
    """Stored as SN1, with the presets day and night. It holds its stored codes."""
    chip = calibrate(board, "isl")
    set_picture(chip, 900)
    chip.write("preset_store", "night")
    set_picture(chip)
    chip.write("preset_store", "day")
    return chip


def offered(board):
    return board.chip("isl").read("preset_available"), info(board, "isl").get("SERIAL")


OWN, NOTHING = ("day night", "SN1"), ("none", None)


def test_without_doubt_no_store_or_switch_blanks_the_outputs(board, chip):
    chip.power_cycle()
    chip.write("preset", "night")
    chip.write("eeprom_store", 1)
    board.reboot()
    chip.write("preset", "day")
    chip.write("preset_store", "dusk")
    assert (recalls(chip), notices(board, "isl")) == (0, set())


def test_a_sibling_with_the_same_gamma_gets_no_preset(board, chip):
    sibling = [*chip.codes[:14], 480]
    fit(board, sibling)
    assert (chip.read("eeprom_state"), offered(board), recalls(chip)) == ("unknown", NOTHING, 0)
    assert notices(board, "isl") == {"doubt", "presets-withheld"}
    with refused("EINVAL"):
        chip.write("preset", "night")
    assert (chip.codes, notices(board, "isl")) == (sibling, {"other-panel", "presets-withheld"})


def test_a_write_hides_no_swap_to_a_blank_chip(board, chip):
    chip.swap()
    time.sleep(SWAP_S)
    chip.write("gamma_table", range(950, 390, -40))
    assert (chip.read("eeprom_state"), offered(board)) == ("blank", NOTHING)
    set_picture(chip, 940)
    chip.write("eeprom_store", 1)
    assert offered(board) == NOTHING


def test_a_stream_of_writes_is_not_looked_at(board):
    chip = board.chip("isl")
    chip.write("out_voltage0_raw", 1)
    chip.bus.clear_trace()
    started_s = time.monotonic()
    for code in range(2, 12):
        chip.write("out_voltage0_raw", code)
    silences = (time.monotonic() - started_s) // SWAP_S + 1
    assert sum(len(transfer.received or b"") > 2 for transfer in chip.bus.trace) <= silences


def test_a_rejected_blank_panels_preset_is_not_offered_to_the_next(board):
    set_picture(chip := board.chip("isl"))
    chip.write("preset_store", "day")
    chip.swap()
    assert chip.read("preset_available") == "none"
    with refused("EINVAL"):
        chip.write("preset", "day")
    assert chip.codes == FACTORY


@pytest.mark.parametrize("is_another", [False, True])
def test_with_a_damaged_copy_only_a_preset_proves_the_panel(board, chip, is_another):
    (board.state_dir / "isl.json").write_text("{")
    if is_another:
        fit(board, [*chip.codes[:14], 480])
    board.reboot()
    assert chip.read("preset_available") == ("none" if is_another else "day night")


@pytest.mark.gammafs(i2c(("isl", ""), keys="refresh_s = 0.1"))
@pytest.mark.parametrize("request_file", ["preset", "eeprom_store", "preset_store"])
def test_a_refresh_leaves_the_doubt_of_an_upset_and_a_request_settles_it(board, chip, request_file):
    chip.write("out_voltage14_raw", 500)
    codes = chip.codes
    chip.upset([1, 2, *codes[2:]])
    board.wait_until(lambda: chip.codes == codes)
    chip.write("resync", 1)
    board.suspend()
    board.wait_until(lambda: chip.codes == codes)
    assert ("doubt" in notices(board, "isl"), offered(board)) == (True, NOTHING)
    chip.write(request_file, 1 if request_file == "eeprom_store" else "night")
    assert (notices(board, "isl"), offered(board)) == (set(), OWN)
    assert chip.codes[0] == 900 if request_file == "preset" else chip.codes == codes


def test_a_warm_reboot_after_plain_writes_costs_nothing(board, chip):
    set_picture(chip, 800)
    codes = chip.codes
    reboot_the_host_alone(board)
    assert offered(board) == NOTHING
    chip.write("powerdown", 1)
    with refused("EBUSY"):
        chip.write("eeprom_store", 1)
    chip.write("powerdown", 0)
    chip.write("eeprom_store", 1)
    assert (chip.codes, chip.eeprom, offered(board)) == (codes, codes, OWN)


def test_the_command_switches_a_panel_that_is_in_doubt_or_moves_no_chip(board, chip):
    tv = calibrate(board, "tv", top=900)
    tv.write("preset_store", "night")
    set_picture(tv)
    tv.write("preset_store", "day")
    chip.upset([1, *chip.codes[1:]])
    assert "doubt" in notices(board, "isl")
    gammafs("preset", "night", board=board)
    assert (tv.read("preset"), chip.read("preset")) == ("night", "night")
    fit(board, sibling := [*chip.eeprom[:14], 480])
    writes = tv.read("writes")
    gammafs("preset", "day", board=board, status=1)
    assert (tv.read("writes"), chip.codes) == (writes, sibling)


def test_with_nothing_to_lose_a_store_in_doubt_blanks_nothing(board):
    set_picture(chip := board.chip("isl"))
    chip.write("eeprom_store", 1)
    chip.upset([1, 2, *chip.codes[2:]])
    set_picture(chip, 900)
    assert "doubt" in notices(board, "isl")
    chip.write("eeprom_store", 1)
    assert (recalls(chip), chip.read("eeprom_state")) == (0, "stored")


@pytest.mark.root
def test_a_store_that_the_folder_missed_gives_no_false_state_and_is_adopted(board, chip):
    with read_only(board.state_dir):
        set_picture(chip, 800)
        chip.write("eeprom_store", 1)
        set_picture(chip)
        reboot_the_host_alone(board)
        assert chip.read("eeprom_state") == "unknown"
        board.reboot()
        assert "doubt" in notices(board, "isl")
        with refused("EROFS"):
            chip.write("eeprom_adopt", 1)
    assert "eeprom_adopt" in gammafs("doctor", board=board).stdout
    chip.write("eeprom_adopt", 1)
    board.reboot()
    assert (chip.read("eeprom_state"), offered(board)) == ("stored", OWN)


@pytest.mark.root
def test_a_folder_that_becomes_writable_is_told_of_the_store_that_it_missed(board, chip):
    with read_only(board.state_dir):
        set_picture(chip, 800)
        chip.write("eeprom_store", 1)
        assert notices(board, "isl") == {"no-copy"}
    board.wait_until(lambda: notices(board, "isl") == set())
    board.reboot()
    assert (chip.read("eeprom_state"), offered(board)) == ("stored", OWN)


@pytest.mark.parametrize("is_set_aside", [False, True])
def test_one_step_takes_the_presets_and_the_serial_number_back(board, chip, is_set_aside):
    fit(board, [*chip.codes[:14], 480])
    with contextlib.suppress(OSError):
        chip.write("preset", "day")
    if is_set_aside:
        chip.write("eeprom_store", 1)
    set_picture(chip, 700)
    codes, opened = chip.codes, open_board(board.mount)
    assert offered(board) == NOTHING
    opened.chip("isl").adopt()
    assert (offered(board), chip.codes, opened.chip("isl").notices) == (OWN, codes, {})
    board.reboot()
    assert (chip.read("eeprom_state"), offered(board)) == ("stored", OWN)
    assert "isl: adopted the earlier unit's presets" in board.log
    with pytest.raises(BadInput, match="has no EEPROM"):
        opened.chip("tv").adopt()


@pytest.mark.parametrize("panel", ["blank", "proved another's"])
def test_a_warm_reboot_does_not_pass_off_a_stranger_that_holds_the_stored_codes(board, chip, panel):
    stored = chip.codes
    fit(board, FACTORY if panel == "blank" else [*range(940, 380, -40), 512])
    chip.write("resync" if panel == "blank" else "eeprom_recall", 1)
    set_picture(chip)
    reboot_the_host_alone(board)
    assert (chip.codes, chip.read("eeprom_state"), offered(board)) == (stored, "unknown", NOTHING)
    fit(board, stored)
    chip.write("eeprom_recall", 1)
    board.reboot()
    assert (chip.read("eeprom_state"), offered(board)) == ("stored", OWN)


@pytest.mark.parametrize("serial", ["SN2", None])
def test_adopting_a_new_panel_in_doubt_brings_no_preset_of_the_one_before(board, chip, serial):
    chip.swap()
    set_picture(chip, 940)
    open_board(board.mount).store("isl", serial=serial)
    chip.upset([1, *chip.codes[1:]])
    for _ in range(2 if serial else 1):
        chip.write("eeprom_adopt", 1)
        assert offered(board) == ("none", serial)


def test_a_brown_out_to_the_codes_of_a_store_that_failed_is_no_doubt(board, chip):
    set_picture(chip, 800)
    chip.bus.set("fail_stores", 1)
    chip.bus.set("fail_after", 14)
    with refused("EIO"):
        chip.write("eeprom_store", 1)
    set_picture(chip)
    chip.power_cycle()
    assert (chip.codes[0], chip.read("eeprom_state"), offered(board)) == (800, "unknown", OWN)


def test_only_its_serial_number_tells_a_blank_chip_from_the_one_before_the_boot(board):
    set_picture(chip := board.chip("isl"))
    gammafs("store", "isl", "--preset", "day", "--serial", "SN1", board=board)
    chip.swap()
    board.reboot()
    calibrate(board, "isl", "SN2", top=900)
    assert offered(board) == ("none", "SN2")


# The daemon's first such call on such a path waits for a writer of a FIFO, if that is there.
PAUSE = """
import itertools
import os
def paused(path, *rest, call=os.{call}, fifo=__file__ + ".fifo", **more):
    if str(path).endswith({path!r}) and os.path.exists(fifo):
        with open(fifo) as file:
            os.unlink(fifo)
            file.read()
    return call(path, *rest, **more)
os.{call} = paused
"""


@pytest.mark.parametrize(
    ("call", "path", "lines"),
    [("listdir", "tv.presets", "isl:\ntv:\nstore day"), ("fsync", "", "isl:\nstore")],
    ids=["as another chip is checked", "as the store is noted"],
)
def test_a_panel_that_comes_during_a_store_is_not_stored(tmp_path, call, path, lines):
    patch = PAUSE.format(call=call, path=path)
    with patched_board(tmp_path, BOARD, patch) as board, ThreadPoolExecutor() as pool:
        chip = calibrate(board, "isl")
        chip.write("preset_store", "day")
        board.reboot()
        os.mkfifo(fifo := tmp_path / "sitecustomize.py.fifo")
        store = pool.submit(board.write, "store_together", lines)
        with open(fifo, "w"):
            fit(board, sibling := [*chip.codes[:14], 480])
            assert chip.read("out_voltage14_raw") == "480"
        with refused("EIO"):
            store.result()
        assert (chip.eeprom, chip.get("eeprom_cycles"), offered(board)) == (sibling, "1", NOTHING)
        assert (board.state_dir / "isl.presets/day.json").exists()


@pytest.mark.parametrize("request_file", ["eeprom_recall", "powerdown", "resync", "preset"])
@pytest.mark.slow
def test_no_bus_error_in_a_request_brings_doubt(board, chip, request_file):
    for skip, after in itertools.product(range(8), (0, 7)):
        set_picture(chip, 800)
        chip.bus.fail(-1, skip=skip, after=after)
        with contextlib.suppress(OSError):
            chip.write(request_file, "night" if request_file == "preset" else 1)
        chip.bus.fail(1, skip=1, after=after)  # The mending is cut short too.
        with contextlib.suppress(OSError):
            chip.read("gamma_table")
        chip.bus.heal()
        chip.write("powerdown", 0)
        assert notices(board, "isl") == set(), (skip, after)
