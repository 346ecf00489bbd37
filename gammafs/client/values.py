"""One output's new value as people type it: a code, a voltage, or a step of either."""

import math
import re

from gammafs.client.tree import Device
from gammafs.errors import BadInput
from gammafs.text import quote

_CODE = re.compile(r"([+-]?)(?:0x([0-9a-f]{1,8})|([0-9]{1,9}))")
_VOLTAGE = re.compile(r"([+-]?)([0-9]{1,9}(?:[.,][0-9]{0,20})?|[.,][0-9]{1,20})\s?(v|mv|)")
# As 7.200 or 7,200, whose mark may be a decimal mark or a thousands separator.
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_FORMS = "give a code (512, 0x200), a voltage (7.2V, 7200mV) or a step (+3, -40mV)"


def code_for(device: Device, channel: int, value: str, present: int) -> int:
    """The code that `value` asks of a channel that holds `present`, checked against its limits."""
    name = f"{device.label} {device.names[channel]}"
    text = value.strip().lower().replace("−", "-")
    if match := _CODE.fullmatch(text):
        sign, in_hex, in_decimal = match.groups()
        number = int(sign + in_hex, 16) if in_hex else int(sign + in_decimal)
        return allowed_code(device, channel, present + number if sign else number)
    if not (match := _VOLTAGE.fullmatch(text)):
        raise BadInput(f"{name}: cannot read {quote(value)}; {_FORMS}")
    sign, digits, unit = match.groups()
    if not unit:
        raise BadInput(f"{name}: {text} is no code, and has no unit; for volts, write {text}V")
    if unit == "mv" and _THOUSANDS.fullmatch(digits):
        raise BadInput(
            f"{name}: {quote(value)} may have a decimal mark or a thousands separator; "
            "write it in V, or in whole mV"
        )
    volts = float(sign + digits.replace(",", ".")) / (1000 if unit == "mv" else 1)
    if sign:
        return allowed_code(device, channel, present + _codes_in_step(device, name, volts))
    return code_for_volts(device, channel, volts)


def allowed_code(device: Device, channel: int, code: int) -> int:
    """Return `code`, or raise BadInput if it is outside the channel's limits."""
    allowed = device.allowed[channel]
    if code not in allowed:
        raise BadInput(
            f"code {code} is outside {device.label} {device.names[channel]}'s "
            f"{allowed[0]} to {allowed[-1]}"
        )
    return code


def code_for_volts(device: Device, channel: int, volts: float) -> int:
    """The allowed code that is nearest to a voltage. Raises BadInput if that is out of range.

    A voltage may be up to one code beyond the allowed ones, since a limit or a reference can lie
    there.
    """
    low, high = device.span(channel)
    slack_volts = device.volts(1) - device.volts(0) + 1e-6
    if not low - slack_volts <= volts <= high + slack_volts:
        raise BadInput(
            f"{volts:g} V is outside {device.label} {device.names[channel]}'s "
            f"{low:.4f} to {high:.4f} V"
        )
    return device.clamp(channel, device.nearest_code(volts))


def _codes_in_step(device: Device, name: str, volts: float) -> int:
    """How many codes make a step of `volts`.

    It is rounded alike in both directions, so that a step up and the same step down cancel.
    """
    code_volts = device.volts(1) - device.volts(0)
    codes = math.floor(abs(volts) / code_volts + 0.5)
    if volts and not codes:
        raise BadInput(
            f"{name}: a step of {1000 * volts:+g} mV would move nothing, since one code is "
            f"{1000 * code_volts:.1f} mV; the least step is {'+1' if volts > 0 else '-1'}"
        )
    return codes if volts > 0 else -codes
