"""No fault hides at a tap, and no unit fails for its reference or for what the run could mend."""

import copy
import json

import pytest

from gammafs import BadInput, Bench, open_board
from gammafs.lab.vcom import balance
from gammafs.lab.verdict.dc_checks import unlike_unmeasured
from gammafs.lab.verdict.evidence import GreyFlicker, Null
from gammafs.lab.verdict.limits import Limits
from tests.helpers import benches, units
from tests.helpers.panels import RIGS
from tests.helpers.support import gammafs
from tests.helpers.verdicts import checks, failed, stages

pytestmark = pytest.mark.slow

ISL, _, PAIR = RIGS
# This meter reads no flicker at grey 32. On an IPS panel, V6 and V9 are that grey's pins.
DIM = {"least_light": 5}


@pytest.fixture(scope="module")
def ips(_module_board):
    return units.first(_module_board, "ips", 2, balance=True, **DIM)


@pytest.fixture
def later(shared_board, ips):
    def calibrate(options=None, number=2, first=ips, **faults):
        return units.later(shared_board, "ips", 2, first, number, options, **DIM | faults)

    return calibrate


def by_grey(record):
    return {entry["grey"]: entry for entry in record["tap_dc"]}


def last_line(board, tmp_path, first, meter, *more, status=0):
    (path := tmp_path / "first.json").write_text(json.dumps(first.record))
    argv = "calibrate", "cluster", "--like", path, "--meter", f"sim:{meter}", *more
    return gammafs(*argv, board=board, status=status).stdout


def test_a_dark_greys_dc_comes_from_its_light_and_whites_from_its_flicker(shared_board):
    record = units.first(shared_board, "ips", 9, **DIM).record
    panel = benches.put_panel(shared_board, ISL, 9, "ips", unit=1, kick=units.kick_of(9))
    for grey, by in ((0, "light"), (32, "light"), (64, "flicker"), (255, "rough flicker")):
        true_volts = panel.true_vcom(grey) - panel.vcom_volts
        assert by_grey(record)[grey]["by"] == by
        assert by_grey(record)[grey]["dc_volts"] == pytest.approx(true_volts, abs=0.02)
    assert abs(by_grey(record)[0]["dc_volts"]) > 0.05


def test_a_sound_later_unit_has_every_tap_measured_in_a_few_readings(
    later, shared_board, tmp_path, ips
):
    record = later().record
    assert (checks(record)["dc"]["result"], checks(record)["flicker"]["result"]) == ("pass",) * 2
    assert [entry["grey"] for entry in record["readings"] if entry["stage"] == "measuring DC"] == [
        *(255, 255, 32, 32, 32, 0, 0)
    ]
    assert not any(entry.get("too_dark") for entry in record["readings"])
    assert "not checked: pins and banding, " in last_line(shared_board, tmp_path, ips, "unit=2")


@pytest.mark.parametrize("faults", [{}, {"dark_noise": 0.05}], ids=["quiet", "noisy in the dark"])
def test_an_end_that_is_flat_is_named_and_never_guessed(shared_board, tmp_path, faults):
    first = units.first(shared_board, "tn", 0, **faults)
    greys = checks(first.record)["dc"]["unchecked_greys"]
    assert greys == ([0, 255] if faults else [255])
    assert [by_grey(first.record)[grey]["dc_volts"] for grey in greys] == [None] * len(greys)
    record = units.later(shared_board, "tn", 0, first, 2, {"dc": 200}).record
    assert (checks(record)["dc"]["unchecked_greys"], record["warnings"]) == (greys, [])
    said = last_line(shared_board, tmp_path, first, "unit=2")
    assert f"dc at grey {'/'.join(map(str, greys))}, " in said


@pytest.mark.parametrize(("pin", "grey"), [(6, 32), (9, 32), (7, 0), (8, 0), (1, 255)])
def test_a_leak_at_a_dark_tap_or_an_end_fails_before_any_full_search(later, pin, grey):
    record = later({"balance": True}, leak=[pin], leak_share=0.08).record
    assert (record["fault"], record["method"]) == ("unit", "like")
    assert (failed(record), checks(record)["dc"]["grey"]) == (["dc"], grey)


