"""Hammers a real mount from many processes while buses fail and the daemon is killed.

Each client owns one chip, or one whole chain, and shares its bus with other clients. After every
operation it looks at the simulated chips' own memory, not at the daemon: an acknowledged write
must be there, a refused one must be gone once the bus is back, and nothing else may have moved. A
switch of preset must be whole or not at all, and a preset's file must hold its old or new codes.
A bias must be in its register, and in no stored code or preset.
"""

import argparse
import collections
import contextlib
import errno
import itertools
import json
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

from gammafs.board import config
from gammafs.daemon.sim.board import SimBoard
from gammafs.daemon.state.stored import read_table
from gammafs.parts import PARTS as PARTS_BY_NAME
from gammafs.testing import Board

PARTS = ("el5525", "el5325a", "el5625", "el5225")
# Two bus timeouts, a store, and a restart on a busy machine fit well inside this.
HUNG_S = 30
DAEMON_DIED = (errno.ENOTCONN, errno.ECONNABORTED, errno.ENOENT)
BUS_FAILED = (errno.EIO, errno.ETIMEDOUT)
PRESETS = ("day", "night", "dicom")
WEIGHTS = {
    "write": 780,
    "bias": 40,
    "switch": 25,
    "keep": 4,
    "forget": 1,
    "table": 80,
    "read": 50,
    "powerdown": 8,
    "recall": 5,
    "cycle": 5,
    "store": 2,
}


