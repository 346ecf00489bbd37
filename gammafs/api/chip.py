"""One chip's outputs, in codes and in volts."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from gammafs.client.outputs import Outputs
from gammafs.client.profiles import spares
from gammafs.client.tree import Device
from gammafs.client.values import allowed_code, code_for, code_for_volts
from gammafs.client.wiring import TapMap
from gammafs.errors import BadInput
from gammafs.parts import PARTS
from gammafs.text import quote

# A label such as "OUTA" or "VCOM", a tap such as "V1", or a number that counts from 0.
Channel = str | int
# A code, or text as `gammafs set` takes it: "7.2V", "+3", "-40mV".
Value = int | str
_Values = Mapping[Channel, Value] | Iterable[tuple[Channel, Value]]


@dataclass(frozen=True)
class Difference:
    """One output's old and new value.

    Volts are None on a chip without references. A code is None if a profile lacks the channel.
    """

    device: str
    channel: str
    code: int | None
    volts: float | None
    old_code: int | None
    old_volts: float | None

    @classmethod
    def of(cls, device: Device, channel: int, old: int | None, new: int | None) -> Self:
        """The difference between two codes of a channel, with their voltages."""
        old_volts = None if old is None else device.known_volts(old)
        volts = None if new is None else device.known_volts(new)
        return cls(device.label, device.names[channel], new, volts, old, old_volts)


class Chip:
    """One gamma chip, whose outputs can be read and set. Get one from `Board.chip`.

    A channel is a label such as "OUTA" or "VCOM", a datasheet's name such as "V1", or a number that
    counts from 0. Codes are read afresh on every call, and every write obeys the chip's limits and
    order.
    """

    def __init__(self, device: Device, taps: TapMap | None = None) -> None:
        self.device = device
        self.taps = taps or TapMap()

    def __repr__(self) -> str:
        return f"<Chip {self.label}>"

    @property
    def label(self) -> str:
        """The name that the chip has in the config."""
        return self.device.label

    @property
    def part(self) -> str:
        """The chip's part number, such as "isl76534"."""
        return self.device.part

    @property
    def channels(self) -> list[str]:
        """The labels of the chip's channels, in order. VCOM is last, if the chip has one."""
        return list(self.device.names)

    @property
    def powered_down(self) -> bool:
        """Whether the chip's outputs are switched off."""
        return self.device.powered_down

    @property
    def eeprom_state(self) -> str:
        """Whether the present codes are stored: "stored", "changed", "blank" or "unknown"."""
        return self.device.read("eeprom_state")

    @property
    def eeprom_info(self) -> dict[str, str]:
        """What is known of the last store, under keys such as "TIME" and "SERIAL"."""
        return self.device.eeprom_info()

    @property
    def notices(self) -> dict[str, str]:
        """The sentence of each of the chip's notices, under keys such as "blank" and "volatile"."""
        return self.device.notices()

    @property
    def health(self) -> list[str]:
        """The words in the chip's file `health`: ["ok"], or why its picture may be wrong."""
        return self.device.read("health").split()

    @property
    def locked(self) -> bool:
        """Whether the chip's stored codes and presets are locked."""
        return self.device.is_locked

    def lock(self, locked: bool = True) -> None:
        """Refuse every store and every change of a preset from now on, or with False, end that."""
        self.device.write("eeprom_lock", int(bool(locked)))

    def preset_codes(self) -> dict[str, list[int]]:
        """The codes of each of the chip's presets, by its name, in the order of `channels`."""
        return self.device.preset_codes()

    def codes(self) -> list[int]:
        """Every channel's present code, in the order of `channels`."""
        return self.device.codes()

    def code(self, channel: Channel) -> int:
        """One channel's present code."""
        return int(self.device.read(f"out_voltage{self._number(channel)}_raw"))

    def tap(self, channel: Channel) -> str | None:
        """The spec's name for the voltage that a channel makes, such as "V7", or else None."""
        return self.taps.name(self.label, self._number(channel))

    def volts(self, channel: Channel) -> float:
        """The voltage of a channel's code, without any bias. Nothing is measured."""
        return self.device.volts(self.code(channel))

    def set_code(self, channel: Channel, code: int) -> None:
        """Set one channel to a code, which must be a whole number."""
        self.set({channel: _whole(code)})

    def set_volts(self, channel: Channel, volts: float) -> float:
        """Set one channel to the code nearest to `volts`, and return that code's voltage."""
        code = code_for_volts(self.device, self._number(channel), volts)
        self.set({channel: code})
        return self.device.volts(code)

    def set(
        self,
        values: _Values,
        *,
        dry_run: bool = False,
    ) -> list[Difference]:
        """Set all of these channels or none, and return the old and new values of each.

        A value is a code, or a text as for `gammafs set`, such as "7.2V", "+3" or "-40mV". The
        spec's spare channels move along if the chip's order needs that. With `dry_run`, everything
        is checked and nothing is written.
        """
        return set_together({self: values}, dry_run)

    def checked_codes(self, values: _Values, before: Sequence[int]) -> dict[int, int]:
        """The codes that `set` would write to a chip that holds `before`, by channel number.

        Raises BadInput if they break the chip's limits or its order.
        """
        device = self.device
        codes: dict[int, int] = {}
        pairs = values.items() if isinstance(values, Mapping) else values
        for name, value in pairs:
            channel = self._number(name)
            if channel in codes:
                raise BadInput(f"{self.label} {device.names[channel]} is named twice")
            if isinstance(value, str):
                codes[channel] = code_for(device, channel, value, before[channel])
            else:
                codes[channel] = allowed_code(device, channel, _whole(value))
        codes |= self._spares_along(before, codes)
        self._check_order(before, [codes.get(n, code) for n, code in enumerate(before)])
        return codes

    def bias(self, channel: Channel) -> int:
        """The number of codes that the daemon adds to a channel's code."""
        return int(self.device.read(f"out_voltage{self._number(channel)}_calibbias"))

    def set_bias(self, channel: Channel, bias: int) -> None:
        """Have the daemon add so many codes to a channel's code. No store or preset keeps that."""
        most = PARTS[self.part].steps - 1
        if isinstance(bias, bool) or not hasattr(bias, "__index__") or abs(bias) > most:
            raise BadInput(f"{quote(bias)} is no bias; give whole codes from {-most} to {most}")
        self.device.write(f"out_voltage{self._number(channel)}_calibbias", operator.index(bias))

    def recall(self) -> None:
        """Return every output to its stored code. An ISL76534 blanks for some milliseconds."""
        self.device.write("eeprom_recall", 1)

    def adopt(self) -> None:
        """Give an ISL76534 its presets and names back, since its panel is known to be the same."""
        if self.device.read("eeprom_backend") != "chip":
            raise BadInput(f"{self.label} has no EEPROM, so it is never taken for another panel's")
        self.device.write("eeprom_adopt", 1)

    def _number(self, channel: Channel) -> int:
        return self.taps.channel(self.device, str(channel))

    def _spares_along(self, before: Sequence[int], codes: Mapping[int, int]) -> dict[int, int]:
        """The spec's spare channels that must give way to these codes, to keep the chip's order."""
        spare = set(self.taps.spares(self.device)) - codes.keys()
        taps = {
            n: codes.get(n, before[n]) for n in range(self.device.gamma_channels) if n not in spare
        }
        if taps.keys().isdisjoint(codes):
            return {}
        moved = spares.between_taps(self.device, taps, spare, before)
        return {channel: code for channel, code in moved.items() if code != before[channel]}

    def _check_order(self, before: Sequence[int], after: Sequence[int]) -> None:
        """Raise BadInput if the codes `after` break the chip's order.

        Neighbours that are out of order already may stay so, or they could not be mended.
        """
        order, names = self.device.order, self.device.names
        if not order:
            return
        direction = 1 if order == "descending" else -1
        for n in range(1, self.device.gamma_channels):
            was, will_be = (direction * (codes[n] - codes[n - 1]) for codes in (before, after))
            if will_be > max(was, 0):
                raise BadInput(
                    f"{self.label}: {names[n]} = {after[n]} after {names[n - 1]} = {after[n - 1]} "
                    f"breaks the {order} order; set both together, and any channels beyond them"
                )


def set_together(values: Mapping[Chip, _Values], dry_run: bool) -> list[Difference]:
    """Do `Chip.set` on several chips as one. Every value is checked before the first is written."""
    found = {chip.device: chip.codes() for chip in values}
    codes = {}
    for chip, chip_values in values.items():
        for channel, code in chip.checked_codes(chip_values, found[chip.device]).items():
            codes[chip.device, channel] = code
    differences = [Difference.of(d, n, found[d][n], code) for (d, n), code in codes.items()]
    if not dry_run:
        with Outputs(list(found), found) as outputs:
            outputs.set(codes)
    return differences


def _whole(code: int) -> int:
    """A code as an int. A float is refused, since it is more likely to be volts than a code."""
    if isinstance(code, bool) or not hasattr(code, "__index__"):
        raise BadInput(
            f"{quote(code)} is no code; for volts, use set_volts, or text such as '7.2V'"
        )
    return operator.index(code)
