"""A synthetic LCD panel behind the simulated chips, with a meter in front of it.

It looks only at the chips' pins, and shares no model with the code that tunes it. Between taps, a
grey's voltage comes from an uneven resistor string. Each polarity drives the liquid crystal with
its distance from VCOM, less a kick-back that depends on the voltage. The eye sees the mean of
the two, and their difference is flicker.
"""

import bisect
import math
import random
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from pathlib import Path

from gammafs.client import tree
from gammafs.errors import Failure, TooDark, cause
from gammafs.lab.simulation.bench_faults import BenchFaults

KINDS = ("tn", "va", "ips")
# A cell's threshold, width and softness, as shares of the full drive; and its contrast.
_CELLS = {
    "tn": (0.22, 0.19, 0.035, 1000),
    "va": (0.34, 0.38, 0.02, 3000),
    "ips": (0.25, 0.6, 0.04, 1200),
}
# How units of one design differ, as standard deviations.
_THRESHOLD_SPREAD_VOLTS = 0.03
_GAIN_SPREAD = 0.015
_DAC_SPREAD_VOLTS = 0.01
_VCOM_SPREAD_VOLTS = 0.05
_KICK_SPREAD = 0.05
# The share of the references' span that lies between the centre and the greatest useful swing.
_FULL_SWING = 0.44
# The time that passes for the panel in one reading of luminance.
_READING_S = 0.1
# The resistor string is uneven in stretches of this many greys out of 256.
_STRETCH_GREYS = 8
# In percent. What a cell keeps at its best VCOM mostly cancels out in a flat grey.
_FLAT_FLICKER = 0.5

# A chip's label, and one of its channels.
Pin = tuple[str, int]


@dataclass(frozen=True)
class Wiring:
    """Which pins of the simulated chips feed a synthetic panel."""

    # Each tap's grey level, from black to white, and the pins from the highest voltage down.
    greys: Sequence[int]
    pins: Sequence[Pin]
    # The references of the highest and the lowest pin.
    top_volts: float
    bottom_volts: float
    # Without this pin, the board makes VCOM by itself.
    vcom: Pin | None = None


@dataclass(frozen=True)
class Traits:
    """What a synthetic panel and its meter are like, and what is wrong with them."""

    kind: str = "tn"
    seed: int = 0
    # Standard deviations, as a share of the reading.
    noise: float = 0.003
    flicker_noise: float = 0.02
    # The time constant with which the panel follows a change.
    settling_s: float = 0.01
    inversion: str = "dot"
    # A measured panel's luminance at evenly spaced greys, which then replaces the kind's own curve.
    table: Sequence[float] | None = None
    # Without these, the seed picks them. In cd/m², and in percent.
    white: float = 0.0
    least_flicker: float = 0.0
    # The share of the two polarities' difference that the meter sees as flicker.
    flicker_gain: float = 1.0
    # Volts by which the cell's threshold is higher than its resistor string was made for.
    threshold: float = 0.0
    # The share of the full drive past which the cell turns back: TN at black, the others at white.
    turn: float = math.inf
    # Pins that do not follow their codes, counted from 1 at the highest, with VCOM last. They keep
    # the voltage that they first had, plus `stuck_volts`.
    stuck: Sequence[int] = ()
    stuck_volts: float = 0.0
    # Unit 0 is the design itself. The others differ from it, by `spread` times the usual.
    unit: int = 0
    spread: float = 1.0
    faults: BenchFaults = field(default_factory=BenchFaults)
    # Volts by which kick-back falls as the cell turns on. Without it, it falls a little and evenly.
    kick: float | None = None
    # Factors on all of its light, and on the light that passes the cell by.
    backlight: float = 1.0
    black: float = 1.0
    # The first and the last grey of a stretch of the string that is shorted.
    shorted: Sequence[int] = ()
    # Pins that lose `leak_share` of their voltage, counted as for `stuck`.
    leak: Sequence[int] = ()
    leak_share: float = 0.025
    # The video bits that are stuck low, and high.
    stuck_bits: int = 0
    high_bits: int = 0
    # Trapped charge moves the best VCOM by these volts at first, and leaves with a time constant.
    trapped: float = 0.0
    trapped_s: float = 10.0
    # Pins that do not reach the source driver, counted as for `stuck`. The string runs past them.
    open: Sequence[int] = ()
    # The volts of a VCOM that the board makes, or a file that holds them. Otherwise it is perfect.
    board_vcom: float | Path | None = None


