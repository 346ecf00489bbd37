"""The real ports, seen from the kernel's side of the system call."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.helpers.support import i2c, spi

SMBUS_I2C_BLOCK = "0x0c000000"


def line(number):
    return f'{{ chip = "/dev/zero", line = {number} }}'


def test_spi_mode_speed_and_framing(kernel):
    config = spi(
        ("el5525", "a"), ("el5225", "b"), device=kernel.node(), keys="speed_hz = 1_000_000"
    )
    with kernel.serve(config) as daemon:
        # Mode 0, MSB first; only the board's chip-select polarity is kept.
        assert [line for line in kernel.take() if "mode" in line][-1] == "spi mode 04"
        daemon.write("by-label/a/out_voltage17_raw", 31)
        frame = "spi frame speed=1000000 bits=8 cs_change="
        assert kernel.take() == ["spi message 1", f"{frame}0: 02 00 44 1F"]
        daemon.write("by-label/a/gamma_table", "1023" + " 31" * 17)
        lines = kernel.take()
        # A controller that ignores cs_change would latch only the last frame of a message.
        assert lines[::2] == ["spi message 1"] * 18
        assert (lines[1], lines[-1]) == (f"{frame}0: 02 00 03 FF", f"{frame}0: 02 00 44 1F")


@pytest.mark.parametrize(
    ("device_hz", "keys", "used_hz"),
    [
        (500_000, "", 500_000),
        (20_000_000, "", 5_000_000),
        (500_000, "speed_hz = 5_000_000", 5_000_000),
    ],
)
def test_the_default_speed_respects_the_devices_own(kernel, device_hz, keys, used_hz):
    config = spi(("el5225", "a"), device=kernel.node(), keys=keys)
    with kernel.serve(config, SHIM_MAX_HZ=str(device_hz)):
        speeds = {line.split()[2] for line in kernel.take() if "frame" in line}
    assert speeds == {f"speed={used_hz}"}


def test_the_longest_chain_fits_spidevs_buffer(kernel):
    chips = [("el5625", f"c{n}", "bandgap_trim = 1") for n in range(64)]
    with kernel.serve(spi(*chips, device=kernel.node())):
        lines = kernel.take()
    assert [line for line in lines if "message" in line] == ["spi message 1"] * 20
    assert lines[-1] == "spi frame speed=5000000 bits=8 cs_change=0:" + " 98 01" * 64


def test_loopback_reads_miso(kernel):
    with kernel.serve(spi(("el5225", "a"), device=kernel.node(), keys="loopback = true")) as daemon:
        daemon.write("by-label/a/out_voltage3_raw", 513)
        assert kernel.take()[-1].endswith("0E 01 0E 01")


def test_raw_i2c(kernel):
    with kernel.serve(i2c(("a", "address = 0x75"), device=kernel.node())) as daemon:
        assert kernel.take() == ["i2c raw 75 flags=0, then 75 flags=1 length=30: 01"] * 2
        daemon.write("by-label/a/out_voltage0_raw", 746)
        assert kernel.take() == [
            "i2c raw 75 flags=0: 01 02 EA",
            "i2c raw 75 flags=0, then 75 flags=1 length=2: 01",
        ]


def test_an_smbus_only_adapter(kernel):
    with kernel.serve(i2c(("a", ""), device=kernel.node()), SHIM_FUNCS=SMBUS_I2C_BLOCK) as daemon:
        assert kernel.take() == ["i2c block read 74 length=30: 01"] * 2
        daemon.write("by-label/a/out_voltage0_raw", 746)
        daemon.write("by-label/a/eeprom_store", 1)
        daemon.write("by-label/a/powerdown", 1)
        lines = kernel.take()
    assert lines[0] == "i2c block write 74: 01 02 EA"
    assert "i2c block write 74: 01 42 EA" + " 40 00" * 14 in lines
    assert "i2c block write 74: 00 08 00" in lines


@pytest.mark.parametrize("funcs", ["1", SMBUS_I2C_BLOCK])
@pytest.mark.parametrize("nack", ["ENXIO", "EREMOTEIO", "EIO", "ETIMEDOUT", "ECONNREFUSED"])
def test_a_recall_is_judged_by_the_chip_whatever_the_errno(kernel, funcs, nack):
    env = {"SHIM_FUNCS": funcs, "SHIM_NACK": str(getattr(errno, nack))}
    with kernel.serve(i2c(("a", ""), device=kernel.node()), **env) as daemon:
        daemon.write("by-label/a/out_voltage0_raw", 746)
        daemon.write("by-label/a/eeprom_recall", 1)
        assert any(line.endswith(": 00 06") for line in kernel.take())
        assert daemon.read("by-label/a/out_voltage0_raw") == "0"


@pytest.mark.parametrize(
    ("env", "why"),
    [
        ({"SHIM_FUNCS": "0x00600000"}, "neither raw I2C nor"),
        ({"SHIM_OWNED": "0x74"}, "driver owns"),
    ],
)
def test_an_unusable_adapter_or_address_is_left_alone(kernel, env, why):
    with kernel.serve(i2c(("a", ""), device=kernel.node()), **env) as daemon:
        assert why in daemon.read("status")
    assert kernel.take() == []


def test_gpio_lines_are_requested_with_their_values(kernel):
    config = spi(
        ("el5325a", "a", f"shdn_gpio = {line(1)}"),
        ("el5625", "b", f"reset_gpio = {line(2)}\nrd_wrbar_gpio = {line(repr('LINE3'))}"),
        device=kernel.node(),
        keys=f"supply_gpio = {line(4)}",
    ) + i2c(("c", f"wp_gpio = {line(5)}"), device=kernel.node("i2c"))

    def gpio():
        return [line.removeprefix("gpio ") for line in kernel.take() if "gpio" in line]

    with kernel.serve(config) as daemon:
        assert sorted(gpio()) == [
            "1 request output open-source value=0",
            "2 request output active-low value=0",
            "3 request output value=0",
            "4 request output value=1",
            "5 request output active-low value=1",
        ]
        daemon.write("by-label/b/reset", 1)
        daemon.write("by-label/c/out_voltage0_raw", 1)
        daemon.write("by-label/a/powerdown", 1)
        assert gpio() == ["2 value=1", "2 value=0", "5 value=0", "5 value=1", "1 value=1"]
        daemon.restart()
        assert "1 request output open-source value=1" in gpio()


def test_a_bus_that_cannot_be_opened_gets_one_line(kernel):
    config = (
        spi(("el5225", "a"), ("el5225", "b"), device=kernel.folder / "missing")
        + spi(("el5225", "c"), name="plain", device=kernel.node("plain"))
        + i2c(("d", ""), device=kernel.node("i2c"))
    )
    with kernel.serve(config, LD_PRELOAD="") as daemon:
        assert os.listdir(daemon.mount / "devices") == []
        assert not (daemon.mount / "sim").exists()
    for why in ("missing: No such file", "plain: not an SPI device", "i2c: not an I2C adapter"):
        assert daemon.log.count(why) == 1
    assert "Traceback" not in daemon.log


def test_a_node_that_comes_and_goes_without_udev(kernel):
    link = kernel.folder / "dev/link"
    with kernel.serve(spi(("el5225", "a"), device=link)) as daemon:
        for name in ("spidev0.0", "spidev7.0"):
            assert daemon.state("a") == "waiting"
            kernel.take()
            link.symlink_to(kernel.node(name))
            daemon.wait_until(lambda: daemon.state("a") == "attached")
            daemon.write("by-label/a/out_voltage3_raw", 513)
            link.resolve().unlink()
            daemon.wait_until(lambda: not os.listdir(daemon.mount / "devices"))
            link.unlink()
    assert sum(line.endswith("0E 01") for line in kernel.take()) == 2, "restored, and written"


def test_a_blocked_controller_holds_up_neither_the_mount_nor_other_buses(kernel):
    slow = kernel.node("slow")
    slow.write_text("hang")
    config = spi(("el5225", "a"), device=slow) + spi(
        ("el5225", "b"), name="x", device=kernel.node()
    )
    with kernel.serve(config) as daemon, ThreadPoolExecutor() as pool:
        assert (daemon.state("a"), daemon.state("b")) == ("waiting", "attached")
        slow.write_text("")
        daemon.wait_until(lambda: daemon.state("a") == "attached")
        slow.write_text("hang")
        blocked = pool.submit(daemon.write, "by-label/a/out_voltage0_raw", 1)
        daemon.wait_until(lambda: daemon.read("buses/bus/transfers") == "2")
        daemon.write("by-label/b/out_voltage0_raw", 1)
        assert not blocked.done()
        slow.write_text("")
        blocked.result()
