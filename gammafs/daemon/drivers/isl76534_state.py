"""What the host knows of one ISL76534, and its layout in the live record.

The chip outlives the daemon, and a transfer can fail at any byte. So each operation records what
it is about to do, and clears that only after it has seen the result. Whatever is still recorded
is mended before the next operation, by this daemon or by the next one:

| interrupted | recorded beforehand                  | what mends it                           |
|-------------|--------------------------------------|-----------------------------------------|
| write       | `sent`: the codes as they will be    | channels that hold their `sent` code    |
|             |                                      | get their entry of `codes` again        |
| the probe   | `sent`: one channel moved by one LSB | the same                                |
| recall      | `sent`: ANY for every channel        | every channel gets `codes` again        |
| store       | the probe's `sent`, `programming`    | wait out the EEPROM, then as a write    |
| powerdown   | the probe's `sent`,                  | as a write, and the control register is |
|             | `control_in_doubt`                   | written from `powered_down`, with probe |
| resync      | `control_in_doubt`, if powered down  | the same                                |
| a bias that | `bias_due`                           | each register gets its `raw` code with  |
| is left off |                                      | the bias                                |
| attach      | `initial_due`                        | the initial codes are written           |

Between operations on a healthy bus, `sent` is None and those four flags are false. `codes`,
`wanted` and `powered_down` change only together with clearing them, so they always describe the
last operation that succeeded. The one exception is that a read updates `codes`.

A store programs what the registers hold, and a recall fills them. So both leave the biases off.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from operator import attrgetter

from gammafs.daemon.drivers.isl76534_wire import CHANNELS

# In `sent`: the channel may hold anything.
ANY = 0xFFFE
# In the record: a list of codes that is None.
_ABSENT = [0xFFFF] * CHANNELS
# The record has four flags and `unstored`, and then four lists of codes.
_HEAD_WORDS = 5
RECORD_WORDS = _HEAD_WORDS + 4 * CHANNELS
# Its addendum has `bias_due` and `raw`.
ADDENDUM_WORDS = 1 + CHANNELS


@dataclass(slots=True)
class Knowledge:
    """What the host knows of one chip's registers, and of any operation that is unfinished."""

    # What the chip was last seen to hold.
    codes: list[int]
    # The same, without the biases that are in it.
    raw: list[int]
    # What it should hold, and what `resync` sends, without biases. It differs from `raw` after a
    # brown-out, or once another panel has been plugged in.
    wanted: list[int]
    # What an unfinished operation may have left in the registers.
    sent: list[int] | None = None
    # What the last store programmed, until the next write. While the chip still reads the same,
    # another store need not wear the EEPROM.
    stored: list[int] | None = None
    # A bit for each channel written since the last store or recall. A store fails if the chip has
    # lost one of these.
    unstored: int = 0
    powered_down: bool = False
    # The control register may not match `powered_down`. It cannot be read to find out.
    control_in_doubt: bool = False
    # The EEPROM may be programming, so the chip must be left alone.
    programming: bool = False
    # The description's initial codes have not been applied in this boot.
    initial_due: bool = False
    # A register may lack its bias, through the daemon's own doing.
    bias_due: bool = False

    def changed(self, changes: Mapping[str, object]) -> "Knowledge":
        """A copy with these fields changed. Each write makes two, and `replace` is much slower."""
        copy = Knowledge(*_each_field(self))
        for name, value in changes.items():
            setattr(copy, name, value)
        return copy

    def without_biases(self, first: int, found: Sequence[int]) -> list[int]:
        """The codes in a run of registers. A register that changed by itself has lost its bias."""
        return [
            self.raw[n] if code == self.codes[n] else code for n, code in enumerate(found, first)
        ]

    def to_addendum(self) -> list[int]:
        return [self.bias_due, *self.raw]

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
    def from_words(cls, words: Sequence[int], addendum: Sequence[int]) -> "Knowledge":
        powered_down, control_in_doubt, programming, initial_due, unstored = words[:_HEAD_WORDS]
        codes, wanted, sent, stored = (
            list(words[at : at + CHANNELS]) for at in range(_HEAD_WORDS, RECORD_WORDS, CHANNELS)
        )
        bias_due, *raw = addendum or (False, *codes)
        return cls(
            codes,
            raw,
            wanted,
            None if sent == _ABSENT else sent,
            None if stored == _ABSENT else stored,
            unstored,
            bool(powered_down),
            bool(control_in_doubt),
            bool(programming),
            bool(initial_due),
            bool(bias_due),
        )


_each_field = attrgetter(*(field.name for field in fields(Knowledge)))
