"""What the host remembers of an ISL76534, which holds its own stored codes.

The host's file of stored codes is only a *copy*, by which the chip is recognised. The table in
`isl76534_identity.py` says whose chip that makes it, and this module keeps the files in step.
"""

import contextlib
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace

from gammafs.board.model import ChipSpec
from gammafs.daemon.drivers import notice_texts
from gammafs.daemon.drivers.isl76534_identity import FACTORY_CODES, Basis, Owner, Seen
from gammafs.daemon.drivers.memory import Memory, save_together
from gammafs.daemon.drivers.notice_texts import NoticeTexts
from gammafs.daemon.drivers.store_info import Names, is_another_unit, names_after
from gammafs.daemon.log import log
from gammafs.daemon.state.stored import StoredCodes
from gammafs.errors import Fault
from gammafs.notices import Health
from gammafs.stored_format import NAME_KEYS, REFERENCE_KEYS, Codes, Notes, StoredTable

# The copy must stay far below the size that a stored file may have.
_MOST_UNFINISHED = 100


def _finished(copy: StoredTable, codes: Codes) -> StoredTable:
    """The copy as it is to be once the EEPROM has been seen to hold these codes."""
    if copy.codes != codes:  # The time is that of another store.
        copy = replace(copy, codes=codes, info=copy.some_info((*REFERENCE_KEYS, *NAME_KEYS)))
    return copy.noting(begun=(), is_imitated=False)


