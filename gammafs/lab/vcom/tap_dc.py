"""Measures each grey's flicker, and the DC of every tap. VCOM is left at the code that it had."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gammafs.lab.bench.sweeper import Sweeper
from gammafs.lab.ladder import Ladder
from gammafs.lab.vcom.grey_flicker import (
    flicker_greys,
    is_near_an_end,
    read_flicker,
    read_greys,
    with_background,
)
from gammafs.lab.vcom.rough_dc import rough_dc
from gammafs.lab.vcom.search import LIKE_SLOPE, VcomSearch
from gammafs.lab.vcom.valley import Minimum
from gammafs.lab.verdict import checks, dc_checks
from gammafs.lab.verdict.evidence import (
    NOT_ON_FIRST,
    NOT_READ,
    SHORT_WAY,
    TOO_DARK,
    Bracket,
    GreyFlicker,
    Null,
    Rough,
    Unread,
)
from gammafs.lab.verdict.limits import Limits
from gammafs.lab.verdict.outcome import FAIL, UNCHECKED


def at_minimum(grey: int, minimum: Minimum, volts_a_code: float) -> GreyFlicker:
    """The flicker and the null of VCOM's grey, from the readings that proved its minimum."""
    (code, below), (_, above) = minimum.sides
    bend = below**2 + above**2 - 2 * minimum.flicker**2
    away_volts = (minimum.code - code) * volts_a_code
    if not 0 < bend < math.inf or not away_volts:
        return GreyFlicker(grey, minimum.flicker)
    dc_volts = away_volts * (below**2 - above**2) / (2 * bend)
    slope = math.sqrt(bend / 2) / abs(away_volts)
    least = math.sqrt(max(minimum.flicker**2 - (slope * dc_volts) ** 2, 0))
    return GreyFlicker(grey, minimum.flicker, Null(dc_volts, least, slope))


