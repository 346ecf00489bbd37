"""Brings a panel's greys to their target: measure, fit, move the taps, and verify by measuring."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gammafs.client.outputs import Codes, Output
from gammafs.errors import Failure
from gammafs.lab import DEFAULT_TOLERANCE
from gammafs.lab.bench.diagnosis import turned_ends
from gammafs.lab.bench.reader import Reader
from gammafs.lab.bench.sweeper import Sweeper
from gammafs.lab.gamma.first_response import FirstResponse, best_codes
from gammafs.lab.gamma.tap_check import TapCheck
from gammafs.lab.ladder import Ladder
from gammafs.lab.maths.fit import Floats
from gammafs.lab.maths.panel_model import PanelModel, Reading, Scale, placed
from gammafs.lab.maths.targets import Target
from gammafs.lab.verdict.checks import pins, rms_error
from gammafs.lab.verdict.evidence import Grade
from gammafs.lab.verdict.limits import Limits
from gammafs.lab.verdict.loop import verdict
from gammafs.lab.verdict.outcome import Check

# Where in each step between samples the passes look, so that each sees new greys.
_SHIFT = 0.33
# The most passes beyond the usual, while the error is over the tolerance.
_MORE_PASSES = 6
# They go on only while one pass in two brings the error down to this share of the best so far.
_IMPROVEMENT = 0.95
# In one step a tap moves at most this share of the way from black's voltage to white's.
_MOST_STEP = 0.15
# Nor does it move more than this many times the error that is left, so that a wrong fit cannot
# spoil a good pass.
_STEP_FOR_ERROR = 4.0
# A gain in RMS error that is worth another survey, as a share of the grey scale.
_WORTH_POLISHING = 0.001
_MOST_POLISHES = 2


@dataclass(frozen=True)
class Outcome:
    """The grades of a panel before and after a Tuner's work."""

    normally_white: bool
    before: Grade
    after: Grade
    # The codes that `after` was measured on. They are left on the chips only if they are better.
    codes: Codes
    # If the old codes are left instead: a sweep of them that had no part in that choice.
    old_again: Grade | None = None
    # The verdict on the codes that are left, if they are over the tolerance.
    failure: Failure | None = None

    @property
    def improved(self) -> bool:
        return self.old_again is None

    @property
    def verdict(self) -> Grade:
        """The grade of the codes that are left on the chips."""
        return self.old_again or self.after


def samples(taps: Sequence[int], count: int, shift: float = 0.0) -> list[int]:
    """Up to `count` greys between the taps. Wide segments get more, as do the two at the ends."""
    widths = np.diff(taps)
    claims, shares = np.sqrt(widths.astype(float)), np.zeros(len(widths), int)
    claims[[0, -1]] *= 1.4
    for _ in range(count):
        # Every segment gets one before any gets a second.
        want = np.where(shares == 0, 1e6 + claims, claims / (shares + 0.5)) * (shares < widths - 1)
        if want.max() > 0:
            shares[np.argmax(want)] += 1
    greys = {
        low + round(width * (n + 1 + shift) / (share + 1))
        for low, width, share in zip(taps, widths.tolist(), shares.tolist(), strict=False)
        for n in range(share)
    }
    return sorted(greys - set(taps))


def next_codes(
    ladder: Ladder, model: PanelModel, normally_white: bool, present: Codes, most_step: float = 1.0
) -> dict[Output, int]:
    """The codes that the model expects to be best, within one step of the present ones.

    `most_step` is a share of the way from black's swing to white's.
    """
    order = -1 if normally_white else 1
    now = ladder.swings(present)
    reach = most_step * (now[-1] - now[0])
    bounds = [
        (max(low, swing - reach), min(high, swing + reach))
        for swing, (low, high) in zip(now, ladder.bounds(), strict=True)
    ]
    return ladder.codes_for(model.best_swings(now[::order], bounds[::order])[::order])


def clearly_worse(one: Grade, other: Grade) -> bool:
    """Whether `one` is worse than `other` by more than scatter and the choice of greys explain."""
    margin = max(one.uncertainty, other.uncertainty) + one.scale.target.white / 400
    return one.rms_error > 1.15 * other.rms_error + margin


@dataclass(frozen=True)
class _Pass:
    """One sweep's grade, and the codes that it was measured on."""

    codes: Codes
    grade: Grade


