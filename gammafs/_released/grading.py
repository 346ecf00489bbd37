"""Released names for grading a sweep. Their work is in `lab.bench` and `lab.verdict`."""

from gammafs.lab.bench.diagnosis import check_contrast as check_contrast
from gammafs.lab.bench.diagnosis import check_light as check_light
from gammafs.lab.bench.diagnosis import check_range as check_range
from gammafs.lab.bench.diagnosis import check_rising as check_rising
from gammafs.lab.bench.diagnosis import over_range as over_range
from gammafs.lab.bench.diagnosis import reversals as reversals
from gammafs.lab.bench.diagnosis import turned_ends as turned_ends
from gammafs.lab.verdict.checks import rms_error
from gammafs.lab.verdict.evidence import Grade as Grade
from gammafs.lab.verdict.limits import Limits
from gammafs.lab.verdict.loop import failure_of


def check_tolerance(grade: Grade, tolerance: float) -> None:
    """Raise if the grade's RMS error is over the tolerance.

    `grade` must be a Tuner's verdict, for which the Tuner has examined the bench if this fails.
    """
    limits = Limits(grade.scale.target.white, given={"rms_error": tolerance})
    check = rms_error(grade, limits)
    if failure := failure_of([check]):
        raise type(failure)(check.note)
