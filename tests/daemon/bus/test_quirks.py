"""Controllers and adapters that do not behave as a desktop's do."""

import pytest

from tests.helpers.support import refused, spi

TABLE = list(range(1000, 160, -60))


def test_a_controller_that_ignores_cs_change(board):
    board.bus("panel").set("ignores_cs_change", 1)
    board.write("chains/panel/gamma_table", " ".join(map(str, range(30))))
    assert board.chip("upper").codes + board.chip("lower").codes == list(range(30))


@pytest.mark.gammafs(spi(("el5225", "a")))
def test_a_config_without_a_speed_keeps_the_devices(board):
    board.bus("bus").set("max_hz", 500_000)
    board.restart()
    assert board.bus("bus").get("speed_hz") == "500000"
    board.reload(spi(("el5225", "a"), keys="speed_hz = 5_000_000"))
    board.chip("a").write("out_voltage0_raw", 1)
    assert board.bus("bus").get("speed_hz") == "5000000"


@pytest.mark.parametrize("nack", ["ECONNREFUSED", "EAGAIN", "ETIMEDOUT", "EPROTO"])
def test_a_nack_with_any_errno(board, nack):
    chip = board.chip("cluster")
    chip.bus.set("nack_errno", nack)
    chip.set("recall_ms", 40)
    chip.write("gamma_table", TABLE)
    chip.write("eeprom_store", 1)
    chip.write("gamma_table", [5] * 14)
    chip.write("eeprom_recall", 1)
    assert chip.codes == chip.eeprom == [*TABLE, 512]


@pytest.mark.parametrize("arrived", [0, 1, 7, 15])
def test_a_store_whose_burst_meets_an_error_is_repeated(board, arrived):
    chip = board.chip("cluster")
    chip.write("gamma_table", TABLE)
    chip.write("out_voltage14_raw", 400)
    # A look at the chip takes one transfer, and the probe three.
    chip.bus.fail(1, skip=4, after=arrived)
    chip.write("eeprom_store", 1)
    assert chip.codes == chip.eeprom == [*TABLE, 400]
    assert not any(transfer.sent == b"\x00\x06" for transfer in chip.bus.trace), "it never blanks"


@pytest.mark.parametrize("arrived", [7, 15])
def test_an_adapter_that_reports_an_error_for_every_store(board, arrived):
    chip = board.chip("cluster")
    chip.write("gamma_table", TABLE)
    chip.bus.set("fail_stores", 1)
    chip.bus.set("fail_after", arrived)
    if arrived == 15:
        chip.write("eeprom_store", 1)
        assert chip.eeprom == [*TABLE, 512]
    else:
        with refused("EIO"):
            chip.write("eeprom_store", 1)
    assert chip.codes == [*TABLE, 512]


def test_an_adapter_that_reads_on_after_a_nack(board):
    chip = board.chip("cluster")
    chip.write("gamma_table", TABLE)
    chip.write("eeprom_store", 1)
    chip.bus.set("reads_after_nack", 1)
    chip.set("recall_ms", 1000)
    chip.write("eeprom_recall", 1)
    chip.write("resync", 1)
    assert chip.codes == [*TABLE, 512]


@pytest.mark.parametrize("then", ["out_voltage3_raw", "gamma_table", "eeprom_store", "powerdown"])
def test_no_single_read_is_believed(board, then):
    chip = board.chip("cluster")
    chip.write("gamma_table", TABLE)
    assert chip.read("out_voltage0_raw") == "1000"  # This leaves the pointer at OUT2.
    chip.bus.set("lose_pointer", 1)
    if then in ("eeprom_store", "powerdown"):
        chip.write(then, 1)
    else:
        assert chip.read(then) in (str(TABLE[3]), " ".join(map(str, TABLE)))
    chip.write("eeprom_store", 1)
    assert chip.codes == chip.eeprom == [*TABLE, 512]
