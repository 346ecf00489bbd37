"""How near a sweep of greys is to its target."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gammafs.errors import Failure
from gammafs.lab.fit import Floats
from gammafs.lab.model import Reading, Scale

# No lit panel is darker than this at white, in cd/m², or has less contrast.
_LEAST_WHITE, _LEAST_CONTRAST = 1.0, 3.0
# Below this share of the grey scale, the black level's noise would sway a fitted gamma.
_GAMMA_FROM = 1 / 8


def check_light(black: float, white: float) -> None:
    if max(black, white) < _LEAST_WHITE:
        raise Failure(
            f"white reads only {white:.3g} cd/m2; the probe is capped or off the panel, "
            "or the backlight is off"
        )
    check_contrast(black, white)


def check_contrast(black: float, white: float) -> None:
    if white <= max(0, _LEAST_CONTRAST * black):
        raise Failure(
            f"black reads {black:.3g} and white {white:.3g} cd/m2, which is no picture; check that "
            "the greys reach the panel within --settle, "
            "and apply its datasheet's voltages with 'gammafs apply'"
        )


def check_range(readings: Sequence[Reading]) -> None:
    """A meter that is over its range repeats one value exactly, which its noise never would."""
    white = max(reading.grey for reading in readings)
    top = {reading.luminance for reading in readings if reading.grey == white}
    flat = [reading.grey for reading in readings if reading.luminance in top]
    noisy = len({reading.luminance for reading in readings if reading.grey == 0}) > 1
    if noisy and len(top) == 1 and min(flat) < 0.97 * white:
        raise Failure(
            f"greys {min(flat)} to {white} all read exactly {min(top):g} cd/m2, "
            "so the meter seems to be over its range"
        )


def check_rising(readings: Sequence[Reading], white: float) -> None:
    """Taps in order give greys in order. A large fall is a wrong reading, not the panel."""
    for before, after in pairwise(readings):
        if after.luminance < before.luminance / 2 - white / 200:
            raise Failure(
                f"grey {after.grey} reads {after.luminance:.4g} cd/m2, far below grey "
                f"{before.grey}'s {before.luminance:.4g}; "
                "the probe was covered, or a reading is wrong"
            )


@dataclass(frozen=True)
class Grade:
    # Each grey that was read, its mean luminance, and the grey that this shows, less the right one.
    greys: Floats
    luminance: Floats
    errors: Floats
    scale: Scale

    @classmethod
    def of(cls, readings: Sequence[Reading], scale: Scale) -> "Grade":
        greys, group = np.unique([reading.grey for reading in readings], return_inverse=True)
        luminance = np.bincount(group, [r.luminance for r in readings]) / np.bincount(group)
        errors = scale.grey(luminance) - greys
        errors[[0, -1]] = 0  # They define the scale.
        return cls(greys.astype(float), luminance, errors, scale)

    @property
    def lit(self) -> Floats:
        return (self.luminance - self.scale.black) / (self.scale.white - self.scale.black)

    @property
    def rms_error(self) -> float:
        """Over all greys: each reading stands for those around it."""
        return float(np.sqrt(np.average(self.errors**2, weights=np.gradient(self.greys))))

    @property
    def gamma(self) -> float | None:
        """By least squares on logarithms, with black subtracted."""
        level = self.greys / self.scale.target.white
        used = (level >= _GAMMA_FROM) & (level < 1) & (self.lit > 0)
        x, y = np.log(level[used]), np.log(self.lit[used])
        return float(x @ y / (x @ x)) if used.any() else None

    def as_record(self) -> dict[str, float | None]:
        worst, black = int(np.argmax(np.abs(self.errors))), self.luminance[0]
        return {
            "black": float(black),
            "white": float(self.luminance[-1]),
            "contrast": float(self.luminance[-1] / black) if black > 0 else None,
            "gamma": self.gamma,
            "rms_error": self.rms_error,
            "worst_error": float(self.errors[worst]),
            "worst_grey": int(self.greys[worst]),
        }

    def __str__(self) -> str:
        shown = self.as_record()
        gamma = "unknown" if self.gamma is None else f"{self.gamma:.2f}"
        contrast = f"{shown['contrast']:.0f}:1" if shown["contrast"] else "beyond the meter"
        return (
            f"gamma {gamma}, contrast {contrast}, error {self.rms_error:.2f} grey levels RMS, "
            f"worst {shown['worst_error']:+.1f} at grey {shown['worst_grey']}"
        )
