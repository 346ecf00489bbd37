"""What the host knows of one ISL76534, and its layout in the live record."""

from collections.abc import Sequence
from dataclasses import dataclass

from gammafs.drivers.isl76534_wire import CHANNELS

# In `sent`: the channel may hold anything. In the record: the list is absent.
ANY = 0xFFFE
_ABSENT = [0xFFFF] * CHANNELS
RECORD_WORDS = 5 + 4 * CHANNELS


@dataclass(slots=True)
class Knowledge:
    # What the chip was last seen to hold.
    codes: list[int]
    # What it should hold. The two differ after a brown-out, or with another panel.
    wanted: list[int]
    # What an unfinished operation may have left in the registers. It is to be undone.
    sent: list[int] | None = None
    # What the last store programmed, until the registers are next written.
    stored: list[int] | None = None
    # A bit for each channel written since the last store or recall.
    unstored: int = 0
    powered_down: bool = False
    # The control register may not match `powered_down`. It cannot be read to find out.
    control_in_doubt: bool = False
    # The EEPROM may be programming, so the chip must be left alone.
    programming: bool = False
    # The description's initial codes have not been applied in this boot.
    initial_due: bool = False

    def to_words(self) -> list[int]:
        return [
            self.powered_down,
            self.control_in_doubt,
            self.programming,
            self.initial_due,
            self.unstored,
            *self.codes,
            *self.wanted,
            *(self.sent or _ABSENT),
            *(self.stored or _ABSENT),
        ]

    @classmethod
    def from_words(cls, words: Sequence[int]) -> "Knowledge":
        codes, wanted, sent, stored = (
            list(words[at : at + CHANNELS]) for at in range(5, RECORD_WORDS, CHANNELS)
        )
        return cls(
            codes,
            wanted,
            None if sent == _ABSENT else sent,
            None if stored == _ABSENT else stored,
            words[4],
            *map(bool, words[:4]),
        )
