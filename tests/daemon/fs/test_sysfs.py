"""The mount behaves as sysfs does."""

import errno
import json
import os
import select
import stat
import subprocess
import sys

import pytest

from tests.helpers.support import DATA, HAS_POLL, LABELS, SHAPES, refused

WRITES = json.loads((DATA / "sysfs-writes.json").read_text())


@pytest.fixture
def chip(shared_board):
    return shared_board.chip("monitor")


@pytest.fixture
def raw(chip):
    chip.write("out_voltage0_raw", 77)
    descriptor = os.open(chip.path / "out_voltage0_raw", os.O_RDWR)
    yield descriptor
    os.close(descriptor)


def outcome(path, row):
    try:
        path.write_bytes(row["write"].encode("latin-1"))
    except OSError as error:
        return errno.errorcode[error.errno]
    return path.read_text().removesuffix("\n")


@pytest.mark.parametrize("label", ["monitor", "cluster"])
@pytest.mark.parametrize("row", WRITES["raw"], ids=lambda row: ascii(row["write"]))
def test_raw_writes(shared_board, label, row):
    chip = shared_board.chip(label)
    chip.write("out_voltage0_raw", 77)
    assert outcome(chip.path / "out_voltage0_raw", row) == row["gammafs"]
    assert chip.codes[0] == (77 if row["gammafs"] == "EINVAL" else int(row["gammafs"]))


@pytest.mark.parametrize("before", [0, 1])
@pytest.mark.parametrize("row", WRITES["boolean"], ids=lambda row: ascii(row["write"]))
def test_boolean_writes(shared_board, before, row):
    chip = shared_board.chip("mirror")
    chip.write("powerdown", before)
    assert outcome(chip.path / "out_voltage_powerdown", row) == row["gammafs"]
    down = before if row["gammafs"] == "EINVAL" else int(row["gammafs"])
    assert (chip.millivolts[0] is None) == bool(down)


def test_stat(chip):
    for name, mode in (("out_voltage0_raw", 0o644), ("name", 0o444), ("out_voltage_scale", 0o644)):
        status = (chip.path / name).stat()
        assert (status.st_size, status.st_mode) == (len(chip.read(name)) + 1, stat.S_IFREG | mode)


@pytest.mark.parametrize("flags", [os.O_WRONLY, os.O_RDWR])
def test_not_even_root_opens_a_read_only_file_for_writing(chip, flags):
    with refused("EACCES"):
        os.open(chip.path / "name", flags)


def test_scale_refuses_writes(chip):
    with refused("EINVAL"):
        chip.write("out_voltage_scale", "10.742187500")


@pytest.mark.parametrize(
    ("error", "action"),
    [
        ("EACCES", lambda path: (path / "new").touch()),
        ("EPERM", lambda path: (path / "name").unlink()),
        ("EPERM", lambda path: (path / "new").mkdir()),
        ("EPERM", lambda path: path.resolve().rmdir()),
        ("EPERM", lambda path: (path / "name").rename(path / "new")),
        ("EPERM", lambda path: (path / "new").symlink_to("name")),
        ("EPERM", lambda path: (path / "new").hardlink_to(path / "name")),
        ("EPERM", lambda path: os.mkfifo(path / "new")),
        ("ENOENT", lambda path: os.stat(bytes(path) + b"/\xff")),
    ],
)
def test_the_tree_cannot_be_changed(chip, error, action):
    with refused(error):
        action(chip.path)


def test_truncating_syncing_and_empty_writes_change_nothing(chip, raw):
    path = chip.path / "out_voltage0_raw"
    os.truncate(path, 0)
    os.ftruncate(raw, 10_000)
    os.close(os.open(path, os.O_WRONLY | os.O_TRUNC))
    os.fsync(raw)
    assert os.write(raw, b"") == 0
    assert (path.read_text(), path.stat().st_size, chip.codes[0]) == ("77\n", 3, 77)


def test_chmod_chown_and_utimes_are_kept(chip):
    path = chip.path / "out_voltage9_raw"
    owner = (1234, 5678) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    path.chmod(0o600)
    os.chown(path, *owner)
    os.utime(path, (1000, 2000))
    path.write_text("5")
    os.listdir(chip.path)
    status = path.stat()
    assert (status.st_mode & 0o777, status.st_uid, status.st_gid) == (0o600, *owner)
    assert (status.st_atime, status.st_mtime) == (1000, 2000)


