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
from gammafs.daemon.drivers import notice_texts
from gammafs.daemon.drivers.chip import differing
from gammafs.daemon.drivers.isl76534_wire import CHANNELS
from gammafs.daemon.drivers.memory import Memory
from gammafs.daemon.drivers.notice_texts import NoticeTexts
from gammafs.daemon.drivers.stored_file import Codes, Names
from gammafs.daemon.log import log
from gammafs.daemon.state.stored import StoredCodes
from gammafs.errors import Fault
from gammafs.stored_format import StoredTable

FACTORY_CODES = (0,) * (CHANNELS - 1) + (0x200,)
# In the copy's `info`: the codes of each store that was begun since the last one that ended well.
_UNFINISHED = "UNFINISHED"
# The copy must stay far below the size that a stored file may have.
_MOST_UNFINISHED = 100
# The size of a `Seen` in its live record: three flags, and then the codes.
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
        has_codes, is_sure, is_other_panel, *codes = words
        return cls(tuple(codes) if has_codes else None, bool(is_sure), bool(is_other_panel))


class EepromMemory(Memory):
    """The memory of a chip with an EEPROM. The host's file of stored codes is only a *copy*."""

    def __init__(
        self,
        spec: ChipSpec,
        folder: StoredCodes,
        on_change: Callable[[NoticeTexts], None],
        save_seen: Callable[[Sequence[int]], Awaitable[None]],
    ) -> None:
        """`save_seen` records the words of `seen` for the next daemon of this boot."""
        super().__init__(spec, folder, on_change)
        self.seen = Seen()
        self._folder = folder
        self._save_seen = save_seen
        # Why the host's copy of the last store could not be written.
        self._copy_fault: Fault | None = None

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
        """Replace `seen`, announce that, and record it."""
        self.seen = seen
        self._announce()
        with contextlib.suppress(Fault):  # The chip's own record fails too, and says why.
            await self._save_seen(seen.to_words())

    @property
    def info(self) -> Mapping[str, str]:
        return {key: value for key, value in super().info.items() if key != _UNFINISHED}

    def _known_tables(self) -> list[Codes]:
        """What this host has put in the EEPROM: the copy's codes, and each unfinished store's."""
        if not (copy := self.stored):
            return []
        unfinished = filter(None, (copy.info or {}).get(_UNFINISHED, "").split(","))
        return [copy.codes, *(tuple(map(int, table.split())) for table in unfinished)]

    def _is_other_panel(self, codes: Codes) -> bool:
        """Whether some channel has a code that it has in none of the known tables, if any."""
        by_channel = zip(*self._known_tables(), strict=True)
        return any(code not in known for code, known in zip(codes, by_channel, strict=False))

    @property
    def _is_torn(self) -> bool:
        """Whether the chip starts with some codes of an unfinished store, and some from before."""
        codes, tables = self.seen.codes, self._known_tables()
        has_unfinished = len(tables) > 1
        if not (codes and has_unfinished):
            return False
        return codes not in tables and not self._is_other_panel(codes)

    async def started_with(self, held: Sequence[int]) -> None:
        """Judge whose the chip is, from codes that this host has not written since it booted."""
        codes, copy = tuple(held), self.stored
        if copy and codes == copy.codes:
            await self._see(Seen(codes, is_sure=copy.info is not None))
        elif copy and any(preset.codes == codes for preset in self._presets.usable.values()):
            # The chip kept its power, and so its preset, while the host rebooted.
            await self._see(Seen(copy.codes))
        else:
            await self._see(Seen(codes, is_other_panel=self._is_other_panel(codes)))

    async def changed_by_itself(self, before: Sequence[int], after: Sequence[int]) -> None:
        """Judge a change of codes that no write made.

        A brown-out brings back the EEPROM's codes, and an upset hits one register. After any other
        change, the chip is judged as if it had just started.
        """
        changed, eeprom = differing(before, after), self.seen.codes
        if eeprom and all(after[channel] == eeprom[channel] for channel in changed):
            return
        if len(changed) > 1:
            await self.started_with(after)
            if not self.is_own:
                text = notice_texts.other_panel(has_presets=not self._presets.is_empty)
                log.warning("%s: %s", self._spec.label, text)

    async def recalled(self, held: Sequence[int]) -> None:
        """Note the codes that a recall brought, which are surely the EEPROM's."""
        codes = tuple(held)
        if not (self.seen.is_sure and self.seen.codes == codes):
            await self._see(Seen(codes, is_sure=True, is_other_panel=self._is_other_panel(codes)))

    async def intend(self, codes: Sequence[int]) -> None:
        """Note a store's codes beforehand, so that the chip is still known if power fails in it."""
        async with self._changing:
            if (copy := self.stored) and self.is_own and tuple(codes) not in self._known_tables():
                tables = [*self._known_tables()[1:], codes][-_MOST_UNFINISHED:]
                text = ",".join(" ".join(map(str, table)) for table in tables)
                info = {**(copy.info or {}), _UNFINISHED: text}
                with contextlib.suppress(Fault):
                    await self._save(replace(copy, info=info))

    async def programming(self) -> None:
        """Forget the EEPROM's codes: until the store has ended well, it may hold anything."""
        await self._see(Seen(is_other_panel=self.seen.is_other_panel))

    async def store(self, codes: Sequence[int], names: Names) -> None:
        """Write the host's copy of codes that the chip has just stored.

        The chip has them already, so a state folder that takes no copy gives only a notice.
        """
        # A new chip that is given the earlier one's codes carries on as that unit.
        is_restored = self.stored is not None and self.stored.codes == tuple(codes)
        is_other_panel = not (self.is_own or is_restored)
        await self._see(Seen(tuple(codes), is_sure=True, is_other_panel=is_other_panel))
        async with self._changing:
            is_noted = not self._copy_fault and self._known_tables() == [tuple(codes)]
            if self.is_own and is_noted and self.is_stored(codes, names):
                return
            table, had_copy = self._table(codes, names), self.stored is not None
            try:
                await self._begin_anew()
                self._copy_fault = None
                await self._save(table)
                await self._see(replace(self.seen, is_other_panel=False))
            except Fault as fault:
                log.warning("%s: %s", self._spec.label, notice_texts.no_copy(fault))
                self._copy_fault = fault if had_copy or names else None
                if self.is_own:
                    self._file.table = table
                self._announce()

    async def _begin_anew(self) -> None:
        """Set an earlier unit's presets aside, before this unit's first file is written."""
        if not self.is_own and not self._presets.is_empty:
            moved_to = await self._folder.retire(self._spec.label)
            self._file.table = None
            self._presets.forget_all()
            self._announce(notice_texts.earlier_presets_moved(moved_to))

    async def _before_preset(self) -> None:
        """Keep a copy of the power-on codes beside the presets, to tell whose they are."""
        if self.is_own and (self.stored or not self.seen.codes):
            return
        if not self.is_own and self.state(()) == "unknown":
            raise Fault(errno.EBUSY, notices.RECALL_FIRST)
        assert self.seen.codes
        await self._begin_anew()
        await self._save(StoredTable(self._spec.part.name, self.seen.codes))
        await self._see(replace(self.seen, is_other_panel=False))

    def _notices(self) -> dict[str, str | None]:
        has_presets = not self._presets.is_empty
        texts = notice_texts.of_eeprom(self.is_own, has_presets, self._copy_fault, self._is_torn)
        return {**texts, **super()._notices()}
