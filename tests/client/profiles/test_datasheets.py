"""Gamma tables as panels' datasheets print them."""

import re

import pytest

from gammafs.client.profiles.profile import load_profile
from gammafs.client.sheets.sheet import Picks
from gammafs.client.tree import Tree
from gammafs.errors import BadInput
from gammafs.lab.curves.measurements import read_measurements
from tests.helpers.support import DATA, all_codes, gammafs

VOLTS = [13.6, 11.6, 10.9, 10.1, 9.55, 9.25, 8.2, 6.7, 5.65, 5.35, 4.75, 3.9, 3.2, 1.15]
# 14.75 V in 1024 steps.
CLUSTER = {("cluster", n): round(volts / 14.75 * 1024) for n, volts in enumerate(VOLTS)}
FROM_V0, WITH_SUPPLIES, TWO_HALVES, NOT_CONNECTED = (
    (DATA / "inputs" / f"{name}.csv").read_text()
    for name in ("from-v0", "with-supplies", "two-halves", "not-connected")
)
LEFT_OUT = re.sub(r".*NC.*\n", "", NOT_CONNECTED)
PAIR = ("upper", "lower")


@pytest.fixture
def load(shared_board, tmp_path):
    def load(text, *labels, **options):
        (tmp_path / "p.csv").write_text(text)
        tree = Tree(shared_board.mount)
        return load_profile(str(tmp_path / "p.csv"), tree, False, labels, **options)

    return load


def codes(profile):
    return {(s.device.label, s.channel): s.code for s in profile.settings}


def volts(profile):
    return {f"{s.device.label} {s.name}": s.device.volts(s.code) for s in profile.settings}


@pytest.mark.parametrize(
    ("text", "notes"),
    [
        (FROM_V0, ["the taps count from 0, so V0 is the first output"]),
        (FROM_V0.replace("\nV", "\nG"), ["the taps count from 0, so V0 is the first output"]),
        (WITH_SUPPLIES, ["skipped the supplies VDD, AVDD, VGH, VGL"]),
        (WITH_SUPPLIES.replace("VGH", "v_gh1"), ["skipped the supplies VDD, AVDD, v_gh1, VGL"]),
        (TWO_HALVES, []),
        (TWO_HALVES.replace(",GMA", ",,GMA").replace("),", "),,"), []),
        (TWO_HALVES.replace("\n", ",V\n").replace("),V\n", "),Unit\n").replace(" (V)", ""), []),
        (TWO_HALVES.replace(" (V)", "").replace("\n", "\n,V,,V\n", 1), []),
    ],
    ids=range(8),
)
def test_a_table_of_14_taps(load, text, notes):
    profile = load(text, "cluster")
    assert codes(profile) == CLUSTER
    assert profile.notes == notes


def test_three_parts_of_which_the_last_is_short(load):
    rows = [",".join(f"V{n + 1},{VOLTS[n]}" for n in range(row, 14, 5)) for row in range(5)]
    assert codes(load("\n".join(["Tap,Typ,Tap,Typ,Tap,Typ", *rows]), "cluster")) == CLUSTER


def test_one_half_can_be_named(load):
    picks = Picks({"channel": "3", "volts": "4"})
    assert codes(load(TWO_HALVES, "cluster", picks=picks)) == dict(list(CLUSTER.items())[7:])


def test_a_row_of_taps_with_a_supply_and_one_not_connected(load):
    profile = load("VDD,V0,V1,V2\n3.3,944,NC,757\n", "cluster")
    assert codes(profile) == {("cluster", 0): 944, ("cluster", 2): 757}


@pytest.mark.parametrize("text", [NOT_CONNECTED, NOT_CONNECTED.replace("NC", "n.c."), LEFT_OUT])
def test_taps_that_are_not_connected_keep_their_numbers(load, text):
    connected = [12.14, 10.13, 9.53, 9.12, 8.12, 7.0, 5.99, 5.54, 4.91, 2.86]
    names = [f"cluster OUT{n}" for n in (1, 3, 4, 5, 7, 8, 10, 11, 12, 14)]
    assert volts(load(text, "cluster")) == pytest.approx(
        dict(zip(names, connected, strict=True)), abs=0.008
    )
    names = [f"{chip} OUT{letter}" for chip in PAIR for letter in "ACDEG"]
    assert volts(load(text, *PAIR)) == pytest.approx(
        dict(zip(names, connected, strict=True)), abs=0.003
    )


