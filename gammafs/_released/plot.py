"""The released way to draw one set of codes."""

from gammafs.lab.curves.response import Response
from gammafs.lab.plots.voltages import Codes, render_several


def render(codes: Codes, response: Response | None, file_format: str) -> bytes:
    """Draw one set of codes, as `render_several` does."""
    return render_several({"": codes}, response, file_format)
