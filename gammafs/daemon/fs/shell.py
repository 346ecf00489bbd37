"""Touches the tree from a child. A thread that waits on its own process's mount can hang it."""

import contextlib
import subprocess

import trio


async def run_shell(script: str, path: str) -> None:
    """Run a shell script with `path` as its $0, and wait for it. Any failure is ignored."""
    with contextlib.suppress(OSError):
        argv = ["/bin/sh", "-c", script, path]
        await trio.run_process(argv, check=False, stderr=subprocess.DEVNULL, env={})
