"""A picture of one unit's record: its response, its error and its flicker, against the limits."""

import textwrap
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Final

import numpy as np

from gammafs.client.files import check_writable, picture_format, write_output
from gammafs.errors import BadInput
from gammafs.lab.maths.targets import Target
from gammafs.libraries import missing_module
from gammafs.records import CalibrationRecord, CheckEntry

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The styles of a limit's line, and of what was read.
_LIMIT: dict[str, Any] = {"color": "C3", "linestyle": "--"}
_READ: dict[str, Any] = {"color": "C0", "marker": "o", "markersize": 3}
_TITLE_CHARS = 130
_TITLE_LINES = 3
_NOTE_CHARS = 170
_MOST_NOTES = 30
# The picture grows by this much for each line of notes.
_LINE_INCHES = 0.17
# The headings in the table of checks, where those are more than a check's name.
_HEADS = {
    **{name: f"{name}, levels" for name in ("rms_error", "worst_error", "banding", "likeness")},
    "flicker": "flicker, %",
    "vcom": "vcom's creep, mV",
    "dc": "dc, mV",
    "contrast_response": "DICOM, %",
}


class UnitReport:
    """The picture that `calibrate --report` and `verify --report` write."""

    def __init__(self, path: str) -> None:
        """Refuse a file that could not be written, before the unit's time is spent."""
        self._path, self._format = path, picture_format(path)
        check_writable(path)
        try:
            from gammafs.lab.plots import drawing
        except ImportError as error:
            raise BadInput(f"--report: {missing_module(error)}") from None
        self._drawing = drawing

    def draw(self, record: CalibrationRecord) -> None:
        """Write the picture. A run that ended early is drawn too, with its reason."""
        notes = [
            line
            for note in _notes(record)[:_MOST_NOTES]
            for line in textwrap.wrap(self._drawing.literal(note), _NOTE_CHARS, max_lines=2)
        ]
        inches = _LINE_INCHES * len(notes)
        figure = self._drawing.new_figure(13, 5.6 + inches)
        # Three graphs stand side by side, over the table of checks and then the notes.
        panes = figure.subplot_mosaic("abc;ddd;eee", height_ratios=[3, 1.3, inches + 0.01])
        panes["e"].set_axis_off()
        panes["e"].text(0, 1, "\n".join(notes), va="top", fontsize=9)
        checks = {check["name"]: check for check in record["checks"] or ()}
        if record["greys"]:
            _draw_response(panes["a"], record)
            self._drawing.percent_axis(panes["a"], "Response")
            _draw_errors(panes["b"], record, checks["worst_error"]["limit"])
        if record["flickers"]:
            _draw_flicker(panes["c"], record)
        for pane, title, unit in (
            ("a", "Response", "luminance above black, % of white"),
            ("b", "Error", "grey levels"),
            ("c", "Flicker", "%"),
        ):
            if panes[pane].has_data():
                panes[pane].set(title=title, xlabel="grey level", ylabel=unit)
            else:
                panes[pane].set_axis_off()
        _list_checks(panes["d"], checks)
        lines = textwrap.wrap(
            self._drawing.literal(_title(record)), _TITLE_CHARS, max_lines=_TITLE_LINES
        )
        figure.suptitle("\n".join(lines), color=_title_colour(record))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # The font may lack a serial's letters.
            write_output(self._path, self._drawing.save(figure, self._format))


def _title(record: CalibrationRecord) -> str:
    """Return the verdict, the unit's names, and for a failure its fault and its reason."""
    verdict: str = record["verdict"]
    count = len(record["warnings"])
    if verdict == "PASS" and count:
        verdict += ", with 1 warning" if count == 1 else f", with {count} warnings"
    station = f"station {record['station']}" if record["station"] else ""
    simulated = "(simulated: no real panel was measured)" if record["simulated_meter"] else ""
    names = verdict, record["serial"], record["panel_name"], station, record["time"], simulated
    fault = "undecided" if record["fault"] and not record["proved"] else record["fault"]
    return ": ".join(filter(None, ["  ".join(filter(None, names)), fault, record["error"]]))


def _title_colour(record: CalibrationRecord) -> str:
    """Return red for a failure, orange for a pass with warnings, and otherwise green."""
    if record["verdict"] != "PASS":
        return "C3"
    return "C1" if record["warnings"] else "C2"


def _notes(record: CalibrationRecord) -> list[str]:
    """Return the warnings, and a line for each reason why checks were not made."""
    left = defaultdict(list)
    for check in record["checks"] or ():
        if check["result"] == "unchecked":
            left[check["note"]].append(check["name"])
    unchecked = (f"Not checked: {', '.join(names)}: {why}" for why, names in left.items())
    return [*(f"Warning: {sentence}" for sentence in record["warnings"]), *unchecked]


def _columns(rows: Sequence[Mapping[str, object]], *keys: str) -> Any:
    """Return an array for each key. None becomes NaN, which a plotted line leaves out."""
    return np.array([[row[key] for key in keys] for row in rows], float).T


def _draw_response(axes: "Axes", record: CalibrationRecord) -> None:
    greys, luminance = _columns(record["greys"], "grey", "luminance")
    aim = record["settings"]
    black, white = luminance[[0, -1]]
    target = Target.named(aim["gamma"], int(greys[-1]), aim["room_light"]).on_panel(black, white)
    every = np.arange(target.white + 1.0)
    axes.plot(every, 100 * target.transmission(every), "k--", label=f"target, {target}")
    axes.plot(
        greys, 100 * (luminance - black) / (white - black), linestyle="", label="read", **_READ
    )


def _draw_errors(axes: "Axes", record: CalibrationRecord, limit: float | None) -> None:
    assert limit is not None  # This check has a default limit.
    axes.plot(*_columns(record["greys"], "grey", "error"), label="read", **_READ)
    axes.axhline(limit, label="limit", **_LIMIT)
    axes.axhline(-limit, **_LIMIT)
    axes.set_ymargin(0.2)
    axes.legend(loc="upper right", ncols=2)


def _draw_flicker(axes: "Axes", record: CalibrationRecord) -> None:
    greys, flicker, limits = _columns(record["flickers"], "grey", "flicker", "limit")
    axes.plot(greys, flicker, label="read", **_READ)
    axes.plot(greys, limits, label="limit", marker="_", markersize=16, **_LIMIT)
    axes.set(xlim=(0, 2 ** record["wiring"]["bits"] - 1), ylim=(0, None))
    if over := [entry["grey"] for entry in record["flickers"] if entry["over_range"]]:
        at_top = [0.97] * len(over)
        label, across = "over the meter's range", axes.get_xaxis_transform()
        axes.plot(over, at_top, "C3^", label=label, transform=across)
    axes.legend()


def _list_checks(axes: "Axes", checks: Mapping[str, CheckEntry]) -> None:
    axes.set_axis_off()
    if not checks:
        return
    rows: Final = ("value", "limit", "source", "result")
    cells = [[_cell(check[row]) for check in checks.values()] for row in rows]
    table = axes.table(
        cells,
        rowLabels=rows,
        colLabels=[_HEADS.get(name, name) for name in checks],
        loc="center",
        cellLoc="center",
    )
    for column, check in enumerate(checks.values()):
        if check["result"] != "pass":
            table[len(rows), column].set_facecolor(
                "mistyrose" if check["result"] == "fail" else "0.9"
            )


def _cell(value: float | str | None) -> str:
    return f"{value:.4g}" if isinstance(value, float) else value or ""
