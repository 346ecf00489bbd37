"""Benches and units on which a verdict could rest on something that was not measured."""

import contextlib
import csv
import json

import numpy as np
import pytest

from gammafs import Bench, BenchFault, Failure, open_board
from gammafs.cli import main
from gammafs.lab.meters import TooDark
from gammafs.lab.meters.sim import Simulated
from tests.helpers import benches
from tests.helpers.own_meters import own_bench
from tests.helpers.panels import RIGS
from tests.helpers.support import gammafs
from tests.helpers.verdicts import KIND, SEED, checks, failed, stages

pytestmark = pytest.mark.slow

ISL, EL5625, PAIR = RIGS


def warned(record):
    return " / ".join(record["warnings"])


def test_a_meter_may_give_numpys_numbers(shared_board, first):
    benches.set_codes(shared_board, first["codes"])
    meter = Simulated(panel := benches.put_panel(shared_board, ISL, SEED, KIND))
    meter.flicker = lambda: np.float32(panel.flicker())
    record = own_bench(shared_board, meter).calibrate("cluster", like=first)
    assert json.loads(json.dumps(record))["ok"]


@pytest.mark.parametrize("pin", [2, 3, 9, 12])
def test_an_open_pin_fails(unit, pin):
    record = unit({"open": [pin]}, like=None).record
    assert (failed(record), record["fault"]) == (["pins"], "unit")
    assert f"cluster OUT{pin} " in record["error"]


@pytest.mark.parametrize("pin", [2, 8, 17])
def test_a_pin_that_is_one_grey_from_the_next_is_tried_too(shared_board, pin):
    benches.new_panel(shared_board, EL5625, 0, "va")
    panel = benches.put_panel(shared_board, EL5625, 0, "va", stuck=[pin])
    panel.true_luminance([0])  # A stuck pin sticks where it is now.
    record = benches.run(shared_board, panel, "calibrate", "tv", taps=RIGS[EL5625][1]).record
    assert (failed(record), record["fault"]) == (["pins"], "unit")


@pytest.mark.parametrize(("off_volts", "reach"), [(0.3, 0.2), (-0.9, 0.1), (2.5, 0.5)])
def test_a_vcom_that_starts_out_of_reach_blames_no_unit(shared_board, first, off_volts, reach):
    benches.set_codes(shared_board, first["codes"])
    panel = benches.put_panel(shared_board, ISL, SEED, KIND, flicker_gain=0.4)
    benches.nudge_vcom(shared_board, panel, off_volts)
    options = {"taps": first["taps"], "reach": reach, "inversion": "dot"}
    record = benches.run(shared_board, panel, "calibrate", "cluster", **options).record
    assert (failed(record), record["fault"]) == (["vcom"], "bench")
    assert "--reach" in record["error"]


@pytest.mark.parametrize("number", [2, 4])
def test_a_vcom_search_that_is_over_the_meters_range_names_that(unit, number):
    record = unit({"flicker_range": 4}, number=number).record
    assert record["fault"] == "bench"
    assert "the meter's range" in record["error"]


def test_a_vcom_that_is_stuck_is_blamed_after_the_bench_was_examined(unit):
    record = unit({"stuck": [15], "stuck_volts": 0.2}).record
    assert (failed(record), record["fault"]) == (["vcom"], "unit")
    assert "searching" in stages(record)[stages(record).index("checking the bench") :]


@pytest.mark.parametrize("number", [2, 4])
def test_a_creep_is_measured_with_a_meter_whose_range_is_short(unit, number):
    result = unit({"trapped": 0.12, "flicker_range": 20}, number=number)
    assert checks(result.record)["vcom"]["limit"] < 30
    assert "the best VCOM crept" in warned(result.record)


@pytest.mark.parametrize("noise", [0.2, 0.4])
def test_a_meter_that_is_noisy_in_the_dark_blames_no_unit(unit, noise):
    record = unit(
        {"flicker_dark": noise, "flicker_gain": 0.3}, like=None, balance=True, flicker=7
    ).record
    assert record["error"] is None
    assert "grey 32 is too dark for the meter, so only the limit for dc holds" in warned(record)
    assert (record["flickers"][0]["flicker"], record["flickers"][0]["too_dark"]) == (None, True)
    assert record["flickers"][0]["background"] > 7


