"""Reads flicker across the grey scale, at the VCOM that is set. No output moves here."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from itertools import pairwise

from gammafs.client.spec.model import AUTO
from gammafs.inversions import INVERSIONS
from gammafs.lab.bench.reader import MeterFailed, NotShown, Reader
from gammafs.lab.meters import NoFlicker, TooDark
from gammafs.lab.vcom.search import VcomSearch, stands_out
from gammafs.lab.verdict import checks
from gammafs.lab.verdict.evidence import (
    NOT_READ,
    OVER_RANGE,
    TOO_DARK,
    Ended,
    FlickerNoise,
    GreyFlicker,
    Unread,
)
from gammafs.lab.verdict.limits import SAME_GREY, SURE_SIGMAS, Limits
from gammafs.lab.verdict.outcome import FAIL

# Within this share of the grey scale from black or white, a panel hardly flickers.
_MARGIN = 1 / 16
# An end of the scale is far from the taps if none is within this share of it.
_FAR = 3 / 16
# The grey at this share from such an end is read too.
_SPARE = 1 / 8
# A pattern lights half of the panel, and so does a flat grey that is lower by this factor.
_HALF_LIT = 0.73

NO_FLICKER = Unread("the meter cannot read flicker")


def is_near_an_end(grey: int, white: int) -> bool:
    return not round(_MARGIN * white) <= grey <= round((1 - _MARGIN) * (white + 1))


def flicker_greys(taps: Sequence[int], vcom_grey: int) -> list[int]:
    """The greys whose flicker is read: VCOM's grey, and one at each inner tap.

    Every tap has one, since a leaky pin shows only near its tap.
    """
    white = taps[-1]
    low, high = round(_MARGIN * white), round((1 - _MARGIN) * (white + 1))
    greys = {min(max(tap, low), high) for tap in taps[1:-1]}
    if min(greys) > _FAR * white:
        greys.add(round(_SPARE * (white + 1)))
    if max(greys) < (1 - _FAR) * white:
        greys.add(round((1 - _SPARE) * (white + 1)))
    return sorted(
        {vcom_grey, *(grey for grey in greys if abs(grey - vcom_grey) > SAME_GREY * (white + 1))}
    )


def read_flicker(reader: Reader, grey: int, pattern: str, code: int | None) -> float | Unread:
    """One reading of flicker in percent, or why the meter could not give it."""
    try:
        percent = reader.flicker(grey, pattern, code)
    except TooDark:
        return TOO_DARK
    return percent if percent < math.inf else OVER_RANGE


def _read_background(reader: Reader, grey: int, code: int | None) -> float | Unread:
    """Read the flicker that the lamp and the meter add to this grey's pattern."""
    reader.stage = "reading a flat grey"
    percent = read_flicker(reader, round(_HALF_LIT * grey), "", code)
    if percent != TOO_DARK:
        return percent
    percent = read_flicker(reader, grey, "", code)
    # The meter's noise counts half as much in twice the light.
    return 2 * percent if isinstance(percent, float) else percent


def check_light(search: VcomSearch, limits: Limits) -> Ended | None:
    """Return why the run must end, if the light ripples so much that no unit could pass.

    A flat grey is read only if the least flicker so far could be such a ripple.
    """
    read = [entry["flicker"] for entry in search.station.readings if entry.get("flicker")]
    percent: float | Unread = min(read, default=0.0)
    for _ in range(2):  # One flat grey could be a stray reading.
        if _too_much_ripple(percent, limits):
            percent = _read_background(search.station, search.grey, search.code)
    return _too_much_ripple(percent, limits)


def _too_much_ripple(flat: float | Unread, limits: Limits) -> Ended | None:
    """End the run if a flat grey's flicker is clearly over the limit for VCOM's grey."""
    limit = limits.for_flicker(GreyFlicker(limits.vcom_grey, NOT_READ)).value or 0
    if isinstance(flat, Unread) or flat - SURE_SIGMAS * FlickerNoise().sigma(flat) <= limit:
        return None
    return Ended(f"{checks.ripple_note(flat)}; the limit is {limit:.3g}%")


