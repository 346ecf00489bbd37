"""Flicker across the grey scale, and the DC behind it.

Kick-back depends on the grey, so each grey has a best VCOM of its own. What lies between that and
the VCOM that is set stays on the cell as DC.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gammafs.lab._verdict.evidence import (
    OVER_RANGE,
    TOO_DARK,
    FlickerNoise,
    GreyFlicker,
    Null,
    Unread,
    nulls_of,
)
from gammafs.lab.flicker import Minimum
from gammafs.lab.flicker_fit import Floor
from gammafs.lab.meters import TooDark
from gammafs.lab.pairs import Ladder
from gammafs.lab.station import Station
from gammafs.lab.vcom_trim import VcomTrim

# Shares of the grey scale. Nearer to black and white than the first, a panel hardly flickers. If
# no tap is within the second of an end, the grey at the third is read too.
_MARGIN, _FAR, _SPARE = 1 / 16, 3 / 16, 1 / 8
_SAME_GREY = 1 / 64
# A pattern lights half of the panel, and so does a flat grey that is lower by this factor.
_HALF_LIT = 0.73
# A grey's best VCOM counts as found if its standard error is no more than this.
_MOST_DOUBT_VOLTS = 0.012
_BALANCING_ROUNDS = 4
# The middles stay within this share of the swings' range of each other, as a Ladder expects.
_MOST_SPREAD = 0.15


def at_minimum(grey: int, found: Minimum, step_volts: float) -> GreyFlicker:
    """VCOM's own grey, from the three readings that proved its minimum."""
    (code, below), (_, above) = found.sides
    bend = below**2 + above**2 - 2 * found.flicker**2
    away_volts = (found.code - code) * step_volts
    if not 0 < bend < math.inf or away_volts <= 0:
        return GreyFlicker(grey, found.flicker)
    dc_volts = away_volts * (below**2 - above**2) / (2 * bend)
    slope = math.sqrt(bend / 2) / away_volts
    least = math.sqrt(max(found.flicker**2 - (slope * dc_volts) ** 2, 0))
    return GreyFlicker(grey, found.flicker, Null(dc_volts, least, slope))


def flicker_greys(taps: Sequence[int], own: int) -> list[int]:
    """One at each tap, since a leaky pin shows only near its own. `own` is VCOM's grey."""
    white = taps[-1]
    low, high = round(_MARGIN * white), round((1 - _MARGIN) * (white + 1))
    greys = {min(max(tap, low), high) for tap in taps[1:-1]}
    if min(greys) > _FAR * white:
        greys.add(round(_SPARE * (white + 1)))
    if max(greys) < (1 - _FAR) * white:
        greys.add(round((1 - _SPARE) * (white + 1)))
    return sorted({own, *(grey for grey in greys if abs(grey - own) > _SAME_GREY * (white + 1))})


def read_flicker(station: Station, grey: int, pattern: str, code: int | None) -> float | Unread:
    try:
        percent = station.flicker(grey, pattern, code)
    except TooDark:
        return TOO_DARK
    return percent if percent < math.inf else OVER_RANGE


def read_background(station: Station, grey: int, code: int | None) -> float | Unread:
    """What the lamp and the meter add to this grey's pattern."""
    station.stage = "reading a flat grey"
    percent = read_flicker(station, round(_HALF_LIT * grey), "", code)
    if percent == TOO_DARK and isinstance(percent := read_flicker(station, grey, "", code), float):
        return 2 * percent  # The meter's noise counts half as much in twice the light.
    return percent


