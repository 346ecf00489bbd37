"""The standard curves, against two outside implementations."""

import subprocess

import numpy as np
import pytest
from colour.models import eotf_BT1886

from gammafs.errors import BadInput
from gammafs.lab.maths.targets import Target

GREYS = np.arange(256)
PANELS = [(0.3, 400), (1.5, 120), (0.05, 1000)]


def normalised(luminance):
    return (luminance - luminance[0]) / (luminance[-1] - luminance[0])


@pytest.mark.parametrize(("black", "white"), PANELS)
def test_bt1886_agrees_with_colour_science(black, white):
    ours = Target.named("bt1886", 255).on_panel(black, white).transmission(GREYS)
    assert ours == pytest.approx(normalised(eotf_BT1886(GREYS / 255, black, white)), rel=1e-9)


@pytest.mark.parametrize(("black", "white"), PANELS)
def test_dicom_agrees_with_dcmtk(tmp_path, black, white):
    argv = ["dcmdspfn", "+Il", black, white, "+Cd", 256, "+Og", tmp_path / "curve"]
    subprocess.run(list(map(str, argv)), check=True)
    rows = [line.split() for line in (tmp_path / "curve").read_text().splitlines()]
    theirs = np.array([float(row[1]) for row in rows if row and row[0].isdigit()])
    ours = Target.named("dicom", 255).on_panel(black, white).transmission(GREYS)
    assert ours == pytest.approx(normalised(theirs), rel=1e-3, abs=1e-7)


def test_dicom_needs_real_luminance():
    with pytest.raises(BadInput, match="cd/m²"):
        Target.named("dicom", 255).on_panel(0.1, 100, candelas=None)
