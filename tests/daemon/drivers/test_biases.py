"""A bias reaches the chip, and nothing that a unit remembers."""

import json
import select
import signal
import subprocess

import pytest

from gammafs import BadInput, open_board
from tests.helpers.benches import new_panel
from tests.helpers.kills import Unit
from tests.helpers.memory import fit, notices, set_picture
from tests.helpers.panels import RIGS
from tests.helpers.support import HAS_POLL, LABELS, SHAPES, gammafs, i2c, refused, sent, spi

ISL, _, _ = RIGS


def board_with(vcom_volts):
    """One code is 10 mV on the ISL76534, and 5 mV on the EL5625."""
    limits = f"limits = {{ VCOM = {vcom_volts} }}"
    return i2c(("isl", f"refin = 10.24\n{limits}")) + spi(
        ("el5625", "tv", f"refh = 12.74\nrefl = 2.5\n{limits}"), ("el5225", "far")
    )


BOARD = board_with([4.8, 5.2])


class Vcom:
    """A chip that is stored with VCOM at 500, and has a preset for night with VCOM at 508."""

    def __init__(self, board, label):
        self.chip = chip = board.chip(label)
        self.file = f"out_voltage{len(chip.codes) - 1}_"
        for top, code, name in ((900, 508, "night"), (950, 500, "day")):
            set_picture(chip, top)
            self.write("raw", code)
            chip.write("preset_store", name)
        chip.write("eeprom_store", 1)

    def write(self, kind, value):
        self.chip.write(self.file + kind, value)

    def read(self, kind):
        return self.chip.read(self.file + kind)

    @property
    def seen(self):
        """The code and the bias as the tree shows them, and then what the register holds."""
        return int(self.read("raw")), int(self.read("calibbias")), self.chip.codes[-1]


@pytest.fixture
def board(gammafs_factory):
    return gammafs_factory(BOARD)


@pytest.fixture(params=["isl", "tv"])
def vcom(request, board):
    return Vcom(board, request.param)


@pytest.mark.parametrize("part", LABELS)
def test_each_part_gets_the_code_plus_the_bias(shared_board, part):
    chip, top = shared_board.chip(LABELS[part]), SHAPES[part][2] - 1
    assert chip.read("out_voltage0_calibbias_available") == f"[-{top} 1 {top}]"
    chip.write("out_voltage0_raw", 700)
    chip.write("out_voltage0_calibbias", "-7.000000")
    chip.write("out_voltage1_raw", 600)
    assert (chip.codes[:2], chip.read("gamma_table").split()[:2]) == ([693, 600], ["700", "600"])
    assert float(chip.read("out_voltage0_input")) == pytest.approx(chip.millivolts[0], abs=0.001)
    set_picture(chip)
    assert chip.codes[:2] == [943, 910]
    assert shared_board.read("biases") == f"{chip.label} 0 -7"
    for bias, code in ((top, top), (-top, 0), (0, 950)):
        chip.write("out_voltage0_calibbias", bias)
        assert chip.codes[0] == code
    for bad in (top + 1, -top - 1, 1.5, "warm"):
        with refused("EINVAL"):
            chip.write("out_voltage0_calibbias", bad)
    assert shared_board.read("biases") == "none"


def test_the_words_of_a_chain_carry_the_bias(board):
    tv = board.chip("tv")
    tv.write("out_voltage0_raw", 0x400)
    tv.bus.clear_trace()
    tv.write("out_voltage0_calibbias", 3)
    board.chip("far").write("out_voltage1_raw", 0x100)
    assert sent(tv.bus) == ["02 00 04 03", "05 00 04 03"]


