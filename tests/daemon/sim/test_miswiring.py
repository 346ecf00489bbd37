"""The simulator's wiring faults act on the wire and the pins, and are off until switched on."""

from itertools import pairwise

import pytest

from gammafs.parts import PARTS
from gammafs.testing import Board
from tests.helpers.miswired import NAMES, gaps
from tests.helpers.support import LABELS, i2c, refused, spi

VOLTS = "refl = 2.0\nrefh = 12.24"  # 10 mV a code
CONFIG = (
    spi(("el5225", "near", VOLTS), ("el5225", "far", VOLTS), name="pair")
    + spi(("el5325a", "lone", VOLTS), name="one")
    + spi(("el5225", "bare"), name="plain")
    + i2c(("low", "refin = 10.24"), ("high", "refin = 10.24\naddress = 0x75"))
)


@pytest.fixture(scope="module")
def _board(tmp_path_factory):
    with Board(tmp_path_factory.mktemp("miswired"), CONFIG) as board:
        yield board


@pytest.fixture
def board(_board):
    yield _board
    _board.mend()
    assert _board.violations == []


def test_a_reversed_chain_gives_each_chip_the_others_words(board):
    board.bus("pair").set("reversed", 1)
    board.chip("near").write("out_voltage3_raw", 77)
    assert board.chip("far").codes[3] == 77


def test_swapped_addresses_give_each_isl76534_the_others_codes(board):
    board.bus("wire").set("reversed", 1)
    board.chip("low").write("out_voltage3_raw", 77)
    assert board.chip("high").codes[3] == 77


def test_behind_an_uncounted_chip_words_come_a_frame_late(board):
    chip = board.chip("lone")
    chip.bus.set("chips_ahead", 1)
    chip.write("out_voltage3_raw", 78)
    assert chip.codes[3] != 78
    chip.write("out_voltage4_raw", 79)
    assert chip.codes[3] == 78


def test_without_its_first_chip_a_chain_moves_up(board):
    board.bus("pair").set("chips_ahead", -1)
    board.chip("near").write("out_voltage5_raw", 80)
    assert board.chip("far").codes[5] == 80
    assert board.chip("near").codes[5] != 80


@pytest.mark.parametrize(
    ("bits", "word", "channel", "code"), [(1, "1C02", 7, 2), (-1, "0700", 1, 768)]
)
def test_shifted_bits_move_the_address_too(board, bits, word, channel, code):
    chip = board.chip("lone")
    chip.bus.set("shift_bits", bits)
    chip.write("out_voltage3_raw", 513)  # 0E01
    assert chip.bus.get("latched") == word
    assert chip.codes[channel] == code


def test_an_isl76534_with_shifted_bits_still_reads_back(board):
    chip = board.chip("low")
    chip.set("shift_bits", 1)
    chip.write("out_voltage0_raw", 600)
    assert chip.millivolts[0] == 1760


def test_another_part_reads_the_word_its_own_way(board):
    chip = board.chip("lone")
    chip.set("part", "EL5625")
    chip.write("out_voltage3_raw", 512)  # 0E00: channel B, 1536 of 2048
    assert chip.millivolts[1] == 9680
    assert chip.leads[38] == 9680
    chip.set("part", "el5225")
    assert chip.millivolts[10:] == [None, None]


def test_another_device_at_the_address_is_no_isl76534(board):
    board.chip("low").set("part", "other")
    with refused("EIO"):
        board.chip("low").read("gamma_table")


def test_a_deaf_chip_still_passes_words_on(board):
    board.chip("near").set("deaf", 1)
    before = board.chip("near").codes
    board.write("chains/pair/gamma_table", "90 " * 20)
    assert board.chip("near").codes == before
    assert board.chip("far").codes == [90] * 10


@pytest.mark.parametrize(
    ("switches", "millivolts"),
    [
        ({}, [3000, 4000, 6000, 2000]),
        ({"floating": 1}, [None] * 4),
        ({"references": "1 6.12"}, [1500, 2000, 3000, 1000]),
        ({"references": "0 10.24", "supply_mv": 4000}, [1000, 2000, 3850, 150]),
        ({"stuck": "outb=3300, OUTC=z"}, [3000, 3300, None, 2000]),
        ({"shorted": "OUTA OUTC"}, [4500, 4000, 4500, 2000]),
        ({"shorted": "OUTA OUTC", "stuck": "OUTC=0"}, [0, 4000, 0, 2000]),
        ({"swapped": "OUTA OUTB, OUTD OUTC"}, [4000, 3000, 2000, 6000]),
        ({"floating": 1, "string_ohms": 100}, [None] * 4),
    ],
)
def test_faults_on_the_pins(board, switches, millivolts):
    chip = board.chip("lone")
    chip.write("gamma_table", [100, 200, 400] + [0] * 9)
    for name, value in switches.items():
        chip.set(name, value)
    assert chip.millivolts[:4] == millivolts


