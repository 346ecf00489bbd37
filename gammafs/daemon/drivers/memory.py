"""What the host remembers of one chip's unit: its stored codes and its presets.

`Memory` keeps what the state folder held when it was last read, so a switch waits for no disk. The
folder is read again around each change, and before anything is said to be stored. `storing.py` has
the steps of a store, and `notice_texts.py` the words for `status`.
"""

import errno
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import trio

from gammafs.board.model import ChipSpec
from gammafs.daemon.drivers import notice_texts
from gammafs.daemon.drivers.notice_texts import NoticeTexts
from gammafs.daemon.drivers.presets import Presets
from gammafs.daemon.drivers.store_info import (
    Names,
    described_references,
    is_another_unit,
    names_after,
    table_to_store,
)
from gammafs.daemon.log import log
from gammafs.daemon.state.stored import ChipFiles, Slot, StoredCodes
from gammafs.errors import Fault
from gammafs.notices import LOCKED, WORDS, Health, Notice
from gammafs.stored_format import NAME_KEYS, REFERENCE_KEYS, Codes, StoredTable
from gammafs.text import quote


class Memory:
    """The memory of a chip whose stored codes are a file on the host."""

    def __init__(
        self, spec: ChipSpec, folder: StoredCodes, on_change: Callable[[NoticeTexts], None]
    ) -> None:
        """`on_change` is called after every change, with the chip's notices."""
        self.spec = spec
        self.folder = folder
        self.files = ChipFiles()
        self.all_presets = Presets(spec, {})
        # The numbers of the stores that wrote these files together with other chips'.
        self.shared_stores: frozenset[str] = frozenset()
        # Of presets with the same codes, this one is shown.
        self.last_preset = ""
        # Held while the files are read or changed.
        self.lock = trio.Lock()
        # The notes of a store that is still going on do not mean that it was cut short.
        self.is_storing = False
        self._on_change = on_change

    async def load(self, syncing: bool = False) -> bool:
        """Read the files, under `lock`. Returns whether they have changed, and never raises."""
        try:
            files = await self.folder.load(self.spec.label, self.spec.part, syncing)
        except Fault as fault:
            files = replace(self.files, doubt=str(fault))
        if files == self.files:
            return False
        self.files, self.all_presets = files, Presets(self.spec, files.presets)
        tables = [files.table, *self.all_presets.usable.values()]
        self.shared_stores = frozenset(table.notes.store for table in tables if table) - {""}
        return True

    async def follow(self) -> None:
        """Read the files again, since anything may have happened to the folder."""
        async with self.lock:
            await self.load()
            self.announce()

    async def confirm(self) -> None:
        """Read the files again before `state` is told, unless that is being done already."""
        if not self.lock.locked():
            async with self.lock:
                if await self.load(syncing=True):
                    self.announce()

    @property
    def is_own(self) -> bool:
        """Whether the files are known to be those of the unit that the chip is in."""
        return True

    @property
    def info(self) -> Mapping[str, str]:
        """The keys and values of `eeprom_info`."""
        table = self.files.table
        return table.info if table and table.info and self.is_own else {}

    @property
    def is_torn(self) -> bool:
        """Whether a store of this chip, alone or with others, was cut short."""
        return bool(self.files.table and self.files.table.notes.is_torn)

    def state(self, held: Sequence[int]) -> str:
        """The value of `eeprom_state`, for a chip that holds these codes."""
        files = self.files
        if files.doubt or (self.is_storing and self.is_torn):
            return "unknown"
        if not files.table or files.is_doomed or self.is_torn:
            return "blank"
        return "stored" if files.table.codes == tuple(held) else "changed"

    def lacks(self) -> list[Health]:
        """Why there are no stored codes of this unit to compare a picture with, if there are none.

        Unlike `state`, this does not ask whether they will outlast a power cut.
        """
        if self.files.doubt or (self.is_storing and self.is_torn):
            return [Health.UNKNOWN]
        if self.is_torn:
            return [Health.TORN]
        return [] if self.files.table else [Health.BLANK]

    def modes(self) -> dict[str, StoredTable]:
        """This unit's tables: its presets by their names in lower case, and its stored codes as "".

        A preset that was kept under another serial number is left out.
        """
        modes = {
            name.lower(): table
            for name, table in self.all_presets.usable.items()
            if not is_another_unit(table.info or {}, self.info)
        }
        return modes | ({"": self.files.table} if self.files.table else {})

    @property
    def is_from_other_board(self) -> bool:
        """Whether the stored codes are one unit's own, and were stored on another main board."""
        table, board = self.files.table, self.folder.board
        return bool(
            table and board and table.notes.board not in ("", board) and "SERIAL" in self.info
        )

    @property
    def presets(self) -> list[str]:
        """The names of the presets that are offered."""
        return sorted(self.all_presets.usable) if self.is_own else []

    def presets_of(self, held: Sequence[int]) -> list[str]:
        """The presets that have just these codes. The one that was last used comes first."""
        usable = self.all_presets.usable
        names = [name for name in self.presets if usable[name].codes == tuple(held)]
        return sorted(names, key=lambda name: name != self.last_preset)

    def preset(self, name: str) -> tuple[str, Codes]:
        """A preset's own spelling, and its codes, which keep the chip's limits and order."""
        name = self._find_preset(name)
        return name, self.all_presets.codes(name)

    async def remove_preset(self, name: str) -> str:
        """Delete a preset. Returns its name as its file spelt it."""
        async with self.lock:
            try:
                await self.load()
                self.check_unlocked()
                name = self._find_preset(name)
                await self.folder.remove(Slot(self.spec.label, name))
            finally:
                await self.load()
                self.announce()
        return name

    async def set_locked(self, is_locked: bool) -> None:
        """Set `eeprom_lock`. A store that has begun ends first."""
        async with self.lock:
            try:
                await self.folder.set_lock(self.spec.label, is_locked)
            finally:
                await self.load()
                self.announce()

    def check_unlocked(self) -> None:
        if self.files.is_locked:
            raise Fault(errno.EROFS, LOCKED)

    def _find_preset(self, name: str) -> str:
        if not self.is_own:
            words = WORDS[Notice.OTHER_PANEL]
            raise Fault(errno.EINVAL, f"{words}, so it has no preset {quote(name)}")
        return self.all_presets.find(name)

    # The methods from here to `announce` are the steps of `storing.py`, which holds `lock`.

    def needs_proof(self, names: Names, of_preset: bool) -> bool:
        """Whether a store must first find out whose the chip is."""
        return False

    async def own_table(self, names: Names, given: Codes | None) -> StoredTable | None:
        """The file of stored codes that a store builds on. `given` are codes that a user wrote."""
        return self.files.table

    def new_table(self, codes: Codes, names: Names, earlier: StoredTable | None) -> StoredTable:
        """What a store writes, after `own_table` gave `earlier`."""
        names = names_after(names, (earlier and earlier.info) or {})
        return table_to_store(self.spec, codes, names).noting(board=self.folder.board)

    def has_filed(self, table: StoredTable) -> bool:
        """Whether writing this table would change only the time in the file."""
        filed, keys = self.files.table, (*NAME_KEYS, *REFERENCE_KEYS)
        if not filed or filed.info is None or self.files.doubt:
            return False
        is_finished = not (filed.notes.begun or filed.notes.is_torn)
        is_same = (filed.codes, filed.some_info(keys)) == (table.codes, table.some_info(keys))
        return is_finished and is_same and filed.notes.board == table.notes.board

    def unfinished(self, earlier: StoredTable | None, new: StoredTable) -> StoredTable:
        """What the file holds while the store of `new` programs an EEPROM."""
        return earlier or new

    async def set_cut_short(self, is_cut_short: bool) -> bool:
        """Note for this boot an unfinished store that no file tells of. Returns the old note."""
        return False

    async def finish(self, fault: Fault | None) -> None:
        """End a store. `fault` is why its table could not be written."""

    async def before_preset(self, earlier: StoredTable | None) -> None:
        """Make the files this unit's before a preset joins them. In this class they always are."""

    def tell_of_move(self, sentence: str | None) -> None:
        """Say in the log and in `status` that files were set aside. None withdraws the notice."""
        if sentence:
            log.warning("%s: %s", self.spec.label, sentence)
        self._on_change({Notice.MOVED_ASIDE: sentence})

    def announce(self) -> None:
        """Tell the chip that its memory has changed."""
        files, references = self.files, described_references(self.spec)
        is_blank = not self.is_storing and self.state(()) == "blank"
        serial = self.info.get("SERIAL")
        self._on_change(
            {
                **self._own_notices(),
                **notice_texts.of_files(files, self.is_own, references),
                **notice_texts.of_presets(self.all_presets, self.is_own, references, serial),
                **notice_texts.of_blank(is_blank, is_blank and self.is_torn),
            }
        )

    def _own_notices(self) -> NoticeTexts:
        """The notices that only this kind of memory has."""
        is_filed = bool(self.files.table or self.files.problem)
        orphans = self.folder.orphans.get(self.spec.part.name, [])
        return {
            **notice_texts.of_label(self.spec.label_is_default, is_filed, orphans),
            Notice.OTHER_BOARD: notice_texts.OTHER_BOARD if self.is_from_other_board else None,
        }


async def save_together(
    tables: Mapping[Memory, StoredTable], presets: Mapping[Memory, str] | None = None
) -> None:
    """Replace all these chips' stored codes, or the named `presets`, or else none of them."""
    slots = {
        memory: Slot(memory.spec.label, presets[memory] if presets else None) for memory in tables
    }
    if not slots:
        return
    try:
        folder = next(iter(tables)).folder
        moved = await folder.save({slots[memory]: table for memory, table in tables.items()})
    finally:
        for memory in tables:
            await memory.load()
    for memory, slot in slots.items():
        if path := moved[slot]:
            memory.tell_of_move(notice_texts.file_moved(slot, path))
