"""`calibrate --balance` takes the DC off every grey."""

import contextlib
import math
import random
from itertools import pairwise

import pytest

from gammafs import BadInput, Bench, Failure, open_board
from gammafs.client.outputs import Outputs
from gammafs.client.tree import Device, Tree
from gammafs.lab._grey_flicker import flicker_greys
from gammafs.lab.meters.sim import Simulated
from gammafs.lab.pairs import Ladder
from tests import benches
from tests.benches import worst_dc_mv
from tests.panels import RIGS
from tests.support import all_codes, gammafs, i2c
from tests.test_calibrate import WithoutFlicker, own_bench

pytestmark = pytest.mark.slow

ISL, EL5625, PAIR = RIGS
TAPS = RIGS[ISL][1]
KICK = 0.3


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


def test_a_later_unit_over_a_given_limit_is_balanced_itself_if_that_is_asked(shared_board):
    first = first_unit(shared_board, balance=True, flicker=15)[1].record

    def later(faults, **options):
        benches.set_codes(shared_board, first["codes"])
        panel = benches.put_panel(shared_board, ISL, 1, "va", unit=2, **{"kick": KICK} | faults)
        return benches.run(
            shared_board, panel, "calibrate", "cluster", like=first, **options
        ).record

    assert "flicker: grey 32" in later({"kick": 0.42})["error"]
    record = later({"kick": 0.42}, balance=True)
    assert (record["error"], record["method"]) == (None, "like, then full")
    assert "so it was balanced itself" in record["warnings"][0]
    for faults in ({"leak": [5]}, {"least_flicker": 18}):
        record = later(faults, balance=True)
        assert "flicker: " in record["error"]
        assert "balancing" not in {entry["stage"] for entry in record["readings"]}


def test_only_a_verdict_has_a_later_unit_balanced(shared_board):
    first = first_unit(shared_board, balance=True, flicker=15)[1].record
    panel = benches.put_panel(shared_board, ISL, 1, "va", unit=2, kick=0.42)
    meter, greys = Simulated(panel), [0]
    bench = own_bench(shared_board, meter)

    def flicker():
        """It fails once, at the last reading of the short way."""
        greys.append(panel._picture[0])
        if greys[-2:] == [224, 127] and 0 in greys:
            greys.remove(0)
            raise Failure("the cable fell out")
        return panel.flicker()

    meter.flicker = flicker
    with pytest.raises(Failure, match="the cable fell out"):
        bench.calibrate("cluster", like=first, balance=True)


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


def balanced_with(board, flicker):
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
        bench.calibrate("cluster", taps=TAPS, balance=True)
    return bench.record


def test_a_minimum_that_does_not_follow_its_tap_cannot_take_that_far(shared_board):
    record = balanced_with(shared_board, lambda volts: math.hypot(1, 100 * (volts - 0.25)))
    own = middles(record["codes"]["cluster"])
    assert 0.2 < (max(own) - min(own)) / 2 * 14.75 / 1024 < 0.6


@pytest.mark.parametrize(
    "flicker",
    [
        lambda volts: 3 + 977 * volts % 0.3,
        lambda volts: math.hypot(3, 6 * (volts - 0.1)),
        lambda volts: math.hypot(2, 12 * (volts - 0.1)) * (0.75 + 977 * volts % 0.5),
    ],
    ids=["flat", "shallow", "noisy"],
)
def test_a_grey_that_shows_no_minimum_moves_with_the_next(shared_board, flicker):
    record = balanced_with(shared_board, flicker)
    before, after = (middles(record[key]["cluster"]) for key in ("codes_before", "codes"))
    assert after[1] - before[1] == pytest.approx(after[2] - before[2], abs=2)
    assert "balance is unproved: grey 224 is without a clear minimum" in record["warnings"][-1]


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
        ladder.recentre([p.middle + own for p, own in zip(ladder.pairs, moves, strict=True)])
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
    ("taps", "own", "greys"),
    [
        ([0, 128, 255], 127, [32, 127, 224]),
        (RIGS[EL5625][1], 100, [16, 64, 100, 128, 192, 240]),
        ([0, 16, 32, 48, 63], 31, [8, 16, 31, 48, 56]),
    ],
)
def test_the_greys_whose_flicker_is_read(taps, own, greys):
    assert flicker_greys(taps, own) == greys
