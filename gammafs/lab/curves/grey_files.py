"""Greys that other programs measured: ArgyllCMS's .ti3, and DCMTK's .lut."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from gammafs.client.sheets.grid import plain
from gammafs.client.sheets.sheet import MAX_ROWS, Row
from gammafs.errors import BadInput
from gammafs.text import decode, quote

_WORD = re.compile(r'"[^"]*"|#.*|[^\s"#]+')
# Neither format has thousands separators.
_NUMBER = re.compile(
    r"[+-]?(?:[0-9]{1,9}[.,]?[0-9]{0,30}|[.,][0-9]{1,30})(?:e[+-]?[0-9]{1,2})?", re.I
)
_RGB = ("RGB_R", "RGB_G", "RGB_B")
# In grey levels. A percentage with two decimals is within this of the level that it stands for.
_WHOLE_WITHIN = 0.05
# As a share of full drive: half a level of 255.
_STRAIGHT_WITHIN = 0.002

# A line of a file: its place, for messages, and its words.
_Line = tuple[Row, list[str]]


@dataclass
class GreyFile:
    """The readings of grey in a .ti3 or a .lut, with notes for the user on how it was read."""

    # The titles under which the format has the grey level and the luminance.
    titles: dict[str, str]
    # Each reading's line, grey level and luminance.
    readings: list[tuple[Row, int, float]] = field(default_factory=list)
    # What turns a reading into cd/m², if the file says.
    candelas: float | None = None
    notes: list[str] = field(default_factory=list)


def read_grey_file(name: str, data: bytes, white: int) -> GreyFile | None:
    """Parse `data` as a .ti3 or a .lut. Returns None if it is in neither format.

    `name` is the file's, for messages. `white` is the grey level that stands for 100%.
    """
    text = plain(decode(data))
    opening = next((" ".join(words).upper() for _, words in _lines(name, text)), "")
    if opening == "CTI3":
        grey_file = _ti3(name, _lines(name, text), white)
    elif re.fullmatch("MAX [0-9]+", opening):
        grey_file = _lut(_lines(name, text))
    elif opening in ("CTI1", "CTI2", "CAL") and "BEGIN_DATA" in text:
        raise BadInput(f"{name}: this ArgyllCMS file has no measurements; give dispread's .ti3")
    else:
        return None
    if not grey_file.readings:
        raise BadInput(f"{name}: it has no readings of grey")
    return grey_file


def _lines(name: str, text: str) -> Iterator[_Line]:
    """The words of each line that has any, without comments and quotation marks."""
    count = 0
    for number, line in enumerate(text.split("\n"), 1):
        if words := [word.strip('"') for word in _WORD.findall(line) if word[0] != "#"]:
            row = Row(name, number, {})
            count += 1
            if count > MAX_ROWS:
                raise row.error(f"over the limit of {MAX_ROWS:,} rows")
            yield row, words


def _number(row: Row, word: str) -> float:
    if not _NUMBER.fullmatch(word) or abs(value := float(word.replace(",", "."))) >= 1e15:
        raise row.error(f"{quote(word)} is not a number")
    return value


def _lut(lines: Iterator[_Line]) -> GreyFile:
    """Read DCMTK's .lut, whose lines each have a keyword or a grey level, and a number."""
    grey_file = GreyFile({"grey": "DDL", "luminance": "LumVal"}, candelas=1.0)
    highest = 0.0
    for row, words in lines:
        if len(words) != 2:
            raise row.error("a .lut has a grey level and its luminance on each line")
        key, value = words[0].lower(), _number(row, words[1])
        if key == "max":
            highest = value
        elif key == "lum":
            raise row.error("this .lut has a printer's or a scanner's densities, not luminances")
        elif key == "amb":
            if value:
                grey_file.notes.append(
                    f"its room light of {value:g} cd/m2 is not added to the readings"
                )
        elif key != "ord":  # That is for DCMTK's own curve fitting.
            grey = _number(row, key)
            if not (grey.is_integer() and 0 <= grey <= highest):
                raise row.error(f"grey {quote(key)} is not a whole level from 0 to {highest:g}")
            grey_file.readings.append((row, int(grey), value))
    return grey_file


@dataclass
class _CgatsTable:
    """One table of a file in the CGATS format, as a .ti3 is. Its `sets` are its rows of data."""

    keywords: dict[str, _Line] = field(default_factory=dict)
    fields: list[str] = field(default_factory=list)
    sets: list[_Line] = field(default_factory=list)

    def says(self, keyword: str) -> str:
        """A keyword's value in capitals, or an empty string if the table lacks it."""
        return " ".join(self.keywords[keyword][1]).upper() if keyword in self.keywords else ""

    def numbers(self, fields: Sequence[str]) -> Iterator[tuple[Row, list[float]]]:
        """Each row, with its numbers in these fields."""
        positions = [self.fields.index(name) for name in fields]
        for row, words in self.sets:
            if len(words) != len(self.fields):
                raise row.error(f"has {len(words)} values for {len(self.fields)} fields")
            yield row, [_number(row, words[position]) for position in positions]


