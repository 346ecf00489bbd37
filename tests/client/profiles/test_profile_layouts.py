"""Profiles as datasheets and spreadsheets have them."""

import json
import re

import openpyxl
import pytest

from gammafs.client.profiles.profile import load_profile
from gammafs.client.sheets.sheet import Picks
from gammafs.client.tree import Tree
from gammafs.errors import BadInput
from tests.helpers.support import DATA, REPO, all_codes, gammafs, spi

# 14.75 V in 1024 steps.
CLUSTER = [("cluster", 0, 986), ("cluster", 1, 512)]
PAIR = [("upper", 0, 931), ("lower", 0, 987), ("upper", 1, 915), ("lower", 1, 781)]


@pytest.fixture
def read(shared_board, tmp_path):
    def read(data, *labels, **columns):
        if isinstance(data, list):
            book = openpyxl.Workbook()
            for row in data:
                book.active.append(row)
            book.save(tmp_path / "p")
        else:
            (tmp_path / "p").write_text(data)
        tree = Tree(shared_board.mount)
        profile = load_profile(str(tmp_path / "p"), tree, False, labels, Picks(columns))
        return [(each.device.label, each.channel, each.code) for each in profile.settings]

    return read


@pytest.mark.parametrize(
    "data",
    [
        "Symbol,Min,Typ,Max,Unit\nV1,14.1,14.2,14.3,V\nV2,7275,7375,7475,mV\nVCOM,6,6.5,7,V\n",
        "3.2 Gamma\nParameter;Symbol;Min.;Typ.;Max.;Unit;Note\nGamma;VGMA1;-;14,2;AVDD-0,2;V;(1)\n"
        ";VGMA2;-;(7,375);-;;\n",
        "Item\tTYP (mV)\nGMA_1\t14200\nGMA 2\t7375\n",
        "tap,voltage\nv1,14.2\nv2,7.375\n",
        "Item,Symbol,Value,,,Unit\n,,Min.,Typ.,Max.,\nGamma,V1,,14.2,,V\n,V2,7,7.375,8,\n",
        "V1,V2\n14.2,7.375\n",
        [["Gamma"], [], ["Symbol", "Min", "Typ", "Max"], ["V1", None, 14.2], ["V2", 7, 7.375, 8]],
    ],
    ids=range(7),
)
def test_a_datasheets_table(read, data):
    assert read(data, "cluster") == CLUSTER


def test_a_datasheets_table_for_a_pair_of_chips(read):
    table = "Symbol,Typ\nV1,12.5\nV2,12.415\nV3,7.3\nV4,6.195\n"
    assert sorted(read(table, "upper", "lower")) == sorted(PAIR)
    with pytest.raises(BadInput, match="every tap from V1 to an even count"):
        read(table + "V5,3\n", "upper", "lower")


@pytest.mark.parametrize(
    "data",
    [
        (DATA / "inputs/column-per-chip.csv").read_text(),
        "Channel;UPPER (V);Lower (mV);Note\nV1;12,5;7300;a\nV2;12,415;6195;7\n",
        "channel,upper,lower,tv\nOUTA,12.5,7.3,\nOUTB,12.415,6.195,\n",
        "channel upper lower\n0 0x3A3 0x3DB\n1 915 781\n",
        "device,OUTA,OUTB,OUTC,Status\nupper,931,915,,checked\nlower,987,781,,checked\n",
        "chip,0,1\nupper,931.0,915.0\nlower,987.0,781.0\n",
        [["device", "V1", "V2"], ["upper", 12.5, 12.415], ["lower", 7.3, 6.195]],
    ],
    ids=range(7),
)
def test_a_wide_table(read, data):
    assert sorted(read(data)) == sorted(PAIR)


def test_a_hole_in_a_wide_table_is_mentioned(shared_board):
    table = "channel,upper,monitor\nOUTA,900,\nOUTR,100,\n"
    done = gammafs("apply", "-", "--dry-run", board=shared_board, input=table)
    assert "empty cells keep their codes: monitor OUTA\n" in done.stderr


def test_a_datasheets_table_out_of_order_gets_a_warning(shared_board):
    argv, table = (
        ["apply", "-", "--device", "cluster", "--dry-run"],
        "Tap,Typ\nV1,13.6\nV2,1.16\nV3,10.9\n",
    )
    assert "not in order" in gammafs(*argv, board=shared_board, input=table).stderr


def test_columns_can_be_named(read):
    table = "Nr,Who,Soll,code\nV1,cluster,14.2,\nV2,cluster,7.375,\n"
    assert read(table, channel="1", device="who", volts="Soll") == CLUSTER


