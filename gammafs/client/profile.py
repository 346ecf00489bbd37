"""Profiles: CSV files that give channels their codes or voltages."""

import csv
import io
from collections.abc import Iterable
from dataclasses import dataclass

from gammafs.client.numbers import Numbers
from gammafs.client.sheet import Row, read_sheet
from gammafs.client.tree import Device, Tree
from gammafs.errors import BadInput

_TITLES = {
    "device": ("device", "chip"),
    "channel": ("channel",),
    "code": ("code", "raw"),
    "volts": ("volts", "voltage", "volt"),
}
# A spreadsheet that shows two decimals saves two. Fewer than that is someone's edit.
_ROUNDING_VOLTS = 0.005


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


def format_profile(settings: Iterable[Setting]) -> str:
    """Labels begin with a letter or a digit, so a spreadsheet takes no cell for a formula."""
    out = io.StringIO()
    writer = csv.DictWriter(out, list(_TITLES), lineterminator="\n")
    writer.writeheader()
    for setting in settings:
        row = setting.as_row()
        writer.writerow(row if row["volts"] is None else {**row, "volts": f"{row['volts']:.4f}"})
    return out.getvalue()


def read_profile(path: str, tree: Tree, vcom: bool) -> tuple[list[Setting], list[Device]]:
    """The settings, checked against the chips; and the chips whose VCOM rows were skipped."""
    sheet = read_sheet(path, _TITLES, [["device"], ["channel"], ["code", "volts"]])
    numbers = Numbers(sheet, ["code", "volts"])
    settings: dict[tuple[Device, int], tuple[Setting, Row]] = {}
    skipped: dict[Device, None] = {}
    for row in sheet.rows:
        try:
            device = tree.device(row.get("device"))
            channel = device.channel(row.get("channel"))
        except BadInput as error:
            raise row.error(str(error)) from None
        if channel >= device.gamma_channels and not vcom:
            skipped[device] = None
            continue
        setting = Setting(device, channel, _code(row, numbers, device, channel))
        earlier, earlier_row = settings.setdefault((device, channel), (setting, row))
        if earlier != setting:
            raise row.error(
                f"{device.label} {setting.name} has another value on line {earlier_row.line}"
            )
    return [setting for setting, _ in settings.values()], list(skipped)


def _code(row: Row, numbers: Numbers, device: Device, channel: int) -> int:
    if not row.get("code") and not row.get("volts"):
        raise row.error("has neither a code nor volts")
    code = numbers.code(row) if row.get("code") else None
    allowed, name = device.allowed[channel], f"{device.label} {device.names[channel]}"
    if code is not None and code not in allowed:
        raise row.error(f"code {code} is outside {name}'s {allowed[0]} to {allowed[-1]}")
    if row.get("volts"):
        volts, last_digit = numbers.volts(row)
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
