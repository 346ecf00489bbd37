"""What some readings say of a panel, and the swings that would bring it nearest to its target.

Nothing is assumed of the panel but smoothness. Two curves are fitted to all the readings at once:

- the *response*: the grey level that the eye sees, against the swing that drives it;
- the *string*: for each grey, where its voltage lies between those of the two taps around it.

A reading at a tap gives a point of the response. One between taps ties the two curves together,
and moving the taps between readings tells them apart.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import least_squares

from gammafs.lab.maths.fit import Floats
from gammafs.lab.maths.scatter import METER_NOISE
from gammafs.lab.maths.targets import Target

_RESPONSE_KNOTS = 65
_STRING_KNOTS = 8  # between two taps
_END_KNOTS = 2  # whose slope holds past each end
# How sharply the response is expected to bend from one knot to the next, in greys of 255.
_RESPONSE_BEND = 0.4
# How sharply the string is, as a share of an even step.
_STRING_BEND = 0.25
# For telling which end is black, the string is held nearly even: a free one explains either end.
_STIFF_STRING_BEND = 0.03
# One end must fit this many times better than the other to be believed. On synthetic panels with
# uneven strings, the wrong end has fitted up to 2.4 times better.
_DECISIVE = 3
# What the fit cannot follow, such as a panel's own fine steps, in greys of 255.
_ROUGHNESS = 0.15
# A gentle pull towards the present swings, for taps that the readings say little about.
_STAY = 0.3
# A reading that is this many standard errors off the fit counts less and less.
_STRAY = 5.0
# How often the fit is repeated with such readings weighted down.
_REFITS = 2


@dataclass(frozen=True)
class Reading:
    """One grey's luminance."""

    grey: int
    luminance: float
    # Each tap's swing at the time, from black's tap to white's.
    swings: Sequence[float] = ()
    # The luminance's standard error, if it is known.
    sigma: float = 0.0


class Scale:
    """Turns luminance into the grey level at which the target has it."""

    def __init__(
        self, target: Target, readings: Sequence[Reading], candelas: float | None = 1.0
    ) -> None:
        ends = min(r.grey for r in readings), max(r.grey for r in readings)
        self.black, self.white = (
            float(np.mean([r.luminance for r in readings if r.grey == end])) for end in ends
        )
        self.target = target.on_panel(self.black, self.white, candelas)

    def grey(self, luminance: Floats) -> Floats:
        """The grey level at which the target has each luminance.

        Past white it goes on at the same slope, so that noise there is not cut off.
        """
        lit, target = (luminance - self.black) / (self.white - self.black), self.target
        slope = 1 / (1 - target.transmission(target.white - 1))
        return np.asarray(target.grey(lit) + np.maximum(lit - 1, 0) * slope)

    def doubt(self, luminance: Floats, sigma: Floats) -> Floats:
        """The standard error in grey levels of each luminance, whose own is `sigma`."""
        return (self.grey(luminance + sigma) - self.grey(luminance - sigma)) / 2

    def lit(self, grey: Floats) -> Floats:
        """The share of the way from black to white at which the target has this grey.

        It goes on past white, and past black as its own mirror image.
        """
        target = self.target
        slope = 1 - target.transmission(target.white - 1)
        within = np.sign(grey) * target.transmission(np.minimum(np.abs(grey), target.white))
        return np.asarray(within + np.maximum(grey - target.white, 0) * slope)


def _weights(at: Floats, knots: Floats) -> Floats:
    """The matrix that interpolates values at the knots linearly."""
    before = np.clip(np.searchsorted(knots, at, side="right") - 1, 0, len(knots) - 2)
    share = (at - knots[before]) / np.diff(knots)[before]
    matrix, rows = np.zeros((len(at), len(knots))), np.arange(len(at))
    matrix[rows, before], matrix[rows, before + 1] = 1 - share, share
    return matrix


