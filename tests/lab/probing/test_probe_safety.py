"""`probe` keeps neighbouring outputs close, by the simulator's own record of their gaps."""

import json
import random
from types import SimpleNamespace

import pytest

from gammafs import Rollback, rollback_of
from gammafs.testing import Board
from tests.helpers.miswired import NAMES, by_name, gaps, limited, named, run, slow, watched
from tests.helpers.support import gammafs, i2c, spi

NARROW = "refl = 2.0\nrefh = 7.5\n"
CONFIG = (
    spi(("el5225", "plain", NARROW), name="b1")
    + spi(("el5225", "bare"), name="b2")
    + spi(("el5625", "tv", "refl = 2.0\nrefh = 13.0"), name="b3")
    + spi(("el5225", "snug", limited("el5225", 12, 0.4, 1)), name="b4")
    + spi(("el5225", "apart", NARROW + "limits = { OUTC = [6, 7], OUTD = [2, 3] }"), name="b5")
    + spi(("el5225", "low", NARROW + "limits = { OUTJ = [2, 2.3] }"), name="b6")
    + spi(("el5225", "small", "refl = 11\nrefh = 13"), name="b7")
    + i2c(("new", "refin = 15"), name="b8")
    + i2c(("fenced", "refin = 15\nlimits = { OUT1 = [9, 14] }"), name="b9")
)
MOST_MILLIVOLTS = 1500
# Neighbours in it are from 0 to 2.1 V apart on `plain`.
PICTURE = [1000, 600, 590, 500, 450, 450, 300, 200, 20, 10]


@pytest.fixture(scope="module")
def _board(tmp_path_factory):
    with Board(tmp_path_factory.mktemp("safety"), CONFIG) as board:
        yield board


@pytest.fixture
def board(_board):
    yield _board
    _board.mend()


@pytest.mark.parametrize(
    ("label", "references"), [slow("plain", "none"), ("plain", "0 16.5"), slow("bare", "0 16.5")]
)
@pytest.mark.parametrize("found", [PICTURE, [0, 1023] * 5, [0] * 10])
def test_no_gap_is_widened_whatever_the_codes_and_the_references(board, label, references, found):
    chip = board.chip(label)
    chip.write("gamma_table", found)
    chip.set("references", references)
    record = watched(board, label)
    assert record["readings"]
    assert record["widened"] <= MOST_MILLIVOLTS
    assert chip.codes == found


@pytest.mark.parametrize("label", [slow("snug"), slow("low"), "small"])
def test_limits_and_small_spans_leave_room_to_pass(board, label):
    record = watched(board, label, all_pins=True)
    assert record["ok"]
    assert record["widened"] <= MOST_MILLIVOLTS


def test_the_way_back_from_ctrl_c_is_as_gentle(board):
    def stop(count, volts):
        if count == 3:
            raise KeyboardInterrupt
        return volts

    chip = board.chip("plain")
    chip.write("gamma_table", PICTURE)
    chip.set("gaps", 0)
    with pytest.raises(KeyboardInterrupt) as caught:
        run(board, "plain", voltmeter=by_name(board, stop))
    assert rollback_of(caught.value) is Rollback.DONE
    assert chip.codes == PICTURE
    assert all(most <= max(first, MOST_MILLIVOLTS) for first, most in gaps(chip).values())


def test_each_table_is_held_until_every_output_has_followed(board, monkeypatch):
    bus, words_between_waits = board.bus("b1"), []

    def sleep(seconds):
        if seconds >= 480e-6:  # An EL5225's round of its ten outputs.
            words_between_waits.append(len(bus.trace))
            bus.clear_trace()

    monkeypatch.setattr("gammafs.lab.probing.probe.time", SimpleNamespace(sleep=sleep))
    bus.clear_trace()
    assert run(board, "plain")["ok"]
    # One table, and perhaps the word of the pin that was read before it.
    assert set(words_between_waits) == {10, 11}


def test_an_output_outside_its_limits_stays_there_while_the_others_go_back(board):
    chip = board.chip("fenced")
    chip.write("out_voltage5_raw", 50)
    found = chip.codes
    with pytest.warns(UserWarning, match="OUT1 and OUT2"):
        assert run(board, "fenced")["rollback"] == Rollback.DONE
    assert chip.codes == found


