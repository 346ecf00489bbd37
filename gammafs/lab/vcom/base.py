"""What the search, the checks and the balance know of the thing that moves VCOM."""

from abc import ABC, abstractmethod

from gammafs.client.tree import Device

# Fewer codes than this cannot show flicker rising on both sides of a minimum.
LEAST_CODES = 9


class Vcom(ABC):
    """Something that moves a panel's VCOM by whole codes.

    Putting the code back and storing it are left to its owner: a run's Outputs, or its Calibrator.
    """

    # What messages call it.
    name: str
    # How far the next higher code raises VCOM, as the cell sees it. It may be negative.
    volts_a_code: float
    # The chip whose own VCOM output this is, if it is one.
    device: Device | None = None
    # Whether it is set through a user's program. That program may be wrong about its step, and a
    # panel that does not follow its codes is no proof against the unit.
    is_users = False

    @property
    def step_volts(self) -> float:
        return abs(self.volts_a_code)

    @property
    @abstractmethod
    def code(self) -> int:
        """The code that is set."""

    @property
    @abstractmethod
    def reach(self) -> range:
        """The codes that may be set, with the taps as they are now."""

    @property
    @abstractmethod
    def pin_volts(self) -> float:
        """The voltage on the panel's VCOM pin, but for a constant where that is unknown."""

    @abstractmethod
    def set(self, code: int) -> None: ...

    @abstractmethod
    def known_volts(self, code: int) -> float | None:
        """What a record gives as this code's volts."""

    @abstractmethod
    def describe(self, code: int) -> str:
        """This code in words, for a line of a report."""

    @abstractmethod
    def check_held(self) -> None:
        """Raise if anything else has changed a code."""

    def stop_at(self, end: int) -> str | None:
        """Why VCOM cannot go past this end of its reach. None if only --reach stops it."""
        return None


def codes_within(volts: float, step_volts: float, about: int) -> range:
    """The codes that are within `volts` of the code `about`."""
    codes = int(volts / step_volts + 1e-9)
    return range(about - codes, about + codes + 1)


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))
