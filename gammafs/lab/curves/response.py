"""A source driver's taps: their grey levels, their target response and their wiring."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gammafs.client.outputs import Output
from gammafs.client.tree import Device
from gammafs.client.wiring import outputs_of
from gammafs.lab.curves.transmission import Panel
from gammafs.lab.maths.fit import Floats
from gammafs.lab.maths.targets import Target


@dataclass(frozen=True)
class Tap:
    """A grey level, and the outputs that set its voltage in each polarity."""

    grey: int
    positive: Output
    negative: Output


@dataclass(frozen=True)
class Response:
    """A panel, how it is driven, and what it should show."""

    panel: Panel
    target: Target
    taps: Sequence[Tap]
    # The voltage that the two polarities mirror about.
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
    """The taps, from the least swing to the greatest. `outputs_of` explains `names`."""
    count = len(greys)
    outputs = outputs_of(count, devices, names, by_codes=False)
    return [
        Tap(grey, outputs[count - 1 - n], outputs[count + n])
        for n, grey in enumerate(sorted(greys, reverse=normally_white))
    ]
