"""What `calibrate` does with a run: one unit, from any codes to a verdict, a store and a log."""

import contextlib
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from gammafs.api.board import Board
from gammafs.api.presets import check_room
from gammafs.api.records.decoding import read_reference
from gammafs.api.records.entries import (
    check_entry,
    chip_entry,
    flicker_entry,
    grey_entries,
    sweep_entries,
    tap_dc_entry,
    vcom_states,
)
from gammafs.api.records.first_unit import FirstUnitRecord, light_unit
from gammafs.api.records.unit_log import UnitLog
from gammafs.api.runs.base import Run
from gammafs.api.runs.steps import check_meter, note_kind, tapped_chips, target_of, tolerance_of
from gammafs.api.storing import OnlyWarnings, check_locks, check_serial, stripped
from gammafs.client.change import codes_problem
from gammafs.client.custody import add_error
from gammafs.client.files import clear_picture
from gammafs.client.outputs import Output, Outputs
from gammafs.client.profiles.from_records import RECORD_VERSION
from gammafs.client.signals import Signals
from gammafs.client.spec.model import AUTO, CHIP, TAPS, Spec
from gammafs.client.tree import Device
from gammafs.errors import BadInput, BenchFault, Failure, NotStored, UnitFault
from gammafs.lab.bench.reader import Reader
from gammafs.lab.calibration import Calibration, Plan
from gammafs.lab.ladder import Ladder
from gammafs.lab.plots.unit import UnitReport
from gammafs.lab.vcom.calibrator import VcomCalibrator
from gammafs.lab.vcom.taps import TapsVcom
from gammafs.lab.verdict.checks import flicker_at
from gammafs.lab.verdict.evidence import TOO_DARK, GreyFlicker
from gammafs.lab.verdict.limits import Limits
from gammafs.records import Blame, CalibrationRecord, GreyFlickerEntry, one_of
from gammafs.stored_format import FIRST_YEAR
from gammafs.text import quote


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
    balance: bool | None = None
    report: str | os.PathLike[str] | None = None
    preset: str | None = None
    lock: bool = False


class NotLogged(Failure):
    """The unit passed, and is stored if that was asked for. Its row is not in the log."""


