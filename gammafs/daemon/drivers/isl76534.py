"""The ISL76534's sequences. Datasheet FN8866.

With WP low the chip ACKs every write and ignores it, so only a changed value that reads back
proves anything. A store, a recall and a powerdown change no value that could be read. They
therefore begin with a *probe*: one channel is moved by one LSB, and later moved back.

isl76534_state.py has the table of what is recorded at each step, and what mends it.
isl76534_identity.py has the table of what the chip's codes show about whose it is.
"""

import contextlib
import errno
import math
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeVar

import trio

from gammafs.board.model import ChipSpec, Gpio
from gammafs.daemon.bus.lane import Gate, Turn
from gammafs.daemon.drivers import notice_texts
from gammafs.daemon.drivers.biases import Biases
from gammafs.daemon.drivers.chip import TOKEN_WORDS, ChipDriver, bias_topic, differing, spliced
from gammafs.daemon.drivers.eeprom_memory import EepromMemory
from gammafs.daemon.drivers.isl76534_identity import (
    FACTORY_CODES,
    SEEN_ADDENDUM_WORDS,
    SEEN_WORDS,
    Basis,
    Owner,
    Seen,
)
from gammafs.daemon.drivers.isl76534_state import ADDENDUM_WORDS, ANY, RECORD_WORDS, Knowledge
from gammafs.daemon.drivers.isl76534_wire import CHANNELS, MAX_CODE, STORE_ALL_S, Transactions, Wire
from gammafs.daemon.drivers.notice_texts import WRITE_PROTECTED
from gammafs.daemon.state.live import LiveRecord, LiveState
from gammafs.daemon.state.stored import StoredCodes
from gammafs.errors import Fault
from gammafs.notices import Notice
from gammafs.stored_format import Codes

T = TypeVar("T")

# No panel is changed in less time than this. After a longer silence, the whole chip is read first.
SWAP_S = 1.0
_EVERY_CHANNEL = (1 << CHANNELS) - 1
# The live record's addendum has the token, the biases, and from here on that of `Knowledge`.
_KNOWLEDGE_AT = TOKEN_WORDS + CHANNELS


class BusAccess(Transactions, Protocol):
    """What the chip needs of its bus."""

    # Reads for the tree wait at this gate, which an undo closes.
    readers: Gate

    def check(self) -> None:
        """Raise if the bus is stuck or gone."""

    def wake(self) -> None:
        """Ask to be tended."""

    async def set_line(self, gpio: Gpio, active: bool) -> None:
        """Drive a GPIO line, in a turn of its own."""

    async def off_loop(self, function: Callable[..., T], *args: object) -> T:
        """Make a call that may block, on the bus's lane."""


