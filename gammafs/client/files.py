"""Writes a command's result to a file, whole or not at all."""

import contextlib
import csv
import io
import os
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from gammafs.errors import BadInput, Failure, cause
from gammafs.text import quote


def format_of(path: str) -> str:
    """The format that a file's name promises. Any other name gets CSV."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix in ("xls", "xlsm", "xlsb", "ods", "toml", "yaml", "xml", "png", "svg", "pdf"):
        raise BadInput(f"{path}: gammafs writes .csv, .tsv, .xlsx and .json, not .{suffix}")
    return suffix if suffix in ("tsv", "xlsx", "json") else "csv"


def picture_format(path: str) -> str:
    """The format that a picture's name promises, which must be "png" or "svg"."""
    file_format = Path(path).suffix.lower().removeprefix(".")
    if file_format not in ("png", "svg"):
        raise BadInput(f"{path}: the name must end in .png or .svg")
    return file_format


def clear_picture(path: str) -> None:
    """Remove an earlier run's picture, so that it cannot outlast a run that fails or is killed."""
    with contextlib.suppress(BadInput, OSError, ValueError):
        picture_format(path)  # A file with any other name is left alone.
        if os.path.isfile(path):
            try:
                os.unlink(os.path.realpath(path))
            except PermissionError:
                os.truncate(path, 0)


def format_table(rows: Sequence[Sequence[object]], file_format: str, floats: str) -> bytes:
    """Rows as CSV, TSV or a workbook. `floats` is their format in text."""
    try:
        return _encode(rows, file_format, floats)
    except ValueError as error:  # Such as for text that was not Unicode on the command line.
        raise Failure(f"cannot write the table as {file_format}: {error}") from None


def _encode(rows: Sequence[Sequence[object]], file_format: str, floats: str) -> bytes:
    if file_format == "xlsx":
        from gammafs.client.sheets import workbook

        return workbook.write(rows)
    out = io.StringIO()
    writer = csv.writer(out, delimiter="\t" if file_format == "tsv" else ",", lineterminator="\n")
    for row in rows:
        writer.writerow([format(cell, floats) if isinstance(cell, float) else cell for cell in row])
    return out.getvalue().encode()


def _is_special(path: str) -> bool:
    """Whether something other than a plain file is there."""
    return os.path.exists(path) and not os.path.isfile(path)


def check_writable(path: str) -> None:
    """Raise BadInput if `path` cannot be written. Call this before long work.

    A file is replaced by a draft beside it, so its folder must be writable. That is not needed for
    a pipe or a device.
    """
    folder = os.path.dirname(os.path.realpath(path))
    if os.path.isdir(path) or not (_is_special(path) or os.access(folder, os.W_OK)):
        raise BadInput(f"{path}: cannot be written; check its folder")


def write_output(path: str, data: bytes) -> None:
    """Replace a file with `data`, whole or not at all. A path of "-" is standard output."""
    if path == "-":
        sys.stdout.buffer.write(data)
        return
    if "\0" in path:
        raise Failure(f"{quote(path)} cannot be a file's name")
    try:
        target = Path(os.path.realpath(path))
        # A pipe or a device cannot be replaced. A folder or a loop of links makes `open` fail.
        if _is_special(path) or path.endswith("/") or target.is_symlink():
            with open(path, "wb") as file:
                file.write(data)
            return
        draft = target.with_name(f".gammafs-{os.urandom(8).hex()}.draft")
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
