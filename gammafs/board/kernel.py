"""What the kernel knows of a chip, as the table that a config file would hold.

That is its modalias, and its device-tree node if it has one. docs/config.md has the binding.
"""

from collections.abc import Sequence
from pathlib import Path

from gammafs.board.model import MAX_CHAIN
from gammafs.board.properties import spread
from gammafs.errors import BadInput
from gammafs.parts import MAX_SPI_HZ, PARTS, BusKind, Part, find_part

# The properties that are lists of strings, and the config's key that each gives its chips.
_STRINGS = {
    "isil,oscillator": "oscillator",
    "isil,gamma-order": "order",
    **{
        f"isil,{pin.replace('_', '-')}-lines": f"{pin}_gpio"
        for part in PARTS.values()
        for pin in part.pins
    },
}


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except OSError:
        return None


def _strings(node: Path, name: str) -> list[str]:
    """A device-tree property as a list of strings, which is empty if the node lacks it."""
    data = _read(node / name)
    return data.removesuffix(b"\0").decode(errors="replace").split("\0") if data else []


def _cells(node: Path, name: str, where: str) -> list[int]:
    """A device-tree property as 32-bit cells, of which there are none if the node lacks it."""
    data = _read(node / name)
    if data is None:
        return []
    if not data or len(data) % 4:
        raise BadInput(f"{where}: {name}: expected 32-bit cells, as in <13000000>")
    return [int.from_bytes(data[at : at + 4], "big") for at in range(0, len(data), 4)]


def part_of(kind: BusKind, device: Path) -> str | None:
    """The part that the SPI device or I2C client at this sysfs path is, if it is one of ours."""
    modalias = (_read(device / "modalias") or b"").decode(errors="replace").strip()
    names = [name.rpartition(",")[2] for name in _strings(device / "of_node", "compatible")]
    for name in [*names, modalias.removeprefix(f"{kind}:")]:
        if (part := PARTS.get(name.lower())) and part.bus == kind:
            return part.name
    return None


def _with_phandles(node: Path, name: str) -> dict[int, Path]:
    """The nodes of `node`'s device tree that have this property, by phandle."""
    parents = node.resolve().parents
    root = next((folder for folder in parents if folder.parts[-2:] == ("devicetree", "base")), None)
    if root is None:
        return {}
    return {
        _cells(file.parent, "phandle", "")[0]: file.parent
        for file in root.rglob(name)
        if file.with_name("phandle").exists()
    }


def _volts(microvolts: int) -> str:
    return f"{microvolts // 10**6}.{microvolts % 10**6:06d}"


def _supplied_reference(node: Path, part: Part) -> str | None:
    """The volts of `vref-supply`, if the tree fixes them at a level that the part can take."""
    phandle = int.from_bytes(_read(node / "vref-supply") or b"", "big")
    regulator = _with_phandles(node, "regulator-min-microvolt").get(phandle) if phandle else None
    if regulator is None or _strings(regulator, "status")[:1] not in ([], ["okay"], ["ok"]):
        return None
    least, most = (_read(regulator / f"regulator-{end}-microvolt") for end in ("min", "max"))
    microvolts = int.from_bytes(least or b"", "big")
    low_volts, high_volts = part.reference_volts
    fits = least == most and low_volts <= microvolts / 10**6 <= high_volts
    return _volts(microvolts) if fits else None


def _has_bandgap_trim(name: str) -> bool:
    part = find_part(name)
    return part is not None and part.has_bandgap_trim


def _describe(chips: list[dict[str, str]], node: Path, where: str) -> None:
    """Add to each chip's table the settings that the device-tree node gives it."""
    for key in ("refh", "refl", "refin"):
        name = f"isil,{key}-microvolt"
        if cells := _cells(node, name, where):
            if 0 < max(cells) < 100_000:
                raise BadInput(f"{where}: {name}: {max(cells)} is too small to be microvolts")
            spread(chips, key, list(map(_volts, cells)), f"{where}: {name}")
    for name, key in _STRINGS.items():
        if strings := _strings(node, name):
            spread(chips, key, strings, f"{where}: {name}")
    if trims := [str(cell) for cell in _cells(node, "isil,bandgap-trim", where)]:
        # A cell cannot be empty, so the parts that have no trim get none.
        trimmed = [chip for chip in chips if _has_bandgap_trim(chip["part"])]
        spread(trimmed or chips, "bandgap_trim", trims, f"{where}: isil,bandgap-trim")
    if (node / "isil,no-verify").exists():
        spread(chips, "verify", ["false"], where)


