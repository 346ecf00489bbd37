"""Measures gammafs against a pyfuse3 filesystem that does no work, interleaved in one run.

The daemon is the real one, with its real ports and live state. Only the kernel's side of each bus
is replaced, by tests/kernel_shim.c, so that a bus takes no time. Exits 1 if a target is missed.
"""

import argparse
import contextlib
import itertools
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from gammafs.board.config import BUILTIN_BOARD
from gammafs.fs import mountpoint

TOOLS = Path(__file__).parent
BATCH = 200
IDLE_S = 6
# "Flat" and "no dearer" allow for the allocator's and the clock's noise.
FLAT_MIB = 0.25
SAME_COST = 1.1

SPIDEV_CALL = """
import statistics, sys, time, spidev
device = spidev.SpiDev()
device.open_path(sys.argv[1])
def once():
    start = time.perf_counter_ns()
    device.xfer2([0x0E, 0x01])
    return time.perf_counter_ns() - start
print(statistics.median(once() for _ in range(20_000)) / 1000)
"""


class Rig:
    def __init__(self, folder):
        self.folder = folder
        self.names = (folder / f"{number}" for number in itertools.count())
        shim = folder / "shim.so"
        source = TOOLS.parent / "tests/kernel_shim.c"
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-o", shim, source, "-ldl"], check=True)
        self.env = {**os.environ, "LD_PRELOAD": str(shim)}

    def node(self):
        node = self.folder / "dev" / next(self.names).name
        node.parent.mkdir(exist_ok=True)
        node.touch()
        return node

    def builtin_board(self):
        lines = itertools.count()
        board = re.sub(r'"/dev/.*"', lambda _: f'"{self.node()}"', BUILTIN_BOARD.read_text())
        gpio = '_gpio = {{ chip = "/dev/zero", line = {} }}'
        return re.sub(r"_gpio = .*", lambda _: gpio.format(next(lines)), board)

    def chains(self, lengths):
        """A board of EL5525s. Each chain's nearest chip is labelled by the chain's number."""
        return "".join(
            f'[[spi]]\ndevice = "{self.node()}"\n[[spi.chip]]\npart = "el5525"\nlabel = "c{n}"\n'
            + '[[spi.chip]]\npart = "el5525"\n' * (length - 1)
            for n, length in enumerate(lengths)
        )

    @contextlib.contextmanager
    def serve(self, board=None, env=None):
        """The daemon on `board`, or else the baseline. Yields its mount, ID and start-up time."""
        mount = next(self.names)
        mount.mkdir()
        argv = [sys.executable, TOOLS / "baseline_fs.py", mount]
        if board:
            config = mount.with_suffix(".toml")
            config.write_text(board)
            # Without discovery, so that chips on this machine are left alone.
            argv = [sys.executable, "-m", "gammafs", "serve", mount, "--no-discovery"]
            argv += ["--config", config, "--state-dir", mount.with_suffix(".state")]
            argv += ["--runtime-dir", mount.with_suffix(".live")]
        start = time.perf_counter()
        process = subprocess.Popen(argv, env={**self.env, **(env or {})}, stderr=subprocess.PIPE)
        try:
            while not (mount / "status").exists():
                if process.poll() is not None:
                    sys.exit(process.stderr.read().decode())
                time.sleep(0.001)
            took_ms = 1000 * (time.perf_counter() - start)
            if board and "waiting" in (status := (mount / "status").read_text()):
                sys.exit(status)
            yield mount, process.pid, took_ms
        finally:
            process.kill()
            process.wait()
            with contextlib.suppress(OSError):
                mountpoint.detach(str(mount))


def writer(stack, path, values):
    descriptor, values = os.open(path, os.O_WRONLY), itertools.cycle(values)
    stack.callback(os.close, descriptor)
    return lambda: os.pwrite(descriptor, next(values), 0)


def echoer(path, values):
    path, values = str(path), itertools.cycle(values)

    def echo():
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        os.write(descriptor, next(values))
        os.close(descriptor)

    return echo


def interleave(operations, rounds):
    """Each operation's median cost in microseconds."""
    samples = {name: [] for name in operations}
    for _ in range(rounds):
        for name, operation in operations.items():
            for _ in range(BATCH):
                start = time.perf_counter_ns()
                operation()
                samples[name].append(time.perf_counter_ns() - start)
    return {name: median(times) / 1000 for name, times in samples.items()}


def status_number(path, field):
    return int(re.search(rf"^{field}:\s+(\d+)", path.read_text(), re.MULTILINE)[1])


def resident_mib(pid):
    return status_number(Path(f"/proc/{pid}/status"), "VmRSS") / 1024


def wake_ups(pid):
    tasks = Path(f"/proc/{pid}/task").glob("*/status")
    return sum(status_number(task, "voluntary_ctxt_switches") for task in tasks)


