"""The ISL76534's sequences. Datasheet FN8866.

With WP low the chip ACKs every write and ignores it, so only a changed value that reads back
proves anything. A store, a recall and a powerdown change no value that could be read. They
therefore begin with a *probe*: one channel is moved by one LSB, and later moved back.

isl76534_state.py has the table of what is recorded at each step, and what mends it.
"""

import contextlib
import errno
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, Protocol, TypeVar

import trio

from gammafs import DEFAULT_STATE_DIR
from gammafs.board.model import ChipSpec, Gpio
from gammafs.daemon.bus.lane import Turn
from gammafs.daemon.drivers import notice_texts
from gammafs.daemon.drivers.chip import ChipDriver, differing, spliced
from gammafs.daemon.drivers.eeprom_memory import FACTORY_CODES, SEEN_WORDS, EepromMemory, Seen
from gammafs.daemon.drivers.isl76534_state import ANY, RECORD_WORDS, Knowledge
from gammafs.daemon.drivers.isl76534_wire import CHANNELS, MAX_CODE, STORE_ALL_S, Transactions, Wire
from gammafs.daemon.drivers.notice_texts import WRITE_PROTECTED
from gammafs.daemon.drivers.stored_file import NO_NAMES, Names
from gammafs.daemon.state.live import LiveRecord, LiveState
from gammafs.daemon.state.stored import StoredCodes
from gammafs.errors import Fault

T = TypeVar("T")


class BusAccess(Transactions, Protocol):
    """What the chip needs of its bus."""

    def check(self) -> None:
        """Raise if the bus is stuck or gone."""

    def wake(self) -> None:
        """Ask to be tended."""

    async def set_line(self, gpio: Gpio, active: bool) -> None: ...

    async def off_loop(self, function: Callable[..., T], *args: object) -> T: ...


