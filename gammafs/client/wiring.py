"""Which output feeds which of a panel's taps."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

from gammafs.client.outputs import Output
from gammafs.client.tree import Device, tap_number
from gammafs.errors import BadInput

ONE_OR_TWO_CHIPS = "name one chip, or an upper and a lower one"


@dataclass(frozen=True)
class TapMap:
    """Which outputs a spec's V1, V2 and VCOM are. An empty map leaves every name to its chip."""

    # The chip's label and the channel of V1, V2 and so on.
    pins: Sequence[tuple[str, int]] = ()
    # The labels of the chips that may make VCOM, or None if the spec does not say.
    vcom: Sequence[str] | None = None

    @classmethod
    def of(cls, wired: Sequence[Output], vcom: Sequence[Device] | None = None) -> Self:
        """The map in which `wired` are V1, V2 and so on, and the chips `vcom` may make VCOM."""
        labels = None if vcom is None else [device.label for device in vcom]
        return cls([(device.label, channel) for device, channel in wired], labels)

    def covers(self, device: Device) -> bool:
        """Whether this chip feeds any of the taps."""
        return any(label == device.label for label, _ in self.pins)

    def may_make_vcom(self, device: Device) -> bool:
        return "VCOM" in device.names and (self.vcom is None or device.label in self.vcom)

    def pin(self, number: int) -> tuple[str, int]:
        """The chip's label and the channel that make a voltage. `number` is 1 for V1."""
        if not 1 <= number <= len(self.pins):
            raise BadInput(f"the spec's panel has no V{number}; it has V1 to V{len(self.pins)}")
        return self.pins[number - 1]

    def name(self, label: str, channel: int) -> str | None:
        """An output's name on the panel, such as "V7", or None if it feeds no tap."""
        pin = label, channel
        return f"V{self.pins.index(pin) + 1}" if pin in self.pins else None

    def channel(self, device: Device, name: str) -> int:
        """A channel's number, as from `Device.channel`, but with V1 and V2 as the spec has them."""
        if (number := tap_number(name)) is None or not self.covers(device):
            return device.channel(name)
        label, channel = self.pin(number)
        if label != device.label:
            raise BadInput(f"the spec has {name} on {label}, not on {device.label}")
        return channel

    def doubts(self, device: Device, names: Iterable[str]) -> list[str]:
        """Warn of a name like V1 on a chip that is not the spec's, if it is another channel there.

        The list has one warning at most.
        """
        if self.covers(device):
            return []
        for name in names:
            number = tap_number(name) or 0
            if (
                1 <= number <= min(len(self.pins), device.gamma_channels)
                and self.pin(number)[1] != number - 1
            ):
                label = device.names[number - 1]
                return [f"warning: {device.label} is not the spec's, so its {name} is {label}"]
        return []

    def spares(self, device: Device) -> list[int]:
        """The gamma channels of one of the panel's chips that feed no tap."""
        if not self.covers(device):
            return []
        channels = range(device.gamma_channels)
        return [channel for channel in channels if (device.label, channel) not in self.pins]


def outputs_of(
    count: int, devices: Sequence[Device], names: Sequence[str], by_codes: bool = True
) -> list[Output]:
    """The outputs of `count` taps, from the highest voltage to the lowest.

    `names` lists them. Without it, each chip's first channels are used. They run the way that the
    chip's `order` says; or else, if `by_codes`, the way that their present codes do.
    """
    per_chip = 2 * count // len(devices)
    _check_count(count, names)
    outputs: list[Output] = []
    for position, device in enumerate(devices):
        if per_chip > device.gamma_channels:
            raise BadInput(
                f"{count} taps need {per_chip} channels of {device.label}, "
                f"which has {device.gamma_channels}"
            )
        channels = [device.channel(name) for name in names[position * per_chip :][:per_chip]]
        if len(set(channels)) < len(channels) or max(channels, default=0) >= device.gamma_channels:
            raise BadInput("--channels must name gamma channels, each once")
        ascending = device.order == "ascending"
        if by_codes and not device.order:
            codes = device.codes()
            ascending = codes[0] < codes[per_chip - 1]
        if not channels:
            channels = sorted(range(per_chip), reverse=ascending)
        outputs += [(device, channel) for channel in channels]
    return outputs


def _check_count(count: int, names: Sequence[str]) -> None:
    if names and len(names) != 2 * count:
        raise BadInput(f"--channels lists {len(names)} channels, but {count} taps need {2 * count}")


def check_greys(taps: Sequence[int], bits: int, names: Sequence[str]) -> None:
    """Raise BadInput unless `taps` are different greys, and any `names` are two for each tap."""
    if len(taps) < 2 or min(taps) < 0 or len(set(taps)) < len(taps):
        raise BadInput("--taps: give two or more different grey levels, as in 0,64,255")
    if max(taps) >= 1 << bits:
        raise BadInput(f"--taps: {max(taps)} is above {bits}-bit white; give --bits")
    _check_count(len(taps), names)


def check_taps(
    taps: Sequence[int],
    bits: int,
    devices: Sequence[Device],
    names: Sequence[str],
    notify: Callable[[str], None],
) -> int:
    """Check the taps' greys, their chips and their channels' names. Returns the grey of white.

    A mistake raises BadInput, and a doubt goes to `notify`.
    """
    if len(devices) not in (1, 2):
        raise BadInput(ONE_OR_TWO_CHIPS)
    check_greys(taps, bits, names)
    white = (1 << bits) - 1
    if max(taps) <= white // 2:
        notify(f"the highest tap is {max(taps)} of {white}; is --bits {bits} right?")
    per_chip = len(names) // len(devices)
    for position, device in enumerate(devices):
        if note := device.numbering(names[position * per_chip :][:per_chip]):
            notify(note)
    return white
