"""Nothing starts after the daemon's stop, whatever was under way."""

import contextlib
import select
import signal
import subprocess
import sys
import time

import pytest

from gammafs.daemon.fs import mountpoint
from gammafs.testing import Board
from tests.helpers.support import REPO, patched_board, spi

ONE_BUS = spi(("el5225", "a"))
# In the daemon: once the file `armed` exists, the chosen step stops the daemon, and ends just after
# that. So does a task whose wait is over when it is cancelled.
LATE = """
import os, pyfuse3, trio
from gammafs.daemon.bus.errand import Errand
from gammafs.daemon.signals import Requests
from gammafs.daemon.sources import Simulation
from gammafs.daemon.supervisor import Supervisor

stopped, stop, step = trio.Event(), Supervisor.stop, {step}

def stop_and_tell(self):
    stop(self)
    self.resumed()
    stopped.set()

async def late(self, *args):
    result = await step(self, *args)
    if os.path.exists(os.path.join(os.path.dirname(__file__), "armed")):
        pyfuse3.terminate()
        with trio.CancelScope(shield=True):
            await stopped.wait()
    return result

Supervisor.stop, {step} = stop_and_tell, late
"""
EVENTS = {
    "a node's removal": lambda board: board.bus("bus").plug(False),
    "a reload": lambda board: board.process.send_signal(signal.SIGHUP),
    "a resume": Board.suspend,
    "a SIGTERM": lambda board: board.process.terminate(),
}


@pytest.mark.parametrize(
    ("event", "step"),
    [
        ("a node's removal", "Simulation.survey"),
        ("a reload", "Simulation.survey"),
        ("a reload", "Errand.run"),
        ("a resume", "Errand.run"),
        ("a reload", "Requests.next_is_reload"),
        ("a SIGTERM", "Requests.next_is_reload"),
    ],
)
def test_a_step_that_ends_after_the_stop_starts_nothing(tmp_path, event, step):
    with patched_board(tmp_path, ONE_BUS, LATE.format(step=step)) as board:
        board.chip("a").write("out_voltage0_raw", 7)
        board.describe(ONE_BUS + spi(("el5225", "new"), name="other"))
        (tmp_path / "armed").touch()
        EVENTS[event](board)
        try:
            # A stop that no signal asked for counts as an unmount.
            assert board.process.wait(20) == (0 if event == "a SIGTERM" else 1)
        finally:
            board.process.kill()
        assert "new" not in [path.stem for path in board.runtime_dir.iterdir()]
        assert board.log.count("has resumed") == (event == "a resume")
        assert board.log.count("attached") == 1


def test_a_bus_that_is_being_looked_at_is_not_opened_after_the_stop(kernel):
    script = LATE.format(step="Errand.run").replace("if os", "if args[0].endswith('late') and os")
    (kernel.folder / "sitecustomize.py").write_text(script)
    (kernel.folder / "armed").touch()
    first = spi(("el5225", "a"), device=kernel.node())
    with kernel.serve(first, PYTHONPATH=str(kernel.folder)) as daemon:
        kernel.take()
        daemon.describe(first + spi(("el5225", "b"), name="x", device=kernel.node("late")))
        daemon.process.send_signal(signal.SIGHUP)
        assert daemon.process.wait(20) == 1
    assert "Traceback" not in daemon.log
    assert [line for line in kernel.take() if line.startswith("spi frame")] == []


def test_stops_that_race_each_event_end():
    argv = [
        sys.executable,
        REPO / "tools/measuring/race.py",
        "--reads=0",
        "--stops=0",
        "--events=4",
    ]
    done = subprocess.run(argv, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "a resume: 1," in done.stdout
    assert "an unmount: 1," in done.stdout


def test_the_tests_children_get_the_default_signals_under_nohup(tmp_path):
    (tmp_path / "test_child.py").write_text(
        "import subprocess\n"
        "def test_child():\n"
        "    for name in ('HUP', 'INT', 'QUIT', 'TERM'):\n"
        "        assert subprocess.run(['sh', '-c', f'ulimit -c 0; kill -{name} $$']).returncode\n"
    )
    script = 'trap "" HUP INT QUIT TERM; exec "$0" -m pytest -q -p tests.conftest "$1"'
    done = subprocess.run(["sh", "-c", script, sys.executable, tmp_path], cwd=REPO)
    assert done.returncode == 0


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGTERM, signal.SIGINT])
def test_signals_that_go_on_coming_do_not_spoil_the_stop(tmp_path, number):
    with Board(tmp_path, ONE_BUS) as board:
        board.process.send_signal(signal.SIGTERM)
        deadline = time.monotonic() + 20
        while board.process.poll() is None and time.monotonic() < deadline:
            board.process.send_signal(number)
            time.sleep(0.0005)
        assert board.process.poll() == 0


