"""Where each check draws its line, on figures that are made up."""

import math
from dataclasses import replace

import numpy as np
import pytest

from gammafs.lab.maths.panel_model import Reading, Scale
from gammafs.lab.maths.targets import Target
from gammafs.lab.verdict import checks, dc_checks
from gammafs.lab.verdict.evidence import (
    NOT_READ,
    OVER_RANGE,
    TOO_DARK,
    Bracket,
    FlickerNoise,
    Grade,
    GreyFlicker,
    Null,
)
from gammafs.lab.verdict.limits import Limits
from tests.helpers.benches import GAMMA

GREYS = np.arange(0, 256, 5)
QUIET = FlickerNoise(0.02, background=0.5)
FIRST = Limits(255, 127)


def grade(shown=GREYS, black=0.3, **changed):
    """Of a panel on which GREYS look like these."""
    light = black + 300 * (np.asarray(shown) / 255) ** 2.2
    readings = [Reading(int(grey), value) for grey, value in zip(GREYS, light, strict=True)]
    return replace(Grade.of(readings, Scale(GAMMA, readings)), **changed)


def alike(low, high, level):
    return np.where((low <= GREYS) & (high >= GREYS), level, GREYS)


@pytest.mark.parametrize(
    ("shown", "doubt", "result"),
    [
        (alike(100, 110, 105), 0.3, "fail"),
        (alike(100, 110, 105), 1.0, "unchecked"),
        (alike(5, 20, 8), 0.3, "pass"),
        (alike(235, 250, 248), 0.3, "pass"),
        (255 * (GREYS > 128), 0.3, "unchecked"),
    ],
    ids=["a band", "a noisy meter", "a flat black", "a flat white", "no grey"],
)
def test_banding(shown, doubt, result):
    assert checks.banding(grade(shown, doubts=doubt + 0 * GREYS), FIRST).result == result


@pytest.mark.parametrize(("uncertainty", "result"), [(0.2, "fail"), (2.0, "unchecked")])
def test_the_first_units_limit_for_the_error_fails_only_on_proof(uncertainty, result):
    later = replace(FIRST, first=grade())
    off = grade(GREYS + 4 * np.sin(GREYS / 255 * np.pi), uncertainty=uncertainty)
    assert checks.rms_error(off, later).result == result


@pytest.mark.parametrize(("given", "result"), [({}, "unchecked"), ({"contrast": 70}, "fail")])
def test_a_black_that_is_one_step_of_the_meter_fails_only_a_given_contrast(given, result):
    coarse = grade(black=5, sigmas=1.5 + 0 * GREYS)
    assert checks.contrast(coarse, replace(FIRST, given=given)).result == result


@pytest.mark.parametrize(("dc_volts", "result"), [(0.007, "pass"), (0.0, "fail")])
def test_vcoms_step_is_no_fault_of_the_units(dc_volts, result):
    at_vcom = GreyFlicker(127, 11.0, Null(dc_volts, 1.0, 1500.0), QUIET)
    assert checks.flicker([at_vcom], FIRST).result == result


@pytest.mark.parametrize(
    ("valley", "result"),
    [(NOT_READ, "fail"), (Null(0.06, 1, 500), "unchecked"), (Null(0.2, 1, 500), "fail")],
)
def test_flicker_over_the_meters_range_is_judged_by_its_valley(valley, result):
    at_vcom = GreyFlicker(127, 1.0, Null(0, 1, 500))
    usual = {127: at_vcom.null, 64: Null(0.04, 1, 500)}
    later = replace(FIRST, first=grade(), first_nulls=usual)
    assert (
        checks.flicker([GreyFlicker(64, OVER_RANGE, valley, QUIET), at_vcom], later).result
        == result
    )


@pytest.mark.parametrize(
    ("null", "result", "suspects_unit"),
    [
        (Bracket(-0.05, 0.1, 6.8), "pass", False),
        (Bracket(0.33, math.inf, 60), "fail", True),
        (Bracket(0.1, math.inf, 60), "fail", True),
        (Bracket(-math.inf, math.inf, OVER_RANGE), "fail", False),
        (Bracket(-math.inf, math.inf, 3), "unchecked", False),
        (Bracket(0.2, 0.4, 60), "unchecked", False),
        (TOO_DARK, "unchecked", False),
    ],
    ids=str,
)
def test_a_null_that_was_not_placed_is_judged_by_where_it_must_lie(null, result, suspects_unit):
    flickers = [GreyFlicker(64, OVER_RANGE, null, QUIET), GreyFlicker(127, 1.0, Null(0, 1, 500))]
    check = dc_checks.dc(flickers, FIRST)
    assert (check.result, check.suspects_unit, check.limit) == (result, suspects_unit, 300)


