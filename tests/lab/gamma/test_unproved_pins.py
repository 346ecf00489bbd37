"""A pin is called stuck only if moving it had to show in the picture."""

import pytest

from gammafs.lab.gamma.tap_check import TapCheck
from tests.helpers import benches
from tests.helpers.panels import RIGS
from tests.helpers.support import i2c

ISL, EL5625, _ = RIGS
# The innermost pins may move by a third of a volt, which leaves the cell below its threshold.
CRAMPED = i2c(("cluster", "refin = 14.75\nlimits = { OUT7 = [7.0, 8.05], OUT8 = [6.7, 8.0] }"))


def calibrate(board, rig, kind, **faults):
    panel = benches.put_panel(board, rig, 0, kind, **faults)
    panel.true_luminance([0])  # A stuck pin sticks where it is now.
    labels, taps = RIGS[rig]
    return benches.run(board, panel, "calibrate", *labels, taps=taps).record


@pytest.mark.gammafs(CRAMPED)
def test_a_pin_that_limits_keep_from_showing_is_unproved(board):
    volts = [13.6, 11.2, 10.5, 9.8, 9.35, 9.1, 7.6, 7.15, 5.65, 5.4, 4.95, 4.25, 3.55, 1.15, 7.2]
    benches.set_codes(board, {"cluster": [round(level / 14.75 * 1024) for level in volts]})
    record = calibrate(board, ISL, "tn")
    assert record["error"] is None
    assert "cluster OUT7, cluster OUT8 cannot be seen to follow" in " ".join(record["warnings"])


def test_a_tap_that_seems_stuck_near_black_is_tried_further_off(shared_board, monkeypatch):
    """On a flat of the response, even its neighbour's voltage may change nothing."""
    monkeypatch.setattr(TapCheck, "_expected_levels", lambda _, at, __: 999.0 * (at == 1))
    monkeypatch.setattr(TapCheck, "_try_near", lambda _, at, __: at != 1)
    monkeypatch.setattr("gammafs.lab.gamma.tap_check._CLEAR_SIGMAS", 9999)
    benches.new_panel(shared_board, ISL, 0, "va")
    record = calibrate(shared_board, ISL, "va")
    assert record["error"] is None
    assert "trying tap 32" in {entry["stage"] for entry in record["readings"]}


@pytest.mark.parametrize(("pin", "why"), [(1, "tap 255"), (9, "tap 0"), (18, "tap 255")])
def test_an_end_pin_is_tried_far_enough_to_show(shared_board, pin, why):
    """Its neighbour is one grey away, and has to move along."""
    benches.new_panel(shared_board, EL5625, 0, "va")
    record = calibrate(shared_board, EL5625, "va", stuck=[pin])
    assert record["fault"] == "unit"
    assert f"{why} does not follow its code" in record["error"]
