"""A chip as its description has it, and the codes that a probe may give it."""

from collections.abc import Collection, Sequence
from itertools import accumulate

from gammafs.client.tree import Device
from gammafs.parts import PARTS

# The parts of the span that are used, which keeps the outputs clear of the rails.
_WINDOW = (0.08, 0.92)
# The ISL76534's VCOM amplifier may have a supply of its own, as low as 4.5 V.
_VCOM_WINDOW = (0.10, 0.22)
# With its last bits clear, a word that arrives late does not set the next chip's test bit.
_CODE_GRAIN = 4
_CODES_TO_SPARE = 100


class Subject:
    """Codes are chosen by *height*: 1 is as near as a channel may go to the first channel's end of
    the table, and 0 to the last's. Heights that never rise along a table keep limits and order.
    """

    def __init__(self, device: Device, skipped: Collection[int] = ()) -> None:
        self.device = device
        self.label = device.label
        self.part = PARTS[device.part]
        self.names = device.names
        # Those that the voltmeter may be asked for.
        self.channels = [n for n in range(self.part.channels) if n not in skipped]
        self.references = None
        if device.step_volts is not None:
            self.references = round(device.volts(0), 6), round(device.volts(self.part.steps), 6)
        self.external_oscillator = (
            self.part.oscillator == "word" and device.read("oscillator") == "external"
        )
        self._ends = [self._window(n, *ends) for n, ends in enumerate(self._reach())]

    def _reach(self) -> list[tuple[int, int]]:
        """Each channel's lowest and highest code in any table that keeps limits and order."""
        allowed, order, gamma = self.device.allowed, self.device.order, self.part.gamma_channels
        reach = [(codes[0], codes[-1]) for codes in allowed]
        if order:
            falling = 1 if order == "descending" else -1
            lows, highs = zip(*reach[:gamma][::falling], strict=True)
            floors = list(accumulate(reversed(lows), max))[::-1]
            reach[:gamma] = list(zip(floors, accumulate(highs, min), strict=True))[::falling]
        return reach

    def _window(self, channel: int, low: int, high: int) -> tuple[int, int]:
        steps = self.part.steps
        window = _WINDOW
        if self.names[channel] == "VCOM" and high - low == steps - 1:
            window = _VCOM_WINDOW
        elif self.references and any(len(codes) < steps for codes in self.device.allowed):
            # Limits can confine a channel to an end of the span, so give up only what a rail takes.
            (floor, ceiling), headroom = self.references, self.part.accuracy.headroom_volts
            span = ceiling - floor
            window = max(0.0, headroom - floor) / span, 1 - headroom / span
        bottom, top = (
            min(max(round(part * steps / _CODE_GRAIN) * _CODE_GRAIN, low), high) for part in window
        )
        return bottom, top

    def swing(self, channel: int) -> float:
        """How far a channel can be moved, as a part of the span."""
        low, high = self._ends[channel]
        return (high - low) / self.part.steps

    def codes(self, heights: Sequence[float]) -> list[int]:
        """For the channels from the first on."""
        roomy = all(high - low > _CODES_TO_SPARE for low, high in self._ends)
        grain = _CODE_GRAIN if roomy else 1
        codes = []
        for height, (low, high) in zip(heights, self._ends, strict=False):
            up = 1 - height if self.device.order == "ascending" else height
            code = round((low + up * (high - low)) / grain) * grain
            codes.append(min(max(code, low), high))
        return codes

    def allows(self, references: tuple[float, float], within_volts: float) -> bool:
        """Whether the datasheet, and so the config, allows references that were measured."""
        (low, high), (least, most) = references, self.part.reference_volts
        return low < high and least - within_volts <= high <= most + within_volts

    def pin(self, channel: int) -> str:
        """An output's name, with its number where the datasheet gives one."""
        name = self.names[channel]
        number = self.part.package.number(name)
        return f"{name} (pin {number})" if number else name
