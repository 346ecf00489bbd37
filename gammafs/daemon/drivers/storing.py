"""The steps of a store, for one chip or for several as one.

Files are replaced all at once, so SPI parts and presets end up all new or all old. An EEPROM cannot
be. So before the first one is programmed, every chip's file notes that the store is unfinished, and
the store's last step replaces all those notes at once. A note that is left means "cut short".
"""

import contextlib
import errno
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import trio

from gammafs.daemon.drivers import notice_texts
from gammafs.daemon.drivers.chip import ChipDriver
from gammafs.daemon.drivers.memory import Memory, save_together
from gammafs.daemon.drivers.store_info import NO_NAMES, Names
from gammafs.daemon.log import log
from gammafs.daemon.state.stored import Slot
from gammafs.errors import Fault
from gammafs.stored_format import Codes, Notes, StoredTable


class StoreRequest(NamedTuple):
    """What a store asks of one chip.

    With `expected`, only those codes are stored: no write can come between the comparison and the
    store.
    """

    expected: Sequence[int] | None = None
    names: Names = NO_NAMES


@dataclass(eq=False)
class _Share:
    """One chip's share in a store."""

    chip: ChipDriver
    request: StoreRequest
    is_alone: bool
    codes: Codes = ()
    # The chip's token when it was checked.
    token: int = 0
    # What `Memory.own_table` gave, and why it failed, if it did.
    earlier: StoredTable | None = None
    fault: Fault | None = None

    @property
    def label(self) -> str:
        return self.chip.spec.label

    @property
    def has_eeprom(self) -> bool:
        return self.chip.eeprom_backend == "chip"

    @property
    def table(self) -> StoredTable:
        return self.chip.memory.new_table(self.codes, self.request.names, self.earlier)

    def check_same_chip(self) -> None:
        if self.chip.token != self.token:
            raise Fault(errno.EIO, notice_texts.CHANGED_IN_STORE)

    @contextlib.contextmanager
    def named(self) -> Iterator[None]:
        """Where there are several chips, have a fault in this block name this one."""
        try:
            yield
        except Fault as fault:
            if self.is_alone:
                raise
            raise Fault(fault.errno, f"{self.label}: {fault}") from None


@contextlib.asynccontextmanager
async def _checked(
    requests: Mapping[ChipDriver, StoreRequest], preset: str | None
) -> AsyncIterator[list[_Share]]:
    """Hold the chips' memories, and refuse the store if any chip does. No file is changed."""
    shares = [_Share(chip, request, len(requests) == 1) for chip, request in requests.items()]
    async with contextlib.AsyncExitStack() as stack:
        for share in sorted(shares, key=lambda share: share.label):
            await stack.enter_async_context(share.chip.memory.lock)
            stack.push_async_callback(_end, share.chip.memory)
        for share in shares:
            with share.named():
                await share.chip.memory.load()
                share.chip.memory.check_unlocked()
                share.codes = tuple(await share.chip.codes_to_store(share.request.expected))
                share.token = share.chip.token
                if preset is not None:
                    share.chip.memory.all_presets.check(preset, share.codes)
        for share in shares:
            chip = share.chip
            with share.named():
                if chip.memory.needs_proof(share.request.names, preset is not None):
                    share.check_same_chip()
                    await chip.identify()
                    share.token = chip.token
                is_idle = chip.has_just_stored(share.codes)
                if preset is None and (is_idle or not share.is_alone):
                    await chip.check_writable()
        yield shares


async def _end(memory: Memory) -> None:
    await memory.load()
    memory.is_storing = False
    memory.announce()


async def _take_files(share: _Share, given: Codes | None) -> None:
    """Make a chip's files its own, unless it has changed since it was checked."""
    share.check_same_chip()
    share.earlier = await share.chip.memory.own_table(share.request.names, given)


async def store(requests: Mapping[ChipDriver, StoreRequest]) -> None:
    """Make these chips' present codes their stored ones."""
    async with _checked(requests, None) as shares:
        for share in shares:
            try:
                await _take_files(share, share.chip.given_codes)
            except Fault as fault:
                share.fault = fault  # The earlier unit's files stay, and this chip gets none.
        changed = [share for share in shares if not share.chip.has_just_stored(share.codes)]
        if to_program := [share for share in changed if share.has_eeprom]:
            await _program(shares, to_program)
        elif not changed and all(share.chip.memory.has_filed(share.table) for share in shares):
            return
        await _file(shares)


