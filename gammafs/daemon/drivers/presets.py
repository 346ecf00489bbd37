"""One chip's presets: their files, their names, and which of them can be set."""

import errno
from collections.abc import Sequence
from pathlib import Path

from gammafs import notices
from gammafs.board.model import ChipSpec
from gammafs.daemon.drivers.stored_file import Codes
from gammafs.daemon.state.stored import StoredCodes
from gammafs.errors import Fault
from gammafs.stored_format import MOST_PRESETS, StoredTable, preset_name_problem
from gammafs.text import quote


class PresetFiles:
    """The presets under one chip's label. `Memory` decides whether they are this unit's.

    A name is matched in any case, since some state folders do not tell cases apart.
    """

    def __init__(self, spec: ChipSpec, folder: StoredCodes) -> None:
        self._spec = spec
        self._folder = folder
        # By name, each preset that can be set, and why each of the others cannot.
        self.usable: dict[str, StoredTable] = {}
        self.unusable: dict[str, Fault] = {}
        # Why the presets' folder could not be listed.
        self.listing_fault: Fault | None = None

    @property
    def is_empty(self) -> bool:
        return not (self.usable or self.unusable)

    async def load(self) -> None:
        """Read every preset. What goes wrong is kept, and is not raised."""
        try:
            presets = await self._folder.load_presets(self._spec.label, self._spec.part)
        except Fault as fault:
            self.listing_fault = fault
            return
        for name, preset in presets.items():
            self._admit(name, preset)

    def find(self, name: str) -> str:
        """A preset's name as its file spells it. Raises if there is no such preset."""
        if spelling := self._spelling(name):
            return spelling
        listed = " ".join(sorted(self.usable)) or "none"
        raise Fault(errno.EINVAL, f"no preset is called {quote(name)}; the presets are: {listed}")

    def codes(self, name: str) -> Codes:
        """The codes of a preset, by the name that `find` gave. Raises if it is unusable."""
        if fault := self.unusable.get(name):
            raise Fault(fault.errno, f"{name} {notices.UNUSABLE_PRESET}: {fault}")
        return self.usable[name].codes

    def check(self, name: str, codes: Sequence[int]) -> None:
        """Raise if no preset may have this name or these codes."""
        if problem := preset_name_problem(name) or self._codes_problem(codes):
            raise Fault(errno.EINVAL, problem)

    async def save(self, name: str, table: StoredTable) -> tuple[str, Path | None]:
        """Write a preset, in place of any that has the name.

        Returns the name as its file spells it, and where an unusable earlier file was moved to.
        """
        label, part = self._spec.label, self._spec.part
        name = self._spelling(name) or name
        if name not in self.usable and len(self.usable) >= MOST_PRESETS:
            raise Fault(errno.ENOSPC, f"a chip may have {MOST_PRESETS} presets; remove one")
        moved_to = await self._folder.save_table(label, part, table, name)
        # The file is read back, so that what is offered is what the next daemon will read.
        self._admit(name, await self._folder.load_table(label, part, name) or table)
        return name, moved_to

    async def remove(self, name: str) -> None:
        """Delete a preset, by the name that `find` gave."""
        await self._folder.remove_preset(self._spec.label, name)
        self._forget(name)

    def forget_all(self) -> None:
        """Drop every preset, once their folder has been set aside."""
        self.usable, self.unusable = {}, {}

    def _forget(self, name: str) -> None:
        self.usable.pop(name, None)
        self.unusable.pop(name, None)

    def _spelling(self, name: str) -> str | None:
        if name in self.usable:
            return name
        for spelling in (*self.usable, *self.unusable):
            if spelling.lower() == name.lower():
                return spelling
        return None

    def _codes_problem(self, codes: Sequence[int]) -> str | None:
        """How the codes break the chip's limits or its order, if they do."""
        spec = self._spec
        return spec.table_error(codes[: spec.part.gamma_channels]) or spec.range_error(0, codes)

    def _admit(self, name: str, preset: StoredTable | Fault) -> None:
        """Enter what was read from a preset's file in `usable` or in `unusable`."""
        self._forget(name)
        if isinstance(preset, Fault):
            self.unusable[name] = preset
        elif problem := self._codes_problem(preset.codes):
            self.unusable[name] = Fault(errno.EINVAL, problem)
        elif len(self.usable) >= MOST_PRESETS:
            self.unusable[name] = Fault(errno.EINVAL, f"it is past the limit of {MOST_PRESETS}")
        else:
            self.usable[name] = preset
