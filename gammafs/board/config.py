"""Reads a TOML config: one file, or every *.toml in a folder."""

import re
from collections.abc import Iterator
from pathlib import Path

from gammafs import text
from gammafs.board.fields import Fields
from gammafs.board.model import BusSpec
from gammafs.board.schema import Description, read_bus
from gammafs.board.toml_text import parse_toml
from gammafs.errors import BadInput, cause
from gammafs.parts import BusKind

MAX_CONFIG_BYTES = 1 << 20
TOO_LARGE = "the config is over the limit of 1 MiB"
BUILTIN_BOARD = Path(__file__).with_name("builtin.toml")

_KINDS: dict[str, BusKind] = {"spi": "spi", "i2c": "i2c"}
_BUS_HEADER = re.compile(r"^[ \t]*\[\[[ \t]*(spi|i2c)[ \t]*\]\]", re.MULTILINE)
_ANY_HEADER = re.compile(r"^[ \t]*\[\[[\w. \t]+\]\]", re.MULTILINE)


def load(path: Path) -> list[BusSpec]:
    """The buses that the config at `path` describes. Raises BadInput at its first mistake."""
    description = Description()
    for kind, table, where in bus_tables(path):
        description.add(read_bus(kind, table, where))
    return description.buses


def bus_tables(path: Path) -> Iterator[tuple[BusKind, object, str]]:
    """Every bus table under `path` in the order written, with its place for messages."""
    room = MAX_CONFIG_BYTES
    for file in files_in(path):
        data = text.read_limited(file, room, TOO_LARGE)
        room -= len(data)
        yield from _tables_in(text.decode(data), str(file))


def is_read(file: Path) -> bool:
    """Whether a file in a config folder is part of the config."""
    return file.suffix.lower() == ".toml" and not file.name.startswith(".")


def files_in(path: Path) -> list[Path]:
    """The config's files in the order they are read: `path` itself, or those of that folder."""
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
    if sorted(written) == sorted(order):
        order = written
    for kind in order:
        number, table = next(tables[kind])
        yield _KINDS[kind], table, f"{name}: [[{kind}]] {number}"
