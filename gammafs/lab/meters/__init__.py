"""Light meters. Each module has one kind, behind the one protocol."""

from gammafs.errors import BadInput
from gammafs.errors import NoFlicker as NoFlicker
from gammafs.errors import OverRange as OverRange
from gammafs.errors import TooDark as TooDark
from gammafs.lab.meters.protocol import Meter as Meter
from gammafs.text import quote

FORMS = "ca210:PORT, ca310:PORT, ca410:PORT, argyll, iio:DEVICE, command:CMD, manual or sim"
_ANALYSERS = ("ca210", "ca310", "ca410")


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
