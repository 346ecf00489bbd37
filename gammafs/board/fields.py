"""Typed access to one table of a description, with errors that name the place and the mend."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction

from gammafs.errors import BadInput
from gammafs.stored_format import LABEL
from gammafs.text import nearest_name, quote

_INTEGER = re.compile(r"0x[0-9a-f]{1,8}|[0-9]{1,10}", re.IGNORECASE)
_DECIMAL = re.compile(r"[0-9]{1,10}(\.[0-9]{1,12})?")
_LONGEST_TEXT = 4096
_FLAGS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


class Fields:
    """The keys of one table, matched in any case. `where` names the table in every error.

    Numbers may be strings, which is all that udev has. Most methods look a key's value up and check
    it. Those that begin with `as_` check a value that they are given.
    """

    def __init__(self, where: str, table: object) -> None:
        self.where = where
        if not isinstance(table, Mapping):
            raise BadInput(f"{where}: expected a table of keys, found {quote(table)}")
        self.values: dict[str, object] = {}
        for key, value in table.items():
            if key.lower() in self.values:
                raise self.error(key, "is given twice; keep one")
            self.values[key.lower()] = value

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, key: str, problem: str) -> BadInput:
        """The error to raise for a problem with this key."""
        return BadInput(f"{self.where}: {key[:100]}: {problem}")

    def allow_only(self, known: Iterable[str]) -> None:
        """Refuse any key that is not in `known`, and suggest the nearest."""
        known = list(known)
        for key in self.values:
            if key not in known:
                close = nearest_name(key, known)
                mend = f"did you mean {close}?" if close else f"use {', '.join(known)}"
                raise self.error(quote(key), f"unknown key; {mend}")

    def text(self, key: str) -> str | None:
        """One line of printable text, or None if the key is absent."""
        value = self.values.get(key)
        if isinstance(value, str) and len(value) > _LONGEST_TEXT:
            raise self.error(key, f"is over the limit of {_LONGEST_TEXT} characters")
        if value is None or (isinstance(value, str) and value.strip() and value.isprintable()):
            return value
        raise self.error(key, f"expected one line of text in quotes, found {quote(value)}")

    def label(self) -> str | None:
        label = self.text("label")
        if label is not None and not LABEL.fullmatch(label):
            raise self.error(
                "label",
                f"{quote(label)} is not allowed; use up to 64 letters, digits, '_', '.' and '-', "
                "starting with a letter or digit",
            )
        return label

    def choice(self, key: str, choices: Sequence[str]) -> str | None:
        """One of `choices`, in any case and with _ for -, or None if the key is absent."""
        value = self.text(key)
        if value is None:
            return None
        chosen = value.strip().lower().replace("_", "-")
        if chosen not in choices:
            raise self.error(key, f"{quote(value)} is unknown; use {' or '.join(choices)}")
        return chosen

    def flag(self, key: str, default: bool) -> bool:
        value = self.values.get(key, default)
        if str(value).lower() not in _FLAGS:
            raise self.error(key, f"expected true or false, found {quote(value)}")
        return _FLAGS[str(value).lower()]

    def integer(self, key: str, low: int, high: int) -> int | None:
        return self.as_integer(key, self.values[key], low, high) if key in self else None

    def as_integer(self, key: str, value: object, low: int, high: int) -> int:
        if isinstance(value, str) and _INTEGER.fullmatch(value):
            value = int(value, 16 if "x" in value.lower() else 10)
        elif isinstance(value, float) and value.is_integer():
            value = int(value)
        if type(value) is not int or not low <= value <= high:
            raise self.error(
                key, f"expected a whole number from {low} to {high}, found {quote(value)}"
            )
        return value

    def as_number(self, key: str, value: object) -> Fraction:
        if isinstance(value, str) and _DECIMAL.fullmatch(value):
            return Fraction(value)
        if type(value) is int or (isinstance(value, float) and math.isfinite(value)):
            # Through its digits, so that 13.1 is exactly what was typed.
            return Fraction(repr(value))
        mend = ", with no unit and no comma" if isinstance(value, str) else ""
        raise self.error(key, f"expected a plain number such as 7.5{mend}, found {quote(value)}")

    def as_volts(self, key: str, value: object, low: float, high: float) -> Fraction:
        volts = self.as_number(key, value)
        if low <= volts <= high:
            return volts
        mend = "give it in volts"
        if high < volts <= high * 1000 and volts >= 500:
            mend = f"that looks like millivolts, so write {float(volts / 1000):g}"
        raise self.error(key, f"{quote(value)} is outside {low:g} to {high:g} V; {mend}")

    def array(self, key: str) -> list[object] | None:
        value = self.values.get(key)
        if value is None or isinstance(value, list):
            return value
        raise self.error(key, f"expected a list in [ ], found {quote(value)}")