def kicks(*millivolts):
    greys = [32, 64, 127, 192, 224]
    return [
        GreyFlicker(grey, 5.0, NOT_READ if mv is None else Null(0, 1, 500, kick_volts=mv / 1000))
        for grey, mv in zip(greys, millivolts, strict=True)
    ]


@pytest.mark.parametrize(
    ("millivolts", "result"),
    [
        ((800, 800, 855, 800, 800), "fail"),
        ((650, 700, 855, 900, 950), "pass"),
        ((800, None, 950, None, 800), "unchecked"),
    ],
    ids=["a leak", "a strong kick-back bends", "too few greys"],
)
def test_a_leak(millivolts, result):
    assert dc_checks.leak(kicks(*millivolts), FIRST).result == result


def test_banding_lists_the_greys_that_read_as_black():
    check = checks.banding(grade(blind_grey=40), FIRST)
    assert (check.result, check.note) == ("unchecked", "greys 15, 20 are not resolved by the meter")


def test_a_contrast_just_under_its_default_is_no_pass():
    assert checks.contrast(grade(black=4.5, sigmas=0.1 + 0 * GREYS), FIRST).result == "unchecked"


@pytest.mark.parametrize(
    ("grey", "percent", "background", "result", "suspects_unit", "words"),
    [
        (64, 20.0, 1.0, "fail", True, "over the limit"),
        (64, 20.0, TOO_DARK, "fail", False, "a flat grey to compare it with"),
        (64, 7.0, 3.0, "fail", False, "may explain the excess"),
        (64, 9.0, 7.0, "unchecked", False, "too dark"),
        (64, 30.0, 7.0, "fail", True, "over the limit"),
        (127, 9.0, 7.0, "fail", False, "the light ripples"),
    ],
)
def test_flicker_against_a_flat_grey(grey, percent, background, result, suspects_unit, words):
    one = GreyFlicker(grey, percent, noise=replace(QUIET, background=background))
    check = checks.flicker([one], replace(FIRST, given={"flicker": 5}))
    assert (check.result, check.suspects_unit) == (result, suspects_unit)
    assert words in check.note


def test_a_vcom_that_is_not_moved_may_be_a_step_off():
    audit = replace(FIRST, first_nulls={127: Null(0, 1, 600)}, vcom_step_volts=0.014)
    assert checks.flicker([GreyFlicker(127, 9.0)], audit).result == "pass"


def test_the_first_units_floor_in_the_dark_is_no_dc():
    later = replace(FIRST, first_nulls={32: Null(0, 30, 300), 127: Null(0, 1, 300)})
    assert not dc_checks.doubts_dc([GreyFlicker(32, 31.0), GreyFlicker(127, 1.0)], later)


@pytest.mark.parametrize(("given", "background"), [({"dc": 900}, 0.5), ({}, 58.0)])
def test_a_grey_that_no_vcom_quiets_may_be_allowed_or_too_noisy(given, background):
    one = GreyFlicker(64, 70.0, Bracket(0.1, math.inf, 60), replace(QUIET, background=background))
    check = dc_checks.dc([one, GreyFlicker(127, 1.0, Null(0, 1, 500))], replace(FIRST, given=given))
    assert check.result == "unchecked"


def test_a_limit_for_dc_is_the_one_in_the_record():
    usual = {one.grey: one.null for one in kicks(800, 800, 800, 800, 800)}
    check = dc_checks.dc(
        kicks(800, 800, 830, 800, 800), replace(FIRST, first_nulls=usual, given={"dc": 20})
    )
    assert (check.result, check.limit) == ("pass", 20)


@pytest.mark.parametrize(("uncertainty", "suspects_unit"), [(0.01, True), (1.0, False)])
def test_a_contrast_response_within_the_meters_scatter_suspects_no_unit(uncertainty, suspects_unit):
    off = grade(GREYS + 8 * np.sin(GREYS / 255 * np.pi), uncertainty=uncertainty)
    off.scale.target = Target.named("dicom", 255).on_panel(0.3, 300)
    limits = replace(FIRST, given={"contrast_response": off.contrast_response_error - 3})
    check = checks.contrast_response(off, limits)
    assert (check.result, check.suspects_unit) == ("fail", suspects_unit)
