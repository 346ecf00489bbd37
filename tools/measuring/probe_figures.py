"""The figures in docs/accuracy.md: sound, miswired and twice miswired boards, all simulated.

The exit status is 1 if a sound board fails, a fault goes unnamed, a miswired board passes, or
probe widens the gap between two bridged or neighbouring outputs past 1.5 V. Boards that garble
their words are spared the last test, and have their gaps reported apart.
"""

import argparse
import random
import tempfile
from collections import Counter
from pathlib import Path

from gammafs.testing import Board
from tests.helpers.miswired import (
    PAIRS,
    faults,
    garbles,
    give_errors,
    give_picture,
    labels,
    named,
    probe_with,
    put_back,
    watched,
)
from tests.helpers.support import SHAPES

MOST_MILLIVOLTS = 1500


class Gaps:
    """For each run, the most that the simulator saw a gap widened to."""

    def __init__(self) -> None:
        self.held, self.garbled = [], []

    def note(self, record, part=None, switches=()) -> None:
        if part and garbles(part, switches):
            self.garbled.append(record["widened"])
            return
        self.held.append(record["widened"])
        if record["widened"] > MOST_MILLIVOLTS:
            print(f"  widened to {record['widened']:.0f} mV: {part or 'sound'}, {switches}")

    def report(self) -> bool:
        for name, runs in (("words as sent", self.held), ("garbled words", self.garbled)):
            over = sum(millivolts > MOST_MILLIVOLTS for millivolts in runs)
            print(
                f"{name}: a gap was widened past 1.5 V in {over} of {len(runs)} runs; "
                f"at most to {max(runs, default=0) / 1000:.2f} V"
            )
        return max(self.held, default=0) <= MOST_MILLIVOLTS


def most_readings(record) -> int:
    return max(Counter(reading["chip"] for reading in record["readings"]).values(), default=0)


def sound_boards(board: Board, count: int, gaps: Gaps) -> bool:
    described = [label for part in SHAPES for label in labels(part)]
    bare = [label for part in SHAPES for label in labels(f"bare-{part}")]
    all_passed = True
    for name, chips, all_pins in (
        ("described references", described, False),
        ("no described references", bare, False),
        ("described references, --all", described, True),
    ):
        passed, most, worst_volts = 0, 0, 0.0
        for seed in range(count):
            give_errors(board, chips, seed)
            record = watched(board, *chips, voltmeter=f"sim:seed={seed}", all_pins=all_pins)
            gaps.note(record)
            passed += record["ok"]
            most = max(most, most_readings(record))
            for chip in (chip for chip in record["chips"] if chip["measured"]):
                low, high = map(float, board.chip(chip["label"]).get("references").split())
                true = {"refl": low, "refh": high, "refin": high}
                errors = (abs(v - true[key]) for key, v in chip["measured"].items() if key in true)
                worst_volts = max(worst_volts, *errors)
        print(
            f"sound, {name}: {passed} of {count} passed; at most {most} readings a chip; "
            f"references measured within {worst_volts:.2f} V",
            flush=True,
        )
        all_passed &= passed == count
    return all_passed


def single_faults(board: Board, seeds: int, gaps: Gaps) -> bool:
    runs, found, alone, most = Counter(), Counter(), Counter(), 0
    for part in SHAPES:
        for seed in range(seeds):
            for fault, switches in faults(part, seed).items():
                for switch in switches:
                    record = probe_with(board, part, fault, [switch], seed)
                    gaps.note(record, part, [switch])
                    offered = named(record, f"{part}.2")
                    runs[fault] += 1
                    found[fault] += fault in offered
                    alone[fault] += offered == {fault}
                    if not record["all"]:
                        most = max(most, most_readings(record))
                    if fault not in offered:
                        print(f"  missed: {part}, seed {seed}, {switch}: {sorted(offered)}")
    for fault in runs:
        print(f"{fault}: named in {found[fault]} of {runs[fault]}, alone in {alone[fault]}")
    print(f"at most {most} readings a chip without --all", flush=True)
    return found == runs


def double_faults(board: Board, count: int, gaps: Gaps) -> bool:
    passed = 0
    for seed in range(count):
        draw = random.Random(seed)
        part = draw.choice(list(SHAPES))
        both = dict(draw.sample(list(faults(part, seed).items()), 2))
        switches = [draw.choice(switches) for switches in both.values()]
        record = probe_with(board, part, " ".join(both), switches, seed)
        gaps.note(record, part, switches)
        if record["ok"]:
            passed += 1
            print(f"  passed: {part}, seed {seed}, {switches}")
    print(f"two faults at once: {passed} of {count} passed")
    return not passed


def boards_in_use(board: Board, seeds: int, gaps: Gaps) -> bool:
    """Found with a picture, and with a resistor string: sound, or with a fault on a pin."""
    runs, right = Counter(), Counter()
    for seed in range(seeds):
        for part in SHAPES:
            bus = f"bare-{part}" if seed % 2 else part
            earlier = give_picture(board, labels(bus), seed)
            string = (False, "string_ohms", 100)
            for fault in ("sound_pins", "stuck_pin", "shorted_pins", "swapped_pins"):
                switches = [string, *faults(part, seed).get(fault, [])]
                record = probe_with(board, bus, fault, switches, seed)
                gaps.note(record, part, switches)
                offered = named(record, f"{bus}.2")
                as_it_is = record["ok"] if fault == "sound_pins" else fault in offered
                runs[fault] += 1
                right[fault] += as_it_is
                if not as_it_is:
                    print(f"  wrong: {bus}, seed {seed}, {switches}: {sorted(offered)}")
            put_back(board, earlier)
    for fault in runs:
        print(f"with a picture and a string, {fault}: right in {right[fault]} of {runs[fault]}")
    return right == runs


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sound", type=int, default=100, help="how many sound boards")
    parser.add_argument("--seeds", type=int, default=10, help="boards for each switch and part")
    parser.add_argument("--double", type=int, default=500, help="boards with two faults")
    args = parser.parse_args()
    gaps = Gaps()
    with tempfile.TemporaryDirectory() as folder, Board(Path(folder), PAIRS) as board:
        outcomes = [
            single_faults(board, args.seeds, gaps),
            boards_in_use(board, args.seeds, gaps),
            double_faults(board, args.double, gaps),
            sound_boards(board, args.sound, gaps),
            gaps.report(),
        ]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    raise SystemExit(main())
