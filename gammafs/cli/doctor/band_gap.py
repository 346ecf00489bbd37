"""What an EL5625's trim does to its band gap, and perhaps to the supply that its LDO makes."""

import contextlib
from collections.abc import Iterable, Iterator

from gammafs.board.discovery import Placement
from gammafs.cli.doctor.observation import Observation
from gammafs.client.tree import Tree
from gammafs.errors import Failure
from gammafs.parts import PARTS

# The EL5625's Table 3, from bit 0 up, and its Electrical Specifications.
_TRIM_MV = (13.5, -24.3, 43.74, -78.73, 141.7)
_BAND_GAP_MV = 1242
_USUAL_VS_VOLTS = 15
_MOST_VS_VOLTS = 16.5


def described(placements: Iterable[Placement]) -> Iterator[Observation]:
    """A warning for each chip whose description trims its band gap."""
    for placement in placements:
        for chip in placement.spec.chips:
            if chip.bandgap_trim:
                yield _warning(chip.label, chip.bandgap_trim)


def running(tree: Tree) -> Iterator[Observation]:
    """A warning for each attached chip whose band gap is trimmed.

    A trim can be written through the tree, whatever the description says.
    """
    for line in tree.status():
        if line.in_tree and PARTS[line.part].has_bandgap_trim:
            with contextlib.suppress(Failure):  # It may just have been detached.
                if trim := int(tree.device(line.label).read("bandgap_trim")):
                    yield _warning(line.label, trim)


def _warning(label: str, trim: int) -> Observation:
    share = sum(mv for bit, mv in enumerate(_TRIM_MV) if trim >> bit & 1) / _BAND_GAP_MV
    volts = _USUAL_VS_VOLTS * (1 + share)
    if share < 0:
        risk = "which REFH must not exceed"
    elif volts > _MOST_VS_VOLTS:
        risk = f"past its limit of {_MOST_VS_VOLTS} V"
    else:
        risk = f"against a limit of {_MOST_VS_VOLTS} V"
    return Observation(
        "band gap",
        "warning",
        f"{label}: bandgap_trim {trim} {'lowers' if share < 0 else 'raises'} the band gap by "
        f"{abs(share):.1%}; if the chip's LDO makes VS and follows that, {_USUAL_VS_VOLTS} V "
        f"becomes {volts:.1f} V, {risk}",
        "measure LDO_OUT, or set bandgap_trim to 0, in the description and in the chip's file",
    )
