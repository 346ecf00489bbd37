"""A production line's log: a CSV file with a row for each unit, which stations may share."""

import codecs
import contextlib
import csv
import fcntl
import io
import os
import re
import stat
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from gammafs.client.output import format_of
from gammafs.errors import BadInput, Failure, cause
from gammafs.text import decode, one_line

COLUMNS = (
    *("time", "serial", "verdict", "fault", "reason", "rms_error", "worst_error", "gamma"),
    *("contrast", "flicker", "vcom", "codes", "stored", "method", "readings", "seconds"),
    *("simulated", "warnings", "gammafs"),
)
_LOCK_TRIES, _LOCK_GAP_S = 200, 0.05
_HEAD_BYTES = 4096
# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_PLAIN = re.compile(
    r"[^a-z]|(true|false)$|(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)[-/., ]*[0-9]",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _Style:
    """A log that a spreadsheet has saved is carried on as it was saved."""

    encoding: str = "utf-8"
    separator: str = ","
    line_end: str = "\n"


class UnitLog:
    def __init__(self, path: str) -> None:
        """Refuses a file that could not be appended to, before a unit's time is spent."""
        self._path = path
        self._new_style = _Style(separator="\t" if format_of(path) == "tsv" else ",")
        if format_of(path) in ("xlsx", "json"):
            raise BadInput(f"--log: the log is CSV, which the name {path} does not suit")
        try:
            with self._locked() as descriptor:
                self._style(descriptor)
        except Failure as failure:
            raise BadInput(f"--log: {failure}") from None

    @contextlib.contextmanager
    def _locked(self) -> Iterator[int]:
        try:
            descriptor = os.open(self._path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o666)
            try:
                if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                    raise Failure(f"{self._path} is not a file")
                self._lock(descriptor)
                yield descriptor
            finally:
                os.close(descriptor)
        except OSError as error:
            raise Failure(f"{self._path}: {cause(error)}") from None

    def _lock(self, descriptor: int) -> None:
        for _ in range(_LOCK_TRIES):
            with contextlib.suppress(BlockingIOError):
                return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            time.sleep(_LOCK_GAP_S)
        raise Failure(f"{self._path} stays locked by another program")

    def _style(self, descriptor: int) -> _Style | None:
        """None if the file is empty."""
        if not (head := os.pread(descriptor, _HEAD_BYTES, 0)):
            return None
        marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        encoding = marks.get(head[:2], "utf-8")
        header = decode(head).partition("\n")[0]
        for separator in ",;\t":
            titles = [title.strip(' "').lower() for title in header.split(separator)]
            if tuple(titles[: len(COLUMNS)]) == COLUMNS:
                crlf = "\r\n".encode(encoding) in head
                return _Style(encoding, separator, "\r\n" if crlf else "\n")
        raise Failure(f"{self._path} is not a log of calibrate's: its first line is not the header")

    def append(self, record: Mapping[str, Any]) -> None:
        """The row goes out in one write, which a kill does not cut short."""
        with self._locked() as descriptor:
            found, size = self._style(descriptor), os.fstat(descriptor).st_size
            style, text = found or self._new_style, io.StringIO()
            newline = "\n".encode(style.encoding)
            if found and os.pread(descriptor, len(newline), size - len(newline)) != newline:
                text.write(style.line_end)
            writer = csv.writer(text, delimiter=style.separator, lineterminator=style.line_end)
            if not found:
                writer.writerow(COLUMNS)
            row = _row(record)
            writer.writerow(_cell(row[title], style) for title in COLUMNS)
            data = text.getvalue().encode(style.encoding)
            if os.write(descriptor, data) < len(data):
                os.ftruncate(descriptor, size)
                raise Failure(f"{self._path}: no space is left")
            os.fsync(descriptor)


def _row(record: Mapping[str, Any]) -> dict[str, object]:
    grade, codes = record["gamma"] or {}, record["codes"] or {}
    return {
        **record,
        **{key: grade.get(key) for key in ("worst_error", "gamma", "contrast")},
        "serial": _text(record["serial"]),
        "reason": _text(record["error"]),
        "vcom": record["vcom"] and record["vcom"]["after"]["code"],
        "codes": _text(" / ".join(f"{c}: {' '.join(map(str, own))}" for c, own in codes.items())),
        "readings": len(record["readings"]),
        "warnings": _text(" / ".join(record["warnings"])),
    }


def _text(text: str | None) -> str:
    """A leading apostrophe keeps a spreadsheet from reading anything into it."""
    text = one_line(text or "")
    return f"'{text}" if _NOT_PLAIN.match(text) else text


def _cell(value: object, style: _Style) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        # Where spreadsheets separate with semicolons, their decimal mark is a comma.
        return f"{value:.2f}".replace(".", "," if style.separator == ";" else ".")
    return "" if value is None else str(value)
