"""The files through which a chip's unit is stored and remembered: `eeprom_*` and `preset*`."""

import contextlib
import errno
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial

from gammafs.daemon.drivers.bus import TableWriter
from gammafs.daemon.drivers.chip import MEMORY, ChipDriver, Topic
from gammafs.daemon.drivers.stored_file import NO_NAMES, Names
from gammafs.daemon.fs.tree import Attribute, Link, Opening, Personal, PersonalStore
from gammafs.daemon.iio import values
from gammafs.daemon.iio.audit import audit
from gammafs.daemon.iio.claims import Claims
from gammafs.daemon.iio.files import Files
from gammafs.errors import Fault
from gammafs.stored_format import NAME_KEYS, NO_PRESET, unit_name_problem
from gammafs.text import one_line, quote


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
            "eeprom_state": partial(self._codes_file, lambda: memory.state(chip.last_codes)),
            "eeprom_info": partial(self._memory_file, lambda: _format_info(memory.info)),
            "preset": partial(
                self._codes_file, partial(_present_preset, [chip]), gated(self._switch)
            ),
            "preset_available": partial(self._memory_file, partial(_available_presets, [chip])),
        }
        files.personal("preset_store", NO_PRESET, gated(self._store_preset))
        files.personal("preset_remove", NO_PRESET, self._remove_preset)

    async def _look(self) -> None:
        """Read the chip, so that its driver notices a brown-out or another panel."""
        await self._chip.read(0, self._chip.spec.part.channels)

    def _codes_file(self, peek: Callable[[], str], store: PersonalStore | None = None) -> Attribute:
        """A file whose value depends on the chip's present codes, as well as on its memory."""

        async def show() -> str:
            await self._look()
            return peek()

        refused = partial(self._files.refused, "preset")
        file = Personal(show, store, refused, peek) if store else Attribute(show, peek=peek)
        for topic in (MEMORY, *range(self._chip.spec.part.channels)):
            self._showing[topic].append(file)
        return file

    def _memory_file(self, peek: Callable[[], str]) -> Attribute:
        """A file whose value depends only on the chip's memory."""

        async def show() -> str:
            # The panel may have been changed. But these files serve while its bus is down too.
            with contextlib.suppress(Fault):
                await self._look()
            return peek()

        file = Attribute(show, peek=peek)
        self._showing[MEMORY].append(file)
        return file

    def _claim_remark(self) -> str:
        """The log's words on who claims the chip, since a store may be of that program's trial."""
        holder = self._claims.holder(self._label)
        return f" while claimed by {holder}" if holder else ""

    async def _store(
        self, who: Opening, expected: Sequence[int] | None = None, names: Names = NO_NAMES
    ) -> None:
        remark = self._claim_remark()
        await self._chip.store(expected, names)
        serial = self._chip.memory.info.get("SERIAL")
        event = f"stored as {serial}" if serial else "stored"
        audit("store", who, self._label, event + remark)
        await self._claims.after_store(self._label, who)

    def _store_if(self, who: Opening, data: bytes) -> Awaitable[None]:
        table, names = _with_keys(data, NAME_KEYS)
        return self._store(who, self._all_codes(table), names)

    def _all_codes(self, text: str) -> list[int]:
        """Parse a table that must have a code for every channel."""
        codes, part = values.parse_table(text.encode()), self._chip.spec.part
        if len(codes) != part.channels:
            vcom = ", with VCOM last" if part.channels > part.gamma_channels else ""
            raise Fault(errno.EINVAL, f"give all {part.channels} codes{vcom}, not {len(codes)}")
        return codes

    async def _recall(self, who: Opening) -> None:
        await self._chip.recall()
        audit("recall", who, self._label, "recalled")

    async def _switch(self, who: Opening, data: bytes) -> None:
        name = await self._chip.switch(values.parse_text(data))
        _note_switch([self._chip], name, who)

    async def _store_preset(self, who: Opening, data: bytes) -> None:
        name, names = _with_keys(data, (*NAME_KEYS, "CODES"))
        expected = self._all_codes(names.pop("CODES")) if "CODES" in names else None
        remark = self._claim_remark()
        codes = await self._chip.codes_to_store(expected)
        name = await self._chip.memory.store_preset(name, codes, names)
        audit("preset_store", who, self._label, f"stored preset {name}{remark}")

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
        await write(tables)
        _note_switch(chips, name, who)

    gated = claims.after_undo([chip.spec.label for chip in chips], switch)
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


def _format_info(info: Mapping[str, str]) -> str:
    # libiio fails on an empty value.
    return "\n".join(one_line(f"{key}={value}") for key, value in info.items()) or "none"


def _if_true(
    action: Callable[[Opening], Awaitable[None]], who: Opening, data: bytes
) -> Awaitable[None] | None:
    """Run `action` if the written value is true."""
    return action(who) if values.parse_boolean(data) else None


def _with_keys(data: bytes, keys: Sequence[str]) -> tuple[str, dict[str, str]]:
    """A value, and the KEY=value lines that came with it in the same write."""
    lines, given = [], {}
    for line in values.parse_text(data).split("\n"):
        key, equals, value = (part.strip() for part in line.partition("="))
        key = key.upper()
        if not equals:
            lines.append(line)
        elif key not in keys or key in given:
            raise Fault(errno.EINVAL, f"{quote(line)}: give each of {', '.join(keys)} at most once")
        elif key in NAME_KEYS and (problem := unit_name_problem(value)):
            raise Fault(errno.EINVAL, f"{key}: {problem}")
        else:
            given[key] = value
    return "\n".join(lines).strip(), given
