"""`gammafs export`, replayed into the chip models as a bootloader would."""

import re
import shutil
import subprocess

import pytest

from gammafs.board import config
from gammafs.daemon.sim.board import SimBoard
from tests.helpers.support import gammafs, i2c, spi

MIXED = spi(
    ("el5525", "a", 'oscillator = "external"\nosc_select_gpio = "OSC"'),
    ("el5325a", "b", f'oscillator = "external"\nshdn_gpio = "SHDN"\ninitial = {[*range(12)]}'),
    ("el5625", "c", 'bandgap_trim = 5\nreset_gpio = "RESET"\nrd_wrbar_gpio = "RD"'),
    ("el5225", "d", "refh = 10.24\nrefl = 0\nlimits = { OUTB = [0, 1] }"),
    name="panel",
    device="/dev/spidev2.1",
    keys='supply_gpio = "EN"\nloopback = true\nspeed_hz = 1_000_000',
) + i2c(("e", ""))
SENDER = r"""
#include <stdio.h>
#include "gamma.h"
int main(void) {
    for (size_t n = 0; n < sizeof gammafs_panel_frames / sizeof *gammafs_panel_frames; n++) {
        printf("sspi %d:%d.0@%d %zu ", GAMMAFS_PANEL_BUS, GAMMAFS_PANEL_CS, GAMMAFS_PANEL_HZ,
               8 * sizeof *gammafs_panel_frames);
        for (size_t at = 0; at < sizeof *gammafs_panel_frames; at++)
            printf("%02X", gammafs_panel_frames[n][at]);
        puts("");
    }
}
"""


def export(folder, text, *argv, status=0):
    (folder / "board.toml").write_text(text)
    (folder / "state").mkdir(exist_ok=True)
    argv = ["--config", folder / "board.toml", "--state-dir", folder / "state", *argv]
    return gammafs("export", *argv, "--no-discovery", status=status)


def compiled(folder, header):
    (folder / "gamma.h").write_text(header)
    (folder / "send.c").write_text(SENDER)
    subprocess.run(["cc", "-Wall", "-Werror", "-trigraphs", "send.c"], cwd=folder, check=True)
    return subprocess.check_output([folder / "a.out"], text=True)


def state(chips):
    return {
        label: (chip.codes, chip.external_oscillator, chip.silicon.trim, bytes(chip.silicon.pins))
        for label, chip in chips.items()
        if label != "e"
    }


@pytest.mark.gammafs(MIXED)
@pytest.mark.parametrize("file_format", ["u-boot", "c"])
def test_the_daemon_finds_the_chain_as_it_would_have_left_it(board, file_format):
    for label, top in (("a", 18), ("c", 19)):
        for channel in range(top):
            board.chip(label).write(f"out_voltage{channel}_raw", 1000 - 50 * channel)
        board.chip(label).write("eeprom_store", 1)
        board.chip(label).write("out_voltage0_raw", 1)  # Live only, and lost at the next boot.
    board.stop()
    text = export(board.folder, MIXED, "--format", file_format).stdout
    commands = text if file_format == "u-boot" else compiled(board.folder, text)

    assert board.violations == []
    shutil.rmtree(board.runtime_dir)
    hardware = SimBoard(board.runtime_dir / "sim")
    hardware.wire(config.load(board.config))
    lines = {str(gpio): gpio for gpio in hardware.nets}
    for level, name in re.findall(r"\d\. (?:drive|leave) (\w+) GPIO (\w+)", text):
        hardware.line(lines[name]).set((level == "high") != lines[name].active_low)
    for bits, frame in re.findall(r"(?m)^sspi 2:1\.0@1000000 (\d+) (\w+)$", commands):
        assert int(bits) == 4 * len(frame) == 64
        hardware.buses["panel"].select(bytes.fromhex(frame), 1_000_000)
    replayed, moves = state(hardware.chips), [c.silicon.moves for c in hardware.chips.values()]
    assert (replayed["a"][0][:2], replayed["d"][0][:2]) == ([1000, 950], [512, 100])

    board.start()
    assert state(hardware.chips) == replayed
    assert [chip.silicon.moves for chip in hardware.chips.values()] == moves


def test_the_bytes_are_the_datasheets(tmp_path):
    chips = ("el5225", "a", f"initial = {[513] * 10}"), ("el5525", "b", f"initial = {[31] * 18}")
    done = export(tmp_path, spi(*chips, device="/dev/spidev0.1"), "--format", "u-boot")
    assert "sspi 0:1.0@5000000 32 0C1F0E01\n" in done.stdout
    assert done.stderr == ""


@pytest.mark.parametrize(
    ("text", "argv", "why"),
    [
        (spi(*[("el5225", f"c{n}") for n in range(17)]), ["--bus", "0:0"], "use --format c"),
        (spi(("el5225", "a")), [], "give --bus bus=BUS:CS"),
        (spi(("el5225", "a")), ["--bus", "x=0:0"], "no chain is called 'x'"),
        (spi(("el5225", "a")) + spi(("el5225", "b"), name="x"), ["--bus", "0:0"], "which chain"),
        (i2c(("a", "")), [], "no SPI chain"),
    ],
)
def test_what_cannot_be_exported(tmp_path, text, argv, why):
    done = export(tmp_path, text, "--format", "u-boot", *argv, status=2)
    assert why in done.stderr
    assert done.stdout == ""


def test_doubtful_codes_are_named(tmp_path):
    argv = [spi(*[("el5225", f"c{n}") for n in range(16)]), "--format", "u-boot", "--bus", "3:2"]
    done = export(tmp_path, *argv)
    assert "sspi 3:2.0@5000000 256 0200" in done.stdout
    assert "c15 has no stored or initial codes" in done.stderr
    (tmp_path / "state/c3.json").write_text("{")
    assert "is damaged" in export(tmp_path, *argv, status=1).stderr


def test_a_state_folder_that_is_not_there_is_refused(tmp_path):
    chain = spi(("el5225", "a"), device="/dev/spidev0.0")
    done = export(tmp_path, chain, "--format", "c", "--state-dir", tmp_path / "typo", status=2)
    assert (done.stdout, "typo is no folder" in done.stderr) == ("", True)


def test_the_script_waits_for_a_slow_supply(tmp_path):
    keys = 'supply_gpio = "EN"\nsupply_delay_s = 0.05'
    chain = spi(("el5225", "a"), device="/dev/spidev0.0", keys=keys)
    assert "and wait 50 ms" in export(tmp_path, chain, "--format", "u-boot").stdout


def test_the_script_says_what_it_needs_of_u_boot(tmp_path):
    chain = spi(("el5225", "a"), device="/dev/spidev0.0", keys='supply_gpio = "EN"')
    lines = export(tmp_path, chain, "--format", "u-boot").stdout.splitlines()
    assert "CONFIG_HUSH_PARSER" in lines[1]
    assert "Raspberry Pi" in lines[2]
    assert {line.split()[0] for line in lines if line} == {"#", "sspi"}


def test_a_lines_name_stays_in_its_comment(tmp_path):
    keys = "supply_gpio = '; reset */ $(x) ??/ \\'"
    text = spi(("el5225", "a"), name="panel", device="/dev/spidev0.0", keys=keys)
    assert len(compiled(tmp_path, export(tmp_path, text, "--format", "c").stdout).split("\n")) == 11
    assert not set(";$\\'") & set(export(tmp_path, text, "--format", "u-boot").stdout)