def test_noise_in_the_dark_hides_no_flicker_that_is_far_greater(unit):
    record = unit({"flicker_dark": 0.2, "kick": 0.5}, flicker=7).record
    assert (failed(record)[0], record["fault"]) == ("flicker", "unit")


@pytest.mark.parametrize("ripple", [0.1, 0.3, 0.9])
@pytest.mark.parametrize("options", [{}, {"like": None}], ids=["later", "first"])
def test_a_lamp_that_ripples_ends_the_run_early(unit, options, ripple):
    record = unit({"ripple": ripple}, **options).record
    assert (failed(record), record["fault"]) == (["flicker"], "bench")
    assert "the light ripples" in record["error"]
    assert len(record["readings"]) < 120


def test_a_ripple_that_takes_a_unit_over_its_limit_blames_no_unit(unit):
    worst = max(entry["flicker"] for entry in unit().record["flickers"])
    record = unit({"ripple": 0.05}, flicker=worst + 2).record
    assert (failed(record), record["fault"]) == (["flicker"], "bench")
    assert "a flat grey reads 5." in record["error"]


def test_the_darkest_grey_that_the_meter_can_read_stands_in(unit):
    dim = unit({"least_light": 5}, like=None, number=1).record
    assert [(entry["grey"], entry["too_dark"]) for entry in dim["flickers"][:3]] == [
        (32, True),
        (48, False),
        (64, False),
    ]
    for name in ("flicker", "dc"):
        assert checks(dim)[name]["result"] == "pass"
    assert unit({"least_light": 5}, like=dim).passed
    leaky = unit({"least_light": 5, "leak": [6], "leak_share": 0.07}, like=dim).record
    assert (leaky["fault"], checks(leaky)["dc"]["result"]) == ("unit", "fail")


def test_balancing_is_proved_by_light_at_greys_that_are_too_dark(unit):
    record = unit({"least_light": 14}, like=None, balance=True).record
    assert [entry["grey"] for entry in record["tap_dc"] if entry["by"] == "light"] == [0, 32, 64]
    assert "balance is unproved" not in warned(record)


def test_vcoms_own_grey_must_be_bright_enough(unit):
    record = unit({"least_light": 80}).record
    assert record["fault"] == "bench"
    assert "give a brighter --grey" in record["error"]


@pytest.mark.parametrize("number", [2, 3, 4])
@pytest.mark.parametrize("percent", [6, 10, 20])
def test_a_short_range_is_no_leak(unit, percent, number):
    record = unit({"flicker_range": percent}, number=number).record
    assert record["ok"] or "meter's range" in record["error"]
    assert record["fault"] != "unit"
    assert record["ok"] or percent < 20


def test_a_kick_back_that_is_not_straight_only_warns_of_a_first_unit(unit):
    record = unit({"leak": [5]}, like=None, balance=True).record
    assert record["error"] is None
    assert "dc: the DC at grey 64 is" in warned(record)
    assert "leaks" in warned(record)


def test_what_the_short_way_leaves_out_is_listed(unit, tmp_path):
    record = unit(log=tmp_path / "log.csv").record
    assert (record["method"], record["warnings"]) == ("like", [])
    (row,) = csv.DictReader((tmp_path / "log.csv").read_text().splitlines())
    assert row["not_checked"] == "pins banding"


@pytest.mark.parametrize(
    ("faults", "limits", "check"),
    [
        ({"leak": [2], "leak_share": 0.03}, {"flicker": 190}, "dc"),
        ({"shorted": [128, 152]}, {"rms_error": 10, "worst_error": 30}, "banding"),
    ],
)
def test_no_limit_turns_another_check_off(unit, faults, limits, check):
    assert failed(unit(faults, **limits).record) == [check]
    assert unit(faults, **limits, **{check: {"dc": 280, "banding": 30}[check]}).passed


