"""A meter and a screen in front of a board's panel.

What the runs need is imported where it is used, since it takes numpy and scipy.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

from gammafs.api.arguments import File
from gammafs.api.board import Board
from gammafs.api.runs.base import MeterRunRecord, Run, Setup, ignore
from gammafs.client.spec.file import read_spec
from gammafs.client.spec.model import LIMITS
from gammafs.errors import Failure
from gammafs.lab.meters import Meter
from gammafs.lab.screens import Screen
from gammafs.lab.vcom.calibrator import VcomCalibrator
from gammafs.records import (
    BenchRecord,
    CalibrationRecord,
    MeasureRecord,
    TuneRecord,
    VcomRecord,
)


class Bench:
    """A meter and a screen in front of a board's panel, for scripts.

    Each method is the command of its name, and returns what that prints with --json.

    Whatever is not given comes from `spec`, which by default is the board's. Otherwise it is as for
    the command.

    A call that does not pass raises Failure: a UnitFault if the unit is proved to be at fault. The
    codes are then back, as after any other exception, and `record` tells what happened.

    `meter` and `show` are as on the command line, or objects of the script's own. They are opened
    and closed for each call. `progress` gets a line for each reading.
    """

    def __init__(
        self,
        board: Board,
        meter: str | Meter | None = None,
        show: str | Screen | None = None,
        *,
        settle_s: float | None = None,
        timeout_s: float | None = None,
        progress: Callable[[str], None] = ignore,
        spec: File | None = None,
    ) -> None:
        # The record of the last call, whether it passed or not.
        self.record = _as_bench_record({})
        panel = board.spec if spec is None else read_spec(spec)
        mount = board.tree.mount
        self._setup = Setup(mount, meter, show, settle_s, timeout_s, board.notify, progress, panel)

    def _perform(
        self,
        run: Run[MeterRunRecord],
        work: Callable[[Run[MeterRunRecord]], Failure | None],
        **options: object,
    ) -> MeterRunRecord:
        """Do `work` in this run, with `options` in place of the spec's, and return its record."""
        self.record = _as_bench_record(run.record)

        def described_work() -> Failure | None:
            run.describe(**options)
            return work(run)

        with run:
            run.perform(described_work)
        return run.record

    def measure(
        self,
        *,
        gamma: float | str | None = None,
        room_light: float | None = None,
        bits: int | None = None,
        steps: int = 33,
        greys: Sequence[int] | None = None,
    ) -> MeasureRecord:
        """Read the panel's greys, and change no output."""
        from gammafs.api.runs.measure import measure

        return self._perform(
            Run[MeasureRecord]("measure", self._setup),
            lambda run: measure(run, steps=steps, greys=greys),
            gamma=gamma,
            room_light=room_light,
            bits=bits,
        )

    def tune(
        self,
        *labels: str,
        taps: Sequence[int] | None = None,
        channels: Sequence[str] = (),
        gamma: float | str | None = None,
        room_light: float | None = None,
        bits: int | None = None,
        tolerance: float | None = None,
    ) -> TuneRecord:
        """Move the taps until the panel's greys follow the target. Nothing is stored.

        Over the tolerance it raises, but leaves the better of the old and the new codes.
        """
        from gammafs.api.runs.tune import tune

        return self._perform(
            Run[TuneRecord]("tune", self._setup),
            tune,
            chips=labels,
            taps=taps,
            channels=channels,
            gamma=gamma,
            room_light=room_light,
            bits=bits,
            tolerance=tolerance,
        )

    def vcom(
        self,
        label: str | None = None,
        lower: str | None = None,
        *,
        inversion: str | None = None,
        grey: int | None = None,
        reach: float | None = None,
        bits: int | None = None,
        vcom: str | VcomCalibrator | None = None,
        taps: Sequence[int] | None = None,
        channels: Sequence[str] | None = None,
    ) -> VcomRecord:
        """Set the VCOM of the chip `label`, or else the panel's, for the least flicker.

        `lower` is the second chip of a pair.
        """
        from gammafs.api.runs.vcom import set_vcom

        return self._perform(
            Run[VcomRecord]("vcom", self._setup),
            lambda run: set_vcom(run, [name for name in (label, lower) if name]),
            vcom=vcom,
            taps=taps,
            channels=channels,
            inversion=inversion,
            grey=grey,
            reach=reach,
            bits=bits,
        )

    def calibrate(
        self,
        *labels: str,
        like: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        serial: str | None = None,
        store: bool = False,
        log: str | os.PathLike[str] | None = None,
        vcom: str | VcomCalibrator | None = None,
        taps: Sequence[int] | None = None,
        channels: Sequence[str] | None = None,
        bits: int | None = None,
        gamma: float | str | None = None,
        room_light: float | None = None,
        tolerance: float | None = None,
        inversion: str | None = None,
        grey: int | None = None,
        reach: float | None = None,
        station: str | None = None,
        rms_error: float | None = None,
        worst_error: float | None = None,
        flicker: float | None = None,
        white: float | None = None,
        contrast: float | None = None,
        balance: bool | None = None,
        report: File | None = None,
        preset: str | None = None,
        dc: float | None = None,
        banding: float | None = None,
        contrast_response: float | None = None,
        lock: bool = False,
    ) -> CalibrationRecord:
        """Calibrate one unit: find the inversion, set VCOM, tune the gamma, and judge the panel.

        `like` is a first unit's record, or its file. What the spec lacks comes from there.
        `rms_error` is another name for `tolerance`.
        """
        from gammafs.api.runs.calibrate import Calibrating, Order

        settings = {
            "taps": taps,
            "channels": channels,
            "bits": bits,
            "gamma": gamma,
            "room_light": room_light,
            "tolerance": tolerance if rms_error is None else rms_error,
            "worst_error": worst_error,
            "flicker": flicker,
            "white": white,
            "contrast": contrast,
            "dc": dc,
            "banding": banding,
            "contrast_response": contrast_response,
            "inversion": inversion,
            "grey": grey,
            "reach": reach,
            "station": station,
        }
        order = Order(
            labels, settings, like, vcom, serial, store, log, balance, report, preset, lock
        )
        run = Run[CalibrationRecord]("calibrate", self._setup)
        self.record = _as_bench_record(run.record)
        with run:
            Calibrating(run, order, self._setup.progress).perform()
        return run.record

    def verify(
        self,
        *labels: str,
        like: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        serial: str | None = None,
        log: File | None = None,
        report: File | None = None,
        station: str | None = None,
        taps: Sequence[int] | None = None,
        channels: Sequence[str] | None = None,
        bits: int | None = None,
        gamma: float | str | None = None,
        room_light: float | None = None,
        grey: int | None = None,
        **limits: float | None,
    ) -> CalibrationRecord:
        """Judge the unit as it is, and write to no chip. `limits` are those of `calibrate`."""
        from gammafs.api.runs.calibrate import Order
        from gammafs.api.runs.verify import Verifying

        if (rms_error := limits.pop("rms_error", None)) is not None:
            limits["tolerance"] = rms_error
        for name in limits.keys() - {"tolerance", *LIMITS}:
            raise TypeError(f"verify() got an unexpected keyword argument {name!r}")
        panel = {"taps": taps, "channels": channels, "bits": bits, "gamma": gamma, "grey": grey}
        settings = {**panel, **limits, "room_light": room_light, "station": station}
        order = Order(labels, settings, like, serial=serial, log=log, report=report)
        run = Run[CalibrationRecord]("verify", self._setup)
        self.record = _as_bench_record(run.record)
        with run:
            Verifying(run, order, self._setup.progress).perform()
        return run.record


def _as_bench_record(record: Mapping[str, object]) -> BenchRecord:
    """Hand a record to the user, under the one type that has the keys of every command.

    No record has all those keys, so this needs a cast. Nothing writes through that type.
    """
    return cast(BenchRecord, record)
