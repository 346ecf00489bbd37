"""Whose refusal `own_error` gives, in programs with threads of their own and with a pool."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest
import trio

from gammafs.client import tree
from gammafs.daemon.fs import own_error
from gammafs.daemon.fs.callers import Process
from gammafs.errors import Fault
from tests.helpers.support import refused

# Each step is a thread's letter and what it does: `!` writes a bad value, `?` reads, `=` writes to
# `own_error` itself. It runs as a process of its own, since the daemon remembers a process's ways.
PROGRAM = """
import os, sys
from concurrent.futures import ThreadPoolExecutor

def write(name, value):
    try:
        os.write(os.open(name, os.O_WRONLY), value.encode())
    except OSError:
        pass

def read_by_size():  # As Node's readFile does.
    file = os.open("own_error", os.O_RDONLY)
    print(os.read(file, os.fstat(file).st_size).decode(), end="")

threads = {name: ThreadPoolExecutor(1) for name in "ABC"}
for thread, verb, *value in sys.argv[1:]:
    name = "own_error" if verb == "=" else "by-label/tv/out_voltage0_raw"
    call = [read_by_size] if verb == "?" else [write, name, "".join(value)]
    threads[thread].submit(*call).result()
"""


def reason(value):
    return f"EINVAL: '{value}' is not a whole number\n"


@pytest.mark.parametrize(
    ("steps", "told"),
    [
        pytest.param("A!x B!y A? A? B? B!z A!w B? A?", "xxyzw", id="each thread reads its own"),
        pytest.param("A!x A? B!y A?", "xy", id="a refusal that was read gives way"),
        pytest.param("A!x A? C? A!y B!z A? B?", "xxyz", id="a second look shows no pool"),
        pytest.param("A!x B!y C? A? A!z B!w A? B?", "yyww", id="a pool reads the last"),
        pytest.param("A!x B!y A!z B!w A?", "w", id="threads that never read are a pool"),
        pytest.param("A!x B!y A!z A!w B?", "y", id="one that never reads disturbs no other"),
        pytest.param("A!x A!y A? A!z B!w A?", "yz", id="a thread may begin to read"),
        pytest.param("C=t B!y A!z B?", "z", id="a pool makes itself known"),
    ],
)
def test_whose_refusal_a_thread_reads(reading_board, steps, told):
    argv = [sys.executable, "-S", "-c", PROGRAM, *steps.split()]
    said = subprocess.check_output(argv, cwd=reading_board.mount, text=True)
    assert said == "".join(map(reason, told))


def test_a_write_to_a_chip_that_was_removed_is_told_too(reading_board):
    bus = reading_board.chip("tv").bus
    with open(reading_board.mount / "by-label/tv/out_voltage0_raw", "wb", 0) as file:
        bus.plug(False)
        reading_board.wait_until(lambda: reading_board.state("tv") == "waiting")
        with refused("ENODEV"):
            file.write(b"1")
        bus.plug()
    assert reading_board.read("own_error") == "ENODEV: the device was removed"
    reading_board.wait_until(lambda: reading_board.state("tv") == "attached")


def read(file, pid, uid=0):
    return trio.run(file.fresh, SimpleNamespace(pid=pid, uid=uid))


def refuse(file, pid, uid=0):
    file.note(SimpleNamespace(pid=pid, uid=uid), Fault(1, "no"))


def test_a_later_process_with_the_same_pid_has_no_refusal(monkeypatch):
    file = own_error.OwnError()
    refuse(file, os.getpid())
    assert read(file, os.getpid()) == b"EPERM: no\n"
    monkeypatch.setattr(Process, "of", lambda pid: Process(pid, start_ticks=1 << 60))
    assert read(file, os.getpid()) == b"none\n"


def test_callers_in_other_pid_namespaces_are_told_apart_by_their_user():
    file = own_error.OwnError()
    refuse(file, 0, uid=1000)
    assert [read(file, 0, uid) for uid in (1000, 1001)] == [b"EPERM: no\n", b"none\n"]
    assert read(file, os.getpid(), 1000) == b"none\n"


def test_only_so_many_refusals_are_kept(monkeypatch):
    monkeypatch.setattr(own_error, "_MOST_KEPT", 2)
    file = own_error.OwnError()
    for uid in (1, 2, 1, 3):
        refuse(file, 0, uid)
    assert [read(file, 0, uid) == b"none\n" for uid in (1, 2, 3)] == [False, True, False]


def test_the_library_takes_no_other_threads_reason_for_a_missing_file(reading_board, monkeypatch):
    """To read `own_error` with no refusal of one's own would make the process a pool."""
    chip = tree.Tree(reading_board.mount).device("tv")
    monkeypatch.setattr(tree, "read", lambda path: pytest.fail(f"{path} was read"))
    with pytest.raises(tree.Refused, match="tv: no_such: No such file"):
        chip.write("no_such", 1)
