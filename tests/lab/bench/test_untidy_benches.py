"""Benches that clip, drift, dim and lag. A pass must be true, and a refusal must name its cause."""

import json

import numpy as np
import pytest

from gammafs.lab.maths.scatter import resolution, spread
from gammafs.lab.maths.targets import Target
from tests.helpers import benches
from tests.helpers.benches import GAMMA, new_panel, nudge_vcom, put_panel
from tests.helpers.panels import RIGS, true_rms
from tests.helpers.support import all_codes, gammafs

pytestmark = pytest.mark.slow

ISL, EL5625, PAIR = RIGS
TAPS = RIGS[ISL][1]
TUNE = ["tune", "cluster", "--taps", ",".join(map(str, TAPS))]
VCOM = ["vcom", "cluster"]
CLEAN_READINGS = {"measure": 35, "tune": 83, "vcom": 24}


@pytest.fixture
def board(shared_board):
    return shared_board


def run(board, argv, faults="", status=0):
    """The record, once it is seen that its warnings went to standard error too."""
    done = gammafs(*argv, "--meter", f"sim:{faults}", "--json", board=board, status=status)
    record = json.loads(done.stdout)
    for warning in record["warnings"]:
        assert f"gammafs: warning: {warning}" in done.stderr
    return record


def refusal(board, argv, faults):
    before = all_codes(board)
    record = run(board, argv, faults, status=1)
    assert all_codes(board) == before
    return record["error"]


def tuned_panel(board, kind="tn", seed=0):
    panel = new_panel(board, ISL, seed, kind)
    run(board, TUNE)
    return panel


def warnings_of(record):
    return " / ".join(record["warnings"])


@pytest.mark.parametrize("argv", [["measure"], TUNE, VCOM], ids=lambda argv: argv[0])
@pytest.mark.parametrize("faults", ["", "resolution=0.1", "noise=0,flicker_noise=0,settling_s=0"])
def test_a_clean_bench_takes_few_readings_and_gets_no_warning(board, argv, faults):
    new_panel(board, ISL, 1, "va")
    record = run(board, argv, faults)
    # Without noise, the two whites are alike, and a reading or two more tell that from clipping.
    # The panel settles by the clock, so only one that settles at once is sure to give them alike.
    spare = {"measure": 2, "tune": 1, "vcom": 0}[argv[0]] * ("noise=0" in faults)
    assert len(record["readings"]) <= CLEAN_READINGS[argv[0]] + spare
    assert record["warnings"] == []


@pytest.mark.parametrize("argv", [["measure"], TUNE], ids=lambda argv: argv[0])
@pytest.mark.parametrize(
    "faults",
    [
        "clip=300,resolution=0.1",
        "clip=435,resolution=0.1",
        "clip=300,noise=0",
        "clip=380,noise=0.03",
    ],
)
def test_a_meter_that_clips_is_refused(board, argv, faults):
    tuned_panel(board)
    assert "the meter clips" in refusal(board, argv, faults)


@pytest.mark.parametrize("resolution", [0, 0.1])
def test_a_meter_that_clips_white_alone_is_refused(board, resolution):
    """With a tap at 254, white can stand well above every other grey."""
    new_panel(board, EL5625, 0, "va")
    codes = board.chip("tv").codes
    for channel, step in ((1, -60), (16, 60)):
        board.chip("tv").write(f"out_voltage{channel}_raw", codes[channel] + step)
    near, white = put_panel(board, EL5625, 0, "va").true_luminance([253, 255])
    faults = f"clip={round((near + white) / 2)},resolution={resolution}"
    assert "the meter clips" in refusal(board, ["measure"], faults)


def test_a_lag_that_hides_a_clipping_meter(board):
    new_panel(board, ISL, 0, "tn")
    near = put_panel(board, ISL, 0, "tn").true_luminance([239])[0]
    assert "the picture lags" in refusal(board, ["measure"], f"clip={near * 1.012},lag_from=35")


