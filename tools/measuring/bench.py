"""Measures gammafs against a pyfuse3 filesystem that does no work, interleaved in one run.

The daemon is the real one, with its real ports and live state. Only the kernel's side of each bus
is replaced, by tests/helpers/kernel_shim.c, so that a bus takes no time. Each table is printed when
it is ready. Exits 1 if readers slow a write threefold, if a shared read costs over 1.3 times the
baseline's, if a write is dearer than at `--against`, if a switch of preset costs over 1.2 times a
table, if readers delay an undo by a second, if memory grows, or if an idle daemon wakes.
"""

import argparse
import compileall
import contextlib
import itertools
import os
import random
import re
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from statistics import median

from bench_rig import READERS, REPO, TOOLS, Rig, echoer, reader, reading, writer

from gammafs.testing import Board

BATCH = 200
# Short, so that whatever else the machine does falls on every measure alike.
PACED_BATCH = 40
CODES = [b"511\n", b"512\n", b"700\n"]
# "Flat" and "no dearer" allow for the allocator's and the clock's noise.
FLAT_MIB = 0.25
SAME_COST = 1.1
MOST_BESIDE_READERS = 3
MOST_FOR_A_SHARED_READ = 1.3
MOST_FOR_A_SWITCH = 1.2
MOST_UNDO_DELAY_S = 1
SWITCHED = {
    "EL5525": "by-label/upper",
    "EL5625, with VCOM": "by-label/tv",
    "ISL76534, with VCOM": "by-label/cluster",
    "a chain of two": "chains/panel",
}
MODES = ("shared", "private")
# No chip follows writes that come faster than this.
PACE_S = 0.001
# What is measured, and against what.
PACED = [
    ("SPI write on an open file", "spi", "baseline"),
    ("SPI open, write, close", "echo", "baseline echo"),
    ("18-channel table", "table", "baseline"),
    ("ISL76534 write, with its read-back", "isl", "baseline"),
    ("SPI open, read, close", "read", "baseline read"),
    ("the same with `O_DIRECT`", "direct read", "baseline read"),
]
TIGHT = [
    *PACED,
    ("SPI open, write, close through `by-label`", "link echo", "baseline echo"),
    ("a write to a lone chip among 100, against among 10", "of 100", "of 10"),
    ("a write to a chip in a chain of 64, against a lone one", "chain of 64", "of 100"),
]

# Clock periods. I2C takes 9 a byte, address and pointer included, and 1 for each START and STOP.
WIRE = [
    ("SPI write, one chip, 5 MHz", 16, 5e6),
    ("SPI write, chain of two", 32, 5e6),
    ("18-channel table, chain of two", 18 * 32, 5e6),
    ("ISL76534 write and read-back, 400 kHz", (4 * 9 + 2) + (5 * 9 + 3), 4e5),
    ("ISL76534 table and read-back", (30 * 9 + 2) + (31 * 9 + 3), 4e5),
]

READING_THREADS = """
import pathlib, sys, threading
def read():
    while pathlib.Path(sys.argv[1]).read_bytes():
        pass
for _ in range(int(sys.argv[2])):
    threading.Thread(target=read).start()
"""

SHELL_LOOP = "n=0; while [ $n -lt $1 ]; do {}; n=$((n + 1)); done"
SHELL_WRITES = {
    "echo": 'echo 513 > "$0"',
    "spi-pipe": r"""printf '\002\000\016\001' | spi-pipe -d "$0" -b 4 -n 1 >/dev/null""",
}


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


def cpu_s(pid):
    """The CPU time of all the process's threads. This is its clock's ID on Linux."""
    return time.clock_gettime(~pid << 3 | 2)


