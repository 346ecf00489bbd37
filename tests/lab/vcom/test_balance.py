"""`calibrate --balance` takes the DC off every grey."""

import contextlib
import math
import random
from itertools import pairwise

import pytest

from gammafs import BadInput, Bench, Failure, open_board
from gammafs.client.outputs import Outputs
from gammafs.client.tree import Device, Tree
from gammafs.lab.ladder import Ladder
from gammafs.lab.meters.sim import Simulated
from gammafs.lab.vcom.grey_flicker import flicker_greys
from tests.helpers import benches
from tests.helpers.benches import worst_dc_mv
from tests.helpers.own_meters import WithoutFlicker, own_bench
from tests.helpers.panels import RIGS
from tests.helpers.support import all_codes, gammafs, i2c

pytestmark = pytest.mark.slow

ISL, EL5625, PAIR = RIGS
TAPS = RIGS[ISL][1]
KICK = 0.3
NOISE = random.Random(1)


def first_unit(board, kind="va", rig=ISL, faults=None, **options):
    labels, taps = RIGS[rig]
    benches.new_panel(board, rig, 1, kind)
    panel = benches.put_panel(board, rig, 1, kind, kick=KICK, unit=1, **faults or {})
    return panel, benches.run(board, panel, "calibrate", *labels, taps=taps, **options)


def middles(codes):
    return [codes[n] + codes[13 - n] for n in range(7)]


@pytest.mark.parametrize(("rig", "kind"), [(ISL, "tn"), (ISL, "va"), (EL5625, "ips")])
def test_balancing(shared_board, rig, kind):
    panel, plain = first_unit(shared_board, kind, rig)
    assert worst_dc_mv(panel) > 50
    assert "calibrate the first unit with --balance" in plain.record["warnings"][-1]
    panel, balanced = first_unit(shared_board, kind, rig, balance=True)
    assert worst_dc_mv(panel) < 20
    assert balanced.rms_error < plain.rms_error + 0.3
    assert not [warning for warning in balanced.record["warnings"] if "DC" in warning]

    later = benches.later_unit(
        shared_board, rig, 1, kind, balanced.record, 2, kick=KICK, spread=0.5
    )
    assert (later.record["method"], later.record["balanced"]) == ("like", True)
    assert "balancing" not in {entry["stage"] for entry in later.record["readings"]}
    assert (
        worst_dc_mv(benches.put_panel(shared_board, rig, 1, kind, kick=KICK, unit=2, spread=0.5))
        < 40
    )


@pytest.fixture(scope="module")
def first(_module_board):
    return first_unit(_module_board, balance=True, flicker=15)[1].record


def later(board, first, faults, **options):
    benches.set_codes(board, first["codes"])
    panel = benches.put_panel(board, ISL, 1, "va", **{"kick": KICK, "unit": 2} | faults)
    return panel, benches.run(board, panel, "calibrate", "cluster", like=first, **options).record


def balancing(record):
    return [entry["grey"] for entry in record["readings"] if entry["stage"] == "balancing"]


@pytest.mark.parametrize("unit", range(2, 8))
def test_a_later_unit_is_balanced_in_two_readings_a_tap(shared_board, first, unit):
    panel, record = later(shared_board, first, {"unit": unit}, balance=True, flicker=8)
    assert (record["error"], record["method"], record["warnings"]) == (None, "like", [])
    assert balancing(record)[-8:] == [64, 64, 127, 127, 192, 192, 224, 224]
    assert len(record["readings"]) < 50
    for grey in (32, 64):  # The middles move in half steps of 7.2 mV.
        assert abs(panel.true_vcom(grey) - panel.vcom_volts) < 0.0055
    assert worst_dc_mv(panel) < 9
    ends = [
        (codes["cluster"][n] for n in (0, 6, 7, 13)) for codes in (first["codes"], record["codes"])
    ]
    assert [*ends[0]] == [*ends[1]]


