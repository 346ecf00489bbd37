"""Steps that `measure`, `tune`, `calibrate` and `verify` share."""

from collections.abc import Sequence

from gammafs.api.runs.base import Run
from gammafs.client.tree import Device
from gammafs.errors import BadInput
from gammafs.lab import default_tolerance
from gammafs.lab.bench.reader import Reader
from gammafs.lab.ladder import check_ends
from gammafs.lab.maths.targets import Target
from gammafs.records import TapRecord, TargetRecord


def target_of(
    run: Run[TargetRecord], gamma: float | str | None = None, room_light: float | None = None
) -> Target:
    """Return the curve that the greys should follow, and note it in the record."""
    spec = run.describe(gamma=gamma, room_light=room_light)
    target = Target.named(spec.gamma, run.white, spec.target_room_light)
    run.record["target"] = str(target)
    run.record["room_light"] = spec.target_room_light
    return target


def check_meter(station: Reader, target: Target) -> None:
    """Refuse a meter whose readings are only relative, if the target is in cd/m²."""
    if station.candelas is None and (target.is_dicom or target.room_light):
        raise BadInput(
            f"{target} needs a meter that reads cd/m2, and {station.meter.name} does not"
        )


def tolerance_of(run: Run[TapRecord], tolerance: float | None = None) -> float:
    """Return the RMS error that passes, in grey levels, and note it in the record."""
    levels = run.describe(tolerance=tolerance).tolerance or default_tolerance(run.white)
    run.record["tolerance"] = levels
    return levels


def tapped_chips(
    run: Run[TapRecord],
    labels: Sequence[str] = (),
    taps: Sequence[int] = (),
    channels: Sequence[str] = (),
) -> list[Device]:
    """Claim and return the panel's chips, check their wiring, and note the taps in the record."""
    spec = run.describe(chips=labels, taps=taps, channels=channels)
    devices = spec.devices(run.tree())
    run.claim(devices)
    spec.check_wiring(devices, run.warn)
    with spec.blaming("taps"):
        check_ends(spec.taps, run.white)
    run.record["taps"] = sorted(spec.taps)
    return devices


def note_kind(run: Run[TapRecord], normally_white: bool) -> str:
    """Note in the record whether the panel proved normally white or black, and return those words.

    `trim` and `curve` believe the spec, so there is a warning if it says otherwise.
    """
    normally = "white" if normally_white else "black"
    if run.spec.normally not in (None, normally):
        sentence = f"{run.spec.origins['normally']}: the panel is normally {normally}; correct that"
        if run.record["command"] == "calibrate":
            sentence += ", or --like will refuse this record"
        run.warn(sentence)
    run.record["panel"] = "normally white" if normally_white else "normally black"
    return run.record["panel"]
