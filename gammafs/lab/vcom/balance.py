"""Flicker across the grey scale, and the DC behind it.

Kick-back depends on the grey, so each grey has a best VCOM of its own. What lies between that and
the VCOM that is set stays on the cell as DC.
"""

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gammafs.client.spec.model import AUTO
from gammafs.errors import Failure
from gammafs.lab.bench.reader import MeterFailed, NotShown, Reader
from gammafs.lab.ladder import Ladder
from gammafs.lab.meters import NoFlicker, TooDark
from gammafs.lab.screens import INVERSIONS
from gammafs.lab.vcom.search import VcomSearch, stands_out
from gammafs.lab.vcom.valley import Minimum
from gammafs.lab.verdict import checks
from gammafs.lab.verdict.checks import Limits
from gammafs.lab.verdict.evidence import (
    OVER_RANGE,
    TOO_DARK,
    Ended,
    FlickerNoise,
    GreyFlicker,
    Null,
    PastReach,
    Unread,
)

# Shares of the grey scale. Nearer to black and white than the first, a panel hardly flickers. If
# no tap is within the second of an end, the grey at the third is read too.
_MARGIN, _FAR, _SPARE = 1 / 16, 3 / 16, 1 / 8
_SAME_GREY = 1 / 64
# A pattern lights half of the panel, and so does a flat grey that is lower by this factor.
_HALF_LIT = 0.73
NO_FLICKER = Unread("the meter cannot read flicker")
_BALANCING_ROUNDS = 4
# The middles stay within this share of the swings' range of each other, as a Ladder expects.
_MOST_SPREAD = 0.15
# To measure VCOM's step, the middles move about this far. The step may be off by this share.
_TRIAL_VOLTS, _STEP_OFF = 0.08, 0.25


def at_minimum(grey: int, found: Minimum, volts_a_code: float) -> GreyFlicker:
    """VCOM's own grey, from the three readings that proved its minimum."""
    (code, below), (_, above) = found.sides
    bend = below**2 + above**2 - 2 * found.flicker**2
    away_volts = (found.code - code) * volts_a_code
    if not 0 < bend < math.inf or not away_volts:
        return GreyFlicker(grey, found.flicker)
    dc_volts = away_volts * (below**2 - above**2) / (2 * bend)
    slope = math.sqrt(bend / 2) / abs(away_volts)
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


def _read_flicker(station: Reader, grey: int, pattern: str, code: int | None) -> float | Unread:
    try:
        percent = station.flicker(grey, pattern, code)
    except TooDark:
        return TOO_DARK
    return percent if percent < math.inf else OVER_RANGE


def _read_background(station: Reader, grey: int, code: int | None) -> float | Unread:
    """What the lamp and the meter add to this grey's pattern."""
    station.stage = "reading a flat grey"
    percent = _read_flicker(station, round(_HALF_LIT * grey), "", code)
    if percent == TOO_DARK and isinstance(percent := _read_flicker(station, grey, "", code), float):
        return 2 * percent  # The meter's noise counts half as much in twice the light.
    return percent


def check_light(trim: VcomSearch, limits: Limits) -> Ended | None:
    """A lamp's ripple would spoil every later reading. It shows in the least flicker so far."""
    read = [entry["flicker"] for entry in trim.station.readings if entry.get("flicker")]
    percent: float | Unread = min(read, default=0.0)
    for _ in range(2):  # One flat grey could be a stray reading.
        if checks.light(percent, limits):
            percent = _read_background(trim.station, trim.grey, trim.code)
    return checks.light(percent, limits)


