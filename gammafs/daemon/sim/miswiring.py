"""The files in sim/ that miswire the board, or give a chip's outputs errors."""

import errno
import math
import re
from functools import partial

from gammafs.daemon.iio import values
from gammafs.daemon.sim.datasheets import DATASHEETS
from gammafs.daemon.sim.i2c import SimI2c
from gammafs.daemon.sim.isl76534 import IslChip
from gammafs.daemon.sim.model import ChipModel
from gammafs.daemon.sim.spi import SimSpi
from gammafs.daemon.sim.switches import Switches
from gammafs.errors import Fault
from gammafs.text import decode, quote

_MOST_VOLTS = 25
_MOST_SHIFT = 8
_MOST_OHMS = 1_000_000


def add_bus_faults(files: Switches, bus: SimSpi | SimI2c) -> None:
    files.switch("reversed", bus.switches, "reversed")
    if isinstance(bus, SimSpi):
        files.number("chips_ahead", bus.switches, "chips_ahead", -64, 64)
        files.number("shift_bits", bus.switches, "shift_bits", -_MOST_SHIFT, _MOST_SHIFT)


def add_chip_faults(files: Switches, chip: ChipModel) -> None:
    faults, pins = chip.faults, _PinFaults(chip)
    files.value(
        "part", lambda: chip.fitted, lambda data: chip.fit(values.parse_choice(data, chip.kin))
    )
    files.value(
        "references",
        lambda: "{:g} {:g}".format(*chip.true_references),
        partial(_set_references, chip),
    )
    files.switch("floating", faults, "floating")
    files.number("error_seed", faults, "error_seed", 0, 2**32 - 1)
    files.number("supply_mv", faults, "supply_volts", 0, 1000 * _MOST_VOLTS, unit=0.001)
    files.number("string_ohms", faults, "string_ohms", 0, _MOST_OHMS)
    files.value("stuck", pins.show_stuck, pins.set_stuck)
    files.value(
        "shorted", partial(pins.show_pairs, "shorted_to"), partial(pins.set_pairs, "shorted_to")
    )
    files.value(
        "swapped", partial(pins.show_pairs, "swapped_with"), partial(pins.set_pairs, "swapped_with")
    )
    if isinstance(chip, IslChip):
        files.number("shift_bits", faults, "shift_bits", -_MOST_SHIFT, _MOST_SHIFT)
    else:
        files.switch("deaf", faults, "deaf")
    if "VCOM" in pins.names:
        files.value(
            "vcom_gain",
            lambda: f"{1 + faults.vcom_excess_gain:g}",
            lambda data: setattr(faults, "vcom_excess_gain", _decimal(decode(data), 100) - 1),
        )


def _decimal(text: str, most: float) -> float:
    value = float(values.parse_decimal(text.encode()))
    if not 0 <= value <= most:
        raise Fault(errno.EINVAL, f"{value:g} is outside 0 to {most:g}")
    return value


def _words(data: bytes) -> list[str]:
    """The words of a list. `none`, or nothing, is the empty one."""
    words = values.not_too_many(re.findall(r"[^\s,=]+", decode(data).upper()))
    return [] if words == ["NONE"] else words


def _set_references(chip: ChipModel, data: bytes) -> None:
    volts = [_decimal(word, _MOST_VOLTS) for word in _words(data)]
    if isinstance(chip, IslChip) and len(volts) == 1:
        volts.insert(0, 0.0)
    if len(volts) not in (0, 2):
        raise Fault(errno.EINVAL, "give the volts at code 0 and at full scale, or none")
    chip.faults.has_references = bool(volts)
    if volts:
        chip.faults.low_volts, chip.faults.high_volts = volts


class _PinFaults:
    """A chip's stuck, shorted and swapped outputs, as lists in text. A write replaces its list."""

    def __init__(self, chip: ChipModel) -> None:
        self._faults = chip.faults
        self._rewired = chip.watch_gaps
        self.names = DATASHEETS[chip.part].outputs

    def _output(self, name: str) -> int:
        if name not in self.names:
            raise Fault(errno.EINVAL, f"{quote(name)} is not {self.names[0]} to {self.names[-1]}")
        return self.names.index(name)

    def show_stuck(self) -> str:
        faults = self._faults
        listed = []
        for output, name in enumerate(self.names):
            if faults.stuck[output]:
                volts = faults.stuck_volts[output]
                listed.append(f"{name}=z" if math.isnan(volts) else f"{name}={1000 * volts:g}")
        return " ".join(listed) or "none"

    def set_stuck(self, data: bytes) -> None:
        words = _words(data)
        if len(words) % 2:
            raise Fault(errno.EINVAL, f"give millivolts or z for each, as in {self.names[2]}=3300")
        levels = {
            self._output(name): math.nan if level == "Z" else _decimal(level, 1000 * _MOST_VOLTS)
            for name, level in zip(words[::2], words[1::2], strict=True)
        }
        for output in range(len(self.names)):
            self._faults.stuck[output] = output in levels
            self._faults.stuck_volts[output] = levels.get(output, 0) / 1000

    def show_pairs(self, field: str) -> str:
        partners = getattr(self._faults, field)
        listed = [
            f"{name} {self.names[output + partners[output]]}"
            for output, name in enumerate(self.names)
            if partners[output] > 0
        ]
        return ", ".join(listed) or "none"

    def set_pairs(self, field: str, data: bytes) -> None:
        outputs = [self._output(name) for name in _words(data)]
        if len(outputs) % 2 or len(set(outputs)) < len(outputs):
            example = " ".join(self.names[2:4])
            raise Fault(errno.EINVAL, f"give pairs of different outputs, as in {example}")
        partners = getattr(self._faults, field)
        partners[:] = [0] * len(partners)
        for first, second in zip(outputs[::2], outputs[1::2], strict=True):
            partners[first] = second - first
            partners[second] = first - second
        self._rewired()
