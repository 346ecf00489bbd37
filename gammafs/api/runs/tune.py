"""What `tune` does with a run, and puts in its record."""

from collections.abc import Sequence

from gammafs.api.runs.base import Run
from gammafs.api.runs.steps import check_meter, note_kind, tapped_chips, target_of, tolerance_of
from gammafs.errors import Failure
from gammafs.lab.gamma.full_search import Tuner
from gammafs.lab.ladder import Ladder
from gammafs.lab.verdict.loop import notes_of
from gammafs.records import TuneRecord


def tune(
    run: Run[TuneRecord],
    labels: Sequence[str] = (),
    taps: Sequence[int] = (),
    channels: Sequence[str] = (),
    gamma: float | str | None = None,
    room_light: float | None = None,
    tolerance: float | None = None,
) -> Failure | None:
    """Move the taps until the greys follow the target.

    Over the tolerance, the better of the old and new codes are left, and the failure is returned.
    """
    devices = tapped_chips(run, labels, taps, channels)
    taps = run.spec.taps
    ladder = Ladder(run.take(devices), len(taps), run.spec.channels)
    ladder.outputs.work_on(ladder.wired)
    target = target_of(run, gamma, room_light)
    tolerance = tolerance_of(run, tolerance)
    reader = run.open()
    check_meter(reader, target)
    outcome = run.attend(lambda: Tuner(reader, ladder, taps, target, tolerance).run())

    panel = note_kind(run, outcome.normally_white)
    run.record["kept"] = "new" if outcome.improved else "old"
    run.record["rms_error"] = outcome.verdict.rms_error
    run.lines.append(f"{panel} panel, target {target}")
    run.grade("before", outcome.before)
    run.grade("after", outcome.after)
    run.record["verdict"] = outcome.verdict.as_record()
    left = "the new codes are set"
    if not outcome.improved:
        run.lines.append(f"the old codes again: {outcome.verdict}")
        left = "the old codes were better, and are set"
    if failure := outcome.failure:
        run.lines.append(f"FAILED: {left}")
        kept, why = run.record["kept"], notes_of(failure)
        return type(failure)(f"{why}; the {kept} codes are the better ones, and are left")
    run.lines.append(f"passed, within {tolerance:.3g} grey levels RMS: {left}, and not yet stored")
    return None
