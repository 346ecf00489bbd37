"""Checks a board's wiring with a voltmeter, and keeps a record of it."""

import contextlib
import os
import platform
import warnings
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from gammafs import __version__
from gammafs.client.custody import Custody
from gammafs.client.outputs import Outputs
from gammafs.client.spec.model import Spec
from gammafs.client.tree import Device, StatusLine, Tree, tap_number
from gammafs.errors import BadInput, Failure, NotRestored, ProbeFailed, Rollback, cause
from gammafs.lab.probing import report, voltmeters
from gammafs.lab.probing.inspection import ChipResult, inspect_bus, unreadable, unusable
from gammafs.lab.probing.probe import Probe
from gammafs.lab.probing.subject import Subject
from gammafs.records import ProbeRecord
from gammafs.text import quote

# A pin follows its code sooner than a panel does.
_SETTLE_S = 0.05


def probe(
    mount: str | os.PathLike[str],
    *labels: str,
    voltmeter: str | Callable[[str, str], float],
    panel_unplugged: bool | Callable[[], bool] = False,
    all_pins: bool = False,
    skip: Collection[str] = (),
    accuracy_percent: float = 0.5,
    settle_s: float | None = None,
    timeout_s: float | None = None,
    spec: Spec | None = None,
    warn: Callable[[str], None] = warnings.warn,
) -> ProbeRecord:
    """Check the chips named, or else all, and return what `probe --json` prints.

    `voltmeter` is as for the command, or a function from a chip's label and a channel's to volts.
    `panel_unplugged` may be a function, asked once the other arguments are known to be good.
    Before that, a UserWarning names any neighbouring outputs that limits keep over 1.5 V apart.

    The codes are put back, unless that would have two shorted outputs fight. Unless every chip
    passes, ProbeFailed is raised. That, any other Failure and a KeyboardInterrupt all have the
    record so far as their `record`.
    """
    given_spec = spec or Spec()
    custody = Custody[ProbeRecord]("probe")
    record = custody.record
    name = voltmeter if isinstance(voltmeter, str) else "function"
    record.update(
        {
            "version": __version__,
            "system": f"Linux {platform.release()} {platform.machine()}",
            "voltmeter": name,
            "all": all_pins,
            "accuracy_percent": accuracy_percent,
            "simulated_meter": name.partition(":")[0].lower() == "sim",
            "simulated_chips": False,
            "chips": [],
            "findings": [],
            "readings": [],
        }
    )

    def work() -> Failure | None:
        if not 0 <= accuracy_percent <= 5:
            raise BadInput("the voltmeter's accuracy must be from 0 to 5%")
        tree = Tree(Path(mount))
        record["simulated"] = record["simulated_chips"] = tree.simulated
        spec = given_spec.overridden(settle=settle_s, timeout=timeout_s)
        spec.check_board(tree)
        wait_s = spec.settle if "settle" in spec.origins else _SETTLE_S
        if isinstance(voltmeter, str):
            meter = voltmeters.choose_voltmeter(voltmeter, tree, wait_s, spec.timeout)
        else:
            meter = voltmeters.by_name(voltmeter, wait_s)
        pins = [skip] if isinstance(skip, str) else skip
        run = _Probing(tree, labels, [_as_channel(tree, spec, pin) for pin in pins], spec, custody)
        record["warnings"] = run.hazards()
        for hazard in record["warnings"]:
            warn(hazard)
        if not (panel_unplugged() if callable(panel_unplugged) else panel_unplugged):
            raise BadInput(
                "probe sets voltages that can damage a panel; unplug it, and confirm that "
                "with --panel-unplugged, or in Python with panel_unplugged"
            )
        return run.inspect(meter, accuracy_percent / 100, all_pins)

    try:
        with custody:
            try:
                custody.perform(work)
            except OSError as error:
                raise Failure(cause(error)) from error
            finally:
                if custody.outputs and custody.outputs.rollback:
                    record["rollback"] = custody.outputs.rollback.value
    except Failure as failure:
        vars(failure)["record"] = record
        raise
    except KeyboardInterrupt as stop:
        if record["rollback"] != Rollback.FAILED:
            record["ok"] = False
            record["error"] = "; ".join(filter(None, ["interrupted", record["rollback"]]))
        vars(stop)["record"] = record
        raise
    return record


def _as_channel(tree: Tree, spec: Spec, pin: str) -> str:
    """Turn a pin that is named as one of the spec's taps into LABEL:CHANNEL, and leave any other.

    The tap's name may come with its chip's label, or without.
    """
    label, _, name = pin.rpartition(":")
    number = tap_number(name)
    if number is None:
        return pin
    taps = spec.tap_map_on(tree, [label] if label else ())
    if not taps.pins:
        return pin
    device = tree.device(label or taps.pin(number)[0])
    return f"{device.label}:{device.names[taps.channel(device, name)]}"


