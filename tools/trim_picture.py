"""Makes docs/trim.png from what `gammafs trim` really puts on a terminal.

.venv/bin/python -m tools.trim_picture [FILE]
"""

import sys
import tempfile
from pathlib import Path

from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont

from gammafs.testing import Board
from tests.helpers.support import REPO, gammafs
from tests.helpers.terminal import CTRL_C, DOWN, GAMMAFS, RIGHT, Terminal

INK, PAPER = 225, 24
CELL_WIDTH, CELL_HEIGHT, MARGIN, FONT_PIXELS = 10, 20, 10, 16


def draw(screen):
    font = ImageFont.truetype(font_manager.findfont("DejaVu Sans Mono"), FONT_PIXELS)
    size = screen.columns * CELL_WIDTH + 2 * MARGIN, screen.lines * CELL_HEIGHT + 2 * MARGIN
    picture = Image.new("L", size, PAPER)
    pen = ImageDraw.Draw(picture)
    for line in range(screen.lines):
        for column in range(screen.columns):
            cell = screen.buffer[line][column]
            x, y = MARGIN + column * CELL_WIDTH, MARGIN + line * CELL_HEIGHT
            if cell.reverse:
                pen.rectangle((x, y, x + CELL_WIDTH - 1, y + CELL_HEIGHT - 1), INK)
            pen.text((x, y), cell.data, PAPER if cell.reverse else INK, font)
    return picture


def main(path):
    with tempfile.TemporaryDirectory() as folder, Board(Path(folder)) as board:
        table = REPO / "docs/datasheet-table.csv"
        gammafs("apply", table, "--device", "cluster", "--vcom", board=board)
        argv = ["trim", "cluster", "--taps", "0,32,64,128,192,224,255", "--normally", "white"]
        with Terminal(*GAMMAFS, *argv, "--show", "sim", "--mount", board.mount) as terminal:
            terminal.see("Enter keep")
            terminal.press(DOWN * 3 + RIGHT * 3 + "v" + RIGHT * 2, see="VCOM 502")
            terminal.see("i inversion")
            draw(terminal.screen).save(path, optimize=True)
            terminal.finish(CTRL_C)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else REPO / "docs/trim.png")