def test_each_write_is_a_whole_value(chip, raw):
    os.pwrite(raw, b"5", 100_000)
    assert chip.codes[0] == 5
    os.write(raw, b"1")
    os.write(raw, b"2")
    assert chip.codes[0] == 2
    subprocess.run(["sh", "-c", "echo 9 >> out_voltage0_raw"], cwd=chip.path, check=True)
    assert (chip.codes[0], os.fstat(raw).st_size) == (9, 2)


def test_reading_on_continues_a_snapshot(chip, raw):
    assert os.read(raw, 1) == b"7"
    chip.write("out_voltage0_raw", 123)
    assert (os.read(raw, 100), os.read(raw, 100)) == (b"7\n", b"")
    assert os.pread(raw, 100, 0) == b"123\n"


@pytest.mark.parametrize("size", [65_537, 200_000, 3_000_000])
def test_a_write_above_64_kib_is_refused_whole(chip, raw, size):
    with refused("EINVAL"):
        os.write(raw, b"5".ljust(size))
    assert chip.codes[0] == 77
    assert "64 KiB" in chip.read("last_error")
    assert os.write(raw, b"5".ljust(65_536)) == 65_536


def test_every_value_ends_in_one_newline(shared_board):
    files = [path for path in shared_board.mount.rglob("*") if path.is_file()]
    assert len(files) > 400
    for path in files:
        value = path.read_text()
        assert value == value.rstrip("\n") + "\n", path


@pytest.mark.parametrize("part", LABELS)
def test_channels_are_listed_in_numeric_order(shared_board, part):
    names = os.listdir(shared_board.chip(LABELS[part]).path)
    assert [name for name in names if name.endswith("_raw")] == [
        f"out_voltage{channel}_raw" for channel in range(SHAPES[part][1])
    ]


@pytest.mark.parametrize(
    ("watched", "written", "value", "signals"),
    [
        ("by-label/upper/out_voltage1_raw", "by-label/upper/out_voltage1_input", 9000, True),
        ("by-label/upper/out_voltage2_input", "chains/panel/gamma_table", "3 " * 30, True),
        ("by-label/cluster/gamma_table", "by-label/cluster/out_voltage2_raw", 19, True),
        ("chains/panel/gamma_table", "by-label/lower/out_voltage2_raw", 19, True),
        ("by-label/lower/powerdown", "by-label/upper/powerdown", 1, True),
        ("by-label/tv/oscillator", "by-label/tv/oscillator", "external", True),
        ("by-label/tv/stores", "by-label/tv/eeprom_store", 1, True),
        ("status", "sim/spidev0.1/present", 0, True),
        ("by-label/tv/out_voltage1_raw", "by-label/tv/out_voltage2_raw", 19, False),
        ("by-label/tv/out_voltage1_raw", "by-label/tv/out_voltage1_raw", 1024, False),
        ("by-label/tv/gamma_table", "by-label/tv/out_voltage18_raw", 19, False),
    ],
)
def test_poll_signals_a_changed_value(board, watched, written, value, signals):
    with open(board.mount / watched, "rb", buffering=0) as file:
        changes = select.poll()
        changes.register(file, select.POLLPRI)
        assert bool(changes.poll(0)) == HAS_POLL, "as in sysfs, until the first read"
        signals &= HAS_POLL
        file.read()
        assert not changes.poll(0)
        script = 'sleep 0.05; echo "$0" > "$1"'
        with subprocess.Popen(["sh", "-c", script, str(value), board.mount / written]) as writer:
            if not signals:
                writer.wait()
            events = [mask for _, mask in changes.poll(20_000 if signals else 0)]
        assert events == [select.POLLPRI | select.POLLERR] * signals
        os.pread(file.fileno(), 4096, 0)
        assert not changes.poll(0)


@pytest.mark.parametrize(("name", "value"), [("out_voltage0_raw", 700), ("eeprom_store", 1)])
def test_a_newline_that_comes_in_a_write_of_its_own(chip, name, value):
    with open(chip.path / name, "w") as file:
        subprocess.run([sys.executable, "-u", "-c", f"print({value})"], stdout=file, check=True)
    assert chip.read("stores" if value == 1 else name) == str(value)


def test_a_blank_value_is_refused_unless_an_accepted_one_came_just_before(chip, raw):
    with refused("EINVAL"):
        os.write(raw, b"\n")
    assert os.write(raw, b"5") + os.write(raw, b"\r\n") == 3
    for value in (b"5000", b"\n"):
        with refused("EINVAL"):
            os.write(raw, value)
    assert chip.codes[0] == 5
