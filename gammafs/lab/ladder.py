"""Taps as pairs of outputs, one in each polarity, which move about their own middle."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from gammafs.client.change import table_problem
from gammafs.client.outputs import NO_PICTURE, Codes, Output, Outputs, name_of
from gammafs.client.profiles.profile import Setting
from gammafs.client.tree import Device
from gammafs.client.wiring import outputs_of
from gammafs.errors import BadInput, Failure

# Black and white must differ by at least this many codes of swing.
_LEAST_RANGE_CODES = 20
# A pair's swing may grow by so many codes, to make room for the middle of a pair inside it.
_MOST_ROOM = 8


def check_ends(taps: Sequence[int], white: int) -> None:
    """Raise unless the taps have black and white, which never move, and a grey between them."""
    if len(taps) < 3 or (min(taps), max(taps)) != (0, white):
        raise BadInput(f"--taps must have black (0), white ({white}), and a grey between them")


def gamma_settings(codes: Codes) -> list[Setting]:
    """A profile's settings for every gamma channel, so that `store --profile` checks them all."""
    return [Setting(d, n, code) for (d, n), code in _gamma_only(codes).items()]


def _gamma_only(codes: Codes) -> dict[Output, int]:
    return {(d, n): code for (d, n), code in codes.items() if n < d.gamma_channels}


def _volts(output: Output, code: int) -> float:
    return output[0].volts(code)


def first_rise(pins: Sequence[Output], codes: Codes) -> tuple[Output, Output] | None:
    """The first two neighbours of which the later has the higher voltage, if any."""
    for before, after in pairwise(pins):
        if _volts(after, codes[after]) > _volts(before, codes[before]) + 1e-6:
            return before, after
    return None


def _codes_around(output: Output, volts: float) -> list[int]:
    """The codes within two of the nearest to these volts, as far as the limits allow them."""
    device, channel = output
    nearest = device.nearest_code(volts)
    return [code for code in range(nearest - 2, nearest + 3) if code in device.allowed[channel]]


@dataclass(frozen=True)
class Pair:
    """One tap's two outputs, and the voltage in the middle about which they swing."""

    positive: Output
    negative: Output
    middle: float
    # How far the middle of the pair's codes may be from `middle`, in steps.
    slack: float = 0.51

    @property
    def pins(self) -> tuple[Output, Output]:
        return self.positive, self.negative

    @property
    def name(self) -> str:
        return " and ".join(map(name_of, self.pins))

    @property
    def step_volts(self) -> float:
        return max(self.positive[0].step_volts or 0, self.negative[0].step_volts or 0)

    def swing(self, codes: Codes) -> float:
        """Half the distance between the pair's two voltages, on these codes."""
        return (
            _volts(self.positive, codes[self.positive])
            - _volts(self.negative, codes[self.negative])
        ) / 2

    def middle_of(self, codes: Codes) -> float:
        return _volts(self.positive, codes[self.positive]) - self.swing(codes)

    def about(self, middle: float, swing: float) -> "Pair":
        """This pair, as near to another middle as the limits allow at this swing.

        It then keeps to the nearest half step, since a dark grey can flicker by 4% for one of them.
        """
        (low, high), (bottom, top) = (device.span(n) for device, n in self.pins)
        least, most = max(low - swing, bottom + swing), min(high - swing, top + swing)
        return replace(self, middle=min(max(middle, least), most), slack=0.26)

    def is_centred(self, codes: Codes) -> bool:
        return abs(self.middle_of(codes) - self.middle) <= self.slack * self.step_volts

    def reach(self) -> tuple[float, float]:
        """The least and greatest swing that the limits allow."""
        (low, high), (bottom, top) = (device.span(n) for device, n in self.pins)
        least = max(low - self.middle, self.middle - top)
        most = min(high - self.middle, self.middle - bottom)
        return least, most

    def codes_near(self, swing: float) -> list[dict[Output, int]]:
        """The pair's codes that keep its middle and give about this swing, the nearest first.

        One side alone moves both swing and middle by half a step.
        """
        aboves = _codes_around(self.positive, self.middle + swing)
        belows = _codes_around(self.negative, self.middle - swing)
        ranked = []
        for above in aboves:
            for below in belows:
                codes = {self.positive: above, self.negative: below}
                if self.is_centred(codes):
                    off = abs(self.middle_of(codes) - self.middle)
                    ranked.append((abs(self.swing(codes) - swing) + off / 10, codes))
        return [codes for _, codes in sorted(ranked, key=lambda entry: entry[0])]