def test_vcom_is_read_below_the_lowest_supply_of_its_amplifier(board):
    record = run(board, "new", all_pins=True, skip=[f"OUT{n}" for n in range(2, 14)])
    volts = [reading["volts"] for reading in record["readings"] if reading["channel"] == "VCOM"]
    assert 1 < max(volts) < 4.4


@pytest.mark.parametrize("bits", [slow(1), 2])
def test_codes_that_act_too_large_are_noticed_before_they_wrap_round(board, bits):
    board.chip("new").set("shift_bits", bits)
    record = watched(board, "new", all_pins=True)
    assert "shifted_bits" in named(record, "new")
    assert record["widened"] <= MOST_MILLIVOLTS


def test_the_first_short_ends_the_run_and_is_left_level(board):
    chip, other_moves = board.chip("plain"), board.chip("tv").moves
    chip.write("gamma_table", PICTURE)
    chip.set("shorted", "OUTC OUTD, OUTG OUTH")
    record = watched(board, "plain", "tv", all_pins=True)
    assert [finding["pins"] for finding in record["findings"]] == [["OUTC", "OUTD"]]
    assert "OUTG" not in {reading["channel"] for reading in record["readings"]}
    assert (board.chip("tv").moves, record["chips"][1]["result"]) == (other_moves, "unfinished")
    assert record["widened"] <= MOST_MILLIVOLTS
    assert chip.codes == [chip.codes[2]] * 10 == record["codes_after"]["plain"]
    assert record["codes_before"]["plain"] == PICTURE
    assert record["rollback"] == Rollback.LEVELLED
    assert f"OUTC and OUTD are left level, at code {chip.codes[2]}" in record["warnings"][0]


def test_shorted_outputs_that_were_found_level_go_back(board):
    chip = board.chip("plain")
    chip.write("gamma_table", PICTURE)
    chip.set("shorted", "OUTE OUTF")
    assert run(board, "plain", all_pins=True)["rollback"] == Rollback.DONE
    assert chip.codes == PICTURE


def test_vcom_keeps_close_to_a_gamma_output_that_it_touches(board):
    board.chip("tv").set("shorted", "OUTB VCOM")
    record = watched(board, "tv", all_pins=True)
    assert record["findings"][0]["pins"] == ["OUTB", "VCOM"]
    assert record["widened"] <= MOST_MILLIVOLTS


def test_a_short_between_limits_that_do_not_meet_is_left_at_their_edges(board):
    chip = board.chip("snug")
    earlier = chip.codes
    chip.set("shorted", "OUTD OUTE")
    record = watched(board, "snug", all_pins=True)
    chip.set("shorted", "none")
    left = chip.millivolts
    chip.write("gamma_table", earlier)
    assert left[3:5] == pytest.approx([8600, 8400], abs=11)
    assert "as near as their limits allow" in record["warnings"][0]
    assert record["widened"] <= MOST_MILLIVOLTS


def test_a_short_is_found_where_the_lift_is_too_small_for_one_reading_to_show(board):
    chip = board.chip("bare")
    chip.write("gamma_table", [512] * 10)
    chip.set("references", "5 7.5")
    options = {"all_pins": True, "skip": ["OUTB", "OUTC", "OUTF", "OUTG", "OUTH", "OUTI"]}
    assert run(board, "bare", **options)["ok"]
    chip.set("shorted", "OUTD OUTE")
    assert named(run(board, "bare", **options), "bare") == {"shorted_pins"}


@pytest.mark.parametrize("bridge", [slow("OUTA OUTB"), "OUTI OUTJ"])
def test_a_short_on_the_first_two_pins_does_not_hide_in_a_small_lift(board, bridge):
    chip = board.chip("bare")
    chip.set("references", "7.5 13")
    assert run(board, "bare", voltmeter="sim:seed=3")["ok"]
    chip.set("shorted", bridge)
    (finding,) = run(board, "bare", voltmeter="sim:seed=3")["findings"]
    assert (finding["fault"], finding["pins"]) == ("shorted_pins", bridge.split())


@pytest.mark.parametrize("slip", [6, slow(7)])
def test_a_slipped_tip_proves_no_short(board, slip):
    board.chip("bare").set("references", "7.5 13")
    meter = by_name(board, lambda count, volts: 0.0 if count == slip else volts)
    record = run(board, "bare", voltmeter=meter)
    assert len(record["readings"]) > slip
    assert record["findings"] == []


