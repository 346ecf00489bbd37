"""Every way of reading gives the whole, true value, also the ways that trust a file's size.

With `--reads shared`, what `sendfile` gives depends on the kernel, so the virtual machine tests it.
"""

import contextlib
import os
import shutil
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.helpers.support import refused, spi

SENDS = pytest.mark.reads("private")


def command(*argv):
    return lambda path, _: subprocess.check_output([*argv, path])


def copier(*argv):
    def copy(path, scratch):
        subprocess.run([*argv, path, scratch], check=True)
        scratch.chmod(0o600)
        return scratch.read_bytes()

    return copy


def busybox_cat_to_a_file(path, scratch):
    with open(scratch, "wb") as file:
        subprocess.run(["busybox", "cat", path], stdout=file, check=True)
    return scratch.read_bytes()


def by_size(path, _):
    """As Node's readFile does."""
    with open(path, "rb", 0) as file:
        return file.read(os.fstat(file.fileno()).st_size or -1)


PLAIN_READERS = {
    "cat": command("cat"),
    "busybox tail": command("busybox", "tail", "-n", "1000"),
    "tail": command("tail", "-n", "1000"),
    "cp": copier("cp"),
    "by the size": by_size,
}
SENDING_READERS = {
    "busybox tail of bytes": command("busybox", "tail", "-c", "100000"),
    "busybox cat": command("busybox", "cat"),
    "busybox cat to a file": busybox_cat_to_a_file,
    "busybox cp": copier("busybox", "cp"),
    "shutil.copyfile": lambda path, scratch: shutil.copyfile(path, scratch).read_bytes(),
}
READERS = PLAIN_READERS | SENDING_READERS


@pytest.fixture(params=[*PLAIN_READERS, *(pytest.param(n, marks=SENDS) for n in SENDING_READERS)])
def read(request, tmp_path):
    return lambda path: READERS[request.param](path, tmp_path / "copy").decode()


def echo(value, path, check=True):
    script = ["sh", "-c", 'echo "$0" > "$1"', str(value), path]
    subprocess.run(script, check=check, stderr=subprocess.DEVNULL)


def test_after_every_kind_of_write(reading_board, read):
    chip = reading_board.chip("upper")
    raw, millivolts = chip.path / "out_voltage3_raw", chip.path / "out_voltage3_input"
    echo(7, raw)
    assert read(raw) == "7\n"
    echo(12871, millivolts)
    assert (read(raw), read(millivolts)) == ("1000\n", "12871.093750\n")
    echo("0x000005", raw)
    assert (read(raw), read(millivolts)) == ("5\n", "7526.855468\n")
    echo(5000, raw, check=False)
    assert read(raw) == "5\n"
    assert read(chip.path / "last_error").endswith("is outside OUTD's range, 0 to 1023\n")
    echo("1000 " * 30, reading_board.mount / "chains/panel/gamma_table")
    assert (read(raw), read(chip.path / "gamma_table")) == ("1000\n", "1000 " * 17 + "1000\n")
    echo(1, chip.path / "scale", check=False)
    assert read(chip.path / "scale") == "5.371093750\n"


def test_after_the_chip_or_the_daemon_changed_a_value(reading_board, read):
    chip, status = reading_board.chip("cluster"), reading_board.mount / "status"
    for code in (7, 1000, 0):
        chip.upset([code] * 15)
        assert read(chip.path / "out_voltage3_raw") == f"{code}\n"
        chip.upset([1023 - code] * 15)
        assert read(chip.path / "gamma_table").split() == [str(1023 - code)] * 14
    for present, state in ((False, "waiting"), (True, "attached")):
        reading_board.bus("spidev0.1").plug(present)
        reading_board.wait_until(lambda state=state: reading_board.state("monitor") == state)
        assert read(status) == subprocess.check_output(["cat", status], text=True)


@pytest.mark.gammafs(spi(*[("el5625", f"chip-with-a-long-label-{n}") for n in range(64)]))
def test_values_over_4096_bytes(new_reading_board, reads, tmp_path):
    table, status = (
        new_reading_board.mount / "chains/bus/gamma_table",
        new_reading_board.mount / "status",
    )
    for reader in (READERS if reads == "private" else PLAIN_READERS).values():
        for code in (2047, 1, 1000):
            new_reading_board.write("chains/bus/gamma_table", f"{code} " * 64 * 18)
            assert reader(table, tmp_path / "copy").decode() == " ".join([f"{code}"] * 1152) + "\n"
        assert (
            reader(status, tmp_path / "copy").count(b" attached: simulated /dev/bus; blank: ") == 64
        )
    assert min(table.stat().st_size, status.stat().st_size) > 4096


WRITER = """
import itertools, os, sys
path, how, *values = sys.argv[1:]
held = os.open(path, os.O_WRONLY)
for value in itertools.cycle(values):
    if how == "held open":
        os.pwrite(held, value.encode(), 0)
    elif how == "writing on":
        os.write(held, value.encode())
    else:
        with open(path, "w") as file:
            print(value, file=file)
"""


