"""Reads the codes in a unit's record, or in a file of the daemon's state folder, as a profile."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gammafs import stored_format
from gammafs.client.tree import Device, Tree
from gammafs.errors import BadInput
from gammafs.parts import PARTS
from gammafs.text import decode, one_line, quote

RECORD_VERSION = 1
_IN_A_RECORD = re.compile(r'"command": *"calibrate"')
# How a line of JSON can begin. One that holds a bare value has nothing else.
_JSON_LINE = re.compile(r'\s*+(?:[{"]|(?:[][}]++|[-+.0-9eE]*+|null|true|false),?\s*+$)')
_MOST_REASON_CHARS = 200


@dataclass(frozen=True)
class KeptChip:
    """One chip's codes, as a record or a file of stored codes has them."""

    label: str
    part: str
    codes: Sequence[int]
    # By their keys in `eeprom_info`. It is empty if the file does not give them.
    references: Mapping[str, str]

    def other_references(self, device: Device) -> str | None:
        """Words for a warning, if the chip has other references than these codes were made for."""
        if not self.references or device.step_volts is None:
            return None
        part = PARTS[device.part]
        references = stored_format.reference_info(part, device.volts(0), device.volts(part.steps))
        kept = stored_format.references_in_words(self.references)
        present = stored_format.references_in_words(references)
        return None if kept == present else f"made for {kept}, and {device.label} has {present}"


@dataclass(frozen=True)
class KeptCodes:
    """The codes in a record or a stored file. `name` is the file's, and `serial` the unit's."""

    name: str
    chips: Sequence[KeptChip]
    serial: str | None
    simulated: bool = False


def parse_record(name: str, text: str) -> Any:
    """Parse a record or stored codes. If other text is mixed in, the BadInput names that line."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        problem = f"not JSON ({str(error)[:80]})" if text.strip() else "the file is empty"
    if _IN_A_RECORD.search(text):
        _refuse_other_lines(
            name, text, "the record", "keep standard error out of the file: no 2>&1"
        )
    elif '"crc32"' in text:
        _refuse_other_lines(name, text, "the stored codes", "keep remarks in another file")
        raise BadInput(f"{name}: {problem}; give the file as the daemon wrote it")
    raise BadInput(f"{name}: {problem}; give what 'calibrate --json' printed")


def _refuse_other_lines(name: str, text: str, what: str, advice: str) -> None:
    """Raise BadInput for the first line that cannot be JSON. `what` is what the file holds."""
    for number, line in enumerate(text.split("\n"), 1):
        if not _JSON_LINE.match(line):
            raise BadInput(
                f"{name}: line {number} is no part of {what}: {quote(line)}; delete such lines, "
                f"and {advice}"
            )


def check_passed(name: str, record: Any, consequence: str) -> None:
    """Raise BadInput unless this is the record of a unit that passed `calibrate`.

    `consequence` follows "that unit did not pass" in the message.
    """
    if not isinstance(record, Mapping) or record.get("command") != "calibrate":
        raise BadInput(f"{name}: not a record of 'gammafs calibrate --json'")
    if record.get("version") != RECORD_VERSION:
        raise BadInput(
            f"{name}: its version is {quote(record.get('version'))}, and this gammafs reads "
            f"version {RECORD_VERSION}"
        )
    if record.get("verdict") != "PASS":
        error = record.get("error")
        why = f": {one_line(error[:_MOST_REASON_CHARS])}" if isinstance(error, str) else ""
        raise BadInput(f"{name}: that unit did not pass, {consequence}{why}")


def read_kept_codes(name: str, data: bytes) -> KeptCodes | None:
    """The codes in a record or a stored file, or None for any other file, which may be a table."""
    if b"{" not in data or data.startswith(b"PK"):
        return None
    text = decode(data)
    if not (re.match(r'\s*+\{\s*+"', text) or _IN_A_RECORD.search(text)):
        return None
    saved = parse_record(name, text)
    if isinstance(saved, dict) and "crc32" in saved:
        return _of_stored_file(name, saved)
    return _of_record(name, saved)


def _of_stored_file(name: str, saved: dict[str, Any]) -> KeptCodes:
    """The codes in a chip's file of stored codes, or in a preset. The path gives the label."""
    try:
        table = stored_format.decode(saved)
    except stored_format.Damaged as damage:
        raise BadInput(f"{name} {damage}") from None
    path = Path(name)
    label = path.parent.stem if path.parent.suffix == ".presets" else path.stem
    chip = KeptChip(label, table.part, table.codes, table.some_info(stored_format.REFERENCE_KEYS))
    return KeptCodes(name, [chip], (table.info or {}).get("SERIAL"))


def _of_record(name: str, saved: Any) -> KeptCodes:
    check_passed(name, saved, "so its codes are not to be used")
    try:
        chips = [
            _kept_chip(chip, saved["codes"][chip["label"]]) for chip in saved["wiring"]["chips"]
        ]
        if not 1 <= len(chips) <= 2:
            raise ValueError
    except (LookupError, TypeError, ValueError, OverflowError):
        raise BadInput(f"{name}: damaged: its codes do not fit the chips in its wiring") from None
    serial = saved["serial"].strip() if isinstance(saved.get("serial"), str) else None
    return KeptCodes(name, chips, serial, saved.get("simulated_meter") is True)


def _kept_chip(entry: Mapping[str, Any], codes: Sequence[Any]) -> KeptChip:
    """One chip of a record, from its entry in `wiring` and its codes."""
    part = PARTS[entry["part"]]
    is_whole = all(type(code) in (int, float) and code == int(code) for code in codes)
    if not is_whole or len(codes) != part.channels:
        raise ValueError
    references = stored_format.reference_info(part, *entry["references"])
    return KeptChip(entry["label"], part.name, list(map(int, codes)), references)


def place(
    kept: KeptCodes, tree: Tree, given: Sequence[Device], panel: Sequence[str]
) -> dict[Device, KeptChip]:
    """Which chip gets each table: those `given`, or else those of the file's own labels.

    A file whose labels this board lacks goes to the spec's `panel`, or to the only chips that fit.
    """
    if kept.simulated and not tree.simulated:
        raise BadInput(f"{kept.name} is of a simulated panel, and these chips are real")
    by_label = {chip.label.lower(): chip for chip in kept.chips}
    devices = given
    if not devices and all(map(tree.is_chip, by_label)):
        devices = tree.devices([chip.label for chip in kept.chips])
    elif not devices:
        lines = map(tree.line, panel) if panel else tree.chips()
        parts = {chip.part for chip in kept.chips}
        fitting = [line.label for line in lines if line.part in parts]
        devices = tree.devices(fitting or panel) if fitting or panel else []
    if devices and all(device.label.lower() in by_label for device in devices):
        chips = {device: by_label[device.label.lower()] for device in devices}
    elif len(devices) == len(kept.chips):
        chips = dict(zip(devices, kept.chips, strict=True))
    else:
        wanted = " and ".join(f"an {chip.part}" for chip in kept.chips)
        if not devices:
            raise BadInput(f"{kept.name} is for another part: {wanted}, which this board lacks")
        raise BadInput(f"{kept.name} is for {wanted}; name each such chip with --device")
    for device, chip in chips.items():
        if device.part != chip.part:
            raise BadInput(
                f"{kept.name} is for another part: an {chip.part}, and {device.label} is an "
                f"{device.part}"
            )
    return chips
