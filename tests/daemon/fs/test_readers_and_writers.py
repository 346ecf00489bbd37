"""However reads are served, a reader delays no writer, and the file is one file to all."""

import contextlib
import fcntl
import os
import select
import shutil
import signal
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from gammafs import libc
from gammafs.testing import Board
from tests.helpers.support import REPO, patched_board, refused, spi

IN_MODIFY = 2
# Most of these use `sendfile`, which needs private reads on some kernels.
PRIVATE = pytest.mark.reads("private")
SHARED = pytest.mark.reads("shared")


@pytest.fixture
def chip(reading_board):
    chip = reading_board.chip("upper")
    chip.write("out_voltage3_raw", 7)
    return chip


@pytest.fixture
def raw(chip):
    return chip.path / "out_voltage3_raw"


@contextlib.contextmanager
def opened(path, flags=os.O_RDONLY):
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def send(descriptor, offset=0, count=1 << 16):
    with open(os.memfd_create("copy"), "rb", 0) as copy:
        return os.pread(copy.fileno(), os.sendfile(copy.fileno(), descriptor, offset, count), 0)


def shell(script, *argv):
    return subprocess.check_output(["sh", "-ec", script, *argv], text=True)


def echo(value, path):
    shell('echo "$0" > "$1"', str(value), path)


# The daemon with its clocks stopped: a wait that a timer ends would last for ever.
TIMELESS = """
import time, trio._core._run as run
run.SystemClock.current_time = lambda self: 0.0
run.SystemClock.deadline_to_sleep_time = lambda self, deadline: 0 if deadline <= 0 else 1000
time.monotonic = lambda: 0.0
"""


@pytest.mark.timeout(60)
def test_a_write_returns_while_readers_keep_the_file_open(tmp_path, reads):
    board = patched_board(tmp_path, spi(("el5325a", "a", 'shdn_gpio = "SHDN"')), TIMELESS)
    board.args += ["--reads", reads]
    with board, contextlib.ExitStack() as stack:
        chip = board.chip("a")
        for name, value in (("out_voltage3_raw", 1000), ("powerdown", 1)):
            for use in (lambda _: None, os.fstat, send, lambda file: os.read(file, 4096)):
                use(stack.enter_context(opened(chip.path / name)))
            echo(value, chip.path / name)
        assert chip.codes[3] == 1000
        assert chip.pins == {"shdn": "high"}
        shell('while read v; do echo 999 > "$0"; done < "$0"', chip.path / "out_voltage3_raw")
        assert chip.codes[3] == 999


@PRIVATE
def test_a_read_returns_while_a_writer_keeps_the_file_truncated(raw):
    with opened(raw, os.O_WRONLY | os.O_TRUNC), opened(raw) as reader:
        assert send(reader) == b"7\n"


@pytest.mark.parametrize("asks_size", [False, True])
@pytest.mark.parametrize(
    "read",
    [pytest.param(send, marks=PRIVATE), lambda file: os.read(file, 4096)],
    ids=["sendfile", "read"],
)
@pytest.mark.parametrize(("before", "after"), [(7, 1000), (1000, 7), (7, 8)])
def test_a_file_opened_now_and_read_later(raw, asks_size, read, before, after):
    echo(before, raw)
    with opened(raw) as reader:
        if asks_size:
            assert os.fstat(reader).st_size == len(f"{before}\n")
        echo(after, raw)
        assert read(reader) == b"%d\n" % after


@pytest.mark.root
@PRIVATE
def test_a_value_that_could_be_cut_is_an_error_if_the_daemon_cannot_reach_its_mount(
    new_reading_board,
):
    raw = new_reading_board.chip("upper").path / "out_voltage3_raw"
    raw.write_text("7")
    with open(raw, "rb", 0) as reader:
        raw.write_text("1000")
        subprocess.run(["mount", "-t", "tmpfs", "cover", new_reading_board.mount], check=True)
        try:
            with refused("EIO"):
                send(reader.fileno())
        finally:
            subprocess.run(["umount", new_reading_board.mount], check=True)
        assert reader.read() == b"1000\n"


