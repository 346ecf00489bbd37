"""What a datasheet prints around its taps: notes, their marks, and its own names for the taps."""

import io
import json
import re
import zipfile

import openpyxl
import pytest

from tests.helpers.support import DATA, gammafs

CALLED_GAM = (DATA / "inputs/taps-called-gam.csv").read_text()
MARKED = (DATA / "inputs/note-mark.csv").read_text()
CLEAN = MARKED.replace(" (Note 1)", "")
POTENTIOMETER = (DATA / "inputs/pair-with-potentiometer.csv").read_text().partition("Note 1:")[0]


@pytest.fixture
def apply(shared_board, tmp_path):
    def apply(table, *options, chips=("cluster",), status=0):
        """Returns the codes that the table gives, and what was said of it."""
        (path := tmp_path / "table").write_bytes(table.encode() if type(table) is str else table)
        argv = [path, *options, *(f"--device={chip}" for chip in chips), "--dry-run", "--json"]
        done = gammafs("apply", *argv, board=shared_board, status=status)
        return status or json.loads(done.stdout)["changes"], done.stderr

    return apply


@pytest.mark.parametrize(("options", "status"), [([], 0), (["--vcom"], 2)])
@pytest.mark.parametrize("chips", [("upper", "lower"), ("monitor",)])
def test_a_vcom_that_no_chip_has_is_left_to_the_board(apply, chips, options, status):
    table = POTENTIOMETER.replace("9.50", "12.5").replace("7.70", "12").replace("7.10", "11")
    table = table.replace("6.60", "10").replace("5.60", "9").replace("0.50", "2.1")
    _, said = apply(table, *options, chips=chips, status=status)
    assert f"no VCOM on {' or '.join(chips)}, so the board must make the table's VCOM" in said
    assert "give --vcom" not in said


@pytest.fixture
def wanted(apply):
    return apply(CLEAN, "--vcom")[0]


@pytest.mark.parametrize(
    "mark",
    [
        *("*", "**", " *", "†", "‡", "§", "※1", "*1", " *2", "*2)", "(*)", "(1)", " (2)", "[1]"),
        *("¹", "²", "³⁾", "⁽¹⁾", "¹²", "ᵃ", "①", " 1)", "(a)", "(1)(2)", "(1, 2)", "¹,²", "*†"),
        *(
            " (Note 1)",
            "(note)",
            " Note 2",
            " [Notes 1 and 2]",
            " (see Note 3-1)",
            "\uff08注1\uff09",
        ),
    ],
)
def test_a_notes_mark_is_ignored(apply, wanted, mark):
    table = CLEAN
    for cell in ("GMA1", "12.2", "Vcom", "7.2", "Typ.", "Symbol"):
        table = table.replace(f",{cell},", f',"{cell}{mark}",')
    table = table.replace("3.6,3.8,4.0,V", f'3600,3800,4000,"mV{mark}"')
    table = table.replace(",2.8,", f',"2.8{mark} V",')
    codes, said = apply(table, "--vcom")
    assert codes == wanted
    assert "ignored the notes' marks in 'GMA1" in said


def test_marks_in_a_wide_table(apply):
    codes, _ = apply("V1*,V2 (1),V3² (V)\n944†,NC*,10.9 (2)\n")
    assert codes == apply("V1,V3\n944,757\n")[0]
    codes, _ = apply("channel,upper¹\nOUTA*,931²\n", chips=[])
    assert codes == apply("channel,upper\nOUTA,931\n", chips=[])[0]


def test_a_column_of_notes_is_not_one_with_a_mark(apply):
    assert apply("Tap,Voltage,Voltage note\nV1,9,low\n")[0] == apply("Tap,Typ\nV1,9\n")[0]


@pytest.mark.parametrize("mark", [b"2", b"(1)", b"Note 1"])
def test_a_workbooks_raised_text_is_a_mark(apply, mark):
    book, plain, rich = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in (["Symbol", "Typ"], ["V1^", "14.5^"]):
        book.active.append(row)
    book.save(plain)
    raised = b'</t></r><r><rPr><vertAlign val="superscript"/></rPr><t>%s</t></r>' % mark
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(rich, "w") as new:
        for name in old.namelist():
            xml = old.read(name)
            for cell in (b"V1", b"14.5"):
                xml = xml.replace(b"<t>%s^</t>" % cell, b"<r><t>" + cell + raised)
            new.writestr(name, xml)
    assert apply(rich.getvalue())[0] == apply("Symbol,Typ\nV1,14.5\n")[0]


@pytest.mark.parametrize(
    ("title", "cell"),
    [
        *(("Typ", cell) for cell in ("(1)", "*", "²", "7*2", "3.6 * 2", "3**2", "7.21)", "7(.5)")),
        *(("Typ", cell) for cell in ("7²5", "10¹", "7.2×10³", "10⁻¹", "7.²", "(1)*", "7.2(m)")),
        *(("code", cell) for cell in ("2⁹", "200(16)", "101(2)", "101(b)", "777(8)", "200(h)")),
        ("code (16)", "200"),
        ("Typ", "3.6V*2"),
    ],
)
def test_what_may_be_part_of_the_number_is_no_mark(apply, title, cell):
    apply(f"Symbol,{title}\nV1,{cell}\n", status=2)


def test_a_bound_with_a_mark_still_binds(apply):
    assert "own max" in apply("Symbol,Typ,Max\nV1,9,8*\n", status=2)[1]


