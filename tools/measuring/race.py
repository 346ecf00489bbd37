"""Races `sendfile` readers against writers of one file, on a simulated board.

First the readers count what they get, while some of them are stalled. Then the daemon is stopped
again and again in the midst of it. Last, with every CPU busy, it is stopped just as a node is
removed, the config is reloaded, the board resumes or the tree is unmounted. Exits 1 at a wrong or
empty value, or a stop that does not end well.
"""

import argparse
import collections
import contextlib
import itertools
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bench_rig import Rig

from gammafs.daemon.fs import mountpoint
from gammafs.testing import Board, Daemon

BOARD = '[[spi]]\ndevice = "/dev/bus"\n[[spi.chip]]\npart = "el5525"\nlabel = "chip"\n'
FILE = "by-label/chip/out_voltage3_raw"
# Each has another length, so that a value that is cut, padded or mixed is none of them.
CODES = (7, 58, 1000)
TRUE_VALUES = {b"%d\n" % code for code in CODES}
# Longer than the time for which the daemon leaves a reader's cached pages alone.
STALL_S = 0.3
STOP_WITHIN_S = 20


def write_truncating(path, code):
    path.write_text(f"{code}\n")


def write_in_hex(path, code):
    """Longer than the value, and the kernel extends the size by what was written."""
    with open(path, "r+b", 0) as file:
        file.write(b"0x%08x" % code)


def write_table(path, code):
    path.with_name("gamma_table").write_text(f"{code} " * 18)


def send(path, stall, asks_size):
    """As busybox reads, or with `asks_size` as shutil does. Either may stall at any step."""
    with contextlib.ExitStack() as stack:
        file, (out, into) = os.open(path, os.O_RDONLY), os.pipe()
        for descriptor in (file, out, into):
            stack.callback(os.close, descriptor)
        if asks_size:
            os.fstat(file)
        stall()
        length = 0
        while count := os.sendfile(into, file, None, 1 << 16):
            length += count
            stall()
        return os.read(out, length)


READERS = (
    lambda path, stall: send(path, stall, asks_size=False),
    lambda path, stall: send(path, stall, asks_size=False),
    lambda path, stall: send(path, stall, asks_size=True),
    lambda path, _: subprocess.run(["busybox", "cat", path], capture_output=True).stdout,
)
WRITERS = (write_truncating, write_in_hex, write_table)


def keep_writing(write, path, strict):
    for code in itertools.cycle(CODES):
        try:
            write(path, code)
        except OSError:
            if strict:
                raise
            time.sleep(0.01)


def keep_reading(number, path, counts, stall_every, results):
    """With `results`, ends when `counts` has none left, and reports. Without, outlives errors."""
    seen, chance = collections.Counter(), random.Random(number)

    def stall():
        if chance.random() * stall_every < 1:
            seen["stalls"] += 1
            time.sleep(STALL_S)

    while not results or sum(counts[1:]) < counts[0]:
        try:
            seen[READERS[number](path, stall)] += 1
            counts[number + 1] += 1
        except OSError as error:
            seen[error.strerror] += 1
            if results:
                break
            time.sleep(0.01)
    results.send(seen)


@contextlib.contextmanager
def running(target, argument_lists):
    processes = [multiprocessing.Process(target=target, args=args) for args in argument_lists]
    try:
        for process in processes:
            process.start()
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.join()


def race_reads(board, reads):
    """Whether every value was true."""
    path, numbers = board.mount / FILE, range(len(READERS))
    counts = multiprocessing.RawArray("q", [reads, *[0] * len(READERS)])
    pipes = [multiprocessing.Pipe() for _ in numbers]
    stall_every = min(1000, reads / 4)
    readers = [(n, path, counts, stall_every, pipes[n][1]) for n in numbers]
    stopped = 0
    with (
        running(keep_writing, [(write, path, True) for write in WRITERS]) as writers,
        running(keep_reading, readers) as processes,
    ):
        # A signal stalls a reader or a writer at places where it could not stall itself.
        while any(process.is_alive() for process in processes):
            if (process := random.choice(processes + writers)).is_alive():
                os.kill(process.pid, signal.SIGSTOP)
                time.sleep(STALL_S)
                os.kill(process.pid, signal.SIGCONT)
                stopped += 1
        wrote = all(writer.is_alive() for writer in writers)
        seen = sum((ours.recv() for ours, _ in pipes), collections.Counter())
    stalls = seen.pop("stalls", 0)
    wrong = {value: count for value, count in seen.items() if value not in TRUE_VALUES}
    print(f"reads: {seen.total()}, of {len(seen)} different values")
    print(f"stalls of {STALL_S} s: {stalls} within a read, and {stopped} by SIGSTOP")
    print(f"wrong or empty: {sum(wrong.values())}", *[wrong] if wrong else [], flush=True)
    return wrote and not wrong


