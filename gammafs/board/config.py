"""Reads a TOML config: one file, or every *.toml in a folder."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path

from gammafs import text
from gammafs.board.fields import Fields
from gammafs.board.model import BusSpec
from gammafs.board.schema import Description, read_bus
from gammafs.errors import BadInput, cause
from gammafs.parts import BusKind

MAX_CONFIG_BYTES = 1 << 20
BUILTIN_BOARD = Path(__file__).with_name("builtin.toml")

_KINDS: dict[str, BusKind] = {"spi": "spi", "i2c": "i2c"}
_BUS_HEADER = re.compile(r"^[ \t]*\[\[[ \t]*(spi|i2c)[ \t]*\]\]", re.MULTILINE)
_ANY_HEADER = re.compile(r"^[ \t]*\[\[[\w. \t]+\]\]", re.MULTILINE)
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
_LOOKALIKES = str.maketrans({"\xa0": " ", "\u201c": '"', "\u201d": '"'})


def load(path: Path) -> list[BusSpec]:
    board = Description()
    for kind, table, where in bus_tables(path):
        board.add(read_bus(kind, table, where))
    return board.buses


def bus_tables(path: Path) -> Iterator[tuple[BusKind, object, str]]:
    """Every bus table under `path` in the order written, with its place for messages."""
    room = MAX_CONFIG_BYTES
    for file in files_in(path):
        data = text.read_limited(file, room, "the config is over the limit of 1 MiB")
        room -= len(data)
        yield from _tables_in(text.decode(data), str(file))


def is_read(file: Path) -> bool:
    """Whether a file in a config folder is part of the config."""
    return file.suffix.lower() == ".toml" and not file.name.startswith(".")


def files_in(path: Path) -> list[Path]:
    try:
        if not path.is_dir():
            return [path]
        files = sorted(filter(is_read, path.iterdir()))
        for file in files:
            if file.exists() and not file.is_file():
                raise BadInput(f"{file}: not a regular file; remove it")
        return files
    except OSError as error:
        raise BadInput(f"{path}: {cause(error)}") from None


def _load(source: str, name: str) -> dict[str, object]:
    bare = _STRING_OR_COMMENT.sub(lambda found: "s" * (found[0][0] != "#"), source)
    if _DEEP_KEY.search(bare):
        raise BadInput(f"{name}: a key is nested too deeply")
    if word := _LONG_WORD.search(bare):
        raise BadInput(f"{name}: not valid TOML: {text.quote(word[0])} is too long")
    if sum(map(bare.count, "=,.[{")) > _MOST_KEYS_AND_VALUES:
        raise BadInput(f"{name}: over the limit of {_MOST_KEYS_AND_VALUES:,} keys and values")
    return tomllib.loads(source)


def _explain(error: ValueError, source: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = source.split("\n")[int(place[1]) - 1 if place else -1].partition("#")[0][:200]
    for pattern, mend in _SLIPS:
        if re.search(pattern, line, re.IGNORECASE if "Hz" in pattern else 0):
            return f"{str(error)[:200]}: {text.quote(line.strip())}; {mend}"
    return str(error)[:200]


def parse_toml(source: str, name: str) -> dict[str, object]:
    try:
        try:
            return _load(source, name)
        except tomllib.TOMLDecodeError:
            # Text pasted from a web page or a word processor.
            if (mended := source.translate(_LOOKALIKES)) == source:
                raise
            return _load(mended, name)
    except ValueError as error:
        raise BadInput(f"{name}: not valid TOML: {_explain(error, source)}") from None
    except RecursionError:
        raise BadInput(f"{name}: a value is nested too deeply") from None


def _tables_in(source: str, name: str) -> Iterator[tuple[BusKind, object, str]]:
    source = _ANY_HEADER.sub(lambda header: header[0].lower(), source)
    top = Fields(name, parse_toml(source, name))
    top.allow_only(_KINDS)
    tables = {}
    for kind, value in top.values.items():
        if not isinstance(value, list):
            raise top.error(kind, f"begin each bus with [[{kind}]], in double brackets")
        tables[kind] = enumerate(value, 1)
    # TOML keeps no order between two arrays, but devices are numbered as they were written.
    order = [kind for kind in top.values for _ in top.array(kind) or ()]
    written = _BUS_HEADER.findall(source)
    for kind in written if sorted(written) == sorted(order) else order:
        number, table = next(tables[kind])
        yield _KINDS[kind], table, f"{name}: [[{kind}]] {number}"
