"""The released way to read a file of stored codes."""

from pathlib import Path

from gammafs.daemon.state.stored import read_table
from gammafs.parts import Part


def read_codes(path: Path, part: Part) -> tuple[int, ...] | None:
    """The codes in a stored file, or None if there is no file."""
    table = read_table(path, part)
    return table.codes if table else None
