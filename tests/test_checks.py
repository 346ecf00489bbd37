"""Where each check draws its line, on figures that are made up."""

import math
from dataclasses import replace

import numpy as np
import pytest

from gammafs.lab._acceptance import Acceptance
from gammafs.lab._grey_flicker import GreyFlicker
from gammafs.lab.grading import Grade
from gammafs.lab.model import Reading, Scale
from tests.benches import GAMMA

GREYS = np.arange(0, 256, 5)
FIRST = Acceptance(255, 127, {}, in_candelas=True)


def grade(shown=GREYS, black=0.3, **changed):
    """Of a panel on which GREYS look like these."""
    light = black + 300 * (np.asarray(shown) / 255) ** 2.2
    readings = [Reading(int(grey), own) for grey, own in zip(GREYS, light, strict=True)]
    return replace(Grade.of(readings, Scale(GAMMA, readings)), **changed)


def alike(low, high, level):
    return np.where((low <= GREYS) & (high >= GREYS), level, GREYS)


@pytest.mark.parametrize(
    ("shown", "doubt", "result"),
    [
        (alike(100, 110, 105), 0.3, "fail"),
        (alike(100, 110, 105), 1.0, "pass"),
        (alike(5, 20, 8), 0.3, "pass"),
        (alike(235, 250, 248), 0.3, "pass"),
        (255 * (GREYS > 128), 0.3, "unchecked"),
    ],
    ids=["a band", "a noisy meter", "a flat black", "a flat white", "no grey"],
)
def test_banding(shown, doubt, result):
    assert FIRST.of_banding(grade(shown, _doubts=doubt)).result == result


@pytest.mark.parametrize(("uncertainty", "result"), [(0.2, "fail"), (2.0, "pass")])
def test_the_first_units_limit_for_the_error_fails_only_on_proof(uncertainty, result):
    later = replace(FIRST, first=grade())
    off = grade(GREYS + 4 * np.sin(GREYS / 255 * np.pi), uncertainty=uncertainty)
    assert later.of_gamma(off)[0].result == result


@pytest.mark.parametrize(("given", "result"), [({}, "unchecked"), ({"contrast": 70}, "fail")])
def test_a_black_that_is_one_step_of_the_meter_fails_only_a_given_contrast(given, result):
    coarse = grade(black=5, _black_sigma=1.5)
    assert replace(FIRST, given=given).of_light(coarse)[1].result == result


@pytest.mark.parametrize(("dc_volts", "result"), [(0.007, "pass"), (0.0, "fail")])
def test_vcoms_step_is_no_fault_of_the_units(dc_volts, result):
    own = GreyFlicker(127, 11.0, dc_volts, least=1.0, slope=1500.0)
    assert FIRST.of_flicker([own], grade()).result == result


@pytest.mark.parametrize(
    ("valley", "result"),
    [((), "unchecked"), ((0.06, 1.0, 500.0), "unchecked"), ((0.2, 1.0, 500.0), "fail")],
)
def test_flicker_over_the_meters_range_is_judged_by_its_valley(valley, result):
    own = GreyFlicker(127, 1.0, 0.0, 1.0, 500.0)
    usual = {127: own, 64: GreyFlicker(64, 20.0, 0.04, 1.0, 500.0)}
    later = replace(FIRST, first=grade(), first_flickers=usual)
    assert later.of_flicker([GreyFlicker(64, math.inf, *valley), own], grade()).result == result


@pytest.mark.parametrize(("least", "blames_unit"), [(60.0, True), (math.inf, False)])
def test_a_grey_without_a_minimum_fails_but_the_meters_range_is_no_proof(least, blames_unit):
    flickers = [GreyFlicker(64, math.inf, least=least), GreyFlicker(127, 1.0, 0.0, 1.0, 500.0)]
    check = FIRST.of_dc(flickers, grade())
    assert (check.result, check.blames_unit) == ("fail", blames_unit)
    assert (check.value, check.limit) == (None, 300)


def kicks(*millivolts):
    greys = [32, 64, 127, 192, 224]
    return [
        GreyFlicker(grey, 5.0, 0.0, kick_volts=None if own is None else own / 1000)
        for grey, own in zip(greys, millivolts, strict=True)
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
    assert FIRST.of_leak(kicks(*millivolts)).result == result
