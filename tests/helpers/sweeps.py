"""Synthetic voltage sweeps, and the fitter's true error on them. tools/figures prints the table."""

import numpy as np

from gammafs.client.sheets.sheet import Row, Sheet
from gammafs.lab.curves.measurements import Measurements
from gammafs.lab.curves.transmission import fit_panel
from gammafs.lab.maths.targets import Target

TAPS = np.array([0, 8, 16, 32, 64, 96, 128, 160, 192, 224, 244, 255])
TARGET = Target(2.2, 255)


def above(volts, threshold, softness):
    return softness * np.logaddexp(0, (volts - threshold) / softness)


def birefringent(volts, threshold, softness, scale, peak):
    tilt = (1 - np.exp(-above(volts, threshold, softness) / scale)) / (
        1 - np.exp((threshold - 5) / scale)
    )
    return np.sin(peak * np.pi / 2 * tilt) ** 2


# cd/m² against volts from the centre. VA is the response behind tests/data/inputs/va-*.csv.
SHAPES = {
    "TN": lambda v: 0.4 + 350 * np.sin(np.pi / 2 * np.exp(-above(v, 1.3, 0.15) / 0.95)) ** 2,
    "IPS": lambda v: 0.4 + 400 * birefringent(v, 1.5, 0.25, 3, 0.95),
    "VA": lambda v: 0.15 + 450 * birefringent(v, 2.1, 0.08, 1.2, 0.97),
}


def true_grey(shape, volts):
    black, white = sorted(SHAPES[shape](np.array([0.0, 5.0])))
    return TARGET.grey((SHAPES[shape](np.asarray(volts)) - black) / (white - black))


def errors(shape, points, noise, seeds):
    """For each seed, the worst tap's true error and the worst doubt that the fit reports."""
    volts, found = np.linspace(0, 5, points), []
    sheet = Sheet("sweep", ",", {}, [Row("sweep", n, {}) for n in range(points)])
    for seed in range(seeds):
        scatter = 1 + noise * np.random.default_rng(seed).standard_normal(points)
        table = Measurements(sheet, volts, np.round(SHAPES[shape](volts) * scatter, 3), 1.0)
        panel = fit_panel(table, None)
        swings = panel.volts_for(TARGET.transmission(TAPS))
        doubt = np.hypot(*panel.doubt(swings, TARGET.grey))
        found.append((np.abs(true_grey(shape, swings) - TAPS).max(), doubt.max()))
    return np.array(found).T