class Tuner:
    """The full search, which assumes nothing of the panel.

    `run` does all of it. A caller that has more to do before the verdict calls `search`, and later
    `conclude` or `inspect`.
    """

    def __init__(
        self,
        station: Reader,
        ladder: Ladder,
        taps: Sequence[int],
        target: Target,
        tolerance: float | None = None,
        sweeper: Sweeper | None = None,
    ) -> None:
        self._reader, self._ladder, self._target = station, ladder, target
        self._taps = sorted(taps)
        self._tolerance = tolerance or DEFAULT_TOLERANCE * target.white
        self._sweeper = sweeper or Sweeper(station, target.white)
        self.normally_white = False
        # The pins that are neither proved to follow nor to be stuck.
        self.unproved: Sequence[str] = ()
        # Every reading, with swings from the least to the greatest, whichever end is black.
        self._readings: list[Reading] = []
        self._passes: list[_Pass] = []
        # The readings of all checked sweeps.
        self._checked: list[Reading] = []
        # The readings of the last verification, and of the surveys after it.
        self._verified: list[Reading] = []
        self._polishes = 0
        # Whether a close survey showed that no move of the taps would clearly help.
        self.is_at_best = False
        between, inner = 2 * len(taps) - 1, self._taps[1:-1]
        self.judged_greys = [*self._taps, *samples(self._taps, between)]
        # The first pass reads the taps, which have moved far. The second reads only the dark ones,
        # near which a cell's response bends sharply.
        dark = [tap for tap in inner if tap < target.white / 8]
        self._pass_greys = [
            [*inner, *samples(self._taps, between - len(inner), -_SHIFT)],
            [*dark, *samples(self._taps, between - len(dark), _SHIFT)],
        ]
        # White and black begin the first sweep. The trial reads white and the inner taps twice.
        station.planned = len(station.readings) + 2 + 2 * len(self.judged_greys)
        station.planned += 2 * (len(taps) - 1) + sum(len(greys) + 1 for greys in self._pass_greys)

    @property
    def readings(self) -> list[Reading]:
        """All readings so far, corrected for drift, with swings from black's tap to white's."""
        order = -1 if self.normally_white else 1
        return [replace(reading, swings=reading.swings[::order]) for reading in self._readings]

    def run(self) -> Outcome:
        self.search()
        return self.conclude()

    def search(self, try_ends: bool = False) -> None:
        """Leave the taps where the readings say that they belong.

        With `try_ends`, black and white move for a moment, to show that their pins follow too.
        """
        first = self._measure("before", self.judged_greys, checked=True)
        check = TapCheck(self._sweeper, self._ladder, first, self._taps)
        self.normally_white = check.run()
        if try_ends:
            self._reader.planned += 8
            check.run_ends(self.normally_white)
        self.unproved = check.unproved
        if note := pins(self.unproved).note:
            self._reader.warn(note)
        self._readings += check.readings
        present: Codes = self._ladder.start
        for number, greys in enumerate(self._pass_greys, 1):
            self._move(present)
            self._measure(f"pass {number}", greys, checked=False)
            present = self._passes[-1].codes
        self._move(present)

    def conclude(self, is_verdict: bool = True) -> Outcome:
        """Verify, and go on for a while if that fails. Leaves the codes that the verdict is of."""
        after, outcomes = self._verify_and_go_on(), list[Outcome]()
        if not is_verdict:
            return self._leave_better(after)
        limits = Limits(self._target.white, given={"rms_error": self._tolerance})

        def measure() -> list[Check]:
            if outcomes:  # The bench has been examined since.
                self._ladder.go_back(after.codes)
            outcomes.append(self._leave_better(self._verify() if outcomes else after))
            return [rms_error(outcomes[-1].verdict, limits)]

        failure = verdict(measure, self._sweeper.examine)
        self._warn(outcomes[-1].verdict.warnings())
        return replace(outcomes[-1], failure=failure)

    def _verify_and_go_on(self) -> _Pass:
        after = self._verify()
        if self._fails(after):
            after = self._go_on(after)
        best = min(self._passes[1:], key=lambda earlier: earlier.grade.rms_error)
        if best.codes != after.codes and clearly_worse(after.grade, best.grade):
            return self._keep_better(after, best.codes)
        return after

    def _leave_better(self, after: _Pass) -> Outcome:
        """Leave the codes of `after`, which are set, or else go back to the starting ones."""
        before, old_again = self._passes[0], None
        if after.codes == before.codes:
            old_again = after.grade
        elif clearly_worse(after.grade, before.grade) or (
            self._fails(after) and after.grade.rms_error > before.grade.rms_error
        ):
            self._ladder.go_back(before.codes)
            old_again = self._verify().grade
        return Outcome(self.normally_white, before.grade, after.grade, after.codes, old_again)

    def survey(self, greys: Sequence[int]) -> Grade:
        """Read these greys too, and return the grade of them with the last verification's."""
        self._verified = self._verified + self._measure("surveying", greys, checked=True)
        del self._passes[-1]
        self._warn([])
        return Grade.of(self._verified, self._scale())

    def inspect(self, greys: Sequence[int]) -> Grade | None:
        """Verify the codes, survey these greys, and return the grade of both.

        Returns None if that led to a move of the taps, which happens only a few times.
        """
        codes = dict(self._ladder.outputs.now)
        if self._verified:
            self._verify()
        else:
            self.conclude(is_verdict=False)
        if self._ladder.outputs.now != codes:
            return None
        grade = self.survey(greys)
        if self._polishes < _MOST_POLISHES and self._polish(grade):
            self._polishes += 1
            return None
        self.is_at_best = self._polishes < _MOST_POLISHES
        return grade

    def _polish(self, survey: Grade) -> bool:
        """Move the taps if a close survey shows that they could be clearly better."""
        ladder, order = self._ladder, -1 if self.normally_white else 1
        now = np.array(ladder.swings(ladder.outputs.now)[::order])
        response = FirstResponse(self._taps, self.readings, survey, now)
        weights = np.sqrt(np.gradient(survey.greys) / np.gradient(survey.greys).sum())

        def errors(swings: Floats) -> Floats:
            return np.asarray(
                weights * (survey.scale.target.grey(response.lit(swings)) - survey.greys)
            )

        codes = best_codes(ladder, order, errors)
        gain = survey.rms_error - np.linalg.norm(errors(np.array(ladder.swings(codes)[::order])))
        is_better = bool(gain > _WORTH_POLISHING * self._target.white + survey.uncertainty / 2)
        if is_better:
            ladder.set(codes)
        return is_better

    def _fails(self, measured: _Pass) -> bool:
        return measured.grade.rms_error > self._tolerance

    def _go_on(self, last: _Pass) -> _Pass:
        """Make more passes while the error is over the tolerance and still falls."""
        errors = [last.grade.rms_error]
        while self._fails(last) and len(errors) <= _MORE_PASSES:
            if len(errors) > 2 and min(errors[-2:]) > _IMPROVEMENT * min(errors[:-2]):
                break
            self._move(last.codes)
            last = self._verify()
            errors.append(last.grade.rms_error)
        return last

    def _keep_better(self, last: _Pass, earlier: Codes) -> _Pass:
        """Go back to `earlier` codes that seemed better, unless they prove clearly worse.

        Their pass may only have been lucky, so they are measured again.
        """
        self._ladder.go_back(earlier)
        again = self._verify()
        if not clearly_worse(again.grade, last.grade):
            return again
        self._ladder.go_back(last.codes)
        return self._verify()

    def _verify(self) -> _Pass:
        self._verified = self._measure("verifying", self.judged_greys, checked=True)
        return self._passes[-1]

    def _measure(self, stage: str, greys: Sequence[int], checked: bool) -> list[Reading]:
        """Sweep these greys on the present codes, and add the sweep to the readings and passes."""
        outputs = self._ladder.outputs
        self._reader.stage = stage
        sweep = self._sweeper.sweep(greys, checked)
        outputs.check_held()
        if checked:
            self._checked += sweep
        self._readings += placed(sweep, self._ladder.swings(outputs.now))
        self._passes.append(_Pass(dict(outputs.now), Grade.of(sweep, self._scale())))
        return sweep

    def _scale(self) -> Scale:
        return Scale(self._target, self._readings, self._reader.candelas)

    def _move(self, present: Codes) -> None:
        """Fit a model to all readings, and move the taps one step towards its best swings."""
        model = PanelModel(self._taps, self.readings, self._scale())
        error = self._passes[-1].grade.rms_error / self._target.white
        most_step = min(_STEP_FOR_ERROR * error, _MOST_STEP)
        codes = next_codes(self._ladder, model, self.normally_white, present, most_step)
        self._ladder.set(codes)

    def _warn(self, of_verdict: Sequence[str]) -> None:
        """Warn of an end tap that is driven too far, and pass on the verdict's warnings."""
        pairs = self._ladder.pairs[:: -1 if self.normally_white else 1]
        names = (f"tap {self._taps[end]} ({pairs[end].name})" for end in (0, -1))
        for sentence in turned_ends(self._checked, *names):
            # The topic names the tap, so that a later warning of the same end replaces this one.
            self._reader.warn(sentence, sentence.partition(", so ")[2])
        for sentence in of_verdict:
            self._reader.warn(sentence)
