"""Reads greys until the readings can be believed.

A sweep is at first *quick*: each grey is read once, between two readings of white. That is enough
if the two whites agree and the greys lie on a curve. A grey that stands out is read again.

Any other doubt has the bench examined, and makes this sweep and all later ones *careful*. White is
then read after every few greys, which corrects for drift, and each grey as often as the meter's
scatter needs.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean, median

import numpy as np

from gammafs.errors import Failure
from gammafs.lab.bench import diagnosis
from gammafs.lab.bench.reader import Reader
from gammafs.lab.maths.panel_model import Reading
from gammafs.lab.maths.scatter import Scatter, resolution
from gammafs.lab.maths.strays import Levels, find_strays, is_ragged

# Two whites that differ by this share leave the greys between them under a level in doubt.
_QUICK_DRIFT = 0.02
# Earlier whites within this share of the present one are averaged with it.
_SAME_WHITE = 0.007
# A careful sweep reads white after each block of so many greys.
_BLOCK_GREYS = 4
# Within a careful block, a drift up to this share is taken to be even.
_BLOCK_DRIFT = 0.04
# A block with more drift is spoilt, and is read again. A round may have about so many.
_MOST_SPOILT_BLOCKS = 6
# A verdict's readings are repeated until their mean scatters by no more than this share.
_WANTED_NOISE = 0.012
_MOST_ROUNDS = 4
# How often a grey that stands out is read again, before the bench is doubted.
_MOST_VOTES = 4
# More greys than this that stand out in a quick sweep put the bench in doubt.
_MOST_STRAYS = 3
# A last step to white that has less than this share of the usual slope may be the meter's.
_FLAT_TOP = 0.7
# Black may move by this share of white during a run.
_BLACK_DRIFT = 0.0008
# A panel is slow if this share of white is still left when black is first read.
_SLOW = 0.0003


class _Doubt(Exception):
    """The readings cannot all be right. The message is for when the bench seems sound."""


class Sweeper:
    """Takes a run's sweeps, and remembers what they have shown of the bench.

    Luminances are given as they would be at the first sweep's backlight.
    """

    def __init__(self, station: Reader, white_grey: int, usual_black: float | None = None) -> None:
        """`usual_black` is a first unit's black, as a share of its white.

        A black that is no brighter than that is read once, and not twice.
        """
        self.station = station
        self.scatter = Scatter()
        self.careful = False
        # White and black are known after the first sweep.
        self.white = self.black = math.nan
        self._white_grey = white_grey
        self._usual_black = usual_black
        # This sweep's readings of white, as the meter gave them. The first is from before it.
        self._whites: list[float] = []
        self._slow = False
        self._top_checked = self._linear_checked = False

    def sweep(
        self,
        greys: Sequence[int],
        checked: bool = True,
        expected: Mapping[int, float] | None = None,
    ) -> list[Reading]:
        """Return readings of black, these greys, and white.

        After the first sweep, black is read anew only if it is among `greys`. Unless the sweep is
        `checked`, a stray reading is left for a fit to find. `expected` gives each grey's likely
        share of the way from black to white, where too few are read to judge one by its neighbours.
        """
        while True:
            try:
                return self._sweep(sorted(set(greys) - {self._white_grey}), checked, expected)
            except _Doubt as doubt:
                was_careful = self.careful
                self.examine()
                if was_careful:
                    raise Failure(str(doubt)) from None

    def examine(self) -> None:
        """Raise if the bench is at fault. All later sweeps are careful."""
        stage, self.station.stage = self.station.stage, "checking the bench"
        checkup = diagnosis.examine(self.station, self._white_grey)
        if math.isnan(self.white):
            self.white, self.black = checkup.white, checkup.black
        # A noisy meter's one earlier black gives way to these, unless black has really moved.
        black = checkup.black * self.white / checkup.white
        if abs(black - self.black) <= checkup.scatter.gap(black):
            self.black = black
        self.scatter, self.careful, self._linear_checked = checkup.scatter, True, True
        self._slow = self._slow or checkup.unsettled > _SLOW
        self._whites = [self._read(self._white_grey)]
        self.station.stage = stage
        if checkup.scatter.share > _WANTED_NOISE:
            self.station.warn(
                f"the meter's readings scatter by {checkup.scatter.share:.1%}, so greys were read "
                "several times",
                "scatter",
            )

    def check_linear(self) -> None:
        """Raise if the meter saturates at white. It takes one reading if it does not."""
        if self._linear_checked:
            return
        self._linear_checked = True
        white = self._whites[-1]
        stage, self.station.stage = self.station.stage, "checking the meter's range"
        if diagnosis.may_saturate(self.station, self._white_grey, white, self.black):
            self.examine()
        self.station.stage = stage

    @property
    def present_black(self) -> float:
        """What the meter would read at black now, going by the last reading of white."""
        return self.black * self._whites[-1] / self.white

    @property
    def levels(self) -> Levels:
        return Levels(self.black, self.white)

    def _read(self, grey: int) -> float:
        """Read one grey. A slow panel gets more time after a large jump."""
        jump = abs(grey - self.station.readings[-1]["grey"]) > self._white_grey / 8
        return self.station.luminance(grey, patient=self._slow and jump)

    def _begin(self) -> float:
        """Read white, and then black, which is returned. So a capped probe is found at once."""
        white = self.station.luminance(self._white_grey)
        self._whites = [white]
        black = first = self.station.luminance(0)
        if self._usual_black is None or first > (self._usual_black + _SLOW) * white:
            black = self.station.luminance(0)
        try:
            diagnosis.check_light(black, white)
        except Failure as failure:
            raise _Doubt(failure) from None
        if abs(first - black) > diagnosis.MOST_UNSETTLED * white:
            raise _Doubt
        self._slow = first - black > _SLOW * white
        return black

    def _sweep(
        self, greys: list[int], checked: bool, expected: Mapping[int, float] | None
    ) -> list[Reading]:
        """Try the sweep once. Raises _Doubt if its readings cannot be believed."""
        # Each reading, as a share of the white of its time.
        shares: dict[int, list[float]] = {grey: [] for grey in greys}
        self._whites = self._whites[-1:]
        if math.isnan(self.white):
            black = self._begin()
            shares.pop(0, None)
            self._round(self._in_turn(list(shares)), shares)
            self.white, self.black = fmean(self._whites), black
        else:
            for _ in range(self._rounds(checked)):
                self._round(self._in_turn(greys), shares)
        raw = [reading.luminance for reading in diagnosis.luminances(self.station)]
        self.scatter = replace(self.scatter, step=resolution(raw))
        if checked:
            self._check_top(self._results(shares), max(raw))
            self._vote(shares, expected)
            self._check_black(shares)
            if not expected and _levels_off(self._results(shares), self.levels):
                self.check_linear()
        self._check_drift()
        return self._results(shares)

    def _rounds(self, checked: bool) -> int:
        """How often each grey must be read, for this meter's scatter."""
        rounds = min(math.ceil((self.scatter.share / _WANTED_NOISE) ** 2), _MOST_ROUNDS)
        return rounds if checked else math.ceil(rounds / 2)

    def _in_turn(self, greys: Sequence[int]) -> list[int]:
        """Order the greys in two rising runs, so that a change of light or a lag makes a zigzag.

        Dark greys are all in the first, since they need longest to settle after a bright one.
        """
        bright = [grey for grey in greys if grey >= self._white_grey / 4]
        later = bright[len(bright) % 2 :: 2]  # Every other one, but not the last.
        held = set(later)
        return [grey for grey in greys if grey not in held] + later

    def _round(self, greys: Sequence[int], shares: Mapping[int, list[float]]) -> None:
        """Read each of these greys once, and add its share of white to `shares`."""
        size = _BLOCK_GREYS if self.careful else len(greys)
        spoilt = 0
        for start in range(0, max(len(greys), 1), max(size, 1)):
            block = greys[start : start + size]
            while (block_shares := self._block(block)) is None:
                spoilt += 1
                if not self.careful or spoilt > _MOST_SPOILT_BLOCKS + len(greys) // 40:
                    raise _Doubt(
                        f"white reads anything from {min(self._whites):.4g} to "
                        f"{max(self._whites):.4g}; the backlight is unsteady, or the probe is loose"
                    )
            for grey, share in zip(block, block_shares, strict=True):
                shares[grey].append(share)

    def _block(self, greys: Sequence[int]) -> list[float] | None:
        """Read these greys and then white, and return each as a share of white.

        Returns None if the light may have jumped meanwhile.
        """
        values = [self._read(grey) for grey in greys]
        before, after = self._whites[-1], self._read(self._white_grey)
        self._whites.append(after)
        allowed = _QUICK_DRIFT * before + self.scatter.step
        if self.careful:
            allowed = _BLOCK_DRIFT * before + self.scatter.gap(before)
        if min(before, after) <= 0 or abs(after - before) > allowed:
            return None
        if not self.careful:
            white = self._steady_white(before, after)
            return [value / white for value in values]
        diagnosis.check_light_is_left(self.station, max(before, after))
        return list(values / np.linspace(before, after, len(values) + 2)[1:-1])

    def _steady_white(self, before: float, after: float) -> float:
        """The white of a quick block, made more exact by earlier whites that are about the same."""
        middle = (before + after) / 2
        alike = [
            reading.luminance
            for reading in diagnosis.luminances(self.station)
            if reading.grey == self._white_grey
            and abs(reading.luminance - middle) <= abs(after - middle) + _SAME_WHITE * middle
        ]
        return fmean(alike)

    def _agreeing(self, shares: Sequence[float]) -> list[float]:
        """One grey's luminances that lie together. Of two that do not, the later is taken."""
        values = [share * self.white for share in reversed(shares)]
        middle = median(values)
        groups = [
            [other for other in values if abs(other - value) <= self.scatter.gap(value)]
            for value in sorted(values, key=lambda value: abs(value - middle))
        ]
        return max(groups, key=len)

    def _results(self, shares: Mapping[int, list[float]]) -> list[Reading]:
        by_grey = {0: [self.black]}
        by_grey |= {grey: self._agreeing(repeats) for grey, repeats in shares.items() if grey}
        by_grey[self._white_grey] = [self.white]
        return [
            Reading(grey, fmean(values), sigma=self.scatter.sigma(fmean(values), len(values)))
            for grey, values in by_grey.items()
        ]

    def _vote(
        self, shares: Mapping[int, list[float]], expected: Mapping[int, float] | None
    ) -> None:
        """Read the greys that stand out again, until two readings of each agree."""
        for _ in range(_MOST_VOTES):
            readings = self._results(shares)
            strays = find_strays(readings, expected)
            # A grey that seems darker than black may show only that the meter scatters in the dark.
            past_an_end = diagnosis.turned_ends(readings, "", "")
            odd = len(strays) > _MOST_STRAYS or past_an_end or is_ragged(readings)
            if odd and not self.careful:
                raise _Doubt
            doubted = [
                grey
                for grey, repeats in shares.items()
                if (grey in strays or len(repeats) > 1) and len(self._agreeing(repeats)) < 2
            ]
            if not doubted:
                break
            self._round(doubted, shares)
        else:
            raise _Doubt(
                f"no two readings of grey {doubted[0]} agree; the picture or the light is unsteady"
            )
        for grey, repeats in shares.items():
            if len(self._agreeing(repeats)) < len(repeats):
                self.station.warn(f"a stray reading of grey {grey} was left out, and read again")

    def _check_black(self, shares: Mapping[int, list[float]]) -> None:
        """Raise _Doubt if black was read, and stays away from what it was at first."""
        if 0 not in shares:
            return
        allowed = _BLACK_DRIFT * self.white + self.scatter.gap(self.black)
        for again in (True, False):
            black = fmean(self._agreeing(shares[0]))
            if abs(black - self.black) <= allowed:
                return
            if again:
                self._round([0, 0], shares)
        raise _Doubt(
            f"black moved from {self.black:.4g} to {black:.4g} although its taps did not; stray "
            "light came in, --settle is too short, or a video bit is stuck high"
        )

    def _check_drift(self) -> None:
        """Warn if white has drifted since the run began."""
        first, now = diagnosis.first_white(self.station), median(self._whites[-3:])
        if abs(now - first) > _BLOCK_DRIFT * first + self.scatter.gap(now):
            self.station.warn(
                f"white drifted from {first:.4g} to {now:.4g} during the run, which was corrected "
                "for; let the backlight warm up first",
                "drift",
            )

    def _check_top(self, readings: Sequence[Reading], top: float) -> None:
        """Look for the meter's ceiling, if its highest reading `top` has come several times.

        A meter that is over its range repeats one value exactly, and so does a quiet one.
        """
        raw = diagnosis.luminances(self.station)
        near = self._white_grey - max(1, round(self._white_grey / 128))
        flat = top in self._whites and any(r.grey <= near and r.luminance == top for r in raw)
        if not flat and self._whites.count(top) < max(2, len(self._whites) / 2):
            return
        if self._top_checked and not self.careful:
            return
        self._top_checked = True
        if flat:
            # If white is no longer what it was, more than chance may be at work.
            if (
                not diagnosis.check_ceiling(self.station, self._white_grey, top)
                and not self.careful
            ):
                raise _Doubt
        elif _may_be_cut_off(readings) and (self._seems_noisy(raw) or self._read(near) == top):
            diagnosis.check_ceiling(self.station, self._white_grey, top)

    def _seems_noisy(self, raw: Sequence[Reading]) -> bool:
        """Whether the meter's readings of one picture differ.

        Black shows that if it has digits enough. Otherwise it takes one more reading.
        """
        blacks = [reading.luminance for reading in raw if reading.grey == 0]
        if len(blacks) > 1 and self.scatter.step < abs(blacks[0]) / 1000:
            return not math.isclose(*blacks[:2], rel_tol=1e-6)
        last = raw[-2]  # Only white has been read since, so its codes are the same.
        return abs(self._read(last.grey) - last.luminance) > 1.5 * self.scatter.step


def _levels_off(readings: Sequence[Reading], levels: Levels) -> bool:
    """Whether the last step to white is far flatter than the upper half of the scale."""
    white = readings[-1].grey
    upper = [reading for reading in readings if white / 2 <= reading.grey <= white * (1 - 1 / 40)]
    if len(upper) < 2:
        return False
    first, *_, last = upper
    usual = (levels.of(last.luminance) - levels.of(first.luminance)) / (last.grey - first.grey)
    return 255 - levels.of(last.luminance) < _FLAT_TOP * usual * (white - last.grey)


def _may_be_cut_off(readings: Sequence[Reading]) -> bool:
    """Whether white is off the plain gamma through the two greys before it."""
    if len(readings) < 4:
        return False
    black, *_, lower, upper, white = readings
    lit = [max(r.luminance - black.luminance, 1e-12) for r in (lower, upper, white)]
    gamma = math.log(lit[1] / lit[0]) / math.log(upper.grey / lower.grey)
    return abs(math.log(lit[2] / lit[1]) - gamma * math.log(white.grey / upper.grey)) > 1e-3
