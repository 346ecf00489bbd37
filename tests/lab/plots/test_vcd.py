"""sigrok's own decoders read the waveforms back to the datasheets' bytes."""

import subprocess

from tests.helpers.support import gammafs, i2c, spi


def decode(board, name, folder, decoder, annotations):
    gammafs("vcd", name, "-o", folder / "bus.vcd", board=board)
    argv = ["sigrok-cli", "-I", "vcd", "-i", folder / "bus.vcd", "-P", decoder, "-A", annotations]
    lines = subprocess.check_output(argv, text=True).splitlines()
    return [line.partition(": ")[2] for line in lines]


def test_spi(gammafs_factory, tmp_path):
    board = gammafs_factory(spi(("el5525", "near"), ("el5625", "far")))
    board.bus("bus").clear_trace()
    board.chip("near").write("out_voltage17_raw", 31)
    board.chip("far").write("out_voltage17_raw", 2047)
    decoder = "spi:clk=sclk:mosi=mosi:miso=miso:cs=cs:cpol=0:cpha=0:bitorder=msb-first"
    frames = decode(board, "far", tmp_path, decoder, "spi=mosi-transfer")
    assert frames == ["04 00 44 1F", "8F FF 02 00"]


def test_i2c(gammafs_factory, tmp_path):
    chip = (board := gammafs_factory(i2c(("a", "")))).chip("a")
    chip.bus.clear_trace()
    chip.write("out_voltage0_raw", 746)
    chip.write("eeprom_recall", 1)
    wanted = "start:repeat-start:stop:nack:address-read:address-write:data-read:data-write"
    events = decode(board, "wire", tmp_path, "i2c:scl=scl:sda=sda", f"i2c={wanted}")
    story = " ".join(event.rpartition(": ")[2] for event in events)
    assert story.startswith(
        "Start Write 74 01 02 EA Stop Start Write 74 01 Start repeat Read 74 02 EA NACK Stop"
    )
    assert "Start Write 74 00 06 NACK Stop" in story
