"""What a run refuses before it opens its meter or moves an output, and what it never loses."""

import json
import signal

import pytest

from gammafs import BadInput, Bench, Failure, open_board
from gammafs.client import tree
from gammafs.lab.meters.sim import Simulated
from gammafs.lab.vcom.valley import find_minimum
from tests.helpers import benches
from tests.helpers.panels import RIGS
from tests.helpers.support import DATA, gammafs, i2c

ISL, _, PAIR = RIGS
TAPS = RIGS[ISL][1]
FIRST = DATA / "calibration-v1.json"


class Unused:
    """A meter and a screen that must not be read."""

    name, in_candelas, opened = "unused", False, False

    def open(self):
        self.opened = True

    def close(self):
        """Nothing was taken."""

    def show(self, *_):
        raise AssertionError("the run began")


def refuses(board, why, kind=Failure, may_open=False, **options):
    part, moves = Unused(), board.chip("cluster").moves
    with pytest.raises(kind, match=why):
        Bench(open_board(board.mount), part, part).calibrate("cluster", **options)
    assert board.chip("cluster").moves == moves
    assert part.opened == may_open


@pytest.fixture
def lit(shared_board):
    benches.new_panel(shared_board, ISL, 0, "tn")
    return shared_board


@pytest.mark.parametrize(
    ("meter", "show", "options", "why"),
    [
        (None, None, {}, "give --meter"),
        ("manual", None, {}, "give --show"),
        ("sim", "fb", {}, "has a screen of its own"),
        ("sim", None, {"bits": 10}, "white is grey 255"),
    ],
)
def test_a_bench_that_does_not_add_up(lit, meter, show, options, why):
    with pytest.raises(BadInput, match=why):
        Bench(open_board(lit.mount), meter, show).measure(**options)


def test_a_bad_wait(lit):
    with pytest.raises(BadInput, match="--settle"):
        Bench(open_board(lit.mount), "sim", settle_s=-1).measure()


def test_a_first_unit_without_a_picture(lit):
    lit.chip("cluster").write("gamma_table", [500] * 14)
    refuses(lit, "gives no picture", taps=TAPS)


def test_a_reach_that_is_too_short(lit):
    refuses(lit, "at least 9 codes", BadInput, like=FIRST, reach=0.02)


def test_a_target_that_needs_candelas(lit):
    refuses(lit, "needs a meter that reads cd/m2", BadInput, True, taps=TAPS, gamma="dicom")


def test_a_later_unit_that_is_powered_down_is_no_fault_of_the_record(board):
    board.chip("cluster").write("powerdown", 1)
    refuses(board, "^cluster is powered down", like=FIRST)


@pytest.mark.gammafs(i2c(("cluster", "refin = 14.75\nlimits = { VCOM = [3, 4] }")))
def test_a_first_units_vcom_that_this_board_forbids(board):
    refuses(board, "cannot take its codes: cluster: VCOM holds", BadInput, like=FIRST)


def test_a_simulated_first_unit_is_no_start_for_real_chips(kernel):
    with kernel.serve(i2c(("cluster", "refin = 14.75"), device=kernel.node())) as daemon:
        argv = ["cluster", "--like", FIRST, "--meter", "manual", "--show", "manual"]
        assert "these chips are real" in gammafs("calibrate", *argv, board=daemon, status=2).stdout


def test_typed_readings_that_cannot_be_saved_are_shown(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", None)
    argv = ["--meter", "manual", "--show", "command:true", "--settle", "0", "--mount", tmp_path]

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("tempfile.NamedTemporaryFile", full)
    done = gammafs("measure", *argv, input="200\n0.2\n", status=1)
    assert "could not be saved (No space left on device); they were [200.0, 0.2]" in done.stderr


def test_the_verdicts_warnings_reach_the_record(lit):
    bench = Bench(open_board(lit.mount), "sim")
    record = bench.calibrate(
        "cluster", like=bench.calibrate("cluster", taps=TAPS, gamma="dicom", tolerance=9)
    )
    assert record["method"] == "like"
    assert "contrast response" in " ".join(record["warnings"])


@pytest.mark.gammafs(
    '[[spi]]\ndevice = "/dev/a"\nchip = [{ part = "el5525", refh = 13.0, refl = 2.0 }]'
)
def test_the_stores_warnings_reach_the_record(board):
    opened = open_board(board.mount)
    (chip,) = opened.chips()
    volts = [12.2, 10.5, 10.1, 9.7, 9.3, 9.0, 8.2, 6.8, 6.0, 5.7, 5.3, 4.9, 4.5, 2.8]
    chip.set({n: f"{own}V" for n, own in enumerate(volts)})
    record = Bench(opened, "sim").calibrate(chip.label, taps=TAPS, store=True)
    assert "default label" in " ".join(record["warnings"])


def test_no_signal_leaves_a_pair_half_stored(board, monkeypatch):
    def signalled(*given, store=tree.Root.store_together):
        signal.raise_signal(signal.SIGTERM)
        store(*given)

    benches.new_panel(board, PAIR, 0, "tn")
    monkeypatch.setattr(tree.Root, "store_together", signalled)
    bench = Bench(open_board(board.mount), "sim")
    with pytest.raises(KeyboardInterrupt):
        bench.calibrate("upper", "lower", taps=RIGS[PAIR][1], store=True)
    assert (bench.record["verdict"], bench.record["stored"]) == ("PASS", True)
    for label in ("upper", "lower"):
        stored = json.loads((board.state_dir / f"{label}.json").read_text())["codes"]
        assert stored == board.chip(label).codes


def test_a_write_after_the_last_reading_is_not_stored(lit):
    meter = Simulated(benches.new_panel(lit, ISL, 0, "tn"))
    chip, show = lit.chip("cluster"), meter.show
    meter.show = lambda *picture: (show(*picture), meter.wait(1))
    meter.close = lambda: chip.write("out_voltage14_raw", 400)
    bench, cycles = (
        Bench(open_board(lit.mount), meter, meter, settle_s=0),
        chip.get("eeprom_cycles"),
    )
    with pytest.raises(Failure, match="VCOM is 400"):
        bench.calibrate("cluster", taps=TAPS, store=True)
    assert (bench.record["fault"], chip.get("eeprom_cycles")) == ("bench", cycles)


def test_a_script_can_search_for_flicker_with_its_own_readings():
    assert find_minimum(lambda code: 2 + abs(code - 517), range(450, 590)).code == 517