class _Probing:
    """One probe of some chips, bus by bus."""

    def __init__(
        self,
        tree: Tree,
        labels: Sequence[str],
        skip: Collection[str],
        spec: Spec,
        custody: Custody[ProbeRecord],
    ) -> None:
        """Claim and read the chips, with the others on their buses, and move nothing."""
        self._custody = custody
        self._lines = _chosen_lines(tree, labels)
        self._results: dict[str, ChipResult] = {}
        self._subjects: dict[str, Subject] = {}
        self._start_codes: dict[Device, list[int]] = {}
        self._buses: list[list[Subject]] = []
        self._taps: Sequence[tuple[str, int]] = ()
        # A chip of the spec's that is not attached must not keep the others from being probed.
        with contextlib.suppress(Failure):
            self._taps = spec.tap_map_on(tree).pins
        chosen = {line.label for line in self._lines}
        skipped = _skipped(tree, [line for line in self._lines if line.in_tree], skip)
        buses = [bus for bus in _buses(tree) if chosen.intersection(line.label for line in bus)]
        custody.claim([tree.device(line.label) for bus in buses for line in bus if line.in_tree])
        for bus in buses:
            for line in bus:
                self._read_chip(tree, line, skipped.get(line.label, ()))
            readable = [line.label for line in bus if line.label in self._subjects]
            self._buses.append([self._subjects[label] for label in readable])
        self._chosen = [subject for label, subject in self._subjects.items() if label in chosen]

    def _read_chip(self, tree: Tree, line: StatusLine, skipped: Collection[int]) -> None:
        """Make a chip a subject of the probe, or give it a result that says why it cannot be."""
        if line.state != "attached":
            self._results[line.label] = unusable(line.label, f"it is {line.state}: {line.detail}")
            return
        device = tree.device(line.label)
        try:
            self._start_codes[device] = device.codes()
        except Failure as failure:
            self._results[line.label] = unreadable(line.label, str(failure))
        else:
            taps = [channel for label, channel in self._taps if label == line.label]
            self._subjects[line.label] = Subject(device, skipped, self._start_codes[device], taps)

    def hazards(self) -> list[str]:
        """Return a warning for each chip whose limits keep neighbouring outputs far apart."""
        return [hazard for subject in self._chosen if (hazard := subject.hazard())]

    def inspect(
        self, meter: voltmeters.Voltmeter, meter_error: float, all_pins: bool
    ) -> Failure | None:
        """Read the pins, and write the results into the record. Returns the failure, if any.

        The codes go back whatever the result, but for those of a chip with a short.
        """
        record = self._custody.record
        outputs = self._custody.guard(Outputs(list(self._start_codes), self._start_codes))
        prober = Probe(outputs, meter, meter_error)
        try:
            for bus in self._buses:
                chosen = [subject for subject in bus if subject in self._chosen]
                for label, result in inspect_bus(prober, bus, chosen, all_pins):
                    self._results[label] = result
                if any(result.bridged for result in self._results.values()):
                    break
        finally:
            summary = report.summarise(
                self._lines, self._buses, self._results, prober.readings, all_pins
            )
            record["chips"] = summary["chips"]
            record["findings"] = summary["findings"]
            record["readings"] = summary["readings"]
            record["warnings"] = summary["warnings"] + record["warnings"]
        self._custody.signals.hold()
        if problem := outputs.restore():
            return NotRestored(f"{Rollback.FAILED}: {problem}")
        for label, result in self._results.items():
            if result.bridged:
                left = outputs.by_chip(outputs.now)[label]
                note = report.after_short(self._subjects[label], result.bridged, left)
                record["warnings"].insert(0, note)
        if failed := [chip["label"] for chip in record["chips"] if chip["result"] != "passed"]:
            return ProbeFailed(f"{', '.join(failed)} did not pass; leave the panel unplugged")
        return None


def _chosen_lines(tree: Tree, labels: Sequence[str]) -> list[StatusLine]:
    """Return the status line of each chip that is named, or else of every chip."""
    if labels:
        return list(dict.fromkeys(map(tree.line, labels)))
    lines = tree.status()
    for line in lines:
        if line.state == "refused":
            raise Failure(f"part of the board is in doubt; name the chips: {line.detail}")
    if not lines:
        raise Failure("the board has no chips; 'gammafs doctor' may tell why")
    return lines


def _buses(tree: Tree) -> list[list[StatusLine]]:
    """Group the chips by bus, in wiring order. One that is not attached may stand alone."""
    chains = {device.label: chain for chain, chips in tree.chains().items() for device in chips}
    buses: dict[object, list[StatusLine]] = {}
    for line in tree.chips():
        node = line.detail.partition(";")[0] if line.state == "attached" else line.label
        buses.setdefault(chains.get(line.label, node), []).append(line)
    return list(buses.values())


def _skipped(tree: Tree, lines: Sequence[StatusLine], pins: Collection[str]) -> dict[str, set[int]]:
    """Return the channels to skip, by their chip's label.

    Each of `pins` is LABEL:CHANNEL, or a channel's name alone, for every chip that has it.
    """
    devices = [tree.device(line.label) for line in lines]
    skipped: dict[str, set[int]] = {device.label: set() for device in devices}
    for pin in pins:
        label, named, name = pin.rpartition(":")
        if named:
            owners = [tree.device(label)]
        else:
            owners = [device for device in devices if name.upper() in device.names]
        if not owners:
            raise BadInput(f"--skip: no chip to be probed has a channel {quote(name)}")
        for device in owners:
            skipped.setdefault(device.label, set()).add(device.channel(name))
    for device in devices:
        if len(set(range(device.gamma_channels)) - skipped[device.label]) < 2:
            raise BadInput(f"--skip must leave {device.label} two gamma pins")
    return skipped
