"""`health`, `gammafs health` and `doctor`: whether the picture is this unit's own."""

import contextlib
import json
import select
import threading

import pytest

from gammafs import __version__, open_board
from gammafs.testing import Board, Daemon
from tests.helpers.memory import (
    calibrate,
    fit,
    notices,
    read_only,
    reboot_the_host_alone,
    recalls,
    set_picture,
)
from tests.helpers.support import HAS_POLL, gammafs, i2c, patched_board, refused, spi

TV = ("el5625", "tv", "refh = 13.5\nrefl = 0.5")
BOARD = spi(TV, keys='supply_gpio = "EN"') + i2c(("isl", "refin = 14.75"))
PAIR = spi(("el5525", "upper"), ("el5325a", "lower"))
ANOTHERS = [*range(900, 340, -40), 490]


def give_modes(board, *labels):
    """Store these chips together, with a preset for night, and one for day that they start in."""
    for top, name in ((900, "night"), (950, "day")):
        for label in labels:
            set_picture(board.chip(label), top)
        gammafs("store", *labels, "--preset", name, "--serial=SN1", board=board)
    gammafs("store", *labels, "--serial=SN1", board=board)


@pytest.fixture
def unit(gammafs_factory):
    board = gammafs_factory(BOARD)
    give_modes(board, "tv", "isl")
    assert board.read("health") == "ok"
    return board


def doctor(board, label, status=0):
    seen = json.loads(gammafs("doctor", "--json", board=board, status=status).stdout)
    return next(entry for entry in seen if entry["check"] == f"chip {label}")


def test_a_blank_board_and_one_with_no_chip_are_not_ok(gammafs_factory, tmp_path):
    board = gammafs_factory(BOARD)
    assert board.read("health") == "tv blank\nisl blank"
    board.reload("")
    assert board.read("health") == "- waiting"
    assert "the board has no chips" in gammafs("health", board=board, status=1).stdout


@pytest.mark.parametrize("label", ["tv", "isl"])
def test_only_the_units_own_codes_with_the_outputs_on_are_ok(unit, label):
    chip = unit.chip(label)
    chip.write("out_voltage3_calibbias", 9)
    assert chip.read("health") == "ok"
    chip.write("gamma_table", [0] * (len(chip.codes) - 1))
    assert (chip.read("health"), unit.read("health")) == ("changed", f"{label} changed")
    assert "switch to a preset" in gammafs("health", board=unit, status=1).stdout
    assert doctor(unit, label)["result"] == "warning"
    gammafs("health", "tv" if label == "isl" else "ISL", board=unit)
    gammafs("preset", "night", board=unit)
    assert gammafs("health", board=unit).stdout == "ok\n"
    chip.write("powerdown", 1)
    assert open_board(unit.mount).chip(label).health == ["powered-down"]


def test_an_isl76534_that_does_not_answer_is_failing_everywhere(unit):
    chip = unit.chip("isl")
    chip.set("present", 0)
    assert "does not answer" in doctor(unit, "isl", status=1)["detail"]
    assert (unit.read("health"), chip.read("health")) == ("isl failing", "failing")
    record = json.loads(gammafs("health", "--json", board=unit, status=1).stdout)
    assert [entry["health"] for entry in record["chips"]] == [["ok"], ["failing"]]
    assert (record["chips"][1]["serial"], record["chips"][1]["preset"]) == ("SN1", None)
    chip.set("present", 1)
    unit.wait_until(lambda: unit.state("isl") == "attached")


def test_a_failing_chain_and_a_bus_that_is_gone(unit):
    chip = unit.chip("tv")
    chip.bus.fail(-1)
    with refused("EIO"):
        chip.write("out_voltage0_raw", 1)
    assert unit.read("health") == "tv failing"
    chip.bus.heal()
    unit.bus("wire").plug(False)
    unit.wait_until(lambda: unit.read("health") == "isl waiting")
    assert "isl waiting" in gammafs("health", "isl", board=unit, status=1).stdout


def test_another_panel_is_unknown_until_a_recall_that_leaves_its_codes(unit):
    chip = unit.chip("isl")
    fit(unit, ANOTHERS)
    before = recalls(chip), chip.moves
    assert unit.read("health") == "isl unknown"
    assert (recalls(chip), chip.moves) == before
    set_picture(chip)
    held = chip.codes
    chip.write("eeprom_lock", 1)
    said = gammafs("health", "--recall", board=unit, status=1).stdout
    assert (said.startswith("isl other-panel"), "are locked" in said) == (True, True)
    assert chip.codes == held
    chip.swap()
    assert unit.read("health") == "isl blank"


