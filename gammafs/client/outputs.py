"""Moves outputs in a safe order, and puts them back. This is the only rollback."""

import contextlib
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from enum import StrEnum
from typing import Self

from gammafs.client.signals import Signals
from gammafs.client.tree import Device, Refused, Tree
from gammafs.errors import Failure

Output = tuple[Device, int]
Codes = Mapping[Output, int]

NO_PICTURE = "apply the panel datasheet's table of voltages first, with 'gammafs apply'"
# The daemon mends a failed write within a second of the bus working again.
_RESTORE_TRIES, _RESTORE_GAP_S = 10, 0.2


class Rollback(StrEnum):
    """What became of the codes."""

    NOT_NEEDED = "nothing was written"
    # With `any_writer`, writes cannot be seen, but only what they leave.
    UNCHANGED = "the codes are unchanged"
    DONE = "the earlier codes are back"
    FAILED = "NOT RESTORED"


class NotRestored(Failure):
    """The codes could not all be put back. Its `__cause__` is what made that necessary."""

    rollback = Rollback.FAILED


def rollback_of(error: BaseException) -> Rollback | None:
    """What became of the codes, if this exception has left a block that guards them."""
    return getattr(error, "rollback", None)


def _tell(error: BaseException, rollback: Rollback) -> None:
    """Blocks may be nested. An outer one has news only if it undid what no inner one had to."""
    earlier = rollback_of(error)
    if earlier in (Rollback.DONE, Rollback.FAILED):
        return
    vars(error)["rollback"] = rollback
    if isinstance(error, Failure):
        said = earlier or Rollback.NOT_NEEDED
        error.args = (f"{str(error).removesuffix(f'; {said}')}; {rollback}",)
    else:
        if earlier:
            error.__notes__.remove(f"gammafs: {earlier}")
        error.add_note(f"gammafs: {rollback}")


class Outputs:
    """Some chips' codes: as they were found, and as they are now.

    As a `with` block, it puts them back on any exception, which then says so: a Failure at the end
    of its message, any other in a note, and both to `rollback_of`. If they do not go back,
    NotRestored is raised instead. Within the block, SIGTERM and SIGHUP raise as Ctrl-C does.

    `found` saves reading codes that the caller has just read. With `any_writer`, a chip is put
    back even if it was changed by other means than this object.
    """

    def __init__(
        self,
        devices: Sequence[Device],
        found: Mapping[Device, Sequence[int]] | None = None,
        any_writer: bool = False,
    ) -> None:
        self.devices = devices
        self.start = {
            (device, channel): code
            for device in devices
            for channel, code in enumerate(found[device] if found else device.codes())
        }
        self.now = dict(self.start)
        # Set by `restore`.
        self.rollback: Rollback | None = None
        self._any_writer = any_writer
        self._touched: set[Device] = set()

    @property
    def touched(self) -> bool:
        """Whether any output may have moved."""
        return bool(self._touched)

    @touched.setter
    def touched(self, touched: bool) -> None:
        self._touched = set(self.devices if touched else ())

    def __enter__(self) -> Self:
        self._signals = Signals(again=True).__enter__()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        signals = self._signals
        signals.hold()
        signals.caught = None  # An earlier one has been raised already.
        try:
            if error is not None:
                self._undo(error)
        finally:
            signals.__exit__()
        if not isinstance(error, KeyboardInterrupt):
            try:
                signals.pass_on()
            except BaseException as stop:
                if self.rollback:
                    _tell(stop, self.rollback)
                raise

    def _undo(self, error: BaseException) -> None:
        if problem := self.restore():
            raise NotRestored(f"{_cause(error)}; {Rollback.FAILED}: {problem}") from error
        assert self.rollback
        _tell(error, self.rollback)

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
    def writing(self, devices: Collection[Device]) -> Iterator[None]:
        """Around one write. It counts even if it fails or is interrupted, unless it is refused."""
        fresh = set(devices) - self._touched
        self._touched |= fresh
        try:
            yield
        except Refused:
            self._touched -= fresh
            raise

    def set(self, codes: Codes) -> None:
        """One output at a time, in an order in which none ever passes its neighbour."""
        for output in self._in_turn(codes):
            self._write(output, codes[output])

    def _write(self, output: Output, code: int) -> None:
        device, channel = output
        with self.writing([device]):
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

    def check_held(self) -> None:
        changed = [
            (device, channel, code)
            for device in self.devices
            for channel, code in enumerate(device.codes())
            if code != self.now[device, channel]
        ]
        if changed:
            self._touched.update(device for device, _, _ in changed)
            device, channel, code = changed[0]
            raise Failure(
                f"{device.label} {device.names[channel]} changed to {code} during the run "
                "(a brown-out, or another program)"
            )

    def restore(self) -> str | None:
        """Put the starting codes back. Returns why that could not be done, if so.

        A signal does not cut it short, but takes its course afterwards, unless it would hide a
        failure.
        """
        with Signals(held=True) as signals:
            for attempt in range(_RESTORE_TRIES):
                if attempt:
                    time.sleep(_RESTORE_GAP_S)
                failures = self._try_to_restore()
                if all(isinstance(failure, Refused) for failure in failures):
                    break
            if failures:
                self.rollback = Rollback.FAILED
                return "; ".join(map(str, failures))
            if self.touched:
                self.rollback = Rollback.DONE
            else:
                self.rollback = Rollback.UNCHANGED if self._any_writer else Rollback.NOT_NEEDED
        signals.pass_on()
        return None

    def _try_to_restore(self) -> list[Failure]:
        """Each chip's failure. One that fails does not keep the others from going back."""
        devices = [d for d in self.devices if self._any_writer or d in self._touched]
        failures: dict[Device, Failure] = {}
        wanted: dict[Output, int] = {}
        for device in devices:
            try:
                # Read here, where a failure is this chip's alone; `_in_turn` finds them cached.
                device.read_description()
                self._recall_if_beyond_limits(device)
                # A write that was interrupted may or may not have been made.
                for channel, code in enumerate(device.codes()):
                    self.now[device, channel] = code
                    wanted[device, channel] = self.start[device, channel]
            except Failure as failure:
                failures[device] = failure
        for device, channel in self._in_turn(wanted):
            # A code outside the limits is refused, while the chip's other codes can go back.
            if device not in failures or isinstance(failures[device], Refused):
                try:
                    self._write((device, channel), wanted[device, channel])
                except Failure as failure:
                    failures[device] = failure
        return list((failures | _failing(devices)).values())

    def _recall_if_beyond_limits(self, device: Device) -> None:
        """An ISL76534 can start outside its limits, as a new one does.

        No write can take it back there, but the EEPROM that put it there can.
        """
        beyond = [n for n, own in enumerate(device.allowed) if self.start[device, n] not in own]
        if not beyond or device.read("eeprom_backend") != "chip":
            return
        codes = device.codes()
        if any(codes[n] != self.start[device, n] for n in beyond):
            # If this fails, so do the writes after it, which say why.
            with contextlib.suppress(Failure), self.writing([device]):
                device.write("eeprom_recall", 1)

    def by_chip(self, codes: Codes) -> dict[str, list[int]]:
        return {d.label: [codes[d, n] for n in range(len(d.names))] for d in self.devices}


def _cause(error: BaseException) -> str:
    """Without what an inner block has said of the codes."""
    if isinstance(error, KeyboardInterrupt):
        return str(error) or "interrupted"
    if not isinstance(error, Failure):
        return repr(error)
    return str(error).removesuffix(f"; {rollback_of(error)}")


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