class Flickers:
    """Reads greys on the panel's pattern. VCOM is left at the code that it had."""

    def __init__(
        self, trim: VcomTrim, ladder: Ladder, taps: Sequence[int], normally_white: bool
    ) -> None:
        self.ladder, self.trim, self._taps = ladder, trim, taps
        self._greys = flicker_greys(taps, trim.grey)
        self._order = -1 if normally_white else 1

    def read(self, found: Minimum) -> list[GreyFlicker]:
        """One reading of each grey but VCOM's own, of which there is the proof."""
        self.trim.station.stage = "checking flicker"
        own = at_minimum(self.trim.grey, found, self.trim.step_volts)
        return [self._with_kick(own) if g == own.grey else self._read(g) for g in self._greys]

    def _read(self, grey: int) -> GreyFlicker:
        trim = self.trim
        return GreyFlicker(grey, read_flicker(trim.station, grey, trim.inversion, trim.code))

    def with_background(self, one: GreyFlicker) -> GreyFlicker:
        if one.percent == TOO_DARK:
            return one
        background = read_background(self.trim.station, one.grey, self.trim.code)
        return replace(one, noise=FlickerNoise(self.trim.noise, background=background))

    def with_dc(self, flickers: Sequence[GreyFlicker]) -> list[GreyFlicker]:
        self.trim.station.stage = "measuring DC"
        return [self._with_dc(one) for one in flickers]

    def _with_dc(self, one: GreyFlicker) -> GreyFlicker:
        """Steps VCOM through this grey's own minimum."""
        if one.percent == TOO_DARK or isinstance(one.null, Null):
            return one
        percent = math.inf if isinstance(one.percent, Unread) else one.percent
        floor, step_volts = self.trim.floor_of(one.grey, percent), self.trim.step_volts
        if not isinstance(floor, Floor):
            return one if floor is None else replace(one, null=floor)
        if (doubt_volts := floor.sigma * step_volts) > _MOST_DOUBT_VOLTS:
            return one
        dc_volts, slope = (floor.centre - self.trim.code) * step_volts, floor.slope / step_volts
        return self._with_kick(replace(one, null=Null(dc_volts, floor.depth, slope, doubt_volts)))

    @property
    def _middles(self) -> list[float]:
        """As the codes have them, from black's tap to white's."""
        now = self.ladder.outputs.now
        return [pair.middle_of(now) for pair in self.ladder.pairs[:: self._order]]

    def _with_kick(self, one: GreyFlicker) -> GreyFlicker:
        if not isinstance(null := one.null, Null):
            return one
        best_volts = self.trim.device.volts(self.trim.code) + null.dc_volts
        middle_volts = float(np.interp(one.grey, self._taps, self._middles))
        return replace(one, null=replace(null, kick_volts=middle_volts - best_volts))

    def likely_vcom_volts(
        self, usual: Sequence[GreyFlicker], usual_swings: Sequence[float]
    ) -> float:
        """The best VCOM on the present codes, but for a constant, if kick-back is as `usual`."""
        swings = self.ladder.swings(self.ladder.outputs.now)[:: self._order]
        middle, swing = (
            np.interp(self.trim.grey, self._taps, own) for own in (self._middles, swings)
        )
        kicks = sorted(
            (np.interp(grey, self._taps, usual_swings), one.kick_volts)
            for grey, one in nulls_of(usual).items()
            if one.kick_volts is not None
        )
        return float(middle - (np.interp(swing, *np.array(kicks).T) if kicks else 0))

    def balance(self) -> None:
        """Move each pair's middle until its grey has no DC.

        A tap beyond the greys whose DC was found moves only as far as the nearest of them does.
        """
        self.trim.station.stage = "balancing"
        swings = self.ladder.swings(self.ladder.outputs.now)
        room_volts = _MOST_SPREAD * (swings[-1] - swings[0]) / 2
        for _ in range(_BALANCING_ROUNDS):
            found = [self._with_dc(self._read(grey)) for grey in self._greys]
            dc = {grey: one.dc_volts for grey, one in nulls_of(found).items()}
            if not dc:
                return
            wanted = self._middles - np.interp(self._taps, list(dc), list(dc.values()))
            wanted = np.clip(wanted, np.median(wanted) - room_volts, np.median(wanted) + room_volts)
            before = self._middles
            self.ladder.recentre(list(wanted[:: self._order]))
            # What is left is less than the codes can take up, or is held back by the limits.
            if np.abs(np.subtract(self._middles, before)).max() < self.ladder.pairs[0].step_volts:
                return
