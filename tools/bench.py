"""Measures gammafs against a pyfuse3 filesystem that does no work, interleaved in one run.

The daemon is the real one, with its real ports and live state. Only the kernel's side of each bus
is replaced, by tests/kernel_shim.c, so that a bus takes no time. Exits 1 if a pinned run misses.
"""

import argparse
import compileall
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
UNPINNED = "unpinned"
# What is measured, against what, and the target for their ratio.
RATIOS = [
    ("SPI write on an open file", "spi", "baseline", 1.4),
    ("SPI open, write, close", "echo", "baseline echo", 1.2),
    ("the same through a `by-label` link", "link echo", "baseline echo", None),
    ("18-channel table", "table", "baseline", 3),
    ("ISL76534 write, with its read-back", "isl", "baseline", 4),
    ("a lone chip among 100, against among 10", "of 100", "of 10", SAME_COST),
    ("a chip in a chain of 10, against a lone one", "chain of 10", "of 100", None),
    ("a chip in a chain of 64, against a lone one", "chain of 64", "of 100", None),
]

# Clock periods. I2C takes 9 a byte, address and pointer included, and 1 for each START and STOP.
WIRE = [
    ("SPI write, one chip, 5 MHz", 16, 5e6),
    ("SPI write, chain of two", 32, 5e6),
    ("18-channel table, chain of two", 18 * 32, 5e6),
    ("ISL76534 write and read-back, 400 kHz", (4 * 9 + 2) + (5 * 9 + 3), 4e5),
    ("ISL76534 table and read-back", (30 * 9 + 2) + (31 * 9 + 3), 4e5),
]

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


def placements():
    """The CPUs of the client and of the servers. Targets are judged where both are pinned.

    A request costs twice as much or more when it has to wake another CPU. Left to the scheduler,
    one server may share the client's CPU while the other does not.
    """
    cpus = os.sched_getaffinity(0)
    first, *others = sorted(cpus)
    found = {"one CPU": ({first}, {first})}
    if others:
        found |= {"two CPUs": ({first}, {others[0]}), UNPINNED: (cpus, cpus)}
    return found


def measure_writes(rig, rounds, client_cpus, server_cpus):
    codes = [b"%d\n" % code for code in (511, 512, 700)]
    tables = [" ".join(str(start + n) for n in range(18)).encode() for start in (100, 600)]
    with contextlib.ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
        os.sched_setaffinity(0, server_cpus)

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
        os.sched_setaffinity(0, client_cpus)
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
    # pip compiles what it installs, as it did the baseline's libraries.
    compileall.compile_dir(TOOLS.parent / "gammafs", quiet=1)
    # On a tmpfs, as /run is.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        rig = Rig(Path(folder))
        costs = {
            name: measure_writes(rig, args.rounds, *cpus) for name, cpus in placements().items()
        }
        start_ms, base_start_ms = measure_start(rig, args.starts)
        before_mib, after_mib, idle, watched = measure_endurance(rig, args.writes)
        argv = [sys.executable, "-c", SPIDEV_CALL, rig.node()]
        spidev_us = float(subprocess.check_output(argv, env=rig.env))
        (rig.folder / "pair.toml").write_text(rig.chains([2]))
        argv = [sys.executable, TOOLS / "profile_write.py", rig.folder / "pair.toml"]
        profile = subprocess.check_output(argv, env=rig.env, text=True)

    missed = []

    def judged(figure, met, counts=True):
        missed.append(counts and not met)
        return figure if met else f"{figure} MISSED"

    rows = []
    for measure, own, base, target in RATIOS:
        cells = []
        for name, cost in costs.items():
            ratio = cost[own] / cost[base]
            figure = f"{cost[own]:.0f} / {cost[base]:.0f} µs = {ratio:.2f}"
            cells.append(judged(figure, ratio <= (target or ratio), counts=name != UNPINNED))
        rows.append([measure, f"≤ {target}" if target else "", *cells])
    print_table(["measure", "target", *costs], rows)

    start = f"{start_ms:.0f} / {base_start_ms:.0f} ms = {start_ms / base_start_ms:.2f}"
    flat = after_mib <= 40 and after_mib - before_mib <= FLAT_MIB
    rows = [
        ["start to mounted", "≤ 1.6", judged(start, start_ms <= 1.6 * base_start_ms)],
        [
            f"resident memory, before and after {args.writes:,} writes",
            "≤ 40 MiB, flat",
            judged(f"{before_mib:.1f} and {after_mib:.1f} MiB", flat),
        ],
        [f"wake-ups in {IDLE_S} s idle", "0", judged(idle, idle == 0)],
        [
            "the same, feeding a watchdog each second",
            "the watchdog's",
            judged(watched, watched <= IDLE_S + 1),
        ],
        ["a plain `spidev.xfer2` call from Python", "", f"{spidev_us:.1f} µs"],
    ]
    print()
    print_table(["measure", "target", "result"], rows)
    print()
    print_table(
        ["time on the wire", "bits", "µs"],
        [[*row, round(row[1] * 1e6 / hz, 1)] for *row, hz in WIRE],
    )
    print()
    print_table(["inside one SPI write", "µs"], [row.split("\t") for row in profile.splitlines()])
    return int(any(missed))


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")


if __name__ == "__main__":
    sys.exit(main())
