"""The rules of the verdict, over every table of faults. `benches.run` asserts those of rules.py."""

import pytest

from tests.helpers import benches, units
from tests.helpers.panels import RIGS

pytestmark = pytest.mark.slow

PAIR = list(RIGS)[2]
MUST_FAIL = [name for name, (must_fail, _) in units.FAULTS.items() if must_fail]
# Limits that every unit in the tables meets.
LOOSE = {"tolerance": 40, "worst_error": 120, "flicker": 200, "white": 1, "contrast": 4}
LOOSE |= {"dc": 3000, "banding": 100}


@pytest.fixture(scope="module")
def first(_module_board):
    return units.first(_module_board, "va", 1)


@pytest.mark.parametrize("name", units.FAULTS)
def test_a_faulty_unit(shared_board, first, name):
    must_fail, faults = units.FAULTS[name]
    later = units.later(shared_board, "va", 1, first, 2, **faults)
    assert not later.is_wrong_pass
    assert not (must_fail and later.passed)
    assert "sensor" in name or (later.record["fault"], later.record["proved"]) != ("bench", True)
    # No limit turns another check off. But other limits lead to other codes, and an open pin's DC
    # is then within a step of its limit.
    for check in {*later.failed_checks} & {*LOOSE} if "open" not in faults else ():
        others = {key: limit for key, limit in LOOSE.items() if key != check}
        again = units.later(shared_board, "va", 1, first, 2, others, **faults)
        assert check in again.failed_checks


@pytest.mark.parametrize("name", [name for name in MUST_FAIL if "light" not in name])
def test_a_faulty_first_unit_fails_or_is_warned_of(shared_board, name):
    record = units.first(shared_board, "tn", 2, **units.FAULTS[name][1]).record
    is_warned = any(sentence.startswith("dc: ") for sentence in record["warnings"])
    assert not record["ok"] or is_warned or "40 times" in name


def test_untidy_benches_blame_no_sound_unit(shared_board):
    for names, result, _ in benches.faulty_line(shared_board, 60):
        if set(names) & benches.OF_THE_UNIT:
            assert (
                len(names) > 1 or result.record["fault"] != "bench" or not result.record["proved"]
            )
        else:
            assert result.record["fault"] != "unit", names


@pytest.mark.parametrize("name", sorted(benches.FAULTS.keys() - benches.OF_THE_UNIT))
def test_no_bench_passes_strong_flicker_without_vcom(shared_board, name):
    labels, taps = RIGS[PAIR]
    benches.new_panel(shared_board, PAIR, 0, "tn")
    faults = benches.fault_options([name], 1, 24, PAIR) | {"least_flicker": 25}
    panel = benches.put_panel(shared_board, PAIR, 0, "tn", **faults)
    assert not benches.run(shared_board, panel, "calibrate", *labels, taps=taps, flicker=6).passed
