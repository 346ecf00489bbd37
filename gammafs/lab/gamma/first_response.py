"""How a panel's greys move with its taps, from a close survey and the readings that went before.

The survey shows every grey as it is, so nothing has to be assumed of the resistor string. Only the
swing that the cell needs for each level is fitted, and that is smooth except at black and white.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import least_squares

from gammafs.client.outputs import Codes
from gammafs.lab.ladder import Ladder
from gammafs.lab.maths.fit import Floats
from gammafs.lab.maths.panel_model import Reading
from gammafs.lab.verdict.evidence import Grade

# The knots are closer together towards black and white, as the cosines of these angles are.
_ANGLES = np.linspace(0, np.pi, 33)
# How much the logarithm of the curve's slope may bend at a knot, in the middle of the scale.
_BEND = 0.04
# A slope that is as good as free has this standard deviation.
_FREE = 9
# What the fit cannot follow, in levels of 255.
_ROUGHNESS = 0.3
# Past an end, the response goes on at the slope that it has over this share of all swings.
_END = 0.04


class FirstResponse:
    """Predicts each surveyed grey's light at other swings of the taps.

    Swings are held as positions, from 0 at black's tap to 1 at white's.
    """

    def __init__(
        self, taps: Sequence[int], readings: Sequence[Reading], survey: Grade, swings: Floats
    ) -> None:
        """Fit the response to all `readings`. `survey` was taken at `swings`."""
        scale, self._taps, self._ends = survey.scale, np.array(taps), swings[[0, -1]]
        self._surveyed, self._greys = self._positions(swings), survey.greys
        levels = scale.target.white * (1 - np.cos(_ANGLES)) / 2
        self._lit = scale.lit(levels)
        inner = [reading for reading in readings if taps[0] < reading.grey < taps[-1]]
        greys, luminance, sigma = np.array([(r.grey, r.luminance, r.sigma) for r in inner]).T
        seen, positions = scale.grey(luminance), self._positions([r.swings for r in inner])
        doubt = np.hypot(scale.doubt(luminance, sigma), _ROUGHNESS * scale.target.white / 255)
        shown = survey.greys + survey.errors
        surveyed_lit = scale.lit(np.asarray(np.interp(greys, survey.greys, shown)))
        bend = _BEND / np.sin(_ANGLES[2:-1] - _ANGLES[1] / 2) ** 2
        bend[[0, -1]] = _FREE  # An end tap may lie far out in the flat.

        def misfit(slopes: Floats) -> Floats:
            """Return the residuals for these logarithms of slopes. It also sets the knots."""
            steps = np.exp(slopes) * np.diff(levels)
            self._knots = np.append(0, np.cumsum(steps)) / steps.sum()
            at = self._along(greys, self._shares(greys, surveyed_lit), positions)
            expected = scale.target.grey(np.interp(at, self._knots, self._lit))
            smooth = np.diff(slopes, 2) / bend, slopes / _FREE
            return np.concatenate([(expected - seen) / doubt, *smooth])

        even = np.interp(levels, np.interp(taps, survey.greys, shown), self._surveyed)
        start = np.log(np.maximum(np.diff(even) / np.diff(levels) * levels[-1], 1e-3))
        best = least_squares(misfit, start, max_nfev=30, ftol=1e-3).x
        misfit(best)  # This leaves the knots at the solution.
        self._string = self._shares(self._greys, survey.lit)
        # What the fit misses of the survey, it would miss at other swings too.
        self._missed = survey.lit - self._fitted(swings)

    def _positions(self, swings: ArrayLike) -> Floats:
        return np.asarray((np.asarray(swings) - self._ends[0]) / (self._ends[1] - self._ends[0]))

    def _segments(self, greys: Floats) -> NDArray[np.intp]:
        """The index of the tap below each grey. White counts as in the last segment."""
        return np.minimum(np.searchsorted(self._taps, greys, side="right"), len(self._taps) - 1) - 1

    def _shares(self, greys: Floats, lit: Floats) -> Floats:
        """How far each grey is from the tap below it to the tap above, to be as lit as this."""
        below = self._segments(greys)
        gone = np.interp(lit, self._lit, self._knots) - self._surveyed[below]
        shares = np.clip(gone / np.maximum(np.diff(self._surveyed)[below], 1e-9), 0, 1)
        return np.asarray(np.where(np.isin(greys, self._taps), greys == self._taps[-1], shares))

    def _along(self, greys: Floats, shares: Floats, positions: Floats) -> Floats:
        """Each grey's position, from its share of the way between its two taps' positions."""
        rows, below = np.arange(len(greys)), self._segments(greys)
        taps = np.broadcast_to(positions, (len(greys), len(self._taps)))
        return np.asarray((1 - shares) * taps[rows, below] + shares * taps[rows, below + 1])

    def lit(self, swings: ArrayLike) -> Floats:
        """Each surveyed grey's share of the way from the survey's black to its white."""
        return np.asarray(self._fitted(swings) + self._missed)

    def _fitted(self, swings: ArrayLike) -> Floats:
        at = self._along(self._greys, self._string, self._positions(swings))
        low, high = np.interp([_END, 1 - _END], self._knots, self._lit)
        past = (np.minimum(at, 0) * low + np.maximum(at - 1, 0) * (1 - high)) / _END
        return np.asarray(np.interp(at, self._knots, self._lit) + past)


def slopes_of(function: Callable[[Floats], Floats], step: float) -> Callable[[Floats], Floats]:
    """Return the Jacobian of `function`, by central differences over `step` either way."""

    def slopes(at: Floats) -> Floats:
        nudges = step * np.eye(len(at))
        return np.array([function(at + n) - function(at - n) for n in nudges]).T / (2 * step)

    return slopes


def best_codes(ladder: Ladder, order: int, errors: Callable[[Floats], Floats]) -> Codes:
    """The codes with the least squared `errors`. Black and white stay where they are.

    `errors` takes swings from black's tap to white's. `order` is -1 if those run from the greatest
    to the least, and otherwise 1.
    """
    now = np.array(ladder.swings(ladder.outputs.now)[::order])
    low, high = np.array(ladder.bounds()[::order])[1:-1].T
    low, high = low - 1e-6, high + 1e-6

    def of_inner(inner: Floats) -> Floats:
        return errors(np.concatenate([now[:1], inner, now[-1:]]))

    start = np.clip(now[1:-1], low, high)
    best = least_squares(of_inner, start, slopes_of(of_inner, 0.005), (low, high), max_nfev=12).x
    return ladder.codes_for([now[0], *best, now[-1]][::order])
