"""One step of tuning, from a table of grey against luminance that was measured elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gammafs.client.outputs import Outputs
from gammafs.client.profiles.profile import Setting
from gammafs.client.tree import Device
from gammafs.errors import BadInput, Failure
from gammafs.lab.bench.diagnosis import check_contrast, check_rising
from gammafs.lab.curves.measurements import Measurements
from gammafs.lab.gamma.full_search import next_codes
from gammafs.lab.ladder import Ladder
from gammafs.lab.maths.panel_model import PanelModel, Reading, Scale, seems_normally_white, sweep_at
from gammafs.lab.maths.targets import Target
from gammafs.lab.verdict.evidence import Grade

# How far a grey's readings may lie from their mean, as a share of that plus 1% of white.
_REPEATS_WITHIN = 0.1


@dataclass(frozen=True)
class Step:
    """The settings that one step proposes, and what is expected of them."""

    normally_white: bool
    target: Target
    # The table's own grade.
    before: Grade
    # In grey levels. It is the model's forecast, which no reading has confirmed.
    expected_rms_error: float
    settings: list[Setting]
    # What to measure besides. If there is any, some tap is a guess.
    advice: list[str]


def step_from_table(
    table: Measurements,
    devices: Sequence[Device],
    channels: Sequence[str],
    taps: Sequence[int],
    target: Target,
    normally_white: bool | None = None,
) -> Step:
    """Work out better codes from a table that is of the present ones. No output is changed."""
    taps, readings = sorted(taps), _readings(table, target.white)
    ladder = Ladder(Outputs(devices), len(taps), channels)
    scale, present = Scale(target, readings, table.candelas), ladder.start
    swings = ladder.swings(present)
    if normally_white is None:
        normally_white = seems_normally_white(taps, swings, readings, scale)
    if normally_white is None:
        raise BadInput(
            f"{table.sheet.name} does not show whether more voltage makes this panel darker or "
            "brighter; give --normally white (TN) or --normally black (VA, IPS)"
        )
    model = PanelModel(taps, sweep_at(swings, readings, normally_white), scale)
    codes = next_codes(ladder, model, normally_white, present)
    errors = model.errors(ladder.swings(codes)[:: -1 if normally_white else 1])
    return Step(
        normally_white,
        scale.target,
        Grade.of(readings, scale),
        float(np.sqrt(np.mean(errors**2))),
        ladder.settings(codes),
        _gaps(readings, taps, target.white),
    )


def _readings(table: Measurements, white: int) -> list[Reading]:
    """One mean reading for each grey. Raises BadInput unless the table is one sound sweep."""
    name = table.sheet.name
    greys, group = np.unique(table.drive, return_inverse=True)
    if (greys[0], greys[-1]) != (0, white):
        raise BadInput(
            f"{name}: its greys run from {greys[0]:g} to {greys[-1]:g}, and must run from 0 to "
            f"{white}; is --bits right?"
        )
    means = np.bincount(group, table.levels) / np.bincount(group)
    apart = np.abs(table.levels - means[group]) - _REPEATS_WITHIN * (means[group] + means[-1] / 100)
    if apart.max() > 0:
        raise table.sheet.rows[int(np.argmax(apart))].error(
            "this grey has other readings that are far from this one; "
            "keep one sweep, of white and not of a colour"
        )
    readings = [Reading(int(grey), float(level)) for grey, level in zip(greys, means, strict=True)]
    try:
        check_contrast(means[0], means[-1])
        check_rising(readings, means[-1])
    except Failure as failure:
        raise BadInput(f"{name}: {failure}") from None
    return readings


def _gaps(readings: Sequence[Reading], taps: Sequence[int], white: int) -> list[str]:
    """Advice for each inner tap that no reading is near, since it can only be guessed."""
    return [
        f"no grey near tap {tap} was measured, so it is a guess; measure grey {tap} too"
        for before, tap, after in zip(taps, taps[1:], taps[2:], strict=False)
        if min(abs(r.grey - tap) for r in readings) > max((after - before) / 4, white / 64)
    ]
