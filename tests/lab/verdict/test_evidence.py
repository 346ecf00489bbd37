"""The evidence, and how a record holds it."""

import numpy as np
import pytest

from gammafs.api.records.entries import flicker_entry
from gammafs.lab.verdict.evidence import OVER_RANGE, TOO_DARK, FlickerNoise, GreyFlicker, Null


def test_a_record_has_plain_numbers_even_for_nought():
    entry = flicker_entry(GreyFlicker(64, 1.0, Null(*np.zeros(5))), None)
    assert {type(entry[key]) for key in ("dc_volts", "least", "slope", "kick_volts")} == {float}


@pytest.mark.parametrize(("state", "key"), [(OVER_RANGE, "over_range"), (TOO_DARK, "too_dark")])
def test_what_was_not_read_is_no_number(state, key):
    entry = flicker_entry(GreyFlicker(64, state), None)
    assert [name for name, value in entry.items() if value] == ["grey", key]


def test_a_meter_is_never_taken_to_be_perfect():
    perfect, usual, unknown = (FlickerNoise(share).sigma(10) for share in (1e-9, 0.02, None))
    assert 0.1 < perfect < usual < unknown
