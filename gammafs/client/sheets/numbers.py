"""Numbers in a sheet, with either decimal mark. One that could mean two things is refused."""

import math
import re
from collections.abc import Sequence
from functools import cached_property

from gammafs.client.sheets.sheet import Row, Sheet
from gammafs.errors import BadInput
from gammafs.text import quote

# The groups are the sign, the digits with their separators, the exponent and the unit.
_NUMBER = re.compile(r"([+-]?)([0-9.,' \u2019]{1,40}?)(e[+-]?[0-9]{1,3})? *(mv|v|%)?")
# Digits in groups of thousands, as in 1,234.5 or 1 234. The regex's group is the separator.
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,' \u2019])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")
# As 1,234 or 1.234, whose mark may be a decimal mark or a thousands separator.
_EITHER = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")
# A number that can mean only one thing, and that `float` reads as it is.
_SIMPLE = re.compile(r"[0-9]{1,12}(?:\.(?:[0-9]{1,2}|[0-9]{4,16}))?")
# What must be left once the thousands separators are out.
_PLAIN = re.compile(r"[0-9]++[.,]?[0-9]*|[.,][0-9]+")
_HEX = re.compile(r"0x([0-9a-f]{1,8})|([0-9a-f]{1,8})h")
# What may stand as the unit of decimal codes, such as "LSB", "10 bit", "0-1023" or nothing.
_DECIMAL_CODE_UNIT = re.compile(
    r"|codes?|dec|decimal|lsb|dac|raw|counts?|1[01][ -]?bits?|0 ?(-|to|\.\.) ?\d+"
)
# The roles of the columns that hold voltages.
_IN_VOLTS = ("volts", "min", "max")
_VOLTS_PER_UNIT = {"": 1.0, "v": 1.0, "volt": 1.0, "volts": 1.0, "mv": 0.001}


def _split(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(cell.lower().replace("\u2212", "-"))


def _without_rms(unit: str) -> str:
    return re.sub(r"[ ,]{0,3}(rms|dc)", "", unit[:100])


class Numbers:
    """Reads the cells of `columns`, which together show what the sheet's decimal mark is."""

    def __init__(self, sheet: Sheet, columns: Sequence[str]) -> None:
        self._sheet = sheet
        self._columns = columns
        self._volts_unit = _without_rms(sheet.units.get("volts", ""))
        if self._volts_unit not in _VOLTS_PER_UNIT:
            raise BadInput(f"{sheet.name}: voltages in {quote(self._volts_unit)}; use V or mV")

    def _unit(self, row: Row, after_number: str | None) -> str:
        """A voltage's unit: the one after the number, in its row's unit column, or in the title."""
        unit = after_number or row.get("unit") or self._volts_unit
        if unit not in _VOLTS_PER_UNIT and (unit := _without_rms(unit)) not in _VOLTS_PER_UNIT:
            raise row.error(f"a voltage in {quote(unit)}; use V or mV")
        return unit

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The decimal marks that the sheet uses, going by the cells that leave no doubt."""
        if not self._sheet.separator:
            return {"."}  # A workbook's numbers are not text.
        marks = set()
        for row in self._sheet.rows:
            for column in self._columns:
                cell = row.get(column)
                parts = _split(cell) if cell else None
                if parts and (cell_marks := re.findall("[.,]", parts[2])):
                    unit = parts[4] or row.get("unit") or self._volts_unit
                    in_volts = column in _IN_VOLTS and unit != "mv"
                    sure = in_volts or parts[3] or not _EITHER.fullmatch(parts[2])
                    if sure and cell_marks.count(cell_marks[-1]) == 1:
                        marks.add(cell_marks[-1])
        return marks or ({"."} if self._sheet.separator == "," else set())

    def _parse(self, row: Row, column: str, units: Sequence[str]) -> tuple[float, float, str]:
        """The value, the size of its last digit, and the unit written after it."""
        cell = row.get(column)
        if _SIMPLE.fullmatch(cell):
            return float(cell), 10.0 ** -len(cell.partition(".")[2]), ""
        if column in _IN_VOLTS and cell.startswith("(") and cell.endswith(")"):
            if re.fullmatch(r"\([1-9]\)", cell):
                raise row.error(f"{column} {quote(cell)} may be a note's mark; write {cell[1]}.0")
            cell = cell[1:-1]  # A datasheet's mark for a value that is not final.
        parts = _split(cell)
        if not parts or (parts[4] and parts[4] not in units):
            raise row.error(f"{column} {quote(cell)} is not a number" if cell else f"no {column}")
        digits, unit = parts[2].strip(), parts[4] or ""
        grouped = _GROUPED.fullmatch(digits)
        if either := _EITHER.fullmatch(digits):
            if parts[3] or (column in _IN_VOLTS and self._unit(row, unit) != "mv"):
                grouped = None  # No output is at thousands of volts.
            elif column == "code" and not digits.endswith("000"):
                pass  # No code has a fraction.
            elif len(self._decimal_marks) != 1 or column == "code":
                raise row.error(
                    f"{column} {quote(cell)} may have a decimal mark or a thousands separator; "
                    "write it without separators"
                )
            elif either[1] in self._decimal_marks:
                grouped = None
        if grouped:
            digits = digits.replace(grouped[1], "")
        if not _PLAIN.fullmatch(digits):
            raise row.error(f"{column} {quote(cell)} is not a number")
        digits, exponent = digits.replace(",", "."), parts[3] or "e0"
        value = float(parts[1] + digits + exponent)
        if not abs(value) < 1e15:
            raise row.error(f"{column} {quote(cell)} is too large")
        last_digit = 10.0 ** min(0, int(exponent[1:]) - len(digits.partition(".")[2]))
        return value, last_digit, unit

    def level(self, row: Row, column: str) -> tuple[float, bool]:
        """A measurement, and whether it has a percent sign."""
        value, _, unit = self._parse(row, column, ["%"])
        return value, bool(unit)

    def volts(self, row: Row, column: str = "volts") -> tuple[float, float]:
        """A voltage, and the size of its last digit."""
        value, last_digit, unit = self._parse(row, column, ["v", "mv"])
        scale = _VOLTS_PER_UNIT[self._unit(row, unit)]
        return value * scale, last_digit * scale

    def code(self, row: Row) -> int:
        """A row's code, which may be in decimal or in hex."""
        cell = row.get("code").lower()
        # A unit column beside both a code and volts is for the volts.
        unit = self._sheet.units["code"] or ("" if row.get("volts") else row.get("unit"))
        if unit in _VOLTS_PER_UNIT and "volts" in self._sheet.titles:
            unit = self._sheet.units["code"]
        in_hex = unit in ("h", "0x", "hex", "hexadecimal")
        if not in_hex and not _DECIMAL_CODE_UNIT.fullmatch(unit):
            raise BadInput(f"{self._sheet.name}: codes in {quote(unit)}; use decimal or hex")
        if match := _HEX.fullmatch(cell) or (in_hex and _HEX.fullmatch(cell + "h")):
            return int(match[1] or match[2], 16)
        if in_hex or (not cell.isdigit() and re.fullmatch(r"[0-9a-f]+", cell)):
            raise row.error(f"code {quote(row.get('code'))} is not clear; write hex as 0x1FF")
        value, _, _ = self._parse(row, "code", [])
        if value != math.floor(value):
            raise row.error(f"code {quote(cell)} is not a whole number")
        return int(value)
