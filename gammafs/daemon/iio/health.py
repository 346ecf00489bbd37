"""The files `health`: the one at the top of the tree, and each chip's."""

import contextlib
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Protocol

import trio

from gammafs.daemon.drivers.chip import ChipDriver
from gammafs.daemon.drivers.health import Condition, examine, mixed
from gammafs.daemon.fs.tree import Attribute, Opening
from gammafs.errors import Fault
from gammafs.notices import Health


class Described(Protocol):
    """What the health files need to know of the board. `Supervisor` describes each member."""

    look_for_sleep: Callable[[], object]

    def labels_to_answer_for(self) -> Collection[str]: ...

    def state(self, label: str) -> str: ...


class _HealthFile(Attribute):
    """A file whose value is worked out when it is read, and while it is open, at each change."""

    def __init__(
        self,
        look: Callable[[], Awaitable[None]],
        work_out: Callable[[], str],
        opens: dict[Opening, "_HealthFile"],
    ) -> None:
        """The file enters each open of it in `opens`."""
        super().__init__(self._show, peek=lambda: self._value)
        self._look, self._work_out, self._opens = look, work_out, opens
        self._value = work_out()

    async def _show(self) -> str:
        await self._look()
        self.update()
        return self._value

    def update(self) -> None:
        if (value := self._work_out()) != self._value:
            self._value = value
            self.notify()

    def opened(self, opening: Opening) -> None:
        self._opens[opening] = self

    def closed(self, opening: Opening) -> None:
        self._opens.pop(opening, None)


class HealthFiles:
    """Makes the health files, and wakes those who poll them. Only an open one slows a write."""

    def __init__(self, board: Described, chips: Mapping[str, ChipDriver]) -> None:
        """`chips` are the attached ones, by label."""
        self._board, self._chips = board, chips
        self._opens: dict[Opening, _HealthFile] = {}
        # Each chip's condition as of its last change, while any file is open.
        self._last: dict[str, Condition] = {}

    def of_board(self) -> Attribute:
        return _HealthFile(lambda: self._look(self._chips), self._board_value, self._opens)

    def of_chip(self, label: str) -> Attribute:
        return _HealthFile(
            lambda: self._look(self._with_partners(label)),
            partial(self._chip_value, label),
            self._opens,
        )

    def chip_changed(self, label: str, topics: object) -> None:
        """Follow a change of one chip. Most writes leave its condition as it was."""
        if not self._opens:
            self._last.clear()
        elif (condition := self._condition(label)) != self._last.get(label):
            self.board_changed()
            self._last[label] = condition

    def board_changed(self) -> None:
        self._last.clear()
        for file in set(self._opens.values()):
            file.update()

    async def _look(self, labels: Iterable[str]) -> None:
        """Read these chips and their files. A chip that does not answer is then `failing`."""

        async def read(chip: ChipDriver) -> None:
            with contextlib.suppress(Fault):
                await chip.read(0, chip.spec.part.channels)

        chips = [self._chips[label] for label in labels if label in self._chips]
        for chip in chips:
            await chip.memory.confirm()
        async with trio.open_nursery() as buses:
            for chip in chips:
                if not chip.write_only:
                    buses.start_soon(read, chip)
        self._board.look_for_sleep()  # The reader may have thawed before the daemon has noticed.

    def _with_partners(self, label: str) -> list[str]:
        """A chip, and those that it could be mixed with."""
        chip = self._chips.get(label)
        stores = chip.memory.shared_stores if chip and chip.memory.files.presets else None
        if not stores:
            return [label]
        return [name for name, other in self._chips.items() if stores & other.memory.shared_stores]

    def _condition(self, label: str) -> Condition:
        chip, state = self._chips.get(label), self._board.state(label)
        if not chip or state == Health.WAITING:
            return Condition((Health.WAITING,))
        if state == Health.FAILING or chip.is_waking:
            return Condition((Health.FAILING,))
        return examine(chip)

    def _keys(self, labels: Iterable[str]) -> dict[str, str]:
        """The keys of each of these chips that is not ok."""
        conditions = {label: self._condition(label) for label in labels}
        clashing = mixed(conditions)
        return {
            label: " ".join([*condition.keys, *[Health.MIXED] * (label in clashing)])
            for label, condition in conditions.items()
            if condition.keys or label in clashing
        }

    def _board_value(self) -> str:
        keys = self._keys(self._board.labels_to_answer_for())
        return "\n".join(f"{label} {words}" for label, words in keys.items()) or Health.OK

    def _chip_value(self, label: str) -> str:
        return self._keys(self._with_partners(label)).get(label, Health.OK)
