"""The same disk after a power cut: nothing is installed or started by hand."""

import os
import shutil
from pathlib import Path

from guest import (
    BUSES,
    CHIPS,
    GAMMAFS,
    LABELS,
    MOUNT,
    STORED_CODE,
    attached,
    hardware,
    plug,
    read,
    run,
    service,
    wait_until,
)


def test_the_service_started_early_in_boot():
    assert service("ActiveState") == "active"
    assert "basic.target" not in service("After").split()
    assert "display-manager.service" in service("Before").split()
    assert "ordering cycle" not in run("journalctl", "--boot").stdout


def test_the_stored_codes_are_on_the_chips():
    assert CHIPS["tv"].codes[5] != STORED_CODE
    for bus in reversed(BUSES):
        plug(*bus)
    wait_until(attached)
    assert {label: chip.codes[5] for label, chip in CHIPS.items()} == dict.fromkeys(
        LABELS, STORED_CODE
    )


STATE = Path("/var/lib/gammafs")


def test_a_unit_with_var_lib_in_ram_is_not_passed():
    run("mount", "-t", "tmpfs", "volatile", "/var/lib")
    try:
        wait_until(lambda: "volatile: " in read("tv", "notices"))
        for argv in (["tv"], ["mirror", "--preset", "day"]):
            done = run(GAMMAFS, "store", "--verify", *argv, check=False)
            assert (done.returncode, "will not last" in done.stderr) == (1, True)
        assert read("tv", "eeprom_state") == "blank"
    finally:
        run("umount", "--lazy", "/var/lib")
    wait_until(lambda: read("tv", "notices") == "none")


def test_a_folder_that_is_linked_to_a_late_partition_brings_codes_and_presets():
    data, mount = Path("/data"), ("mount", "-o", "loop", "/data.img", "/data")
    data.mkdir()
    shutil.copyfile("/dev/vdb", "/data.img")  # The payload's disk is a small ext4.
    run(*mount)
    shutil.move(STATE, data)
    STATE.symlink_to(data / "gammafs")
    run(GAMMAFS, "store", "tv", "mirror", "--preset", "day", "--verify")
    run("systemctl", "stop", "gammafs")
    run("umount", data)
    shutil.rmtree("/run/gammafs-live")
    for chip in CHIPS.values():
        chip.power_cycle()
    run("systemctl", "start", "gammafs")
    wait_until(attached)
    assert (CHIPS["tv"].codes[5], read("tv", "eeprom_state")) == (1024, "blank")
    run(*mount)
    wait_until(lambda: all(chip.codes[5] == STORED_CODE for chip in CHIPS.values()))
    wait_until(lambda: read("tv", "preset") == read("mirror", "preset") == "day")
    assert {read(chip, "eeprom_state") for chip in LABELS} == {"stored"}
    STATE.unlink()
    shutil.move(data / "gammafs", STATE)
    run("umount", data)


def test_removal_leaves_the_outputs_and_the_stored_codes():
    before = hardware()
    run(GAMMAFS, "install", "--remove")
    assert service("LoadState") == "not-found"
    assert not os.path.ismount(MOUNT)
    assert list(Path("/usr/local/lib").rglob("*gammafs*")) == []
    assert Path("/var/lib/gammafs/upper.json").exists()
    assert hardware() == before
