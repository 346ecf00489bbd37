"""Claims that guard codes, kept in the runtime folder so that they outlast the daemon.

Each claim is one small JSON file, replaced by a rename. As with live state, nothing is synced, and
a file of another boot is ignored.
"""

import contextlib
import json
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from gammafs.daemon.bus.lane import Lane
from gammafs.daemon.log import log
from gammafs.daemon.state.live import LiveState
from gammafs.errors import Fault, cause
from gammafs.parts import PARTS
from gammafs.text import read_without_waiting

VERSION = 1
_MOST_BYTES = 1 << 21


@dataclass
class Guarded:
    """The codes that one chip is to go back to, by channel."""

    part: str
    codes: dict[int, int] = field(default_factory=dict)
    # By these the chip is known again: its driver's `mark` and `place`. Release 0.4.0 kept neither.
    mark: list[int] = field(default_factory=list)
    place: str | None = None


@dataclass(eq=False)
class ClaimRecord:
    """What is kept of one claim: its holder, its chips, and their guarded codes by label."""

    name: str
    labels: list[str]
    # The holder's pid and start time, unless the daemon cannot see the holder or it has gone.
    process: tuple[int, int] | None
    guarded: dict[str, Guarded] = field(default_factory=dict)
    file_name: str = field(default_factory=lambda: f"{os.urandom(8).hex()}.claim")


def _decode(path: Path, boot: str) -> ClaimRecord:
    """Read a claim's file. Raises if it is damaged, or of another version or boot."""
    saved = json.loads(read_without_waiting(path, _MOST_BYTES))
    if (saved["version"], saved["boot"]) != (VERSION, boot):
        raise ValueError
    guarded = {}
    for label, (part_name, pairs) in saved["guarded"].items():
        part = PARTS[part_name]
        codes = {int(channel): int(code) for channel, code in pairs}
        for channel, code in codes.items():
            if not (0 <= channel < part.channels and 0 <= code < part.steps):
                raise ValueError
        mark, place = saved.get("chips", {}).get(label, ([], None))
        guarded[label] = Guarded(part_name, codes, [*map(int, mark)], place and str(place))
    process = saved["process"] and (int(saved["process"][0]), int(saved["process"][1]))
    labels = [*map(str, saved["labels"])]
    return ClaimRecord(str(saved["name"]), labels, process, guarded, path.name)


def _encode(record: ClaimRecord, boot: str) -> str:
    saved = {
        "version": VERSION,
        "boot": boot,
        "name": record.name,
        "labels": record.labels,
        "process": record.process,
        "guarded": {
            label: [guarded.part, list(guarded.codes.items())]
            for label, guarded in record.guarded.items()
        },
        "chips": {label: [chip.mark, chip.place] for label, chip in record.guarded.items()},
    }
    return json.dumps(saved)


def _write(path: Path, text: str | None) -> None:
    """Replace a claim's file, or without `text`, remove it. A failure is only logged."""
    draft = path.with_suffix(".draft")
    try:
        if text is not None:
            draft.write_text(text)
            draft.replace(path)
            return
    except OSError as error:
        log.warning("cannot record a claim in %s: %s; a restart will end it", path, cause(error))
    # After a failure the earlier file goes too, since its codes may be wrong by now.
    for leftover in (path, draft):
        with contextlib.suppress(OSError):
            leftover.unlink()


class ClaimFiles:
    """The claims' files in the runtime folder, reached through a lane of their own."""

    def __init__(self, live: LiveState) -> None:
        self._folder, self._boot = live.folder, live.boot.hex()
        # By name, the text of each file. It is "" for a file that an earlier daemon wrote.
        self._written: dict[str, str] = {}

    @cached_property
    def _lane(self) -> Lane:
        return Lane(f"the runtime folder {self._folder}")

    def _read_all(self) -> list[ClaimRecord]:
        """Read every claim's file, and remove those that are of no use."""
        records = []
        for path in self._folder.glob("*.claim"):
            try:
                records.append(_decode(path, self._boot))
            except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
                _write(path, None)
        return records

    async def load(self) -> list[ClaimRecord]:
        """The claims that an earlier daemon of this boot left."""
        with contextlib.suppress(Fault, OSError):
            async with self._lane.turn:
                records = await self._lane.call(self._read_all)
            self._written = {record.file_name: "" for record in records}
            return records
        return []

    async def save(self, record: ClaimRecord) -> None:
        """Bring a claim's file up to date. A claim that guards no code has no file."""
        async with self._lane.turn:
            text = _encode(record, self._boot) if record.guarded else None
            if text != self._written.get(record.file_name):
                await self._lane.call(_write, self._folder / record.file_name, text)
                if text:
                    self._written[record.file_name] = text
                else:
                    self._written.pop(record.file_name, None)