class Calibrating:
    """Takes one unit through `calibrate`, and writes its record.

    `verify` is a subclass, with its own `work`. It shares the steps that have plain names.
    """

    def __init__(
        self, run: Run[CalibrationRecord], order: Order, say: Callable[[str], None]
    ) -> None:
        """`say` gets a line for each stage."""
        order = replace(order, serial=stripped(order.serial))
        self.run, self.order, self.say = run, order, say
        # What has been measured so far, once the readings have begun.
        self.calibration: Calibration | None = None
        self._log: UnitLog | None = None
        self._report: UnitReport | None = None
        run.serial = order.serial
        run.record["locked"] = False
        run.record.update(
            {"version": RECORD_VERSION, "serial": order.serial, "verdict": "FAIL", "stored": False}
        )

    def perform(self) -> None:
        """Do the work, and raise unless the unit passes. Either way, the record is logged whole."""
        record, start_s = self.run.record, time.monotonic()
        try:
            self.run.perform(self.work)
            record["verdict"] = "PASS"
        except BaseException as error:
            fault = _proved_fault(error)
            record["fault"] = fault or "bench"
            record["proved"] = fault is not None
            raise
        finally:
            reader = self.run.station
            record["seconds"] = round(time.monotonic() - start_s, 3)
            record["waited_seconds"] = round(reader.waited_s if reader else 0.0, 3)
            self._write_files()

    def _write_files(self) -> None:
        """Append to the log, and then draw the picture, even if the log has failed."""
        record = self.run.record
        failures: list[Failure] = []
        if self._log:
            try:
                self._log.append(record)
            except Failure as failure:
                failures.append(NotLogged(f"NOT LOGGED: {failure}"))
                add_error(record, str(failures[-1]))
        if self._report:
            try:
                self._report.draw(record)
            except Failure as failure:
                failures.append(Failure(f"NOT DRAWN: {failure}"))
                add_error(record, str(failures[-1]))
        if failures and record["verdict"] == "PASS":
            raise failures[0]

    def prepare(self) -> tuple[Spec, FirstUnitRecord | None]:
        """Refuse a bad order. Returns the spec, completed from any first unit, and that unit."""
        run, order = self.run, self.order
        with contextlib.suppress(Failure):  # A refusal's record too says what is simulated.
            run.tree()
        if order.report is not None:
            clear_picture(os.fspath(order.report))
        if order.log is not None:
            self._log = UnitLog(os.fspath(order.log), order.serial)
            if self._log.warning:
                run.warn(self._log.warning)
        check_serial(order.serial)
        if not isinstance(order.balance, bool | None):
            raise BadInput("balance: give True or False")
        if int(run.record["time"][:4]) < FIRST_YEAR:
            run.warn(
                f"this computer's clock says {run.record['time']}, so the unit's time is wrong"
            )
        if order.report is not None:
            self._report = UnitReport(os.fspath(order.report))
        spec = run.describe(
            chips=order.labels, vcom=order.vcom, balance=order.balance, **order.settings
        )
        first = None if order.like is None else read_reference(order.like)
        if first:
            spec = run.spec = first.complete(spec, spec.devices(run.tree()))
        return spec, first

    def open_bench(
        self, plan: Plan, wiring: Mapping[str, str] | None = None
    ) -> tuple[Reader, Plan]:
        """Open the meter and the screen. Returns them, and the plan with the meter's unit."""
        run = self.run
        reader = run.open(wiring, needs_flicker=plan.balance)
        check_meter(reader, plan.target)
        in_candelas = reader.candelas is not None
        run.record["in_candelas"] = in_candelas
        unit = light_unit(in_candelas, reader.meter.name, run.spec.station)
        return reader, replace(plan, light_unit=unit)

    def work(self) -> None:
        """Take the chips, set VCOM and the gamma, and store the codes if the order says so."""
        run, order = self.run, self.order
        spec, first = self.prepare()
        if not spec.taps:
            raise BadInput("give --taps for a first unit, or --like with a first unit's record")
        devices = tapped_chips(run)
        if order.preset is not None:
            check_room(devices, order.preset)
        if order.store or order.preset is not None:
            check_locks(devices, order.lock)
        elif order.lock:
            raise BadInput("--lock locks what the run has stored; give --store or --preset too")
        if order.serial not in self.check_stored_serials(devices):
            self._warn_of_used_serial(devices)
        plan = self.make_plan(devices, spec, first)
        if first:
            first.check_vcom_given(spec)
        if spec.has_calibrator:
            calibrator = run.take_calibrator()
            plan = replace(plan, other_vcom=lambda _: calibrator)
            if first:
                first.check_step(calibrator.volts_a_code)
        outputs = run.take(devices)
        by = spec.vcom_by(devices)
        if by == TAPS:
            code = first.vcom_code if first else 0
            reach_volts = plan.reach_volts
            plan = replace(plan, other_vcom=lambda ladder: TapsVcom(ladder, reach_volts, code))
        if first:
            start = _start_from(first, devices)
        else:
            start = Ladder(outputs, len(plan.taps), spec.channels)  # Refuses codes with no picture.
        plan.vcoms(start)  # Refuses a VCOM that has no room to move.
        reader, plan = self.open_bench(plan)

        outputs.set(start.start)
        ladder = Ladder(outputs, len(plan.taps), spec.channels)
        vcom_outputs = [(chip, chip.gamma_channels) for chip in plan.vcom_chips]
        outputs.work_on([*ladder.wired, *vcom_outputs])
        run.record["wiring"] = {
            "chips": [chip_entry(device) for device in devices],
            "taps": sorted(plan.taps),
            "channels": [device.names[channel] for device, channel in ladder.wired],
            "bits": run.bits,
            "vcom": [device.label for device in plan.vcom_chips],
        }
        if plan.vcom_chips or plan.other_vcom:
            run.record["vcom_by"] = one_of(by, "chip", "taps", "command", None)
        try:
            run.attend(lambda: self._calibrate(reader, ladder, plan))
        finally:
            self.note_results(outputs, plan)
        if order.store or order.preset is not None:
            self._store(outputs)

    def check_stored_serials(self, devices: Sequence[Device]) -> list[str]:
        """Warn if a chip is another unit's, as when a label was scanned and no unit was changed.

        Returns the chips' serial numbers. They are read only if the order has one.
        """
        serial, serials = self.order.serial, []
        for device in devices if serial else ():
            # A daemon before 0.4.0 keeps none.
            if device.has("eeprom_info") and (stored := device.eeprom_info().get("SERIAL")):
                serials.append(stored)
                if stored != serial:
                    names = f"{quote(stored)}, and not {quote(serial)}"
                    self.run.warn(f"{device.label} was stored with the serial number {names}")
        return serials

    def _warn_of_used_serial(self, devices: Sequence[Device]) -> None:
        """Warn if the log has passed other codes under a serial number that these chips lack."""
        serial = self.order.serial
        if not (self._log and self._log.earlier_passes):
            return
        if not self._log.has_passed({device.label: device.codes() for device in devices}):
            self.run.warn(
                f"the log has a PASS for {quote(serial)} already, and this unit has neither that "
                "serial number nor those codes; two units may have one label"
            )

    def make_plan(
        self, devices: Sequence[Device], spec: Spec, first: FirstUnitRecord | None
    ) -> Plan:
        """Decide what the unit is held to, and note those settings in the record."""
        run, vcom_chips = self.run, spec.vcom_chips(devices)
        if first:
            if first.simulated and not run.record["simulated_chips"]:
                raise BadInput(f"{first.name} is of a simulated panel, and these chips are real")
            run.record["like"] = first.about
            vcom_chips = [chip for chip in vcom_chips if first.makes_vcom[devices.index(chip)]]
        with spec.blaming("balance"):
            if spec.balance and not vcom_chips and spec.vcom_by(devices) in (None, CHIP):
                raise BadInput(
                    "--balance steps VCOM to find each grey's DC, and no chip makes VCOM; give "
                    "--vcom taps, or --vcom command:CMD"
                )
            if spec.balance and first and not first.is_balanced:
                raise BadInput(
                    f"--balance needs a first unit that was balanced, and {first.name} is not "
                    "balanced; calibrate a new first unit with --balance"
                )
        run.record["balanced"] = first.is_balanced if first else spec.balance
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
            spec.balance,
        )
        run.record["settings"] = {
            "gamma": spec.gamma,
            "room_light": plan.target.room_light,
            "tolerance": plan.tolerance,
            "inversion": plan.inversion,
            "grey": plan.grey,
            "reach": plan.reach_volts,
            "balance": spec.balance,
            "worst_error": spec.limits.get("worst_error"),
            "flicker": spec.limits.get("flicker"),
            "white": spec.limits.get("white"),
            "contrast": spec.limits.get("contrast"),
            "dc": spec.limits.get("dc"),
            "banding": spec.limits.get("banding"),
            "contrast_response": spec.limits.get("contrast_response"),
        }
        return plan

    def _calibrate(self, reader: Reader, ladder: Ladder, plan: Plan) -> None:
        """Take all the readings. A step back begins this anew."""
        calibration = self.calibration = Calibration(reader, ladder, plan, self.say)
        calibration.set_vcom()
        if plan.first:
            ladder.outputs.set(_vcom_codes_to_keep(ladder.outputs, calibration))
        if calibration.gamma_alone:
            reader.warn(f"only the gamma was calibrated, since {calibration.gamma_alone}")
        calibration.set_gamma()
        ladder.outputs.check_held()
        if calibration.vcom:
            calibration.vcom.vcom.check_held()

    def note_results(self, outputs: Outputs, plan: Plan) -> None:
        """Write the results into the record, as far as the run got.

        After a failure, `codes` are those that were tried last.
        """
        record, calibration = self.run.record, self.calibration
        record["codes"] = outputs.by_chip(outputs.now)
        if not calibration:
            return
        tuner = calibration.tuner
        record["gamma_alone"] = calibration.gamma_alone
        if plan.first:
            record["method"] = "like, then full" if tuner else "like"
        else:
            record["method"] = "full"
        record["checks"] = [check_entry(check) for check in calibration.checks]
        self._note_flicker(calibration, plan.grey)
        if grade := calibration.grade:
            record["gamma"] = grade.as_record()
            record["rms_error"] = grade.rms_error
            record["greys"] = grey_entries(grade)
            self.run.grades["after"] = grade
            for sentence in grade.warnings():
                self.run.warn(sentence)
            if unit := tuner or plan.first:
                note_kind(self.run, unit.normally_white)
        if tuner and not plan.first:
            record["sweeps"] = sweep_entries(tuner.readings)

    def _note_flicker(self, calibration: Calibration, vcom_grey: int) -> None:
        """Write each grey's flicker into the record, and what is known of VCOM."""
        record, search = self.run.record, calibration.vcom
        record["flickers"] = [
            _flicker_with_limit(flicker, calibration.limits) for flicker in calibration.flickers
        ]
        record["tap_dc"] = list(map(tap_dc_entry, calibration.tap_dc))
        if search:
            record["wiring"]["vcom"] = [search.device.label] if search.device else []
            record["inversion"] = search.inversion
            record["flicker_noise"] = search.noise
            record["vcom_step_volts"] = round(search.vcom.volts_a_code, 9)
            if calibration.minimum:
                record["vcom"] = vcom_states(search, calibration.minimum)
                record["flicker"] = calibration.minimum.flicker
        elif calibration.flickers:
            inversion = calibration.patterns.inversion
            record["inversion"] = None if inversion == AUTO else inversion
            record["flicker"] = next(
                entry["flicker"] for entry in record["flickers"] if entry["grey"] == vcom_grey
            )
        if calibration.gamma_alone:
            record["vcom_by"] = None

    def _store(self, outputs: Outputs) -> None:
        """Keep the codes as a preset, as the power-on codes, or both."""
        run, order = self.run, self.order
        run.close()  # It may fail, and a unit that fails must not have been stored.
        self.say("storing")
        board = Board(run.tree(), OnlyWarnings(run.warn), Spec(name=run.spec.name))
        codes = outputs.by_chip(outputs.now)
        store = partial(board.store, expect=codes, verify=True, serial=order.serial)
        # Once it has begun, no signal stops it: a pair must not be left half stored.
        run.signals.hold()
        calibrator = run.calibrator if run.record["vcom"] else None
        kept = []
        try:
            if order.preset is not None:
                store(preset=order.preset, signals=Signals(), lock=order.lock and not order.store)
                run.record["preset"] = order.preset
                kept.append(f"the preset {order.preset} has this run's codes")
                if calibrator:
                    run.warn(f"a preset does not hold the code of {calibrator.name}")
            if order.store and calibrator:
                # It goes first, so that no unit gets its serial number without its VCOM.
                calibrator.store()
                kept.append(f"{calibrator.name} has stored its code {calibrator.code}")
                run.warn(f"the store of {calibrator.name} was not verified; a power cycle shows it")
            if order.store:
                run.record["store"] = store(signals=Signals(), lock=order.lock)
                run.record["stored"] = True
                run.release()  # The daemon now guards the stored codes, so it need not be reached.
            run.record["locked"] = order.lock
        except Failure as failure:
            if isinstance(failure, NotStored):
                run.record["store"] = failure.record
            elif not calibrator:
                raise
            raise Failure("; ".join([f"the store failed: {failure}", *kept])) from None


