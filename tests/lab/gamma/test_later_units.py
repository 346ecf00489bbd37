"""What the short way reports of a later unit rests on that unit's readings."""

import numpy as np
import pytest

from gammafs.lab.gamma.full_search import Tuner
from gammafs.lab.gamma.later_unit import _fitting_greys, reference_greys, verifying_greys
from tests.helpers import benches
from tests.helpers.panels import GREYS, RIGS

ISL = next(iter(RIGS))


@pytest.fixture(scope="module")
def first(_module_board):
    return benches.first_unit(_module_board, ISL, 3, "ips")


def later(board, first, unit=2, **options):
    return benches.later_unit(board, ISL, 3, "ips", first, unit, **options)


@pytest.mark.parametrize("unit", [2, 3, 4])
def test_the_worst_error_is_one_that_was_read(shared_board, first, unit):
    record = later(shared_board, first, unit).record
    grade = record["gamma"]
    assert record["method"] == "like"
    read = [entry["grey"] for entry in record["greys"]]
    assert (sum(0 < grey < 32 for grey in read), sum(224 < grey < 255 for grey in read)) >= (2, 2)
    assert grade["worst_grey"] in [
        e["grey"] for e in record["readings"] if e["stage"] == "verifying"
    ]
    light = np.array(
        benches.put_panel(shared_board, ISL, 3, "ips", unit=unit).true_luminance(GREYS)
    )
    errors = benches.GAMMA.grey((light - light[0]) / (light[-1] - light[0])) - GREYS
    assert grade["worst_error"] == pytest.approx(errors[grade["worst_grey"]], abs=1)
    assert abs(grade["worst_error"]) > np.abs(errors).max() - 1.5


@pytest.mark.parametrize("fault", [{"stuck_bits": 4}, {"high_bits": 4}, {"shorted": [156, 162]}])
def test_a_fault_that_round_greys_hide_is_in_the_error(shared_board, first, fault):
    result = later(shared_board, first, **fault)
    assert result.record["method"] == "like, then full"
    assert result.record["rms_error"] == pytest.approx(result.rms_error, rel=0.15)


def test_the_meters_range_is_tested_on_any_first_unit(shared_board, monkeypatch):
    monkeypatch.setattr("gammafs.lab.bench.sweeper._levels_off", lambda *_: False)
    readings = benches.first_unit(shared_board, ISL, 3, "ips")["readings"]
    assert sum(entry["stage"] == "checking the meter's range" for entry in readings) == 1


def test_a_first_units_survey_mends_a_tap_that_the_search_left_off(
    shared_board, first, monkeypatch
):
    def move(tuner, codes, move=Tuner._move):
        move(tuner, codes)
        now, (upper, lower) = tuner._ladder.outputs.now, tuner._ladder.pairs[3].pins
        tuner._ladder.set({upper: now[upper] + 6, lower: now[lower] - 6})

    monkeypatch.setattr(Tuner, "_move", move)
    assert benches.first_unit(shared_board, ISL, 3, "ips")["rms_error"] < first["rms_error"] + 0.2


@pytest.mark.parametrize("taps", [*(taps for _, taps in RIGS.values()), [0, 16, 32, 48, 63]])
def test_every_low_bit_is_seen_both_set_and_clear(taps):
    greys = [*_fitting_greys(taps), *verifying_greys(taps, 0.75)]
    assert all({grey >> bit & 1 for grey in greys} == {0, 1} for bit in range(6))
    assert set(greys) <= {*taps, *reference_greys(taps)}