@pytest.mark.parametrize(
    ("data", "labels", "why"),
    [
        ("channel,upper,lowr\nOUTA,931,987\n", [], "no chip is called 'lowr'"),
        ("channel,upper,lower\nOUTA,12,7\n", [], r"codes or volts; put \(code\)"),
        ("channel,upper,lower\nOUTA,931,7.3\n", [], "codes or volts"),
        ("Symbol,Typ\nV1,14.2\n", [], "has 'Symbol', 'Typ', and lacks device .* --device LABEL"),
        ("Symbol,Min,Max\nV1,14,14.4\n", ["cluster"], "lacks volts or code .*--column volts=TITLE"),
        ("Symbol,Min,Typ,Max\nV1,14,1.42,14.4\n", ["cluster"], "beyond the row's own min"),
        ("Symbol,Typ,Unit\nV1,14.2,mA\n", ["cluster"], "a voltage in 'ma'"),
        ("Tap,Voltage\n1,13\n2,9\n3,5\n4,1\n", ["cluster"], "write OUT1 to OUT4 or V1 to V4"),
        ("Symbol,Typ\nV0,14.2\n", ["cluster"], "no channel 'V0'"),
        ("Symbol,Typ\nV15,7\n", ["cluster"], "V1 to V14"),
        ("device,channel,code\nupper,0,1\n", ["tv"], "leave --device out"),
        (
            "channel,code\n" + "".join(f"{n},1\n" for n in range(1, 11)),
            ["monitor"],
            "counts from 1",
        ),
        ("channel,code\n" + "".join(f"{n},1\n" for n in range(1, 19)), ["tv"], "V1 to V18"),
        ("device," + ",".join(map(str, range(1, 15))) + "\ncluster" + ",99" * 14, [], "ambiguous"),
        (
            [["device", "channel", "code"], ["tv", "OUTA", "=1+1"]],
            [],
            "formula has no saved result",
        ),
    ],
    ids=range(15),
)
def test_what_is_unclear_is_refused(read, data, labels, why):
    with pytest.raises(BadInput, match=why):
        read(data, *labels)


def test_channels_numbered_from_1_are_refused_with_the_mend(board):
    before = all_codes(board)
    for argv in ([], ["--vcom"]):
        done = gammafs("apply", DATA / "inputs/numbered-from-1.csv", *argv, board=board, status=2)
        assert "write OUT1 to OUT14 or V1 to V14" in done.stderr
    assert all_codes(board) == before
    done = gammafs("apply", "-", board=board, input="chip,channel,raw\ncluster,1,9\n")
    assert "channel 1 is OUT2" in done.stderr
    assert "device from 'chip', channel from 'channel', code from 'raw'" in done.stdout


@pytest.mark.gammafs(spi(("el5225", "007", "refh = 13\nrefl = 2"), ("el5225", "1e5")))
@pytest.mark.parametrize("name", ["p.xlsx", "p.JSON", "p.tsv", "p.txt"])
def test_save_writes_what_the_name_says_and_apply_reads_it(board, tmp_path, name):
    board.write("chains/bus/gamma_table", " ".join(map(str, range(20))))
    saved = all_codes(board)
    gammafs("save", tmp_path / name, board=board)
    if name == "p.xlsx":
        rows = list(openpyxl.load_workbook(tmp_path / name).active.values)
        assert rows[1] == ("007", "OUTA", 0, 2)
        assert rows[-1] == ("1e5", "OUTJ", 19, None)
    elif name == "p.JSON":
        assert json.loads((tmp_path / name).read_text())[1]["code"] == 1
    else:
        assert ("\t" in (tmp_path / name).read_text()) == (name == "p.tsv")
    board.write("chains/bus/gamma_table", "9 " * 20)
    gammafs("apply", tmp_path / name, board=board)
    assert all_codes(board) == saved


@pytest.mark.parametrize("argv", [["a.csv", "-o", "b.csv"], ["a.xls"], ["a.xlsx", "--json"]])
def test_save_does_nothing_else_instead(shared_board, tmp_path, argv):
    gammafs("save", *argv, board=shared_board, cwd=tmp_path, status=2)
    assert list(tmp_path.iterdir()) == []


def test_a_workbook_with_several_tables(shared_board, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    for title, code in (("Old", 1), ("New", 2)):
        page = book.create_sheet(title)
        page.append(["device", "channel", "code"])
        page.append(["tv", "OUTA", code])
    book.save(tmp_path / "p.xlsx")
    argv = ["apply", tmp_path / "p.xlsx"]
    assert "sheet 'Old' and sheet 'New'" in gammafs(*argv, board=shared_board, status=2).stderr
    gammafs(*argv, "--sheet", "new", board=shared_board)
    assert shared_board.chip("tv").codes[0] == 2


def test_the_sample_profile_applies_to_the_sample_config(gammafs_factory):
    def block(page):
        return re.search(r"(?s)```\w*\n(.*?)```", (REPO / "docs" / page).read_text())[1]

    board = gammafs_factory(block("config.md"))
    gammafs("apply", "-", board=board, input=block("profiles.md"))
    assert board.chip("upper").codes[:2] == [930, 915]
