"""The synthetic panel's options do to it what they say."""

import numpy as np
import pytest

from gammafs.lab.meters import TooDark
from tests.helpers.benches import new_panel, put_panel
from tests.helpers.panels import GREYS, RIGS
from tests.helpers.support import gammafs

ISL = next(iter(RIGS))


@pytest.fixture
def panel(shared_board):
    new_panel(shared_board, ISL, 0, "va")
    return lambda **options: put_panel(shared_board, ISL, 0, "va", **options)


def light(panel):
    return np.array(panel.true_luminance(GREYS))


def test_light(panel):
    sound = light(panel())
    assert light(panel(backlight=0.1)) == pytest.approx(sound / 10)
    raised = light(panel(black=200)) - sound
    assert raised == pytest.approx(np.full(256, 199 * sound[0]), rel=0.02)


def test_greys_that_are_alike(panel):
    shorted = light(panel(shorted=[128, 152]))
    assert shorted[127] < shorted[128] == pytest.approx(shorted[152], rel=1e-4)
    assert shorted[153] > 1.01 * shorted[152]
    sound = light(panel())
    assert list(light(panel(stuck_bits=8))[[135, 136, 143]]) == list(sound[[135, 128, 135]])
    assert list(light(panel(high_bits=4))[[128, 132]]) == list(sound[[132, 132]])


def test_dc(panel):
    def best_vcom(**options):
        return np.array([panel(**options).true_vcom(grey) for grey in (0, 32, 64, 128, 255)])

    kick = best_vcom(kick=0.3) - best_vcom(kick=0)
    assert kick[-1] - kick[0] == pytest.approx(0.3, abs=0.01)
    assert list(kick) == sorted(kick)
    # The fifth pin is the upper one of tap 64, at about 10 V.
    assert best_vcom(leak=[5]) - best_vcom() == pytest.approx([0, 0, -0.125, 0, 0], abs=0.015)


def test_trapped_charge_leaves(panel):
    charged = panel(trapped=0.12, flicker_noise=0)
    charged.show(127, "dot")
    at_first = charged.flicker()
    charged.wait(100)
    assert charged.flicker() < at_first / 4


def flicker_of(panel, grey, pattern=""):
    panel.show(grey, pattern)
    return panel.flicker()


def test_a_meter_that_is_noisy_in_the_dark(panel):
    noisy = panel(flicker_dark=0.5)
    assert flicker_of(noisy, 32) > 3 * flicker_of(noisy, 128)
    assert flicker_of(panel(), 32) < 2.5


def test_a_least_light_for_flicker(panel):
    dim = panel(least_light=0.75 * light(panel())[64])
    assert flicker_of(dim, 64) < 2.5
    with pytest.raises(TooDark):
        flicker_of(dim, 64, "dot")


def test_a_lamp_that_ripples(panel):
    rippling = panel(ripple=0.15, noise=0, settling_s=0)
    assert [flicker_of(rippling, grey) for grey in (32, 255)] == pytest.approx([16, 16], abs=2)
    assert 1.02 < max(whites := [rippling.luminance() for _ in range(9)]) / min(whites) < 1.07


def test_an_open_pin_follows_its_neighbours(panel, shared_board):
    chip, seen = shared_board.chip("cluster"), [light(panel(open=[4]))[128]]
    for channel in (3, 2):
        chip.write(f"out_voltage{channel}_raw", chip.codes[channel] + 8)
        seen.append(light(panel(open=[4]))[128])
    assert seen[0] == seen[1] < seen[2]


@pytest.mark.parametrize(
    "option", ["open=15", "shorted=1", "shorted=250+260", "leak=16", "backlight=0"]
)
def test_bad_options(panel, shared_board, option):
    panel()
    done = gammafs("measure", "--meter", f"sim:{option}", board=shared_board, status=2)
    assert f"sim: {option.partition('=')[0]} " in done.stderr


def test_a_vcom_of_the_boards_own(panel, tmp_path):
    best = panel(vcom="none").true_vcom(127)
    (path := tmp_path / "volts").write_text(str(best))
    fixed, from_file = (panel(vcom="none", board_vcom=vcom) for vcom in (best + 0.1, path))
    for one in (fixed, from_file):
        one.show(127, "dot")
    assert from_file.flicker() < 3 < 10 < fixed.flicker()
    path.write_text(str(best + 0.1))
    assert from_file.flicker() > 10
