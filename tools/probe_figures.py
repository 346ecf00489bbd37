"""The figures in docs/probe.md: sound, miswired and twice miswired boards, all simulated.

The exit status is 1 if a sound board fails, a fault goes unnamed, or a miswired board passes.
"""

import argparse
import random
import tempfile
from collections import Counter
from pathlib import Path

from gammafs.testing import Board
from tests.miswired import PAIRS, faults, give_errors, labels, named, probe_with, run
from tests.support import SHAPES


def most_readings(record) -> int:
    return max(Counter(reading["chip"] for reading in record["readings"]).values(), default=0)


def sound_boards(board: Board, count: int) -> bool:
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
            record = run(board, *chips, voltmeter=f"sim:seed={seed}", all_pins=all_pins)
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


def single_faults(board: Board, seeds: int) -> bool:
    runs, found, alone, most = Counter(), Counter(), Counter(), 0
    for part in SHAPES:
        for seed in range(seeds):
            for fault, switches in faults(part, seed).items():
                for switch in switches:
                    record = probe_with(board, part, fault, [switch], seed)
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


def double_faults(board: Board, count: int) -> bool:
    passed = 0
    for seed in range(count):
        draw = random.Random(seed)
        part = draw.choice(list(SHAPES))
        both = dict(draw.sample(list(faults(part, seed).items()), 2))
        switches = [draw.choice(switches) for switches in both.values()]
        if probe_with(board, part, " ".join(both), switches, seed)["ok"]:
            passed += 1
            print(f"  passed: {part}, seed {seed}, {switches}")
    print(f"two faults at once: {passed} of {count} passed")
    return not passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sound", type=int, default=100, help="how many sound boards")
    parser.add_argument("--seeds", type=int, default=10, help="boards for each switch and part")
    parser.add_argument("--double", type=int, default=500, help="boards with two faults")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Board(Path(folder), PAIRS) as board:
        outcomes = [
            single_faults(board, args.seeds),
            double_faults(board, args.double),
            sound_boards(board, args.sound),
        ]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    raise SystemExit(main())
