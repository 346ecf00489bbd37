"""What a meter offers, and what it may raise."""

from typing import Any, Protocol

# One reading, as it stands in a run's record.
Entry = dict[str, Any]


class StepBack(Exception):
    """Raised by a meter whose user wants to take the last reading again."""


class Meter(Protocol):
    """Making one does no I/O. Whatever goes wrong later is a Failure that names the cause.

    A meter may also have `warnings`, a list to which it adds sentences for the run's record; and
    `in_candelas`, which is false if its readings are only proportional to luminance.
    """

    # For the unit's record. `open` may add the model and the serial number.
    name: str

    def open(self) -> None: ...

    def close(self) -> None:
        """Safe at any time, also after a failed `open`."""

    def luminance(self) -> float:
        """cd/m²"""

    def flicker(self) -> float:
        """100 × (max − min) / mean. It may raise OverRange, TooDark or NoFlicker."""