def describe(clients):
    """A board, and each client's chain and chips. Eight clients use four buses."""
    text, owners, parts = "", [], itertools.cycle(PARTS)
    for n in range(-(-clients // 8)):
        for name, length in ((f"shared{n}", 4), (f"whole{n}", 3), (f"switched{n}", 1)):
            text += f'[[spi]]\nlabel = "{name}"\ndevice = "/dev/{name}"\n'
            text += f'supply_gpio = "{name}"\n' * (length == 1) + "loopback = true\n" * (n % 2)
            labels = [f"{name}.{position}" for position in range(length)]
            for label, part in zip(labels, parts, strict=False):
                text += f'[[spi.chip]]\npart = "{part}"\nlabel = "{label}"\n'
                text += f'shdn_gpio = "SHDN-{label}"\n' * (part == "el5325a")
            owners += [(name, labels)] if length == 3 else [(None, [label]) for label in labels]
            next(parts)
        text += f'[[i2c]]\ndevice = "/dev/i2c-{n}"\n'
        for address in (0x74, 0x75):
            label = f"isl{n}.{address:x}"
            text += f'[[i2c.chip]]\npart = "isl76534"\nlabel = "{label}"\naddress = {address}\n'
            text += f'wp_gpio = "WP{n}"\n' * (address == 0x75)
            owners.append((None, [label]))
    return text, owners[:clients]


class Client:
    def __init__(self, board, chain, labels, seed):
        hardware = SimBoard(board.runtime_dir / "sim", board.state_dir / "sim")
        hardware.wire(config.load(board.config))
        self.board, self.chain, self.labels = board, chain, labels
        self.models = {label: hardware.chips[label] for label in labels}
        self.random = random.Random(seed)
        self.tally = collections.Counter()
        self.slowest_s = 0.0
        self.codes = self.on_chips()
        self.moves = self.count_moves()
        self.down = False
        self.biases = {label: [0] * model.channels for label, model in self.models.items()}
        # By label and name, each preset's codes.
        self.presets = {label: {} for label in labels}
        self.can_power_down = not chain and (board.mount / self.file("powerdown")).exists()

    def file(self, name, label=None):
        return f"by-label/{label or self.labels[0]}/{name}"

    def on_chips(self):
        return {label: model.codes for label, model in self.models.items()}

    def registers(self):
        """What the chips should hold."""
        return {
            label: [
                min(max(code + bias, 0), model.steps - 1)
                for code, bias in zip(self.codes[label], self.biases[label], strict=True)
            ]
            for label, model in self.models.items()
        }

    def count_moves(self):
        return sum(model.silicon.moves for model in self.models.values())

    def stored(self, label):
        if hasattr(self.models[label], "eeprom"):
            return list(self.models[label].eeprom.codes)
        file = self.board.state_dir / f"{label}.json"
        return json.loads(file.read_text())["codes"] if file.exists() else None

    def gamma(self, label):
        channels = self.models[label].channels
        return channels - (channels in (15, 19))

    def persist(self, action):
        deadline = time.monotonic() + HUNG_S
        while True:
            try:
                return action()
            except OSError as error:
                assert error.errno in DAEMON_DIED + BUS_FAILED, error
                assert time.monotonic() < deadline, f"never recovered: {error}"
                time.sleep(0.05)

    def recovered_state(self):
        """The codes and powerdown as the tree has them, once its bus is healthy."""
        status = self.board.read("status")
        for line in status.splitlines():
            if line.split()[0] in self.labels and " attached: " not in line:
                raise OSError(errno.EIO, line)
        codes = {}
        for label, model in self.models.items():
            names = ["gamma_table", f"out_voltage{model.channels - 1}_raw"]
            text = " ".join(self.board.read(self.file(name, label)) for name in names)
            codes[label] = [int(code) for code in text.split()][: model.channels]
        return codes, self.can_power_down and self.board.read(self.file("powerdown")) == "1"

    def attempt(self, path, value, codes=None, down=None, exact=False):
        """One write, which should lead to `codes` and `down`. Returns how it ended."""
        old, new = (
            (self.codes, self.down),
            (codes or self.codes, self.down if down is None else down),
        )
        outcome, start = "acknowledged", time.monotonic()
        try:
            descriptor = os.open(self.board.mount / path, os.O_WRONLY)
            try:
                os.write(descriptor, f"{value}\n".encode())
            finally:
                with contextlib.suppress(OSError):
                    os.close(descriptor)
        except OSError as error:
            assert error.errno in DAEMON_DIED + BUS_FAILED, f"{path}: {error}"
            outcome = "cut off" if error.errno in DAEMON_DIED else errno.errorcode[error.errno]
        self.slowest_s = max(self.slowest_s, time.monotonic() - start)
        self.tally[outcome] += 1
        if outcome == "acknowledged":
            earlier = itertools.chain(*self.registers().values())
            self.codes, self.down = new
            pairs = zip(earlier, itertools.chain(*self.registers().values()), strict=True)
            self.moves += sum(before != after for before, after in pairs)
        else:
            found = self.persist(self.recovered_state)
            assert found == old or (outcome == "cut off" and found == new), (
                path,
                outcome,
                found,
                old,
            )
            self.codes, self.down = found
        if outcome == "acknowledged" and path.endswith(("eeprom_store", "eeprom_recall")):
            self.persist(self.recovered_state)  # The bus may have failed as the biases went back.
        if outcome != "acknowledged" or not exact or self.down:
            self.moves = self.count_moves()
        return outcome

    def check(self):
        registers = self.registers()
        for label, model in self.models.items():
            assert model.outputs_on != self.down, f"{label}: powerdown is not {self.down}"
            if getattr(model, "powered", True):
                assert model.codes == registers[label], (label, model.codes, registers[label])
        assert self.count_moves() == self.moves, f"{self.labels}: an output moved and came back"

    def write(self, label):
        model, codes = self.models[label], list(self.codes[label])
        channel = self.random.randrange(model.channels)
        codes[channel] = self.random.randrange(model.steps)
        path = self.file(f"out_voltage{channel}_raw", label)
        self.attempt(path, codes[channel], {**self.codes, label: codes}, exact=True)

    def bias(self, label):
        biases = self.biases[label]
        channel = self.random.choice([0, 1, len(biases) - 1])
        bias = self.random.choice([0, self.random.randint(-40, 40)])
        path = self.file(f"out_voltage{channel}_calibbias", label)
        outcome = self.attempt(path, bias)
        found = int(self.persist(lambda: self.board.read(path)))
        allowed = {"acknowledged": [bias], "cut off": [bias, biases[channel]]}
        assert found in allowed.get(outcome, [biases[channel]]), (path, outcome, found)
        biases[channel] = found
        self.tally["biases"] += 1

    def table(self, _):
        table, codes = [], {}
        for label, model in self.models.items():
            own = [self.random.randrange(model.steps) for _ in range(self.gamma(label))]
            table += own
            codes[label] = own + self.codes[label][len(own) :]
        path = f"chains/{self.chain}/gamma_table" if self.chain else self.file("gamma_table")
        self.attempt(path, " ".join(map(str, table)), codes, exact=True)

    def read(self, _):
        assert self.persist(self.recovered_state) == (self.codes, self.down)
        self.tally["read"] += 1

    def powerdown(self, label):
        if self.can_power_down:
            self.attempt(self.file("powerdown"), int(not self.down), down=not self.down)
        else:
            self.write(label)

    def store(self, label):
        before = self.stored(label)
        outcome = self.attempt(self.file("eeprom_store", label), 1)
        if outcome == "acknowledged":
            assert self.stored(label) == self.codes[label], f"{label}: a store was lost"
        elif not hasattr(self.models[label], "eeprom"):
            assert self.stored(label) in (before, self.codes[label]), f"{label}: a store was torn"
        elif self.stored(label) not in (before, self.codes[label]):
            self.store(label)  # Or the next brown-out would look like another panel.

    def recall(self, label):
        if self.down or not (stored := self.stored(label)):
            self.read(label)
        else:
            self.attempt(self.file("eeprom_recall", label), 1, {**self.codes, label: stored})

    def change_preset(self, label, file, name, codes):
        """Afterwards the preset should have `codes`, or with None, be gone."""
        before = self.presets[label].pop(name, None)
        outcome = self.attempt(self.file(file, label), name)
        path = self.board.state_dir / f"{label}.presets/{name}.json"
        table = read_table(path, PARTS_BY_NAME[self.models[label].part])
        found = table and table.codes
        found = found and list(found)
        assert found == codes or (outcome != "acknowledged" and found == before), (path, outcome)
        if found:
            self.presets[label][name] = found
        offered = self.persist(lambda: self.board.read(self.file("preset_available", label)))
        assert offered == (" ".join(sorted(self.presets[label])) or "none"), (label, offered)
        self.tally["presets kept or removed"] += 1

    def keep(self, _):
        name = self.random.choice(PRESETS)
        for label in self.labels:
            self.change_preset(label, "preset_store", name, self.codes[label])

    def forget(self, label):
        for name in list(self.presets[label])[:1]:
            self.change_preset(label, "preset_remove", name, None)

    def switch(self, label):
        name = self.random.choice(PRESETS)
        if not all(name in own for own in self.presets.values()):
            self.read(label)
            return
        path = f"chains/{self.chain}/preset" if self.chain else self.file("preset")
        self.attempt(path, name, {own: self.presets[own][name] for own in self.labels}, exact=True)
        self.tally["switches"] += 1

    def cycle(self, label):
        self.persist(lambda: self.board.write(f"sim/{label}/power_cycle", 1))
        self.persist(lambda: self.board.write(self.file("resync", label), 1))
        self.moves = self.count_moves()
        self.tally["power cycle"] += 1

    def step(self):
        (name,) = self.random.choices(list(WEIGHTS), list(WEIGHTS.values()))
        getattr(self, name)(self.random.choice(self.labels))
        self.check()


def run_client(client, index, counts, stop, results):
    try:
        while not stop.value:
            client.step()
            counts[index] += 1
        results.put((None, client.tally, client.slowest_s))
    except BaseException:
        stop.value = True
        results.put((traceback.format_exc(), client.tally, client.slowest_s))


def disturb(board, buses, args, counts, stop):
    """Inject faults and kills, spread over the run. Returns how many of each."""
    chance, done = random.Random(args.seed), collections.Counter()
    progress = {index: (0, time.monotonic()) for index in range(len(counts))}
    while not stop.value and (sum(counts) < args.operations or done["SIGKILLs"] < args.kills):
        time.sleep(0.05)
        share, bus = sum(counts) / args.operations, board.bus(chance.choice(buses))
        if done["SIGKILLs"] < min(args.kills, int(share * (args.kills + 1))):
            board.restart(signal.SIGKILL)
            done["SIGKILLs"] += 1
            time.sleep(0.1)
        elif done["hangs past the timeout"] < min(args.hangs, int(share * (args.hangs + 1))):
            with bus.hung():
                time.sleep(5.5)
            done["hangs past the timeout"] += 1
        else:
            bus.fail(chance.randint(1, 3), after=chance.randrange(8), skip=chance.randrange(3))
            done["bursts of bus errors"] += 1
        for index, count in enumerate(counts):
            if count != progress[index][0]:
                progress[index] = count, time.monotonic()
            assert time.monotonic() - progress[index][1] < 2 * HUNG_S, f"client {index} hung"
    return done


def main():
    parser = argparse.ArgumentParser(prog="tools/soak", description=__doc__)
    defaults = {"clients": 32, "operations": 1_000_000, "kills": 100, "hangs": 5, "seed": 1}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default, help="default: %(default)s")
    args = parser.parse_args()
    text, owners = describe(args.clients)
    forks = multiprocessing.get_context("fork")
    counts, stop, results = forks.RawArray("q", len(owners)), forks.RawValue("b"), forks.Queue()
    start = time.monotonic()
    with tempfile.TemporaryDirectory() as folder, Board(Path(folder), text) as board:
        buses = os.listdir(board.mount / "buses")
        # A blank ISL76534 that loses power may be the next blank one, so its presets are withheld.
        for chip in map(board.chip, os.listdir(board.mount / "by-label")):
            if chip.read("eeprom_backend") == "chip":
                chip.write("out_voltage0_raw", 1)
                chip.write("eeprom_store", 1)
        for index, owner in enumerate(owners):
            client = Client(board, *owner, seed=f"{args.seed}.{index}")
            work = client, index, counts, stop, results
            forks.Process(target=run_client, args=work, daemon=True).start()
        try:
            disturbances = disturb(board, buses, args, counts, stop)
        finally:
            stop.value = True
        failures, tallies, slowest = zip(
            *(results.get(timeout=2 * HUNG_S) for _ in owners), strict=True
        )
    print(
        f"{sum(counts):,} operations by {len(owners)} clients in {time.monotonic() - start:.0f} s"
    )
    for name, count in (disturbances + sum(tallies, collections.Counter())).items():
        print(f"  {name}: {count:,}")
    print(f"  slowest write: {max(slowest):.1f} s")
    failures = list(filter(None, failures))
    print(
        *failures or ["No acknowledged write was lost, nothing else moved, no client hung."],
        sep="\n",
    )
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
