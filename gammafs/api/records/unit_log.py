"""A production line's log: a CSV file with a row for each unit, which stations may share."""

import contextlib
import csv
import fcntl
import io
import os
import re
import stat
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gammafs.api.records.code_pages import WESTERN, likeliest_page, wide_encoding
from gammafs.api.records.torn_rows import closed, without_padding
from gammafs.client.files import format_of
from gammafs.client.sheets.grid import SEP_LINE
from gammafs.errors import BadInput, Failure, cause
from gammafs.text import one_line, quote, with_plain_lines

# Every log has these, in any order.
_REQUIRED = (
    *("time", "serial", "verdict", "fault", "reason", "rms_error", "worst_error", "gamma"),
    *("contrast", "flicker", "vcom", "codes", "stored", "method", "readings", "seconds"),
    *("simulated", "warnings", "gammafs"),
)
# A new log's columns. One that is added here is left out of the logs that were begun without it.
COLUMNS = (
    *(*_REQUIRED, "panel_name", "station", "white", "worst_flicker", "not_checked"),
    *("proved", "failed_checks", "target", "meter", "first_unit", "vcom_by"),
)
# Text that gammafs words itself, and that a spreadsheet may read as it likes.
_UNGUARDED = ("time", "gammafs")
# Another station holds the lock only for one row, so 10 s of tries is ample.
_LOCK_TRIES = 200
_LOCK_GAP_S = 0.05
# The header is looked for within these.
_HEAD_BYTES = 1 << 15
# No more than these are used to guess a code page.
_MOST_EVIDENCE_BYTES = 1 << 18
# No text has so many NULs in a row, in any encoding.
_PADDING = bytes(8)
_NOT_ASCII = bytes(range(0x80, 0x100))
_NO_HEADER = "its first line is not the header"
# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_PLAIN = re.compile(
    r"[^a-z]|(true|false)$|(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)[-/., ]*[0-9]",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _Style:
    """The form of a log, which new rows follow. A spreadsheet may have saved it in its own way."""

    # What each column holds: one of COLUMNS, or "" for a user's own.
    columns: Sequence[str]
    separator: str
    encoding: str = "utf-8"
    line_end: str = "\n"
    # The lines from which a code page was guessed.
    evidence: bytes = b""

    def holds(self, text: str) -> bool:
        """Whether `text` can be written to this log, and read back as it is.

        A wrong guess of the code page tends to change once `text` is added to its evidence.
        """
        data = text.encode(self.encoding, "replace")
        if data.decode(self.encoding) != text:
            return False
        return not self.evidence or likeliest_page(self.evidence + data) == self.encoding


class UnitLog:
    """A log file, to which one unit's row is to be added."""

    def __init__(self, path: str, serial: str | None = None) -> None:
        """Refuses a file that could not take this unit's row, before the unit's time is spent."""
        self._path = path
        # Set if the log's last row had to be closed.
        self.warning: str | None = None
        self._new_style = _Style(COLUMNS, "\t" if format_of(path) == "tsv" else ",")
        if format_of(path) in ("xlsx", "json"):
            raise BadInput(f"--log: the log is CSV, which the name {path} does not suit")
        try:
            with self._locked() as descriptor:
                style = self._mend(descriptor)
                # The cell `codes` of each row in which `calibrate` has passed this serial number.
                self.earlier_passes = _passes(_read_all(descriptor), style, serial)
        except Failure as failure:
            raise BadInput(f"--log: {failure}") from None
        if style and not style.holds(_text(serial)):
            state = f"seems to be in {style.encoding}, which"
            if style.encoding == "ascii":
                state = "is in two encodings, and so"
            raise BadInput(
                f"--log: {path} {state} cannot hold the serial {quote(serial)}; "
                "save it as CSV in UTF-8, or begin a new log"
            )

    def has_passed(self, codes: Mapping[str, Sequence[int]]) -> bool:
        """Whether one of `earlier_passes` ended with these codes."""
        return _codes_cell(codes) in self.earlier_passes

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

    def _mend(self, descriptor: int) -> _Style | None:
        """Close a last row that a power cut tore. Returns the log's style, unless it is empty."""
        head = os.pread(descriptor, _HEAD_BYTES, 0).partition(_PADDING)[0]
        text, header = head.rstrip(b"\0"), self._new_style.separator.join(COLUMNS).encode()
        wide = wide_encoding(text)
        if text != header and header.startswith(text):
            # The cut came within the header, so there is no row, and the log is begun again.
            if (data := _read_all(descriptor)).rstrip(b"\0") != text:
                raise Failure(f"{self._path} is not a log of calibrate's: {_NO_HEADER}")
            style, kept = None, b""
        else:
            head = without_padding(head, wide or "ascii")
            columns, separator = self._columns(head.decode(wide or "utf-8", "replace"))
            kept = without_padding(data := _read_all(descriptor), wide or "ascii")
            encoding, evidence = (wide, b"") if wide else _narrow_encoding(kept)
            start = kept[:_HEAD_BYTES]
            ends = (end for end in ("\r\n", "\n", "\r") if end.encode(encoding) in start)
            style = _Style(columns, separator, encoding, next(ends, "\n"), evidence)
            kept = closed(kept, encoding, separator, style.line_end)
        if kept != data:
            same = min(len(kept), len(data))
            while kept[:same] != data[:same]:
                same -= 1
            os.ftruncate(descriptor, same)
            self._write(descriptor, kept[same:])
            self.warning = (
                f"{self._path} was cut short, as by a power cut, so its last row may be "
                "incomplete; the log goes on below it"
            )
        return style

    def _columns(self, head: str) -> tuple[list[str], str]:
        """What each column holds, and the separator."""
        separator, titles = _header(with_plain_lines(head))
        if missing := [title for title in _REQUIRED if title not in titles]:
            why = _NO_HEADER
            if len(missing) < len(_REQUIRED) / 2:
                why = f"its header lacks {', '.join(missing)}"
            raise Failure(f"{self._path} is not a log of calibrate's: {why}")
        # In a log that was begun without these, such a title is the user's own.
        ours = set(COLUMNS) - (set() if "failed_checks" in titles else {"target", "meter"})
        columns = [
            title if title in ours and titles.index(title) == position else ""
            for position, title in enumerate(titles)
        ]
        return columns, separator

    def append(self, record: Mapping[str, Any]) -> None:
        """Add the row for a unit's record, in one write, which a kill does not cut short."""
        with self._locked() as descriptor:
            found = self._mend(descriptor)
            style, text = found or self._new_style, io.StringIO()
            writer = csv.writer(text, delimiter=style.separator, lineterminator=style.line_end)
            if not found:
                writer.writerow(COLUMNS)
            row = _row(record)
            writer.writerow(_cell(title, row.get(title), style) for title in style.columns)
            # A character that the code page lacks must not cost the unit its row.
            self._write(descriptor, text.getvalue().encode(style.encoding, "backslashreplace"))

    def _write(self, descriptor: int, data: bytes) -> None:
        size = os.fstat(descriptor).st_size
        if os.write(descriptor, data) < len(data):
            os.ftruncate(descriptor, size)
            raise Failure(f"{self._path}: no space is left")
        os.fsync(descriptor)


