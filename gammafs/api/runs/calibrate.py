"""What `calibrate` does with a run: one unit, from any codes to a verdict, a store and a log."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from gammafs.api.board import Board
from gammafs.api.presets import check_room
from gammafs.api.records.decoding import read_reference
from gammafs.api.records.entries import chip_entry, flicker_entry, sweep_entries
from gammafs.api.records.first_unit import FirstUnitRecord, light_unit
from gammafs.api.records.unit_log import UnitLog
from gammafs.api.runs.base import Record, Run
from gammafs.api.runs.steps import check_meter, note_kind, tapped_chips, target_of, tolerance_of
from gammafs.api.runs.vcom import vcom_states
from gammafs.api.storing import check_serial
from gammafs.client.change import codes_problem
from gammafs.client.files import clear_picture
from gammafs.client.outputs import Output, Outputs
from gammafs.client.profiles.from_records import RECORD_VERSION
from gammafs.client.signals import Signals
from gammafs.client.spec.model import AUTO, CHIP, LIMITS, TAPS, Spec
from gammafs.client.spec.model import NO_VCOM as NO_VCOM
from gammafs.client.tree import Device
from gammafs.errors import BadInput, BenchFault, Failure, NotStored, UnitFault
from gammafs.lab.bench.reader import Reader
from gammafs.lab.calibration import Calibration, Plan
from gammafs.lab.ladder import Ladder
from gammafs.lab.plots.unit import UnitReport
from gammafs.lab.vcom.calibrator import VcomCalibrator
from gammafs.lab.vcom.taps import TapsVcom
from gammafs.lab.verdict.checks import Check, Limits, flicker_at
from gammafs.lab.verdict.evidence import TOO_DARK, GreyFlicker


@dataclass(frozen=True)
class Order:
    """One unit's calibration, as `calibrate`'s arguments describe it."""

    labels: Sequence[str] = ()
    # Options, by their names in the spec. None is as in the spec, or else for the first unit.
    settings: Mapping[str, Any] = field(default_factory=dict)
    like: str | os.PathLike[str] | Mapping[str, Any] | None = None
    vcom: str | VcomCalibrator | None = None
    serial: str | None = None
    store: bool = False
    log: str | os.PathLike[str] | None = None
    balance: bool = False
    report: str | os.PathLike[str] | None = None
    preset: str | None = None


class NotLogged(Failure):
    """The unit passed, and is stored if that was asked for. Its row is not in the log."""


class Calibrating:
    def __init__(self, run: Run, order: Order, say: Callable[[str], None]) -> None:
        """`say` gets a line for each stage."""
        self._run, self._order, self._say = run, order, say
        self._log: UnitLog | None = None
        self._report: UnitReport | None = None
        self._calibration: Calibration | None = None
        run.record.update(version=RECORD_VERSION, serial=order.serial, verdict="FAIL", stored=False)

    def perform(self) -> None:
        """Raises unless the unit passes. The record is complete, and logged, in any case."""
        record, start_s = self._run.record, time.monotonic()
        try:
            self._run.perform(self._work)
            record["verdict"] = "PASS"
        except BaseException as error:
            record["fault"], record["proved"] = _fault(error)
            raise
        finally:
            station = self._run.station
            record["seconds"] = round(time.monotonic() - start_s, 3)
            record["waited_seconds"] = round(station.waited_s if station else 0.0, 3)
            self._write_files()

    def _write_files(self) -> None:
        """The log comes first, and the picture is drawn even if that fails."""
        record, failures = self._run.record, list[Failure]()
        for write, kind, words in (
            (self._log and self._log.append, NotLogged, "NOT LOGGED"),
            (self._report and self._report.draw, Failure, "NOT DRAWN"),
        ):
            try:
                if write:
                    write(record)
            except Failure as failure:
                failures.append(kind(problem := f"{words}: {failure}"))
                record.update(ok=False, error="; ".join(filter(None, [record["error"], problem])))
        if failures and record["verdict"] == "PASS":
            raise failures[0]

    def _prepare(self) -> tuple[Spec, FirstUnitRecord | None]:
        """Refuses a bad order, and completes the spec from the first unit's record."""
        run, order = self._run, self._order
        with contextlib.suppress(Failure):  # A refusal's record too says what is simulated.
            run.tree()
        if order.report is not None:
            clear_picture(os.fspath(order.report))
        if order.log is not None:
            self._log = UnitLog(os.fspath(order.log), order.serial)
            if self._log.warning:
                run.warn(self._log.warning)
        check_serial(order.serial)
        if not isinstance(order.balance, bool):
            raise BadInput("balance: give True or False")
        if order.report is not None:
            self._report = UnitReport(os.fspath(order.report))
        spec = run.describe(chips=order.labels, vcom=order.vcom, **order.settings)
        first = None if order.like is None else read_reference(order.like)
        if first:
            spec = run.spec = first.complete(spec, spec.devices(run.tree()))
        return spec, first

    def _open(self, plan: Plan, wiring: Mapping[str, str] | None = None) -> tuple[Reader, Plan]:
        """The plan is completed with what is known of the meter."""
        run = self._run
        station = run.open(wiring, needs_flicker=self._order.balance)
        check_meter(station, plan.target)
        in_candelas = run.record["in_candelas"] = station.candelas is not None
        unit = light_unit(in_candelas, station.meter.name, run.spec.station)
        return station, replace(plan, light_unit=unit)

    def _work(self) -> None:
        run, order = self._run, self._order
        spec, first = self._prepare()
        if not spec.taps:
            raise BadInput("give --taps for a first unit, or --like with a first unit's record")
        devices = tapped_chips(run)
        if order.preset is not None:
            check_room(devices, order.preset)
        plan = self._plan(devices, spec, first)
        if first:
            first.check_vcom_given(spec)
        if spec.has_calibrator:
            calibrator = run.take_calibrator()
            plan = replace(plan, other_vcom=lambda _: calibrator)
            if first:
                first.check_step(calibrator.volts_a_code)
        outputs = run.take(devices)
        if (by := spec.vcom_by(devices)) == TAPS:
            code, reach_volts = first.vcom_code if first else 0, plan.reach_volts
            plan = replace(plan, other_vcom=lambda ladder: TapsVcom(ladder, reach_volts, code))
        if first:
            start = _start_from(first, devices)
        else:
            start = Ladder(outputs, len(plan.taps), spec.channels)  # Refuses codes with no picture.
        plan.vcoms(start)  # Refuses a VCOM that has no room to move.
        station, plan = self._open(plan)

        outputs.set(start.start)
        ladder = Ladder(outputs, len(plan.taps), spec.channels)
        outputs.work_on([*ladder.wired, *((d, d.gamma_channels) for d in plan.vcom_chips)])
        run.record["wiring"] = {
            "chips": [chip_entry(device) for device in devices],
            "taps": sorted(plan.taps),
            "channels": _names(ladder.wired),
            "bits": run.bits,
            "vcom": [device.label for device in plan.vcom_chips],
        }
        run.record["vcom_by"] = by if plan.vcom_chips or plan.other_vcom else None
        try:
            run.attend(lambda: self._calibrate(station, ladder, plan))
        finally:
            self._note_results(outputs, plan)
        if order.store or order.preset is not None:
            self._store(outputs)

    def _plan(self, devices: Sequence[Device], spec: Spec, first: FirstUnitRecord | None) -> Plan:
        run, vcom_chips = self._run, spec.vcom_chips(devices)
        if first:
            if first.simulated and not run.record["simulated_chips"]:
                raise BadInput(f"{first.name} is of a simulated panel, and these chips are real")
            run.record["like"] = first.about
            vcom_chips = [chip for chip in vcom_chips if first.makes_vcom[devices.index(chip)]]
        if self._order.balance and not vcom_chips and spec.vcom_by(devices) in (None, CHIP):
            raise BadInput(
                "--balance steps VCOM to find each grey's DC, and no chip makes VCOM; give --vcom "
                "taps, or --vcom command:CMD"
            )
        if self._order.balance and first and not first.is_balanced:
            raise BadInput(
                f"--balance needs a first unit that was balanced, and {first.name} is not "
                "balanced; calibrate a new first unit with --balance"
            )
        run.record["balanced"] = first.is_balanced if first else self._order.balance
        plan = Plan(
            sorted(spec.taps),
            target_of(run),
            tolerance_of(run),
            vcom_chips,
            spec.inversion or AUTO,
            spec.flicker_grey,
            spec.vcom_reach(devices),
            first.flicker_noise if first else None,
            first.unit if first else None,
            spec.limits,
            self._order.balance,
        )
        run.record["settings"] = {
            "gamma": spec.gamma,
            "room_light": plan.target.room_light,
            "tolerance": plan.tolerance,
            "inversion": plan.inversion,
            "grey": plan.grey,
            "reach": plan.reach_volts,
            "balance": self._order.balance,
            **{key: spec.limits.get(key) for key in LIMITS},
        }
        return plan

    def _calibrate(self, station: Reader, ladder: Ladder, plan: Plan) -> None:
        calibration = self._calibration = Calibration(station, ladder, plan, self._say)
        calibration.set_vcom()
        if plan.first:
            ladder.outputs.set(_own_trims(ladder.outputs, calibration))
        if calibration.gamma_alone:
            station.warn(f"only the gamma was calibrated, since {calibration.gamma_alone}")
        calibration.set_gamma()
        ladder.outputs.check_held()
        if calibration.vcom:
            calibration.vcom.vcom.check_held()

    def _note_results(self, outputs: Outputs, plan: Plan) -> None:
        """As far as they go. After a failure, `codes` are those that were tried last."""
        record, calibration = self._run.record, self._calibration
        record["codes"] = outputs.by_chip(outputs.now)
        if not calibration:
            return
        trim, tuner, grade = calibration.vcom, calibration.tuner, calibration.grade
        record["gamma_alone"] = calibration.gamma_alone
        record["method"] = ("like, then full" if tuner else "like") if plan.first else "full"
        record["checks"] = [_check_entry(check) for check in calibration.checks]
        record["flickers"] = [
            _flicker_entry(one, calibration.limits) for one in calibration.flickers
        ]
        if not trim and calibration.flickers:
            found = calibration.patterns.inversion
            record["inversion"] = None if found == AUTO else found
            record["flicker"] = next(
                f["flicker"] for f in record["flickers"] if f["grey"] == plan.grey
            )
        if trim:
            record["wiring"]["vcom"] = [trim.device.label] if trim.device else []
            record.update(inversion=trim.inversion, flicker_noise=trim.noise)
            record["vcom_step_volts"] = round(trim.vcom.volts_a_code, 9)
        if calibration.gamma_alone:
            record["vcom_by"] = None
        if trim and calibration.minimum:
            record["vcom"] = vcom_states(trim, calibration.minimum)
            record["flicker"] = calibration.minimum.flicker
        if grade:
            record.update(gamma=grade.as_record(), rms_error=grade.rms_error)
            self._run.grades["after"] = grade
            rows = np.array([grade.greys, grade.luminance, grade.errors]).T
            record["greys"] = [
                {"grey": int(grey), "luminance": luminance, "error": error}
                for grey, luminance, error in rows[grade.read].tolist()
            ]
            for sentence in grade.warnings():
                self._run.warn(sentence)
            if unit := tuner or plan.first:
                note_kind(self._run, unit.normally_white)
        if tuner and not plan.first:
            record["sweeps"] = sweep_entries(tuner.readings)

    def _store(self, outputs: Outputs) -> None:
        run, order = self._run, self._order
        run.close()  # It may fail, and a unit that fails must not have been stored.
        self._say("storing")
        board = Board(
            run.tree(), lambda note: _pass_on_warning(run, note), Spec(name=run.spec.name)
        )
        codes = outputs.by_chip(outputs.now)
        store = partial(board.store, expect=codes, verify=True, serial=order.serial)
        # Once it has begun, no signal stops it: a pair must not be left half stored.
        run.signals.hold()
        calibrator, kept = run.calibrator if run.record["vcom"] else None, []
        try:
            if order.preset is not None:
                store(preset=order.preset, signals=Signals())
                run.record["preset"] = order.preset
                kept.append(f"the preset {order.preset} has this run's codes")
                if calibrator:
                    run.warn(f"a preset does not hold the code of {calibrator.name}")
            if order.store and calibrator:
                # It goes first, so that no unit gets its serial number without its VCOM.
                calibrator.store()
                kept.append(f"{calibrator.name} has stored its code {calibrator.code}")
            if order.store:
                run.record.update(store=store(signals=Signals()), stored=True)
                run.release()  # The daemon now guards the stored codes, so it need not be reached.
        except Failure as failure:
            if isinstance(failure, NotStored):
                run.record["store"] = failure.record
            elif not calibrator:
                raise
            raise Failure("; ".join([f"the store failed: {failure}", *kept])) from None


