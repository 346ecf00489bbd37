"""`gammafs curve` on greys that other programs measured."""

import json
import subprocess

import openpyxl
import pytest

from gammafs.client.sheets.sheet import Picks
from gammafs.errors import BadInput
from gammafs.lab.curves.measurements import read_measurements
from tests.helpers.support import DATA, REPO, gammafs

INPUTS = DATA / "inputs"
TI3, LUT = ((INPUTS / f"greys.{suffix}").read_text() for suffix in ("ti3", "lut"))
CLEAN = read_measurements(str(INPUTS / "greys.csv"))
HCFR = (INPUTS / "hcfr-grey-scale.csv").read_text()
PERCENT = (INPUTS / "greys-in-percent.csv").read_text()
CURVES = (
    "CAL\nBEGIN_DATA_FORMAT\nRGB_I RGB_R RGB_G RGB_B\nEND_DATA_FORMAT\nBEGIN_DATA\n{}\nEND_DATA\n"
)


def with_keyword(line):
    return TI3.replace("COLOR_REP", f"{line}\nCOLOR_REP")


@pytest.fixture
def read(tmp_path):
    def read(text, *more, encoding="utf-8"):
        (tmp_path / "greys").write_bytes(text.encode(encoding))
        return read_measurements(str(tmp_path / "greys"), *more)

    return read


@pytest.mark.parametrize(
    ("name", "options", "notice"),
    [
        ("greys.ti3", [], ""),
        ("greys.lut", [], "its room light of 0.5 cd/m2 is not added to the readings"),
        ("hidden-reading.xlsx", [], "hidden rows are left out: 8"),
        ("greys-gbk.csv", ["--column", "grey=灰阶", "--column", "luminance=亮度"], ""),
    ],
)
def test_each_form_gives_the_profile_of_the_clean_table(shared_board, name, options, notice):
    def curve(name, *options):
        argv = ["cluster", "--taps", "0,32,64,128,192,224,255", "--normally", "white", "--json"]
        done = gammafs("curve", INPUTS / name, *argv, *options, board=shared_board)
        return [row["code"] for row in json.loads(done.stdout)["profile"]], done.stderr

    gammafs("apply", REPO / "docs/datasheet-table.csv", "--device", "cluster", board=shared_board)
    codes, said = curve(name, *options)
    assert codes == curve("greys.csv")[0]
    assert said == (f"gammafs: {INPUTS / name}: {notice}\n" if notice else "")


def test_a_ti3_that_argyll_wrote(tmp_path):
    """Its greys follow sRGB, among coloured patches, and lie between the levels."""
    srgb = "/usr/share/color/argyll/ref/sRGB.icm"
    for argv in (["targen", "-d3", "-g17", "-s3", "-f0", "p"], ["fakeread", srgb, "p"]):
        subprocess.run(argv, cwd=tmp_path, check=True, capture_output=True)
    table = read_measurements(str(tmp_path / "p.ti3"))
    readings = dict(zip(table.drive, table.levels, strict=True))
    assert len(readings) == 17
    assert [readings[0], readings[128], readings[255]] == pytest.approx([0, 21.4, 100], abs=0.01)
    coloured, rounded = table.sheet.notes
    assert coloured.startswith("coloured patches are left out: 6 of")
    assert "nearest grey level of 0 to 255" in rounded
    with pytest.raises(BadInput, match="no measurements"):
        read_measurements(str(tmp_path / "p.ti1"))


@pytest.mark.parametrize(
    ("text", "candelas"),
    [
        (TI3, None),
        (with_keyword('LUMINANCE_XYZ_CDM2 "285.4 300.3 326.7"'), pytest.approx(3.003)),
        (with_keyword('NORMALIZED_TO_Y_100 "NO"\nLUMINANCE_XYZ_CDM2 "1 2 3"'), 1),
        (TI3 + CURVES.format("0 0 0 0\n0.5 0.5 0.500008 0.5"), None),
        (TI3.replace("ID ", "ID\n").replace("\n2 ", '\n# a remark\n"A #2" '), None),
        (TI3.replace(".", ",").replace(" ", "\t").replace("\n", "\r\n").lower(), None),
    ],
    ids=range(6),
)
def test_a_ti3s_forms(read, text, candelas):
    table = read(text, encoding="utf-16")
    assert list(table.drive) == list(CLEAN.drive)
    assert table.levels * 3.003 == pytest.approx(CLEAN.levels, rel=1e-3)
    assert table.candelas == candelas