class Isl76534(ChipDriver):
    eeprom_backend = "chip"
    memory: EepromMemory
    can_power_down = True
    powerdown_mode = "three_state"  # "UVLO and Output Enable": disabled is high impedance

    def __init__(
        self,
        spec: ChipSpec,
        lower: BusAccess,
        record: LiveRecord,
        seen: LiveRecord | None = None,
        folder: StoredCodes | None = None,
    ) -> None:
        """`seen` is the live record of what this boot has shown of the EEPROM."""
        super().__init__(spec)
        self._lower = lower
        self._wire = Wire(lower, spec.address)
        self._turn = Turn(spec.label)
        self._record, self._seen = record, seen
        save_seen = partial(lower.off_loop, seen.save if seen else lambda words: None)
        folder = folder or StoredCodes(Path(DEFAULT_STATE_DIR))
        self.memory = EepromMemory(spec, folder, self.memory_changed, save_seen)
        self._known = Knowledge([0] * CHANNELS, [0] * CHANNELS, initial_due=True)
        self._attached = False
        # Reads are answered from the last known codes while the chip cannot be asked.
        self._busy = False
        # Why an unfinished operation is not yet mended, and why a sleep's losses are not.
        self._unmended: str | None = None
        self._unrestored: str | None = None

    @classmethod
    async def attach(
        cls, spec: ChipSpec, lower: BusAccess, live: LiveState, folder: StoredCodes | None = None
    ) -> "Isl76534":
        with contextlib.ExitStack() as undo:
            records = []
            for words, kind in ((RECORD_WORDS, "live"), (SEEN_WORDS, "eeprom")):
                records.append(
                    await lower.off_loop(live.open, spec.label, spec.part.name, words, kind)
                )
                undo.callback(records[-1].close)
            chip = cls(spec, lower, records[0], records[1], folder)
            await chip._take_over()
            undo.pop_all()
        return chip

    async def _take_over(self) -> None:
        if words := await self._lower.off_loop(self._record.load):
            self._known = Knowledge.from_words(words)
        with self._despite_protection("rollback"):
            await self._mend()
        codes = await self._wire.read_surely()
        before = None if self._known.initial_due else self._known.codes
        if self._known.powered_down:
            await self._keep_powered_down(lost_power=codes != self._known.codes)
        if self._known.initial_due:
            await self._note(codes=codes, wanted=codes)
            if self.spec.initial is not None or self.spec.initial_vcom is not None:
                with self._despite_protection("initial codes"):
                    await self.write(0, self.spec.with_initial(codes))
            await self._note(initial_due=False)
        else:
            await self._note(codes=codes)
        await self._recognise(before, codes)
        self._attached = True

    async def _recognise(self, before: Sequence[int] | None, found: Sequence[int]) -> None:
        """`before` is what an earlier daemon of this boot, if any, last saw on the chip."""
        memory, known = self.memory, self._known
        if seen := await self._lower.off_loop(self._seen.load) if self._seen else None:
            memory.seen = Seen.from_words(seen)
        await memory.load()
        if not seen and known.stored:  # The earlier daemon was a release before 0.4.0.
            await memory.recalled(known.stored)
        if not seen and (before is None or tuple(found) == FACTORY_CODES):
            await memory.started_with(found)
        elif before and before != found:
            await memory.changed_by_itself(before, found)

    async def _keep_powered_down(self, lost_power: bool) -> None:
        """A restart moves no register, so only a chip that shows that it lost power is probed."""
        with self._despite_protection("powerdown"):
            async with self._operation():
                if lost_power:
                    await self._settle_control()
                else:
                    await self._wire.enable_outputs(False)

    @contextlib.contextmanager
    def _despite_protection(self, what: str) -> Iterator[None]:
        try:
            yield
        except Fault as fault:
            if fault.errno != errno.EROFS:
                raise
            self.notices[what] = notice_texts.not_applied(what)

    async def close(self) -> None:
        self.removed = True
        await self._turn.drain()
        self._record.close()
        if self._seen:
            self._seen.close()

    @property
    def trouble(self) -> str | None:
        return self._unmended or self._unrestored

    @property
    def last_codes(self) -> Sequence[int]:
        return self._known.codes

    @property
    def sent_codes(self) -> Sequence[int]:
        return self._known.wanted

    @property
    def powered_down(self) -> bool:
        return self._known.powered_down

    async def read(self, first: int, count: int) -> Sequence[int]:
        if self._busy:
            return self._known.codes[first : first + count]
        async with self._turn:
            self.check_present()
            try:
                await self._mend()
            except Fault as fault:
                if fault.errno != errno.EROFS:
                    raise
                # WP fell before a failed write was undone. The reader gets what the chip holds,
                # and `codes` keeps what it is to be put back to.
                return await self._wire.read_surely(first, count)
            return await self._look(first, count)

    async def write(self, first: int, codes: Sequence[int]) -> None:
        async with self._operation():
            await self._set(first, list(codes), self.spec.verify)

    async def switch(self, preset: str) -> str:
        async with self._operation():
            await self._look()  # The panel may have been changed since the chip was last read.
            name, codes = self.memory.preset(preset)
            await self._set(0, list(codes), self.spec.verify)
        return name

    async def resync(self) -> None:
        async with self._operation():
            await self._look()  # Afterwards, nothing would show that this is another panel.
            await self._restore()
        self._unrestored = None

    async def set_powerdown(self, down: bool) -> None:
        async with self._operation():
            await self._probe()
            await self._note(control_in_doubt=True)
            await self._wire.enable_outputs(not down)
            await self._roll_back()
            await self._note(powered_down=down, control_in_doubt=False)

    async def codes_to_store(self, expected: Sequence[int] | None = None) -> Sequence[int]:
        self._check_not_lost(codes := await super().codes_to_store(expected))
        return codes

    def _check_not_lost(self, present: Sequence[int]) -> None:
        known = self._known
        if lost := [n for n in differing(known.wanted, present) if known.unstored >> n & 1]:
            raise self._wire.fault(
                errno.EIO,
                f"{self.spec.part.channel_labels[lost[0]]} no longer holds the code written "
                "(a brown-out, or another panel); write it again, resync or recall first",
            )

    async def store(self, expected: Sequence[int] | None = None, names: Names = NO_NAMES) -> None:
        await self.memory.intend(self._known.codes)
        await self.memory.store(await self._store(expected), names)

    async def _store(self, expected: Sequence[int] | None) -> Sequence[int]:
        """Returns the codes that the EEPROM then holds."""
        async with self._operation():
            self._busy = True
            await self._probe(expected=expected)
            self._check_not_lost(present := self._known.codes)
            if present == self._known.stored:
                await self._roll_back()
                return present
            await self.memory.programming()
            if await self._program(present) != "clean":
                # The burst may have been cut short after the probed channel. With the probe on
                # the last channel, a second one shows whether it arrived whole.
                await self._probe(reversed(range(CHANNELS)))
                outcome = await self._program(present)
                if outcome == "cut short":
                    raise self._wire.fault(errno.EIO, "the store did not reach the chip, twice")
                if outcome == "arrived":
                    await self._confirm_by_recall(present)
            await self._note(sent=None, unstored=0, wanted=present, stored=present)
            self.count_store()
            return present

    async def _program(self, codes: list[int]) -> Literal["clean", "arrived", "cut short"]:
        """Unless the burst is clean, the adapter reported an error."""
        await self._note(stored=None, programming=True)
        clean = await self._wire.program(codes)
        await self._outwait_programming()
        # The burst also takes the probe back, so reading `codes` proves that WP let it in.
        if await self._wire.read_surely(expected=codes, busy=True) == codes:
            return "clean" if clean else "arrived"
        if clean:
            raise self._wire.fault(errno.EIO, "the codes read back wrong after programming")
        await self._roll_back()
        return "cut short"

    async def _confirm_by_recall(self, codes: list[int]) -> None:
        """Programming starts at STOP, and only the EEPROM can tell whether that was sent."""
        if self._known.powered_down:
            raise self._wire.fault(errno.EIO, "the adapter reported an error during the store")
        if await self._recall() != codes:
            raise self._wire.fault(errno.EIO, "the EEPROM did not take the codes")

    async def recall(self) -> None:
        async with self._operation():
            if self._known.powered_down:
                raise Fault(errno.EBUSY, "cannot recall while powered down")
            self._busy = True
            codes = await self._recall()
            moved = differing(self._known.codes, codes)
            await self._note(codes=codes, wanted=codes, sent=None, unstored=0)
            self.count_writes(moved)
            await self.memory.recalled(codes)

    async def _recall(self) -> list[int]:
        """Returns the EEPROM's codes, which the registers then hold.

        The chip's NACK of a recall looks like any bus error. So the probe is left in place, and
        the recall has happened if the probed code is gone.
        """
        probed = await self._probe()
        await self._note(sent=[ANY] * CHANNELS)
        codes = await self._wire.recall()
        if codes == probed:
            # Either nothing happened, or the EEPROM holds exactly the probed codes. If it does,
            # a second recall without the probe brings them back.
            await self._write_checked(0, self._known.codes)
            if await self._wire.recall() != probed:
                raise self._wire.fault(errno.EIO, "the chip did not recall")
        return codes

    async def tend(self, refresh: bool, slept: bool) -> None:
        """Mend what is unfinished. After a sleep, a refresh is tried until it succeeds."""
        slept |= self._unrestored is not None
        if not (refresh or slept or self._unmended):
            return
        try:
            async with self._turn:
                await self._mend()
            if refresh or slept:
                await self._refresh()
                self.notices.pop("refresh", None)
                self._unrestored = None
        except Fault as fault:
            if slept:
                self._unrestored = f"its codes are not back after a sleep: {fault}"
            elif refresh:
                self.notices["refresh"] = notice_texts.refresh_failed(fault)

    async def _refresh(self) -> None:
        async with self._turn:
            await self._mend()
            upset = await self._look() != self._known.wanted
        if upset or self._known.powered_down:
            async with self._operation():
                if upset:
                    await self._restore()
                    self.count_repair()
                else:
                    await self._settle_control()

    @contextlib.asynccontextmanager
    async def _operation(self) -> AsyncIterator[None]:
        """Hold the chip with WP raised. What the body leaves unfinished is mended."""
        async with self._turn:
            self.check_present()
            self._lower.check()
            await self._mend()
            try:
                await self._protect(False)
                yield
            finally:
                with contextlib.suppress(Fault):
                    await self._mend()
                self._busy = False

    async def _mend(self) -> None:
        """Undo what an earlier operation left, here or in an earlier daemon, and lower WP."""
        try:
            if self._known.programming:
                await self._outwait_programming()
            try:
                if self._known.sent or self._known.control_in_doubt:
                    self._lower.check()
                    self._lower.counters.retries += self._unmended is not None
                    await self._protect(False)
                    if self._known.sent and await self._roll_back():
                        await self._note(stored=None)
                        self.count_repair()
                    if self._known.control_in_doubt:
                        await self._settle_control()
            finally:
                await self._protect(True)
        except Fault as fault:
            if self._unmended is None and self._attached:
                self._lower.wake()
            self._unmended = str(fault)
            raise
        if self._unmended:
            self._unmended = None
            for what in ("rollback", "powerdown"):
                self.notices.pop(what, None)

    async def _settle_control(self) -> None:
        """Write the control register again. It is in doubt until a probe shows that writes land."""
        await self._note(control_in_doubt=True)
        await self._probe()
        await self._wire.enable_outputs(not self._known.powered_down)
        await self._roll_back()
        await self._note(control_in_doubt=False)

    async def _outwait_programming(self) -> None:
        # Programming starts at STOP, which a stuck transfer has yet to send.
        self._lower.check()
        await trio.sleep(STORE_ALL_S)
        self._known.programming = False

    async def _protect(self, protect: bool) -> None:
        if wp := self.spec.pins.get("wp"):
            await self._lower.set_line(wp, protect)

    async def _look(self, first: int = 0, count: int = CHANNELS) -> list[int]:
        before = self._known.codes
        expected = before[first : first + count]
        codes = await self._wire.read_surely(first, count, expected=expected)
        if codes == expected:
            return codes
        # Only all of its codes can tell a brown-out from another panel.
        found = codes if count == CHANNELS else await self._wire.read_surely()
        await self._note(codes=found)
        if self._attached:
            await self.memory.changed_by_itself(before, found)
        return found[first : first + count]

    async def _set(self, first: int, codes: list[int], verify: bool) -> None:
        known, end = self._known, first + len(codes)
        after = spliced(known.codes, first, codes)
        await self._note(sent=after)
        await self._wire.write(first, codes)
        if verify:
            found = await self._wire.read_surely(first, len(codes), expected=codes)
            if found != codes:
                raise await self._explain_mismatch(first, found)
        await self._note(
            codes=after,
            wanted=spliced(known.wanted, first, codes),
            unstored=known.unstored | (1 << end) - (1 << first),
            sent=None,
            stored=None,
        )
        self.count_writes(differing(known.codes, after))

    async def _explain_mismatch(self, first: int, found: list[int]) -> Fault:
        """A write read back as `found`. It was either ignored, or garbled on the wire."""
        held = spliced(self._known.codes, first, found)
        if held == self._known.codes:
            return self._wire.fault(errno.EROFS, WRITE_PROTECTED)
        await self._note(sent=held)
        try:
            await self._roll_back()
        except Fault as fault:
            if fault.errno == errno.EROFS:
                # Undoing is ignored too. So this is a protected chip, whose codes had changed
                # before the write: there is nothing to undo.
                await self._note(codes=held, sent=None)
            return fault
        self.count_repair()
        return self._wire.fault(errno.EIO, "the codes read back wrong")

    async def _restore(self) -> None:
        # The outputs go off before the codes change, and come on only after.
        if self._known.powered_down:
            await self._settle_control()
        await self._set(0, self._known.wanted, verify=True)
        if not self._known.powered_down:
            await self._wire.enable_outputs(True)

    async def _probe(
        self, channels: Iterable[int] = range(CHANNELS), expected: Sequence[int] | None = None
    ) -> list[int]:
        """Move the first of `channels` that has room by one LSB. Returns what the chip holds."""
        codes, allowed = await self._look(), self.spec.allowed
        self.check_expected(codes, expected)
        moves = ((n, codes[n] + step) for n in channels for step in (1, -1))
        towards_limits = 1 if codes[0] <= allowed[0][0] and codes[0] < MAX_CODE else -1
        channel, code = next(
            ((n, code) for n, code in moves if code in allowed[n]), (0, codes[0] + towards_limits)
        )
        probed = spliced(codes, channel, [code])
        await self._note(sent=probed)
        await self._write_checked(channel, [code], codes[channel : channel + 1])
        return probed

    async def _roll_back(self) -> bool:
        """Put back the channels that hold what was sent. Any others belong to another panel."""
        before, sent = self._known.codes, self._known.sent
        assert sent
        found = await self._wire.read_surely(expected=sent)
        back = [n for n in differing(before, found) if sent[n] in (found[n], ANY)]
        if back:
            span = range(back[0], back[-1] + 1)
            codes = [before[n] if n in back else found[n] for n in span]
            await self._write_checked(span.start, codes, found[span.start : span.stop])
        await self._note(sent=None)
        return bool(back)

    async def _write_checked(
        self, first: int, codes: list[int], before: list[int] | None = None
    ) -> None:
        await self._wire.write(first, codes)
        found = await self._wire.read_surely(first, len(codes), expected=codes)
        if found == before:
            raise self._wire.fault(errno.EROFS, WRITE_PROTECTED)
        if found != codes:
            await self._note(sent=spliced(self._known.codes, first, found))
            raise self._wire.fault(errno.EIO, "the codes read back wrong")

    async def _note(self, **changes: Any) -> None:
        """Change what is known. If that cannot be recorded, it stays as it was."""
        before, after = self._known, replace(self._known, **changes)
        await self._lower.off_loop(self._record.save, after.to_words())
        self._known = after
        if after.codes is not before.codes:
            self.changed(differing(before.codes, after.codes))
        if after.powered_down != before.powered_down:
            self.count_writes()
            self.changed(["powerdown"])
