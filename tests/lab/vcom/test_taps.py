"""`--vcom taps` moves every tap together, on boards whose VCOM no chip makes."""

import csv
import json
from itertools import pairwise

import pytest

from gammafs.client.outputs import Outputs
from gammafs.client.tree import Device, Tree
from gammafs.lab.bench.reader import Reader
from gammafs.lab.ladder import Ladder
from gammafs.lab.meters.sim import Simulated
from gammafs.lab.vcom.search import VcomSearch
from gammafs.lab.vcom.taps import TapsVcom
from gammafs.testing import Board
from tests.helpers.boards_vcom import ISL, PAIR, SINGLE, TAPS, TAPS_OPTION, config, unit
from tests.helpers.support import all_codes, gammafs, i2c


@pytest.fixture(scope="module")
def rigs(tmp_path_factory):
    with Board(tmp_path_factory.mktemp("rigs"), config()) as board:
        yield board


@pytest.fixture(scope="module")
def first(rigs):
    record = unit(rigs, PAIR, 0.15).run(vcom="taps").record
    assert record["error"] is None
    return record


def ladder_of(board, *labels):
    return Ladder(Outputs(Tree(board.mount).devices(labels)), len(TAPS), [])


@pytest.mark.parametrize(("rig", "off_volts"), [(PAIR, 0.15), (SINGLE, -0.15)])
def test_vcom_moves_every_tap_by_as_much(rigs, rig, off_volts):
    one = unit(rigs, rig, off_volts).run("vcom", vcom="taps")
    record, each = one.record, 14 // len(one.labels)
    assert one.dc_mv < 10
    assert (record["vcom_by"], record["before"]["code"]) == ("taps", 0)
    assert record["after"]["volts"] == pytest.approx(off_volts, abs=0.01)
    assert [code * -record["vcom_step_volts"] for code in record["reach"]] == pytest.approx(
        [-0.3, 0.3], abs=0.011
    )
    for label in one.labels:
        before, after = record["codes_before"][label], rigs.chip(label).codes
        assert after == [code + record["after"]["code"] for code in before[:each]] + before[each:]


def test_it_is_never_the_default(rigs):
    record = unit(rigs, PAIR, 0, kick=0).run().record
    assert (record["error"], record["vcom_by"], record["vcom"]) == (None, None, None)
    assert "give --vcom taps" in unit(rigs, PAIR, 0).run("vcom").record["error"]
    assert "give --vcom taps" in unit(rigs, SINGLE, 0).run("vcom").record["error"]


def test_a_later_unit_inherits_it_and_the_shift_is_stored(rigs, first, tmp_path):
    one = unit(rigs, PAIR, -0.14, unit=2).run(like=first, store=True, log=tmp_path / "log.csv")
    assert (one.record["error"], one.record["method"]) == (None, "like")
    assert one.record["vcom"]["before"]["code"] == first["vcom"]["after"]["code"]
    rigs.reboot()
    assert one.dc_mv < 10
    (row,) = csv.DictReader((tmp_path / "log.csv").read_text().splitlines())
    assert (row["vcom_by"], int(row["vcom"])) == ("taps", one.record["vcom"]["after"]["code"])


def test_a_later_units_reach_is_about_the_designs_table(rigs, first):
    one = unit(rigs, PAIR, 0.4, unit=2, spread=0)
    before = all_codes(rigs)
    assert "no minimum within reach" in one.run(like=first).record["error"]
    assert all_codes(rigs) == before
    assert "the first unit's taps are 0.16 V" in one.run(like=first, reach=0.1).record["error"]
    assert one.run(like=first, reach=0.5).record["error"] is None


def test_a_record_of_another_way_is_refused(rigs):
    alone = unit(rigs, PAIR, 0, kick=0).run().record
    record = unit(rigs, PAIR, 0).run(like=alone, vcom="taps").record
    assert (record["fault"], "its VCOM was not set" in record["error"]) == ("input", True)


def test_a_chips_own_vcom_stays(rigs):
    one = unit(rigs, ISL, 0)
    vcom = rigs.chip("cluster").codes[14] + 9
    rigs.chip("cluster").write("out_voltage14_raw", vcom)
    assert one.run("vcom", vcom="taps").dc_mv < 10
    assert rigs.chip("cluster").codes[14] == vcom


