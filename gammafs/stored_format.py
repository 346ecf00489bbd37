"""A chip's codes as a file holds them, for stored codes and presets. No I/O.

docs/formats.md has the format. Earlier releases read it too, and pass over the keys that they lack.

The sections `info` and `notes` each have a checksum, in `info_crc32` and `notes_crc32`, so that
damage to one costs no codes.
"""

import json
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from gammafs.parts import PARTS, Part
from gammafs.text import quote

VERSION = 1
MOST_PRESETS = 32
NO_PRESET = "none"
# The keys of `info` that name the unit, and those that give its references.
NAME_KEYS = ("SERIAL", "PANEL")
REFERENCE_KEYS = ("REFL", "REFH", "REFIN")
MOST_NAME_CHARS = 100
# A computer without a clock starts at 1970, or at 2000. No time before this year is believed.
FIRST_YEAR = 2025
# What the label of a chip or a bus, or the name of a preset, may be.
LABEL = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")

# Every channel's code, with VCOM last.
Codes = tuple[int, ...]


class Damaged(Exception):
    """A file of codes cannot be used. The message follows the file's name, as in "is damaged"."""


@dataclass(frozen=True)
class Notes:
    """What the daemon notes in a file for its own use."""

    # The codes of each store of an EEPROM that was begun since the last one that ended well.
    begun: tuple[Codes, ...] = ()
    # Whether a store of this chip was cut short, whatever codes the chip has.
    is_torn: bool = False
    # Whether another chip was given codes that these files know, and may keep them in a reboot.
    is_imitated: bool = False
    # For a file in RAM, the boot that wrote it.
    boot: str = ""
    # For one of several files that were replaced as one: a number that they share, and the first.
    store: str = ""
    leader: str = ""
    # For an SPI part, the `board_mark` of the main board that stored it.
    board: str = ""
    # The names of the unit whose place this chip took, and the folder that has its presets.
    earlier_names: Mapping[str, str] = field(default_factory=dict)
    earlier_presets: str = ""


@dataclass(frozen=True)
class StoredTable:
    """One chip's stored codes, or one of its presets."""

    part: str
    codes: Codes
    # What is known of the store, as `eeprom_info` shows it. None if the file tells of no store.
    info: Mapping[str, str] | None = None
    notes: Notes = field(default_factory=Notes)

    def noting(self, **changes: Any) -> "StoredTable":
        """This table with some of its notes changed."""
        return replace(self, notes=replace(self.notes, **changes))

    def some_info(self, keys: Sequence[str]) -> dict[str, str]:
        """The entries of `info` that have one of these keys."""
        return {key: value for key, value in (self.info or {}).items() if key in keys}

    def encode(self) -> str:
        """The file's text: one line of JSON, with checksums for the codes and each section."""
        saved = {"version": VERSION, "part": self.part, "codes": self.codes}
        saved["crc32"] = _checksum(self.part, *self.codes)
        if self.info is not None:
            saved |= {"info": self.info, "info_crc32": _section_checksum(saved["crc32"], self.info)}
        if notes := {key: value for key, value in vars(self.notes).items() if value}:
            saved |= {"notes": notes, "notes_crc32": _section_checksum(saved["crc32"], notes)}
        return json.dumps(saved) + "\n"


def _checksum(*words: object) -> str:
    return f"{zlib.crc32(' '.join(map(str, words)).encode()):08x}"


def _section_checksum(codes_checksum: object, section: object) -> str:
    return _checksum(codes_checksum, json.dumps(section, sort_keys=True))


def _section(saved: Any, key: str) -> dict[str, Any] | None:
    """A file's `info` or `notes`, or None if that is missing or damaged."""
    section = saved.get(key)
    is_sound = saved.get(f"{key}_crc32") == _section_checksum(saved["crc32"], section)
    return dict(section) if is_sound and isinstance(section, dict) else None


def _decode_notes(saved: Any, info: dict[str, str]) -> Notes:
    """A file's notes. Release 0.4.0 kept its unfinished stores in `info`, which loses them here."""
    section = _section(saved, "notes") or {}
    notes = {key.name: section[key.name] for key in fields(Notes) if key.name in section}
    unfinished = [table.split() for table in info.pop("UNFINISHED", "").split(",") if table]
    begun = tuple(tuple(map(int, table)) for table in notes.pop("begun", unfinished))
    return Notes(begun, **notes)


def decode(saved: Any) -> StoredTable:
    """The table in a file's parsed JSON. Raises Damaged if its codes cannot be used.

    A damaged `info` or `notes` is left out, and costs no codes.
    """
    try:
        if saved["version"] != VERSION:
            raise Damaged("has a format version that this release cannot read")
        name, codes, info = saved["part"], tuple(saved["codes"]), _section(saved, "info")
        if saved["crc32"] != _checksum(name, *codes):
            raise Damaged("is damaged: its checksum is wrong")
        part = PARTS.get(name)
        if info and not all(isinstance(value, str) for value in info.values()):
            info = None
        notes = _decode_notes(saved, info or {})
    except (ValueError, KeyError, TypeError, RecursionError):
        raise Damaged("is damaged") from None
    if not part:
        raise Damaged("is for another part")
    if len(codes) != part.channels or not all(
        type(code) is int and 0 <= code < part.steps for code in codes
    ):
        raise Damaged("is damaged: its codes do not fit the part")
    return StoredTable(name, codes, info, notes)


def reference_info(part: Part, low_volts: float, high_volts: float) -> dict[str, str]:
    """The references under the config's names, in volts, to a tenth of a millivolt."""
    low, high = (f"{round(volts, 4):g}" for volts in (low_volts, high_volts))
    return {"REFL": low, "REFH": high} if part.bus == "spi" else {"REFIN": high}


def references_in_words(info: Mapping[str, str]) -> str:
    """The result of `reference_info` for a message, as in "REFL 2 V and REFH 13 V"."""
    return " and ".join(f"{key} {volts} V" for key, volts in info.items())


def preset_name_problem(name: str) -> str | None:
    """Why a preset cannot have this name, or None if it can."""
    if name.lower() == NO_PRESET:
        return f"a preset cannot be called {name}, which stands for no preset"
    if not LABEL.fullmatch(name):
        return (
            f"{quote(name)} is no name for a preset; use up to 64 letters, digits, dots, dashes "
            "and underscores, and begin with a letter or a digit"
        )
    return None


def unit_name_problem(text: str) -> str | None:
    """Why this text cannot be a serial number or a panel's name, or None if it can."""
    if text.strip() and text.isprintable() and len(text) <= MOST_NAME_CHARS:
        return None
    return f"give 1 to {MOST_NAME_CHARS} printable characters, not {quote(text)}"