def test_two_bridged_pins_at_a_dark_tap_fail_and_are_not_stored(shared_board):
    chip, first = (
        shared_board.chip("cluster"),
        units.first(shared_board, "tn", 1, balance=True, **DIM),
    )
    chip.set("shorted", "OUT1 OUT2")
    try:
        options = {"flicker": 10, "dc": 100, "store": True}
        record = units.later(shared_board, "tn", 1, first, 2, options, **DIM).record
    finally:
        chip.set("shorted", "none")
    assert (record["fault"], record["stored"], "before" in stages(record)) == ("unit", False, False)


def test_a_stuck_pin_that_leaves_dc_is_named(later):
    record = later(stuck=[4], stuck_volts=0.5).record
    assert (failed(record), "before" in stages(record)) == (["pins"], False)
    assert "OUT4 did not change" in record["error"]


def test_a_rough_dc_a_little_over_a_tight_limit_blames_nobody(shared_board):
    first = units.first(shared_board, "va", 6, balance=True)
    white_mv = 1000 * abs(by_grey(first.record)[255]["dc_volts"])
    assert white_mv > 25
    record = units.later(shared_board, "va", 6, first, 1, {"dc": white_mv - 15}).record
    assert (record["verdict"], checks(record)["dc"]["unchecked_greys"][-1]) == ("PASS", 255)
    assert "too near the limit" in record["warnings"][0]


def test_a_unit_that_is_unlike_at_a_tap_whose_dc_cannot_be_measured_does_not_pass(shared_board):
    def calibrate(**faults):
        benches.set_codes(shared_board, first["codes"])
        panel = benches.put_panel(shared_board, ISL, 2, "ips", **DIM, **faults)
        return benches.run(
            shared_board, panel, "calibrate", "cluster", like=first, vcom="none", flicker=200
        )

    first = benches.first_unit(shared_board, ISL, 2, "ips")
    record = calibrate(unit=2, leak=[6], leak_share=0.05).record
    assert (failed(record), record["proved"]) == (["likeness"], False)
    assert "tap 32 had to move" in record["error"]
    record = calibrate(unit=2, threshold=0.3, black=8).record
    assert (record["method"], "likeness" in checks(record)) == ("like, then full", False)


def test_a_tap_may_be_unlike_the_first_units_if_its_dc_was_measured():
    assert unlike_unmeasured({32: 0.3, 64: 0.02}, measured=[64]).result == "fail"
    assert unlike_unmeasured({32: 0.3, 64: 0.02}, measured=[32]) is None


@pytest.mark.parametrize("pin", [3, 5])
def test_a_sound_unit_is_not_blamed_for_a_leaky_first_one(shared_board, later, pin):
    leaky = units.first(shared_board, "ips", 2, balance=True, leak=[pin], **DIM)
    assert leaky.passed
    for options in ({}, {"balance": True, "flicker": 10}):
        record = later(options, first=leaky).record
        assert (record["verdict"], record["proved"]) == ("FAIL", False)
        assert "the first unit is the one that is out of line" in record["error"]
    assert "first unit is" not in later(leak=[pin]).record["error"]


def test_the_flicker_that_a_leaky_first_unit_causes_is_not_held_against_a_later_one(
    shared_board, later
):
    leaky = units.first(shared_board, "ips", 2, leak=[2], leak_share=0.018, **DIM)
    record = later({"flicker": 10, "tolerance": 10}, first=leaky, number=1).record
    assert (failed(record), record["proved"]) == (["flicker", "dc"], False)


def test_only_a_units_own_leak_keeps_it_from_being_balanced():
    def nulls(leak_volts):
        kicks = {grey: 0.2 - grey / 2000 for grey in (32, 64, 127, 192, 224)}
        kicks[127] += leak_volts
        return {grey: Null(0.0, 1.0, 100.0, kick_volts=kick) for grey, kick in kicks.items()}

    def may_leak(own, firsts):
        limits = Limits(255, 127, {}, True, first=object(), first_nulls=firsts)
        return balance.may_leak([GreyFlicker(g, 1.0, null) for g, null in own.items()], limits)

    assert (may_leak(nulls(0.1), nulls(0)), may_leak(nulls(0), nulls(0.1))) == (True, False)


