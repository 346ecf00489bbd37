"""From a panel's response and a target to the codes of each tap."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gammafs.client.change import table_problem
from gammafs.client.outputs import Output
from gammafs.client.profiles.profile import Setting
from gammafs.client.tree import Device
from gammafs.errors import BadInput
from gammafs.lab.curves.response import Response, Tap

# A tap in more doubt than this needs more readings. As a share of the grey scale: 5 levels of 255.
MOST_DOUBT = 0.02


@dataclass(frozen=True)
class Solution:
    """The two codes that were chosen for one tap, and how near they come to the target."""

    grey: int
    positive: Setting
    negative: Setting
    wanted_swing: float
    swing: float
    # How far the middle of the two polarities lies from the centre: DC on the liquid crystal.
    offset_volts: float
    # The grey level that the tap really shows, less the one it should.
    grey_error: float
    in_reach: bool
    # How many grey levels it may be off besides, for the meter's noise and the gaps in the table.
    noise_doubt: float = 0.0
    gap_doubt: float = 0.0

    @property
    def doubt(self) -> float:
        return math.hypot(self.noise_doubt, self.gap_doubt)


@dataclass(frozen=True)
class Curve:
    """The solutions of all taps, the profile that sets them, and what the user should be told."""

    results: list[Solution]
    settings: list[Setting]
    # In grey levels, each with the table's doubt.
    worst_at_taps: float
    worst_between_taps: float
    # Which taps the chips cannot reach, and where the table needs more points.
    out_of_reach: list[str]
    advice: list[str]


def compute_curve(response: Response, devices: Sequence[Device]) -> Curve:
    """Solve every tap, and judge the result. No output is changed."""
    results = solve(response)
    settings = settings_for(results, devices)
    out_of_reach = [
        f"grey {result.grey} is out of reach: it needs {result.wanted_swing:.3f} V from the "
        f"centre, and gets {result.swing:.3f} V"
        for result in results
        if not result.in_reach
    ]
    return Curve(
        results,
        settings,
        max(abs(result.grey_error) + result.doubt for result in results),
        worst_between_taps(response, settings),
        out_of_reach,
        where_to_measure(response, results),
    )


def _span(output: Output) -> tuple[float, float]:
    device, channel = output
    return device.span(channel)


def _nearest(output: Output, volts: float) -> Setting:
    """The allowed code that brings `output` nearest to `volts`."""
    device, channel = output
    return Setting(device, channel, device.clamp(channel, device.nearest_code(volts)))


def _swing_limits(tap: Tap, centre: float) -> tuple[float, float]:
    """The least and the greatest swing about `centre` that both of a tap's outputs can make."""
    positive_low, positive_high = _span(tap.positive)
    negative_low, negative_high = _span(tap.negative)
    least = max(0.0, positive_low - centre, centre - negative_high)
    most = min(positive_high - centre, centre - negative_low)
    return least, most


def solve(response: Response) -> list[Solution]:
    """Choose the two codes of each tap. Returns the solutions from black to white.

    A tap out of reach is cut back equally in both polarities, since DC burns a panel.
    """
    panel, target, taps, centre = response.panel, response.target, response.taps, response.centre
    wanted = panel.volts_for(target.transmission([tap.grey for tap in taps]))
    limits = [_swing_limits(tap, centre) for tap in taps]
    # Swings must grow from tap to tap, so one tap's limits bind its neighbours too.
    floors = np.maximum.accumulate([least for least, _ in limits])
    ceilings = np.minimum.accumulate([most for _, most in reversed(limits)])[::-1]

    results = []
    for tap, swing, floor, ceiling in zip(taps, wanted, floors, ceilings, strict=True):
        step = max(tap.positive[0].step_volts or 0, tap.negative[0].step_volts or 0)
        if floor > ceiling + step or ceilings[-1] < step:
            raise BadInput(
                f"no voltages for grey {tap.grey} mirror about {centre:g} V within the references "
                "and limits; check --centre, and that the upper chip is named first"
            )
        reached = min(max(swing, floor), ceiling)
        positive = _nearest(tap.positive, centre + reached)
        negative = _nearest(tap.negative, centre - reached)
        above = positive.device.volts(positive.code) - centre
        below = centre - negative.device.volts(negative.code)
        shown = float(target.grey(panel.transmission_at([above, below]).mean()))
        results.append(
            Solution(
                grey=tap.grey,
                positive=positive,
                negative=negative,
                wanted_swing=float(swing),
                swing=(above + below) / 2,
                offset_volts=(above - below) / 2,
                grey_error=shown - tap.grey,
                # The top code lies one step under the reference, which is still within reach.
                in_reach=bool(abs(reached - swing) <= step + 1e-6),
            )
        )
    doubts = zip(*panel.doubt([result.swing for result in results], target.grey), strict=True)
    results = [
        replace(result, noise_doubt=float(noise), gap_doubt=float(gap))
        for result, (noise, gap) in zip(results, doubts, strict=True)
    ]
    return sorted(results, key=lambda result: result.grey)


def where_to_measure(response: Response, results: Sequence[Solution]) -> list[str]:
    """A line for each stretch of the table that leaves a tap in too much doubt."""
    assert response.panel.readings
    measured = np.unique(response.panel.readings[0])
    # The doubtful taps, by the reading that ends their stretch and whether gaps are the main cause.
    stretches: dict[tuple[int, bool], list[Solution]] = {}
    for result in results:
        if result.doubt > MOST_DOUBT * response.target.white:
            above = int(np.clip(np.searchsorted(measured, result.swing), 1, len(measured) - 1))
            stretches.setdefault((above, result.gap_doubt > result.noise_doubt), []).append(result)
    return [
        f"grey {', '.join(str(result.grey) for result in doubtful)} may be "
        f"{max(result.doubt for result in doubtful):.0f} levels off: the table is too "
        f"{'coarse' if coarse else 'noisy'} there; measure more points between "
        f"{measured[above - 1]:g} and {measured[above]:g} V from the centre"
        for (above, coarse), doubtful in stretches.items()
    ]


def worst_between_taps(response: Response, settings: Sequence[Setting]) -> float:
    """The greatest error at any grey level, in grey levels, with the table's doubt."""
    volts = {
        (setting.device, setting.channel): setting.device.volts(setting.code)
        for setting in settings
    }
    greys, shown = response.shown(volts.__getitem__)
    panel, grey = response.panel, response.target.grey
    doubt = np.hypot(*panel.doubt(panel.volts_for(shown), grey))
    return float((np.abs(grey(shown) - greys) + doubt).max())


def settings_for(results: Sequence[Solution], devices: Sequence[Device]) -> list[Setting]:
    """The taps' codes. On a chip with an `order`, spare channels repeat a neighbour to keep it."""
    taps = [setting for result in results for setting in (result.positive, result.negative)]
    settings = []
    for device in devices:
        codes = {tap.channel: tap.code for tap in taps if tap.device is device}
        if device.order:
            code = codes[min(codes)]
            for channel in range(device.gamma_channels):
                code = codes.setdefault(channel, device.clamp(channel, code))
            if problem := table_problem(device, [codes[channel] for channel in sorted(codes)]):
                raise BadInput(f"{device.label}: {problem}; check --channels and the limits")
        settings += [Setting(device, channel, codes[channel]) for channel in sorted(codes)]
    return settings
