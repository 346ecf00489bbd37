"""A chip as its description has it, and the codes that a probe may give it."""

import math
from collections.abc import Collection, Sequence
from itertools import pairwise

from gammafs.client.tree import Device
from gammafs.lab.probing.spacing import (
    CODE_GRAIN,
    MOST_VOLTS,
    USED_VOLTS,
    Spacing,
    narrowed,
    order_rules,
)
from gammafs.parts import PARTS

# The parts of the span that are used, which keeps the outputs clear of the rails.
_WINDOW = (0.08, 0.92)
# Codes that act two bits to the left are worth four times as much.
_MOST_GAIN = 4
# Such codes wrap round at a quarter of the span, which this window stays below.
_UNWRAPPED_WINDOW = (0.08, 0.24)
# An SPI part refreshes one output in each cycle of its clock. Its internal one is typically 21 kHz.
_SLOWEST_CLOCK_HZ = 14_000


class Subject:
    """A chip that is being probed, with the tables that it may safely be given.

    Codes are chosen by *height*: 1 is as near as a channel may go to the first channel's end of the
    table, and 0 to the last's. Heights that never rise along a table keep limits and order.
    """

    def __init__(
        self,
        device: Device,
        skipped: Collection[int] = (),
        start_codes: Sequence[int] = (),
        taps: Sequence[int] = (),
    ) -> None:
        """Describe `device`, whose `skipped` channels are not to be read.

        `start_codes` are its present codes, which are read if they are not given. `taps` are the
        channels of a panel's taps, in turn.
        """
        self.device = device
        self.label = device.label
        self.part = part = PARTS[device.part]
        self.names = device.names
        # The channels that the voltmeter may be asked for.
        self.channels = [n for n in range(part.channels) if n not in skipped]
        # The volts at code 0 and at full scale, if the description gives them.
        self.references = None
        if device.step_volts is not None:
            self.references = round(device.volts(0), 6), round(device.volts(part.steps), 6)
        self.external_oscillator = (
            part.oscillator == "word" and device.read("oscillator") == "external"
        )
        # How long the chip may take until every output has followed its code.
        self.refresh_s = part.channels / _SLOWEST_CLOCK_HZ if part.bus == "spi" else 0.0
        self._start_codes = start_codes or device.codes()
        # In every package, outputs on neighbouring pins are also neighbouring gamma channels.
        self._neighbours = {*pairwise(range(part.gamma_channels)), *pairwise(taps)}
        # For each channel, whether the config limits its codes.
        self.limited = [len(codes) < part.steps for codes in device.allowed]
        # The widest that the span between the references may be.
        self._span_volts = part.reference_volts[1]
        # Limits are in volts, so they take the references at their word.
        has_limits = any(self.limited[: part.gamma_channels])
        if self.references and has_limits:
            self._span_volts = self.references[1] - self.references[0]
        # A confined chip gets only low codes, which cannot wrap round, until a reading shows that
        # its codes act as they should.
        self.confined = part.bus == "i2c" and not has_limits
        self._plan_spacing()

    def trust(self, span_volts: float = math.inf) -> None:
        """Let the chip have all its codes, once readings have shown that they do not wrap round.

        `span_volts` is the widest span that the readings allow, if they tell.
        """
        self._span_volts, self.confined = min(self._span_volts, span_volts), False
        self._plan_spacing()

    def _plan_spacing(self) -> None:
        """Work `spacing` out from what is known of the span so far."""
        part = self.part
        limits = [(codes[0], codes[-1]) for codes in self.device.allowed]
        order = order_rules(self.device.order, part.gamma_channels)
        windows = [self._window(n, *ends) for n, ends in enumerate(narrowed(limits, order))]
        span_volts = self._span_volts * (_MOST_GAIN if self.confined else 1)
        gap = int(USED_VOLTS / span_volts * part.steps)
        self.spacing = Spacing(windows, limits, order, self._neighbours, self._start_codes, gap)

    def _window(self, channel: int, low: int, high: int) -> tuple[int, int]:
        """The lowest and highest code to use on a channel that may have `low` to `high`."""
        steps, gamma = self.part.steps, self.part.gamma_channels
        window = _WINDOW
        if self.references and any(self.limited[: max(gamma, channel + 1)]):
            # Limits can confine a channel to an end of the span, so give up only what a rail takes.
            (floor, ceiling), headroom = self.references, self.part.accuracy.headroom_volts
            span = ceiling - floor
            window = max(0.0, headroom - floor) / span, 1 - headroom / span
        elif self.confined:
            window = _UNWRAPPED_WINDOW
        bottom, top = (
            min(max(round(share * steps / CODE_GRAIN) * CODE_GRAIN, low), high) for share in window
        )
        return bottom, top

    def swing(self, channel: int) -> float:
        """How far a channel can be moved, as a part of the span."""
        low, high = self.spacing.windows[channel]
        return (high - low) / self.part.steps

    def way_up(self, height: float) -> float:
        """Turn a height into a part of the way up from the lowest code, or the other way round."""
        return 1 - height if self.device.order == "ascending" else height

    def codes(self, heights: Sequence[float]) -> list[int]:
        """The codes at these heights, from the first channel on.

        Only heights that are alike keep neighbours close.
        """
        return self.spacing.between(list(map(self.way_up, heights)), self.spacing.windows)

    def table_at(self, height: float, step: int = 0) -> list[int]:
        """A table with every channel near `height`, and the first `step` of them a lift higher."""
        level = self.spacing.level(self.way_up(height))
        lifted = self.spacing.lifted(level)
        first, rest = (level, lifted) if self.device.order == "ascending" else (lifted, level)
        return first[:step] + rest[step:]

    def hazard(self) -> str | None:
        """A warning, if the chip's limits keep neighbours too far apart."""
        step_volts = self._span_volts / self.part.steps
        gaps = {pair: gap * step_volts for pair, gap in self.spacing.widest_gaps().items()}
        if not (wide := [pair for pair, volts in gaps.items() if volts > MOST_VOLTS]):
            return None
        listed = ", ".join(
            f"{self.names[a]} and {self.names[b]} {gaps[a, b]:.1f} V" for a, b in wide
        )
        return (
            f"{self.label}'s limits put neighbours more than {MOST_VOLTS} V apart, which can "
            f"damage it if they are bridged: {listed}. To avoid that, take the limits out of "
            "the config while the panel is unplugged."
        )

    def allows(self, references: tuple[float, float], within_volts: float) -> bool:
        """Whether the datasheet, and so the config, allows references that were measured."""
        (low, high), (least, most) = references, self.part.reference_volts
        return low < high and least - within_volts <= high <= most + within_volts

    def pin(self, channel: int) -> str:
        """An output's name, with its number where the datasheet gives one."""
        name = self.names[channel]
        number = self.part.package.number(name)
        return f"{name} (pin {number})" if number else name