def _interpolate(x: float, xs: Sequence[float], ys: Sequence[float]) -> float:
    """The y at `x`, on straight lines between the points. Past either end, it is that end's."""
    at = min(max(bisect.bisect(xs, x), 1), len(xs) - 1)
    share = min(max((x - xs[at - 1]) / (xs[at] - xs[at - 1]), 0), 1)
    return ys[at - 1] + share * (ys[at] - ys[at - 1])


class SyntheticPanel:
    """A panel that follows the pins of the simulated chips at `mount`, with its screen and meter.

    `show`, `luminance` and `flicker` are what a station sees. The `true_` methods have no noise,
    and are of the panel once it has settled.

    A seed gives the same panel and readings only while the random draws keep their order.
    """

    def __init__(self, mount: Path, wiring: Wiring, traits: Traits) -> None:
        self.wiring, self.traits = wiring, traits
        self.normally_white = traits.kind == "tn"
        self.readings = 0
        self._mount = mount
        self._full_volts = _FULL_SWING * (wiring.top_volts - wiring.bottom_volts)
        draw = random.Random(f"panel {traits.seed}")
        threshold, width, self._soft, self._contrast = _CELLS[traits.kind]
        self._threshold = draw.uniform(0.9, 1.1) * threshold
        self._width = draw.uniform(0.9, 1.1) * width
        white = draw.uniform(250, 450)
        self._black_factor = draw.uniform(0.8, 1.2)
        self._feed_through = draw.uniform(0.015, 0.03) * self._full_volts
        least_flicker = draw.uniform(0.5, 2)
        self._white = traits.white or white
        self._least_flicker = traits.least_flicker or least_flicker
        self._make_unit()
        # The drive at which the kind's own curve shows each grey of a gamma of 2.2.
        drives = [n / 1000 for n in range(1001)]
        lit = sorted((self._cell_curve(drive) ** (1 / 2.2), drive) for drive in drives)
        self._ideal = [share for share, _ in lit], [drive for _, drive in lit]
        self._string = self._make_string(draw)
        unit = f" {traits.unit}" if traits.unit else ""
        self._chance = random.Random(f"meter {traits.seed}{unit}")
        # The picture that was last asked for, and the one before it.
        self._asked = self._before = wiring.greys[-1], ""
        self._flicker_before = 0.0
        self._stuck: dict[int, float] = {}
        self._waited_s = 0.0
        # When the panel was last looked at, and its luminance then.
        self._seen_s = -math.inf
        self._seen = 0.0

    def _make_unit(self) -> None:
        """Draw how this unit differs from its design."""
        draw = random.Random(f"unit {self.traits.seed} {self.traits.unit}")
        spread = self.traits.spread if self.traits.unit else 0.0
        self._shift_volts = self.traits.threshold + draw.gauss(0, spread * _THRESHOLD_SPREAD_VOLTS)
        self._gain = draw.gauss(1, spread * _GAIN_SPREAD)
        self._pulled_volts = draw.gauss(0, spread * _VCOM_SPREAD_VOLTS)
        self._dac_volts = [draw.gauss(0, spread * _DAC_SPREAD_VOLTS) for _ in self.wiring.pins]
        self._kick_gain = draw.gauss(1, spread * _KICK_SPREAD)

    def _tilt(self, drive: float) -> float:
        """How far the liquid crystal has turned at `drive`, a share of the full voltage."""
        soft = self._soft
        return soft * math.log1p(math.exp((min(drive, 2) - self._threshold) / soft)) / self._width

    def _cell_curve(self, drive: float) -> float:
        """The transmission of this kind of cell at `drive`, from 0 to 1."""
        tilt = self._tilt(drive)
        if self.normally_white:
            return math.sin(math.pi / 2 * math.exp(-tilt)) ** 2
        if self.traits.kind == "ips":
            full = math.tanh((1 - self._threshold) / self._width)
            return math.sin(0.85 * math.pi / 2 * math.tanh(tilt) / full) ** 2
        full = 1 - math.exp((self._threshold - 1) / self._width)
        return math.sin(0.9 * math.pi / 2 * (1 - math.exp(-tilt)) / full) ** 2

    def _drive(self, volts: float) -> float:
        """The share of the full drive that `volts` across the liquid crystal give this unit."""
        return (self._gain * abs(volts) - self._shift_volts) / self._full_volts

    def response(self, volts: float) -> float:
        """The luminance in cd/m², at a voltage across the liquid crystal."""
        drive, traits = self._drive(volts), self.traits
        lit = self._cell_curve(min(drive, 2 * traits.turn - drive))
        if table := traits.table:
            light = _interpolate(lit ** (1 / 2.2) * (len(table) - 1), range(len(table)), table)
            return traits.backlight * (light + (traits.black - 1) * table[0])
        passing_by = traits.black * self._black_factor / self._contrast
        return traits.backlight * self._white * (lit + passing_by)

    def _kick_back(self, swing: float) -> float:
        """The kick-back in volts, at a swing.

        The liquid crystal's capacitance grows as it turns, and the kick-back shrinks.
        """
        if self.traits.kick is None:
            return self._feed_through * (1.3 - 0.6 * min(1, abs(swing) / self._full_volts))
        now, full = (math.atan(self._tilt(drive)) for drive in (self._drive(swing), 1))
        return self._feed_through + self._kick_gain * self.traits.kick * (0.5 - now / full)

    def _make_string(self, draw: random.Random) -> list[float]:
        """The resistance up to each grey. Its maker had another panel in mind, so it half fits."""
        white = self.wiring.greys[-1]
        ideal = [_interpolate(grey / white, *self._ideal) for grey in range(white + 1)]
        stretches = [draw.lognormvariate(0, 0.15) for _ in range(256 // _STRETCH_GREYS + 1)]
        steps = [
            (abs(after - before) + 1e-4) ** 0.6 * stretches[grey * 256 // white // _STRETCH_GREYS]
            for grey, (before, after) in enumerate(pairwise(ideal))
        ]
        if self.traits.shorted:
            for grey in range(*self.traits.shorted):
                steps[grey] *= 1e-6
        return [0.0, *accumulate(steps)]

    def _pin_volts(self) -> tuple[list[float], float | None] | None:
        """The volts of the taps' pins and of VCOM, or None if an output floats.

        VCOM is None if it is a perfect one.
        """
        pins = list(self.wiring.pins)
        if self.wiring.vcom:
            pins.append(self.wiring.vcom)
        try:
            chips = {
                label: tree.read(self._mount / "sim" / label / "millivolts").split()
                for label in {label for label, _ in pins}
            }
        except OSError as error:
            raise Failure(f"the simulated panel cannot see its chips: {cause(error)}") from None
        if any(chips[label][channel] == "z" for label, channel in pins):
            return None
        volts = [float(chips[label][channel]) / 1000 for label, channel in pins]
        for pin in self.traits.stuck:
            volts[pin - 1] = self._stuck.setdefault(pin, volts[pin - 1] + self.traits.stuck_volts)
        for pin in self.traits.leak:
            volts[pin - 1] *= 1 - self.traits.leak_share
        taps = [level + error for level, error in zip(volts, self._dac_volts, strict=False)]
        return taps, volts[-1] if self.wiring.vcom else self._board_vcom()

    def _board_vcom(self) -> float | None:
        if not isinstance(source := self.traits.board_vcom, Path):
            return source
        try:
            return float(source.read_text())
        except (OSError, ValueError):
            raise Failure(f"sim: board_vcom: {source} does not hold a number of volts") from None

    def _swing_and_vcom(self, grey: int, taps: Sequence[float]) -> tuple[float, float]:
        """A grey's swing, and the VCOM at which its two polarities would be alike."""
        count, step = len(taps) // 2, 1 if self.normally_white else -1
        grey = grey & ~self.traits.stuck_bits | self.traits.high_bits
        here = self._string[min(max(grey, 0), len(self._string) - 1)]

        def side(pins: range) -> float:
            """The grey's voltage in one polarity, whose pins are given from black to white."""
            fed = [
                (self._string[tap], taps[pin])
                for tap, pin in zip(self.wiring.greys, pins, strict=True)
                if pin + 1 not in self.traits.open
            ]
            return _interpolate(here, *zip(*fed, strict=True))

        positive, negative = side(range(count)[::step]), side(range(count, 2 * count)[::-step])
        swing = (positive - negative) / 2
        return swing, (positive + negative) / 2 - self._kick_back(swing) - self._pulled_volts

    def _frames(self, grey: int, taps: Sequence[float], vcom: float | None) -> tuple[float, float]:
        """A grey's luminance in its positive frame, and in its negative one."""
        swing, balanced = self._swing_and_vcom(grey, taps)
        if vcom is None:
            vcom = self._swing_and_vcom(self.wiring.greys[-1] // 2, taps)[1]
        return self.response(swing + balanced - vcom), self.response(swing - balanced + vcom)

    def _frames_now(self, grey: int) -> tuple[float, float]:
        """A grey's two frames at the present pins, with the charge that is still trapped."""
        if (pins := self._pin_volts()) is None:
            return self.response(0), self.response(0)
        taps, vcom = pins
        trapped = self.traits.trapped * math.exp(-self._waited_s / self.traits.trapped_s)
        return self._frames(grey, taps, None if vcom is None else vcom - trapped)

    def true_luminance(
        self, greys: Sequence[int], taps: Sequence[float] | None = None
    ) -> list[float]:
        """Each grey's cd/m², with the pins as they are, or with the taps' pins at these volts."""
        if (pins := self._pin_volts()) is None:
            return [self.response(0)] * len(greys)
        return [sum(self._frames(grey, taps or pins[0], pins[1])) / 2 for grey in greys]

    def true_vcom(self, grey: int) -> float:
        """The VCOM voltage at which this grey flickers least."""
        pins = self._pin_volts()
        assert pins
        return self._swing_and_vcom(grey, pins[0])[1]

    @property
    def vcom_volts(self) -> float | None:
        """The VCOM that the panel gets. It is None for a perfect one, or if an output floats."""
        pins = self._pin_volts()
        return pins[1] if pins else None

    def show(self, grey: int, inversion: str = "") -> None:
        """Show a flat grey, or the flicker pattern for an inversion."""
        self._settle()
        self._before, self._asked = self._asked, (grey, inversion)

    @property
    def _picture(self) -> tuple[int, str]:
        """The grey that is really on the screen, and its flicker pattern's inversion, if any."""
        return self._before if self.traits.faults.lags(self.readings) else self._asked

    def wait(self, seconds: float) -> None:
        """Let time pass for the panel alone."""
        self._waited_s += seconds

    def _settle(self) -> float:
        """Bring the luminance up to the present, and return it.

        A change of the pins is taken to have come just after the last look at them.
        """
        now = time.monotonic() + self._waited_s
        final = sum(self._frames_now(self._picture[0])) / 2
        left = math.exp((self._seen_s - now) / max(self.traits.settling_s, 1e-9))
        self._seen_s, self._seen = now, final + left * (self._seen - final)
        return self._seen

    def luminance(self) -> float:
        """Take a reading of luminance, with the meter's noise and the bench's faults."""
        self.readings += 1
        self.wait(_READING_S)
        lit = 0.5 if self._picture[1] else 1
        seen = lit * self._settle() * self._chance.gauss(1, self.traits.noise)
        return self.traits.faults.luminance(seen, self.readings, self._chance)

    def _background(self) -> float:
        """What the lamp's ripple and the meter's noise add to flicker, in percent."""
        faults = self.traits.faults
        grey, pattern = self._picture
        if not (faults.least_light or faults.flicker_dark):
            return 100 * faults.ripple
        light = sum(self._frames_now(grey)) / (4 if pattern else 2)
        if light < faults.least_light:
            raise TooDark(f"{light:.2g} cd/m2 is too dark for the meter to read flicker")
        return 100 * (
            faults.ripple + faults.flicker_dark * self._chance.uniform(0.85, 1.15) / light
        )

    def flicker(self) -> float:
        """Take a reading of flicker, as 100 × (max − min) / mean.

        Only the panel's own pattern lights one polarity at a time.
        """
        self.readings += 1
        grey, pattern = self._picture
        swing = 0.0
        if pattern == self.traits.inversion:
            positive, negative = self._frames_now(grey)
            swing = self.traits.flicker_gain * 200 * (positive - negative) / (positive + negative)
        scatter = self._chance.gauss(1, self.traits.flicker_noise)
        least = self._least_flicker if pattern else min(self._least_flicker, _FLAT_FLICKER)
        percent = (math.hypot(least, swing) + self._background()) * scatter
        before, self._flicker_before = self._flicker_before, percent
        if before and 0 < self.traits.faults.stale_from <= self.readings:
            percent = before
        return self.traits.faults.flicker(percent, self.readings)
