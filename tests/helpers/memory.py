"""What befalls a unit's stored codes: stores, reboots, other panels, and troubled folders."""

import contextlib
import subprocess
import time

from gammafs import open_board
from gammafs.daemon.sim.isl76534 import IslChip
from tests.helpers.support import gammafs, i2c, spi

BOARD = spi(("el5625", "tv", "refh = 13.5\nrefl = 0.5")) + i2c(("isl", "refin = 14.75"))
FACTORY = [0] * 14 + [512]  # Table 6 of the ISL76534's datasheet.


def set_picture(chip, top=950):
    chip.write("gamma_table", range(top, 0, -40)[: len(chip.read("gamma_table").split())])


def calibrate(board, label, serial="SN1", top=950):
    set_picture(board.chip(label), top)
    gammafs("store", label, "--serial", serial, board=board)
    return board.chip(label)


def detail(board, label):
    return open_board(board.mount).tree.line(label).detail


def info(board, label):
    return open_board(board.mount).chip(label).eeprom_info


def notices(board, label):
    """The keys in a chip's file `notices`."""
    lines = board.read(f"by-label/{label}/notices").splitlines()
    return {line.partition(": ")[0] for line in lines} - {"none"}


def recalls(chip):
    """How many recalls, which are 06 to register 0, the chip's bus has carried."""
    return sum(transfer.sent == b"\x00\x06" for transfer in chip.bus.trace)


def reboot_the_host_alone(board):
    """The chips keep their power."""
    board.stop()
    for file in board.runtime_dir.glob("*.*"):
        file.unlink()
    board.start()


def fit(board, codes, label="isl"):
    """Fit a panel whose ISL76534 has these codes in its EEPROM, while the board runs."""
    model = IslChip(label, print, time.monotonic, eeprom=board.state_dir / f"sim/{label}.eeprom")
    model.eeprom.codes[:] = codes
    board.chip(label).power_cycle()


@contextlib.contextmanager
def mounted(point, *arguments):
    point.mkdir(parents=True, exist_ok=True)
    subprocess.run(["mount", *map(str, arguments), point], check=True)
    try:
        yield point
    finally:
        subprocess.run(["umount", "--lazy", point], check=True)


@contextlib.contextmanager
def read_only(folder):
    """The simulated EEPROMs are in the state folder too, and stay writable."""
    with mounted(folder / "sim", "--bind", folder / "sim"), mounted(folder, "--rbind", folder):
        subprocess.run(["mount", "-o", "remount,bind,ro", folder], check=True)
        yield