@pytest.mark.gammafs(config(high="limits = { OUTA = [7.2, 12.35] }"))
@pytest.mark.parametrize("command", ["vcom", "calibrate"])
def test_the_pin_that_stops_it_is_named(board, command):
    one = unit(board, PAIR, 0.25)
    before = all_codes(board)
    error = one.run(command, vcom="taps").record["error"]
    assert "cannot move further up, since high OUTA has reached its limit, at 12.35 V" in error
    assert all_codes(board) == before


def test_a_vcom_so_far_off_that_flicker_levels_off_is_said_to_be_beyond_reach(rigs):
    error = unit(rigs, PAIR, -1, "tn").run("vcom", vcom="taps").record["error"]
    assert "or a wider --reach, since that code is near its end" in error


def test_a_reference_stops_it_too(rigs):
    error = unit(rigs, PAIR, -0.9).run("vcom", vcom="taps", reach=1).record["error"]
    assert "further down, since low OUTG has reached its reference, at 2.00 V" in error


@pytest.mark.gammafs(config(high="limits = { OUTA = [12.22, 12.24] }"))
def test_taps_with_no_room_are_refused_before_anything_moves(board):
    board.chip("high").write("out_voltage0_raw", 888)
    for label, codes in ("high", range(800, 100, -120)), ("low", range(900, 100, -120)):
        for channel, code in enumerate(codes, label == "high"):
            board.chip(label).write(f"out_voltage{channel}_raw", code)
    argv = ["high", "low", "--vcom", "taps", *TAPS_OPTION, "--meter", "sim"]
    moves = board.chip("low").moves
    said = gammafs("vcom", *argv, board=board, status=2).stderr
    assert "high OUTA has reached its limit" in said
    assert board.chip("low").moves == moves


@pytest.mark.gammafs(config(low_references="refh = 8.6\nrefl = 0.1"))
def test_unlike_steps_add_up_to_nothing_and_keep_the_order(board):
    for label, codes in ("high", range(894, 0, -140)), ("low", range(890, 190, -100)):
        for channel, code in enumerate(codes):
            board.chip(label).write(f"out_voltage{channel}_raw", code)
    start, ladder = all_codes(board), ladder_of(board, "high", "low")
    swings, taps = ladder.swings(ladder.start), TapsVcom(ladder, 0.3)
    for code in (7, -20, 1, 2, 3, 30, -5):
        taps.set(code)
        assert ladder.swings(ladder.outputs.now) == pytest.approx(swings, abs=0.0015)
    taps.set(0)
    assert all_codes(board) == start

    board.chip("high").write("out_voltage6_raw", 51)  # 1 mV above the lower chip's highest
    with pytest.raises(Exception, match="high OUTG would go below low OUTA"):
        TapsVcom(ladder_of(board, "high", "low"), 0.3)


@pytest.mark.gammafs(config(single='order = "descending"'))
def test_order_holds_after_every_write_and_spares_give_way(board, monkeypatch):
    codes = [900, 800, 700, 650, 600, 598, 560, 460, 422, 420, 370, 320, 220, 120, 120, 110, 0, 0]
    board.chip("single").write("gamma_table", " ".join(map(str, codes)))
    taps, write, tables = TapsVcom(ladder_of(board, "single"), 0.3), Device.write, []

    def watched(self, *args):
        write(self, *args)
        tables.append(board.chip("single").codes)

    monkeypatch.setattr(Device, "write", watched)
    taps.set(-20)
    assert tables[-1][13:] == [100, 100, 100, 0, 0]
    taps.set(20)
    assert tables[-1][13:] == [140, 120, 110, 0, 0]
    assert all(one >= other for table in tables for one, other in pairwise(table))


