"""Measuring and tuning a panel. Most of it needs the `lab` extra; the daemon imports none of it.

meters/, screens/ and bench/ take readings, and simulation/ gives them a panel to read.
gamma/ and vcom/ move outputs by those readings, and `calibration` orders their steps.
maths/ and verdict/ take no reading: the first fits curves, and the second judges a unit.
curves/, probing/ and trim/ need no light meter, and plots/ draws pictures.
"""

# As a share of the grey scale. A gamma that is off by 0.16 has this RMS error.
DEFAULT_TOLERANCE = 0.02


def default_tolerance(white_grey: int) -> float:
    """The default limit for the RMS error, in the grey levels of this panel."""
    return round(DEFAULT_TOLERANCE * white_grey, 2)
