"""Helpers that several test files use."""

import contextlib
import errno
import subprocess
import sys
from pathlib import Path

import pyfuse3
import pytest

from gammafs.testing import Board
from tests.helpers import in_process

REPO = Path(__file__).parents[2]
DATA = REPO / "tests/data"
HAS_POLL = hasattr(pyfuse3, "PollHandle")
# The built-in board's chip for each part.
LABELS = {
    "el5225": "monitor",
    "el5325a": "lower",
    "el5525": "upper",
    "el5625": "tv",
    "isl76534": "cluster",
}
# From the datasheets: gamma channels, all channels, and the number of codes.
SHAPES = {
    "el5225": (10, 10, 1024),
    "el5325a": (12, 12, 1024),
    "el5525": (18, 18, 1024),
    "el5625": (18, 19, 2048),
    "isl76534": (14, 15, 1024),
}


def chip_table(kind, part, label, keys=""):
    return f'[[{kind}.chip]]\npart = "{part}"\nlabel = "{label}"\n{keys}\n'


def spi(*chips, name="bus", device=None, keys=""):
    """TOML for a chain. Each chip is (part, label) or (part, label, more keys)."""
    head = f'[[spi]]\nlabel = "{name}"\ndevice = "{device or "/dev/" + name}"\n{keys}\n'
    return head + "".join(chip_table("spi", *chip) for chip in chips)


def i2c(*chips, name="wire", device=None, keys=""):
    """TOML for ISL76534s. Each chip is (label, more keys)."""
    head = f'[[i2c]]\nlabel = "{name}"\ndevice = "{device or "/dev/" + name}"\n{keys}\n'
    return head + "".join(chip_table("i2c", "isl76534", *chip) for chip in chips)


def patched_board(folder, config, patch):
    """A board, not yet started, whose daemon first runs the Python in `patch`."""
    (folder / "sitecustomize.py").write_text(patch)
    board = Board(folder, config)
    board.env["PYTHONPATH"] = str(folder)
    return board


@contextlib.contextmanager
def refused(name):
    """Expects an OSError with the errno of this name."""
    with pytest.raises(OSError) as caught:  # noqa: PT011
        yield
    assert caught.value.errno == getattr(errno, name), caught.value


def gammafs(*argv, board=None, status=0, process=False, **options):
    """Runs the command, and checks its exit status. The options are those of subprocess.run.

    It runs in this process if it can. Give `process=True` where signals, pipes or imports matter.
    """
    mount = ["--mount", board.mount] if board else []
    argv = list(map(str, [*argv[:1], *mount, *argv[1:]]))
    if process or not in_process.can_run(argv, options):
        argv = [sys.executable, "-m", "gammafs", *argv]
        done = subprocess.run(argv, capture_output=True, text=True, **options)
    else:
        done = in_process.run(argv, **options)
    assert "Traceback" not in done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def sent(bus):
    """The trace's frames and I2C writes, in hex."""
    return [t.sent.hex(" ").upper() for t in bus.trace if t.address is None or not t.received]


def all_codes(board):
    return {path.name: board.chip(path.name).codes for path in (board.mount / "by-label").iterdir()}
