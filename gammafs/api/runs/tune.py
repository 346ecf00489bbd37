"""What `tune` does with a run, and puts in its record."""

from collections.abc import Sequence

from gammafs._released.grading import check_tolerance
from gammafs.api.runs.base import Run
from gammafs.api.runs.steps import check_meter, note_kind, tapped_chips, target_of, tolerance_of
from gammafs.errors import Failure
from gammafs.lab.gamma.full_search import Tuner
from gammafs.lab.ladder import Ladder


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
    ladder = Ladder(run.take(devices), len(taps), run.spec.channels)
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
