"""A unit's tree over sshfs, with OpenSSH's SFTP server at the far end of a pipe."""

import contextlib
import errno
import importlib
import itertools
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from gammafs import BadInput, Bench, Failure, NotRestored, open_board
from gammafs.client import remote
from gammafs.client.remote import SSHFS_OPTIONS
from gammafs.client.tree import Refused, Tree, write
from gammafs.lab.meters.sim import Simulated
from tests.helpers import benches, threaded_sftp
from tests.helpers.boards_vcom import Calibrator
from tests.helpers.support import REPO, all_codes, gammafs, i2c
from tests.helpers.terminal import GAMMAFS

RIG = benches.LINE_RIGS[0]
SFTP_SERVER = "/usr/lib/openssh/sftp-server"


class Near:
    """The station's mount of a board."""

    def __init__(self, board, folder, options, server=SFTP_SERVER):
        self.board, self.mount, script = board, folder / "unit", folder / "ssh"
        self.mount.mkdir()
        script.write_text(f"#!/bin/sh\necho $$ > {folder}/server\nexec {server}\n")
        script.chmod(0o755)
        options = ",".join(filter(None, [f"ssh_command={script}", options]))
        subprocess.run(["sshfs", f"unit:{board.mount}", self.mount, "-o", options], check=True)
        self.server = int((folder / "server").read_text())

    def drop(self):
        """As the unit's sshd does with a session whose client is silent."""
        with contextlib.suppress(ProcessLookupError):
            os.kill(self.server, signal.SIGKILL)


@pytest.fixture
def mounted(tmp_path):
    mounts = []

    def mount(board, options=SSHFS_OPTIONS, server=SFTP_SERVER, folder=tmp_path):
        mounts.append(Near(board, folder, options, server))
        return mounts[-1]

    yield mount
    for near in mounts:
        near.drop()
        subprocess.run(["fusermount3", "-uzq", near.mount])


@pytest.fixture(scope="module")
def first(_module_board, tmp_path_factory):
    path = tmp_path_factory.mktemp("first") / "first.json"
    path.write_text(json.dumps(benches.first_unit(_module_board, RIG, 4, "va")))
    return path


@pytest.fixture
def unit(shared_board, first):
    shared_board.chip("cluster").swap()
    return benches.put_panel(shared_board, RIG, 4, "va", unit=2, settling_s=0)


def wait_until(condition):
    for _ in range(1000):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("it did not happen")


def test_a_unit_is_calibrated_stored_and_verified(shared_board, mounted, first, unit):
    near, argv = mounted(shared_board), ["cluster", "--like", first, "--meter", "sim"]
    said = gammafs("calibrate", *argv, "--store", "--serial", "SN7", board=near).stdout
    assert "stored and verified" in said
    assert "SERIAL=SN7" in shared_board.chip("cluster").read("eeprom_info")
    assert "the codes are the stored ones" in gammafs("verify", *argv, board=near).stdout


def test_the_manual_has_the_options_that_the_commands_print():
    assert SSHFS_OPTIONS in (REPO / "docs/station.md").read_text()


@pytest.mark.parametrize(
    ("left_out", "said"),
    [
        ("sshfs_sync", "a write that the unit refuses would seem to succeed"),
        ("direct_io", "values would be read cut short"),
        ("follow_symlinks", "the links to its chips cannot be followed"),
        (SSHFS_OPTIONS, "the links to its chips cannot be followed"),
    ],
    ids=lambda text: text[:16],
)
def test_with_the_wrong_options_nothing_moves(shared_board, mounted, first, unit, left_out, said):
    options = [option for option in SSHFS_OPTIONS.split(",") if option not in left_out.split(",")]
    near, chip = mounted(shared_board, ",".join(options)), shared_board.chip("cluster")
    before = chip.moves, chip.read("stores"), shared_board.read("last_error")
    for argv in (
        ["calibrate", "cluster", "--like", first, "--meter", "sim", "--store"],
        ["set", "cluster", "OUT1=5"],
        ["store", "cluster"],
    ):
        done = gammafs(*argv, board=near, status=2)
        assert f"{said}; unmount it, and give sshfs -o {SSHFS_OPTIONS}" in done.stdout + done.stderr
    assert (chip.moves, chip.read("stores"), shared_board.read("last_error")) == before


@pytest.mark.parametrize("connections", [2, 5])
def test_a_mount_with_several_connections_is_refused(shared_board, mounted, connections):
    near = mounted(shared_board, f"{SSHFS_OPTIONS},max_conns={connections}")
    before = all_codes(shared_board)

    def said():
        return gammafs("set", "cluster", "OUT1=5", board=near, status=2).stderr

    assert "mount it without max_conns" in said()
    # Other programs' open files steer sshfs's choice of a connection.
    with open(near.mount / "version") as earlier, open(near.mount / "status"):
        assert "max_conns" in said()
        earlier.close()
        assert "max_conns" in said()
    assert all_codes(shared_board) == before


