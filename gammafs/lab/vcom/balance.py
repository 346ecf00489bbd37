"""Moves the taps' middles, to take the DC off each grey.

Kick-back depends on the grey, so each grey has a best VCOM of its own. What lies between that and
the VCOM that is set stays on the cell as DC.
"""

import copy
import math
from collections.abc import Mapping, Sequence

import numpy as np

from gammafs.errors import Failure
from gammafs.lab.vcom.grey_flicker import flicker_greys, is_near_an_end
from gammafs.lab.vcom.tap_dc import Flickers
from gammafs.lab.verdict import dc_checks
from gammafs.lab.verdict.evidence import GreyFlicker, Null, PastReach, nulls_of
from gammafs.lab.verdict.limits import Limits
from gammafs.lab.verdict.outcome import FAIL

_BALANCING_ROUNDS = 4
# The middles stay within this share of the swings' range of each other, as a Ladder expects.
_MOST_SPREAD = 0.15
# To measure VCOM's step, the middles move about this far.
_TRIAL_VOLTS = 0.08
# The step that is measured may differ from the stated one by this share.
_STEP_OFF = 0.25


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


def balance(flickers: Flickers) -> bool:
    """Move each pair's middle until its grey has no DC. False if that could hide a leak."""
    ladder = flickers.ladder
    for number in range(_BALANCING_ROUNDS):
        flickers.search.station.stage, before = "balancing", flickers.middles
        read = list(map(flickers.with_dc, flickers.each_grey(flickers.read)))
        if number == 0 and may_leak(read, flickers.limits):
            return False
        if not (wanted := _middles_without_dc(flickers, read, {})):
            break
        ladder.recentre(wanted)
        # What is left is less than the codes can take up, or is held back by the limits.
        if np.abs(np.subtract(flickers.middles, before)).max() < ladder.pairs[0].step_volts:
            break
    return True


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
