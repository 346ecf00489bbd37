"""Stored codes for the parts without an EEPROM: one small JSON file for each label."""

import contextlib
import errno
import itertools
import json
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gammafs.bus.lane import Lane
from gammafs.errors import Fault, cause
from gammafs.parts import Part
from gammafs.text import read_without_waiting

VERSION = 1
# An SD card can take many seconds over an fsync.
DISK_TIMEOUT_S = 30.0
_MAX_BYTES = 1 << 16


class Unusable(Fault):
    """The file exists, but holds no codes for this chip."""


def _checksum(part: str, codes: Sequence[int]) -> str:
    return f"{zlib.crc32(' '.join([part, *map(str, codes)]).encode()):08x}"


def _read_json(path: Path) -> Any:
    return json.loads(read_without_waiting(path, _MAX_BYTES))


def _census(folder: Path, described: set[str]) -> tuple[set[str], dict[str, list[str]]]:
    filed: set[str] = set()
    orphans: dict[str, list[str]] = {}
    with contextlib.suppress(OSError):
        filed = {name[:-5] for name in os.listdir(folder) if name.endswith(".json")}
    for label in sorted(filed - described):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            orphans.setdefault(_read_json(folder / f"{label}.json")["part"], []).append(label)
    return filed, orphans


def read_codes(path: Path, part: Part) -> tuple[int, ...] | None:
    def unusable(why: str) -> Unusable:
        return Unusable(errno.EIO, f"stored file {path} {why}")

    try:
        stored = _read_json(path)
        if stored["version"] != VERSION:
            raise unusable("has a format version that this release cannot read")
        codes = tuple(stored["codes"])
        if stored["crc32"] != _checksum(stored["part"], codes):
            raise unusable("is damaged: its checksum is wrong")
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise unusable(f"cannot be read: {cause(error)}") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise unusable("is damaged") from None
    if stored["part"] != part.name:
        raise unusable("is for another part")
    if len(codes) != part.channels or not all(
        type(code) is int and 0 <= code < part.steps for code in codes
    ):
        raise unusable("is damaged: its codes do not fit the part")
    return codes


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir()
        _sync_folder(folder.parent)


def _write_draft(draft: Path, part: Part, codes: Sequence[int]) -> None:
    stored = {
        "version": VERSION,
        "part": part.name,
        "codes": list(codes),
        "crc32": _checksum(part.name, codes),
    }
    _make_folder(draft.parent)
    try:
        draft.unlink(missing_ok=True)
        with open(draft, "x") as file:
            file.write(json.dumps(stored) + "\n")
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise


def _publish(draft: Path, path: Path, part: Part) -> Path | None:
    kept = None
    try:
        read_codes(path, part)
    except Unusable:
        names = (path.with_name(f"{path.name}.kept-{n}") for n in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
    draft.replace(path)
    _sync_folder(path.parent)
    return kept


class StoredCodes:
    """The state folder, reached through a lane so that a slow disk holds up no bus."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self.lane = Lane(f"the state folder {folder}", timeout_s=DISK_TIMEOUT_S)

    def path(self, label: str) -> Path:
        return self._folder / f"{label}.json"

    async def census(self, described: set[str]) -> tuple[set[str], dict[str, list[str]]]:
        """The labels that have a file; and, by part, those of them that are not `described`."""
        async with self.lane.turn:
            return await self.lane.call(_census, self._folder, described)

    async def load(self, label: str, part: Part) -> tuple[int, ...] | None:
        async with self.lane.turn:
            return await self.lane.call(read_codes, self.path(label), part)

    async def save(self, label: str, part: Part, codes: Sequence[int]) -> Path | None:
        """Store durably. Returns where an unusable earlier file was moved to, if there was one."""
        draft = self._folder / f".{label}.draft"
        try:
            async with self.lane.turn:
                # In two calls, so that a draft whose sync timed out is never published.
                await self.lane.call(_write_draft, draft, part, codes)
                return await self.lane.call(_publish, draft, self.path(label), part)
        except OSError as error:
            raise Fault(
                error.errno or errno.EIO, f"cannot store in {self._folder}: {cause(error)}"
            ) from None
