"""Loads a profile as settings that are checked against the chips, and encodes one for saving."""

import contextlib
import json
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from gammafs.client.files import format_table
from gammafs.client.profiles.datasheet import TapTable, is_not_connected
from gammafs.client.profiles.from_records import KeptChip, KeptCodes, place, read_kept_codes
from gammafs.client.profiles.layouts import read_rows
from gammafs.client.sheets.columns import Title, some_of
from gammafs.client.sheets.numbers import Numbers
from gammafs.client.sheets.sheet import MAX_SHEET_BYTES, Picks, Row, Sheet, read_bytes
from gammafs.client.spec.model import Spec
from gammafs.client.tree import Device, Tree, is_vcom, tap_number
from gammafs.client.values import allowed_code
from gammafs.client.wiring import TapMap
from gammafs.errors import BadInput
from gammafs.text import quote

COLUMNS = ("device", "channel", "code", "volts")
# A spreadsheet that shows two decimals saves two. Fewer than that is someone's edit.
_ROUNDING_VOLTS = 0.005
# What `save` can write for one chip, with room to spare.
_MOST_BYTES_A_CHIP = 4096


@dataclass(frozen=True)
class Setting:
    """A code for one channel of one chip."""

    device: Device
    channel: int
    code: int

    @property
    def name(self) -> str:
        return self.device.names[self.channel]

    def as_row(self) -> dict[str, object]:
        """The setting as a row of a saved profile, under the titles in `COLUMNS`."""
        return {
            "device": self.device.label,
            "channel": self.name,
            "code": self.code,
            "volts": self.device.known_volts(self.code),
        }


@dataclass(frozen=True)
class Profile:
    """What a profile's file asks of the chips, and how it was read."""

    settings: list[Setting]
    # The chips whose VCOM rows were skipped.
    skipped: list[Device]
    # The title of each column that was used.
    columns: Mapping[str, str]
    # What the user should be told about how it was read.
    notes: list[str]
    # The channels that the table marks as not connected, or that the spec leaves spare.
    unconnected: Sequence[tuple[Device, int]] = ()
    # Whether some of the skipped VCOM rows are for a voltage that the board makes.
    has_foreign_vcom: bool = False


def encode_profile(settings: Iterable[Setting], file_format: str) -> bytes:
    """The settings as the content of a "csv", "tsv", "xlsx" or "json" file.

    Labels begin with a letter or a digit, so a spreadsheet takes no cell for a formula.
    """
    rows = [setting.as_row() for setting in settings]
    if file_format == "json":
        return (json.dumps(rows, indent=2) + "\n").encode()
    return format_table([COLUMNS, *(list(row.values()) for row in rows)], file_format, ".4f")


def load_profile(
    path: str,
    tree: Tree,
    vcom: bool,
    labels: Sequence[str] = (),
    picks: Picks | None = None,
    labels_optional: bool = False,
    spec: Spec | None = None,
) -> Profile:
    """Read a table, a unit's record or a file of stored codes, and check it against the chips.

    VCOM rows are skipped without `vcom`.

    `labels` stand in for a device column: one chip, or an upper and a lower one. Without any, the
    spec's chips stand in. With `labels_optional`, the labels are ignored if the profile names its
    own chips, and so is a VCOM that their chips lack.
    """
    spec = spec or Spec()
    given = tree.devices(labels) if labels else []
    if len(labels) > min(2, len(given)):
        raise BadInput("--device: name one chip, or an upper and a lower one")
    limit = MAX_SHEET_BYTES
    if not os.path.isfile(path) or os.path.getsize(path) > limit:
        limit = max(limit, len(tree.chips()) * _MOST_BYTES_A_CHIP)
    name, data = read_bytes(path, limit)
    if kept := read_kept_codes(name, data):
        return _of_kept_codes(kept, place(kept, tree, given, spec.chips), vcom)
    sheet = read_rows(name, data, picks or Picks(), bool(given or spec.chips), tree.is_chip)
    if named := {row.get("device"): None for row in sheet.rows if row.get("device")}:
        if given and not labels_optional:
            raise BadInput(f"{sheet.name} names its own chips; leave --device out")
        given = []
        names_taps = any(tap_number(row.get("channel")) is not None for row in sheet.rows)
        taps = spec.tap_map_on(tree, list(named) if names_taps else ())
    else:
        given = given or spec.devices(tree)
        panel_labels = {tree.line(name).label for name in spec.chips}
        # One chip of the spec's two keeps the taps' names that it has in the pair.
        is_half = {device.label for device in given} < panel_labels
        taps = spec.tap_map_on(tree) if is_half else spec.tap_map(given)
    return _RowReader(sheet, tree, given, vcom, taps, labels_optional).profile()


