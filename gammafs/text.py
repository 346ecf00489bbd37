"""Text as people save it, and users' text made safe to show."""

import codecs
import json
import os
from collections.abc import Iterable

from gammafs.errors import BadInput, cause

_QUOTE_CHARS = 40


def as_unicode(data: bytes) -> str | None:
    """The text of a file in UTF-8, UTF-16 or UTF-32, or None if the file is in none of them."""
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        return None


def decode(data: bytes) -> str:
    """The text of a config, a spec, a record or a program's output, with lines that end in LF.

    Whatever is not Unicode is read as Windows-1252. The keys and numbers are ASCII, so another code
    page garbles only comments and names. Tables have `client/sheets/decoding.py`.
    """
    if (text := as_unicode(data)) is None:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    return with_plain_lines(text)


def with_plain_lines(text: str) -> str:
    """The text with LF for each line end, and without BOMs or the Ctrl-Z that ends a DOS file."""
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