def test_a_bias_stays_and_nothing_keeps_it(board, vcom):
    chip = vcom.chip
    vcom.write("calibbias", -8)
    for _ in range(2):
        vcom.write("raw", 500)
        gammafs("store", chip.label, "--verify", board=board)
        chip.write("preset_store", "day")
        assert vcom.seen == (500, -8, 492)
    assert (chip.read("preset"), chip.read("eeprom_state")) == ("day", "stored")
    chip.write("preset", "night")
    for event in (board.suspend, board.restart, lambda: board.restart(signal.SIGKILL)):
        event()
        board.wait_until(lambda: vcom.seen == (508, -8, 500) and chip.read("preset") == "night")
    moves = chip.moves
    board.restart()
    assert chip.moves == moves
    chip.write("eeprom_recall", 1)
    assert vcom.seen == (500, -8, 492)
    board.reboot()
    assert (vcom.seen, chip.read("preset")) == ((500, 0, 500), "day")
    assert notices(board, chip.label) == set()


def test_a_bias_keeps_within_the_limits_also_when_those_change(board, vcom):
    low = int(vcom.read("raw_available").strip("[").split()[0])
    vcom.write("calibbias", -100)
    assert (vcom.seen, vcom.read("input")) == ((500, -100, low), "4800.000000")
    vcom.write("raw", 510)
    assert vcom.seen == (510, -100, low)
    board.reload(board_with([4.9, 5.2]))
    assert (vcom.seen[:2], vcom.chip.millivolts[-1]) == ((510, -100), 4900)


def test_millivolts_that_are_written_back_move_nothing(vcom):
    vcom.write("calibbias", 5)
    vcom.write("input", vcom.read("input"))
    assert vcom.seen == (500, 5, 505)


def test_a_bias_that_fails_on_the_bus_is_undone(board, vcom):
    vcom.write("calibbias", 2)
    vcom.chip.bus.fail(1, after=1, skip=int(vcom.chip.label == "isl"))
    with refused("EIO"):
        vcom.write("calibbias", 9)
    assert vcom.seen == (500, 2, 502)
    board.restart(signal.SIGKILL)
    assert vcom.seen == (500, 2, 502)


@pytest.mark.parametrize("bias", [-3, -8], ids=["another code", "the same code as the EEPROM's"])
def test_a_brown_out_takes_the_bias_off_and_bakes_nothing_in(board, bias):
    vcom = Vcom(board, "isl")
    vcom.write("calibbias", bias)
    vcom.chip.write("preset", "night")
    vcom.chip.power_cycle()
    assert (vcom.seen, vcom.read("input")) == ((500, bias, 500), "5000.000000")
    assert (vcom.chip.read("eeprom_state"), notices(board, "isl")) == ("stored", set())
    vcom.chip.write("resync", 1)
    assert vcom.seen == (508, bias, 508 + bias)
    vcom.chip.power_cycle()
    vcom.write("calibbias", bias)
    assert vcom.seen == (500, bias, 500 + bias)


def test_a_refresh_leaves_a_bias_alone_and_brings_it_back(gammafs_factory):
    board = gammafs_factory(i2c(("isl", ""), keys="refresh_s = 0.02"))
    vcom = Vcom(board, "isl")
    vcom.write("calibbias", 4)
    transfers = int(board.read("buses/wire/transfers"))
    board.wait_until(lambda: int(board.read("buses/wire/transfers")) > transfers + 2)
    assert vcom.chip.read("repairs") == "0"
    vcom.chip.power_cycle()
    board.wait_until(lambda: vcom.seen == (500, 4, 504))


@pytest.mark.parametrize("is_swapped", [False, True])
def test_a_daemon_that_is_killed_in_a_store_leaves_the_bias_to_the_next(board, is_swapped):
    vcom = Vcom(board, "isl")
    vcom.write("raw", 510)
    vcom.write("calibbias", -6)
    slow_store = "from gammafs.daemon.drivers import isl76534; isl76534.STORE_ALL_S = 60"
    (board.folder / "sitecustomize.py").write_text(slow_store)
    board.env["PYTHONPATH"] = str(board.folder)
    board.restart()
    board.env.clear()
    argv = ["sh", "-c", "echo 1 > eeprom_store"]
    with subprocess.Popen(argv, cwd=vcom.chip.path, stderr=subprocess.DEVNULL):
        board.wait_until(lambda: vcom.chip.eeprom[-1] == 510)
        if is_swapped:
            fit(board, [*range(900, 340, -40), 490])
        board.restart(signal.SIGKILL)
    assert vcom.seen == ((490, -6, 484) if is_swapped else (510, -6, 504))


