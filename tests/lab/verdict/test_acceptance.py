"""PASS means a good panel: the limits, their defaults, and the record of every check."""

import contextlib
import csv
import json

import pytest

from gammafs import BadInput, Bench, Failure, open_board
from gammafs.lab.gamma.later_unit import LikeUnit
from gammafs.lab.meters import TooDark
from gammafs.lab.meters.sim import Simulated
from tests.helpers import benches
from tests.helpers.own_meters import own_bench
from tests.helpers.panels import RIGS
from tests.helpers.support import DATA, gammafs
from tests.helpers.verdicts import KIND, SEED, checks, failed, stages

pytestmark = pytest.mark.slow

ISL, _, PAIR = RIGS
OLD_RECORD = json.loads((DATA / "calibration-v1.json").read_text())
USUAL = ["rms_error", "worst_error", "flicker", "white", "contrast", "vcom"]


def test_the_record_lists_every_check(first, unit):
    later = unit().record
    assert list(checks(first)) == [*USUAL, "pins", "banding", "dc"]
    assert list(checks(later)) == [*USUAL, "pins", "banding", "dc", "likeness"]
    for record, source in ((first, "default"), (later, "first unit")):
        assert {checks(record)[name]["result"] for name in USUAL} == {"pass"}
        assert checks(record)["white"]["source"] == source
        assert checks(record)["white"]["value"] == record["gamma"]["white"]
        read = {(e["grey"], e["flicker"]) for e in record["readings"] if "flicker" in e}
        assert {(entry["grey"], entry["flicker"]) for entry in record["flickers"]} <= read
        assert [entry["grey"] for entry in record["flickers"]] == [32, 64, 127, 192, 224]
        assert {entry["grey"] for entry in record["greys"]} <= {
            e["grey"] for e in record["readings"]
        }
    assert len(later["readings"]) <= 34


def test_a_first_units_dc_is_measured(shared_board, first):
    benches.set_codes(shared_board, first["codes"])
    panel = benches.put_panel(shared_board, ISL, SEED, KIND, unit=1)
    true = [panel.true_vcom(entry["grey"]) - panel.vcom_volts for entry in first["flickers"]]
    assert [entry["dc_volts"] for entry in first["flickers"]] == pytest.approx(true, abs=0.005)


BAD_UNITS = [
    ({"backlight": 0.15}, "white", "bench"),
    ({"black": 70}, "contrast", "bench"),
    ({"least_flicker": 11}, "flicker", "unit"),
    ({"shorted": [154, 168]}, "banding", "unit"),
    ({"shorted": [13, 27]}, "banding", "unit"),
    ({"shorted": [230, 244]}, "banding", "unit"),
    ({"stuck_bits": 8}, "banding", "unit"),
]


@pytest.mark.parametrize(("faults", "check", "fault"), BAD_UNITS, ids=str)
@pytest.mark.parametrize("options", [{}, {"like": None}], ids=["later", "first"])
def test_a_bad_unit_fails_by_default(unit, options, faults, check, fault):
    record = unit(faults, **options).record
    assert check in failed(record)
    assert f"{check}: " in record["error"]
    assert (record["verdict"], record["fault"]) == ("FAIL", fault)
    assert record["codes_after"] == record["codes_before"]
    assert len(record["readings"]) < 700
    assert fault == "bench" or "checking the bench" in stages(record)


@pytest.mark.parametrize(
    ("faults", "check"),
    [
        ({"backlight": 0.5}, "white"),
        ({"black": 8}, "contrast"),
        ({"least_flicker": 7.5}, "flicker"),
        ({"kick": 0.5}, "flicker"),
    ],
    ids=str,
)
def test_a_unit_that_would_do_as_a_first_can_be_plainly_worse_than_the_first(unit, faults, check):
    assert failed(unit(faults).record)[0] == check
    assert unit(faults, like=None).passed


def test_a_strong_kick_back_hides_no_leak_of_a_later_unit(unit):
    strong = unit({"kick": 0.35}, like=None).record
    assert unit({"kick": 0.35}, like=strong, number=3).passed
    assert "dc" in failed(unit({"kick": 0.35, "leak": [5], "leak_share": 0.015}, strong, 3).record)


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({"leak": [2], "leak_share": 0.1}, "no VCOM near by"),
        ({"kick": 1.05}, "mV of DC, over the default limit of 300"),
    ],
    ids=str,
)
def test_a_first_unit_with_gross_dc_fails(unit, faults, words):
    record = unit(faults, like=None).record
    assert (failed(record), record["fault"]) == (["dc"], "unit")
    assert words in record["error"]