@pytest.mark.parametrize(
    "faults",
    [{"kick": 0.5}, {"flicker_gain": 0.5}, {"flicker_range": 30}],
    ids=str,
)
def test_a_grey_that_the_record_does_not_explain_is_stepped_through(shared_board, first, faults):
    panel, record = later(shared_board, first, faults, balance=True)
    assert (record["error"], record["method"]) == (None, "like")
    assert balancing(record).count(32) > 2
    assert worst_dc_mv(panel) < 15


def test_without_the_option_a_later_unit_keeps_the_first_units_balance(shared_board, first):
    record = later(shared_board, first, {"kick": 0.42}, flicker=200)[1]
    assert (record["flickers"][0]["flicker"] > 15, balancing(record)) == (True, [])


@pytest.mark.parametrize("options", [{}, {"flicker": 200}, {"dc": 20}], ids=str)
@pytest.mark.parametrize(("pin", "share"), [(2, 0.018), (5, 0.05)])
def test_a_leaky_pin_is_not_balanced_away(shared_board, first, options, pin, share):
    faults = {"leak": [pin], "leak_share": share}
    record = later(shared_board, first, faults, balance=True, **options)[1]
    assert record["method"] == "like"
    assert (record["fault"], "dc: " in record["error"]) == ("unit", True)
    assert middles(record["codes"]["cluster"]) == pytest.approx(
        middles(first["codes"]["cluster"]), abs=1
    )


def test_a_tight_limit_for_dc_is_met_by_balancing(shared_board, first):
    record = later(shared_board, first, {"kick": 0.22}, dc=15)[1]
    assert (record["error"], record["codes"] != record["codes_before"]) == (None, True)
    assert max(abs(entry["dc_volts"]) for entry in record["flickers"]) < 0.015
    unmended = later(shared_board, first, {"kick": 0.22}, dc=100, flicker=200)[1]
    assert max(abs(entry["dc_volts"]) for entry in unmended["flickers"]) > 0.015


def test_flicker_that_no_balance_can_stop_fails_on_the_short_way(shared_board, first):
    record = later(shared_board, first, {"least_flicker": 18}, balance=True)[1]
    assert ("flicker: " in record["error"], record["method"]) == (True, "like")


def test_a_grey_that_is_too_dark_moves_with_the_next(shared_board, first):
    record = later(shared_board, first, {"least_light": 8}, balance=True)[1]
    assert (record["error"], record["flickers"][0]["too_dark"]) == (None, True)


def with_flicker(board, first, flicker):
    """`flicker` gets the panel and its true reading."""
    panel = benches.put_panel(board, ISL, 1, "va", unit=2, kick=KICK)
    meter = Simulated(panel)
    meter.flicker = lambda: flicker(panel, panel.flicker())
    bench = own_bench(board, meter)
    with contextlib.suppress(Failure):
        bench.calibrate("cluster", like=first, balance=True, flicker=8)
    return bench.record


@pytest.mark.parametrize("strays", [1, 9])
def test_a_unit_that_still_flickers_gets_one_more_try(shared_board, first, strays):
    left = [9] * strays

    def flicker(panel, percent):
        return left.pop() if left and panel._picture == (192, "dot") and percent < 3 else percent

    record = with_flicker(shared_board, first, flicker)
    assert (record["ok"], record["method"]) == (strays == 1, "like")
    assert record["ok"] or "may need a wider limit" in record["warnings"][0]


def test_dc_that_does_not_follow_its_tap_fails_without_a_full_search(shared_board, first):
    def flicker(panel, percent):
        """Grey 224's best VCOM does not follow its tap."""
        stuck = math.hypot(1, 300 * (panel.vcom_volts - panel.true_vcom(127) - 0.03))
        return stuck if panel._picture == (224, "dot") else percent

    record = with_flicker(shared_board, first, flicker)
    assert (record["verdict"], record["method"]) == ("FAIL", "like")


