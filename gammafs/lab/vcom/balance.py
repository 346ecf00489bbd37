"""Moves the taps' middles, to take the DC off each grey.

Kick-back depends on the grey, so each grey has a best VCOM of its own. What lies between that and
the VCOM that is set stays on the cell as DC.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gammafs.errors import Failure
from gammafs.lab.vcom.grey_flicker import flicker_greys, is_near_an_end
from gammafs.lab.vcom.tap_dc import Flickers
from gammafs.lab.verdict import checks, dc_checks
from gammafs.lab.verdict.evidence import (
    Evidence,
    GreyFlicker,
    Null,
    PastReach,
    Rough,
    Unread,
    greys_of,
    nulls_of,
)
from gammafs.lab.verdict.limits import Limits
from gammafs.lab.verdict.outcome import FAIL, left_out

_BALANCING_ROUNDS = 4
# About how many readings those rounds take, for the count that the operator sees.
_READINGS_A_TAP = 8
# How often a unit is balanced because it would fail otherwise.
_MOST_MENDS = 3
# With more DC than this at any grey, a first unit needs balancing.
_BALANCED_VOLTS = 0.04
# The middles stay within this share of the swings' range of each other, as a Ladder expects.
_MOST_SPREAD = 0.15
# To measure VCOM's step, the middles move about this far.
_TRIAL_VOLTS = 0.08
# The step that is measured may differ from the stated one by this share.
_STEP_OFF = 0.25


class Balancer:
    """Balances one unit, when that is asked for and when the unit would fail without it."""

    def __init__(self, say: Callable[[str], None]) -> None:
        # Whether this unit was not balanced, since that could have hidden a leak.
        self.may_leak = False
        self._mends = 0
        self._say = say

    def balance(self, flickers: Flickers) -> None:
        """Move each pair's middle until its grey has no DC, unless that could hide a leak."""
        ladder, reader = flickers.ladder, flickers.search.station
        self._say("balancing the taps")
        reader.planned += _READINGS_A_TAP * len(flickers.taps)
        for number in range(_BALANCING_ROUNDS):
            reader.stage, before = "balancing", flickers.middles
            read = list(map(flickers.with_dc, flickers.each_grey(flickers.read)))
            self.may_leak = number == 0 and may_leak(read, flickers.limits)
            if self.may_leak or not (wanted := _middles_without_dc(flickers, read, {})):
                break
            ladder.recentre(wanted)
            # What is left is less than the codes can take up, or is held back by the limits.
            if np.abs(np.subtract(flickers.middles, before)).max() < ladder.pairs[0].step_volts:
                break

    def balance_inner(self, flickers: Flickers, known: Sequence[GreyFlicker] = ()) -> bool:
        """Balance the inner taps in one move. Returns False if that could hide a leak."""
        self._say("balancing the taps")
        flickers.search.station.planned += 2 * (len(flickers.taps) - 2)
        self.may_leak = not balance_inner(flickers, known)
        return not self.may_leak

    def mend(self, flickers: Flickers, evidence: Evidence) -> bool:
        """Balance a unit that would fail for the lack of that. Returns whether to read again."""
        dc, limits = evidence.dc, flickers.limits
        if self._mends == _MOST_MENDS or isinstance(dc, Unread) or not _is_needed(evidence, limits):
            return False
        if may_leak(dc, limits):
            self.may_leak = True
            return False
        self._mends += 1
        before = flickers.middles
        if not self.balance_inner(flickers, dc):
            return False
        # If the first try finds nothing to move, one stray reading may have been all.
        if self._mends == 1 or not np.allclose(flickers.middles, before):
            return True
        self._mends = _MOST_MENDS
        flickers.search.station.warn(
            "balancing can move no tap any nearer, so this design may need a wider limit"
        )
        return False


def _is_needed(evidence: Evidence, limits: Limits) -> bool:
    """Whether flicker or DC is all that fails, and balancing could meet those limits.

    Balancing cannot lower the flicker that VCOM's grey has without DC.
    """
    failed = {check.name for check in checks.judge(evidence, limits) if check.result == FAIL}
    at_vcom = next((g for g in greys_of(evidence.flickers) if g.grey == limits.vcom_grey), None)
    if not (at_vcom and failed and failed <= {"flicker", "dc"}):
        return False
    if isinstance(at_vcom.null, Null):
        at_vcom = replace(at_vcom, percent=at_vcom.null.least)
    return checks.flicker_at(at_vcom, limits).result != FAIL


def warnings(evidence: Evidence, limits: Limits, is_balanced: bool) -> Iterator[str]:
    """Warn of DC that is left on a first unit, since all later units take its middles."""
    dc = {grey: abs(null.dc_volts) for grey, null in nulls_of(greys_of(evidence.flickers)).items()}
    most_volts = 0 if not is_balanced and _is_needed(evidence, limits) else _BALANCED_VOLTS
    if dc and max(dc.values()) > most_volts:
        grey = max(dc, key=dc.__getitem__)
        kept = f"grey {grey} keeps {1000 * dc[grey]:.0f} mV of DC, which flickers and burns in"
        if is_balanced:
            yield f"{kept}; limits or the taps' order keep its tap from moving further"
        else:
            yield f"{kept}; calibrate the first unit with --balance"
    unproved = {
        measured.grey: dc_checks.why_no_null(measured)
        for measured in greys_of(evidence.dc)
        if not isinstance(measured.null, Null | Rough)
        and not is_near_an_end(measured.grey, limits.white_grey)
    }
    if is_balanced and unproved:
        yield f"some of the balance is unproved: {left_out(unproved)}"


