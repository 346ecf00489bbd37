"""The shapes that a profile's table can have, each read into rows of device, channel and value.

| layout            | header                          |
|-------------------|---------------------------------|
| long              | device, channel, code or volts  |
| a datasheet's     | symbol, min, typ, max, unit     |
| a column per chip | channel, LABEL, LABEL...        |
| a row per chip    | device, CHANNEL, CHANNEL...     |
"""

import re
from collections.abc import Callable
from dataclasses import replace

from gammafs.client.profiles.datasheet import (
    is_supply,
    prefix_and_number,
    says_not_connected,
    tap_prefix,
)
from gammafs.client.sheets import columns
from gammafs.client.sheets.columns import Header, NoHeader, Title, titled
from gammafs.client.sheets.footnotes import unmarked
from gammafs.client.sheets.numbers import Numbers
from gammafs.client.sheets.sheet import MAX_ROWS, Picks, Row, Sheet, find_table
from gammafs.client.tree import TAP_NAME
from gammafs.errors import BadInput
from gammafs.text import quote

_TYPICAL = ("typ", "typical", "nom", "nominal")
_ROLES = [
    titled("device", ["device", "chip"]),
    titled(
        "channel",
        ["channel"],
        ["ch", "tap", "output"],
        ["symbol", "sym"],
        ["pin name", "signal", "name"],
        ["gamma", "pin"],
        ["item"],
        ["parameter"],
    ),
    titled("code", ["code", "raw"], ["dac code", "dac"]),
    titled(
        "volts",
        ["volts", "voltage", "volt"],
        [*_TYPICAL, "gamma voltage", "output voltage"],
    ),
    titled("unit", ["unit", "units"]),
    titled("min", ["min", "minimum"]),
    titled("max", ["max", "maximum"]),
]
# A title that names a channel, in a table with a row per chip.
_CHANNEL = re.compile(
    rf"OUT ?(?:[A-R]|[0-9]{{1,2}}|COM)|VCOM|[0-9]{{1,2}}|{TAP_NAME.pattern}", re.I
)
# The titles of a wide table's columns that hold no values.
_REMARKS = re.compile(r"(note|comment|remark|description|date|time|grey|gray|no|#|index)\b.*|#|")
# No output is above this, so a larger whole number is a code.
_MOST_VOLTS = 19


class _Chooser:
    """Picks a profile's columns from a header, and notes in `across` whether the table is wide.

    A wide table has a column per chip or a row per chip. `has_device` says that the user or the
    spec has named the chips, so that the table need not.
    """

    def __init__(self, picks: Picks, has_device: bool, is_chip: Callable[[str], bool]) -> None:
        self._named = picks.columns
        self._has_device = has_device
        self._is_chip = is_chip
        # For a wide table: what its other columns' titles are, "device" or "channel".
        self.across: str | None = None

    def __call__(self, header: Header) -> dict[str, Title]:
        header = [_without_marks(title) for title in header]
        found = columns.candidates(header, _ROLES, self._named)
        used = {title.position for titles in found.values() for title in titles}
        others = [t for t in header if t.position not in used and not _REMARKS.fullmatch(t.name)]
        if not (found["code"] or found["volts"] or {"code", "volts"} & self._named.keys()):
            names_chips = found["channel"] and any(
                self._is_chip(_without_unit(title)) for title in others
            )
            prefix = None if found["channel"] else tap_prefix(title.name for title in others)
            channels = [title for title in others if _is_channel(title.name, prefix)]
            # A row of small whole numbers is more likely data than a header.
            names_channels = sum(not title.name.isdigit() for title in channels) > 1
            if names_chips and not found["device"]:
                return self._wide(
                    "device", others, {"channel": found["channel"], "unit": found["unit"]}
                )
            if channels and (found["device"] or (self._has_device and names_channels)):
                return self._wide(
                    "channel", others, {"device": found["device"], "unit": found["unit"]}
                )
        columns.require(found, _ROLES, [["channel"], ["volts", "code"]], self._named)
        if not (found["device"] or self._has_device):
            raise NoHeader(len(_ROLES), "device (add that column, or give --device LABEL)")
        # Min and Max are used only beside a column of typical volts, and only one of each.
        for bound in ("min", "max"):
            if len(found[bound]) > 1 or not any(title.name in _TYPICAL for title in found["volts"]):
                del found[bound]
        return columns.settle(found)

    def _wide(self, across: str, others: Header, found: dict[str, Header]) -> dict[str, Title]:
        """A wide table's columns. Those of values get roles such as "device 1" and "device 2"."""
        self.across = across
        return columns.settle(found) | {f"{across} {n}": t for n, t in enumerate(others, 1)}


def _is_channel(name: str, prefix: str | None) -> bool:
    return bool(_CHANNEL.fullmatch(name)) or prefix_and_number(name)[0] == prefix


def _without_marks(title: Title) -> Title:
    """A title whose name and unit are read without the marks of notes.

    Its text stays as it was written, since --column may name it so.
    """
    if (text := unmarked(title.text)) == title.text:
        return title
    return replace(Title.parse(title.position, text), text=title.text)