def test_a_first_unit_that_fails_for_a_little_dc_is_told_to_balance(shared_board):
    benches.new_panel(shared_board, ISL, 1, "va")
    panel = benches.put_panel(shared_board, ISL, 1, "va", kick=0.1)
    record = benches.run(shared_board, panel, "calibrate", "cluster", taps=TAPS, flicker=7).record
    assert worst_dc_mv(panel) < 40
    assert ("flicker: " in record["error"], "with --balance" in record["warnings"][-1]) == (
        True,
        True,
    )


def test_a_faulty_panel_is_not_put_down_to_too_few_taps(shared_board):
    record = first_unit(shared_board, faults={"shorted": [128, 152]}, tolerance=3)[1].record
    assert ("rms_error: " in record["error"], "no better" in record["error"]) == (True, False)


def test_without_it_the_middles_stay(shared_board):
    record = first_unit(shared_board)[1].record
    before, after = (middles(record[key]["cluster"]) for key in ("codes_before", "codes"))
    assert after == pytest.approx(before, abs=1)
    assert record["balanced"] is False
    bench = Bench(open_board(shared_board.mount), "sim")
    with pytest.raises(BadInput, match="is not balanced"):
        bench.calibrate("cluster", like=record, balance=True)


def test_black_and_white_move_no_further_than_their_neighbours(shared_board):
    record = first_unit(shared_board, balance=True)[1].record
    before, after = (middles(record[key]["cluster"]) for key in ("codes_before", "codes"))
    moves = [new - old for old, new in zip(before, after, strict=True)]
    assert [moves[0], moves[-1]] == pytest.approx([moves[1], moves[-2]], abs=2)
    assert abs(moves[0] - moves[-1]) > 15


def balanced_with(board, flicker, **options):
    """Grey 224 flickers as this function of VCOM's volts from the best for grey 127."""
    benches.new_panel(board, ISL, 1, "va")
    panel = benches.put_panel(board, ISL, 1, "va", kick=KICK)
    meter = Simulated(panel)
    meter.flicker = lambda: (
        flicker(panel.vcom_volts - panel.true_vcom(127))
        if panel._picture[0] == 224
        else panel.flicker()
    )
    bench = own_bench(board, meter)
    with contextlib.suppress(Failure):
        bench.calibrate("cluster", taps=TAPS, balance=True, **options)
    return bench.record


def test_a_grey_that_hardly_falls_to_the_end_of_the_reach_moves_with_the_next(shared_board):
    record = balanced_with(shared_board, lambda volts: 3 - volts, reach=0.3)
    before, after = (middles(record[key]["cluster"]) for key in ("codes_before", "codes"))
    assert after[1] - before[1] == pytest.approx(after[2] - before[2], abs=2)


def test_a_minimum_that_does_not_follow_its_tap_cannot_take_that_far(shared_board):
    record = balanced_with(shared_board, lambda volts: math.hypot(1, 100 * (volts - 0.25)))
    balanced = middles(record["codes"]["cluster"])
    assert 0.2 < (max(balanced) - min(balanced)) / 2 * 14.75 / 1024 < 0.6


@pytest.mark.parametrize(
    "flicker",
    [
        lambda volts: 3 + 0.3 * NOISE.random(),
        lambda volts: math.hypot(3, 6 * (volts - 0.1)),
        lambda volts: math.hypot(2, 12 * (volts - 0.1)) * (0.75 + 977 * volts % 0.5),
    ],
    ids=["flat", "shallow", "noisy"],
)
def test_a_grey_that_shows_no_minimum_moves_with_the_next(shared_board, flicker):
    record = balanced_with(shared_board, flicker)
    before, after = (middles(record[key]["cluster"]) for key in ("codes_before", "codes"))
    assert after[1] - before[1] == pytest.approx(after[2] - before[2], abs=2)
    (dc_volts,) = (entry["dc_volts"] for entry in record["tap_dc"] if entry["grey"] == 224)
    if dc_volts is None:
        assert "balance is unproved: grey 224 is " in record["warnings"][-1]
    else:
        assert dc_volts == pytest.approx(0.1, abs=0.05)


