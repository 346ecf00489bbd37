"""The one loop that turns checks into a verdict, and the only place that blames a unit."""

from collections.abc import Callable, Sequence

from gammafs.errors import Failure, UnitFault
from gammafs.lab.verdict.outcome import FAIL, Check


def verdict(
    measure: Callable[[], Sequence[Check]],
    examine: Callable[[], object],
    blame: type[UnitFault] = UnitFault,
) -> Failure | None:
    """The failure, if a check fails. A unit is blamed only for failing on both sides of `examine`.

    `measure` takes fresh readings and checks them. `examine` raises if the bench is at fault.
    """
    checks = measure()
    if any(check.suspects_unit for check in checks):
        examine()
        checks = measure()
    return failure_of(checks, blame)


def decide(
    measure: Callable[[], Sequence[Check]],
    examine: Callable[[], object],
    blame: type[UnitFault] = UnitFault,
) -> None:
    """Raise the failure of `verdict`, if it has one."""
    if failure := verdict(measure, examine, blame):
        raise failure


def failure_of(checks: Sequence[Check], blame: type[UnitFault] = UnitFault) -> Failure | None:
    """The verdict on checks whose readings were taken after the bench was examined.

    The failure keeps the checks that failed, for `notes_of`.
    """
    failed = [check for check in checks if check.result == FAIL]
    if not failed:
        return None
    kind = blame if any(check.suspects_unit for check in failed) else Failure
    failure = kind("; ".join(f"{check.name}: {check.note}" for check in failed))
    vars(failure)["checks"] = failed
    return failure


def notes_of(failure: Failure) -> str:
    """Why a failure's checks failed, without their names. If it has none, its message."""
    return "; ".join(check.note for check in getattr(failure, "checks", ())) or str(failure)
