"""Measures the DC behind each grey's flicker, and moves the taps' middles to take it off.

Kick-back depends on the grey, so each grey has a best VCOM of its own. What lies between that and
the VCOM that is set stays on the cell as DC.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gammafs.errors import Failure
from gammafs.lab.ladder import Ladder
from gammafs.lab.vcom.grey_flicker import flicker_greys, read_flicker, read_greys, with_background
from gammafs.lab.vcom.search import VcomSearch
from gammafs.lab.vcom.valley import Minimum
from gammafs.lab.verdict import checks
from gammafs.lab.verdict.evidence import (
    TOO_DARK,
    GreyFlicker,
    Null,
    PastReach,
    Unread,
)
from gammafs.lab.verdict.limits import Limits

_BALANCING_ROUNDS = 4
# The middles stay within this share of the swings' range of each other, as a Ladder expects.
_MOST_SPREAD = 0.15
# To measure VCOM's step, the middles move about this far.
_TRIAL_VOLTS = 0.08
# The step that is measured may differ from the stated one by this share.
_STEP_OFF = 0.25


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


def _may_leak(flickers: Sequence[GreyFlicker], limits: Limits) -> bool:
    """Whether a grey has DC that must not be balanced away. A tight limit for `dc` has no say."""
    defaults = replace(limits, given={})
    each = [checks.leak(flickers, limits), *checks.dc_of_each(flickers, defaults)]
    return any(check.result == checks.FAIL for check in each)


class Flickers:
    """Measures each grey's flicker and DC on the panel's pattern, and balances the taps.

    VCOM is always left at the code that it had.
    """

    def __init__(
        self,
        search: VcomSearch,
        ladder: Ladder,
        taps: Sequence[int],
        normally_white: bool,
        usual: Mapping[int, Null],
    ) -> None:
        """`usual` has the first unit's nulls by grey, if this is a later unit."""
        self.ladder, self.search, self._taps, self._usual = ladder, search, taps, usual
        self._order = -1 if normally_white else 1
        # Whether the short way's last balance found all greys within a step of the taps.
        self.was_near = False

    def read(self, minimum: Minimum | None = None) -> list[GreyFlicker]:
        """Read each grey once. VCOM's grey needs no reading if its `minimum` was just proved."""
        search = self.search

        def read(grey: int) -> GreyFlicker:
            if minimum and grey == search.grey:
                return self._with_kick(at_minimum(grey, minimum, search.vcom.volts_a_code))
            return self._read(grey)

        search.station.stage = "checking flicker" if minimum else "balancing"
        return self._read_all(read)

    def _read_all(self, read: Callable[[int], GreyFlicker]) -> list[GreyFlicker]:
        at_taps = flicker_greys(self._taps, self.search.grey)
        return read_greys(read, at_taps, self._usual, self._taps[-1])

    def _read(self, grey: int) -> GreyFlicker:
        search = self.search
        return GreyFlicker(grey, read_flicker(search.station, grey, search.inversion, search.code))

    def for_verdict(
        self, minimum: Minimum, limits: Limits, with_dc: bool
    ) -> tuple[list[GreyFlicker], bool]:
        """Read each grey for the checks. Returns the greys, and whether their DC was measured.

        The DC is measured if `with_dc`, or if the flicker leaves it in doubt.
        """
        search, flickers = self.search, self.read(minimum)
        with_dc = with_dc or checks.doubts_dc(flickers, limits)
        if with_dc:
            search.station.stage = "measuring DC"
            flickers = [self._with_dc(measured) for measured in flickers]
        if with_dc or checks.flicker(flickers, limits).result == checks.FAIL:
            flickers = [
                with_background(search.station, measured, search.noise, search.code)
                for measured in flickers
            ]
        return flickers, with_dc

    def _with_dc(self, measured: GreyFlicker) -> GreyFlicker:
        """Add a grey's null, which is found by stepping VCOM through that grey's minimum."""
        if measured.percent == TOO_DARK:
            return replace(measured, null=TOO_DARK)
        if isinstance(measured.null, Null):
            return measured
        percent = math.inf if isinstance(measured.percent, Unread) else measured.percent
        return self._with_kick(replace(measured, null=self.search.null_of(measured.grey, percent)))

    @property
    def _middles(self) -> list[float]:
        """The pairs' middles on the present codes, from black's tap to white's."""
        now = self.ladder.outputs.now
        return [pair.middle_of(now) for pair in self.ladder.pairs[:: self._order]]

    def _with_kick(self, measured: GreyFlicker) -> GreyFlicker:
        """Add the kick-back to a grey's null, if it has one."""
        if not isinstance(null := measured.null, Null):
            return measured
        best_volts = self.search.vcom.pin_volts + null.dc_volts
        middle_volts = float(np.interp(measured.grey, self._taps, self._middles))
        return replace(measured, null=replace(null, kick_volts=middle_volts - best_volts))

    def likely_vcom_volts(self, usual_swings: Sequence[float]) -> float:
        """The best VCOM on the present codes, but for a constant, if kick-back is as usual."""
        swings = self.ladder.swings(self.ladder.outputs.now)[:: self._order]
        middle = np.interp(self.search.grey, self._taps, self._middles)
        swing = np.interp(self.search.grey, self._taps, swings)
        kicks = sorted(
            (np.interp(grey, self._taps, usual_swings), null.kick_volts)
            for grey, null in self._usual.items()
            if null.kick_volts is not None
        )
        return float(middle - (np.interp(swing, *np.array(kicks).T) if kicks else 0))

    def check_step(self) -> None:
        """Raise if VCOM's step is not as it is stated, since every DC is reckoned in those steps.

        The inner taps' middles move for a moment by known volts, and the minimum must follow.
        """
        search, codes, middles = self.search, dict(self.ladder.outputs.now), self._middles
        search.station.stage = "measuring VCOM's step"
        before = self._with_dc(self._read(search.grey)).null
        wanted = [middle + _TRIAL_VOLTS for middle in middles[:: self._order]]
        copy.copy(self.ladder).recentre_inner(wanted)
        moved = float(np.interp(search.grey, self._taps, np.subtract(self._middles, middles)))
        after = self._with_dc(self._read(search.grey)).null
        self.ladder.set(codes)
        if not (isinstance(before, Null) and isinstance(after, Null) and moved > _TRIAL_VOLTS / 2):
            search.station.warn(
                f"the step of {search.vcom.name} could not be measured, so every DC rests on the "
                "step that it states"
            )
            return
        seen, stated = after.dc_volts - before.dc_volts, search.vcom.volts_a_code
        doubt = 3 * math.hypot(before.doubt_volts, after.doubt_volts)
        if abs(seen - moved) > _STEP_OFF * moved + doubt:
            likely = stated * moved / (seen or math.nan)
            raise Failure(
                f"{search.vcom.name} gives its step as {stated:+g} V, but on this panel it seems "
                f"to be {likely:+.2g} V; correct the volts of its range"
            )

    def balance(self, limits: Limits) -> bool:
        """Move each pair's middle until its grey has no DC. False if that could hide a leak."""
        for number in range(_BALANCING_ROUNDS):
            flickers, before = [self._with_dc(measured) for measured in self.read()], self._middles
            if limits.first and number == 0 and _may_leak(flickers, limits):
                return False
            if not (wanted := self._middles_without_dc(flickers)):
                break
            self.ladder.recentre(wanted)
            # What is left is less than the codes can take up, or is held back by the limits.
            if np.abs(np.subtract(self._middles, before)).max() < self.ladder.pairs[0].step_volts:
                break
        return True

    def balance_like_first(self, limits: Limits) -> bool:
        """Balance by the short way: one move, which leaves black and white where they are.

        Returns False, with nothing moved, if balancing could hide a leak.
        """
        search = self.search

        def read(grey: int) -> GreyFlicker:
            if (usual := limits.first_null(grey)) and (null := search.null_like(grey, usual)):
                return self._with_kick(GreyFlicker(grey, null.flicker(null.dc_volts), null))
            return self._with_dc(self._read(grey))

        search.station.stage = "balancing"
        flickers = self._read_all(read)
        self.was_near = all(
            isinstance(measured.null, Null)
            and abs(measured.null.dc_volts) < self.ladder.pairs[0].step_volts
            for measured in flickers
            if measured.percent != TOO_DARK
        )
        if _may_leak(flickers, limits):
            return False
        if wanted := self._middles_without_dc(flickers):
            self.ladder.recentre_inner(wanted)
        return True

    def _middles_without_dc(self, flickers: Sequence[GreyFlicker]) -> list[float]:
        """The middles that would leave no DC, in the ladder's order. Empty if no DC was found.

        A tap beyond the greys whose DC was found moves only as far as the nearest of them does.
        """
        dc = {
            measured.grey: measured.null.dc_volts
            for measured in flickers
            if isinstance(measured.null, Null | PastReach)
        }
        if not dc:
            return []
        swings = self.ladder.swings(self.ladder.outputs.now)
        room_volts = _MOST_SPREAD * (swings[-1] - swings[0]) / 2
        wanted = self._middles - np.interp(self._taps, list(dc), list(dc.values()))
        wanted = np.clip(wanted, np.median(wanted) - room_volts, np.median(wanted) + room_volts)
        return list(wanted[:: self._order])