def _read_all(descriptor: int) -> bytes:
    with open(descriptor, "rb", closefd=False) as file:
        file.seek(0)
        return file.read()


def _passes(data: bytes, style: _Style | None, serial: str | None) -> list[str]:
    if not (style and serial):
        return []
    passes = []
    lines = data.decode(style.encoding, "replace").splitlines()
    # A long log has few such lines, and a quote in a serial number is doubled there.
    for line in (line for line in lines if serial.partition('"')[0] in line):
        with contextlib.suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=style.separator), [])
            row = {title: cell.strip() for title, cell in zip(style.columns, cells, strict=False)}
            is_pass = row.get("verdict") == "PASS" and row.get("method") != "verify"
            if is_pass and row.get("serial") in (serial, _text(serial)):
                passes.append(row.get("codes", "").removeprefix("'"))
    return passes


def _codes_cell(codes: Mapping[str, Sequence[int]]) -> str:
    return " / ".join(f"{label}: {' '.join(map(str, table))}" for label, table in codes.items())


def _header(text: str) -> tuple[str, list[str]]:
    """The separator that gives the most of a log's titles, and the titles in lower case."""
    first, _, rest = text.partition("\n")
    separators = ",;\t"
    if (declared := SEP_LINE.fullmatch(first)) and declared[1] not in '"\0':
        separators, text = declared[1], rest
    headers = []
    for separator in separators:
        cells = next(csv.reader(io.StringIO(text), delimiter=separator), [])
        headers.append((separator, [cell.strip(' "').lower() for cell in cells]))
    return max(headers, key=lambda header: len(set(header[1]).intersection(_REQUIRED)))


def _narrow_encoding(data: bytes) -> tuple[str, bytes]:
    """The encoding of a log that is not UTF-16 or UTF-32, and the lines that show a code page."""
    has_utf8, legacy = False, bytearray()
    # The last character is no evidence, since it may have been cut.
    for line in io.BytesIO(data.rstrip(_NOT_ASCII)):
        if line.isascii():
            continue
        try:
            line.decode()
            has_utf8 = True
        except UnicodeDecodeError:
            if len(legacy) < _MOST_EVIDENCE_BYTES:
                legacy += line
    if not legacy:
        return "utf-8", b""
    page = likeliest_page(bytes(legacy))
    # Eastern text has bits of UTF-8 by chance. In Western text they are UTF-8 with a damaged byte.
    if has_utf8 or (page == WESTERN and not legacy.decode(errors="ignore").isascii()):
        return "ascii", b""  # Only that is the same in both of its encodings.
    return page, bytes(legacy)


def _row(record: Mapping[str, Any]) -> dict[str, object]:
    """The value of each column, from a unit's record."""
    grade, codes = record["gamma"] or {}, record["codes"] or {}
    checks = record.get("checks") or ()
    flickers = record.get("flickers") or ()
    worst = max(filter(None, (grey["flicker"] for grey in flickers)), default=None)
    return {
        **record,
        **{key: grade.get(key) for key in ("worst_error", "gamma", "contrast", "white")},
        "worst_flicker": "over" if any(grey["over_range"] for grey in flickers) else worst,
        "not_checked": " ".join(c["name"] for c in checks if c["result"] == "unchecked"),
        "failed_checks": " ".join(c["name"] for c in checks if c["result"] == "fail"),
        "first_unit": (first := record.get("like")) and (first["serial"] or first["time"]),
        "reason": record["error"],
        "vcom": record["vcom"] and record["vcom"]["after"]["code"],
        "codes": _codes_cell(codes),
        "readings": len(record["readings"]),
        "warnings": " / ".join(record["warnings"]),
    }


def _text(text: str | None) -> str:
    """A user's text as a cell. A leading apostrophe keeps a spreadsheet from evaluating it."""
    text = one_line(text or "")
    return f"'{text}" if _NOT_PLAIN.match(text) else text


def _cell(title: str, value: object, style: _Style) -> str:
    if isinstance(value, str) and title not in _UNGUARDED:
        return _text(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        # Where spreadsheets separate with semicolons, their decimal mark is a comma.
        return f"{value:.2f}".replace(".", "," if style.separator == ";" else ".")
    return "" if value is None else str(value)