@PRIVATE
def test_a_second_sendfile_follows_another_programs_write(reading_board, raw):
    with opened(raw) as reader:
        for code in (1000, 999, 5):
            earlier = send(reader)
            echo(code, raw)
            reading_board.wait_until(lambda earlier=earlier: send(reader) != earlier)
            assert send(reader) == b"%d\n" % code


@PRIVATE
def test_a_reader_at_the_end_of_a_value_finds_no_more_of_a_longer_one(chip, raw):
    with opened(raw) as reader:
        assert send(reader) == b"7\n"
        chip.write(raw.name, 1000)
        assert send(reader, offset=2) == b""


def test_one_who_reads_by_the_size_gets_a_value_of_that_size(raw):
    with opened(raw) as reader:
        size = os.lseek(reader, 0, os.SEEK_END)
        echo(1000, raw)
        # `tail` reads it twice.
        assert os.pread(reader, size, 0) == os.pread(reader, size, 0) == b"7\n"
        assert os.fstat(reader).st_size == 5
        assert os.pread(reader, 5, 0) == b"1000\n"


@pytest.mark.parametrize("name", ["out_voltage3_raw", "gamma_table"])
def test_a_size_that_was_told_after_the_open_or_the_last_read(chip, raw, name):
    def write(code):
        chip.write(name, [code] * (18 if name == "gamma_table" else 1))

    with opened(raw) as reader:
        for _ in range(2):
            write(58)
            size = os.fstat(reader).st_size
            write(1000)
            assert os.pread(reader, size, 0) == b"58\n"
        write(7)
        assert os.pread(reader, os.fstat(reader).st_size, 0) == b"7\n"
        size = os.fstat(reader).st_size
        write(1000)
        assert os.pread(reader, size, 0) == b"7\n"


@SHARED
def test_a_size_that_a_write_left_behind(chip, raw):
    """`lseek` can take the size from the kernel, without asking the daemon."""
    with opened(raw) as reader:
        echo(59, raw)
        chip.write("gamma_table", [1000] * 18)
        assert os.read(reader, 3) == b"59\n"


def test_a_read_of_the_first_digits_gets_them(chip, raw):
    with opened(raw):
        chip.write(raw.name, 1000)
    with opened(raw) as reader:
        assert os.read(reader, 2) == b"10"


def test_a_short_read_gets_no_value_from_before_its_open(chip, raw):
    with opened(raw):
        chip.write(raw.name, 512)
        assert raw.stat().st_size == 4
        chip.write(raw.name, 1000)
        with opened(raw) as reader:
            chip.write(raw.name, 1001)
            assert os.read(reader, 4) == b"1001"


def test_a_buffer_of_four_digits_on_a_file_that_is_kept_open(chip, raw):
    with opened(raw) as reader:
        for code in (512, 1000, 512, 1001):
            chip.write(raw.name, code)
            assert int(os.pread(reader, 4, 0)) == code


@pytest.mark.parametrize(("code", "size"), [(64, 64), (64, 4), (1023, 64)])
def test_a_handle_that_once_read_by_the_size_gets_any_new_value_that_fits(chip, raw, code, size):
    chip.write(raw.name, 700)
    with open(raw, "rb", 0) as file:
        assert file.read(4) == b"700\n"
        chip.write(raw.name, code)
        file.seek(0)
        assert file.read(size) == f"{code}\n".encode()


def test_a_reader_sees_the_files_own_number_and_mode(raw):
    with opened(raw) as reader:
        assert os.fstat(reader) == raw.stat()
        os.fchmod(reader, 0o600)
        assert raw.stat().st_mode & 0o777 == 0o600
        raw.chmod(0o644)
        assert os.fstat(reader).st_mode & 0o777 == 0o644


@pytest.mark.parametrize("watched", ["file", "folder"])
def test_inotify_sees_each_write_between_reads(raw, watched):
    with open(libc.call("inotify_init1", os.O_NONBLOCK), "rb", 0) as events:
        raw.read_text()
        path = raw if watched == "file" else raw.parent
        libc.call("inotify_add_watch", events.fileno(), bytes(path), IN_MODIFY)
        for code in (1, 2):
            with opened(raw):
                echo(code, raw)
            assert select.select([events], [], [], 20)[0]
            assert struct.unpack_from("iI", events.read(4096))[1] == IN_MODIFY


