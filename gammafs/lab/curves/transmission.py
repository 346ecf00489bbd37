"""A panel's response: transmission against the voltage across the liquid crystal."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gammafs.errors import BadInput
from gammafs.lab.curves.measurements import Measurements
from gammafs.lab.maths.fit import Fit, Floats, Smoother, noise_of, rising

MIN_POINTS = 5
# A longer sweep is averaged down to this, which keeps the fit quick.
_MAX_POINTS = 300
_GRID_POINTS = 20_001
# A reading this far off the fitted curve, as a share of its range, is no longer noise.
_MAX_RESIDUAL = 0.15
# A curve has turned back if it falls by this many standard deviations.
_TURNED = 5


@dataclass(frozen=True)
class Panel:
    """A panel's fitted transmission against volts, as a monotonic curve on a fine grid.

    Transmission runs from 0 at black to 1 at white.
    """

    volts: Floats
    transmission: Floats
    # The readings' noise at white, as a share of the curve's range.
    noise: float
    # The readings at black and at white, in the table's unit.
    black: float = 0.0
    white: float = 1.0
    # The measured volts and their transmissions.
    readings: tuple[Floats, Floats] | None = None
    # The fit behind the curve. Its x is the volts, or their negative on a normally-white panel.
    fit: Fit | None = None

    @property
    def normally_white(self) -> bool:
        return bool(self.transmission[0] > self.transmission[-1])

    def transmission_at(self, volts: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(volts, float), self.volts, self.transmission))

    def volts_for(self, transmission: ArrayLike) -> Floats:
        step = -1 if self.normally_white else 1
        wanted = np.asarray(transmission, float)
        volts = np.interp(wanted, self.transmission[::step], self.volts[::step])
        # On a flat black, interp would take the end that is already on the knee.
        return np.asarray(np.where(wanted <= 0, self.volts[::step][0], volts))

    def doubt(self, volts: ArrayLike, grey: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """How many grey levels the true panel may differ by at these volts.

        First for noise, as two standard deviations; then for the gaps between the readings.
        """
        if self.fit is None:
            return np.zeros(np.shape(volts)), np.zeros(np.shape(volts))
        step = -1 if self.normally_white else 1
        # Black and white go last, so that each curve can be scaled between its own two.
        at = step * np.append(np.asarray(volts, float), self.volts[::step][[0, -1]])

        def greys(curves: Floats) -> Floats:
            black, white = curves[..., -2:-1], curves[..., -1:]
            return grey((curves[..., :-2] - black) / np.maximum(white - black, 1e-300))

        fitted = greys(self.fit(at))
        noise = 2 * np.sqrt(np.mean((greys(self.fit.with_other_noise(at)) - fitted) ** 2, axis=0))
        return noise, np.abs(greys(self.fit.with_other_bends(at)) - fitted).max(axis=0)


def fit_panel(table: Measurements, swing: tuple[float, float] | None, centre: float = 0.0) -> Panel:
    """Fit a monotonic curve to a table of volts, and refuse a reading that is far off it.

    `swing` gives the least and greatest drive, if not the table's own. `centre` is the table's
    voltage at which the liquid crystal sees none.
    """
    sheet, levels = table.sheet, table.levels
    if table.by_grey:
        raise BadInput(f"{sheet.name}: this is grey level against luminance, with no volts")
    # Liquid crystal responds to the size of the voltage, so both polarities fold into one.
    measured = np.abs(table.drive - centre)
    points, means = _average(measured, levels)
    if len(points) < MIN_POINTS:
        raise BadInput(f"{sheet.name}: a curve needs at least {MIN_POINTS} different voltages")
    if np.ptp(means) == 0:
        raise BadInput(f"{sheet.name}: the transmission never changes")

    # From here on, everything runs from black to white.
    step = 1 if np.argmax(means) > np.argmin(means) else -1
    x, means = (step * points)[::step], means[::step]
    noise = noise_of(x, means)
    if (slip := _find_slip(means, noise)) is not None:
        row = sheet.rows[int(np.argmin(np.abs(step * measured - x[slip])))]
        raise row.error(
            "this reading is far off its neighbours; correct it, or measure in finer steps"
        )
    fitted = Smoother(x, noise)(means)
    usable = _before_turning_back(fitted, noise)
    fitted[usable] = rising(fitted[usable], noise[usable])
    residuals = np.abs(levels - np.interp(step * measured, x, fitted))
    if residuals.max() > _MAX_RESIDUAL * np.ptp(fitted) or usable.stop - usable.start < 3:
        raise sheet.rows[int(np.argmax(residuals))].error(
            "this reading is far off any steady curve; correct or remove it"
        )

    fit = Fit(x[usable], fitted[usable], noise[usable])
    # Of a flat black, one step is kept: enough to be black, and little to waste greys on.
    flat = int(np.searchsorted(fit.levels, fit.levels[0], side="right"))
    low, high = sorted(swing or (step * fit.x[max(0, flat - 2)], step * fit.x[-1]))
    if not points[0] - 1e-9 <= low < high <= points[-1] + 1e-9:
        raise BadInput(f"--swing must lie within the measured {points[0]:g} to {points[-1]:g} V")
    grid = np.linspace(low, high, _GRID_POINTS)
    curve = fit(step * grid)
    black, span = float(curve.min()), float(np.ptp(curve))
    if span <= 1e-9 * np.ptp(fitted):
        raise BadInput("the transmission does not change within --swing")
    readings = measured, (levels - black) / span
    share = float(noise[usable][-1] / span)
    return Panel(grid, (curve - black) / span, share, black, black + span, readings, fit)


def _average(volts: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Sorted points, with the readings at each voltage averaged."""
    resolution = np.ptp(volts) / _MAX_POINTS or 1.0
    _, group, counts = np.unique(
        np.round(volts / resolution), return_inverse=True, return_counts=True
    )
    return np.bincount(group, volts) / counts, np.bincount(group, levels) / counts


def _before_turning_back(levels: Floats, noise: Floats) -> slice:
    """The usable part of a sweep. Past its darkest or its brightest, a panel may turn back."""
    last = int(np.argmax(levels))
    first = int(np.argmin(levels[: last + 1]))
    return slice(
        first if levels[0] - levels[first] > _TURNED * noise[0] else 0,
        last + 1 if levels[last] - levels[-1] > _TURNED * noise[last] else len(levels),
    )


def _find_slip(levels: Floats, noise: Floats) -> int | None:
    """The index of a reading whose decimal mark seems to have slipped. A fit would bend to it."""
    span = np.ptp(np.sort(levels)[:-1])
    inner, around = levels[1:-1], np.array([levels[:-2], levels[2:]])
    above = inner - 2 * np.abs(around).max(axis=0) > np.maximum(span / 500, 10 * noise.min())
    below = (inner < around.min(axis=0) / 2) & (around.min(axis=0) > span / 20)
    if (above | below).any():
        return 1 + int(np.argmax(above | below))
    # At white, a slip leaves a cliff after a curve that had levelled off.
    cliff = levels[-1] > 3 * levels[-2] and levels[-2] < 1.5 * levels[-3]
    fall = levels[-1] < levels[-2] / 3
    if cliff or fall:
        return len(levels) - 1
    # At black, it leaves a first reading far above two that are alike.
    stands_out = levels[0] > 3 * levels[1] + span / 500
    next_are_alike = levels[1] < 1.5 * levels[2] < 2.25 * levels[1]
    return 0 if stands_out and next_are_alike else None
