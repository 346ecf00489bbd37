"""What the steps of a run have measured. What they could not is Unread, and never a number."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gammafs.lab.maths.fit import Floats
from gammafs.lab.maths.panel_model import Reading, Scale
from gammafs.records import GradeEntry

# Below this share of the grey scale, the black level's noise would sway a fitted gamma.
_GAMMA_FROM = 1 / 8
# DICOM displays are judged at this many evenly spaced greys (AAPM TG18).
DICOM_GREYS = 18
# For diagnosis, a DICOM display's contrast response may be off by this much.
_DICOM_DIAGNOSTIC_PERCENT = 10
# The least share by which a meter's flicker is taken to scatter.
LEAST_NOISE = 0.015
# The share by which it is taken to scatter until that has been measured.
UNKNOWN_NOISE = 0.04


@dataclass(frozen=True)
class Unread:
    """Stands in for a figure that could not be measured, and says why."""

    why: str


OVER_RANGE = Unread("over the meter's range")
TOO_DARK = Unread("too dark for the meter")
NOT_REACHED = Unread("the run ended before this check")
NOT_READ = Unread("not read")
SHORT_WAY = Unread("not measured on a later unit's short way")
NOT_ON_FIRST = Unread("left out, since the first unit's record has no DC there")


@dataclass(frozen=True)
class Grade:
    """How near a sweep of greys is to its target."""

    # Each grey, its mean luminance, and its error: the grey that it looks like, less itself.
    greys: Floats
    luminance: Floats
    errors: Floats
    scale: Scale
    # The RMS error that the meter's scatter and resolution alone would show.
    uncertainty: float = 0.0
    # The standard errors of each grey's error, and of its luminance.
    doubts: Floats = field(default_factory=lambda: np.zeros(1))
    sigmas: Floats = field(default_factory=lambda: np.zeros(1))
    # Which of the greys were read on this unit. The others are as on a first unit.
    read: NDArray[np.bool_] = field(default_factory=lambda: np.ones(1, bool))
    # Up to this grey, the meter can hardly tell greys from black.
    blind_grey: float = 0

    @classmethod
    def of(cls, readings: Sequence[Reading], scale: Scale) -> "Grade":
        """Grade a sweep. Readings of the same grey are averaged."""
        greys, group = np.unique([reading.grey for reading in readings], return_inverse=True)
        counts = np.bincount(group)
        luminance = np.bincount(group, [r.luminance for r in readings]) / counts
        errors = scale.grey(luminance) - greys
        errors[[0, -1]] = 0  # They define the scale.
        sigma = np.sqrt(np.bincount(group, [r.sigma**2 for r in readings])) / counts
        doubt = scale.doubt(luminance, sigma)
        # Where the meter cannot tell greys from black, and just above, any error may be its own.
        above_black = luminance - luminance[0]
        unresolved = sigma[0] > abs(luminance[0]) / 20
        as_black = above_black <= 4 * sigma[0] if unresolved else above_black == 0
        blind_grey = 2 * greys[as_black].max()
        blind = greys <= blind_grey
        doubt[blind] = np.maximum(doubt, np.abs(errors))[blind]
        doubt[[0, -1]] = 0
        return cls(
            greys.astype(float),
            luminance,
            errors,
            scale,
            uncertainty=_rms(doubt, greys),
            doubts=doubt,
            sigmas=sigma,
            read=np.ones(len(greys), bool),
            blind_grey=blind_grey,
        )

    @property
    def lit(self) -> Floats:
        """Each grey's luminance, on a scale from 0 for black to 1 for white."""
        return (self.luminance - self.scale.black) / (self.scale.white - self.scale.black)

    @property
    def rms_error(self) -> float:
        return _rms(self.errors, self.greys)

    @property
    def worst_place(self) -> int:
        """The index of the grey that was read, and whose error is furthest beyond its doubt."""
        sure = np.abs(self.errors) - 2 * self.doubts
        return int(np.argmax(np.where(self.read, sure, -math.inf)))

    @property
    def contrast_response_error(self) -> float | None:
        """The worst error of the contrast between two test greys, in percent. None unless DICOM."""
        target = self.scale.target
        if not target.is_dicom:
            return None
        greys = np.linspace(0, target.white, DICOM_GREYS)
        shown = np.clip(greys + np.interp(greys, self.greys, self.errors), 0, None)
        measured, wanted = (
            np.diff(light) / (light[1:] + light[:-1])
            for light in (target.luminance(shown), target.luminance(greys))
        )
        return float(100 * np.abs(measured / wanted - 1).max())

    def warnings(self) -> list[str]:
        """Return warnings of a poor contrast response, and of a meter too coarse for the grade."""
        sentences = []
        off = self.contrast_response_error
        if off is not None and off > _DICOM_DIAGNOSTIC_PERCENT:
            sentences.append(
                f"DICOM's contrast response is up to {off:.0f}% off; a display is held to 10% for "
                "diagnosis, and otherwise to 20%"
            )
        if self.uncertainty > self.scale.target.white / 255:
            sentences.append(
                f"the meter's scatter and resolution may account for {self.uncertainty:.1f} grey "
                "levels RMS of the error"
            )
        return sentences

    @property
    def gamma(self) -> float | None:
        """The gamma that fits best, by least squares on logarithms, with black subtracted."""
        level = self.greys / self.scale.target.white
        used = (level >= _GAMMA_FROM) & (level < 1) & (self.lit > 0)
        x, y = np.log(level[used]), np.log(self.lit[used])
        return float(x @ y / (x @ x)) if used.any() else None

    def as_record(self) -> GradeEntry:
        worst, black = self.worst_place, self.luminance[0]
        record: GradeEntry = {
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


def _rms(values: Floats, greys: Floats) -> float:
    """Return the RMS over all greys, for which each value stands for the greys around it."""
    return float(np.sqrt(np.average(values**2, weights=np.gradient(greys))))


@dataclass(frozen=True)
class FlickerNoise:
    """How far a reading of flicker may be from the truth."""

    # The meter's scatter as a share of a reading, if enough were taken to tell; and its resolution.
    share: float | None = None
    step: float = 0.0
    # What a flat grey of the same light reads, in percent. That is the lamp's ripple and the
    # meter's noise, which grows as the light falls. Both widen max − min, and neither is from DC.
    background: float | Unread = NOT_READ

    def sigma(self, percent: float, repeats: int = 1) -> float:
        """Return the standard error of a flicker that is the mean of `repeats` readings."""
        share = max(self.share or UNKNOWN_NOISE, LEAST_NOISE)
        return math.hypot(share * percent / math.sqrt(repeats), self.step / 3.5)


@dataclass(frozen=True)
class Null:
    """The VCOM at which a grey flickers least, and the valley of flicker around it."""

    # By how much the null is above the VCOM that is set. That much DC stays on the cell.
    dc_volts: float
    # The flicker there, in percent; and how steeply it rises on both sides, in percent a volt.
    least: float
    slope: float
    doubt_volts: float = 0.0
    # How far the null is below the middle of the grey's two voltages.
    kick_volts: float | None = None

    def flicker(self, dc_volts: float) -> float:
        """Return the flicker, in percent, with this much DC on the cell."""
        return math.hypot(self.least, self.slope * dc_volts)


@dataclass(frozen=True)
class PastReach(Unread):
    """A null that lies beyond VCOM's reach, since flicker clearly falls all the way to one end.

    The DC is at least `dc_volts`.
    """

    dc_volts: float


@dataclass(frozen=True)
class Bracket:
    """What is known of a null that could not be placed: the DC between which it lies."""

    # A side on which flicker was not seen to rise has no end.
    low_volts: float
    high_volts: float
    # The least flicker that the grey was brought to.
    lowest: float | Unread


@dataclass(frozen=True)
class Rough:
    """A grey's DC from readings far to both sides of its null, as `vcom/rough_dc.py` takes them."""

    dc_volts: float
    # How much of that may be the meter's scatter.
    doubt_volts: float
    # Whether light was read. Otherwise flicker was.
    by_light: bool
    # What the meter read at the null, and on average to its sides.
    least: float
    wall: float
    kick_volts: float | None = None


@dataclass(frozen=True)
class GreyFlicker:
    """One grey's flicker at the VCOM that is set, and what is known of its null."""

    grey: int
    percent: float | Unread
    null: Null | Rough | Bracket | Unread = NOT_READ
    noise: FlickerNoise = FlickerNoise()


def nulls_of(flickers: Sequence[GreyFlicker]) -> dict[int, Null]:
    """Return the nulls that were placed, by their greys."""
    return {flicker.grey: flicker.null for flicker in flickers if isinstance(flicker.null, Null)}


def kicks_of(nulls: Mapping[int, object]) -> dict[int, float]:
    """Return the kick-back of each grey for which that is known."""
    return {
        grey: null.kick_volts
        for grey, null in nulls.items()
        if isinstance(null, Null | Rough) and null.kick_volts is not None
    }


@dataclass(frozen=True)
class Creep:
    """How far VCOM's minimum moved between two looks, and how far it may."""

    volts: float
    most_volts: float


@dataclass(frozen=True)
class Ended:
    """What a step found that it could not go on from."""

    why: str
    # Whether a sound unit on a sound bench could not have given that.
    suspects_unit: bool = False


def greys_of(step: Sequence[GreyFlicker] | Ended | Unread) -> Sequence[GreyFlicker]:
    """Return the greys that a step has read. One that gave no measurement has none."""
    return step if isinstance(step, Sequence) else ()


@dataclass
class Evidence:
    """All that a unit is judged on. Each step of a run fills in its own part."""

    grade: Grade | Unread = NOT_REACHED
    # The same grade, if its greys are so close together that a band would show.
    survey: Grade | Unread = NOT_REACHED
    flickers: Sequence[GreyFlicker] | Ended | Unread = NOT_REACHED
    # What is known of the DC of every tap, and of those greys between taps whose DC was found.
    dc: Sequence[GreyFlicker] | Unread = NOT_REACHED
    vcom: Creep | Ended | Unread = NOT_REACHED
    # The pins that could not be seen to follow their codes.
    pins: Sequence[str] | Ended | Unread = NOT_REACHED
    # On the short way: the furthest that a grey was from the fit, and how far it might be.
    likeness: tuple[float, float] | None = None
    # After a later unit's full search: by tap, the volts by which its swing is out of line with
    # the first unit's.
    swings_off: Mapping[int, float] = field(default_factory=dict)
