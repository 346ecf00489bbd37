"""Sets a chip's VCOM with a meter: finds the pattern that flickers, and the code that stops it."""

import math

from gammafs.client._spec import AUTO as AUTO
from gammafs.client.outputs import Outputs
from gammafs.client.tree import Device
from gammafs.errors import BadInput, Failure
from gammafs.lab.flicker import FlatFlicker, Minimum, ShallowFlicker, Valley
from gammafs.lab.screens import INVERSIONS
from gammafs.lab.station import Station, UnitFault

# Fewer codes than this cannot show flicker rising on both sides of a minimum.
_LEAST_CODES = 9
_FIRST_STEP_VOLTS = 0.04
# At its minimum no pattern flickers, so VCOM is moved by these shares of the reach until one does.
_NUDGES = (0, 0.06, -0.2, 0.5, -1)
# The panel's own pattern flickers this many times as much as any other, which counts as at least
# what a coarse meter rounds away.
_STANDS_OUT, _LEAST_PERCENT = 2.5, 0.2
# Enough to find the minimum again after the taps have moved, and how closely, in codes.
_QUICK_READINGS, _QUICK_CODES = 14, 0.6


class VcomDoesNotFollow(UnitFault):
    """The panel flickers, and this chip's VCOM does nothing to that."""


def reach_of(device: Device, start: int, volts: float) -> range:
    """The codes within `volts` of `start` that the limits allow."""
    if "VCOM" not in device.names:
        raise BadInput(f"{device.label} is an {device.part}, which has no VCOM output")
    allowed = device.allowed[device.gamma_channels]
    codes = int(volts / (device.volts(1) - device.volts(0)) + 1e-9)
    reach = range(max(allowed[0], start - codes), min(allowed[-1], start + codes) + 1)
    if start not in allowed:
        raise Failure(f"{device.label} VCOM is at {start}, outside its limits; set it first")
    if len(reach) < _LEAST_CODES:
        raise BadInput(f"--reach and the limits must leave VCOM at least {_LEAST_CODES} codes")
    return reach


class VcomTrim:
    def __init__(
        self,
        station: Station,
        outputs: Outputs,
        device: Device,
        reach: range,
        grey: int,
        inversion: str,
        noise: float | None = None,
    ) -> None:
        """`noise` is the meter's, as a share of a reading, if an earlier run has found it."""
        self.device, self.reach, self.grey = device, reach, grey
        self.inversion, self.noise = inversion, noise
        self._station, self._outputs = station, outputs
        self._output = device, device.gamma_channels
        self._start = outputs.now[self._output]
        self._valley = self._new_valley()

    @property
    def before(self) -> tuple[int, float]:
        """The starting code, and its flicker."""
        return self._start, next(
            math.inf if entry["flicker"] is None else entry["flicker"]
            for entry in self._station.readings
            if (entry.get("code"), entry.get("inversion")) == (self._start, self.inversion)
        )

    def _new_valley(self) -> Valley:
        step = max(2, round(_FIRST_STEP_VOLTS / (self.device.volts(1) - self.device.volts(0))))
        return Valley(self._read, self.reach, self._outputs.now[self._output], step, self.noise)

    def _read(self, code: int, pattern: str | None = None) -> float:
        self._outputs.set({self._output: code})
        pattern = self.inversion if pattern is None else pattern
        return self._station.flicker(self.grey, pattern, code)

    def search(self, readings: int = _QUICK_READINGS, within_codes: float = _QUICK_CODES) -> None:
        """Set the likeliest code, not yet proved."""
        if self.inversion == AUTO:
            self._station.stage = "finding the inversion"
            if not (found := self._find_inversion()):
                raise FlatFlicker(self._no_pattern())
            self.inversion = found
        self._station.stage = "searching"
        try:
            code = self._valley.search(readings, within_codes)
            if not self._valley.is_deep:
                code = self._valley.prove().code
            self._outputs.set({self._output: code})
        except FlatFlicker as flat:
            raise self._why_flat(flat) from None

    def prove(self) -> Minimum:
        """On the taps as they are now, which may have moved the minimum since the search."""
        self._station.stage = "verifying VCOM"
        try:
            if not (found := self._valley.confirm()):
                self._valley = self._new_valley()
                self._valley.search(_QUICK_READINGS, _QUICK_CODES / 3)
                found = self._valley.prove()
        except FlatFlicker as flat:
            raise self._why_flat(flat) from None
        self._outputs.set({self._output: found.code})
        self.noise = self._valley.noise or self.noise
        self._outputs.check_held()
        return found

    def _find_inversion(self) -> str | None:
        for nudge in _NUDGES:
            end = self.reach[-1] if nudge > 0 else self.reach[0]
            code = round(self._start + abs(nudge) * (end - self._start))
            flicker = {name: self._read(code, name) for name in INVERSIONS}
            *_, second, first = sorted(flicker, key=flicker.__getitem__)
            # Once more, after a flat grey: a stray reading or a lagging picture does not repeat.
            if _stands_out(flicker[first], flicker[second]):
                other = self._read(code, "")
                if _stands_out(self._read(code, first), max(other, flicker[second])):
                    return first
        return None

    def _no_pattern(self) -> str:
        return (
            f"none of the patterns ({', '.join(INVERSIONS)}) flickers more than the others; check "
            "that the screen shows them pixel for pixel and without lag, that the probe is on the "
            f"panel, and that {self.device.label} drives its VCOM"
        )

    def _why_flat(self, flat: FlatFlicker) -> Failure:
        self._station.stage = "trying other patterns"
        found = self._find_inversion()
        if found == self.inversion and isinstance(flat, ShallowFlicker):
            return flat
        if found == self.inversion:
            return VcomDoesNotFollow(
                f"{flat}, although the panel flickers on the pattern for {found} inversion; VCOM "
                f"does not follow {self.device.label}'s code, or is far beyond --reach"
            )
        if found:
            # On the wrong pattern, a seeming valley was only scatter.
            seen = "VCOM does not change the flicker" if isinstance(flat, ShallowFlicker) else flat
            return FlatFlicker(
                f"{seen}; the pattern for {self.inversion} inversion is wrong for this panel, "
                f"which flickers on another: give --inversion {found}"
            )
        return FlatFlicker(f"{flat}; nor does another --inversion help: {self._no_pattern()}")


def _stands_out(flicker: float, other: float) -> bool:
    return flicker > _STANDS_OUT * max(other, _LEAST_PERCENT)
