"""Starts the servers that bench.py compares, and makes their clients."""

import compileall
import contextlib
import itertools
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

from gammafs.board.config import BUILTIN_BOARD
from gammafs.daemon.fs import mountpoint

TOOLS = Path(__file__).parent
REPO = TOOLS.parents[1]


class Rig:
    def __init__(self, folder):
        self.folder = folder
        self.names = (folder / f"{number}" for number in itertools.count())
        shim = folder / "shim.so"
        source = REPO / "tests/helpers/kernel_shim.c"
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

    def check_out(self, commit):
        """A folder with that commit's package, compiled."""
        (source := next(self.names)).mkdir()
        archive = subprocess.check_output(["git", "archive", commit, "gammafs"], cwd=REPO)
        subprocess.run(["tar", "-x"], input=archive, cwd=source, check=True)
        compileall.compile_dir(source, quiet=1)
        return source

    def chains(self, lengths):
        """A board of EL5525s. Each chain's nearest chip is labelled by the chain's number."""
        return "".join(
            f'[[spi]]\ndevice = "{self.node()}"\n[[spi.chip]]\npart = "el5525"\nlabel = "c{n}"\n'
            + '[[spi.chip]]\npart = "el5525"\n' * (length - 1)
            for n, length in enumerate(lengths)
        )

    @contextlib.contextmanager
    def serve(self, board=None, env=None, source=REPO, reads=None):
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
            argv += ["--reads", reads] if reads else []
        start = self.started_s = time.perf_counter()
        # Python takes a package from the working folder first.
        env = {**self.env, **(env or {})}
        process = subprocess.Popen(argv, env=env, cwd=source, stderr=subprocess.PIPE)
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


def reader(path, flags=os.O_RDONLY):
    path = str(path)

    def read():
        descriptor = os.open(path, flags)
        os.read(descriptor, 4096)
        os.close(descriptor)

    return read


POLLER = """
import os, sys, time
file = os.open(sys.argv[1], os.O_RDONLY)
while True:
    os.pread(file, 4096, 0)
    time.sleep(0.01)
"""
# Each gets the path of the file to read.
READERS = {
    "eight idle readers": [["sh", "-c", 'while :; do sleep 0.3 <"$0"; done']] * 8,
    "three pollers": [[sys.executable, "-c", POLLER]] * 3,
    "a `busybox cat` loop": [["sh", "-c", 'while :; do busybox cat "$0"; done']],
}


@contextlib.contextmanager
def reading(commands, path):
    with contextlib.ExitStack() as stack:
        for argv in commands:
            # To /dev/null, busybox sends the file just as it does to a pipe.
            process = subprocess.Popen([*argv, path], stdout=subprocess.DEVNULL, process_group=0)
            stack.callback(process.wait)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)
        yield