def _tables(name: str, lines: Iterator[_Line]) -> list[_CgatsTable]:
    """Split a CGATS file into its tables."""

    def until(end: str) -> Iterator[_Line]:
        for line in lines:
            if line[1][0].upper() == end:
                return
            yield line
        raise BadInput(f"{name}: it is cut short, with no {end}")

    tables, table = [], _CgatsTable()
    for row, (first, *rest) in lines:
        if first.upper() == "BEGIN_DATA_FORMAT":
            table.fields = [word.upper() for _, words in until("END_DATA_FORMAT") for word in words]
        elif first.upper() == "BEGIN_DATA":
            table.sets = list(until("END_DATA"))
            tables.append(table)
            table = _CgatsTable()
        else:
            table.keywords[first.upper()] = row, rest
    if not tables:
        raise BadInput(f"{name}: it is cut short, with no BEGIN_DATA")
    return tables


def _check_drive(name: str, patches: _CgatsTable, others: Sequence[_CgatsTable]) -> None:
    """Refuse a .ti3 unless each patch's percentage is the level that reached a display."""
    if patches.says("DEVICE_CLASS") not in ("", "DISPLAY"):
        raise BadInput(f"{name}: these are not a display's measurements")
    if patches.says("TV_OUTPUT_ENCODING") == "YES":
        raise BadInput(f"{name}: its greys ran from 16 to 235; measure without dispread's -E")
    for curves in (table for table in others if {"RGB_I", *_RGB} <= set(table.fields)):
        for row, (given, *sent) in curves.numbers(["RGB_I", *_RGB]):
            if max(abs(level - given) for level in sent) > _STRAIGHT_WITHIN:
                raise row.error(
                    "the greys passed through calibration curves, so they are not the panel's "
                    "own; clear those with 'dispwin -c', and measure without dispread's -k or -K"
                )


def _candelas(patches: _CgatsTable) -> float | None:
    """What turns a patch's Y into cd/m², if the file tells.

    Y is scaled to make white 100, unless the file says otherwise.
    """
    if patches.says("NORMALIZED_TO_Y_100") == "NO":
        return 1.0
    if len(white := patches.says("LUMINANCE_XYZ_CDM2").split()) != 3:
        return None
    candelas = _number(patches.keywords["LUMINANCE_XYZ_CDM2"][0], white[1]) / 100
    return candelas if candelas > 0 else None


def _ti3(name: str, lines: Iterator[_Line], white: int) -> GreyFile:
    """Read the grey patches of ArgyllCMS's .ti3."""
    patches, *others = _tables(name, lines)
    _check_drive(name, patches, others)
    if missing := [wanted for wanted in (*_RGB, "XYZ_Y") if wanted not in patches.fields]:
        raise BadInput(f"{name}: its patches have no {missing[0]}")
    grey_file = GreyFile({"grey": "RGB_G", "luminance": "XYZ_Y"}, candelas=_candelas(patches))
    percentages = []
    for row, (*drive, luminance) in patches.numbers([*_RGB, "XYZ_Y"]):
        if not 0 <= min(drive) <= max(drive) <= 100:
            raise row.error("RGB must be in percent, from 0 to 100")
        levels = [percent / 100 * white for percent in drive]
        greys = {int(level + 0.5) for level in levels}
        if len(greys) == 1:
            grey_file.readings.append((row, greys.pop(), luminance))
            percentages.append(drive[1])
    if coloured := len(patches.sets) - len(grey_file.readings):
        grey_file.notes.append(f"coloured patches are left out: {coloured} of {len(patches.sets)}")
    grey_file.notes += notes_on_percent(percentages, white)
    return grey_file


def _are_levels(percentages: Sequence[float], steps: int) -> bool:
    """Whether each percentage is a whole level from 0 to `steps`."""
    levels = (percent / 100 * steps for percent in percentages)
    return all(abs(level - round(level)) <= _WHOLE_WITHIN for level in levels)


def notes_on_percent(percentages: Sequence[float], white: int) -> list[str]:
    """Notes for the user, if greys in percent are not whole levels from 0 to `white`."""
    if _are_levels(percentages, white):
        return []
    rounded = f"its percentages are taken to the nearest grey level of 0 to {white}"
    return [rounded, *notes_on_video_range(percentages, white)]


def notes_on_video_range(percentages: Sequence[float], white: int) -> list[str]:
    """A warning, if greys in percent are whole levels of video's range, and not of the panel's."""
    if _are_levels(percentages, 235 - 16) and not _are_levels(percentages, white):
        return ["warning: they fit video's 16 to 235; check that the panel got its full range"]
    return []
