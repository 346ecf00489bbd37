"""A meter in front of a screen, and the list of what it has read."""

import math
import time
from collections.abc import Callable

from gammafs.errors import Failure
from gammafs.lab.meters import Meter
from gammafs.lab.screens import Screen


class Station:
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
        # What the readings are being taken for, and how many there will be at most.
        self.stage = ""
        self.planned = 0
        self.readings: list[dict[str, object]] = []
        self._settle_s = settle_s
        self._wait = wait
        self._progress = progress
        self._showing: tuple[int, str] | None = None

    def luminance(self, grey: int) -> float:
        return self._read("luminance", self.meter.luminance, (grey, ""), {})

    def flicker(self, grey: int, inversion: str, code: int) -> float:
        return self._read("flicker", self.meter.flicker, (grey, inversion), {"code": code})

    def _read(
        self, what: str, read: Callable[[], float], picture: tuple[int, str], more: dict[str, int]
    ) -> float:
        self._progress(
            f"reading {len(self.readings) + 1} of {self.planned}: {self.stage}, grey {picture[0]}"
        )
        if picture != self._showing:
            self.screen.show(*picture)
            self._showing = picture
        self._wait(self._settle_s)
        value = read()
        # A zeroed meter may read a little under nothing at black.
        if not (math.isfinite(value) and (-0.1 if what == "luminance" else 0) <= value < 1e6):
            raise Failure(f"the meter read a {what} of {value:g}, which cannot be")
        self.readings.append({"stage": self.stage, "grey": picture[0], **more, what: value})
        return value
