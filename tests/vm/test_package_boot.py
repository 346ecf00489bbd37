"""The .deb, on the distribution's own Python packages. pip's gammafs is no longer started."""

import os
import shutil
from pathlib import Path

import pytest
from guest import (
    BUSES,
    CHIPS,
    LABELS,
    MOUNT,
    STORED_CODE,
    attached,
    hardware,
    path,
    plug,
    read,
    run,
    service,
    status,
    wait_until,
    write,
)

(DEB,) = Path("/payload").glob("gammafs_*.deb")
# Debian 12's gpiod cannot drive pins, so there only the chips that have none are attached.
HAS_GPIOD_2 = run("/usr/bin/python3", "-c", "import gpiod.line", check=False).returncode == 0
CHIP_COUNT = len(LABELS) if HAS_GPIOD_2 else 2


def test_apt_installs_it_and_the_stored_codes_are_sent():
    run("groupdel", "gammafs")
    for bus in BUSES:
        plug(*bus)
    cluster = hardware()["cluster"]
    run("apt-get", "install", "--yes", "--no-install-recommends", DEB)
    wait_until(lambda: attached(CHIP_COUNT))
    assert "path=/usr/bin/gammafs " in service("ExecStart")
    assert (service("UnitFileState"), CHIPS["monitor"].codes[5]) == ("enabled", STORED_CODE)
    assert hardware()["cluster"] == cluster
    assert {node.group() for node in Path("/dev").glob("spidev*")} == {"gammafs"}
    assert run("systemctl", "is-enabled", "gammafs-iiod", check=False).stdout == "disabled\n"


def test_what_the_old_libraries_lack_is_said():
    assert status().count("needs gpiod 2") == len(LABELS) - CHIP_COUNT
    assert "Traceback" not in run("journalctl", "--boot", "-u", "gammafs").stdout
    said = run("/usr/bin/gammafs", "doctor", check=False).stdout
    assert ("warning gpiod" in said) != HAS_GPIOD_2


def test_an_upgrade_moves_no_output(tmp_path):
    for chip in ("monitor", "cluster"):
        write(chip, "out_voltage1_raw", 11)
    before, pid = hardware(), service("MainPID")
    run("dpkg-deb", "--raw-extract", DEB, tmp_path / "next")
    run("sed", "-i", "s/^Version: .*/&+next/", tmp_path / "next/DEBIAN/control")
    run("dpkg-deb", "-Znone", "--build", tmp_path / "next", tmp_path / "next.deb")
    run("dpkg", "--install", tmp_path / "next.deb")
    wait_until(lambda: service("MainPID") not in (pid, "0") and attached(CHIP_COUNT))
    assert hardware() == before
    shutil.rmtree(tmp_path / "next")


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0", "0.4.0"])
def test_apt_upgrades_a_running_release_and_no_output_moves(release):
    def installed():
        return run("dpkg-query", "--show", "--showformat=${Version}", "gammafs").stdout

    (earlier_deb,) = Path("/payload/earlier").glob(f"gammafs_{release}_*.deb")
    run("dpkg", "--purge", "gammafs")
    run("apt-get", "install", "--yes", "--no-install-recommends", earlier_deb)
    wait_until(lambda: attached(CHIP_COUNT))
    assert installed() == release
    for chip in ("monitor", "cluster"):
        write(chip, "out_voltage2_raw", 222)
        write(chip, "eeprom_store", 1)
        write(chip, "out_voltage2_raw", 22)
    write("monitor", "oscillator", "external")
    write("cluster", "powerdown", 1)
    before, pid = hardware(), service("MainPID")
    with open(path("monitor", "out_voltage2_raw")):
        run("apt-get", "install", "--yes", "--no-install-recommends", DEB)
    wait_until(lambda: service("MainPID") not in (pid, "0") and attached(CHIP_COUNT))
    assert installed() == run("dpkg-deb", "--field", DEB, "Version").stdout.strip()
    assert hardware() == before
    assert read("monitor", "oscillator") == "external"
    assert read("cluster", "powerdown") == "1"
    write("cluster", "powerdown", 0)
    for chip in ("monitor", "cluster"):
        assert read(chip, "out_voltage2_raw") == "22"
        write(chip, "eeprom_recall", 1)
        assert CHIPS[chip].codes[2] == 222


def test_removal_keeps_the_outputs_the_config_and_the_stored_codes():
    before = hardware()
    for action in ("--remove", "--purge"):
        run("dpkg", action, "gammafs")
        assert not os.path.ismount(MOUNT)
        assert not Path("/usr/bin/gammafs").exists()
        assert Path("/etc/gammafs/monitor.toml").exists()
        assert Path("/var/lib/gammafs/upper.json").exists()
        assert hardware() == before
