"""`eeprom_state`, `eeprom_info`, the notices about them, and the log of who changed a unit."""

import json
import os
import re
import select
import shutil
import signal
import subprocess
import threading
import time

import pytest

from gammafs import open_board
from gammafs.daemon.log import BURST
from tests.helpers.memory import (
    BOARD,
    calibrate,
    detail,
    fit,
    info,
    read_only,
    reboot_the_host_alone,
    set_picture,
)
from tests.helpers.support import (
    DATA,
    HAS_POLL,
    gammafs,
    i2c,
    patched_board,
    refused,
    sent,
    spi,
)

BOTH = pytest.mark.parametrize("label", ["tv", "isl"])
pytestmark = pytest.mark.gammafs(BOARD)


@BOTH
def test_a_chip_from_blank_to_stored_and_changed(board, label):
    chip = board.chip(label)
    assert (chip.read("eeprom_state"), chip.read("eeprom_info")) == ("blank", "none")
    set_picture(chip)
    assert chip.read("eeprom_state") == "blank"
    assert re.search(f"{label} .* attached .*; blank: ", gammafs("list", board=board).stdout)
    assert f"warning chip {label}: " in gammafs("doctor", board=board).stdout
    chip.write("eeprom_store", 1)
    assert (chip.read("eeprom_state"), "blank" in detail(board, label)) == ("stored", False)
    assert f"ok      chip {label}: " in gammafs("doctor", board=board).stdout
    chip.write("out_voltage0_raw", 951)
    board.restart(signal.SIGKILL)
    assert open_board(board.mount).chip(label).eeprom_state == "changed"
    chip.write("out_voltage0_raw", 950)
    assert chip.read("eeprom_state") == "stored"
    chip.write("out_voltage0_raw", 951)
    board.reboot()
    assert (chip.read("eeprom_state"), ";" in detail(board, label)) == ("stored", False)


@BOTH
def test_the_last_store_is_remembered_with_its_time_references_and_names(board, label, tmp_path):
    (spec := tmp_path / "p.toml").write_text(f'[panel]\nname = "G070 Größe"\nchips = ["{label}"]')
    set_picture(chip := board.chip(label))
    done = gammafs("store", "--serial", "a=b 007", "--spec", spec, "--json", board=board)
    board.reboot()
    found = info(board, label)
    age_s = time.time() - time.mktime(time.strptime(found.pop("TIME"), "%Y-%m-%dT%H:%M:%SZ"))
    assert abs(age_s + time.timezone) < 3700
    references = {"REFL": "0.5", "REFH": "13.5"} if label == "tv" else {"REFIN": "14.75"}
    assert found == {**references, "SERIAL": "a=b 007", "PANEL": "G070 Größe"}
    assert json.loads(done.stdout)["serial"] == "a=b 007"
    assert "PANEL" not in info(board, "isl" if label == "tv" else "tv")
    set_picture(chip, 940)
    chip.write("eeprom_store", 1)
    assert found.items() <= info(board, label).items()
    gammafs("store", label, "--serial", "SN2", board=board)
    assert (info(board, label)["SERIAL"], "PANEL" in info(board, label)) == ("SN2", False)
    assert label == "tv" or chip.get("eeprom_cycles") == "2"


def test_a_clock_at_1970_gives_no_time(tmp_path):
    at_1970 = "import time; real = time.gmtime; time.gmtime = lambda *_: real(60)"
    with patched_board(tmp_path, i2c(("isl", "")), at_1970) as board:
        set_picture(chip := board.chip("isl"))
        chip.write("eeprom_store", 1)
        board.reboot()
        assert (chip.read("eeprom_state"), chip.read("eeprom_info")) == ("stored", "none")


def test_a_bad_name_for_the_unit_stores_nothing(board):
    chip = board.chip("tv")
    codes = " ".join(map(str, chip.codes))
    for line in ("SERIAL=", f"SERIAL={'x' * 101}", "PANEL=\x1b[2J", "TIME=1", "SERIAL=a\nserial=b"):
        with refused("EINVAL"):
            chip.write("eeprom_store_if", f"{codes}\n{line}")
    assert (
        "--serial: give 1 to" in gammafs("store", "--serial", "a\nb", board=board, status=2).stderr
    )
    assert chip.read("stores") == "0"