def _flicker_with_limit(flicker: GreyFlicker, limits: Limits) -> GreyFlickerEntry:
    """Describe a grey's flicker, but leave out a reading that may be all the meter's noise."""
    check = flicker_at(flicker, limits)
    if check.in_noise:
        flicker = replace(flicker, percent=TOO_DARK)
    return flicker_entry(flicker, check.limit)


def _start_from(first: FirstUnitRecord, devices: Sequence[Device]) -> Ladder:
    """Return a ladder with the first unit's codes, as if they were on these chips."""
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


def _vcom_codes_to_keep(outputs: Outputs, calibration: Calibration) -> dict[Output, int]:
    """Return the unit's starting code for each VCOM output that this run does not set.

    A chip that was blank has no code worth keeping, and is left with the first unit's.
    """
    searched = calibration.vcom.device if calibration.vcom else None
    codes = {}
    for device in outputs.devices:
        if "VCOM" not in device.names or device is searched:
            continue
        gamma_codes = {outputs.start[device, n] for n in range(device.gamma_channels)}
        if len(gamma_codes) > 1:
            vcom = device, device.gamma_channels
            codes[vcom] = outputs.start[vcom]
    return codes


def _proved_fault(error: BaseException) -> Blame | None:
    """Return what an exception proves to be at fault, or None if it leaves that undecided."""
    if isinstance(error, UnitFault):
        return "unit"
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, BadInput):
        return "input"
    if isinstance(error, BenchFault):
        return "bench"
    return None
