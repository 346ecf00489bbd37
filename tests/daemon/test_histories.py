"""The model-based test of stores, panels and undoing. `tools/histories` makes a long run of it."""

import pytest

from tests.helpers.histories import live_through


@pytest.mark.parametrize("first", [0, pytest.param(8, marks=pytest.mark.slow)])
def test_no_history_breaks_a_rule(first):
    met = live_through(range(first, first + 8))
    assert (
        min(met[name] for name in ("stored", "blank", "health ok", "switches", "undone", "cut")) > 0
    )


@pytest.mark.slow
def test_no_rare_history_breaks_a_rule():
    met = live_through(range(16, 116))
    rare = "kill", "late mounts", "panels left alone", "stores cut short", "unknown"
    rare += tuple(f"health {key}" for key in ("changed", "mixed", "other-panel", "torn", "unknown"))
    assert min(met[name] for name in rare) > 0
