"""GAMMAFS_* udev properties, as the table that a config file would hold."""

from collections.abc import Mapping
from pathlib import Path

from gammafs.board import config
from gammafs.errors import BadInput
from gammafs.parts import BusKind
from gammafs.text import quote

PREFIX = "GAMMAFS_"

# Here and in _CHIP_KEYS: a property's name without PREFIX, and the config's key for it.
_BUS_KEYS = {
    "CHAIN_LABEL": "label",
    **{
        key.upper(): key
        for key in ("speed_hz", "loopback", "supply_gpio", "supply_delay_s", "refresh_s")
    },
}
_PINS = ("shdn_gpio", "osc_select_gpio", "reset_gpio", "rd_wrbar_gpio", "wp_gpio")
_SETTINGS = ("refh", "refl", "refin", "order", "oscillator", "bandgap_trim", "verify")
_CHIP_KEYS = {
    "LABELS": "label",
    "ADDRESSES": "address",
    **{key.upper(): key for key in (*_SETTINGS, *_PINS)},
}


def table_from_properties(kind: BusKind, properties: Mapping[str, str], where: str) -> object:
    """The node's description, or None if it has no GAMMAFS_* property."""
    ours = {
        key.removeprefix(PREFIX): value.strip()
        for key, value in properties.items()
        if key.startswith(PREFIX) and value.strip()
    }
    if not ours:
        return None
    if "CONFIG" in ours:
        if len(ours) > 1:
            raise BadInput(f"{where}: {PREFIX}CONFIG must be the only {PREFIX} property")
        return _table_from_file(kind, Path(ours["CONFIG"]), where)
    if "CHAIN" not in ours:
        raise BadInput(f'{where}: {PREFIX}CHAIN is missing; list the parts, as in "el5525,el5525"')
    chips: list[dict[str, str]] = [{"part": part} for part in _split(ours.pop("CHAIN"))]
    table: dict[str, object] = {"chip": chips}
    for name, value in ours.items():
        if name in _BUS_KEYS:
            table[_BUS_KEYS[name]] = value
        elif name in _CHIP_KEYS:
            spread(chips, _CHIP_KEYS[name], _split(value), f"{where}: {PREFIX}{name}")
        else:
            known = ", ".join(["CHAIN", "CONFIG", *_BUS_KEYS, *_CHIP_KEYS])
            raise BadInput(f"{where}: {quote(PREFIX + name)} is unknown; use {PREFIX} with {known}")
    return table


def spread(chips: list[dict[str, str]], key: str, items: list[str], where: str) -> None:
    """Give each chip its item, skipping empty ones. A lone setting is for every chip."""
    if len(items) == 1 and key in _SETTINGS:
        items = items * len(chips)
    if len(items) != len(chips):
        raise BadInput(f"{where}: has {len(items)} values for {len(chips)} chips; give one each")
    for chip, item in zip(chips, items, strict=True):
        if item:
            chip[key] = item


def _split(value: str) -> list[str]:
    return [item.strip() for item in value.split(",")] if "," in value else value.split()


def _table_from_file(kind: BusKind, path: Path, where: str) -> object:
    """The one bus table of the file that GAMMAFS_CONFIG names."""
    if not (path.is_absolute() and path.is_file()):
        raise BadInput(f"{where}: {PREFIX}CONFIG: {path} is not the full path of a file")
    tables = list(config.bus_tables(path))
    if [table_kind for table_kind, _, _ in tables] != [kind]:
        raise BadInput(f"{where}: {PREFIX}CONFIG: {path} must hold exactly one [[{kind}]] table")
    return tables[0][1]
