"""Turns the tables of a description into specs, and refuses every mistake it can see."""

import os
import re
import zlib
from dataclasses import replace
from fractions import Fraction

from gammafs.board.fields import Fields
from gammafs.board.model import (
    MAX_BUSES,
    MAX_CHAIN,
    OSCILLATORS,
    SUPPLY_DELAY_S,
    BusSpec,
    ChipSpec,
    Gpio,
    Volts,
)
from gammafs.errors import BadInput
from gammafs.parts import (
    ISL76534_ADDRESSES,
    MAX_BANDGAP_TRIM,
    MAX_SPI_HZ,
    PARTS,
    BusKind,
    Part,
    find_part,
)
from gammafs.text import quote

REFRESH_RANGE_S = (Fraction(1, 100), 86_400)
# The bus is held during this wait, and a request that waits 5 s for its bus fails.
_MOST_SUPPLY_DELAY_S = 4

_BUS_KEYS = {
    "spi": ("speed_hz", "loopback", "supply_gpio", "supply_delay_s"),
    "i2c": (),
}
# The level that asserts each role when the GPIO is wired straight to the pin.
_ACTIVE_LOW_ROLES = ("reset", "wp")


def read_bus(kind: BusKind, table: object, where: str, place: str | None = None) -> BusSpec:
    """Read one [[spi]] or [[i2c]] table. A discovered bus has a `place`, and needs no device."""
    fields = Fields(where, table)
    fields.allow_only(("label", "device", "match", "chip", "refresh_s", *_BUS_KEYS[kind]))
    device, match = (None, ()) if place else _locator(fields)
    stem = _default_name(kind, device, place or repr(match))

    tables = fields.values.get("chip")
    if not tables or not isinstance(tables, list):
        raise fields.error("chip", f"add a [[{kind}.chip]] table for each chip on this bus")
    if len(tables) > MAX_CHAIN:
        raise fields.error("chip", f"{len(tables)} chips are over the limit of {MAX_CHAIN} a bus")
    chips = tuple(
        _chip(kind, Fields(f"{where}, chip {position + 1}", chip), stem, position)
        for position, chip in enumerate(tables)
    )
    if kind == "i2c" and len({chip.address for chip in chips}) < len(chips):
        raise fields.error("address", "is used twice on this bus; use 0x74 and 0x75, once each")

    refresh_s = fields.as_number("refresh_s", fields.values.get("refresh_s", 0))
    if refresh_s and not REFRESH_RANGE_S[0] <= refresh_s <= REFRESH_RANGE_S[1]:
        raise fields.error("refresh_s", "give seconds from 0.01 to 86400, or 0 for never")
    label = fields.label()
    return BusSpec(
        kind,
        label or stem,
        chips,
        label=label,
        device=device,
        match=match,
        place=place,
        # The floor keeps the longest table inside the bus timeout, and catches "5" for 5 MHz.
        speed_hz=fields.integer("speed_hz", 10_000, MAX_SPI_HZ) or MAX_SPI_HZ,
        loopback=fields.flag("loopback", False),
        supply=_gpio(fields, "supply"),
        refresh_s=float(refresh_s),
        origin=where,
        speed_is_default="speed_hz" not in fields,
        supply_delay_s=_supply_delay_s(fields),
    )


def _supply_delay_s(fields: Fields) -> float:
    key = "supply_delay_s"
    if key not in fields:
        return SUPPLY_DELAY_S
    if "supply_gpio" not in fields:
        raise fields.error(key, "is the wait after the daemon switches the supply; add supply_gpio")
    delay_s = fields.as_number(key, fields.values[key])
    if not 0 <= delay_s <= _MOST_SUPPLY_DELAY_S:
        raise fields.error(key, f"give seconds from 0 to {_MOST_SUPPLY_DELAY_S}")
    return float(delay_s)


def _default_name(kind: BusKind, device: str | None, identity: str) -> str:
    """The name of a bus with no label, from which its chips' default labels are made too.

    Stored codes are filed under labels, so these defaults must never change.
    """
    if device:
        return re.sub(r"[^A-Za-z0-9_.-]", "-", os.path.basename(device)).lstrip("_.-")[:40] or kind
    return f"{kind}-{zlib.crc32(os.fsencode(identity)):08x}"


def _locator(fields: Fields) -> tuple[str | None, tuple[tuple[str, str], ...]]:
    """A bus's `device` and its `match` pairs, of which the table must give exactly one."""
    device = fields.text("device")
    if bool(device) == ("match" in fields):
        raise fields.error("device", 'give either device = "/dev/..." or match = { ... }')
    if device:
        if not os.path.isabs(device):
            raise fields.error("device", f"{quote(device)} is not a full path; start with /dev/")
        return os.path.normpath(device), ()
    match = Fields(f"{fields.where}: match", fields.values["match"])
    if not match.values:
        raise fields.error("match", "is empty; name at least one udev property or attribute")
    pairs = (
        (key, str(value if type(value) is int else match.text(key)))
        for key, value in match.values.items()
    )
    return None, tuple(sorted(pairs))


