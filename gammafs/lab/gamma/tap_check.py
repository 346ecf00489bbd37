"""Moves the taps a little, to learn which end is black and that every pin follows its code."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from statistics import median

import numpy as np

from gammafs.client.outputs import Codes, Output, name_of
from gammafs.errors import Failure
from gammafs.lab.bench.sweeper import Sweeper
from gammafs.lab.ladder import Ladder
from gammafs.lab.maths.panel_model import Reading, placed
from gammafs.lab.verdict.evidence import Ended
from gammafs.lab.verdict.loop import decide
from gammafs.lab.verdict.outcome import Check, ended

# The trial takes each inner tap this far towards its neighbour.
_TRIAL = 0.3
# A pin is suspect if it has less than this share of the effect that its neighbours let one expect.
_WEAK = 0.15
# An effect of so many standard errors shows that a pin follows.
_CLEAR_SIGMAS = 8
# An effect of fewer levels of 255 than this is too small for its absence to tell anything.
_TELLING_LEVELS = 2.0
# A pin is called stuck only if it should have moved its grey by this many standard errors.
_TELLING_SIGMAS = 15
# Within so many levels of black or white, the cell may not respond at all.
_FLAT_LEVELS = 40


def _follows(change: float, sigma: float, expected: float) -> bool:
    """Whether a change of luminance is clearly more than scatter, and not far too small."""
    return abs(change) > max(5 * sigma, 0.02 * expected)


class TapCheck:
    """A trial of the taps' pins. A tap is given by its index `at`, counted from black.

    A `side` is 0 for the tap's positive pin, and 1 for its negative one.
    """

    def __init__(
        self, sweeper: Sweeper, ladder: Ladder, sweep: Sequence[Reading], taps: Sequence[int]
    ) -> None:
        """`sweep` is of the starting codes, and has every tap's grey."""
        self._sweeper, self._ladder, self._taps = sweeper, ladder, list(taps)
        self._start = {reading.grey: reading for reading in sweep}
        # The readings with both pins of each tap moved, which tell a fit how steep the panel is.
        self.readings: list[Reading] = []
        # The pins that changed nothing, and could not be moved to where they would have had to.
        self.unproved: list[str] = []
        # From black's pair to white's, once `run` has found which end is black.
        self._pairs = ladder.pairs
        # The tap and the side of each pin that has not been seen to follow.
        self._unseen: list[tuple[int, int]] = []

    def run(self) -> bool:
        """Try the inner taps, and return whether the panel is normally white.

        Raises UnitFault for a pin that does not follow its code.
        """
        ladder = self._ladder
        way, moved = self._trial_codes()
        self._sweeper.station.stage = "trying the taps"
        # An open pin follows its neighbours on the string, so they do not move in the same step.
        early = [pair.pins[n % 2] for n, pair in enumerate(ladder.pairs)]
        half, whole = self._read({pin: moved[pin] for pin in early}), self._read(moved)
        self.readings = placed(whole.values(), ladder.swings(moved))

        first, second = self._changes(self._start, half), self._changes(half, whole)
        brighter = self._is_brighter(first, second)
        if brighter is None and not self._sweeper.careful:
            self._sweeper.examine()
            return self.run()
        if brighter is None:
            raise Failure(
                "the greys did not change when the taps moved; check that the panel is on these "
                "chips and --channels, and that their limits leave room"
            )
        normally_white = brighter != (way > 0)
        self._pairs = ladder.pairs[:: -1 if normally_white else 1]
        for at, grey in enumerate(self._taps[1:-1], 1):
            clear = _CLEAR_SIGMAS * self._sweeper.levels.sigma(self._start[grey])
            weak = _WEAK * self._expected_levels(at, 1 if brighter else -1)
            for side, pin in enumerate(self._pairs[at].pins):
                change = abs((first if pin in early else second)[grey])
                if change < min(weak, clear):
                    self._try_alone(at, side)
                elif change <= clear:
                    self._unseen.append((at, side))
        return normally_white

    def run_ends(self, normally_white: bool) -> None:
        """Try the pins of black and white too, and any that `run` did not see to follow."""
        self._pairs = self._ladder.pairs[:: -1 if normally_white else 1]
        for at, side in [*product((0, len(self._taps) - 1), (0, 1)), *self._unseen]:
            self._try_alone(at, side)

    def run_tap(self, at: int, normally_white: bool) -> None:
        """Try both pins of one tap, and no other."""
        self._pairs = self._ladder.pairs[:: -1 if normally_white else 1]
        for side in (0, 1):
            self._try_alone(at, side)

    def _trial_codes(self) -> tuple[int, Codes]:
        """The way that the trial moves the inner taps, and the codes for it.

        The way is 1 for more swing; or -1 for less, if there is no room for more.
        """
        ladder = self._ladder
        swings, bounds = np.array(ladder.swings(ladder.start)), np.array(ladder.bounds())
        outwards = np.diff(swings, append=swings[-1])
        inwards = -np.diff(swings, prepend=swings[0])
        room = np.minimum(outwards, bounds[:, 1] - swings)[1:-1]
        way = 1 if room.min() >= -inwards[1:-1].max() / 4 else -1
        wanted = swings + _TRIAL * (outwards if way > 0 else inwards)
        return way, ladder.codes_for(list(np.clip(wanted, *bounds.T)))

    def _read(
        self, moved: Codes, greys: Sequence[int] = (), checked: bool = False
    ) -> dict[int, Reading]:
        """Read these greys, or else the inner taps, on the starting codes with some `moved`."""
        self._ladder.set(self._ladder.start_with(moved))
        sweep = self._sweeper.sweep(greys or self._taps[1:-1], checked)
        return {reading.grey: reading for reading in sweep[1:-1]}

    def _changes(self, old: Mapping[int, Reading], new: Mapping[int, Reading]) -> dict[int, float]:
        level = self._sweeper.levels.of
        return {grey: level(new[grey].luminance) - level(old[grey].luminance) for grey in new}

    def _is_brighter(self, *steps: Mapping[int, float]) -> bool | None:
        """Whether the trial made the greys brighter. None if that is not clear.

        It goes by a majority of the clear changes, which one stray reading cannot turn.
        """
        votes = [
            math.copysign(1, change)
            for step in steps
            for grey, change in step.items()
            if abs(change) > max(0.5, 3 * self._sweeper.levels.sigma(self._start[grey]))
        ]
        if abs(sum(votes)) < max(2, len(votes) / 3):
            return None
        return median(votes) > 0

    def _expected_levels(self, at: int, towards: int) -> float:
        """What one pin's trial move should do to its grey; or 0 if that might not show."""
        start, neighbour = self._start[self._taps[at]], self._start[self._taps[at + towards]]
        level = self._sweeper.levels.of
        # A pin that is stuck far out can put its grey level with its neighbour's.
        by_grey = abs(neighbour.grey - start.grey) * 255 / self._taps[-1] / 3
        expected = (
            _TRIAL / 2 * max(abs(level(neighbour.luminance) - level(start.luminance)), by_grey)
        )
        least = max(_TELLING_LEVELS, 2 * self._sweeper.levels.sigma(start))
        return expected if expected > least else 0.0

    def _try_alone(self, at: int, side: int) -> None:
        """Move one pin alone. Raises if it is stuck, and notes it if nothing could be shown."""
        name = name_of(self._pairs[at].pins[side])
        stuck = Ended(
            f"tap {self._taps[at]} does not follow its code: moving {name} did not change that "
            "grey; the pin is stuck or open, or --channels is wrong",
            suspects_unit=True,
        )

        def measure() -> list[Check]:
            self._sweeper.station.stage = f"trying tap {self._taps[at]}"
            is_steep = _FLAT_LEVELS < self._level(at) < 255 - _FLAT_LEVELS
            follows = (self._try_near if is_steep else self._try_far)(at, side)
            self._ladder.set(self._ladder.start)
            if follows is None:
                self.unproved.append(name)
            return [ended("pins", stuck)] if follows is False else []

        decide(measure, self._sweeper.examine)

    def _level(self, at: int) -> float:
        return self._sweeper.levels.of(self._start[self._taps[at]].luminance)

    def _try_near(self, at: int, side: int) -> bool | None:
        """Whether a pin follows when it moves towards a neighbour. None if that need not show.

        A pin that takes its neighbour's voltage takes its grey half of the way there.
        """
        pairs, grey, careful = self._pairs, self._taps[at], self._sweeper.careful
        telling = False
        pin = pairs[at].pins[side]
        before = self._read({}, [grey], careful)[grey]
        for other in (at + 1, at - 1):
            code, share = self._code_near(pin, pairs[other].pins[side])
            expected = share * abs(self._start[self._taps[other]].luminance - before.luminance) / 2
            change = self._read({pin: code}, [grey], careful)[grey].luminance - before.luminance
            if _follows(change, before.sigma, expected):
                return True
            telling = telling or expected > _TELLING_SIGMAS * before.sigma
        return False if telling else None

    def _try_far(self, at: int, side: int) -> bool | None:
        """Do as `_try_near` at a flat end of the response, by a move to the middle grey's tap."""
        pairs, grey = self._pairs, self._taps[at]
        before = self._start[grey].luminance
        # With DC on a grey, one polarity can be far nearer to the flat than that grey is.
        goal = min(range(len(pairs)), key=lambda n: abs(self._level(n) - 128))
        way = 1 if goal > at else -1
        wanted = code = self._ladder.start[pairs[goal].pins[side]]
        # The pins in between go first, to keep the order. An open pin would follow them.
        moved: dict[Output, int] = {}
        for n in range(goal - way, at - way, -way):
            device, channel = pin = pairs[n].pins[side]
            code = moved[pin] = device.clamp(channel, code)
        others = {pin: moved[pin] for pin in moved if pin != pairs[at].pins[side]}
        expected = abs(self._start[self._taps[goal]].luminance - before) / 2
        # A sweep rests on black and white, so these are compared as the meter gives them.
        change = self._raw(moved, grey) - self._raw(others, grey)
        sigma = self._sweeper.scatter.sigma(before)
        if _follows(change, sigma, expected):
            return True
        return False if code == wanted and expected > _TELLING_SIGMAS * sigma else None

    def _raw(self, moved: Codes, grey: int) -> float:
        """One luminance as the meter gives it, on the starting codes with some `moved`."""
        self._ladder.set(self._ladder.start_with(moved))
        reader = self._sweeper.station
        return reader.luminance(grey, patient=reader.readings[-1]["grey"] != grey)

    def _code_near(self, pin: Output, neighbour: Output) -> tuple[int, float]:
        """A code most of the way to the neighbour's, and the share of the way that it is."""
        (device, channel), start = pin, self._ladder.start
        gap = start[neighbour] - start[pin]
        code = device.clamp(channel, start[pin] + int(0.9 * gap))
        return code, (code - start[pin]) / gap if gap else 0.0