@pytest.mark.parametrize(("name", "loose", "tight"), [("dc", 150, 10), ("banding", 8, None)])
def test_a_limit_that_is_given_is_measured_on_the_short_way(unit, name, loose, tight):
    record = unit(**{name: loose}).record
    assert record["method"] == "like"
    assert [checks(record)[name][key] for key in ("result", "limit")] == ["pass", loose]
    assert record["settings"][name] == loose
    assert not tight or failed(unit(**{name: tight}).record) == [name]


def test_dicoms_contrast_response_has_a_limit(unit):
    dicom = unit(like=None, gamma="dicom", tolerance=20).record
    check = checks(dicom)["contrast_response"]
    assert (check["result"], check["limit"]) == ("unchecked", None)
    assert check["value"] == dicom["gamma"]["contrast_response_error"]
    found = checks(unit(like=dicom, contrast_response=2 * check["value"]).record)
    assert found["contrast_response"]["result"] == "pass"
    record = unit(like=dicom, contrast_response=check["value"] / 3).record
    assert failed(record) == ["contrast_response"]


def test_a_contrast_response_is_only_dicoms(unit):
    record = unit(contrast_response=10).record
    assert record["fault"] == "input"
    assert "--contrast-response is only for the dicom target" in record["error"]


def test_the_worst_error_lists_the_greys_that_the_meter_cannot_resolve(unit):
    record = unit({"resolution": 2}, worst_error=6).record
    check = checks(record)["worst_error"]
    assert check["result"] == "unchecked"
    over = [str(entry["grey"]) for entry in record["greys"] if abs(entry["error"]) > 6]
    assert over
    assert all(grey in check["note"] for grey in over)


def test_a_tolerance_that_equals_the_default_is_inherited(unit):
    given = unit(like=None, tolerance=5.1).record
    check = checks(unit(like=given).record)["rms_error"]
    assert (check["limit"], check["source"]) == (5.1, "given")


@pytest.fixture
def pair(shared_board):
    """Calibrates a panel on two chips that make no VCOM."""

    def calibrate(faults=None, **options):
        if "like" not in options:
            benches.new_panel(shared_board, PAIR, 0, "tn")
            options["taps"] = RIGS[PAIR][1]
        panel = benches.put_panel(shared_board, PAIR, 0, "tn", **faults or {})
        return benches.run(shared_board, panel, "calibrate", *RIGS[PAIR][0], **options).record

    return calibrate


def test_flicker_is_judged_without_vcom(pair):
    sound = pair({"inversion": "row", "kick": 0.2})
    assert (checks(sound)["flicker"]["result"], sound["inversion"]) == ("pass", "row")
    later = pair({"inversion": "row", "unit": 2}, like=sound)
    assert checks(later)["flicker"]["result"] == "pass"
    patterns = [entry["inversion"] for entry in later["readings"] if "flicker" in entry]
    assert patterns[5:] == ["row"] * (len(patterns) - 5)
    assert len(patterns) <= len(later["flickers"]) + 5
    record = pair({"inversion": "row", "least_flicker": 25}, like=sound, flicker=6, store=True)
    assert (failed(record), record["fault"], record["stored"]) == (["flicker"], "unit", False)


def test_the_worst_pattern_is_judged_if_the_inversion_does_not_show(pair):
    later = pair({"flicker_gain": 0}, like=pair({"flicker_gain": 0}))
    assert sum("flicker" in entry for entry in later["readings"]) == 5
    record = pair({"least_flicker": 25, "flicker_gain": 0})
    assert (failed(record), record["inversion"]) == (["flicker"], None)
    assert "VCOM may only need trimming" in record["error"]


def test_a_wrong_inversion_hides_no_flicker_without_vcom(pair):
    record = pair({"inversion": "column", "kick": 0.4}, inversion="dot", flicker=10)
    assert (failed(record), record["inversion"]) == (["flicker"], "column")


@pytest.mark.parametrize("lacking", ["flicker", "pattern"])
def test_a_bench_that_never_had_to_read_flicker_goes_on_working(shared_board, lacking):
    def refuse(*picture):
        if len(picture) == 2 and not picture[1]:
            return panel.show(*picture)
        raise Failure("unknown argument")

    meter = Simulated(panel := benches.new_panel(shared_board, PAIR, 0, "tn"))
    setattr(meter, {"pattern": "show"}.get(lacking, lacking), refuse)
    bench, (labels, taps) = own_bench(shared_board, meter), RIGS[PAIR]
    record = bench.calibrate(*labels, taps=taps)
    assert checks(record)["flicker"]["note"] == "unknown argument"
    with pytest.raises(Failure, match="unknown argument"):
        bench.calibrate(*labels, like=record, flicker=50)


