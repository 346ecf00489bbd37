"""What the host remembers of one chip's unit: its stored codes and its presets.

`stored_file.py` and `presets.py` each keep one kind of file, and `notice_texts.py` has the words
for `status`. `Memory` joins the three: it lets one change through at a time, withholds files that
are another unit's, and announces each change.

Everything is read from the state folder when the chip is attached, so a switch waits for no disk.
"""

import errno
from collections.abc import Callable, Mapping, Sequence

import trio

from gammafs import notices
from gammafs.board.model import ChipSpec
from gammafs.daemon.drivers import notice_texts
from gammafs.daemon.drivers.notice_texts import NoticeTexts
from gammafs.daemon.drivers.presets import PresetFiles
from gammafs.daemon.drivers.stored_file import (
    Codes,
    Names,
    StoredFile,
    described_references,
    table_to_store,
)
from gammafs.daemon.log import log
from gammafs.daemon.state.stored import StoredCodes
from gammafs.errors import Fault
from gammafs.stored_format import NAME_KEYS, REFERENCE_KEYS, StoredTable
from gammafs.text import quote


class Memory:
    """The memory of a chip whose stored codes are a file on the host."""

    def __init__(
        self, spec: ChipSpec, folder: StoredCodes, on_change: Callable[[NoticeTexts], None]
    ) -> None:
        """`on_change` is called after every change, with the chip's notices by subject."""
        self._spec = spec
        self._on_change = on_change
        self._file = StoredFile(spec, folder)
        self._presets = PresetFiles(spec, folder)
        # Of presets with the same codes, this one is shown.
        self.last_preset = ""
        self._changing = trio.Lock()

    async def load(self) -> None:
        """Read the presets and the stored codes. What goes wrong becomes a notice."""
        await self._presets.load()
        await self.read_stored(raising=False)

    @property
    def is_own(self) -> bool:
        """Whether the files are taken to be those of the unit that the chip is in."""
        return True

    @property
    def stored(self) -> StoredTable | None:
        """What the file of stored codes held when it was last read or written."""
        return self._file.table

    @property
    def info(self) -> Mapping[str, str]:
        """The keys and values of `eeprom_info`."""
        if self.stored and self.is_own:
            return self.stored.info or {}
        return {}

    def state(self, held: Sequence[int]) -> str:
        """The value of `eeprom_state`, for a chip that holds these codes."""
        return self._file.state(held)

    async def read_stored(self, raising: bool = True) -> Codes | None:
        """Read the stored codes from their file, which may have been replaced by hand."""
        await self._file.read()
        self._announce()
        if self._file.fault and raising:
            raise self._file.fault
        return self.stored.codes if self.stored else None

    def is_stored(self, codes: Sequence[int], names: Names) -> bool:
        """Whether a store of these codes and names would change only the time in the file."""
        stored = self.stored
        if stored is None or stored.info is None or stored.codes != tuple(codes):
            return False
        keys = (*NAME_KEYS, *REFERENCE_KEYS)
        return stored.some_info(keys) == self._table(codes, names).some_info(keys)

    async def store(self, codes: Sequence[int], names: Names) -> None:
        """Make these the stored codes."""
        async with self._changing:
            await self._save(self._table(codes, names))

    def _table(self, codes: Sequence[int], names: Names) -> StoredTable:
        return table_to_store(self._spec, codes, names, self.info)

    async def _save(self, table: StoredTable) -> None:
        moved_to = await self._file.save(table)
        self._announce(notice_texts.stored_file_moved(moved_to) if moved_to else None)

    @property
    def presets(self) -> list[str]:
        """The names of the presets that are offered."""
        return sorted(self._presets.usable) if self.is_own else []

    def presets_of(self, held: Sequence[int]) -> list[str]:
        """The presets that have just these codes. The one that was last used comes first."""
        names = [name for name in self.presets if self._presets.usable[name].codes == tuple(held)]
        return sorted(names, key=lambda name: name != self.last_preset)

    def preset(self, name: str) -> tuple[str, Codes]:
        """A preset's own spelling, and its codes, which keep the chip's limits and order."""
        name = self._find_preset(name)
        return name, self._presets.codes(name)

    async def store_preset(self, name: str, codes: Sequence[int], names: Names) -> str:
        """Keep these codes as a preset. Returns its name as its file spells it."""
        self._presets.check(name, codes)
        async with self._changing:
            await self._before_preset()
            name, moved_to = await self._presets.save(name, self._table(codes, names))
            self.last_preset = name
            self._announce(notice_texts.preset_file_moved(moved_to) if moved_to else None)
        return name

    async def remove_preset(self, name: str) -> str:
        """Delete a preset. Returns its name as its file spelt it."""
        async with self._changing:
            name = self._find_preset(name)
            await self._presets.remove(name)
            self._announce()
        return name

    def _find_preset(self, name: str) -> str:
        if not self.is_own:
            raise Fault(errno.EINVAL, f"{notices.OTHER_PANEL}, so it has no preset {quote(name)}")
        return self._presets.find(name)

    async def _before_preset(self) -> None:
        """Make the files this unit's before a preset is stored. In this class they always are."""

    def _announce(self, moved_notice: str | None = None) -> None:
        """Tell the chip of a change. `moved_notice` says that a file was set aside."""
        texts = self._notices()
        if moved_notice:
            log.warning("%s: %s", self._spec.label, moved_notice)
            texts["kept"] = moved_notice
        self._on_change(texts)

    def _notices(self) -> dict[str, str | None]:
        references = described_references(self._spec)
        table = self.stored if self.is_own else None
        serial = self.info.get("SERIAL")
        return {
            **notice_texts.of_stored_file(table, self._file.fault, references),
            **notice_texts.of_presets(self._presets, self.is_own, references, serial),
            **notice_texts.of_blank(self.state(()) == "blank"),
        }