@pytest.mark.parametrize(("label", "old", "new"), [("tv", "13.5", "14.5"), ("isl", "14.75", "15")])
def test_codes_that_were_stored_under_other_references(board, label, old, new):
    chip = calibrate(board, label)
    chip.write("preset_store", "day")
    codes = chip.codes
    board.describe(BOARD.replace(old, new))
    board.reboot()
    assert re.search(f"stored under other references: .*{old} V, .* {new} V", detail(board, label))
    assert "presets kept under other references: day" in detail(board, label)
    assert "if only the config was corrected" in gammafs("doctor", board=board).stdout
    assert "under other references" in gammafs("preset", "day", board=board).stderr
    assert (chip.codes, chip.read("eeprom_state")) == (codes, "stored")
    chip.write("eeprom_store", 1)
    chip.write("preset_store", "day")
    assert ";" not in detail(board, label)


@BOTH
def test_store_warns_of_a_flat_table(board, label):
    assert (
        "a flat table gives no picture" in gammafs("store", label, "--verify", board=board).stderr
    )
    set_picture(board.chip(label))
    assert "warning" not in gammafs("store", label, board=board).stderr


@pytest.mark.gammafs(spi(("el5225", "a", "refh = 13\nrefl = 2")))
def test_a_file_of_an_earlier_release_has_no_info_and_damaged_info_costs_no_codes(board):
    file, chip = board.state_dir / "a.json", board.chip("a")
    board.state_dir.mkdir(exist_ok=True)
    shutil.copy(DATA / "stored-v1.json", file)
    chip.write("eeprom_recall", 1)
    assert (chip.read("eeprom_state"), info(board, "a"), ";" in detail(board, "a")) == (
        "stored",
        {},
        False,
    )
    gammafs("store", "--serial", "SN1", board=board)
    file.write_text(file.read_text().replace("SN1", "SN7"))
    board.reboot()
    assert (chip.read("eeprom_state"), info(board, "a"), chip.codes[0]) == ("stored", {}, 1000)
    file.write_text("{")
    board.reboot()
    assert chip.read("eeprom_state") == "blank"


def test_an_eeprom_that_this_host_has_not_seen_is_unknown_until_a_recall(board):
    chip = calibrate(board, "isl")
    (board.state_dir / "isl.json").unlink()
    board.reboot()
    assert (chip.read("eeprom_state"), ";" in detail(board, "isl")) == ("unknown", False)
    assert sent(chip.bus) == []
    chip.write("eeprom_recall", 1)
    board.restart()
    assert chip.read("eeprom_state") == "stored"


def test_an_eeprom_is_unknown_after_a_store_that_failed(board):
    chip = calibrate(board, "isl")
    set_picture(chip, 900)
    chip.bus.set("fail_stores", 1)
    chip.bus.set("fail_after", 3)
    with refused("EIO"):
        chip.write("eeprom_store", 1)
    assert chip.read("eeprom_state") == "unknown"


def test_a_store_of_the_same_codes_ends_one_that_was_left_unfinished(board):
    chip = calibrate(board, "isl")
    set_picture(chip, 900)
    chip.write_protect()
    with refused("EROFS"):
        chip.write("eeprom_store", 1)
    chip.write_protect(False)
    set_picture(chip)
    chip.write("eeprom_store", 1)
    assert "begun" not in (board.state_dir / "isl.json").read_text()


@pytest.mark.parametrize(("registers", "state"), [(0, "unknown"), (3, "blank"), (14, "unknown")])
@pytest.mark.slow
def test_a_store_that_was_cut_short_loses_no_preset_and_passes_for_no_table(
    board, registers, state
):
    chip = calibrate(board, "isl")
    chip.write("preset_store", "day")
    set_picture(chip, 900)
    chip.bus.set("fail_stores", 1)
    chip.bus.set("fail_after", registers)
    with refused("EIO"):
        chip.write("eeprom_store", 1)
    board.reboot()
    assert (chip.read("eeprom_state"), chip.read("preset_available")) == (state, "day")
    assert ("was cut short" in detail(board, "isl")) == (state == "blank")
    set_picture(chip, 880)
    chip.write("eeprom_store", 1)
    board.reboot()
    assert (info(board, "isl")["SERIAL"], chip.read("preset_available")) == ("SN1", "day")
    assert ";" not in detail(board, "isl")


