"""`gammafs simulate`, as a test harness for programs in any language."""

import contextlib
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from gammafs.testing import Board, stored_unit
from tests.helpers.leftovers import processes_with, still_running
from tests.helpers.pages import blocks
from tests.helpers.support import i2c, spi
from tests.helpers.terminal import Terminal

SIMULATE = [sys.executable, "-P", "-m", "gammafs", "simulate"]
slow = pytest.mark.slow


@pytest.fixture
def scratch(tmp_path):
    """The runs' temporary folder, which they must leave empty. It is too long for a socket."""
    folder = tmp_path / ("it's long " * 12)
    folder.mkdir()
    yield folder
    Board.wait_until(lambda: not still_running(folder))
    assert os.listdir(folder) == []


@pytest.fixture
def env(scratch):
    return {"PATH": "/usr/bin:/bin", "TMPDIR": str(scratch)}


@pytest.fixture
def simulate(env, scratch, tmp_path):
    def run(*argv, script=None, status=0, **options):
        argv = [*SIMULATE, *argv, *(["--", "sh", "-ec", script] if script else [])]
        done = subprocess.run(
            argv, env=env, cwd=tmp_path, capture_output=True, text=True, **options
        )
        assert (done.returncode, os.listdir(scratch)) == (status, []), done.stdout + done.stderr
        return done

    return run


def test_the_command_has_the_board_and_its_own_folder_streams_and_status(simulate, tmp_path):
    (tmp_path / "json.py").write_text("raise SystemExit('the project has its own json.py')")
    script = """
        pwd; cat; gammafs set upper 0=7 >/dev/null
        cut -d ' ' -f 1 "$GAMMAFS_MOUNT/sim/upper/codes"; test -f "$GAMMAFS_DOCS/panel.toml"
        echo "${OPENBLAS_NUM_THREADS-unset}"; stat -c %a "$GAMMAFS_MOUNT/.."; exit 3
    """
    done = simulate(script=script, status=3, input="typed\n")
    assert (done.stdout, done.stderr) == (f"{tmp_path}\ntyped\n7\nunset\n700\n", "")


@pytest.mark.parametrize(
    ("argv", "status", "why"),
    [
        (["reboot"], 2, "put the command after --"),
        (["--"], 2, "put the command after --"),
        (["--stop", "--", "true"], 2, "give it alone"),
        (["--start"], 1, "is not the board of a running 'gammafs simulate'"),
        (["--config", "absent.toml", "--", "true"], 2, "absent.toml: No such file"),
        (["--state-dir", "/dev/null", "--", "true"], 2, "--state-dir: /dev/null: File exists"),
        (["--", "absent"], 127, "absent: No such file"),
        (["--", "/"], 126, "Permission denied"),
    ],
)
@slow
def test_a_mistake_gets_one_line(simulate, env, argv, status, why):
    env["PATH"] = "/nonexistent"  # Whatever goes wrong, no real `reboot` can be found.
    (line,) = simulate(*argv, status=status).stderr.splitlines()
    assert why in line


@slow
def test_the_testing_pages_examples(simulate, tmp_path):
    ((shell,), (c,)) = (blocks("testing.md", language) for language in ("sh", "c"))
    assert simulate(script=shell).stdout.count("700 ") == 2
    cc = ["cc", "-Wall", "-Werror", "-x", "c", "-", "-o", tmp_path / "test"]
    subprocess.run(cc, input=c, text=True, check=True)
    simulate("--", "./test")


@slow
@pytest.mark.parametrize(("own", "status"), [(0, 1), (5, 5)])
def test_a_broken_rule_fails_the_run_also_from_before_a_reboot(simulate, own, status):
    script = f"""
        echo 1 > "$GAMMAFS_MOUNT/sim/upper/bus/fifo_bytes"
        echo 9 > "$GAMMAFS_MOUNT/by-label/upper/out_voltage0_raw" || true
        gammafs simulate --reboot; exit {own}
    """
    done = simulate(script=script, status=status)
    assert (done.stdout, "datasheet rules were broken:\n" in done.stderr) == ("", True)


