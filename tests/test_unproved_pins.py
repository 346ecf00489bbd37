"""A pin is called stuck only if moving it had to show in the picture."""

import pytest

from tests import benches
from tests.panels import RIGS
from tests.support import i2c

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


@pytest.mark.parametrize(("kind", "volts"), [("va", 0.45), ("va", 0.6), ("tn", 0.6), ("tn", -0.6)])
def test_a_sound_tap_on_a_flat_of_the_response_is_not_stuck(shared_board, kind, volts):
    benches.new_panel(shared_board, ISL, 0, kind)
    assert "does not follow" not in str(
        calibrate(shared_board, ISL, kind, threshold=volts)["error"]
    )


@pytest.mark.parametrize(("pin", "why"), [(1, "tap 255"), (9, "tap 0"), (18, "tap 255")])
def test_an_end_pin_is_tried_far_enough_to_show(shared_board, pin, why):
    """Its neighbour is one grey away, and has to move along."""
    benches.new_panel(shared_board, EL5625, 0, "va")
    record = calibrate(shared_board, EL5625, "va", stuck=[pin])
    assert record["fault"] == "unit"
    assert f"{why} does not follow its code" in record["error"]
