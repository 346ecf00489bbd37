"""Stored codes of the parts that have no EEPROM."""

import contextlib
import os
import shutil
import subprocess
import sys

import pytest

from gammafs.daemon.state.stored import read_table
from gammafs.parts import PARTS
from tests.helpers.support import DATA, LABELS, all_codes, gammafs, refused, spi

TABLE = list(range(1000, 0, -100))


def test_codes_come_back_by_recall_and_after_a_reboot(board):
    for label in LABELS.values():
        board.chip(label).write("out_voltage4_raw", 44)
        board.chip(label).write("store_eeprom", 1)
    stored = all_codes(board)
    for label in LABELS.values():
        board.chip(label).write("out_voltage4_raw", 1)
        board.chip(label).write("eeprom_recall", 1)
    assert all_codes(board) == stored
    for label in LABELS.values():
        board.chip(label).write("out_voltage4_raw", 1)
    board.reboot()
    assert all_codes(board) == stored


@pytest.mark.gammafs(
    spi(("el5225", "a", f"initial = {TABLE}"), ("el5625", "b", "initial_vcom = 7"))
)
def test_attaching_takes_live_state_then_stored_codes_then_initial_then_mid_scale(board):
    a, b = board.chip("a"), board.chip("b")
    assert (a.codes, b.codes) == (TABLE, [1024] * 18 + [7])
    a.write("out_voltage0_raw", 1)
    a.write("eeprom_recall", 1)
    assert a.codes == TABLE
    with refused("ENODATA"):
        b.write("eeprom_recall", 1)
    a.write("out_voltage0_raw", 1)
    a.write("eeprom_store", 1)
    a.write("out_voltage0_raw", 2)
    board.restart()
    assert a.codes[0] == 2
    board.reboot()
    assert a.codes[0] == 1


def test_format_version_1_opens(board):
    """The file is a release's output. It must never be regenerated."""
    board.state_dir.mkdir(exist_ok=True)
    shutil.copy(DATA / "stored-v1.json", board.state_dir / "monitor.json")
    board.reboot()
    assert board.chip("monitor").codes == TABLE


def test_an_unchanged_store_writes_nothing_unless_the_file_is_gone(board):
    chip, file = board.chip("tv"), board.state_dir / "tv.json"
    chip.write("eeprom_store", 1)
    chip.write("eeprom_store", 1)
    assert chip.read("stores") == "1"
    file.unlink()
    chip.write("eeprom_store", 1)
    assert chip.read("stores") == "2"
    assert file.exists()


@pytest.mark.parametrize(
    ("damage", "why"),
    [
        (lambda good: good[:30], "is damaged"),
        (lambda good: b"", "is damaged"),
        (lambda good: b"[" * 60_000, "is damaged"),
        (lambda good: good.replace(b"900", b"901"), "checksum"),
        (lambda good: good.replace(b'"version": 1', b'"version": 2'), "format version"),
    ],
)
def test_a_damaged_file_is_reported_and_kept(board, damage, why):
    file, bad = board.state_dir / "monitor.json", damage((DATA / "stored-v1.json").read_bytes())
    file.write_bytes(bad)
    board.reboot()
    chip = board.chip("monitor")
    assert why in board.read("status")
    assert (chip.codes, file.read_bytes()) == ([512] * 10, bad)
    with refused("EIO"):
        chip.write("eeprom_recall", 1)
    chip.write("eeprom_store", 1)
    assert (board.state_dir / "monitor.json.kept-1").read_bytes() == bad
    assert "monitor.json.kept-1" in board.read("status")


@pytest.mark.gammafs(spi(("el5225", "a")))
def test_stored_codes_of_another_part_or_outside_new_limits(board):
    board.chip("a").write("gamma_table", TABLE)
    board.chip("a").write("eeprom_store", 1)
    board.describe(spi(("el5325a", "a")))
    board.reboot()
    assert board.chip("a").codes == [512] * 12
    assert "another part" in board.read("status")
    board.describe(spi(("el5225", "a", "refl = 0\nrefh = 10.24\nlimits = { OUTA = [0, 9.5] }")))
    board.reboot()
    assert board.chip("a").codes == [950, *TABLE[1:]]
    assert "OUTA moved to stay within limits" in board.read("status")
    with refused("EINVAL"):
        board.chip("a").write("eeprom_recall", 1)


