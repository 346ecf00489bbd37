"""From a panel's response and a target to the codes of each tap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gammafs.client.change import table_problem
from gammafs.client.profile import Setting
from gammafs.client.tree import Device
from gammafs.errors import BadInput
from gammafs.lab.taps import Output, Response


@dataclass(frozen=True)
class Result:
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


def _span(output: Output) -> tuple[float, float]:
    device, channel = output
    return device.span(channel)


def _nearest(output: Output, volts: float) -> Setting:
    device, channel = output
    return Setting(device, channel, device.clamp(channel, device.nearest_code(volts)))


def solve(response: Response) -> list[Result]:
    """A tap out of reach is drawn in on both sides alike, since lopsided drive burns a panel."""
    panel, target, taps, centre = response.panel, response.target, response.taps, response.centre
    wanted = panel.volts_for(target.transmission([tap.grey for tap in taps]))
    spans = [(*_span(tap.positive), *_span(tap.negative)) for tap in taps]
    least = [max(0.0, low - centre, centre - under) for low, _, _, under in spans]
    most = [min(high - centre, centre - bottom) for _, high, bottom, _ in spans]
    # Swings must grow from tap to tap, so one tap's limits bind its neighbours too.
    floors, ceilings = np.maximum.accumulate(least), np.minimum.accumulate(most[::-1])[::-1]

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
            Result(
                tap.grey,
                positive,
                negative,
                float(swing),
                (above + below) / 2,
                (above - below) / 2,
                shown - tap.grey,
                # The top code lies one step under the reference, which is still within reach.
                bool(abs(reached - swing) <= step + 1e-6),
            )
        )
    return sorted(results, key=lambda result: result.grey)


def worst_between_taps(response: Response, settings: Sequence[Setting]) -> float:
    """The greatest error at any grey level, in grey levels."""
    volts = {(s.device, s.channel): s.device.volts(s.code) for s in settings}
    greys, shown = response.shown(volts.__getitem__)
    return float(np.abs(response.target.grey(shown) - greys).max())


def settings_for(results: Sequence[Result], devices: Sequence[Device]) -> list[Setting]:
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
