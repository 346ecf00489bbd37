"""Light meters. Each module has one kind, behind the one protocol."""

from typing import Protocol

from gammafs.errors import BadInput, Failure
from gammafs.text import quote

FORMS = "ca210:PORT, ca310:PORT, ca410:PORT, argyll, iio:DEVICE, command:CMD, manual or sim"
_ANALYSERS = ("ca210", "ca310", "ca410")


class OverRange(Failure):
    """The meter says that the value is higher than it can measure."""


class NoFlicker(Failure):
    """This meter cannot measure flicker at all."""


class Meter(Protocol):
    """Making one does no I/O. Whatever goes wrong later is a Failure that names the cause.

    A meter may also have `warnings`, a list to which it adds sentences for the run's record; and
    `in_candelas`, which is false if its readings are only proportional to luminance.
    """

    # For the unit's record. `open` may add the model and the serial number.
    name: str

    def open(self) -> None: ...

    def close(self) -> None:
        """Safe at any time, also after a failed `open`."""

    def luminance(self) -> float:
        """cd/m²"""

    def flicker(self) -> float:
        """100 × (max − min) / mean"""


def choose_meter(text: str, timeout_s: float, needs_flicker: bool = False) -> Meter:
    """Any but `sim`, which is a screen too."""
    kind, _, rest = text.partition(":")
    kind = kind.lower().replace("-", "")
    if needs_flicker and kind in ("argyll", "iio"):
        raise BadInput(f"--meter: {kind} does not measure flicker; use another meter")
    if kind in _ANALYSERS:
        if not rest:
            raise BadInput(f"--meter: give its serial port too, as in {kind}:/dev/ttyACM0")
        from gammafs.lab.meters.minolta import Ca310, Ca410

        return (Ca410 if kind == "ca410" else Ca310)(rest, timeout_s)
    if kind == "iio":
        if not rest:
            raise BadInput("--meter: give the sensor's name or path too, as in iio:bh1750")
        from gammafs.lab.meters.iio import LightSensor

        return LightSensor(rest, timeout_s)
    if kind == "argyll":
        from gammafs.lab.meters.argyll import Spotread

        return Spotread(rest, timeout_s)
    if kind == "command":
        from gammafs.lab.meters.command import CommandMeter

        return CommandMeter(rest, timeout_s)
    if kind == "manual":
        from gammafs.lab.meters.manual import ManualMeter

        return ManualMeter(rest)
    raise BadInput(f"--meter: {quote(text)} is unknown; use {FORMS}")
