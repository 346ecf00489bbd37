"""`gammafs save` and `gammafs apply`."""

import json
import random

import pytest
from gammafs.client.profile import read_profile

from gammafs.client.tree import Tree
from gammafs.errors import BadInput
from tests.helpers.support import DATA, LABELS, SHAPES, all_codes, gammafs, i2c, spi

CLEAN = "device,channel,code,volts\nupper,OUTD,1000,12.8711\ncluster,OUT1,512,7.3750\n"
WANTED = [("upper", 3, 1000), ("cluster", 0, 512)]


@pytest.fixture
def read(shared_board, tmp_path):
    def read(data):
        (tmp_path / "p.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
        settings, _ = read_profile(str(tmp_path / "p.csv"), Tree(shared_board.mount), vcom=True)
        return [(setting.device.label, setting.channel, setting.code) for setting in settings]

    return read


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ("Réglage 5\" à 25 °C;;\n\n" + CLEAN.replace(",", ";").replace(".", ",")).encode("cp1252"),
        "sep=|\n" + CLEAN.replace(",", "|"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", ",,\n\n,,,\n"),
        CLEAN.upper().replace(",", " , "),
        "# saved by hand\n" + CLEAN + "# the end, with a \"\n" + CLEAN,
        'Note,Raw,Channel,Chip\n"two\nlines",0x3E8,3,upper\n,200h,0,iio:device4\n',
        "device,channel,volts,unit,max\nupper,3,12.871,SN42,1\ncluster,0,7.375,SN42,1\n",
        "device,channel,code (hex)\nupper,outd,3E8\ncluster,out1,200\n",
        'device,channel,code\nupper,3.0,1000.0\n="cluster",00,"512,00"\n',
        'device,channel,Voltage [V]\nupper,3,"12,871"\ncluster,0,7.375 V\n',
        "device;channel;volts (mV)\nupper;3;12.871,1\ncluster;0;7.375\n",
        "device,channel,volts\n,,mV\nupper,3,12871\ncluster,0,7.375E+03\n",
        "device,channel,code,volts\nupper,3,1000,12.87\ncluster,0,,7.38\n",
        "device,channel,volts\uff08mV\uff09\nupper,\uff13,12871\ncluster,0,7\xa0375\n",
    ],
    ids=range(17),
)  # fmt: skip
def test_a_profile_as_people_save_it(read, data):
    assert read(data) == WANTED


@pytest.mark.parametrize(
    ("row", "why"),
    [
        ("nobody,0,1,", "no chip is called 'nobody'"),
        ("upper,OUTS,1,", "no channel 'OUTS'"),
        ("upper,18,1,", "no channel '18'"),
        ("upper,0,1024,", "outside upper OUTA's 0 to 1023"),
        ("upper,0,5.5,", "not a whole number"),
        ("upper,0,1FF,", "write hex as 0x1FF"),
        ("upper,0,1E2,", "write hex as 0x1FF"),
        ("upper,0,1.000,", "decimal mark or a thousands separator"),
        ("upper,0,,9000", "9000 V is outside"),
        ("upper,0,,#DIV/0!", "not a number"),
        ("#REF!,0,1,", "no chip is called '#REF!'"),
        ("#N/A,0,1,", "no chip is called '#N/A'"),
        ('upper,0,"1\n2",', "not a number"),
        ("upper,0,,nan", "not a number"),
        ("upper,0,,1e999", "too large"),
        ("upper,0,,", "neither a code nor volts"),
        ("upper,0,,9,5", "decimal comma"),
        ("upper,0,512,10", "code and volts disagree"),
        ("upper,OUTD,999,", "another value on line 2"),
        ('upper,0,"1,\nupper,1,2,', "never closed"),
    ],
)
def test_a_wrong_row_is_refused_with_its_line(read, row, why):
    with pytest.raises(BadInput, match=r"p\.csv, line 4: ") as caught:
        read(CLEAN + row + "\n")
    assert why in str(caught.value)


@pytest.mark.parametrize(
    ("data", "why"),
    [
        ("device,channel,code\n", "no rows"),
        ("device,channel,code,raw\n", "two columns hold code"),
        ("device,channel,volts,note\nupper,0,9,5,\n", "decimal comma"),
        ("device;channel;volts (mV)\nupper;0;9.500\n", "thousands separator"),
        ("device,channel,code (%)\nupper,0,50\n", "use decimal or hex"),
        (b"PK\x03\x04", "save it as CSV"),
        (b"\xd0\xcf\x11\xe0", "save it as CSV"),
        (CLEAN + "\n" * (1 << 20), "limit of 1 MiB"),
        (bytes(range(256)) * 100, "no header row"),
    ],
    ids=range(9),
)
def test_a_wrong_file_is_refused(read, data, why):
    with pytest.raises(BadInput, match=why):
        read(data)


STORED = (DATA / "stored-v1.json").read_text()
SAVED_JSON = json.dumps([{"device": "tv", "channel": "OUTA", "code": 5}], indent=2)


@pytest.mark.parametrize(
    ("data", "why"),
    [
        ("", "the file is empty"),
        (" \r\n\t\n".encode("utf-16"), "the file is empty"),
        ("sep=;\n;;\n;;\n", "the file is empty"),
        ("[]\n", "the file is empty"),
        (bytes(4096), "only NUL bytes"),
        ("# Unit 7\n\n  # to do\n", "only comments"),
        ("# device,channel,code\n# tv,0,5\n", "only comments"),
        ("# Unit 7\ntv,0,5\n", "no header row"),
        ("# Unit 7\n" + STORED, "line 1 is no part of the JSON .*: '# Unit 7'; delete"),
        ("\n$ cat tv.json\n" + STORED, "line 2 is no part of the JSON"),
        ("// Unit 7\n" + json.dumps(json.loads(STORED), indent=2), "line 1 is no part of the JSON"),
        ("# Unit 7\n" + SAVED_JSON, "line 1 is no part of the JSON"),
        (STORED + "# Unit 7\n", "line 2 is no part of the stored codes: '# Unit 7'; delete"),
        ("Unit 7\n" + STORED + "tv,0,5\n", "no header row"),
        (STORED[:-4], "not JSON .*; give the file as the daemon wrote it"),
    ],
    ids=range(15),
)
def test_a_file_without_a_table_is_refused_for_what_it_is(read, data, why):
    with pytest.raises(BadInput, match=why):
        read(data)


