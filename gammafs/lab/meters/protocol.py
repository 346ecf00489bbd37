"""What a meter offers, and what it may raise."""

from typing import Protocol


class StepBack(Exception):
    """Raised by a meter whose user wants to take the last reading again."""


class Meter(Protocol):
    """A light meter. Making one does no I/O, and any later trouble is a Failure with its cause.

    A meter may also have `warnings`, a list to which it adds sentences for the run's record; and
    `in_candelas`, which is false if its readings are only proportional to luminance.
    """

    # For the unit's record. `open` may add the model and the serial number.
    name: str

    def open(self) -> None: ...

    def close(self) -> None:
        """Let go of the meter. This is safe at any time, also after a failed `open`."""

    def luminance(self) -> float:
        """Take a reading of luminance, in cd/m²."""

    def flicker(self) -> float:
        """Take a reading of flicker, as 100 × (max − min) / mean.

        It may raise OverRange, TooDark or NoFlicker.
        """
