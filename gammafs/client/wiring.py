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
    """A spec's names for outputs. An empty one leaves every name to its chip."""

    # The chip's label and the channel of V1, V2 and so on.
    pins: Sequence[tuple[str, int]] = ()
    # The labels of the chips that may make VCOM, or None if the spec does not say.
    vcom: Sequence[str] | None = None

    @classmethod
    def of(cls, wired: Sequence[Output], vcom: Sequence[Device] | None = None) -> Self:
        labels = None if vcom is None else [device.label for device in vcom]
        return cls([(device.label, channel) for device, channel in wired], labels)

    def covers(self, device: Device) -> bool:
        return any(label == device.label for label, _ in self.pins)

    def may_make_vcom(self, device: Device) -> bool:
        return "VCOM" in device.names and (self.vcom is None or device.label in self.vcom)

    def pin(self, number: int) -> tuple[str, int]:
        if not 1 <= number <= len(self.pins):
            raise BadInput(f"the spec's panel has no V{number}; it has V1 to V{len(self.pins)}")
        return self.pins[number - 1]

    def name(self, label: str, channel: int) -> str | None:
        pin = label, channel
        return f"V{self.pins.index(pin) + 1}" if pin in self.pins else None

    def channel(self, device: Device, name: str) -> int:
        """This is `Device.channel`, but a tap's name is the panel's."""
        if (number := tap_number(name)) is None or not self.covers(device):
            return device.channel(name)
        label, channel = self.pin(number)
        if label != device.label:
            raise BadInput(f"the spec has {name} on {label}, not on {device.label}")
        return channel

    def doubts(self, device: Device, names: Iterable[str]) -> list[str]:
        """A warning, if a tap's name is used on another chip, where it is another channel."""
        for name in () if self.covers(device) else names:
            number = tap_number(name) or 0
            if (
                1 <= number <= min(len(self.pins), device.gamma_channels)
                and self.pin(number)[1] != number - 1
            ):
                own = device.names[number - 1]
                return [f"warning: {device.label} is not the spec's, so its {name} is {own}"]
        return []

    def spares(self, device: Device) -> list[int]:
        """The gamma channels of one of the panel's chips that feed no tap."""
        channels = range(device.gamma_channels if self.covers(device) else 0)
        return [channel for channel in channels if (device.label, channel) not in self.pins]


def outputs_of(
    count: int, devices: Sequence[Device], names: Sequence[str], by_codes: bool = True
) -> list[Output]:
    """The outputs of `count` taps, from the highest voltage to the lowest.

    `names` lists them. Without it, each chip's first channels are used. They run the way that the
    chip's `order` says; or else, if `by_codes`, the way that their present codes do.
    """
    each = 2 * count // len(devices)
    _check_count(count, names)
    outputs: list[Output] = []
    for position, device in enumerate(devices):
        if each > device.gamma_channels:
            raise BadInput(
                f"{count} taps need {each} channels of {device.label}, "
                f"which has {device.gamma_channels}"
            )
        channels = [device.channel(name) for name in names[position * each :][:each]]
        if len(set(channels)) < len(channels) or max(channels, default=0) >= device.gamma_channels:
            raise BadInput("--channels must name gamma channels, each once")
        ascending = device.order == "ascending"
        if by_codes and not device.order:
            codes = device.codes()
            ascending = codes[0] < codes[each - 1]
        outputs += [(device, n) for n in channels or range(each)[:: -1 if ascending else 1]]
    return outputs


def _check_count(count: int, names: Sequence[str]) -> None:
    if names and len(names) != 2 * count:
        raise BadInput(f"--channels lists {len(names)} channels, but {count} taps need {2 * count}")


def check_greys(taps: Sequence[int], bits: int, names: Sequence[str]) -> None:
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
    """Returns the highest grey level."""
    if len(devices) not in (1, 2):
        raise BadInput(ONE_OR_TWO_CHIPS)
    check_greys(taps, bits, names)
    white = (1 << bits) - 1
    if max(taps) <= white // 2:
        notify(f"the highest tap is {max(taps)} of {white}; is --bits {bits} right?")
    each = len(names) // len(devices)
    for position, device in enumerate(devices):
        if note := device.numbering(names[position * each :][:each]):
            notify(note)
    return white
