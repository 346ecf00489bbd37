"""The state folder: one small JSON file for each label's stored codes, and one for each preset.

Several files can be replaced as one. All their drafts are written first, and each names the first
of those files as its *leader*. The leader's rename decides: from then on, the other drafts count as
their files, and whoever reads one finishes its rename.
"""

import contextlib
import errno
import itertools
import json
import os
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from gammafs.daemon.bus.lane import Lane
from gammafs.daemon.state import drafts, mounts
from gammafs.errors import Fault, cause
from gammafs.parts import PARTS, Part
from gammafs.stored_format import Damaged, StoredTable, decode, preset_name_problem
from gammafs.text import read_without_waiting

# An SD card can take many seconds over an fsync.
DISK_TIMEOUT_S = 30.0
_MAX_BYTES = 1 << 16


class Unusable(Fault):
    """The file exists, but holds no codes for this chip."""


class Slot(NamedTuple):
    """A file in the state folder: a label's stored codes, or one of its presets."""

    label: str
    preset: str | None = None

    @property
    def name(self) -> str:
        return f"{self.label}.presets/{self.preset}.json" if self.preset else f"{self.label}.json"


@dataclass(frozen=True)
class ChipFiles:
    """What the state folder held for one label when it was read."""

    table: StoredTable | None = None
    # Why the file of stored codes is of no use. A missing file is no problem.
    problem: str | None = None
    # By name, each preset, or why its file is of no use.
    presets: Mapping[str, StoredTable | str] = field(default_factory=dict)
    listing_problem: str | None = None
    # Whether the file of stored codes, or the presets, are in RAM.
    is_volatile: bool = False
    # Whether a power cut is sure to lose `table`, which was written to RAM in this boot.
    is_doomed: bool = False
    # Whether the file of stored codes can be replaced now, by one that lasts.
    takes_stores: bool = True
    # Why a power cut may bring another file than `table`, if it may.
    doubt: str | None = None
    is_locked: bool = False


def _read_json(path: Path) -> Any:
    return json.loads(read_without_waiting(path, _MAX_BYTES))


def _stems(folder: Path, suffix: str) -> set[str]:
    """The names of a folder's files that have this suffix, without it."""
    return {name.removesuffix(suffix) for name in os.listdir(folder) if name.endswith(suffix)}


def read_table(path: Path, part: Part | None) -> StoredTable | None:
    """The table in a file, or None if there is no file. Raises Unusable for any other trouble."""
    try:
        table = decode(_read_json(path))
        if part is None or table.part == part.name:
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


def _free_name(path: Path) -> Path:
    """The first NAME.kept-N beside a file or folder that is not in use."""
    names = (path.with_name(f"{path.name}.kept-{n}") for n in itertools.count(1))
    return next(name for name in names if not name.exists())


def _publish(path: Path, part: Part) -> Path | None:
    """Put a file's draft in its place. Returns where an unusable earlier file was moved to."""
    kept = None
    try:
        read_table(path, part)
    except Unusable:
        kept = drafts.real(path).rename(_free_name(drafts.real(path)))
    drafts.publish(path)
    return kept


def _move_files(source: Path, target: Path) -> None:
    """Move a folder's files, but none whose name is taken. An overlay may refuse a whole folder."""
    drafts.make_folder(target)
    for name in sorted(os.listdir(source)):
        if not os.path.lexists(target / name):
            (source / name).rename(target / name)
    drafts.sync_folder(target)
    drafts.sync_folder(source)


def _lock_beside(stored: Path) -> Path:
    """The empty file that locks a chip. It lies beside the `stored` file, so it lasts as long."""
    return stored.with_name(f"{stored.stem}.lock")


def _may_exist(path: Path) -> bool:
    try:
        os.lstat(path)
    except OSError as error:
        return error.errno not in (errno.ENOENT, errno.ENOTDIR)
    return True


def _takes_files(folder: Path) -> bool:
    """Whether a folder is writable, and has room."""
    try:
        space = os.statvfs(folder)
    except OSError:
        return False
    free_blocks = space.f_bavail if os.geteuid() else space.f_bfree
    return os.access(folder, os.W_OK) and free_blocks > 0


