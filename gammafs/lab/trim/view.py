"""Lays the menu out as lines of ASCII, which any terminal can show.

On 24 lines there is room for 19 rows: every output of the largest chip.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from gammafs.client.outputs import Output
from gammafs.lab.trim.menu import COARSE_CODES, Menu
from gammafs.lab.trim.moves import MenuRow, Trim
from gammafs.parts import PARTS

# The title and the table's heading.
_HEAD_LINES = 2
# The caption and two lines of keys.
_FOOT_LINES = 3
_LABEL_CHARS = 12
_LEAST_PLOT_COLUMNS = 16
_LEAST_PLOT_LINES = 4
_MOVE_HELP = (
    f"Up/Down choose   Left/Right 1 code   < > {COARSE_CODES} codes   Space old/new   s save"
)
_END_HELP = "Enter keep   Esc put back"

# From 0 to 1: across the plot, and up it.
Point = tuple[float, float]


@dataclass(frozen=True)
class Page:
    """One screenful of text."""

    lines: list[str]
    # For some lines, how many of their first characters stand out.
    highlights: dict[int, int]


def lay_out(menu: Menu, title: str, caption: str, width: int, height: int) -> Page:
    """The page that shows the menu on a terminal of this size.

    No line reaches the last column, where some terminals wrap at once.
    """
    width = max(width - 1, 1)
    trim, room = menu.trim, max(height - _HEAD_LINES - _FOOT_LINES, 1)
    # A long list turns by the page, which costs a slow line less than scrolling does.
    first = menu.selected // room * room
    heading, *rows = _table(trim, menu.selected)
    body = rows[first : first + room]
    body += [" " * len(heading)] * (room - len(body))
    plot = _plot(trim, menu.row, width - len(heading) - 1, room)
    if len(rows) > room:
        title += f", rows {first + 1}-{min(first + room, len(rows))} of {len(rows)}"
    state = _state(trim)
    lines = [
        _ascii(title)[: max(width - len(state) - 1, 0)].ljust(width - len(state)) + state,
        heading,
        *(f"{row} {curve}" for row, curve in zip(body, plot, strict=True)),
        *_foot(menu, caption, width),
    ]
    highlights = {0: width, _HEAD_LINES + menu.selected - first: len(heading)}
    if menu.message:
        highlights[_HEAD_LINES + room] = width
    return Page([line[:width].rstrip() for line in lines[:height]], highlights)


def _ascii(text: str) -> str:
    return "".join(char if " " <= char <= "~" else "?" for char in text)


def _state(trim: Trim) -> str:
    """The words at the top right, which say what codes the chips have."""
    if trim.showing_old:
        return "OLD codes; Space for new"
    vcom = trim.board_vcom
    count = len(trim.changed)
    # A calibrator's code is not among the chips'.
    if vcom and not vcom.step_volts and vcom.code != vcom.start:
        count += 1
    return f"NEW codes: {count} changed" if count else "unchanged"


def _foot(menu: Menu, caption: str, width: int) -> list[str]:
    """The last lines of the page: the caption, and the keys.

    A message takes the caption's place, and a long one that of the keys too.
    """
    keys = _END_HELP
    if any(row.is_vcom for row in menu.trim.rows):
        keys += "   v VCOM"
    if menu.screen:
        keys += "   i inversion" if menu.row.is_vcom else "   p pattern"
        keys += "   h hide pattern"
    text = _ascii(menu.message or caption)
    lines = textwrap.wrap(text, width, max_lines=_FOOT_LINES, placeholder=".") or [""]
    return lines + ["", _MOVE_HELP, keys][len(lines) :]


def _label(output: Output) -> str:
    """The label of an output's chip. A long one loses its middle, since ends tend to differ."""
    label = output[0].label
    return label if len(label) <= _LABEL_CHARS else f"{label[:4]}~{label[5 - _LABEL_CHARS :]}"


