"""The state of a running daemon's chips, and what to do about each notice in its `status`."""

import os
from collections.abc import Collection, Iterator, Sequence

from gammafs.api.health import ADVICE, troubles
from gammafs.cli.doctor.observation import Observation
from gammafs.client.tree import Root, StatusLine, Tree
from gammafs.notices import Health, Notice

# What to do about each notice, and each key of `health`. {label} stands for the chip's label.
_MENDS: dict[str, str] = {
    **{key: mend for key, (_, mend) in ADVICE.items()},
    Notice.VOLATILE: (
        "make the daemon's state folder a link to a folder on a partition that lasts, "
        "reload the daemon, and store again"
    ),
    Notice.ORPHAN: "if that file is this chip's, rename it to {label}.json, and reload the daemon",
    Notice.DEFAULT_LABEL: "give it a label in its description; '{label}' keeps its stored codes",
    Notice.UNCONFIRMED: "check the disk that has the daemon's state folder, and store again",
    Notice.DOUBT: "write 1 to its eeprom_recall, which shows whose chip it is",
    Notice.PRESETS_REFERENCES: ADVICE[Health.REFERENCES][1],
    Notice.PRESETS_OTHER_UNIT: "calibrate those presets for this panel, or remove them",
    Notice.PRESETS_UNUSABLE: (
        "store that preset again, or remove it with 'gammafs preset NAME --remove'"
    ),
    Notice.NO_COPY: "make the daemon's state folder writable, and store again",
}


def chip_states(tree: Tree) -> Iterator[Observation]:
    """An observation for each line of `status`, and one on whether this user may set outputs."""
    # This comes first, since its look at the chips shows `status` which of them do not answer.
    keys = troubles(tree) if Root(tree.mount).has("health") else {}
    status = tree.status()
    yield from (_state(tree, line, keys.get(line.label, [])) for line in status)
    if first := next((line for line in status if line.in_tree), None):
        if os.access(tree.device(first.label).path / "gamma_table", os.W_OK):
            yield Observation("rights", "ok", "you may set outputs")
        else:
            mend = "run 'sudo usermod -aG gammafs $USER', and log in again"
            yield Observation("rights", "warning", "you may only read", mend)


def _state(tree: Tree, line: StatusLine, health: Sequence[str]) -> Observation:
    check = f"chip {line.label}"
    if line.state == "attached":
        if "; " not in line.detail and not health:
            return Observation(check, "ok", line.detail)
        notices = tree.device(line.label).notices() if "; " in line.detail else {}
        more = [key for key in health if key in ADVICE and key not in notices]
        detail = "; ".join([line.detail, *(f"{key}: {ADVICE[key][0]}" for key in more)])
        return Observation(check, "warning", detail, _mend(line.label, [*notices, *health]))
    if line.state == "refused":
        mend = "correct it, and reload the daemon"
        return Observation("description", "failed", line.detail, mend)
    return Observation(check, "failed", line.detail, _MENDS[Health.WAITING])


def _mend(label: str, keys: Collection[str]) -> str:
    """What to do about the notices of an attached chip."""
    mends = dict.fromkeys(mend.format(label=label) for key, mend in _MENDS.items() if key in keys)
    return "; also, ".join(mends) or "check its codes with 'gammafs show', correct them, and store"