def read_greys(
    read: Callable[[int], GreyFlicker], at_taps: Sequence[int], usual: Collection[int], white: int
) -> list[GreyFlicker]:
    """Read the flicker of the greys `at_taps`, and of the first unit's `usual` greys.

    Above those that are too dark for the meter, the darkest grey that it can read is added.
    """
    flickers = [read(grey) for grey in sorted({*at_taps, *usual})]
    for at, (dark, lit) in enumerate(pairwise(flickers), 1):
        if dark.percent == TOO_DARK and lit.percent != TOO_DARK and lit.grey in at_taps:
            darkest = lit
            while darkest.grey - dark.grey > SAME_GREY * (white + 1):
                between = read((darkest.grey + dark.grey) // 2)
                if between.percent == TOO_DARK:
                    dark = between
                else:
                    darkest = between
            if darkest is not lit:
                flickers.insert(at, darkest)
            break
    return flickers


def with_background(
    reader: Reader, measured: GreyFlicker, share: float | None, code: int | None = None
) -> GreyFlicker:
    """Add a flat grey's reading to a grey's flicker. `share` is the meter's scatter."""
    if measured.percent == TOO_DARK:
        return measured
    background = _read_background(reader, measured.grey, code)
    return replace(measured, noise=FlickerNoise(share, background=background))


class Patterns:
    """Reads greys whose VCOM stays where it is, so that the panel's inversion may not show.

    Until one pattern stands out, a grey's flicker is that of its worst pattern.
    """

    def __init__(self, reader: Reader, usual: str, noise: float | None) -> None:
        """`usual` is a first unit's pattern, or AUTO.

        A known pattern saves reading the others, but not at VCOM's grey.
        """
        self._reader, self._usual, self._noise = reader, usual, noise
        # The pattern that has stood out, or else the first unit's once VCOM's grey is read.
        self.inversion = AUTO

    def read(
        self, taps: Sequence[int], limits: Limits, is_needed: bool
    ) -> list[GreyFlicker] | Unread:
        """Read the flicker at VCOM's grey and at the taps.

        Unless flicker `is_needed`, a bench that never gives a reading of it is no failure.
        """
        try:
            at_vcom = self._read(limits.vcom_grey)
            flickers = [at_vcom]
            if self.inversion == AUTO:
                self.inversion = self._usual
            # With nothing but VCOM's grey to judge, a later unit is spared five patterns a grey.
            if (
                self.inversion != AUTO
                or not limits.first
                or limits.first_nulls
                or "flicker" in limits.given
            ):
                flickers = read_greys(
                    lambda grey: at_vcom if grey == at_vcom.grey else self._read(grey),
                    flicker_greys(taps, at_vcom.grey),
                    limits.first_nulls,
                    taps[-1],
                )
        except NoFlicker:
            return NO_FLICKER
        except (MeterFailed, NotShown) as failure:
            if is_needed or any("flicker" in entry for entry in self._reader.readings):
                raise
            return Unread(str(failure))
        if checks.flicker(flickers, limits).result != FAIL:
            return flickers
        return [with_background(self._reader, measured, self._noise) for measured in flickers]

    def _read(self, grey: int) -> GreyFlicker:
        self._reader.stage = "checking flicker"
        seen = {}
        for name in INVERSIONS if self.inversion == AUTO else [self.inversion]:
            if isinstance(percent := read_flicker(self._reader, grey, name, None), Unread):
                return GreyFlicker(grey, percent)
            seen[name] = percent
        *others, worst = sorted(seen, key=seen.__getitem__)
        if others and stands_out(seen[worst], seen[others[-1]]):
            # Once more, since a stray reading does not repeat.
            again = read_flicker(self._reader, grey, worst, None)
            if not isinstance(again, Unread):
                seen[worst] = again
            if stands_out(seen[worst], seen[others[-1]]):
                self.inversion = worst
        return GreyFlicker(grey, max(seen.values()))
