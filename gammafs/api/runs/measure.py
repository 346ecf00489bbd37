"""What `measure` does with a run, and puts in its record."""

import contextlib
from collections.abc import Sequence

from gammafs.api.runs.base import Run
from gammafs.api.runs.steps import check_meter, target_of
from gammafs.client.outputs import Outputs
from gammafs.errors import BadInput, Failure
from gammafs.lab.bench.diagnosis import reversals, turned_ends
from gammafs.lab.bench.sweeper import Sweeper
from gammafs.lab.maths.panel_model import Scale
from gammafs.lab.verdict.evidence import Grade
from gammafs.records import GradeEntry, MeasureRecord


def measure(
    run: Run[MeasureRecord],
    gamma: float | str | None = None,
    room_light: float | None = None,
    steps: int = 33,
    greys: Sequence[int] | None = None,
) -> None:
    """Read `greys`, or else `steps` evenly spaced ones, and grade them. No output is changed."""
    white = run.white
    target = target_of(run, gamma, room_light)
    if not 3 <= steps <= 4096:
        raise BadInput("--steps: give 3 to 4096")
    if greys and not 0 <= min(greys) <= max(greys) <= white:
        raise BadInput(f"--greys: {max(greys)} is above {run.bits}-bit white; give --bits")
    chosen = greys or [round(white * n / (steps - 1)) for n in range(steps)]
    wanted = sorted({0, *chosen, white})
    _note_codes(run)
    reader = run.open()
    check_meter(reader, target)

    def sweep() -> None:
        reader.stage = "measuring"
        reader.planned = len(wanted) + 2
        readings = Sweeper(reader, white).sweep(wanted)
        grade = Grade.of(readings, Scale(target, readings, reader.candelas))
        run.grades["measured"] = grade
        ends = turned_ends(readings, "the end tap of grey 0", f"the end tap of grey {white}")
        for sentence in (*ends, *reversals(readings), *grade.warnings()):
            reader.warn(sentence)
        grade_keys: GradeEntry = run.record  # This record has them at its top level.
        grade_keys.update(grade.as_record())
        run.record["in_candelas"] = reader.candelas is not None
        run.record["greys"] = [{"grey": r.grey, "luminance": r.luminance} for r in readings]
        run.lines += [f"target: {target}", f"measured: {grade}"]

    run.attend(sweep)
    run.signals.hold()  # Or a brown-out that is found now could be undone.
    if run.outputs:
        with contextlib.suppress(Failure):
            for device, _ in run.outputs.look_again():
                run.warn(
                    f"{device.label} changed during the measurement "
                    "(a brown-out, or another program)"
                )


def _note_codes(run: Run[MeasureRecord]) -> None:
    """Put the chips' codes in the record, if a daemon is there. The meter needs none."""
    tree = None
    with contextlib.suppress(Failure):
        tree = run.tree()
        run.guard(Outputs(tree.devices([line.label for line in tree.chips() if line.in_tree])))
    if tree:
        run.spec.check_board(tree)
        labels = [tree.line(name).label for name in run.spec.chips]
        for sentence in tree.claims_of_others(labels or run.record["codes_before"] or ()):
            run.warn(sentence)
