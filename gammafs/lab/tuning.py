"""Brings a panel's greys to their target: measure, fit, move the taps, and verify by measuring."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gammafs.errors import Failure
from gammafs.lab.grading import Grade, check_light, check_range, check_rising
from gammafs.lab.model import METER_NOISE, Model, Reading, Scale
from gammafs.lab.pairs import Codes, Ladder, Output
from gammafs.lab.station import Station
from gammafs.lab.targets import Target

READINGS_A_TAP = 12
# Where in each step between samples the two passes in the middle look, so that they see new greys.
_SHIFTS = (-0.3, 0.3)
# The first move takes each inner tap this far towards its outer neighbour.
_PROBE = 0.3
# Black and white are read in every pass, and should stay within these shares, and this in cd/m².
_MOST_DRIFT, _MOST_BLACK_DRIFT, _DARK_NOISE = 0.1, 0.3, 0.15


@dataclass(frozen=True)
class Outcome:
    normally_white: bool
    before: Grade
    after: Grade
    # The codes that `after` was measured on. They are left on the chips only if they are better.
    codes: Codes

    @property
    def improved(self) -> bool:
        return self.after.rms_error <= self.before.rms_error


def samples(taps: Sequence[int], count: int, shift: float = 0.0) -> list[int]:
    """Up to `count` greys between the taps. Wide segments get more, as do the two at the ends."""
    widths = np.diff(taps)
    claims, shares = np.sqrt(widths.astype(float)), np.zeros(len(widths), int)
    claims[[0, -1]] *= 1.4
    for _ in range(count):
        # Every segment gets one before any gets a second.
        want = np.where(shares == 0, 1e6 + claims, claims / (shares + 0.5)) * (shares < widths - 1)
        shares[np.argmax(want)] += want.max() > 0
    greys = {
        low + round(width * (n + 1 + shift) / (share + 1))
        for low, width, share in zip(taps, widths.tolist(), shares.tolist(), strict=False)
        for n in range(share)
    }
    return sorted(greys - set(taps))


def next_codes(
    ladder: Ladder, model: Model, normally_white: bool, present: Codes
) -> dict[Output, int]:
    step = -1 if normally_white else 1
    swings = model.best_swings(ladder.swings(present)[::step], ladder.bounds()[::step])
    return ladder.codes_for(swings[::step])


class Tuner:
    def __init__(
        self, station: Station, ladder: Ladder, taps: Sequence[int], target: Target
    ) -> None:
        self._station, self._ladder, self._target = station, ladder, target
        self._taps = sorted(taps)
        # With swings from the least to the greatest, until it is known which end is black.
        self._readings: list[Reading] = []
        # Four passes read each tap once, and share what is left after the first move's one reading.
        self._between = 2 * len(taps) - 1
        station.planned = 4 * (len(taps) + len(samples(self._taps, self._between))) + 3

    def run(self) -> Outcome:
        outputs = self._ladder.outputs
        first = self._pass("before")
        normally_white = self._is_normally_white(first)
        for number, shift in enumerate(_SHIFTS, 1):
            self._move(normally_white)
            self._pass(f"pass {number}", shift)
        self._move(normally_white)
        last = self._pass("verifying")
        scale = Scale(self._target, self._readings)
        outcome = Outcome(
            normally_white, Grade.of(first, scale), Grade.of(last, scale), dict(outputs.now)
        )
        if not outcome.improved:
            outputs.set(outputs.start)
        return outcome

    def _read(self, grey: int) -> Reading:
        swings = self._ladder.swings(self._ladder.outputs.now)
        self._readings.append(Reading(grey, self._station.luminance(grey), swings))
        return self._readings[-1]

    def _pass(self, stage: str, shift: float = 0.0) -> list[Reading]:
        """White is read last, so that a probe that slips on the way is noticed."""
        self._station.stage, taps = stage, self._taps
        readings = []
        if not self._readings:
            readings += [self._read(taps[-1]), self._read(taps[0])]
            check_light(readings[1].luminance, readings[0].luminance)
        greys = sorted([*taps, *samples(taps, self._between, shift)])
        readings += [self._read(grey) for grey in greys]
        black, white = readings[-len(greys)], readings[-1]
        check_light(black.luminance, white.luminance)
        self._check_steady(white, _MOST_DRIFT, "the probe has slipped, or the backlight changed")
        self._check_steady(
            black, _MOST_BLACK_DRIFT, "--settle is too short, or stray light came in"
        )
        check_rising(readings[-len(greys) :], white.luminance)
        check_range(self._readings)
        self._ladder.outputs.check_held()
        return readings

    def _check_steady(self, end: Reading, most: float, why: str) -> None:
        first = next(reading.luminance for reading in self._readings if reading.grey == end.grey)
        if abs(end.luminance - first) > most * min(first, end.luminance) + _DARK_NOISE:
            raise Failure(
                f"grey {end.grey} moved from {first:.4g} to {end.luminance:.4g} cd/m2 although its "
                f"taps did not; {why}"
            )

    def _is_normally_white(self, first: Sequence[Reading]) -> bool:
        """More swing on every inner tap makes a middle grey darker or brighter."""
        ladder, outputs = self._ladder, self._ladder.outputs
        scale, taps = Scale(self._target, first), self._taps
        # The grey that is nearest to half lit, where the response is steep.
        before = min(
            (reading for reading in first if taps[0] < reading.grey < taps[-1]),
            key=lambda r: abs((r.luminance - scale.black) / (scale.white - scale.black) - 0.35),
        )
        swings = np.array(ladder.swings(outputs.start))
        outwards = np.diff(swings, append=swings[-1])
        inwards = -np.diff(swings, prepend=swings[0])
        room = [high for _, high in ladder.bounds()][1:-1] - swings[1:-1]
        # A middle tap that cannot go out, for its neighbour or its limits, can go in.
        sign = 1 if np.minimum(outwards[1:-1], room).min() >= -inwards[1:-1].max() / 4 else -1
        wanted = swings + _PROBE * (outwards if sign > 0 else inwards)
        outputs.set(ladder.codes_for(list(np.clip(wanted, *np.array(ladder.bounds()).T))))
        self._station.stage = "finding which end is black"
        change = self._read(before.grey).luminance / before.luminance - 1
        if abs(change) < 5 * METER_NOISE:
            raise Failure(
                f"grey {before.grey} did not change when the taps moved; check that the panel is "
                "on these chips and --channels, and that their limits leave room"
            )
        return sign * change < 0

    def _move(self, normally_white: bool) -> None:
        step, outputs = -1 if normally_white else 1, self._ladder.outputs
        readings = [Reading(r.grey, r.luminance, r.swings[::step]) for r in self._readings]
        model = Model(self._taps, readings, Scale(self._target, readings))
        outputs.set(next_codes(self._ladder, model, normally_white, outputs.now))
