"""What `gammafs doctor` looks at, beyond the board's description and the tree."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Observation:
    check: str
    result: str  # ok, warning or failed
    detail: str
    mend: str | None = None
