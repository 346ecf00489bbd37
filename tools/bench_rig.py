"""Starts the servers that bench.py compares, and makes their clients."""

import contextlib
import itertools
import os
import re
import subprocess
import sys
import time
from pathlib import Path

from gammafs.board.config import BUILTIN_BOARD
from gammafs.fs import mountpoint

TOOLS = Path(__file__).parent


class Rig:
    def __init__(self, folder):
        self.folder = folder
        self.names = (folder / f"{number}" for number in itertools.count())
        shim = folder / "shim.so"
        source = TOOLS.parent / "tests/kernel_shim.c"
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-o", shim, source, "-ldl"], check=True)
        self.env = {**os.environ, "LD_PRELOAD": str(shim)}

    def node(self):
        node = self.folder / "dev" / next(self.names).name
        node.parent.mkdir(exist_ok=True)
        node.touch()
        return node

    def builtin_board(self):
        lines = itertools.count()
        board = re.sub(r'"/dev/.*"', lambda _: f'"{self.node()}"', BUILTIN_BOARD.read_text())
        gpio = '_gpio = {{ chip = "/dev/zero", line = {} }}'
        return re.sub(r"_gpio = .*", lambda _: gpio.format(next(lines)), board)

    def chains(self, lengths):
        """A board of EL5525s. Each chain's nearest chip is labelled by the chain's number."""
        return "".join(
            f'[[spi]]\ndevice = "{self.node()}"\n[[spi.chip]]\npart = "el5525"\nlabel = "c{n}"\n'
            + '[[spi.chip]]\npart = "el5525"\n' * (length - 1)
            for n, length in enumerate(lengths)
        )

    @contextlib.contextmanager
    def serve(self, board=None, env=None):
        """The daemon on `board`, or else the baseline. Yields its mount, ID and start-up time."""
        mount = next(self.names)
        mount.mkdir()
        argv = [sys.executable, TOOLS / "baseline_fs.py", mount]
        if board:
            config = mount.with_suffix(".toml")
            config.write_text(board)
            # Without discovery, so that chips on this machine are left alone.
            argv = [sys.executable, "-m", "gammafs", "serve", mount, "--no-discovery"]
            argv += ["--config", config, "--state-dir", mount.with_suffix(".state")]
            argv += ["--runtime-dir", mount.with_suffix(".live")]
        start = self.started_s = time.perf_counter()
        process = subprocess.Popen(argv, env={**self.env, **(env or {})}, stderr=subprocess.PIPE)
        try:
            while not (mount / "status").exists():
                if process.poll() is not None:
                    sys.exit(process.stderr.read().decode())
                time.sleep(0.001)
            took_ms = 1000 * (time.perf_counter() - start)
            if board and "waiting" in (status := (mount / "status").read_text()):
                sys.exit(status)
            yield mount, process.pid, took_ms
        finally:
            process.kill()
            process.wait()
            with contextlib.suppress(OSError):
                mountpoint.detach(str(mount))


def writer(stack, path, values):
    descriptor, values = os.open(path, os.O_WRONLY), itertools.cycle(values)
    stack.callback(os.close, descriptor)
    return lambda: os.pwrite(descriptor, next(values), 0)


def echoer(path, values):
    path, values = str(path), itertools.cycle(values)

    def echo():
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        os.write(descriptor, next(values))
        os.close(descriptor)

    return echo
