"""Parses TOML that a person typed: it bounds the parser's work, and explains common slips."""

import re
import tomllib

from gammafs import text
from gammafs.errors import BadInput

# Every kind of TOML string, and comments. One that is never closed runs to where it must end.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}' r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*+"?' r"|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)  # fmt: skip
# tomllib's time and memory grow with the square of a dotted key's depth.
_DEEP_KEY = re.compile(r"(?:\.[ \t]*+[\w-]++[ \t]*+){4}")
_LONG_WORD = re.compile(r"(?<![\w-])[\w-]{100}")
_MOST_KEYS_AND_VALUES = 250_000
# Mistakes that TOML reports only as a line and a column.
_SLIPS = (
    (r'= *"[^"]*\\', "in double quotes a backslash begins an escape; use single quotes"),
    (r"= *[0-9.,]+ *(mV|V|s|ms|[kM]?Hz)\b", "write the number without its unit, as in refh = 13.0"),
    (r"^ *\w+ *= *[0-9]+,[0-9]", "write a decimal point, not a comma, as in refh = 13.0"),
    (r"[=\[,] *(\.[0-9]|[0-9]+\.(?![0-9]))", "write a digit on both sides of the point, as in 0.5"),
    (r"[\[,] *[0-9A-Fa-f]+h\b", 'put a number in hex in quotes, as in "40h"'),
    (r"= *(?!true|false)[A-Za-z/]", "put text in quotes, and write true and false in lower case"),
)
# Curly quotes. The others are those of GBK, CP949, Big5 and Shift-JIS, read as Windows-1252.
_CURLY_QUOTE = re.compile("[\u201c\u201d]|¡[°±§¨]|\ufffd[gh]")


def _parse_within_limits(source: str, name: str) -> dict[str, object]:
    # The text without its comments, and with one letter in place of each string.
    bare = _STRING_OR_COMMENT.sub(lambda match: "" if match[0].startswith("#") else "s", source)
    if _DEEP_KEY.search(bare):
        raise BadInput(f"{name}: a key is nested too deeply")
    if word := _LONG_WORD.search(bare):
        raise BadInput(f"{name}: not valid TOML: {text.quote(word[0])} is too long")
    if sum(map(bare.count, "=,.[{")) > _MOST_KEYS_AND_VALUES:
        raise BadInput(f"{name}: over the limit of {_MOST_KEYS_AND_VALUES:,} keys and values")
    return tomllib.loads(source)


def _explain(error: ValueError, source: str) -> str:
    """The parser's complaint, with the line and its mend if that has a known slip."""
    place = re.search(r"at line (\d+)", str(error))
    index = int(place[1]) - 1 if place else -1
    line = source.split("\n")[index].partition("#")[0][:200]
    for pattern, mend in _SLIPS:
        if re.search(pattern, line, re.IGNORECASE if "Hz" in pattern else 0):
            return f"{str(error)[:200]}: {text.quote(line.strip())}; {mend}"
    return str(error)[:200]


def parse_toml(source: str, name: str) -> dict[str, object]:
    """The top table of a TOML text. Raises BadInput, which calls the text `name`."""
    try:
        try:
            return _parse_within_limits(source, name)
        except tomllib.TOMLDecodeError:
            # Text pasted from a web page or a word processor.
            mended = _CURLY_QUOTE.sub('"', source).replace("\xa0", " ")
            if mended == source:
                raise
            return _parse_within_limits(mended, name)
    except ValueError as error:
        raise BadInput(f"{name}: not valid TOML: {_explain(error, source)}") from None
    except RecursionError:
        raise BadInput(f"{name}: a value is nested too deeply") from None