class PanelModel:
    """A panel's response and string, fitted to its readings.

    Swings are held as positions, from 0 at black's tap to 1 at white's.
    """

    def __init__(
        self,
        taps: Sequence[int],
        readings: Sequence[Reading],
        scale: Scale,
        string_bend: float = _STRING_BEND,
    ) -> None:
        self._taps, self._string_bend = np.array(taps, float), string_bend
        self._ends = readings[0].swings[0], readings[0].swings[-1]
        self._knots = np.linspace(0, 1, _RESPONSE_KNOTS)
        # One level of 255, in this panel's greys.
        self._level = scale.target.white / 255
        # The string is a share of each segment at its inner knots; 0 and 1 at its ends.
        self._even = np.linspace(0, 1, _STRING_KNOTS + 1)
        luminance = np.array([reading.luminance for reading in readings])
        seen = scale.grey(luminance)
        sigma = np.array([r.sigma or METER_NOISE * r.luminance for r in readings])
        self._fit(readings, seen, np.hypot(scale.doubt(luminance, sigma), _ROUGHNESS * self._level))

    def _positions(self, swings: ArrayLike) -> Floats:
        return np.asarray((np.asarray(swings) - self._ends[0]) / (self._ends[1] - self._ends[0]))

    def _place(self, greys: Floats) -> tuple[NDArray[np.intp], Floats]:
        """Each grey's segment, and its weights on that segment's string knots."""
        taps = self._taps
        segment = np.clip(np.searchsorted(taps, greys, side="right") - 1, 0, len(taps) - 2)
        return segment, _weights((greys - taps[segment]) / np.diff(taps)[segment], self._even)

    def _fit(self, readings: Sequence[Reading], seen: Floats, sigma: Floats) -> None:
        """Fit both curves to the levels that were `seen`, whose standard errors are `sigma`.

        The unknowns are the response's knots, and then the string's departures from an even one.
        """
        greys = np.array([reading.grey for reading in readings], float)
        segment, on_string = self._place(greys)
        positions, rows = self._positions([r.swings for r in readings]), np.arange(len(readings))
        low = positions[rows, segment]
        width = positions[rows, segment + 1] - low
        segments, inner = len(self._taps) - 1, _STRING_KNOTS - 1
        # How each reading's position depends on the string's departures from an even one.
        by_segment = np.zeros((len(readings), segments, inner))
        by_segment[rows, segment] = on_string[:, 1:-1] * width[:, None]
        string = by_segment.reshape(len(readings), -1)
        even = low + width * (on_string @ self._even)

        bends = np.diff(np.eye(_RESPONSE_KNOTS), 2, axis=0) / (_RESPONSE_BEND * self._level)
        kinks = np.diff(np.eye(_STRING_KNOTS + 1), 2, axis=0)[:, 1:-1]
        kinks *= _STRING_KNOTS / self._string_bend
        smooth = np.zeros((len(bends) + segments * inner, _RESPONSE_KNOTS + segments * inner))
        smooth[: len(bends), :_RESPONSE_KNOTS] = bends
        smooth[len(bends) :, _RESPONSE_KNOTS:] = np.kron(np.eye(segments), kinks)

        trust = np.ones(len(readings) + len(smooth))

        def misfit(x: Floats) -> Floats:
            shown = np.interp(even + string @ x[_RESPONSE_KNOTS:], self._knots, x[:_RESPONSE_KNOTS])
            return np.asarray(trust * np.concatenate([(shown - seen) / sigma, smooth @ x]))

        def slopes(x: Floats) -> Floats:
            at = np.clip(even + string @ x[_RESPONSE_KNOTS:], 0, 1)
            steep = np.interp(at, self._knots, np.gradient(x[:_RESPONSE_KNOTS], self._knots))
            by_unknown = np.hstack([_weights(at, self._knots), steep[:, None] * string])
            return np.asarray(trust[:, None] * np.vstack([by_unknown / sigma[:, None], smooth]))

        order = np.argsort(even)
        x = np.append(np.interp(self._knots, even[order], seen[order]), np.zeros(segments * inner))
        x, self.misfit = _descend(misfit, slopes, x)
        for _ in range(_REFITS):
            off = (misfit(x) / trust)[: len(readings)]
            trust[: len(readings)] = 1 / np.hypot(1, off / _STRAY)
            x, _ = _descend(misfit, slopes, x)
        self._response = np.maximum.accumulate(x[:_RESPONSE_KNOTS])
        departures = np.pad(x[_RESPONSE_KNOTS:].reshape(segments, inner), ((0, 0), (1, 1)))
        self._string = np.maximum.accumulate(np.clip(self._even + departures, 0, 1), axis=1)

    @cached_property
    def _mixing(self) -> Floats:
        """The matrix that gives every grey's position from the taps'."""
        segment, on_string = self._place(np.arange(self._taps[0], self._taps[-1] + 1))
        share = (on_string * self._string[segment]).sum(axis=1)
        return _weights(segment + share, np.arange(len(self._taps), dtype=float))

    def shown(self, swings: ArrayLike) -> Floats:
        """The level that the model expects of every grey. Past its ends, the response goes on."""
        at, response = self._mixing @ self._positions(swings), self._response
        low, high = np.abs(response[[_END_KNOTS, -1 - _END_KNOTS]] - response[[0, -1]])
        past = np.minimum(at, 0) * low + np.maximum(at - 1, 0) * high
        return np.asarray(np.interp(at, self._knots, response) + past / self._knots[_END_KNOTS])

    def errors(self, swings: Sequence[float]) -> Floats:
        """The error that the model expects at every grey."""
        return np.asarray(self.shown(swings) - np.arange(self._taps[0], self._taps[-1] + 1))

    def best_swings(
        self, present: Sequence[float], bounds: Sequence[tuple[float, float]]
    ) -> list[float]:
        """The swings with the least squared error over all greys. Black and white stay."""
        mixing, greys = self._mixing, np.arange(self._taps[0], self._taps[-1] + 1)
        now, steep = self._positions(present), np.gradient(self._response, self._knots)
        limits = np.sort(self._positions(np.array(bounds)), axis=1)[1:-1]
        limits[:, 1] = np.maximum(limits[:, 1], limits[:, 0] + 1e-6)
        stay = _STAY * np.sqrt(len(greys)) * self._level

        def everywhere(inner: Floats) -> Floats:
            return np.asarray(mixing @ np.concatenate([[0], inner, [1]]))

        def misfit(inner: Floats) -> Floats:
            shown = np.interp(everywhere(inner), self._knots, self._response)
            return np.concatenate([shown - greys, stay * (inner - now[1:-1])])

        def slopes(inner: Floats) -> Floats:
            by_tap = np.interp(everywhere(inner), self._knots, steep)[:, None] * mixing[:, 1:-1]
            return np.vstack([by_tap, stay * np.eye(len(inner))])

        exact = np.interp(self._taps[1:-1], self._response + 1e-9 * self._knots, self._knots)
        solution = least_squares(
            misfit, np.clip(exact, *limits.T), slopes, bounds=limits.T, max_nfev=30
        )
        positions = np.concatenate([[0], np.maximum.accumulate(solution.x), [1]])
        return list(self._ends[0] + positions * (self._ends[1] - self._ends[0]))


