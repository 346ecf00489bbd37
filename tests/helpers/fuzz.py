"""Mutates good inputs for each parser that gammafs has of its own. tools/fuzz runs it at length.

A parser may accept an input or refuse it with its own error. Anything else is a finding, and so
is an input that costs more than the caps. Then each kind of file in a mounted tree gets such
writes, and none may hold the daemon's loop for over 50 ms.
"""

import argparse
import os
import random
import re
import resource
import struct
import sys
import tempfile
import time
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

from gammafs.board import config, kernel
from gammafs.board.properties import table_from_properties
from gammafs.board.schema import read_bus
from gammafs.client.profiles.profile import load_profile
from gammafs.client.tree import Tree
from gammafs.daemon.iio import values
from gammafs.errors import BadInput, Fault
from gammafs.lab.curves.measurements import read_measurements
from gammafs.testing import Board, Daemon
from tests.helpers import fuzz_tree
from tests.helpers.support import DATA

CAP_S, CAP_MB = 3, 400
PIECES = [
    *(bytes([byte]) for byte in b" \t\n\r,;|.'\"\\#=[]{}()-+e0179xfhV%\0\xff"),
    *(b'.","', b'"""', b"0x", b"1e999", b"nan", b"\xcc\x81", b"\xef\xbc\x91", b"\xef\xb7\xba"),
    *(b"\xd9\xa1", b"\xc2\xb2", b"\xff\xfe", b"[[spi]]\n", b"a.", b"sep=", b",1\n", b"(V)"),
    *(b"NC", b"V0", b"\nVDD,", b"\nEND_DATA\n", b"\nBEGIN_DATA\n", b"\x83\x7c", b"\xb0\xa1"),
]
PROPERTIES = b"""CHAIN=el5525,el5625
LABELS=a,b
REFH=13,7.5
REFL=2
BANDGAP_TRIM=,3
REFRESH_S=0.5
SPEED_HZ=0x10000
LOOPBACK=1
RESET_GPIO=,R"""
DEVICE_TREE = {
    "compatible": b"isil,el5525\0",
    "isil,chain": b"el5525\0el5625\0",
    "isil,chip-labels": b"a\0b\0",
    "label": b"panel\0",
    "isil,gamma-order": b"descending\0",
    "isil,reset-lines": b"\0R\0",
    "isil,refh-microvolt": struct.pack(">II", 13_000_000, 7_500_000),
    "isil,refl-microvolt": struct.pack(">I", 2_000_000),
    **{name: struct.pack(">I", 2) for name in ("#daisy-chained-devices", "isil,bandgap-trim")},
    **{name: struct.pack(">I", 50_000) for name in ("spi-max-frequency", "isil,refresh-ms")},
}
PROFILES = [
    b'device,channel,code,volts\nupper,OUTD,1000,"12,8711"\ncluster,0,0x200,7.375 V\n',
    b"Title\nchannel;upper (mV);lower\nV1;12.500,5;3,5\nV2;12000;\n",
    b"device OUT1 OUT2 (V)\ncluster 900 7.5\n",
    b'[{"device": "tv", "channel": "OUTA", "code": 5, "volts": null}]',
    "# 面板電壓\nchip,tap,Typ\uff08V\uff09,備註\ntv,G0,12,功率\ntv,G1,NC,\n".encode("big5"),
]
DATASHEETS = ["from-v0", "with-supplies", "two-halves", "not-connected"]
TI3_EXTRAS = b"""CAL
BEGIN_DATA_FORMAT
RGB_I RGB_R RGB_G RGB_B
END_DATA_FORMAT
BEGIN_DATA
0.5 0.5 0.5 0.5
END_DATA
"""