def _refresh(nodes: Sequence[Path], where: str) -> dict[str, object]:
    """A bus's `refresh_s`, if it has one: the shortest that any of its chips asks for."""
    asked_ms = []
    for node in nodes:
        cells = _cells(node, "isil,refresh-ms", where)
        if cells and cells[0]:
            asked_ms.append(cells[0])
    return {"refresh_s": min(asked_ms) / 1000} if asked_ms else {}


def max_frequency(device: Path) -> int | None:
    """An SPI device's `spi-max-frequency` in Hz, if the device tree gives one."""
    data = _read(device / "of_node/spi-max-frequency")
    return int.from_bytes(data[:4], "big") if data else None


def has_gpio_chip_select(device: Path) -> bool | None:
    """Whether `cs-gpios` gives this SPI device a GPIO. None without a device tree."""
    if not (device / "of_node").exists():
        return None
    controller = (device / "of_node").resolve().parent
    widths = {
        phandle: _cells(node, "#gpio-cells", "")[0]
        for phandle, node in _with_phandles(device / "of_node", "#gpio-cells").items()
    }
    # Each entry is a GPIO controller's phandle and that controller's cells, or a lone 0.
    cells = _cells(controller, "cs-gpios", str(controller))
    chip_select = int(device.name.rpartition(".")[2])
    for _ in range(chip_select):
        if cells:
            phandle = cells[0]
            entry_length = 1 + widths.get(phandle, 2) if phandle else 1
            cells = cells[entry_length:]
    return bool(cells and cells[0])


def spi_table(device: Path, where: str) -> object:
    """The [[spi]] table for the SPI device at this sysfs path. None if it is no part of ours."""
    part, node = part_of("spi", device), device / "of_node"
    if part is None:
        return None
    parts = _strings(node, "isil,chain")
    stated = _cells(node, "#daisy-chained-devices", where)
    count = stated[0] if stated else max(1, len(parts))
    if not 1 <= count <= MAX_CHAIN or (parts and len(parts) != count):
        raise BadInput(
            f"{where}: #daisy-chained-devices: give 1 to {MAX_CHAIN}, as many as isil,chain lists"
        )
    chips = [{"part": name} for name in parts or [part] * count]
    table: dict[str, object] = {"chip": chips, **_refresh([node], where)}
    _describe(chips, node, where)
    label, labels = _strings(node, "label")[:1], _strings(node, "isil,chip-labels")
    if label and count == 1 and not labels:
        # The label of a lone chip's node is that chip's, and not its bus's.
        label, labels = [], label
    if labels:
        spread(chips, "label", labels, f"{where}: isil,chip-labels")
    if label:
        table["label"] = label[0]
    if speed := _cells(node, "spi-max-frequency", where):
        table["speed_hz"] = min(speed[0], MAX_SPI_HZ)
    if lines := _strings(node, "isil,supply-line"):
        table["supply_gpio"] = lines[0]
    if delay_ms := _cells(node, "isil,supply-delay-ms", where):
        table["supply_delay_s"] = delay_ms[0] / 1000
    table["loopback"] = (node / "isil,loopback").exists()
    return table


def i2c_table(clients: Sequence[Path], where: str) -> object:
    """The [[i2c]] table for an adapter's clients in sysfs. None if none is a part of ours."""
    chips, nodes = [], []
    for client in clients:
        part = part_of("i2c", client)
        if part is None:
            continue
        node = client / "of_node"
        chip = {"part": part, "address": "0x" + client.name.rpartition("-")[2]}
        _describe([chip], node, where)
        if "refin" not in chip and (volts := _supplied_reference(node, PARTS[part])):
            chip["refin"] = volts
        if labels := _strings(node, "label"):
            chip["label"] = labels[0]
        chips.append(chip)
        nodes.append(node)
    return {"chip": chips, **_refresh(nodes, where)} if chips else None