@slow
def test_stops_and_starts_keep_the_codes_and_a_failed_start_says_why(simulate):
    script = """
        code() { cat "$GAMMAFS_MOUNT/by-label/a/out_voltage0_raw" 2>&1 | sed 's/.*: //'; }
        gammafs set a 0=7 >/dev/null
        for action in stop stop start start kill start; do gammafs simulate --$action; code; done
        gammafs simulate --stop; echo 1 > "$GAMMAFS_MOUNT/resync" || touch "$GAMMAFS_MOUNT"
        gammafs simulate --start || rm "$GAMMAFS_MOUNT"
        gammafs simulate --reboot; code
        gammafs simulate --kill
    """
    done = simulate("--config", "/dev/stdin", script=script, input=spi(("el5225", "a")))
    gone, stale = "No such file or directory", "Transport endpoint is not connected"
    assert done.stdout.splitlines() == [gone, gone, "7", "7", stale, "7", "512"]
    assert "--start failed: mount point" in done.stderr
    assert "unasked" not in done.stderr


@slow
def test_a_daemon_that_ends_unasked_is_told_of(simulate):
    script = """
        daemon=$(dirname "$(grep -als "[s]erve.$GAMMAFS_MOUNT" /proc/[0-9]*/cmdline)")
        fusermount3 -u "$GAMMAFS_MOUNT"
        until grep -qz 'State:.Z.*Threads:.1[^0-9]' "$daemon/status"; do sleep 0.05; done
    """
    assert "ended unasked; its last line was: another program" in simulate(script=script).stderr


@slow
def test_a_script_that_is_piped_to_the_shell_keeps_its_status(simulate):
    assert simulate(input="cat by-label/tv/name; exit 3", status=3).stdout == "el5625\n"


@slow
@pytest.mark.parametrize(("number", "status"), [("INT", -signal.SIGINT), ("TERM", 143)])
def test_a_command_that_dies_of_a_signal(simulate, number, status):
    simulate(script=f"kill -{number} $$", status=status)


@slow
def test_an_empty_path_and_a_missing_temporary_folder_are_refused(simulate, env, scratch):
    assert "the path is empty" in simulate("--config", "", "--", "true", status=2).stderr
    env["TMPDIR"] = str(scratch / "absent")
    assert "No such file" in simulate("--", "true", status=1).stderr


@slow
def test_a_new_state_folder_gets_a_unit_and_is_then_only_read(simulate, tmp_path):
    def files():
        return {file: file.read_bytes() for file in unit.rglob("*") if file.is_file()}

    (tmp_path / "board.toml").write_text(spi(("el5225", "a")) + i2c(("b", "")))
    unit, argv = tmp_path / "unit", ("--config", "board.toml", "--state-dir", "unit")
    store = """
        for chip in a b; do gammafs set $chip 0=$0; done
        gammafs store --preset day; gammafs store --serial SN1
    """
    look = """
        gammafs health; cd "$GAMMAFS_MOUNT"
        cat by-label/?/preset; cut -d ' ' -f 1 sim/?/codes; cd /
    """
    stored = "ok\nday\nday\n700\n700\n"
    second = "gammafs simulate --state-dir unit -- true || true"
    said = simulate(*argv, "--", "sh", "-ec", second + store, "700").stderr
    assert "unit holds no unit yet" in said
    assert "another run is making a unit there" in said

    shutil.rmtree(unit / "sim")  # What is left is what a real unit has.
    (unit / "package.json").write_text("[")
    before = files()
    assert simulate(*argv, "--", "sh", "-ec", look + store, "600").stdout.startswith(stored)
    assert files() == before


def test_this_computers_folder_and_one_with_only_presets_hold_a_unit(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    (tmp_path / "link").symlink_to("data")
    assert not stored_unit.holds_a_unit(tmp_path / "data")
    monkeypatch.setattr(stored_unit, "DEFAULT_STATE_DIR", str(tmp_path / "link"))
    assert stored_unit.holds_a_unit(tmp_path / "data")
    (tmp_path / "a.presets").mkdir()
    (tmp_path / "a.presets/day.json").touch()
    assert stored_unit.holds_a_unit(tmp_path)


@slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGINT])
def test_a_signal_goes_to_the_command_while_the_board_is_still_there(env, scratch, number):
    script = """
        trap 'cat "$GAMMAFS_MOUNT/by-label/upper/name"; exit 9' TERM HUP INT
        echo ready; while :; do sleep 0.05; done
    """
    argv = [*SIMULATE, "--", "sh", "-c", script]
    with subprocess.Popen(argv, env=env, stdout=subprocess.PIPE, start_new_session=True) as run:
        run.stdout.readline()
        run.send_signal(number)
        assert (run.stdout.read(), run.wait()) == (b"el5525\n", 9)
    assert os.listdir(scratch) == []