def _flicker_entry(one: GreyFlicker, limits: Limits) -> Record:
    """A reading that may be all the meter's noise is not given as the grey's flicker."""
    check = flicker_at(one, limits)
    return flicker_entry(
        replace(one, percent=TOO_DARK) if check.note == TOO_DARK.why else one, check.limit
    )


def _check_entry(check: Check) -> dict[str, Any]:
    """JSON has no infinity, so a contrast that is beyond the meter is None."""
    return {
        key: (float(value) if math.isfinite(value) else None) if isinstance(value, float) else value
        for key, value in asdict(check).items()
        if key != "suspects_unit"
    }


def _pass_on_warning(run: Run, note: str) -> None:
    if note.startswith("warning: "):
        run.warn(note.removeprefix("warning: "))


def _start_from(first: FirstUnitRecord, devices: Sequence[Device]) -> Ladder:
    """The first unit's codes, as if they were on these chips."""
    for device in devices:
        if device.powered_down:
            raise Failure(f"{device.label} is powered down; write 0 to its powerdown file")
    start = Outputs(devices, found=dict(zip(devices, first.codes, strict=True)))
    try:
        for device, codes in zip(devices, first.codes, strict=True):
            if problem := codes_problem(device, codes):
                raise Failure(f"{device.label}: {problem}")
        return Ladder(start, len(first.settings.taps), first.settings.channels)
    except Failure as failure:
        raise BadInput(f"{first.name}: this board cannot take its codes: {failure}") from None


def _own_trims(outputs: Outputs, calibration: Calibration) -> dict[Output, int]:
    """A VCOM that this run does not set keeps the unit's own code, unless the chip was blank."""
    trimmed = calibration.vcom.device if calibration.vcom else None
    return {
        (device, device.gamma_channels): outputs.start[device, device.gamma_channels]
        for device in outputs.devices
        if "VCOM" in device.names
        and device is not trimmed
        and len({outputs.start[device, n] for n in range(device.gamma_channels)}) > 1
    }


def _names(wired: Sequence[Output]) -> list[str]:
    return [device.names[channel] for device, channel in wired]


def _fault(error: BaseException) -> tuple[str, bool]:
    """Whose fault it is, and whether that is proved. One that is not goes under `bench`."""
    kinds = {
        UnitFault: "unit",
        KeyboardInterrupt: "interrupted",
        BadInput: "input",
        BenchFault: "bench",
    }
    return next(
        ((own, True) for kind, own in kinds.items() if isinstance(error, kind)), ("bench", False)
    )
