"""The files through which a chip's unit is stored and remembered: `eeprom_*` and `preset*`."""

import contextlib
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from functools import partial

from gammafs.daemon.drivers.bus import TableWriter
from gammafs.daemon.drivers.chip import MEMORY, NOTICES, ChipDriver, Topic
from gammafs.daemon.drivers.memory import Memory
from gammafs.daemon.drivers.storing import StoreRequest
from gammafs.daemon.fs.tree import Attribute, Link, Opening, Personal, PersonalStore, Privileged
from gammafs.daemon.iio import store_requests, values
from gammafs.daemon.iio.audit import audit
from gammafs.daemon.iio.claims import Claims
from gammafs.daemon.iio.files import Files
from gammafs.errors import Fault
from gammafs.stored_format import NAME_KEYS, NO_PRESET
from gammafs.text import one_line


class UnitFiles:
    """Adds a chip's `eeprom_*` and `preset*` files to its folder, and carries out their writes."""

    def __init__(
        self,
        chip: ChipDriver,
        files: Files,
        claims: Claims,
        showing: Mapping[Topic, list[Attribute]],
    ) -> None:
        """`showing` has, for each topic, the attributes that are told of its changes."""
        self._chip = chip
        self._files = files
        self._claims = claims
        self._showing = showing
        self._label = chip.spec.label
        memory = chip.memory
        gated = partial(claims.after_undo, [self._label])
        files.personal("eeprom_store", "0", gated(partial(_if_true, self._store)))
        files.nodes["store_eeprom"] = Link("eeprom_store")
        files.personal("eeprom_store_if", "0", gated(self._store_if))
        files.personal("eeprom_recall", "0", gated(partial(_if_true, self._recall)))
        files.add("eeprom_backend", chip.eeprom_backend)
        # Until one of these is first opened, no write has to tell it of a change.
        files.nodes |= {
            "eeprom_state": self._state_file,
            "eeprom_lock": self._lock_file,
            "notices": partial(
                self._memory_file, lambda: _format_lines(chip.notices.items(), ": "), NOTICES
            ),
            "eeprom_info": partial(
                self._memory_file, lambda: _format_lines(memory.info.items(), "=")
            ),
            "preset": partial(
                self._codes_file, partial(_present_preset, [chip]), gated(self._switch)
            ),
            "preset_available": partial(self._memory_file, partial(_available_presets, [chip])),
            "preset_codes": partial(self._memory_file, partial(_preset_codes, memory)),
        }
        if adopt := chip.adopt:
            adopting = partial(_if_true, partial(self._adopt, adopt))
            files.personal("eeprom_adopt", "0", gated(adopting))
            files.personal("eeprom_identify", "0", gated(partial(_if_true, self._identify)))
        files.personal("preset_store", NO_PRESET, gated(self._store_preset))
        files.personal("preset_remove", NO_PRESET, self._remove_preset)

    async def _look(self) -> None:
        """Read the chip, so that its driver notices a brown-out or another panel."""
        await self._chip.read(0, self._chip.spec.part.channels)

    def _state_file(self) -> Attribute:
        """`eeprom_state`, which takes nothing on trust from an earlier look at the state folder."""
        chip = self._chip
        return self._codes_file(
            lambda: chip.memory.state(chip.last_codes), prepare=chip.memory.confirm
        )

    def _lock_file(self) -> Attribute:
        memory = self._chip.memory

        def peek() -> str:
            return str(int(memory.files.is_locked))

        async def show() -> str:
            await memory.confirm()
            return peek()

        async def store(who: Opening, data: bytes) -> None:
            is_locked = values.parse_boolean(data)
            await memory.set_locked(is_locked)
            audit("lock", who, self._label, "locked" if is_locked else "unlocked")

        file = Privileged(show, store, partial(self._files.refused, "eeprom_lock"), peek)
        self._showing[MEMORY].append(file)
        return file

    def _codes_file(
        self,
        peek: Callable[[], str],
        store: PersonalStore | None = None,
        prepare: Callable[[], Awaitable[None]] | None = None,
    ) -> Attribute:
        """A file whose value depends on the chip's present codes, as well as on its memory."""

        async def show() -> str:
            if prepare:
                await prepare()
            await self._look()
            return peek()

        refused = partial(self._files.refused, "preset")
        file = Personal(show, store, refused, peek) if store else Attribute(show, peek=peek)
        for topic in (MEMORY, *range(self._chip.spec.part.channels)):
            self._showing[topic].append(file)
        return file

    def _memory_file(self, peek: Callable[[], str], topic: Topic = MEMORY) -> Attribute:
        """A file whose value depends only on the chip's memory, or on its notices."""

        async def show() -> str:
            # The panel may have been changed. But these files serve while its bus is down too.
            with contextlib.suppress(Fault):
                await self._look()
            return peek()

        file = Attribute(show, peek=peek)
        self._showing[topic].append(file)
        return file

    async def _store(self, who: Opening) -> None:
        await store_requests.carry_out({self._chip: StoreRequest()}, None, self._claims, who)

    async def _store_if(self, who: Opening, data: bytes) -> None:
        table, names = store_requests.with_keys(values.parse_text(data), NAME_KEYS)
        request = StoreRequest(store_requests.all_codes(self._chip, table), names)
        await store_requests.carry_out({self._chip: request}, None, self._claims, who)

    async def _store_preset(self, who: Opening, data: bytes) -> None:
        chip = self._chip
        name, names = store_requests.with_keys(values.parse_text(data), (*NAME_KEYS, "CODES"))
        expected = store_requests.all_codes(chip, names.pop("CODES")) if "CODES" in names else None
        await store_requests.carry_out(
            {chip: StoreRequest(expected, names)}, name, self._claims, who
        )

    async def _recall(self, who: Opening) -> None:
        async with self._claims.switching([self._label], who):
            await self._chip.recall()
        audit("recall", who, self._label, "recalled")

    async def _identify(self, who: Opening) -> None:
        await self._chip.identify()
        await self._chip.memory.follow()
        audit("recall", who, self._label, "recalled, and given its codes back")

    async def _adopt(self, adopt: Callable[[], Awaitable[None]], who: Opening) -> None:
        await adopt()
        audit("adopt", who, self._label, "adopted the earlier unit's presets and names")

    async def _switch(self, who: Opening, data: bytes) -> None:
        async with self._claims.switching([self._label], who):
            name = await self._chip.switch(values.parse_text(data))
        _note_switch([self._chip], name, who)

    async def _remove_preset(self, who: Opening, data: bytes) -> None:
        name = await self._chip.memory.remove_preset(values.parse_text(data))
        audit("preset_remove", who, self._label, f"removed preset {name}")