@pytest.mark.parametrize("argv", [["measure"], TUNE], ids=lambda argv: argv[0])
def test_a_corner_in_the_panel_itself_is_not_taken_for_a_clipping_meter(board, argv):
    """The synthetic IPS panel's last six greys have one voltage."""
    new_panel(board, ISL, 0, "ips")
    assert "all read" in warnings_of(run(board, argv, "noise=0,resolution=1"))


def test_a_quiet_meter_before_a_flat_white_is_not_taken_to_clip(board):
    new_panel(board, ISL, 0, "tn")
    record = run(board, ["measure"], "threshold=1.3,noise=0,resolution=0.5")
    assert "all read" in warnings_of(record)


@pytest.mark.parametrize("seed", range(8))
def test_the_wrong_inversion_never_passes(board, seed):
    new_panel(board, ISL, seed, "tn")
    faults = "inversion=column,least_flicker=0.5,flicker_noise=0.2,flicker_resolution=0.1"
    error = refusal(board, VCOM, faults)
    assert "the pattern for dot inversion is wrong" in error
    assert "give --inversion column" in error


@pytest.mark.parametrize("inversion", ["dot", "2-dot", "1+2-dot", "column", "row"])
@pytest.mark.parametrize("off_volts", [0, -0.5])
def test_auto_finds_the_inversion(board, inversion, off_volts):
    panel = new_panel(board, ISL, 2, "va")
    nudge_vcom(board, panel, off_volts)
    record = run(board, [*VCOM, "--inversion", "auto"], f"inversion={inversion}")
    assert record["inversion"] == inversion
    assert panel.vcom_volts == pytest.approx(panel.true_vcom(127), abs=0.0144)


@pytest.mark.parametrize("seed", range(6))
def test_auto_names_no_inversion_for_a_lagging_picture(board, seed):
    nudge_vcom(board, new_panel(board, ISL, seed, "tn"), 0.1)
    assert "without lag" in refusal(board, [*VCOM, "--inversion", "auto"], "lag_from=1")


@pytest.mark.parametrize(("dim", "reading"), [(5, 2), (5, 4), (0.2, 3), (0.2, 6)])
def test_one_stray_flicker_reading_does_not_end_the_search(board, dim, reading):
    panel = new_panel(board, ISL, 0, "tn")
    nudge_vcom(board, panel, 0.4)
    run(board, VCOM, f"dim={dim},dim_at={reading},dim_for=1")
    assert panel.vcom_volts == pytest.approx(panel.true_vcom(127), abs=0.0144)


@pytest.mark.parametrize("off_volts", [0.03, -0.1, 0.3])
def test_vcom_goes_little_further_from_the_minimum_than_it_began(board, off_volts):
    panel = new_panel(board, ISL, 3, "tn")
    nudge_vcom(board, panel, off_volts)
    record = run(board, VCOM)
    furthest = max(abs(entry["code"] - record["after"]["code"]) for entry in record["readings"])
    assert furthest * 0.0144 < abs(off_volts) + 0.07


@pytest.mark.parametrize("reading", [1, 10])
@pytest.mark.parametrize("seed", range(6))
def test_a_meter_that_gives_the_flicker_before_never_passes(board, seed, reading):
    nudge_vcom(board, new_panel(board, ISL, seed, "tn"), 0.2)
    faults = f"stale_from={reading},flicker_gain={0.1 if seed % 2 else 1}"
    assert "answers with its previous reading" in refusal(board, VCOM, faults)


def test_a_shallow_minimum_is_not_said_to_be_out_of_reach(board):
    new_panel(board, ISL, 0, "tn")
    error = refusal(board, VCOM, "flicker_gain=0.025,least_flicker=5,flicker_noise=0.05")
    assert "scatter" in error


def test_a_meter_that_reads_no_flicker_at_all(board):
    new_panel(board, ISL, 0, "tn")
    assert "stays between 0 and 0%" in refusal(board, VCOM, "flicker_resolution=1000")


