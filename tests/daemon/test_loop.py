"""Nothing that a client or a file does may stop the daemon's event loop."""

import contextlib
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
import trio

from gammafs.board.config import load
from gammafs.board.discovery import Placement
from gammafs.daemon.attachment import Attachment
from gammafs.daemon.drivers.bus import Host
from gammafs.daemon.sim.board import SimBoard
from gammafs.daemon.state.live import LiveState
from gammafs.daemon.state.stored import StoredCodes
from gammafs.testing import Daemon
from tests.helpers.support import gammafs, i2c, refused, spi


def kill_a_client_in_mid_request(mount):
    started, tell = os.pipe()
    if (client := os.fork()) == 0:
        try:
            os.statvfs(mount)
            os.write(tell, b".")
            while True:
                os.statvfs(mount)
        finally:
            os._exit(1)
    os.read(started, 1)
    os.kill(client, signal.SIGKILL)
    os.waitpid(client, 0)
    os.close(started)
    os.close(tell)


@pytest.mark.parametrize("kills", [60, pytest.param(1000, marks=pytest.mark.slow)])
def test_refreshes_and_the_watchdog_go_on_through_killed_clients(tmp_path, kills):
    config = spi(("el5225", "a"), keys="refresh_s = 0.01")
    with Daemon(tmp_path, config, ["--simulate"], {"WATCHDOG_USEC": "6000"}) as daemon:
        memory = daemon.runtime_dir / "sim/a.el5225"
        for count in range(kills):
            kill_a_client_in_mid_request(daemon.mount)
            # From here on the mount is left alone, since any request would free a blocked daemon.
            daemon.forget_notices()
            for _ in range(2):
                daemon.wait_for_notice("WATCHDOG=1")
            if count % 20 == 0:
                with open(memory, "r+b", 0) as chip:
                    os.pwrite(chip.fileno(), b"\x07\x00", 2)  # OUTA
                daemon.wait_until(lambda: memory.read_bytes()[2:4] == b"\x00\x02")


@pytest.mark.parametrize("make", [os.mkfifo, lambda path: path.symlink_to("/dev/zero"), os.mkdir])
def test_what_is_no_file_in_the_config_folder_is_refused(gammafs_factory, tmp_path, make):
    (tmp_path / "a.toml").write_text(spi(("el5225", "a")))
    board = gammafs_factory(tmp_path)
    make(tmp_path / "z.toml")
    board.reload()
    assert "z.toml: not a regular file" in board.read("status")
    assert "z.toml: not a regular file" in gammafs("check", tmp_path, status=2, timeout=60).stderr


def test_a_config_that_never_answers_holds_up_nothing(gammafs_factory):
    board = gammafs_factory(spi(("el5225", "a")))
    board.config.unlink()
    os.mkfifo(board.config)
    board.process.send_signal(signal.SIGHUP)
    board.wait_for_notice("RELOADING=1")
    board.chip("a").write("out_voltage0_raw", 9)
    board.wait_until(lambda: "did not answer" in board.read("status"))
    assert board.stop() == 0


@pytest.mark.gammafs(spi(("el5225", "a"), ("el5225", "b")))
@pytest.mark.parametrize("name", ["live/a.batch", "state/a.json"])
def test_a_fifo_among_the_daemons_own_files(board, name):
    board.stop()
    (board.folder / name).parent.mkdir(exist_ok=True)
    os.mkfifo(board.folder / name)
    board.start()
    board.write("chains/bus/gamma_table", "9 " * 20)
    board.chip("a").write("eeprom_store", 1)
    board.reboot()
    assert board.chip("a").codes == [9] * 10


@contextlib.contextmanager
def stopped(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def test_a_node_on_a_hung_filesystem(board, tmp_path):
    """A stopped daemon's mount stands in for it."""
    with Daemon(tmp_path, "", ["--no-discovery"]) as daemon, stopped(board.process):
        daemon.reload(spi(("el5225", "a"), device=board.mount / "node"))
        assert "did not answer" in daemon.read("status")


def test_a_removed_node_is_closed_although_the_search_for_buses_hangs(board, kernel):
    """The kernel removes an I2C adapter only once it is closed, and locks sysfs until then."""
    node, link = kernel.node(), kernel.folder / "link"
    config = spi(("el5225", "a"), device=node) + spi(("el5225", "b"), name="far", device=link / "n")
    with kernel.serve(config) as daemon, stopped(board.process):
        files = Path(f"/proc/{daemon.process.pid}/fd")
        link.symlink_to(board.mount)
        node.unlink()
        daemon.wait_until(lambda: daemon.state("a") == "waiting")
        daemon.wait_until(
            lambda: not any(str(node) in os.path.realpath(f) for f in files.iterdir())
        )


@pytest.mark.parametrize("config", [spi(("el5225", "a")), i2c(("a", ""))])
@pytest.mark.slow
def test_a_runtime_folder_that_hangs(tmp_path, shim, config):
    (hang := tmp_path / "hang").touch()
    env = {"LD_PRELOAD": str(shim), "SHIM_DISK": str(hang)}
    raw, chip = "by-label/a/out_voltage0_raw", "sim/a/codes"
    with Daemon(tmp_path, config, ["--simulate"], env) as daemon, ThreadPoolExecutor() as pool:
        daemon.write(raw, 8)
        hang.write_text("now")
        write = pool.submit(daemon.write, raw, 9)
        while not write.done():
            assert daemon.read("status")
            time.sleep(0.05)
        with refused("ETIMEDOUT"):
            write.result()
        hang.write_text("")
        daemon.wait_until(lambda: daemon.state("a") == "attached")
        daemon.restart()
        assert daemon.read(chip).split()[0] == daemon.read(raw) == "8"


def test_a_log_that_nobody_reads(tmp_path):
    os.mkfifo(tmp_path / "log")
    log = os.open(tmp_path / "log", os.O_RDWR | os.O_NONBLOCK)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(log, bytes(4096))
    with Daemon(tmp_path, None, ["--simulate"]) as daemon:
        with refused("EINVAL"):
            daemon.write("by-label/upper/out_voltage0_raw", "x")
        assert daemon.state("upper") == "attached"
    os.close(log)


def test_a_node_that_is_made_anew_gets_no_codes_until_a_survey_says_whose_it_is(tmp_path):
    class Renumbering(SimBoard):
        nodes_made = 0

        def identify(self, bus, node):
            return self.nodes_made

    (tmp_path / "board.toml").write_text(spi(("el5225", "a")))
    (spec,) = load(tmp_path / "board.toml")
    placement, board = Placement(replace(spec, device=None, place="/spi"), "node"), Renumbering()
    board.wire([placement.spec])

    async def run():
        host = Host(board, LiveState(tmp_path, bytes(16)), StoredCodes(tmp_path))
        attachment = Attachment(host, placement, lambda: None)

        async def after(step):
            attachment.tried = trio.Event()
            step()
            await attachment.tried.wait()
            return attachment.state("a")[0]

        async with trio.open_nursery() as nursery:
            states = [await after(lambda: nursery.start_soon(attachment.run))]
            states.append(await after(attachment.doubt))
            board.nodes_made += 1
            states.append(await after(attachment.doubt))
            states.append(await after(lambda: attachment.update(placement)))
            attachment.stop()
        return states

    assert trio.run(run) == ["attached", "attached", "waiting", "attached"]
