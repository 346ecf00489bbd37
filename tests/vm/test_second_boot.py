"""The same disk after a power cut: nothing is installed or started by hand."""

import os
from pathlib import Path

from guest import (
    BUSES,
    CHIPS,
    GAMMAFS,
    LABELS,
    MOUNT,
    STORED_CODE,
    attached,
    hardware,
    plug,
    run,
    service,
    wait_until,
)


def test_the_service_started_early_in_boot():
    assert service("ActiveState") == "active"
    assert "basic.target" not in service("After").split()
    assert "display-manager.service" in service("Before").split()
    assert "ordering cycle" not in run("journalctl", "--boot").stdout


def test_the_stored_codes_are_on_the_chips():
    assert CHIPS["tv"].codes[5] != STORED_CODE
    for bus in reversed(BUSES):
        plug(*bus)
    wait_until(attached)
    assert {label: chip.codes[5] for label, chip in CHIPS.items()} == dict.fromkeys(
        LABELS, STORED_CODE
    )


def test_removal_leaves_the_outputs_and_the_stored_codes():
    before = hardware()
    run(GAMMAFS, "install", "--remove")
    assert service("LoadState") == "not-found"
    assert not os.path.ismount(MOUNT)
    assert list(Path("/usr/local/lib").rglob("*gammafs*")) == []
    assert Path("/var/lib/gammafs/upper.json").exists()
    assert hardware() == before
