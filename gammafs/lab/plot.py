"""Pictures of the tap voltages, and of the response that they give."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from gammafs.client.tree import Device
from gammafs.lab.taps import Output, Response

Codes = Mapping[Device, Sequence[int]]


# With more chips than this, a legend would hide the picture.
_MOST_NAMED = 12
# Luminance spans three decades, of which a linear axis would show one.
_DARKEST_PERCENT = 0.01


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=100, layout="constrained")


def save(figure: Figure, file_format: str) -> bytes:
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    out = io.BytesIO()
    figure.savefig(out, format=file_format)
    return out.getvalue()


def render(codes: Codes, response: Response | None, file_format: str) -> bytes:
    if response:
        figure = new_figure(14, 4.8)
        panes = figure.subplot_mosaic("fab;fac", height_ratios=[3, 1.2])
        _draw_fit(panes["f"], response)
        _draw_response(panes["a"], panes["b"], panes["c"], codes, response)
    else:
        figure = new_figure(9, 4.6)
        _draw_channels(figure.add_subplot(), codes)
    return save(figure, file_format)


def _draw_channels(axes: Axes, codes: Codes) -> None:
    in_volts = all(device.step_volts for device in codes)
    values = {d: [d.volts(code) if in_volts else code for code in own] for d, own in codes.items()}
    if len(codes) > _MOST_NAMED:
        lines = [np.array([*enumerate(own[: d.gamma_channels])]) for d, own in values.items()]
        axes.add_collection(LineCollection(lines, alpha=0.3))
        axes.autoscale()
    else:
        for device, own in values.items():
            (line,) = axes.plot(own[: device.gamma_channels], "o-", label=device.label)
            for vcom in own[device.gamma_channels :]:
                label = f"{device.label} VCOM"
                axes.axhline(vcom, color=line.get_color(), linestyle=":", label=label)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    # The SPI parts letter their outputs, and the ISL76534 numbers them.
    names = [
        "\n".join(dict.fromkeys(d.names[n] for d in codes if n < d.gamma_channels))
        for n in range(max(device.gamma_channels for device in codes))
    ]
    axes.set_xticks(range(len(names)), names, fontsize=7)
    axes.set(title="Outputs", xlabel="channel", ylabel="volts" if in_volts else "code")


def percent_axis(axes: Axes, title: str) -> None:
    axes.set_yscale("symlog", linthresh=_DARKEST_PERCENT, linscale=0.4)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(title=title, ylabel="transmission, %", ylim=(-_DARKEST_PERCENT, 150))
    axes.legend()


def _draw_fit(axes: Axes, response: Response) -> None:
    panel = response.panel
    axes.plot(panel.volts[::10], 100 * panel.transmission[::10], label="fit")
    if panel.readings:
        volts, transmission = panel.readings
        every = -(-len(volts) // 2000)
        axes.plot(volts[::every], 100 * transmission[::every], "k.", markersize=4, label="measured")
    axes.set(xlabel="volts from the centre")
    percent_axis(axes, "Panel")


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
    for side, outputs, rise in (
        ("positive", [tap.positive for tap in taps], 5),
        ("negative", [tap.negative for tap in taps], -5),
    ):
        levels = [volts(output) for output in outputs]
        voltages.plot(greys, levels, "o-", label=f"{side} ({outputs[0][0].label})")
        for grey, level, (device, channel) in zip(greys, levels, outputs, strict=True):
            voltages.annotate(
                device.names[channel],
                (grey, level),
                (0, rise),
                textcoords="offset points",
                fontsize=6,
                rotation=90,
                ha="center",
                va="bottom" if rise > 0 else "top",
            )
    voltages.axhline(centre, color="grey", linestyle=":", label=f"centre, {centre:g} V")
    voltages.set(title="Tap voltages", xlabel="grey level", ylabel="volts")
    voltages.margins(y=0.12)
    voltages.legend()

    at_taps = list(greys - greys[0])
    curve.plot(every, 100 * target.transmission(every), "k--", label=f"target, {target}")
    curve.plot(every, 100 * shown, "o-", color="C2", markevery=at_taps, label="achieved")
    percent_axis(curve, "Response")
    error.plot(every, target.grey(shown) - every, "o-", color="C2", markevery=at_taps)
    error.set(xlabel="grey level", ylabel="error, levels")
