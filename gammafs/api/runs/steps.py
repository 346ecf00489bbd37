"""Steps that `measure`, `tune`, `calibrate` and `verify` share."""

from collections.abc import Sequence

from gammafs.api.runs.base import Run
from gammafs.client.tree import Device
from gammafs.errors import BadInput
from gammafs.lab import default_tolerance
from gammafs.lab.bench.reader import Reader
from gammafs.lab.ladder import check_ends
from gammafs.lab.maths.targets import Target


def target_of(
    run: Run, gamma: float | str | None = None, room_light: float | None = None
) -> Target:
    spec = run.describe(gamma=gamma, room_light=room_light)
    target = Target.named(spec.gamma, run.white, spec.target_room_light)
    run.record.update(target=str(target), room_light=spec.target_room_light)
    return target


def check_meter(station: Reader, target: Target) -> None:
    if station.candelas is None and (target.is_dicom or target.room_light):
        raise BadInput(
            f"{target} needs a meter that reads cd/m2, and {station.meter.name} does not"
        )


def tolerance_of(run: Run, tolerance: float | None = None) -> float:
    levels = run.describe(tolerance=tolerance).tolerance or default_tolerance(run.white)
    run.record["tolerance"] = levels
    return levels


def tapped_chips(
    run: Run, labels: Sequence[str] = (), taps: Sequence[int] = (), channels: Sequence[str] = ()
) -> list[Device]:
    spec = run.describe(chips=labels, taps=taps, channels=channels)
    devices = spec.devices(run.tree())
    run.claim(devices)
    spec.check_wiring(devices, run.warn)
    with spec.blaming("taps"):
        check_ends(spec.taps, run.white)
    run.record["taps"] = sorted(spec.taps)
    return devices


def open_tapped(
    run: Run, devices: Sequence[Device], taps: Sequence[int] = (), channels: Sequence[str] = ()
) -> Reader:
    run.describe(chips=[device.label for device in devices], taps=taps, channels=channels)
    return run.open()


def flicker_grey(run: Run, grey: int | None = None, inversion: str | None = None) -> int:
    return run.describe(grey=grey, inversion=inversion).flicker_grey


def note_kind(run: Run, normally_white: bool) -> str:
    """`trim` and `curve` believe the spec, so it should be corrected if the panel is otherwise."""
    found = "white" if normally_white else "black"
    if run.spec.normally not in (None, found):
        run.warn(
            f"{run.spec.origins['normally']}: the panel is normally {found}; correct that"
            + ", or --like will refuse this record" * (run.record["command"] == "calibrate")
        )
    kind = run.record["panel"] = f"normally {found}"
    return kind
