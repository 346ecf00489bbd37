"""Prints the docs' figures of accuracy, on synthetic panels. Exits 1 if any pass was wrong."""

import argparse
import csv
import json
import subprocess
import sys
import tempfile
import time
import zlib
from collections import Counter
from pathlib import Path

import numpy as np

from gammafs.lab.simulation.panel import KINDS
from gammafs.testing import Board
from tests.helpers import benches, boards_vcom, panels, sweeps, units
from tests.helpers.verdicts import checks

TUNE_HEADER = "RMS before", "after", "with exact taps", "ratio", "worst ratio", "over the bound"


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def fitter(seeds):
    for points, noise in ((51, 0.005), (21, 0.002), (17, 0.002)):
        for shape in sweeps.SHAPES:
            true, doubt = sweeps.errors(shape, points, noise, seeds)
            figures = (f"{value:.1f}" for value in (np.median(true), true.max(), np.median(doubt)))
            yield f"{points}, {noise:.1%}", shape, *figures, f"{np.mean(true <= doubt):.0%}"


def tuned(runs):
    before, after, exact, readings, took_s = np.array(runs).T
    medians = [f"{np.median(each):.2f}" for each in (before, after, exact, after / exact)]
    over = f"{np.sum(after > 1.1 * exact + 0.3)} of {len(runs)}"
    return (
        *medians,
        f"{np.max(after / exact):.2f}",
        over,
        f"{readings.max():.1f}",
        f"{took_s.max():.2f}",
    )


def measured(board, path, seeds):
    header, *rows = csv.reader(path.read_text().splitlines())
    for column in range(1, len(header)):
        own = board.folder / "panel.csv"
        own.write_text("grey,luminance\n" + "".join(f"{row[0]},{row[column]}\n" for row in rows))
        for rig in panels.RIGS:
            for seed in range(seeds):
                yield panels.tune(board, rig, seed, kind=("tn", "va")[seed % 2], table=own)


