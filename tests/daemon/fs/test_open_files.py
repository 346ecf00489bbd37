"""What the daemon keeps for a folder or a file that any user may hold open."""

import contextlib
import errno
import gc
import os
import tracemalloc
from types import SimpleNamespace

import pyfuse3
import pytest
import trio

from gammafs.daemon.fs.operations import Operations
from gammafs.daemon.fs.private_reads.operations import PrivateOperations
from gammafs.daemon.fs.private_reads.pages import Pages
from gammafs.daemon.fs.tree import Attribute, Folder
from gammafs.errors import Fault
from tests.helpers.support import spi

CLIENT = SimpleNamespace(pid=1, uid=0)
OPENS = 50
LONG = 20_000


async def bytes_kept_by(hold_open):
    await hold_open()
    tracemalloc.start()
    try:
        for _ in range(OPENS):
            await hold_open()
        gc.collect(1)
        return tracemalloc.get_traced_memory()[0] / OPENS
    finally:
        tracemalloc.stop()


def test_an_open_folder_has_no_listing_of_its_own(monkeypatch):
    monkeypatch.setattr(pyfuse3, "readdir_reply", lambda *_: False)
    operations = Operations(Folder(lambda: {f"file{n}": Attribute("") for n in range(300)}))

    async def hold_open():
        await operations.readdir(await operations.opendir(pyfuse3.ROOT_INODE, CLIENT), 0, None)

    assert trio.run(bytes_kept_by, hold_open) < 400


def long_value():
    return "x" * LONG


def failing_bus():
    _transfer = long_value()
    raise Fault(errno.EIO, "the bus failed")


@pytest.mark.parametrize("show", [long_value, failing_bus])
def test_an_open_file_has_no_value_of_its_own(show, reads, monkeypatch):
    monkeypatch.setattr(Attribute, "expire", lambda _: None)
    file, chosen = Attribute(show, peek=long_value), trio.Event()
    chosen.set()
    choice = SimpleNamespace(private=reads == "private", chosen=chosen)
    operations = PrivateOperations(Folder(lambda: {"file": file}), None, choice, Pages("", None))

    async def hold_open():
        for _ in range(2):  # The kernel's second try, after ESTALE.
            inode = (await operations.lookup(pyfuse3.ROOT_INODE, b"file", CLIENT)).st_ino
            with contextlib.suppress(pyfuse3.FUSEError):
                handle = (await operations.open(inode, os.O_RDONLY, CLIENT)).fh
                break
        await operations.getattr(inode, CLIENT)
        if show is long_value:
            assert await operations.read(handle, 0, 1) == b"x"

    assert trio.run(bytes_kept_by, hold_open) < LONG / 10


# More labels than one answer to the kernel has room for, which is 32 KiB at most.
CHAINS = {f"bus{b}": [f"chip{b}-{c}" for c in range(8)] for b in range(32)}


@pytest.mark.slow
@pytest.mark.gammafs(
    "".join(spi(*(("el5225", c) for c in chips), name=bus) for bus, chips in CHAINS.items())
)
def test_a_listing_is_whole_while_chips_come_and_go(board):
    def plug(bus, present):
        board.bus(bus).plug(present)
        board.wait_until(lambda: (board.state(CHAINS[bus][-1]) == "attached") == present)

    plug("bus1", False)
    with os.scandir(board.mount / "by-label") as listing:
        names = [next(listing).name]
        plug("bus0", False)
        plug("bus0", True)
        plug("bus1", True)
        plug("bus31", False)
        assert os.listdir(board.mount / "by-label")[:16] == CHAINS["bus0"] + CHAINS["bus1"]
        names += [entry.name for entry in listing]
    assert len(names) == len(set(names))
    assert set(names) >= {label for n in range(2, 31) for label in CHAINS[f"bus{n}"]}
    assert not set(names) & set(CHAINS["bus31"])


def test_a_folder_that_is_read_again_shows_what_has_changed(shared_board):
    bus, folder = shared_board.chip("tv").bus, os.open(shared_board.mount / "by-label", os.O_RDONLY)
    try:
        bus.plug(False)
        shared_board.wait_until(lambda: shared_board.state("tv") == "waiting")
        assert "tv" not in os.listdir(folder)
        bus.plug()
        shared_board.wait_until(lambda: shared_board.state("tv") == "attached")
        assert "tv" in os.listdir(folder)
    finally:
        os.close(folder)
