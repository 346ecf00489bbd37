"""The state of a running daemon's chips, and what to do about each notice in its `status`."""

import os
from collections.abc import Collection, Iterator

from gammafs.cli.doctor.observation import Observation
from gammafs.client.tree import StatusLine, Tree
from gammafs.notices import Notice

_OTHER_REFERENCES = (
    "if the board has changed, calibrate it again; if only the config was corrected, "
    "store the same codes again"
)
# What to do about each notice. The chip's label takes the place of {label}.
_MENDS: dict[str, str] = {
    Notice.VOLATILE: (
        "make the daemon's state folder a link to a folder on a partition that lasts, "
        "reload the daemon, and store again"
    ),
    Notice.ORPHAN: "if that file is this chip's, rename it to {label}.json, and reload the daemon",
    Notice.DEFAULT_LABEL: "give it a label in its description; '{label}' keeps its stored codes",
    Notice.BLANK: (
        "calibrate the unit, or restore it with 'gammafs apply RECORD --vcom', and store it"
    ),
    Notice.UNCONFIRMED: "check the disk that has the daemon's state folder, and store again",
    Notice.DOUBT: "write 1 to its eeprom_recall, which shows whose chip it is",
    Notice.OTHER_PANEL: (
        "if the panel is new, store it with its own --serial; "
        "if it is the same panel, write 1 to its eeprom_adopt"
    ),
    Notice.REFERENCES: _OTHER_REFERENCES,
    Notice.PRESETS_REFERENCES: _OTHER_REFERENCES,
    Notice.PRESETS_OTHER_UNIT: "calibrate those presets for this panel, or remove them",
    Notice.PRESETS_UNUSABLE: (
        "store that preset again, or remove it with 'gammafs preset NAME --remove'"
    ),
    Notice.NO_COPY: "make the daemon's state folder writable, and store again",
}


def chip_states(tree: Tree) -> Iterator[Observation]:
    """An observation for each line of `status`, and one on whether this user may set outputs."""
    status = tree.status()
    yield from (_state(tree, line) for line in status)
    if first := next((line for line in status if line.in_tree), None):
        if os.access(tree.device(first.label).path / "gamma_table", os.W_OK):
            yield Observation("rights", "ok", "you may set outputs")
        else:
            mend = "run 'sudo usermod -aG gammafs $USER', and log in again"
            yield Observation("rights", "warning", "you may only read", mend)


def _state(tree: Tree, line: StatusLine) -> Observation:
    check = f"chip {line.label}"
    if line.state == "attached":
        if "; " in line.detail:
            mend = _mend(line.label, tree.device(line.label).notices())
            return Observation(check, "warning", line.detail, mend)
        return Observation(check, "ok", line.detail)
    if line.state == "refused":
        mend = "correct it, and reload the daemon"
        return Observation("description", "failed", line.detail, mend)
    mend = "check its supply, wiring and description; the daemon keeps trying"
    return Observation(check, "failed", line.detail, mend)


def _mend(label: str, keys: Collection[str]) -> str:
    """What to do about the notices of an attached chip."""
    mends = dict.fromkeys(mend.format(label=label) for key, mend in _MENDS.items() if key in keys)
    return "; also, ".join(mends) or "check its codes with 'gammafs show', correct them, and store"