async def _program(shares: Sequence[_Share], to_program: Sequence[_Share]) -> None:
    """Note that the store is unfinished, and program the EEPROMs side by side."""
    programmings = {share: share.chip.programmings for share in to_program}
    faults: list[Fault] = []

    async def program(share: _Share) -> None:
        try:
            with share.named():
                share.codes = await share.chip.program(share.request.expected, share.token)
        except Fault as fault:
            faults.append(fault)

    async with contextlib.AsyncExitStack() as withdrawal:
        await _note_unfinished(shares, withdrawal)
        async with trio.open_nursery() as chips:
            for share in to_program:
                chips.start_soon(program, share)
        if all(share.chip.programmings == count for share, count in programmings.items()):
            raise faults[0]
        withdrawal.pop_all()
    if faults:
        raise faults[0] if len(shares) == 1 else _cut_short(faults[0])


async def _note_unfinished(shares: Sequence[_Share], withdrawal: contextlib.AsyncExitStack) -> None:
    """Note in each chip's file that its store is unfinished, and give `withdrawal` the way back.

    A lone chip is later judged by its codes. Of several, each counts as cut short.
    """
    tables = {}
    for share in shares:
        memory = share.chip.memory
        memory.is_storing = True
        if not share.fault:
            table = memory.unfinished(share.earlier, share.table)
            tables[memory] = table if share.is_alone else table.noting(is_torn=True)
    withdrawal.push_async_callback(_put_back, {memory: memory.files.table for memory in tables})
    try:
        await save_together(tables)
    except Fault:
        if not all(share.has_eeprom for share in shares):
            raise
        tables = {}
    for memory in (share.chip.memory for share in shares if share.chip.memory not in tables):
        withdrawal.push_async_callback(memory.set_cut_short, await memory.set_cut_short(True))


async def _put_back(tables: Mapping[Memory, StoredTable | None]) -> None:
    """Give each chip's file its earlier table again, as far as the folder allows."""
    changed = {memory: table for memory, table in tables.items() if table != memory.files.table}
    with contextlib.suppress(Fault):
        for memory in (memory for memory, table in changed.items() if not table):
            await memory.folder.remove(Slot(memory.spec.label))
        await save_together({memory: table for memory, table in changed.items() if table})


def _cut_short(fault: Fault) -> Fault:
    return Fault(errno.EIO, f"{fault}; the store was cut short, so store the chips again")


async def _file(shares: Sequence[_Share]) -> None:
    """Write every chip's file at once. Only chips that have an EEPROM can do without."""
    fault = None
    try:
        await save_together({share.chip.memory: share.table for share in shares if not share.fault})
    except Fault as error:
        fault = error
    for share in shares:
        await share.chip.memory.finish(share.fault or fault)
    if fault and any(share.chip.memory.is_torn and share.has_eeprom for share in shares):
        raise _cut_short(fault)
    if fault and not all(share.has_eeprom for share in shares):
        raise fault
    for share in shares:
        share.chip.filed(share.codes)
    _warn_if_volatile(shares)


def _warn_if_volatile(shares: Sequence[_Share]) -> None:
    for share in shares:
        if share.chip.memory.files.is_volatile:
            log.warning("%s: %s", share.label, notice_texts.VOLATILE)


async def store_preset(requests: Mapping[ChipDriver, StoreRequest], name: str) -> str:
    """Keep these chips' present codes as a preset. Returns its name as the files spell it."""
    async with _checked(requests, name) as shares:
        spellings = {}
        for share in shares:
            memory = share.chip.memory
            with share.named():
                await _take_files(share, None)
                spellings[memory] = memory.all_presets.name_to_store(name)
                await memory.before_preset(share.earlier)
        tables = {share.chip.memory: replace(share.table, notes=Notes()) for share in shares}
        await save_together(tables, spellings)
        for memory, spelling in spellings.items():
            memory.last_preset = spelling
        _warn_if_volatile(shares)
    return spellings[shares[0].chip.memory]