@pytest.mark.parametrize(
    ("answers", "is_refused"),
    [
        (["EPERM: process 7", "none"], True),
        (["EPERM: process 7", "EPERM: process 8"], True),
        (["EPERM: process 7", "EINVAL: another program on this mount was refused"], False),
    ],
)
def test_what_the_answers_to_the_trials_show(shared_board, monkeypatch, answers, is_refused):
    texts = itertools.cycle(answers)
    monkeypatch.setattr(Path, "read_text", lambda _: f"{next(texts)}\n")
    monkeypatch.setattr(Path, "is_symlink", lambda _: False)
    with pytest.raises(BadInput, match="max_conns") if is_refused else contextlib.nullcontext():
        remote.Connection(shared_board.mount, 0, 0).check_options()


def test_a_server_with_several_threads_gives_each_reason(shared_board, mounted):
    near = mounted(shared_board, server=f"{sys.executable} -SP {threaded_sftp.__file__}")
    chip, raw = Tree(near.mount).device("cluster"), "out_voltage0_raw"
    for number in range(5):
        for _ in range(number):
            with pytest.raises(OSError, match="Input/output"):
                write(chip.path / raw, "unread")
        with pytest.raises(Refused, match=f"'x{number}' is not a whole number"):
            chip.write(raw, f"x{number}")


NOBODY = 65534


@contextlib.contextmanager
def as_nobody():
    os.setresgid(NOBODY, NOBODY, 0)
    os.setresuid(NOBODY, NOBODY, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)
        os.setresgid(0, 0, 0)


@pytest.fixture
def open_folder():
    """A folder that every user may enter and write."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        yield Path(folder)


@pytest.mark.root
@pytest.mark.parametrize("sharing", ["", ",allow_other"])
def test_a_users_run_on_roots_mount(shared_board, open_folder, mounted, first, unit, sharing):
    near, meter = (
        mounted(shared_board, SSHFS_OPTIONS + sharing, folder=open_folder),
        Simulated(unit),
    )
    bench = Bench(open_board(near.mount), meter, meter, settle_s=0)
    like, before = json.loads(first.read_text()), shared_board.chip("cluster").moves
    importlib.import_module("gammafs.api.runs.calibrate")  # Only root may be able to read it.
    with as_nobody():
        with pytest.raises(Failure, match="another user mounted it"):
            bench.calibrate("cluster", like=like)
        with contextlib.nullcontext() if sharing else pytest.raises(Failure, match="another user"):
            Tree(near.mount)
    assert shared_board.chip("cluster").moves == before


@pytest.mark.root
def test_roots_run_on_a_users_mount(open_folder, mounted, first):
    # FUSE takes the real user for the mount's. The effective one may open /dev/fuse anywhere.
    os.setresuid(NOBODY, 0, 0)
    try:
        near = mounted(SimpleNamespace(mount="/"), folder=open_folder)
    finally:
        os.setresuid(0, 0, 0)
    for argv in (["list"], ["calibrate", "cluster", "--like", first, "--meter", "sim"]):
        done = gammafs(*argv, board=near, status=1)
        assert "another user mounted it; run this as that user" in done.stdout + done.stderr


@pytest.mark.parametrize("user", [0, NOBODY])
def test_root_and_a_mounts_owner_may_run_on_it(tmp_path, monkeypatch, user):
    monkeypatch.setattr(os, "geteuid", lambda: user)
    with remote.Connection(tmp_path, 0, owner=NOBODY).watched(60):
        pass


def test_an_owner_whom_the_unit_keeps_out_is_not_told_of_another_user(tmp_path):
    failure = remote.Connection(tmp_path, 0, os.geteuid()).unreachable(OSError(errno.EACCES, "No"))
    assert "another user" not in str(failure)


def test_a_mount_that_is_only_read_needs_no_trial(shared_board, mounted):
    near = mounted(shared_board, "ro,follow_symlinks")
    assert "OUT14" in gammafs("show", "cluster", board=near).stdout


def test_an_older_daemon_is_named(tmp_path, mounted):
    (tmp_path / "old/by-label").mkdir(parents=True)
    near = mounted(SimpleNamespace(mount=tmp_path / "old"))
    assert (
        "needs gammafs 0.4.0 or later on the unit" in gammafs("list", board=near, status=1).stderr
    )


@pytest.mark.gammafs(i2c(("cluster", "refin = 14.75\nlimits = { VCOM = [7, 7.5] }")))
def test_refusals_are_those_of_the_unit_itself(board, mounted):
    near = mounted(board)

    def refusals(mount):
        chip, found = Tree(mount).device("cluster"), []
        assert chip.store_if([1] * 14 + [512], {}) is False
        board.chip("cluster").write("powerdown", 1)
        for name, value in ("out_voltage14_raw", 5), ("eeprom_recall", 1), ("no_such", 1):
            with pytest.raises(Failure) as caught:
                chip.write(name, value)
            found.append((type(caught.value), str(caught.value)))
        board.chip("cluster").write("powerdown", 0)
        return found

    found = refusals(near.mount)
    assert found == refusals(board.mount)
    assert [kind for kind, _ in found] == [Refused, Failure, Refused]
    assert "powered down" in found[1][1]


def test_claims_hold_both_ways(shared_board, mounted, first, unit):
    near, argv = mounted(shared_board), ["cluster", "--like", first, "--meter", "sim", "--json"]
    with open_board(shared_board.mount).claim("cluster", name="a script"):
        record = json.loads(gammafs("calibrate", *argv, board=near, status=1).stdout)
    assert "cluster is claimed by a script" in record["error"]
    assert (record["fault"], record["proved"]) == ("bench", True)
    with open_board(near.mount).claim("cluster", name="a script"):
        assert f"a script on {os.uname().nodename}, process" in shared_board.read("claims")


def run_until(near, first, unit, event, vcom=None, **options):
    """`event` comes at the fourth reading, when the unit has the first one's codes."""
    meter = Simulated(unit)
    meter.flicker = lambda: (unit.readings == 3 and event(), unit.flicker())[1]
    bench = Bench(open_board(near.mount), meter, meter, settle_s=0, **options)
    return bench.calibrate("cluster", like=first, vcom=vcom, store=True)