@pytest.mark.parametrize(
    ("faults", "fault", "proved"),
    [
        ({}, None, None),
        ({"least_flicker": 20}, "unit", True),
        ({"clip": 300}, "bench", True),
        ({"stale_from": 1}, "bench", True),
        ({"flicker_db": 1}, "bench", True),
        ({"backlight": 0.1}, "bench", False),
        ({"dim": 0.4, "dim_at": 18}, "bench", False),
        ({"ripple": 0.2}, "bench", False),
    ],
    ids=str,
)
def test_a_fault_that_is_not_proved_says_so(unit, tmp_path, faults, fault, proved):
    record = unit(faults, log=tmp_path / "log.csv").record
    assert (record["fault"], record["proved"]) == (fault, proved)
    (row,) = csv.DictReader((tmp_path / "log.csv").read_text().splitlines())
    assert row["proved"] == {None: "", True: "yes", False: "no"}[proved]


def test_a_crash_is_nobodys_fault(shared_board, first, tmp_path, monkeypatch, capsys):
    benches.put_panel(shared_board, ISL, SEED, KIND)
    (like := tmp_path / "first.json").write_text(json.dumps(first))
    monkeypatch.setattr("gammafs.lab.gamma.later_unit.LikeUnit.search", lambda _: 1 / 0)
    argv = ["calibrate", "cluster", "--like", like, "--meter", "sim", "--mount", shared_board.mount]
    assert main(list(map(str, argv))) == 1
    printed = capsys.readouterr()
    assert printed.out.startswith("FAIL (simulated): undecided: ZeroDivisionError")
    assert "Traceback" in printed.err


def test_taps_that_can_do_no_better_are_named(shared_board, first):
    benches.set_codes(shared_board, first["codes"])
    panel = benches.put_panel(shared_board, ISL, SEED, KIND)
    options = {"taps": first["taps"], "tolerance": 0.5}
    record = benches.run(shared_board, panel, "calibrate", "cluster", **options).record
    assert "these 7 taps can do no better" in record["error"]


def test_white_past_the_cells_peak_is_warned_of_from_the_survey(shared_board, first):
    def luminance():
        return panel.luminance() * (1.09 if 249 <= greys[-1] < 255 else 1)

    benches.set_codes(shared_board, first["codes"])
    meter, greys = Simulated(panel := benches.put_panel(shared_board, ISL, SEED, KIND)), []
    meter.luminance = luminance
    meter.show = lambda grey, pattern: (greys.append(grey), panel.show(grey, pattern))
    record = own_bench(shared_board, meter).calibrate("cluster", taps=first["taps"])
    assert warned(record).count("is driven past the cell's peak") == 1


def test_the_log_and_the_report_keep_what_a_line_needs(unit, first, tmp_path):
    files = {"log": tmp_path / "log.csv", "report": tmp_path / "unit.svg"}
    faults = {"backlight": 0.2, "least_flicker": 20, "trapped": 0.12}
    unit(faults, like=first | {"serial": "SN1"}, station="bay $2", **files)
    (row,) = csv.DictReader(files["log"].read_text().splitlines())
    assert [row[key] for key in ("failed_checks", "target", "meter", "first_unit")] == [
        "flicker white",
        "gamma 2.2",
        "simulated VA panel, seed 4, unit 2",
        "SN1",
    ]
    record = unit({"trapped": 0.12}, station="bay 2", report=files["report"]).record
    picture = files["report"].read_text()
    assert "PASS, with 1 warning" in picture
    assert "station bay 2" in picture
    assert record["warnings"][0] in picture


def test_flicker_over_the_meters_range_is_no_pass_without_vcom(pair):
    record = pair({"least_flicker": 25, "flicker_range": 20})
    assert (failed(record), record["proved"]) == (["flicker"], False)