def _of_kept_codes(kept: KeptCodes, chips: Mapping[Device, KeptChip], vcom: bool) -> Profile:
    """A record's or a stored file's codes as a profile, with warnings where they may not suit."""
    settings, notes = [], []
    for device, chip in chips.items():
        codes = chip.codes if vcom else chip.codes[: device.gamma_channels]
        try:
            for channel, code in enumerate(codes):
                settings.append(Setting(device, channel, allowed_code(device, channel, code)))
        except BadInput as error:
            raise BadInput(f"{kept.name}: {error}") from None
        if change := chip.other_references(device):
            notes.append(f"warning: {change}; the same codes give other voltages")
        serial = device.eeprom_info().get("SERIAL") if device.has("eeprom_info") else None
        if serial and kept.serial and serial != kept.serial:
            notes.append(
                f"warning: these are the codes of unit {kept.serial[:100]}, and {device.label} is "
                f"stored as {serial}"
            )
        # Unlike a table's, this VCOM is one unit's own, and belongs with its gamma codes.
        if not vcom and "VCOM" in device.names and (held := device.codes()[-1]) != chip.codes[-1]:
            notes.append(
                f"warning: {device.label} VCOM is {held}, and the file has {chip.codes[-1]}"
            )
    skipped = [device for device in chips if "VCOM" in device.names and not vcom]
    return Profile(settings, skipped, {}, notes)


