"""A chip's own VCOM output."""

from gammafs.client.outputs import Outputs
from gammafs.client.tree import Device
from gammafs.errors import BadInput, Failure
from gammafs.lab.vcom.base import LEAST_CODES, Vcom, codes_within, overlap


def reach_of(device: Device, start: int, volts: float) -> range:
    """The codes within `volts` of `start` that the limits allow."""
    if "VCOM" not in device.names:
        raise BadInput(f"{device.label} is an {device.part}, which has no VCOM output")
    allowed = device.allowed[device.gamma_channels]
    reach = overlap(allowed, codes_within(volts, device.volts(1) - device.volts(0), start))
    if start not in allowed:
        raise Failure(f"{device.label} VCOM is at {start}, outside its limits; set it first")
    if len(reach) < LEAST_CODES:
        raise BadInput(f"--reach and the limits must leave VCOM at least {LEAST_CODES} codes")
    return reach


class ChipVcom(Vcom):
    """A chip's VCOM output, which is written through the run's Outputs."""

    device: Device

    def __init__(self, outputs: Outputs, device: Device, reach: range) -> None:
        self.name, self.device = device.label, device
        self.volts_a_code = device.volts(1) - device.volts(0)
        self._outputs, self._output, self._reach = outputs, (device, device.gamma_channels), reach

    @property
    def code(self) -> int:
        return self._outputs.now[self._output]

    @property
    def reach(self) -> range:
        return self._reach

    @property
    def pin_volts(self) -> float:
        return self.device.volts(self.code)

    def set(self, code: int) -> None:
        self._outputs.set({self._output: code})

    def known_volts(self, code: int) -> float | None:
        return self.device.known_volts(code)

    def describe(self, code: int) -> str:
        return f"VCOM {code} ({self.device.volts(code):.3f} V)"

    def check_held(self) -> None:
        self._outputs.check_held()