def test_a_vcom_that_does_not_follow_is_told_from_a_wrong_pattern(board):
    new_panel(board, ISL, 0, "tn")
    assert "does not follow the codes of cluster" in refusal(
        board, VCOM, "stuck=15,stuck_volts=0.2"
    )


def test_a_minimum_that_does_not_stand_clear_of_the_scatter_fails(board):
    new_panel(board, ISL, 0, "tn")
    error = refusal(board, VCOM, "flicker_gain=0.01,least_flicker=1,flicker_noise=0.15")
    assert "scatter" in error


@pytest.mark.parametrize("reading", [1, 10, 15, 30, 35])
def test_one_dimmed_reading_is_taken_again_by_measure(board, reading):
    panel = tuned_panel(board)
    record = run(board, ["measure"], f"dim=0.6,dim_at={reading},dim_for=1")
    assert record["rms_error"] == pytest.approx(true_rms(panel, GAMMA), abs=0.3)
    dimmed = record["readings"][reading - 1]["grey"]
    assert dimmed in [entry["grey"] for entry in record["readings"][35:]]


@pytest.mark.parametrize("reading", [12, 25, 40, 55, 72, 82])
def test_one_dimmed_reading_does_not_spoil_tune(board, reading):
    panel = tuned_panel(board)
    best = true_rms(panel, GAMMA)
    new_panel(board, ISL, 0, "tn")
    record = run(board, TUNE, f"dim=0.6,dim_at={reading},dim_for=1")
    assert true_rms(panel, GAMMA) < best + 0.3
    assert record["rms_error"] == pytest.approx(best, abs=0.6)


@pytest.mark.parametrize("argv", [["measure"], TUNE], ids=lambda argv: argv[0])
def test_a_sagging_backlight_is_corrected_for(board, argv):
    panel = tuned_panel(board)
    best = true_rms(panel, GAMMA)
    record = run(board, argv, "sag=0.2")
    assert record["rms_error"] == pytest.approx(best, abs=0.5)
    assert true_rms(panel, GAMMA) < best + 0.2
    assert "drifted" in warnings_of(record)


@pytest.mark.parametrize("argv", [["measure"], TUNE], ids=lambda argv: argv[0])
def test_a_backlight_that_halves_is_refused(board, argv):
    tuned_panel(board)
    assert "the backlight changed" in refusal(board, argv, "dim=0.5,dim_at=18")


@pytest.mark.parametrize(
    ("argv", "reading"), [(["measure"], 6), (["measure"], 33), (TUNE, 6), (TUNE, 28), (TUNE, 75)]
)
def test_a_lagging_picture_is_refused(board, argv, reading):
    new_panel(board, ISL, 0, "tn")
    assert "the picture lags" in refusal(board, argv, f"lag_from={reading}")


@pytest.mark.parametrize(
    ("kind", "than", "tap"), [("tn", "darker", "tap 0"), ("va", "brighter", "tap 255")]
)
def test_an_end_that_is_driven_too_far_is_named(board, kind, than, tap):
    new_panel(board, ISL, 0, kind)
    said = warnings_of(run(board, [*TUNE, "--tolerance", "20"], "turn=0.88"))
    assert f"is {than} than" in said
    assert f"{tap} (cluster OUT1 and cluster OUT14)" in said
    assert "the end tap" in warnings_of(run(board, ["measure"], "turn=0.88"))


@pytest.mark.parametrize("dark_noise", [0.3, 1])
@pytest.mark.parametrize("seed", range(4))
def test_noise_in_the_dark_is_neither_an_overdriven_black_nor_stray_light(board, seed, dark_noise):
    new_panel(board, ISL, seed, "va")
    assert "driven past" not in warnings_of(run(board, TUNE, f"dark_noise={dark_noise}"))


@pytest.mark.parametrize("seed", range(4))
def test_a_meter_that_is_blind_near_black_is_named_for_a_failure(board, seed):
    new_panel(board, ISL, seed, "tn")
    error = run(board, [*TUNE, "--tolerance", "3"], "resolution=4", status=1)["error"]
    assert "may explain that" in error