def _drop_marks(sheet: Sheet) -> Sheet:
    """Take the marks of notes out of every cell, and add a note that lists those cells."""
    marked = []
    for row in sheet.rows:
        cells = {role: unmarked(cell) for role, cell in row.cells.items()}
        marked += [quote(cell) for role, cell in row.cells.items() if cell != cells[role]]
        row.cells = cells
    if not marked:
        return sheet
    note = f"ignored the notes' marks in {columns.some_of(marked)}"
    return replace(sheet, notes=[*sheet.notes, note])


def _without_unit(title: Title | str) -> str:
    """A title without its unit, in its own case."""
    return re.split(r" ?[(\[]", unmarked(title if isinstance(title, str) else title.text))[0]


def read_rows(
    name: str, data: bytes, picks: Picks, has_device: bool, is_chip: Callable[[str], bool]
) -> Sheet:
    """A profile's table in the long layout, whichever layout the file has."""
    choose = _Chooser(picks, has_device, is_chip)
    sheet = find_table(name, data, choose, picks.sheet, picks.columns.values(), halves_by="channel")
    sheet = _drop_marks(sheet)
    if "unit" in sheet.units:
        # A datasheet often has one cell for the unit of many rows.
        unit = ""
        for row in sheet.rows:
            unit = row.get("unit").lower().strip("()[]-") or unit
            # With a digit in it, it is a production unit's number.
            row.cells = {**row.cells, "unit": "" if re.search("[0-9]", unit) else unit}
    if not choose.across:
        return sheet
    if choose.across == "device":
        return _to_long_layout(sheet, "device", is_chip)
    prefix = tap_prefix(map(_without_unit, sheet.titles.values()))
    return _to_long_layout(sheet, "channel", lambda title: _is_channel(title, prefix))


def _to_long_layout(sheet: Sheet, across: str, is_known: Callable[[str], object]) -> Sheet:
    """Turn a wide table into one with a row for each value.

    `across` is what the titles of the values' columns name: "device" or "channel".
    """
    down = "channel" if across == "device" else "device"
    wide = [role for role in sheet.titles if role.startswith(f"{across} ")]
    # A column of numbers under an unknown title is a mistyped one. One of words is a remark.
    numeric = {role for row in sheet.rows for role, cell in row.cells.items() if cell[:1].isdigit()}
    names = {role: _without_unit(sheet.titles[role]) for role in wide}
    names = {role: name for role, name in names.items() if role in numeric or is_known(name)}
    rows = []
    for row in sheet.rows:
        for role, cell in row.cells.items():
            if role in names:
                unit = sheet.units[role] or row.get("unit")
                cells = {across: names[role], down: row.get(down), "unit": unit, "value": cell}
                rows.append(Row(row.where, row.line, cells))
        if len(rows) > MAX_ROWS:
            raise row.error(f"over the limit of {MAX_ROWS:,} values")
    if not any(row.get("value") for row in rows):
        raise BadInput(f"{sheet.name}: there are no values under the header")
    titles = {down: sheet.titles.get(down, "--device"), across: ", ".join(names.values())}
    long = replace(sheet, units={"code": "", "volts": ""}, rows=rows, titles=titles)
    _mark_codes_and_volts(long)
    kinds = [kind for kind in ("code", "volts") if any(kind in row.cells for row in rows)]
    return replace(long, titles={**titles, **dict.fromkeys(kinds, titles[across])})


def _mark_codes_and_volts(sheet: Sheet) -> None:
    """Copy each row's "value" to its "code" or its "volts", whichever that value is."""
    unlabelled = []
    for row in sheet.rows:
        unit, cell = row.get("unit"), row.get("value").lower()
        if not cell or says_not_connected(cell):
            continue
        if is_supply(row.get("channel")):
            continue  # Its 3.3 says nothing of whether the taps are in codes or volts.
        if unit in ("v", "mv", "volt", "volts") or cell.endswith("v"):
            row.cells = {**row.cells, "volts": cell}
        elif unit or cell.startswith("0x") or cell.endswith("h"):
            row.cells = {**row.cells, "code": cell}
        else:
            unlabelled.append(row)
    if unlabelled:
        kind = _codes_or_volts(sheet, unlabelled)
        for row in unlabelled:
            row.cells = {**row.cells, kind: row.get("value")}


def _codes_or_volts(sheet: Sheet, rows: list[Row]) -> str:
    """Tell whether values with no unit are "code" or "volts", or refuse them if that is in doubt.

    Small ones with fractions are volts, and large whole ones are codes.
    """
    as_volts = [Row(row.where, row.line, {"volts": row.get("value")}) for row in rows]
    numbers = Numbers(replace(sheet, rows=as_volts), ["volts"])
    values = [numbers.volts(row)[0] for row in as_volts]
    whole = all(value.is_integer() for value in values)
    small = max(values) <= _MOST_VOLTS
    if whole == small:
        raise rows[0].error(
            f"{quote(rows[0].get('value'))} and the rest may be codes or volts; "
            "put (code), (V) or (mV) after the columns' titles"
        )
    return "code" if whole else "volts"