def sweep_at(
    swings: Sequence[float], sweep: Sequence[Reading], normally_white: bool
) -> list[Reading]:
    """Give a sweep's readings the swings that it was taken at, from black's tap to white's.

    `swings` run from the least to the greatest.
    """
    return placed(sweep, swings[:: -1 if normally_white else 1])


def placed(sweep: Iterable[Reading], swings: Sequence[float]) -> list[Reading]:
    """Copies of these readings, with the swings that they were taken at."""
    return [replace(reading, swings=swings) for reading in sweep]


def seems_normally_white(
    taps: Sequence[int], swings: Sequence[float], sweep: Sequence[Reading], scale: Scale
) -> bool | None:
    """Whether a panel is normally white, going by the kinks that its taps leave in one sweep.

    Returns None if the sweep does not show it.
    """

    def misfit(normally_white: bool) -> float:
        readings = sweep_at(swings, sweep, normally_white)
        return max(PanelModel(taps, readings, scale, _STIFF_STRING_BEND).misfit, len(taps))

    white, black = misfit(normally_white=True), misfit(normally_white=False)
    return white < black if max(white, black) > _DECISIVE * min(white, black) else None


def _descend(
    misfit: Callable[[Floats], Floats], slopes: Callable[[Floats], Floats], x: Floats
) -> tuple[Floats, float]:
    """Gauss-Newton, with shorter steps where needed. Returns the solution and its cost."""
    cost = float(np.sum(misfit(x) ** 2))
    for _ in range(40):
        jacobian = slopes(x)
        normal = jacobian.T @ jacobian + 1e-9 * np.eye(len(x))
        step = np.linalg.solve(normal, jacobian.T @ misfit(x))
        for share in 0.5 ** np.arange(8):
            better = float(np.sum(misfit(x - share * step) ** 2))
            if better < cost:
                break
        else:
            better, share = cost, 0.0
        x, gain, cost = x - share * step, cost - better, better
        if gain < 1e-3:
            break
    return x, cost
