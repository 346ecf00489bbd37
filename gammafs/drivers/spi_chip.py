"""One EL5225, EL5325A, EL5525 or EL5625: its words and its state.

Datasheets FN7356 (EL5225), FN7393 (EL5525), FN7488 (EL5625) and the EL5325A's: Table 1 of each.
The chips are write-only, so what the host remembers is the only copy that can be read.
"""

import errno
from collections.abc import Awaitable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from gammafs.board.model import ChipSpec
from gammafs.drivers.chip import Chip, Topic, differing, overwrite
from gammafs.errors import Fault
from gammafs.log import log

if TYPE_CHECKING:
    from gammafs.drivers.chain import Chain

WORD_EXTERNAL_OSCILLATOR = 1 << 14
CONTROL_REGISTER = 19  # EL5625 Table 3
CONTROL_EXTERNAL_OSCILLATOR = 1 << 7

# In Settings: not set through the tree in this boot, so the description decides.
UNSET = 0xFFFF


class Settings(NamedTuple):
    """Everything but the codes. The fields, in this order, begin the chip's live record."""

    supply_off: int = 0
    shutdown: int = 0
    external: int = UNSET
    trim: int = UNSET


class SpiChip(Chip):
    eeprom_backend = "host"

    def __init__(self, spec: ChipSpec, chain: "Chain") -> None:
        super().__init__(spec)
        self.chain = chain
        self.frame_offset = 0  # of its word, in bytes
        self.settings = Settings()
        self.codes = [spec.part.steps // 2] * spec.part.channels
        self.record = chain.host.live.open(
            spec.label, spec.part.name, len(self.settings) + len(self.codes)
        )
        self.can_power_down = bool(chain.spec.supply or "shdn" in spec.pins)
        self._stored: Sequence[int] | None = None

    async def load(self) -> None:
        """Take the first of: live state, stored codes, `initial`, mid-scale."""
        spec = self.spec
        try:
            stored = await self.chain.host.stored.load(spec.label, spec.part)
        except Fault as fault:
            stored = None
            self.notices["stored"] = f"{fault}; it is kept, and not used"
        live = self.record.load()
        if live:
            count = len(self.settings)
            found = Settings(*live[:count])
            self.settings = found._replace(
                supply_off=found.supply_off if self.chain.spec.supply else 0,
                shutdown=found.shutdown if "shdn" in spec.pins else 0,
            )
        earlier = live[len(self.settings) :] if live else stored
        codes = earlier or spec.with_initial(self.codes)
        self.codes = [spec.clamp(channel, code) for channel, code in enumerate(codes)]
        if earlier and (moved := differing(earlier, self.codes)):
            names = ", ".join(spec.part.channel_labels[channel] for channel in moved)
            self.notices["limits"] = f"{names} moved to stay within limits"

    def is_external(self, settings: Settings) -> bool:
        if settings.external == UNSET:
            return self.spec.oscillator == "external"
        return bool(settings.external)

    def trim(self, settings: Settings) -> int:
        return (self.spec.bandgap_trim or 0) if settings.trim == UNSET else settings.trim

    def words(self, first: int, codes: Sequence[int], settings: Settings) -> list[int]:
        part = self.spec.part
        every_word = part.oscillator == "word" and self.is_external(settings)
        flag, bits = WORD_EXTERNAL_OSCILLATOR if every_word else 0, part.bits
        return [flag | channel << bits | code for channel, code in enumerate(codes, first)]

    def all_words(self, settings: Settings, control: bool = False) -> list[int]:
        """The whole chip. Register 19's power-on value is unknown, so it waits to be asked for."""
        spec = self.spec
        words = self.words(0, self.codes, settings)
        described = spec.oscillator is not None or spec.bandgap_trim is not None
        chosen = settings.external != UNSET or settings.trim != UNSET
        if spec.part.oscillator == "register" and (control or described or chosen):
            flag = CONTROL_EXTERNAL_OSCILLATOR if self.is_external(settings) else 0
            words.append(CONTROL_REGISTER << spec.part.bits | flag | self.trim(settings))
        return words

    def accept_codes(self, first: int, codes: Sequence[int]) -> None:
        self._stored = None
        self.changed(overwrite(self.codes, first, codes))

    def accept_settings(self, settings: Settings) -> None:
        before = self._shown()
        self.settings = settings
        self.changed([topic for topic, value in self._shown().items() if value != before[topic]])

    def _shown(self) -> dict[Topic, int]:
        return {
            "powerdown": self.powered_down,
            "oscillator": self.is_external(self.settings),
            "bandgap_trim": self.trim(self.settings),
        }

    @property
    def last_codes(self) -> Sequence[int]:
        return self.codes

    @property
    def powered_down(self) -> bool:
        return bool(self.settings.supply_off or self.settings.shutdown)

    async def read(self, first: int, count: int) -> Sequence[int]:
        return self.codes[first : first + count]

    def write(self, first: int, codes: Sequence[int]) -> Awaitable[None]:
        return self.chain.write(self, first, codes)

    async def set_powerdown(self, down: bool) -> None:
        # SHDN stops this chip alone, so it is preferred. Waking needs the supply in any case.
        if not down:
            await self.chain.change(self, {"shutdown": 0}, supply_off=False)
        elif "shdn" in self.spec.pins:
            await self.chain.change(self, {"shutdown": 1})
        else:
            await self.chain.change(self, {}, supply_off=True)

    async def set_oscillator(self, external: bool) -> None:
        await self.chain.change(self, {"external": int(external)})

    async def set_trim(self, trim: int) -> None:
        await self.chain.change(self, {"trim": trim})

    async def reset(self) -> None:
        await self.chain.change(self, {}, reset=True)

    async def resync(self) -> None:
        await self.chain.change(self, {})

    async def store(self) -> None:
        spec, folder, codes = self.spec, self.chain.host.stored, tuple(self.codes)
        if self._stored == codes:
            try:
                if await folder.load(spec.label, spec.part) == codes:
                    return
            except Fault:
                pass  # Damaged since the last store, so it is written again.
        kept = await folder.save(spec.label, spec.part, codes)
        self._stored = codes
        self.count_store()
        self.notices.pop("stored", None)
        if kept:
            self.notices["kept"] = f"an unusable stored file was moved to {kept}"
            log.warning("%s: %s", spec.label, self.notices["kept"])

    async def recall(self) -> None:
        spec = self.spec
        if self.powered_down:
            raise Fault(errno.EBUSY, "cannot recall while powered down")
        codes = await self.chain.host.stored.load(spec.label, spec.part)
        if codes is None:
            if spec.initial is None:
                raise Fault(errno.ENODATA, "nothing is stored, and the config has no initial codes")
            codes = spec.with_initial(self.codes)
        if problem := spec.range_error(0, codes):
            raise Fault(errno.EINVAL, f"stored {problem}")
        await self.write(0, codes)
