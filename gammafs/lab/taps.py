"""A source driver's taps: their grey levels, their target response and their wiring."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gammafs.client.tree import Device
from gammafs.errors import BadInput
from gammafs.lab.panel import Floats, Panel
from gammafs.lab.targets import Target as Target

Output = tuple[Device, int]


@dataclass(frozen=True)
class Tap:
    grey: int
    positive: Output
    negative: Output


@dataclass(frozen=True)
class Response:
    """A panel, how it is driven, and what it should show."""

    panel: Panel
    target: Target
    taps: Sequence[Tap]
    centre: float
    # The title of each column of the panel's table that was used.
    columns: Mapping[str, str] = field(default_factory=dict)

    def shown(self, volts: Callable[[Output], float]) -> tuple[Floats, Floats]:
        """Every grey level from the first tap to the last, and its transmission at these volts.

        Between taps, the source driver's resistor string is taken to be even.
        """
        taps = sorted(self.taps, key=lambda tap: tap.grey)
        greys = [tap.grey for tap in taps]
        every = np.arange(greys[0], greys[-1] + 1, dtype=float)
        swings = [
            np.abs(np.interp(every, greys, [volts(output) for output in side]) - self.centre)
            for side in ([tap.positive for tap in taps], [tap.negative for tap in taps])
        ]
        return every, np.asarray(self.panel.transmission_at(swings).mean(axis=0))


def wire_taps(
    greys: Sequence[int], normally_white: bool, devices: Sequence[Device], names: Sequence[str]
) -> list[Tap]:
    """The taps, from the least swing to the greatest.

    `names` lists the channels from the highest voltage to the lowest. Without it, each chip's
    first channels are used, running the way that its `order` says.
    """
    count = len(greys)
    each = 2 * count // len(devices)
    if names and len(names) != 2 * count:
        raise BadInput(f"--channels lists {len(names)} channels, but {count} taps need {2 * count}")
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
        default = range(each)[:: -1 if device.order == "ascending" else 1]
        outputs += [(device, channel) for channel in channels or default]
    return [
        Tap(grey, outputs[count - 1 - n], outputs[count + n])
        for n, grey in enumerate(sorted(greys, reverse=normally_white))
    ]
