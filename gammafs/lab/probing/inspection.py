"""Probes the chips of one bus, and comes to a result for each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from gammafs.errors import Failure
from gammafs.lab.probing.diagnosis import INVERTED_REFERENCES, OTHER_REFERENCES, Case, diagnose
from gammafs.lab.probing.findings import Cause, Finding, Kind, plain
from gammafs.lab.probing.levels import Measured
from gammafs.lab.probing.pin_walk import PinWalk, Walked
from gammafs.lab.probing.probe import Probe
from gammafs.lab.probing.spot_check import first_look, spot_check
from gammafs.lab.probing.subject import Subject

# What the daemon says of a chip that it cannot use, and the fault that this shows.
_DAEMON_WORDS = {
    "loopback measured": Kind.MISCOUNTED_CHAIN,
    "is not an ISL76534's": Kind.WRONG_PART,
    "WP is low": Kind.NOT_FOLLOWING,
    "does not answer": Kind.NOT_FOLLOWING,
    "no echo on MISO": Kind.NOT_FOLLOWING,
    "echo on SDO was wrong": Kind.NOT_FOLLOWING,
}
# After one of these, every pin would be wrong, and reading them all would add nothing.
_OF_EVERY_PIN = (
    Kind.REVERSED_CHAIN,
    Kind.MISCOUNTED_CHAIN,
    Kind.SWAPPED_ADDRESSES,
    Kind.SHIFTED_BITS,
    Kind.WRONG_PART,
)


@dataclass
class ChipResult:
    """What a probe has shown of one chip. It has passed if there are no findings."""

    findings: list[Finding] = field(default_factory=list)
    # The references, which are known only where the outputs follow their codes.
    measured: Measured | None = None
    every_pin_read: bool = False
    # The channels of a short that was proved.
    bridged: list[int] = field(default_factory=list)


def unusable(label: str, why: str) -> ChipResult:
    """The result for a chip that the daemon cannot read or write. `why` is the daemon's reason."""
    kind = next((kind for words, kind in _DAEMON_WORDS.items() if words in why), Kind.NOT_PROBED)
    return ChipResult([plain(label, kind, why.removeprefix(f"{label}: "))])


def unreadable(label: str, why: str) -> ChipResult:
    """The result for an ISL76534 that was attached once, and cannot be read.

    A failed read comes with no explanation, so both likely causes are named.
    """
    silent = Cause(Kind.NOT_FOLLOWING, why.removeprefix(f"{label}: "))
    foreign = Cause(Kind.WRONG_PART, "another device has its address")
    return ChipResult([Finding(label, [(silent,), (foreign,)])])


def inspect_bus(
    bench: Probe, bus: Sequence[Subject], chosen: Sequence[Subject], all_pins: bool
) -> Iterator[tuple[str, ChipResult]]:
    """Probe the `chosen` chips, and yield each one's label and result.

    The others on the `bus` are not moved. A short that is proved is the last result.
    """
    movable = []
    for subject in chosen:
        if refusal := _refusal(bench, subject):
            yield subject.label, refusal
        else:
            movable.append(subject)
    for subject in movable:
        first_look(bench, subject)
    cases = [spot_check(bench, subject, bus, movable) for subject in movable]
    findings = diagnose(cases) if cases else []
    for index, subject in enumerate(movable):
        result = _from_spot_check(cases[index], findings[index])
        if not any(Kind.SHIFTED_BITS in finding.kinds for finding in result.findings):
            subject.trust()
        walk = PinWalk(bench, subject, result.measured and result.measured.references)
        whole = all_pins and _worth_walking(findings[index])
        doubted = cases[index].perhaps_bridged(findings[index])
        walked = walk.run() if whole else walk.first_short(doubted)
        if walked and (bridged := _shorted_channels(subject, walked)):
            bench.leave_level(subject, bridged)
            yield subject.label, ChipResult(walked.findings, bridged=bridged)
            return
        if whole:
            if walked and not walked.findings and not _agree(walked, result):
                # The first readings saw what the walk did not: a slip, or a fault of the bus.
                cases[index] = spot_check(bench, subject, bus, movable)
                result = _from_spot_check(cases[index], diagnose(cases)[index])
            result = _after_walk(subject, result, walked)
        if result.measured and not subject.allows(*result.measured):
            beyond = "they are outside what the datasheet allows"
            result.findings = result.findings or [
                plain(subject.label, Kind.WRONG_REFERENCES, beyond)
            ]
        yield subject.label, result


