"""What goes wrong between a synthetic panel and the number that its meter gives.

Readings are counted from 1, luminance and flicker together. A count of 0 means never.
"""

import math
import random
from dataclasses import dataclass

# A sag is two thirds done after this many readings.
_SAG_READINGS = 30


@dataclass(frozen=True)
class BenchFaults:
    """The faults of a simulated backlight, screen and meter. By default there are none."""

    # The backlight loses this share of its light, quickly at first. A negative share is a gain.
    sag: float = 0.0
    # From reading `dim_at`, for `dim_for` readings or else for good, only `dim` of it is left.
    dim: float = 0.6
    dim_at: int = 0
    dim_for: int = 0
    # From this reading on, the screen shows the picture before the one that was asked for.
    lag_from: int = 0
    # In cd/m²: light that passes the panel by, the meter's noise in the dark, and its ceiling.
    stray: float = 0.0
    dark_noise: float = 0.0
    clip: float = math.inf
    # What the meter shows for 1 cd/m², and the step between the numbers that it can show.
    scale: float = 1.0
    resolution: float = 0.0
    # In percent. Over its range, flicker is infinite.
    flicker_range: float = math.inf
    flicker_resolution: float = 0.0
    flicker_db: bool = False
    # From this reading on, the meter gives the flicker of the reading before.
    stale_from: int = 0
    # Past `clip`, the reading falls again by this share of the excess, and so still scatters.
    fold: float = 0.0
    # The lamp swings by this share of its light, too fast to see.
    ripple: float = 0.0
    # In cd/m²: what the meter's noise adds to the swing of flicker, and the least light it needs.
    flicker_dark: float = 0.0
    least_light: float = 0.0

    def lags(self, reading: int) -> bool:
        """Whether the screen is one picture behind at this reading."""
        return 0 < self.lag_from <= reading

    def _dimmed(self, reading: int) -> bool:
        return 0 < self.dim_at <= reading < self.dim_at + (self.dim_for or math.inf)

    def light(self, reading: int) -> float:
        """The share of the backlight that is left."""
        left = 1 - self.sag * (1 - math.exp((1 - reading) / _SAG_READINGS))
        return left * self.dim if self._dimmed(reading) else left

    def luminance(self, candelas: float, reading: int, chance: random.Random) -> float:
        """What the meter shows when the panel should give `candelas`."""
        seen = candelas * self.light(reading) + self.stray
        if self.ripple:
            # A reading is not a whole number of the lamp's periods, so a little of one is left.
            seen *= 1 + chance.uniform(-0.2, 0.2) * self.ripple
        if self.dark_noise:
            seen += chance.gauss(0, self.dark_noise)
        if seen > self.clip:
            seen = self.clip - self.fold * (seen - self.clip)
        return _rounded(seen * self.scale, self.resolution)

    def flicker(self, percent: float, reading: int) -> float:
        """What the meter shows for a flicker of `percent`."""
        # Flicker is a ratio, so only the reading during which the light changes is spoilt.
        if reading == self.dim_at:
            percent *= self.dim
        if percent > self.flicker_range:
            return math.inf
        if self.flicker_db:
            return 20 * math.log10(max(percent, 1e-3) / 200)
        return _rounded(max(percent, 0.0), self.flicker_resolution)


def _rounded(value: float, step: float) -> float:
    return round(value / step) * step if step else value