def test_a_chip_that_came_programmed_is_ok_once_its_eeprom_was_seen(gammafs_factory):
    board = gammafs_factory(i2c(("isl", "")))
    fit(board, ANOTHERS)
    board.reboot()
    assert board.read("health") == "isl unknown"
    board.chip("isl").write_protect()
    assert "WP is low" in gammafs("health", "--recall", board=board, status=1).stderr
    board.chip("isl").write_protect(False)
    assert open_board(board.mount).health(recall=True)["ok"]


@pytest.mark.root
def test_a_read_only_folder_and_a_warm_reboot_in_a_preset_are_ok(unit):
    with read_only(unit.state_dir):
        unit.reboot()
        assert (unit.read("health"), unit.chip("isl").read("eeprom_state")) == ("ok", "unknown")
    unit.chip("isl").write("preset", "night")
    reboot_the_host_alone(unit)
    assert unit.read("health") == "tv mixed\nisl mixed"
    unit.chip("tv").write("preset", "night")
    assert unit.read("health") == "ok"


def test_a_folder_in_ram_is_no_matter_of_health(tmp_path):
    patch = "from gammafs.daemon.state.stored import StoredCodes as S\n"
    with patched_board(
        tmp_path, BOARD, patch + "S._is_in_ram = lambda _, *p: [1] * len(p)"
    ) as unit:
        give_modes(unit, "tv", "isl")
        assert ("volatile" in notices(unit, "tv"), unit.read("health")) == (True, "ok")


def test_a_store_that_was_cut_short_is_torn(unit):
    set_picture(unit.chip("isl"), 800)
    unit.bus("wire").set("fail_stores", 1)
    gammafs("store", board=unit, status=1)
    assert unit.read("health") == "tv torn\nisl torn"


def test_an_emptied_folder_is_blank(unit):
    (unit.state_dir / "tv.json").unlink()
    assert unit.read("health") == "tv blank"


def test_half_a_pair_in_another_mode_is_mixed_unless_they_were_stored_apart(gammafs_factory):
    board = gammafs_factory(PAIR)
    upper, lower = board.chip("upper"), board.chip("lower")
    give_modes(board, "upper")
    give_modes(board, "lower")
    upper.write("preset", "night")
    assert board.read("health") == "ok"
    give_modes(board, "upper", "lower")
    upper.write("preset", "night")
    assert (board.read("health"), lower.read("health")) == ("upper mixed\nlower mixed", "mixed")
    assert "gammafs preset" in doctor(board, "lower")["mend"]
    upper.write("eeprom_store", 1)
    board.reboot()
    assert board.read("health") == "upper mixed\nlower mixed"
    set_picture(upper, 940)
    assert board.read("health") == "upper changed"
    upper.write("eeprom_store", 1)
    assert board.read("health") == "ok"


def test_a_second_panel_that_has_no_modes_is_never_mixed(gammafs_factory):
    board = gammafs_factory(PAIR)
    give_modes(board, "upper")
    gammafs("store", board=board)
    board.chip("upper").write("preset", "night")
    assert board.read("health") == "ok"


def test_only_the_present_codes_references_and_serial_number_matter(unit):
    unit.reload(BOARD.replace("13.5", "12"))
    assert unit.read("health") == "tv references"
    gammafs("store", "tv", board=unit)
    assert unit.read("health") == "ok"
    gammafs("preset", "night", board=unit)
    assert unit.read("health") == "tv references"
    unit.chip("tv").write("preset", "day")
    gammafs("store", "tv", "--serial=SN2", board=unit)
    unit.chip("tv").write("preset", "night")
    assert unit.read("health") == "tv changed"


@pytest.mark.parametrize(
    ("serial", "now", "health"),
    [
        ("--serial=SN1", b"B2\0", "other-board"),
        ("--serial=SN1", "B1\r\n".encode("utf-16"), "ok"),
        ("--serial=SN1", None, "ok"),
        ("--verify", b"B2\0", "ok"),
    ],
    ids=["a clone", "the same board", "no board's serial", "one table for every unit"],
)
def test_codes_from_another_main_board_are_kept_and_named(tmp_path, serial, now, health):
    (file := tmp_path / "serial-number").write_bytes(b"B1\0")
    board = Board(tmp_path, spi(TV))
    board.args += ["--board-serial", str(file)]
    with board:
        set_picture(chip := board.chip("tv"))
        gammafs("store", serial, board=board)
        file.write_bytes(now) if now else file.unlink()
        board.reboot()
        assert (chip.read("health"), chip.codes[0]) == (health, 950)
        assert ("other-board" in notices(board, "tv")) == (health != "ok")
        assert ("a cloned image goes unnoticed" in board.log) == (now is None)
        chip.write("eeprom_store", 1)
        assert chip.read("health") == "ok"


