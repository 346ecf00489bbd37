"""Runs the commands of docs/field.md."""

import os
import subprocess
import sys
from pathlib import Path

from tests.helpers.pages import blocks
from tests.helpers.support import REPO

GUIDE = blocks("field.md", "sh")


def block_with(words):
    (block,) = (block for block in GUIDE if words in block)
    return block


def run_in_shell(board, folder, script):
    """The daemon's log stands in for the journal. The virtual machine has the real one."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    env = {"GAMMAFS_MOUNT": str(board.mount), "GAMMAFS_DOCS": str(REPO / "docs")}
    env = {**os.environ, **env, "PATH": path, "TMPDIR": str(folder)}
    argv = ["bash", "-euc", f"journalctl() {{ cat {board.folder}/log; }}\n{script}"]
    done = subprocess.run(argv, env=env, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
