"""Gives a simulated board a copy of the memory of a unit, which may be a real one."""

import contextlib
import json
import shutil
import time
from pathlib import Path

from gammafs import DEFAULT_STATE_DIR, stored_format
from gammafs.daemon.sim.isl76534 import IslChip

# Stored codes with their drafts and locks, and presets. docs/formats.md describes them.
_FILES = ("*.json", ".*.draft", "*.lock", "*.presets/*")


def holds_a_unit(state_dir: Path) -> bool:
    """Whether a state folder has codes, or is the one that this computer's real daemon uses."""
    return bool(_files_in(state_dir)) or state_dir.resolve() == Path(DEFAULT_STATE_DIR).resolve()


def _files_in(state_dir: Path) -> list[Path]:
    return [file for pattern in _FILES for file in state_dir.glob(pattern) if file.is_file()]


def copy_memory(source: Path, state_dir: Path) -> None:
    """Copy a unit's files into a simulated board's state folder, and program its EEPROMs."""
    for file in _files_in(source):
        copy = state_dir / file.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)
    for file in state_dir.glob("*.json"):
        # The daemon reports a damaged file, as it would on the unit.
        with contextlib.suppress(ValueError, stored_format.Damaged):
            table = stored_format.decode(json.loads(file.read_bytes()))
            if table.part == IslChip.part:
                eeprom = state_dir / "sim" / f"{file.stem}.eeprom"
                chip = IslChip(file.stem, lambda rule: None, time.monotonic, eeprom=eeprom)
                chip.eeprom.codes[:] = table.codes