@pytest.mark.parametrize("threshold", [-0.2, -0.3])
@pytest.mark.parametrize("seed", range(3))
def test_a_va_cell_with_a_low_threshold_passes_in_one_run(board, seed, threshold):
    new_panel(board, ISL, seed, "va")
    panel = put_panel(board, ISL, seed, "va", threshold=threshold)
    run(board, TUNE)
    first = true_rms(panel, GAMMA)
    run(board, TUNE)
    assert first < true_rms(panel, GAMMA) + 0.3


def test_tune_goes_on_while_it_improves_and_limits_its_steps(board):
    """With every inner tap under the threshold, most greys begin black."""
    new_panel(board, ISL, 0, "va")
    chip = board.chip("cluster")
    swings = [440, 128, 123, 118, 113, 108, 102]
    chip.write("gamma_table", [512 + s for s in swings] + [512 - s for s in reversed(swings)])
    panel = put_panel(board, ISL, 0, "va")
    record = run(board, TUNE)
    assert record["before"]["rms_error"] > 80
    assert true_rms(panel, GAMMA) < 3
    assert CLEAN_READINGS["tune"] < len(record["readings"]) < 400


def test_a_later_vcom_says_that_the_tuning_no_longer_holds(board):
    panel = new_panel(board, ISL, 0, "tn")
    nudge_vcom(board, panel, 0.2)
    run(board, TUNE)
    done = gammafs(*VCOM, "--meter", "sim", board=board)
    assert "an earlier 'tune' or 'measure' no longer holds" in done.stdout


@pytest.mark.parametrize(
    "faults",
    [
        "scale=2.2,resolution=1,dark_noise=0.2",
        "scale=0.002",
        "noise=0.03",
        "noise=0.03,sag=0.1",
    ],
    ids=["10 bits", "0 to 1", "3% noise", "noise and drift"],
)
@pytest.mark.parametrize("seed", range(2))
def test_cheap_sensors_tune(board, faults, seed):
    panel = tuned_panel(board, "va", seed)
    best = true_rms(panel, GAMMA)
    new_panel(board, ISL, seed, "va")
    run(board, TUNE, faults)
    assert true_rms(panel, GAMMA) < best + 1


@pytest.mark.parametrize(
    "faults", ["scale=0", "scale=0,stray=1", "dim=0,dim_at=1,dark_noise=0.01,stray=0.1"]
)
def test_a_capped_probe_is_still_refused(board, faults):
    new_panel(board, ISL, 0, "tn")
    assert "probe" in refusal(board, TUNE, faults)


@pytest.mark.parametrize(("stuck", "pin"), [("3", "OUT3"), ("11", "OUT11"), ("5+10", "OUT5")])
@pytest.mark.parametrize("volts", [0, 1.5])
def test_a_tap_that_does_not_follow_its_code_is_named(board, stuck, pin, volts):
    new_panel(board, ISL, 0, "tn")
    error = refusal(board, TUNE, f"stuck={stuck},stuck_volts={volts}")
    assert "does not follow its code" in error
    assert f"cluster {pin} " in error


def test_flicker_in_db_is_named(board):
    new_panel(board, ISL, 0, "tn")
    assert "dB" in refusal(board, VCOM, "flicker_db=1")


@pytest.mark.parametrize("off_volts", [0.02, 0.6])
def test_flicker_over_the_range_counts_as_high(board, off_volts):
    panel = new_panel(board, ISL, 0, "tn")
    nudge_vcom(board, panel, off_volts)
    record = run(board, VCOM, "flicker_range=12")
    assert None in [entry["flicker"] for entry in record["readings"]]
    assert panel.vcom_volts == pytest.approx(panel.true_vcom(127), abs=0.0144)


