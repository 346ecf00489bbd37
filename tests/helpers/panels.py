"""Tunes synthetic panels, and judges by their true response, also for tools/figures."""

import random
import time

import numpy as np
from scipy.optimize import brentq

import gammafs
from gammafs.client.outputs import Outputs
from gammafs.client.tree import Tree
from gammafs.lab.bench.reader import Reader
from gammafs.lab.gamma.full_search import Tuner
from gammafs.lab.ladder import Ladder
from gammafs.lab.maths.targets import Target
from gammafs.lab.meters.sim import Simulated

GREYS = list(range(256))
RIGS = {
    "ISL76534, 7 taps": (["cluster"], [0, 32, 64, 128, 192, 224, 255]),
    "EL5625, 9 taps": (["tv"], [0, 1, 16, 64, 128, 192, 240, 254, 255]),
    "SPI pair, 12 taps": (["upper", "lower"], [0, 8, 16, 32, 64, 96, 128, 160, 192, 224, 244, 255]),
}
ALL_RIGS = {**RIGS, "EL5625, 7 taps": (["tv"], RIGS["ISL76534, 7 taps"][1])}
# These are on the board of tests/helpers/boards_vcom.py.
OTHER_RIGS = {
    "EL5225 pair, 7 taps": (["high", "low"], RIGS["ISL76534, 7 taps"][1]),
    "EL5525, 7 taps": (["single"], RIGS["ISL76534, 7 taps"][1]),
}
EVERY_RIG = ALL_RIGS | OTHER_RIGS | {"ISL76534, 5 taps": (["cluster"], [0, 64, 128, 192, 255])}


def pins(middles, swings):
    """From the highest voltage down, for pairs from the innermost out."""
    return [*(middles + swings)[::-1], *(middles - swings)]


def exact_swings(panel, middles, ends, wanted):
    """The swings at which each tap shows exactly this share of the way from black to white."""
    taps, step = panel.wiring.greys, -1 if panel.normally_white else 1

    def lit(swing, tap):
        return panel.true_luminance([tap], pins(middles, np.full(len(taps), swing)))[0]

    black, white = (lit(swing, tap) for swing, tap in zip(ends[::step], (0, 255), strict=True))
    inner = [
        brentq(
            lambda s, tap=tap: lit(s, tap) - black - wanted(tap) * (white - black), *ends, xtol=1e-4
        )
        for tap in taps[1:-1]
    ]
    return np.sort([*ends, *inner])


def light_up(board, rig, seed=0, **traits):
    """A panel whose taps give a picture, with a wrong gamma and a middle for each pair."""
    labels, taps = EVERY_RIG[rig]
    panel = board.panel(*labels, taps=taps, seed=seed, **{"kind": "tn", "table": "", **traits})
    wiring, chance, tree = panel.wiring, random.Random(seed), Tree(board.mount)
    span = wiring.top_volts - wiring.bottom_volts
    ends = np.array([0.05, 0.42] if panel.normally_white else [0.1, 0.43]) * span
    middles = np.full(len(taps), wiring.bottom_volts + span / 2)

    def put(volts):
        for (label, channel), level in zip(wiring.pins, volts, strict=True):
            board.chip(label).write(
                f"out_voltage{channel}_raw", tree.device(label).nearest_code(level)
            )

    put(pins(middles, np.linspace(*ends, len(taps))))
    if wiring.vcom:
        trimmed = tree.device(labels[0]).nearest_code(panel.true_vcom(127))
        board.chip(labels[0]).write(f"out_voltage{wiring.vcom[1]}_raw", trimmed)
    gamma = chance.choice([1.6, 1.8, 2.6, 2.9])
    swings = exact_swings(panel, middles, ends, lambda tap: (tap / 255) ** gamma)
    put(pins(middles + 0.015 * (swings.mean() - swings), swings))
    return panel


def true_rms(panel, target, volts=None):
    luminance = np.array(panel.true_luminance(GREYS, volts))
    target = target.on_panel(luminance[0], luminance[-1])
    shown = target.grey((luminance - luminance[0]) / (luminance[-1] - luminance[0]))
    return float(np.sqrt(np.mean((shown - GREYS) ** 2)))


def exact_rms(panel, ladder, target):
    """With every tap set exactly by the true model, and not even rounded to a code."""
    middles, swings = (
        np.array([p.middle for p in ladder.pairs]),
        ladder.swings(ladder.outputs.start),
    )
    own = target.on_panel(*panel.true_luminance([0, 255]))
    exact = exact_swings(panel, middles, (swings[0], swings[-1]), own.transmission)
    return true_rms(panel, target, pins(middles, exact))


def tune(board, rig, seed, gamma=2.2, **traits):
    """The true RMS error before, after and with exact taps; readings a tap; seconds of CPU."""
    panel, (labels, taps) = light_up(board, rig, seed, **traits), RIGS[rig]
    target, meter = Target.named(gamma, 255), Simulated(panel)
    ladder = Ladder(Outputs(Tree(board.mount).devices(labels)), len(taps), [])
    before, exact, start = (
        true_rms(panel, target),
        exact_rms(panel, ladder, target),
        time.process_time(),
    )
    outcome = Tuner(Reader(meter, meter, 0.25, meter.wait), ladder, taps, target).run()
    took_s = time.process_time() - start
    assert outcome.normally_white == panel.normally_white
    return before, true_rms(panel, target), exact, panel.readings / len(taps), took_s


def trim_vcom(board, rig, seed, **traits):
    """How many codes from the true minimum the `vcom` command ends, and its readings."""
    panel, (label,) = light_up(board, rig, seed, **traits), RIGS[rig][0]
    device, chip = Tree(board.mount).device(label), board.chip(label)
    true = (panel.true_vcom(127) - device.volts(0)) / device.step_volts
    reach = round(1 / device.step_volts)
    start = round(true + random.Random(seed).uniform(-0.8, 0.8) * reach)
    chip.write(f"out_voltage{device.gamma_channels}_raw", start)
    record = gammafs.Bench(gammafs.open_board(board.mount), "sim").vcom(label)
    return abs(chip.codes[-1] - true), len(record["readings"])
