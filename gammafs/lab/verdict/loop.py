"""The one loop that turns checks into a verdict, and the only place that blames a unit."""

from collections.abc import Callable, Sequence

from gammafs.errors import Failure, UnitFault
from gammafs.lab.verdict.checks import FAIL, Check


def decide(
    measure: Callable[[], Sequence[Check]],
    examine: Callable[[], object],
    blame: type[UnitFault] = UnitFault,
) -> None:
    """Raises if a check fails. A unit is blamed only if it fails on both sides of `examine`.

    `measure` takes fresh readings and checks them. `examine` raises if the bench is at fault.
    """
    checks = measure()
    if any(check.suspects_unit for check in checks):
        examine()
        checks = measure()
    if failure := failure_of(checks, blame):
        raise failure


def failure_of(checks: Sequence[Check], blame: type[UnitFault] = UnitFault) -> Failure | None:
    """The verdict on checks whose readings were taken after the bench was examined."""
    failed = [check for check in checks if check.result == FAIL]
    if not failed:
        return None
    kind = blame if any(check.suspects_unit for check in failed) else Failure
    return kind("; ".join(f"{check.name}: {check.note}" for check in failed))