def test_a_later_unit_with_a_leaky_pin_fails(unit):
    record = unit({"leak": [5], "leak_share": 0.02}).record
    assert ("dc" in failed(record), record["fault"]) == (True, "unit")


def test_outputs_that_are_a_little_off_are_no_leak(shared_board, first):
    record = benches.later_unit(shared_board, ISL, SEED, KIND, first, 10, spread=3).record
    assert record["error"] is None
    assert 50 < checks(record)["dc"]["value"] < 70


def test_flicker_at_every_grey_is_not_put_down_to_dc(unit):
    assert failed(unit({"least_flicker": 40}, like=None).record) == ["flicker"]


def test_a_minimum_beyond_the_reach_blames_no_unit(shared_board, unit):
    record = unit({"kick": 0.5}, like=None, number=1).record
    panel = benches.put_panel(shared_board, ISL, SEED, KIND, kick=0.5, unit=1)
    options = {"taps": record["taps"], "reach": 0.07}
    record = benches.run(shared_board, panel, "calibrate", "cluster", **options).record
    assert record["error"] is None
    assert record["flickers"][0]["flicker"] > 50


@pytest.mark.parametrize(
    ("faults", "limits", "check"),
    [
        ({"shorted": [100, 116]}, {"worst_error": 10}, "banding"),
        ({"kick": 1.05}, {"flicker": 8}, "dc"),
    ],
)
def test_a_strict_limit_turns_no_check_off(unit, faults, limits, check):
    assert check in failed(unit(faults, like=None, **limits).record)


def test_a_later_units_errors_are_held_to_the_firsts(unit, first):
    found = checks(unit().record)
    assert found["rms_error"]["limit"] == pytest.approx(1.5 * first["rms_error"] + 2, abs=0.01)
    worst = abs(first["gamma"]["worst_error"])
    assert found["worst_error"]["limit"] == pytest.approx(2 * worst + 8, abs=0.1)
    assert "worst_error" in failed(unit({"shorted": [225, 254]}, like=None).record)


@pytest.mark.parametrize(
    ("faults", "limits"),
    [
        ({"backlight": 0.1}, {"white": 40}),
        ({"black": 200}, {"contrast": 10}),
        ({"least_flicker": 20}, {"flicker": 90}),
        ({"leak": [5]}, {"flicker": 190, "dc": 250}),
        ({"shorted": [128, 152]}, {"rms_error": 10, "worst_error": 30, "banding": 30}),
    ],
    ids=str,
)
def test_a_limit_that_is_given_replaces_its_default(unit, faults, limits):
    record = unit(faults, **limits).record
    assert record["error"] is None
    for name, limit in limits.items():
        assert (checks(record)[name]["limit"], checks(record)[name]["source"]) == (limit, "given")


@pytest.mark.parametrize(
    ("name", "limit", "fault"),
    [
        ("worst_error", 1, "unit"),
        ("flicker", 6, "unit"),
        ("white", 500, "undecided"),
        ("contrast", 9000, "undecided"),
    ],
)
@pytest.mark.parametrize("by", ["option", "spec"])
def test_a_sound_unit_is_held_to_a_tighter_limit(
    shared_board, first, tmp_path, by, name, limit, fault
):
    benches.put_panel(shared_board, ISL, SEED, KIND, unit=2)
    (like := tmp_path / "first.json").write_text(json.dumps(first))
    (spec := tmp_path / "spec.toml").write_text(f"[accept]\n{name} = {limit}\n")
    argv = ["--spec", spec] if by == "spec" else [f"--{name.replace('_', '-')}", limit]
    argv += ["cluster", "--like", like, "--meter", "sim"]
    done = gammafs("calibrate", *argv, board=shared_board, status=1)
    assert done.stdout.startswith(f"FAIL (simulated): {fault}: {name}: ")
    assert f"the limit of {limit}" in done.stdout


def test_later_units_keep_the_limits_that_the_first_was_given(unit):
    strict = unit(like=None, white=400, tolerance=4).record
    record = unit({"backlight": 0.8}, like=strict).record
    assert failed(record) == ["white"]
    assert checks(record)["rms_error"]["limit"] == 4
    assert unit({"backlight": 0.8}, like=strict, white=300).passed


def test_a_wider_tolerance_widens_the_default_for_the_worst_error(unit):
    assert checks(unit(like=None, tolerance=10.2).record)["worst_error"]["limit"] == 40.8


