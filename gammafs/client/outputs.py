"""Moves outputs in a safe order, notices other programs' writes, and puts the outputs back."""

import contextlib
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Literal

from gammafs.client.claim import Claim
from gammafs.client.rollback import Restorer
from gammafs.client.tree import Device, Refused, Tree
from gammafs.errors import BenchFault, Failure, Rollback
from gammafs.parts import PARTS

Output = tuple[Device, int]
Codes = Mapping[Output, int]

NO_PICTURE = "apply the panel datasheet's table of voltages first, with 'gammafs apply'"
# The daemon mends a failed write within a second of the bus working again.
_RESTORE_TRIES, _RESTORE_GAP_S = 10, 0.2


class Outputs(Restorer):
    """Some chips' codes: as they were found, and as they are now.

    The outputs that go back are its own: those that it has written, or that a run works on. After a
    brown-out, all of that chip's do. With `any_writer`, every output goes back, whoever changed it.
    `found` saves reading codes that the caller has just read.
    """

    def __init__(
        self,
        devices: Sequence[Device],
        found: Mapping[Device, Sequence[int]] | None = None,
        any_writer: bool = False,
    ) -> None:
        self.devices = devices
        # For a short change, the counts are needed only to know a brown-out.
        counted = [] if any_writer else [d for d in devices if not found or _has_eeprom(d)]
        # The daemon's counts of writes as they should be, if nobody else has written.
        self._writes = {device: device.count_writes() for device in counted}
        self.start = {
            (device, channel): code
            for device in devices
            for channel, code in enumerate(found[device] if found else device.codes())
        }
        self.now = dict(self.start)
        self.written_by_others: set[Output] = set()
        # Those that changed without a write. The daemon would send their earlier codes at a resync.
        self._lost: set[Output] = set()
        # A run's claim. It is told each starting code before that output is first moved.
        self.claim: Claim | None = None
        # A run may take a chip back by a way of its own, or choose to leave it elsewhere.
        self.lead_back: Callable[[Device, Codes], None] = lambda device, codes: None
        self.once_restored = Rollback.DONE
        self._any_writer = any_writer
        self._own = set(self.start if any_writer else ())
        self._touched: set[Device] = set()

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
        """Make these the run's own. They go back even if another program has changed them."""
        self._own.update(outputs := list(outputs))
        if self.claim:
            for device in dict.fromkeys(device for device, _ in outputs):
                self.claim.guard(device, {n: self.start[d, n] for d, n in outputs if d is device})

    def is_anothers(self, output: Output) -> bool:
        return output in self.written_by_others and output not in self._own

    def resend(self, command: Literal["resync", "refresh"], devices: Sequence[Device] = ()) -> None:
        """Send the SPI chips all their codes again, since nothing shows whether they lost power.

        A refresh is the quicker. A resync also drives the chips' supply and pins anew.
        """
        for device in devices or self.devices:
            if not _has_eeprom(device):
                device.write(command, 1)

    def check_picture(self) -> None:
        for device in self.devices:
            if device.powered_down:
                raise Failure(f"{device.label} is powered down; write 0 to its powerdown file")
            if len({self.now[device, n] for n in range(device.gamma_channels)}) == 1:
                raise Failure(
                    f"every gamma code of {device.label} is {self.now[device, 0]}, "
                    f"which gives no picture; {NO_PICTURE}"
                )

    @contextlib.contextmanager
    def writing(
        self, devices: Collection[Device], outputs: Collection[Output] | None = None
    ) -> Iterator[None]:
        """Around one write, which changes `outputs`, or else any of these chips' outputs.

        It counts even if it fails or is interrupted, unless it is refused.
        """
        if outputs is None:
            outputs = [output for device in devices for output in _outputs(device)]
        self.work_on(outputs)
        fresh = set(devices) - self._touched
        self._touched |= fresh
        for device, channel in outputs:
            if writes := self._writes.get(device):
                writes[channel] += 1
        try:
            yield
        except Refused:
            self._touched -= fresh
            raise

    def set(self, codes: Codes) -> None:
        """One output at a time, in an order in which none ever passes its neighbour."""
        self.work_on(moving := self._in_turn(codes))
        for output in moving:
            self._write(output, codes[output])

    def _write(self, output: Output, code: int) -> None:
        device, channel = output
        with self.writing([device], [output]):
            device.write(f"out_voltage{channel}_raw", code)
        self.now[output] = code

    def _in_turn(self, codes: Codes) -> list[Output]:
        """Those that fall go first, from the lowest up. Then those that rise, from the highest."""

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
        return {o: code for d in devices or self.devices for o, code in self._look(d).items()}

    def _look(self, device: Device) -> dict[Output, int]:
        # The codes come first, so that every write that they show has been counted.
        codes, expected = device.codes(), self._writes.get(device)
        counts = self._writes[device] = None if self._any_writer else device.count_writes()
        disturbed = {}
        for channel, code in enumerate(codes):
            output = device, channel
            # A daemon that was restarted counts from 0 again.
            if is_written := bool(counts and expected and counts[channel] > expected[channel]):
                self.written_by_others.add(output)
            if is_written or code != self.now[output]:
                disturbed[output], self.now[output] = self.now[output], code
        if _has_eeprom(device):
            self._lost |= (lost := disturbed.keys() - self.written_by_others)
            if lost - self._own:
                self.work_on(_outputs(device))
        if not self._any_writer and any(output in self._own for output in disturbed):
            self._touched.add(device)
        return disturbed

    def check_held(self, devices: Sequence[Device] | None = None) -> None:
        """Raise if anything else has changed a code since the last look."""
        for (device, channel), earlier in self.look_again(devices).items():
            if (code := self.now[device, channel]) == earlier:
                raise BenchFault(f"another program wrote to {device.label} during the run")
            raise Failure(
                f"{device.label} {device.names[channel]} changed to {code} during the run "
                "(a brown-out, or another program)"
            )

    def check_unwritten(self) -> None:
        """This is `check_held` without a bus transfer, so it does not see a brown-out."""
        if self.claim:
            self.claim.renew()
        if written := [d for d in self.devices if d.count_writes() != self._writes.get(d)]:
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
        return Rollback.UNCHANGED if self._any_writer else Rollback.NOT_NEEDED, None

    def _try_to_restore(self) -> list[Failure]:
        """Each chip's failure. One that fails does not keep the others from going back."""
        devices = [d for d in self.devices if self._any_writer or d in self._touched]
        failures: dict[Device, Failure] = {}
        wanted: dict[Output, int] = {}
        for device in devices:
            try:
                # Read here, where a failure is this chip's alone; `_in_turn` finds them cached.
                device.read_description()
                # A write that was interrupted may or may not have been made.
                self._look(device)
                codes = {
                    o: (self.start if o in self._own else self.now)[o] for o in _outputs(device)
                }
                self._recall_if_beyond_limits(device, codes)
                self.lead_back(device, codes)
                wanted |= codes
            except Failure as failure:
                failures[device] = failure
        moving = self._in_turn(wanted)
        again = [(d, n) for d, n in wanted if (d, n) in self._lost and wanted[d, n] in d.allowed[n]]
        for device, channel in dict.fromkeys([*moving, *again]):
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

    def _recall_if_beyond_limits(self, device: Device, wanted: Codes) -> None:
        """An ISL76534 can start outside its limits, as a new one does.

        No write can take it back there, but the EEPROM that put it there can.
        """
        moved = [output for output, code in wanted.items() if code != self.now[output]]
        if any(wanted[d, n] not in d.allowed[n] for d, n in moved) and _has_eeprom(device):
            # If this fails, so do the writes after it, which say why.
            with contextlib.suppress(Failure), self.writing([device]):
                device.write("eeprom_recall", 1)
            self._look(device)

    def by_chip(self, codes: Codes) -> dict[str, list[int]]:
        return {d.label: [codes[d, n] for n in range(len(d.names))] for d in self.devices}


def _outputs(device: Device) -> list[Output]:
    return [(device, channel) for channel in range(len(device.names))]


def _has_eeprom(device: Device) -> bool:
    """Such a chip is read back, so a brown-out shows. An SPI part reads as what it was sent."""
    return PARTS[device.part].bus == "i2c"


def _failing(devices: Sequence[Device]) -> dict[Device, Failure]:
    """Such a chip reads as its earlier codes, which its outputs get only once its bus works."""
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
