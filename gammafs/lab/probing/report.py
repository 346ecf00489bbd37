"""A probe's results as a record, from which its report is printed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypedDict

from gammafs.client.tree import StatusLine
from gammafs.lab.probing.findings import INCONCLUSIVE, Kind
from gammafs.lab.probing.inspection import ChipResult
from gammafs.lab.probing.probe import VoltReading
from gammafs.lab.probing.subject import Subject
from gammafs.records import PinReading, ProbedChip, ProbeFinding


class ProbeSummary(TypedDict):
    """The keys of a ProbeRecord that come from the readings."""

    chips: list[ProbedChip]
    findings: list[ProbeFinding]
    warnings: list[str]
    readings: list[PinReading]


def summarise(
    lines: Sequence[StatusLine],
    buses: Sequence[Sequence[Subject]],
    results: Mapping[str, ChipResult],
    readings: Sequence[VoltReading],
    all_pins: bool,
) -> ProbeSummary:
    """Describe the chips of `lines` for the record. One without a result was not reached."""
    buses_by_label = {subject.label: bus for bus in buses for subject in bus}
    subjects = {subject.label: subject for bus in buses for subject in bus}
    chosen = {line.label for line in lines}
    chips: list[ProbedChip] = []
    findings: list[ProbeFinding] = []
    warnings = list(_slips(readings))
    for line in lines:
        subject, result = subjects.get(line.label), results.get(line.label)
        chip: ProbedChip = {
            "label": line.label,
            "part": line.part,
            "status": f"{line.state}: {line.detail}",
            "result": _outcome(result),
            "measured": None,
            "config": [],
        }
        chips.append(chip)
        if result:
            findings += [finding.as_record() for finding in result.findings]
        if subject:
            bus = buses_by_label[line.label]
            _add_description(chip, subject, bus)
        if subject and result:
            _add_measured_references(chip, subject, result)
            left_out = [other.label for other in bus if other.label not in chosen]
            warnings += _caveats(subject, result, left_out, all_pins)
    if readings and not all_pins:
        warnings.append("Two gamma pins of each chip were read; --all reads the others, and VCOM.")
    return {
        "chips": chips,
        "findings": findings,
        "warnings": warnings,
        "readings": [_reading(reading) for reading in readings],
    }


def _outcome(result: ChipResult | None) -> str:
    if result is None:
        return "unfinished"
    if not result.findings:
        return "passed"
    blamed = any(finding.kinds[0] not in INCONCLUSIVE for finding in result.findings)
    return "failed" if blamed else "inconclusive"


def _keyed(subject: Subject, references: tuple[float, float]) -> dict[str, float]:
    """Return the references under the config's keys for this part."""
    low, high = references
    return {"refh": high, "refl": low} if subject.part.bus == "spi" else {"refin": high}


def _add_description(chip: ProbedChip, subject: Subject, bus: Sequence[Subject]) -> None:
    """Add what the config says of a chip to its entry."""
    allowed = zip(subject.names, subject.device.allowed, strict=True)
    chip["bus"] = [other.label for other in bus]
    chip["references"] = _keyed(subject, subject.references) if subject.references else None
    chip["order"] = subject.device.order
    chip["limits"] = {
        name: [codes[0], codes[-1]] for name, codes in allowed if len(codes) < subject.part.steps
    }


def _add_measured_references(chip: ProbedChip, subject: Subject, result: ChipResult) -> None:
    """Add a chip's measured references to its entry, and config lines if it needs new ones."""
    measured = result.measured
    if not measured:
        return
    volts = _keyed(subject, measured.references)
    rounded = {key: round(value, 3) for key, value in volts.items()}
    chip["measured"] = {**rounded, "within": round(measured.within_volts, 2)}
    wrong = any(Kind.WRONG_REFERENCES in finding.kinds for finding in result.findings)
    if (wrong or not subject.references) and subject.allows(*measured):
        least, most = subject.part.reference_volts
        chip["config"] = [f"{key} = {min(max(v, least), most):.2f}" for key, v in volts.items()]


def _caveats(
    subject: Subject, result: ChipResult, left_out: Sequence[str], all_pins: bool
) -> Iterator[str]:
    """Yield a warning for each thing that the probe of a chip has left unchecked."""
    label = subject.label
    if result.measured and not subject.references:
        top = "REFH" if subject.part.bus == "spi" else "REFIN"
        yield (
            f"{label} has no references in its description, so they were measured and not checked; "
            f"read {top} (pin {subject.part.package.number(top)}) before you use them."
        )
    if left_out and result.findings:
        yield f"{label} shares its bus with {', '.join(left_out)}; probe them together."
    if all_pins and not result.every_pin_read:
        yield f"{label}'s other pins were not read; mend what was found, and probe again."
    if skipped := [name for n, name in enumerate(subject.names) if n not in subject.channels]:
        yield f"{label}'s {', '.join(skipped)} went unchecked, as asked."


def after_short(subject: Subject, bridged: Sequence[int], table: Sequence[int]) -> str:
    """Say how the shorted channels `bridged` are left. `table` has the codes after the rollback."""
    codes = [str(table[channel]) for channel in bridged]
    pins = " and ".join(subject.names[channel] for channel in bridged)
    how = f"level, at code {codes[0]}"
    if len(set(codes)) > 1:
        how = f"as near as their limits allow, at codes {' and '.join(codes)}"
    return f"The short ended the run. {subject.label}'s {pins} are left {how}."


def _slips(readings: Sequence[VoltReading]) -> Iterator[str]:
    """Yield the warnings about readings that came out otherwise when they were taken again."""
    if stale := sum(reading.stale for reading in readings):
        yield (
            f"The voltmeter answered with the reading before in {stale} of {len(readings)} "
            "readings, which were taken again. Raise --settle, or have it drop its first reply."
        )
    for reading in readings:
        if reading.slipped and not reading.stale:
            subject = reading.subject
            yield (
                f"{subject.label} {subject.pin(reading.channel)} read {reading.volts:g} V, and "
                "otherwise when read again. That was taken for a slip; a bad joint does it too."
            )


def _reading(reading: VoltReading) -> PinReading:
    subject = reading.subject
    name = subject.names[reading.channel]
    return {
        "chip": subject.label,
        "channel": name,
        "pin": subject.part.package.number(name),
        "code": reading.code,
        "table": reading.table,
        "expected_volts": reading.expected_volts,
        "volts": reading.volts,
        "slipped": reading.slipped,
    }