class EepromMemory(Memory):
    """The memory of a chip with an EEPROM. It can be stored even if no file can be written."""

    def __init__(
        self,
        spec: ChipSpec,
        folder: StoredCodes,
        on_change: Callable[[NoticeTexts], None],
        save_seen: Callable[[Sequence[int], Sequence[int]], Awaitable[None]],
    ) -> None:
        """`save_seen` records the words and the addendum of `seen` for the next daemon."""
        super().__init__(spec, folder, on_change)
        self.seen = Seen()
        self._save_seen = save_seen
        # Why the host's copy of the last store could not be written.
        self._copy_fault: Fault | None = None
        # Whether the chip's EEPROM is known, and is not the one that the files are for.
        self.is_stranger = False

    async def see(self, seen: Seen) -> None:
        """Replace `seen`, announce that, and record it."""
        self.seen = seen
        self.announce()
        with contextlib.suppress(Fault):  # The chip's own record fails too, and says why.
            await self._save_seen(*seen.to_words(self._is_sure, self.is_own))

    @property
    def owner(self) -> Owner:
        return self.seen.owner(self.files)

    @property
    def is_own(self) -> bool:
        return self.owner is Owner.OWN

    @property
    def is_torn(self) -> bool:
        return super().is_torn or self.seen.is_cut_short or self.seen.is_torn(self.files.table)

    @property
    def _is_sure(self) -> bool:
        """Whether the EEPROM is known to hold `seen.codes`."""
        seen, copy = self.seen, self.files.table
        if seen.basis is not Basis.STARTED or not copy or copy.info is None:
            return seen.basis is Basis.SEEN
        # The registers outlast a reboot of the host, so the copy must not have missed a store.
        is_current = self.files.takes_stores and not (copy.notes.begun or copy.notes.is_imitated)
        return copy.codes == seen.codes and is_current

    def state(self, held: Sequence[int]) -> str:
        seen = self.seen
        if self.is_torn:
            return "unknown" if self.is_storing else "blank"
        if seen.codes == FACTORY_CODES and seen.basis is not Basis.PROGRAMMED:
            return "blank"
        if not self._is_sure:
            return "unknown"
        return "stored" if seen.codes == tuple(held) else "changed"

    def lacks(self) -> list[Health]:
        seen, copy, owner = self.seen, self.files.table, self.owner
        if self.is_torn:
            return [Health.UNKNOWN if self.is_storing else Health.TORN]
        other = [Health.OTHER_PANEL] if owner is Owner.OTHER else []
        if seen.codes == FACTORY_CODES and seen.basis is not Basis.PROGRAMMED:
            return [Health.BLANK, *other]
        if other or seen.basis is Basis.SEEN:
            return other
        # A chip that started with one of this unit's tables is taken at the copy's word.
        is_noted = copy and copy.info is not None and copy.codes != FACTORY_CODES
        is_whole = copy and not copy.notes.begun
        is_known = seen.basis is Basis.STARTED and owner is Owner.OWN
        return [] if is_known and is_noted and is_whole else [Health.UNKNOWN]

    def modes(self) -> dict[str, StoredTable]:
        modes, seen, copy = super().modes(), self.seen, self.files.table
        if seen.basis is Basis.SEEN and not (copy and copy.codes == seen.codes):
            modes[""] = _finished(copy or self._bare_copy(), seen.codes)
        return modes

    @property
    def power_on_codes(self) -> list[Codes]:
        """The tables that a brown-out may bring, for all that is known."""
        seen, copy = self.seen, self.files.table
        if copy and seen.basis is Basis.PROGRAMMED:
            return [seen.codes, *copy.notes.begun]
        # A chip that started with a preset's codes has kept them through a reboot of the host.
        is_in_preset = seen.basis is Basis.STARTED and self.is_own
        return [seen.codes, copy.codes] if copy and is_in_preset else [seen.codes]

    async def follow(self) -> None:
        """Read the files again, and bring a copy that has missed a store up to date."""
        await super().follow()
        async with self.lock:
            copy, seen = self.files.table, self.seen
            is_behind = copy != _finished(copy, seen.codes) if copy else self.presets
            if is_behind and seen.basis is Basis.SEEN and self.is_own and not self.is_torn:
                with contextlib.suppress(Fault):
                    await self._file_as_seen(copy)

    async def note_imitation(self, held: Sequence[int]) -> None:
        """Note in the copy if a stranger now holds codes that would pass for this unit's."""
        if self.lock.locked() or not (copy := self.files.table) or copy.notes.is_imitated:
            return
        if Seen.of_new_chip(Basis.SEEN, held).owner(self.files) is Owner.OWN:
            async with self.lock:
                with contextlib.suppress(Fault):
                    await save_together({self: copy.noting(is_imitated=True)})

    async def adopt(self, was_own: bool) -> None:
        """Make the files this chip's. Its EEPROM has been seen.

        A chip that `was_own` already gets what its first store set aside instead, unless that
        belongs to another serial number.
        """
        async with self.lock:
            await self.load()
            self.check_unlocked()
            copy = self.files.table
            if copy and was_own and not is_another_unit(self.info, copy.notes.earlier_names):
                notes = copy.notes
                if notes.earlier_presets:
                    await self.folder.bring_presets_back(self.spec.label, notes.earlier_presets)
                    self.tell_of_move(None)
                info = {**notes.earlier_names, **(copy.info or {})}
                copy = replace(copy, info=info).noting(earlier_names={}, earlier_presets="")
            await self._file_as_seen(copy)

    async def _file_as_seen(self, copy: StoredTable | None) -> None:
        """Write a copy of the EEPROM's codes, with what `copy` says of the unit."""
        copy = _finished(copy or self._bare_copy(), self.seen.codes)
        await self._save_as_own(copy.noting(is_torn=self.is_torn))

    async def _save_as_own(self, copy: StoredTable) -> None:
        try:
            await save_together({self: copy})
        finally:
            if self.files.table and self.files.table.codes == copy.codes:
                self._copy_fault = None
                await self.see(self.seen.noted())

    def _bare_copy(self) -> StoredTable:
        return StoredTable(self.spec.part.name, self.seen.codes)

    def needs_proof(self, names: Names, of_preset: bool) -> bool:
        copy, seen = self.files.table, self.seen
        is_unseen = seen.basis in (Basis.STARTED, Basis.DOUBTED) and seen.codes != FACTORY_CODES
        if of_preset and is_unseen and not (copy and self.is_own):
            return True  # A preset is filed under the EEPROM's codes.
        inherits_names = names_after(names, (copy and copy.info) or {}) != names
        return self.owner is Owner.IN_DOUBT and bool(self.files.presets or inherits_names)

    async def own_table(self, names: Names, given: Codes | None) -> StoredTable:
        """The copy, or for another unit's chip a new one. That unit's presets are set aside."""
        copy = self.files.table
        if self.is_own:
            # Only its serial number can tell one blank chip from the next.
            infos = [preset.info or {} for preset in self.all_presets.usable.values()]
            is_blank = self.seen.codes == FACTORY_CODES
            is_own = not (is_blank and any(is_another_unit(names, info) for info in infos))
        else:
            # A new chip that a user has given the earlier one's codes carries on as that unit.
            is_own = bool(
                copy and copy.codes == given and not is_another_unit(names, copy.info or {})
            )
        if is_own:
            return copy or self._bare_copy()
        notes = Notes(earlier_names=copy.some_info(NAME_KEYS) if copy else {}, is_torn=self.is_torn)
        anew = replace(self._bare_copy(), notes=notes)
        if self.files.presets:
            kept = await self.folder.set_presets_aside(self.spec.label, copy)
            self.tell_of_move(notice_texts.earlier_presets_moved(kept))
            anew = anew.noting(earlier_presets=kept.name)
            await self._save_as_own(anew)
        return anew

    def new_table(self, codes: Codes, names: Names, earlier: StoredTable | None) -> StoredTable:
        notes = replace(
            earlier.notes if earlier else Notes(), begun=(), is_torn=False, is_imitated=False
        )
        return replace(super().new_table(codes, names, earlier), notes=notes)

    def unfinished(self, earlier: StoredTable | None, new: StoredTable) -> StoredTable:
        copy = earlier or self._bare_copy()
        begun = (*copy.notes.begun, new.codes)[-_MOST_UNFINISHED:]
        return copy.noting(begun=begun, is_torn=copy.notes.is_torn or self.seen.is_cut_short)

    async def set_cut_short(self, is_cut_short: bool) -> bool:
        before = self.seen.is_cut_short
        await self.see(replace(self.seen, is_cut_short=is_cut_short))
        return before

    async def finish(self, fault: Fault | None) -> None:
        self._copy_fault = fault
        if fault:
            log.warning("%s: %s", self.spec.label, notice_texts.no_copy(fault))
        seen = replace(self.seen, is_cut_short=False)
        await self.see(seen if fault else seen.noted())

    async def before_preset(self, earlier: StoredTable | None) -> None:
        if earlier and not (self.is_own and earlier == self.files.table):
            if self.seen.basis is Basis.DOUBTED:  # It is blank, and there is nothing to lose.
                await self.see(Seen.of_new_chip(Basis.STARTED, self.seen.codes))
            await self._save_as_own(earlier)

    def announce(self) -> None:
        is_blank = self.seen.codes == FACTORY_CODES
        self.is_stranger = self.owner is Owner.OTHER or (is_blank and not self.is_own)
        super().announce()

    def _own_notices(self) -> NoticeTexts:
        has_presets = bool(self.files.presets)
        return notice_texts.of_eeprom(self.owner, has_presets, self._copy_fault)