def _table(trim: Trim, selected: int) -> list[str]:
    """The heading and the rows, all of one width, which no move changes."""
    outputs, has_taps = trim.outputs, trim.rows[0].grey is not None

    def cell(output: Output) -> str:
        device, channel = output
        volts = device.known_volts(outputs.now[output])
        shown = "-" if volts is None else f"{volts:.3f}"
        return f"{device.names[channel]:<5} {outputs.now[output]:>4} {shown:>6}"

    def moved(row: MenuRow) -> str:
        by = outputs.now[row.outputs[0]] - outputs.start[row.outputs[0]]
        return f"{by:+5}" if by else ""

    def board_cells() -> list[str]:
        vcom = trim.board_vcom
        assert vcom
        if vcom.step_volts:
            name, shown, remark = "all", f"{vcom.code * vcom.step_volts:+.3f}", "taps, as VCOM"
        else:
            name, shown, remark = "VCOM", "-", ""
        cells = ["", f"{name:<5} {vcom.code:>4} {shown:>6}"]
        if has_taps:
            cells.append(remark)
        by = vcom.code - vcom.start
        return [*cells, f"{by:+5}" if by else ""]

    titles = f"{'':<5} {'code':>4} {'volts':>6}"
    if has_taps:
        table = [["grey", "pos." + titles[4:], "neg." + titles[4:], "moved"]]
        for row in trim.rows:
            if row.vcom_by:
                table.append(board_cells())
            elif row.is_vcom:
                whose = _label(row.outputs[0]) if len(outputs.devices) > 1 else ""
                table.append(["", cell(row.outputs[0]), whose, moved(row)])
            else:
                table.append([f"{row.grey:>4}", *map(cell, row.outputs), moved(row)])
    else:
        table = [["chip", titles, "moved"]]
        for row in trim.rows:
            if row.outputs:
                table += [[_label(output), cell(output), moved(row)] for output in row.outputs]
            else:
                table.append(board_cells())
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        ("> " if at - 1 == selected else "  ") + "  ".join(map(str.ljust, cells, widths))
        for at, cells in enumerate(table)
    ]


def _plot(trim: Trim, chosen: MenuRow, width: int, height: int) -> list[str]:
    """The lines of a plot of volts against the taps' greys, or against the channels.

    VCOM is a level line.
    """
    if width < _LEAST_PLOT_COLUMNS or height < _LEAST_PLOT_LINES:
        return [""] * height
    devices = trim.outputs.devices
    in_volts = all(device.step_volts for device in devices)

    def level(output: Output, code: int) -> float:
        return output[0].volts(code) if in_volts else code

    low = min(level((device, 0), 0) for device in devices)
    high = max(level((device, 0), PARTS[device.part].steps) for device in devices)

    def up(output: Output) -> float:
        return (level(output, trim.outputs.now[output]) - low) / (high - low)

    rows = [row for row in trim.rows if not row.is_vcom]
    places = [at if row.grey is None else row.grey for at, row in enumerate(rows)]
    across = [(place - places[0]) / (places[-1] - places[0]) for place in places]
    points = [
        [(x, up(output)) for output in row.outputs] for x, row in zip(across, rows, strict=True)
    ]

    canvas = _Canvas(width - len("00.0V|"), height)
    for row in trim.rows:
        if row.is_vcom and not row.vcom_by:
            y = up(row.outputs[0])
            canvas.line((0, y), (1, y), "=" if row == chosen else "-")
    for curve in zip(*points, strict=True):
        for start, end in pairwise(curve):
            canvas.line(start, end, ".")
    canvas.mark([point for of_row in points for point in of_row], "*")
    if not chosen.is_vcom:
        canvas.mark(points[rows.index(chosen)], "@")

    def tick(line: int) -> str:
        if line not in (0, height // 2, height - 1):
            return ""
        value = high - (high - low) * line / (height - 1)
        return f"{value:.1f}V" if in_volts else f"{value:.0f}"

    return [f"{tick(line):>5}|{''.join(cells)}" for line, cells in enumerate(canvas.cells)]


class _Canvas:
    """A grid of characters on which to draw points and lines."""

    def __init__(self, width: int, height: int) -> None:
        self.cells = [[" "] * width for _ in range(height)]
        self._right, self._bottom = width - 1, height - 1

    def mark(self, points: Sequence[Point], char: str) -> None:
        for x, y in points:
            self.cells[round((1 - y) * self._bottom)][round(x * self._right)] = char

    def line(self, start: Point, end: Point, char: str) -> None:
        """Draw one character in each column between two points."""
        first, last = round(start[0] * self._right), round(end[0] * self._right)
        for column in range(first, last + 1):
            share = (column - first) / max(last - first, 1)
            self.mark([(column / self._right, start[1] + share * (end[1] - start[1]))], char)