def test_verify_names_another_mode_and_blames_only_a_unit_in_the_right_one(board):
    def verify(like, **faults):
        panel = benches.put_panel(board, ISL, 4, "va", unit=1, **faults)
        return benches.run(board, panel, "verify", "cluster", like=like).record

    first = benches.first_unit(board, ISL, 4, "va")
    chip = board.chip("cluster")
    chip.write("preset_store", "day")
    assert verify(first | {"preset": "Day"}, threshold=0.4)["fault"] == "unit"
    panel = benches.put_panel(board, ISL, 4, "va", unit=1)
    options = {"taps": RIGS[ISL][1], "gamma": 2.8, "preset": "cinema"}
    assert benches.run(board, panel, "calibrate", "cluster", **options).passed
    for like in (first, None):
        record = verify(like)
        assert (record["proved"], "cluster is in the preset cinema" in record["error"]) == (
            False,
            True,
        )
    chip.write("preset_remove", "cinema")
    assert "is not in the preset day" in verify(first | {"preset": "day"})["error"]
    assert verify(first)["fault"] == "unit"


@pytest.mark.parametrize(
    ("method", "unit", "limit"),
    [("like", {"number": 5}, 4), ("like, then full", {"number": 7, "threshold": -0.4}, 3)],
)
def test_a_unit_that_would_flicker_is_balanced_if_its_first_unit_was(later, method, unit, limit):
    assert max(entry["flicker"] for entry in later(**unit).record["flickers"]) > limit
    record = later({"flicker": limit}, **unit).record
    assert (record["verdict"], record["method"]) == ("PASS", method)


@pytest.mark.parametrize(
    "faults", [{"leak": [1], "leak_share": 0.04}, {"least_flicker": 12}], ids=["leak", "panel"]
)
def test_a_fault_that_balancing_cannot_mend_is_not_balanced(later, faults):
    record = later(**faults).record
    assert (record["fault"], "balancing" in stages(record)) == ("unit", False)


def test_a_unit_whose_first_was_not_balanced_is_not_balanced_either(shared_board):
    first = units.first(shared_board, "ips", 2)
    record = units.later(shared_board, "ips", 2, first, 2, {"flicker": 4}).record
    assert (failed(record), "balancing" in stages(record)) == (["flicker"], False)


def test_with_five_taps_a_tap_also_serves_the_grey_beyond_it(shared_board):
    five = [0, 64, 128, 192, 255]
    benches.new_panel(shared_board, "ISL76534, 5 taps", 0, "va")
    panel = benches.put_panel(shared_board, "ISL76534, 5 taps", 0, "va", unit=1, kick=0.35)
    record = benches.run(
        shared_board, panel, "calibrate", "cluster", taps=five, balance=True
    ).record
    flickers = {entry["grey"]: entry["flicker"] for entry in record["flickers"]}
    assert max(flickers.values()) < 8


def test_the_specs_key_balances_and_an_option_overrides_it(shared_board, ips, tmp_path):
    def calibrate(text, first=ips.record, **options):
        spec.write_text(f"[panel]\nbalance = {text}")
        bench = Bench(open_board(shared_board.mount, spec=spec), "sim")
        return bench.calibrate("cluster", like=first, **options)

    spec = tmp_path / "panel.toml"
    benches.put_panel(shared_board, ISL, 2, "ips", unit=2, kick=units.kick_of(2))
    assert "balancing" in stages(calibrate("true"))
    assert "balancing" not in stages(calibrate('"True"', balance=False))
    argv = "--spec", spec, "--no-balance", "--json"
    assert not json.loads(last_line(shared_board, tmp_path, ips, "unit=2", *argv))["settings"][
        "balance"
    ]
    gammafs("verify", "cluster", "--spec", spec, "--meter=sim", board=shared_board)
    with pytest.raises(BadInput, match=r"\[panel\]: balance: needs a first unit that was balanced"):
        calibrate("true", ips.record | {"balanced": False})
    with pytest.raises(BadInput, match="give true, false, not 3"):
        calibrate("3")


def test_a_first_units_record_without_rough_dc_serves_and_a_damaged_one_is_refused(later, ips):
    old = copy.deepcopy(ips)
    del old.record["tap_dc"]
    record = later(first=old).record
    assert (by_grey(record)[32]["by"], checks(record)["dc"]["unchecked_greys"]) == (
        "light",
        [0, 255],
    )
    old.record["tap_dc"] = [ips.record["tap_dc"][0] | {"dc_volts": 70}]
    assert "damaged: a DC of 70 V" in later(first=old).record["error"]
