"""What the host remembers of one chip's unit: its stored codes, whose they are, and its presets.

Everything is read from the state folder when the chip is attached, so a switch waits for no disk.
"""

import errno
import time
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType

import trio

from gammafs import notices
from gammafs.board.model import ChipSpec
from gammafs.daemon.log import log
from gammafs.daemon.state.stored import StoredCodes, Unusable
from gammafs.errors import Fault
from gammafs.stored_format import (
    MOST_PRESETS,
    NAME_KEYS,
    REFERENCE_KEYS,
    StoredTable,
    preset_name_problem,
    reference_info,
    references_in_words,
)
from gammafs.text import quote

Codes = tuple[int, ...]
# The serial number and the panel's name that came with a request, by their keys in `eeprom_info`.
Names = Mapping[str, str]
NO_NAMES: Names = MappingProxyType({})

# A board without a clock starts at 1970, or at 2000. No time before this year is recorded.
_FIRST_YEAR = 2025


class Memory:
    """For a chip whose stored codes are a file on the host."""

    def __init__(
        self, spec: ChipSpec, folder: StoredCodes, tell: Callable[[Mapping[str, str | None]], None]
    ) -> None:
        """`tell` is called after every change, with the chip's notices by subject."""
        self._spec, self._folder, self._tell = spec, folder, tell
        self.stored: StoredTable | None = None
        # Why the file of stored codes is of no use, if it is there.
        self._fault: Fault | None = None
        # By name, each preset that can be set, and why each of the others cannot.
        self._presets: dict[str, StoredTable] = {}
        self._unusable: dict[str, Fault] = {}
        self._unlisted: Fault | None = None
        # Of presets with the same codes, this one is shown.
        self.last_preset = ""
        self._changing = trio.Lock()

    async def load(self) -> None:
        try:
            presets = await self._folder.load_presets(self._spec.label, self._spec.part)
        except Fault as fault:
            presets, self._unlisted = {}, fault
        for name, preset in presets.items():
            self._admit(name, preset)
        await self.read_stored(raising=False)

    async def read_stored(self, raising: bool = True) -> Codes | None:
        """The file may have been replaced by hand since it was last read."""
        try:
            self.stored = await self._folder.load_table(self._spec.label, self._spec.part)
            self._fault = None
        except Fault as fault:
            self.stored, self._fault = None, fault
        self._announce()
        if self._fault and raising:
            raise self._fault
        return self.stored.codes if self.stored else None

    @property
    def is_own(self) -> bool:
        """Whether the files are taken to be those of the unit that the chip is in."""
        return True

    def state(self, held: Sequence[int]) -> str:
        """The value of `eeprom_state`, for a chip that holds these codes."""
        if self.stored:
            return "stored" if self.stored.codes == tuple(held) else "changed"
        return "unknown" if self._fault and not isinstance(self._fault, Unusable) else "blank"

    @property
    def info(self) -> Mapping[str, str]:
        return (self.stored and self.is_own and self.stored.info) or {}

    def _references(self) -> dict[str, str]:
        references = self._spec.references
        return reference_info(self._spec.part, *map(float, references)) if references else {}

    def _table(self, codes: Sequence[int], names: Names) -> StoredTable:
        """The unit keeps its names, unless it is given another serial number."""
        now, earlier = time.gmtime(), self.info
        info = {"TIME": time.strftime("%Y-%m-%dT%H:%M:%SZ", now)} if now[0] >= _FIRST_YEAR else {}
        if len({own["SERIAL"] for own in (earlier, names) if "SERIAL" in own}) < 2:
            names = {**earlier, **names}
        info |= self._references() | {key: names[key] for key in NAME_KEYS if key in names}
        return StoredTable(self._spec.part.name, tuple(codes), info)

    def is_stored(self, codes: Sequence[int], names: Names) -> bool:
        """Whether a store of these would change nothing in the file but its time."""
        keys, old = (*NAME_KEYS, *REFERENCE_KEYS), self.stored
        if old is None or old.info is None or old.codes != tuple(codes):
            return False
        return old.some_info(keys) == self._table(codes, names).some_info(keys)

    async def store(self, codes: Sequence[int], names: Names) -> None:
        async with self._changing:
            await self._save(self._table(codes, names))

    async def _save(self, table: StoredTable) -> None:
        kept = await self._folder.save_table(self._spec.label, self._spec.part, table)
        self.stored, self._fault = table, None
        self._announce(f"an unusable stored file was moved to {kept}" if kept else None)

    @property
    def presets(self) -> list[str]:
        return sorted(self._presets) if self.is_own else []

    def presets_of(self, held: Sequence[int]) -> list[str]:
        """The presets that have just these codes. The one that was last used comes first."""
        names = [name for name in self.presets if self._presets[name].codes == tuple(held)]
        return sorted(names, key=lambda name: name != self.last_preset)

    def _spelt(self, name: str) -> str | None:
        """The preset of this name, in any case. Some state folders do not tell cases apart."""
        if name in self._presets:
            return name
        known = (*self._presets, *self._unusable)
        return next((own for own in known if own.lower() == name.lower()), None)

    def _find(self, name: str) -> str:
        if not self.is_own:
            raise Fault(errno.EINVAL, f"{notices.OTHER_PANEL}, so it has no preset {quote(name)}")
        if not (found := self._spelt(name)):
            there = " ".join(self.presets) or "none"
            raise Fault(
                errno.EINVAL, f"no preset is called {quote(name)}; the presets are: {there}"
            )
        return found

    def preset(self, name: str) -> tuple[str, Codes]:
        """A preset's own spelling, and its codes, which keep the chip's limits and order."""
        if fault := self._unusable.get(name := self._find(name)):
            raise Fault(fault.errno, f"{name} {notices.UNUSABLE_PRESET}: {fault}")
        return name, self._presets[name].codes

    def _problem(self, codes: Sequence[int]) -> str | None:
        spec = self._spec
        return spec.table_error(codes[: spec.part.gamma_channels]) or spec.range_error(0, codes)

    def _admit(self, name: str, preset: StoredTable | Fault) -> None:
        self._presets.pop(name, None)
        self._unusable.pop(name, None)
        if isinstance(preset, Fault):
            self._unusable[name] = preset
        elif problem := self._problem(preset.codes):
            self._unusable[name] = Fault(errno.EINVAL, problem)
        elif len(self._presets) >= MOST_PRESETS:
            self._unusable[name] = Fault(errno.EINVAL, f"it is past the limit of {MOST_PRESETS}")
        else:
            self._presets[name] = preset

    async def store_preset(self, name: str, codes: Sequence[int], names: Names) -> str:
        """Returns the preset's name as it is spelt."""
        spec, folder = self._spec, self._folder
        if problem := preset_name_problem(name) or self._problem(codes):
            raise Fault(errno.EINVAL, problem)
        async with self._changing:
            await self._before_preset()
            name = self._spelt(name) or name
            if name not in self._presets and len(self._presets) >= MOST_PRESETS:
                raise Fault(errno.ENOSPC, f"a chip may have {MOST_PRESETS} presets; remove one")
            table = self._table(codes, names)
            kept = await folder.save_table(spec.label, spec.part, table, name)
            # What is offered from now on is what the next daemon will read.
            self._admit(name, await folder.load_table(spec.label, spec.part, name) or table)
            self.last_preset = name
            self._announce(f"an unusable file was moved to {kept}" if kept else None)
        return name

    async def _before_preset(self) -> None:
        """Nothing is needed, since the files are always this unit's."""

    async def remove_preset(self, name: str) -> str:
        async with self._changing:
            await self._folder.remove_preset(self._spec.label, name := self._find(name))
            self._presets.pop(name, None)
            self._unusable.pop(name, None)
            self._announce()
        return name

    def _announce(self, moved: str | None = None) -> None:
        """`moved` tells of a file that was set aside."""
        if moved:
            log.warning("%s: %s", self._spec.label, moved)
        self._tell(self._notices() | ({"kept": moved} if moved else {}))

    def _notices(self) -> dict[str, str | None]:
        now, serial = self._references(), self.info.get("SERIAL")
        presets = {name: self._presets[name] for name in self.presets}

        def other_references(table: StoredTable) -> dict[str, str]:
            then = table.some_info(REFERENCE_KEYS)
            return then if now and then != now else {}

        def of_presets(test: Callable[[StoredTable], object], words: str) -> str | None:
            names = [name for name, table in presets.items() if test(table)]
            return f"presets {words}: {' '.join(names)}" if names else None

        then = other_references(self.stored) if self.stored and self.is_own else {}
        unusable = (f"{n} {notices.UNUSABLE_PRESET}: {why}" for n, why in self._unusable.items())
        return {
            "stored": f"{self._fault}; it is kept, and not used" if self._fault else None,
            "references": (
                f"its codes were stored {notices.OTHER_REFERENCES}: {references_in_words(then)}, "
                f"where it now has {references_in_words(now)}"
                if then
                else None
            ),
            "presets' references": of_presets(other_references, f"kept {notices.OTHER_REFERENCES}"),
            "presets' unit": of_presets(
                lambda table: serial and (table.info or {}).get("SERIAL", serial) != serial,
                f"{notices.OTHER_UNIT} than {serial}",
            ),
            "presets": "; ".join(unusable) if self.is_own else None,
            "presets' folder": f"{notices.UNLISTED}: {self._unlisted}" if self._unlisted else None,
            "blank": notices.BLANK if self.state(()) == "blank" else None,
        }
