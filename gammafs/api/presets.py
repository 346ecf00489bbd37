"""Lists, switches and removes the presets of a panel's chips."""

from collections.abc import Sequence

from gammafs.api.arguments import Notify
from gammafs.client.outputs import Outputs
from gammafs.client.tree import AttributeFolder, Device, Tree
from gammafs.errors import BadInput, Failure
from gammafs.notices import (
    OTHER_PANEL,
    OTHER_REFERENCES,
    OTHER_UNIT,
    RECALL_FIRST,
    UNLISTED,
    UNUSABLE_PRESET,
    WITHHELD,
)
from gammafs.records import ChipPresets
from gammafs.stored_format import MOST_PRESETS, NO_PRESET, preset_name_problem
from gammafs.text import quote

# Words in a chip's notices which show that it has presets besides those that it offers.
_NOT_OFFERED = (UNUSABLE_PRESET, UNLISTED, WITHHELD)


def panel_chips(tree: Tree, labels: Sequence[str], notify: Notify) -> list[Device]:
    """The chips named, or else each that has a preset. Their notices on presets are passed on.

    A chip whose presets are damaged or withheld counts, or half a panel could be switched.
    """
    offered = {device: device.presets() for device in tree.devices(labels)}
    details = {line.label: line.detail.split("; ") for line in tree.chips()}
    chosen = []
    for device, names in offered.items():
        notices = details.get(device.label, [])
        lacking = [notice for notice in notices if any(words in notice for words in _NOT_OFFERED)]
        doubts = [
            notice for notice in notices if OTHER_REFERENCES in notice or OTHER_UNIT in notice
        ]
        if labels or names or lacking:
            chosen.append(device)
            for notice in (*lacking, *doubts):
                notify(f"warning: {device.label}: {notice}")
    return chosen


def listing(devices: Sequence[Device]) -> list[ChipPresets]:
    """Each chip's presets, and the one that it holds, if any."""
    held = {device: device.read("preset") for device in devices}
    return [
        ChipPresets(
            label=device.label,
            presets=device.presets(),
            present=None if name == NO_PRESET else name,
        )
        for device, name in held.items()
    ]


def _has_preset(device: Device, name: str) -> bool:
    return name.lower() in map(str.lower, device.presets())


def check_room(devices: Sequence[Device], name: str) -> None:
    """Refuses a preset that one of these chips could not keep, before any of them gets it."""
    if problem := preset_name_problem(name):
        raise BadInput(f"--preset: {problem}")
    for device in devices:
        if len(device.presets()) >= MOST_PRESETS and not _has_preset(device, name):
            raise BadInput(f"--preset: {device.label} has {MOST_PRESETS} presets; remove one")
        is_unknown = device.read("eeprom_state") == "unknown"
        if is_unknown and OTHER_PANEL in Tree(device.mount).line(device.label).detail:
            raise Failure(f"{device.label}: {RECALL_FIRST}")


def switch(tree: Tree, devices: Sequence[Device], name: str) -> None:
    """Switch these chips to a preset, all or none.

    A chain is switched in one write. If a later write fails, the earlier ones are undone.
    """
    if not devices:
        raise BadInput("no chip has a preset; make one with 'gammafs store --preset NAME'")
    if lacking := [device for device in devices if not _has_preset(device, name)]:
        there = " ".join(lacking[0].presets()) or "none"
        advice = "; if that chip drives another panel, name the chips to switch with --device"
        hint = advice if lacking != devices else ""
        raise BadInput(f"{lacking[0].label} has no preset {quote(name)}; it has: {there}{hint}")
    steps: dict[AttributeFolder, list[Device]] = {
        chain: members
        for chain, members in tree.chains(devices).items()
        if set(members) <= set(devices)
    }
    chained = {device for members in steps.values() for device in members}
    steps |= {device: [device] for device in devices if device not in chained}
    with Outputs(devices) as outputs:
        for folder, members in steps.items():
            with outputs.writing(members):
                folder.write("preset", name)


def remove(tree: Tree, devices: Sequence[Device], name: str) -> None:
    """Remove a preset, even a damaged one, from each of these chips that has it.

    If one chip fails, the others are still done.
    """
    damaged = f"; {name} {UNUSABLE_PRESET}".lower()
    damaged_on = {line.label for line in tree.chips() if damaged in line.detail.lower()}
    having = [
        device for device in devices if device.label in damaged_on or _has_preset(device, name)
    ]
    if not having:
        raise BadInput(f"no chip has a preset {quote(name)}")
    problems = []
    for device in having:
        try:
            device.write("preset_remove", name)
        except Failure as failure:
            problems.append(str(failure))
    if problems:
        raise Failure("; ".join(problems))
