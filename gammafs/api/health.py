"""Whether a unit's picture is right, and what to do if it is not."""

import contextlib
import math
import time
from collections.abc import Sequence
from pathlib import Path

from gammafs.api.arguments import Notify
from gammafs.client.tree import Device, Root, StatusLine, Tree, read
from gammafs.errors import BadInput, Failure, cause
from gammafs.notices import Health
from gammafs.records import ChipHealth, HealthRecord
from gammafs.stored_format import NO_PRESET

_TRY_GAP_S = 0.05
_RESTORE = "calibrate the unit, or restore it with 'gammafs apply RECORD --vcom', and store it"
_CHECK_WIRING = "check its supply, wiring and description; the daemon keeps trying"
# For each key: what it means, and what to do about it.
ADVICE: dict[str, tuple[str, str]] = {
    Health.WAITING: ("the chip is not attached", _CHECK_WIRING),
    Health.FAILING: (
        "the chip does not answer, or may not hold its codes",
        f"just after a resume, wait; otherwise {_CHECK_WIRING}",
    ),
    Health.BLANK: ("no calibration is stored", _RESTORE),
    Health.TORN: ("the chip's last store was cut short", _RESTORE),
    Health.UNKNOWN: (
        "the daemon has not seen what the chip has stored",
        "run 'gammafs health --recall', or for an SPI part, check the disk and store again",
    ),
    Health.OTHER_PANEL: (
        "the chip is not the one that this board stored",
        "if the panel is new, store it with its own --serial; "
        "if it is the same panel, write 1 to its eeprom_adopt",
    ),
    Health.OTHER_BOARD: (
        "the codes were stored on another main board",
        "if the image is a clone, remove its presets, and calibrate it with its own --serial; "
        "if only the main board was replaced, store the same codes again",
    ),
    Health.CHANGED: (
        "the codes are neither the stored ones nor one of this unit's presets",
        "switch to a preset, or write 1 to its eeprom_recall; to keep the codes, store them",
    ),
    Health.MIXED: (
        "a chip that was stored with this one is in another mode",
        "switch them all with 'gammafs preset NAME'",
    ),
    Health.REFERENCES: (
        "the codes were kept under other references than the config has now",
        "if the board has changed, calibrate it again; if only the config was corrected, "
        "store the same codes again",
    ),
    Health.POWERED_DOWN: ("the outputs are off", "write 0 to its powerdown file"),
}


def troubles(tree: Tree, labels: Sequence[str] = ()) -> dict[str, list[str]]:
    """By label, the keys of each of these chips that is not ok. Without labels, of every chip."""
    if not labels:
        lines = map(str.split, Root(tree.mount).read("health").splitlines())
        return {label: keys for label, *keys in lines if keys}
    found = {}
    for line in map(tree.line, labels):
        keys = tree.device(line.label).read("health").split() if line.in_tree else [line.state]
        if keys != [Health.OK]:
            found[line.label] = keys
    return found


def health(
    mount: Path, labels: Sequence[str], wait_s: float, recall: bool, notify: Notify
) -> HealthRecord:
    """The record of `gammafs health`. Until `wait_s` is over, anything but ok is tried again."""
    if not 0 <= wait_s <= math.inf:
        raise BadInput("--wait: give seconds, from 0 up")
    deadline_s = time.monotonic() + wait_s
    while True:
        is_last = time.monotonic() >= deadline_s
        try:
            tree = Tree(mount)
            found = troubles(tree, labels)
            if recall and _identify(tree, found, notify if is_last else lambda _: None):
                found = troubles(tree, labels)
            if is_last or not found:
                return _record(tree, labels, found)
        except Failure:
            if is_last:
                raise
        except OSError as error:
            if is_last:
                raise Failure(f"{mount}: {cause(error)}") from None
        time.sleep(_TRY_GAP_S)


def without_answer(failure: Failure) -> HealthRecord:
    """The record for a board that could not be asked."""
    return HealthRecord(
        ok=False, error=str(failure), version=None, simulated=None, chips=[], buses={}
    )


def _identify(tree: Tree, found: dict[str, list[str]], notify: Notify) -> bool:
    """Have each chip whose EEPROM is unknown show it. Returns whether there was such a chip."""
    unknown = [tree.device(label) for label, keys in found.items() if keys == [Health.UNKNOWN]]
    devices = [device for device in unknown if device.has("eeprom_identify")]
    for device in devices:
        try:
            device.write("eeprom_identify", 1)
        except Failure as failure:
            notify(f"warning: {failure}")
    return bool(devices)


def _record(tree: Tree, labels: Sequence[str], found: dict[str, list[str]]) -> HealthRecord:
    status, biases = tree.status(), tree.biases()
    chosen = {tree.line(name).label for name in labels}
    lines = [line for line in status if line.label in chosen or not (labels or line.label == "-")]
    error = None
    if "-" in found:
        refusals = [line.detail for line in status if line.state == "refused"]
        error = "; ".join(refusals) or "the board has no chips; 'gammafs doctor' may tell why"
    chips = [_entry(line, found.get(line.label, [])) for line in lines]
    for line, chip in zip(lines, chips, strict=True):
        with contextlib.suppress(Failure):  # A chip that is dead has no present preset.
            _add_facts(chip, tree.device(line.label), biases.get(line.label, {}))
    return HealthRecord(
        ok=not found,
        error=error,
        version=Root(tree.mount).read("version"),
        simulated=tree.simulated,
        chips=chips,
        buses={
            bus.name: {file.name: int(read(file)) for file in bus.iterdir()}
            for bus in (tree.mount / "buses").iterdir()
        },
    )


def _entry(line: StatusLine, keys: list[str]) -> ChipHealth:
    return ChipHealth(
        label=line.label,
        part=line.part,
        health=keys or [Health.OK.value],
        detail=line.detail,
        serial=None,
        preset=None,
        locked=None,
        biases={},
        stores=None,
        repairs=None,
        writes=None,
    )


def _add_facts(chip: ChipHealth, device: Device, biases: dict[int, int]) -> None:
    chip["biases"] = {device.names[channel]: bias for channel, bias in biases.items()}
    chip["stores"], chip["repairs"] = int(device.read("stores")), int(device.read("repairs"))
    chip["writes"], chip["locked"] = device.count_writes(), device.is_locked
    chip["serial"] = device.eeprom_info().get("SERIAL")
    if (preset := device.read("preset")) != NO_PRESET:
        chip["preset"] = preset
