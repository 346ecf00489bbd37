"""What the kernel knows of a chip, as the table that a config file would hold.

That is its modalias, and its device-tree node if it has one. docs/discovery.md has the binding.
"""

from collections.abc import Sequence
from pathlib import Path

from gammafs.board.model import MAX_CHAIN
from gammafs.board.properties import spread
from gammafs.errors import BadInput
from gammafs.parts import MAX_SPI_HZ, PARTS, BusKind


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except OSError:
        return None


def _strings(node: Path, name: str) -> list[str]:
    data = _read(node / name)
    return data.removesuffix(b"\0").decode(errors="replace").split("\0") if data else []


def _cells(node: Path, name: str, where: str) -> list[int]:
    data = _read(node / name)
    if data is not None and (not data or len(data) % 4):
        raise BadInput(f"{where}: {name}: expected 32-bit cells, as in <13000000>")
    return (
        [int.from_bytes(data[at : at + 4], "big") for at in range(0, len(data), 4)] if data else []
    )


def part_of(kind: BusKind, device: Path) -> str | None:
    """The part that the SPI device or I2C client at this sysfs path is, if it is one of ours."""
    modalias = (_read(device / "modalias") or b"").decode(errors="replace").strip()
    names = [name.rpartition(",")[2] for name in _strings(device / "of_node", "compatible")]
    for name in [*names, modalias.removeprefix(f"{kind}:")]:
        if (part := PARTS.get(name.lower())) and part.bus == kind:
            return part.name
    return None


def _describe(chips: list[dict[str, str]], node: Path, where: str) -> None:
    for key in ("refh", "refl", "refin"):
        name = f"isil,{key}-microvolt"
        if cells := _cells(node, name, where):
            if 0 < max(cells) < 100_000:
                raise BadInput(f"{where}: {name}: {max(cells)} is too small to be microvolts")
            volts = [f"{cell // 10**6}.{cell % 10**6:06d}" for cell in cells]
            spread(chips, key, volts, f"{where}: {name}")


def spi_table(device: Path, where: str) -> object:
    part, node = part_of("spi", device), device / "of_node"
    if part is None:
        return None
    parts = _strings(node, "isil,chain")
    count = (_cells(node, "#daisy-chained-devices", where) or [len(parts) or 1])[0]
    if not 1 <= count <= MAX_CHAIN or (parts and len(parts) != count):
        raise BadInput(
            f"{where}: #daisy-chained-devices: give 1 to {MAX_CHAIN}, as many as isil,chain lists"
        )
    chips = [{"part": name} for name in parts or [part] * count]
    table: dict[str, object] = {"chip": chips}
    _describe(chips, node, where)
    label, labels = _strings(node, "label")[:1], _strings(node, "isil,chip-labels")
    if label and count == 1 and not labels:
        label, labels = [], label
    if labels:
        spread(chips, "label", labels, f"{where}: isil,chip-labels")
    if label:
        table["label"] = label[0]
    if speed := _cells(node, "spi-max-frequency", where):
        table["speed_hz"] = min(speed[0], MAX_SPI_HZ)
    table["loopback"] = (node / "isil,loopback").exists()
    return table


def i2c_table(clients: Sequence[Path], where: str) -> object:
    chips = []
    for client in clients:
        if part := part_of("i2c", client):
            chip = {"part": part, "address": "0x" + client.name.rpartition("-")[2]}
            _describe([chip], client / "of_node", where)
            for label in _strings(client / "of_node", "label")[:1]:
                chip["label"] = label
            chips.append(chip)
    return {"chip": chips} if chips else None
