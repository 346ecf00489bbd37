"""Writes hostile values to each kind of file in a mounted tree, and times the daemon's loop.

While a write is under way, a second client keeps asking for `statfs`, which the loop answers with
no bus. The longest that it waits is how long the write held the loop.
"""

import contextlib
import os
import re
import time
from concurrent.futures import ThreadPoolExecutor

from gammafs.daemon.fs.operations import MAX_WRITE_BYTES
from tests.helpers.support import spi

CAP_S = 0.05
# What is repeated to fill a write, after a good value and before a bad ending or none.
FILLERS = [b" ", b"\n", b"\r", b",", b" ,", b"0", b"1 ", b"0x1,", b"a", b"=", b":", b"\1", b"\xe9"]
FILLERS += ["\u2028".encode(), b"\nguard"]


def large_board(chains):
    """Chains of the greatest length. 64 of them are the largest board."""
    return "".join(
        spi(*(("el5625", f"c{chain}_{n}") for n in range(64)), name=f"bus{chain}")
        for chain in range(chains)
    )


def writable_files(mount):
    """The writable files. Of those whose paths differ only in a number, one stands for all."""
    kinds = {}
    below = [path for name in ("chains", "by-label", "sim") for path in mount.glob(f"{name}/*/")]
    for folder in [mount, mount / "sim", *below]:
        kinds.setdefault(re.sub(r"\d+", "N", str(folder.relative_to(mount))), folder)
    files = {}
    for folder in kinds.values():
        for file in folder.iterdir():
            if file.is_file() and file.stat().st_mode & 0o200:
                files.setdefault((folder, re.sub(r"\d+", "N", file.name)), file)
    return list(files.values())


def good_values(file, labels):
    """Values that a file takes, as (beginning, part that may be repeated)."""
    first, every = labels[0], " ".join(labels)
    special = {
        "claims": [
            (f"{every}: all", "\nguard"),
            (f"{first}: one", f"\nguard {first} 0"),
            (f"{first}: one\nguard {first}", " 0=0x1"),
            ("", f"{first} ", ": twice"),
        ],
        "store_together": [
            ("".join(f"{label}:\n" for label in labels), "\n", "store"),
            (f"{first}:", "\nSERIAL=1", "\nstore day"),
        ],
        "eeprom_store": [("1", "\nSERIAL=1")],
        "preset_store": [("day", "\nPANEL=a")],
        "preset": [("day", " ")],
        "stuck": [("", "OUTA=1.5 "), ("", "OUT1=1.5 ")],
    }
    present = " ".join(file.read_text().split())[:MAX_WRITE_BYTES]
    samples = special.get(file.name) or [(present, f" {present}"), ("1", "1")]
    return [[part.encode() for part in (*sample, "")[:3]] for sample in samples]


def hostile_values(samples):
    """Each good value, then that with a part repeated up to the limit of a write."""
    for start, repeated, end in samples:
        yield start + repeated + end
        for filler in (repeated, *FILLERS):
            for ending in (end, b"b"):
                room = MAX_WRITE_BYTES - len(start) - len(ending)
                yield start + filler * (room // len(filler)) + ending


class Stopwatch:
    def __init__(self, mount):
        self.mount, self.writer = mount, ThreadPoolExecutor(1)

    def write(self, file, data):
        """Whether a write was accepted, and the longest that it and its close held the loop."""

        def write():
            with contextlib.suppress(OSError), open(file, "wb", 0) as opened:
                return opened.write(data)

        writing, longest_s = self.writer.submit(write), 0
        # What a close sets off, such as putting a claim's codes back, begins after it returns.
        for _ in range(20):
            while True:
                start_s = time.perf_counter()
                os.statvfs(self.mount)
                longest_s = max(longest_s, time.perf_counter() - start_s)
                if writing.done():
                    break
        return writing.result() is not None, longest_s


def fuzz_file(stopwatch, file, values):
    """Yields each value, whether it was accepted, and how long it held the loop."""
    # A switch of the simulator, or a lock, would keep later writes from doing their work.
    is_switch = "sim" in file.relative_to(stopwatch.mount).parts or "lock" in file.name
    before = file.read_bytes()
    for value in values:
        holds_s = []
        # A busy machine delays one try, and slow code delays every one.
        while len(holds_s) < 3 and min(holds_s, default=1) > CAP_S / 2:
            accepted, held_s = stopwatch.write(file, value)
            holds_s.append(held_s)
            if accepted and is_switch:
                stopwatch.write(file, before)
        yield value, accepted, min(holds_s)
