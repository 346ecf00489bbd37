"""The released way to read and fit a panel's table in one call."""

from gammafs.lab.curves.measurements import read_measurements
from gammafs.lab.curves.transmission import Panel, fit_panel


def read_panel(path: str, swing: tuple[float, float] | None = None) -> Panel:
    """Fit a measured table. `swing` gives the least and greatest drive, if not the table's own."""
    return fit_panel(read_measurements(path), swing)