@pytest.mark.root
@pytest.mark.parametrize(
    ("error", "why"), [("ENOSPC", "No space left"), ("EROFS", "Read-only file system")]
)
def test_a_full_or_read_only_folder_fails_the_store_and_keeps_the_last(gammafs_factory, error, why):
    board = gammafs_factory(spi(("el5225", "a")))
    chip, folder = board.chip("a"), board.state_dir
    folder.mkdir(exist_ok=True)
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64k", "state", folder], check=True)
    try:
        chip.write("gamma_table", TABLE)
        chip.write("eeprom_store", 1)
        if error == "EROFS":
            subprocess.run(["mount", "-o", "remount,ro", folder], check=True)
        with contextlib.suppress(OSError):
            (folder / "filler").write_bytes(bytes(1 << 20))
        chip.write("out_voltage0_raw", 1)
        with refused(error):
            chip.write("eeprom_store", 1)
        assert why in chip.read("last_error")
        assert set(os.listdir(folder)) <= {"a.json", "filler"}
        board.reboot()
        assert chip.codes == TABLE
    finally:
        subprocess.run(["umount", folder], check=True)


KILLED_STORE = """
import os, pathlib, sys
from gammafs.daemon.state import drafts
from gammafs.stored_format import StoredTable

file, calls = pathlib.Path(sys.argv[1], "a.json"), [int(sys.argv[2])]

def die_in_time(frame, event, function):
    # Before each call into C that could touch the disk.
    if event == "c_call" and function.__name__ in (
        "open", "write", "flush", "fsync", "close", "replace", "rename", "__exit__"
    ):
        calls[0] -= 1
        if calls[0] < 0:
            os.kill(os.getpid(), 9)

sys.setprofile(die_in_time)
drafts.write_draft(file, StoredTable("el5225", (7,) * 10).encode())
drafts.publish(file)
"""


def test_a_kill_at_any_point_of_a_store_leaves_whole_codes(tmp_path):
    found = []
    for step in range(100):
        shutil.copy(DATA / "stored-v1.json", tmp_path / "a.json")
        done = subprocess.run([sys.executable, "-c", KILLED_STORE, tmp_path, str(step)])
        found.append(list(read_table(tmp_path / "a.json", PARTS["el5225"]).codes))
        if done.returncode != -9:
            break
    assert done.returncode == 0
    assert len(found) > 8
    old = found.count(TABLE)
    assert found == [TABLE] * old + [[7] * 10] * (len(found) - old)
    assert 0 < old < len(found) - 1


UNLABELLED = '[[spi]]\ndevice = "/dev/spidev{}.0"\nchip = [{{ part = "el5225" }}]\n'


@pytest.mark.gammafs(UNLABELLED.format(0))
def test_a_default_label_that_changes_is_pointed_out(board):
    assert "default label" not in board.read("status")
    assert "default label" in gammafs("store", board=board).stderr
    board.wait_until(lambda: "default label" in board.log)
    board.describe(UNLABELLED.format(1))
    board.reboot()
    orphan = board.state_dir / "el5225-spidev0.0-0.json"
    assert f"no chip uses {orphan}" in board.read("status")
    said = gammafs("doctor", board=board).stdout.partition(str(orphan))[2]
    assert "mend: " in said.splitlines()[1]
    orphan.rename(board.state_dir / "el5225-spidev1.0-0.json")
    board.reload()
    assert "no chip uses" not in board.read("status")


@pytest.mark.root
@pytest.mark.parametrize("restarted", [False, True])
def test_a_full_runtime_folder_fails_no_write_to_a_chain(kernel, restarted):
    daemon = kernel.serve(spi(("el5225", "a"), ("el5225", "b"), device=kernel.node()))
    daemon.runtime_dir.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-osize=64k", "run", daemon.runtime_dir], check=True)
    try:
        with daemon:
            if restarted:
                daemon.stop()
                (daemon.runtime_dir / "a.spare").unlink()
            with refused("ENOSPC"):
                (daemon.runtime_dir / "filler").write_bytes(bytes(1 << 20))
            if restarted:
                daemon.start()
            daemon.write("chains/bus/gamma_table", "9 " * 20)
            daemon.write("by-label/b/oscillator", "external")
            daemon.write("resync", 1)
            daemon.restart()
            assert daemon.read("chains/bus/gamma_table").split() == ["9"] * 20
            assert daemon.read("by-label/b/oscillator") == "external"
    finally:
        subprocess.run(["umount", daemon.runtime_dir], check=True)
