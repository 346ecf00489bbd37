"""A dark grey's DC from its light, on curves that are no parabola."""

from types import SimpleNamespace

import pytest

from gammafs.lab.vcom.rough_dc import TOO_FLAT, rough_dc

STEP_VOLTS = 0.0144


def measure(light, null_volts, usual=None, reach=range(400, 600)):
    """Black's rough DC, and the number of readings. `light` takes the DC in volts."""
    readings = [{"grey": 0}]

    def luminance(grey, patient, code):
        assert code in reach
        readings.append({"grey": grey})
        return light((code - 500) * STEP_VOLTS - null_volts)

    search = SimpleNamespace(
        grey=127,
        code=500,
        reach=reach,
        step_volts=STEP_VOLTS,
        vcom=SimpleNamespace(volts_a_code=STEP_VOLTS, set=lambda code: None),
        station=SimpleNamespace(readings=readings, luminance=luminance),
    )
    sweeper = SimpleNamespace(present_black=light(-null_volts), scatter=SimpleNamespace(step=1e-5))
    return rough_dc(search, sweeper, 0, usual), len(readings) - 1


@pytest.mark.parametrize("null_volts", [-0.09, 0.07])
def test_a_null_is_placed_in_a_bowl_with_a_flat_bottom(null_volts):
    rough, _ = measure(lambda dc: 0.2 + 2 * max(abs(dc) - 0.2, 0) ** 1.5, null_volts)
    assert rough.dc_volts == pytest.approx(null_volts, abs=0.04)
    assert rough.doubt_volts < 0.02


def test_a_later_unit_with_a_little_more_dc_than_an_unbalanced_first_takes_one_round():
    def light(dc):
        return 0.2 + dc**2

    first, _ = measure(light, 0.07)
    later, readings = measure(light, 0.11, first)
    assert (later.dc_volts, readings) == (pytest.approx(0.11, abs=0.001), 3)


def test_vcom_stays_within_its_reach():
    rough, _ = measure(lambda dc: 0.2 + dc**2, 0.02, reach=range(490, 600))
    assert rough.dc_volts == pytest.approx(0.02, abs=0.001)


def test_a_grey_that_is_flat_where_the_first_units_was_not_has_no_dc_to_give():
    first, _ = measure(lambda dc: 0.2 + dc**2, 0)
    assert measure(lambda dc: 0.2, 0.4, first)[0] == TOO_FLAT
