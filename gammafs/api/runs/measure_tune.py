"""What `measure`, `tune` and `vcom` do with a run, and put in its record."""

import contextlib
from collections.abc import Sequence

from gammafs._released.grading import check_tolerance
from gammafs.api.runs import vcom as _vcom_run
from gammafs.api.runs.base import Run
from gammafs.api.runs.vcom import vcom_states as vcom_states
from gammafs.client.outputs import Outputs
from gammafs.client.tree import Device
from gammafs.errors import BadInput, Failure
from gammafs.lab import default_tolerance
from gammafs.lab import ladder as pairs
from gammafs.lab.bench.diagnosis import reversals, turned_ends
from gammafs.lab.bench.reader import Reader
from gammafs.lab.bench.sweeper import Sweeper
from gammafs.lab.gamma.full_search import Tuner
from gammafs.lab.maths.panel_model import Scale
from gammafs.lab.maths.targets import Target
from gammafs.lab.verdict.evidence import Grade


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
        pairs.check_ends(spec.taps, run.white)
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


def measure(
    run: Run,
    gamma: float | str | None = None,
    room_light: float | None = None,
    steps: int = 33,
    greys: Sequence[int] | None = None,
) -> None:
    white, target = run.white, target_of(run, gamma, room_light)
    if not 3 <= steps <= 4096:
        raise BadInput("--steps: give 3 to 4096")
    if greys and not 0 <= min(greys) <= max(greys) <= white:
        raise BadInput(f"--greys: {max(greys)} is above {run.bits}-bit white; give --bits")
    wanted = sorted({0, *(greys or (round(white * n / (steps - 1)) for n in range(steps))), white})
    # The meter needs no daemon, but the record is better with the codes that it saw.
    tree = None
    with contextlib.suppress(Failure):
        tree = run.tree()
        run.guard(Outputs(tree.devices([line.label for line in tree.chips() if line.in_tree])))
    if tree:
        run.spec.check_board(tree)
        labels = [tree.line(name).label for name in run.spec.chips]
        for sentence in tree.claims_of_others(labels or run.record["codes_before"] or ()):
            run.warn(sentence)
    station = run.open()
    check_meter(station, target)

    def sweep() -> None:
        station.stage, station.planned = "measuring", len(wanted) + 2
        readings = Sweeper(station, white).sweep(wanted)
        grade = run.grades["measured"] = Grade.of(
            readings, Scale(target, readings, station.candelas)
        )
        ends = turned_ends(readings, "the end tap of grey 0", f"the end tap of grey {white}")
        for sentence in (*ends, *reversals(readings), *grade.warnings()):
            station.warn(sentence)
        run.record.update(grade.as_record(), in_candelas=station.candelas is not None)
        run.record["greys"] = [{"grey": r.grey, "luminance": r.luminance} for r in readings]
        run.lines += [f"target: {target}", f"measured: {grade}"]

    run.attend(sweep)
    run.signals.hold()  # Or a brown-out that is found now could be undone.
    with contextlib.suppress(Failure):
        for device, _ in run.outputs.look_again() if run.outputs else ():
            run.warn(
                f"{device.label} changed during the measurement (a brown-out, or another program)"
            )


def tune(
    run: Run,
    labels: Sequence[str] = (),
    taps: Sequence[int] = (),
    channels: Sequence[str] = (),
    gamma: float | str | None = None,
    room_light: float | None = None,
    tolerance: float | None = None,
) -> Failure | None:
    """Over the tolerance, the better codes are left, and the failure is returned."""
    devices = tapped_chips(run, labels, taps, channels)
    taps = run.spec.taps
    ladder = pairs.Ladder(run.take(devices), len(taps), run.spec.channels)
    ladder.outputs.work_on(ladder.wired)
    target, tolerance = target_of(run, gamma, room_light), tolerance_of(run, tolerance)
    station = run.open()
    check_meter(station, target)
    outcome = run.attend(lambda: Tuner(station, ladder, taps, target, tolerance).run())

    kept = "new" if outcome.improved else "old"
    panel = note_kind(run, outcome.normally_white)
    run.record.update(kept=kept, rms_error=outcome.verdict.rms_error)
    run.lines.append(f"{panel} panel, target {target}")
    run.grade("before", outcome.before)
    run.grade("after", outcome.after)
    run.record["verdict"] = outcome.verdict.as_record()
    left = "the new codes are set"
    if not outcome.improved:
        run.lines.append(f"the old codes again: {outcome.verdict}")
        left = "the old codes were better, and are set"
    try:
        check_tolerance(outcome.verdict, tolerance)
    except Failure as failure:
        run.lines.append(f"FAILED: {left}")
        return type(failure)(f"{failure}; the {kept} codes are the better ones, and are left")
    run.lines.append(f"passed, within {tolerance:.3g} grey levels RMS: {left}, and not yet stored")
    return None


def vcom(
    run: Run,
    label: str | None = None,
    inversion: str | None = None,
    grey: int | None = None,
    reach_volts: float | None = None,
) -> None:
    run.describe(inversion=inversion, grey=grey, reach=reach_volts)
    _vcom_run.set_vcom(run, [label] if label else [])
