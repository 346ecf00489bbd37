"""init/gammafs under busybox's shell. tests/arm boots it, with real buses."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from gammafs.testing import Daemon
from tests.helpers.support import REPO, spi


@pytest.fixture
def script(tmp_path):
    config = tmp_path / "board.toml"
    config.write_text(spi(("el5225", "a")))
    (tmp_path / "default").write_text(
        f"PROGRAM={Path(sys.executable).with_name('gammafs')} MOUNT={tmp_path}/mnt\n"
        # A start that sat its patience out would fail the test by its time limit.
        f"PIDFILE={tmp_path}/pid KEEPER={tmp_path}/keeper PATIENCE_S=1000\n"
        f"OPTIONS='--simulate --config {config} --runtime-dir {tmp_path}/live'\n"
    )
    text = (REPO / "init/gammafs").read_text().replace("/lib/lsb/", "/nonexistent/")
    text = text.replace("/etc/default/gammafs", str(tmp_path / "default"))
    (path := tmp_path / "script").write_text(text.replace("/bin/sh", "/bin/busybox sh", 1))
    path.chmod(0o755)

    def run(action):
        return subprocess.run([path, action], capture_output=True, text=True, timeout=40)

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


@pytest.mark.slow
def test_a_tree_that_another_program_unmounts_comes_back(script, tmp_path):
    script("start")
    (raw := tmp_path / "mnt/by-label/a/out_voltage0_raw").write_text("9")
    subprocess.run(["fusermount3", "-u", tmp_path / "mnt"], check=True)
    Daemon.wait_until(lambda: script("status").returncode == 0)
    assert raw.read_text() == "9\n"


def test_a_mistake_in_the_config_fails_the_start(script, tmp_path):
    (tmp_path / "board.toml").write_text("[[spi]]")
    done = script("start")
    assert done.returncode == 1
    assert "did not start" in done.stderr
    Daemon.wait_until(lambda: not [*tmp_path.glob("pid*"), *tmp_path.glob("keeper*")], 10)


def test_a_tree_that_cannot_be_mounted_fails_the_start_and_is_tried_again(script, tmp_path):
    (tmp_path / "mnt").touch()
    for _ in range(2):
        done = script("start")
        assert done.returncode == 1
        assert "did not start" in done.stderr
    (tmp_path / "mnt").unlink()
    Daemon.wait_until(lambda: script("status").returncode == 0)
    script("stop")
    Daemon.wait_until(lambda: not [*tmp_path.glob("pid*"), *tmp_path.glob("keeper*")], 10)


def test_a_restart_gets_past_a_daemon_that_does_not_end(script, tmp_path):
    script("start")
    (tmp_path / "mnt/by-label/a/out_voltage0_raw").write_text("9")
    os.kill(int((tmp_path / "pid").read_text()), signal.SIGSTOP)
    with open(tmp_path / "default", "a") as default:
        default.write("STOP_S=1\n")
    assert script("restart").returncode == 0
    assert (tmp_path / "mnt/by-label/a/out_voltage0_raw").read_text() == "9\n"


def test_the_shell_scripts_are_clean():
    files = [*REPO.glob("tools/*"), *REPO.glob("init/*"), *REPO.glob("tests/*/*"), REPO / ".ci/run"]
    starts = (b"#!/bin/sh", b"#!/bin/bash", b"#!/usr/bin/env bash")
    scripts = [file for file in files if file.is_file() and file.read_bytes().startswith(starts)]
    done = subprocess.run(["shellcheck", *scripts], capture_output=True, text=True)
    assert len(scripts) > 8
    assert done.stdout == ""
