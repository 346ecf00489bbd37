"""The sentences of a chip's notices, which `status` and `notices` show. No I/O, and no state."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from gammafs.daemon.drivers.isl76534_identity import Owner
from gammafs.daemon.drivers.presets import Presets
from gammafs.daemon.drivers.store_info import has_other_references
from gammafs.daemon.state.stored import ChipFiles, Slot
from gammafs.errors import Fault
from gammafs.notices import WORDS, Notice
from gammafs.stored_format import REFERENCE_KEYS, references_in_words

# Sentences by key, in the order of `status`. None withdraws a notice.
NoticeTexts = Mapping[Notice, str | None]

WRITE_PROTECTED = "the chip ignores writes: WP is low or floating"
VOLATILE = "the state folder is in RAM, so a power cut loses whatever is stored there"
CHANGED_IN_STORE = "the chip's codes changed by themselves as the store began; nothing was stored"
TORN = "its last store was cut short, so write its codes again, and then store them"
OTHER_BOARD = "its codes were stored on another main board, so they may be another unit's"
REMAINS_OF_A_STORE = "the chip holds what a store that was cut short left; write its codes again"

_MOST_ORPHANS_NAMED = 3


def of_files(files: ChipFiles, is_own: bool, references: Mapping[str, str]) -> NoticeTexts:
    """The notices on a chip's files. `references` are those that the chip has now."""
    other_references = None
    if is_own and files.table and has_other_references(files.table, references):
        then = references_in_words(files.table.some_info(REFERENCE_KEYS))
        other_references = (
            f"its codes were {WORDS[Notice.REFERENCES]}: {then}, "
            f"where it now has {references_in_words(references)}"
        )
    unlisted = files.listing_problem
    return {
        Notice.VOLATILE: VOLATILE if files.is_volatile else None,
        Notice.DAMAGED: files.problem and f"{files.problem}; it is kept, and not used",
        Notice.UNCONFIRMED: files.doubt and f"its files may be lost at a power cut: {files.doubt}",
        Notice.REFERENCES: other_references,
        Notice.PRESETS_UNLISTED: unlisted and f"{WORDS[Notice.PRESETS_UNLISTED]}: {unlisted}",
    }


def of_presets(
    presets: Presets, is_own: bool, references: Mapping[str, str], serial: str | None
) -> NoticeTexts:
    """The notices on a chip's presets. Those of another unit are withheld, and so get none."""
    other_references, other_unit, unusable = [], [], []
    if is_own:
        for name, table in sorted(presets.usable.items()):
            if has_other_references(table, references):
                other_references.append(name)
            if serial and (table.info or {}).get("SERIAL", serial) != serial:
                other_unit.append(name)
        words = WORDS[Notice.PRESETS_UNUSABLE]
        unusable = [f"{name} {words}: {fault}" for name, fault in presets.unusable.items()]
    other_unit_words = f"{WORDS[Notice.PRESETS_OTHER_UNIT]} than {serial}"
    return {
        Notice.PRESETS_REFERENCES: _naming(other_references, WORDS[Notice.PRESETS_REFERENCES]),
        Notice.PRESETS_OTHER_UNIT: _naming(other_unit, other_unit_words),
        Notice.PRESETS_UNUSABLE: "; ".join(unusable) or None,
    }


def of_blank(is_blank: bool, is_torn: bool) -> NoticeTexts:
    """The notices that a chip has no calibration stored."""
    return {
        Notice.TORN: TORN if is_torn else None,
        Notice.BLANK: WORDS[Notice.BLANK] if is_blank else None,
    }


def of_label(is_default: bool, is_filed: bool, orphans: Sequence[Path]) -> NoticeTexts:
    """The notices that a change of label may part, or has parted, a chip from its stored codes."""
    named = " or ".join(map(str, orphans[:_MOST_ORPHANS_NAMED]))
    return {
        Notice.DEFAULT_LABEL: WORDS[Notice.DEFAULT_LABEL] if is_default and is_filed else None,
        Notice.ORPHAN: f"{WORDS[Notice.ORPHAN]} {named}" if orphans and not is_filed else None,
    }


def of_eeprom(owner: Owner, has_presets: bool, copy_fault: Fault | None) -> NoticeTexts:
    """The notices that only a chip with an EEPROM can have."""
    another = WORDS[Notice.OTHER_PANEL]
    doubt = f"{another}: it was found with codes that this host did not give it"
    other_panel = f"{another}: a recall has shown other codes than this host last stored"
    is_withholding = has_presets and owner is not Owner.OWN
    return {
        Notice.DOUBT: doubt if owner is Owner.IN_DOUBT else None,
        Notice.OTHER_PANEL: other_panel if owner is Owner.OTHER else None,
        Notice.PRESETS_WITHHELD: WORDS[Notice.PRESETS_WITHHELD] if is_withholding else None,
        Notice.NO_COPY: no_copy(copy_fault) if copy_fault else None,
    }


def no_copy(fault: Fault) -> str:
    return f"{WORDS[Notice.NO_COPY]}: {fault}"


def file_moved(slot: Slot, path: Path) -> str:
    return f"an unusable {'file' if slot.preset else 'stored file'} was moved to {path}"


def earlier_presets_moved(path: Path) -> str:
    return f"the earlier unit's presets were moved to {path}"


def moved_within_limits(channel_names: Iterable[str]) -> str:
    return f"{', '.join(channel_names)} moved to stay within limits"


def not_applied(step: Notice) -> str:
    what = "initial codes" if step is Notice.INITIAL else step
    return f"{what} not applied: {WRITE_PROTECTED}"


def refresh_failed(fault: Fault) -> str:
    return f"the last refresh failed: {fault}"


def claimed_by(holder: str) -> str:
    return f"claimed by {holder}"


def _naming(presets: list[str], words: str) -> str | None:
    return f"presets {words}: {' '.join(presets)}" if presets else None
