"""The ISL76534's EEPROM, write protection and busy times, through a real mount."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.helpers.support import i2c, refused, sent

TABLE = list(range(900, 60, -60))
FACTORY = [0] * 14 + [512]


@pytest.fixture
def chip(board):
    chip = board.chip("cluster")
    chip.write("gamma_table", TABLE)
    return chip


@pytest.mark.parametrize("nack", ["ENXIO", "EREMOTEIO", "EIO"])
@pytest.mark.parametrize("label", ["cluster", "mirror"])
def test_store_and_recall_under_each_nack(board, label, nack):
    chip = board.chip(label)
    chip.bus.set("nack_errno", nack)
    chip.set("recall_ms", 40)
    chip.write("gamma_table", TABLE)
    chip.write("eeprom_store", 1)
    assert chip.eeprom == chip.codes == [*TABLE, 512]
    chip.write("gamma_table", [5] * 14)
    chip.write("eeprom_recall", 1)
    assert chip.codes == [*TABLE, 512]
    assert None not in chip.millivolts
    assert board.read("buses/i2c-1/errors") == "0"


def test_a_chip_that_acks_the_recall_byte(chip):
    chip.set("ack_recall", 1)
    chip.write("eeprom_recall", 1)
    assert chip.codes == FACTORY


def test_recalling_codes_one_lsb_from_the_present_ones(chip):
    chip.write("eeprom_store", 1)
    for code in (TABLE[0] - 1, TABLE[0] + 1):
        chip.write("out_voltage0_raw", code)
        chip.write("eeprom_recall", 1)
        assert chip.codes[0] == TABLE[0]


def test_a_recall_lost_on_the_bus_is_not_taken_for_its_nack(chip):
    # Each attempt is preceded by three good transfers, and followed by one.
    chip.bus.fail(1, skip=3)
    with refused("EIO"):
        chip.write("eeprom_recall", 1)
    assert chip.codes == [*TABLE, 512]


def test_the_other_chip_works_during_a_store(board, chip):
    other, codes = board.chip("mirror"), iter(range(10**6))
    with ThreadPoolExecutor() as pool:
        store = pool.submit(chip.write, "eeprom_store", 1)
        while not store.done():
            other.write("out_voltage0_raw", next(codes) % 1024)
            assert chip.read("gamma_table").split() == list(map(str, TABLE))
            assert None not in chip.millivolts
            if chip.get("eeprom_cycles") == "1":
                other.write("out_voltage1_raw", 1)
                trace = chip.bus.trace
                break
        store.result()
    burst = next(n for n, t in enumerate(trace) if len(t.sent) == 31)
    assert {t.address for t in trace[burst + 1 :] if t.time_s < trace[burst].time_s + 0.42} == {
        0x75
    }


@pytest.mark.parametrize("label", ["cluster", "mirror"])
def test_write_protection(board, label):
    chip = board.chip(label)
    chip.write("gamma_table", TABLE)
    chip.write_protect()
    moves = chip.moves
    for name in ("out_voltage3_raw", "eeprom_store", "eeprom_recall", "powerdown"):
        with refused("EROFS"):
            chip.write(name, 1)
        assert chip.read("last_error").startswith(name.replace("powerdown", "out_voltage"))
        assert "WP" in chip.read("last_error")
    assert (chip.moves, chip.eeprom, chip.read("powerdown")) == (moves, FACTORY, "0")
    assert board.state(label) == "attached"


def test_a_protected_panel_swapped_in_is_left_alone(board, chip):
    chip.swap()
    chip.write_protect()
    with refused("EROFS"):
        chip.write("out_voltage0_raw", 5)
    chip.write_protect(False)
    assert (chip.read("out_voltage0_raw"), chip.codes) == ("0", FACTORY)


def test_wp_gpio_is_raised_only_while_writing(board):
    chip = board.chip("mirror")
    assert chip.pins == {"wp": "low"}
    chip.write("out_voltage0_raw", 5)
    assert (chip.codes[0], chip.pins) == (5, {"wp": "low"})


@pytest.mark.gammafs(i2c(("a", "verify = false")))
def test_without_verify_a_store_still_proves_that_writes_land(board):
    chip = board.chip("a")
    chip.write_protect()
    chip.bus.clear_trace()
    chip.write("out_voltage0_raw", 5)
    assert len(chip.bus.trace) == 1
    with refused("EROFS"):
        chip.write("eeprom_store", 1)


def test_a_second_store_programs_nothing(board, chip):
    for _ in range(2):
        chip.write("eeprom_store", 1)
    board.restart()
    chip.write("eeprom_store", 1)
    assert (chip.get("eeprom_cycles"), chip.codes) == ("1", [*TABLE, 512])


@pytest.mark.parametrize("then", [("gamma_table", TABLE), ("resync", 1), ("resync", 0)])
def test_a_panel_swapped_between_two_stores_gets_programmed(chip, then):
    chip.write("eeprom_store", 1)
    chip.swap()
    chip.write(*then)
    codes = chip.codes
    chip.write("eeprom_store", 1)
    assert (chip.get("eeprom_cycles"), chip.eeprom, chip.codes) == ("1", codes, codes)


def test_codes_lost_in_a_brown_out_fail_the_store(chip):
    chip.power_cycle()
    assert chip.read("out_voltage0_raw") == "0", "a read is true"
    with refused("EIO"):
        chip.write("eeprom_store", 1)
    assert "brown-out" in chip.read("last_error")
    assert (chip.get("eeprom_cycles"), chip.codes) == ("0", FACTORY)
    chip.write("resync", 1)
    chip.write("eeprom_store", 1)
    assert chip.eeprom == [*TABLE, 512]


def test_powerdown(chip):
    chip.write("powerdown", 1)
    assert (chip.millivolts, chip.codes) == ([None] * 15, [*TABLE, 512])
    with refused("EBUSY"):
        chip.write("eeprom_recall", 1)
    chip.write("eeprom_store", 1)
    assert chip.millivolts == [None] * 15
    chip.write("powerdown", 0)
    assert chip.millivolts[14] == 7375
    assert chip.read("out_voltage_powerdown_mode") == "three_state"


@pytest.mark.gammafs(i2c(("a", "refin = 10.24\nlimits = { OUT1 = [1, 1], OUT2 = [0, 1] }")))
def test_the_proof_stays_within_limits(board):
    chip = board.chip("a")
    chip.write("gamma_table", [100] * 14)
    chip.bus.clear_trace()
    chip.write("powerdown", 1)
    assert sent(chip.bus) == ["02 00 63", "00 08 00", "02 00 64"]


@pytest.mark.gammafs(i2c(("a", f"initial = {TABLE}")))
def test_initial_is_written_once_in_a_boot(board):
    chip = board.chip("a")
    assert chip.codes == [*TABLE, 512]
    chip.write("out_voltage0_raw", 1)
    board.restart()
    assert (chip.codes[0], sent(chip.bus)) == (1, [])
    board.reboot()
    assert (chip.codes[0], chip.eeprom) == (TABLE[0], FACTORY)


@pytest.fixture
def woken(chip):
    """Powered down, but on again after losing power, with WP low and the same codes."""
    chip.write("eeprom_store", 1)
    chip.write("powerdown", 1)
    chip.write_protect()
    chip.power_cycle()
    assert None not in chip.millivolts
    return chip


def resync(board, path):
    with refused("EROFS"):
        board.write(path, 1)


@pytest.mark.parametrize(
    "reassert",
    [
        lambda board: resync(board, "by-label/cluster/resync"),
        lambda board: resync(board, "resync"),
        lambda board: board.suspend(),
    ],
    ids=["the chip's resync", "the board's resync", "a resume"],
)
def test_a_powerdown_that_wp_keeps_out_is_failing_until_it_lands(board, woken, reassert):
    reassert(board)
    board.wait_until(lambda: board.state("cluster") == "failing")
    assert "WP is low" in board.read("status")
    assert woken.read("gamma_table").split() == list(map(str, TABLE))
    woken.write_protect(False)
    board.wait_until(lambda: board.state("cluster") == "attached")
    assert woken.millivolts == [None] * 15
    assert woken.codes == [*TABLE, 512]


def test_a_restart_finds_a_powerdown_that_was_lost_with_the_codes(board, chip):
    chip.write("powerdown", 1)
    chip.write_protect()
    chip.power_cycle()
    board.restart()
    assert board.state("cluster") == "failing"
    chip.write_protect(False)
    board.wait_until(lambda: board.state("cluster") == "attached")
    assert chip.millivolts == [None] * 15
    assert "WP" not in board.read("status")


@pytest.mark.gammafs(i2c(("cluster", "refin = 14.75"), keys="refresh_s = 0.1"))
def test_a_refresh_finds_a_powerdown_that_wp_keeps_out(board, chip):
    chip.write("powerdown", 1)
    chip.write_protect()
    board.wait_until(lambda: board.state("cluster") == "failing")


def test_a_protected_chip_that_is_on_and_holds_its_codes_needs_no_write(board, chip):
    chip.write_protect()
    chip.write("resync", 1)
    assert board.state("cluster") == "attached"


@pytest.mark.gammafs(i2c(("cluster", "verify = false")))
def test_without_verify_a_resync_is_still_read_back(chip):
    chip.write_protect()
    chip.power_cycle()
    with refused("EROFS"):
        chip.write("resync", 1)
