"""Reads a meter's export: luminance or transmission, against volts or against grey level."""

import re
from dataclasses import dataclass, replace

import numpy as np

from gammafs.client.sheets import columns
from gammafs.client.sheets.columns import Header, Title
from gammafs.client.sheets.numbers import Numbers
from gammafs.client.sheets.sheet import Picks, Row, Sheet, find_table, read_bytes
from gammafs.errors import BadInput
from gammafs.lab.curves.grey_files import notes_on_percent, notes_on_video_range, read_grey_file
from gammafs.lab.curves.titles import (
    CANDELAS_PER_UNIT,
    GREYS_IN_PERCENT,
    NOT_LIGHT,
    ROLES,
    TRANSMISSION,
)
from gammafs.lab.maths.fit import Floats
from gammafs.text import quote

# No part swings further than this, so a larger number is in another unit.
_MAX_VOLTS = 19.0


@dataclass(frozen=True)
class Measurements:
    """A panel's table of readings, against volts or against grey level."""

    sheet: Sheet
    # Each row's volts or grey level, and its reading.
    drive: Floats
    levels: Floats
    # What turns a reading into cd/m², if it is a luminance.
    candelas: float | None

    @property
    def by_grey(self) -> bool:
        return "grey" in self.sheet.titles


def read_measurements(path: str, picks: Picks | None = None, white: int = 255) -> Measurements:
    """Read a panel's measurements from a text table, a workbook, a .ti3 or a .lut.

    `white` is the highest grey level, for a file that has its greys in percent or as fractions.
    """
    name, data = read_bytes(path)
    picks = picks or Picks()
    if not (greys := read_grey_file(name, data, white)):
        return _read_table(name, data, picks, white)
    if picks != Picks():
        raise BadInput(f"{name}: this format has fixed columns; leave --column and --sheet out")
    rows, drives, levels = zip(*greys.readings, strict=True)
    sheet = Sheet(name, " ", dict.fromkeys(greys.titles, ""), rows, greys.titles, greys.notes)
    return Measurements(sheet, np.array(drives, float), np.array(levels), greys.candelas)


def _read_table(file_name: str, data: bytes, picks: Picks, white: int) -> Measurements:
    """Read a text table or a workbook, whose columns are known by their titles."""
    named = {
        "luminance" if role == "transmission" else role: title
        for role, title in picks.columns.items()
    }

    def choose(header: Header) -> dict[str, Title]:
        candidates = columns.candidates(header, ROLES, named)
        columns.require(candidates, ROLES, [["volts", "grey"], ["luminance"]], named)
        # A table with both is read by its volts, unless the user named the column of greys.
        by_volts = candidates["volts"] and "grey" not in named
        del candidates["grey" if by_volts else "volts"]
        return columns.settle(candidates)

    sheet = find_table(
        file_name, data, choose, picks.sheet, named.values(), halves_by="grey", may_run_across=True
    )
    unit, title = sheet.units["luminance"], sheet.titles["luminance"]
    if re.search(r"\bdb\b|log|\bod\b", unit):
        raise BadInput(f"{sheet.name}: the transmission is logarithmic; give it in a linear unit")
    numbers = Numbers(sheet, list(sheet.titles))
    if "grey" in sheet.titles:
        drives, notes = _greys(sheet, numbers, white)
        sheet = replace(sheet, notes=[*sheet.notes, *notes])
    else:
        drives = np.array([_drive_volts(row, numbers) for row in sheet.rows])
    levels, in_percent = _levels(sheet, numbers)
    _check_one_sweep(sheet, drives)
    name = Title.parse(0, title).name
    if name == "t" and unit != "%" and "luminance" not in named and _is_no_light(unit, levels):
        raise BadInput(
            f"{sheet.name}: {quote(title)} looks like a temperature or a time; "
            "name the luminance with --column luminance=TITLE"
        )
    relative = name in (*TRANSMISSION, "t") or in_percent
    candelas = CANDELAS_PER_UNIT.get(unit, None if unit or relative else 1.0)
    return Measurements(sheet, drives, levels, candelas)


def _levels(sheet: Sheet, numbers: Numbers) -> tuple[Floats, bool]:
    """Each row's reading, and whether the readings have a % sign. A zero may have either form."""
    levels, signs = [], set()
    for row in sheet.rows:
        level, has_sign = numbers.level(row, "luminance")
        if level:
            signs.add(has_sign)
        if len(signs) > 1:
            raise row.error("some transmissions have a % sign and some do not; use one form")
        levels.append(level)
    return np.array(levels), any(signs)