def test_a_program_that_waits_in_poll_is_not_told_through_the_closed_mount(tmp_path):
    """libfuse has freed what that would go through. glibc is asked to spoil freed memory."""
    board = Board(tmp_path, ONE_BUS)
    board.env["GLIBC_TUNABLES"] = "glibc.malloc.tcache_count=0:glibc.malloc.perturb=165"
    with board, contextlib.ExitStack() as stack:
        waiting = select.poll()
        for path in (board.mount / "status", board.chip("a").path / "gamma_table"):
            file = stack.enter_context(open(path, "rb", 0))
            file.read()
            waiting.register(file, select.POLLPRI)
        assert waiting.poll(1) == []
        assert board.stop() == 0


def test_a_signal_does_not_spoil_the_exit_after_an_unmount(tmp_path):
    late = "import atexit, signal; atexit.register(signal.raise_signal, signal.SIGTERM)"
    with patched_board(tmp_path, ONE_BUS, late) as board:
        subprocess.run(["fusermount3", "-u", board.mount], check=True)
        assert board.process.wait(20) == 1
    assert board.log.endswith(f"gammafs: another program took the tree off {board.mount}\n")


@pytest.mark.root
def test_a_lazy_unmount_ends_the_daemon_although_a_file_is_open(tmp_path):
    board = Board(tmp_path, ONE_BUS)
    board.mount.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "volume", board.mount], check=True)
    try:
        with board, open(board.mount / "status"):
            subprocess.run(["umount", "--lazy", board.mount], check=True)
            assert board.process.wait(20) == 1
        assert mountpoint.mounted_type(str(board.mount)) == "tmpfs"
    finally:
        subprocess.run(["umount", board.mount])


# Every second look at the table of mounts misses the tree, once that has been seen.
MISSED_LINE = """
import itertools, types
from gammafs.daemon.fs import mount
looks, read = itertools.count(), mount.mounts.read_mounts
mount.mounts = types.SimpleNamespace(read_mounts=lambda: [] if next(looks) % 2 else read())
"""


def test_a_line_that_one_look_at_the_mounts_misses_is_no_unmount(tmp_path):
    with patched_board(tmp_path, ONE_BUS, MISSED_LINE) as board:
        assert (board.state("a"), board.stop(), list(board.mount.iterdir())) == ("attached", 0, [])


NO_ANSWER_TO_THE_TRIAL = """
import os, trio
from gammafs.daemon.fs.private_reads.operations import PrivateOperations
async def die(*_):
    await trio.sleep(0.1)  # The daemon meanwhile waits for its child's output.
    os.kill(os.getpid(), 9)
PrivateOperations.read = die
"""


def test_a_daemon_that_is_killed_during_its_trial_of_sendfile_exits(tmp_path):
    with contextlib.closing(patched_board(tmp_path, ONE_BUS, NO_ANSWER_TO_THE_TRIAL)) as board:
        with pytest.raises(RuntimeError, match="never said READY"):
            board.start()
        assert board.process.poll() == -signal.SIGKILL


SLOW_NOTICES = """
import time
from gammafs.daemon import systemd
systemd.notify = lambda notice, notify=systemd.notify: time.sleep(0.2) or notify(notice)
"""


@pytest.mark.parametrize(("step", "said"), [("restart", "mounted at"), ("reload", "reloaded")])
def test_the_fixture_takes_no_earlier_word_that_the_daemon_is_ready(tmp_path, step, said):
    with patched_board(tmp_path, ONE_BUS, SLOW_NOTICES) as board:
        board.process.send_signal(signal.SIGHUP)
        board.wait_until(lambda: "reloaded" in board.log)
        getattr(board, step)()
        assert board.log.count(said) == 2
