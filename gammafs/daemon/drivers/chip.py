"""What every attached chip offers to the tree."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass

from gammafs.board.model import ChipSpec
from gammafs.daemon.drivers.memory import Memory
from gammafs.daemon.drivers.notice_texts import NoticeTexts
from gammafs.daemon.drivers.stored_file import NO_NAMES, Names
from gammafs.errors import Fault

# A channel's number, or the name of a setting.
Topic = int | str
# The topic of what is stored, and of the presets.
MEMORY = "memory"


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
        self.stores = 0
        self.repairs = 0
        # How often a request has changed each output. A brown-out is no request.
        self.writes = [0] * spec.part.channels
        # What `status` should say about this chip, by subject.
        self.notices: dict[str, str] = {}
        # Who is told of changes: one listener for each role, so a newer one replaces the older.
        self.on_change: dict[str, Callable[[Sequence[Topic]], None]] = {}
        self.on_notice: Callable[[], None] = lambda: None
        self.removed = False
        # What this chip offers beyond the methods below.
        self.controls: list[Control] = []
        self.commands: dict[str, Callable[[], Awaitable[None]]] = {}

    def changed(self, topics: Sequence[Topic]) -> None:
        """Tell the listeners which channels or settings have changed."""
        for listener in self.on_change.values():
            listener(topics)

    def notice(self, subject: str, words: str | None) -> None:
        """Set what `status` says on a subject, or with None, withdraw it."""
        if self.notices.get(subject) != words:
            self.notices.pop(subject, None)
            if words:
                self.notices[subject] = words
            self.on_notice()

    def memory_changed(self, notices: NoticeTexts) -> None:
        """Take the notices of the chip's `Memory`, and announce that it has changed."""
        for subject, words in notices.items():
            self.notice(subject, words)
        self.changed([MEMORY])

    def count_writes(self, channels: Iterable[int] | None = None) -> None:
        """Count a change of these channels, or of all for a setting, which may bear on each."""
        for channel in range(len(self.writes)) if channels is None else channels:
            self.writes[channel] += 1

    def check_expected(self, held: Sequence[int], expected: Sequence[int] | None) -> None:
        """Raise ECANCELED if codes are `expected`, and the chip holds others."""
        if expected and (channels := differing(expected, held)):
            channel = channels[0]
            name = self.spec.part.channel_labels[channel]
            raise Fault(
                errno.ECANCELED, f"{name} is {held[channel]}, but {expected[channel]} is expected"
            )

    async def codes_to_store(self, expected: Sequence[int] | None = None) -> Sequence[int]:
        """The present codes, for a preset. Raises if they are not those that were meant."""
        held = await self.read(0, self.spec.part.channels)
        self.check_expected(held, expected)
        return held

    async def switch(self, preset: str) -> str:
        """Set a preset's codes. Returns its name as it is spelt."""
        name, codes = self.memory.preset(preset)
        await self.write(0, codes)
        return name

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
    async def set_powerdown(self, down: bool) -> None: ...

    @abstractmethod
    async def store(self, expected: Sequence[int] | None = None, names: Names = NO_NAMES) -> None:
        """Make the present codes the stored ones, under the unit's `names`.

        With `expected`, only those codes are stored: no write can come between the comparison and
        the store.
        """

    @abstractmethod
    async def recall(self) -> None:
        """Set the stored codes."""

    @abstractmethod
    async def resync(self) -> None:
        """Send the chip all its codes and settings again."""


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
