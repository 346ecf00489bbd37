"""list, show, store, doctor and what all commands share."""

import json
import os
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from gammafs.cli import COMMANDS
from tests.helpers.support import HAS_POLL, all_codes, gammafs, i2c, spi


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(command):
    assert f"gammafs {command}" in gammafs(command, "--help").stdout.partition("Example:")[2]


@pytest.mark.parametrize("argv", [["list"], ["show"], ["save"], ["store"], ["exec", "--", "true"]])
def test_no_mount_gets_one_line(tmp_path, argv):
    done = gammafs(*argv, status=1, env={**os.environ, "GAMMAFS_MOUNT": str(tmp_path)})
    assert done.stderr.startswith(f"gammafs: {tmp_path}: gammafs is not mounted there")
    assert list(tmp_path.iterdir()) == []


def test_a_dead_daemon_is_named(board):
    board.read("status")
    board.stop(signal.SIGKILL)
    assert "its daemon has died" in gammafs("list", board=board, status=1).stderr


def test_list_and_show(board):
    board.bus("spidev0.1").plug(False)
    board.wait_until(lambda: board.state("monitor") == "waiting")
    listed = json.loads(gammafs("list", "--json", board=board).stdout)
    assert [(chip["label"], chip["state"]) for chip in listed[1:3]] == [
        ("lower", "attached"),
        ("monitor", "waiting"),
    ]
    assert "monitor  el5225    iio:device2  waiting" in gammafs("list", board=board).stdout
    assert f"14 VCOM   512   7.375 V |{'#' * 16:32}|" in gammafs("show", board=board).stdout
    (chip,) = json.loads(gammafs("show", "upper", "--json", board=board).stdout)
    assert chip["channels"][3] == {"channel": 3, "label": "OUTD", "code": 512, "volts": 10.25}
    assert "the board has upper, lower" in gammafs("show", "x", board=board, status=2).stderr


def test_watch_follows_changes_without_polling(board):
    argv = [sys.executable, "-m", "gammafs", "show", "cluster", "--watch", "--json"]
    with subprocess.Popen([*argv, "--mount", board.mount], stdout=subprocess.PIPE) as watch:
        try:
            chips = (json.loads(line)[0] for line in watch.stdout)
            assert next(chips)["channels"][14]["code"] == 512
            board.chip("cluster").write("out_voltage14_raw", 9)
            assert next(chips)["channels"][14]["code"] == 9
            transfers = board.read("buses/i2c-1/transfers")
            for code in range(300):
                board.chip("upper").write("out_voltage0_raw", code)
            assert board.read("buses/i2c-1/transfers") == transfers or not HAS_POLL
            board.bus("i2c-1").plug(False)
            assert any(chip["state"] == "waiting" for chip in chips)
            board.bus("i2c-1").plug()
            assert any(chip["channels"] for chip in chips)
        finally:
            watch.send_signal(signal.SIGINT)
    assert watch.returncode == 0


def test_store_verifies_and_prints_a_record(board):
    board.chip("cluster").write("out_voltage0_raw", 9)
    done = gammafs("store", "--verify", "--json", board=board)
    record = json.loads(done.stdout)
    assert "blank" in done.stderr
    assert record["ok"] is True
    assert record["simulated"] is True
    assert all(chip["verified"] for chip in record["chips"])
    board.reboot()
    assert {chip["label"]: chip["codes"] for chip in record["chips"]} == all_codes(board)


def test_any_doubt_fails_the_store(board):
    board.chip("mirror").write_protect()
    done = gammafs("store", "mirror", "tv", board=board, status=1)
    assert re.search("gammafs: mirror: .* WP is low or floating; nothing was stored", done.stderr)
    assert board.chip("tv").read("eeprom_state") == "blank"
    assert "mirror isl76534 chip FAILED" in gammafs("store", "mirror", board=board, status=1).stdout
    board.chip("cluster").write("powerdown", 1)
    assert "powered down" in gammafs("store", "cluster", "--verify", board=board, status=1).stderr
    board.bus("panel").plug(False)
    board.wait_until(lambda: board.state("upper") == "waiting")
    assert "upper is waiting" in gammafs("store", board=board, status=1).stderr


def test_a_unit_that_missed_its_profile_is_not_stored(board, tmp_path):
    (tmp_path / "p.csv").write_text("device,channel,code\ncluster,0,9\n")
    store = ["store", "cluster", "--profile", tmp_path / "p.csv", "--json"]
    record = json.loads(gammafs(*store, board=board, status=1).stdout)
    assert record["ok"] is False
    assert record["error"] == "cluster OUT1 is 0, but the profile has 9"
    assert board.chip("cluster").get("eeprom_cycles") == "0"
    assert [chip["programmed"] for chip in record["chips"]] == [False]
    assert "as from the factory" in gammafs("store", "mirror", board=board).stderr
    gammafs("apply", tmp_path / "p.csv", board=board)
    assert json.loads(gammafs(*store, board=board).stdout)["ok"]


