"""The sentences of the notices that `status` shows after a chip's state. No I/O, and no state.

The commands recognise some notices by their words, which `gammafs.notices` has for both sides.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path

from gammafs import notices
from gammafs.daemon.drivers.presets import PresetFiles
from gammafs.errors import Fault
from gammafs.stored_format import REFERENCE_KEYS, StoredTable, references_in_words

# Sentences by subject, in the order of `status`. None or "" withdraws a subject's notice.
NoticeTexts = Mapping[str, str | None]

WRITE_PROTECTED = "the chip ignores writes: WP is low or floating"


def of_stored_file(
    table: StoredTable | None, fault: Fault | None, references: Mapping[str, str]
) -> NoticeTexts:
    """The notices on a unit's stored codes. `references` are those that the chip has now."""
    texts: dict[str, str | None] = {"stored": None, "references": None}
    if fault:
        texts["stored"] = f"{fault}; it is kept, and not used"
    if table and _has_other_references(table, references):
        then = references_in_words(table.some_info(REFERENCE_KEYS))
        texts["references"] = (
            f"its codes were stored {notices.OTHER_REFERENCES}: {then}, "
            f"where it now has {references_in_words(references)}"
        )
    return texts


def of_presets(
    presets: PresetFiles, is_own: bool, references: Mapping[str, str], serial: str | None
) -> NoticeTexts:
    """The notices on a chip's presets. Those of another unit are withheld, and so get none."""
    other_references, other_unit, unusable = [], [], None
    if is_own:
        for name in sorted(presets.usable):
            table = presets.usable[name]
            if _has_other_references(table, references):
                other_references.append(name)
            if serial and (table.info or {}).get("SERIAL", serial) != serial:
                other_unit.append(name)
        unusable = "; ".join(
            f"{name} {notices.UNUSABLE_PRESET}: {fault}" for name, fault in presets.unusable.items()
        )
    unlisted = presets.listing_fault
    return {
        "presets' references": _naming(other_references, f"kept {notices.OTHER_REFERENCES}"),
        "presets' unit": _naming(other_unit, f"{notices.OTHER_UNIT} than {serial}"),
        "presets": unusable,
        "presets' folder": f"{notices.UNLISTED}: {unlisted}" if unlisted else None,
    }


def of_blank(is_blank: bool) -> NoticeTexts:
    """The notice that a chip has no calibration stored."""
    return {"blank": notices.BLANK if is_blank else None}


def of_eeprom(
    is_own: bool, has_presets: bool, copy_fault: Fault | None, is_torn: bool
) -> NoticeTexts:
    """The notices that only a chip with an EEPROM can have."""
    return {
        "panel": None if is_own else other_panel(has_presets),
        "copy": no_copy(copy_fault) if copy_fault else None,
        "torn": "its last store was cut short; store it again" if is_torn else None,
    }


def other_panel(has_presets: bool) -> str:
    text = f"{notices.OTHER_PANEL}: it started with other codes than this host knows"
    return f"{text}, so {notices.WITHHELD}" if has_presets else text


def no_copy(fault: Fault) -> str:
    return f"{notices.NO_COPY}: {fault}"


def stored_file_moved(path: Path) -> str:
    return f"an unusable stored file was moved to {path}"


def preset_file_moved(path: Path) -> str:
    return f"an unusable file was moved to {path}"


def earlier_presets_moved(path: Path) -> str:
    return f"the earlier unit's presets were moved to {path}"


def orphaned_files(paths: Iterable[Path]) -> str:
    return f"{notices.ORPHAN} {' or '.join(map(str, paths))}"


def moved_within_limits(channel_names: Iterable[str]) -> str:
    return f"{', '.join(channel_names)} moved to stay within limits"


def not_applied(step: str) -> str:
    return f"{step} not applied: {WRITE_PROTECTED}"


def refresh_failed(fault: Fault) -> str:
    return f"the last refresh failed: {fault}"


def claimed_by(holder: str) -> str:
    return f"claimed by {holder}"


def _has_other_references(table: StoredTable, references: Mapping[str, str]) -> bool:
    """Whether the table and the chip both have known references, and those differ."""
    noted = table.some_info(REFERENCE_KEYS)
    return bool(noted and references) and noted != references


def _naming(presets: list[str], words: str) -> str | None:
    return f"presets {words}: {' '.join(presets)}" if presets else None