class _RowReader:
    """Turns a sheet's rows into settings, and keeps track of the rows that give none."""

    def __init__(
        self,
        sheet: Sheet,
        tree: Tree,
        given: Sequence[Device],
        vcom: bool,
        taps: TapMap,
        vcom_optional: bool,
    ) -> None:
        self._sheet = sheet
        self._tree = tree
        # The chips that stand in for a device column. There are none if the rows name their chips.
        self._given = given
        self._vcom = vcom
        self._taps = taps
        self._vcom_optional = vcom_optional
        self._table = TapTable(sheet.rows, given if len(given) == 2 and not taps.pins else ())
        # Whether a row has been for a VCOM that the board makes.
        self._met_foreign_vcom = False
        self._numbers = Numbers(sheet, ["code", "volts", "min", "max"])
        # None stands for a channel that is not connected.
        self._settings: dict[tuple[Device, int], tuple[Setting | None, Row]] = {}
        # The chips whose VCOM rows were skipped.
        self._skipped: dict[Device, None] = {}
        # For each chip, the names that the rows give its channels.
        self._names: dict[Device, dict[str, None]] = defaultdict(dict)
        # The channels whose cells in a wide table are empty.
        self._left_empty: list[str] = []

    def profile(self) -> Profile:
        for row in self._table.rows:
            if row.cells.get("value") == "":
                self._note_empty_cell(row)
            else:
                self._take(row)
        settings = [setting for setting, _ in self._settings.values() if setting]
        unconnected = [output for output, (setting, _) in self._settings.items() if not setting]
        notes = [*self._sheet.notes, *self._table.notes, *self._notes_on_numbering()]
        notes += self._notes_on_order(settings)
        if unconnected:
            names = [f"{device.label} {device.names[channel]}" for device, channel in unconnected]
            notes.append(f"not connected, so given no value: {some_of(names)}")
        if self._met_foreign_vcom:
            notes.append(self._why_no_vcom())
        notes += self._notes_on_missing_taps(settings)
        for device, channel_names in self._names.items():
            notes += self._taps.doubts(device, channel_names)
        for device in dict.fromkeys(setting.device for setting in settings):
            unconnected += [(device, channel) for channel in self._taps.spares(device)]
        if self._left_empty:
            more = " and more" if len(self._left_empty) > 1 else ""
            notes.append(f"empty cells keep their codes: {self._left_empty[0]}{more}")
        return Profile(
            settings,
            list(self._skipped),
            self._sheet.titles,
            notes,
            unconnected,
            self._met_foreign_vcom,
        )

    def _why_no_vcom(self) -> str:
        labels = " or ".join(device.label for device in self._given)
        why = (
            "the spec's vcom names no chip"
            if self._taps.vcom == []
            else f"there is no VCOM on {labels}"
        )
        return f"{why}, so the board must make the table's VCOM"

    def _place(self, row: Row) -> tuple[Device, str]:
        """The chip that a row is for, and the channel's name as that chip knows it."""
        device = self._given[0] if self._given else self._tree.device(row.get("device"))
        name, taps = row.get("channel"), self._taps
        if self._given and is_vcom(name):
            return next(filter(taps.may_make_vcom, self._given), device), name
        if not taps.covers(device):
            return self._table.place(device, name)
        if (position := self._table.position(name)) is None:
            if len(self._given) == 2:
                raise BadInput(
                    f"{quote(name)} is not a tap such as V1; for two chips, add a device column"
                )
            return device, name
        if is_not_connected(row):
            taps.pin(position)  # This raises if the spec's panel has no such tap at all.
            raise BadInput(f"{name} is not connected, but the spec has a channel for it")
        if len(self._given) == 2:
            device = self._tree.device(taps.pin(position)[0])
        return device, device.names[taps.channel(device, f"V{position}")]

    def _note_empty_cell(self, row: Row) -> None:
        # In a wide table, a chip with fewer channels has empty cells too.
        with contextlib.suppress(BadInput):
            device, name = self._place(row)
            self._left_empty.append(f"{device.label} {device.names[device.channel(name)]}")

    def _take(self, row: Row) -> None:
        """Add a row's setting, or note that it is a skipped VCOM or is not connected."""
        try:
            device, name = self._place(row)
            self._names[device][name] = None
            # A datasheet's table has a VCOM row even where another chip makes that voltage.
            foreign = bool(self._given) and is_vcom(name) and not self._taps.may_make_vcom(device)
            self._met_foreign_vcom |= foreign
            if foreign and self._vcom and not self._vcom_optional:
                raise BadInput(f"{self._why_no_vcom()}; leave --vcom out")
            channel = None if foreign else device.channel(name)
        except BadInput as error:
            raise row.error(_with_numbering_hint(str(error), self._table.rows, row)) from None
        if channel is None or (channel >= device.gamma_channels and not self._vcom):
            self._skipped[device] = None
            return
        setting = None
        if not is_not_connected(row):
            setting = Setting(device, channel, _code_of_row(row, self._numbers, device, channel))
        earlier, earlier_row = self._settings.setdefault((device, channel), (setting, row))
        if earlier != setting:
            name = f"{device.label} {device.names[channel]}"
            raise row.error(f"{name} has another value on line {earlier_row.line}")

    def _notes_on_numbering(self) -> list[str]:
        title = Title.parse(0, self._sheet.titles["channel"])
        as_taps = bool(self._given) or title.name != "channel"
        try:
            notes = [device.numbering(names, as_taps) for device, names in self._names.items()]
        except BadInput as error:
            raise BadInput(f"{self._sheet.name}: {error}") from None
        return [note for note in notes if note]

    def _notes_on_missing_taps(self, settings: Sequence[Setting]) -> list[str]:
        """Warn if a table stops short of the spec's taps, since it is likely another panel's."""
        named = {(setting.device.label, setting.channel) for setting in settings}
        pins = self._taps.pins
        count = len(named.intersection(pins))
        if len(pins) // 2 < count < len(pins) and named >= set(pins[:count]):
            return [f"warning: the table ends at V{count}, and the spec's panel at V{len(pins)}"]
        return []

    def _notes_on_order(self, settings: Sequence[Setting]) -> list[str]:
        """Warn of each chip whose taps are out of order.

        If the table counts from V0, it is refused instead, since V0 may be another tap, mistyped.
        """
        from_zero = self._table.first == 0
        tables: dict[Device, list[int]] = defaultdict(list)
        if self._given or from_zero:
            for setting in sorted(settings, key=self._rank):
                is_spare = setting.channel in self._taps.spares(setting.device)
                if setting.channel < setting.device.gamma_channels and not is_spare:
                    tables[setting.device].append(setting.code)
        problems = [
            f"the taps of {device.label} are not in order"
            for device, codes in tables.items()
            if codes not in (sorted(codes), sorted(codes, reverse=True))
        ]
        if problems and from_zero:
            raise BadInput(
                f"{self._sheet.name}: counted from V0, {problems[0]}; correct the table, "
                "or number its taps from V1"
            )
        return [f"warning: {problem}; check the table" for problem in problems]

    def _rank(self, setting: Setting) -> int:
        """A setting's place among the spec's taps, or else its channel's number."""
        pin, pins = (setting.device.label, setting.channel), self._taps.pins
        return pins.index(pin) if pin in pins else setting.channel


