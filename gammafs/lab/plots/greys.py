"""A picture of measured greys against their target."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gammafs.lab.maths.fit import Floats
from gammafs.lab.plots.drawing import new_figure, percent_axis, save
from gammafs.lab.verdict.evidence import Grade

_COLOURS = {"before": "C1", "after": "C2", "measured": "C0"}


def _local_gamma(greys: Floats, lit: Floats, white: int) -> tuple[Floats, Floats]:
    """Return some greys, and the gamma that would give each its luminance.

    Those near white are left out, since noise alone decides it there.
    """
    shown = (greys > 0) & (greys <= 0.95 * white) & (lit > 0)
    return greys[shown], np.log(lit[shown]) / np.log(greys[shown] / white)


def render(grades: Mapping[str, Grade], simulated: bool, file_format: str) -> bytes:
    """Return a picture file of each grade's response, local gamma and error.

    The grades are named "before", "after" or "measured", and have one target.
    """
    figure = new_figure(12, 4)
    response, gamma, error = figure.subplots(1, 3)
    target = next(iter(grades.values())).scale.target
    every = np.arange(target.white + 1.0)
    response.plot(every, 100 * target.transmission(every), "k--", label=f"target, {target}")
    gamma.plot(*_local_gamma(every, target.transmission(every), target.white), "k--")
    error.axhline(0, color="k", linestyle="--")
    for name, grade in grades.items():
        style: dict[str, Any] = {"color": _COLOURS[name], "marker": "o", "markersize": 3}
        response.plot(grade.greys, 100 * grade.lit, label=name, **style)
        gamma.plot(*_local_gamma(grade.greys, grade.lit, target.white), **style)
        error.plot(grade.greys, grade.errors, label=f"{name}, {grade.rms_error:.1f} RMS", **style)
    percent_axis(response, "Response")
    response.set(xlabel="grey level", ylabel="luminance above black, % of white")
    gamma.set(title="Local gamma", xlabel="grey level")
    error.set(title="Error", xlabel="grey level", ylabel="grey levels")
    error.legend()
    if simulated:
        figure.suptitle("Simulated: no real panel was measured", color="dimgrey")
    return save(figure, file_format)
