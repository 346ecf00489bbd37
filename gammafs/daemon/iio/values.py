"""Values as they are written to and read from attributes.

More lenient than the kernel about what surrounds a value, and stricter about the value: a leading
zero is not octal, and nothing is truncated or wrapped.
"""

import codecs
import errno
import re
from collections.abc import Sequence
from fractions import Fraction

from gammafs.errors import Fault
from gammafs.text import decode, quote

# The digit counts keep hostile input cheap, and so does never trying a run of zeros twice.
# libiio writes whole numbers as 512.000000.
_INTEGER = re.compile(r"([+-]?)(?:0[xX](?>0*([0-9a-fA-F]{1,16}))|(?>0*([0-9]{1,30}))(?:\.0++)?)")
_DECIMAL = re.compile(r"[+-]?(?:[0-9]{1,30}(?:\.[0-9]{0,30})?|\.[0-9]{1,30})")
_SPACE = " \t\n"
# No valid list is this long. The longest is the table of 64 chips of 18 channels.
_MOST_WORDS = 2048
_BOOLEANS = {
    **dict.fromkeys(("1", "y", "yes", "on", "true"), True),
    **dict.fromkeys(("0", "n", "no", "off", "false"), False),
}


def parse_text(data: bytes) -> str:
    """A written value as text, without the white space around it."""
    # As in the kernel, a value ends at a NUL; unless it is UTF-16, where NULs are half the bytes.
    if not data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.partition(b"\0")[0]
    return decode(data).partition("\0")[0].strip(_SPACE)


def _integer(text: str) -> int:
    match = _INTEGER.fullmatch(text)
    if not match:
        raise Fault(errno.EINVAL, f"{quote(text)} is not a whole number")
    value = int(match[2], 16) if match[2] else int(match[3])
    return -value if match[1] == "-" else value


def parse_integer(data: bytes) -> int:
    """A whole number, in decimal or with 0x in hexadecimal."""
    plain = data.rstrip(b"\n")
    if plain.isdigit() and len(plain) < 10:
        return int(plain)
    return _integer(parse_text(data))


def parse_within(data: bytes, low: int, high: int) -> int:
    value = parse_integer(data)
    if not low <= value <= high:
        raise Fault(errno.EINVAL, f"{value} is outside {low} to {high}")
    return value


def not_too_many(words: list[str]) -> list[str]:
    """A list's words. Far too many are refused, since parsing them would hold every client up."""
    if len(words) > _MOST_WORDS:
        raise Fault(errno.EINVAL, f"no file takes a list of {len(words)} values")
    return words


def parse_table(data: bytes) -> list[int]:
    """Whole numbers, separated by white space or commas."""
    text = parse_text(data).removesuffix(",")
    if re.search(r"(?:^|,)[ \t\n]*+,", text):
        raise Fault(errno.EINVAL, "the table has an empty entry between commas")
    return [
        int(word) if len(word) < 10 and word.isascii() and word.isdigit() else _integer(word)
        for word in not_too_many(text.replace(",", " ").split())
    ]


def parse_decimal(data: bytes) -> Fraction:
    """A number that may have a fraction, but no exponent."""
    text = parse_text(data)
    if not _DECIMAL.fullmatch(text):
        raise Fault(errno.EINVAL, f"{quote(text)} is not a plain number such as 7500 or 7500.5")
    return Fraction(text)


def parse_boolean(data: bytes) -> bool:
    text = parse_text(data)
    if text.lower() not in _BOOLEANS:
        raise Fault(errno.EINVAL, f"{quote(text)} is not 1 or 0")
    return _BOOLEANS[text.lower()]


def parse_choice(data: bytes, choices: Sequence[str]) -> str:
    """The one of `choices` that was written, in any case."""
    text = parse_text(data)
    if chosen := {choice.lower(): choice for choice in choices}.get(text.lower()):
        return chosen
    raise Fault(errno.EINVAL, f"{quote(text)} is not {' or '.join(choices)}")


def format_fixed(value: Fraction, decimals: int) -> str:
    """Format a value that is not negative. Like the kernel's fractions, it is cut, not rounded."""
    whole, part = divmod(int(value * 10**decimals), 10**decimals)
    return f"{whole}.{part:0{decimals}d}"


def format_table(codes: Sequence[int]) -> str:
    return " ".join(map(str, codes))