def test_a_limit_that_the_meters_scatter_may_explain_blames_no_unit(unit):
    worst = max(entry["flicker"] for entry in unit().record["flickers"])
    record = unit(flicker=0.93 * worst).record
    assert (failed(record), record["fault"]) == (["flicker"], "bench")


def test_one_stray_reading_blames_no_unit(unit):
    readings = unit().record["readings"]
    number = 1 + [e["stage"] for e in readings].index("checking flicker")
    assert unit({"dim": 5, "dim_at": number, "dim_for": 1}).passed


def test_white_is_not_compared_between_meters_of_other_units(unit):
    faults = {"scale": 0.002, "resolution": 0.004}
    record = unit(faults).record
    assert record["ok"]
    assert [checks(record)[name]["result"] for name in ("white", "contrast")] == ["unchecked"] * 2
    relative = unit({"scale": 0.002}, like=None).record
    assert checks(relative)["white"]["result"] == "unchecked"
    assert failed(unit({"scale": 0.001}, like=relative).record) == ["white"]


def test_a_record_of_0_2_0_says_what_it_cannot_support(unit):
    record = unit(like=OLD_RECORD).record
    assert record["method"] == "like"
    left = {name: checks(record)[name]["note"] for name in USUAL if checks(record)[name]["note"]}
    assert left == {"flicker": "greys 32, 64, 192, 224 are not in the first unit's record"}
    assert failed(unit({"backlight": 0.5, "least_flicker": 10}, OLD_RECORD).record) == [
        "flicker",
        "white",
    ]
    assert checks(unit(like=OLD_RECORD, flicker=60).record)["flicker"]["result"] == "pass"


def test_what_was_not_checked_is_in_the_last_line_and_the_log(board, tmp_path):
    benches.new_panel(board, PAIR, 0, "tn")
    argv = ["upper", "lower", "--taps", ",".join(map(str, RIGS[PAIR][1])), "--meter", "sim"]
    done = gammafs("calibrate", *argv, "--dc", 50, "--log", tmp_path / "log.csv", board=board)
    assert "not checked: vcom and dc" in done.stdout
    assert "warning: the limit for dc was not checked: no chip makes" in done.stderr
    (row,) = csv.DictReader((tmp_path / "log.csv").read_text().splitlines())
    assert row["not_checked"] == "vcom dc"
    assert float(row["worst_flicker"]) > float(row["flicker"])
    assert float(row["white"]) > 300


def test_a_grey_that_is_too_dark_for_the_meter_has_its_dc_checked_by_its_light(shared_board, first):
    def change(value, grey, is_flicker):
        if is_flicker and grey < 50:
            raise TooDark("too dark")
        return value

    record = watched(shared_board, first, change)
    assert [entry["by"] for entry in record["tap_dc"] if entry["grey"] == 32] == ["light"]


def test_flicker_over_the_meters_range(unit):
    assert checks(unit({"flicker_range": 25, "kick": 0.3}).record)["flicker"]["result"] != "pass"
    record = unit({"flicker_range": 25, "kick": 0.3}, flicker=20).record
    assert "more than the meter reads" in record["error"]
    json.dumps(record, allow_nan=False)


@pytest.mark.parametrize(("faults", "check"), [({"kick": 0.7}, "flicker"), ({"kick": 2}, "dc")])
def test_the_meters_range_hides_no_dc(unit, tmp_path, faults, check):
    files = {"log": tmp_path / "log.csv", "report": tmp_path / "unit.svg"}
    faults = {"flicker_range": 25, **faults}
    assert "dc" in failed(unit(faults).record)
    assert check in failed(unit(faults, like=None, flicker=20, **files).record)
    (row,) = csv.DictReader(files["log"].read_text().splitlines())
    assert row["worst_flicker"] == "over"
    assert "over the meter" in files["report"].read_text()


def test_a_warning_of_the_verdict_comes_once(unit):
    warnings = unit(like=None, gamma="dicom", tolerance=20).record["warnings"]
    assert sum("DICOM's contrast response" in warning for warning in warnings) == 1


@pytest.mark.parametrize("options", [{"white": 10**400}, {"grey": 10**400}, {"balance": "no"}])
def test_bad_arguments_are_refused(shared_board, first, options):
    with pytest.raises(BadInput, match=next(iter(options))):
        Bench(open_board(shared_board.mount), "sim").calibrate("cluster", like=first, **options)