def test_a_first_unit_that_ends_early_is_not_said_to_take_the_short_way(unit):
    record = unit({"stuck": [4], "stuck_volts": 0.4}, like=None).record
    assert checks(record)["dc"]["note"] == "the run ended before this check"


def test_a_later_unit_that_flickers_on_another_pattern_is_no_pass(unit):
    record = unit({"inversion": "row", "stuck": [15], "stuck_volts": 0.2}, vcom="none").record
    assert (failed(record), record["inversion"]) == (["flicker"], "row")


@pytest.mark.parametrize("faults", [{"high_bits": 128}, {"stuck": [7], "stuck_volts": 4}], ids=str)
def test_a_bright_black_is_no_proof_that_the_meter_clips(unit, faults):
    record = unit(faults).record
    assert record["fault"] == "unit" or record["proved"] is False


@pytest.mark.parametrize("is_inverted", [True, False])
def test_a_picture_that_is_inverted_is_no_proof_of_a_lag(shared_board, first, is_inverted):
    benches.set_codes(shared_board, first["codes"])
    panel = benches.put_panel(shared_board, ISL, SEED, KIND, lag_from=int(not is_inverted))
    meter = Simulated(panel)
    meter.show = lambda grey, pattern: panel.show(255 - grey if is_inverted else grey, pattern)
    with pytest.raises(Failure, match="the picture lags") as raised:
        own_bench(shared_board, meter).verify("cluster")
    assert isinstance(raised.value, BenchFault) is not is_inverted


def test_a_tight_limit_for_banding_has_closer_greys_read(unit):
    record = unit({"shorted": [136, 141]}, banding=3).record
    assert failed(record) == ["banding"]


def meddled(board, first, change, faults=None, **options):
    """A later unit's record. `change` gets each flicker, and the pictures of all so far."""

    def show(grey, pattern):
        shown[:] = grey, pattern
        panel.show(grey, pattern)

    def flicker():
        pictures.append(tuple(shown))
        return change(panel.flicker(), pictures)

    benches.set_codes(board, first["codes"])
    meter = Simulated(panel := benches.put_panel(board, ISL, SEED, KIND, **faults or {}))
    meter.show, meter.flicker, shown, pictures = show, flicker, [], []
    bench = own_bench(board, meter)
    with contextlib.suppress(Failure):
        bench.calibrate("cluster", **{"like": first} | options)
    return bench.record


def test_one_stray_flat_grey_does_not_end_the_run(shared_board, first):
    def change(percent, pictures):
        is_first_flat = [pattern for _, pattern in pictures].count("") == 1 and not pictures[-1][1]
        return 40.0 if is_first_flat else percent

    assert meddled(shared_board, first, change, {"least_flicker": 20})["fault"] == "unit"


def test_a_ripple_that_hides_the_valley_is_named(shared_board, first):
    assert "the light ripples" in meddled(shared_board, first, lambda *_: 30.0)["error"]


def test_a_flat_grey_that_is_too_dark_is_read_brighter(shared_board, first):
    def change(percent, pictures):
        if pictures[-1] == (23, ""):
            raise TooDark("too dark")
        return percent

    record = meddled(shared_board, first, change, flicker=5)
    assert record["flickers"][0]["background"] == pytest.approx(1, rel=0.1)


def test_a_grey_that_gets_too_dark_as_vcom_moves_leaves_vcom_right(shared_board, first):
    def change(percent, pictures):
        if pictures[-1] == (224, "dot") and pictures.count(pictures[-1]) > 2:
            raise TooDark("too dark")
        return percent

    record = meddled(shared_board, first, change, dc=200, flicker=5)
    assert checks(record)["dc"]["note"] == "grey 224 is too dark for the meter"
    flat = {
        entry["code"] for entry in record["readings"] if entry["stage"] == "reading a flat grey"
    }
    assert flat == {record["vcom"]["after"]["code"]}


def test_a_later_unit_starts_from_the_first_units_darkest_grey(unit):
    dim = unit({"least_light": 5}, like=None, number=1).record
    readings = unit({"least_light": 4.5}, like=dim, number=1).record["readings"]
    assert [entry["grey"] for entry in readings if entry.get("too_dark")] == []
    assert min(entry["grey"] for entry in readings if "flicker" in entry) == 64


