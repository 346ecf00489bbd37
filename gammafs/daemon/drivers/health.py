"""Whether chips hold their unit's own picture, for all that the daemon has seen. No I/O."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

from gammafs.daemon.drivers.chip import ChipDriver
from gammafs.daemon.drivers.store_info import described_references, has_other_references
from gammafs.notices import Health


class Modes(NamedTuple):
    """The names of a chip's modes, as `Memory.modes` gives them."""

    # Those whose codes the chip holds.
    held: frozenset[str] = frozenset()
    kept: frozenset[str] = frozenset()

    def clash_with(self, other: "Modes") -> bool:
        """Whether each of two chips could be in the other's mode, and is not.

        Presets decide if both chips hold one, since either may have been stored alone in another.
        """
        mine, theirs = self.held - {""}, other.held - {""}
        if not (mine and theirs):
            mine, theirs = self.held, other.held
        return bool(mine & other.kept and theirs & self.kept) and not mine & theirs


class Condition(NamedTuple):
    """What one chip shows by itself. Only `mixed` takes other chips to see."""

    keys: tuple[Health, ...]
    modes: Modes = Modes()
    # The stores that this chip has shared with others.
    shared_stores: frozenset[str] = frozenset()


def examine(chip: ChipDriver) -> Condition:
    """Compare the codes of a chip that answers with those that its unit has kept."""
    memory, codes = chip.memory, tuple(chip.last_codes)
    down = [Health.POWERED_DOWN] if chip.powered_down else []
    if lacks := memory.lacks():
        return Condition((*lacks, *down))
    keys = [Health.OTHER_BOARD] if memory.is_from_other_board else []
    modes = memory.modes()
    held = {name: table for name, table in modes.items() if table.codes == codes}
    if not held:
        keys.append(Health.CHANGED)
    else:
        references = described_references(chip.spec)
        if all(has_other_references(table, references) for table in held.values()):
            keys.append(Health.REFERENCES)
    kept = frozenset([*modes, *map(str.lower, memory.all_presets.unusable)])
    return Condition((*keys, *down), Modes(frozenset(held), kept), memory.shared_stores)


def mixed(conditions: Mapping[str, Condition]) -> set[str]:
    """The labels of the chips that are in another mode than one that they were stored with."""
    # Chips with the same modes are compared as one, since a store may have thousands.
    stores: dict[str, dict[Modes, list[str]]] = defaultdict(lambda: defaultdict(list))
    for label, condition in conditions.items():
        for store in condition.shared_stores:
            stores[store][condition.modes].append(label)
    labels: set[str] = set()
    for chips in stores.values():
        for one, other in combinations(chips, 2):
            if one.clash_with(other):
                labels.update(chips[one], chips[other])
    return labels