def paced(operations, pids, rounds):
    """The CPU time that each operation costs its server, in microseconds: the median round's."""
    samples = {name: [] for name in operations}
    for _ in range(rounds * BATCH // PACED_BATCH):
        for name, operation in random.sample(list(operations.items()), len(operations)):
            start = cpu_s(pids[name])
            for _ in range(PACED_BATCH):
                operation()
                time.sleep(PACE_S)
            samples[name].append((cpu_s(pids[name]) - start) / PACED_BATCH * 1e6)
    return {name: median(costs) for name, costs in samples.items()}


def status_number(path, field):
    return int(re.search(rf"^{field}:\s+(\d+)", path.read_text(), re.MULTILINE)[1])


def resident_mib(pid):
    return status_number(Path(f"/proc/{pid}/status"), "VmRSS") / 1024


def wake_ups(pid):
    tasks = Path(f"/proc/{pid}/task").glob("*/status")
    return sum(status_number(task, "voluntary_ctxt_switches") for task in tasks)


def raw(mount, label):
    return (mount / "by-label" / label / "out_voltage3_raw").resolve()


def clients(stack, board):
    tables = [" ".join(str(start + n) for n in range(18)).encode() for start in (100, 600)]
    return {
        "spi": writer(stack, raw(board, "upper"), CODES),
        "echo": echoer(raw(board, "upper"), CODES),
        "table": writer(stack, board / "by-label/upper/gamma_table", tables),
        "isl": writer(stack, raw(board, "cluster"), CODES),
        "read": reader(raw(board, "upper")),
        "direct read": reader(raw(board, "upper"), os.O_RDONLY | os.O_DIRECT),
    }


def baseline_clients(stack, mount):
    return {
        "baseline": writer(stack, mount / "file", CODES),
        "baseline echo": echoer(mount / "file", CODES),
        "baseline read": reader(mount / "file"),
    }


def measure_paced(rig, rounds, against):
    """Costs are named "MODE NAME". With a commit `against`, its daemon's are "earlier NAME"."""
    with contextlib.ExitStack() as stack:
        mount, pid, _ = stack.enter_context(rig.serve())
        operations = baseline_clients(stack, mount)
        pids = dict.fromkeys(operations, pid)
        daemons = {mode: {"reads": mode} for mode in MODES}
        if against:
            daemons["earlier"] = {"source": rig.check_out(against)}
        for prefix, options in daemons.items():
            mount, pid, _ = stack.enter_context(rig.serve(rig.builtin_board(), **options))
            for name, operation in clients(stack, mount).items():
                operations[f"{prefix} {name}"], pids[f"{prefix} {name}"] = operation, pid
        return paced(operations, pids, rounds)


def measure_relay(rig, rounds):
    """Costs are named "relay NAME" and "stock NAME". An unknown pyfuse3 gets the stock loop."""
    (site := next(rig.names)).mkdir()
    (site / "sitecustomize.py").write_text("import pyfuse3; pyfuse3.__version__ = '99.0'")
    with contextlib.ExitStack() as stack:
        operations, pids = {}, {}
        for prefix, env in {"relay": {}, "stock": {"PYTHONPATH": str(site)}}.items():
            mount, pid, _ = stack.enter_context(rig.serve(rig.builtin_board(), env))
            for name, operation in clients(stack, mount).items():
                operations[f"{prefix} {name}"], pids[f"{prefix} {name}"] = operation, pid
        return paced(operations, pids, rounds)


def measure_switches(rig, rounds):
    """Costs are named "NAME switch" and "NAME table". Both go to and fro between two tables."""
    with contextlib.ExitStack() as stack:
        mount, pid, _ = stack.enter_context(rig.serve(rig.builtin_board()))
        tables = {path: [] for path in SWITCHED.values()}
        for preset, start in (("day", 100), ("night", 600)):
            for chip in (mount / "by-label").iterdir():
                count = len((chip / "gamma_table").read_text().split())
                (chip / "gamma_table").write_text(" ".join(map(str, range(start, start + count))))
                (chip / "preset_store").write_text(preset)
            for path, own in tables.items():
                own.append((mount / path / "gamma_table").read_bytes())
        operations = {}
        for name, path in SWITCHED.items():
            operations[f"{name} table"] = writer(stack, mount / path / "gamma_table", tables[path])
            operations[f"{name} switch"] = writer(
                stack, mount / path / "preset", [b"day\n", b"night\n"]
            )
        return paced(operations, dict.fromkeys(operations, pid), rounds)


def measure_beside(rig, commands, rounds):
    """Microseconds for an open, write and close: of the file being read, and of one that is not.

    That one is another daemon's. The two take turns, so both meet the same busy CPUs.
    """
    with contextlib.ExitStack() as stack:
        mounts = [stack.enter_context(rig.serve(rig.builtin_board()))[0] for _ in range(2)]
        files = [raw(mount, "upper") for mount in mounts]
        stack.enter_context(reading(commands, files[0]))
        time.sleep(0.5)
        samples = {echoer(file, [b"7\n", b"512\n", b"1000\n"]): [] for file in files}
        for _ in range(rounds * PACED_BATCH):
            for echo, times in samples.items():
                time.sleep(PACE_S)
                start = time.perf_counter_ns()
                echo()
                times.append((time.perf_counter_ns() - start) / 1000)
        return map(median, samples.values())


def measure_tight(rig, rounds):
    """On one CPU. Left to the scheduler, one server may share the client's and the other not."""
    with contextlib.ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        boards = None, rig.builtin_board(), rig.chains([1, 3, 3, 3]), rig.chains([1, 64] + [1] * 35)
        base, board, ten, hundred = (stack.enter_context(rig.serve(text))[0] for text in boards)
        operations = {
            **baseline_clients(stack, base),
            **clients(stack, board),
            "link echo": echoer(board / "by-label/upper/out_voltage3_raw", CODES),
            "of 10": writer(stack, raw(ten, "c0"), CODES),
            "of 100": writer(stack, raw(hundred, "c0"), CODES),
            "chain of 64": writer(stack, raw(hundred, "c1"), CODES),
        }
        return interleave(operations, rounds)


def measure_shell(rig, writes):
    """Microseconds for each write from a shell loop: through gammafs, and with no daemon."""
    with rig.serve(rig.builtin_board()) as (board, _, _):
        targets, costs = {"echo": raw(board, "upper"), "spi-pipe": rig.node()}, {}
        for name, command in SHELL_WRITES.items():
            argv = ["sh", "-ec", SHELL_LOOP.format(command), targets[name], str(writes)]
            start = time.perf_counter()
            subprocess.run(argv, env=rig.env, check=True)
            costs[name] = (time.perf_counter() - start) / writes * 1e6
    return costs["echo"], costs["spi-pipe"]


def first_frame_ms(rig):
    os.mkfifo(log := next(rig.names))
    seen = []

    def watch():
        with open(log, "rb") as lines:
            seen.extend(time.perf_counter() for line in lines if line.startswith(b"spi frame"))

    (watcher := threading.Thread(target=watch)).start()
    with rig.serve(rig.builtin_board(), {"SHIM_LOG": str(log)}):
        pass
    watcher.join()
    return 1000 * (seen[0] - rig.started_s)


def measure_start(rig, rounds):
    """Milliseconds to the first frame, to the mount, and to the baseline's mount."""
    samples = []
    for _ in range(rounds):
        with rig.serve(rig.builtin_board()) as (_, _, own_ms), rig.serve() as (_, _, base_ms):
            pass
        samples.append((first_frame_ms(rig), own_ms, base_ms))
    return map(median, zip(*samples, strict=True))


def measure_footprint(rig, rounds, against):
    """Milliseconds to the mount, and resident MiB: of this daemon, and of that of a commit."""
    samples = {REPO: [], rig.check_out(against): []}
    for _ in range(rounds):
        for source, found in samples.items():
            with rig.serve(rig.builtin_board(), source=source) as (_, pid, took_ms):
                found.append((took_ms, resident_mib(pid)))
    return [list(map(median, zip(*found, strict=True))) for found in samples.values()]


def measure_endurance(rig, writes, idle_s):
    """Resident memory before and after, and wake-ups while idle without and with a watchdog."""
    settled_s = 12  # trio ends a thread that start-up used after 10 s without work.
    watchdog = {"WATCHDOG_USEC": "3000000"}
    with contextlib.ExitStack() as stack:
        mount, pid, _ = stack.enter_context(rig.serve(rig.builtin_board()))
        _, watched, _ = stack.enter_context(rig.serve(rig.builtin_board(), watchdog))
        files = [chip / "out_voltage3_raw" for chip in (mount / "devices").iterdir()]
        writers = itertools.cycle([writer(stack, file, [b"1", b"700"]) for file in files])
        readers, memory = itertools.cycle(map(reader, files)), []
        for count in (min(writes, 20_000), writes):
            for number in range(count):
                next(writers)()
                if number % 10 == 0:
                    next(readers)()
            memory.append(resident_mib(pid))
        time.sleep(max(0.5, rig.started_s + settled_s - time.perf_counter()))
        before = wake_ups(pid), wake_ups(watched)
        time.sleep(idle_s)
        return *memory, wake_ups(pid) - before[0], wake_ups(watched) - before[1]


def measure_undo(rig, readers):
    """Seconds for the undo of a whole ISL76534 at about 100 kHz, while so many threads read it."""
    with Board(rig.folder / f"undo beside {readers}") as board, contextlib.ExitStack() as stack:
        chip = board.chip("cluster")
        with open(board.mount / "claims", "wb", 0) as claim:
            claim.write(b"cluster: bench\nguard")
            chip.write("gamma_table", range(950, 50, -65))
            chip.bus.set("delay_ms", 1)
            argv = [sys.executable, "-c", READING_THREADS, chip.path / "out_voltage14_raw"]
            stack.callback(stack.enter_context(subprocess.Popen([*argv, str(readers)])).kill)
            time.sleep(1.5)
        start_s = time.perf_counter()
        board.wait_until(lambda: board.read("claims") == "none", timeout_s=120)
        return time.perf_counter() - start_s


def ratio(own, base, unit="µs"):
    return f"{own:.0f} / {base:.0f} {unit} = {own / base:.2f}"


def report_paced(rig, args):
    cost = measure_paced(rig, args.rounds, args.against)
    rows = [
        [measure, *(ratio(cost[f"{mode} {own}"], cost[base]) for mode in MODES)]
        for measure, own, base in PACED
    ]
    print_table(["CPU time, 1 ms apart, unpinned", *(f"{m} / baseline" for m in MODES)], rows)
    if cost["shared read"] > MOST_FOR_A_SHARED_READ * cost["baseline read"]:
        yield "a shared read is dear"
    if args.against:
        rows = [
            [measure, *(ratio(cost[f"{mode} {own}"], cost[f"earlier {own}"]) for mode in MODES)]
            for measure, own, _ in PACED
        ]
        print_table(["the same", *(f"{mode} / {args.against}" for mode in MODES)], rows)
        for (measure, own, _), mode in itertools.product(PACED, MODES):
            if "read" not in own and cost[f"{mode} {own}"] > SAME_COST * cost[f"earlier {own}"]:
                yield f"{measure} is dearer than at {args.against}, with {mode} reads"


def report_relay(rig, args):
    cost = measure_relay(rig, args.rounds)
    rows = [
        [measure, ratio(cost[f"stock {name}"], cost[f"relay {name}"])]
        for measure, name, _ in PACED
        if "write" in measure
    ]
    print_table(["CPU time, 1 ms apart", "pyfuse3's own loop / the relay"], rows)
    return []


def report_switches(rig, args):
    cost = measure_switches(rig, args.rounds)
    rows = [[name, ratio(cost[f"{name} switch"], cost[f"{name} table"])] for name in SWITCHED]
    print_table(["CPU time to switch presets, 1 ms apart", "`preset` / `gamma_table`"], rows)
    for name in SWITCHED:
        if cost[f"{name} switch"] > MOST_FOR_A_SWITCH * cost[f"{name} table"]:
            yield f"a switch is dear: {name}"


def report_readers(rig, args):
    rows = []
    for name, commands in READERS.items():
        beside_us, alone_us = measure_beside(rig, commands, args.rounds)
        rows.append([name, ratio(beside_us, alone_us)])
        if beside_us > MOST_BESIDE_READERS * alone_us:
            yield f"a write is slow beside {name}"
    print_table(["time to open, write and close, beside", "beside / alone"], rows)


def report_undo(rig, _):
    alone_s, rows = measure_undo(rig, 0), []
    for readers in (50, 300):
        beside_s = measure_undo(rig, readers)
        rows.append([f"{readers} threads", ratio(1000 * beside_s, 1000 * alone_s, "ms")])
        if beside_s > alone_s + MOST_UNDO_DELAY_S:
            yield f"{readers} readers delay an undo"
    print_table(["time to undo a simulated ISL76534, read by", "beside / alone"], rows)


def report_tight(rig, args):
    cost = measure_tight(rig, args.rounds)
    rows = [[measure, ratio(cost[own], cost[base])] for measure, own, base in TIGHT]
    print_table(["time, in a tight loop on one CPU", "result"], rows)
    if cost["of 100"] > SAME_COST * cost["of 10"]:
        yield "a write's cost grows with the number of chips"


def report_process(rig, args):
    echo_us, tool_us = measure_shell(rig, 50 * args.rounds)
    frame_ms, start_ms, base_start_ms = measure_start(rig, args.starts)
    before_mib, after_mib, idle, watched = measure_endurance(rig, args.writes, args.idle)
    rows = {
        "`echo` in a shell loop, against `spi-pipe` run for each write": ratio(echo_us, tool_us),
        "exec to the first frame": f"{frame_ms:.0f} ms",
        "exec to mounted": ratio(start_ms, base_start_ms, "ms"),
        f"resident memory, before and after {args.writes:,} writes and a tenth as many reads": (
            f"{before_mib:.1f} and {after_mib:.1f} MiB"
        ),
        f"wake-ups in {args.idle} s idle": idle,
        "the same, feeding a watchdog each second": watched,
    }
    print_table(["measure", "result"], rows.items())
    if after_mib - before_mib > FLAT_MIB:
        yield "memory grows"
    if idle or watched > args.idle + 1:
        yield "an idle daemon wakes"


def report_footprint(rig, args):
    if args.against:
        (ms, mib), (earlier_ms, earlier_mib) = measure_footprint(rig, args.starts, args.against)
        rows = {
            "exec to mounted": ratio(ms, earlier_ms, "ms"),
            "resident memory": ratio(1024 * mib, 1024 * earlier_mib, "KiB"),
        }
        print_table(["at the start", f"now / {args.against}"], rows.items())
    return []


def report_inside(rig, _):
    (rig.folder / "pair.toml").write_text(rig.chains([2]))
    argv = [sys.executable, TOOLS / "profile_write.py", rig.folder / "pair.toml"]
    profile = subprocess.check_output(argv, env=rig.env, text=True)
    rows = [row.split("\t") for row in profile.splitlines()]
    print_table(["inside one SPI write, in a tight loop", "µs"], rows)
    rows = [[*row, round(row[1] * 1e6 / hz, 1)] for *row, hz in WIRE]
    print_table(["time on the wire", "bits", "µs"], rows)
    return []


# Each prints its tables, and yields what is wrong.
REPORTS = {
    "paced": report_paced,
    "relay": report_relay,
    "switches": report_switches,
    "readers": report_readers,
    "undo": report_undo,
    "tight": report_tight,
    "process": report_process,
    "footprint": report_footprint,
    "inside": report_inside,
}


def main():
    parser = argparse.ArgumentParser(prog="tools/bench", description=__doc__)
    parser.add_argument("--only", choices=REPORTS, action="append", help="just these tables")
    parser.add_argument("--against", metavar="COMMIT", help="also compare with its daemon")
    parser.add_argument("--rounds", type=int, default=20, help=f"of {BATCH} operations each")
    parser.add_argument("--starts", type=int, default=15, help="for the start-up figures")
    parser.add_argument("--writes", type=int, default=200_000, help="for the memory figure")
    parser.add_argument("--idle", type=int, default=6, help="seconds, for the wake-ups")
    args = parser.parse_args()
    # pip compiles what it installs, as it did the baseline's libraries.
    compileall.compile_dir(REPO / "gammafs", quiet=1)
    # On a tmpfs, as /run is.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        rig = Rig(Path(folder))
        problems = [line for name in args.only or REPORTS for line in REPORTS[name](rig, args)]
    for problem in problems:
        print(f"tools/bench: {problem}", file=sys.stderr)
    return int(bool(problems))


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)


if __name__ == "__main__":
    sys.exit(main())
