"""Closes the last row of a CSV file that a power cut has ended at any byte, or padded with NULs."""

import re


def without_padding(data: bytes, encoding: str) -> bytes:
    """The file without the NULs at its end, but for those within a UTF-16 or UTF-32 character."""
    unit, kept = len("\n".encode(encoding)), len(data.rstrip(b"\0"))
    return data[:kept] + bytes(-kept % unit)


def closed(data: bytes, encoding: str, separator: str, line_end: str) -> bytes:
    """The file with its last character, cell and row ended, so that another row can follow.

    The bytes of a character that was cut are kept as escapes.
    """
    newline = line_end[-1].encode(encoding)
    if data.endswith(newline) and data.count('"'.encode(encoding)) % 2 == 0:
        return data
    start = len(data)
    while (start := data.rfind(newline, 0, start)) > 0 and start % len(newline):
        start += len(newline) - 1  # That was parts of two other characters.
    start = start + len(newline) if start >= 0 else 0
    whole, last = data[:start], data[start:].decode(encoding, "backslashreplace")
    if _ends_in_quotes(whole.decode(encoding, "replace") + last, separator):
        last += '"'
    last = last and last.removesuffix("\r") + line_end
    return whole + last.encode(encoding, "backslashreplace")


def _ends_in_quotes(text: str, separator: str) -> bool:
    """Whether the text ends within a quoted cell. Only a cell's first character can open one."""
    cell = rf'(?<![^\ufeff\r\n{re.escape(separator)}])"[^"]*(?:""[^"]*)*("?)'
    return re.findall(cell, text)[-1:] == [""]
