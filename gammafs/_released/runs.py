"""Released steps of a run, which no command uses."""

from collections.abc import Sequence

from gammafs.api.runs.base import Run
from gammafs.api.runs.vcom import set_vcom
from gammafs.client.tree import Device
from gammafs.lab.bench.reader import Reader
from gammafs.records import MeterRecord, VcomRecord


def open_tapped(
    run: Run[MeterRecord],
    devices: Sequence[Device],
    taps: Sequence[int] = (),
    channels: Sequence[str] = (),
) -> Reader:
    """Open the meter and the screen, for a panel that is on these chips."""
    run.describe(chips=[device.label for device in devices], taps=taps, channels=channels)
    return run.open()


def flicker_grey(
    run: Run[MeterRecord], grey: int | None = None, inversion: str | None = None
) -> int:
    """Return the grey at which VCOM is set."""
    return run.describe(grey=grey, inversion=inversion).flicker_grey


def vcom(
    run: Run[VcomRecord],
    label: str | None = None,
    inversion: str | None = None,
    grey: int | None = None,
    reach_volts: float | None = None,
) -> None:
    """Call `set_vcom`, with these options in place of the spec's."""
    run.describe(inversion=inversion, grey=grey, reach=reach_volts)
    set_vcom(run, [label] if label else [])
