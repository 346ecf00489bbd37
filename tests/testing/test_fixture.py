"""The pytest fixture in a user's tests that are not tidy."""

import os
import subprocess
import sys
import time

import pytest

from gammafs import open_board
from gammafs.testing import Board
from tests.helpers.leftovers import still_running
from tests.helpers.support import spi

ONE_CHIP = spi(("el5225", "a"))
DYING_TEST = """
import os, signal
def test_dies(gammafs_factory):
    gammafs_factory()
    gammafs_factory().process.send_signal(signal.SIGSTOP)
    gammafs_factory().stop(signal.SIGKILL)
    os._exit(7)
"""


@pytest.mark.gammafs(ONE_CHIP)
def test_the_code_under_test_reaches_the_first_board_unasked(gammafs_board, gammafs_factory):
    gammafs_factory(ONE_CHIP)
    open_board().chip("a").set_code(0, 7)
    assert gammafs_board.chip("a").codes[0] == 7


def test_the_variable_is_gone_with_the_board():
    assert "pytest" not in os.environ.get("GAMMAFS_MOUNT", "")


def test_waiting_gives_up_while_the_clocks_are_frozen(monkeypatch):
    """These are the clocks that freezegun stops."""
    calls = iter(range(1000))
    with monkeypatch.context() as frozen:
        for clock in ("time", "monotonic", "perf_counter"):
            frozen.setattr(time, clock, lambda: 0.0)
            frozen.setattr(time, f"{clock}_ns", lambda: 0)
        with pytest.raises(TimeoutError):
            Board.wait_until(lambda: next(calls) < 0, 0.02)


@pytest.mark.slow
def test_live_hung_and_crashed_daemons_go_with_a_pytest_that_dies(tmp_path):
    (tmp_path / "test_dying.py").write_text(DYING_TEST)
    argv = [sys.executable, "-m", "pytest", "--basetemp", tmp_path / "base"]
    for _ in range(2):
        assert subprocess.run(argv, cwd=tmp_path, capture_output=True).returncode == 7
        Board.wait_until(lambda: not still_running(tmp_path / "base"))
    assert len(list(tmp_path.glob("base/gammafs?/log"))) == 3