class StoredCodes:
    """The state folder, reached through a lane so that a slow disk holds up no bus."""

    def __init__(self, folder: Path, boot: str = "", board: str = "") -> None:
        """`boot` is this boot's ID. Without it the folder counts as lasting, wherever it is.

        `board` is this main board's `board_mark`, if it has one.
        """
        self.board = board
        self._folder = folder.absolute()
        self._boot = boot
        self.lane = Lane(f"the state folder {folder}", timeout_s=DISK_TIMEOUT_S)
        # By part, the files of stored codes that no described chip has, as last counted.
        self.orphans: dict[str, list[Path]] = {}
        # For each label whose folder this daemon has tried to sync, why that failed, if it did.
        self._sync_problems: dict[str, str | None] = {}

    def path(self, label: str, preset: str | None = None) -> Path:
        """The file of a label's stored codes, or of one of its presets."""
        return self._folder / Slot(label, preset).name

    def _presets_folder(self, label: str) -> Path:
        return self._folder / f"{label}.presets"

    @contextlib.asynccontextmanager
    async def _turn(self, action: str) -> AsyncIterator[None]:
        """Hold the lane's turn, and make an OSError a Fault that says "cannot `action`"."""
        try:
            async with self.lane.turn:
                yield
        except OSError as error:
            # To a writer, ENOENT would say that the tree lacks the file.
            number = error.errno if error.errno and error.errno != errno.ENOENT else errno.EIO
            raise Fault(number, f"cannot {action} in {self._folder}: {cause(error)}") from None

    async def whereabouts(self) -> object:
        """A value that changes when something is mounted on the folder, or where a link leads."""
        async with self._turn("look"):
            return await self.lane.call(mounts.whereabouts, self._folder)

    async def find_orphans(self, described: set[str]) -> None:
        """Bring `orphans` up to date. `described` are the labels of the board's chips."""
        async with self._turn("look"):
            self.orphans = await self.lane.call(self._orphans, described)

    def _orphans(self, described: set[str]) -> dict[str, list[Path]]:
        orphans: dict[str, list[Path]] = {}
        with contextlib.suppress(OSError):
            for path in map(self.path, sorted(_stems(self._folder, ".json") - described)):
                with contextlib.suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
                    orphans.setdefault(_read_json(path)["part"], []).append(path)
        return orphans

    async def load(self, label: str, part: Part, syncing: bool = False) -> ChipFiles:
        """Read a label's files. With `syncing`, make sure that its stored codes are on the disk."""
        async with self._turn("look"):
            return await self.lane.call(self._load, label, part, syncing)

    def _load(self, label: str, part: Part, syncing: bool) -> ChipFiles:
        path, presets_folder = self.path(label), self._presets_folder(label)
        found = self._read(path, part)
        table = found if isinstance(found, StoredTable) else None
        # An earlier daemon may have been killed between a rename and its sync.
        if syncing and table and self._sync_problems.get(label, "never synced"):
            try:
                drafts.sync_beside(path)
                self._sync_problems[label] = None
            except OSError as error:
                self._sync_problems[label] = f"{path} cannot be synced: {cause(error)}"
        presets, listing_problem = {}, None
        try:
            presets = self._read_presets(label, part)
        except OSError as error:
            listing_problem = f"cannot look in {presets_folder}: {cause(error)}"
        is_in_ram, are_presets_in_ram = self._is_in_ram(path, presets_folder)
        real_path = drafts.real(path)
        return ChipFiles(
            table,
            found if isinstance(found, str) else None,
            presets,
            listing_problem,
            is_volatile=is_in_ram or are_presets_in_ram,
            is_doomed=bool(is_in_ram and table and table.notes.boot == self._boot),
            takes_stores=not is_in_ram and _takes_files(real_path.parent),
            doubt=self._sync_problems.get(label),
            is_locked=_may_exist(_lock_beside(real_path)),
        )

    def _is_in_ram(self, *paths: Path) -> list[bool]:
        return mounts.is_in_ram(*paths) if self._boot else [False] * len(paths)

    def _read_presets(self, label: str, part: Part) -> dict[str, StoredTable | str]:
        folder = self._presets_folder(label)
        try:
            names = _stems(folder, ".json") | {name[1:] for name in _stems(folder, ".draft")}
        except (FileNotFoundError, NotADirectoryError):
            return {}
        return {
            name: preset
            for name in sorted(names)
            if not preset_name_problem(name)
            and (preset := self._read(self.path(label, name), part))
        }

    def _read(self, path: Path, part: Part) -> StoredTable | str | None:
        """A file's table, or why it is of no use. A draft whose leader was renamed comes first."""
        with contextlib.suppress(Unusable):
            draft = read_table(drafts.draft_of(path), part)
            if draft and draft.notes.leader:
                leader_path = self._folder / draft.notes.leader
                leader = read_table(leader_path, None)
                if leader and leader.notes.store == draft.notes.store:
                    with contextlib.suppress(OSError):
                        drafts.sync_beside(leader_path)
                        _publish(path, part)
                    return draft
        try:
            return read_table(path, part)
        except Unusable as fault:
            return str(fault)

    async def save(self, tables: Mapping[Slot, StoredTable]) -> dict[Slot, Path | None]:
        """Replace all of these files, or none. Returns where each unusable one was moved to."""
        paths = {slot: self.path(*slot) for slot in tables}
        leader = next(iter(tables)).name if len(tables) > 1 else ""
        store = os.urandom(8).hex() if leader else ""
        async with self._turn("store"):
            # Each step is a call of its own, so a draft whose sync timed out is never published.
            try:
                for slot, table in tables.items():
                    noted = table.noting(store=store, leader=leader)
                    await self.lane.call(self._write_draft, paths[slot], noted)
            except OSError:
                for path in paths.values():
                    await self.lane.call(drafts.discard_draft, path)
                raise
            labels = [slot.label for slot in tables if not slot.preset]
            self._sync_problems |= dict.fromkeys(labels, "its last store was not synced")
            moved = {
                slot: await self.lane.call(_publish, paths[slot], PARTS[table.part])
                for slot, table in tables.items()
            }
            self._sync_problems |= dict.fromkeys(labels)
            return moved

    def _write_draft(self, path: Path, table: StoredTable) -> None:
        (is_in_ram,) = self._is_in_ram(path)
        drafts.write_draft(path, table.noting(boot=self._boot if is_in_ram else "").encode())
        if table.notes.leader:
            drafts.sync_beside(path)

    async def remove(self, slot: Slot) -> None:
        async with self._turn("remove a file"):
            await self.lane.call(drafts.remove, self.path(*slot))

    async def set_lock(self, label: str, is_locked: bool) -> None:
        async with self._turn("lock" if is_locked else "unlock"):
            await self.lane.call(self._set_lock, self.path(label), is_locked)

    def _set_lock(self, path: Path, is_locked: bool) -> None:
        lock = _lock_beside(drafts.real(path))
        if is_locked:
            drafts.make_folder(path.parent)
            drafts.make_empty(lock)
        elif _may_exist(lock):
            lock.unlink()
            drafts.sync_beside(lock)

    async def set_presets_aside(self, label: str, table: StoredTable | None) -> Path:
        """Move a label's presets to a new folder, and return it. `table` is kept beside that."""
        async with self._turn("set the presets aside"):
            return await self.lane.call(self._set_presets_aside, label, table)

    def _set_presets_aside(self, label: str, table: StoredTable | None) -> Path:
        folder = drafts.real(self._presets_folder(label))
        kept = _free_name(folder)
        if table:
            stored = kept.with_name(f"{kept.name}.stored")
            drafts.write_draft(stored, table.encode())
            drafts.publish(stored)
        _move_files(folder, kept)
        return kept

    async def bring_presets_back(self, label: str, kept_name: str) -> None:
        """Undo `set_presets_aside`, by its folder's name. A preset that was stored since stays."""
        async with self._turn("bring the presets back"):
            await self.lane.call(self._bring_presets_back, label, kept_name)

    def _bring_presets_back(self, label: str, kept_name: str) -> None:
        folder = drafts.real(self._presets_folder(label))
        if (kept := folder.with_name(kept_name)).is_dir():
            _move_files(kept, folder)
