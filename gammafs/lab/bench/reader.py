"""A meter in front of a screen, and the list of what it has read."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeVar, runtime_checkable

from gammafs.errors import BenchFault, Failure
from gammafs.lab.meters import Meter, NoFlicker, OverRange, TooDark
from gammafs.lab.meters.protocol import Entry as Entry
from gammafs.lab.meters.protocol import StepBack as StepBack
from gammafs.lab.screens import Screen

# A zeroed meter may read a little under nothing at black: at most this share of the brightest.
_UNDER_ZERO = 0.02
_GREATEST = 1e9

Returned = TypeVar("Returned")


class NotShown(BenchFault):
    """The screen refused a pattern, as not every one can draw them."""


class MeterFailed(BenchFault):
    """The meter gave no reading that can be used."""


@runtime_checkable
class Attended(Protocol):
    """A meter that a person reads."""

    def announce(self, count: str, coming: Mapping[str, Any], earlier: Sequence[Entry]) -> None:
        """Called before each reading, with its entry as far as that is known."""

    def recall(self, coming: Mapping[str, Any]) -> float | None:
        """The value of a reading that has been typed already, which then needs no picture."""


@contextlib.contextmanager
def failing_as(kind: type[BenchFault]) -> Iterator[None]:
    """Around a meter or a screen, whose plain failures are the bench's."""
    try:
        yield
    except Failure as failure:
        if type(failure) is Failure:
            raise kind(*failure.args) from None
        raise


def _no_flicker() -> float:
    raise NoFlicker("the meter does not measure flicker")


class Reader:
    def __init__(
        self,
        meter: Meter,
        screen: Screen,
        settle_s: float,
        wait: Callable[[float], None] = time.sleep,
        progress: Callable[[str], None] = lambda _: None,
    ) -> None:
        self.meter = meter
        self.screen = screen
        # What the readings are being taken for, and how many there will be if none is in doubt.
        self.stage = ""
        self.planned = 0
        self.readings: list[Entry] = []
        # Seconds spent waiting for the screen, the panel and the meter.
        self.waited_s = 0.0
        # Raises if the reading that was just taken may not be of the codes that the run set.
        self.check_reading: Callable[[], None] = lambda: None
        self._warnings: dict[str, str] = {}
        self._brightest = 0.0
        self._settle_s = settle_s
        self._wait = wait
        self._progress = progress
        self._attended = meter if isinstance(meter, Attended) else None
        self._showing: tuple[int, str] | None = None

    @property
    def candelas(self) -> float | None:
        """What turns a reading into cd/m², if the meter is calibrated in them."""
        return 1.0 if getattr(self.meter, "in_candelas", True) else None

    @property
    def warnings(self) -> list[str]:
        return [*getattr(self.meter, "warnings", ()), *self._warnings.values()]

    def warn(self, sentence: str, topic: str = "") -> None:
        """A later sentence on the same topic replaces the earlier."""
        self._warnings[topic or sentence] = sentence

    def attend(self, work: Callable[[], Returned], reset: Callable[[], None]) -> Returned:
        """To go a step back, the work is done anew, on the readings that the meter recalls."""
        while True:
            try:
                return work()
            except StepBack:
                self.readings.clear()
                self._warnings.clear()
                reset()

    def luminance(self, grey: int, patient: bool = False, pattern: str = "") -> float:
        """If `patient`, the panel gets twice the time to settle. A `pattern` lights half of it."""
        entry: Entry = {"stage": self.stage, "grey": grey}
        if pattern:
            entry["inversion"] = pattern
        try:
            value = self._read(entry, self.meter.luminance, 2 if patient else 1)
        except OverRange as error:
            self.check_reading()
            raise BenchFault(f"{error}; dim the backlight, or put a filter on the probe") from None
        if value == math.inf:
            raise BenchFault(f"at grey {grey} the meter is over its range; dim the backlight")
        self._brightest = max(self._brightest, value)
        if not -_UNDER_ZERO * self._brightest <= value < _GREATEST:
            raise Failure(
                f"the meter read a luminance of {value:g}, which cannot be; check that the probe "
                "is on a lit panel, and zero the meter"
            )
        self.readings.append({**entry, "luminance": value})
        return value

    def flicker(self, grey: int, inversion: str, code: int | None) -> float:
        """Infinite if it is over the meter's range. `code` is VCOM's, if the run sets that."""
        entry: Entry = {"stage": self.stage, "grey": grey, "code": code, "inversion": inversion}
        try:
            value = self._read(entry, getattr(self.meter, "flicker", _no_flicker), 1)
        except OverRange:
            self.check_reading()
            value = math.inf
        except TooDark:
            self.check_reading()
            self.readings.append({**entry, "flicker": None, "too_dark": True})
            raise
        if value < 0:
            raise MeterFailed(
                f"the meter read a flicker of {value:g}, which seems to be in dB (JEITA or VESA); "
                "set it to the contrast method, in percent"
            )
        if value != math.inf and not value < _GREATEST:
            raise MeterFailed(f"the meter read a flicker of {value:g}, which cannot be")
        self.readings.append({**entry, "flicker": None if value == math.inf else value})
        return value

    def _show(self, grey: int, pattern: str) -> None:
        with failing_as(NotShown if pattern else BenchFault):
            self.screen.show(grey, pattern)

    def _read(self, entry: Entry, read: Callable[[], float], settles: int) -> float:
        number = len(self.readings) + 1
        count = f"{number} of {self.planned}" if number <= self.planned else f"{number}, a check"
        if self._attended:
            if (value := self._attended.recall(entry)) is not None:
                return value
            self._attended.announce(count, entry, self.readings)
        self._progress(f"reading {count}: {self.stage}, grey {entry['grey']}")
        picture, start_s = (entry["grey"], entry.get("inversion", "")), time.monotonic()
        try:
            if picture != self._showing:
                self._show(*picture)
                self._showing = picture
            self._wait(settles * self._settle_s)
            with failing_as(MeterFailed):
                value = float(read())
        finally:
            self.waited_s += time.monotonic() - start_s
        self.check_reading()
        return value