def _with_numbering_hint(problem: str, rows: Sequence[Row], row: Row) -> str:
    names = {other.get("channel") for other in rows if other.get("device") == row.get("device")}
    counts_from_one = "1" in names and "0" not in names
    if row.get("channel").isdigit() and counts_from_one and "no channel" in problem:
        return f"{problem}; if the file counts from 1, write its channels as V1, V2 and so on"
    return problem


def _code_of_row(row: Row, numbers: Numbers, device: Device, channel: int) -> int:
    """The code that a row gives, within the channel's limits. A code and volts must agree."""
    if not row.get("code") and not row.get("volts"):
        raise row.error("has neither a code nor volts")
    code = numbers.code(row) if row.get("code") else None
    allowed, name = device.allowed[channel], f"{device.label} {device.names[channel]}"
    if code is not None and code not in allowed:
        raise row.error(f"code {code} is outside {name}'s {allowed[0]} to {allowed[-1]}")
    if row.get("volts"):
        volts, last_digit = numbers.volts(row)
        _check_bounds(row, numbers, volts)
        if device.step_volts is None:
            raise row.error(f"{device.label} has no reference voltages, so give codes alone")
        if code is None:
            code = device.nearest_code(volts)
            if code not in allowed:
                low, high = device.span(channel)
                raise row.error(f"{volts:g} V is outside {name}'s {low:.4f} to {high:.4f} V")
        slack = max(device.step_volts / 2, min(last_digit / 2, _ROUNDING_VOLTS)) + 1e-6
        if abs(device.volts(code) - volts) > slack:
            raise row.error(
                f"code and volts disagree: code {code} on {name} is {device.volts(code):.4f} V, "
                f"not {volts:g} V; clear the one that is wrong"
            )
    assert code is not None
    return code


def _check_bounds(row: Row, numbers: Numbers, volts: float) -> None:
    """Refuse volts outside the row's own min and max: they are mistyped, or in the wrong column."""
    for bound, sign in (("min", 1), ("max", -1)):
        if row.get(bound):
            try:
                limit, _ = numbers.volts(row, bound)
            except BadInput:
                continue  # Datasheets also write "-" and "AVDD-0.2".
            if limit > 0 and sign * (volts - limit) < 0:
                raise row.error(f"{volts:g} V is beyond the row's own {bound} of {limit:g} V")
