"""The state of a running daemon's chips, and what to do about each notice in its `status`."""

import os
from collections.abc import Iterator

from gammafs.cli.doctor.observation import Observation
from gammafs.client.tree import StatusLine, Tree
from gammafs.notices import (
    BLANK,
    DEFAULT_LABEL,
    NO_COPY,
    ORPHAN,
    OTHER_PANEL,
    OTHER_REFERENCES,
    OTHER_UNIT,
    UNUSABLE_PRESET,
)

# What to do about each notice in `status`.
_MENDS = {
    BLANK: "calibrate the unit, or restore it with 'gammafs apply RECORD --vcom', and store it",
    OTHER_PANEL: (
        "write 1 to its eeprom_recall, which clears this if it is the same panel; "
        "if the panel is new, store it with its own --serial"
    ),
    OTHER_REFERENCES: (
        "if the board has changed, calibrate it again; if only the config was corrected, "
        "store the same codes again"
    ),
    OTHER_UNIT: "calibrate those presets for this panel, or remove them",
    UNUSABLE_PRESET: "store that preset again, or remove it with 'gammafs preset NAME --remove'",
    NO_COPY: "make the daemon's state folder writable, and store again",
}


def chip_states(tree: Tree) -> Iterator[Observation]:
    """An observation for each line of `status`, and one on whether this user may set outputs."""
    status = tree.status()
    yield from map(_state, status)
    if first := next((line for line in status if line.in_tree), None):
        if os.access(tree.device(first.label).path / "gamma_table", os.W_OK):
            yield Observation("rights", "ok", "you may set outputs")
        else:
            mend = "run 'sudo usermod -aG gammafs $USER', and log in again"
            yield Observation("rights", "warning", "you may only read", mend)


def _state(line: StatusLine) -> Observation:
    check = f"chip {line.label}"
    if line.state == "attached":
        if notices := line.detail.partition("; ")[2]:
            return Observation(check, "warning", line.detail, _mend(line.label, notices))
        return Observation(check, "ok", line.detail)
    if line.state == "refused":
        mend = "correct it, and reload the daemon"
        return Observation("description", "failed", line.detail, mend)
    mend = "check its supply, wiring and description; the daemon keeps trying"
    return Observation(check, "failed", line.detail, mend)


def _mend(label: str, notices: str) -> str:
    """What to do about the notices of an attached chip."""
    if ORPHAN in notices:
        return (
            f"if that file is this chip's, rename it to {label}.json, reload the daemon, "
            "and write 1 to the chip's eeprom_recall"
        )
    if DEFAULT_LABEL in notices:
        return f"give it a label in its description; '{label}' keeps its stored codes"
    mends = [mend for notice, mend in _MENDS.items() if notice in notices]
    return "; also, ".join(mends) or "check its codes with 'gammafs show', correct them, and store"
