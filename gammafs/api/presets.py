"""Lists, switches and removes the presets of a panel's chips."""

import contextlib
from collections.abc import Iterator, Sequence

from gammafs.api.arguments import Notify
from gammafs.client.claim import Claim
from gammafs.client.outputs import Outputs
from gammafs.client.tree import AttributeFolder, Device, Refused, Tree
from gammafs.errors import BadInput, BenchFault, Failure, Rollback
from gammafs.notices import WORDS, Notice
from gammafs.records import ChipPresets
from gammafs.stored_format import MOST_PRESETS, NO_PRESET, preset_name_problem
from gammafs.text import quote

# A chip with one of these notices has presets besides those that it offers.
_NOT_OFFERED = (Notice.PRESETS_UNUSABLE, Notice.PRESETS_UNLISTED, Notice.PRESETS_WITHHELD)
# With one of these, its presets may give a wrong picture.
_SUSPECT = (Notice.REFERENCES, Notice.PRESETS_REFERENCES, Notice.PRESETS_OTHER_UNIT)


def panel_chips(tree: Tree, labels: Sequence[str], notify: Notify) -> list[Device]:
    """The chips named, or else each that has a preset. Their notices on presets are passed on.

    A chip whose presets are damaged or withheld counts, or half a panel could be switched.
    """
    offered = {device: device.presets() for device in tree.devices(labels)}
    chosen = []
    for device, notices in tree.notices(offered).items():
        if labels or offered[device] or any(key in notices for key in _NOT_OFFERED):
            chosen.append(device)
            for key in (Notice.DOUBT, Notice.OTHER_PANEL, *_NOT_OFFERED, *_SUSPECT):
                if key in notices:
                    notify(f"warning: {device.label}: {notices[key]}")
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
        # A later daemon makes the recall by itself.
        is_older = not device.has("notices")
        is_unknown = is_older and device.read("eeprom_state") == "unknown"
        if is_unknown and Notice.OTHER_PANEL in device.notices():
            raise Failure(
                f"{device.label}: {WORDS[Notice.OTHER_PANEL]}; "
                "write 1 to its eeprom_recall, which shows whether it is"
            )


def switch(tree: Tree, devices: Sequence[Device], name: str) -> None:
    """Switch these chips to a preset, all or none.

    A chain is switched in one write. If a later write fails, the earlier ones are undone, and if
    this process is killed, the daemon undoes them.
    """
    if not devices:
        raise BadInput("no chip has a preset; make one with 'gammafs store --preset NAME'")
    # The daemon finds out at the switch whether such a chip has its presets, so it goes first.
    in_doubt = [d for d, notices in tree.notices(devices).items() if Notice.DOUBT in notices]
    if lacking := [d for d in devices if d not in in_doubt and not _has_preset(d, name)]:
        there = " ".join(lacking[0].presets()) or "none"
        advice = "; if that chip drives another panel, name the chips to switch with --device"
        hint = advice if lacking != devices else ""
        raise BadInput(f"{lacking[0].label} has no preset {quote(name)}; it has: {there}{hint}")
    steps: dict[AttributeFolder, list[Device]] = {device: [device] for device in in_doubt}
    for chain, members in tree.chains(devices).items():
        if set(members) <= set(devices):
            steps[chain] = members
    planned = {device for members in steps.values() for device in members}
    steps |= {device: [device] for device in devices if device not in planned}
    outputs = Outputs(devices)
    with _guarding(tree, outputs, needed=len(steps) > 1), outputs:
        for folder, members in steps.items():
            with outputs.writing(members):
                folder.write("preset", name)


@contextlib.contextmanager
def _guarding(tree: Tree, outputs: Outputs, needed: bool) -> Iterator[None]:
    """A block in which the daemon guards the starting codes, unless a chip is claimed already.

    A claim keeps out no write, so a switch goes ahead under another one, such as its caller's.
    """
    if needed and tree.claims().keys().isdisjoint(device.label for device in outputs.devices):
        with contextlib.suppress(BenchFault):
            outputs.claim = Claim("preset", outputs.devices)
    if not (claim := outputs.claim):
        yield
        return
    try:
        yield
        claim.end()
    finally:
        if outputs.rollback == Rollback.FAILED:
            claim.abandon()
        claim.release()


def remove(tree: Tree, devices: Sequence[Device], name: str) -> None:
    """Remove a preset, even a damaged one, from each of these chips that has it.

    If one chip fails, the others are still done.
    """
    notices = tree.notices(devices)
    problems, is_found = [], False
    for device in devices:
        is_offered = _has_preset(device, name)
        if not (is_offered or Notice.PRESETS_UNUSABLE in notices[device]):
            continue
        try:
            device.write("preset_remove", name)
            is_found = True
        except Failure as failure:
            # A chip's damaged preset may have another name.
            if is_offered or not (isinstance(failure, Refused) and failure.is_invalid):
                problems.append(str(failure))
    if problems:
        raise Failure("; ".join(problems))
    if not is_found:
        raise BadInput(f"no chip has a preset {quote(name)}")