@slow
def test_a_signal_during_the_start_keeps_the_command_from_running(env, scratch):
    """A try to run this command would give 127."""
    with subprocess.Popen([*SIMULATE, "--", "absent"], env=env) as run:
        Board.wait_until(lambda: os.listdir(scratch))
        run.terminate()
    assert (run.returncode, os.listdir(scratch)) == (143, [])


@slow
def test_ctrl_c_reaches_the_command_once(env):
    script = """if True:
        import os, signal, time
        counted, counter = os.pipe()
        os.set_blocking(counter, False)
        signal.signal(signal.SIGINT, lambda *_: None)
        signal.set_wakeup_fd(counter)
        os.kill(os.getppid(), signal.SIGSTOP)  # Or two signals could merge into one.
        print("ready", flush=True)
        os.read(counted, 1)
        os.kill(os.getppid(), signal.SIGCONT)
        time.sleep(0.5)
        os.write(counter, b"x")
        print("further signals:", len(os.read(counted, 9)) - 1)
    """
    with Terminal(*SIMULATE, "--", sys.executable, "-c", script, env=env) as terminal:
        terminal.see("ready")
        terminal.type("\x03")
        assert terminal.finish() == 0
        terminal.see("further signals: 0")


@slow
def test_an_ignored_signal_stays_ignored(env):
    argv = ["nohup", *SIMULATE, "--", "sh", "-c", "kill -HUP $$ $PPID; echo alive"]
    assert subprocess.check_output(argv, env=env, stdin=subprocess.DEVNULL) == b"alive\n"


@slow
def test_a_killed_simulate_takes_its_shell_along(env):
    with Terminal("sh", "-c", '"$@"; sleep 600', "sh", *SIMULATE, env=env) as terminal:
        terminal.see("gammafs demo:")
        terminal.type("kill -9 $PPID\n")
        Board.wait_until(lambda: not processes_with(f"GAMMAFS_MOUNT={env['TMPDIR']}"))
        assert terminal.process.poll() is None


def kill_by_name(run, folder):
    """As `pkill -9 gammafs` would, but only among this run's processes."""
    os.kill(run.pid, signal.SIGSTOP)  # Its death must not start the clearing up within the search.
    for pid, argv in processes_with(folder).items():
        if b"gammafs" in argv and pid != run.pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
    run.kill()


KILLS = [
    lambda run, folder: run.kill(),
    lambda run, folder: os.killpg(run.pid, signal.SIGKILL),
    kill_by_name,
    lambda run, folder: run.terminate(),
    lambda run, folder: os.killpg(run.pid, signal.SIGINT),
]


@slow
def test_a_hundred_runs_that_are_killed_at_random_leave_nothing(env, scratch):
    """A kill is timed from the phase that its run has reached, so any machine meets them all."""

    def killed_run(seed):
        chance, folder = random.Random(seed), scratch / f"{seed:03}"
        folder.mkdir()
        script = 'touch "$GAMMAFS_MOUNT/../begun"; while gammafs simulate --reboot; do :; done'
        phase = chance.choice([".", "*/log", "*/log", "*/mnt", "*/mnt", "*/live/*", "*/begun"])
        with subprocess.Popen(
            [*SIMULATE, "--", "sh", "-c", script],
            env=env | {"TMPDIR": str(folder)},
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        ) as run:
            Board.wait_until(lambda: phase == "." or any(folder.glob(phase)), 60)
            time.sleep(chance.uniform(0, 0.5 if phase == "*/begun" else 0.15))
            KILLS[seed % len(KILLS)](run, folder)
        Board.wait_until(lambda: not still_running(folder), 60)
        left = os.listdir(folder)
        shutil.rmtree(folder)
        return left

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(killed_run, range(100))) == [[]] * 100
