"""Finds a grey's DC roughly, where its flicker is too dark to read or too shallow to search.

DC only swaps which polarity is the stronger. So a grey's mean light is the same at two VCOMs that
are equally far from its null, and so is its flicker. Three readings, at a VCOM and far to either
side, then give a parabola whose vertex is the null. A dark grey's light rises on both sides, and
so does the square of any grey's flicker.

This has been tried on simulated panels only. It serves to find gross faults, and sets nothing.
"""

import math
from dataclasses import dataclass

import numpy as np

from gammafs.lab.bench.sweeper import Sweeper
from gammafs.lab.maths.scatter import resolution
from gammafs.lab.vcom.grey_flicker import read_flicker
from gammafs.lab.vcom.search import VcomSearch
from gammafs.lab.verdict.evidence import Rough, Unread
from gammafs.lab.verdict.limits import SURE_SIGMAS

_AWAY_VOLTS = 0.3
# The curve is a parabola only roughly, so a vertex that is further off the middle reading than this
# share of the way to a side is read again from there.
_NEAR = 1 / 4
_MOST_MOVES = 6
# A null is placed if its standard error is within these volts, after the first round, the second
# and the third. Few readings may hide the meter's scatter, so they must leave more room.
_WITHIN_VOLTS = (0.0, 0.005, 0.02)
# A later unit's curve is like the first unit's if it rises by this share as much.
_LIKE_RISE = 1 / 4

TOO_FLAT = Unread("too flat to show DC")
NO_ROOM = Unread("beyond VCOM's reach")


class _Unreadable(Exception):
    """The meter gave an Unread, which is the argument."""


@dataclass(frozen=True)
class _Bowl:
    """The mean signal at a VCOM, below it and above it, and the standard error of each."""

    middle: float
    below: float
    above: float
    sigma: float = 0.0

    @property
    def rise(self) -> float:
        return (self.below + self.above) / 2 - self.middle

    @property
    def vertex(self) -> float:
        """Where the signal is least, as a share of the way to a side; but no further than that."""
        tilt = (self.below - self.above) / 4
        return tilt / max(self.rise, abs(tilt)) if tilt else 0.0

    @property
    def vertex_sigma(self) -> float:
        return math.sqrt(2) * self.sigma / (4 * self.rise) if self.rise > 0 else math.inf

    @property
    def is_tilted(self) -> bool:
        return abs(self.below - self.above) > 4 * SURE_SIGMAS * self.sigma


def rough_dc(
    search: VcomSearch, sweeper: Sweeper, grey: int, usual: Rough | None
) -> Rough | Unread:
    """Measure a grey's DC, and put VCOM back. `usual` is the first unit's, which saves readings."""
    readings, code = _Readings(search, sweeper, grey), search.code
    found: Rough | Unread
    try:
        found = (usual and readings.like(usual)) or readings.afresh()
    except _Unreadable as unreadable:
        (found,) = unreadable.args
    search.vcom.set(code)
    return found


