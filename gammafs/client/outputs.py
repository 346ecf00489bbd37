"""Moves outputs in a safe order, notices other programs' writes, and puts the outputs back."""

import contextlib
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Literal

from gammafs.client.claim import Claim
from gammafs.client.rollback import Restorer
from gammafs.client.tree import Device, Refused, Tree
from gammafs.errors import BenchFault, Failure, Rollback
from gammafs.notices import Notice
from gammafs.parts import PARTS

# A chip, and the number of one of its channels.
Output = tuple[Device, int]
Codes = Mapping[Output, int]

NO_PICTURE = "apply the panel datasheet's table of voltages first, with 'gammafs apply'"
# The daemon mends a failed write within a second of the bus working again.
_RESTORE_TRIES = 10
_RESTORE_GAP_S = 0.2


class Outputs(Restorer):
    """Some chips' codes, as they were found (`start`) and as they are (`now`).

    As a `with` block, it puts the starting codes back on any exception. It does so for the outputs
    that it has written, and those given to `work_on`. After a brown-out, it does so for all of that
    chip's outputs. With `any_writer`, every output goes back, whoever changed it.

    `found` saves reading codes that the caller has just read.
    """

    def __init__(
        self,
        devices: Sequence[Device],
        found: Mapping[Device, Sequence[int]] | None = None,
        any_writer: bool = False,
    ) -> None:
        self.devices = devices
        # A caller with `found` makes a short change, and needs counts only to know a brown-out.
        counted = [] if any_writer else [d for d in devices if not found or _has_eeprom(d)]
        # The daemon's counts of writes as they should be, if nobody else has written.
        self._expected_writes = {device: device.count_writes() for device in counted}
        self.start = {
            (device, channel): code
            for device in devices
            for channel, code in enumerate(found[device] if found else device.codes())
        }
        self.now = dict(self.start)
        self.written_by_others: set[Output] = set()
        # Outputs that changed without a write. A resync would send them their earlier codes.
        self._lost: set[Output] = set()
        # A run's claim. It is told each starting code before that output is first moved.
        self.claim: Claim | None = None
        # Called with a chip and the codes that it is to go back to, before those are written.
        # A run may set it to take the chip back by a way of its own, or to leave it elsewhere.
        self.lead_back: Callable[[Device, Codes], None] = lambda device, codes: None
        # What `rollback` becomes if outputs have moved and have gone back.
        self.once_restored = Rollback.DONE
        self._any_writer = any_writer
        # The outputs that go back to their starting codes.
        self._worked_on = set(self.start if any_writer else ())
        # The chips whose outputs may have moved.
        self._touched: set[Device] = set()
        # With `any_writer`, the chips whose panel was not in question at the start.
        self._trusted = {d for d in devices if any_writer and not _may_be_anothers(d)}

    @property
    def touched(self) -> bool:
        """Whether any output may have moved."""
        return bool(self._touched)

    @touched.setter
    def touched(self, touched: bool) -> None:
        self._touched = set(self.devices if touched else ())
        if touched:
            self.work_on(self.start)

    def work_on(self, outputs: Iterable[Output]) -> None:
        """Make these outputs the run's, so that they go back even if another program moves them."""
        outputs = list(outputs)
        self._worked_on.update(outputs)
        if self.claim:
            for device in dict.fromkeys(device for device, _ in outputs):
                channels = [channel for chip, channel in outputs if chip is device]
                self.claim.guard(device, {n: self.start[device, n] for n in channels})

    def is_anothers(self, output: Output) -> bool:
        """Whether another program has written this output, and the run does not work on it."""
        return output in self.written_by_others and output not in self._worked_on

    def resend(self, command: Literal["resync", "refresh"], devices: Sequence[Device] = ()) -> None:
        """Send the SPI chips all their codes again, since nothing shows whether they lost power.

        A refresh is the quicker. A resync also drives the chips' supply and pins anew.
        """
        for device in devices or self.devices:
            if not _has_eeprom(device):
                device.write(command, 1)

    def check_picture(self) -> None:
        """Raise if a chip can give no picture: it is powered down, or its gamma codes are level."""
        for device in self.devices:
            if device.powered_down:
                raise Failure(f"{device.label} is powered down; write 0 to its powerdown file")
            if len({self.now[device, n] for n in range(device.gamma_channels)}) == 1:
                raise Failure(
                    f"every gamma code of {device.label} is {self.now[device, 0]}, "
                    f"which gives no picture; {NO_PICTURE}"
                )

    def check_unbiased(self) -> None:
        """Raise if a chip has a bias, since the codes that a run finds would make up for it."""
        if self.devices and (biased := Tree(self.devices[0].mount).biases_in_words(self.devices)):
            raise BenchFault(f"{biased[0]}; stop whatever sets that, and write 0 to it")

    @contextlib.contextmanager
    def writing(
        self, devices: Collection[Device], outputs: Collection[Output] | None = None
    ) -> Iterator[None]:
        """A `with` block for one write, which changes `outputs`, or else any output of `devices`.

        The chips count as touched even if the write fails or is interrupted, but not if it is
        refused.
        """
        if outputs is None:
            outputs = [output for device in devices for output in _outputs(device)]
        self.work_on(outputs)
        fresh = set(devices) - self._touched
        self._touched |= fresh
        for device, channel in outputs:
            if writes := self._expected_writes.get(device):
                writes[channel] += 1
        try:
            yield
        except Refused:
            self._touched -= fresh
            raise

    def set(self, codes: Codes) -> None:
        """Write these codes one at a time, in an order in which no output passes its neighbour."""
        moving = self._in_safe_order(codes)
        self.work_on(moving)
        for output in moving:
            self._write(output, codes[output])

    def _write(self, output: Output, code: int) -> None:
        device, channel = output
        with self.writing([device], [output]):
            device.write(f"out_voltage{channel}_raw", code)
        self.now[output] = code

    def _in_safe_order(self, codes: Codes) -> list[Output]:
        """The outputs that must move to reach `codes`, in the order in which to write them.

        Those that fall go first, from the lowest up. Then come those that rise, from the highest
        down.
        """

        def height(output: Output) -> tuple[float, int]:
            device, channel = output
            ends = self.now[output], codes[output]
            # Two that start and end level are told apart by their places in the table.
            place = channel if ascends[device] else -channel
            return sum(ends if device.step_volts is None else map(device.volts, ends)), place

        falling = [output for output in codes if codes[output] < self.now[output]]
        rising = [output for output in codes if codes[output] > self.now[output]]
        ascends = {device: self._ascends(device, codes) for device in {d for d, _ in codes}}
        return sorted(falling, key=height) + sorted(rising, key=height, reverse=True)

    def _ascends(self, device: Device, codes: Codes) -> bool:
        """Whether a chip's table rises: by its order, or else by its present and new end codes."""
        if device.order:
            return device.order == "ascending"
        ends = (device, 0), (device, device.gamma_channels - 1)
        first, last = (self.now[end] + codes.get(end, self.now[end]) for end in ends)
        return first < last

    def look_again(self, devices: Sequence[Device] | None = None) -> dict[Output, int]:
        """Bring `now` up to date. Returns the earlier codes of the outputs that were disturbed.

        A code that another program changed and put back is among them.
        """
        if self.claim:
            self.claim.renew()
        disturbed: dict[Output, int] = {}
        for device in devices or self.devices:
            disturbed |= self._look(device)
        if self.claim and self.written_by_others:
            self.check_unbiased()
        return disturbed

    def _look(self, device: Device) -> dict[Output, int]:
        """Do `look_again` for one chip, and note whether a write or a brown-out disturbed it."""
        # The codes come first, so that every write that they show has been counted.
        codes = device.codes()
        counts = None if self._any_writer else device.count_writes()
        expected = self._expected_writes.get(device)
        self._expected_writes[device] = counts
        disturbed = {}
        for channel, code in enumerate(codes):
            output = device, channel
            # A daemon that was restarted counts from 0 again.
            is_written = counts and expected and counts[channel] > expected[channel]
            if is_written:
                self.written_by_others.add(output)
            if is_written or code != self.now[output]:
                disturbed[output] = self.now[output]
                self.now[output] = code
        if _has_eeprom(device):
            lost = disturbed.keys() - self.written_by_others
            self._lost |= lost
            if lost - self._worked_on:
                self.work_on(_outputs(device))
        if not self._any_writer and any(output in self._worked_on for output in disturbed):
            self._touched.add(device)
        return disturbed

    def check_held(self, devices: Sequence[Device] | None = None) -> None:
        """Raise if anything else has changed a code since the last look."""
        for output, earlier in self.look_again(devices).items():
            if (code := self.now[output]) == earlier:
                raise BenchFault(f"another program wrote to {output[0].label} during the run")
            raise Failure(
                f"{name_of(output)} changed to {code} during the run "
                "(a brown-out, or another program)"
            )

    def check_unwritten(self) -> None:
        """Raise as `check_held` does, but only if the daemon has counted another program's write.

        This needs no bus transfer, and so does not see a brown-out.
        """
        if self.claim:
            self.claim.renew()
        if written := [d for d in self.devices if d.count_writes() != self._expected_writes.get(d)]:
            self.check_held(written)

    def _put_back(self) -> tuple[Rollback, str | None]:
        for attempt in range(_RESTORE_TRIES):
            if attempt:
                time.sleep(_RESTORE_GAP_S)
            failures = self._try_to_restore()
            if all(isinstance(failure, Refused) for failure in failures):
                break
        if failures:
            return Rollback.FAILED, "; ".join(map(str, failures))
        if self.touched:
            return self.once_restored, None
        if self._any_writer:
            return Rollback.UNCHANGED, None
        return Rollback.NOT_NEEDED, None

    def _try_to_restore(self) -> list[Failure]:
        """Try once to put the codes back, and return the failure of each chip that has one.

        A chip that fails does not keep the others from going back.
        """
        devices = [d for d in self.devices if self._any_writer or d in self._touched]
        failures: dict[Device, Failure] = {}
        wanted: dict[Output, int] = {}
        for device in devices:
            try:
                # Read what `_in_safe_order` needs here, where a failure is this chip's alone.
                device.read_description()
                # A write that was interrupted may or may not have been made.
                self._look(device)
                self._check_same_chip(device)
                codes = {
                    output: self.start[output] if output in self._worked_on else self.now[output]
                    for output in _outputs(device)
                }
                self._recall_if_beyond_limits(device, codes)
                self.lead_back(device, codes)
                wanted |= codes
            except Failure as failure:
                failures[device] = failure
        moving = self._in_safe_order(wanted)
        # A lost output is written even if it need not move, so that a resync sends that code.
        lost = [(d, n) for d, n in wanted if (d, n) in self._lost and wanted[d, n] in d.allowed[n]]
        for device, channel in dict.fromkeys([*moving, *lost]):
            # A code outside the limits is refused, while the chip's other codes can go back.
            if device not in failures or isinstance(failures[device], Refused):
                try:
                    self._write((device, channel), wanted[device, channel])
                except Failure as failure:
                    failures[device] = failure
        for device in self._touched.difference(failures):
            try:
                self.resend("resync", [device])
            except Failure as failure:
                failures[device] = failure
        return list((failures | _failing(devices)).values())

    def _check_same_chip(self, device: Device) -> None:
        """Raise if a chip whose codes changed by themselves may be another panel's by now.

        The daemon can tell, so under a claim it is asked to undo the chip. A short change, which
        has neither a claim nor `any_writer`, is over before any panel could be changed.
        """
        is_watched = self.claim or device in self._trusted
        has_lost = any(chip is device for chip, _ in self._lost)
        if not (is_watched and has_lost and _may_be_anothers(device)):
            return
        if self.claim:
            self.claim.undo()
            self._look(device)
        worked_on = [output for output in _outputs(device) if output in self._worked_on]
        if any(self.now[output] != self.start[output] for output in worked_on):
            raise Refused(f"{device.label} may be another panel's by now, and is left as it is")
        self._lost -= set(worked_on)

    def _recall_if_beyond_limits(self, device: Device, wanted: Codes) -> None:
        """Recall an ISL76534 from its EEPROM if it must go back to a code outside its limits.

        A chip can start there, as a new one does. No write can take it back, but the EEPROM that
        put it there can.
        """
        moved = [output for output, code in wanted.items() if code != self.now[output]]
        if any(wanted[d, n] not in d.allowed[n] for d, n in moved) and _has_eeprom(device):
            # If this fails, so do the writes after it, which say why.
            with contextlib.suppress(Failure), self.writing([device]):
                device.write("eeprom_recall", 1)
            self._look(device)

    def by_chip(self, codes: Codes) -> dict[str, list[int]]:
        """The codes as a record has them: a list for each chip, by its label."""
        return {
            device.label: [codes[output] for output in _outputs(device)] for device in self.devices
        }


