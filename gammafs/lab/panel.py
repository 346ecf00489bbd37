"""A panel's response: transmission against the voltage across the liquid crystal."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import PchipInterpolator, make_smoothing_spline
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.optimize import isotonic_regression

from gammafs.client.numbers import Numbers
from gammafs.client.sheet import read_sheet
from gammafs.errors import BadInput

Floats = NDArray[np.float64]

_TITLES = {
    "volts": ("volts", "voltage", "volt", "v", "vrms"),
    "transmission": ("transmission", "transmittance", "t", "luminance", "brightness", "lv"),
}
MIN_POINTS = 5
# No part swings further than this, so a larger number is in another unit.
_MAX_VOLTS = 19.0
# A longer sweep is averaged down to this, which keeps the fit quick.
_MAX_POINTS = 500
_GRID_POINTS = 20_001
# A reading this far off the fitted curve, as a share of its range, is no longer noise.
_MAX_RESIDUAL = 0.15
# Nor is a step this many times those beside it.
_SLIP = 10


@dataclass(frozen=True)
class Panel:
    """A monotonic curve on a fine grid. Transmission runs from 0 at black to 1 at white."""

    volts: Floats
    transmission: Floats
    # The readings' scatter about the curve, as a share of its range.
    noise: float

    @property
    def normally_white(self) -> bool:
        return bool(self.transmission[0] > self.transmission[-1])

    def transmission_at(self, volts: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(volts, float), self.volts, self.transmission))

    def volts_for(self, transmission: ArrayLike) -> Floats:
        step = -1 if self.normally_white else 1
        wanted = np.asarray(transmission, float)
        return np.asarray(np.interp(wanted, self.transmission[::step], self.volts[::step]))


def read_panel(path: str, swing: tuple[float, float] | None = None) -> Panel:
    """Fit a measured table. `swing` gives the least and greatest drive, if not the table's own."""
    sheet = read_sheet(path, _TITLES, [["volts"], ["transmission"]])
    if re.search(r"\bdb\b|log|\bod\b", sheet.units["transmission"]):
        raise BadInput(f"{sheet.name}: the transmission is logarithmic; give it in a linear unit")
    numbers = Numbers(sheet, list(_TITLES))
    readings, in_percent = [], set()
    for row in sheet.rows:
        # Liquid crystal responds to the size of the voltage, so both polarities fold into one.
        volts = abs(numbers.volts(row)[0])
        if volts > _MAX_VOLTS:
            raise row.error(
                f"{volts:g} V is too high; for millivolts, title the column 'volts (mV)'"
            )
        level, percent = numbers.level(row, "transmission")
        in_percent |= {percent} if level else set()
        if len(in_percent) > 1:
            raise row.error("some transmissions have a % sign and some do not; use one form")
        readings.append((volts, level))
    measured_volts, levels = np.array(readings).T
    points, means = _average(measured_volts, levels)
    if len(points) < MIN_POINTS:
        raise BadInput(f"{sheet.name}: a curve needs at least {MIN_POINTS} different voltages")
    if np.ptp(means) == 0:
        raise BadInput(f"{sheet.name}: the transmission never changes")

    if (slip := _find_slip(points, means)) is not None:
        raise sheet.rows[int(np.argmin(np.abs(measured_volts - points[slip])))].error(
            "this reading is far off its neighbours; correct it, or measure in finer steps"
        )

    rising = bool(np.corrcoef(points, means)[0, 1] > 0)
    fitted = _smooth(points, means, rising)
    # Past its darkest or brightest, a panel turns back. Only the part between is usable.
    upwards = fitted if rising else -fitted
    last = int(np.argmax(upwards))
    first = last - int(np.argmin(upwards[: last + 1][::-1]))
    usable = slice(first, last + 1)
    fitted[usable] = isotonic_regression(fitted[usable], increasing=rising).x
    residuals = (levels - np.interp(measured_volts, points, fitted)) / (np.ptp(fitted) or 1)
    worst = int(np.argmax(np.abs(residuals)))
    if abs(residuals[worst]) > _MAX_RESIDUAL or last - first < 2:
        raise sheet.rows[worst].error(
            "this reading is far off any steady curve; correct or remove it"
        )

    low, high = sorted(swing or (points[first], points[last]))
    if not points[0] <= low < high <= points[-1]:
        raise BadInput(f"--swing must lie within the measured {points[0]:g} to {points[-1]:g} V")
    grid = np.linspace(low, high, _GRID_POINTS)
    curve = PchipInterpolator(points[usable], fitted[usable])(
        np.clip(grid, points[first], points[last])
    )
    if np.ptp(curve) == 0:
        raise BadInput("the transmission does not change within --swing")
    return Panel(grid, (curve - curve.min()) / np.ptp(curve), float(np.std(residuals)))


def _average(volts: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Sorted points, with the readings at each voltage averaged."""
    resolution = np.ptp(volts) / _MAX_POINTS or 1.0
    _, group, counts = np.unique(
        np.round(volts / resolution), return_inverse=True, return_counts=True
    )
    return np.bincount(group, volts) / counts, np.bincount(group, levels) / counts


def _find_slip(volts: Floats, levels: Floats) -> int | None:
    """A point that looks like a slipped decimal mark, which a fit would bend to follow."""
    steps, span = np.abs(np.diff(levels)), np.ptp(levels)
    # A spike: large for its own level and for the scatter around it, even if the range dwarfs it.
    usual = median_filter(levels, 5, mode="nearest")
    off = np.abs(levels - usual)
    scatter = median_filter(np.append(steps, steps[-1]), 11, mode="mirror")
    spikes = (off > _SLIP * scatter) & (off > np.abs(usual) / 2) & (off > span / 500)
    if spikes.any():
        return int(np.argmax(off * spikes))
    # A cliff at either end leaves the table monotonic.
    slopes = steps / np.diff(volts)
    for end, inner in ((0, 1), (-1, -2)):
        if steps[end] > _MAX_RESIDUAL * span and slopes[end] > _SLIP * slopes[inner]:
            return end
    return None


def _smooth(volts: Floats, levels: Floats, rising: bool) -> Floats:
    """Readings that are already monotonic stay as they are."""
    steps = np.diff(levels) if rising else -np.diff(levels)
    if steps.min() >= 0:
        return levels.copy()
    # Rescaled, because the search for the smoothing weight has fixed bounds.
    x, span = (volts - volts[0]) / np.ptp(volts) * len(volts), np.ptp(levels)
    y = levels / span
    # A meter is far steadier in the dark, where the curve needs it most. Third differences
    # leave the noise and little of the curve.
    scatter = uniform_filter1d(np.diff(y, 3) ** 2, max(5, len(y) // 10), mode="reflect")
    scatter = np.pad(np.maximum(scatter, scatter.max() * 1e-4 + 1e-30), (1, 2), mode="edge")
    weights = 1 / scatter
    spline = make_smoothing_spline(x, y, weights / np.median(weights))
    return np.asarray(spline(x) * span)