class Ladder:
    """A panel's pairs, from the least swing to the greatest.

    The first and the last are black and white, whose swings are not tuned.
    """

    def __init__(self, outputs: Outputs, count: int, names: Sequence[str]) -> None:
        """Pair the outputs of `count` taps. Raises unless their present codes make a ladder.

        `names` lists the channels, as --channels does.
        """
        self.outputs = outputs
        start = self._start = dict(outputs.now)
        # The taps' outputs, from the highest voltage to the lowest.
        wired = self.wired = outputs_of(count, outputs.devices, names)
        volts = [_volts(output, start[output]) for output in wired]
        outputs.check_picture()
        if rise := first_rise(wired, start):
            first, second = map(name_of, rise)
            raise Failure(
                f"{second} is above {first}, so the taps are out of order; check --taps, "
                f"--channels and that the upper chip is named first, or {NO_PICTURE}"
            )
        self.pairs = [
            Pair(
                wired[count - 1 - n],
                wired[count + n],
                (volts[count - 1 - n] + volts[count + n]) / 2,
            )
            for n in range(count)
        ]
        swings = self.swings(start)
        if swings[-1] - swings[0] < _LEAST_RANGE_CODES * self.pairs[0].step_volts:
            raise Failure(f"the taps are all but equal, which gives no picture; {NO_PICTURE}")
        for device in outputs.devices:
            if problem := table_problem(device, outputs.by_chip(start)[device.label]):
                raise Failure(f"{device.label}: {problem}; correct that first")
        self._check_middles(swings)
        if len(outputs.devices) == 1 and not names:
            self._check_spares(*wired[-1])

    @property
    def start(self) -> dict[Output, int]:
        """The gamma codes that the ladder began with, plus any shift. VCOM is as it is now."""
        return self.start_with({})

    def set(self, codes: Codes) -> None:
        """Write these codes, except any for VCOM."""
        self.outputs.set(_gamma_only(codes))

    def shifted(self, moves: Codes) -> dict[Output, int]:
        """The present codes, with every tap's pins moved by so many codes."""
        return self.start_with({pin: self.outputs.now[pin] + moves[pin] for pin in self.wired})

    def shift(self, moves: Codes) -> None:
        """Move all taps together. Their middles and their starting codes go along."""
        self.set(self.shifted(moves))
        self._start = self._start | {pin: self._start[pin] + moves[pin] for pin in self.wired}
        self.pairs = [
            replace(p, middle=p.middle + p.middle_of(moves) - p.middle_of(dict.fromkeys(moves, 0)))
            for p in self.pairs
        ]

    def go_back(self, codes: Codes) -> None:
        """Go back to the swings of these earlier codes. Middles that have moved since then stay."""
        is_centred = all(pair.is_centred(codes) for pair in self.pairs)
        self.set(codes if is_centred else self.codes_for(self.swings(codes)))

    def _check_middles(self, swings: Sequence[float]) -> None:
        """Raise if the pairs' middles are far apart.

        With too few taps named, one polarity's outputs would be paired with each other.
        """
        middles = [pair.middle for pair in self.pairs]
        if max(middles) - min(middles) > (swings[-1] - swings[0]) / 6:
            raise Failure(
                f"the taps' midpoints run from {min(middles):.2f} to {max(middles):.2f} V, so "
                "these outputs do not mirror each other; check --taps and --channels"
            )

    def _check_spares(self, device: Device, last: int) -> None:
        """Raise if the channels after the `last` wired one look like further taps."""
        codes = [self.start[device, n] for n in range(last, device.gamma_channels)][:3]
        if last and len(codes) == 3 and codes[0] > codes[1] > codes[2]:
            raise Failure(
                f"{device.label}'s table goes on falling after {device.names[last]}, so these "
                "outputs do not mirror each other; give every tap in --taps, or give --channels"
            )

    def swings(self, codes: Codes) -> list[float]:
        return [pair.swing(codes) for pair in self.pairs]

    def bounds(self) -> list[tuple[float, float]]:
        """Each pair's least and greatest swing: within its limits, and between the end pairs."""
        swings = self.swings(self.start)
        reaches = [pair.reach() for pair in self.pairs]
        return [(max(low, swings[0]), min(high, swings[-1])) for low, high in reaches]

    def _in_order(self, codes: Codes, innermost: int | None = None) -> bool:
        """Whether the voltages never rise along all pairs, or along the `innermost` of them."""
        outside = len(self.pairs) - (innermost or len(self.pairs))
        return not first_rise(self.wired[outside : len(self.wired) - outside], codes)

    def codes_for(self, swings: Sequence[float]) -> dict[Output, int]:
        """The codes as near to these swings as order, limits and each pair's middle allow."""
        return self._placed(dict(self.start), list(zip(self.pairs, swings, strict=True))[1:-1])

    def recentre(self, middles: Sequence[float]) -> None:
        """Move all pairs as near to these middles as they can go, and start anew from there."""
        now = self.outputs.now
        swings = self.swings(now)
        pairs = [
            pair.about(middle, swing)
            for pair, middle, swing in zip(self.pairs, middles, swings, strict=True)
        ]
        # Close taps can move only together, so each makes room for those inside it.
        codes, wanted = dict(now), list(zip(pairs, swings, strict=True))
        for count, (pair, swing) in enumerate(wanted, 1):
            codes |= self._with_room(codes, pair, swing, count)
        self._start_anew(codes if self._in_order(codes) else dict(now), wanted)

    def _with_room(
        self, codes: dict[Output, int], pair: Pair, swing: float, count: int
    ) -> dict[Output, int]:
        """Codes for this pair that keep the innermost `count` pairs in order. Empty if none do.

        They are at `swing`, or else at a swing that is a few steps greater.
        """
        for room in range(_MOST_ROOM):
            for near in pair.codes_near(swing + room * pair.step_volts):
                if self._in_order(codes | near, count):
                    return near
        return {}

    def recentre_inner(self, middles: Sequence[float]) -> None:
        """Do as `recentre` does, but leave black and white where they are."""
        now = self.outputs.now
        inner = list(zip(self.pairs, middles, self.swings(now), strict=True))[1:-1]
        wanted = [(pair.about(middle, swing), swing) for pair, middle, swing in inner]
        self._start_anew(dict(now), wanted)

    def _start_anew(self, codes: dict[Output, int], wanted: Sequence[tuple[Pair, float]]) -> None:
        """Move from these codes towards the `wanted` pairs and swings, and make that the start."""
        self.set(self._placed(codes, wanted))
        now, moved = self.outputs.now, {pair.pins: pair for pair, _ in wanted}
        self._start = dict(now)
        pairs = (moved.get(pair.pins, pair) for pair in self.pairs)
        self.pairs = [
            p if p.is_centred(now) else replace(p, middle=p.middle_of(now)) for p in pairs
        ]

    def _placed(
        self, codes: dict[Output, int], wanted: Sequence[tuple[Pair, float]]
    ) -> dict[Output, int]:
        """Bring each pair in `codes` as near to its wanted swing as the order allows."""
        # A pair may have to wait for its neighbour to make room.
        for pair, swing in [*wanted, *reversed(wanted)] * 2:
            present = pair.swing(codes)
            for share in (1, 0.9, 0.75, 0.5, 0.25):
                near = pair.codes_near(present + share * (swing - present))
                if fitting := next((c for c in near if self._in_order(codes | c)), None):
                    codes |= fitting
                    break
        return self._with_spares_in_order(codes)

    def start_with(self, moved: Codes) -> dict[Output, int]:
        """The starting codes, with the `moved` ones in their place and the spares in order."""
        start = {(d, n): d.clamp(n, code) for (d, n), code in _gamma_only(self._start).items()}
        return self._with_spares_in_order({**self.outputs.now, **start, **moved})

    def _with_spares_in_order(self, codes: dict[Output, int]) -> dict[Output, int]:
        """On a chip with an `order`, a spare channel gives way to the taps on both sides of it."""
        for device in self.outputs.devices:
            if not device.order:
                continue
            channels = range(device.gamma_channels)[:: -1 if device.order == "ascending" else 1]
            chain = [(device, channel) for channel in channels]
            for at, spare in enumerate(chain):
                if spare not in self.wired:
                    above = [codes[pin] for pin in chain[:at] if pin in self.wired]
                    below = [codes[pin] for pin in chain[at:] if pin in self.wired]
                    raised = max([codes[spare], *below])
                    codes[spare] = device.clamp(spare[1], min([raised, *above]))
        return codes

    def settings(self, codes: Codes) -> list[Setting]:
        return gamma_settings(codes)
