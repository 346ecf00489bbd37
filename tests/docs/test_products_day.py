"""A product's day, with the boot check and the temperature script of docs/field.md."""

import contextlib
import signal
import subprocess

import pytest

from tests.helpers.field import block_with, run_in_shell
from tests.helpers.memory import reboot_the_host_alone
from tests.helpers.support import gammafs, i2c, spi

# One code is 10 mV on each of these chips, and the channel that gets the bias may have 495 to 515.
LIMITS = "limits = {{ {} = [4.95, 5.15] }}"
PRODUCTS = {
    "ISL76534": (i2c(("a", f"refin = 10.24\n{LIMITS.format('VCOM')}")), "a"),
    "EL5625": (
        spi(("el5625", "a", "refh = 10.24\nrefl = 0\nlimits = { VCOM = [2.475, 2.575] }")),
        "a",
    ),
    "SPI pair": (
        spi(*(("el5325a", n, f"refh = 10.24\nrefl = 0\n{LIMITS.format('OUTL')}") for n in "ab")),
        "ab",
    ),
}
BOOT = block_with("--wait 5 --recall").replace(" cluster", "").replace("srgb", "day")
SCRIPT = block_with("millidegrees").split("'END'\n")[1].split("END\n")[0]
MODES = {"night": (900, 508), "day": (950, 500)}


@pytest.mark.slow
@pytest.mark.parametrize("product", PRODUCTS)
def test_a_products_day(gammafs_factory, tmp_path, product):
    def table(chip, mode, bias=0):
        top, last = MODES[mode]
        gamma = range(top, 0, -20)[: len(chip.codes) - 1]
        return [*gamma, min(max(last + bias, 495), 515)]

    def expect(mode, bias):
        board.wait_until(lambda: all(chip.codes == table(chip, mode, bias) for chip in chips))
        assert gammafs("health", "--wait", 20, board=board).stdout == "ok\n"
        assert {chip.read("preset") for chip in chips} == {mode}

    def set_temperature(celsius):
        (tmp_path / "draft").write_text(f"{celsius}000\n" * (celsius is not None))
        (tmp_path / "draft").replace(tmp_path / "temp")

    def switch(mode):
        gammafs("preset", mode, board=board)
        (tmp_path / "mode").write_text(mode)

    def stored():
        files = [*board.state_dir.rglob("*.json"), *board.state_dir.glob("sim/*")]
        return {file: file.read_bytes() for file in files}

    @contextlib.contextmanager
    def script():
        files = [chip.path / f"out_voltage{len(chip.codes) - 1}_calibbias" for chip in chips]
        text = SCRIPT.replace("sleep 5", "sleep 0.05")
        argv = ["sh", "-c", text, "script", tmp_path / "temp", *files]
        with subprocess.Popen(argv, stderr=subprocess.DEVNULL) as process:
            try:
                yield
                assert process.poll() is None
            finally:
                process.kill()

    config, labels = PRODUCTS[product]
    board = gammafs_factory(config)
    chips = list(map(board.chip, labels))
    assert "blank" in gammafs("health", board=board, status=1).stdout
    for mode in MODES:
        for chip in chips:
            codes = (f"V{n}={code}" for n, code in enumerate(table(chip, mode), 1))
            *gamma, last = codes
            last = last if product == "SPI pair" else f"VCOM={MODES[mode][1]}"
            gammafs("set", chip.label, *gamma, last, board=board)
        gammafs("store", "--preset", mode, "--serial=SN1", board=board)
    gammafs("store", "--verify", "--serial=SN1", board=board)
    board.reboot()
    assert run_in_shell(board, tmp_path, BOOT).endswith("ok\nbacklight on\n")

    set_temperature(36)
    with script():
        expect("day", -3)
        # An application that stores after each switch, on a unit that is not yet locked.
        gammafs("store", "--verify", "--lock", board=board)
        factorys = stored()
        switch("night")
        expect("night", -3)
        set_temperature(-40)
        expect("night", 14)
        chips[0].bus.fail(3)
        set_temperature(90)
        expect("night", -14)
        board.restart(signal.SIGKILL)
        set_temperature(None)
        expect("night", 0)
        set_temperature(18)
        expect("night", 1)
    board.suspend()
    assert gammafs("health", "--wait", 20, board=board).stdout == "ok\n"
    assert all(chip.codes == table(chip, "night", 1) for chip in chips)
    gammafs("store", board=board, status=1)

    for reboot in (reboot_the_host_alone, type(board).reboot):
        with script():
            expect("night", 1)
        if product == "ISL76534":
            chips[0].write("powerdown", 1)
        reboot(board)
        assert run_in_shell(board, tmp_path, BOOT).endswith("ok\nbacklight on\n")
        expect("night", 0)
        assert None not in chips[0].millivolts
    for chip in chips:
        chip.write("eeprom_recall", 1)
    expect("day", 0)
    assert stored() == factorys
