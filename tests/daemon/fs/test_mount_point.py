"""A mount point that is not as expected must not leave the panel without its codes."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from gammafs.testing import Board
from tests.helpers.support import gammafs, refused, spi


def test_empty_folders_are_mounted_over(tmp_path):
    (tmp_path / "mnt/by-label/upper").mkdir(parents=True)
    with Board(tmp_path) as board:
        assert board.chip("upper").read("name") == "el5525"


@pytest.mark.parametrize("spoil", ["mnt", "mnt/folder/file"])
def test_the_chips_get_their_codes_when_the_tree_cannot_be_mounted(tmp_path, shim, spoil):
    (tmp_path / spoil).parent.mkdir(parents=True, exist_ok=True)
    for name in (spoil, "node"):
        (tmp_path / name).touch()
    chip = ("el5225", "a", f"initial = {[513] * 10}")
    (tmp_path / "b.toml").write_text(spi(chip, device=tmp_path / "node"))
    env = {**os.environ, "LD_PRELOAD": str(shim), "SHIM_LOG": str(tmp_path / "log")}
    argv = ["--config=b.toml", "--state-dir=state", "--runtime-dir=live", "--no-discovery"]
    (line,) = gammafs("serve", "mnt", *argv, status=1, env=env, cwd=tmp_path).stderr.splitlines()
    assert line.endswith("(1 of 1 chips were attached first)")
    assert ": 0E 01\n" in (tmp_path / "log").read_text()


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_the_first_close_does_not_fail_when_the_daemon_has_gone(board, how):
    held = os.open(board.mount / "by-label/upper/out_voltage0_raw", os.O_WRONLY)
    os.write(held, b"9")
    board.stop(how)
    assert os.close(held) is None


# It holds the mount point's lock as a daemon does, and waits for a page that only it can fill.
HANGING_DAEMON = """
import fcntl, os, stat, sys, pyfuse3, trio

class Hanging(pyfuse3.Operations):
    async def getattr(self, inode, ctx):
        entry = pyfuse3.EntryAttributes()
        entry.st_ino, entry.st_size, entry.attr_timeout = inode, 1, 0
        entry.st_mode = 0o755 | (stat.S_IFDIR if inode == 1 else stat.S_IFREG)
        return entry

    async def lookup(self, parent, name, ctx):
        return await self.getattr(2, ctx)

    async def open(self, inode, flags, ctx):
        return pyfuse3.FileInfo()

    async def read(self, fh, off, size):
        pyfuse3.invalidate_inode(2)

fcntl.flock(os.open(sys.argv[1], os.O_RDONLY), fcntl.LOCK_EX)
pyfuse3.init(Hanging(), sys.argv[1], {"subtype=gammafs"})
trio.run(pyfuse3.main)
"""


@pytest.mark.root
def test_a_new_daemon_gets_past_a_hung_one(tmp_path):
    board = Board(tmp_path)
    board.mount.mkdir()
    with subprocess.Popen([sys.executable, "-c", HANGING_DAEMON, board.mount]) as old:
        board.wait_until((board.mount / "file").exists)
        with subprocess.Popen(["cat", board.mount / "file"], stderr=subprocess.DEVNULL):
            board.wait_until(lambda: ") D " in Path(f"/proc/{old.pid}/stat").read_text())
            old.kill()
            with board:
                assert old.wait(20) == -signal.SIGKILL
                assert board.state("upper") == "attached"


AS_IF_NOT_ROOT = """
import sys
from gammafs.daemon.fs import mountpoint

def refuse(*_):
    raise PermissionError

mountpoint.libc.call = refuse
mountpoint.detach(sys.argv[1])
"""


@pytest.mark.root
def test_a_user_who_may_not_force_a_mount_off_aborts_its_connection(board):
    script = 'mount -t fusectl none /sys/fs/fuse/connections || true; exec "$@"'
    argv = [sys.executable, "-c", AS_IF_NOT_ROOT, board.mount]
    subprocess.run(["unshare", "--mount", "sh", "-c", script, "sh", *argv], check=True)
    assert board.process.wait(20) == 1
    with refused("ENOTCONN"):
        os.statvfs(board.mount)


@pytest.mark.root
def test_a_container_keeps_the_tree_across_restarts(tmp_path):
    """As docs/deployment.md says: share the folder above the mount, with rslave."""
    script = """
        mkdir host inside; mount --bind host host; mount --make-shared host
        serve() {
            "$0" -m gammafs serve host/tree --simulate & daemon=$!
            until [ -e host/tree/status ]; do kill -0 $daemon; sleep 0.05; done
        }
        serve; mount --rbind host inside; mount --make-rslave inside
        kill $daemon; wait $daemon
        serve; cat inside/tree/by-label/upper/name; kill $daemon; wait $daemon
    """
    argv = ["unshare", "--mount", "sh", "-ec", script, sys.executable]
    assert subprocess.check_output(argv, cwd=tmp_path, text=True) == "el5525\n"
