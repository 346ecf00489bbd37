"""What this boot has shown of an ISL76534's EEPROM, and whose chip that makes it. No I/O.

The chip may leave with its panel, and has no serial number. Its EEPROM's codes are all that tells
one chip from another, and only a recall shows those. The `Basis` says how much is known:

| event                              | basis afterwards | the chip is then taken for              |
|------------------------------------|------------------|-----------------------------------------|
| the host boots                     | STARTED          | the one that has these codes in EEPROM  |
| a change that a brown-out explains | as it was        | the same one, unless it is blank        |
| any other change that no write made| DOUBTED          | the same one, or another                |
| a recall                           | SEEN             | another, if the codes are not as known  |
| a store begins                     | PROGRAMMED       | the same one, or after doubt, a new one |
| the store ends well                | SEEN             | the same one                            |

Writes, refreshes and resyncs are no events here. Whose chip it is follows from these facts and
the host's files, so it is worked out anew whenever either changes:

| basis              | the files know the chip | they do not | there are no files |
|--------------------|-------------------------|-------------|--------------------|
| STARTED            | OWN                     | IN_DOUBT    | OWN                |
| DOUBTED            | IN_DOUBT                | IN_DOUBT    | IN_DOUBT           |
| SEEN or PROGRAMMED | OWN                     | OTHER       | OWN                |

Registers outlast a reboot of the host. So once a chip that is known to be another has been given
codes that the files know, the files note that, and a start with those codes is IN_DOUBT too.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gammafs.daemon.state.stored import ChipFiles
from gammafs.parts import PARTS
from gammafs.stored_format import Codes, StoredTable

_CHANNELS = PARTS["isl76534"].channels
FACTORY_CODES = (0,) * (_CHANNELS - 1) + (0x200,)
# A table that equals no chip's codes.
_NO_CODES = (0xFFFF,) * _CHANNELS
# The live record's words, which 0.4.0 has too: three flags and the codes.
SEEN_WORDS = 3 + _CHANNELS
# The record's addendum: the basis, two flags, and three more tables.
SEEN_ADDENDUM_WORDS = 3 + 3 * _CHANNELS


class Basis(enum.IntEnum):
    STARTED = 0
    DOUBTED = 1
    PROGRAMMED = 2
    SEEN = 3


class Owner(enum.Enum):
    OWN = enum.auto()
    OTHER = enum.auto()
    IN_DOUBT = enum.auto()


@dataclass(frozen=True)
class Seen:
    """The facts of this boot. Each event in the module's first table gives a new `Seen`."""

    basis: Basis = Basis.STARTED
    # What the chip last started with, changed to by itself, recalled or stored.
    codes: Codes = _NO_CODES
    # The same, but as it was before any doubt.
    eeprom: Codes = _NO_CODES
    # What this very chip had in its EEPROM when it was first met, and when the host last noted it.
    # By these, files that missed a store still know the chip.
    first: Codes = _NO_CODES
    filed: Codes = _NO_CODES
    # Whether nothing points to another chip since the boot, or since the host last noted it.
    is_same: bool = True
    # Whether a store is unfinished, and the state folder took no note of that.
    is_cut_short: bool = False

    @classmethod
    def of_new_chip(cls, basis: Basis, codes: Sequence[int]) -> "Seen":
        return cls(basis, tuple(codes), tuple(codes), tuple(codes))

    def browned_out(self) -> "Seen":
        """A blank chip that has lost its power looks just like the next blank chip."""
        return replace(self, is_same=self.is_same and self.codes != FACTORY_CODES)

    def doubted(self, found: Sequence[int]) -> "Seen":
        return replace(self, basis=Basis.DOUBTED, codes=tuple(found)).browned_out()

    def recalled(self, codes: Codes) -> "Seen":
        if codes == self.eeprom or self.basis is Basis.PROGRAMMED:
            return replace(self, basis=Basis.SEEN, codes=codes, eeprom=codes)
        # After a start, the registers may have outlasted a reboot, or be a bootloader's.
        is_same = self.is_same and self.basis is Basis.STARTED
        return self._as_new_chip(Basis.SEEN, codes, is_same)

    def _as_new_chip(self, basis: Basis, codes: Codes, is_same: bool) -> "Seen":
        return replace(
            Seen.of_new_chip(basis, codes), is_same=is_same, is_cut_short=self.is_cut_short
        )

    def programmed(self) -> "Seen":
        if self.basis is Basis.DOUBTED:
            return self._as_new_chip(Basis.PROGRAMMED, self.codes, is_same=False)
        return replace(self, basis=Basis.PROGRAMMED)

    def noted(self) -> "Seen":
        """The host's files have just been written for this chip."""
        return replace(self, filed=self.eeprom, is_same=True)

    def owner(self, files: ChipFiles) -> Owner:
        is_imitated = files.table and files.table.notes.is_imitated
        if self.basis is Basis.DOUBTED or (self.basis is Basis.STARTED and is_imitated):
            return Owner.IN_DOUBT
        if not (files.table or files.presets) or self._is_known_to(files):
            return Owner.OWN
        return Owner.IN_DOUBT if self.basis is Basis.STARTED else Owner.OTHER

    def _is_known_to(self, files: ChipFiles) -> bool:
        """Whether the chip has had codes that this host stored, or kept as a preset."""
        copy, had = files.table, {self.first, self.filed, self.eeprom}
        if copy and copy.codes == self.eeprom != FACTORY_CODES:
            return True  # This is the usual case, and every switch of preset asks.
        stored = [copy.codes, *copy.notes.begun] if copy else []
        presets = [
            table.codes for table in files.presets.values() if isinstance(table, StoredTable)
        ]
        if any(codes in presets or _is_mix_of(stored, codes) for codes in had - {FACTORY_CODES}):
            return True
        # A blank or missing copy proves nothing, so the files go with the chip that was there.
        fits = copy.codes == FACTORY_CODES and FACTORY_CODES in had if copy else not files.problem
        return fits and self.is_same

    def is_torn(self, copy: StoredTable | None) -> bool:
        """Whether a store was left unfinished, and the chip has the codes of no whole one."""
        if not (copy and copy.notes.begun) or self.basis in (Basis.DOUBTED, Basis.PROGRAMMED):
            return False
        # A copy without `info` tells of no store: its codes may be only what the registers held.
        whole = [*copy.notes.begun, *([] if copy.info is None else [copy.codes])]
        return self.codes not in whole

    def to_words(self, is_sure: bool, is_own: bool) -> tuple[list[int], list[int]]:
        """The live record's words and its addendum. The two flags are only for 0.4.0."""
        has_codes = self.basis in (Basis.STARTED, Basis.SEEN)
        flags = self.basis, self.is_same, self.is_cut_short
        return (
            [has_codes, is_sure, not is_own, *self.codes],
            [*flags, *self.eeprom, *self.first, *self.filed],
        )

    @classmethod
    def from_words(cls, words: Sequence[int], addendum: Sequence[int] | None) -> "Seen | None":
        """Read a live record. Of one that 0.4.0 wrote, only what was no guess is taken."""
        is_sure, codes = words[1], tuple(words[3:])
        if addendum:
            basis, is_same, is_cut_short, *rest = addendum
            eeprom, first, filed = (tuple(rest[n * _CHANNELS :][:_CHANNELS]) for n in range(3))
            return cls(Basis(basis), codes, eeprom, first, filed, bool(is_same), bool(is_cut_short))
        if is_sure or (words[0] and codes == FACTORY_CODES):
            return cls.of_new_chip(Basis.SEEN if is_sure else Basis.STARTED, codes)
        return None


def _is_mix_of(tables: Sequence[Codes], codes: Codes) -> bool:
    """Whether each channel has the code that it has in one of the tables."""
    return all(any(table[n] == code for table in tables) for n, code in enumerate(codes))
