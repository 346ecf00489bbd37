"""Helpers for the tests that run inside the virtual machine."""

import subprocess
import time
from pathlib import Path

import bridge

GAMMAFS = "/opt/gammafs/bin/gammafs"
MOUNT = Path("/run/gammafs")
BUSES = [("spi", 0), ("spi", 1), ("i2c", 0), ("i2c", 1)]
CHIPS = bridge.models().chips
# Each model's label in the tree. The kernel gives two of them none, so they get default labels.
LABELS = {
    "upper": "upper",
    "lower": "lower",
    "monitor": "el5225-spi-bf1c2350-0",
    "tv": "tv",
    "cluster": "isl76534-i2c-32e4baa1-74",
    "mirror": "mirror",
}
# What the first boot stores in channel 5 of every chip.
STORED_CODE = 321


def run(*argv, check=True):
    done = subprocess.run(argv, capture_output=True, text=True, timeout=300)
    assert not (check and done.returncode), done.stdout + done.stderr
    return done


def wait_until(condition, timeout_s=120, gap_s=0.2):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(gap_s)


def path(chip, name=""):
    return MOUNT / "by-label" / LABELS[chip] / name


def read(chip, name):
    return path(chip, name).read_text().strip()


def write(chip, name, value):
    path(chip, name).write_text(f"{value}\n")


def status():
    try:
        return (MOUNT / "status").read_text()
    except OSError:
        return ""


def attached(count=None):
    return status().count(" attached: ") == (count or len(LABELS))


def service(field):
    return run("systemctl", "show", "--value", "-p", field, "gammafs").stdout.strip()


def plug(kind, unit, action="bind"):
    Path("/sys/module/fakeboard/parameters/plugged").write_text("1")
    Path(f"/sys/bus/platform/drivers/fakeboard-{kind}/{action}").write_text(
        f"fakeboard-{kind}.{unit}"
    )


def hardware():
    """Everything about the chips that a panel could notice."""
    return {
        label: (chip.codes, chip.silicon.moves, bytes(chip.silicon.pins), chip.outputs_on)
        for label, chip in CHIPS.items()
    }
