"""Text as people save it, and users' text made safe to show."""

import codecs
import os
from collections.abc import Iterable

from gammafs.api.records.code_pages import decode_legacy
from gammafs.errors import BadInput, cause

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_QUOTE_CHARS = 40


def _wide_encoding(data: bytes) -> str | None:
    """Which form of UTF-16 or UTF-32 this is, if any."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) * 4 > len(data):
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return encoding


def decode(data: bytes, expected: Iterable[str] = ()) -> str:
    """Decode a saved file, and end its lines with LF.

    The code page of what is not Unicode is guessed, with the help of any text that is `expected`
    in it. Every name and number that gammafs reads is ASCII, so a wrong guess can only garble
    comments and titles.
    """
    if encoding := _wide_encoding(data):
        text = data.decode(encoding, "replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = decode_legacy(data, expected)
    # DOS tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_limited(path: str | os.PathLike[str], limit: int, too_large: str) -> bytes:
    """A file's bytes, reading no further than needed to see that it is over `limit`."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise BadInput(f"{path}: {cause(error)}") from None
    if len(data) > limit:
        raise BadInput(f"{path}: {too_large}")
    return data


def read_without_waiting(path: str | os.PathLike[str], limit: int) -> bytes:
    """The start of a file. A FIFO in its place reads as empty."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        return os.read(descriptor, limit)
    finally:
        os.close(descriptor)


def quote(value: object) -> str:
    """A user's value, short and escaped, for use inside a message."""
    shown = repr(value)
    return shown if len(shown) <= _QUOTE_CHARS else shown[:_QUOTE_CHARS] + "..."


def one_line(text: str) -> str:
    """Escape what could break a line of `status`, a log or a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def nearest_name(word: str, known: Iterable[str]) -> str | None:
    """The known name that `word` may be a slip for."""
    from difflib import get_close_matches

    by_lower = {name.lower(): name for name in known}
    return next((by_lower[name] for name in get_close_matches(word[:100].lower(), by_lower)), None)
