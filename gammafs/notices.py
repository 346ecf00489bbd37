"""The keys in a chip's files `notices` and `health`, and the words of an older daemon's notices."""

import enum

# In `reads`: this kernel needs no private reads.
SENDFILE_IS_WHOLE = "this kernel's sendfile reads the whole value"

LOCKED = "its stored codes and presets are locked; root can write 0 to its eeprom_lock"


class Notice(enum.StrEnum):
    """The key of a notice. docs/files.md says what each one means."""

    BLANK = "blank"
    TORN = "torn"
    VOLATILE = "volatile"
    DAMAGED = "damaged"
    UNCONFIRMED = "unconfirmed"
    MOVED_ASIDE = "moved-aside"
    REFERENCES = "references"
    DEFAULT_LABEL = "default-label"
    ORPHAN = "orphan"
    DOUBT = "doubt"
    OTHER_PANEL = "other-panel"
    OTHER_BOARD = "other-board"
    NO_COPY = "no-copy"
    PRESETS_WITHHELD = "presets-withheld"
    PRESETS_UNUSABLE = "presets-unusable"
    PRESETS_UNLISTED = "presets-unlisted"
    PRESETS_REFERENCES = "presets-references"
    PRESETS_OTHER_UNIT = "presets-other-unit"
    LIMITS = "limits"
    CLAIM = "claim"
    REFRESH = "refresh"
    ROLLBACK = "rollback"
    INITIAL = "initial"
    POWERDOWN = "powerdown"


class Health(enum.StrEnum):
    """A word in the file `health`. docs/field.md says what each one means."""

    OK = "ok"
    WAITING = "waiting"
    FAILING = "failing"
    BLANK = "blank"
    TORN = "torn"
    UNKNOWN = "unknown"
    OTHER_PANEL = "other-panel"
    OTHER_BOARD = "other-board"
    CHANGED = "changed"
    MIXED = "mixed"
    REFERENCES = "references"
    POWERED_DOWN = "powered-down"


# Up to 0.4.0 there is no file `notices`, and the commands look for these words in `status`. So the
# daemon's sentences keep them, for a station of that age.
WORDS = {
    Notice.BLANK: "blank: no calibration is stored",
    Notice.REFERENCES: "stored under other references",
    Notice.DEFAULT_LABEL: "stored under a default label, which changes with the bus's path",
    Notice.ORPHAN: "nothing is stored for it, but no chip uses",
    Notice.OTHER_PANEL: "the chip may be another panel's",
    Notice.NO_COPY: "the chip is stored, but the host could not note whose codes those are",
    Notice.PRESETS_WITHHELD: "the earlier unit's presets are withheld",
    Notice.PRESETS_UNUSABLE: "cannot be used as a preset",
    Notice.PRESETS_UNLISTED: "its presets cannot be listed",
    Notice.PRESETS_REFERENCES: "kept under other references",
    Notice.PRESETS_OTHER_UNIT: "kept for another unit",
}


def recognised(detail: str) -> dict[str, str]:
    """The notices in a line of an older daemon's `status`, by the keys that they would have."""
    found: dict[str, str] = {}
    for sentence in detail.split("; ")[1:]:
        for key, words in WORDS.items():
            if words in sentence:
                found[key] = f"{found[key]}; {sentence}" if key in found else sentence
    return found
