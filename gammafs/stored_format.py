"""A chip's codes as a file holds them, for stored codes and presets. No I/O.

docs/formats.md has the format. Releases up to 0.3.0 read it too, and pass over its `info`.
"""

import json
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
# What the label of a chip or a bus, or the name of a preset, may be.
LABEL = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")


class Damaged(Exception):
    """A file of codes cannot be used. The message follows the file's name, as in "is damaged"."""


@dataclass(frozen=True)
class StoredTable:
    """One chip's stored codes, or one of its presets."""

    part: str
    # Every channel's code, with VCOM last.
    codes: tuple[int, ...]
    # What is known of the store, as `eeprom_info` shows it. None if the file tells of no store.
    info: Mapping[str, str] | None = None

    def some_info(self, keys: Sequence[str]) -> dict[str, str]:
        """The entries of `info` that have one of these keys."""
        return {key: value for key, value in (self.info or {}).items() if key in keys}

    def encode(self) -> str:
        """The file's text: one line of JSON, with a checksum for the codes and one for `info`."""
        saved = {"version": VERSION, "part": self.part, "codes": self.codes}
        saved["crc32"] = _checksum(self.part, *self.codes)
        if self.info is not None:
            saved |= {"info": self.info, "info_crc32": _info_checksum(saved["crc32"], self.info)}
        return json.dumps(saved) + "\n"


def _checksum(*words: object) -> str:
    return f"{zlib.crc32(' '.join(map(str, words)).encode()):08x}"


def _info_checksum(codes_checksum: object, info: object) -> str:
    return _checksum(codes_checksum, json.dumps(info, sort_keys=True))


def decode(saved: Any) -> StoredTable:
    """The table in a file's parsed JSON. Raises Damaged if its codes cannot be used.

    Damaged `info` is left out, and costs no codes.
    """
    try:
        if saved["version"] != VERSION:
            raise Damaged("has a format version that this release cannot read")
        name, codes, info = saved["part"], tuple(saved["codes"]), saved.get("info")
        if saved["crc32"] != _checksum(name, *codes):
            raise Damaged("is damaged: its checksum is wrong")
        part = PARTS.get(name)
        info_is_sound = (
            isinstance(info, dict)
            and all(isinstance(value, str) for value in info.values())
            and saved.get("info_crc32") == _info_checksum(saved["crc32"], info)
        )
    except (ValueError, KeyError, TypeError, RecursionError):
        raise Damaged("is damaged") from None
    if not part:
        raise Damaged("is for another part")
    if len(codes) != part.channels or not all(
        type(code) is int and 0 <= code < part.steps for code in codes
    ):
        raise Damaged("is damaged: its codes do not fit the part")
    return StoredTable(name, codes, info if info_is_sound else None)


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
