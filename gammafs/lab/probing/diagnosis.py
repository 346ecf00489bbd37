"""The fewest faults that explain the few readings of each chip on a bus."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gammafs.lab.probing.findings import Cause, Explanation, Finding, Kind, plain
from gammafs.lab.probing.levels import Gauge, Level, Measured, Steady
from gammafs.lab.probing.suspects import (
    SOUND,
    STILL,
    ChipReadings,
    Suspect,
    bus_suspects,
    chip_suspects,
    predict,
)

OTHER_REFERENCES = Cause(Kind.WRONG_REFERENCES, "its outputs follow other voltages")
INVERTED_REFERENCES = Cause(Kind.WRONG_REFERENCES, "REFH is below REFL")
# Readings that nothing explains weigh as much as this many faults.
_UNEXPLAINED_WEIGHT = 4


class Case:
    """One chip's readings, to be held against each suspect."""

    def __init__(self, evidence: ChipReadings, meter_error: float) -> None:
        self.evidence = evidence
        self.subject = evidence.subject
        self.gauge = Gauge(self.subject, meter_error)
        self.expected = predict(SOUND, evidence)

    def fits(self, levels: Sequence[Level]) -> bool:
        """Whether the readings fit these levels.

        The references are the described ones. If none are described, any will do.
        """
        return self.gauge.fits(levels, self.evidence.volts, self.subject.references)

    def measure(self, inverted: bool = False) -> Measured | None:
        """The references that the readings imply, if they imply any."""
        return self.gauge.measure([reading.point for reading in self.evidence.readings], inverted)

    def levels(self, suspect: Suspect) -> list[Level] | None:
        """The levels that a suspect predicts, or None if these readings cannot test it."""
        levels = predict(suspect, self.evidence)
        if levels == self.expected:
            return None
        # A wrong part or shifted bits that would leave these pins still are no more than a guess.
        garbles = suspect.fitted or suspect.wire_shift
        if garbles and all(isinstance(level, Steady) for level in levels):
            return None
        return levels

    def _with_references(self, levels: Sequence[Level], *causes: Cause) -> Iterator[Explanation]:
        """Yield `causes` if their `levels` fit; with wrong references added, if it takes those."""
        if self.fits(levels):
            yield causes
        elif self.gauge.fits(levels, self.evidence.volts, None):
            yield (*causes, OTHER_REFERENCES)

    def explanations(self, shared: Suspect) -> list[Explanation]:
        """The least that must be wrong with this chip itself, if `shared` is true of its bus."""
        candidates = list(self._with_references(predict(shared, self.evidence)))
        if candidates == [()]:
            return candidates
        if shared is SOUND and self.measure(inverted=True):
            candidates.append((INVERTED_REFERENCES,))
        # With references to choose, anything can be made to explain pins that stand still.
        anything_fits = not self.subject.references and self._stands_still()
        for suspect in chip_suspects(self.evidence):
            if shared is SOUND:
                likely = suspect.cause == STILL or suspect.by_number or not anything_fits
            else:
                likely = suspect.cause == STILL
            if likely and suspect.cause and (levels := self.levels(suspect)):
                candidates += self._with_references(levels, suspect.cause)
        fewest = min(map(len, candidates), default=0)
        return [causes for causes in candidates if len(causes) == fewest]

    def rivals(self, shared: Sequence[Suspect]) -> list[Cause]:
        """The faults that readings which look sound have not ruled out."""
        # Only limits keep the codes from telling the suspects apart, and limits need references.
        if not self.subject.references:
            return [STILL] if self._stands_still() else []
        rivals = []
        for suspect in (*shared, *chip_suspects(self.evidence)):
            # Single pins are left to the walk.
            levels = None if suspect.stuck is not None or suspect.mixed else self.levels(suspect)
            if suspect.cause and levels and self.fits(levels):
                rivals.append(suspect.cause)
        return rivals

    def perhaps_bridged(self, finding: Finding | None) -> list[int]:
        """The channels that were read, and whose pins may touch another.

        A chip with no `finding` can have some too, since half of a small lift can pass for an
        error.
        """
        named = {cause for causes in finding.explanations for cause in causes} if finding else ()
        channels: list[int] = []
        for suspect in chip_suspects(self.evidence):
            if not suspect.mixed:
                continue
            if finding:
                is_possible = suspect.cause in named
            else:
                is_possible = self.fits(predict(suspect, self.evidence))
            if is_possible and suspect.mixed.channel not in channels:
                channels.append(suspect.mixed.channel)
        return channels

    def _stands_still(self) -> bool:
        """Whether each pin gave the same voltage whenever it was read."""
        return self.fits([Steady(str(reading.channel)) for reading in self.evidence.readings])


class _Account(NamedTuple):
    """How the readings of a whole bus are explained, if one suspect is true of that bus."""

    suspect: Suspect
    # For each chip, what must also be wrong with that chip itself.
    by_chip: list[list[Explanation]]

    @property
    def faults(self) -> int:
        """How many faults this takes in all."""
        shared = 0 if self.suspect is SOUND else 1
        return shared + sum(
            len(explanations[0]) if explanations else _UNEXPLAINED_WEIGHT
            for explanations in self.by_chip
        )


def diagnose(cases: Sequence[Case]) -> list[Finding | None]:
    """The finding for each chip of one bus, or None for a chip that passes."""
    suspects = [SOUND]
    for suspect in bus_suspects(cases[0].evidence.bus):
        if any(case.levels(suspect) for case in cases):
            suspects.append(suspect)
    accounts = [
        _Account(suspect, [case.explanations(suspect) for case in cases]) for suspect in suspects
    ]
    fewest = min(account.faults for account in accounts)
    best = [account for account in accounts if account.faults == fewest]
    runners_up = [account.suspect for account in accounts if account.faults == fewest + 1]

    findings = []
    for index, case in enumerate(cases):
        explanations: list[Explanation] = []
        for suspect, by_chip in best:
            touched = predict(suspect, case.evidence) != case.expected
            shared = (suspect.cause,) if suspect.cause and touched else ()
            explanations += [(*shared, *causes) for causes in by_chip[index]]
        findings.append(_finding(case, explanations, runners_up))
    return findings


def _finding(
    case: Case, explanations: list[Explanation], runners_up: Sequence[Suspect]
) -> Finding | None:
    """One chip's finding, from its best explanations. None if they leave it surely sound."""
    label = case.subject.label
    if not explanations:
        return plain(
            label,
            Kind.UNEXPLAINED,
            "no single fault, and no pair of faults, explains these readings",
        )
    if faulty := [causes for causes in dict.fromkeys(explanations) if causes]:
        return Finding(label, sorted(faulty, key=lambda causes: list(Kind).index(causes[0].kind)))
    if rivals := case.rivals(runners_up):
        kinds = ", ".join(dict.fromkeys(cause.kind.in_words for cause in rivals))
        return plain(label, Kind.UNDECIDED, f"the readings are right, but do not rule out: {kinds}")
    return None
