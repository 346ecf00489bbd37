"""What each of `gammafs doctor`'s looks at the system gives back."""

from dataclasses import dataclass

# The mend for a system file that is missing.
RUN_INSTALL = "run 'sudo gammafs install'"


@dataclass(frozen=True)
class Observation:
    """One thing that was checked, and how it stands. The fields are the keys of `doctor --json`."""

    check: str
    result: str  # ok, warning or failed
    detail: str
    mend: str | None = None
