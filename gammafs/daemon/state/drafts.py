"""Replaces files so that a power cut leaves each one whole. Every call here may block.

A file's new text goes into a *draft* beside it, which is synced and then renamed. A link is
followed, so the draft lies beside the file that the link leads to.
"""

import contextlib
import errno
import os
from pathlib import Path


def real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def draft_of(path: Path) -> Path:
    target = real(path)
    return target.with_name(f".{target.stem}.draft")


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # A filesystem such as squashfs has nothing to sync.
            raise
    finally:
        os.close(descriptor)


def make_folder(folder: Path) -> None:
    """Make a folder and its parents, so that they outlast a power cut.

    The target of a link is never made, since a partition that is mounted later would hide it.
    """
    if folder.is_dir():
        return
    if folder.is_symlink():
        raise OSError(errno.ENOENT, f"{folder} is a link to {real(folder)}, which is not there")
    make_folder(folder.parent)
    folder.mkdir()
    sync_folder(folder.parent)


def write_draft(path: Path, text: str) -> None:
    make_folder(path.parent)
    draft = draft_of(path)
    draft.unlink(missing_ok=True)
    with open(draft, "x") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


def make_empty(path: Path) -> None:
    """Make an empty file, unless it is there, so that it outlasts a power cut."""
    if not os.path.lexists(path):
        with open(path, "x") as file:
            os.fsync(file.fileno())
    sync_beside(path)


def discard_draft(path: Path) -> None:
    with contextlib.suppress(OSError):
        draft_of(path).unlink()


def sync_beside(path: Path) -> None:
    """Make a file's name, and its draft's, outlast a power cut."""
    sync_folder(real(path).parent)


def publish(path: Path) -> None:
    """Put a file's draft in its place."""
    draft_of(path).replace(real(path))
    sync_beside(path)


def remove(path: Path) -> None:
    """Delete a file and its draft. A link to the file stays."""
    discard_draft(path)
    real(path).unlink(missing_ok=True)
    sync_beside(path)