class _Readings:
    """One grey's readings. Its signal is its light if it is dark, and else its flicker squared."""

    def __init__(self, search: VcomSearch, sweeper: Sweeper, grey: int) -> None:
        self._search, self._sweeper, self._grey = search, sweeper, grey
        self._by_light = grey < search.grey
        self._power = 1 if self._by_light else 2
        self._code, self._reach = search.code, search.reach
        # The middle reading's code, and how far the others are from it.
        self._centre, self._away = search.code, 0

    def like(self, usual: Rough) -> Rough | None:
        """The DC from one round about the first unit's null, if the curve is like that unit's."""
        # Half of `_NEAR` is kept for how far this unit's null may be from the first unit's.
        is_off = abs(usual.dc_volts) > _NEAR / 2 * _AWAY_VOLTS
        self._move(usual.dc_volts / self._search.vcom.volts_a_code if is_off else 0)
        least, wall = usual.least**self._power, usual.wall**self._power
        if not self._by_light:
            middle = least
        elif self._grey == 0 and not is_off:
            middle = self._sweeper.present_black
        else:
            middle = self._read(0)
        bowl = _Bowl(middle, self._read(-1), self._read(1))
        usual_rise = (wall - least) * (middle / least if least > 0 else 1)
        is_alike = usual.by_light == self._by_light and bowl.rise > _LIKE_RISE * usual_rise > 0
        if is_alike and abs(bowl.vertex) <= _NEAR:
            return self._result(bowl, math.sqrt(len(_WITHIN_VOLTS)) * usual.doubt_volts)
        return None

    def afresh(self) -> Rough | Unread:
        """The DC from rounds that show the meter's scatter, about wherever the null is."""
        self._move(0)
        step = 0
        for moves_left in reversed(range(_MOST_MOVES)):
            bowl, is_placed = self._read_rounds()
            if is_placed and abs(bowl.vertex) <= _NEAR:
                return self._result(bowl, SURE_SIGMAS * bowl.vertex_sigma * self._away_volts)
            if not (is_placed or bowl.is_tilted):
                break
            # A bowl with a flat bottom leads too far, so a way back goes only half as far.
            step = round(bowl.vertex * self._away / (2 if step * bowl.vertex < 0 else 1))
            if not (moves_left and step and self._room(self._centre + step)):
                # The null is somewhere beyond the middle reading.
                return self._result(bowl, max(abs(bowl.vertex), 1 / 2) * self._away_volts)
            self._move(step)
        return TOO_FLAT

    def _read_rounds(self) -> tuple[_Bowl, bool]:
        """Read the three codes until the vertex is placed, or cannot be. Says which it was."""
        rounds = []
        for within_volts in _WITHIN_VOLTS:
            rounds.append([self._read(side) for side in (0, -1, 1)])
            middle, below, above = np.mean(rounds, axis=0)
            variance = np.var(rounds, axis=0, ddof=1).mean() if rounds[1:] else math.inf
            step = self._step(max(below, above))
            bowl = _Bowl(middle, below, above, math.sqrt(variance / len(rounds) + step**2 / 12))
            if bowl.vertex_sigma * self._away_volts < within_volts:
                return bowl, True
            if bowl.is_tilted and abs(bowl.vertex) > _NEAR:
                break
        return bowl, False

    def _step(self, signal: float) -> float:
        """The meter's resolution, at this signal."""
        if self._by_light:
            return self._sweeper.scatter.step
        read = (entry.get("flicker") for entry in self._search.station.readings)
        return 2 * math.sqrt(signal) * resolution(filter(None, read))

    def _room(self, centre: int) -> int:
        """How far to both sides of a code VCOM may go, if that is far enough to be of use."""
        wanted = max(1, round(_AWAY_VOLTS / self._search.step_volts))
        room = min(wanted, centre - self._reach[0], self._reach[-1] - centre)
        return room if room >= _NEAR * wanted else 0

    def _move(self, codes: float) -> None:
        self._centre += round(codes)
        self._away = self._room(self._centre)
        if not self._away:
            raise _Unreadable(NO_ROOM)

    @property
    def _away_volts(self) -> float:
        return self._away * self._search.step_volts

    def _read(self, side: int) -> float:
        search, code = self._search, self._centre + side * self._away
        reader = search.station
        search.vcom.set(code)
        if self._by_light:
            is_new = reader.readings[-1]["grey"] != self._grey
            return reader.luminance(self._grey, patient=is_new, code=code)
        percent = read_flicker(reader, self._grey, search.inversion, code)
        if isinstance(percent, Unread):
            raise _Unreadable(percent)
        return percent**2

    def _result(self, bowl: _Bowl, doubt_volts: float) -> Rough:
        codes = self._centre - self._code + bowl.vertex * self._away
        least, wall = (
            max(value, 0) ** (1 / self._power) for value in (bowl.middle, bowl.middle + bowl.rise)
        )
        dc_volts = codes * self._search.vcom.volts_a_code
        return Rough(float(dc_volts), float(doubt_volts), self._by_light, float(least), float(wall))