def test_verify_catches_an_eeprom_that_did_not_take(board):
    chip = board.chip("cluster")
    chip.write("out_voltage0_raw", 9)
    with ThreadPoolExecutor() as pool:
        store = pool.submit(gammafs, "store", "cluster", "--verify", board=board, status=1)
        board.wait_until(lambda: chip.get("eeprom_cycles") == "1")
        with open(board.state_dir / "sim/cluster.eeprom", "r+b") as cells:
            cells.seek(2)  # OUT1
            cells.write(b"\x08\x00")
    assert "OUT1 recalled 8, not 9" in store.result().stderr
    assert chip.codes[0] == 9


def test_doctor_says_how_to_mend(board, tmp_path):
    assert "failed" not in gammafs("doctor", board=board).stdout
    (tmp_path / "b.toml").write_text(spi(("el5225", "a"), device=tmp_path / "spidev9.9"))
    argv = ["doctor", "--json", "--mount", tmp_path, "--config", tmp_path / "b.toml"]
    findings = json.loads(gammafs(*argv, status=1).stdout)
    assert {"fuse", "config", "node", "udev rules", "service", "mount"} <= {
        f["check"] for f in findings
    }
    assert all(bool(finding["mend"]) == (finding["result"] != "ok") for finding in findings)
    assert any("modprobe spidev" in (finding["mend"] or "") for finding in findings)


@pytest.mark.root
def test_doctor_finds_a_config_that_the_service_could_not_read(tmp_path):
    (config := tmp_path / "b.toml").write_text(spi(("el5225", "a")))
    argv = ["doctor", "--mount", tmp_path, "--config", tmp_path]
    assert f"{config} is closed" not in gammafs(*argv, status=1).stdout
    config.chmod(0o600)
    os.chown(config, 1234, 1234)
    assert f"{config} is closed" in gammafs(*argv, status=1).stdout


def test_the_daemon_imports_no_tool_and_nothing_heavy():
    script = "import sys, gammafs.cli.serve, gammafs.daemon.main; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    unwanted = (
        "gammafs.client",
        "gammafs.lab",
        "gammafs.daemon.sim",
        "numpy",
        "serial",
        "matplotlib",
        "pytest",
    )
    assert [name for name in modules if name.startswith(unwanted)] == []


def test_a_profile_for_other_chips_does_not_pass_a_store(board):
    profile = "device,channel,code\nupper,0,512\n"
    done = gammafs("store", "cluster", "--profile", "-", board=board, input=profile, status=1)
    assert "no gamma code for cluster" in done.stderr
    assert board.chip("cluster").get("eeprom_cycles") == "0"


def test_a_store_says_which_chips_the_profile_checked(board):
    profile = "device,channel,code\nupper,OUTA,9\n"
    gammafs("apply", "-", board=board, input=profile)
    store = ["store", "upper", "cluster", "--profile", "-"]
    assert "cluster is still blank" in gammafs(*store, board=board, input=profile, status=1).stderr
    assert board.chip("cluster").get("eeprom_cycles") == "0"
    assert board.chip("upper").read("stores") == "0"
    assert (
        "lower is still blank"
        in gammafs(*store[:1], *store[3:], board=board, input=profile, status=1).stderr
    )
    board.chip("cluster").write("out_voltage0_raw", 9)
    record = json.loads(gammafs(*store, "--json", board=board, input=profile).stdout)
    assert [chip["profile_checked"] for chip in record["chips"]] == [True, False]
    assert "NOT checked by the profile" in gammafs(*store, board=board, input=profile).stdout


@pytest.mark.parametrize("mishap", ["SIGINT", "SIGTERM", "removal", "crash"])
@pytest.mark.slow
def test_a_store_that_has_begun_is_finished_or_cut_short_and_prints_its_record(board, mishap):
    chip = board.chip("cluster")
    chip.bus.set("delay_ms", 150)
    argv = [sys.executable, "-m", "gammafs", "store", "tv", "cluster", "upper", "--json"]
    with subprocess.Popen([*argv, "--mount", board.mount], stdout=subprocess.PIPE) as store:
        board.wait_until(lambda: chip.get("eeprom_cycles") == "1")
        if mishap == "removal":
            board.bus("panel").plug(False)
        elif mishap == "crash":
            board.stop(signal.SIGKILL)
        else:
            store.send_signal(getattr(signal, mishap))
        record = json.load(store.stdout)
    programmed = [chip["programmed"] for chip in record["chips"]]
    is_whole = mishap != "crash"
    assert programmed == [is_whole or None] * 3
    assert (record["ok"], store.returncode) == (is_whole, int(not is_whole))
    board.reboot()
    states = {board.chip(label).read("eeprom_state") for label in ("tv", "upper")}
    assert states == {"stored" if is_whole else "blank"}


def test_check_warns_that_initial_overrides_an_eeprom_and_prints_each_lines_sense(tmp_path):
    keys = 'supply_gpio = { line = "EN", active_low = true }'
    chain = spi(("el5625", "a", 'reset_gpio = "R"\ninitial_vcom = 9'), keys=keys)
    (config := tmp_path / "board.toml").write_text(chain + i2c(("b", "initial_vcom = 0")))
    done = gammafs("check", config)
    (warning,) = done.stderr.splitlines()
    assert "b: the codes of initial_vcom override the calibration" in warning
    assert "supply_active_low true, supply_delay_s 0.01" in done.stdout
    assert "gpios reset=R, active_low reset=true" in done.stdout
