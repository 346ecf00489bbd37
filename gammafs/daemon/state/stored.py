"""The state folder: one small JSON file for each label's stored codes, and one for each preset."""

import contextlib
import errno
import itertools
import json
import os
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from gammafs.daemon.bus.lane import Lane
from gammafs.errors import Fault, cause
from gammafs.parts import Part
from gammafs.stored_format import Damaged, StoredTable, decode, preset_name_problem
from gammafs.text import read_without_waiting

# An SD card can take many seconds over an fsync.
DISK_TIMEOUT_S = 30.0
_MAX_BYTES = 1 << 16


class Unusable(Fault):
    """The file exists, but holds no codes for this chip."""


def _read_json(path: Path) -> Any:
    return json.loads(read_without_waiting(path, _MAX_BYTES))


def _json_stems(folder: Path) -> list[str]:
    """The names of a folder's JSON files, without the suffix."""
    return [name.removesuffix(".json") for name in os.listdir(folder) if name.endswith(".json")]


def _census(folder: Path, described: set[str]) -> tuple[set[str], dict[str, list[str]]]:
    filed: set[str] = set()
    orphans: dict[str, list[str]] = {}
    with contextlib.suppress(OSError):
        filed = set(_json_stems(folder))
    for label in sorted(filed - described):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            orphans.setdefault(_read_json(folder / f"{label}.json")["part"], []).append(label)
    return filed, orphans


def read_table(path: Path, part: Part) -> StoredTable | None:
    """The table in a file, or None if there is no file. Raises Unusable for any other trouble."""
    try:
        table = decode(_read_json(path))
        if table.part == part.name:
            return table
        why = "is for another part"
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        why = f"cannot be read: {cause(error)}"
    except (ValueError, RecursionError):
        why = "is damaged"
    except Damaged as damage:
        why = str(damage)
    raise Unusable(errno.EIO, f"stored file {path} {why}")


def _read_presets(folder: Path, part: Part) -> dict[str, StoredTable | Fault]:
    presets: dict[str, StoredTable | Fault] = {}
    try:
        names = sorted(_json_stems(folder))
    except (FileNotFoundError, NotADirectoryError):
        return {}
    for name in names:
        if preset_name_problem(name):
            continue
        try:
            if table := read_table(folder / f"{name}.json", part):
                presets[name] = table
        except Unusable as fault:
            presets[name] = fault
    return presets


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _make_folder(folder: Path) -> None:
    """Make a folder and its parents, so that they outlast a power cut."""
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir()
        _sync_folder(folder.parent)


def _write_draft(draft: Path, table: StoredTable) -> None:
    _make_folder(draft.parent)
    try:
        draft.unlink(missing_ok=True)
        with open(draft, "x") as file:
            file.write(table.encode())
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise


def _set_aside(path: Path) -> Path:
    """Rename a file or folder to the first free NAME.kept-N, and return that path."""
    names = (path.with_name(f"{path.name}.kept-{n}") for n in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))


def _publish(draft: Path, path: Path, part: Part) -> Path | None:
    """Put a draft in a file's place. Returns where an unusable earlier file was moved to."""
    kept = None
    try:
        read_table(path, part)
    except Unusable:
        kept = _set_aside(path)
    draft.replace(path)
    _sync_folder(path.parent)
    return kept


def _remove(path: Path) -> None:
    path.unlink(missing_ok=True)
    _sync_folder(path.parent)


def _retire(presets: Path, stored: Path) -> Path:
    """Set a label's presets and stored codes aside. Returns where the presets are now.

    The presets go first, since only the stored codes mark them as another unit's.
    """
    kept = _set_aside(presets)
    _sync_folder(kept.parent)
    with contextlib.suppress(FileNotFoundError):
        stored.rename(kept.with_name(f"{kept.name}.stored"))
    return kept


class StoredCodes:
    """The state folder, reached through a lane so that a slow disk holds up no bus."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self.lane = Lane(f"the state folder {folder}", timeout_s=DISK_TIMEOUT_S)

    def path(self, label: str) -> Path:
        """The file of a label's stored codes."""
        return self._folder / f"{label}.json"

    async def census(self, described: set[str]) -> tuple[set[str], dict[str, list[str]]]:
        """The labels that have a file; and, by part, those of them that are not `described`."""
        async with self.lane.turn:
            return await self.lane.call(_census, self._folder, described)

    def _presets_folder(self, label: str) -> Path:
        return self._folder / f"{label}.presets"

    def _file(self, label: str, preset: str | None) -> Path:
        return self._presets_folder(label) / f"{preset}.json" if preset else self.path(label)

    @contextlib.asynccontextmanager
    async def _turn(self, action: str) -> AsyncIterator[None]:
        """Hold the lane's turn, and make an OSError a Fault that says "cannot `action`"."""
        try:
            async with self.lane.turn:
                yield
        except OSError as error:
            raise Fault(
                error.errno or errno.EIO, f"cannot {action} in {self._folder}: {cause(error)}"
            ) from None

    async def load_table(
        self, label: str, part: Part, preset: str | None = None
    ) -> StoredTable | None:
        """A label's stored codes, or one of its presets. None if there is no such file."""
        async with self.lane.turn:
            return await self.lane.call(read_table, self._file(label, preset), part)

    async def load_presets(self, label: str, part: Part) -> dict[str, StoredTable | Fault]:
        """By name, each preset or why its file is of no use."""
        async with self._turn("look"):
            return await self.lane.call(_read_presets, self._presets_folder(label), part)

    async def save_table(
        self, label: str, part: Part, table: StoredTable, preset: str | None = None
    ) -> Path | None:
        """Store durably. Returns where an unusable earlier file was moved to, if there was one."""
        path = self._file(label, preset)
        draft = path.with_name(f".{path.stem}.draft")
        async with self._turn("store"):
            # In two calls, so that a draft whose sync timed out is never published.
            await self.lane.call(_write_draft, draft, table)
            return await self.lane.call(_publish, draft, path, part)

    async def remove_preset(self, label: str, name: str) -> None:
        async with self._turn("remove a preset"):
            await self.lane.call(_remove, self._file(label, name))

    async def retire(self, label: str) -> Path:
        """Set a label's presets and stored codes aside. Returns where the presets are now."""
        async with self._turn("set the presets aside"):
            return await self.lane.call(_retire, self._presets_folder(label), self.path(label))
