"""Flicker across the grey scale, and the DC behind it.

Kick-back depends on the grey, so each grey has a best VCOM of its own. What lies between that and
the VCOM that is set stays on the cell as DC.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gammafs.lab.flicker import Minimum
from gammafs.lab.flicker_fit import Floor
from gammafs.lab.meters._protocol import NoFlicker, _Unreadable
from gammafs.lab.pairs import Ladder
from gammafs.lab.vcom_trim import VcomTrim

# Shares of the grey scale. Nearer to black and white than the first, a panel hardly flickers. If
# no tap is within the second of an end, the grey at the third is read too.
_MARGIN, _FAR, _SPARE = 1 / 16, 3 / 16, 1 / 8
_SAME_GREY = 1 / 64
# A grey's best VCOM counts as found if its standard error is no more than this.
_MOST_DOUBT_VOLTS = 0.012
_BALANCING_ROUNDS = 4
# The middles stay within this share of the swings' range of each other, as a Ladder expects.
_MOST_SPREAD = 0.15
# A sound grey's kick-back is this near to the line of all, plus this share of that line's rise.
_OFF_LINE_VOLTS, _BEND = 0.032, 0.07
# A first unit's bends alike, so only this much is left of a later one's.
_OFF_USUAL_VOLTS = 0.036
# A poor chip's offsets can put a later unit this far off, which is borne while no grey keeps more
# DC than the second.
_POOR_CHIP_VOLTS, _MILD_DC_VOLTS = 0.07, 0.09


@dataclass(frozen=True)
class GreyFlicker:
    grey: int
    # In percent. It is infinite over the meter's range, and None if the meter could not read it.
    flicker: float | None
    # These are known if VCOM was stepped: the DC, the flicker without it, and the percent a volt.
    # A grey that showed no minimum has only the least flicker that it was brought to.
    dc_volts: float | None = None
    least: float | None = None
    slope: float | None = None
    doubt_volts: float = 0.0
    # How far the grey's best VCOM is below the middle of its two voltages.
    kick_volts: float | None = None

    @property
    def likely(self) -> float:
        """The flicker by its valley's shape, which also holds over the meter's range."""
        return math.hypot(self.least or 0, (self.slope or 0) * (self.dc_volts or 0))

    @classmethod
    def of(cls, grey: int, found: Minimum, step_volts: float) -> "GreyFlicker":
        """From the three readings of a proof."""
        (code, below), (_, above) = found.sides
        bend = below**2 + above**2 - 2 * found.flicker**2
        away_volts = (found.code - code) * step_volts
        if not 0 < bend < math.inf or away_volts <= 0:
            return cls(grey, found.flicker)
        dc_volts = away_volts * (below**2 - above**2) / (2 * bend)
        slope = math.sqrt(bend / 2) / away_volts
        least = math.sqrt(max(found.flicker**2 - (slope * dc_volts) ** 2, 0))
        return cls(grey, found.flicker, dc_volts, least, slope)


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
        self.trim._station.stage = "checking flicker"
        own = GreyFlicker.of(self.trim.grey, found, self.trim._step_volts)
        return [self._with_kick(own) if g == own.grey else self._read(g) for g in self._greys]

    def _read(self, grey: int) -> GreyFlicker:
        try:
            return GreyFlicker(grey, self.trim._read(self.trim._code, _grey=grey))
        except (NoFlicker, _Unreadable):
            return GreyFlicker(grey, None)

    def with_dc(self, flickers: Sequence[GreyFlicker]) -> list[GreyFlicker]:
        self.trim._station.stage = "measuring DC"
        return [self._with_dc(one) for one in flickers]

    def _with_dc(self, one: GreyFlicker) -> GreyFlicker:
        """Steps VCOM through this grey's own minimum."""
        if one.flicker is None or one.dc_volts is not None:
            return one
        floor, step_volts = self.trim._floor_of(one.grey, one.flicker), self.trim._step_volts
        if not isinstance(floor, Floor):
            return replace(one, least=floor)
        if (doubt_volts := floor.sigma * step_volts) > _MOST_DOUBT_VOLTS:
            return one
        dc_volts, slope = (floor.centre - self.trim._code) * step_volts, floor.slope / step_volts
        return self._with_kick(
            GreyFlicker(one.grey, one.flicker, dc_volts, floor.depth, slope, doubt_volts)
        )

    @property
    def _middles(self) -> list[float]:
        """As the codes have them, from black's tap to white's."""
        now = self.ladder.outputs.now
        return [pair._middle_of(now) for pair in self.ladder.pairs[:: self._order]]

    def _with_kick(self, one: GreyFlicker) -> GreyFlicker:
        if one.dc_volts is None:
            return one
        best_volts = self.trim.device.volts(self.trim._code) + one.dc_volts
        middle_volts = float(np.interp(one.grey, self._taps, self._middles))
        return replace(one, kick_volts=middle_volts - best_volts)

    def likely_vcom_volts(
        self, usual: Sequence[GreyFlicker], usual_swings: Sequence[float]
    ) -> float:
        """The best VCOM on the present codes, but for a constant, if kick-back is as `usual`."""
        swings = self.ladder.swings(self.ladder.outputs.now)[:: self._order]
        middle, swing = (
            np.interp(self.trim.grey, self._taps, own) for own in (self._middles, swings)
        )
        kicks = sorted(
            (np.interp(one.grey, self._taps, usual_swings), one.kick_volts)
            for one in usual
            if one.kick_volts is not None
        )
        return float(middle - (np.interp(swing, *np.array(kicks).T) if kicks else 0))

    def balance(self) -> None:
        """Move each pair's middle until its grey has no DC, and replace `ladder`.

        A tap beyond the greys whose DC was found moves only as far as the nearest of them does.
        """
        self.trim._station.stage = "balancing"
        swings = self.ladder.swings(self.ladder.outputs.now)
        room_volts = _MOST_SPREAD * (swings[-1] - swings[0]) / 2
        for _ in range(_BALANCING_ROUNDS):
            found = [self._with_dc(self._read(grey)) for grey in self._greys]
            dc = {one.grey: one.dc_volts for one in found if one.dc_volts is not None}
            if not dc:
                return
            wanted = self._middles - np.interp(self._taps, list(dc), list(dc.values()))
            wanted = np.clip(wanted, np.median(wanted) - room_volts, np.median(wanted) + room_volts)
            before = self._middles
            self.ladder = self.ladder._recentred(list(wanted[:: self._order]))
            # What is left is less than the codes can take up, or is held back by the limits.
            if np.abs(np.subtract(self._middles, before)).max() < self.ladder.pairs[0].step_volts:
                return


