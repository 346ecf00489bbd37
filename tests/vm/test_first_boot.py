"""One board's life, in order: each test starts where the one before it ended."""

import errno
import grp
import os
import re
import subprocess
import threading
import time
from pathlib import Path

import pytest
from guest import (
    BUSES,
    CHIPS,
    GAMMAFS,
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

from gammafs.daemon.attachment import RESTORE_AFTER_S
from gammafs.daemon.sim.model import FLOATING, HIGH, LOW


def test_install_starts_the_service_with_no_config_and_no_bus():
    run(GAMMAFS, "install")
    assert not Path("/etc/gammafs").exists()
    assert service("ActiveState") == "active"
    assert status() == "\n"
    assert run("systemctl", "is-enabled", "gammafs-iiod", check=False).stdout == "disabled\n"


def test_systemd_finds_no_fault_with_the_units():
    done = run("systemd-analyze", "verify", "--man=no", "gammafs.service", "gammafs-iiod.service")
    assert done.stdout + done.stderr == ""


@pytest.mark.parametrize(("kind", "unit", "chips"), [("i2c", 0, 1), ("spi", 0, 4), ("i2c", 1, 5)])
def test_a_bus_starts_the_stopped_service(kind, unit, chips):
    run("systemctl", "stop", "gammafs")
    assert not os.path.ismount(MOUNT)
    plug(kind, unit)
    wait_until(lambda: attached(chips))


def test_a_bus_is_attached_by_the_running_service():
    plug("spi", 1)
    wait_until(attached)
    assert sorted(os.listdir(MOUNT / "by-label")) == sorted(LABELS.values())
    parts = {read(chip, "name") for chip in LABELS}
    assert parts == {"el5225", "el5325a", "el5525", "el5625", "isl76534"}


def test_nodes_get_the_group():
    nodes = list(Path("/dev").glob("spidev*"))
    assert len(nodes) == 3
    for node in nodes:
        assert (node.stat().st_mode & 0o777, node.group()) == (0o660, "gammafs")


def test_no_reference_is_guessed():
    assert read("upper", "scale") == "5.371093750"
    assert not path("monitor", "scale").exists()
    assert not path("cluster", "scale").exists()


@pytest.mark.parametrize("chip", LABELS)
def test_a_member_writes_from_a_login_and_another_user_cannot(chip):
    run("useradd", "--groups", "gammafs", "member", check=False)
    run("useradd", "other", check=False)
    file = path(chip, "out_voltage3_raw")
    run("su", "--login", "member", "-c", f"echo 700 > {file}")
    assert CHIPS[chip].codes[3] == 700
    refused = run("su", "--login", "other", "-c", f"echo 5 > {file}", check=False)
    assert "Permission denied" in refused.stderr
    assert run("su", "--login", "other", "-c", f"cat {file}").stdout == "700\n"
    assert (file.stat().st_mode & 0o777, file.stat().st_gid) == (
        0o664,
        grp.getgrnam("gammafs").gr_gid,
    )


def test_a_member_switches_a_preset_another_user_cannot_and_the_journal_names_the_member():
    for name, code in (("day", 600), ("night", 500)):
        write("cluster", "out_voltage3_raw", code)
        write("cluster", "preset_store", name)
    file = path("cluster", "preset")
    run("su", "--login", "member", "-c", f"echo day > {file}")
    refused = run("su", "--login", "other", "-c", f"echo night > {file}", check=False)
    assert "Permission denied" in refused.stderr
    assert (CHIPS["cluster"].codes[3], read("cluster", "preset")) == (600, "day")

    def switches():
        lines = run("sh", "-c", "journalctl -u gammafs | grep 'asked by'").stdout.splitlines()
        return [line for line in lines if "switched" in line]

    wait_until(switches)
    (line,) = switches()
    assert re.search(
        r"switched to preset day, asked by \S+ \(process \d+\) of user member \(", line
    )
    for name in ("day", "night"):
        write("cluster", "preset_remove", name)


def test_a_member_switches_and_sets_a_bias_on_a_locked_unit_and_cannot_store_or_unlock():
    def as_member(value, name):
        command = f"/bin/echo {value} > {path('cluster', name)}"
        done = run("su", "--login", "member", "-c", command, check=False)
        return done.stderr if done.returncode else ""

    for name, code in (("day", 600), ("night", 500)):
        write("cluster", "out_voltage3_raw", code)
        run(GAMMAFS, "store", LABELS["cluster"], "--preset", name, *["--lock"] * (name == "night"))
    cycles = CHIPS["cluster"].eeprom.cycles
    assert as_member("day", "preset") + as_member(-4, "out_voltage3_calibbias") == ""
    assert CHIPS["cluster"].codes[3] == 596
    for value, name in ((1, "eeprom_store"), ("day", "preset_store"), ("day", "preset_remove")):
        assert "Read-only file system" in as_member(value, name)
    assert "Permission denied" in as_member(0, "eeprom_lock")
    assert CHIPS["cluster"].eeprom.cycles == cycles
    client = f"{GAMMAFS} exec -- iio_attr -c {LABELS['cluster']} voltage3 calibbias -- -7"
    run("su", "--login", "member", "-c", client)
    assert (CHIPS["cluster"].codes[3], read("cluster", "out_voltage3_raw")) == (593, "600")
    write("cluster", "out_voltage3_calibbias", 0)
    write("cluster", "eeprom_lock", 0)
    for name in ("day", "night"):
        write("cluster", "preset_remove", name)


def test_the_service_watches_a_members_claim_across_a_restart():
    before = CHIPS["tv"].codes
    script = f"""exec 9> {MOUNT}/claims; echo tv: me >&9; echo guard >&9
        echo 7 > {path("tv", "out_voltage3_raw")}; exec sleep 600"""
    with subprocess.Popen(["sh", "-ec", script], user="member", group="gammafs") as holder:
        try:
            wait_until(lambda: CHIPS["tv"].codes[3] == 7)
            run("systemctl", "restart", "gammafs")
            wait_until(attached)
            assert ((MOUNT / "claims").read_text(), CHIPS["tv"].codes[3]) == ("tv: me\n", 7)
        finally:
            holder.kill()
    wait_until(lambda: CHIPS["tv"].codes == before)


def test_reads_are_shared_since_this_kernel_has_no_need_of_more():
    """The trial runs in a child, which the unit's restrictions must allow."""
    reads = "shared: this kernel's sendfile reads the whole value"
    assert (MOUNT / "reads").read_text() == f"{reads}\n"
    assert f"reads are {reads}" in run("journalctl", "--boot", "-u", "gammafs").stdout
    file = path("upper", "out_voltage3_raw")
    file.write_text("7")
    locked = 'exec 9< "$0"; flock 9; cat "$0"; flock --nonblock "$0" true || echo locked'
    assert run("sh", "-ec", locked, file).stdout.split() == ["7", "locked"]
    bound = 'mount --bind -o ro "$0" "$0"; cat "$0"; echo 9 > "$0" || echo refused'
    assert run("unshare", "--mount", "bash", "-ec", bound, file).stdout.split() == ["7", "refused"]


@pytest.fixture(params=["private", "auto"])
def _each_way_to_read(request):
    """The service, with this `--reads`."""
    drop_in = Path("/run/systemd/system/gammafs.service.d/reads.conf")
    drop_in.parent.mkdir(exist_ok=True)
    command = f"{GAMMAFS} serve --group gammafs --reads {request.param}"
    drop_in.write_text(f"[Service]\nExecStart=\nExecStart={command}\n")
    if request.param == "auto":
        drop_in.unlink()
    run("systemctl", "daemon-reload")
    run("systemctl", "restart", "gammafs")
    wait_until(attached)
    assert (MOUNT / "reads").read_text().startswith(request.param.replace("auto", "shared"))


@pytest.mark.usefixtures("_each_way_to_read")
def test_reads_are_true_beside_a_writer_and_after_a_value_grew():
    """With private reads, the second has the daemon start a shell."""
    file = path("upper", "out_voltage3_raw")

    def send(reader):
        with open(os.memfd_create("copy"), "rb", 0) as copy:
            return os.pread(copy.fileno(), os.sendfile(copy.fileno(), reader.fileno(), 0, 4096), 0)

    file.write_text("7")
    with open(file, "rb", 0) as reader:
        file.write_text("1000")
        assert send(reader) == b"1000\n"
    loop = 'while :; do echo 7 > "$0"; echo 1000 > "$0"; done'
    seen = set()
    with subprocess.Popen(["sh", "-c", loop, file]) as writer:
        try:
            for _ in range(100):
                with open(file, "rb", 0) as reader:
                    seen.add(send(reader))
                seen.add(run("tail", file).stdout.encode())
        finally:
            writer.kill()
    assert seen == {b"7\n", b"1000\n"}
    assert run("flock", file, "flock", "--nonblock", file, "true", check=False).returncode == 1


def test_a_chain_table_passes_through_spidev():
    table = list(range(100, 130))
    (MOUNT / "chains/panel/gamma_table").write_text(" ".join(map(str, table)))
    assert CHIPS["upper"].codes + CHIPS["lower"].codes == table


def test_shdn_is_driven_high_or_left_floating():
    lower = CHIPS["lower"]
    assert lower.pin("shdn") == FLOATING
    write("lower", "powerdown", 1)
    assert lower.pin("shdn") == HIGH
    assert not lower.outputs_on
    assert CHIPS["upper"].outputs_on
    write("lower", "powerdown", 0)
    assert lower.pin("shdn") == FLOATING
    assert lower.outputs_on


def test_the_supply_switch_cuts_the_chain_and_waking_restores_it():
    upper, codes = CHIPS["upper"], CHIPS["upper"].codes
    write("upper", "powerdown", 1)
    assert upper.pin("supply") == LOW
    assert not upper.outputs_on
    assert upper.codes != codes
    write("upper", "powerdown", 0)
    assert (upper.pin("supply"), upper.codes) == (HIGH, codes)


def test_wp_is_low_except_while_writing():
    write("mirror", "out_voltage0_raw", 77)
    assert (CHIPS["mirror"].codes[0], CHIPS["mirror"].pin("wp")) == (77, LOW)


def test_reset_and_oscillator_pins():
    tv = CHIPS["tv"]
    codes, moves = tv.codes, tv.silicon.moves
    write("tv", "reset", 1)
    assert tv.silicon.moves > moves
    assert (tv.codes, tv.pin("reset"), tv.pin("rd_wrbar")) == (codes, HIGH, LOW)
    write("upper", "oscillator", "external")
    assert CHIPS["upper"].pin("osc_select") == HIGH


@pytest.mark.parametrize("chip", LABELS)
def test_store_and_recall(chip):
    write(chip, "out_voltage5_raw", STORED_CODE)
    write(chip, "eeprom_store", 1)
    write(chip, "out_voltage5_raw", 1)
    write(chip, "eeprom_recall", 1)
    assert CHIPS[chip].codes[5] == STORED_CODE
    write(chip, "out_voltage5_raw", STORED_CODE + 100)


@pytest.mark.parametrize(
    ("bus", "chip"), list(zip(BUSES, ["monitor", "tv", "cluster", "mirror"], strict=True))
)
def test_rebinding_a_bus_with_a_file_held_open(bus, chip):
    before, device, nodes = hardware(), os.readlink(path(chip)), status()
    held = os.open(path(chip, "out_voltage5_raw"), os.O_RDWR)
    plug(*bus, "unbind")
    wait_until(lambda: LABELS[chip] not in os.listdir(MOUNT / "by-label"))
    assert f"{LABELS[chip]} " in status()
    plug(*bus)
    wait_until(attached)
    for call in (lambda: os.pread(held, 10, 0), lambda: os.write(held, b"1")):
        with pytest.raises(OSError, match=os.strerror(errno.ENODEV)):
            call()
    os.close(held)
    assert status() != nodes, "the bus should have a new number"
    assert os.readlink(path(chip)) == device
    assert read(chip, "out_voltage5_raw") == str(STORED_CODE + 100)
    assert hardware() == before


def test_removing_an_adapter_does_not_race_with_the_search_for_buses():
    before = hardware()
    for turn in range(20):
        plug("i2c", turn % 2, "unbind")
        plug("i2c", turn % 2)
        wait_until(attached)
    assert hardware() == before


def test_a_controller_hung_in_the_kernel_holds_up_no_other_bus():
    stalled, errors = Path("/sys/module/fakeboard/parameters/stalled"), []

    def stuck_write():
        try:
            write("tv", "out_voltage0_raw", 5)
        except OSError as error:
            errors.append(error.errno)

    before = CHIPS["tv"].codes
    stalled.write_text("1")
    writer = threading.Thread(target=stuck_write)
    writer.start()
    code = 0
    while writer.is_alive():
        code = (code + 1) % 1024
        write("monitor", "out_voltage0_raw", code)
        assert CHIPS["monitor"].codes[0] == code
    assert errors == [errno.ETIMEDOUT]
    assert " failing: " in status()
    stalled.write_text("-1")
    wait_until(attached)
    assert CHIPS["tv"].codes == before


def test_systemd_brings_the_mount_back_after_a_kill_and_nothing_moves():
    write("lower", "powerdown", 1)
    write("cluster", "powerdown", 1)
    before, killed = hardware(), service("MainPID")
    run("kill", "-9", killed)
    wait_until(lambda: service("MainPID") not in (killed, "0") and attached())
    assert hardware() == before
    assert (read("lower", "powerdown"), read("cluster", "powerdown")) == ("1", "1")
    assert read("upper", "oscillator") == "external"
    write("lower", "powerdown", 0)
    write("cluster", "powerdown", 0)


def outputs():
    return {label: state[:1] + state[2:] for label, state in hardware().items()}


def outwait_the_repeats():
    """The bridge is a process too, and a suspend that freezes it in a transfer fails."""

    def transfers():
        return [file.read_text() for file in MOUNT.glob("buses/*/transfers")]

    time.sleep(RESTORE_AFTER_S[-1])
    seen = None
    while seen != (seen := transfers()):
        time.sleep(1.5)


@pytest.mark.parametrize("how", ["systemctl", "/sys/power/state", "pm_test"])
def test_the_chips_get_their_codes_back_after_a_suspend(how):
    """Under pm_test the devices suspend and resume, but no time passes asleep."""
    power, alarm = Path("/sys/power"), Path("/sys/class/rtc/rtc0/wakealarm")
    write("mirror", "powerdown", 1)
    before, moves = outputs(), [chip.silicon.moves for chip in CHIPS.values()]
    cycles = [CHIPS[label].eeprom.cycles for label in ("cluster", "mirror")]
    suspends = (power / "suspend_stats/success").read_text()
    alarm.write_text("0")
    if how == "pm_test":
        Path("/sys/module/suspend/parameters/pm_test_delay").write_text("1")
        (power / "pm_test").write_text("devices")
    else:
        alarm.write_text("+12" if how == "systemctl" else "+4")
    if how == "systemctl":
        run("systemctl", "suspend")
    else:
        (power / "state").write_text("mem")
        assert "tv failing" in (MOUNT / "health").read_text()
    wait_until(lambda: (power / "suspend_stats/success").read_text() != suspends, gap_s=0.02)
    resumed = time.monotonic()

    def lost_and_restored():
        moved = (chip.silicon.moves > n for chip, n in zip(CHIPS.values(), moves, strict=True))
        return all(moved) and outputs() == before

    wait_until(lost_and_restored, gap_s=0.02)
    print(f"restored {time.monotonic() - resumed:.2f} s after the resume")
    (power / "pm_test").write_text("none")
    outwait_the_repeats()
    assert [CHIPS[label].eeprom.cycles for label in ("cluster", "mirror")] == cycles
    wait_until(lambda: run("systemctl", "is-active", "suspend.target", check=False).returncode)
    write("mirror", "powerdown", 0)


def test_a_second_daemon_cannot_take_the_buses():
    before = hardware()
    run("systemd-run", "--unit=second", GAMMAFS, "serve", "/run/second", "--runtime-dir=/run/2")
    wait_until(Path("/run/second/status").exists)
    assert Path("/run/second/status").read_text().count("in use by another") == len(LABELS)
    run("systemctl", "stop", "second")
    assert hardware() == before


def test_reload_takes_a_config_that_matches_by_udev_attributes():
    before, pid = hardware(), service("MainPID")
    held = os.open(path("upper", "out_voltage5_raw"), os.O_RDONLY)
    Path("/etc/gammafs").mkdir()
    Path("/etc/gammafs/monitor.toml").write_text(
        '[[spi]]\nmatch = { driver = "fakeboard-spi", modalias = "spi:el5225", chip_select = 1 }\n'
        f'[[spi.chip]]\npart = "el5225"\nlabel = "{LABELS["monitor"]}"\nrefh = 13\nrefl = 2\n'
    )
    run("systemctl", "reload", "gammafs")
    wait_until(path("monitor", "scale").exists)
    assert int(os.pread(held, 10, 0)) == CHIPS["upper"].codes[5]
    os.close(held)
    assert (hardware(), service("MainPID")) == (before, pid)


def test_a_bad_udev_description_shows_in_status_and_harms_no_other_chip():
    rule, before = Path("/etc/udev/rules.d/80-bad.rules"), hardware()

    def trigger():
        run("udevadm", "control", "--reload")
        run("udevadm", "trigger", "--settle", "--subsystem-match=i2c-dev")

    rule.write_text('ENV{GAMMAFS_LABELS}=="mirror", ENV{GAMMAFS_REFIN}="14750"\n')
    trigger()
    wait_until(lambda: "looks like millivolts" in status())
    assert attached(len(LABELS) - 1)
    rule.unlink()
    trigger()
    wait_until(attached)
    assert hardware() == before


def test_doctor_finds_nothing_wrong():
    for label in LABELS:
        write(label, "eeprom_recall", 1)
    assert run(GAMMAFS, "health").stdout == "ok\n"
    findings = run(GAMMAFS, "doctor").stdout.splitlines()
    assert len(findings) > 10
    assert all(line.startswith("ok") for line in findings)


def test_doctor_finds_a_program_that_the_unit_cannot_reach():
    run("chown", "member:member", "/opt/gammafs")
    run("chmod", "750", "/opt/gammafs")
    said = run(GAMMAFS, "doctor", check=False).stdout
    run("chmod", "755", "/opt/gammafs")
    assert "failed  program: " in said
    assert "/opt/gammafs is closed" in said


def test_the_iiod_unit_serves_libiio_clients():
    run("systemctl", "start", "gammafs-iiod")
    client = ("iio_attr", "-u", "ip:127.0.0.1", "-c", "upper", "voltage2", "raw", "222")
    wait_until(lambda: run(*client, check=False).returncode == 0)
    assert CHIPS["upper"].codes[2] == 222
    run("systemctl", "stop", "gammafs-iiod")


def test_the_watchdog_was_fed_throughout():
    assert service("WatchdogUSec") == "30s"
    log = run("journalctl", "--boot", "-u", "gammafs").stdout
    assert "Watchdog timeout" not in log
    assert "Traceback" not in log
