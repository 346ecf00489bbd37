"""The responses that a panel can be tuned to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from gammafs.errors import BadInput
from gammafs.lab.maths.fit import Floats

NAMES = {"srgb": "sRGB", "bt1886": "BT.1886", "dicom": "DICOM GSDF"}

# DICOM PS3.14, the Grayscale Standard Display Function. log10 of the luminance is a ratio of two
# polynomials in the natural log of the JND index; the index is a polynomial in that log10.
_GSDF_ABOVE = (-1.3011877, 8.0242636e-2, 1.3646699e-1, -2.5468404e-2, 1.3635334e-3)
_GSDF_BELOW = (1, -2.5840191e-2, -1.0320229e-1, 2.8745620e-2, -3.1978977e-3, 1.2992634e-4)
_GSDF_INDEX = (
    *(71.498068, 94.593053, 41.912053, 9.8247004, 0.28175407),
    *(-1.1878455, -0.18014349, 0.14710899, -0.017046845),
)
_GSDF_RANGE = (0.05, 4000.0)  # cd/m²


@dataclass(frozen=True)
class Target:
    """The light that each grey should have: a plain gamma, or a standard's curve."""

    gamma: float | None  # None means the curve that `standard` names
    white: int  # the highest grey level
    standard: str = "srgb"
    # The panel's own black and white, on which BT.1886 and DICOM depend.
    darkest: float = 0.0
    brightest: float = 1.0
    # The cd/m² that the panel reflects to the viewer, and not to a probe that touches it.
    room_light: float = 0.0

    @classmethod
    def named(cls, choice: float | str | None, white: int, room_light: float = 0.0) -> "Target":
        """The target for a gamma, or for a standard's name. None is sRGB."""
        if isinstance(choice, str):
            return cls(None, white, choice, room_light=room_light)
        return cls(choice, white)

    @property
    def is_dicom(self) -> bool:
        return self.gamma is None and self.standard == "dicom"

    def __str__(self) -> str:
        return NAMES[self.standard] if self.gamma is None else f"gamma {self.gamma:g}"

    def on_panel(self, black: float, white: float, candelas: float | None = 1.0) -> "Target":
        """This target, on a panel whose black and white read as given.

        `candelas` turns the two readings into cd/m². It is None if they are no luminances.
        """
        if self.is_dicom:
            if candelas is None:
                raise BadInput("DICOM's curve needs luminance in cd/m², not a transmission")
            black, white = black * candelas, white * candelas
            if not 1 <= white <= _GSDF_RANGE[1]:
                raise BadInput(f"white is {white:g} cd/m², and DICOM's curve needs 1 to 4000")
        room = self.room_light
        return replace(self, darkest=max(0.0, black) + room, brightest=white + room)

    def luminance(self, grey: ArrayLike) -> Floats:
        """The luminance that the viewer should see at a grey, on the panel given to `on_panel`."""
        return self.darkest + self.transmission(grey) * (self.brightest - self.darkest)

    def transmission(self, grey: ArrayLike) -> Floats:
        """A grey's share of the way from black's light to white's."""
        level = np.asarray(grey, float) / self.white
        if self.gamma is not None:
            return np.asarray(level**self.gamma)
        if self.standard == "srgb":  # IEC 61966-2-1
            curved = ((level + 0.055) / 1.055) ** 2.4
            return np.asarray(np.where(level <= 0.04045, level / 12.92, curved))
        luminance = self._bt1886 if self.standard == "bt1886" else self._gsdf
        black, white = luminance(np.array([0.0, 1.0]))
        return np.asarray((luminance(level) - black) / (white - black))

    def _bt1886(self, level: Floats) -> Floats:
        low, high = self.darkest ** (1 / 2.4), self.brightest ** (1 / 2.4)
        return np.asarray((low + level * (high - low)) ** 2.4)

    def _gsdf(self, level: Floats) -> Floats:
        ends = np.clip([self.darkest, self.brightest], *_GSDF_RANGE)
        low, high = polyval(np.log10(ends), _GSDF_INDEX)
        index = np.log(low + level * (high - low))
        return np.asarray(10 ** (polyval(index, _GSDF_ABOVE) / polyval(index, _GSDF_BELOW)))

    def grey(self, transmission: ArrayLike) -> Floats:
        """The grey level at which the target has this transmission."""
        return np.asarray(np.interp(np.asarray(transmission, float), *self._table))

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        greys = np.linspace(0, self.white, 16 * self.white + 1)
        return self.transmission(greys), greys
