"""The fewest faults that explain the few readings of each chip on a bus."""

from collections.abc import Iterator, Sequence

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
    """One chip's evidence, held against each suspect."""

    def __init__(self, evidence: ChipReadings, meter_error: float) -> None:
        self.evidence = evidence
        self.subject = evidence.subject
        self.gauge = Gauge(self.subject, meter_error)
        self.expected = predict(SOUND, evidence)

    def fits(self, levels: Sequence[Level]) -> bool:
        """With the described references, or with any if there are none."""
        return self.gauge.fits(levels, self.evidence.volts, self.subject.references)

    def measure(self, inverted: bool = False) -> Measured | None:
        return self.gauge.measure([r._point for r in self.evidence.readings], inverted)

    def levels(self, suspect: Suspect) -> list[Level] | None:
        """None for a suspect that these readings cannot speak for or against."""
        levels = predict(suspect, self.evidence)
        if levels == self.expected:
            return None
        # A wrong part or shifted bits that would leave these pins still are no more than a guess.
        garbles = suspect.fitted or suspect.wire_shift
        if garbles and all(isinstance(level, Steady) for level in levels):
            return None
        return levels

    def _with_references(self, levels: Sequence[Level], *causes: Cause) -> Iterator[Explanation]:
        if self.fits(levels):
            yield causes
        elif self.gauge.fits(levels, self.evidence.volts, None):
            yield (*causes, OTHER_REFERENCES)

    def explanations(self, shared: Suspect) -> list[Explanation]:
        """The least that must be wrong with this chip itself, if `shared` is true of its bus."""
        found = list(self._with_references(predict(shared, self.evidence)))
        if found == [()]:
            return found
        if shared is SOUND and self.measure(inverted=True):
            found.append((INVERTED_REFERENCES,))
        # With references to choose, anything can be made to explain pins that stand still.
        anything_fits = not self.subject.references and self._stands_still()
        for suspect in chip_suspects(self.evidence):
            if shared is SOUND:
                likely = suspect.cause == STILL or suspect.by_number or not anything_fits
            else:
                likely = suspect.cause == STILL
            if likely and suspect.cause and (levels := self.levels(suspect)):
                found += self._with_references(levels, suspect.cause)
        fewest = min(map(len, found), default=0)
        return [causes for causes in found if len(causes) == fewest]

    def rivals(self, shared: Sequence[Suspect]) -> list[Cause]:
        """The faults that readings which look sound have not ruled out."""
        # Only limits keep the codes from telling the suspects apart, and limits need references.
        if not self.subject.references:
            return [STILL] if self._stands_still() else []
        rivals = []
        for suspect in (*shared, *chip_suspects(self.evidence)):
            # Single pins are left to the walk.
            levels = None if suspect.stuck is not None or suspect._mixed else self.levels(suspect)
            if suspect.cause and levels and self.fits(levels):
                rivals.append(suspect.cause)
        return rivals

    def _perhaps_bridged(self, finding: Finding | None) -> list[int]:
        """The pins read that may touch another. Half of a small lift can pass for an error."""
        named = {cause for causes in finding.explanations for cause in causes} if finding else ()
        channels = (
            suspect._mixed.channel
            for suspect in chip_suspects(self.evidence)
            if suspect._mixed
            and (suspect.cause in named if finding else self.fits(predict(suspect, self.evidence)))
        )
        return list(dict.fromkeys(channels))

    def _stands_still(self) -> bool:
        return self.fits([Steady(str(reading.channel)) for reading in self.evidence.readings])


def diagnose(cases: Sequence[Case]) -> list[Finding | None]:
    """A finding for each chip that does not pass. All are on one bus."""
    suspects = [SOUND]
    for suspect in bus_suspects(cases[0].evidence.bus):
        if any(case.levels(suspect) for case in cases):
            suspects.append(suspect)
    # For each suspect: how many faults it takes in all, and each chip's own among them.
    accounts = []
    for suspect in suspects:
        own = [case.explanations(suspect) for case in cases]
        weight = sum(len(found[0]) if found else _UNEXPLAINED_WEIGHT for found in own)
        accounts.append((weight + (suspect is not SOUND), suspect, own))
    least = min(weight for weight, _, _ in accounts)
    runners_up = [suspect for weight, suspect, _ in accounts if weight == least + 1]

    findings = []
    for index, case in enumerate(cases):
        explanations: list[Explanation] = []
        for weight, suspect, own in accounts:
            if weight == least:
                touched = predict(suspect, case.evidence) != case.expected
                shared = (suspect.cause,) if suspect.cause and touched else ()
                explanations += [(*shared, *causes) for causes in own[index]]
        findings.append(_finding(case, explanations, runners_up))
    return findings


def _finding(
    case: Case, explanations: list[Explanation], runners_up: Sequence[Suspect]
) -> Finding | None:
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
