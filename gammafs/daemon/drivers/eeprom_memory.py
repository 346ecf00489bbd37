"""What the host remembers of an ISL76534, which holds its own stored codes.

The chip may leave with its panel, and has no serial number. Its power-on codes are all that tells
one chip from another, so the host keeps a copy of those. While the chip is found with other ones,
the host's files are taken to be an earlier unit's. The EEPROM is never read just to find out, since
a recall blanks the outputs.
"""

import contextlib
import errno
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from gammafs import notices
from gammafs.board.model import ChipSpec
from gammafs.daemon.drivers.chip import differing
from gammafs.daemon.drivers.isl76534_wire import CHANNELS
from gammafs.daemon.drivers.memory import Codes, Memory, Names
from gammafs.daemon.log import log
from gammafs.daemon.state.stored import StoredCodes
from gammafs.errors import Fault
from gammafs.stored_format import StoredTable

FACTORY_CODES = (0,) * (CHANNELS - 1) + (0x200,)
# In the copy's `info`: the codes of each store that was begun since the last one that ended well.
_UNFINISHED = "UNFINISHED"
# The copy must stay far below the size that a stored file may have.
_MOST_UNFINISHED = 100
SEEN_WORDS = 3 + CHANNELS


@dataclass(frozen=True)
class Seen:
    """What this boot has shown of the EEPROM. It has a live record of its own."""

    # The codes that the chip started with, or that were last stored or recalled.
    codes: Codes | None = None
    # Whether those are known to be in the EEPROM. A bootloader may have written the registers.
    is_sure: bool = False
    is_other_panel: bool = False

    def to_words(self) -> list[int]:
        return [bool(self.codes), self.is_sure, self.is_other_panel, *(self.codes or FACTORY_CODES)]

    @classmethod
    def from_words(cls, words: Sequence[int]) -> "Seen":
        return cls(tuple(words[3:]) if words[0] else None, bool(words[1]), bool(words[2]))