def _read_greys(
    read: Callable[[int], GreyFlicker], taps: Sequence[int], own: int, usual: Collection[int]
) -> list[GreyFlicker]:
    """Flicker at each tap, and at the first unit's `usual` greys. `own` is VCOM's grey.

    Above those that are too dark for the meter, the darkest grey that it can read is added.
    """
    at_taps = flicker_greys(taps, own)
    found = [read(grey) for grey in sorted({*at_taps, *usual})]
    for at, (dark, lit) in enumerate(pairwise(found), 1):
        if dark.percent == TOO_DARK != lit.percent and lit.grey in at_taps:
            darkest = lit
            while darkest.grey - dark.grey > _SAME_GREY * (taps[-1] + 1):
                one = read((darkest.grey + dark.grey) // 2)
                dark, darkest = (one, darkest) if one.percent == TOO_DARK else (dark, one)
            return [*found[:at], *[darkest] * (darkest is not lit), *found[at:]]
    return found


def _with_background(
    station: Reader, one: GreyFlicker, share: float | None, code: int | None = None
) -> GreyFlicker:
    if one.percent == TOO_DARK:
        return one
    return replace(
        one, noise=FlickerNoise(share, background=_read_background(station, one.grey, code))
    )


class Patterns:
    """Reads greys whose VCOM stays where it is, so that the panel's inversion may not show.

    Until one pattern stands out, a grey's flicker is that of its worst pattern.
    """

    def __init__(self, station: Reader, usual: str, noise: float | None) -> None:
        """A first unit's `usual` pattern saves reading the others, but not at VCOM's grey."""
        self.inversion, self._station, self._usual, self._noise = AUTO, station, usual, noise

    def read(
        self, taps: Sequence[int], limits: Limits, is_needed: bool
    ) -> list[GreyFlicker] | Unread:
        """Unless flicker `is_needed`, a bench that never gives a reading of it is no failure."""
        try:
            read = [own := self._read(limits.vcom_grey)]
            self.inversion = self._usual if self.inversion == AUTO else self.inversion
            # With nothing but VCOM's grey to judge, a later unit is spared five patterns a grey.
            if (
                self.inversion != AUTO
                or not limits.first
                or limits.first_nulls
                or "flicker" in limits.given
            ):
                read = _read_greys(
                    lambda grey: own if grey == own.grey else self._read(grey),
                    taps,
                    own.grey,
                    limits.first_nulls,
                )
        except NoFlicker:
            return NO_FLICKER
        except (MeterFailed, NotShown) as failure:
            if is_needed or any("flicker" in entry for entry in self._station.readings):
                raise
            return Unread(str(failure))
        if checks.flicker(read, limits).result != checks.FAIL:
            return read
        return [_with_background(self._station, one, self._noise) for one in read]

    def _read(self, grey: int) -> GreyFlicker:
        self._station.stage, seen = "checking flicker", {}
        for name in INVERSIONS if self.inversion == AUTO else [self.inversion]:
            if isinstance(percent := _read_flicker(self._station, grey, name, None), Unread):
                return GreyFlicker(grey, percent)
            seen[name] = percent
        *others, worst = sorted(seen, key=seen.__getitem__)
        if others and stands_out(seen[worst], seen[others[-1]]):
            # Once more, since a stray reading does not repeat.
            again = _read_flicker(self._station, grey, worst, None)
            seen[worst] = seen[worst] if isinstance(again, Unread) else again
            if stands_out(seen[worst], seen[others[-1]]):
                self.inversion = worst
        return GreyFlicker(grey, max(seen.values()))


class Flickers:
    """Reads greys on the panel's pattern. VCOM is left at the code that it had."""

    def __init__(
        self,
        trim: VcomSearch,
        ladder: Ladder,
        taps: Sequence[int],
        normally_white: bool,
        usual: Mapping[int, Null],
    ) -> None:
        """`usual` has the first unit's greys, for a later one."""
        self.ladder, self.trim, self._taps, self._usual = ladder, trim, taps, usual
        self._order = -1 if normally_white else 1
        # Whether the short way's last balance found all greys within a step of the taps.
        self.was_near = False

    def read(self, found: Minimum | None = None) -> list[GreyFlicker]:
        """One reading of each grey, but none of VCOM's own if its minimum was just `found`."""
        trim = self.trim

        def read(grey: int) -> GreyFlicker:
            if found and grey == trim.grey:
                return self._with_kick(at_minimum(grey, found, trim.vcom.volts_a_code))
            return self._read(grey)

        trim.station.stage = "checking flicker" if found else "balancing"
        return _read_greys(read, self._taps, trim.grey, self._usual)

    def _read(self, grey: int) -> GreyFlicker:
        trim = self.trim
        return GreyFlicker(grey, _read_flicker(trim.station, grey, trim.inversion, trim.code))

    def for_verdict(
        self, found: Minimum, limits: Limits, with_dc: bool
    ) -> tuple[list[GreyFlicker], bool]:
        """Also whether the DC was measured, as it is if the flicker leaves it in doubt."""
        trim, read = self.trim, self.read(found)
        if with_dc := with_dc or checks.doubts_dc(read, limits):
            trim.station.stage = "measuring DC"
            read = [self._with_dc(one) for one in read]
        if with_dc or checks.flicker(read, limits).result == checks.FAIL:
            read = [_with_background(trim.station, one, trim.noise, trim.code) for one in read]
        return read, with_dc

    def _with_dc(self, one: GreyFlicker) -> GreyFlicker:
        """Steps VCOM through this grey's own minimum."""
        if one.percent == TOO_DARK or isinstance(one.null, Null):
            return replace(one, null=TOO_DARK) if one.percent == TOO_DARK else one
        percent = math.inf if isinstance(one.percent, Unread) else one.percent
        return self._with_kick(replace(one, null=self.trim.null_of(one.grey, percent)))

    @property
    def _middles(self) -> list[float]:
        """As the codes have them, from black's tap to white's."""
        now = self.ladder.outputs.now
        return [pair.middle_of(now) for pair in self.ladder.pairs[:: self._order]]

    def _with_kick(self, one: GreyFlicker) -> GreyFlicker:
        if not isinstance(null := one.null, Null):
            return one
        best_volts = self.trim.vcom.pin_volts + null.dc_volts
        middle_volts = float(np.interp(one.grey, self._taps, self._middles))
        return replace(one, null=replace(null, kick_volts=middle_volts - best_volts))

    def likely_vcom_volts(self, usual_swings: Sequence[float]) -> float:
        """The best VCOM on the present codes, but for a constant, if kick-back is as usual."""
        swings = self.ladder.swings(self.ladder.outputs.now)[:: self._order]
        middle, swing = (
            np.interp(self.trim.grey, self._taps, own) for own in (self._middles, swings)
        )
        kicks = sorted(
            (np.interp(grey, self._taps, usual_swings), one.kick_volts)
            for grey, one in self._usual.items()
            if one.kick_volts is not None
        )
        return float(middle - (np.interp(swing, *np.array(kicks).T) if kicks else 0))

    def check_step(self) -> None:
        """Raise if VCOM's step is not as it is stated, since every DC is reckoned in those steps.

        The inner taps' middles move for a moment by known volts, and the minimum must follow.
        """
        trim, codes, middles = self.trim, dict(self.ladder.outputs.now), self._middles
        trim.station.stage = "measuring VCOM's step"
        before = self._with_dc(self._read(trim.grey)).null
        wanted = [own + _TRIAL_VOLTS for own in middles[:: self._order]]
        copy.copy(self.ladder).recentre_inner(wanted)
        moved = float(np.interp(trim.grey, self._taps, np.subtract(self._middles, middles)))
        after = self._with_dc(self._read(trim.grey)).null
        self.ladder.set(codes)
        if not (isinstance(before, Null) and isinstance(after, Null) and moved > _TRIAL_VOLTS / 2):
            trim.station.warn(
                f"the step of {trim.vcom.name} could not be measured, so every DC rests on the "
                "step that it states"
            )
            return
        seen, stated = after.dc_volts - before.dc_volts, trim.vcom.volts_a_code
        doubt = 3 * math.hypot(before.doubt_volts, after.doubt_volts)
        if abs(seen - moved) > _STEP_OFF * moved + doubt:
            raise Failure(
                f"{trim.vcom.name} gives its step as {stated:+g} V, but on this panel it seems to "
                f"be {stated * moved / (seen or math.nan):+.2g} V; correct the volts of its range"
            )

    def balance(self, limits: Limits) -> bool:
        """Move each pair's middle until its grey has no DC. False if that could hide a leak."""
        for number in range(_BALANCING_ROUNDS):
            found, before = [self._with_dc(one) for one in self.read()], self._middles
            if limits.first and not number and checks.may_leak(found, limits):
                return False
            if not (wanted := self._middles_without_dc(found)):
                break
            self.ladder.recentre(wanted)
            # What is left is less than the codes can take up, or is held back by the limits.
            if np.abs(np.subtract(self._middles, before)).max() < self.ladder.pairs[0].step_volts:
                break
        return True

    def balance_like_first(self, limits: Limits) -> bool:
        """The short way: one move, which leaves black and white. False if it could hide a leak."""
        trim = self.trim

        def read(grey: int) -> GreyFlicker:
            if (usual := limits.first_null(grey)) and (null := trim.null_like(grey, usual)):
                return self._with_kick(GreyFlicker(grey, null.flicker(null.dc_volts), null))
            return self._with_dc(self._read(grey))

        trim.station.stage = "balancing"
        found = _read_greys(read, self._taps, trim.grey, self._usual)
        self.was_near = all(
            isinstance(one.null, Null) and abs(one.null.dc_volts) < self.ladder.pairs[0].step_volts
            for one in found
            if one.percent != TOO_DARK
        )
        if checks.may_leak(found, limits):
            return False
        if wanted := self._middles_without_dc(found):
            self.ladder.recentre_inner(wanted)
        return True

    def _middles_without_dc(self, found: Sequence[GreyFlicker]) -> list[float]:
        """In the ladder's order; or none, if no grey's DC was found.

        A tap beyond the greys whose DC was found moves only as far as the nearest of them does.
        """
        dc = {o.grey: o.null.dc_volts for o in found if isinstance(o.null, Null | PastReach)}
        if not dc:
            return []
        swings = self.ladder.swings(self.ladder.outputs.now)
        room_volts = _MOST_SPREAD * (swings[-1] - swings[0]) / 2
        wanted = self._middles - np.interp(self._taps, list(dc), list(dc.values()))
        wanted = np.clip(wanted, np.median(wanted) - room_volts, np.median(wanted) + room_volts)
        return list(wanted[:: self._order])