def _refusal(probe: Probe, subject: Subject) -> ChipResult | None:
    """The result for a chip that cannot be probed at all, or else None. It takes no voltmeter."""
    label = subject.label
    if subject.device.powered_down:
        why = "it is powered down; write 0 to its powerdown file"
        return ChipResult([plain(label, Kind.NOT_PROBED, why)])
    # Two tables, since a chip that ignores writes may hold one of them already.
    for height in (0.4, 0.6):
        try:
            probe.set_table(subject, subject.codes([height] * subject.part.channels))
        except Failure as failure:
            if not any(words in str(failure) for words in _DAEMON_WORDS):
                raise
            return unusable(label, str(failure))
        if not probe.holds_its_codes(subject):
            why = "its registers ignore writes; is WP low?"
            return ChipResult([plain(label, Kind.NOT_FOLLOWING, why)])
    return None


def _from_spot_check(case: Case, finding: Finding | None) -> ChipResult:
    """A chip's result from its few readings, with the references if its outputs follow them."""
    if finding is None:
        return ChipResult([], case.measure())
    if finding.explanations[0] == (OTHER_REFERENCES,):
        return ChipResult([finding], case.measure())
    if finding.explanations[0] == (INVERTED_REFERENCES,):
        return ChipResult([finding], case.measure(inverted=True))
    return ChipResult([finding])


def _worth_walking(finding: Finding | None) -> bool:
    """Whether reading every pin can add to what the spot check found."""
    if finding is None:
        return True
    # A fault on a pin that was read can look like two others.
    return any(
        len(causes) > 1 or causes[0].kind not in _OF_EVERY_PIN for causes in finding.explanations
    )


def _shorted_channels(subject: Subject, walked: Walked) -> list[int]:
    shorts = [finding for finding in walked.findings if Kind.SHORTED_PINS in finding.kinds]
    return sorted({subject.names.index(pin) for finding in shorts for pin in finding.pins})


def _agree(walked: Walked, spot: ChipResult) -> bool:
    """Whether a walk that found every pin sound is in keeping with the spot check's result."""
    kinds = [finding.kinds[0] for finding in spot.findings]
    if not kinds or kinds == [Kind.UNDECIDED]:
        return True
    return kinds == [Kind.WRONG_REFERENCES] and not walked.as_described


def _after_walk(subject: Subject, spot: ChipResult, walked: Walked | None) -> ChipResult:
    """A chip's result from its spot check and its walk. `walked` is None if most pins are wrong."""
    if walked is None:
        unexplained = plain(subject.label, Kind.UNEXPLAINED, "most of its pins are wrong")
        return ChipResult(spot.findings or [unexplained], every_pin_read=True)
    findings = list(walked.findings)
    if subject.references and not walked.as_described:
        # The walk has looked at every pin, but it too sees codes at half value as half the span.
        shifted = [
            causes
            for finding in spot.findings
            if finding.explanations[0] == (OTHER_REFERENCES,)
            for causes in finding.explanations
            if causes[0].kind == Kind.SHIFTED_BITS
        ]
        findings.insert(0, Finding(subject.label, [(OTHER_REFERENCES,), *shifted]))
    # Wrong pins account for whatever the first readings showed. Sound ones do not.
    return ChipResult(findings or spot.findings, walked.measured, every_pin_read=True)