def test_a_session_that_is_dropped_leaves_the_starting_codes(shared_board, mounted, first, unit):
    near, before = mounted(shared_board), all_codes(shared_board)
    with pytest.raises(NotRestored, match=r"^the connection to the unit is lost; NOT RESTORED: "):
        run_until(near, first, unit, near.drop)
    assert (shared_board.read("claims"), all_codes(shared_board)) == ("none", before)


def test_a_calibrator_that_is_lost_with_the_unit_is_named(
    shared_board, mounted, first, unit, tmp_path
):
    near, part = mounted(shared_board), Calibrator(tmp_path / "volts", 7.5)
    like = json.loads(first.read_text()) | {"vcom_by": "command", "vcom_step_volts": part.step}

    def drop():
        near.drop()
        part.set = part.get = lambda *_: 1 / 0

    with pytest.raises(NotRestored, match=r"is lost; NOT RESTORED: set .* to 64 yourself.*daemon"):
        run_until(near, like, unit, drop, part)


@pytest.mark.root
def test_a_silent_unit_does_not_hang_the_station(
    shared_board, mounted, first, unit, tmp_path, monkeypatch
):
    """No ssh is there to give up, so the station must."""
    near, before = mounted(shared_board), all_codes(shared_board)
    (connections := tmp_path / "connections").mkdir()
    monkeypatch.setattr(remote, "_CONNECTIONS", connections)
    subprocess.run(["mount", "-t", "fusectl", "none", connections], check=True)
    # If the station does hang, this frees it, and the test fails below.
    rescue = subprocess.Popen(["sh", "-c", f"sleep 60; kill -9 {near.server}"], process_group=0)
    try:
        with pytest.raises(NotRestored, match="once its SSH server has dropped the session"):
            run_until(near, first, unit, lambda: os.kill(near.server, signal.SIGSTOP), timeout_s=2)
        assert rescue.poll() is None
    finally:
        os.killpg(rescue.pid, signal.SIGKILL)
        rescue.wait()
        subprocess.run(["umount", connections], check=True)
    assert all_codes(shared_board) != before
    near.drop()
    wait_until(lambda: all_codes(shared_board) == before)


def test_a_run_goes_on_after_the_units_daemon_restarts(board, mounted, first):
    unit, near = benches.put_panel(board, RIG, 4, "va", unit=2, settling_s=0), mounted(board)

    def restart():
        board.restart()
        Tree(near.mount)  # Its trial must not be taken for the next refusal.

    assert run_until(near, first, unit, restart)["stored"]


def test_a_unit_whose_daemon_is_down_is_not_said_to_be_lost(board, mounted):
    chip = Tree((near := mounted(board)).mount).device("cluster")
    board.stop(signal.SIGKILL)
    with pytest.raises(Failure, match="see whether its daemon is running"):
        chip.codes()
    said = gammafs("list", board=near, status=1).stderr
    assert "mount the unit's /run/gammafs there" in said
    assert "connection" not in said


def test_a_station_that_is_killed_leaves_the_starting_codes(
    shared_board, mounted, first, unit, tmp_path
):
    near, before = mounted(shared_board), all_codes(shared_board)
    meter = f"command:sh -c 'touch {tmp_path}/reading; exec sleep 3'"
    argv = ["calibrate", "cluster", "--like", first, "--meter", meter, "--show", "command:true"]
    with subprocess.Popen([*GAMMAFS, *argv, "--mount", near.mount]) as process:
        wait_until(Path(tmp_path, "reading").exists)
        assert all_codes(shared_board) != before
        process.kill()
    wait_until(lambda: all_codes(shared_board) == before)