def is_locked(path):
    return subprocess.run(["flock", "--nonblock", path, "true"]).returncode == 1


def test_the_flock_command_keeps_another_out_across_reads_and_writes(raw):
    script = 'cat "$0"; echo 9 > "$0"; busybox cat "$0"; flock --nonblock "$0" true || echo locked'
    assert shell(f'flock "$0" sh -c \'{script}\' "$0"', raw) == "7\n9\nlocked\n"
    assert not is_locked(raw)


def test_flock_under_the_name_that_yocto_gives_it(raw, tmp_path):
    (flock := tmp_path / "flock.util-linux").symlink_to(shutil.which("flock"))
    assert subprocess.run([flock, raw, "flock", "--nonblock", raw, "true"]).returncode == 1


def test_flock_as_an_applet_of_busybox(raw, tmp_path):
    """Debian's busybox lacks the applet, so a shell stands in under its name."""
    (tmp_path / "busybox").symlink_to(shutil.which("bash"))
    (tmp_path / "flock").write_text('exec 9< "$1"; flock 9; flock -n "$1" true || echo locked')
    argv = [tmp_path / "busybox", "flock", raw]
    assert subprocess.check_output(argv, cwd=tmp_path) == b"locked\n"


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("out_voltage3_raw", os.O_WRONLY),
        ("out_voltage3_raw", os.O_RDWR),
        ("out_voltage3_raw", os.O_RDONLY | os.O_DIRECT),
        pytest.param("out_voltage3_raw", os.O_RDONLY, marks=SHARED),
        ("name", os.O_RDONLY),
        (".", os.O_RDONLY),
    ],
)
def test_locks_that_keep_others_out(chip, raw, name, flags):
    with opened(chip.path / name, flags) as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        raw.read_text()
        echo(9, raw)
        assert is_locked(chip.path / name)


def test_sendfile_with_o_direct_passes_the_truncated_size_by(raw):
    with opened(raw, os.O_RDONLY | os.O_DIRECT) as reader, opened(raw, os.O_WRONLY | os.O_TRUNC):
        assert send(reader) == b"7\n"


@pytest.mark.parametrize("flags", [os.O_RDONLY, os.O_RDWR, os.O_PATH])
@PRIVATE
def test_a_reopen_through_proc(chip, raw, flags):
    with opened(raw, flags) as first:
        again = f"/proc/{os.getpid()}/fd/{first}"
        for code in (1000, 5, 77):
            shell('printf "$0" > "$1"', str(code), again)
            assert chip.codes[3] == code
            assert shell('busybox cat "$0"; cat "$0"; tail "$0"', again) == f"{code}\n" * 3
            assert raw.stat().st_size == len(f"{code}\n")


@pytest.mark.root
@PRIVATE
def test_a_bind_mount_of_one_file(reading_board, tmp_path):
    chip = reading_board.chip("cluster")
    (tmp_path / "bound").touch()
    script = """
        mount --bind "$0" "$1"
        printf 1000 > "$1"; busybox cat "$1"; busybox cat "$0"
        printf 5 > "$0"; busybox cat "$1"; cat "$1"
        echo 9 9 9 999 9 9 9 9 9 9 9 9 9 9 9 > "$2"; busybox cat "$1"
    """
    argv = [chip.path / "out_voltage3_raw", tmp_path / "bound", chip.sim / "codes"]
    said = subprocess.check_output(["unshare", "--mount", "sh", "-ec", script, *argv], text=True)
    assert said.split() == ["1000", "1000", "5", "5", "999"]


@pytest.mark.root
@SHARED
def test_a_read_only_bind_mount_holds(chip, raw):
    script = """
        mount --bind -o ro "$0" "$0"
        cat "$0"; nsenter --target "$1" --mount cat "$0"
        { echo 9 > "$0"; } 2>/dev/null || echo refused
    """
    argv = ["unshare", "--mount", "sh", "-ec", script, raw, str(os.getpid())]
    assert subprocess.check_output(argv, text=True).split() == ["7", "7", "refused"]
    assert chip.codes[3] == 7


