"""Light meters. Each kind has a module, and a row in the table here. All are a `Meter`.

CONTRIBUTING.md has the steps for adding one.
"""

from collections.abc import Callable
from typing import NamedTuple

from gammafs.errors import BadInput
from gammafs.errors import NoFlicker as NoFlicker
from gammafs.errors import OverRange as OverRange
from gammafs.errors import TooDark as TooDark
from gammafs.lab.meters.protocol import Meter as Meter
from gammafs.text import quote


class _MeterKind(NamedTuple):
    """One kind of meter that `--meter` can name."""

    # How the help shows it: the kind's name, and perhaps a colon and what follows that.
    form: str
    # Makes the meter from the text after the colon, and the timeout in seconds. It imports the
    # meter's module only then, so that no other meter needs that module's libraries.
    make: Callable[[str, float], Meter]
    # If the text after the colon cannot be left out: what to ask for, and an example of it.
    needs: tuple[str, str] | None = None
    reads_flicker: bool = True

    @property
    def name(self) -> str:
        return self.form.partition(":")[0]


def _ca310(port: str, timeout_s: float) -> Meter:
    from gammafs.lab.meters.minolta import Ca310

    return Ca310(port, timeout_s)


def _ca410(port: str, timeout_s: float) -> Meter:
    from gammafs.lab.meters.minolta import Ca410

    return Ca410(port, timeout_s)


def _argyll(options: str, timeout_s: float) -> Meter:
    from gammafs.lab.meters.argyll import Spotread

    return Spotread(options, timeout_s)


def _iio(device: str, timeout_s: float) -> Meter:
    from gammafs.lab.meters.iio import LightSensor

    return LightSensor(device, timeout_s)


def _command(command: str, timeout_s: float) -> Meter:
    from gammafs.lab.meters.command import CommandMeter

    return CommandMeter(command, timeout_s)


def _manual(path: str, timeout_s: float) -> Meter:
    from gammafs.lab.meters.manual import ManualMeter

    return ManualMeter(path)


_SERIAL_PORT = "its serial port", "/dev/ttyACM0"
_SENSOR = "the sensor's name or path", "bh1750"

_KINDS = (
    _MeterKind("ca210:PORT", _ca310, needs=_SERIAL_PORT),
    _MeterKind("ca310:PORT", _ca310, needs=_SERIAL_PORT),
    _MeterKind("ca410:PORT", _ca410, needs=_SERIAL_PORT),
    _MeterKind("argyll", _argyll, reads_flicker=False),
    _MeterKind("iio:DEVICE", _iio, needs=_SENSOR, reads_flicker=False),
    _MeterKind("command:CMD", _command),
    _MeterKind("manual", _manual),
)

# `sim` has no row: it is a screen too, and a run makes it from the chips, with `sim.make_panel`.
FORMS = ", ".join(kind.form for kind in _KINDS) + " or sim"


def choose_meter(text: str, timeout_s: float, needs_flicker: bool = False) -> Meter:
    """Make the meter that a `--meter` text names, without opening it. That cannot be `sim`."""
    name, _, argument = text.partition(":")
    name = name.lower().replace("-", "")
    kind = next((kind for kind in _KINDS if kind.name == name), None)
    if kind is None:
        raise BadInput(f"--meter: {quote(text)} is unknown; use {FORMS}")
    if needs_flicker and not kind.reads_flicker:
        raise BadInput(f"--meter: {name} does not measure flicker; use another meter")
    if kind.needs and not argument:
        what, example = kind.needs
        raise BadInput(f"--meter: give {what} too, as in {name}:{example}")
    return kind.make(argument, timeout_s)