def test_a_chip_is_still_known_after_several_stores_that_failed(board):
    chip = calibrate(board, "isl")
    chip.write("preset_store", "day")
    chip.bus.set("fail_stores", 1)
    for top, registers in ((900, 9), (880, 3)):
        set_picture(chip, top)
        chip.bus.set("fail_after", registers)
        with refused("EIO"):
            chip.write("eeprom_store", 1)
    chip.write("eeprom_recall", 1)
    assert (chip.read("eeprom_state"), chip.read("preset_available")) == ("blank", "day")


def fit_another_panel(board):
    fit(board, [*range(900, 340, -40), 512])
    board.reboot()


@pytest.mark.parametrize("first", ["eeprom_store", "preset_store"])
@pytest.mark.slow
def test_another_panel_is_not_offered_the_earlier_units_presets_or_name(board, first):
    chip = calibrate(board, "isl")
    chip.write("preset_store", "day")
    preset = (board.state_dir / "isl.presets/day.json").read_text()
    fit_another_panel(board)
    assert (chip.read("eeprom_state"), sent(chip.bus)) == ("unknown", [])
    for step in (lambda: None, board.restart, lambda: chip.write("eeprom_recall", 1)):
        step()
        assert "may be another panel's" in detail(board, "isl")
        assert (chip.read("preset_available"), chip.read("eeprom_info")) == ("none", "none")
    for name in ("preset", "preset_remove"):
        with refused("EINVAL"):
            chip.write(name, "day")
    assert "presets are withheld" in gammafs("preset", "day", board=board, status=2).stderr
    argv = ["--preset", "night"] * (first == "preset_store")
    assert "sets that unit's presets aside" in gammafs("store", "isl", *argv, board=board).stderr
    board.reboot()
    assert chip.read("preset_available") == ("night" if argv else "none")
    assert ("SERIAL" in info(board, "isl"), ";" in detail(board, "isl")) == (False, False)
    assert (board.state_dir / "isl.presets.kept-1/day.json").read_text() == preset
    assert "SN1" in (board.state_dir / "isl.presets.kept-1.stored").read_text()


def test_presets_alone_are_enough_to_know_a_panel_by(board):
    chip = calibrate(board, "isl")
    (board.state_dir / "isl.json").unlink()
    board.reboot()
    chip.write("preset_store", "day")
    board.reboot()
    assert (chip.read("preset"), chip.read("eeprom_state")) == ("day", "unknown")
    fit_another_panel(board)
    assert chip.read("preset_available") == "none"


@pytest.mark.parametrize(
    "noticed_by", ["out_voltage0_raw", "preset_available", "a restart", "a switch", "resync"]
)
@pytest.mark.slow
def test_a_new_chip_that_is_given_the_earlier_ones_codes_is_that_unit_again(board, noticed_by):
    chip = calibrate(board, "isl")
    chip.write("preset_store", "day")
    chip.swap()
    if noticed_by == "a switch":
        with refused("EINVAL"):
            chip.write("preset", "day")
    elif noticed_by == "resync":
        chip.write("resync", 1)
    else:
        board.restart() if noticed_by == "a restart" else chip.read(noticed_by)
    assert {"may be another panel's" in detail(board, "isl"), "blank" in detail(board, "isl")} == {
        True
    }
    gammafs("apply", board.state_dir / "isl.json", "--vcom", board=board)
    assert chip.read("preset") == "none"
    chip.write("eeprom_store", 1)
    assert (chip.read("preset"), info(board, "isl")["SERIAL"]) == ("day", "SN1")


