"""The ISL76534's sequences. Datasheet FN8866.

Two things shape them. With WP low the chip ACKs every write and ignores it, so only a changed
value that reads back proves anything. And the chip outlives the daemon, so what an operation is
about to do is recorded first: whoever comes next can undo what was left unfinished.
"""

import contextlib
import errno
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import TYPE_CHECKING

import trio

from gammafs.board.model import ChipSpec
from gammafs.bus.lane import Turn
from gammafs.drivers.chip import Chip, differing, overwrite
from gammafs.drivers.isl76534_state import ANY, RECORD_WORDS, Knowledge
from gammafs.drivers.isl76534_wire import CHANNELS, MAX_CODE, STORE_ALL_S, Wire
from gammafs.errors import Fault

if TYPE_CHECKING:
    from gammafs.drivers.i2c_bus import I2cBus

_PROTECTED = "the chip ignores writes: WP is low or floating"


class Isl76534(Chip):
    eeprom_backend = "chip"
    can_power_down = True
    powerdown_mode = "three_state"  # "UVLO and Output Enable": disabled is high impedance

    def __init__(self, spec: ChipSpec, bus: "I2cBus") -> None:
        super().__init__(spec)
        self.trouble: str | None = None
        self._bus = bus
        self._wire = Wire(bus, spec.address)
        self._turn = Turn(spec.label)
        self._record = bus.host.live.open(spec.label, spec.part.name, RECORD_WORDS)
        self._known = Knowledge([0] * CHANNELS, [0] * CHANNELS, initial_due=True)
        # Reads are answered from `codes` while the chip cannot be asked.
        self._busy = False

    @classmethod
    async def attach(cls, spec: ChipSpec, bus: "I2cBus") -> "Isl76534":
        chip = cls(spec, bus)
        try:
            await chip._resume()
        except BaseException:
            chip._record.close()
            raise
        return chip

    async def _resume(self) -> None:
        if words := self._record.load():
            self._known = Knowledge.from_words(words)
            # A chip that lost power meanwhile is on again, and only a write can settle that.
            self._known.control_in_doubt |= self._known.powered_down
        known = self._known
        with self._despite_protection("rollback"):
            await self._settle()
        self._see(0, await self._wire.read())
        if known.initial_due:
            known.wanted = list(known.codes)
            if self.spec.initial is not None or self.spec.initial_vcom is not None:
                with self._despite_protection("initial codes"):
                    await self.write(0, self.spec.with_initial(known.codes))
            known.initial_due = False
        self._save()

    @contextlib.contextmanager
    def _despite_protection(self, what: str) -> Iterator[None]:
        try:
            yield
        except Fault as fault:
            if fault.errno != errno.EROFS:
                raise
            self.notices[what] = f"{what} not applied: {_PROTECTED}"

    async def close(self) -> None:
        self.removed = True
        await self._turn.drain()
        self._record.close()

    @property
    def last_codes(self) -> Sequence[int]:
        return self._known.codes

    @property
    def powered_down(self) -> bool:
        return self._known.powered_down

    async def read(self, first: int, count: int) -> Sequence[int]:
        if self._busy:
            return self._known.codes[first : first + count]
        async with self._turn:
            self.check_present()
            try:
                await self._settle()
            except Fault as fault:
                if fault.errno != errno.EROFS:
                    raise
                # WP fell before a failed write was undone: show the truth, keep the way back.
                return await self._wire.read(first, count)
            codes = await self._wire.read(first, count)
            if self._see(first, codes):
                self._save()
            return codes

    async def write(self, first: int, codes: Sequence[int]) -> None:
        async with self._operation():
            await self._set(first, list(codes))

    async def resync(self) -> None:
        async with self._operation():
            await self._restore()

    async def set_powerdown(self, down: bool) -> None:
        known = self._known
        async with self._operation():
            await self._nudge()
            known.control_in_doubt = True
            self._save()
            await self._wire.enable_outputs(not down)
            await self._roll_back()
            changed = known.powered_down != down
            known.powered_down, known.control_in_doubt = down, False
            self._save()
            self.changed(["powerdown"] * changed)

    async def store(self) -> None:
        known = self._known
        async with self._operation():
            self._busy = True
            await self._nudge()
            present = list(known.codes)
            lost = [n for n in differing(known.wanted, present) if known.unstored >> n & 1]
            if lost:
                raise self._wire.fault(
                    errno.EIO,
                    f"{self.spec.part.channel_labels[lost[0]]} no longer holds the code written "
                    "(a brown-out, or another panel); write it again, resync or recall first",
                )
            if present == known.stored:
                await self._roll_back()
                return
            known.stored, known.programming = None, True
            self._save()
            # The burst also takes the nudge back, so reading `present` proves that it landed.
            await self._wire.program(present)
            await self._outwait_programming()
            if await self._wire.read(busy=True) != present:
                raise self._wire.fault(errno.EIO, "the codes read back wrong after programming")
            known.sent, known.unstored = None, 0
            known.wanted, known.stored = present, list(present)
            self._save()
            self.count_store()

    async def recall(self) -> None:
        known = self._known
        async with self._operation():
            if known.powered_down:
                raise Fault(errno.EBUSY, "cannot recall while powered down")
            self._busy = True
            # A recall's NACK looks like a bus error, so the nudge stays in place as a witness:
            # a recall that happened wipes it out.
            nudged = await self._nudge()
            known.sent = [ANY] * CHANNELS
            self._save()
            codes = await self._wire.recall()
            if codes == nudged:
                # Either nothing happened, or the EEPROM holds just that. Ask from the other side.
                await self._write_checked(0, known.codes)
                if await self._wire.recall() != nudged:
                    raise self._wire.fault(errno.EIO, "the chip did not recall")
            self._see(0, codes)
            known.wanted, known.sent, known.unstored = codes, None, 0
            self._save()

    async def tend(self, refresh: bool) -> None:
        if not (refresh or self.trouble):
            return
        try:
            async with self._turn:
                await self._settle()
                if refresh:
                    self._see(0, await self._wire.read())
            upset = self._known.codes != self._known.wanted
            if refresh and (upset or self._known.powered_down):
                async with self._operation():
                    if upset:
                        await self._restore()
                        self.count_repair()
                    else:
                        await self._wire.enable_outputs(not self._known.powered_down)
            if refresh:
                self.notices.pop("refresh", None)
        except Fault as fault:
            if refresh:
                self.notices["refresh"] = f"the last refresh failed: {fault}"

    @contextlib.asynccontextmanager
    async def _operation(self) -> AsyncIterator[None]:
        """Hold the chip with WP raised. What the body leaves unfinished is undone."""
        async with self._turn:
            self.check_present()
            self._bus.lane.check()
            await self._settle()
            try:
                await self._protect(False)
                yield
            finally:
                with contextlib.suppress(Fault):
                    await self._settle()
                self._busy = False

    async def _settle(self) -> None:
        """Finish or undo what an earlier operation left, here or in an earlier daemon."""
        known = self._known
        try:
            if known.programming:
                await self._outwait_programming()
            try:
                if known.sent or known.control_in_doubt:
                    self._bus.lane.check()
                    self._bus.counters.retries += self.trouble is not None
                    await self._protect(False)
                    if known.sent and await self._roll_back():
                        known.stored = None
                        self.count_repair()
                    if known.control_in_doubt:
                        await self._wire.enable_outputs(not known.powered_down)
                        known.control_in_doubt = False
                    self._save()
            finally:
                await self._protect(True)
        except Fault as fault:
            if self.trouble is None and self.spec.label in self._bus.chips:
                self._bus.wake()
            self.trouble = str(fault)
            raise
        self.trouble = None

    async def _outwait_programming(self) -> None:
        # Programming starts at STOP, which a stuck transfer has yet to send.
        self._bus.lane.check()
        await trio.sleep(STORE_ALL_S)
        self._known.programming = False

    async def _protect(self, protect: bool) -> None:
        wp = self.spec.pins.get("wp")
        if wp and self._bus.level(wp) != protect:
            async with self._bus.lane.turn:
                await self._bus.drive(wp, protect)

    async def _set(self, first: int, codes: list[int]) -> None:
        known, end = self._known, first + len(codes)
        self._announce(first, codes)
        await self._wire.write(first, codes)
        if self.spec.verify and (found := await self._wire.read(first, len(codes))) != codes:
            if found == known.codes[first:end]:
                raise self._wire.fault(errno.EROFS, _PROTECTED)
            self._announce(first, found)
            try:
                await self._roll_back()
            except Fault as fault:
                if fault.errno == errno.EROFS:
                    # Not a garbled write after all, but a protected chip that we knew wrongly.
                    self._see(first, found)
                    known.sent = None
                    self._save()
                raise
            self.count_repair()
            raise self._wire.fault(errno.EIO, "the codes read back wrong")
        self._see(first, codes)
        known.wanted[first:end] = codes
        known.unstored |= (1 << end) - (1 << first)
        known.sent = known.stored = None
        self._save()

    async def _restore(self) -> None:
        await self._set(0, list(self._known.wanted))
        await self._wire.enable_outputs(not self._known.powered_down)

    async def _nudge(self) -> list[int]:
        """Prove that writes land by moving one channel one LSB. Returns what the chip now holds."""
        self._see(0, await self._wire.read())
        channel, code = self._choose_nudge()
        nudged = self._announce(channel, [code])
        await self._write_checked(channel, [code], self._known.codes[channel : channel + 1])
        return nudged

    def _choose_nudge(self) -> tuple[int, int]:
        codes = self._known.codes
        for channel, allowed in enumerate(self.spec.allowed):
            for code in (codes[channel] + 1, codes[channel] - 1):
                if code in allowed:
                    return channel, code
        towards = 1 if codes[0] <= self.spec.allowed[0][0] and codes[0] < MAX_CODE else -1
        return 0, codes[0] + towards

    def _announce(self, first: int, codes: Sequence[int]) -> list[int]:
        sent = self._known.sent = list(self._known.codes)
        sent[first : first + len(codes)] = codes
        self._save()
        return sent

    async def _roll_back(self) -> bool:
        """Put back the channels that hold what was sent. Any others belong to another panel."""
        known = self._known
        assert known.sent
        found = await self._wire.read()
        back = [n for n in differing(known.codes, found) if known.sent[n] in (found[n], ANY)]
        if back:
            span = range(back[0], back[-1] + 1)
            codes = [known.codes[n] if n in back else found[n] for n in span]
            await self._write_checked(span.start, codes, found[span.start : span.stop])
        known.sent = None
        self._save()
        return bool(back)

    async def _write_checked(
        self, first: int, codes: list[int], before: list[int] | None = None
    ) -> None:
        await self._wire.write(first, codes)
        found = await self._wire.read(first, len(codes))
        if found == before:
            raise self._wire.fault(errno.EROFS, _PROTECTED)
        if found != codes:
            self._announce(first, found)
            raise self._wire.fault(errno.EIO, "the codes read back wrong")

    def _see(self, first: int, codes: Sequence[int]) -> bool:
        changed = overwrite(self._known.codes, first, codes)
        self.changed(changed)
        return bool(changed)

    def _save(self) -> None:
        self._record.save(self._known.to_words())
