"""Reads a TOML config: one file, or every *.toml in a folder."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path

from gammafs import text
from gammafs.board.fields import Fields
from gammafs.board.model import BusSpec
from gammafs.board.schema import Board, read_bus
from gammafs.errors import BadInput, cause
from gammafs.parts import BusKind

MAX_CONFIG_BYTES = 1 << 20
BUILTIN_BOARD = Path(__file__).with_name("builtin.toml")

_KINDS: dict[str, BusKind] = {"spi": "spi", "i2c": "i2c"}
_BUS_HEADER = re.compile(r"^[ \t]*\[\[[ \t]*(spi|i2c)[ \t]*\]\]", re.MULTILINE)
_ANY_HEADER = re.compile(r"^[ \t]*\[\[[\w. \t]+\]\]", re.MULTILINE)
# tomllib's time and memory grow with the square of a dotted key's depth.
_DEEP_KEY = re.compile(r"(?:\.[^.,\n]++){32}")
_LOOKALIKES = str.maketrans({"\xa0": " ", "\u201c": '"', "\u201d": '"'})


def load(path: Path) -> list[BusSpec]:
    board = Board()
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


def files_in(path: Path) -> list[Path]:
    try:
        if not path.is_dir():
            return [path]
        files = sorted(
            file
            for file in path.iterdir()
            if file.suffix.lower() == ".toml" and not file.name.startswith(".")
        )
        for file in files:
            if file.exists() and not file.is_file():
                raise BadInput(f"{file}: not a regular file; remove it")
        return files
    except OSError as error:
        raise BadInput(f"{path}: {cause(error)}") from None


def _parse(source: str, name: str) -> dict[str, object]:
    if _DEEP_KEY.search(re.sub("#.*", "", source)):
        raise BadInput(f"{name}: a key is nested too deeply")
    try:
        try:
            return tomllib.loads(source)
        except tomllib.TOMLDecodeError:
            # Text pasted from a web page or a word processor.
            return tomllib.loads(source.translate(_LOOKALIKES))
    except ValueError as error:
        raise BadInput(f"{name}: not valid TOML: {error}") from None
    except RecursionError:
        raise BadInput(f"{name}: a value is nested too deeply") from None


def _tables_in(source: str, name: str) -> Iterator[tuple[BusKind, object, str]]:
    source = _ANY_HEADER.sub(lambda header: header[0].lower(), source)
    top = Fields(name, _parse(source, name))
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
