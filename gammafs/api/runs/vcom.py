"""What `vcom` does with a run, and puts in its record."""

import copy
from collections.abc import Callable, Sequence

from gammafs.api.records.entries import vcom_states
from gammafs.api.runs.base import Run
from gammafs.client.spec.model import AUTO, NO_VCOM, Spec
from gammafs.client.tree import Device, Tree
from gammafs.errors import BadInput
from gammafs.inversions import INVERSIONS
from gammafs.lab.ladder import Ladder
from gammafs.lab.vcom.base import Vcom
from gammafs.lab.vcom.chip import ChipVcom, reach_of
from gammafs.lab.vcom.search import VcomSearch
from gammafs.lab.vcom.taps import TapsVcom
from gammafs.lab.vcom.valley import MOST_READINGS, SEARCH_READINGS, Minimum
from gammafs.records import VcomBy, VcomRecord, VcomStates

# A VCOM that moves further than this changes the greys by about a level.
_GREYS_CHANGE_VOLTS = 0.05
_OTHER_WAYS = "give --vcom taps, or --vcom command:CMD"


def _chip_of(spec: Spec, tree: Tree, labels: Sequence[str]) -> Device:
    """Return the chip that makes VCOM. A single label names it, whatever a spec's file says."""
    if len(labels) == 1 and not spec.is_option("vcom"):
        chips = [tree.device(labels[0])]
    elif spec.vcom and spec.vcom.lower() != NO_VCOM and not spec.chips:
        with spec.blaming("vcom"):
            chips = [tree.device(spec.vcom)]
    else:
        chips = spec.vcom_chips(spec.devices(tree))
    where = f"{spec.path}: " if spec.is_from_file("chips") else ""
    if len(chips) > 1:
        raise BadInput(
            f"{where}two of the panel's chips have a VCOM output; name one as vcom in [panel], "
            "or give its label"
        )
    if not chips:
        raise BadInput(f"{where}no chip makes the panel's VCOM; give its label, or {_OTHER_WAYS}")
    chip = chips[0]
    if "VCOM" not in chip.names:
        raise BadInput(f"{chip.label} is an {chip.part}, which has no VCOM output; {_OTHER_WAYS}")
    return chip


def _take_chip(run: Run[VcomRecord], chip: Device) -> Callable[[], Vcom]:
    """Take over a chip's VCOM output. Returns what makes the Vcom, anew for each search."""
    outputs = run.take([chip])
    output = chip, chip.gamma_channels
    reach = reach_of(chip, outputs.start[output], run.spec.reach)
    outputs.work_on([output])
    outputs.check_picture()
    return lambda: ChipVcom(outputs, chip, reach)


def _take_taps(run: Run[VcomRecord]) -> Callable[[], Vcom]:
    """As `_take_chip`, for taps that are moved in place of VCOM."""
    spec = run.spec
    devices = spec.devices(run.tree())
    run.claim(devices)
    spec.check_wiring(devices, run.warn)
    ladder = Ladder(run.take(devices), len(spec.taps), spec.channels)
    ladder.outputs.work_on(ladder.wired)
    # A step back must find the ladder as it began.
    return lambda: TapsVcom(copy.copy(ladder), spec.vcom_reach(devices))


def _take_calibrator(run: Run[VcomRecord]) -> Callable[[], Vcom]:
    """As `_take_chip`, for a calibrator. The panel's chips are taken too, to hold them still."""
    devices = run.spec.devices(run.tree()) if run.spec.chips else []
    run.claim(devices)
    calibrator = run.take_calibrator()
    run.take(devices).check_picture()
    return lambda: calibrator


def set_vcom(run: Run[VcomRecord], labels: Sequence[str]) -> None:
    """Set VCOM for the least flicker, with a calibrator, the taps or a chip's output."""
    given_spec, tree = run.describe(), run.tree()
    given_spec.check_board(tree)
    spec = run.describe(chips=labels)
    grey, inversion = spec.flicker_grey, spec.inversion or "dot"
    wiring, chip = spec.for_simulator(), None
    by: VcomBy
    if spec.has_calibrator:
        by, make_vcom = "command", _take_calibrator(run)
    elif spec.moves_taps(tree):
        by, make_vcom = "taps", _take_taps(run)
    else:
        chip = _chip_of(spec, tree, labels)
        by, make_vcom = "chip", _take_chip(run, chip)
        is_the_specs = chip.label.lower() in map(str.lower, given_spec.chips)
        wiring = given_spec.for_simulator() if is_the_specs else {}
        wiring = {key: value for key, value in wiring.items() if "vcom" not in key}
    vcom = make_vcom()
    run.record.update(
        {
            "inversion": inversion,
            "grey": grey,
            "reach": [vcom.reach[0], vcom.reach[-1]],
            "vcom_by": by,
            "vcom_step_volts": round(vcom.volts_a_code, 9),
        }
    )
    reader = run.open(wiring, chip, needs_flicker=True)

    def find_minimum() -> tuple[VcomSearch, Minimum]:
        reader.planned = MOST_READINGS + (len(INVERSIONS) + 2 if inversion == AUTO else 0)
        search = VcomSearch(reader, make_vcom(), grey, inversion, white_grey=run.white)
        search.search(SEARCH_READINGS - 1, 0)
        minimum = search.prove()
        search.warn_of_creep(minimum)
        search.vcom.check_held()
        if run.outputs:
            run.outputs.check_held()
        return search, minimum

    search, minimum = run.attend(find_minimum)
    states: VcomStates = run.record  # This record has them at its top level.
    states.update(vcom_states(search, minimum))
    run.record["inversion"] = search.inversion
    if inversion == AUTO:
        run.lines.append(f"the panel flickers on the pattern for {search.inversion} inversion")
    _report(run, search, minimum)


def _report(run: Run[VcomRecord], search: VcomSearch, minimum: Minimum) -> None:
    """Add the lines that tell people of a search that has passed."""
    for name in ("before", "after", "below", "above"):
        code, percent = run.record[name]["code"], run.record[name]["flicker"]
        flicker = "over the meter's range" if percent is None else f"{percent:.2f}%"
        run.lines.append(f"{name}: {search.vcom.describe(int(code))}, flicker {flicker}")
    run.lines.append(
        "passed, since flicker rises on both sides: the new code is set, and not yet stored"
    )
    if run.calibrator:
        run.lines.append(f"to store it, run: {run.calibrator.command} store")
    moved_volts = abs(minimum.code - search.before[0]) * search.step_volts
    if moved_volts > _GREYS_CHANGE_VOLTS:
        run.lines.append(
            f"VCOM moved by {moved_volts:.2f} V, which changes the greys; an earlier 'tune' or "
            "'measure' no longer holds"
        )