def race_stops(board, stops):
    """Whether every stop ended, and a new daemon then served the racers."""
    path, counts = board.mount / FILE, multiprocessing.RawArray("q", 1 + len(READERS))
    readers = [(n, path, counts, 1000, None) for n in range(len(READERS))]
    with (
        running(keep_writing, [(write, path, False) for write in WRITERS]),
        running(keep_reading, readers),
    ):
        for how in (signal.SIGTERM, signal.SIGKILL):
            slowest_s = 0
            for _ in range(stops):
                enough = sum(counts) + random.randrange(10, 50)
                board.wait_until(lambda enough=enough: sum(counts) > enough)
                start_s = time.monotonic()
                board.process.send_signal(how)
                status = board.process.wait(STOP_WITHIN_S)
                slowest_s = max(slowest_s, time.monotonic() - start_s)
                if status != (0 if how == signal.SIGTERM else -how):
                    print(f"{how.name} gave exit status {status}:\n{board.log}")
                    return False
                board.start()
            print(f"stops by {how.name}: {stops}, the slowest in {slowest_s:.2f} s", flush=True)
    return True


def spin():
    while True:
        pass


def race_events(folder, stops):
    """Whether every stop ended. Only real ports have nodes, and only a simulated board sleeps."""
    rig = Rig(folder)
    node = rig.node()
    config = BOARD.replace("/dev/bus", str(node))
    real = Daemon(folder / "real", config, ["--no-discovery"], rig.env)
    simulated = Board(folder / "simulated", BOARD)
    events = {
        "a node's removal": (real, node.unlink),
        "a reload": (real, lambda: real.process.send_signal(signal.SIGHUP)),
        "a resume": (simulated, simulated.suspend),
        "an unmount": (real, lambda: mountpoint.detach(str(real.mount))),
    }
    with (
        running(spin, [()] * os.cpu_count()),
        contextlib.closing(real),
        contextlib.closing(simulated),
    ):
        for turn, (name, (daemon, event)) in enumerate(events.items()):
            slowest_s, own = 0, range(turn, stops, len(events))
            for _ in own:
                node.touch()
                daemon.start()
                event()
                if random.random() < 0.5:
                    time.sleep(random.uniform(0, 0.002))
                start_s = time.monotonic()
                status = daemon.stop()
                # An unmount that wins the race is a failure, so that the daemon is restarted.
                if status not in ((0, 1) if name == "an unmount" else (0,)):
                    print(f"a stop at {name} gave exit status {status}:\n{daemon.log[-2000:]}")
                    return False
                slowest_s = max(slowest_s, time.monotonic() - start_s)
            print(f"stops at {name}: {len(own)}, the slowest in {slowest_s:.2f} s", flush=True)
    return True


def main():
    parser = argparse.ArgumentParser(prog="tools/race", description=__doc__)
    parser.add_argument("--reads", type=int, default=100_000, help="how many values to check")
    parser.add_argument("--stops", type=int, default=200, help="by SIGTERM, and again by SIGKILL")
    parser.add_argument("--events", type=int, default=700, help="stops that race an event")
    args = parser.parse_args()
    multiprocessing.set_start_method("fork")
    with tempfile.TemporaryDirectory() as folder, Board(Path(folder), BOARD) as board:
        board.write(FILE, CODES[0])
        passed = not args.reads or race_reads(board, args.reads)
        passed &= not args.stops or race_stops(board, args.stops)
        passed &= not args.events or race_events(Path(folder), args.events)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
