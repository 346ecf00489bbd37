"""Which files a chip has, and what each accepts."""

import os
import re

import pytest

from tests.helpers.support import LABELS, SHAPES, i2c, refused, sent, spi

COMMON = {
    *("eeprom_state", "eeprom_info", "preset", "preset_available", "preset_store", "preset_remove"),
    *("name", "label", "uevent", "gamma_table", "gamma_order", "resync", "last_error", "notices"),
    *(
        "eeprom_store",
        "store_eeprom",
        "eeprom_recall",
        "eeprom_lock",
        "health",
        "preset_codes",
        "eeprom_store_if",
        "writes",
        "eeprom_backend",
        "stores",
        "repairs",
    ),
}
OSCILLATOR = {"oscillator", "oscillator_available"}
POWERDOWN = {"powerdown", "out_voltage_powerdown"}
LIMITED = spi(
    ("el5225", "a", 'refh = 13\nrefl = 2\nlimits = { OUTA = [8, 12.5] }\norder = "descending"'),
    ("el5325a", "b"),
)


def test_a_file_that_the_hardware_cannot_honour_is_absent(gammafs_factory):
    board = gammafs_factory(
        spi(
            ("el5225", "a"),
            ("el5325a", "b"),
            ("el5325a", "c", 'shdn_gpio = "S"'),
            ("el5525", "d"),
            ("el5525", "e", 'osc_select_gpio = "O"\nrefh = 9\nrefl = 0'),
            ("el5625", "f"),
            ("el5625", "g", 'reset_gpio = "R"'),
        )
        + i2c(("h", "refin = 10"))
    )
    scale = {"scale", "out_voltage_scale"}
    modes = {"out_voltage_powerdown_mode", "out_voltage_powerdown_mode_available"}
    expected = {
        "a": OSCILLATOR,
        "b": OSCILLATOR,
        "c": OSCILLATOR | POWERDOWN,
        "d": set(),
        "e": OSCILLATOR | scale | {"out_voltage_offset"},
        "f": OSCILLATOR | {"bandgap_trim"},
        "g": OSCILLATOR | {"bandgap_trim", "reset"},
        "h": POWERDOWN | modes | scale | {"eeprom_adopt", "eeprom_identify"},
    }
    for number, (label, extras) in enumerate(expected.items()):
        names = os.listdir(board.chip(label).path)
        extras = extras | ({"refresh"} if label != "h" else set())
        assert {name for name in names if not re.match(r"out_voltage\d", name)} == COMMON | extras
        assert ("out_voltage0_input" in names) == ("scale" in names)
        assert os.readlink(board.chip(label).path) == f"../devices/iio:device{number}"


@pytest.mark.parametrize(
    ("part", "last", "backend"),
    [
        ("el5225", "OUTJ", "host"),
        ("el5325a", "OUTL", "host"),
        ("el5525", "OUTR", "host"),
        ("el5625", "VCOM", "host"),
        ("isl76534", "VCOM", "chip"),
    ],
)
def test_names_and_ranges(shared_board, part, last, backend):
    chip, (gamma, channels, steps) = shared_board.chip(LABELS[part]), SHAPES[part]
    assert (chip.read("name"), chip.read("label")) == (part, chip.label)
    assert (chip.read(f"out_voltage{channels - 1}_label"), chip.read("eeprom_backend")) == (
        last,
        backend,
    )
    assert chip.read("out_voltage0_raw_available") == f"[0 1 {steps - 1}]"
    assert len(chip.read("gamma_table").split()) == gamma


def test_command_files_read_0_and_ignore_0(shared_board):
    chip = shared_board.chip("tv")
    chip.bus.clear_trace()
    for name in ("eeprom_store", "store_eeprom", "eeprom_recall", "reset", "resync"):
        chip.write(name, 0)
        assert chip.read(name) == "0"
    assert (sent(chip.bus), chip.read("stores")) == ([], "0")


@pytest.mark.parametrize(
    ("millivolts", "code"),
    [(2000, 0), (7505.3, 512), (7505.4, 513), ("7500.000000", 512), (13000, 1023)],
)
def test_input_takes_the_nearest_code(shared_board, millivolts, code):
    shared_board.chip("monitor").write("out_voltage1_input", millivolts)
    assert shared_board.chip("monitor").codes[1] == code


@pytest.mark.parametrize("value", [7.5, 1999, 13001, -7500, "nan", "1e4", "7500,5", "", "9" * 400])
def test_input_refuses_what_is_not_in_range(shared_board, value):
    chip = shared_board.chip("monitor")
    moves = chip.moves
    with refused("EINVAL"):
        chip.write("out_voltage1_input", value)
    assert chip.moves == moves
    assert chip.read("last_error").startswith("out_voltage1_input: ")


@pytest.mark.parametrize(
    "form",
    [
        lambda words: ",".join(words).encode(),
        lambda words: (", ".join(words) + ",\n").encode(),
        lambda words: "\t".join(words).encode() + b"\0",
        lambda words: ("\r\n".join(words) + "\r\n\r\n").encode("utf-8-sig"),
        lambda words: "\r\n".join(words).encode("utf-16"),
        lambda words: " ".join(hex(int(word)) for word in words).encode(),
    ],
)
def test_table_forms(shared_board, form):
    chip, codes = shared_board.chip("monitor"), list(range(100, 110))
    chip.write("gamma_table", [0] * 10)
    (chip.path / "gamma_table").write_bytes(form([str(code) for code in codes]))
    assert chip.codes == codes
    assert chip.read("gamma_table") == "100 101 102 103 104 105 106 107 108 109"


@pytest.mark.gammafs(LIMITED)
@pytest.mark.parametrize(
    ("path", "value", "why"),
    [
        ("by-label/a/out_voltage0_raw", 558, "outside OUTA's limits, 559 to 977"),
        ("by-label/a/out_voltage0_input", 12501, "outside OUTA's limits, 8000 to 12500 mV"),
        ("by-label/a/gamma_table", "978" + " 5" * 9, "outside OUTA's limits"),
        ("by-label/a/gamma_table", "600" + " 5" * 8 + " 6", "OUTJ = 6 after OUTI = 5"),
        ("by-label/a/gamma_table", "600" + " 5" * 8, "10 codes, not 9"),
        ("by-label/a/gamma_table", "600,," + "5," * 9, "empty entry"),
        ("by-label/a/oscillator", "fast\x1b", r"'fast\x1b' is not internal or external"),
        ("chains/bus/gamma_table", "600" + " 5" * 20 + " 1024", "b: code 1024 is outside OUTL's"),
        ("chains/bus/gamma_table", "600" + " 5" * 22, "22 codes, not 23"),
    ],
)
def test_a_refused_value_changes_nothing_and_says_why(board, path, value, why):
    last_error = os.path.dirname(path) + "/last_error"
    assert board.read(last_error) == "none"
    board.bus("bus").clear_trace()
    with refused("EINVAL"):
        board.write(path, value)
    assert sent(board.bus("bus")) == []
    assert why in board.read(last_error)


@pytest.mark.gammafs(LIMITED)
def test_limits_and_order_allow_their_edges(board):
    chip = board.chip("a")
    assert chip.read("out_voltage0_raw_available") == "[559 1 977]"
    assert chip.codes[:2] == [559, 512], "mid-scale, within limits"
    chip.write("gamma_table", [977] * 10)
    chip.write("out_voltage0_input", 8000)
    assert chip.codes == [559] + [977] * 9, "order binds whole tables only"
