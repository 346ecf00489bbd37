"""`serve --reads`: what the daemon chooses, and what it says of that."""

import fcntl
import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from gammafs.cli.doctor.kernel import sendfile
from tests.helpers.support import gammafs, patched_board, spi

# With O_DIRECT, every kernel's sendfile is as a mended one's.
MENDED = "choice._TRIAL = choice._TRIAL.replace('O_RDONLY', 'O_DIRECT')"
CUTTING = "choice._TRIAL = choice._TRIAL.replace('64', '1')"


def board_with(folder, patch, *args):
    imports = "import sys\nfrom gammafs.daemon.fs.private_reads import choice\n"
    board = patched_board(folder, spi(("el5225", "a")), imports + patch)
    board.args += args
    return board


def holds_a_lock(file):
    fcntl.flock(file, fcntl.LOCK_EX)
    return subprocess.run(["flock", "--nonblock", file.name, "true"]).returncode == 1


def test_auto_follows_this_kernel(shared_board):
    # Python's `open` would ask for the size, and so undo the truncation.
    emptied = os.open(shared_board.mount / "resync", os.O_RDWR | os.O_TRUNC)
    with open(os.memfd_create("copy"), "wb", 0) as copy:
        is_whole = os.sendfile(copy.fileno(), emptied, 0, 16) > 0
    os.close(emptied)
    assert shared_board.read("reads") == (
        "shared: this kernel's sendfile reads the whole value"
        if is_whole
        else "private: this kernel's sendfile stops at the size that it has cached"
    )
    assert not [name for name in os.listdir(shared_board.mount) if name.startswith(".")]


@pytest.mark.parametrize(
    ("patch", "asked", "mode", "why", "result"),
    [
        (MENDED, "auto", "shared", "reads the whole value", "ok"),
        (CUTTING, "auto", "private", "stops at the size", "ok"),
        ("sys.executable = '/nonexistent'", "auto", "private", "No such file", "ok"),
        ("choice._TRIAL = 'raise OSError(38)'", "auto", "private", "tried (OSError: 38)", "ok"),
        (
            "choice._TRIAL, choice._TRIAL_DEADLINE_S = 'import time; time.sleep(99)', 0.1",
            *("auto", "private", "no answer", "ok"),
        ),
        (MENDED, "private", "private", "set by --reads", "ok"),
        (MENDED, "shared", "shared", "set by --reads", "ok"),
        (CUTTING, "shared", "shared", "stops at the size", "warning"),
    ],
)
def test_the_choice_holds_and_the_log_and_doctor_tell_it(tmp_path, patch, asked, mode, why, result):
    with board_with(tmp_path, patch, "--reads", asked) as board:
        said = board.read("reads")
        assert said.startswith(f"{mode}: ")
        assert why in said
        assert f"reads are {said}\n" in board.log
        findings = json.loads(gammafs("doctor", "--json", board=board).stdout)
        (kernel,) = (finding for finding in findings if finding["check"] == "kernel")
        assert kernel["result"] == result
        assert said in kernel["detail"]
        with open(board.chip("a").path / "gamma_table") as file:
            assert holds_a_lock(file) == (mode == "shared")


def test_a_file_that_is_opened_during_the_trial_is_served_as_chosen(tmp_path):
    slow = f"{MENDED}; choice._TRIAL = 'import time; time.sleep(0.5); ' + choice._TRIAL"
    board = board_with(tmp_path, slow)
    table = board.mount / "by-label/a/gamma_table"

    def open_early():
        board.wait_until(table.exists)
        with open(table) as file:
            return holds_a_lock(file)

    with ThreadPoolExecutor() as pool:
        early = pool.submit(open_early)
        with board:
            assert early.result()


# As on a busy machine, the daemon first looks at its child's pipes while that child reads the tree.
LATE_AND_SLOW = """
import trio
from gammafs.daemon.fs.private_reads.operations import PrivateOperations
def delayed(method, delay_s):
    async def call(*args):
        await trio.sleep(delay_s)
        return await method(*args)
    return call
trio.lowlevel.FdStream.receive_some = delayed(trio.lowlevel.FdStream.receive_some, 0.3)
PrivateOperations.read = delayed(PrivateOperations.read, 0.6)
"""


@pytest.mark.slow
def test_a_trial_that_is_answered_late_does_not_hang_the_daemon(tmp_path):
    with board_with(tmp_path, LATE_AND_SLOW) as board:
        assert "could not be tried" not in board.read("reads")


def test_the_check_without_a_daemon_or_with_an_older_one(tmp_path):
    assert "when it starts" in sendfile(None).detail
    assert "restart the daemon" in sendfile(tmp_path).mend