def out_of_line(
    flickers: Sequence[GreyFlicker], usual: Mapping[int, GreyFlicker]
) -> tuple[int, float, float] | None:
    """The grey whose kick-back is furthest from the others' line, its volts off, and those allowed.

    A sound cell's changes evenly with the grey, so this is DC that the pins add. The `usual` is
    taken off first, where there is one. None if too few greys are known.
    """
    known = {one.grey: one.kick_volts for one in flickers if one.kick_volts is not None}
    theirs = [usual[grey].kick_volts if grey in usual else None for grey in known]
    if len(known) < 4:
        return None
    greys, kicks = np.array(list(known.items())).T
    line = np.vander(greys, 2)
    pull = line @ np.linalg.pinv(line)
    allowed, least = _OFF_LINE_VOLTS, 0.0
    if None not in theirs:
        kicks, allowed = kicks - np.array(theirs), _OFF_USUAL_VOLTS
        if all(abs(one.dc_volts or 0) <= _MILD_DC_VOLTS for one in flickers):
            least = _POOR_CHIP_VOLTS
    allowed += _BEND * np.ptp(pull @ kicks)
    # A grey draws the line towards itself, and the more so the nearer it is to an end.
    off, left = np.abs(kicks - pull @ kicks), 1 - np.diag(pull)
    at = int(np.argmax(off / np.sqrt(left)))
    return int(greys[at]), float(off[at] / left[at]), float(max(allowed / left[at], least))