def measure_writes(rig, rounds):
    codes = [b"%d\n" % code for code in (511, 512, 700)]
    tables = [" ".join(str(start + n) for n in range(18)).encode() for start in (100, 600)]
    with contextlib.ExitStack() as stack:

        def mount(board=None):
            return stack.enter_context(rig.serve(board))[0]

        def raw(mount, label):
            return (mount / "by-label" / label / "out_voltage3_raw").resolve()

        base, board = mount() / "file", mount(rig.builtin_board())
        ten, hundred = mount(rig.chains([1, 3, 3, 3])), mount(rig.chains([1, 10, 64] + [1] * 25))
        files = {
            "baseline": base,
            "spi": raw(board, "upper"),
            "isl": raw(board, "cluster"),
            "of 10": raw(ten, "c0"),
            "of 100": raw(hundred, "c0"),
            "chain of 10": raw(hundred, "c1"),
            "chain of 64": raw(hundred, "c2"),
        }
        operations = {name: writer(stack, path, codes) for name, path in files.items()}
        operations["table"] = writer(stack, board / "by-label/upper/gamma_table", tables)
        operations["baseline echo"] = echoer(base, codes)
        operations["echo"] = echoer(files["spi"], codes)
        operations["link echo"] = echoer(board / "by-label/upper/out_voltage3_raw", codes)
        return interleave(operations, rounds)


def measure_start(rig, rounds):
    times = {"baseline": [], "gammafs": []}
    for _ in range(rounds):
        for name, samples in times.items():
            with rig.serve(rig.builtin_board() if name == "gammafs" else None) as (_, _, took_ms):
                samples.append(took_ms)
    return median(times["gammafs"]), median(times["baseline"])


def measure_endurance(rig, writes):
    """Resident memory before and after, and wake-ups while idle without and with a watchdog."""
    watchdog = {"WATCHDOG_USEC": "3000000"}
    with contextlib.ExitStack() as stack:
        mount, pid, _ = stack.enter_context(rig.serve(rig.builtin_board()))
        _, watched, _ = stack.enter_context(rig.serve(rig.builtin_board(), watchdog))
        files = [chip / "out_voltage3_raw" for chip in (mount / "devices").iterdir()]
        writers = itertools.cycle([writer(stack, file, [b"1", b"700"]) for file in files])
        memory = []
        for count in (20_000, writes):
            for _ in range(count):
                next(writers)()
            memory.append(resident_mib(pid))
        time.sleep(0.5)
        before = wake_ups(pid), wake_ups(watched)
        time.sleep(IDLE_S)
        return *memory, wake_ups(pid) - before[0], wake_ups(watched) - before[1]


def main():
    parser = argparse.ArgumentParser(prog="tools/bench", description=__doc__)
    parser.add_argument("--rounds", type=int, default=60, help=f"of {BATCH} operations each")
    parser.add_argument("--starts", type=int, default=15)
    parser.add_argument("--writes", type=int, default=1_000_000, help="for the memory figure")
    args = parser.parse_args()
    # On a tmpfs, as /run is.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        rig = Rig(Path(folder))
        cost = measure_writes(rig, args.rounds)
        start_ms, base_start_ms = measure_start(rig, args.starts)
        before_mib, after_mib, idle, watched = measure_endurance(rig, args.writes)
        argv = [sys.executable, "-c", SPIDEV_CALL, rig.node()]
        spidev_us = float(subprocess.check_output(argv, env=rig.env))

    rows = []

    def ratio(measure, own, base, target=None, unit="µs"):
        figure = f"{own:.0f} / {base:.0f} {unit} = {own / base:.2f} ×"
        rows.append(
            (measure, figure, target and f"≤ {target} ×", not target or own / base <= target)
        )

    ratio("SPI write on an open file", cost["spi"], cost["baseline"], 1.4)
    ratio("SPI open, write, close", cost["echo"], cost["baseline echo"], 1.2)
    ratio("the same through a `by-label` link", cost["link echo"], cost["baseline echo"])
    ratio("18-channel table", cost["table"], cost["baseline"], 3)
    ratio("ISL76534 write, with its read-back", cost["isl"], cost["baseline"], 4)
    ratio("start to mounted", start_ms, base_start_ms, 1.6, "ms")
    ratio("a lone chip among 100, against among 10", cost["of 100"], cost["of 10"], SAME_COST)
    ratio("a chip in a chain of 10, against a lone one", cost["chain of 10"], cost["of 100"])
    ratio("a chip in a chain of 64, against a lone one", cost["chain of 64"], cost["of 100"])
    rows += [
        (
            f"resident memory, before and after {args.writes:,} writes",
            f"{before_mib:.1f}, {after_mib:.1f} MiB",
            "≤ 40 MiB, flat",
            after_mib <= 40 and after_mib - before_mib <= FLAT_MIB,
        ),
        (f"wake-ups in {IDLE_S} s idle", idle, "0", idle == 0),
        (
            "the same, feeding a watchdog each second",
            watched,
            f"≤ {IDLE_S + 1}",
            watched <= IDLE_S + 1,
        ),
        ("a plain `spidev.xfer2` call", f"{spidev_us:.1f} µs", None, True),
    ]
    print("| measure | result | target |\n|---|---|---|")
    for measure, figure, target, met in rows:
        print(f"| {measure} | {figure} | {target or ''}{'' if met else ': MISSED'} |")
    return 0 if all(row[-1] for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
