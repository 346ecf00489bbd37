"""A meter and a screen in front of a board's panel.

What the runs need is imported where it is used, since it takes numpy and scipy.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gammafs.api.board import Board
from gammafs.api.run import (
    DEFAULT_BITS,
    DEFAULT_SETTLE_S,
    DEFAULT_TIMEOUT_S,
    Record,
    Run,
    Setup,
    ignore,
)
from gammafs.lab.meters import Meter
from gammafs.lab.screens import Screen


class Bench:
    """Each method is the command of its name, and returns what that prints with --json.

    One that does not pass raises Failure: a UnitFault if the unit is proved to be at fault. The
    codes are then back, as after any other exception, and `record` tells what happened.

    `meter` and `show` are as on the command line, or objects of the script's own. They are opened
    and closed for each call. `progress` gets a line for each reading.
    """

    def __init__(
        self,
        board: Board,
        meter: str | Meter,
        show: str | Screen | None = None,
        *,
        settle_s: float = DEFAULT_SETTLE_S,
        timeout_s: float = DEFAULT_TIMEOUT_S,
        progress: Callable[[str], None] = ignore,
    ) -> None:
        # Of the last call, whether it passed or not.
        self.record: Record = {}
        mount = board.tree.mount
        self._setup = Setup(mount, meter, show, settle_s, timeout_s, board.notify, progress)

    def _perform(self, command: str, bits: int, perform: Callable[[Run], None]) -> Record:
        run = Run(command, self._setup, bits)
        self.record = run.record
        with run:
            perform(run)
        return run.record

    def measure(
        self,
        *,
        gamma: float | str = 2.2,
        room_light: float = 0.0,
        bits: int = DEFAULT_BITS,
        steps: int = 33,
        greys: Sequence[int] | None = None,
    ) -> Record:
        from gammafs.api.panel_runs import measure

        return self._perform(
            "measure",
            bits,
            lambda run: run.perform(lambda: measure(run, gamma, room_light, steps, greys)),
        )

    def tune(
        self,
        *labels: str,
        taps: Sequence[int],
        channels: Sequence[str] = (),
        gamma: float | str = 2.2,
        room_light: float = 0.0,
        bits: int = DEFAULT_BITS,
        tolerance: float | None = None,
    ) -> Record:
        """Over the tolerance it raises too, but leaves the better of the old and the new codes."""
        from gammafs.api.panel_runs import tune

        return self._perform(
            "tune",
            bits,
            lambda run: run.perform(
                lambda: tune(run, labels, taps, channels, gamma, room_light, tolerance)
            ),
        )

    def vcom(
        self,
        label: str,
        *,
        inversion: str = "dot",
        grey: int | None = None,
        reach: float = 1.0,
        bits: int = DEFAULT_BITS,
    ) -> Record:
        from gammafs.api.panel_runs import vcom

        return self._perform(
            "vcom", bits, lambda run: run.perform(lambda: vcom(run, label, inversion, grey, reach))
        )

    def calibrate(
        self,
        *labels: str,
        like: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        serial: str | None = None,
        store: bool = False,
        log: str | os.PathLike[str] | None = None,
        vcom: str | None = None,
        taps: Sequence[int] | None = None,
        channels: Sequence[str] | None = None,
        bits: int | None = None,
        gamma: float | str | None = None,
        room_light: float | None = None,
        tolerance: float | None = None,
        inversion: str | None = None,
        grey: int | None = None,
        reach: float | None = None,
    ) -> Record:
        """`like` is a first unit's record, or its file. What is None comes from there."""
        from gammafs.api.calibrating import Calibrating, Order

        settings = {
            "taps": taps,
            "channels": channels,
            "bits": bits,
            "gamma": gamma,
            "room_light": room_light,
            "tolerance": tolerance,
            "inversion": inversion,
            "grey": grey,
            "reach": reach,
        }
        order = Order(labels, settings, like, vcom, serial, store, log)
        return self._perform(
            "calibrate",
            DEFAULT_BITS,
            lambda run: Calibrating(run, order, self._setup.progress).perform(),
        )
