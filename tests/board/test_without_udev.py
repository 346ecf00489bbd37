"""A chip in the device tree where no udevd runs. tests/arm has the real kernel."""

import pytest

from gammafs.board import sysfs
from gammafs.board.discovery import survey


@pytest.fixture
def devices(tmp_path, monkeypatch):
    monkeypatch.setattr(sysfs, "SYS", tmp_path)
    made = {}
    for kind, path, part in [
        ("spi", "spi2/spi2.1", "el5525"),
        ("spi", "spi2/spi2.0", "mcp2515"),
        ("i2c", "i2c-3/3-0074", "isl76534"),
    ]:
        device = made[part] = tmp_path / "devices" / path
        device.mkdir(parents=True)
        (device / "modalias").write_text(f"{kind}:{part}\n")
        (tmp_path / f"bus/{kind}/devices").mkdir(parents=True, exist_ok=True)
        (tmp_path / f"bus/{kind}/devices" / device.name).symlink_to(device)
    for module in ("spidev", "i2c-dev"):
        (tmp_path / "class" / module).mkdir(parents=True)
    return made


def test_only_our_parts_are_given_to_spidev(devices, tmp_path):
    found = survey([], sysfs.without_nodes())
    assert [placement.node for placement in found.placements] == ["/dev/spidev2.1", "/dev/i2c-3"]
    assert len(sysfs.make_nodes()) == 2, "no kernel answers here"
    assert (devices["el5525"] / "driver_override").read_text() == "spidev"
    assert (tmp_path / "bus/spi/drivers_probe").read_text() == "spi2.1"
    assert not (devices["mcp2515"] / "driver_override").exists()


def test_nodes_are_found_without_libudev(devices, tmp_path):
    (tmp_path / "class/spidev/spidev2.1").mkdir()
    (tmp_path / "class/spidev/spidev2.1/device").symlink_to(devices["el5525"])
    (placement,) = survey([], sysfs.scan()).placements
    assert (placement.node, placement.spec.chips[0].part.name) == ("/dev/spidev2.1", "el5525")
