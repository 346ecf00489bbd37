"""The exceptions that users catch, as a station with a process for each fixture receives them."""

import copy
import multiprocessing
import pickle
import signal
import traceback
from concurrent.futures import ProcessPoolExecutor

import pytest

import gammafs
from gammafs.client.tree import Refused
from gammafs.lab import meters

RECORD = {"ok": False, "chips": [{"label": "tv"}]}
PUBLIC = {
    f"{module.__name__}.{name}": kind
    for module, names in [
        (gammafs, gammafs.__all__),
        (meters, ["NoFlicker", "OverRange", "TooDark"]),
    ]
    for name in names
    if isinstance(kind := getattr(module, name), type) and issubclass(kind, BaseException)
}
ARGUMENTS = {
    gammafs.NotStored: ("tv is not stored", RECORD, 2),
    gammafs.StoreInterrupted: (signal.SIGTERM, RECORD),
    gammafs.Interrupted: (signal.SIGHUP,),
}


def example(kind):
    return kind(*ARGUMENTS.get(kind, ["the reason"]))


@pytest.mark.parametrize("path", PUBLIC)
def test_an_exception_is_whole_after_a_pickle_or_a_copy(path):
    error = example(PUBLIC[path])
    error.add_note("a note")
    for twin in (pickle.loads(pickle.dumps(error)), copy.deepcopy(error)):
        assert (type(twin), str(twin), vars(twin)) == (type(error), str(error), vars(error))


@pytest.mark.parametrize("path", PUBLIC)
def test_a_traceback_shows_the_public_path(path):
    (line,) = traceback.format_exception_only(example(PUBLIC[path]))
    assert line.startswith(f"{path}: ")


def store_other_codes(mount):
    gammafs.open_board(mount).store("tv", expect={"tv": [0] * 19})


def write_in_a_block(mount):
    board = gammafs.open_board(mount)
    with board.restoring("tv"):
        board.chip("tv").set_code(0, 5)
        board.tree.device("tv").write("out_voltage0_raw", 5000)


def stop_in_a_block(mount):
    board = gammafs.open_board(mount)
    with board.restoring("tv"):
        board.chip("tv").set_code(0, 5)
        signal.raise_signal(signal.SIGTERM)


def test_a_station_receives_what_a_fixtures_process_raised(board):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        not_stored, refused, stopped = (
            pool.submit(work, board.mount).exception()
            for work in (store_other_codes, write_in_a_block, stop_in_a_block)
        )
    assert type(not_stored) is gammafs.NotStored
    assert not_stored.record["error"] == "tv OUTA is 1024, but 0 is expected"
    assert type(refused) is Refused
    assert str(refused).endswith("; the earlier codes are back")
    assert (type(stopped), stopped.exit_status) == (gammafs.Interrupted, 143)
    assert gammafs.rollback_of(stopped) is gammafs.rollback_of(refused) is gammafs.Rollback.DONE