def _chip(kind: BusKind, fields: Fields, stem: str, position: int) -> ChipSpec:
    part = _part(kind, fields)
    _check_keys(part, fields)
    address = _address(fields) if kind == "i2c" else 0
    pins = {role: gpio for role in part.pins if (gpio := _gpio(fields, role))}
    if "oscillator" in fields and part.oscillator == "pin" and "osc_select" not in pins:
        raise fields.error("oscillator", "this part selects it by a pin; add osc_select_gpio")
    references = _references(part, fields)
    top = part.steps - 1
    initial = fields.array("initial")
    # Stored codes are filed under labels, so this default must never change.
    suffix = f"{address:x}" if address else position
    spec = ChipSpec(
        part,
        fields.label() or f"{part.name}-{stem}-{suffix}",
        references=references,
        address=address,
        initial=(
            None
            if initial is None
            else tuple(fields.as_integer("initial", code, 0, top) for code in initial)
        ),
        initial_vcom=fields.integer("initial_vcom", 0, top),
        limits=_limits(part, fields, references),
        order=fields.choice("order", ("descending", "ascending")),
        oscillator=fields.choice("oscillator", OSCILLATORS),
        bandgap_trim=fields.integer("bandgap_trim", 0, MAX_BANDGAP_TRIM),
        verify=fields.flag("verify", True),
        pins=pins,
        label_is_default="label" not in fields,
    )
    _check_codes(spec, fields)
    return spec


def _address(fields: Fields) -> int:
    address = fields.as_integer("address", fields.values.get("address", 0x74), 0, 0xFF)
    if address >> 1 in ISL76534_ADDRESSES:
        raise fields.error(
            "address",
            f"{address:#x} is the 8-bit form, with the read/write bit; "
            f"Linux uses 7 bits, so write {address >> 1:#x}",
        )
    if address not in ISL76534_ADDRESSES:
        raise fields.error(
            "address", f"{address} ({address:#x}) is wrong; write 0x74 (A0 low) or 0x75"
        )
    return address


def _check_codes(spec: ChipSpec, fields: Fields) -> None:
    """Refuse limits that leave no table, and initial codes that the limits or the order forbid."""
    for name, allowed in zip(spec.part.channel_labels, spec.allowed, strict=True):
        if not allowed:
            raise fields.error("limits", f"no code of {name} lies within them; widen them")
    if spec.order and not _order_fits_limits(spec):
        raise fields.error("limits", f"no {spec.order} table fits them; check both keys")
    if spec.initial is not None and (problem := spec.table_error(spec.initial)):
        raise fields.error("initial", problem)
    if spec.initial_vcom is not None:
        problem = spec.range_error(spec.part.gamma_channels, [spec.initial_vcom])
        if problem:
            raise fields.error("initial_vcom", problem)


def _order_fits_limits(spec: ChipSpec) -> bool:
    """Whether any gamma table keeps both to the chip's order and to its limits."""
    ranges = spec.allowed[: spec.part.gamma_channels]
    floor = 0
    for allowed in reversed(ranges) if spec.order == "descending" else ranges:
        floor = max(floor, allowed[0])
        if floor > allowed[-1]:
            return False
    return True


def _part(kind: BusKind, fields: Fields) -> Part:
    name = fields.text("part")
    part = find_part(name) if name else None
    if part is None:
        names = ", ".join(known.name for known in PARTS.values() if known.bus == kind)
        problem = f"{quote(name)} is unknown" if name else "is missing"
        raise fields.error("part", f"{problem}; use {names}")
    if part.bus != kind:
        raise fields.error("part", f"{part.name} is an {part.bus} part; move it to [[{part.bus}]]")
    return part


def _keys_of(part: Part) -> list[str]:
    keys = ["part", "label", "initial", "limits", "order"]
    keys += ["refh", "refl", "oscillator"] if part.bus == "spi" else ["refin", "address", "verify"]
    if part.has_vcom:
        keys.append("initial_vcom")
    if part.has_bandgap_trim:
        keys.append("bandgap_trim")
    return keys + [f"{role}_gpio" for role in part.pins]