@pytest.mark.parametrize("title", [STORED, f"# From {STORED}"], ids=range(2))
def test_a_table_may_have_json_among_its_title_lines(read, title):
    assert read(f"Unit 7\n{title}{CLEAN}") == WANTED


def test_save_then_apply_restores_every_code(board, tmp_path):
    def scramble(chance):
        for part, label in LABELS.items():
            _, channels, steps = SHAPES[part]
            for channel in range(channels):
                code = chance.choice([0, steps - 1, chance.randrange(steps)])
                board.chip(label).write(f"out_voltage{channel}_raw", code)

    scramble(random.Random(1))
    saved = all_codes(board)
    gammafs("save", tmp_path / "p.csv", board=board)
    rows = [line.split(",") for line in (tmp_path / "p.csv").read_text().splitlines()]
    for columns in ([0, 1, 2, 3], [0, 1, 2], [0, 1, 3]):
        scramble(random.Random(2))
        profile = "\n".join(",".join(row[n] for n in columns) for row in rows)
        gammafs("apply", "-", "--vcom", board=board, input=profile)
        assert all_codes(board) == saved


def test_vcom_is_skipped_and_unnamed_channels_keep_their_codes(board):
    before = all_codes(board)
    done = gammafs("apply", "-", board=board, input="device,channel,code\ntv,VCOM,1\ntv,0,2\n")
    assert "skipped VCOM of tv" in done.stderr
    assert all_codes(board) == {**before, "tv": [2] + [1024] * 18}


def test_taps_may_be_called_g1(read):
    assert read("device,channel,code\nupper,G4,1000\ncluster,g_1,512\n") == WANTED


def test_a_chain_gets_one_table(board):
    gammafs("apply", "-", board=board, input="device,channel,code\nupper,0,1\nlower,0,2\n")
    assert (board.chip("upper").codes[0], board.chip("lower").codes[0]) == (1, 2)
    assert board.read("buses/panel/transfers") == "2"


def test_a_dry_run_shows_the_differences(board):
    before = all_codes(board)
    done = gammafs("apply", "-", "--dry-run", board=board, input=CLEAN)
    assert "512 (10.250 V)  ->  1000 (12.871 V)" in done.stdout
    result = json.loads(
        gammafs("apply", "-", "--dry-run", "--json", board=board, input=CLEAN).stdout
    )
    assert [(row["old_code"], row["code"]) for row in result["changes"]] == [(512, 1000), (0, 512)]
    assert all_codes(board) == before


@pytest.mark.gammafs(spi(("el5225", "a", 'order = "descending"'), ("el5225", "b")) + i2c(("c", "")))
def test_nothing_is_half_applied(board):
    before = all_codes(board)
    done = gammafs(
        "apply", "-", board=board, input="device,channel,code\nc,0,1\na,1,600\n", status=2
    )
    assert "breaks the descending order" in done.stderr
    assert all_codes(board) == before

    board.chip("a").write("out_voltage1_raw", 600)  # Out of order, so no table can restore it.
    board.chip("c").write_protect()
    before, profile = all_codes(board), "device,channel,code\na,0,700\nb,0,1\nc,0,1\n"
    done = gammafs("apply", "-", board=board, input=profile, status=1)
    assert "WP is low or floating; the earlier codes are back" in done.stderr
    assert all_codes(board) == before
    assert "a,OUTB,600,\n" in gammafs("save", board=board).stdout, "no references, so no volts"


def test_save_leaves_the_old_file_when_a_chip_is_missing(board, tmp_path):
    (tmp_path / "p.csv").write_text("old")
    board.bus("panel").plug(False)
    board.wait_until(lambda: board.state("upper") == "waiting")
    assert "upper is waiting" in gammafs("save", tmp_path / "p.csv", board=board, status=1).stderr
    assert (tmp_path / "p.csv").read_text() == "old"
    assert len(gammafs("save", "--device", "tv", board=board).stdout.splitlines()) == 20


def test_apply_does_not_claim_a_rollback_that_is_still_pending(board):
    board.bus("panel").fail(-1, after=1)
    done = gammafs("apply", "-", board=board, input=CLEAN, status=1)
    assert "NOT RESTORED: upper is failing" in done.stderr


def test_save_does_not_take_a_label_for_a_file(shared_board, tmp_path):
    assert "--device" in gammafs("save", "tv", board=shared_board, cwd=tmp_path, status=2).stderr


@pytest.mark.gammafs(
    spi(
        *[
            ("el5225", f"c{n}", "refh = 10.24\nrefl = 0\nlimits = { OUTB = [1, 6] }")
            for n in range(5)
        ]
    )
)
def test_limits_are_known_for_every_chip_of_a_large_profile(board):
    assert board.read("limits").splitlines()[-1] == "c4 1 100 600"
    profile = "channel,c0,c1,c2,c3,c4\nOUTA,1023,1023,1023,1023,1023\nOUTB,600,600,600,600,601\n"
    done = gammafs("apply", "-", board=board, input=profile, status=2)
    assert "outside c4 OUTB's 100 to 600" in done.stderr
