"""Reads a spec file. docs/spec.md has its keys."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from gammafs.client.spec.model import KEYS, Spec
from gammafs.errors import BadInput
from gammafs.text import as_unicode, decode, nearest_name, quote, read_limited

TABLES = ("panel", "bench", "accept")
_MOST_BYTES = 1 << 16
# By its name in the file, each key's field.
_FIELDS = {"rms_error" if key == "tolerance" else key: key for key in KEYS}
_ESCAPES = {"\b": r"\b", "\t": r"\t", "\n": r"\n", "\f": r"\f", "\r": r"\r"}
# What text in another code page looks like, when it is read as Windows-1252.
_NOT_WESTERN = re.compile(r"[^\0-\xff]|[\x80-\xff]{4}|[\xa1-\xbf]{2}")
_OTHER_SPELLINGS = {"gray": "grey", "center": "centre", "target": "gamma"}


def read_spec(path: str | os.PathLike[str] | None) -> Spec:
    """Read the spec at `path`, or else at $GAMMAFS_SPEC. With neither, all keys are defaults."""
    name = os.environ.get("GAMMAFS_SPEC") if path is None else os.fspath(path)
    if not name:
        return Spec()
    data = _read(name)
    spec, top = Spec(path=name), _load(name, data)
    for table, keys in _lowered(top, name).items():
        if table not in TABLES or not isinstance(keys, Mapping):
            raise BadInput(f"{name}: {quote(table)}: {_mend(table, None)}")
        for key, value in _lowered(keys, f"{name}: [{table}]").items():
            if key not in _FIELDS or KEYS[_FIELDS[key]].metadata["table"] != table:
                raise BadInput(f"{name}: [{table}]: {quote(key)}: {_mend(key, table)}")
            origin = f"{name}: [{table}]: {key}"
            try:
                if key in ("meter", "show") and not (
                    isinstance(value, str) and value.isprintable()
                ):
                    raise BadInput(f"{origin}: give one line of text in quotes, not {quote(value)}")
                if isinstance(value, str) and _may_be_garbled(value, data):
                    raise BadInput(f"{origin}: its letters are in doubt; save the file as UTF-8")
                spec = spec.with_value(_FIELDS[key], value, origin)
            except BadInput as error:
                raise BadInput(f"{error}{_hint_of_escapes(value, data)}") from None
    return spec


def is_spec(path: Path) -> bool:
    """Whether a file has one of a spec's tables, which no config has."""
    try:
        tables = _load(str(path), _read(str(path))) if path.is_file() else {}
        return any(key.lower() in TABLES for key in tables)
    except BadInput:
        return False


def _read(name: str) -> bytes:
    return read_limited(name, _MOST_BYTES, "over 64 KiB, so not a spec")


def _hint_of_escapes(value: object, data: bytes) -> str:
    """Advice for a value in which a Windows path's backslashes have become control characters."""
    chars = dict.fromkeys(value if isinstance(value, str) else "")
    found = [_ESCAPES[char] for char in chars if char in _ESCAPES]
    found = [escape for escape in found if escape in decode(data)]
    if not found:
        return ""
    escapes = " and ".join(found) + (" are escapes" if len(found) > 1 else " is an escape")
    return f"; in double quotes, {escapes}, so put a text with backslashes in single quotes"


def _may_be_garbled(text: str, data: bytes) -> bool:
    """Whether a text of the spec may have other letters than those that the user typed.

    A name goes into the log. Outside Unicode, only a few Western accents in it can be trusted.
    """
    if text.isascii() or as_unicode(data) or b"\\u" in data.lower():
        return False
    has_utf8 = not data.decode(errors="ignore").isascii()
    foreign = [letter for letter in text if not letter.isascii()]
    return has_utf8 or bool(_NOT_WESTERN.search(text)) or 3 * len(foreign) > len(text)


def _load(name: str, data: bytes) -> dict[str, object]:
    # Not at the top, since the commands that set an output must start quickly without a spec.
    from gammafs.board.toml_text import parse_toml

    return parse_toml(decode(data), name)


def _lowered(table: Mapping[str, object], where: str) -> dict[str, object]:
    """The table with each key in its usual spelling, in lower case and with underscores."""
    lowered = {}
    for written, value in table.items():
        key = written.lower().replace("-", "_")
        if (key := _OTHER_SPELLINGS.get(key, key)) in lowered:
            raise BadInput(f"{where}: {quote(written)} is given twice; keep one")
        lowered[key] = value
    return lowered


def _mend(key: str, table: str | None) -> str:
    """What to write in place of a key that does not belong in this table, or above the tables."""
    if table is None and key in TABLES:
        return f"begin it with [{key}], in single brackets"
    if table is None and key in ("spi", "i2c"):
        return "this is a board's config, and no spec"
    if table is None and key not in _FIELDS:
        close = nearest_name(key, TABLES)
        mend = f"did you mean [{close}]?" if close else f"use {', '.join(TABLES)}"
        return f"unknown table; {mend}"
    homes = {name: KEYS[field].metadata["table"] for name, field in _FIELDS.items()}
    if key in homes:
        return f"it belongs under [{homes[key]}]"
    if close := "rms_error" if key == "tolerance" else nearest_name(key, homes):
        under = "" if homes[close] == table else f", under [{homes[close]}]"
        return f"unknown key; did you mean {close}{under}?"
    return f"unknown key; use {', '.join(name for name, home in homes.items() if home == table)}"
