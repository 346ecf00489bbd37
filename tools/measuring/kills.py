"""Kills `calibrate` at each of its readings, and cuts an EL5625's power at each, all simulated.

It fails if a kill leaves other codes than the starting or the stored ones for over a second, or if
a loss of power gets a unit blamed or spoils the next run.
"""

import argparse
import os
import shutil
import tempfile
from collections import Counter
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from gammafs.testing import Board
from tests.helpers.kills import KILLED_RIGS, RESTARTS, Unit

MOST_S = 1.0
RESTART_AT_ONE_IN = 10


def kill_throughout(board, every):
    print("| unit | readings | kills | with a restart | slowest undo |\n|---|---|---|---|---|")
    slowest_s = 0.0
    for rig in KILLED_RIGS:
        for is_later in (False, True):
            # A new daemon leaves a chip alone that holds its stored codes, and these runs meet the
            # same codes again and again. So each unit starts blank, and is stored last.
            board.stop()
            shutil.rmtree(board.state_dir, ignore_errors=True)
            board.reboot()
            unit = Unit(board, rig, is_later)
            readings = range(1, unit.readings + 1, every)
            times = [unit.kill(at) for at in readings]
            sample = readings[1 :: RESTART_AT_ONE_IN + 1]
            restarted = [unit.kill(at, restart=when) for at in sample for when in RESTARTS]
            times += [unit.kill(after=name) for name in ("eeprom_store_if", "eeprom_recall")]
            own_s = max(times + restarted)
            cells = unit.readings, len(times), len(restarted), f"{own_s:.2f} s"
            print(f"| {rig}, {'later' if is_later else 'first'}", *cells, sep=" | ", end=" |\n")
            slowest_s = max(slowest_s, own_s)
    return slowest_s <= MOST_S


def cut_throughout(board, every):
    outcomes = Counter()
    for design, kind in enumerate(("tn", "va", "ips")):
        unit = Unit(board, "EL5625, 7 taps", True, design, kind)
        for at in range(1, unit.readings + 1, every):
            outcomes[unit.cut_power(at)["fault"] or "passed"] += 1
            unit.board.chip("tv").power_cycle()
            outcomes["next run " + ("passed" if unit.run()["ok"] else "failed")] += 1
            unit.reset()
    print("\nLosses of power:", ", ".join(f"{name}: {n}" for name, n in outcomes.items()))
    return not (outcomes["unit"] or outcomes["next run failed"])


def main():
    parser = argparse.ArgumentParser(prog="tools/kills", description=__doc__)
    parser.add_argument("--every", type=int, default=1, metavar="N", help="try every Nth reading")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Board(Path(folder)) as board:
        outcomes = [work(board, args.every) for work in (kill_throughout, cut_throughout)]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    raise SystemExit(main())