def test_after_a_resume_nothing_is_ok_until_the_codes_are_back(unit):
    gammafs("preset", "night", board=unit)
    tv, isl = unit.chip("tv"), unit.chip("isl")
    codes = tv.codes, isl.codes
    isl.bus.set("delay_ms", 30)
    unit.suspend()
    unit.wait_until(lambda: isl.read("health") != "failing")
    assert isl.codes == codes[1]
    isl.bus.heal()
    unit.suspend()
    tv.power_cycle()  # Its rail came back after the daemon's first try.
    gammafs("health", "--wait", 20, board=unit)
    assert (tv.codes, isl.codes) == codes


def test_a_resync_ends_an_spi_parts_wait_after_a_resume(tmp_path):
    patch = "from gammafs.daemon import attachment; attachment.RESTORE_AFTER_S = (0, 600)"
    with patched_board(tmp_path, spi(TV), patch) as board:
        chip = calibrate(board, "tv")
        board.suspend()
        board.wait_until(lambda: chip.codes[0] == 950)
        assert (board.read("health"), board.state("tv")) == ("tv failing", "attached")
        board.write("resync", 1)
        assert board.read("health") == "ok"


def test_a_reader_that_thaws_before_the_daemon_has_noticed_the_sleep(tmp_path, shim):
    (tmp_path / "node").touch()
    (count := tmp_path / "count").write_text("0")
    (tmp_path / "sitecustomize.py").write_text(
        f"from gammafs.daemon import sleep; sleep._suspends = lambda: open('{count}').read()"
    )
    config = spi(("el5225", "a"), device=tmp_path / "node")
    env = {"LD_PRELOAD": str(shim), "PYTHONPATH": str(tmp_path)}
    with Daemon(tmp_path, config, ["--no-discovery"], env) as daemon:
        daemon.write("by-label/a/eeprom_store", 1)
        assert daemon.read("health") == "ok"
        count.write_text("1")
        assert daemon.read("health") == "a failing"


@pytest.mark.skipif(not HAS_POLL, reason="this pyfuse3 has no poll")
def test_poll_wakes_when_health_changes_and_only_then(unit):
    def woken(timeout_s=0):
        ready = select.select([], [], files, timeout_s)[2]
        for file in ready:
            file.seek(0)
            file.read()
        return [files.index(file) for file in ready]

    tv, isl = unit.chip("tv"), unit.chip("isl")
    with contextlib.ExitStack() as stack:
        paths = (folder / "health" for folder in (unit.mount, tv.path, isl.path))
        files = [stack.enter_context(open(path, "rb", 0)) for path in paths]
        woken()
        tv.write("out_voltage0_calibbias", 1)
        assert woken() == []
        tv.write("preset", "night")
        assert woken() == [0, 1, 2]
        tv.write("out_voltage0_raw", 1)
        assert woken() == [0, 1, 2]
        tv.write("out_voltage0_raw", 2)
        assert woken() == []
        isl.bus.plug(False)
        files.pop()
        assert woken(20) == [0]


def test_the_command_waits_for_the_daemon_and_its_json_is_for_a_bug_report(unit):
    unit.chip("isl").write("out_voltage14_calibbias", -2)
    unit.stop()
    done = gammafs("health", "--json", "--wait=0.1", board=unit, status=1)
    assert ("not mounted" in done.stderr, json.loads(done.stdout)["ok"]) == (True, False)
    (starter := threading.Thread(target=unit.start)).start()
    record = json.loads(gammafs("health", "--json", "--wait=60", board=unit).stdout)
    starter.join()
    facts = {"serial": "SN1", "preset": "day", "biases": {"VCOM": -2}, "stores": 0, "repairs": 0}
    assert facts.items() <= record["chips"][1].items()
    assert (record["version"], record["buses"]["wire"]["errors"]) == (__version__, 0)
    for bad in (["--wait=-1"], ["--wait=nan"], ["tvv"]):
        gammafs("health", *bad, board=unit, status=2)
