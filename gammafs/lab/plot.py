"""Pictures of the tap voltages, and of the response that they give."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gammafs.client.tree import Device
from gammafs.lab.taps import Output, Response

Codes = Mapping[Device, Sequence[int]]


def render(codes: Codes, response: Response | None, file_format: str) -> bytes:
    figure = Figure(figsize=(10, 4.2) if response else (7, 4.2), dpi=100, layout="constrained")
    if response:
        panes = figure.subplot_mosaic("ab;ac", height_ratios=[3, 1])
        _draw_response(panes["a"], panes["b"], panes["c"], codes, response)
    else:
        _draw_channels(figure.add_subplot(), codes)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    out = io.BytesIO()
    figure.savefig(out, format=file_format)
    return out.getvalue()


def _draw_channels(axes: Axes, codes: Codes) -> None:
    in_volts = all(device.step_volts for device in codes)
    for device, own in codes.items():
        values = [device.volts(code) if in_volts else code for code in own]
        (line,) = axes.plot(values[: device.gamma_channels], "o-", label=device.label)
        for vcom in values[device.gamma_channels :]:
            axes.axhline(vcom, color=line.get_color(), linestyle=":", label=f"{device.label} VCOM")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title="Outputs", xlabel="channel", ylabel="volts" if in_volts else "code")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _draw_response(
    voltages: Axes, curve: Axes, error: Axes, codes: Codes, response: Response
) -> None:
    def volts(output: Output) -> float:
        device, channel = output
        return device.volts(codes[device][channel])

    target, centre = response.target, response.centre
    taps = sorted(response.taps, key=lambda tap: tap.grey)
    greys = np.array([tap.grey for tap in taps])
    every, shown = response.shown(volts)
    for side, outputs in (
        ("positive", [tap.positive for tap in taps]),
        ("negative", [tap.negative for tap in taps]),
    ):
        levels = [volts(output) for output in outputs]
        voltages.plot(greys, levels, "o-", label=f"{side} ({outputs[0][0].label})")
    voltages.axhline(centre, color="grey", linestyle=":", label=f"centre, {centre:g} V")
    voltages.set(title="Tap voltages", xlabel="grey level", ylabel="volts")
    voltages.legend()

    at_taps = list(greys - greys[0])
    curve.plot(every, 100 * target.transmission(every), "k--", label=f"target, {target}")
    curve.plot(every, 100 * shown, "o-", color="C2", markevery=at_taps, label="achieved")
    curve.set(title="Response", ylabel="transmission, %")
    curve.legend()
    error.plot(every, target.grey(shown) - every, "o-", color="C2", markevery=at_taps)
    error.set(xlabel="grey level", ylabel="error, levels")