def test_one_stray_reading_does_not_choose_the_pattern(shared_board, first):
    def change(percent, pictures):
        return (
            70.0 if pictures[-1] == (127, "row") and pictures.count(pictures[-1]) == 1 else percent
        )

    record = meddled(shared_board, first, change, {"flicker_gain": 0}, vcom="none")
    assert (record["error"], record["inversion"]) == (None, "dot")


@pytest.mark.parametrize("mishap", ["meter", "brown-out"])
def test_a_mishap_in_the_last_flicker_reading_without_vcom_is_no_pass(shared_board, first, mishap):
    def change(percent, pictures):
        if pictures[-1][0] == 224 and mishap == "meter":
            raise Failure("the meter fell off")
        if pictures[-1][0] == 224:
            shared_board.chip("cluster").power_cycle()
        return min(percent, 5)

    options = {"like": None, "taps": first["taps"], "vcom": "none"}
    assert mishap in meddled(shared_board, first, change, **options)["error"]


def test_a_meter_need_not_have_a_method_for_flicker(shared_board, first):
    meter = Simulated(benches.put_panel(shared_board, ISL, SEED, KIND))
    del meter.flicker
    record = own_bench(shared_board, meter).calibrate("cluster", like=first, vcom="none")
    assert checks(record)["flicker"]["note"] == "the meter cannot read flicker"


def test_a_meter_that_does_not_open_is_the_benchs_fault(shared_board, first):
    argv = ["cluster", "--taps", ",".join(map(str, first["taps"])), "--show", "command:true"]
    benches.set_codes(shared_board, first["codes"])
    done = gammafs(
        "calibrate", *argv, "--meter", "ca310:/nonexistent", board=shared_board, status=1
    )
    assert done.stdout.startswith("FAIL (simulated): bench: ")


def test_another_program_is_the_benchs_fault(shared_board, first):
    def change(percent, pictures):
        for code in (first["codes"]["cluster"][0] + 1, first["codes"]["cluster"][0]):
            shared_board.chip("cluster").write("out_voltage0_raw", code)
        return percent

    record = meddled(shared_board, first, change)
    assert ("another program" in record["error"], record["proved"]) == (True, True)
    with (shared_board.mount / "claims").open("w") as claim:
        print("cluster: a script", file=claim, flush=True)
        record = meddled(shared_board, first, change)
    assert ("a script" in record["error"], record["proved"]) == (True, True)


def test_checks_that_a_faulty_bench_failed_are_not_held_against_the_unit(shared_board, first):
    benches.set_codes(shared_board, first["codes"])
    panel = benches.put_panel(shared_board, ISL, SEED, KIND, least_flicker=20)
    bad = benches.run(shared_board, panel, "calibrate", "cluster", like=first).record
    number = [entry["stage"] for entry in bad["readings"]].index("checking the bench")
    panel = benches.put_panel(shared_board, ISL, SEED, KIND, least_flicker=20, lag_from=number + 1)
    record = benches.run(shared_board, panel, "calibrate", "cluster", like=first).record
    assert (record["fault"], record["proved"], failed(record)) == ("bench", True, [])


def test_check_refuses_a_contrast_response_for_another_target(shared_board, tmp_path):
    (spec := tmp_path / "spec.toml").write_text(
        '[panel]\nchips = ["cluster"]\ngamma = "srgb"\n[accept]\ncontrast_response = 10\n'
    )
    done = gammafs("check", "--spec", spec, board=shared_board, status=2)
    assert "contrast_response is only for the dicom target" in done.stderr


def test_a_specs_contrast_response_yields_to_another_target(shared_board, first, tmp_path):
    benches.set_codes(shared_board, first["codes"])
    benches.put_panel(shared_board, ISL, SEED, KIND, unit=1)
    (spec := tmp_path / "spec.toml").write_text(
        '[panel]\ngamma = "dicom"\n[accept]\ncontrast_response = "10%"\ndc = "0.1 V"\n'
    )
    bench = Bench(open_board(shared_board.mount), "sim", spec=spec)
    settings = bench.verify("cluster", gamma=2.2)["settings"]
    assert (settings["contrast_response"], settings["dc"]) == (None, 100)