class Isl76534(ChipDriver):
    """The driver of one ISL76534. `attach` makes one that is ready for use."""

    eeprom_backend = "chip"
    memory: EepromMemory
    can_power_down = True
    powerdown_mode = "three_state"  # "UVLO and Output Enable": disabled is high impedance

    def __init__(
        self,
        spec: ChipSpec,
        bus: BusAccess,
        record: LiveRecord,
        seen_record: LiveRecord,
        folder: StoredCodes,
    ) -> None:
        """`record` keeps the chip's `Knowledge`, and `seen_record` its memory's `Seen`."""
        super().__init__(spec)
        self._bus = bus
        self._wire = Wire(bus, spec.address)
        self._turn = Turn(spec.label)
        self._record = record
        self._seen_record = seen_record
        self.memory = EepromMemory(spec, folder, self.memory_changed, self._save_seen)
        self._known = Knowledge([0] * CHANNELS, [0] * CHANNELS, [0] * CHANNELS, initial_due=True)
        self.adopt = self._adopt
        self._attached = False
        # Reads are answered from the last known codes while the chip cannot be asked.
        self._busy = False
        # Why an unfinished operation is not yet mended, and why a sleep's losses are not.
        self._unmended: str | None = None
        self._unrestored: str | None = None
        # Why the chip's last read failed, until one succeeds.
        self._unanswered: str | None = None
        # When the chip last answered, with no silence since it was read in full.
        self._heard_s = -math.inf
        # A bit for each channel that was written since the chip was last read in full.
        self._unchecked = 0
        # A bit for each channel that a user has written since the token was drawn.
        self._given = 0

    @classmethod
    async def attach(
        cls, spec: ChipSpec, bus: BusAccess, live: LiveState, folder: StoredCodes
    ) -> "Isl76534":
        """Open the chip's live records, and take the chip over as it is found."""
        with contextlib.ExitStack() as undo:
            label, part = spec.label, spec.part.name
            record = await bus.off_loop(
                live.open, label, part, RECORD_WORDS, _KNOWLEDGE_AT + ADDENDUM_WORDS
            )
            undo.callback(record.close)
            seen_record = await bus.off_loop(
                live.open, label, part, SEEN_WORDS, SEEN_ADDENDUM_WORDS, "eeprom"
            )
            undo.callback(seen_record.close)
            chip = cls(spec, bus, record, seen_record, folder)
            await chip._take_over()
            undo.pop_all()
        return chip

    async def _take_over(self) -> None:
        """Mend what an earlier daemon left, read the chip, and set initial codes if due."""
        words, addendum = await self._bus.off_loop(self._record.load)
        self.take_token(addendum)
        seen = None
        if words:
            self.biases = Biases(self.spec, (addendum or ())[TOKEN_WORDS:_KNOWLEDGE_AT])
            self._known = Knowledge.from_words(words, (addendum or ())[_KNOWLEDGE_AT:])
            seen = await self._load_seen(after_earlier_release=not addendum)
        self.memory.seen = seen or Seen()
        with self._despite_protection(Notice.ROLLBACK):
            await self._mend()
        codes, known = await self._wire.read_surely(), self._known
        raw = self._without_biases(codes)
        if seen:
            # An earlier release may have taken another panel for an upset.
            await self._judge(known.codes if addendum else known.wanted, codes)
        else:
            await self.memory.see(Seen.of_new_chip(Basis.STARTED, codes))
        self._heard_s = trio.current_time()
        if known.initial_due:
            await self._note(codes=codes, raw=codes, wanted=codes)
            if self.spec.initial is not None or self.spec.initial_vcom is not None:
                with self._despite_protection(Notice.INITIAL):
                    async with self._operation():
                        await self._set(0, list(self.spec.with_initial(codes)), self.spec.verify)
            await self._note(initial_due=False)
        else:
            # The limits, which keep a bias in, may have changed.
            is_stray = any(codes[n] not in self.spec.allowed[n] for n in differing(codes, raw))
            await self._note(codes=codes, raw=raw, bias_due=known.bias_due or is_stray)
            if is_stray:
                with self._despite_protection(Notice.ROLLBACK):
                    await self._mend()
        if known.powered_down:
            await self._keep_powered_down(lost_power=codes != known.codes)
        await self.memory.follow()
        await self.memory.see(self.memory.seen)
        self._attached = True

    async def _load_seen(self, after_earlier_release: bool) -> Seen | None:
        """What earlier daemons of this boot have seen of the EEPROM."""
        words, addendum = await self._bus.off_loop(self._seen_record.load)
        seen, known = words and Seen.from_words(words, addendum), self._known
        if after_earlier_release and known.stored == known.codes:
            codes = tuple(known.codes)
            return (seen or Seen.of_new_chip(Basis.SEEN, codes)).programmed().recalled(codes)
        # Releases up to 0.3.0 store without a word in that record.
        return seen.programmed() if seen and addendum and after_earlier_release else seen or None

    async def _save_seen(self, words: Sequence[int], addendum: Sequence[int]) -> None:
        self._seen_record.set_addendum(addendum)
        await self._bus.off_loop(self._seen_record.save, words)

    def take_token(self, addendum: Sequence[int] | None = None) -> None:
        super().take_token(addendum)
        self._given = 0

    async def _keep_powered_down(self, lost_power: bool) -> None:
        """Switch the outputs off again, for a chip that an earlier daemon powered down.

        A restart moves no register, so only a chip that shows that it lost power is probed.
        """
        with self._despite_protection(Notice.POWERDOWN):
            async with self._operation():
                if lost_power:
                    await self._settle_control()
                else:
                    await self._wire.enable_outputs(False)

    @contextlib.contextmanager
    def _despite_protection(self, step: Notice) -> Iterator[None]:
        """If WP refuses the block's writes, make that a notice on `step`, and carry on."""
        try:
            yield
        except Fault as fault:
            if fault.errno != errno.EROFS:
                raise
            self.notice(step, notice_texts.not_applied(step))

    async def close(self) -> None:
        """Let operations in progress end, and close the live records."""
        self.removed = True
        await self._turn.drain()
        self._record.close()
        self._seen_record.close()

    @property
    def trouble(self) -> str | None:
        """Why the chip may not hold the codes that it should."""
        return self._unmended or self._unrestored or self._unanswered

    @property
    def last_codes(self) -> Sequence[int]:
        return self._known.raw

    def register_code(self, channel: int, code: int) -> int:
        known = self._known
        return known.codes[channel] if code == known.raw[channel] else code

    @property
    def sent_codes(self) -> Sequence[int]:
        return self._known.wanted

    @property
    def powered_down(self) -> bool:
        return self._known.powered_down

    async def read(self, first: int, count: int) -> Sequence[int]:
        if self._busy:
            return self._known.raw[first : first + count]
        while True:
            await self._bus.readers.wait()
            async with self._turn:
                if self._bus.readers.is_open:
                    return await self._read(first, count)

    async def _read(self, first: int = 0, count: int = CHANNELS) -> list[int]:
        self.check_present()
        try:
            await self._mend()
        except Fault as fault:
            if fault.errno != errno.EROFS:
                raise
            # WP fell before a failed write was undone. The reader gets what the chip holds,
            # and `codes` keeps what it is to be put back to.
            return self._known.without_biases(first, await self._wire.read_surely(first, count))
        await self._look(first, count)
        return self._known.raw[first : first + count]

    async def write(self, first: int, codes: Sequence[int]) -> None:
        async with self._operation():
            if self._was_silent:
                await self._look()  # The write could hide that this is another panel.
            await self._set(first, list(codes), self.spec.verify)
            self._given |= ((1 << len(codes)) - 1) << first

    async def set_bias(self, channel: int, bias: int) -> None:
        async with self._operation():
            await self._look()  # After a brown-out, the bias is for another code.
            biases = self.biases.changed(channel, bias)
            registers = biases.added(channel, [self._known.raw[channel]])
            codes = await self._send(channel, registers, self.spec.verify)
            await self._note(biases, codes=codes, sent=None)

    async def switch(self, preset: str) -> str:
        async with self._operation():
            await self._look()  # The panel may have been changed since the chip was last read.
            if self.memory.owner is Owner.IN_DOUBT:
                self.memory.all_presets.find(preset)
                await self._identify()
            name, codes = self.memory.preset(preset)
            await self._set(0, list(codes), self.spec.verify)
        return name

    async def identify(self) -> None:
        async with self._operation():
            await self._identify()

    async def _identify(self) -> None:
        """See the EEPROM by a recall, and put the present codes back."""
        if self._known.powered_down:
            raise Fault(errno.EBUSY, "only a recall shows whose the chip is, so power it up first")
        self._busy = True
        await self._saw_eeprom(await self._recall())
        await self._roll_back()

    async def _saw_eeprom(self, codes: Sequence[int]) -> None:
        seen = self.memory.seen
        if seen.basis is Basis.SEEN and seen.codes != tuple(codes):
            self.take_token()  # Another chip came with the very codes that the registers had.
        await self.memory.see(seen.recalled(tuple(codes)))

    async def _adopt(self) -> None:
        """Take the owner's word that the chip is on the same panel as the host's files are for."""
        self.memory.check_unlocked()
        async with self._operation():
            await self._look()
            was_own = self.memory.is_own
            if self.memory.seen.basis is not Basis.SEEN:
                await self._identify()
        await self.memory.adopt(was_own)

    def mark(self) -> list[int]:
        return [self.token, *self.memory.seen.codes]

    async def is_to_undo(
        self, mark: Sequence[int], codes: Mapping[int, int], is_late: bool
    ) -> bool:
        async with self._turn:
            held, wanted = await self._read(), self._known.wanted
        has_trial = any(held[n] == wanted[n] != code for n, code in codes.items())
        seen = self.memory.seen
        if mark[0] == self.token if mark else self.memory.is_own:
            # A blank chip that was out of reach, and has lost the trial, may be the next blank one.
            is_same = has_trial or not (is_late and seen.codes == FACTORY_CODES)
        else:
            if mark and has_trial and seen.basis is not Basis.SEEN:
                await self.identify()
            seen = self.memory.seen
            is_same = seen.basis is Basis.SEEN and seen.codes == tuple(mark[1:])
            # A refresh or a resync may have sent the trial to another panel.
            was_resent = has_trial and held == wanted and not self._given
            if mark and was_resent and not (is_same or self.powered_down):
                await self.recall()
        if not is_same:
            # Or a refresh would bring the trial's codes to this chip.
            async with self._turn:
                await self._note(wanted=self._known.raw, unstored=0)
        return is_same

    def before_readers(self) -> contextlib.AbstractContextManager[None]:
        return self._bus.readers.closed()

    def undo_code(self, channel: int, code: int) -> int:
        # A blank chip starts outside any limits, and no other codes are safe on all its outputs.
        is_blank = self.memory.seen.codes == FACTORY_CODES
        return (
            code if is_blank and code == FACTORY_CODES[channel] else self.spec.clamp(channel, code)
        )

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

    async def codes_to_store(self, expected: Sequence[int] | None) -> Sequence[int]:
        codes = await super().codes_to_store(expected)
        try:
            self._check_not_lost(codes)
        except Fault:
            await self.check_writable()  # Without `verify`, WP may have kept the code out.
            raise
        seen = self.memory.seen
        is_unwritten = tuple(codes) == seen.codes and not self._known.unstored
        if is_unwritten and seen.is_torn(self.memory.files.table):
            raise Fault(errno.EIO, notice_texts.REMAINS_OF_A_STORE)
        return codes

    def _check_not_lost(self, present: Sequence[int]) -> None:
        """Raise if the chip has lost a code that was written since the last store or recall."""
        known = self._known
        changed = differing(known.wanted, present)
        lost = [channel for channel in changed if known.unstored & (1 << channel)]
        if lost:
            raise self._wire.fault(
                errno.EIO,
                f"{self.spec.part.channel_labels[lost[0]]} no longer holds the code written "
                "(a brown-out, or another panel); write it again, resync or recall first",
            )

    def has_just_stored(self, codes: Codes) -> bool:
        seen = self.memory.seen
        is_in_eeprom = seen.basis is Basis.SEEN and seen.codes == codes
        return is_in_eeprom and self._known.stored == list(codes)

    @property
    def given_codes(self) -> Codes | None:
        return tuple(self._known.raw) if self._given == _EVERY_CHANNEL else None

    async def check_writable(self) -> None:
        async with self._operation():
            await self._probe()
            await self._roll_back()

    async def program(self, expected: Sequence[int] | None, token: int) -> Codes:
        async with self._operation():
            self._busy = True
            if self.biases.by_channel:
                await self._look()
                self.check_expected(self._known.raw, expected)
                await self._note(bias_due=True)
                await self._move_registers(self._known.raw)
            await self._probe(expected=expected)
            present = self._known.codes
            self._check_not_lost(present)
            if self.token != token:
                raise Fault(errno.EIO, notice_texts.CHANGED_IN_STORE)
            self.programmings += 1
            await self.memory.see(self.memory.seen.programmed())
            if await self._program(present) != "clean":
                # The burst may have been cut short after the probed channel. With the probe on
                # the last channel, a second one shows whether it arrived whole.
                await self._probe(reversed(range(CHANNELS)))
                outcome = await self._program(present)
                if outcome == "cut short":
                    raise self._wire.fault(
                        errno.EIO, "the store did not reach the chip whole, twice"
                    )
                if outcome == "arrived":
                    await self._confirm_by_recall(present)
            await self._note(sent=None, unstored=0, wanted=present, stored=present)
            await self._saw_eeprom(present)
            self.count_store()
            return tuple(present)

    async def _program(self, codes: list[int]) -> Literal["clean", "arrived", "cut short"]:
        """Send the burst that programs `codes`, wait for the EEPROM, and say how the burst went.

        Unless it was "clean", the adapter reported an error, and the registers show whether the
        burst "arrived" or was "cut short".
        """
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
        """Check by a recall that the EEPROM has `codes`, after a burst that ended in an error.

        Programming starts at STOP, and only the EEPROM can tell whether that was sent.
        """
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
            await self._saw_eeprom(codes)
            moved = differing(self._known.raw, codes)
            bias_due = bool(self.biases.by_channel)
            await self._note(
                codes=codes, raw=codes, wanted=codes, sent=None, unstored=0, bias_due=bias_due
            )
            self.count_writes(moved)
        await self.memory.follow()

    async def _recall(self) -> list[int]:
        """Have the chip recall. Returns the EEPROM's codes, which the registers then hold.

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
        if not (refresh or slept or self._unmended or self._unanswered):
            return
        try:
            async with self._turn:
                await self._mend()
                if self._unanswered:
                    await self._look()
            if refresh or slept:
                await self._refresh()
                self.notice(Notice.REFRESH, None)
                self._unrestored = None
        except Fault as fault:
            if slept:
                self._unrestored = f"its codes are not back after a sleep: {fault}"
            elif refresh:
                self.notice(Notice.REFRESH, notice_texts.refresh_failed(fault))

    async def _refresh(self) -> None:
        """Restore the codes if the chip has lost them, and keep a powered-down chip down."""
        async with self._turn:
            await self._mend()
            upset = await self._look() != self.biases.added(0, self._known.wanted)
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
            self._bus.check()
            await self._mend()
            try:
                await self._protect(False)
                yield
            finally:
                with contextlib.suppress(Fault):
                    await self._mend()
                self._busy = False
        if self.memory.is_stranger:
            await self.memory.note_imitation(self._known.codes)

    async def _mend(self) -> None:
        """Undo what an earlier operation left, here or in an earlier daemon, and lower WP."""
        try:
            if self._known.programming:
                await self._outwait_programming()
            try:
                if self._known.sent or self._known.control_in_doubt or self._known.bias_due:
                    self._bus.check()
                    if self._unmended is not None:
                        self._bus.counters.retries += 1
                    await self._protect(False)
                    if self._known.sent and await self._roll_back(is_mending=True):
                        await self._note(stored=None)
                        self.count_repair()
                    if self._known.control_in_doubt:
                        await self._settle_control()
                    if self._known.bias_due:
                        await self._look()
                        await self._move_registers(self.biases.added(0, self._known.raw))
                        await self._note(bias_due=False)
            finally:
                await self._protect(True)
        except Fault as fault:
            if self._unmended is None and self._attached:
                self._bus.wake()
            self._unmended = str(fault)
            raise
        if self._unmended:
            self._unmended = None
            for step in (Notice.ROLLBACK, Notice.POWERDOWN):
                self.notice(step, None)

    async def _settle_control(self) -> None:
        """Write the control register again. It is in doubt until a probe shows that writes land."""
        await self._note(control_in_doubt=True)
        await self._probe()
        await self._wire.enable_outputs(not self._known.powered_down)
        await self._roll_back()
        await self._note(control_in_doubt=False)

    async def _outwait_programming(self) -> None:
        # Programming starts at STOP, which a stuck transfer has yet to send.
        self._bus.check()
        await trio.sleep(STORE_ALL_S)
        self._known.programming = False

    async def _protect(self, protect: bool) -> None:
        """Lower WP to protect the chip, or raise it, if a GPIO is wired to it."""
        if wp := self.spec.pins.get("wp"):
            await self._bus.set_line(wp, protect)

    async def _look(self, first: int = 0, count: int = CHANNELS) -> list[int]:
        """Read a run of channels. If that fails, the chip is failing until it answers again."""
        was_answering = not self._unanswered
        try:
            codes = await self._read_and_judge(first, count)
            self._unanswered = None
            return codes
        except Fault as fault:
            self._unanswered, self._heard_s = str(fault), -math.inf
            raise
        finally:
            if self._attached and was_answering == bool(self._unanswered):
                self._bus.wake()

    async def _read_and_judge(self, first: int, count: int) -> list[int]:
        """Read a run of channels from the chip, and take note of any change that no write made."""
        before = self._known.codes
        if count < CHANNELS and not (self._was_silent or self.biases.by_channel):
            expected = before[first : first + count]
            if await self._wire.read_surely(first, count, expected=expected) == expected:
                self._heard_s = trio.current_time()
                return expected
        # Only all of its codes can tell a brown-out from another panel.
        found = await self._wire.read_surely(expected=before)
        if found != before:
            raw = self._without_biases(found)
            await self._judge(before, found)
            await self._note(codes=found, raw=raw)
        self._heard_s, self._unchecked = trio.current_time(), 0
        return found[first : first + count]

    def _without_biases(self, found: list[int]) -> list[int]:
        """The codes in all the registers. After a brown-out, one may only seem to have its bias."""
        has_restarted = found != self._known.codes and tuple(found) in self.memory.power_on_codes
        return found if has_restarted else self._known.without_biases(0, found)

    @property
    def _was_silent(self) -> bool:
        return trio.current_time() - self._heard_s >= SWAP_S

    async def _judge(self, before: Sequence[int], found: Sequence[int]) -> None:
        """Judge any change of codes that no write made.

        A brown-out brings the EEPROM's codes to every channel that was not written afterwards.
        """
        if not differing(before, found):
            return
        seen = self.memory.seen
        telling = [
            n for n in range(CHANNELS) if found[n] != before[n] or not self._unchecked >> n & 1
        ]
        if any(all(found[n] == codes[n] for n in telling) for codes in self.memory.power_on_codes):
            await self.memory.see(seen.browned_out())
        else:
            self.take_token()
            await self.memory.see(seen.doubted(found))

    async def _set(self, first: int, codes: list[int], verify: bool) -> None:
        """Give a run of channels new codes. With `verify`, read them back."""
        known = self._known
        await self._note(
            codes=await self._send(first, self.biases.added(first, codes), verify),
            raw=spliced(known.raw, first, codes),
            wanted=spliced(known.wanted, first, codes),
            unstored=known.unstored | ((1 << len(codes)) - 1) << first,
            sent=None,
            stored=None,
        )
        self.count_writes(differing(known.raw, self._known.raw))

    async def _move_registers(self, registers: list[int]) -> None:
        """Take the biases off the registers, or put them on. The channels' codes stay."""
        if moving := differing(self._known.codes, registers):
            run = registers[moving[0] : moving[-1] + 1]
            await self._note(codes=await self._send(moving[0], run, verify=True), sent=None)

    async def _send(self, first: int, registers: list[int], verify: bool) -> list[int]:
        """Record a run of registers as `sent`, and write it. Returns what all of them then hold."""
        after = spliced(self._known.codes, first, registers)
        self._unchecked |= ((1 << len(registers)) - 1) << first
        await self._note(sent=after)
        await self._wire.write(first, registers)
        if verify:
            found = await self._wire.read_surely(first, len(registers), expected=registers)
            if found != registers:
                raise await self._explain_mismatch(first, found)
        self._heard_s = trio.current_time()
        return after

    async def _explain_mismatch(self, first: int, found: list[int]) -> Fault:
        """The fault for a write that read back as `found`: ignored, or garbled and then undone."""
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
                raw = self._without_biases(held)
                await self._judge(self._known.codes, held)
                await self._note(codes=held, raw=raw, sent=None)
            return fault
        self.count_repair()
        return self._wire.fault(errno.EIO, "the codes read back wrong")

    async def _restore(self) -> None:
        """Send the wanted codes and the control register again."""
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
        channel, code = _probe_move(codes, allowed, channels)
        probed = spliced(codes, channel, [code])
        await self._note(sent=probed)
        await self._write_checked(channel, [code], codes[channel : channel + 1])
        return probed

    async def _roll_back(self, is_mending: bool = False) -> bool:
        """Put back the channels that hold what was sent. Returns whether there were any.

        Other codes belong to a brown-out or to another panel, and are left alone. With
        `is_mending`, the chip may have been out of reach, so they are judged before any is hidden.
        """
        before, sent = self._known.codes, self._known.sent
        assert sent
        found = await self._wire.read_surely(expected=sent)
        back = [n for n in differing(before, found) if sent[n] in (found[n], ANY)]
        if is_mending:
            await self._judge_leftovers(before, sent, found)
        if back:
            span = range(back[0], back[-1] + 1)
            codes = [before[n] if n in back else found[n] for n in span]
            await self._write_checked(span.start, codes, found[span.start : span.stop])
        await self._note(sent=None)
        return bool(back)

    async def _judge_leftovers(self, before: list[int], sent: list[int], found: list[int]) -> None:
        """Judge the changes of codes that an unfinished operation does not explain."""
        if ANY in sent:
            # A recall may not have followed its probe, or may have been undone in part.
            channel, code = _probe_move(before, self.spec.allowed, range(CHANNELS))
            if found == spliced(before, channel, [code]):
                return
            self._unchecked = _EVERY_CHANNEL
        self._unchecked |= sum(1 << n for n in differing(before, found) if found[n] == sent[n])
        unharmed = [found[n] if found[n] == sent[n] else before[n] for n in range(CHANNELS)]
        await self._judge(unharmed, found)

    async def _write_checked(
        self, first: int, codes: list[int], before: list[int] | None = None
    ) -> None:
        """Write a run of channels, and raise unless it reads back.

        If it still reads as it did `before`, the fault says that the chip is protected.
        """
        await self._wire.write(first, codes)
        found = await self._wire.read_surely(first, len(codes), expected=codes)
        if found == before:
            raise self._wire.fault(errno.EROFS, WRITE_PROTECTED)
        if found != codes:
            await self._note(sent=spliced(self._known.codes, first, found))
            raise self._wire.fault(errno.EIO, "the codes read back wrong")

    async def _note(self, biases: Biases | None = None, **changes: Any) -> None:
        """Change what is known, and the `biases`. If that cannot be recorded, nothing changes."""
        before, after = self._known, self._known.changed(changes)
        addendum = [*self.token_words, *(biases or self.biases).words, *after.to_addendum()]
        await self._bus.off_loop(self._record.save, after.to_words(), addendum)
        self._known = after
        if biases:
            self.accept_biases(biases)
        if after.raw is not before.raw:
            self.changed(differing(before.raw, after.raw))
        if after.codes is not before.codes and self.biases.by_channel:
            self.changed([bias_topic(n) for n in differing(before.codes, after.codes)])
        if after.powered_down != before.powered_down:
            self.count_writes()
            self.changed(["powerdown"])


def _probe_move(
    codes: Sequence[int], allowed: Sequence[range], channels: Iterable[int]
) -> tuple[int, int]:
    """The channel and the code of a probe: one LSB on the first of `channels` that has room.

    If none has room within its limits, channel 0 moves towards its own.
    """
    for channel in channels:
        for code in (codes[channel] + 1, codes[channel] - 1):
            if code in allowed[channel]:
                return channel, code
    must_rise = codes[0] <= allowed[0][0] and codes[0] < MAX_CODE
    return 0, codes[0] + (1 if must_rise else -1)