@pytest.mark.gammafs(config(single="limits = { OUTC = [2, 9.6] }"))
def test_a_search_that_goes_back_keeps_the_shift_and_the_limits(board):
    codes = [900, 800, 700, 650, 600, 580, 560, 460, 440, 420, 370, 320, 220, 120, 0, 0, 0, 0]
    board.chip("single").write("gamma_table", " ".join(map(str, codes)))
    ladder = ladder_of(board, "single")
    taps, earlier = TapsVcom(ladder, 0.3), dict(ladder.outputs.now)
    assert taps.reach[-1] == 7
    swings = ladder.swings(earlier)
    ladder.set(ladder.codes_for([*swings[:4], swings[4] - 0.3, *swings[5:]]))
    assert taps.reach[-1] == 27
    taps.set(5)
    ladder.go_back(earlier)
    assert board.chip("single").codes[:14] == [code + 5 for code in codes[:14]]
    ladder.set(ladder.codes_for([*swings[:4], swings[4] - 0.3, *swings[5:]]))
    taps.set(20)
    ladder.set(ladder.start)
    assert board.chip("single").codes[:4] == [920, 820, 707, 670]


@pytest.mark.gammafs(config(single='order = "descending"\nlimits = { OUTO = [3.2, 13] }'))
def test_a_spare_that_cannot_give_way_stops_it(board):
    codes = [900, 800, 700, 650, 600, 580, 560, 460, 440, 420, 370, 320, 220, 120, 120, 0, 0, 0]
    board.chip("single").write("gamma_table", " ".join(map(str, codes)))
    taps = TapsVcom(ladder_of(board, "single"), 0.3)
    assert taps.reach[0] == -8
    assert "further down, since on single, " in taps.stop_at(-8)


@pytest.mark.gammafs(config(single="limits = { OUTA = [2, 12.7] }"))
def test_the_proof_keeps_to_the_room_that_the_gamma_has_left(board):
    one = unit(board, SINGLE, 0)
    ladder, meter = ladder_of(board, "single"), Simulated(one.panel)
    search = VcomSearch(Reader(meter, meter, 0), TapsVcom(ladder, 0.3), 127, "dot")
    search.search()
    ladder.outputs.set({(device := ladder.outputs.devices[0], 0): device.allowed[0][-3]})
    assert search.prove().sides[1][0] == search.code + 2


def test_the_spec_and_the_simulated_meter_take_it(rigs, tmp_path):
    unit(rigs, PAIR, 0)
    rigs.write("sim/_panel", "kind=va,seed=1")
    (spec := tmp_path / "panel.toml").write_text(
        f'[panel]\nchips = ["high", "low"]\ntaps = {TAPS}\nvcom = "Taps"\n[bench]\nmeter = "sim"'
    )
    assert "set by the taps" in gammafs("check", "--spec", spec, board=rigs).stdout
    assert "after: taps +" in gammafs("vcom", "--spec", spec, board=rigs).stdout
    assert "taps moved by " in gammafs("calibrate", "--spec", spec, board=rigs).stdout


@pytest.mark.gammafs(i2c(("taps", "refin = 14.75")))
def test_a_chip_that_is_labelled_taps_keeps_its_name(board, tmp_path):
    codes = [949, 810, 763, 714, 680, 664, 616, 412, 361, 345, 311, 260, 211, 69, 499]
    for channel, code in enumerate(codes):
        board.chip("taps").write(f"out_voltage{channel}_raw", code)
    (spec := tmp_path / "panel.toml").write_text('[panel]\nvcom = "taps"')
    done = gammafs("vcom", "--spec", spec, "--meter", "sim", "--json", board=board)
    assert json.loads(done.stdout)["vcom_by"] == "chip"
    assert board.chip("taps").codes[:14] == codes[:14]


@pytest.mark.slow
@pytest.mark.parametrize(("rig", "kind", "off_volts"), [(PAIR, "tn", 0.15), (SINGLE, "va", -0.15)])
def test_balancing_reaches_a_grey_whose_best_is_beyond_the_reach(rigs, rig, kind, off_volts):
    right = unit(rigs, rig, 0, kind, kick=0.45).run(flicker=100).rms_error
    one = unit(rigs, rig, off_volts, kind, kick=0.45).run(vcom="taps", balance=True, reach=0.22)
    assert (one.record["error"], one.record["warnings"]) == (None, [])
    assert one.worst_dc_mv < 20
    assert one.rms_error < right + 0.3
