"""How near a sweep of greys is to its target."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gammafs.errors import Failure
from gammafs.lab.fit import Floats
from gammafs.lab.model import Reading, Scale
from gammafs.lab.station import UnitFault

# No lit panel has less contrast.
_LEAST_CONTRAST = 3.0
# Below this share of the grey scale, the black level's noise would sway a fitted gamma.
_GAMMA_FROM = 1 / 8
# DICOM displays are judged at 18 evenly spaced greys (AAPM TG18), and held to this for diagnosis.
_DICOM_GREYS, _DICOM_DIAGNOSTIC_PERCENT = 18, 10


def check_light(black: float, white: float) -> None:
    if white <= max(0, _LEAST_CONTRAST * abs(black)):
        raise Failure(
            f"black reads {black:.3g} and white {white:.3g}, which is no picture; check that the "
            "probe is uncapped and on a lit panel, that the greys reach it within --settle, and "
            "that its datasheet's voltages are set, as by 'gammafs apply'"
        )


def check_contrast(black: float, white: float) -> None:
    if white <= max(0, _LEAST_CONTRAST * black):
        raise Failure(
            f"black reads {black:.3g} and white {white:.3g} cd/m2, which is no picture; check that "
            "the greys reach the panel within --settle, "
            "and apply its datasheet's voltages with 'gammafs apply'"
        )


def over_range(first_grey: int, white: int, top: float) -> Failure:
    greys = (
        f"greys {first_grey} to {white} all read" if first_grey < white else "white always reads"
    )
    return Failure(
        f"{greys} exactly {top:g}, so the meter clips: it is over its range; dim the backlight, or "
        "put a filter on the probe"
    )


def check_range(readings: Sequence[Reading], step: float = 0.0) -> None:
    """A meter that is over its range repeats one value exactly, which its noise never would.

    `step` is its resolution, within which a quiet meter's readings may differ too.
    """
    white = max(reading.grey for reading in readings)
    top = max(reading.luminance for reading in readings if reading.grey == white)
    by_grey = defaultdict(list)
    for reading in readings:
        by_grey[reading.grey].append(reading.luminance)
    flat = [grey for grey, values in by_grey.items() if top in values]
    noisy = any(np.ptp(values) > 3.5 * step for values in by_grey.values())
    if noisy and min(by_grey[white]) == top and len(flat) > 1:
        raise over_range(min(flat), white, top)


def turned_ends(readings: Sequence[Reading], black_tap: str, white_tap: str) -> list[str]:
    """Warnings of an end that is driven so far that the liquid crystal has turned back."""
    latest_first = readings[::-1]
    black, white = (pick(latest_first, key=lambda reading: reading.grey) for pick in (min, max))
    near = (white.grey - black.grey) / 4
    found = []
    for end, way, than, tap in (
        (black, -1, "darker", black_tap),
        (white, 1, "brighter", white_tap),
    ):
        past = [
            reading
            for reading in readings
            if abs(reading.grey - end.grey) <= near
            and way * (reading.luminance - end.luminance)
            > 4 * math.hypot(reading.sigma, end.sigma) + 0.005 * abs(end.luminance)
        ]
        if past:
            most = max(past, key=lambda reading: way * reading.luminance)
            found.append(
                f"grey {most.grey} is {than} than grey {end.grey} ({most.luminance:.4g} against "
                f"{end.luminance:.4g}), so {tap} is driven past the cell's "
                f"{'minimum' if end is black else 'peak'}; move it towards its neighbour"
            )
    return found


def reversals(readings: Sequence[Reading]) -> list[str]:
    """A warning if a grey away from the ends is clearly darker than the one before it."""
    return [
        f"grey {after.grey} is darker than grey {before.grey} ({after.luminance:.4g} against "
        f"{before.luminance:.4g}); a tap near them is out of order, or does not follow its code"
        for before, after in pairwise(readings[1:-1])
        if before.luminance - after.luminance
        > 5 * math.hypot(before.sigma, after.sigma) + readings[-1].luminance / 200
    ][:1]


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
    # The RMS error that the meter's scatter and resolution alone would show.
    uncertainty: float = 0.0
    # Each error's standard error, and that of black's luminance.
    _doubts: Floats | float = 0.0
    _black_sigma: float = 0.0
    # Which of the greys were read on this unit. The others are as on a first unit.
    _read: NDArray[np.bool_] | bool = True

    @classmethod
    def of(cls, readings: Sequence[Reading], scale: Scale) -> "Grade":
        greys, group = np.unique([reading.grey for reading in readings], return_inverse=True)
        luminance = np.bincount(group, [r.luminance for r in readings]) / np.bincount(group)
        errors = scale.grey(luminance) - greys
        errors[[0, -1]] = 0  # They define the scale.
        counts = np.bincount(group)
        sigma = np.sqrt(np.bincount(group, [r.sigma**2 for r in readings])) / counts
        doubt = (scale.grey(luminance + sigma) - scale.grey(luminance - sigma)) / 2
        # Where the meter cannot tell greys from black, and just above, any error may be its own.
        above_black = luminance - luminance[0]
        unresolved = sigma[0] > abs(luminance[0]) / 20
        as_black = above_black <= 4 * sigma[0] if unresolved else above_black == 0
        blind = greys <= 2 * greys[as_black].max()
        doubt[blind] = np.maximum(doubt, np.abs(errors))[blind]
        doubt[[0, -1]] = 0
        return cls(
            greys.astype(float), luminance, errors, scale, _rms(doubt, greys), doubt, sigma[0]
        )

    @property
    def lit(self) -> Floats:
        return (self.luminance - self.scale.black) / (self.scale.white - self.scale.black)

    @property
    def rms_error(self) -> float:
        return _rms(self.errors, self.greys)

    def _each(self, values: ArrayLike) -> NDArray[Any]:
        """One for each grey, also of a value that stands for all."""
        return np.broadcast_to(values, self.greys.shape)

    @property
    def _worst(self) -> int:
        """The place of the greatest error that was read, and is not only the meter's."""
        sure = np.abs(self.errors) - 2 * self._doubts
        return int(np.argmax(np.where(self._read, sure, -math.inf)))

    @property
    def contrast_response_error(self) -> float | None:
        """For DICOM: by how many percent the contrast between two test greys is off, at worst."""
        target = self.scale.target
        if not target.is_dicom:
            return None
        greys = np.linspace(0, target.white, _DICOM_GREYS)
        shown = np.clip(greys + np.interp(greys, self.greys, self.errors), 0, None)
        found, wanted = (
            np.diff(light) / (light[1:] + light[:-1])
            for light in (target.luminance(shown), target.luminance(greys))
        )
        return float(100 * np.abs(found / wanted - 1).max())

    def warnings(self) -> list[str]:
        found, off = [], self.contrast_response_error
        if off is not None and off > _DICOM_DIAGNOSTIC_PERCENT:
            found.append(
                f"DICOM's contrast response is up to {off:.0f}% off; a display is held to 10% for "
                "diagnosis, and otherwise to 20%"
            )
        if self.uncertainty > self.scale.target.white / 255:
            found.append(
                f"the meter's scatter and resolution may account for {self.uncertainty:.1f} grey "
                "levels RMS of the error"
            )
        return found

    @property
    def gamma(self) -> float | None:
        """By least squares on logarithms, with black subtracted."""
        level = self.greys / self.scale.target.white
        used = (level >= _GAMMA_FROM) & (level < 1) & (self.lit > 0)
        x, y = np.log(level[used]), np.log(self.lit[used])
        return float(x @ y / (x @ x)) if used.any() else None

    def as_record(self) -> dict[str, float | None]:
        worst, black = self._worst, self.luminance[0]
        record = {
            "black": float(black),
            "white": float(self.luminance[-1]),
            "contrast": float(self.luminance[-1] / black) if black > 0 else None,
            "gamma": self.gamma,
            "rms_error": self.rms_error,
            "worst_error": float(self.errors[worst]),
            "worst_grey": int(self.greys[worst]),
            "uncertainty": self.uncertainty,
        }
        if self.scale.target.is_dicom:
            record["contrast_response_error"] = self.contrast_response_error
        return record

    def __str__(self) -> str:
        shown = self.as_record()
        gamma = "unknown" if self.gamma is None else f"{self.gamma:.2f}"
        contrast = f"{shown['contrast']:.0f}:1" if shown["contrast"] else "beyond the meter"
        text = (
            f"gamma {gamma}, contrast {contrast}, error {self.rms_error:.2f} grey levels RMS, "
            f"worst {shown['worst_error']:+.1f} at grey {shown['worst_grey']}"
        )
        if self.scale.target.is_dicom:
            text += f", contrast response up to {self.contrast_response_error:.0f}% off"
        return text


def check_tolerance(grade: Grade, tolerance: float) -> None:
    if grade.rms_error <= tolerance:
        return
    over = (
        f"the error of {grade.rms_error:.2f} grey levels RMS is over the tolerance of "
        f"{tolerance:.3g}"
    )
    if grade.rms_error <= math.hypot(tolerance, 1.5 * grade.uncertainty):
        raise Failure(f"{over}, but the meter's own {grade.uncertainty:.2f} may explain that")
    raise UnitFault(over)


def _rms(values: Floats, greys: Floats) -> float:
    """Over all greys: each value stands for the greys around it."""
    return float(np.sqrt(np.average(values**2, weights=np.gradient(greys))))