@pytest.mark.parametrize(
    ("name", "how", "values"),
    [
        ("out_voltage3_raw", "truncating", ["7", "1000"]),
        ("out_voltage3_raw", "held open", ["7", "1000"]),
        ("out_voltage3_raw", "writing on", ["7", "1000"]),
        ("out_voltage3_input", "truncating", ["7538", "12871"]),
    ],
)
def test_beside_a_writer(reading_board, read, name, how, values):
    chip = reading_board.chip("upper")
    chip.write("out_voltage3_raw", 7)
    seen, moves = [], chip.moves
    with subprocess.Popen([sys.executable, "-c", WRITER, chip.path / name, how, *values]) as writer:
        try:
            reading_board.wait_until(lambda: chip.moves > moves)
            while len(seen) < 20 or not {"7\n", "1000\n"} <= set(seen):
                seen.append(read(chip.path / "out_voltage3_raw"))
                assert seen[-1] in ("7\n", "1000\n")
        finally:
            writer.kill()


NEIGHBOUR = """
import os, sys
while True:
    file = os.open(sys.argv[1], os.O_RDONLY)
    os.read(file, 4096)
    os.close(file)
"""


@SENDS
def test_sendfile_gets_no_padding_when_a_value_shrinks(reading_board):
    """Another reader's close must not keep the size from shrinking."""
    chip = reading_board.chip("upper")
    raw, (out, into) = chip.path / "out_voltage3_raw", os.pipe()
    chip.write(raw.name, 7)
    writer = [WRITER, chip.path / "out_voltage3_input", "truncating", "7538", "12871"]
    seen = Counter()
    with contextlib.ExitStack() as stack:
        for argv in [writer, [NEIGHBOUR, raw], [NEIGHBOUR, raw]]:
            stack.callback(
                stack.enter_context(subprocess.Popen([sys.executable, "-c", *argv])).kill
            )
        while seen[b"7\n"] < 500 or seen[b"1000\n"] < 500:
            file = os.open(raw, os.O_RDONLY)
            count = os.sendfile(into, file, None, 1 << 16)
            os.close(file)
            seen[os.read(out, count)] += 1
    os.close(out)
    os.close(into)
    assert set(seen) == {b"7\n", b"1000\n"}


@SENDS
def test_sendfile_on_a_file_that_is_kept_open(reading_board):
    chip = reading_board.chip("upper")
    chip.write("out_voltage3_raw", 7)
    out, into = os.pipe()
    with open(chip.path / "out_voltage3_raw", "rb", 0) as file:
        for code in (1000, 999, 5):
            chip.write("gamma_table", [code] * 18)
            assert os.read(out, os.sendfile(into, file.fileno(), 0, 1 << 16)) == b"%d\n" % code
    os.close(out)
    os.close(into)


@SENDS
def test_a_reader_that_stalled_does_not_cut_the_next_ones_value(reading_board):
    chip = reading_board.chip("upper")
    raw, (out, into) = chip.path / "out_voltage3_raw", os.pipe()

    def send(file):
        return os.read(out, os.sendfile(into, file.fileno(), 0, 1 << 16))

    chip.write(raw.name, 7)
    with open(raw, "rb", 0) as stalled, ThreadPoolExecutor() as pool:
        chip.write("gamma_table", [1000] * 18)
        with open(raw, "rb", 0) as prompt:
            pool.submit(chip.write, "gamma_table", [7] * 18)
            reading_board.wait_until(lambda: chip.codes[3] == 7)
            seen = {send(stalled)}
            # As a third program's open would.
            os.posix_fadvise(prompt.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            seen.add(send(prompt))
    os.close(out)
    os.close(into)
    assert seen <= {b"7\n", b"1000\n"}


def test_a_file_opened_before_a_write_reads_the_new_value(reading_board):
    chip = reading_board.chip("upper")
    for name in ("out_voltage3_raw", "gamma_table"):
        chip.write("out_voltage3_raw", 7)
        with open(chip.path / "out_voltage3_raw", "rb", 0) as file:
            chip.write(name, [1000] * (18 if name == "gamma_table" else 1))
            assert file.read(4096) == b"1000\n"


def test_the_size_follows_every_change(reading_board):
    chip = reading_board.chip("upper")
    raw = chip.path / "out_voltage3_raw"
    for code in (7, 1000, 55):
        chip.write("gamma_table", [code] * 18)
        assert raw.stat().st_size == len(f"{code}\n")
        echo("refused", raw, check=False)
        assert raw.stat().st_size == len(f"{code}\n")
        with refused("EINVAL"):
            chip.write(raw.name, "refused")
        chip.write("gamma_table", [100] * 18)
        assert raw.stat().st_size == 4


def test_stat_waits_on_no_bus(new_reading_board):
    chip = new_reading_board.chip("cluster")
    chip.write("out_voltage3_raw", 1000)
    transfers = new_reading_board.read("buses/i2c-1/transfers")
    with ThreadPoolExecutor() as pool, chip.bus.hung():
        reading = pool.submit(chip.read, "out_voltage3_raw")
        new_reading_board.wait_until(
            lambda: new_reading_board.read("buses/i2c-1/transfers") != transfers
        )
        sizes = {path.name: path.stat().st_size for path in chip.path.iterdir()}
        assert not reading.done()
    assert (sizes["out_voltage3_raw"], reading.result()) == (5, "1000")


def test_a_bus_error_comes_from_read_and_not_from_open(new_reading_board):
    chip = new_reading_board.chip("cluster")
    chip.set("present", 0)
    with open(chip.path / "out_voltage3_raw", "rb", 0) as file, refused("EIO"):
        file.read()
