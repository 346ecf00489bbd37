"""One chip's presets: their names, and which of them can be set. No I/O."""

import errno
from collections.abc import Mapping, Sequence

from gammafs.board.model import ChipSpec
from gammafs.errors import Fault
from gammafs.notices import WORDS, Notice
from gammafs.stored_format import MOST_PRESETS, Codes, StoredTable, preset_name_problem
from gammafs.text import quote


class Presets:
    """The presets under one chip's label. `Memory` decides whether they are this unit's.

    A name is matched in any case, since some state folders do not tell cases apart.
    """

    def __init__(self, spec: ChipSpec, files: Mapping[str, StoredTable | str]) -> None:
        """`files` has, by name, each preset or why its file is of no use."""
        self._spec = spec
        # By name, each preset that can be set, and why each of the others cannot.
        self.usable: dict[str, StoredTable] = {}
        self.unusable: dict[str, Fault] = {}
        for name, preset in files.items():
            if isinstance(preset, str):
                self.unusable[name] = Fault(errno.EIO, preset)
            elif problem := self._codes_problem(preset.codes):
                self.unusable[name] = Fault(errno.EINVAL, problem)
            elif len(self.usable) >= MOST_PRESETS:
                self.unusable[name] = Fault(errno.EINVAL, f"it is past the limit of {MOST_PRESETS}")
            else:
                self.usable[name] = preset

    def find(self, name: str) -> str:
        """A preset's name as its file spells it. Raises if there is no such preset."""
        if spelling := self._spelling(name):
            return spelling
        listed = " ".join(sorted(self.usable)) or "none"
        raise Fault(errno.EINVAL, f"no preset is called {quote(name)}; the presets are: {listed}")

    def codes(self, name: str) -> Codes:
        """The codes of a preset, by the name that `find` gave. Raises if it is unusable."""
        if fault := self.unusable.get(name):
            raise Fault(fault.errno, f"{name} {WORDS[Notice.PRESETS_UNUSABLE]}: {fault}")
        return self.usable[name].codes

    def check(self, name: str, codes: Sequence[int]) -> None:
        """Raise if no preset may have this name or these codes."""
        if problem := preset_name_problem(name) or self._codes_problem(codes):
            raise Fault(errno.EINVAL, problem)

    def name_to_store(self, name: str) -> str:
        """The spelling under which a preset is stored. Raises if there is no room for it."""
        name = self._spelling(name) or name
        if name not in self.usable and len(self.usable) >= MOST_PRESETS:
            raise Fault(errno.ENOSPC, f"a chip may have {MOST_PRESETS} presets; remove one")
        return name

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