def add_chain_presets(
    files: Files, chips: Sequence[ChipDriver], write: TableWriter, claims: Claims
) -> list[Attribute]:
    """Add and return a chain's `preset` and `preset_available`, for presets all its chips have."""

    async def switch(who: Opening, data: bytes) -> None:
        name, tables = values.parse_text(data), {}
        for chip in chips:
            try:
                name, tables[chip] = chip.memory.preset(name)
            except Fault as fault:
                raise Fault(fault.errno, f"{chip.spec.label}: {fault}") from None
        async with claims.switching(labels, who):
            await write(tables)
        _note_switch(chips, name, who)

    labels = [chip.spec.label for chip in chips]
    gated = claims.after_undo(labels, switch)
    return [
        files.personal("preset", partial(_present_preset, chips), gated),
        files.add("preset_available", partial(_available_presets, chips)),
    ]


def _note_switch(chips: Sequence[ChipDriver], name: str, who: Opening) -> None:
    """Remember, announce and log that the chips were switched to a preset."""
    for chip in chips:
        chip.memory.last_preset = name
        chip.changed([MEMORY])  # Two presets may have the same codes.
    audit("preset", who, ", ".join(chip.spec.label for chip in chips), f"switched to preset {name}")


def _common_names(lists: Sequence[Sequence[str]]) -> list[str]:
    """The first list's names that are in every list, in any case."""
    folded = [{name.lower() for name in names} for names in lists]
    return [name for name in lists[0] if all(name.lower() in names for names in folded)]


def _present_preset(chips: Sequence[ChipDriver]) -> str:
    """The value of `preset`: a preset whose codes every one of the chips holds."""
    names = _common_names([chip.memory.presets_of(chip.last_codes) for chip in chips])
    return names[0] if names else NO_PRESET


def _available_presets(chips: Sequence[ChipDriver]) -> str:
    return " ".join(_common_names([chip.memory.presets for chip in chips])) or NO_PRESET


def _preset_codes(memory: Memory) -> str:
    usable = memory.all_presets.usable
    return _format_lines(
        ((name, values.format_table(usable[name].codes)) for name in memory.presets), " "
    )


def _format_lines(entries: Iterable[tuple[str, str]], separator: str) -> str:
    # libiio fails on an empty value.
    return "\n".join(one_line(f"{key}{separator}{value}") for key, value in entries) or "none"


def _if_true(
    action: Callable[[Opening], Awaitable[None]], who: Opening, data: bytes
) -> Awaitable[None] | None:
    """Run `action` if the written value is true."""
    return action(who) if values.parse_boolean(data) else None
