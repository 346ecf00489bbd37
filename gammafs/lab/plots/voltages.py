"""Pictures of the tap voltages, and of the response that they give."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from gammafs.client.outputs import Output
from gammafs.client.tree import Device
from gammafs.client.wiring import TapMap
from gammafs.lab.curves.response import Response
from gammafs.lab.plots.drawing import literal, new_figure, percent_axis, save

# For each chip, the codes of all its channels.
Codes = Mapping[Device, Sequence[int]]

# With more chips than this, a legend would hide the picture.
_MOST_NAMED = 12
# One for each chip that is named.
_MARKERS = "os^vD<>PX*hp"
# A longer table is thinned out to this many dots.
_MOST_DOTS = 2000


def render_several(
    profiles: Mapping[str, Codes],
    response: Response | None,
    file_format: str,
    taps: TapMap | None = None,
) -> bytes:
    """Draw the outputs of named profiles, and return the picture as the bytes of a file.

    Each profile has codes for the same chips. With more than one, each has a colour. With a
    `response`, the picture has the panel's fit, the taps' voltages and the response that they give.
    """
    # Only a panel's own chips are drawn in the order of its taps.
    if taps is None or not all(map(taps.covers, next(iter(profiles.values())))):
        taps = TapMap()
    if response:
        figure = new_figure(14, 4.8)
        panes = figure.subplot_mosaic("fab;fac", height_ratios=[3, 1.2])
        _draw_fit(panes["f"], response)
        _draw_taps(panes["a"], profiles, response)
        _draw_response(panes["b"], panes["c"], profiles, response)
    elif len(profiles) == 1:
        figure = new_figure(9, 4.6)
        _draw_channels(figure.add_subplot(), profiles, taps)
    else:
        figure = new_figure(10, 6.4)
        panes = figure.subplot_mosaic("a;b", height_ratios=[2, 1])
        _draw_channels(panes["a"], profiles, taps)
        _draw_differences(panes["b"], profiles, taps)
    return save(figure, file_format)


def _heights(chips: Codes) -> tuple[dict[Device, list[float]], str]:
    """Each channel's height, and its unit: volts, or codes if any chip has no references."""
    if all(device.step_volts for device in chips):
        return {device: list(map(device.volts, codes)) for device, codes in chips.items()}, "volts"
    return {device: list(codes) for device, codes in chips.items()}, "code"


def _draw_lines(
    axes: Axes, profiles: Mapping[str, Mapping[Device, Sequence[float]]], taps: TapMap
) -> None:
    """Draw a line through each chip's gamma channels, and a dotted one at its VCOM."""
    several = len(profiles) > 1
    for position, (name, chips) in enumerate(profiles.items()):
        if len(chips) > _MOST_NAMED:
            lines = [
                np.array([*enumerate(heights[: device.gamma_channels])])
                for device, heights in chips.items()
            ]
            axes.add_collection(
                LineCollection(lines, alpha=0.3, color=f"C{position}", label=literal(name))
            )
            axes.autoscale()
            continue
        for number, (device, heights) in enumerate(chips.items()):
            colour = f"C{position if several else number}"
            marker = _MARKERS[number] if several else "o"
            label = f"{literal(name)}: {device.label}" if several else device.label
            pins = taps.pins or [(device.label, n) for n in range(device.gamma_channels)]
            points = [(x, heights[n]) for x, (chip, n) in enumerate(pins) if chip == device.label]
            axes.plot(
                *zip(*points, strict=True), marker=marker, markersize=5, color=colour, label=label
            )
            for vcom in heights[device.gamma_channels :]:
                axes.axhline(vcom, color=colour, linestyle=":", label=f"{label} VCOM")
    names = _tick_names(list(next(iter(profiles.values()))), taps)
    axes.set_xticks(range(len(names)), names, fontsize=7)


def _tick_names(devices: Sequence[Device], taps: TapMap) -> list[str]:
    """The names under the channel axis: each tap with its channel, or else the chips' channels."""
    if taps.pins:
        drawn = {device.label: device.names for device in devices}
        return [
            f"V{x}\n{drawn[chip][n] if chip in drawn else ''}"
            for x, (chip, n) in enumerate(taps.pins, 1)
        ]
    ticks = []
    for n in range(max(device.gamma_channels for device in devices)):
        # The SPI parts letter their outputs, and the ISL76534 numbers them.
        names = [device.names[n] for device in devices if n < device.gamma_channels]
        ticks.append("\n".join(dict.fromkeys(names)))
    return ticks