def test_a_store_that_expects_other_codes_leaves_the_bias_on(board):
    vcom = Vcom(board, "isl")
    vcom.write("calibbias", -6)
    moves = vcom.chip.moves
    with refused("ECANCELED"):
        vcom.chip.write("eeprom_store_if", vcom.chip.codes)
    assert vcom.chip.moves == moves


@pytest.mark.skipif(not HAS_POLL, reason="this pyfuse3 has no poll")
def test_a_bias_wakes_only_those_who_would_see_it(board, vcom):
    paths = [vcom.chip.path / (vcom.file + kind) for kind in ("raw", "input", "calibbias")]
    files = [open(path, "rb", 0) for path in (*paths, board.mount / "biases")]  # noqa: SIM115
    for file in files:
        file.read()
    vcom.write("calibbias", 1)
    assert select.select([], [], files, 0)[2] == files[1:]
    for file in files:
        file.close()


@pytest.mark.parametrize(
    "argv",
    [
        ["tune", "--taps", "0,32,64,128,192,224,255", "--meter", "sim"],
        ["vcom", "--meter", "sim"],
        ["calibrate", "--taps", "0,32,64,128,192,224,255", "--meter", "sim"],
        ["probe", "--voltmeter", "sim", "--panel-unplugged"],
    ],
    ids=lambda argv: argv[0],
)
def test_a_run_that_moves_outputs_refuses_a_chip_with_a_bias(shared_board, argv):
    chip = shared_board.chip("cluster")
    new_panel(shared_board, ISL, 0, "tn")
    chip.write("out_voltage14_calibbias", 4)
    moves = chip.moves
    done = gammafs(argv[0], "cluster", *argv[1:], board=shared_board, status=1)
    assert "cluster VCOM has a bias of +4 codes" in done.stdout + done.stderr
    assert (chip.moves, shared_board.read("claims")) == (moves, "none")
    chip.write("out_voltage14_calibbias", 0)


def test_a_bias_that_comes_during_a_run_fails_it_and_a_zero_does_not(shared_board):
    unit, chip = Unit(shared_board, ISL, is_later=True), shared_board.chip("cluster")
    assert unit.run(5, lambda: chip.write("out_voltage14_calibbias", 0))["ok"]
    unit.reset()
    record = unit.run(5, lambda: chip.write("out_voltage14_calibbias", 1))
    chip.write("out_voltage14_calibbias", 0)
    assert (record["fault"], "has a bias of +1" in record["error"]) == ("bench", True)
    assert unit.codes() == unit.start


def test_verify_show_and_the_library_tell_of_a_bias(shared_board):
    new_panel(shared_board, ISL, 0, "tn")
    chip = open_board(shared_board.mount).chip("cluster")
    chip.set_code("VCOM", 512)
    chip.set_bias("VCOM", -64)
    assert (chip.bias("VCOM"), chip.code("VCOM")) == (-64, 512)
    assert "bias -64 gives 6.453 V" in gammafs("show", "cluster", board=shared_board).stdout
    (shown,) = json.loads(gammafs("show", "cluster", "--json", board=shared_board).stdout)
    assert [channel.get("bias") for channel in shown["channels"]] == [*[None] * 14, -64]
    done = gammafs("verify", "cluster", "--meter", "sim", board=shared_board, status=1)
    assert "warning: cluster VCOM has a bias of -64 codes" in done.stderr
    for bad in (0.1, "3", True, 1024):
        with pytest.raises(BadInput, match="is no bias"):
            chip.set_bias("VCOM", bad)
    chip.set_bias("VCOM", 0)
