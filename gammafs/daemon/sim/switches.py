"""Files in sim/ that show or set one thing on the simulated board."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from gammafs.daemon.iio import values
from gammafs.daemon.iio.files import Files
from gammafs.daemon.sim.i2c import SimI2c
from gammafs.daemon.sim.spi import SimSpi

T = TypeVar("T")


class Switches(Files):
    """The files of one folder in sim/.

    Each holds the bus's lock while it is used, since the bus's thread may be in the middle of a
    transfer.
    """

    def __init__(self, name: str, bus: SimSpi | SimI2c) -> None:
        super().__init__(f"sim/{name}")
        self._bus = bus

    def locked(self, function: Callable[..., T], *args: object) -> T:
        with self._bus.lock:
            return function(*args)

    def value(
        self, name: str, get: Callable[[], object], put: Callable[[bytes], None] | None = None
    ) -> None:
        """Add a file that shows what `get` returns. With `put`, it can be written."""
        self.add(name, lambda: str(self.locked(get)), put and partial(self.locked, put))

    def number(
        self, name: str, owner: object, field: str, low: int, high: int, unit: float = 1
    ) -> None:
        """Add a file for a whole number from `low` to `high`. The field holds it times `unit`."""
        self.value(
            name,
            lambda: round(getattr(owner, field) / unit),
            lambda data: setattr(owner, field, values.parse_within(data, low, high) * unit),
        )

    def switch(self, name: str, owner: object, field: str, inverse: bool = False) -> None:
        """Add a file of 0 or 1 for a boolean field, or with `inverse` for its opposite."""
        self.value(
            name,
            lambda: int(getattr(owner, field) != inverse),
            lambda data: setattr(owner, field, values.parse_boolean(data) != inverse),
        )
