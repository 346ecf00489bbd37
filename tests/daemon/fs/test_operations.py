"""What no client can provoke on a healthy daemon: a bug in a handler, and a flood of errors."""

import errno
import logging
import os
from types import SimpleNamespace

import pyfuse3
import pytest
import trio

from gammafs.daemon.fs.operations import Operations
from gammafs.daemon.fs.tree import Attribute, Folder
from gammafs.daemon.log import BURST, INTERVAL_S, RateLimit


def test_an_exception_in_a_handler_becomes_eio():
    async def main():
        bug = Attribute(lambda: 1 / 0, lambda _: [][0], peek=lambda: "")
        operations = Operations(Folder(lambda: {"bug": bug}))
        client = SimpleNamespace(pid=1, uid=0)
        entry = await operations.lookup(pyfuse3.ROOT_INODE, b"bug", client)
        handle = (await operations.open(entry.st_ino, os.O_RDWR, client)).fh
        calls = [
            operations.read(handle, 0, 10),
            operations.write(handle, 0, b"1"),
            operations.getattr(999_999, None),
        ]
        for call in calls:
            with pytest.raises(pyfuse3.FUSEError) as caught:
                await call
            assert caught.value.errno == errno.EIO

    trio.run(main)


def test_a_change_that_the_kernel_may_have_missed_is_told_again_at_open(monkeypatch):
    """The kernel cannot be told while it is still making the inode from a lookup's answer."""

    async def main():
        file = Attribute(lambda: "7", peek=lambda: "7")
        operations = Operations(Folder(lambda: {"file": file}))
        client = SimpleNamespace(pid=1, uid=0)
        for changes, told in ((0, 0), (1, 1)):
            await operations.lookup(pyfuse3.ROOT_INODE, b"file", client)
            for _ in range(changes):
                file.notify()
            expired.clear()
            await operations.open(file.inode, os.O_RDONLY, client)
            assert len(expired) == told

    expired = []
    monkeypatch.setattr(Attribute, "expire", lambda node: expired.append(node))
    trio.run(main)


def test_the_log_is_limited_and_says_what_it_dropped():
    now = [0.0]
    limit = RateLimit(lambda: now[0])
    records = [
        logging.makeLogRecord({"msg": "a\nb", "levelno": logging.WARNING}) for _ in range(BURST + 6)
    ]
    assert sum(map(limit.filter, records[:-1])) == BURST
    now[0] += INTERVAL_S
    assert limit.filter(records[-1])
    assert records[-1].getMessage() == r"a\nb (5 earlier messages dropped)"