@pytest.mark.gammafs(i2c(("cluster", "refin = 14.75\nlimits = { OUT13 = [3.0, 3.08] }")))
def test_limits_and_order_hold_after_every_write(board, monkeypatch):
    codes = [949, 810, 763, 714, 680, 664, 616, 412, 361, 345, 311, 260, 211, 69, 499]
    benches.set_codes(board, {"cluster": codes})
    panel, write, tables = benches.put_panel(board, ISL, 1, "va", kick=KICK), Device.write, []

    def watched(self, *args):
        write(self, *args)
        tables.append(board.chip("cluster").codes[:14])

    monkeypatch.setattr(Device, "write", watched)
    record = benches.run(board, panel, "calibrate", "cluster", taps=TAPS, balance=True).record
    assert record["error"] is None
    assert "limits or the taps' order keep its tap from moving" in record["warnings"][-1]
    assert len(tables) > 100
    assert all(one >= other for table in tables for one, other in pairwise(table))


@pytest.mark.gammafs(i2c(("cluster", "refin = 14.75\nlimits = { OUT13 = [2.9, 3.2] }")))
def test_middles_go_as_far_as_limits_and_order_let_them(board):
    codes = [949, 810, 763, 714, 680, 676, 672, 356, 352, 345, 311, 260, 211, 69, 499]
    chance = random.Random(1)
    for moves in [[0.4] * 7, *([chance.uniform(-0.3, 0.3) for _ in TAPS] for _ in range(40))]:
        benches.set_codes(board, {"cluster": codes})
        ladder = Ladder(Outputs(Tree(board.mount).devices(["cluster"])), 7, [])
        ladder.recentre([p.middle + move for p, move in zip(ladder.pairs, moves, strict=True)])
        table = board.chip("cluster").codes[:14]
        assert table == sorted(table, reverse=True)
        assert min(moves) < 0.4 or table[12] == 222


@pytest.mark.parametrize(
    ("argv", "why"),
    [
        (["upper", "lower", "--meter", "sim"], "no chip makes VCOM"),
        (["cluster", "--meter", "sim", "--vcom", "none"], "no chip makes VCOM"),
        (["cluster", "--meter", "iio:bh1750", "--show", "manual"], "iio does not measure flicker"),
    ],
)
def test_it_is_refused_without_vcom_or_flicker(shared_board, argv, why):
    benches.new_panel(shared_board, ISL, 1, "va")
    moves = {label: shared_board.chip(label).moves for label in all_codes(shared_board)}
    argv = [*argv, "--balance", "--taps", ",".join(map(str, TAPS))]
    assert why in gammafs("calibrate", *argv, board=shared_board, status=2).stdout
    assert {label: shared_board.chip(label).moves for label in moves} == moves


def test_a_meter_that_says_it_has_no_flicker_is_refused_before_anything_moves(shared_board):
    meter = WithoutFlicker(benches.new_panel(shared_board, ISL, 1, "va"))
    with pytest.raises(BadInput, match=r"needs a meter that reads flicker.*nothing was written"):
        own_bench(shared_board, meter).calibrate("cluster", taps=TAPS, balance=True)


@pytest.mark.parametrize(
    ("taps", "vcom_grey", "greys"),
    [
        ([0, 128, 255], 127, [32, 127, 224]),
        (RIGS[EL5625][1], 100, [16, 64, 100, 128, 192, 240]),
        ([0, 16, 32, 48, 63], 31, [8, 16, 31, 48, 56]),
    ],
)
def test_the_greys_whose_flicker_is_read(taps, vcom_grey, greys):
    assert flicker_greys(taps, vcom_grey) == greys