class Flickers:
    """Reads a panel's greys on its own pattern, at the VCOM that is set and around it."""

    def __init__(
        self,
        search: VcomSearch,
        ladder: Ladder,
        taps: Sequence[int],
        normally_white: bool,
        limits: Limits,
    ) -> None:
        self.ladder, self.search, self.taps, self.limits = ladder, search, taps, limits
        # The step through the ladder's pairs that leads from black to white.
        self.order = -1 if normally_white else 1

    def each_grey(
        self, read: Callable[[int], GreyFlicker], with_darkest: bool = True
    ) -> list[GreyFlicker]:
        """Call `read` for the greys at the taps, and `with_darkest`, for the darkest readable one.

        A later unit takes from the first which greys those are.
        """
        limits, greys = self.limits, flicker_greys(self.taps, self.search.grey)
        if not limits.first_nulls:
            return read_greys(read, greys, (), self.taps[-1])
        dark = max((g for g, rough in limits.first_roughs.items() if rough.by_light), default=0)
        lit = {self.search.grey, *(grey for grey in greys if grey > dark)}
        return [
            read(grey) for grey in sorted(lit.union(limits.first_nulls if with_darkest else ()))
        ]

    def read(self, grey: int) -> GreyFlicker:
        search = self.search
        return GreyFlicker(grey, read_flicker(search.station, grey, search.inversion, search.code))

    def with_dc(self, measured: GreyFlicker) -> GreyFlicker:
        """Add a grey's null, which is found by stepping VCOM through that grey's minimum."""
        if measured.percent == TOO_DARK:
            return replace(measured, null=TOO_DARK)
        if isinstance(measured.null, Null):
            return measured
        percent = math.inf if isinstance(measured.percent, Unread) else measured.percent
        return self.with_kick(replace(measured, null=self.search.null_of(measured.grey, percent)))

    @property
    def middles(self) -> list[float]:
        """The pairs' middles on the present codes, from black's tap to white's."""
        now = self.ladder.outputs.now
        return [pair.middle_of(now) for pair in self.ladder.pairs[:: self.order]]

    def with_kick(self, measured: GreyFlicker) -> GreyFlicker:
        """Add the kick-back to a grey's null, if it has one."""
        if not isinstance(null := measured.null, Null | Rough):
            return measured
        best_volts = self.search.vcom.pin_volts + null.dc_volts
        middle_volts = float(np.interp(measured.grey, self.taps, self.middles))
        return replace(measured, null=replace(null, kick_volts=middle_volts - best_volts))

    def likely_vcom_volts(self, usual_swings: Sequence[float]) -> float:
        """The best VCOM on the present codes, but for a constant, if kick-back is as usual."""
        swings = self.ladder.swings(self.ladder.outputs.now)[:: self.order]
        middle = np.interp(self.search.grey, self.taps, self.middles)
        swing = np.interp(self.search.grey, self.taps, swings)
        kicks = sorted(
            (np.interp(grey, self.taps, usual_swings), null.kick_volts)
            for grey, null in self.limits.first_nulls.items()
            if null.kick_volts is not None
        )
        return float(middle - (np.interp(swing, *np.array(kicks).T) if kicks else 0))

    def for_verdict(self, minimum: Minimum, with_dc: bool) -> list[GreyFlicker]:
        """Read each grey's flicker. VCOM's grey has that from the proof of its `minimum`.

        VCOM is stepped through each grey's null `with_dc`, or if the flicker leaves DC in doubt.
        """
        search, limits = self.search, self.limits

        def read(grey: int) -> GreyFlicker:
            if grey == search.grey:
                return self.with_kick(at_minimum(grey, minimum, search.vcom.volts_a_code))
            return self.read(grey)

        search.station.stage = "checking flicker"
        flickers = self.each_grey(read, with_darkest=with_dc or "flicker" in limits.given)
        if with_dc or dc_checks.doubts_dc(flickers, limits):
            search.station.stage = "measuring DC"
            flickers = list(map(self.with_dc, flickers))
        return [
            with_background(search.station, measured, search.noise, search.code)
            if isinstance(measured.null, Bracket)
            or checks.flicker_at(measured, limits).result == FAIL
            else measured
            for measured in flickers
        ]

    def dc_of_taps(self, flickers: Sequence[GreyFlicker], sweeper: Sweeper) -> list[GreyFlicker]:
        """What the greys' flicker shows of their DC, and a rough DC for each tap that is left."""
        limits, known = self.limits, list(map(self._bounded, flickers))
        each = dc_checks.dc_of_each(known, limits)
        unsure = {check.grey for check in each if check.result == UNCHECKED}
        found = {measured.grey: measured for measured in known if measured.grey not in unsure}
        by_grey = {measured.grey: measured for measured in known}
        self.search.station.stage = "measuring DC"
        for tap in reversed(self.taps):  # So the panel has the least to settle before black.
            is_vcoms = limits.is_same_grey(tap, self.search.grey) and self.search.grey in found
            if tap not in found and not is_vcoms:
                found[tap] = self._with_rough_dc(
                    by_grey.get(tap, GreyFlicker(tap, NOT_READ)), sweeper
                )
        return [found[grey] for grey in sorted(found)]

    def _bounded(self, measured: GreyFlicker) -> GreyFlicker:
        """Give a grey that was read only once the most DC that the first unit's slope allows."""
        if measured.null != NOT_READ or measured.percent == TOO_DARK:
            return measured
        usual = self.limits.first_nulls.get(measured.grey)
        if not usual or isinstance(measured.percent, Unread):
            return replace(measured, null=SHORT_WAY)
        most_volts = LIKE_SLOPE * measured.percent / usual.slope
        return replace(measured, null=Bracket(-most_volts, most_volts, SHORT_WAY))

    def _with_rough_dc(self, measured: GreyFlicker, sweeper: Sweeper) -> GreyFlicker:
        limits, grey, null = self.limits, measured.grey, measured.null
        usual = limits.first_roughs.get(grey)
        if SHORT_WAY in (null, isinstance(null, Bracket) and null.lowest):
            return measured
        if limits.first and not usual and is_near_an_end(grey, self.taps[-1]):
            return replace(measured, null=NOT_ON_FIRST)
        rough = rough_dc(self.search, sweeper, grey, usual)
        return self.with_kick(replace(measured, null=rough))