def name_of(output: Output) -> str:
    """An output as messages name it, such as `upper OUTA`."""
    device, channel = output
    return f"{device.label} {device.names[channel]}"


def _outputs(device: Device) -> list[Output]:
    return [(device, channel) for channel in range(len(device.names))]


def _has_eeprom(device: Device) -> bool:
    """Whether a chip is an ISL76534, which is read back, so that a brown-out shows.

    An SPI part reads as what it was sent.
    """
    return PARTS[device.part].bus == "i2c"


def _may_be_anothers(device: Device) -> bool:
    keys = Notice.DOUBT, Notice.OTHER_PANEL
    return _has_eeprom(device) and not device.notices().keys().isdisjoint(keys)


def _failing(devices: Sequence[Device]) -> dict[Device, Failure]:
    """A Failure for each of these chips that `status` does not show as attached.

    A failing chip reads as its earlier codes, which its outputs get only once its bus works.
    """
    if not devices:
        return {}
    try:
        lines = {line.label: line for line in Tree(devices[0].mount).chips()}
    except (Failure, OSError):
        return {device: Failure(f"{device.label}: the daemon is gone") for device in devices}
    return {
        device: Failure(f"{line.label} is {line.state}: {line.detail}")
        for device in devices
        if (line := lines.get(device.label)) and line.state != "attached"
    }