def test_a_pair_of_chips_from_v0(load):
    profile = load("Tap,Typ\nV0,12.5\nV1,9\nV2,6\nV3,2.5\n", *PAIR)
    expected = {"upper OUTA": 12.5, "upper OUTB": 9, "lower OUTA": 6, "lower OUTB": 2.5}
    assert volts(profile) == pytest.approx(expected, abs=0.003)


def test_apply_leaves_them_alone_and_says_so(board):
    before = all_codes(board)["cluster"]
    done = gammafs("apply", "-", "--device", "cluster", board=board, input=NOT_CONNECTED)
    kept = [n + 1 for n, code in enumerate(all_codes(board)["cluster"][:14]) if code == before[n]]
    assert kept == [2, 6, 9, 13]
    assert "not connected, so given no value: cluster OUT2, cluster OUT6," in done.stderr


@pytest.mark.parametrize(
    ("text", "labels", "why"),
    [
        *[
            (WITH_SUPPLIES.replace("V10,", f"{typo},"), ["cluster"], f"line 15: .*'{typo}'")
            for typo in ("V1O", "VI0", "V", "10V", "VGMA", "VG", "V100", "VDD10", "VIl")
        ],
        (WITH_SUPPLIES.replace("V10,", "V0,"), ["cluster"], "V14 would be output 15"),
        (WITH_SUPPLIES.replace("V14,", "V0,"), ["cluster"], "from V0, .* not in order"),
        (WITH_SUPPLIES.replace("V10,", "V0,"), ["tv"], "outside|not in order"),
        (WITH_SUPPLIES.replace("V1,", "V0,"), ["cluster"], "line 6: .* for V0 and for V1"),
        ("chip,tap,code\ntv,V0,9\ntv,V1,8\nupper,V1,5\n", [], "each chip needs"),
        ("Symbol,Typ\nVDD,3.3\n", ["cluster"], "only supplies"),
        (NOT_CONNECTED.replace("V2,", "V2O,"), ["cluster"], "no channel 'V2O'"),
        (NOT_CONNECTED + "V2,11,V\n", ["cluster"], "another value on line 3"),
        (NOT_CONNECTED.replace("NC", "-"), ["cluster"], "not a number"),
        ("tap,code,volts\nV1,900,NC\n", ["cluster"], "not a number"),
        (LEFT_OUT.replace("V10,", "V1O,"), PAIR, "line 8: 'V1O' is no tap"),
        (LEFT_OUT.replace("V14,", "V16,"), PAIR, "with NC for one that is not connected"),
        (LEFT_OUT.replace("V10,", "V9,"), PAIR, "with NC"),
        ("Tap,Typ\nV3,10\nV4,5\n", PAIR, "every tap from V1"),
        (TWO_HALVES.replace("GMA8", "GMA1"), ["cluster"], "another value on line 2"),
        (TWO_HALVES.replace("GMA8", ""), ["cluster"], "no channel ''"),
        (TWO_HALVES.replace("13.6", "13,6"), ["cluster"], "decimal comma"),
        (TWO_HALVES.replace("(V)\n", "(mV)\n"), ["cluster"], "two columns hold"),
        ("Tap,Typ,Tap,Typ\n,V,,mV\nV1,9,V2,8000\n", ["cluster"], "different units"),
        ("Tap,Tap,Typ,Typ\nV1,V2,9,8\n", ["cluster"], "two columns hold"),
        ("Tap,Typ,Typ\nV1,9,\nV2,,8\n", ["cluster"], "two columns hold"),
    ],
    ids=range(30),
)
def test_a_slip_is_still_refused(load, text, labels, why):
    with pytest.raises(BadInput, match=why):
        load(text, *labels)


def test_labels_can_give_way_to_a_profiles_own_chips(load):
    profile = load("chip,tap,code\ntv,V1,9\n", *PAIR, labels_optional=True)
    assert codes(profile) == {("tv", 0): 9}


def test_greys_side_by_side_are_one_sweep_unless_they_repeat(tmp_path):
    (table := tmp_path / "m.csv").write_text("grey,Lv,grey,Lv\n0,1,192,60\n64,5,255,99\n128,22,,\n")
    assert list(read_measurements(str(table)).levels) == [1, 5, 22, 60, 99]
    table.write_text("grey,Lv,grey,Lv\n0,1,0,1\n128,22,128,23\n255,99,255,99\n")
    with pytest.raises(BadInput, match="grey 0 is in two of the tables"):
        read_measurements(str(table))
    table.write_text("V,Lv,V,Lv\n0,1,0.1,1\n2,22,2.1,23\n")
    with pytest.raises(BadInput, match="two columns hold"):
        read_measurements(str(table))
