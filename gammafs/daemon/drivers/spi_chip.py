"""One EL5225, EL5325A, EL5525 or EL5625: its words and its state.

Datasheets FN7356 (EL5225), FN7393 (EL5525), FN7488 (EL5625) and the EL5325A's: Table 1 of each.
The chips are write-only, so what the host remembers is the only copy that can be read.
"""

import errno
from collections.abc import Awaitable, Mapping, Sequence
from typing import NamedTuple, Protocol

from gammafs.board.model import OSCILLATORS, ChipSpec
from gammafs.daemon.drivers import notice_texts
from gammafs.daemon.drivers.biases import Biases
from gammafs.daemon.drivers.chip import (
    TOKEN_WORDS,
    ChipDriver,
    Control,
    Topic,
    differing,
    overwrite,
)
from gammafs.daemon.drivers.memory import Memory
from gammafs.daemon.log import log
from gammafs.daemon.state.live import LiveRecord, Words
from gammafs.daemon.state.stored import StoredCodes
from gammafs.errors import Fault
from gammafs.notices import WORDS, Notice
from gammafs.parts import MAX_BANDGAP_TRIM
from gammafs.stored_format import Codes

WORD_EXTERNAL_OSCILLATOR = 1 << 14
CONTROL_REGISTER = 19  # EL5625 Table 3
CONTROL_EXTERNAL_OSCILLATOR = 1 << 7

# In SpiSettings: not set through the tree in this boot, so the description decides.
UNSET = 0xFFFF


class SpiSettings(NamedTuple):
    """A chip's state other than its codes. The fields, in this order, begin its live record."""

    supply_off: int = 0
    shutdown: int = 0
    external: int = UNSET
    trim: int = UNSET


class ChainAccess(Protocol):
    """What a chip needs of its chain. A change ends with the chip's `accept_` methods."""

    async def write(self, chip: "SpiChip", first: int, codes: Sequence[int]) -> None: ...

    async def set_bias(self, chip: "SpiChip", channel: int, bias: int) -> None: ...

    async def change(
        self,
        chip: "SpiChip",
        fields: Mapping[str, int],
        supply_off: bool | None = None,
        reset: bool = False,
    ) -> None: ...

    async def refresh(self, chip: "SpiChip") -> None: ...


def record_sizes(spec: ChipSpec) -> tuple[int, int]:
    """How many words a chip's live record has, and how many its addendum has."""
    channels = spec.part.channels
    return len(SpiSettings._fields) + channels, TOKEN_WORDS + 1 + channels


