"""The `info` that a store notes beside the codes: its time, the references and the unit's names."""

import time
from collections.abc import Mapping, Sequence
from types import MappingProxyType

from gammafs.board.model import ChipSpec
from gammafs.stored_format import FIRST_YEAR, NAME_KEYS, REFERENCE_KEYS, StoredTable, reference_info

# The serial number and the panel's name that came with a request, by their keys in `eeprom_info`.
Names = Mapping[str, str]
NO_NAMES: Names = MappingProxyType({})


def described_references(spec: ChipSpec) -> dict[str, str]:
    """The chip's references as `info` notes them. Empty if the description gives none."""
    if not spec.references:
        return {}
    return reference_info(spec.part, *map(float, spec.references))


def has_other_references(table: StoredTable, references: Mapping[str, str]) -> bool:
    """Whether the table and the chip both have known references, and those differ."""
    noted = table.some_info(REFERENCE_KEYS)
    return bool(noted and references) and noted != references


def is_another_unit(names: Names, earlier: Names) -> bool:
    """Whether both have a serial number, and those differ."""
    return "SERIAL" in names and names["SERIAL"] != earlier.get("SERIAL", names["SERIAL"])


def names_after(names: Names, earlier: Names) -> dict[str, str]:
    """A unit's names after a store. It keeps the `earlier` ones, unless it is another unit."""
    both = names if is_another_unit(names, earlier) else {**earlier, **names}
    return {key: both[key] for key in NAME_KEYS if key in both}


def table_to_store(spec: ChipSpec, codes: Sequence[int], names: Names) -> StoredTable:
    """The codes, with the time, the references and these names as their `info`."""
    info = {}
    now = time.gmtime()
    if now.tm_year >= FIRST_YEAR:
        info["TIME"] = time.strftime("%Y-%m-%dT%H:%M:%SZ", now)
    return StoredTable(
        spec.part.name, tuple(codes), {**info, **described_references(spec), **names}
    )