def test_a_string_bends_driven_outputs_and_carries_an_open_one(board):
    chip = board.chip("lone")
    chip.write("gamma_table", [200] + [100] * 9 + [0, 300])
    chip.set("string_ohms", 1000)
    # 1 V drives 1 mA through the first resistor, and each output gives way by 1.5 mV for that.
    assert chip.millivolts[:3] == pytest.approx([3998.5, 3001.5, 3000], abs=0.01)
    chip.set("stuck", "OUTK=z OUTL=4000 OUTJ=3000")
    assert chip.millivolts[9:] == [3000, 3500, 4000]


def test_the_widest_gaps_are_recorded_word_by_word(board):
    chip = board.chip("lone")
    chip.write("gamma_table", [110] + [100] * 11)
    chip.set("gaps", 0)
    chip.write("gamma_table", [400] * 12)
    assert gaps(chip) == {
        pair: (100 if "OUTA" in pair else 0, 3000) for pair in pairwise(NAMES["el5325a"])
    }
    chip.set("gaps", 0)
    assert set(gaps(chip).values()) == {(0, 0)}


def test_gaps_are_those_of_the_dacs_that_meet_on_the_board(board):
    chip = board.chip("low")
    chip.write("gamma_table", [0] * 14)
    chip.write("out_voltage14_raw", 0)
    assert not any("VCOM" in pair for pair in gaps(chip))
    chip.set("shorted", "OUT3 VCOM")
    chip.set("swapped", "OUT3 OUT9")
    chip.write("out_voltage8_raw", 200)
    widened = {pair for pair, gap in gaps(chip).items() if gap == (0, 2000)}
    assert widened == {("OUT9", "VCOM"), ("OUT9", "OUT10")} | {
        (name, "OUT9") for name in ("OUT2", "OUT4", "OUT8")
    }


def test_a_recall_loads_every_register_before_it_drives_an_output(board):
    chip = board.chip("low")
    chip.write("gamma_table", [500] * 14)
    chip.set("gaps", 0)
    chip.write("eeprom_recall", 1)
    assert chip.codes[0] == 0
    # Before a recall, the driver moves one output by a code, to prove that writes land.
    assert max(most for _, most in gaps(chip).values()) == 10


def test_a_vcom_amplifier_with_gain(board):
    chip = board.chip("high")
    chip.write("out_voltage14_raw", 200)
    chip.set("vcom_gain", 1.5)
    assert chip.millivolts[14] == 3000


def test_output_errors_are_typically_the_datasheets(board):
    chip, errors = board.chip("lone"), []
    chip.write("out_voltage0_raw", 512)
    for seed in range(1, 101):
        chip.set("error_seed", seed)
        errors.append(abs(chip.millivolts[0] - 7120))
    assert sum(errors) / 100 == pytest.approx(20, abs=3)
    assert max(errors) < 60


def test_a_chip_without_described_references_still_has_volts_on_its_leads(board):
    assert board.chip("bare").leads[24] == 7500


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("stuck", "OUTA"),
        ("stuck", "OUTA=1 OUTM=0"),
        ("stuck", "OUTA=99000"),
        ("shorted", "OUTA OUTA"),
        ("swapped", "OUTA"),
        ("references", "3"),
        ("part", "isl76534"),
    ],
)
def test_a_bad_switch_changes_nothing(board, name, value):
    chip = board.chip("lone")
    before = chip.get(name)
    with refused("EINVAL"):
        chip.set(name, value)
    assert chip.get(name) == before


@pytest.mark.parametrize("part", PARTS)
def test_the_parts_table_and_the_models_number_the_pins_alike(shared_board, part):
    package = PARTS[part].package
    for number, name, _ in map(str.split, shared_board.chip(LABELS[part]).get("leads").split("\n")):
        if number == "-":
            assert package.number(name) is None
        else:
            assert package.leads[int(number) - 1] == name