def test_a_ti3s_percentages_are_of_the_panels_white(read):
    assert list(read(TI3, None, 1023).drive[[1, -1]]) == [64, 1023]


def test_a_lut_is_in_candelas(read):
    table = read(LUT.replace("amb\t0.5", "amb 0\nord 5").replace("0.596000", "0,596 # odd"))
    assert list(table.levels) == list(CLEAN.levels)
    assert table.candelas == 1
    assert table.sheet.notes == []


@pytest.mark.parametrize(
    ("text", "why"),
    [
        (TI3.partition("\n12 ")[0], "cut short, with no END_DATA"),
        (TI3.partition("NUMBER_OF_SETS")[0], "cut short, with no BEGIN_DATA"),
        (TI3.replace(" 0.1985", ""), "line 14: has 6 values for 7 fields"),
        (TI3.replace("0.1985", "nan"), "line 14: 'nan' is not a number"),
        (TI3.replace("13 100.0000", "13 255"), "in percent"),
        (TI3.replace("XYZ_Y", "LAB_L"), "no XYZ_Y"),
        ("max 255\n", "no readings of grey"),
        (TI3.replace("DISPLAY", "OUTPUT"), "not a display's"),
        (with_keyword('TV_OUTPUT_ENCODING "YES"'), "16 to 235"),
        (TI3 + CURVES.format("0 0 0 0\n0.5 0.5 0.48 0.5"), "line 33: .* calibration curves"),
        (LUT.replace("amb", "lum"), "densities"),
        (
            LUT.replace("max   255", "max 63"),
            "line 13: grey '64' is not a whole level from 0 to 63",
        ),
        (LUT.replace("0.596000", "0.596 0.6"), "line 10: a .lut has"),
        (LUT.replace("amb", "ambient"), "'ambient' is not a number"),
    ],
    ids=range(14),
)
def test_what_is_not_the_panels_own_greys_is_refused(read, text, why):
    with pytest.raises(BadInput, match=why):
        read(text)


def test_they_have_no_columns_to_name(read):
    with pytest.raises(BadInput, match="leave --column and --sheet out"):
        read(TI3, Picks({"luminance": "XYZ_Z"}))


@pytest.fixture
def curve(shared_board, tmp_path):
    gammafs("apply", REPO / "docs/datasheet-table.csv", "--device", "cluster", board=shared_board)

    def curve(table, *options, status=0):
        """Returns the profile, and what was said of the table."""
        if isinstance(table, str):
            (tmp_path / "greys").write_text(table)
        else:
            table.save(tmp_path / "greys")
        argv = ["cluster", "--taps", "0,32,64,128,192,224,255", "--normally", "white", *options]
        done = gammafs("curve", tmp_path / "greys", *argv, board=shared_board, status=status)
        return done.stdout, done.stderr

    return curve


def in_levels(greys):
    readings = (line.split(",")[3] for line in PERCENT.splitlines()[1:])
    return "grey,Y\n" + "".join(f"{g},{y}\n" for g, y in zip(greys, readings, strict=True))


