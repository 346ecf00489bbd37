"""A probe's results as a record, from which its report is printed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from gammafs.client.tree import StatusLine
from gammafs.lab.probing.findings import INCONCLUSIVE, Kind
from gammafs.lab.probing.inspection import ChipResult
from gammafs.lab.probing.probe import VoltReading
from gammafs.lab.probing.subject import Subject


def summarise(
    lines: Sequence[StatusLine],
    buses: Sequence[Sequence[Subject]],
    results: Mapping[str, ChipResult],
    readings: Sequence[VoltReading],
    all_pins: bool,
) -> dict[str, Any]:
    """A chip that has no result is one that the run did not get to."""
    buses_by_label = {subject.label: bus for bus in buses for subject in bus}
    subjects = {subject.label: subject for bus in buses for subject in bus}
    chosen = {line.label for line in lines}
    chips, findings, warnings = [], [], list(_slips(readings))
    for line in lines:
        subject, result = subjects.get(line.label), results.get(line.label)
        chip: dict[str, Any] = {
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
            chip |= _description(subject, bus)
        if subject and result:
            chip |= _references(subject, result)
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
    low, high = references
    return {"refh": high, "refl": low} if subject.part.bus == "spi" else {"refin": high}


def _description(subject: Subject, bus: Sequence[Subject]) -> dict[str, Any]:
    limits = zip(subject.names, subject.device.allowed, strict=True)
    return {
        "bus": [other.label for other in bus],
        "references": subject.references and _keyed(subject, subject.references),
        "order": subject.device.order,
        "limits": {
            name: [codes[0], codes[-1]] for name, codes in limits if len(codes) < subject.part.steps
        },
    }


def _references(subject: Subject, result: ChipResult) -> dict[str, Any]:
    if not (measured := result.measured):
        return {}
    volts = _keyed(subject, measured.references)
    within = round(measured.within_volts, 2)
    config = []
    wrong = any(Kind.WRONG_REFERENCES in finding.kinds for finding in result.findings)
    if (wrong or not subject.references) and subject.allows(*measured):
        least, most = subject.part.reference_volts
        config = [f"{key} = {min(max(v, least), most):.2f}" for key, v in volts.items()]
    rounded = {key: round(value, 3) for key, value in volts.items()}
    return {"measured": {**rounded, "within": within}, "config": config}


def _caveats(
    subject: Subject, result: ChipResult, left_out: Sequence[str], all_pins: bool
) -> Iterator[str]:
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
    """`table` is what the rollback has left."""
    codes = [str(table[channel]) for channel in bridged]
    pins = " and ".join(subject.names[channel] for channel in bridged)
    how = f"level, at code {codes[0]}"
    if len(set(codes)) > 1:
        how = f"as near as their limits allow, at codes {' and '.join(codes)}"
    return f"The short ended the run. {subject.label}'s {pins} are left {how}."


def _slips(readings: Sequence[VoltReading]) -> Iterator[str]:
    if stale := sum(reading._stale for reading in readings):
        yield (
            f"The voltmeter answered with the reading before in {stale} of {len(readings)} "
            "readings, which were taken again. Raise --settle, or have it drop its first reply."
        )
    for reading in readings:
        if reading.slipped and not reading._stale:
            subject = reading.subject
            yield (
                f"{subject.label} {subject.pin(reading.channel)} read {reading.volts:g} V, and "
                "otherwise when read again. That was taken for a slip; a bad joint does it too."
            )


def _reading(reading: VoltReading) -> dict[str, Any]:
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