def _drive_volts(row: Row, numbers: Numbers) -> float:
    if abs(volts := numbers.volts(row)[0]) > _MAX_VOLTS:
        raise row.error(f"{volts:g} V is too high; for millivolts, title the column 'volts (mV)'")
    return volts


def _greys(sheet: Sheet, numbers: Numbers, white: int) -> tuple[Floats, list[str]]:
    """Each row's grey level, and notes on how they were read."""
    for row in sheet.rows:
        if row.get("grey")[:1] in ("L", "G"):  # Panel makers write grey 128 as L128.
            row.cells = {**row.cells, "grey": row.get("grey")[1:]}
    values, signs = zip(*(numbers.level(row, "grey") for row in sheet.rows), strict=True)
    greys, title = np.array(values), Title.parse(0, sheet.titles["grey"])
    stated = sheet.units["grey"] in ("%", "percent", "ire") or title.name in GREYS_IN_PERCENT
    # A program that adds up its steps may end at 1.0000000000000002.
    fractions = np.round(greys, 9)
    if np.abs(fractions).max() <= 1 and not any(signs):
        # A workbook holds the 5% that it shows as 0.05. In text, 0 and 1 alone are whole levels.
        is_workbook = not sheet.separator
        if is_workbook or not (stated or set(fractions) <= {0, 1}):
            return _from_fractions(sheet.name, fractions, white)
    in_percent = stated or any(signs)
    for row, grey, sign in zip(sheet.rows, greys, signs, strict=True):
        if not in_percent and (grey < 0 or grey % 1):
            raise row.error(
                f"grey {quote(row.get('grey'))} is not a whole grey level; give all greys as "
                "whole levels, as fractions from 0 to 1, or in percent under the title 'grey (%)'"
            )
        if in_percent and grey and not (stated or sign):
            raise row.error(f"grey {quote(row.get('grey'))} has no % sign, and others have one")
    if not in_percent:
        return greys, []
    if (greys.min(), greys.max()) != (0, 100):
        raise BadInput(
            f"{sheet.name}: its greys run from {greys.min():g} to {greys.max():g}%, "
            "and must run from 0 to 100%"
        )
    return np.floor(greys * white / 100 + 0.5), notes_on_percent(list(greys), white)


def _from_fractions(name: str, fractions: Floats, white: int) -> tuple[Floats, list[str]]:
    """The grey levels that fractions of white stand for, and notes on how they were read."""
    span = f"{name}: its greys run from {fractions.min():g} to {fractions.max():g}"
    if fractions.min() < 0:
        raise BadInput(f"{span}; if -1 is black and 1 is white, write each as (grey + 1) / 2")
    if (fractions.min(), fractions.max()) != (0, 1):
        raise BadInput(f"{span}, and as fractions of white they must run from 0 to 1")
    notes = [f"its greys are fractions of white, taken to the nearest grey level of 0 to {white}"]
    notes += notes_on_video_range(list(fractions * 100), white)
    decimals = len(str(white))
    if np.array_equal(fractions, np.round(fractions, decimals - 1)) and not _are_even(fractions):
        notes.append(
            "warning: they have too few decimals to tell one level from the next; "
            f"if they were rounded, save them with {decimals} decimals or more"
        )
    return np.floor(fractions * white + 0.5), notes


def _are_even(greys: Floats) -> bool:
    """Whether the greys go in equal steps, with as many readings of each. Rounding upsets that."""
    distinct, counts = np.unique(greys, return_counts=True)
    return bool(np.ptp(np.diff(distinct)) < 1e-9 and np.ptp(counts) == 0)


def _check_one_sweep(sheet: Sheet, greys: Floats) -> None:
    """Refuse a table whose parts, set side by side, repeat a grey.

    Those are several sweeps, such as before and after.
    """
    part_of: dict[float, int] = {}
    for row, grey in zip(sheet.rows, greys, strict=True):
        if row.part != part_of.setdefault(grey, row.part):
            raise row.error(
                f"grey {grey:g} is in two of the tables in this file; choose one with "
                "--column grey=NUMBER --column luminance=NUMBER"
            )


def _is_no_light(unit: str, levels: Floats) -> bool:
    """Whether a column titled T looks like a temperature or a time, by its unit or its numbers.

    A panel has contrast, and its readings do not count up evenly.
    """
    steps = np.diff(levels)
    even = len(steps) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.2)
    return bool(NOT_LIGHT.fullmatch(unit) or even or levels.min() > levels.max() / 3)