IN_LEVELS = in_levels((percent * 255 + 50) // 100 for percent in range(0, 101, 5))


@pytest.mark.parametrize(
    "table",
    [
        *(
            PERCENT.replace("Gray (%)", title)
            for title in ("Gray (%)", "grey percent", "% Gray", "IRE", "Stimulus %", "Level [IRE]")
        ),
        PERCENT.replace(" (%),x,y,Y", ",x,y,Y\n%,,,"),
        PERCENT.replace(" (%)", "").replace(",0.3127", " %,0.3127").replace("\n0 %", "\n0"),
    ],
    ids=range(8),
)
def test_greys_in_percent(curve, table):
    profile, said = curve(table)
    assert profile == curve(IN_LEVELS)[0]
    assert "taken to the nearest grey level of 0 to 255" in said


def test_a_workbook_holds_a_percentage_as_a_share(curve):
    book = openpyxl.Workbook()
    book.active.append(["Gray", "Y"])
    for line in PERCENT.splitlines()[1:]:
        percent, *_, luminance = map(float, line.split(","))
        book.active.append([percent / 100, luminance])
    assert curve(book)[0] == curve(IN_LEVELS)[0]


def test_percent_is_of_the_panels_white(read):
    assert list(read(PERCENT, None, 1023).drive[[1, -1]]) == [51, 1023]


def test_percentages_of_video_range_are_pointed_out(read):
    _, note = read("IRE,Y\n0,1\n50.228311,20\n100,99\n").sheet.notes
    assert "16 to 235" in note


@pytest.mark.parametrize(
    ("table", "why"),
    [
        (IN_LEVELS.replace("grey", "grey (%)"), "from 0 to 255%, and must run from 0 to 100%"),
        ("Gray (%),Y\n0,1\n0.5,20\n1,99\n", "from 0 to 1%"),
        (PERCENT.replace("\n0,", "\n7.5,"), "from 5 to 100%"),
        ("Gray,Y\n0,1\n64,9\n50%,20\n100%,99\n", "line 3: grey '64' has no % sign"),
        ("Gray,Y\n0,1\n12.5,20\n255,99\n", "not a whole grey level"),
    ],
    ids=range(5),
)
def test_what_may_not_be_percent_is_refused(curve, table, why):
    assert why in curve(table, status=2)[1]


def across(table):
    columns = zip(*(line.split(",") for line in table.splitlines()), strict=True)
    return "".join(",".join(column) + "\n" for column in columns)


@pytest.mark.parametrize(
    "table",
    [
        HCFR,
        HCFR.replace(".", ","),
        HCFR.replace(";", ",").replace("% White", "IRE"),
        "Panel 7, at 25 C\n\n" + HCFR.replace(";", "\t"),
        HCFR.partition("\n")[2],
    ],
    ids=range(5),
)
def test_hcfrs_grey_scale(curve, table):
    greys = [round(float(cell) * 2.55) for cell in HCFR.splitlines()[1].split(";")[1:]]
    readings = HCFR.splitlines()[3].split(";")[1:]
    plain = "grey,Y\n" + "".join(f"{g},{y}\n" for g, y in zip(greys, readings, strict=True))
    assert curve(table)[0] == curve(plain)[0]


def test_any_panel_table_may_run_across(read):
    table = read("V,mV,0,1000,2000,3000\nLv,nit,1,5,20,90\n")
    assert (list(table.drive), list(table.levels)) == ([0, 1, 2, 3], [1, 5, 20, 90])


def test_a_hidden_column_of_such_a_table_is_left_out(curve):
    book = openpyxl.Workbook()
    for line, stray in zip(across(IN_LEVELS).splitlines(), (128, 1), strict=True):
        book.active.append([*line.split(","), stray])
    book.active.column_dimensions["W"].hidden = True
    profile, said = curve(book)
    assert profile == curve(IN_LEVELS)[0]
    assert "hidden columns are left out: '128'" in said


def test_numbers_above_a_table_do_not_turn_it(read):
    table = read("Probe,1,2,3,4\na,b\n0,1\n255,99\n", Picks({"grey": "1", "luminance": "b"}))
    assert list(table.levels) == [1, 99]
    assert list(read("Lv,1,2,3,4\nGray,Y\n0,1\n255,99\n").levels) == [1, 99]


def test_a_long_table_is_not_turned_in_part(read):
    with pytest.raises(BadInput, match="no header row"):
        read(HCFR + "more;1\n" * 200 + HCFR.partition("\n")[2])


def test_one_of_hcfrs_several_sweeps_must_be_chosen(curve):
    both = HCFR + HCFR.partition("\n")[2].replace("Y;0.594648", "Y;0.3")
    assert "choose one with --column" in curve(both, status=2)[1]
    assert curve(both, "--column", "grey=2", "--column", "luminance=4")[0] == curve(HCFR)[0]


@pytest.mark.parametrize(
    ("table", "why"),
    [
        (HCFR.replace("Y;0.594648;0.973322", "Y;0.594648;x"), "column 3: luminance 'x' is not a"),
        (HCFR.replace("Y;0.594648", "Y"), "column 22: no luminance"),
        (across(IN_LEVELS).replace(".", ","), "column 23: no grey"),
        (HCFR.replace("% White", "Weiss"), "has 'Measure', 'Weiss', .* lacks volts or grey"),
    ],
    ids=range(4),
)
def test_a_slip_in_a_table_that_runs_across(read, table, why):
    with pytest.raises(BadInput, match=why):
        read(table)


WHOLE = (INPUTS / "greys-whole.csv").read_text()
FRACTIONS = (INPUTS / "greys-as-fractions.csv").read_text()


def with_greys(written):
    """The table of whole greys, with each grey as `written` gives it."""
    rows = (line.split(",") for line in WHOLE.splitlines()[1:])
    return "grey,luminance\n" + "".join(f"{written(int(grey))},{y}\n" for grey, y in rows)


def test_greys_as_fractions_give_the_profile_of_whole_greys(curve):
    profile, said = curve(FRACTIONS)
    assert profile == curve(WHOLE)[0]
    assert said.count("gammafs:") == 1
    assert "its greys are fractions of white, taken to the nearest grey level of 0 to 255" in said


@pytest.mark.parametrize(
    "table",
    [
        FRACTIONS.replace(",", ";").replace(".", ","),
        with_greys(lambda grey: f"{grey / 255:.3f}"),
        with_greys(lambda grey: f"{grey / 255:.3f}").replace(",", "\t").replace(".", ","),
        with_greys(lambda grey: f"{grey / 255:.18e}"),
        with_greys(lambda grey: sum([1 / 255] * grey)),
        across(FRACTIONS),
    ],
    ids=range(6),
)
def test_the_forms_of_fractions(read, table):
    table = read(table)
    assert list(table.drive) == list(range(0, 256, 15))
    assert len(table.sheet.notes) == 1


@pytest.mark.parametrize(("white", "decimals"), [(63, 2), (255, 3), (1023, 4)])
def test_fractions_name_every_level_or_get_a_warning(read, white, decimals):
    def read_rounded(decimals):
        rows = (f"{grey / white:.{decimals}f},{grey}\n" for grey in range(white + 1))
        return read("grey,Y\n" + "".join(rows), None, white)

    table = read_rounded(decimals)
    assert (list(table.drive), len(table.sheet.notes)) == (list(range(white + 1)), 1)
    assert f"save them with {decimals} decimals" in read_rounded(decimals - 1).sheet.notes[1]


def test_a_few_fractions_that_look_rounded_get_a_warning(read):
    assert "too few decimals" in read(with_greys(lambda grey: f"{grey / 255:.2f}")).sheet.notes[1]


def test_short_fractions_in_even_steps_are_not_taken_for_rounded(read):
    table = read("grey,Y\n1,99\n0,1\n0.25,5\n0.5,20\n0.75,50\n")
    assert (list(table.drive), len(table.sheet.notes)) == ([255, 0, 64, 128, 191], 1)


def test_fractions_of_video_range_are_pointed_out(read):
    assert "16 to 235" in read("grey,Y\n0,1\n0.502283,20\n1,99\n").sheet.notes[1]
    assert len(read("grey,Y\n0,1\n0.333333,9\n1,99\n").sheet.notes) == 1


def test_the_whole_greys_0_and_1_are_fractions_only_in_a_workbook(read, tmp_path):
    assert list(read("grey,Y\n0,0.001\n1,0.3\n").drive) == [0, 1]
    book = openpyxl.Workbook()
    for row in (["Gray (%)", "Y"], [0, 1], [1, 99]):
        book.active.append(row)
    book.save(tmp_path / "greys.xlsx")
    assert list(read_measurements(str(tmp_path / "greys.xlsx")).drive) == [0, 255]


@pytest.mark.parametrize(
    ("table", "why"),
    [
        (with_greys(lambda grey: grey / 127.5 - 1), r"from -1 to 1; .* \(grey \+ 1\) / 2"),
        ("grey,Y\n-1,1\n0,20\n1,99\n", r"\(grey \+ 1\) / 2"),
        (with_greys(lambda grey: grey / 256), "from 0 to 0.996094, .* must run from 0 to 1"),
        (FRACTIONS.replace("0.000000,0.400\n", ""), "from 0.058824 to 1, .* from 0 to 1"),
        (FRACTIONS.replace("0.058824", "15"), "line 4: grey '0.117647' is not a whole .* 0 to 1"),
        ("grey,Y\n0,1\n0.5%,20\n1%,99\n", "from 0 to 1%"),
    ],
    ids=range(6),
)
def test_what_may_not_be_fractions_of_white_is_refused(read, table, why):
    with pytest.raises(BadInput, match=why):
        read(table)


@pytest.mark.parametrize("options", [[], ["--taps", "0,128,255", "--centre", 7.5]])
def test_plot_says_why_it_cannot_draw_a_table_of_greys(shared_board, tmp_path, options):
    argv = ["cluster", "--panel", INPUTS / "greys-whole.csv", "-o", tmp_path / "p.png", *options]
    said = gammafs("plot", *argv, board=shared_board, status=2).stderr
    assert "greys-whole.csv is a table of grey against luminance, and --panel needs volts" in said
