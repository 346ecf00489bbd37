"""init/gammafs under busybox's shell. tests/arm boots it, with real buses."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from gammafs.testing import Daemon
from tests.support import REPO, spi


@pytest.fixture
def script(tmp_path):
    config = tmp_path / "board.toml"
    config.write_text(spi(("el5225", "a")))
    (tmp_path / "default").write_text(
        f"PROGRAM={Path(sys.executable).with_name('gammafs')} MOUNT={tmp_path}/mnt\n"
        f"PIDFILE={tmp_path}/pid KEEPER={tmp_path}/keeper\n"
        f"OPTIONS='--simulate --config {config} --runtime-dir {tmp_path}/live'\n"
    )
    text = (REPO / "init/gammafs").read_text().replace("/lib/lsb/", "/nonexistent/")
    text = text.replace("/etc/default/gammafs", str(tmp_path / "default"))
    (path := tmp_path / "script").write_text(text.replace("/bin/sh", "/bin/busybox sh", 1))
    path.chmod(0o755)

    def run(action):
        return subprocess.run([path, action], capture_output=True, text=True, timeout=120)

    yield run
    run("stop")


def test_start_crash_reload_and_stop(script, tmp_path):
    raw, pid = tmp_path / "mnt/by-label/a/out_voltage0_raw", tmp_path / "pid"
    assert (script("status").returncode, script("start").returncode) == (3, 0)
    raw.write_text("9")
    first = pid.read_text()
    assert (script("start").returncode, pid.read_text()) == (0, first)
    os.kill(int(first), signal.SIGKILL)
    Daemon.wait_until(lambda: script("status").returncode == 0)
    assert raw.read_text() == "9\n"
    assert (script("restart").returncode, raw.read_text()) == (0, "9\n")
    (tmp_path / "board.toml").write_text(spi(("el5225", "b")))
    script("reload")
    Daemon.wait_until(lambda: script("status").stdout.startswith("b el5225"))
    assert (script("stop").returncode, os.listdir(tmp_path / "mnt")) == (0, [])


def test_a_mistake_in_the_config_fails_the_start(script, tmp_path):
    (tmp_path / "board.toml").write_text("[[spi]]")
    done = script("start")
    assert (done.returncode, "did not start" in done.stderr) == (1, True)


def test_the_shell_scripts_are_clean():
    files = [*REPO.glob("tools/*"), *REPO.glob("init/*"), *REPO.glob("tests/*/*"), REPO / ".ci/run"]
    starts = (b"#!/bin/sh", b"#!/bin/bash", b"#!/usr/bin/env bash")
    scripts = [file for file in files if file.is_file() and file.read_bytes().startswith(starts)]
    done = subprocess.run(["shellcheck", *scripts], capture_output=True, text=True)
    assert (len(scripts) > 8, done.stdout) == (True, "")
