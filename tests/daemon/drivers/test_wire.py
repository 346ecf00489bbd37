"""Bytes on the wire, through a real mount. Every expected byte is from a datasheet's tables."""

import pytest

from tests.helpers.support import LABELS, SHAPES, i2c, refused, sent, spi

TEN_BIT = [
    (0, 0, "00 00"),
    (0, 1023, "03 FF"),
    (0, 512, "02 00"),
    (3, 513, "0E 01"),
    (7, 31, "1C 1F"),
]
VECTORS = {
    "el5225": TEN_BIT,
    "el5325a": TEN_BIT,
    "el5525": [*TEN_BIT, (17, 31, "44 1F")],
    "el5625": [(17, 2047, "8F FF"), (18, 1024, "94 00")],
}


@pytest.mark.parametrize("part", VECTORS)
def test_words(gammafs_factory, part):
    chip = gammafs_factory(spi((part, "a"))).chip("a")
    for channel, code, word in VECTORS[part]:
        chip.bus.clear_trace()
        chip.write(f"out_voltage{channel}_raw", code)
        assert sent(chip.bus) == [word]
        assert chip.codes[channel] == code


@pytest.mark.parametrize("part", ["el5225", "el5325a"])
def test_every_word_carries_the_oscillator_bit(gammafs_factory, part):
    chip = gammafs_factory(spi((part, "a"))).chip("a")
    chip.write("oscillator", "external")
    chip.bus.clear_trace()
    chip.write("out_voltage7_raw", 31)
    assert sent(chip.bus) == ["5C 1F"]
    assert chip.read("oscillator") == chip.get("oscillator") == "external"


def test_el5625_register_19_is_written_only_when_set(gammafs_factory):
    chip = gammafs_factory(spi(("el5625", "a"))).chip("a")
    chip.write("resync", 1)
    assert not [word for word in sent(chip.bus) if word.startswith("98")]
    chip.write("bandgap_trim", 1)
    assert sent(chip.bus)[-1] == "98 01"
    chip.write("oscillator", "external")
    assert sent(chip.bus)[-1] == "98 81"
    assert (chip.get("oscillator"), chip.get("bandgap_trim")) == ("external", "1")
    with refused("EINVAL"):
        chip.write("bandgap_trim", 32)


def test_el5625_register_19_from_the_config(gammafs_factory):
    board = gammafs_factory(spi(("el5625", "a", 'oscillator = "external"\nbandgap_trim = 1')))
    assert sent(board.bus("bus"))[-1] == "98 81"


def test_the_first_word_goes_to_the_last_chip(gammafs_factory):
    board = gammafs_factory(
        spi(("el5525", "near"), ("el5225", "middle", 'oscillator = "external"'), ("el5625", "far"))
    )
    board.bus("bus").clear_trace()
    board.chip("near").write("out_voltage17_raw", 31)
    # The others hear their own OUTA again: mid-scale, with their own oscillator bit.
    assert sent(board.bus("bus")) == ["04 00 42 00 44 1F"]


def test_isl76534(gammafs_factory):
    chip = gammafs_factory(i2c(("a", ""))).chip("a")
    assert sent(chip.bus) == [], "attaching only reads"
    chip.write("out_voltage0_raw", 746)
    assert sent(chip.bus) == ["01 02 EA"]
    chip.write("eeprom_store", 1)
    assert sent(chip.bus)[-1] == "01 42 EA" + " 40 00" * 13 + " 42 00"
    chip.write("eeprom_recall", 1)
    assert sent(chip.bus)[-1] == "00 06"
    chip.write("powerdown", 1)
    assert "00 08 00" in sent(chip.bus)
    assert {transfer.address for transfer in chip.bus.trace} == {0x74}


def test_an_isl76534_table_is_one_burst(shared_board):
    chip = shared_board.chip("cluster")
    chip.bus.clear_trace()
    chip.write("gamma_table", [746] + [1] * 13)
    assert sent(chip.bus) == ["01 02 EA" + " 00 01" * 13]


@pytest.mark.parametrize(
    ("part", "millivolts"),
    [("el5225", 7500), ("el5325a", 4750), ("el5525", 10250), ("el5625", 4750), ("isl76534", 7375)],
)
def test_code_512_on_the_pins(shared_board, part, millivolts):
    chip = shared_board.chip(LABELS[part])
    chip.write("out_voltage3_raw", 1)
    chip.write("out_voltage3_raw", 512)
    assert (chip.codes[3], len(chip.codes)) == (512, SHAPES[part][1])
    assert chip.millivolts[3] == millivolts == float(chip.read("out_voltage3_input"))


def test_scale_and_offset_are_cut_to_nine_decimals(shared_board):
    chip = shared_board.chip("monitor")
    assert (chip.read("scale"), chip.read("out_voltage_offset")) == (
        "10.742187500",
        "186.181818181",
    )
