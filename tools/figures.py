"""Prints the accuracy figures of the docs: the fitter's, tune's and vcom's, on synthetic panels."""

import argparse
import csv
import tempfile
from pathlib import Path

import numpy as np

from gammafs.testing import Board
from tests import panels, sweeps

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


def main():
    parser = argparse.ArgumentParser(prog="tools/figures", description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--panels", type=Path, help="a CSV of greys, with a column for each panel")
    args = parser.parse_args()
    seeds = range(args.seeds)
    header = "points, noise", "panel", "median", "worst", "median doubt", "within the doubt"
    table(header, fitter(args.seeds))
    with tempfile.TemporaryDirectory() as folder, Board(Path(folder)) as board:
        rigs = [(rig, kind) for rig in panels.RIGS for kind in ("tn", "va")]
        rows = [
            [
                f"{rig}, {kind.upper()}",
                *tuned([panels.tune(board, rig, s, kind=kind) for s in seeds]),
            ]
            for rig, kind in rigs
        ]
        if args.panels:
            rows += [
                ["measured panels", *tuned(list(measured(board, args.panels, args.seeds // 10)))]
            ]
        table(["tune", *TUNE_HEADER, "readings a tap", "CPU, s"], rows)
        rows = []
        for rig, kind in rigs[:4]:
            off, readings = np.array([panels.trim_vcom(board, rig, s, kind=kind) for s in seeds]).T
            name = f"{rig.partition(',')[0]}, {kind.upper()}"
            rows.append([name, f"{np.median(off):.2f}", f"{off.max():.2f}", int(readings.max())])
        table(["vcom", "median codes off", "worst", "readings"], rows)


if __name__ == "__main__":
    main()
