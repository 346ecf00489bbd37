"""Where the daemon's share of one SPI write goes. bench.py runs this, with the kernel shim loaded.

Each layer is called in a loop inside the daemon's own objects, without FUSE, on one CPU.
"""

import inspect
import itertools
import os
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pyfuse3
import trio

from gammafs.board import config
from gammafs.daemon.bus.linux import LinuxBackend
from gammafs.daemon.drivers.bus import Counters, Host
from gammafs.daemon.drivers.chain import Chain
from gammafs.daemon.fs.operations import Operations
from gammafs.daemon.fs.tree import Folder
from gammafs.daemon.iio.device import device_files
from gammafs.daemon.state.live import LiveState
from gammafs.daemon.state.stored import StoredCodes

CALLS = 5000


async def cost_us(call):
    runs, awaited = [], inspect.isawaitable(first := call())
    if awaited:
        await first
    for _ in range(7):
        start = time.perf_counter()
        for _ in range(CALLS):
            await call() if awaited else call()
        runs.append((time.perf_counter() - start) / CALLS * 1e6)
    return min(runs)


async def main(board):
    (spec,) = config.load(board)
    host = Host(LinuxBackend(), LiveState(board.parent, bytes(16)), StoredCodes(board.parent))
    chain = Chain(host, spec, spec.device, Counters(), lambda: None)
    await chain.configure(spec)
    chip, codes = chain.members[0], itertools.cycle([b"511\n", b"512\n"])
    files = Operations(Folder(lambda: device_files(chip)))
    client = SimpleNamespace(uid=0, pid=os.getpid())
    entry = await files.lookup(pyfuse3.ROOT_INODE, b"out_voltage3_raw", client)
    handle = (await files.open(entry.st_ino, os.O_WRONLY, client)).fh
    whole = await cost_us(lambda: files.write(handle, 0, next(codes)))
    parts = {
        "hand-off to the bus's thread and back": lambda: chain.lane.call(int),
        "recording live state": lambda: chip.record.save((*chip.settings, *chip.codes)),
        "the SPI port": lambda: chain.port.transfer(bytes(4), 4, spec.speed_hz, False),
    }
    costs = {name: await cost_us(call) for name, call in parts.items()}
    costs["parsing, checks, framing and notifying"] = whole - sum(costs.values())
    for name, cost in costs.items():
        print(f"{name}\t{cost:.1f}")


os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
trio.run(main, Path(sys.argv[1]))
