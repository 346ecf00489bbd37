"""What `vcom` does with a run, and puts in its record."""

import copy
import math
from collections.abc import Callable, Sequence

from gammafs.api.runs.base import Run
from gammafs.client.spec.model import AUTO, CHIP, COMMAND, NO_VCOM, TAPS, Spec
from gammafs.client.tree import Device, Tree
from gammafs.errors import BadInput
from gammafs.lab.ladder import Ladder
from gammafs.lab.screens import INVERSIONS
from gammafs.lab.vcom.base import Vcom
from gammafs.lab.vcom.chip import ChipVcom, reach_of
from gammafs.lab.vcom.search import VcomSearch
from gammafs.lab.vcom.taps import TapsVcom
from gammafs.lab.vcom.valley import MOST_READINGS, SEARCH_READINGS, Minimum

# A VCOM that moves further than this changes the greys by about a level.
_GREYS_CHANGE_VOLTS = 0.05
_OTHER_WAYS = "give --vcom taps, or --vcom command:CMD"


def vcom_states(trim: VcomSearch, found: Minimum) -> dict[str, dict[str, float | None]]:
    """A flicker that is over the meter's range is None."""
    states = {"before": trim.before, "after": (found.code, found.flicker)}
    states |= {"below": found.sides[0], "above": found.sides[1]}
    return {
        name: {
            "code": code,
            "volts": trim.vcom.known_volts(code),
            "flicker": flicker if flicker < math.inf else None,
        }
        for name, (code, flicker) in states.items()
    }


def _chip_of(spec: Spec, tree: Tree, labels: Sequence[str]) -> Device:
    """One label alone names the chip, whatever a spec's file says."""
    if len(labels) == 1 and not spec.is_option("vcom"):
        chips = [tree.device(labels[0])]
    elif spec.vcom and spec.vcom.lower() != NO_VCOM and not spec.chips:
        with spec.blaming("vcom"):
            chips = [tree.device(spec.vcom)]
    else:
        chips = spec.vcom_chips(spec.devices(tree))
    where = f"{spec.path}: " if spec.is_from_file("chips") else ""
    if chips[1:]:
        raise BadInput(
            f"{where}two of the panel's chips have a VCOM output; name one as vcom in [panel], "
            "or give its label"
        )
    if not chips:
        raise BadInput(f"{where}no chip makes the panel's VCOM; give its label, or {_OTHER_WAYS}")
    if "VCOM" not in (chip := chips[0]).names:
        raise BadInput(f"{chip.label} is an {chip.part}, which has no VCOM output; {_OTHER_WAYS}")
    return chip


def _take_chip(run: Run, chip: Device) -> Callable[[], Vcom]:
    outputs, output = run.take([chip]), (chip, chip.gamma_channels)
    reach = reach_of(chip, outputs.start[output], run.spec.reach)
    outputs.work_on([output])
    outputs.check_picture()
    return lambda: ChipVcom(outputs, chip, reach)


def _take_taps(run: Run) -> Callable[[], Vcom]:
    spec = run.spec
    run.claim(devices := spec.devices(run.tree()))
    spec.check_wiring(devices, run.warn)
    ladder = Ladder(run.take(devices), len(spec.taps), spec.channels)
    ladder.outputs.work_on(ladder.wired)
    # A step back must find the ladder as it began.
    return lambda: TapsVcom(copy.copy(ladder), spec.vcom_reach(devices))


def _take_calibrator(run: Run) -> Callable[[], Vcom]:
    """The panel's chips are not moved, but they must hold still."""
    run.claim(devices := run.spec.devices(run.tree()) if run.spec.chips else [])
    calibrator = run.take_calibrator()
    run.take(devices).check_picture()
    return lambda: calibrator


def set_vcom(run: Run, labels: Sequence[str]) -> None:
    own, tree = run.describe(), run.tree()
    own.check_board(tree)
    spec = run.describe(chips=labels)
    grey, inversion = spec.flicker_grey, spec.inversion or "dot"
    wiring, chip = spec.for_simulator(), None
    if spec.has_calibrator:
        by, make = COMMAND, _take_calibrator(run)
    elif spec.moves_taps(tree):
        by, make = TAPS, _take_taps(run)
    else:
        by, make = CHIP, _take_chip(run, chip := _chip_of(spec, tree, labels))
        is_the_specs = chip.label.lower() in map(str.lower, own.chips)
        wiring = own.for_simulator() if is_the_specs else {}
        wiring = {key: value for key, value in wiring.items() if "vcom" not in key}
    reach, step_volts = (vcom := make()).reach, round(vcom.volts_a_code, 9)
    run.record.update(inversion=inversion, grey=grey, reach=[reach[0], reach[-1]])
    run.record.update(vcom_by=by, vcom_step_volts=step_volts)
    station = run.open(wiring, chip, needs_flicker=True)

    def search() -> tuple[VcomSearch, Minimum]:
        station.planned = MOST_READINGS + (len(INVERSIONS) + 2 if inversion == AUTO else 0)
        trim = VcomSearch(station, make(), grey, inversion, white_grey=run.white)
        trim.search(SEARCH_READINGS - 1, 0)
        trim.warn_of_creep(found := trim.prove())
        trim.vcom.check_held()
        if run.outputs:
            run.outputs.check_held()
        return trim, found

    trim, found = run.attend(search)
    states = vcom_states(trim, found)
    run.record.update(states, inversion=trim.inversion)
    if inversion == AUTO:
        run.lines.append(f"the panel flickers on the pattern for {trim.inversion} inversion")
    for name, state in states.items():
        percent, setting = state["flicker"], trim.vcom.describe(int(state["code"] or 0))
        flicker = "over the meter's range" if percent is None else f"{percent:.2f}%"
        run.lines.append(f"{name}: {setting}, flicker {flicker}")
    run.lines.append(
        "passed, since flicker rises on both sides: the new code is set, and not yet stored"
    )
    if run.calibrator:
        run.lines.append(f"to store it, run: {run.calibrator.command} store")
    if (moved_volts := abs(found.code - trim.before[0]) * trim.step_volts) > _GREYS_CHANGE_VOLTS:
        run.lines.append(
            f"VCOM moved by {moved_volts:.2f} V, which changes the greys; an earlier 'tune' or "
            "'measure' no longer holds"
        )


def vcom(
    run: Run,
    label: str | None = None,
    inversion: str | None = None,
    grey: int | None = None,
    reach_volts: float | None = None,
) -> None:
    run.describe(inversion=inversion, grey=grey, reach=reach_volts)
    set_vcom(run, [label] if label else [])
