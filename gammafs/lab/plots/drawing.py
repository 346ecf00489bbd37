"""What every picture needs of matplotlib: a figure, its file, safe text and an axis of light."""

import io

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gammafs.text import one_line

# Luminance spans three decades, of which a linear axis would show one.
_DARKEST_PERCENT = 0.01


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=100, layout="constrained")


def save(figure: Figure, file_format: str) -> bytes:
    """Give each pane a grid, and return the figure as the bytes of a file."""
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    out = io.BytesIO()
    figure.savefig(out, format=file_format)
    return out.getvalue()


def literal(name: str) -> str:
    """Escape a name, so that matplotlib shows it as it is.

    Matplotlib takes dollars for mathematics, and hides a label that begins with `_`.
    """
    text = one_line(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def percent_axis(axes: Axes, title: str) -> None:
    """Give a pane its title, its legend, and a logarithmic axis of transmission in percent."""
    axes.set_yscale("symlog", linthresh=_DARKEST_PERCENT, linscale=0.4)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(title=title, ylabel="transmission, %", ylim=(-_DARKEST_PERCENT, 150))
    axes.legend()