@pytest.mark.parametrize(("event", "state"), [("brown-out", "changed"), ("warm reboot", "unknown")])
@pytest.mark.slow
def test_the_same_panel_is_not_taken_for_another(board, event, state):
    chip = calibrate(board, "isl")
    set_picture(chip, 900)
    chip.write("preset_store", "night")
    if event == "brown-out":
        chip.power_cycle()
        chip.write("out_voltage0_raw", 999)
    else:
        reboot_the_host_alone(board)
    assert chip.read("eeprom_state") == state
    assert (chip.read("preset_available"), info(board, "isl")["SERIAL"]) == ("night", "SN1")


@pytest.mark.root
def test_an_isl76534_is_stored_with_a_read_only_state_folder(board):
    chip = calibrate(board, "isl")
    chip.write("preset_store", "day")
    with read_only(board.state_dir):
        set_picture(chip, 900)
        done = gammafs("store", "isl", "--verify", "--serial", "SN9", board=board)
        assert "the host could not note" in done.stderr
        assert "isl has not kept the serial number SN9" in done.stderr
        assert (chip.eeprom[0], chip.read("eeprom_state")) == (900, "stored")
        with refused("EROFS"):
            chip.write("preset_store", "night")
        board.restart()
        chip.write("eeprom_recall", 1)
        assert chip.read("preset_available") == "day"
    chip.write("eeprom_store", 1)
    board.reboot()
    assert (chip.read("preset_available"), ";" in detail(board, "isl")) == ("day", False)


@pytest.mark.skipif(not HAS_POLL, reason="this pyfuse3 has no poll")
@pytest.mark.parametrize(
    "path",
    ["status", "by-label/tv/notices", "by-label/isl/eeprom_state", "by-label/tv/eeprom_info"],
)
def test_a_store_wakes_poll(board, path):
    for label in ("tv", "isl"):
        set_picture(board.chip(label))
    with open(board.mount / path, "rb", 0) as file:
        file.read()
        (changes := select.poll()).register(file, select.POLLPRI)
        assert not changes.poll(0)
        gammafs("store", board=board)
        assert changes.poll(0)


def asked(board):
    return re.findall(r"(?m)^gammafs: (.*), asked by (.*)", board.log)


@BOTH
@pytest.mark.gammafs(BOARD.replace("[[spi.chip]]", 'supply_gpio = "S"\n[[spi.chip]]'))
def test_the_log_says_who_changed_the_unit(board, label):
    script = """
        echo $$; echo 7 > out_voltage0_raw; echo 0 > eeprom_store; echo 1 > store_eeprom
        echo 1 > eeprom_recall; echo day > preset_store; echo DAY > preset; echo x > preset
        echo day > preset_remove; echo 1 > powerdown; echo 0 > powerdown
    """
    pid = int(subprocess.check_output(["bash", "-c", script], cwd=board.chip(label).path))
    events = "stored", "recalled", "stored preset day", "switched to preset day"
    events += "removed preset day", "powered down", "powered up"
    user = subprocess.check_output(["id", "-un"], text=True).strip()
    who = f"bash (process {pid}) of user {user} ({os.getuid()})"
    assert asked(board) == [(f"{label}: {event}", who) for event in events]


def test_the_log_names_a_threads_process_the_unit_and_a_claim(board):
    with open(board.mount / "claims", "wb", 0) as claim:
        claim.write(b"tv: a trial")
        (thread := threading.Thread(target=calibrate, args=(board, "tv"))).start()
        thread.join()
        (
            thread := threading.Thread(target=board.chip("tv").write, args=("eeprom_recall", 1))
        ).start()
        thread.join()
    (stored, _), (_, who) = asked(board)
    assert stored == "tv: stored as SN1 while claimed by a trial"
    assert f"(process {os.getpid()})" in who


def test_a_flood_of_switches_is_limited_and_hides_no_store(board):
    chip = board.chip("tv")
    chip.write("preset_store", "day")
    for _ in range(30 * BURST):
        chip.write("preset", "day")
    for _ in range(3 * BURST):
        chip.write("eeprom_store", 1)
    chip.write("preset_remove", "day")
    board.chip("isl").write("eeprom_store", 1)
    events = [event for event, _ in asked(board)]
    assert events.count("tv: switched to preset day") < 10 * BURST
    assert ("tv: stored" in events, events[-2:]) == (
        True,
        ["tv: removed preset day", "isl: stored"],
    )
