"""The relay is used with a pyfuse3 that it knows, and any other is served by its own loop."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.helpers.support import patched_board, refused, spi

BOARD = spi(("el5225", "a"), name="first") + spi(("el5225", "b"), name="second")
FALLBACK = "is new to gammafs, so its slower loop is used"

# Logs which module pyfuse3's loop calls to wait for a request. No client can see that.
SPY = """
import builtins, sys, types, pyfuse3, trio

def spy(frame, event, _):
    if event == "call" and frame.f_code.co_name == "wait_readable":
        if trio.lowlevel.current_task().name.startswith("pyfuse"):
            sys.setprofile(None)
            print("the loop waits in", frame.f_globals["__name__"], file=sys.stderr, flush=True)

async def main(*args, main=pyfuse3.main, **options):
    sys.setprofile(spy)
    await main(*args, **options)

pyfuse3.main = main
"""

# pyfuse3 still finds a name that has moved to the builtins.
HIDE = "builtins.{0} = vars(pyfuse3).pop('{0}')"
MISFITS = {
    "too new": "pyfuse3.__version__ = '3.6.0'",
    "too old": "pyfuse3.__version__ = '3.1.1'",
    "unreadable version": "pyfuse3.__version__ = 'unknown'",
    "no version": "del pyfuse3.__version__",
    "no _session_loop": HIDE.format("_session_loop"),
    "no _wait_fuse_readable": HIDE.format("_wait_fuse_readable"),
    "trio swapped": "pyfuse3.trio = types.SimpleNamespace(**vars(trio))",
}


def check_serves_and_stops(board):
    chip, other = board.chip("a"), board.chip("b")
    chip.write("out_voltage0_raw", 9)
    assert chip.codes[0] == 9
    with refused("EINVAL"):
        chip.write("out_voltage0_raw", "nine")

    transfers = board.read("buses/first/transfers")
    with ThreadPoolExecutor() as pool, chip.bus.hung():
        held_up = pool.submit(chip.write, "out_voltage1_raw", 7)
        board.wait_until(lambda: board.read("buses/first/transfers") != transfers)
        other.write("out_voltage0_raw", 5)
        assert other.codes[0] == 5
        assert not held_up.done()
    held_up.result()
    assert chip.codes[1] == 7

    assert board.stop() == 0


def test_the_installed_pyfuse3_gets_the_relay(tmp_path):
    with patched_board(tmp_path, BOARD, SPY) as board:
        check_serves_and_stops(board)
    assert FALLBACK not in board.log
    assert "the loop waits in gammafs.daemon.fs.relay\n" in board.log


@pytest.mark.parametrize("misfit", MISFITS)
def test_a_pyfuse3_that_does_not_fit_keeps_its_own_loop(tmp_path, misfit):
    with patched_board(tmp_path, BOARD, SPY + MISFITS[misfit]) as board:
        check_serves_and_stops(board)
    assert board.log.count(FALLBACK) == 1
    assert "the loop waits in trio." in board.log