def watched(board, first, change):
    """A later unit's record. `change` gets each reading, its grey and whether it is flicker."""
    panel = benches.put_panel(board, ISL, SEED, KIND, unit=2)
    meter = Simulated(panel)
    meter.luminance = lambda: change(panel.luminance(), panel._picture[0], False)
    meter.flicker = lambda: change(panel.flicker(), panel._picture[0], True)
    bench = own_bench(board, meter)
    with contextlib.suppress(Failure):
        bench.calibrate("cluster", like=first)
    return bench.record


def test_one_grey_that_is_off_leads_to_the_full_search(shared_board, first):
    record = watched(
        shared_board, first, lambda value, grey, _: value * (1.25 if grey == 23 else 1)
    )
    assert record["method"] == "like, then full"


def test_vcom_is_proved_again_if_the_verification_moves_a_tap(unit, monkeypatch):
    def conclude(like, conclude=LikeUnit.conclude):
        monkeypatch.undo()
        pin = like._ladder.pairs[1].pins[0]
        like._ladder.set({pin: like._ladder.outputs.now[pin] + 1})
        return conclude(like)

    monkeypatch.setattr(LikeUnit, "conclude", conclude)
    assert stages(unit().record).count("verifying VCOM") == 2


def test_only_the_full_search_fails_the_gamma(unit):
    assert unit(worst_error=1).record["method"] == "like, then full"


def test_a_brown_out_during_the_last_readings_is_no_pass(shared_board, first):
    def change(value, grey, is_flicker):
        if is_flicker and grey == 224:
            shared_board.chip("cluster").power_cycle()
            lost.append(grey)
        return min(value, 18) if lost else value

    lost = []
    assert "a brown-out" in watched(shared_board, first, change)["error"]


def test_a_run_that_ends_early_names_its_check(unit):
    record = unit({"stuck": [4], "stuck_volts": 0.4}).record
    assert failed(record) == ["pins"]
    assert checks(record)["white"]["note"] == "the run ended before this check"
    assert failed(unit({"stuck": [15], "stuck_volts": 0.3}).record) == ["vcom"]


@pytest.mark.parametrize(("volts", "codes_off"), [(0.12, 1.5), (-0.12, 1.5), (0.06, 2), (0.15, 1)])
def test_a_vcom_that_creeps_is_waited_out(unit, volts, codes_off):
    result = unit({"trapped": volts})
    assert result.passed
    assert result.vcom_codes_off < codes_off
    assert "the best VCOM crept" in result.record["warnings"][0]


def test_a_vcom_that_goes_on_creeping_is_refused(unit):
    record = unit({"trapped": 0.5, "trapped_s": 60}).record
    assert (failed(record), record["fault"]) == (["vcom"], "bench")
    assert "VCOM is still creeping" in record["error"]


def test_vcom_warns_of_a_creep(shared_board, first):
    benches.set_codes(shared_board, first["codes"])
    panel = benches.put_panel(shared_board, ISL, SEED, KIND, trapped=0.08)
    record = benches.run(shared_board, panel, "vcom", "cluster").record
    assert "the best VCOM crept by about" in record["warnings"][0]


@pytest.mark.parametrize(
    ("faults", "words"),
    [({}, "PASS"), ({"least_flicker": 20}, "unit: flicker: "), ({"clip": 300}, "read exactly")],
)
def test_a_report_is_drawn_whatever_the_verdict(unit, tmp_path, faults, words):
    unit(faults, report=tmp_path / "unit.svg", serial="$x^{$ 漢")
    picture = (tmp_path / "unit.svg").read_text()
    assert words in picture
    for title in ("Response", "Error", "Flicker"):
        assert (f"<!-- {title} -->" in picture) is ("clip" not in faults)
    assert picture.count("<!-- limit -->") == (1 if "clip" in faults else 3)


@pytest.mark.parametrize("name", ["unit.pdf", "missing/unit.png"])
def test_a_report_that_could_not_be_written_is_refused_first(shared_board, tmp_path, name):
    argv = ["cluster", "--taps", "0,128,255", "--meter", "sim", "--report", tmp_path / name]
    assert (
        f"input: {tmp_path / name}: "
        in gammafs("calibrate", *argv, board=shared_board, status=2).stdout
    )


def test_a_report_that_is_lost_during_the_run_is_not_silent(shared_board, first, tmp_path):
    benches.put_panel(shared_board, ISL, SEED, KIND, unit=2)
    path = tmp_path / "unit.png"
    bench = Bench(
        open_board(shared_board.mount), "sim", progress=lambda _: path.mkdir(exist_ok=True)
    )
    with pytest.raises(Failure, match="NOT DRAWN"):
        bench.calibrate("cluster", like=first, report=path)
    assert (bench.record["verdict"], bench.record["ok"]) == ("PASS", False)