def check_step(flickers: Flickers) -> None:
    """Raise if VCOM's step is not as it is stated, since every DC is reckoned in those steps.

    The inner taps' middles move for a moment by known volts, and the minimum must follow.
    """
    search, ladder, middles = flickers.search, flickers.ladder, flickers.middles
    search.station.stage, codes = "measuring VCOM's step", dict(ladder.outputs.now)
    before = flickers.with_dc(flickers.read(search.grey)).null
    wanted = [middle + _TRIAL_VOLTS for middle in middles[:: flickers.order]]
    copy.copy(ladder).recentre_inner(wanted)
    moved = float(np.interp(search.grey, flickers.taps, np.subtract(flickers.middles, middles)))
    after = flickers.with_dc(flickers.read(search.grey)).null
    ladder.set(codes)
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


def may_leak(flickers: Sequence[GreyFlicker], limits: Limits) -> bool:
    """Whether a later unit has DC of its own that must not be balanced away."""
    if not limits.first:
        return False
    if (pin := dc_checks.dc(flickers, limits)).result == FAIL:
        pin = dc_checks.faulty_pin(flickers, limits)  # A tight limit alone shows no leak.
    return not pin.blames_first and FAIL in (pin.result, dc_checks.leak(flickers, limits).result)


def has_greys_between_taps(flickers: Flickers) -> bool:
    """Whether flicker is read at a grey that has no tap of its own, so a tap must serve two."""
    vcom_grey = flickers.search.grey
    return not set(flicker_greys(flickers.taps, vcom_grey)) <= {vcom_grey, *flickers.taps}


def balance_inner(flickers: Flickers, known: Sequence[GreyFlicker] = ()) -> bool:
    """Balance in one move, which leaves black and white where they are, and so the gamma too.

    `known` is what a failed verdict found on the present codes. The nulls that it lacks are then
    searched for, and not merely estimated from the first unit's. Returns False, with nothing moved,
    if balancing could hide a leak.
    """
    search, limits = flickers.search, flickers.limits
    placed = {measured.grey: measured for measured in known if isinstance(measured.null, Null)}

    def read(grey: int) -> GreyFlicker:
        if grey in placed:
            return placed[grey]
        usual = None if known else limits.first_null(grey)
        if usual and (null := search.null_like(grey, usual)):
            return flickers.with_kick(GreyFlicker(grey, null.flicker(null.dc_volts), null))
        return flickers.with_dc(flickers.read(grey))

    search.station.stage = "balancing"
    greys = flickers.each_grey(read)
    if may_leak(greys, limits):
        return False
    if wanted := _middles_without_dc(flickers, greys, _shared_moves(flickers, nulls_of(greys))):
        flickers.ladder.recentre_inner(wanted)
    return True


def _middles_without_dc(
    flickers: Flickers, read: Sequence[GreyFlicker], chosen: Mapping[int, float]
) -> list[float]:
    """The middles that would leave no DC, in the ladder's order. Empty if no DC was found.

    A tap beyond the greys whose DC was found moves only as far as the nearest of them does.
    `chosen` has other moves for some taps, by their indices.
    """
    dc = {one.grey: one.null.dc_volts for one in read if isinstance(one.null, Null | PastReach)}
    if not dc:
        return []
    moves = np.interp(flickers.taps, list(dc), list(dc.values()))
    for at, move in chosen.items():
        moves[at] = move
    swings = flickers.ladder.swings(flickers.ladder.outputs.now)
    room_volts = _MOST_SPREAD * (swings[-1] - swings[0]) / 2
    wanted = flickers.middles - moves
    wanted = np.clip(wanted, np.median(wanted) - room_volts, np.median(wanted) + room_volts)
    return list(wanted[:: flickers.order])


def _shared_moves(flickers: Flickers, nulls: Mapping[int, Null]) -> dict[int, float]:
    """By index, the move of each tap that must also serve a grey between it and an end.

    The string puts such a grey so near to that tap that black's or white's hardly moves it. So the
    tap takes the half step at which the worse of the two greys flickers least.
    """
    taps, half_step = flickers.taps, flickers.ladder.pairs[0].step_volts / 2
    inner = [at for at, tap in enumerate(taps) if not is_near_an_end(tap, taps[-1])]
    moves = {}
    for at, outer in zip(inner[:1] + inner[-1:], (min, max), strict=False):
        if taps[at] in nulls and (grey := outer(nulls)) != taps[at]:
            both = nulls[taps[at]], nulls[grey]
            low, high = sorted(round(null.dc_volts / half_step) for null in both)
            steps = half_step * np.arange(low, high + 1)
            worst = [max(null.flicker(null.dc_volts - step) for null in both) for step in steps]
            moves[at] = float(steps[np.argmin(worst)])
    return moves