def test_a_note_under_the_table_is_left_out(apply, wanted):
    codes, said = apply((DATA / "inputs/footnote.csv").read_text(), "--vcom")
    assert codes == wanted
    assert "left out the text under the table: line 13, 'Note 1: Adjust VCOM for" in said


@pytest.mark.parametrize(
    "text",
    [
        "Note 1: Adjust VCOM for minimum flicker.,,,,,",
        "Note 1:,Adjust VCOM for minimum flicker",
        ",,,,,,Subject to change without notice",
        "Note 2: V1, V2, and V3 are positive",
        '"Note 2: V1, V2, V3",,,,,',
        "Notes:\n\n1. Adjust VCOM to 7.2 V for minimum\nflicker.\n(2) AVDD > GMA1 > GMA2",
        "* Typical values",
        "All values at Ta = 25 °C",
        "注1\uff1a请调整VCOM使闪烁最小",
        "数值仅供参考",
    ],
    ids=range(10),
)
def test_prose_in_other_forms(apply, wanted, text):
    assert apply(f"{CLEAN}{text}\n", "--vcom")[0] == wanted


@pytest.mark.parametrize("separator", ",; ")
@pytest.mark.parametrize("text", ["Note 1: at 25 C", "Adjust it for the least flicker."])
def test_prose_in_the_column_of_names(apply, separator, text):
    table = f"Symbol{separator}Typ\nV1{separator}14.5\n"
    assert apply(f"{table}{text}\n")[0] == apply(table)[0]


@pytest.mark.parametrize(
    "row",
    [
        "Gamma reference voltage,GMA11,,,,",
        "Gamma reference voltage,GMA11,,to be decided,,",
        "Gamma reference voltage,,0.1,0.2,0.3,V",
        "Gamma reference voltage,the last tap,,0.2 volts or so,,",
        "Gamma reference voltage;GMA11;0.1;0.2;0.3;V",
        "Gamma reference voltage GMA11 - 0.2 - V",
        "Common electrode voltage Vcom (Note 1) 7.2 V",
        "Gamma voltage GMA11 not connected",
        "Note 1: the last tap,GMA11,,0..2",
        "Note 1: the last tap,GMA11,,TBD,,V",
        "* Gamma voltage,GMA11",
        ",GMA11 (see note 1),,,,",
        "GMA11",
        "The rest are for another panel.\nGamma 11,GMA11,0.1,0.2,0.3,V",
    ],
    ids=range(14),
)
def test_a_broken_row_is_not_taken_for_prose(apply, row):
    assert "line 13: " in apply(f"{CLEAN}{row}\n", "--vcom", status=2)[1]


def test_a_broken_row_of_words_is_not_taken_for_prose(apply):
    apply("device channel code\nupper OUTA 900\nupper OUTB lost\n", chips=[], status=2)


@pytest.mark.parametrize("prefix", ["GAM", "VREF", "vr_", "Gamma voltage ", "V\u03b3", "GMA-"])
def test_any_one_prefix_names_taps(apply, wanted, prefix):
    codes, said = apply(CALLED_GAM.replace("GAM", prefix), "--vcom")
    assert codes == wanted
    assert f"'{prefix}1' to '{prefix}10' are taken for the taps" in said


@pytest.mark.parametrize(
    ("table", "chips"),
    [
        ("Tap,Typ\n@0,12.5\n@1,9\n@2,6\n@3,2.5\nAVDD,15\n", ["upper", "lower"]),
        ("@1,@2,@3,@4\n944,NC,757,700\n", ["cluster"]),
        ("chip,@1,@2,@3\nupper,900,800,700\nlower,600,500,400\n", []),
    ],
    ids=range(3),
)
def test_it_does_so_in_every_layout(apply, table, chips):
    as_ref, as_v = (apply(table.replace("@", prefix), chips=chips)[0] for prefix in ("REF", "V"))
    assert as_ref == as_v


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        ("GAM5", "GMA5", "line 6: 'GMA5' is not named like the other taps"),
        ("GAM1,", "GAN1,", "line 2: 'GAN1' is not named like"),
        ("GAM10", "GAM1O", "line 11: 'GAM1O' is not named like"),
        ("GAM10", "OUT10", "line 11: 'OUT10' is not named like"),
        ("GAM10", "GAM11", "line 11: 'GAM11' is not in a run .* GAM10"),
        ("GAM5", "GAM6", "not in a run .* GAM5"),
        ("GAM10", "GAM9", "another value on line 10"),
        ("GAM10", "GAM0", "not in order"),
        ("Vcom", "", "line 12: cluster has no channel ''"),
        ("GAM", "VCOM", "no channel 'VCOM1'"),
        ("GAM", "out_voltage", "no channel 'out_voltage1'"),
    ],
)
def test_a_mistyped_tap_among_them_is_refused(apply, old, new, why):
    assert re.search(why, apply(CALLED_GAM.replace(old, new), status=2)[1])


def test_numbered_columns_beside_the_names_are_no_taps(apply):
    assert "lacks volts or code" in apply("Symbol,Set1,Set2,Set3\nV1,9.5,9.4,9.3\n", status=2)[1]


def test_a_few_numbered_names_are_no_taps(apply):
    assert "no channel 'VREF1'" in apply("Symbol,Typ\nVREF1,14\nVREF2,1\n", status=2)[1]
    assert "lacks" in apply("VDD1,VDD2,VDD3\n3.3,5,1.8\n", status=2)[1]
    assert "no channel 'GAM5'" in apply(CLEAN.replace("GMA5", "GAM5"), status=2)[1]