class EepromMemory(Memory):
    def __init__(
        self,
        spec: ChipSpec,
        folder: StoredCodes,
        tell: Callable[[Mapping[str, str | None]], None],
        record: Callable[[Sequence[int]], Awaitable[None]],
    ) -> None:
        """`record` saves `seen` for the next daemon of this boot."""
        super().__init__(spec, folder, tell)
        self.seen = Seen()
        self._record = record
        # Why the host's copy of the last store could not be written.
        self._unnoted: Fault | None = None

    @property
    def is_own(self) -> bool:
        return not self.seen.is_other_panel

    def state(self, held: Sequence[int]) -> str:
        if self.seen.codes == FACTORY_CODES or self._is_torn:
            return "blank"
        if not self.seen.is_sure:
            return "unknown"
        return "stored" if self.seen.codes == tuple(held) else "changed"

    async def _see(self, seen: Seen) -> None:
        self.seen = seen
        self._announce()
        with contextlib.suppress(Fault):  # The chip's own record fails too, and says why.
            await self._record(seen.to_words())

    @property
    def info(self) -> Mapping[str, str]:
        return {key: value for key, value in super().info.items() if key != _UNFINISHED}

    def _tables(self) -> list[Codes]:
        """What this host has put in the EEPROM: the copy's codes, and each unfinished store's."""
        if not (copy := self.stored):
            return []
        unfinished = filter(None, (copy.info or {}).get(_UNFINISHED, "").split(","))
        return [copy.codes, *(tuple(map(int, table.split())) for table in unfinished)]

    def _is_other_panel(self, codes: Codes) -> bool:
        choices = zip(*self._tables(), strict=True)
        return any(code not in known for code, known in zip(codes, choices, strict=False))

    @property
    def _is_torn(self) -> bool:
        """Whether the chip starts with some codes of an unfinished store, and some from before."""
        codes, tables = self.seen.codes, self._tables()
        return bool(
            codes and tables[1:] and codes not in tables and not self._is_other_panel(codes)
        )

    async def started_with(self, found: Sequence[int]) -> None:
        """The chip holds codes that this host has not written since it booted."""
        codes, copy = tuple(found), self.stored
        if copy and codes == copy.codes:
            await self._see(Seen(codes, is_sure=copy.info is not None))
        elif copy and any(preset.codes == codes for preset in self._presets.values()):
            # The chip kept its power, and so its preset, while the host rebooted.
            await self._see(Seen(copy.codes))
        else:
            await self._see(Seen(codes, is_other_panel=self._is_other_panel(codes)))

    async def changed_by_itself(self, before: Sequence[int], after: Sequence[int]) -> None:
        """A brown-out brings back the EEPROM's codes, and an upset hits one register."""
        changed, eeprom = differing(before, after), self.seen.codes
        if eeprom and all(after[channel] == eeprom[channel] for channel in changed):
            return
        if len(changed) > 1:
            await self.started_with(after)
            if not self.is_own:
                log.warning("%s: %s", self._spec.label, self._other_panel())

    async def recalled(self, found: Sequence[int]) -> None:
        codes = tuple(found)
        if not (self.seen.is_sure and self.seen.codes == codes):
            await self._see(Seen(codes, True, self._is_other_panel(codes)))

    async def intend(self, codes: Sequence[int]) -> None:
        """Note what a store is for, so that the chip is still known if a power cut ends it."""
        async with self._changing:
            if (copy := self.stored) and self.is_own and tuple(codes) not in self._tables():
                tables = [*self._tables()[1:], codes][-_MOST_UNFINISHED:]
                text = ",".join(" ".join(map(str, table)) for table in tables)
                info = {**(copy.info or {}), _UNFINISHED: text}
                with contextlib.suppress(Fault):
                    await self._save(replace(copy, info=info))

    async def programming(self) -> None:
        """Until the store has ended well, the EEPROM may hold anything."""
        await self._see(Seen(is_other_panel=self.seen.is_other_panel))

    async def store(self, codes: Sequence[int], names: Names) -> None:
        """The chip has stored them, so a state folder that takes no copy fails nothing."""
        # A new chip that is given the earlier one's codes carries on as that unit.
        is_restored = self.stored is not None and self.stored.codes == tuple(codes)
        await self._see(Seen(tuple(codes), True, not (self.is_own or is_restored)))
        async with self._changing:
            is_noted = not self._unnoted and self._tables() == [tuple(codes)]
            if self.is_own and is_noted and self.is_stored(codes, names):
                return
            table, had_copy = self._table(codes, names), self.stored is not None
            try:
                await self._begin_anew()
                self._unnoted = None
                await self._save(table)
                await self._see(replace(self.seen, is_other_panel=False))
            except Fault as fault:
                log.warning("%s: %s: %s", self._spec.label, notices.NO_COPY, fault)
                self._unnoted = fault if had_copy or names else None
                if self.is_own:
                    self.stored = table
                self._announce()

    async def _begin_anew(self) -> None:
        """Before this unit's first file is written, an earlier unit's presets are set aside."""
        if not self.is_own and (self._presets or self._unusable):
            kept = await self._folder.retire(self._spec.label)
            self.stored, self._presets, self._unusable = None, {}, {}
            self._announce(f"the earlier unit's presets were moved to {kept}")

    async def _before_preset(self) -> None:
        """A preset needs a copy of the power-on codes beside it, to tell whose it is."""
        if self.is_own and (self.stored or not self.seen.codes):
            return
        if not self.is_own and self.state(()) == "unknown":
            raise Fault(errno.EBUSY, notices.RECALL_FIRST)
        assert self.seen.codes
        await self._begin_anew()
        await self._save(StoredTable(self._spec.part.name, self.seen.codes))
        await self._see(replace(self.seen, is_other_panel=False))

    def _other_panel(self) -> str:
        withheld = f", so {notices.WITHHELD}" * bool(self._presets or self._unusable)
        return f"{notices.OTHER_PANEL}: it started with other codes than this host knows{withheld}"

    def _notices(self) -> dict[str, str | None]:
        unnoted = f"{notices.NO_COPY}: {self._unnoted}" if self._unnoted else None
        other = None if self.is_own else self._other_panel()
        torn = "its last store was cut short; store it again" if self._is_torn else None
        return {"panel": other, "copy": unnoted, "torn": torn, **super()._notices()}