def _check_keys(part: Part, fields: Fields) -> None:
    """Refuse a key that this part lacks, and say if it is another part's or the bus's."""
    known = _keys_of(part)
    for key in fields.values:
        if key in known:
            continue
        if owners := [other.name for other in PARTS.values() if key in _keys_of(other)]:
            raise fields.error(
                key, f"{part.name} has no such pin or setting (it is for {owners[0]}); remove it"
            )
        if key in ("device", "refresh_s", *_BUS_KEYS[part.bus]):
            raise fields.error(key, f"belongs to the bus; move it above [[{part.bus}.chip]]")
    fields.allow_only(known)


def _references(part: Part, fields: Fields) -> Volts | None:
    def volts(key: str) -> Fraction:
        if key not in fields:
            raise fields.error(key, "is missing; give both refh and refl, or neither")
        return fields.as_volts(key, fields.values[key], *part.reference_volts)

    if "refin" in fields:
        return Fraction(0), volts("refin")
    if "refh" not in fields and "refl" not in fields:
        return None
    low, high = volts("refl"), volts("refh")
    if low >= high:
        raise fields.error("refl", "must be below refh; are they swapped?")
    return low, high


def _limits(part: Part, chip: Fields, references: Volts | None) -> dict[int, Volts]:
    if "limits" not in chip:
        return {}
    if references is None:
        raise chip.error("limits", "are in volts, so give the reference voltages too")
    fields = Fields(f"{chip.where}: limits", chip.values["limits"])
    names = part.channel_labels
    limits = {}
    for key in fields.values:
        name = key.upper()
        if name not in names:
            known = f"{names[0]} to {names[part.gamma_channels - 1]}"
            if part.has_vcom:
                known += " or VCOM"
            raise fields.error(quote(name), f"no such channel; use {known}")
        most_volts = part.reference_volts[1]
        pair = [fields.as_volts(name, value, 0, most_volts) for value in fields.array(key) or ()]
        if len(pair) != 2 or pair[0] > pair[1]:
            raise fields.error(name, "give [lowest, highest] in volts")
        limits[names.index(name)] = (pair[0], pair[1])
    return limits


def _gpio(owner: Fields, role: str) -> Gpio | None:
    """The line that a table's ROLE_gpio key describes, or None if it has no such key."""
    key = f"{role}_gpio"
    if key not in owner:
        return None
    value = owner.values[key]
    if not isinstance(value, str | dict):
        raise owner.error(key, 'give a line name, or { chip = "/dev/gpiochip0", line = 17 }')
    fields = Fields(f"{owner.where}: {key}", {"line": value} if isinstance(value, str) else value)
    fields.allow_only(("chip", "line", "active_low", "drive"))
    chip = fields.text("chip")
    line: str | int | None
    if isinstance(fields.values.get("line"), str):
        line = fields.text("line")
    else:
        line = fields.integer("line", 0, 65_535)
    if line is None or (isinstance(line, int) and chip is None):
        raise fields.error("line", "give a line name, or a chip and a line number")
    active_low = fields.flag("active_low", role in _ACTIVE_LOW_ROLES)
    drive = fields.choice("drive", ("push-pull", "open-drain", "open-source"))
    if role == "shdn":
        if active_low and drive is None:
            raise fields.error(
                "drive", "active_low needs an inverter before SHDN; say how that is driven"
            )
        if not active_low and drive == "open-drain":
            raise fields.error("drive", "SHDN must never be driven low; use open-source")
        drive = drive or "open-source"
    return Gpio(line, chip and os.path.join("/dev", chip), active_low, drive or "push-pull")


class Description:
    """Buses in description order. A bus that clashes with an earlier one is refused whole."""

    def __init__(self) -> None:
        self.buses: list[BusSpec] = []
        # For each device, label and GPIO in use, the origin of the bus that has it.
        self._taken: dict[tuple[str, str], str] = {}

    def add(self, bus: BusSpec) -> BusSpec:
        """Add a bus and return it, with a number after its default name if that is taken."""
        if len(self.buses) == MAX_BUSES:
            raise BadInput(f"{bus.origin}: over the limit of {MAX_BUSES} buses")
        claims = [("device", os.path.realpath(bus.device) if bus.device else bus.where)]
        claims += [("label", chip.label) for chip in bus.chips]
        claims += [("gpio", str(gpio)) for gpio in bus.gpios]
        if bus.label:
            claims.append(("label", bus.label))
        taken = dict(self._taken)
        for key, value in claims:
            if (key, value) in taken:
                raise BadInput(
                    f"{bus.origin}: {key}: {value} is already used in {taken[key, value]}; "
                    "each may be used once"
                )
            taken[key, value] = bus.origin
        if not bus.label:
            name, copy = bus.name, 1
            while ("label", name) in taken:
                copy += 1
                name = f"{bus.name}-{copy}"
            bus = replace(bus, name=name)
            taken["label", name] = bus.origin
        self._taken = taken
        self.buses.append(bus)
        return bus
