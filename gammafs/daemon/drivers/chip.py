"""What every attached chip offers to the tree."""

import contextlib
import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from gammafs.board.model import ChipSpec
from gammafs.daemon.drivers.biases import Biases
from gammafs.daemon.drivers.memory import Memory
from gammafs.daemon.drivers.notice_texts import NoticeTexts
from gammafs.errors import Fault
from gammafs.notices import Notice
from gammafs.stored_format import Codes

# A channel's number, or the name of a setting.
Topic = int | str
# The topic of what is stored, and of the presets.
MEMORY = "memory"
NOTICES = "notices"
# How many words of a live record's addendum hold a chip's token.
TOKEN_WORDS = 2


@dataclass(frozen=True)
class Control:
    """A setting that only some parts have: one of `choices`, or else a number from 0 to `top`.

    Its name is that of its file, and the topic under which the chip announces a change.
    """

    name: str
    get: Callable[[], int]
    set: Callable[[int], Awaitable[None]]
    choices: Sequence[str] = ()
    top: int = 0


class ChipDriver(ABC):
    """One attached chip, of any part.

    Callers check codes against the spec first. Each method either takes effect or raises Fault.
    Codes are given and returned without their biases.
    """

    # Where the stored codes are: "chip" or "host".
    eeprom_backend: str
    memory: Memory
    can_power_down: bool
    # Whether a read gives only what was sent, so that a loss of power goes unseen.
    write_only = False
    # The outputs' state while powered down, in the kernel's words, if the datasheet gives it.
    powerdown_mode: str | None = None

    def __init__(self, spec: ChipSpec) -> None:
        self.spec = spec
        self.biases = Biases(spec)
        self.stores = 0
        self.repairs = 0
        # How often a store has begun to program the chip's EEPROM.
        self.programmings = 0
        # A number that stands for this very chip in this boot. It is drawn anew whenever another
        # chip may have taken its place, or an earlier release of the daemon has worked on it.
        self.token = 0
        # Where a chip that keeps its codes through a change of label is wired.
        self.place: str | None = None
        # How often a request has changed each output. A brown-out is no request.
        self.writes = [0] * spec.part.channels
        # What `status` should say about this chip, by key.
        self.notices: dict[Notice, str] = {}
        # Who is told of changes: one listener for each role, so a newer one replaces the older.
        self.on_change: dict[str, Callable[[Sequence[Topic]], None]] = {}
        self.on_notice: Callable[[], None] = lambda: None
        self.on_bias: Callable[[], None] = lambda: None
        self.removed = False
        # Whether the board has slept, and the chip is not yet known to have its codes back.
        self.is_waking = False
        # What this chip offers beyond the methods below.
        self.controls: list[Control] = []
        self.commands: dict[str, Callable[[], Awaitable[None]]] = {}
        # For a chip that can be another unit's: gives it this unit's presets and names.
        self.adopt: Callable[[], Awaitable[None]] | None = None

    def changed(self, topics: Sequence[Topic]) -> None:
        """Tell the listeners which channels or settings have changed."""
        for listener in self.on_change.values():
            listener(topics)

    def notice(self, key: Notice, words: str | None) -> None:
        """Set what `status` and `notices` say under a key, or with None, withdraw it."""
        if self.notices.get(key) != words:
            self.notices.pop(key, None)
            if words:
                self.notices[key] = words
            self.on_notice()
            self.changed([NOTICES])

    def set_waking(self, is_waking: bool) -> None:
        if is_waking != self.is_waking:
            self.is_waking = is_waking
            self.changed(["waking"])

    def memory_changed(self, notices: NoticeTexts) -> None:
        """Take the notices of the chip's `Memory`, and announce that it has changed."""
        for key, words in notices.items():
            self.notice(key, words)
        self.changed([MEMORY])

    def take_token(self, addendum: Sequence[int] | None = None) -> None:
        """Take the token that begins a live record's addendum, or without one, draw a new token."""
        self.token = addendum[0] << 16 | addendum[1] if addendum else int.from_bytes(os.urandom(4))

    @property
    def token_words(self) -> tuple[int, int]:
        return divmod(self.token, 1 << 16)

    def mark(self) -> list[int]:
        """What a guard keeps, so that `is_to_undo` can tell whether this is still the same chip."""
        return [self.token]

    async def is_to_undo(
        self, mark: Sequence[int], codes: Mapping[int, int], is_late: bool
    ) -> bool:
        """Whether guarded `codes` are to go back, since this is the chip that gave the `mark`.

        A guard of release 0.4.0 has an empty mark. `is_late` says that an earlier try failed.
        """
        return not mark or mark[0] == self.token

    def before_readers(self) -> contextlib.AbstractContextManager[None]:
        """A block in which no read of the tree takes the bus from this chip's writes."""
        return contextlib.nullcontext()

    def undo_code(self, channel: int, code: int) -> int:
        """What an undo writes for a guarded code, since the limits may have changed."""
        return self.spec.clamp(channel, code)

    def count_writes(self, channels: Iterable[int] | None = None) -> None:
        """Count a change of these channels, or of all for a setting, which may bear on each."""
        for channel in range(len(self.writes)) if channels is None else channels:
            self.writes[channel] += 1

    def accept_biases(self, biases: Biases) -> None:
        """Take biases that are on the chip, and recorded. A change of one counts as a write."""
        channels = differing(self.biases.words, biases.words)
        self.biases = biases
        if channels:
            self.count_writes(channels)
            self.changed(list(map(bias_topic, channels)))
            self.on_bias()

    def register_code(self, channel: int, code: int) -> int:
        """What a channel's register holds, given the code that `read` has just returned for it."""
        return self.biases.added(channel, [code])[0]

    def check_expected(self, held: Sequence[int], expected: Sequence[int] | None) -> None:
        """Raise ECANCELED if codes are `expected`, and the chip holds others."""
        if expected and (channels := differing(expected, held)):
            channel = channels[0]
            name = self.spec.part.channel_labels[channel]
            raise Fault(
                errno.ECANCELED, f"{name} is {held[channel]}, but {expected[channel]} is expected"
            )

    async def codes_to_store(self, expected: Sequence[int] | None) -> Sequence[int]:
        """The present codes, for a store. Raises if they are not those that were meant."""
        self.check_present()
        held = await self.read(0, self.spec.part.channels)
        self.check_expected(held, expected)
        return held

    async def switch(self, preset: str) -> str:
        """Set a preset's codes. Returns its name as it is spelt."""
        name, codes = self.memory.preset(preset)
        await self.write(0, codes)
        return name

    @property
    def given_codes(self) -> Codes | None:
        """The present codes, if a user has written them all since another chip may have come."""
        return None

    async def identify(self) -> None:
        """Find out whose the chip is. Only a chip with an EEPROM can be another unit's."""
        return

    async def check_writable(self) -> None:
        """Raise if the chip would ignore a store."""
        return

    async def program(self, expected: Sequence[int] | None, token: int) -> Codes:
        """Program the EEPROM with the present codes, if the chip has this `token`. Returns them."""
        raise NotImplementedError(f"the {self.spec.part.name} has no EEPROM")

    def filed(self, codes: Codes) -> None:
        """Called when a store of these codes has written its files."""
        return

    def count_store(self) -> None:
        self.stores += 1
        self.changed(["stores"])

    def count_repair(self) -> None:
        self.repairs += 1
        self.changed(["repairs"])

    def check_present(self) -> None:
        if self.removed:
            raise Fault(errno.ENODEV, f"{self.spec.label} was removed")

    @property
    @abstractmethod
    def last_codes(self) -> Sequence[int]:
        """What the chip was last known to hold, without asking it."""

    @property
    def sent_codes(self) -> Sequence[int]:
        """What the chip should hold. A brown-out, or another panel, makes that differ."""
        return self.last_codes

    @property
    @abstractmethod
    def powered_down(self) -> bool: ...

    @abstractmethod
    async def read(self, first: int, count: int) -> Sequence[int]:
        """The codes of `count` channels, from channel `first` on."""

    @abstractmethod
    def write(self, first: int, codes: Sequence[int]) -> Awaitable[None]:
        """Set a run of channels, from channel `first` on."""

    @abstractmethod
    async def set_bias(self, channel: int, bias: int) -> None:
        """Send a channel its present code with this bias, and keep the bias for later codes."""

    @abstractmethod
    async def set_powerdown(self, down: bool) -> None: ...

    @abstractmethod
    def has_just_stored(self, codes: Codes) -> bool:
        """Whether the last store was of these codes, and nothing has been written since."""

    @abstractmethod
    async def recall(self) -> None:
        """Set the stored codes."""

    @abstractmethod
    async def resync(self) -> None:
        """Send the chip all its codes and settings again."""


def bias_topic(channel: int) -> Topic:
    """The topic of a channel's bias, and of a move of its output that leaves its code as it is."""
    return f"bias {channel}"


def differing(before: Sequence[int], after: Sequence[int]) -> list[int]:
    """The channels whose codes differ."""
    return [channel for channel, code in enumerate(after) if code != before[channel]]


def spliced(held: Sequence[int], first: int, codes: Sequence[int]) -> list[int]:
    """A copy of `held`, with `codes` from channel `first` on."""
    return [*held[:first], *codes, *held[first + len(codes) :]]


def overwrite(held: list[int], first: int, codes: Sequence[int]) -> list[int]:
    """Put `codes` into `held` from channel `first` on. Returns the channels that changed."""
    changed = []
    for channel, code in enumerate(codes, first):
        if held[channel] != code:
            held[channel] = code
            changed.append(channel)
    return changed