def _draw_channels(axes: Axes, profiles: Mapping[str, Codes], taps: TapMap) -> None:
    heights = {}
    for name, codes in profiles.items():
        heights[name], unit = _heights(codes)
    _draw_lines(axes, heights, taps)
    if labels := axes.get_legend_handles_labels()[1]:
        size = "medium" if len(labels) <= _MOST_NAMED else "xx-small"
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=size)
    axes.set(title="Outputs", xlabel="channel", ylabel=unit)


def _draw_differences(axes: Axes, profiles: Mapping[str, Codes], taps: TapMap) -> None:
    """Draw each profile less the first.

    Profiles for one panel differ by millivolts, which the whole range would hide.
    """
    first_name, first_codes = next(iter(profiles.items()))
    first, unit = _heights(first_codes)
    scale, unit = (1000, "mV") if unit == "volts" else (1, "codes")
    differences = {}
    for name, codes in profiles.items():
        chips, _ = _heights(codes)
        differences[name] = {
            device: list(scale * np.subtract(heights, first[device]))
            for device, heights in chips.items()
        }
    _draw_lines(axes, differences, taps)
    axes.set(title=f"Difference from {literal(first_name)}", ylabel=unit)


def _draw_fit(axes: Axes, response: Response) -> None:
    """Draw the panel's fitted curve, and the readings behind it."""
    panel = response.panel
    axes.plot(panel.volts[::10], 100 * panel.transmission[::10], label="fit")
    if panel.readings:
        volts, transmission = panel.readings
        every = math.ceil(len(volts) / _MOST_DOTS)
        axes.plot(volts[::every], 100 * transmission[::every], "k.", markersize=4, label="measured")
    axes.set(xlabel="volts from the centre")
    percent_axis(axes, "Panel")


def _volts(codes: Codes, output: Output) -> float:
    device, channel = output
    return device.volts(codes[device][channel])


def _draw_taps(axes: Axes, profiles: Mapping[str, Codes], response: Response) -> None:
    """Draw both voltages of each tap against its grey, with their channels' names."""
    taps = sorted(response.taps, key=lambda tap: tap.grey)
    greys = [tap.grey for tap in taps]
    for side, outputs, rise in (
        ("positive", [tap.positive for tap in taps], 5),
        ("negative", [tap.negative for tap in taps], -5),
    ):
        levels = [[_volts(codes, output) for output in outputs] for codes in profiles.values()]
        if len(profiles) == 1:
            axes.plot(greys, levels[0], "o-", label=f"{side} ({outputs[0][0].label})")
        else:
            # The response's legend names these colours.
            for position, volts in enumerate(levels):
                axes.plot(greys, volts, "o-", color=f"C{position}")
        outermost = np.max(levels, axis=0) if rise > 0 else np.min(levels, axis=0)
        for grey, level, (device, channel) in zip(greys, outermost, outputs, strict=True):
            axes.annotate(
                device.names[channel],
                (grey, level),
                (0, rise),
                textcoords="offset points",
                fontsize=6,
                rotation=90,
                ha="center",
                va="bottom" if rise > 0 else "top",
            )
    centre = response.centre
    axes.axhline(centre, color="grey", linestyle=":", label=f"centre, {centre:g} V")
    axes.set(title="Tap voltages", xlabel="grey level", ylabel="volts")
    axes.margins(y=0.12)
    axes.legend()


def _draw_response(
    curve: Axes, error: Axes, profiles: Mapping[str, Codes], response: Response
) -> None:
    """Draw each profile's transmission beside the target's on `curve`, and its error on `error`."""
    target = response.target
    greys = sorted(tap.grey for tap in response.taps)
    every = np.arange(greys[0], greys[-1] + 1, dtype=float)
    at_taps = [grey - greys[0] for grey in greys]
    curve.plot(every, 100 * target.transmission(every), "k--", label=f"target, {target}")
    for position, (name, codes) in enumerate(profiles.items()):
        colour, label = (f"C{position}", literal(name)) if len(profiles) > 1 else ("C2", "achieved")
        _, shown = response.shown(partial(_volts, codes))
        curve.plot(every, 100 * shown, "o-", color=colour, markevery=at_taps, label=label)
        error.plot(every, target.grey(shown) - every, "o-", color=colour, markevery=at_taps)
    percent_axis(curve, "Response")
    error.set(xlabel="grey level", ylabel="error, levels")