READ_BACK = r"""
#include <stdio.h>
/* Keeps a file open. Writes each of its arguments to another, and reads the first again. */
int main(int count, char **argv) {
    static char line[20000];
    FILE *kept = fopen(argv[1], "r");
    for (int n = 3; n < count; n++) {
        FILE *table = fopen(argv[2], "w");
        if (fputs(argv[n], table) < 0 || fclose(table)) return 1;
        fflush(kept);
        rewind(kept);
        fputs(fgets(line, sizeof line, kept), stdout);
    }
}
"""


@pytest.mark.gammafs(spi(*[("el5625", f"c{n}") for n in range(64)]))
def test_stdios_reads_start_no_process(new_reading_board, tmp_path):
    def children_faults():
        """Every child that the daemon has waited for adds to this count of its page faults."""
        return Path(f"/proc/{new_reading_board.process.pid}/stat").read_text().split()[10]

    program = tmp_path / "read-back"
    subprocess.run(["cc", "-xc", "-o", program, "-"], input=READ_BACK, text=True, check=True)
    table, before = new_reading_board.mount / "chains/bus/gamma_table", children_faults()
    tables = [" ".join([code] * 64 * 18) for code in ("1000", "2000", "1001")]
    for file, count in ((table, 64 * 18), (table.parents[2] / "by-label/c0/out_voltage3_raw", 1)):
        said = subprocess.check_output([program, file, table, *tables], text=True)
        assert said.split() == ["1000"] * count + ["2000"] * count + ["1001"] * count
    assert children_faults() == before


@pytest.mark.root
def test_clients_outside_the_daemons_pid_namespace(tmp_path, reads):
    """The kernel gives each such caller the pid 0."""
    mount = tmp_path / "mnt"
    argv = ["unshare", "--pid", "--fork", "--kill-child=TERM", sys.executable, "-m", "gammafs"]
    raw = mount / "by-label/upper/out_voltage3_raw"

    def read_often(asks_size):
        seen = set()
        for _ in range(100):
            with opened(raw) as reader:
                if asks_size:
                    assert os.fstat(reader).st_ino == raw.stat().st_ino
                seen.add(send(reader) if reads == "private" else os.read(reader, 4096))
        return seen

    with subprocess.Popen([*argv, "serve", mount, "--simulate", "--reads", reads]) as daemon:
        try:
            Board.wait_until(raw.exists)
            raw.write_text("7")
            with ThreadPoolExecutor() as pool:
                readers = [pool.submit(read_often, asks_size) for asks_size in (0, 0, 1)]
                while not all(reader.done() for reader in readers):
                    raw.write_text("1000")
                    raw.write_text("7")
            assert set().union(*(reader.result() for reader in readers)) == {b"7\n", b"1000\n"}
            with opened(raw.parent) as folder:
                fcntl.flock(folder, fcntl.LOCK_EX)
                assert is_locked(raw.parent)
        finally:
            daemon.send_signal(signal.SIGKILL)
            Board.wait_until(lambda: not os.path.ismount(mount))


@PRIVATE
def test_the_first_read_of_a_chip_that_came_back(new_reading_board):
    """The kernel retries an open once, and here spends that on the removed folder."""
    chip = new_reading_board.chip("monitor")
    raw = (chip.path / "out_voltage3_raw").resolve()
    raw.write_text("1000")
    for present, state in ((False, "waiting"), (True, "attached")):
        chip.bus.plug(present)
        new_reading_board.wait_until(
            lambda state=state: new_reading_board.state("monitor") == state
        )
    assert shell('busybox cat "$0"', raw) == "1000\n"


def test_a_removed_chip_is_gone_by_every_name_at_once(new_reading_board):
    chip = new_reading_board.chip("monitor")
    folder = chip.path.resolve()
    paths = [chip.path, folder, folder / "name", folder / "out_voltage3_raw"]
    for path in paths:
        path.lstat()
    chip.bus.plug(False)
    new_reading_board.wait_until(lambda: new_reading_board.state("monitor") == "waiting")
    for path in reversed(paths):
        with refused("ENOENT"):
            path.lstat()


def test_racing_reads_are_true_and_every_stop_ends():
    argv = [
        sys.executable,
        REPO / "tools/measuring/race.py",
        "--reads=1000",
        "--stops=2",
        "--events=0",
    ]
    done = subprocess.run(argv, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "wrong or empty: 0\n" in done.stdout
    assert "stops by SIGKILL: 2," in done.stdout
