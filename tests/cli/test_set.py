"""`gammafs set`."""

import json
import signal

import pytest

from gammafs.client import tree
from gammafs.testing import Board
from tests.helpers.support import all_codes, gammafs, i2c, spi

# On `plain` and `ordered`, one code is 10 mV and code 0 is 0 V.
VOLTS = "refh = 10.24\nrefl = 0\n"
CONFIG = spi(
    ("el5625", "fine", "refh = 13\nrefl = 2"),
    ("el5225", "plain", VOLTS + "limits = { OUTB = [1.004, 6.007] }"),
    ("el5225", "ordered", VOLTS + 'order = "descending"'),
    ("el5225", "bare"),
) + i2c(("isl", "refin = 14.75"))


@pytest.fixture(scope="module")
def _mounted(tmp_path_factory):
    with Board(tmp_path_factory.mktemp("set"), CONFIG) as board:
        yield board


@pytest.fixture
def board(_mounted):
    for label in ("plain", "ordered", "bare"):
        _mounted.chip(label).write("gamma_table", [512] * 10)
    return _mounted


@pytest.mark.parametrize(
    ("value", "code"),
    [
        ("757", 757),
        ("0757", 757),
        ("0X2f5", 757),
        ("7.2V", 720),
        ("7,2 v", 720),
        ("7.200V", 720),
        ("7204mV", 720),
        ("7206,0mv", 721),
        (".5V", 50),
        ("10.24V", 1023),
        ("+1", 513),
        ("-0x10", 496),
        ("+0", 512),
        ("-40mV", 508),
        ("−40mV", 508),
        ("+0,04V", 516),
        ("+6mV", 513),
        ("-6mV", 511),
    ],
)
def test_a_value_as_people_type_it(board, value, code):
    gammafs("set", "plain", f"OUTA={value}", board=board)
    assert board.chip("plain").codes == [code] + [512] * 9


@pytest.mark.parametrize(
    ("label", "assignment", "why"),
    [
        ("plain", "OUTA=7.2", "for volts, write 7.2V"),
        ("plain", "OUTA=7,0", "has no unit"),
        ("plain", "OUTA=7,200mV", "thousands separator"),
        ("plain", "OUTA=7200", "code 7200 is outside plain OUTA's 0 to 1023"),
        ("plain", "OUTA=7200V", "7200 V is outside"),
        ("plain", "OUTA=-513", "code -1 is outside"),
        ("plain", "OUTA=+4mV", "one code is 10.0 mV"),
        ("plain", "OUTA=1FF", "cannot read '1FF'"),
        ("plain", "OUTA=nanV", "cannot read"),
        ("plain", "OUTA=" + "9" * 5000, "cannot read"),
        ("plain", "OUTA", "as in VCOM=7.2V"),
        ("plain", "OUTA=", "as in VCOM=7.2V"),
        ("plain", "OUTB=601", "outside plain OUTB's 101 to 600"),
        ("plain", "OUTB=6.1V", "6.1 V is outside"),
        ("plain", "OUTB=+1V", "code 612 is outside"),
        ("plain", "V10=+1", "OUTJ is named twice"),
        ("plain", "VCOM=1", "has no channel 'VCOM'"),
        ("bare", "OUTA=7.2V", "no reference voltages"),
        ("bare", "OUTA=+40mV", "no reference voltages"),
        ("ordered", "OUTB=+1", "OUTB = 513 after OUTA = 512 breaks the descending order"),
    ],
    ids=lambda value: value[:20],
)
def test_one_bad_value_keeps_all_from_being_written(board, label, assignment, why):
    transfers = board.read("buses/bus/transfers")
    assert why in gammafs("set", label, "OUTJ=500", assignment, board=board, status=2).stderr
    assert board.read("buses/bus/transfers") == transfers


def test_a_limit_can_be_asked_for_in_volts(board):
    gammafs("set", "plain", "OUTB=6.007V", board=board)
    assert board.chip("plain").codes[1] == 600


@pytest.mark.parametrize(("label", "channel", "code"), [("fine", 18, 968), ("isl", 14, 500)])
def test_vcom_needs_no_flag(board, label, channel, code):
    gammafs("set", label, "vcom=7.2V", board=board)
    assert board.chip(label).codes[channel] == code


def test_a_bare_number_on_a_chip_that_counts_from_1_is_explained(board):
    assert "channel 1 is OUT2" in gammafs("set", "isl", "1=+1", board=board).stderr


def test_neighbours_move_together_and_a_broken_order_can_be_mended(board):
    gammafs("set", "ordered", "OUTB=600", "OUTA=700", board=board)
    board.chip("ordered").write("out_voltage5_raw", 900)
    gammafs("set", "ordered", "OUTA=+1", board=board)
    gammafs("set", "ordered", "OUTF=+1", board=board, status=2)
    gammafs("set", "ordered", "OUTF=-100", board=board)
    assert board.chip("ordered").codes[:6] == [701, 600, 512, 512, 512, 800]


def test_it_says_what_it_set(board):
    done = gammafs("set", "plain", "0=+3", "--dry-run", board=board)
    assert done.stdout == "plain  OUTA  512 (5.120 V)  ->  515 (5.150 V)\n"
    assert board.chip("plain").codes[0] == 512
    change = {"device": "bare", "channel": "OUTC", "code": 509, "old_code": 512}
    assert json.loads(gammafs("set", "bare", "G3=-3", "--json", board=board).stdout) == {
        "written": True,
        "changes": [change | {"volts": None, "old_volts": None}],
    }


def test_a_protected_chip_is_named_and_no_rollback_is_claimed(board):
    board.chip("isl").write_protect()
    done = gammafs("set", "isl", "OUT1=9", board=board, status=1)
    board.chip("isl").write_protect(False)
    assert done.stderr.endswith("WP is low or floating; nothing was written\n")


@pytest.mark.parametrize("argv", [["set", "bare", "0=1", "1=2"], ["apply", "-"]])
def test_a_signal_between_writes_puts_the_codes_back(board, monkeypatch, argv):
    def signalled(path, value, write=tree.write):
        write(path, value)
        signal.raise_signal(signal.SIGTERM)

    before, profile = all_codes(board), "device,channel,code\nbare,0,1\nisl,V1,1\n"
    monkeypatch.setattr(tree, "write", signalled)
    done = gammafs(*argv, board=board, input=profile, status=1)
    assert done.stderr == "gammafs: interrupted; the earlier codes are back\n"
    assert all_codes(board) == before
