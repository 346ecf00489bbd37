"""Profiles: tables that give channels their codes or voltages."""

import contextlib
import json
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from gammafs.client.columns import Title
from gammafs.client.numbers import Numbers
from gammafs.client.output import format_table
from gammafs.client.profile_layouts import read_rows
from gammafs.client.sheet import MAX_SHEET_BYTES, Picks, Row, read_bytes
from gammafs.client.tree import Device, Tree, is_vcom, tap_number
from gammafs.errors import BadInput

COLUMNS = ("device", "channel", "code", "volts")
# A spreadsheet that shows two decimals saves two. Fewer than that is someone's edit.
_ROUNDING_VOLTS = 0.005
# What `save` can write for one chip, with room to spare.
_MOST_BYTES_A_CHIP = 4096


@dataclass(frozen=True)
class Setting:
    device: Device
    channel: int
    code: int

    @property
    def name(self) -> str:
        return self.device.names[self.channel]

    def as_row(self) -> dict[str, object]:
        return {
            "device": self.device.label,
            "channel": self.name,
            "code": self.code,
            "volts": self.device.known_volts(self.code),
        }


@dataclass(frozen=True)
class Profile:
    settings: list[Setting]
    # The chips whose VCOM rows were skipped.
    skipped: list[Device]
    # The title of each column that was used.
    columns: Mapping[str, str]
    # What the user should be told about how it was read.
    notes: list[str]


def format_profile(settings: Iterable[Setting]) -> str:
    return encode_profile(settings, "csv").decode()


def encode_profile(settings: Iterable[Setting], file_format: str) -> bytes:
    """Labels begin with a letter or a digit, so a spreadsheet takes no cell for a formula."""
    rows = [setting.as_row() for setting in settings]
    if file_format == "json":
        return (json.dumps(rows, indent=2) + "\n").encode()
    return format_table([COLUMNS, *(list(row.values()) for row in rows)], file_format, ".4f")


def read_profile(path: str, tree: Tree, vcom: bool) -> tuple[list[Setting], list[Device]]:
    """The settings, checked against the chips; and the chips whose VCOM rows were skipped."""
    profile = load_profile(path, tree, vcom)
    return profile.settings, profile.skipped


def load_profile(
    path: str, tree: Tree, vcom: bool, labels: Sequence[str] = (), picks: Picks | None = None
) -> Profile:
    """`labels` stand in for a device column: one chip, or an upper and a lower one."""
    given = tree.devices(labels) if labels else []
    if len(labels) > min(2, len(given)):
        raise BadInput("--device: name one chip, or an upper and a lower one")
    limit = MAX_SHEET_BYTES
    if not os.path.isfile(path) or os.path.getsize(path) > limit:
        limit = max(limit, len(tree.chips()) * _MOST_BYTES_A_CHIP)
    sheet = read_rows(*read_bytes(path, limit), picks or Picks(), bool(given), tree.is_chip)
    if given and any("device" in row.cells and row.get("device") for row in sheet.rows):
        raise BadInput(f"{sheet.name} names its own chips; leave --device out")
    numbers = Numbers(sheet, ["code", "volts", "min", "max"])
    upper_taps = _upper_taps(sheet.rows) if len(given) == 2 else 0
    settings: dict[tuple[Device, int], tuple[Setting, Row]] = {}
    skipped: dict[Device, None] = {}
    names: dict[Device, dict[str, None]] = defaultdict(dict)
    holes = []
    for row in sheet.rows:
        name = row.get("channel")
        if row.cells.get("value") == "":
            # In a wide table, a chip with fewer channels has empty cells too.
            with contextlib.suppress(BadInput):
                device = given[0] if given else tree.device(row.get("device"))
                holes.append(f"{device.label} {device.names[device.channel(name)]}")
            continue
        try:
            device = given[0] if given else tree.device(row.get("device"))
            if upper_taps and (number := tap_number(name) or 0) > upper_taps:
                device, name = given[1], f"V{number - upper_taps}"
            elif upper_taps and is_vcom(name):
                device = max(given, key=lambda own: len(own.names) - own.gamma_channels)
            names[device][name] = None
            # A datasheet's table has a VCOM row even where another chip makes that voltage.
            channel = None if given and is_vcom(name) and not vcom else device.channel(name)
        except BadInput as error:
            raise row.error(_with_numbering_hint(str(error), sheet.rows, row)) from None
        if channel is None or (channel >= device.gamma_channels and not vcom):
            skipped[device] = None
            continue
        setting = Setting(device, channel, _code(row, numbers, device, channel))
        earlier, earlier_row = settings.setdefault((device, channel), (setting, row))
        if earlier != setting:
            raise row.error(
                f"{device.label} {setting.name} has another value on line {earlier_row.line}"
            )
    as_taps = bool(given) or Title.parse(0, sheet.titles["channel"]).name != "channel"
    try:
        notes = [n for device, own in names.items() if (n := device.numbering(own, as_taps))]
    except BadInput as error:
        raise BadInput(f"{sheet.name}: {error}") from None
    for device in given:
        own = sorted((n, s.code) for (d, n), (s, _) in settings.items() if d is device)
        codes = [code for channel, code in own if channel < device.gamma_channels]
        if codes not in (sorted(codes), sorted(codes, reverse=True)):
            notes.append(f"warning: the taps of {device.label} are not in order; check the table")
    if holes:
        notes.append(f"empty cells keep their codes: {holes[0]}" + " and more" * (len(holes) > 1))
    return Profile(
        [setting for setting, _ in settings.values()],
        list(skipped),
        sheet.titles,
        [*sheet.notes, *notes],
    )


def _with_numbering_hint(problem: str, rows: Sequence[Row], row: Row) -> str:
    own = {other.get("channel") for other in rows if other.get("device") == row.get("device")}
    if row.get("channel").isdigit() and "1" in own and "0" not in own and "no channel" in problem:
        return f"{problem}; if the file counts from 1, write its channels as V1, V2 and so on"
    return problem


def _upper_taps(rows: Sequence[Row]) -> int:
    """Of V1 to V2N, the upper chip has the first N, and the lower chip the rest."""
    taps = {tap_number(row.get("channel")) for row in rows if not is_vcom(row.get("channel"))}
    if not taps or len(taps) % 2 or taps != set(range(1, len(taps) + 1)):
        raise BadInput(
            f"{rows[0].where}: for two chips, the table must have every tap from V1 to an even "
            "number; or else add a device column"
        )
    return len(taps) // 2


def _code(row: Row, numbers: Numbers, device: Device, channel: int) -> int:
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
    """A typical value outside its own row's bounds was mistyped, or has slipped a column."""
    for bound, sign in (("min", 1), ("max", -1)):
        if row.get(bound):
            try:
                limit, _ = numbers.volts(row, bound)
            except BadInput:
                continue  # Datasheets also write "-" and "AVDD-0.2".
            if limit > 0 and sign * (volts - limit) < 0:
                raise row.error(f"{volts:g} V is beyond the row's own {bound} of {limit:g} V")