def test_one_sound_pin_bears_out_a_small_span_for_the_walk(board):
    board.chip("small").set("stuck", "OUTJ=0")
    board.chip("small").set("shorted", "OUTC OUTD")
    assert "shorted_pins" in named(run(board, "small", all_pins=True), "small")


@pytest.mark.parametrize(
    ("switch", "fault"), [("shorted", "shorted_pins"), ("swapped", "swapped_pins")]
)
def test_a_crossed_pin_among_the_first_two_is_not_put_down_to_the_references(board, switch, fault):
    board.chip("plain").set(switch, "OUTG OUTJ")
    assert fault in named(run(board, "plain"), "plain")


@pytest.mark.parametrize(
    ("label", "pair"), [("apart", "OUTC and OUTD"), ("fenced", "OUT1 and OUT2")]
)
def test_limits_that_force_a_gap_are_named_before_anything_moves(board, label, pair):
    chip = board.chip(label)
    moves = chip.moves
    said = gammafs("probe", label, "--voltmeter=sim", board=board, status=2, input="").stderr
    assert f"{label}'s limits put neighbours more than 1.5 V apart" in said
    assert chip.moves == moves
    with pytest.warns(UserWarning, match=pair):
        record = watched(board, label)
    assert record["ok"]
    assert pair in record["warnings"][-1]
    wide = {" and ".join(two): gap for two, gap in gaps(chip).items() if gap[1] > MOST_MILLIVOLTS}
    assert pair in wide
    assert all(two in said or first == most for two, (first, most) in wide.items())


def test_a_specs_taps_are_neighbours_across_spare_channels(board, tmp_path):
    spec = tmp_path / "panel.toml"
    channels = ["OUTA", "OUTB", "OUTC", "OUTJ"]
    spec.write_text(f"[panel]\nchips = ['low']\ntaps = [0, 255]\nchannels = {channels}\n")
    argv = ("low", "--voltmeter=sim", "--panel-unplugged", "--json", "--spec", spec)
    record = json.loads(gammafs("probe", *argv, board=board).stdout)
    widest = max(abs(reading["table"][2] - reading["table"][9]) for reading in record["readings"])
    assert 0 < widest * 5500 / 1024 <= MOST_MILLIVOLTS


def test_a_resistor_string_is_no_fault(board):
    chip = board.chip("new")
    chip.set("string_ohms", 100)
    chip.set("error_seed", 2)
    assert run(board, "new", all_pins=True)["findings"] == []


@pytest.mark.parametrize(
    ("switch", "value", "faults"),
    [
        ("stuck", "OUT2=z", {"stuck_pin"}),
        slow("stuck", "OUT1=z", {"shorted_pins", "stuck_pin"}),
        ("swapped", "OUT2 OUT5", {"swapped_pins"}),
    ],
)
def test_a_resistor_string_is_no_short(board, switch, value, faults):
    chip = board.chip("new")
    chip.set("string_ohms", 100)
    chip.set(switch, value)
    skipped = [f"OUT{n}" for n in range(8, 14)]
    assert named(run(board, "new", all_pins=True, skip=skipped), "new") == faults


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*limits put neighbours")
@pytest.mark.parametrize("seed", range(12))
def test_no_gap_is_widened_within_any_limits(gammafs_factory, seed):
    draw = random.Random(seed)
    order = draw.choice(["ascending", "descending"])
    picture = sorted(draw.sample(range(100, 924), 10), reverse=order == "descending")
    limits = ", ".join(
        f"{name} = [{2 + code / 100 - draw.random():.2f}, {2.02 + code / 100 + draw.random():.2f}]"
        for name, code in zip(NAMES["el5225"], picture, strict=True)
        if draw.random() < 0.6
    )
    keys = (
        f"refl = 2\nrefh = 12.24\norder = '{order}'\ninitial = {picture}\nlimits = {{ {limits} }}"
    )
    board = gammafs_factory(spi(("el5225", "fenced", keys)))
    record = watched(board, "fenced", all_pins=True)
    assert named(record, "fenced") <= {"undecided"}
    assert record["widened"] <= MOST_MILLIVOLTS
    assert board.chip("fenced").codes == picture