def accuracy(board, args):
    seeds, rigs = range(args.seeds), [(rig, kind) for rig in panels.RIGS for kind in ("tn", "va")]
    rows = [
        [f"{rig}, {kind.upper()}", *tuned([panels.tune(board, rig, s, kind=kind) for s in seeds])]
        for rig, kind in rigs
    ]
    if args.panels:
        rows += [["measured panels", *tuned(list(measured(board, args.panels, args.seeds // 10)))]]
    table(["tune", *TUNE_HEADER, "readings a tap", "CPU, s"], rows)
    rows = []
    for rig, kind in rigs[:4]:
        off, readings = np.array([panels.trim_vcom(board, rig, s, kind=kind) for s in seeds]).T
        name = f"{rig.partition(',')[0]}, {kind.upper()}"
        rows.append([name, f"{np.median(off):.2f}", f"{off.max():.2f}", int(readings.max())])
    table(["vcom", "median codes off", "worst", "readings"], rows)


def fit(_, args):
    header = "points, noise", "panel", "median", "worst", "median doubt", "within the doubt"
    table(header, fitter(args.seeds))


def faults(board, args):
    """Returns the number of wrong passes."""
    count = 12 * args.seeds
    runs = [benches.faulty_bench(board, number) for number in range(count)]

    def row(title, chosen):
        own = [result for names, results in runs if chosen(names) for result in results]
        refused = sum(not result.passed for result in own)
        wrong = sum(result.is_wrong_pass for result in own)
        tunes = [len(r.record["readings"]) for r in own if r.passed and "taps" in r.record]
        readings = f"{np.median(tunes):.0f}" if tunes else ""
        return title, sum(chosen(names) for names, _ in runs), len(own), refused, wrong, readings

    rows = [row(name, lambda names, name=name: names == [name]) for name in benches.FAULTS]
    rows += [
        row("two faults", lambda names: len(names) == 2),
        row("only noisy, coarse or drifting", lambda names: set(names) <= benches.HARMLESS),
        row("all", lambda names: True),
    ]
    table(["fault", "benches", "runs", "refused", "wrong passes", "tune's readings"], rows)
    for number, (names, results) in enumerate(runs):
        for result in results:
            needless = not result.passed and set(names) <= benches.HARMLESS
            if needless or result.is_wrong_pass:
                what = f"needless refusal: {result.record['error']}" if needless else "WRONG PASS"
                print(f"bench {number}, {' and '.join(names)}, {result.record['command']}: {what}")
    return rows[-1][4]


def line_row(board, rig, kind, units, spread):
    """Ten units follow each first one, which is of another design each time."""
    (labels, taps), results, worse = benches.RIGS[rig], [], []
    for number in range(units):
        design, unit = number // 10, 2 + number % 10
        if unit == 2:
            first = benches.first_unit(board, rig, design, kind)
        results.append(benches.later_unit(board, rig, design, kind, first, unit, spread=spread))
        if results[-1].passed:
            # For the full tune, the panel starts from a wrong gamma, with VCOM right.
            *gamma, vcom = board.chip(labels[0]).codes
            benches.new_panel(board, rig, design, kind)
            board.chip(labels[0]).write(f"out_voltage{len(gamma)}_raw", vcom)
            panel = benches.put_panel(board, rig, design, kind, unit=unit, spread=spread)
            full = benches.run(board, panel, "tune", *labels, taps=taps)
            worse.append(results[-1].rms_error - full.rms_error)
    readings = [len(result.record["readings"]) for result in results]
    return (
        f"{rig.partition(',')[0]}, {kind.upper()}",
        spread,
        f"{np.median(readings):.0f}",
        max(readings),
        f"{np.median(worse):+.2f}",
        f"{np.max(worse):+.2f}",
        f"{max(result.vcom_codes_off for result in results if result.passed):.1f}",
        sum(result.record["method"] != "like" for result in results),
        sum(not result.passed for result in results),
        sum(result.is_wrong_pass for result in results),
    )


def line(board, args):
    """Returns the number of wrong passes."""
    rows = [
        line_row(board, rig, kind, args.seeds, spread)
        for spread in (1, 3)
        for rig in benches.LINE_RIGS
        for kind in ("tn", "va", "ips")
    ]
    header = ["calibrate --like", "spread", "median readings", "most", "over a full tune", "worst"]
    table([*header, "VCOM codes off", "full search", "failed", "wrong passes"], rows)
    return sum(row[-1] for row in rows)


def line_faults(board, args):
    """Returns the number of wrong passes and of failed units that were stored."""
    runs = list(benches.faulty_line(board, 6 * args.seeds))
    failed = [(names, result) for names, result, _ in runs if not result.passed]
    wrong = sum(result.is_wrong_pass for _, result, _ in runs)
    stored = sum(was_stored and not result.passed for _, result, was_stored in runs)
    scrapped = sum(
        result.record["fault"] == "unit" and not set(names) & benches.OF_THE_UNIT
        for names, result in failed
    )
    needless = sum(set(names) <= benches.HARMLESS for names, _ in failed)
    benchs = [
        (names, result.record["proved"])
        for names, result in failed
        if result.record["fault"] == "bench"
    ]
    undecided = sum(not proved for _, proved in benchs)
    unjust = sum(proved and set(names) <= benches.OF_THE_UNIT for names, proved in benchs)
    header = ["units", "failed", "wrong passes", "failed but stored", "sound but blamed"]
    table(
        [*header, "needless refusals", "undecided", "sound benches blamed"],
        [[len(runs), len(failed), wrong, stored, scrapped, needless, undecided, unjust]],
    )
    return wrong + stored


def line_time(board, _):
    """From exec to exit. The meter's and the screen's time is taken off; the store's is not."""
    rig, times = benches.LINE_RIGS[0], []
    (path := board.folder / "first.json").write_text(
        json.dumps(benches.first_unit(board, rig, 0, "va"))
    )
    for unit in range(2, 12):
        board.chip("cluster").swap()
        argv = ["calibrate", "cluster", "--like", path, "--meter", f"sim:unit={unit}", "--store"]
        argv += ["--log", board.folder / "log.csv", "--json", "--mount", board.mount]
        start_s = time.monotonic()
        done = subprocess.run(
            [sys.executable, "-m", "gammafs", *argv], capture_output=True, check=True
        )
        times.append(time.monotonic() - start_s - json.loads(done.stdout)["waited_seconds"])
    table(["seconds a unit, median", "worst"], [[f"{np.median(times):.2f}", f"{max(times):.2f}"]])


def sound_units(board, args):
    """Returns the number of sound units that failed, or whose worst error was overstated."""
    rows = []
    for kind in KINDS:
        firsts, laters = [], []
        for design in range(args.seeds // 5):
            firsts.append(units.first(board, kind, design))
            if firsts[-1].passed:
                laters += [units.later(board, kind, design, firsts[-1], n) for n in range(2, 12)]
        every = firsts + laters
        over = [abs(r.record["gamma"]["worst_error"]) - r.worst_error for r in every if r.passed]
        rows.append(
            (
                kind.upper(),
                f"{len(firsts)}, {len(laters)}",
                *(f"{np.median([r.readings for r in own]):.0f}" for own in (firsts, laters)),
                sum(result.record["method"] != "like" for result in laters),
                f"{min(over):+.1f} to {max(over):+.1f}",
                sum(not result.passed for result in every),
                sum(result.overstates for result in every),
            )
        )
        for result in (result for result in every if not result.passed):
            print(f"{kind}: {result.record['fault']}: {result.record['error']}")
    header = ["sound units", "first, later", "first's readings", "later's", "full search"]
    table([*header, "logged worst less the true", "failed", "overstated"], rows)
    return sum(row[-2] + row[-1] for row in rows)


def bad_units(board, args):
    """Returns the number of units that passed with a fault which must fail."""
    designs = [(kind, design) for kind in KINDS for design in range(max(1, args.seeds // 33))]
    runs = {name: ([], []) for name in units.FAULTS}
    for kind, design in designs:
        first = units.first(board, kind, design)
        for number, (name, (_, faults)) in enumerate(units.FAULTS.items(), 2):
            runs[name][0].append(units.later(board, kind, design, first, number, **faults))
            runs[name][1].append(units.first(board, kind, design, number, **faults))

    def outcome(results):
        named = Counter(name for result in results for name in result.failed_checks)
        failed = sum(not result.passed for result in results)
        return f"{failed} of {len(results)}", ", ".join(name for name, _ in named.most_common())

    rows = [(name, *outcome(later), *outcome(first)) for name, (later, first) in runs.items()]
    table(["fault", "later units failed", "by", "first units failed", "by"], rows)
    return sum(
        result.is_wrong_pass or (result.passed and units.FAULTS[name][0])
        for name, (later, _) in runs.items()
        for result in later
    )


def faulty_pins(board, args):
    """Returns the number of taps that passed with over 200 mV of DC, and were not named."""
    runs = []
    for kind in KINDS:
        for design in range(max(1, args.seeds // 50)):
            meter = {"least_light": (5, 0.5)[design % 2]}
            first = units.first(board, kind, design, balance=True, **meter)
            runs += units.each_pin_faulty(board, kind, design, first, **meter)
    passed, rows = [run for run in runs if run.passed], []
    for tap in runs[0].tap_dc_mv:
        records = [run.record for run in passed if abs(run.tap_dc_mv[tap]) > 200]
        named = [tap in checks(record)["dc"]["unchecked_greys"] for record in records]
        rows.append([tap, sum(named), len(named) - sum(named)])
    table(["tap", "passed with over 200 mV: named", "not named"], rows)
    readings = np.median([run.readings for run in runs if not run.passed])
    table(["units", "passed", "a failure's median readings"], [[len(runs), len(passed), readings]])
    return sum(row[-1] for row in rows)


def balance(board, args):
    """Returns the number of units that failed."""
    rows = []
    for kind in KINDS:
        plain, balanced, laters = [], [], []
        for design in range(args.seeds // 10):
            plain.append(units.first(board, kind, design))
            balanced.append(units.first(board, kind, design, balance=True))
            laters += [units.later(board, kind, design, balanced[-1], n) for n in range(2, 7)]
        dc = [[result.worst_dc_mv for result in own] for own in (plain, balanced, laters)]
        worse = [
            one.rms_error - other.rms_error for one, other in zip(balanced, plain, strict=True)
        ]
        rows.append(
            (
                kind.upper(),
                *(f"{np.median(own):.0f}; {max(own):.0f}" for own in dc),
                f"{np.median(worse):+.2f}; {max(worse):+.2f}",
                *(f"{np.median([r.readings for r in own]):.0f}" for own in (balanced, laters)),
                sum(not result.passed for result in plain + balanced + laters),
            )
        )
    header = ["worst DC, mV: median; most", "without", "--balance", "later units", "RMS error over"]
    table([*header, "first's readings", "later's", "failed"], rows)
    return sum(row[-1] for row in rows)


def own_balance(board, args):
    """Later units with --balance and a limit of 5% for flicker. Some designs cannot meet that."""
    rows, options = [], {"balance": True, "flicker": 5}
    for kind in KINDS:
        laters = []
        for design in range(args.seeds // 10):
            first = units.first(board, kind, design, balance=True)
            laters += [units.later(board, kind, design, first, n, options) for n in range(2, 7)]
        dc, readings = np.array([(one.worst_dc_mv, one.readings) for one in laters]).T
        dc = dc[[one.passed for one in laters]]
        rows.append(
            (
                f"{kind.upper()}, {len(laters)}",
                f"{np.median(readings):.0f}; {readings.mean():.0f}",
                f"{np.median(dc):.0f}; {dc.max():.0f}",
                f"{np.median([one.rms_error for one in laters if one.passed]):.2f}",
                sum(one.record["method"] != "like" for one in laters),
                sum(not one.passed for one in laters),
            )
        )
    header = ["later units", "readings: median; mean", "worst DC, mV: median; most", "RMS error"]
    table([*header, "full search", "failed"], rows)


def board_vcom(_, args):
    """Returns the number of units that failed."""
    rows, failed = [], 0
    with (
        tempfile.TemporaryDirectory() as folder,
        Board(Path(folder), boards_vcom.config()) as board,
    ):
        for kind in KINDS:
            for rig in (boards_vcom.PAIR, boards_vcom.SINGLE):
                runs = [board_vcom_design(board, rig, kind, n) for n in range(args.seeds // 10)]
                *figures, failures = np.array(runs).T
                both = [f"{np.median(own):.2g}; {own.max():.2g}" for own in figures]
                rows.append([f"{rig.partition(',')[0]}, {kind.upper()}", *both])
                failed += int(failures.sum())
    header = ["median; most", "taps: DC, mV", "RMS error over", "balanced: worst DC, mV"]
    table([*header, "command: steps off"], rows)
    print(f"{failed} failed")
    return failed


def board_vcom_design(board, rig, kind, design):
    def unit(off_volts):
        return boards_vcom.unit(board, rig, off_volts, kind, design, kick=units.kick_of(design))

    off_volts = (-1) ** design * 0.15 * (1 - design % 5 / 5)
    right_rms = unit(0).run(flicker=200).rms_error
    one = unit(off_volts).run(vcom="taps")
    figures, records = [one.dc_mv, one.rms_error - right_rms], [one.record]
    one = unit(off_volts).run(vcom="taps", balance=True)
    figures, records = [*figures, one.worst_dc_mv], [*records, one.record]
    one = unit(4 * off_volts)
    one.run(vcom=one.calibrator())
    return *figures, one.dc_mv / 17, sum(not own["ok"] for own in (*records, one.record))


def verdicts(board, args):
    """Every run on the tables of faults, to compare before and after a change to the verdict."""
    for name, record in units.every_fault(board, args.seeds):
        readings = [
            f"{e.get('luminance') or e.get('flicker') or 0:.4f}" for e in record["readings"]
        ]
        sums = (f"{zlib.crc32(str(own).encode()):08x}" for own in (record["codes"], readings))
        print(
            name, "codes {}, readings {}".format(*sums), record["fault"], record["error"], sep=": "
        )


PARTS = {
    "fit": fit,
    "accuracy": accuracy,
    "faults": faults,
    "line": line,
    "line-faults": line_faults,
    "line-time": line_time,
    "sound-units": sound_units,
    "bad-units": bad_units,
    "faulty-pins": faulty_pins,
    "balance": balance,
    "own-balance": own_balance,
    "board-vcom": board_vcom,
    "verdicts": verdicts,
}


def main():
    parser = argparse.ArgumentParser(prog="tools/figures", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--seeds", type=int, default=100, help="scales every count (default: 100)")
    parser.add_argument("--panels", type=Path, help="a CSV of greys, with a column for each panel")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    wrong = 0
    for name in args.parts or PARTS:
        with tempfile.TemporaryDirectory() as folder, Board(Path(folder)) as board:
            wrong += PARTS[name](board, args) or 0
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
