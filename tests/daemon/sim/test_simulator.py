"""The models notice broken rules. Without these, "no violation" would prove nothing."""

import subprocess
import sys

import pytest

from gammafs.daemon.drivers import loopback
from gammafs.daemon.sim.el_chips import ElChip
from gammafs.daemon.sim.i2c import SimI2c
from gammafs.daemon.sim.isl76534 import IslChip
from gammafs.daemon.sim.model import HIGH, LOW
from gammafs.daemon.sim.spi import SimSpi
from tests.helpers.support import refused


def chain(*parts):
    bus = SimSpi("bus", lambda: 0.0)
    bus.chips = [ElChip(part, part, bus.violations.add) for part in parts]
    return bus


@pytest.mark.parametrize(
    ("part", "window", "speed_hz", "pin", "rule"),
    [
        ("el5225", "8000", 1, None, "test bit"),
        ("el5225", "2800", 1, None, "unused address 10"),
        ("el5325a", "3000", 1, None, "unused address 12"),
        ("el5525", "4800", 1, None, "unused address 18"),
        ("el5625", "A000", 1, None, "unused address 20"),
        ("el5625", "9820", 1, None, "undefined bits"),
        ("el5225", "0000", 5_000_001, None, "5000001 Hz"),
        ("el5225", "000000", 1, None, "3 bytes"),
        ("el5225", "0000", 1, ("supply", LOW), "supply is off"),
        ("el5325a", "0000", 1, ("shdn", LOW), "SHDN was driven low"),
        ("el5625", "0000", 1, ("rd_wrbar", HIGH), "RD_WRBAR"),
        ("el5625", "0000", 1, ("reset", LOW), "RESET"),
    ],
)
def test_spi_rules(part, window, speed_hz, pin, rule):
    bus = chain(part)
    if pin:
        bus.chips[0].wired = {pin[0]}
        bus.chips[0].set_pin(*pin)
    bus.select(bytes.fromhex(window), speed_hz)
    (line,) = bus.violations.lines
    assert rule in line


@pytest.mark.parametrize("pin", ["reset", "osc_select", "shdn", "rd_wrbar"])
@pytest.mark.parametrize("supply_first", [False, True])
def test_a_pin_that_is_high_into_an_unpowered_chip(pin, supply_first):
    bus = chain("el5625")
    (chip,) = bus.chips
    chip.wired = {pin, "supply"}
    chip.set_pin("supply", HIGH if supply_first else LOW)
    chip.set_pin(pin, HIGH)
    chip.set_pin("supply", LOW if supply_first else HIGH)
    assert bus.violations.lines == [f"el5625: {pin.upper()} is high while the supply is off"]


def test_a_controller_that_ignores_cs_change_latches_only_the_last_frame():
    bus = chain("el5225")
    bus.switches.ignores_cs_change = True
    bus.message([bytes.fromhex("03FF"), bytes.fromhex("0E01")], 1)
    assert bus.chips[0].codes[:4] == [0, 0, 0, 513]


def test_chip_select_that_rises_within_a_frame_scrambles_codes_and_passes_loopback():
    bus = chain("el5225", "el5225")
    bus.switches.fifo_bytes = 2
    sent, _ = loopback.with_echo(bytes.fromhex("0E01 1C1F"), 4)
    assert loopback.echoed(sent, bus.message([sent], 1, read=True), 4)
    assert (bus.chips[0].codes[3], bus.chips[1].codes[7]) == (513, 31), "the other chip's codes"


def test_a_chain_is_one_shift_register():
    bus = chain("el5225", "el5625")
    miso = bus.select(bytes.fromhex("ABCD 9400 0E01"), 1)
    assert (bus.chips[0].codes[3], bus.chips[1].codes[18], miso[4:]) == (513, 1024, b"\xab\xcd")


@pytest.fixture
def wire():
    bus = SimI2c("wire", lambda: bus.now)
    bus.now = 0.0
    bus.chips[0x74] = IslChip("isl", bus.violations.add, bus.clock)
    bus.chips[0x74].start()
    return bus


@pytest.mark.parametrize(
    ("written", "length", "rule"),
    [
        ("0F 0000 0000", 0, "reserved pointer"),
        ("01 8000", 0, "reserved bits"),
        ("00 0100", 0, "reserved bits"),
        ("01", 32, "past pointer"),
    ],
)
def test_i2c_rules(wire, written, length, rule):
    wire.transact(0x74, bytes.fromhex(written), length)
    (line,) = wire.violations.lines
    assert rule in line


def test_the_isl76534_is_busy_while_it_programs_and_recalls(wire):
    wire.transact(0x74, bytes.fromhex("01 42EA"))
    wire.now = 0.034
    with refused("ENXIO"):
        wire.transact(0x74, b"\x01", 2)
    assert wire.violations.lines == ["isl: addressed while the EEPROM was programming"]
    wire.now = 0.036
    wire.transact(0x74, bytes.fromhex("01 0000"))
    with refused("ENXIO"):
        wire.transact(0x74, bytes.fromhex("00 06"))
    assert not wire.chips[0x74].outputs_on
    wire.now += 0.007
    assert wire.transact(0x74, b"\x00", 4) == bytes.fromhex("0000 02EA")


def test_the_models_share_no_knowledge_with_the_drivers():
    script = "import gammafs.daemon.sim.spi, gammafs.daemon.sim.i2c, sys; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    ours = {name for name in modules if name.startswith("gammafs.")}
    # The package above the simulator, and the hook that answers for old import paths.
    ours -= {"gammafs.daemon", "gammafs._released", "gammafs._released.table"}
    assert [name for name in ours if not name.startswith("gammafs.daemon.sim")] == []
