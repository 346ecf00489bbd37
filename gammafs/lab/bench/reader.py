"""A meter in front of a screen, and the list of what it has read."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar, runtime_checkable

from gammafs.errors import BenchFault, Failure
from gammafs.lab.meters import Meter, NoFlicker, OverRange, TooDark
from gammafs.lab.meters.protocol import StepBack
from gammafs.lab.screens import Screen
from gammafs.records import MeterReading

# A zeroed meter may read a little under nothing at black: at most this share of the brightest.
_UNDER_ZERO = 0.02
# A luminance or a flicker from here up cannot be a true reading.
_GREATEST = 1e9

Returned = TypeVar("Returned")


class NotShown(BenchFault):
    """The screen refused a pattern, as not every one can draw them."""


class MeterFailed(BenchFault):
    """The meter gave no reading that can be used."""


@runtime_checkable
class Attended(Protocol):
    """A meter that a person reads."""

    def announce(self, count: str, coming: MeterReading, earlier: Sequence[MeterReading]) -> None:
        """Take note of the reading that is about to be asked for, as far as it is known."""

    def recall(self, coming: MeterReading) -> float | None:
        """Return the coming reading's value if it is typed already. It then needs no picture."""


@contextlib.contextmanager
def failing_as(kind: type[BenchFault]) -> Iterator[None]:
    """Turn a plain Failure of a meter or a screen into this kind of BenchFault."""
    try:
        yield
    except Failure as failure:
        if type(failure) is Failure:
            raise kind(*failure.args) from None
        raise


def _no_flicker() -> float:
    raise NoFlicker("the meter does not measure flicker")


class Reader:
    """Shows a picture, waits for the panel, reads the meter, and keeps every reading."""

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
        # Each is a MeterReading. Those who search the list know which keys their entries have.
        self.readings: list[Any] = []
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
        """The factor from a reading to cd/m², or None if the readings are only relative."""
        return 1.0 if getattr(self.meter, "in_candelas", True) else None

    @property
    def warnings(self) -> list[str]:
        """The meter's own warnings, and those given to `warn`."""
        return [*getattr(self.meter, "warnings", ()), *self._warnings.values()]

    def warn(self, sentence: str, topic: str = "") -> None:
        """Keep a warning for the record. A later one on the same topic replaces the earlier."""
        self._warnings[topic or sentence] = sentence

    def attend(self, work: Callable[[], Returned], reset: Callable[[], None]) -> Returned:
        """Return the result of `work`, which takes readings.

        When the meter's user goes a step back, `reset` is called and the work is done anew, on the
        readings that the meter recalls.
        """
        while True:
            try:
                return work()
            except StepBack:
                self.readings.clear()
                self._warnings.clear()
                reset()

    def luminance(
        self, grey: int, patient: bool = False, pattern: str = "", code: int | None = None
    ) -> float:
        """Show a grey, and return its luminance.

        If `patient`, the panel gets twice the time to settle. `pattern` names an inversion, whose
        flicker pattern lights half of the pixels. `code` is VCOM's, if that is off its place.
        """
        entry: MeterReading = {"stage": self.stage, "grey": grey}
        if pattern:
            entry["inversion"] = pattern
        if code is not None:
            entry["code"] = code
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
        self._keep({**entry, "luminance": value})
        return value

    def flicker(self, grey: int, inversion: str, code: int | None) -> float:
        """Show a flicker pattern, and return its flicker in percent: infinity if over the range.

        `code` is VCOM's, if the run sets that. It is only noted with the reading.
        """
        entry: MeterReading = {
            "stage": self.stage,
            "grey": grey,
            "code": code,
            "inversion": inversion,
        }
        try:
            value = self._read(entry, getattr(self.meter, "flicker", _no_flicker), 1)
        except OverRange:
            self.check_reading()
            value = math.inf
        except TooDark:
            self.check_reading()
            self._keep({**entry, "flicker": None, "too_dark": True})
            raise
        if value < 0:
            raise MeterFailed(
                f"the meter read a flicker of {value:g}, which seems to be in dB (JEITA or VESA); "
                "set it to the contrast method, in percent"
            )
        if value != math.inf and not value < _GREATEST:
            raise MeterFailed(f"the meter read a flicker of {value:g}, which cannot be")
        self._keep({**entry, "flicker": None if value == math.inf else value})
        return value

    def _keep(self, reading: MeterReading) -> None:
        """Add a reading to the list. Each comes through here, so that mypy checks its keys."""
        self.readings.append(reading)

    def _show(self, grey: int, pattern: str) -> None:
        with failing_as(NotShown if pattern else BenchFault):
            self.screen.show(grey, pattern)

    def _read(self, entry: MeterReading, read: Callable[[], float], settles: int) -> float:
        """Show the entry's picture, wait `settles` times the settling time, and call `read`."""
        number = len(self.readings) + 1
        count = f"{number} of {self.planned}" if number <= self.planned else f"{number}, a check"
        if self._attended:
            if (value := self._attended.recall(entry)) is not None:
                return value
            self._attended.announce(count, entry, self.readings)
        self._progress(f"reading {count}: {self.stage}, grey {entry['grey']}")
        picture = entry["grey"], entry.get("inversion", "")
        start_s = time.monotonic()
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