class SpiChip(ChipDriver):
    """One chip of a chain. It makes its own words, and the chain sends them."""

    eeprom_backend = "host"
    write_only = True

    def __init__(
        self,
        spec: ChipSpec,
        chain: ChainAccess,
        record: LiveRecord,
        folder: StoredCodes,
        switched: bool,
    ) -> None:
        """`switched` says whether a GPIO switches the chain's supply."""
        super().__init__(spec)
        # Where this chip's word is in the chain's frame, in bytes.
        self.frame_offset = 0
        self.settings = SpiSettings()
        self.codes = [spec.part.steps // 2] * spec.part.channels
        self.record = record
        self.can_power_down = switched or "shdn" in spec.pins
        self._chain = chain
        self.memory = Memory(spec, folder, self.memory_changed)
        self._switched = switched
        # The codes of the last store, until the next write. A repeated store may then be skipped.
        self._just_stored: Codes | None = None
        # Whether the chip found no stored codes at boot, and has not been written or stored since.
        self._has_defaults = False
        if spec.part.oscillator != "pin" or "osc_select" in spec.pins:
            self.controls.append(
                Control(
                    "oscillator",
                    lambda: self.is_external(self.settings),
                    lambda external: chain.change(self, {"external": external}),
                    choices=OSCILLATORS,
                )
            )
        if spec.part.has_bandgap_trim:
            self.controls.append(
                Control(
                    "bandgap_trim",
                    lambda: self.trim(self.settings),
                    lambda trim: chain.change(self, {"trim": trim}),
                    top=MAX_BANDGAP_TRIM,
                )
            )
        self.commands["refresh"] = lambda: chain.refresh(self)
        if "reset" in spec.pins:
            self.commands["reset"] = lambda: chain.change(self, {}, reset=True)

    async def load(self, live: Words | None, addendum: Words | None) -> None:
        """Choose the codes to start with: the `live` record's, stored, `initial`, or mid-scale."""
        spec = self.spec
        await self.memory.follow()
        self.codes = defaults = self._within_limits(spec.with_initial(self.codes))
        if live:
            recorded = SpiSettings(*live[: len(self.settings)])
            self.settings = recorded._replace(
                supply_off=recorded.supply_off if self._switched else 0,
                shutdown=recorded.shutdown if "shdn" in spec.pins else 0,
            )
            self.codes = self._start_from(live[len(self.settings) :])
        self.take_token(addendum)
        had_defaults, *bias_words = addendum[TOKEN_WORDS:] if addendum else (False,)
        self.biases = Biases(spec, bias_words)
        # A write clears the flag only after its own record, so the codes must agree with it.
        self._set_has_defaults(not live or bool(had_defaults and self.codes == defaults))
        self.take_stored_codes()

    def take_stored_codes(self) -> bool:
        """Take the stored codes in place of the defaults, if it has only those. Nothing is sent."""
        table = self.memory.files.table
        if not (self._has_defaults and table):
            return False
        self.take_token()  # A guard of the defaults must not take the stored codes back.
        self._set_has_defaults(False)
        self.changed(overwrite(self.codes, 0, self._start_from(table.codes)))
        return True

    def _set_has_defaults(self, has_defaults: bool) -> None:
        self._has_defaults = has_defaults
        self.record.set_addendum(self.addendum(self.biases))

    def addendum(self, biases: Biases) -> list[int]:
        """The addendum of the chip's live record, with these biases."""
        return [*self.token_words, self._has_defaults, *biases.words]

    def _within_limits(self, codes: Sequence[int]) -> list[int]:
        return [self.spec.clamp(channel, code) for channel, code in enumerate(codes)]

    def _start_from(self, earlier: Sequence[int]) -> list[int]:
        """Earlier codes within the present limits. A notice names each that had to move."""
        codes = self._within_limits(earlier)
        if moved := differing(earlier, codes):
            names = [self.spec.part.channel_labels[channel] for channel in moved]
            self.notice(Notice.LIMITS, notice_texts.moved_within_limits(names))
        return codes

    def is_external(self, settings: SpiSettings) -> bool:
        """Whether the oscillator is external under these settings."""
        if settings.external == UNSET:
            return self.spec.oscillator == "external"
        return bool(settings.external)

    def trim(self, settings: SpiSettings) -> int:
        """The band gap's trim under these settings."""
        return (self.spec.bandgap_trim or 0) if settings.trim == UNSET else settings.trim

    def words(
        self, first: int, codes: Sequence[int], settings: SpiSettings, biases: Biases | None = None
    ) -> list[int]:
        """The words that set a run of channels, with the chip's own biases unless given others."""
        part, biases = self.spec.part, biases or self.biases
        if biases.by_channel:
            codes = biases.added(first, codes)
        every_word = part.oscillator == "word" and self.is_external(settings)
        flag = WORD_EXTERNAL_OSCILLATOR if every_word else 0
        bits = part.bits
        return [flag | channel << bits | code for channel, code in enumerate(codes, first)]

    def all_words(self, settings: SpiSettings, control: bool) -> list[int]:
        """The words that program the whole chip.

        The power-on value of an EL5625's register 19 is unknown. So it is written only if the
        description or the settings ask for something in it, or with `control`.
        """
        spec = self.spec
        words = self.words(0, self.codes, settings)
        described = spec.oscillator is not None or spec.bandgap_trim is not None
        chosen = settings.external != UNSET or settings.trim != UNSET
        if spec.part.oscillator == "register" and (control or described or chosen):
            flag = CONTROL_EXTERNAL_OSCILLATOR if self.is_external(settings) else 0
            words.append(CONTROL_REGISTER << spec.part.bits | flag | self.trim(settings))
        return words

    def accept_codes(self, first: int, codes: Sequence[int]) -> None:
        """Take codes that the chain has sent and recorded as the chip's own."""
        self._just_stored = None
        if self._has_defaults:
            self._set_has_defaults(False)
        channels = overwrite(self.codes, first, codes)
        self.count_writes(channels)
        self.changed(channels)

    def accept_biases(self, biases: Biases) -> None:
        self.record.set_addendum(self.addendum(biases))
        super().accept_biases(biases)

    def accept_settings(self, settings: SpiSettings) -> None:
        """Take settings that the chain has established as the chip's own."""
        before = self._shown()
        self.settings = settings
        topics = [topic for topic, value in self._shown().items() if value != before[topic]]
        if topics:
            self.count_writes()
            self.changed(topics)

    def _shown(self) -> dict[Topic, int]:
        """The settings' values as the tree shows them, by topic."""
        values: dict[Topic, int] = {"powerdown": self.powered_down}
        for control in self.controls:
            values[control.name] = control.get()
        return values

    @property
    def last_codes(self) -> Sequence[int]:
        return self.codes

    @property
    def powered_down(self) -> bool:
        return bool(self.settings.supply_off or self.settings.shutdown)

    async def read(self, first: int, count: int) -> Sequence[int]:
        return self.codes[first : first + count]

    def write(self, first: int, codes: Sequence[int]) -> Awaitable[None]:
        return self._chain.write(self, first, codes)

    async def set_bias(self, channel: int, bias: int) -> None:
        await self._chain.set_bias(self, channel, bias)

    async def set_powerdown(self, down: bool) -> None:
        # SHDN stops this chip alone, so it is preferred. Waking needs the supply in any case.
        if not down:
            await self._chain.change(self, {"shutdown": 0}, supply_off=False)
        elif "shdn" in self.spec.pins:
            await self._chain.change(self, {"shutdown": 1})
        else:
            await self._chain.change(self, {}, supply_off=True)

    async def resync(self) -> None:
        await self._chain.change(self, {})

    def has_just_stored(self, codes: Codes) -> bool:
        return self._just_stored == codes

    def filed(self, codes: Codes) -> None:
        self._just_stored = codes
        self._set_has_defaults(False)
        self.count_store()
        if self.spec.label_is_default and self.stores == 1:
            log.warning("%s is %s", self.spec.label, WORDS[Notice.DEFAULT_LABEL])

    async def recall(self) -> None:
        spec = self.spec
        if self.powered_down:
            raise Fault(errno.EBUSY, "cannot recall while powered down")
        await self.memory.follow()
        files = self.memory.files
        if problem := files.problem or files.doubt:
            raise Fault(errno.EIO, problem)
        if not files.table and spec.initial is None:
            raise Fault(errno.ENODATA, "nothing is stored, and the config has no initial codes")
        codes = files.table.codes if files.table else spec.with_initial(self.codes)
        if problem := spec.range_error(0, codes):
            raise Fault(errno.EINVAL, f"stored {problem}")
        await self.write(0, codes)
