"""All taps moved together. The cell sees only its column less VCOM, so that acts as VCOM does."""

from collections.abc import Iterable

from gammafs.client.change import table_problem
from gammafs.client.outputs import Output, name_of
from gammafs.errors import BadInput
from gammafs.lab.ladder import Ladder, first_rise
from gammafs.lab.vcom.base import LEAST_CODES, Vcom, codes_within
from gammafs.parts import PARTS


def step_of(pins: Iterable[Output]) -> float:
    """The volts of one code of the shift. The coarser chip leads, and the other follows."""
    return max(device.step_volts or 0 for device, _ in pins)


def moves_between(pins: Iterable[Output], old: int, new: int) -> dict[Output, int]:
    """How many codes each pin moves from the shift `old` to the shift `new`.

    Each shift is rounded by itself, so that rounding errors do not add up.
    """
    pins = list(pins)
    step_volts = step_of(pins)
    ratios = {pin: step_volts / step_of([pin]) for pin in pins}
    return {pin: round(new * ratio) - round(old * ratio) for pin, ratio in ratios.items()}


class TapsVcom(Vcom):
    """A shift of all taps. Its code counts the steps by which they are above their table."""

    name = "the taps"

    def __init__(self, ladder: Ladder, reach_volts: float, code: int = 0) -> None:
        """A later unit starts at the first unit's `code`, and has no more reach than that had."""
        self.volts_a_code = -step_of(ladder.wired)
        self._ladder, self._code = ladder, code
        self._window = codes_within(reach_volts, self.step_volts, 0)
        if code not in self._window:
            raise BadInput(
                f"--reach: the first unit's taps are {abs(code) * self.step_volts:.2f} V from "
                "their table; give at least that"
            )
        if len(reach := self.reach) < LEAST_CODES:
            stops = filter(None, map(self.stop_at, (reach[0], reach[-1])))
            need = f"--reach and the limits must let the taps move over {LEAST_CODES} codes"
            raise BadInput("; ".join([need, *stops]))

    @property
    def code(self) -> int:
        return self._code

    @property
    def reach(self) -> range:
        low = high = self._code
        while low - 1 in self._window and not self._obstacle(low - 1):
            low -= 1
        while high + 1 in self._window and not self._obstacle(high + 1):
            high += 1
        return range(low, high + 1)

    @property
    def pin_volts(self) -> float:
        return 0.0

    def set(self, code: int) -> None:
        self._ladder.shift(moves_between(self._ladder.wired, self._code, code))
        self._code = code

    def known_volts(self, code: int) -> float:
        return round(code * self.step_volts, 6)

    def describe(self, code: int) -> str:
        return f"taps {code:+} ({self.known_volts(code):+.3f} V)"

    def check_held(self) -> None:
        self._ladder.outputs.check_held()

    def stop_at(self, end: int) -> str | None:
        for way, word in ((-1, "down"), (1, "up")):
            if end + way in self._window and (why := self._obstacle(end + way)):
                return f"the taps cannot move further {word}, since {why}"
        return None

    def _obstacle(self, code: int) -> str | None:
        """Why the taps cannot be shifted to this code. None if they can."""
        ladder = self._ladder
        codes = ladder.shifted(moves_between(ladder.wired, self._code, code))
        for device, channel in ladder.wired:
            if (moved := codes[device, channel]) not in device.allowed[channel]:
                end = "its limit" if moved in range(PARTS[device.part].steps) else "its reference"
                volts = device.volts(device.clamp(channel, moved))
                return f"{name_of((device, channel))} has reached {end}, at {volts:.2f} V"
        if rise := first_rise(ladder.wired, codes):
            return f"{name_of(rise[0])} would go below {name_of(rise[1])}"
        for device in ladder.outputs.devices:
            if problem := table_problem(device, ladder.outputs.by_chip(codes)[device.label]):
                return f"on {device.label}, {problem}"
        return None
