"""The outcome of one check, and the ways in which a check comes to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gammafs.lab.verdict.evidence import Ended, Unread
from gammafs.lab.verdict.limits import DEFAULT, FIRST_UNIT, GIVEN, Limit

# A check's result.
PASS = "pass"
FAIL = "fail"
UNCHECKED = "unchecked"

_WHOSE = {GIVEN: "the limit", DEFAULT: "the default limit", FIRST_UNIT: "the first unit's limit"}


@dataclass(frozen=True)
class Check:
    """The outcome of one check, which is one line of a unit's verdict."""

    name: str
    result: str
    value: float | None = None
    limit: float | None = None
    # Where the limit is from, and the grey that the value is of.
    source: str | None = None
    grey: int | None = None
    # Why it failed, or could not be checked.
    note: str | None = None
    # Whether it failed by more than a sound bench could explain.
    suspects_unit: bool = False
    # Whether a flicker was read, but may be all the meter's own noise.
    in_noise: bool = False
    # Whether it failed because the first unit, and not this one, is out of line.
    blames_first: bool = False
    # If only some greys could not be checked, those.
    unchecked_greys: tuple[int, ...] = ()


def ended(name: str, step: Ended | Unread) -> Check:
    """The check for a step that gave no measurement: unchecked if unread, and else failed."""
    if isinstance(step, Unread):
        return not_made(name, step.why)
    return Check(name, FAIL, note=step.why, suspects_unit=step.suspects_unit)


def not_made(name: str, why: str) -> Check:
    return Check(name, UNCHECKED, note=why)


def passing(name: str, value: float | None, limit: Limit, grey: int | None = None) -> Check:
    """A check that passes, for the caller to fail if the value is beyond the limit."""
    return Check(name, PASS, value, limit.value, limit.source, grey)


def failed(check: Check, what: str, cause: str = "", suspects_unit: bool = False) -> Check:
    """Fail a check, with a note of `what`, the limit and the `cause`.

    `what` has the value, and ends with the side of the limit that it is on, such as "over".
    """
    note = f"{what} {_WHOSE[str(check.source)]} of {check.limit:.4g}{cause}"
    return replace(check, result=FAIL, note=note, suspects_unit=suspects_unit)


def at_most(check: Check, doubt: float, what: str, cause: str = "") -> Check:
    """Hold a check's value to its limit. `doubt` is how much of the value may be the meter's."""
    over = float(check.value or 0) - float(check.limit or 0)
    if over > doubt:
        return failed(check, what, cause, suspects_unit=True)
    if over > 0 and check.source == GIVEN:
        return failed(check, what, ", but the meter's scatter may explain that")
    if over > 0:
        return replace(
            check, result=UNCHECKED, note="over the limit by less than the meter scatters"
        )
    return check


def over_all(each: Sequence[Check]) -> Check:
    """Sum up the greys' checks by the worst of them. It passes only if no grey was left out."""

    def rank(check: Check) -> tuple[bool, bool, bool, float]:
        share = (check.value or 0) / check.limit if check.limit else -1
        return check.result == FAIL, check.blames_first, check.suspects_unit, share

    worst = max(each, key=rank)
    unchecked = [check for check in each if check.result == UNCHECKED]
    why_by_grey = {check.grey: str(check.note) for check in unchecked if check.grey is not None}
    if worst.result == FAIL or not why_by_grey:
        return worst
    return replace(
        worst, result=UNCHECKED, note=left_out(why_by_grey), unchecked_greys=tuple(why_by_grey)
    )


def left_out(why_by_grey: Mapping[Any, str]) -> str:
    """Word why greys were left out, as in "greys 32, 64 are too dark for the meter"."""
    parts = []
    for why in dict.fromkeys(why_by_grey.values()):
        greys = [str(grey) for grey, reason in why_by_grey.items() if reason == why]
        if len(greys) == 1:
            parts.append(f"grey {greys[0]} is {why}")
        else:
            parts.append(f"greys {', '.join(greys)} are {why}")
    return "; ".join(parts)
