"""Writes a command's result to a file, whole or not at all."""

import os
import shutil
import sys
from pathlib import Path

from gammafs.errors import Failure, cause


def write_output(path: str, data: bytes) -> None:
    """A path of "-" is standard output."""
    if path == "-":
        sys.stdout.buffer.write(data)
        return
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            Path(path).write_bytes(data)  # A pipe or a device cannot be replaced.
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".gammafs-{os.getpid()}.draft")
        try:
            with open(draft, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise Failure(f"{path}: {cause(error)}") from None