def mutate(chance, data, limit):
    for _ in range(chance.randint(1, 4)):
        start = chance.randint(0, len(data))
        end = min(len(data), start + chance.choice([0, 0, 1, 3, 20]))
        piece = chance.choice([b"", *[data[start:end]] * 9, *PIECES])
        room = max(1, (limit - len(data)) // (len(piece) or 1))
        data = data[:start] + piece * chance.choice([1, 1, 2, 5000, room // 2, room]) + data[end:]
        data = data[:limit]
    return data


class Targets:
    def __init__(self, folder, mount, most_bytes):
        self.folder, self.mount, self.most_bytes = folder, mount, most_bytes

    def file(self, chance, samples):
        (self.folder / "input").write_bytes(mutate(chance, chance.choice(samples), self.most_bytes))
        return self.folder / "input"

    def config(self, chance):
        config.load(self.file(chance, [config.BUILTIN_BOARD.read_bytes()]))

    def profile(self, chance):
        load_profile(str(self.file(chance, PROFILES)), Tree(self.mount), vcom=True)

    def kept_codes(self, chance):
        samples = [(DATA / f"{name}-v1.json").read_bytes() for name in ("calibration", "stored")]
        load_profile(str(self.file(chance, samples)), Tree(self.mount), vcom=True)

    def measurements(self, chance):
        samples = [file.read_bytes() for file in sorted(DATA.glob("inputs/*.csv"))]
        read_measurements(str(self.file(chance, samples)))

    def datasheet(self, chance):
        samples = [(DATA / f"inputs/{name}.csv").read_bytes() for name in DATASHEETS]
        labels = chance.choice([["cluster"], ["upper", "lower"]])
        load_profile(str(self.file(chance, samples)), Tree(self.mount), True, labels)

    def grey_file(self, chance):
        samples = [(DATA / f"inputs/greys.{suffix}").read_bytes() for suffix in ("ti3", "lut")]
        read_measurements(str(self.file(chance, [*samples, samples[0] + TI3_EXTRAS])))

    def workbook(self, chance):
        """Spoils one part inside the archive, since a spoilt archive gets no further than ZIP."""
        name = chance.choice(["strict.xlsx", "hidden-reading.xlsx"])
        spoilt = chance.choice(["xl/workbook.xml", *["xl/worksheets/sheet1.xml"] * 4])
        path = self.folder / "input"
        with ZipFile(DATA / "inputs" / name) as good, ZipFile(path, "w", ZIP_DEFLATED) as bad:
            for part in good.namelist():
                xml = good.read(part)
                bad.writestr(part, mutate(chance, xml, self.most_bytes) if part == spoilt else xml)
        if name == "strict.xlsx":
            load_profile(str(path), Tree(self.mount), True, ["cluster"])
        else:
            read_measurements(str(path))

    def attribute(self, chance):
        sample = chance.choice([b"512\n", b"0x1F, 2 3.000", b"7500.5", b"yes"])
        data = mutate(chance, sample, min(self.most_bytes, 1 << 16))
        parsers = values.parse_integer, values.parse_table, values.parse_decimal
        chance.choice([*parsers, values.parse_boolean])(data)

    def udev(self, chance):
        text = mutate(chance, PROPERTIES, self.most_bytes).decode(errors="replace")
        properties = {
            f"GAMMAFS_{key}": value for key, value in re.findall(r"(?m)^(\w+)=(.*)", text)
        }
        if table := table_from_properties("spi", properties, "udev"):
            read_bus("spi", table, "udev", "place")

    def device_tree(self, chance):
        (node := self.folder / "device/of_node").mkdir(parents=True, exist_ok=True)
        spoilt = chance.choice(list(DEVICE_TREE))
        for name, data in DEVICE_TREE.items():
            (node / name).write_bytes(
                mutate(chance, data, self.most_bytes) if name == spoilt else data
            )
        if table := kernel.spi_table(node.parent, "tree"):
            read_bus("spi", table, "tree", "place")


NAMES = [
    "config",
    "profile",
    "datasheet",
    "kept_codes",
    "measurements",
    "grey_file",
    "workbook",
    "attribute",
    "udev",
    "device_tree",
]


def fuzz(targets, name, seeds):
    """Yields each seed, whether its input was accepted, and its CPU time."""
    for seed in seeds:
        start = time.process_time()
        try:
            getattr(targets, name)(random.Random(f"{name} {seed}"))
            accepted = True
        except (BadInput, Fault):
            accepted = False
        except Exception as error:
            error.add_note(f"fuzz target {name}, seed {seed}")
            raise
        yield seed, accepted, time.process_time() - start


def fuzz_parsers(seeds, most_bytes):
    """Prints a line for each parser, and returns whether all kept within the caps."""
    over = False
    with tempfile.TemporaryDirectory() as folder, Board(Path(folder)) as board:
        for name in NAMES:
            runs = list(fuzz(Targets(Path(folder), board.mount, most_bytes), name, seeds))
            seed, _, slowest_s = max(runs, key=lambda run: run[2])
            peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
            over |= slowest_s > CAP_S or peak_mb > CAP_MB
            print(
                f"{name}: {sum(run[1] for run in runs)} of {len(runs)} accepted; "
                f"slowest {slowest_s:.2f} s (seed {seed}); peak so far {peak_mb:.0f} MB",
                flush=True,
            )
    return not over


def fuzz_writes(title, description, seeds):
    """Prints a board's slowest files, and returns whether no write held the loop past the cap."""
    holds, accepted, count = [], 0, 0
    # These writes miswire the board, which breaks datasheets' rules, so this is no `Board`.
    with Daemon(None, description, ["--simulate"]) as daemon:
        daemon.wait_until(lambda: "waiting" not in daemon.read("status"), 120)
        labels = os.listdir(daemon.mount / "by-label")
        stopwatch = fuzz_tree.Stopwatch(daemon.mount)
        for file in fuzz_tree.writable_files(daemon.mount):
            name, samples = file.relative_to(daemon.mount), fuzz_tree.good_values(file, labels)
            inputs = list(fuzz_tree.hostile_values(samples))
            for seed in seeds:
                chance = random.Random(f"{name} {seed}")
                inputs.append(mutate(chance, b"".join(chance.choice(samples)), 1 << 16))
            runs = list(fuzz_tree.fuzz_file(stopwatch, file, inputs))
            value, _, held_s = max(runs, key=lambda run: run[2])
            holds.append((held_s, f"{name} with {value[:24]}...{value[-12:]}"))
            accepted, count = accepted + sum(run[1] for run in runs), count + len(runs)
        assert "Traceback" not in daemon.log, daemon.log[daemon.log.find("Traceback") :][:4000]
    print(f"{title}: {accepted} of {count} writes to {len(holds)} files accepted; longest holds:")
    for held_s, what in sorted(holds, reverse=True)[:3]:
        print(f"  {1000 * held_s:.0f} ms: {what}", flush=True)
    return max(holds)[0] <= fuzz_tree.CAP_S


def main():
    parser = argparse.ArgumentParser(prog="tools/fuzz", description=__doc__)
    parser.add_argument("--inputs", type=int, default=1000, help="for each parser")
    parser.add_argument("--writes", type=int, default=30, help="random ones, for each file")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--bytes", type=int, default=1 << 20, help="the largest input")
    parser.add_argument("--chains", type=int, default=1, help="of 64 chips, on the second board")
    args = parser.parse_args()
    seeds = range(args.first_seed, sys.maxsize)
    passed = not args.inputs or fuzz_parsers(seeds[: args.inputs], args.bytes)
    if args.writes:
        passed &= fuzz_writes("the built-in board", None, seeds[: args.writes])
        large = fuzz_tree.large_board(args.chains)
        passed &= fuzz_writes(f"{64 * args.chains} chips", large, seeds[: args.writes])
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