def true_contrast_response_error(panel, room_light):
    """AAPM TG18's figure, against colour-science's GSDF."""
    import colour

    light = np.array(panel.true_luminance(range(0, 256, 15))) + room_light
    ends = colour.models.eotf_inverse_DICOMGSDF(light[[0, -1]])
    wanted = colour.models.eotf_DICOMGSDF(np.linspace(*ends, 18))
    found, wanted = (np.diff(each) / (each[1:] + each[:-1]) for each in (light, wanted))
    return 100 * np.abs(found / wanted - 1).max()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("room_light", [0, 2])
def test_dicoms_contrast_response_is_reported(board, room_light):
    panel = new_panel(board, ISL, 0, "tn")
    target = ["--gamma", "dicom", "--room-light", room_light]
    tuned = run(board, [*TUNE, *target])
    true = true_contrast_response_error(panel, room_light)
    assert tuned["after"]["contrast_response_error"] == pytest.approx(true, rel=0.25)
    assert "DICOM's contrast response is up to" in warnings_of(tuned)
    measured = run(board, ["measure", *target])
    assert measured["contrast_response_error"] == pytest.approx(true, rel=0.25)
    assert true_rms(panel, Target.named("dicom", 255, room_light)) < 4


def test_room_light_is_refused_for_a_target_that_ignores_it(board):
    assert "bt1886 and dicom" in run(board, ["measure", "--room-light", "1"], status=2)["error"]


@pytest.mark.parametrize("taps", ["00h,20h,40h,80h,C0h,E0h,FFh", "0,0x20,0x40,0x80,0xc0,0xE0,0xFF"])
def test_taps_in_hex(board, taps):
    new_panel(board, ISL, 0, "tn")
    assert run(board, ["tune", "cluster", "--taps", taps])["taps"] == TAPS


@pytest.mark.parametrize("taps", ["0,20,40,80,C0,E0,FF", "0,20,40,80,C0h,E0h,FFh", "V1,V2,V3"])
def test_taps_that_may_be_misread_are_refused(board, taps):
    done = gammafs("tune", "cluster", "--taps", taps, "--meter", "sim", board=board, status=2)
    assert "00h,40h,FFh" in done.stderr


@pytest.mark.parametrize("option", ["-o", "--report"])
def test_a_file_that_cannot_be_written_costs_neither_record_nor_codes(board, tmp_path, option):
    panel = new_panel(board, ISL, 0, "tn")
    (full := tmp_path / ("full.csv" if option == "-o" else "full.svg")).symlink_to("/dev/full")
    record = run(board, [*TUNE, option, full], status=1)
    assert "No space left" in record["error"]
    assert record["rms_error"] == pytest.approx(true_rms(panel, GAMMA), abs=0.5)
    assert record["codes_after"] == {"cluster": board.chip("cluster").codes}


def test_a_table_that_cannot_be_written_is_printed(board, tmp_path):
    new_panel(board, ISL, 0, "tn")
    (full := tmp_path / "full.csv").symlink_to("/dev/full")
    done = gammafs("measure", "--meter", "sim", "-o", full, board=board, status=1)
    assert done.stdout.startswith("grey,luminance (cd/m2)\n0,")


@pytest.mark.parametrize("step", [1, 0.1, 0.0036, 0.83333])
def test_resolution(step):
    counts = np.random.default_rng(0).uniform(0, 1, 30) ** 2.2 * 1000 // 1
    printed = [float(f"{count * step:.6g}") for count in counts]
    assert resolution(printed) == pytest.approx(step, rel=1e-3)


def test_readings_on_no_grid_have_no_resolution():
    chance = np.random.default_rng(0)
    assert {resolution(chance.uniform(0, 400, 12)) for _ in range(200)} == {0}


def test_spread_is_not_swayed_by_one_stray_reading():
    values = np.random.default_rng(0).normal(100, 1, 200)
    values[50] = 60
    assert spread(values) == pytest.approx(1, rel=0.2)


def test_no_wrong_pass_on_benches_with_random_faults(board):
    for number in range(120):
        names, results = benches.faulty_bench(board, number)
        for result in results:
            assert not result.is_wrong_pass, (number, names, result.record["command"])
            assert result.passed or not set(names) <= benches.HARMLESS, (number, names)
