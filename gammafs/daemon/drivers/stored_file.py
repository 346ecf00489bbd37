"""One chip's file of stored codes, and the `info` that a store notes beside the codes."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType

from gammafs.board.model import ChipSpec
from gammafs.daemon.state.stored import StoredCodes, Unusable
from gammafs.errors import Fault
from gammafs.stored_format import NAME_KEYS, StoredTable, reference_info

Codes = tuple[int, ...]
# The serial number and the panel's name that came with a request, by their keys in `eeprom_info`.
Names = Mapping[str, str]
NO_NAMES: Names = MappingProxyType({})

# A board without a clock starts at 1970, or at 2000. No time before this year is recorded.
_FIRST_YEAR = 2025


class StoredFile:
    """A chip's file of stored codes, as it was last read or written."""

    def __init__(self, spec: ChipSpec, folder: StoredCodes) -> None:
        self._spec = spec
        self._folder = folder
        self.table: StoredTable | None = None
        # Why the file could not be read, or is of no use. A missing file is no fault.
        self.fault: Fault | None = None

    async def read(self) -> None:
        """Read the file again. What goes wrong is kept in `fault`, and is not raised."""
        try:
            self.table = await self._folder.load_table(self._spec.label, self._spec.part)
            self.fault = None
        except Fault as fault:
            self.table, self.fault = None, fault

    async def save(self, table: StoredTable) -> Path | None:
        """Replace the file. Returns where an unusable earlier one was moved to, if any."""
        moved_to = await self._folder.save_table(self._spec.label, self._spec.part, table)
        self.table, self.fault = table, None
        return moved_to

    def state(self, held: Sequence[int]) -> str:
        """How the file compares with the codes `held`, in the words of `eeprom_state`."""
        if self.table:
            return "stored" if self.table.codes == tuple(held) else "changed"
        if self.fault and not isinstance(self.fault, Unusable):
            return "unknown"
        return "blank"


def described_references(spec: ChipSpec) -> dict[str, str]:
    """The chip's references as `info` notes them. Empty if the description gives none."""
    if not spec.references:
        return {}
    return reference_info(spec.part, *map(float, spec.references))


def table_to_store(
    spec: ChipSpec, codes: Sequence[int], names: Names, earlier_info: Mapping[str, str]
) -> StoredTable:
    """The codes, with the time, the references and the unit's names as their `info`.

    The unit keeps the names in `earlier_info`, unless `names` gives it another serial number.
    """
    info = {}
    now = time.gmtime()
    if now.tm_year >= _FIRST_YEAR:
        info["TIME"] = time.strftime("%Y-%m-%dT%H:%M:%SZ", now)
    info |= described_references(spec)
    both_have_serials = "SERIAL" in earlier_info and "SERIAL" in names
    if not both_have_serials or earlier_info["SERIAL"] == names["SERIAL"]:
        names = {**earlier_info, **names}
    info |= {key: names[key] for key in NAME_KEYS if key in names}
    return StoredTable(spec.part.name, tuple(codes), info)
