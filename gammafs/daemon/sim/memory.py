"""Simulated hardware lives in mapped files, so that it outlasts the daemon as real chips do."""

import ctypes
import mmap
import os
from pathlib import Path
from typing import TypeVar

S = TypeVar("S", bound=ctypes.Structure)


def mapped(layout: type[S], path: Path | None) -> S:
    """A `layout` that lives in the file at `path`, or in memory alone. A new one is all zeros."""
    if path is None:
        return layout()
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        if (size := os.fstat(descriptor).st_size) < ctypes.sizeof(layout):
            os.pwrite(descriptor, bytes(ctypes.sizeof(layout) - size), size)
        return layout.from_buffer(mmap.mmap(descriptor, ctypes.sizeof(layout)))
    finally:
        os.close(descriptor)


class Violations:
    """Every broken datasheet rule on one bus, a line each."""

    LIMIT = 1000

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self.lines = path.read_text().splitlines() if path and path.exists() else []

    def add(self, line: str) -> None:
        if len(self.lines) < self.LIMIT:
            self.lines.append(line)
            if self._path:
                with open(self._path, "a") as file:
                    file.write(line + "\n")
