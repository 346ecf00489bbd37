"""A panel that is described once."""

import csv
import json
import re
import shutil

import pytest

from gammafs import BadInput, Bench, open_board
from gammafs.lab.maths.targets import Target
from gammafs.testing import Board
from tests.helpers.support import DATA, REPO, all_codes, gammafs, i2c, spi
from tests.helpers.terminal import DOWN, ENTER, GAMMAFS, RIGHT, Terminal

BOARD = i2c(
    ("cluster", 'refin = 14.75\norder = "descending"'), ("mirror", "address = 0x75\nrefin = 14.75")
) + spi(
    ("el5525", "upper", "refh = 14\nrefl = 7.375"),
    ("el5625", "lower", "refh = 7.6\nrefl = 0.5"),
    ("el5625", "other", "refh = 14\nrefl = 0.5"),
)
VOLTS = [13.6, 11.3, 10.5, 9.9, 8.9, 5.85, 4.85, 4.25, 3.45, 1.15]
TABLE = (
    "Symbol,Typ,Unit\n" + "".join(f"V{n},{v},V\n" for n, v in enumerate(VOLTS, 1)) + "VCOM,7.2,V\n"
)
# Each voltage's chip and channel, V1's first.
WIRINGS = {
    "one chip": [("cluster", n) for n in (0, 1, 2, 3, 4, 9, 10, 11, 12, 13)],
    "a pair": [*(("upper", n) for n in (9, 2, 4, 0, 17)), *(("lower", n) for n in (4, 3, 2, 1, 0))],
}
CHANNELS = {
    "one chip": [f"OUT{n}" for n in (1, 2, 3, 4, 5, 10, 11, 12, 13, 14)],
    "a pair": [f"OUT{letter}" for letter in "JCEAREDCBA"],
}


def spec_text(rig="one chip", **changed):
    tables = {
        "panel": {
            "name": "G070 rev B",
            "chips": list(dict(WIRINGS[rig])),
            "taps": ["00h", "10h", "20h", "30h", "3Fh"],
            "channels": CHANNELS[rig],
            "bits": 6,
            "normally": "black",
            "inversion": "column",
            "gamma": 2.4,
            "vcom": None,
        },
        "bench": {"meter": "sim", "show": "sim", "station": "=line 2", "room_light": None},
        "accept": {"rms_error": 2, "flicker": None},
    }
    return "".join(
        f"[{table}]\n"
        + "".join(
            f"{key} = {json.dumps(given)}\n"
            for key, value in keys.items()
            if (given := changed.get(key, value)) is not None
        )
        for table, keys in tables.items()
    )


@pytest.fixture(scope="module")
def _lab(tmp_path_factory):
    with Board(tmp_path_factory.mktemp("lab"), BOARD) as board:
        yield board


@pytest.fixture
def lab(_lab, tmp_path, monkeypatch):
    """A board whose `cluster` has the table, in a folder with that and with $GAMMAFS_SPEC."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GAMMAFS_MOUNT", str(_lab.mount))
    monkeypatch.setenv("GAMMAFS_SPEC", "spec.toml")
    (tmp_path / "table.csv").write_text(TABLE)
    _lab.write("sim/_panel", "\n")
    _lab.spec = tmp_path / "spec.toml"
    _lab.spec.write_text(spec_text())
    gammafs("apply", "table.csv", "--vcom")
    return _lab


def record(*argv, status=0):
    return json.loads(gammafs(*argv, "--json", status=status).stdout)


@pytest.mark.parametrize("rig", WIRINGS)
def test_from_the_datasheets_table_to_a_plot_with_nothing_but_the_spec(lab, rig, tmp_path):
    def volts():
        return [lab.chip(label).millivolts[channel] / 1000 for label, channel in WIRINGS[rig]]

    lab.spec.write_text(spec_text(rig))
    gammafs("apply", "table.csv", "--vcom")
    assert volts() == pytest.approx(VOLTS, abs=0.008)
    assert "0 of 11 channels differ" in gammafs("diff", "table.csv").stdout

    assert "(V7)" in gammafs("set", "V4=9.95V", "V7=4.8V").stdout
    assert volts() == pytest.approx([*VOLTS[:3], 9.95, *VOLTS[4:6], 4.8, *VOLTS[7:]], abs=0.008)
    shown = {
        channel["tap"]: (chip["label"], channel["channel"])
        for chip in record("show")
        for channel in chip["channels"]
    }
    assert [shown[f"V{n}"] for n in range(1, 11)] == WIRINGS[rig]

    before = volts()
    with Terminal(*GAMMAFS, "trim") as terminal:
        terminal.see("normally black")
        terminal.press(DOWN + RIGHT * 3, see="> 16 ")
        terminal.see("+3")
        assert terminal.finish(ENTER) == 0
    assert [
        n for n, (old, new) in enumerate(zip(before, volts(), strict=True), 1) if old != new
    ] == [4, 7]

    unit = record("calibrate", "--store", "--log", "line.csv")
    assert (unit["panel"], unit["inversion"], unit["tolerance"]) == ("normally black", "column", 2)
    assert (unit["wiring"]["channels"], unit["warnings"]) == (CHANNELS[rig], [])
    (row,) = csv.DictReader((tmp_path / "line.csv").read_text().splitlines())
    assert (unit["panel_name"], unit["station"]) == ("G070 rev B", "=line 2")
    assert (row["panel_name"], row["station"]) == ("G070 rev B", "'=line 2")

    panel = lab.panel(
        *dict(WIRINGS[rig]), kind="va", taps=[0, 16, 32, 48, 63], channels=CHANNELS[rig]
    )
    black, middle, white = panel.true_luminance([0, 32, 63])
    assert Target.named(2.4, 63).grey((middle - black) / (white - black)) == pytest.approx(
        32, abs=1.5
    )
    measured = record("measure", "-o", "greys.csv")
    assert (measured["target"], measured["greys"][-1]["grey"]) == ("gamma 2.4", 63)
    assert measured["rms_error"] == pytest.approx(unit["rms_error"], abs=0.3)
    assert record("curve", "greys.csv")["target"] == "gamma 2.4"

    gammafs("plot", "--profile", "table.csv", "-o", "plot.svg")
    drawn = (tmp_path / "plot.svg").read_text()
    assert "<!-- V7 -->" in drawn
    assert "OUT6" not in drawn
    assert [label for label in all_codes(lab) if label in drawn] == list(dict(WIRINGS[rig]))


def test_an_option_wins(lab):
    assert record("measure", "--gamma", "2.2", "--steps", "5")["target"] == "gamma 2.2"
    lab.spec.write_text(spec_text(gamma="dicom", room_light=0.5, meter="manual", show="fb"))
    measured = record("measure", "--gamma", "2", "--meter", "sim", "--steps", "5")
    assert (measured["target"], measured["room_light"]) == ("gamma 2", 0)
    gammafs("apply", "table.csv", "--device", "mirror")
    assert lab.chip("mirror").millivolts[10] == pytest.approx(4850, abs=8)


def test_the_option_names_a_spec_and_none_is_picked_up(lab, monkeypatch):
    monkeypatch.delenv("GAMMAFS_SPEC")
    argv = ["set", "cluster", "--dry-run", "V7=+0"]
    assert " OUT7 " in gammafs(*argv).stdout
    assert " OUT11 (V7) " in gammafs(*argv, "--spec", "spec.toml").stdout
    assert "tap" not in record("show", "cluster")[0]["channels"][0]
    for argv, lacking in [
        (["tune", "cluster", "--meter", "sim"], "give --taps, or taps in [panel]"),
        (["tune", "--meter", "sim"], "give a chip's label"),
        (["vcom", "cluster"], "give --meter, or meter in [bench]"),
        (["pattern", "ramp"], "give --show"),
        (["set", "V7=1"], "give a chip's label"),
        (["set", "cluster"], "give a CHANNEL=VALUE"),
    ]:
        assert lacking in gammafs(*argv, status=2).stderr


def test_a_taps_name_means_one_pin_everywhere(lab, tmp_path):
    def pin(*argv, status=0, **options):
        done = gammafs(*argv, "--dry-run", status=status, **options)
        return done.stdout + done.stderr

    assert "OUT11 (V7)" in pin("apply", "-", input="device,channel,volts\ncluster,V7,4.8\n")
    assert "OUT11 (V7)" in pin("apply", "-", input="device,V6,V7\ncluster,5.85,4.8\n")
    assert "mirror  OUT7 " in pin("set", "mirror", "V7=+0")
    for said in (
        pin("set", "mirror", "V7=+0"),
        pin("apply", "-", input="chip,tap,code\nmirror,V7,5"),
    ):
        assert "warning: mirror is not the spec's, so its V7 is OUT7" in said
    assert "warning" not in pin("set", "mirror", "V2=+0")
    assert "no V11; it has V1 to V10" in pin("set", "cluster", "V11=5", status=2)
    assert "no V11" in pin("apply", REPO / "docs/datasheet-table.csv", status=2)
    assert "V2 is not connected" in pin("apply", "-", input=TABLE.replace("11.3", "NC"), status=2)
    assert "ends at V8" in pin("apply", "-", input=TABLE.partition("V9")[0])
    probed = record("probe", "cluster", "--voltmeter=sim", "--panel-unplugged", "--skip=V7")
    assert "cluster's OUT11 went unchecked, as asked." in probed["warnings"]
    lab.spec.write_text(spec_text(chips=None))
    assert "OUT11 (V7)" in pin("set", "cluster", "V7=+0")
    lab.spec.write_text(spec_text("a pair"))
    assert "has V7 on lower, not on upper" in pin("set", "upper", "V7=5", status=2)
    assert "which chip's OUTA" in pin("set", "OUTA=5", status=2)
    assert "is not a tap such as V1" in pin("apply", "-", input="channel,code\nOUTA,5\n", status=2)
    assert "order" not in pin("apply", "table.csv")
    for name, status, said in (("V7", 0, "OUTD (V7)"), ("V2", 2, "has V2 on upper")):
        half = f"tap,volts\n{name},4.8\n"
        assert said in pin("apply", "-", "--device", "lower", input=half, status=status)


def test_values_for_a_pair_are_set_together_or_not_at_all(lab):
    lab.spec.write_text(spec_text("a pair"))
    before = all_codes(lab)
    gammafs("set", "V1=+1", "V10=99V", status=2)
    assert all_codes(lab) == before


def test_spare_channels_give_way_on_a_chip_with_an_order(lab):
    gammafs("set", "V5=7.1V", "V6=7.05V")
    codes = lab.chip("cluster").codes[:14]
    assert codes == sorted(codes, reverse=True)
    assert "order" in gammafs("set", "V6=7.5V", status=2).stderr


def test_a_tables_vcom_goes_where_the_spec_says(lab):
    pair = {"chips": ["other", "lower"], "channels": None}
    for named, unused in (("other", "lower"), ("lower", "other")):
        lab.spec.write_text(spec_text(**pair, vcom=named))
        changes = record("apply", "table.csv", "--vcom", "--dry-run")["changes"]
        assert [change["device"] for change in changes if change["channel"] == "VCOM"] != [unused]
        assert f"{named}  VCOM" in gammafs("set", "VCOM=+1", "--dry-run").stdout
    lab.spec.write_text(spec_text(**pair))
    assert "two of the panel's chips" in gammafs("vcom", status=2).stderr
    lab.spec.write_text(spec_text(vcom="none"))
    assert "the board must make" in gammafs("apply", "table.csv", "--vcom", status=2).stderr
    assert "give --vcom" not in gammafs("apply", "table.csv").stderr
    assert "no chip makes" in gammafs("vcom", status=2).stderr
    assert record("calibrate")["gamma_alone"]


def test_vcom_and_pattern_take_theirs(lab):
    assert record("vcom")["inversion"] == "column"
    said = gammafs("pattern", "flicker", "--seconds", "0").stderr
    assert "column inversion at grey 31" in said
    assert "0 to 63" in gammafs("pattern", "staircase", "--seconds", "0").stderr


def test_what_the_spec_gets_wrong_is_warned_of(lab):
    lab.spec.write_text(spec_text(meter="sim:kind=va", normally="white"))
    assert record("calibrate")["warnings"] == [
        "spec.toml: [panel]: normally: the panel is normally black; correct that, or --like "
        "will refuse this record",
    ]


def test_a_long_number_stays_a_name(lab):
    lab.spec.write_text(spec_text(station=4006381333931))
    assert record("vcom")["station"] == "4006381333931"


def test_codes_do_not_turn_the_taps_round(lab):
    lab.spec.write_text(spec_text(chips=["mirror"], channels=None))
    lab.chip("mirror").write(
        "gamma_table", [round(v / 14.75 * 1024) for v in VOLTS[::-1]] + [0] * 4
    )
    assert "give [panel] its channels" in gammafs("tune", status=2).stderr


MISTAKES = [
    (spec_text().replace("taps", "tap"), "[panel]: 'tap': unknown key; did you mean taps?"),
    (spec_text().replace("[bench]", "[bnech]"), "'bnech': unknown table; did you mean [bench]?"),
    (spec_text().replace("[bench]", ""), "[panel]: 'meter': it belongs under [bench]"),
    (spec_text().replace("[panel]", "[[panel]]"), "'panel': begin it with [panel]"),
    (
        spec_text().replace("rms_error", "tolerance"),
        "[accept]: 'tolerance': unknown key; did you mean rms_error?",
    ),
    (spec_text().replace("bits = 6", "bits = 6\nBITS = 8"), "[panel]: 'BITS' is given twice"),
    (spec_text().replace("2.4", "2,4"), "not valid TOML"),
    ("bits = 6", "'bits': it belongs under [panel]"),
    ("#" * 70_000, "over 64 KiB"),
    (BOARD, "'i2c': this is a board's config"),
    (
        spec_text(normally="blakc"),
        "[panel]: normally: give white, black, not 'blakc'; did you mean black?",
    ),
    (spec_text(bits=True), "[panel]: bits: give 4 to 12"),
    (spec_text(gamma=22), "[panel]: gamma: give a gamma from 0.5 to 5"),
    (spec_text(rms_error=-1), "[accept]: rms_error: give grey levels"),
    (spec_text(name="a\nb"), "[panel]: name: give 1 to 100 printable"),
    (spec_text(meter=5), "[bench]: meter: give one line of text"),
    (spec_text().replace('"00h"', "00h"), "not valid TOML"),
    (spec_text(taps=[0, 16, 16, 48, 63]), "[panel]: taps: 16 is listed twice"),
    (spec_text(taps=7), "[panel]: taps: give a list"),
    (spec_text(taps=[0, 16.5, 32, 48, 63]), "[panel]: taps: give two or more"),
    (spec_text(taps=[0, 64, 128, 192, 255]), "[panel]: taps: 255 is above 6-bit white; give bits"),
    (spec_text(taps=[0, 32, 63]), "[panel]: channels: lists 10 channels, but 3 taps need 6"),
    (spec_text(taps=None, channels=["OUT1"]), "[panel]: channels: a tap has two channels"),
    (spec_text(room_light=1), "[bench]: room_light is for the targets"),
    (spec_text(chips=["clutser"]), "[panel]: chips: no chip is called 'clutser'"),
    (spec_text(chips=["cluster", "cluster"]), "[panel]: chips: name one chip, or an upper"),
    (spec_text(chips=["upper"]), "[panel]: channels: upper has no channel 'OUT1'; use OUTA"),
    (spec_text(channels=["OUT1"] * 10), "[panel]: channels: must name gamma channels, each once"),
    (
        spec_text(channels=list(range(1, 11))),
        "[panel]: channels: cluster's channels 1 to 10 are ambiguous",
    ),
    (
        spec_text(channels=None, taps=list(range(0, 64, 7))),
        "[panel]: taps: 10 taps need 20 channels",
    ),
    (spec_text(vcom="mirror"), "[panel]: vcom: 'mirror' is no chip of this panel"),
]


@pytest.mark.parametrize(("text", "why"), MISTAKES, ids=[why for _, why in MISTAKES])
def test_a_mistake_is_named_before_anything_moves(lab, text, why):
    lab.spec.write_text(text)
    moves = lab.chip("cluster").moves
    for argv in (
        ["check"],
        ["check", "--config", lab.config],
        ["set", "cluster", "VCOM=+1"],
        ["apply", "table.csv"],
        ["measure"],
        ["vcom"],
        ["calibrate"],
        ["probe", "--voltmeter=sim", "--panel-unplugged"],
    ):
        done = gammafs(*argv, status=2)
        assert f"spec.toml: {why}" in done.stdout + done.stderr, argv
    assert lab.chip("cluster").moves == moves


def test_the_nearest_chip_and_an_unknown_meter_or_screen(lab):
    for changed, why in [
        ({"chips": ["clutser"]}, "did you mean cluster?"),
        ({"meter": "ca411:/dev/x"}, "spec.toml: [bench]: meter: 'ca411:/dev/x' is unknown"),
        ({"meter": "sim:knd=va"}, "spec.toml: [bench]: meter: sim: 'knd' is unknown"),
        ({"meter": "manual", "show": "fv"}, "spec.toml: [bench]: show: 'fv' is unknown"),
    ]:
        lab.spec.write_text(spec_text(**changed))
        assert why in gammafs("check", status=2).stderr
        assert why in gammafs("tune", status=2).stderr


def test_advice_for_a_spec_that_does_not_suit_the_command(lab):
    assert "give --channels too" in gammafs("tune", "upper", status=2).stderr
    assert "give --show" in gammafs("tune", "--meter", "manual", status=2).stderr
    table = REPO / "docs/synthetic-panel.csv"
    assert "of volts needs --centre" in gammafs("curve", table, status=2).stderr
    argv = ["plot", "--panel", table, "--centre", "7.4", "-o", "plot.png"]
    assert "not the table of a normally black" in gammafs(*argv, status=2).stderr
    lab.spec.write_text(spec_text(bits=None))
    assert "tune and calibrate need" in gammafs("check").stderr
    lab.spec.write_text(spec_text().replace('"00h"', "00h"))
    assert 'as in "40h"' in gammafs("check", status=2).stderr


def test_check_prints_the_wiring(lab, monkeypatch):
    page = (REPO / "docs/spec.md").read_text()
    example, shown = re.findall(r"(?s)```\w+\n(.*?)```", page)
    lab.spec.write_text(example)
    monkeypatch.delenv("GAMMAFS_SPEC")
    assert shown in gammafs("check", "spec.toml").stdout
    lab.spec.write_text(spec_text("a pair", normally=None))
    # FN7393's and FN7488's pin descriptions.
    (first, *_) = record("check", "--spec", "spec.toml", "--config", lab.config)["spec"]["taps"]
    assert first["grey"] == 0
    assert [first[side]["channel"] for side in ("positive", "negative")] == ["OUTJ", "OUTA"]
    leads = lab.chip("upper").get("leads")
    assert f"{first['positive']['pin']} OUTJ " in leads
    assert "not checked" in gammafs("check", "spec.toml", "--mount", "/nonexistent").stderr


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace('"', "\u201d").encode(),
        lambda text: re.sub(r"(?m)^\[?\w+", lambda key: key[0].upper(), text).encode(),
        lambda text: re.sub(r"taps = .*", 'taps = "0, 16, 32, 48, 63"', text).encode(),
    ],
)
def test_a_spec_as_people_save_it(lab, resave):
    clean = record("check")
    lab.spec.write_bytes(resave(spec_text()))
    assert record("check") == clean


@pytest.mark.parametrize(
    ("name", "encoding", "is_read"),
    [
        ("Gerät\xa02", "cp1252", True),
        ("Линия 2", "utf-8", True),
        ("Линия 2", "utf-16", True),
        ("Линия 2", "cp1251", False),
        ("二號線 bay 1 of the line", "big5", False),
        ("ライン bay 1 of the long line", "cp932", False),
        ("测试 bay 1 of the line", "gbk", False),
        ("二号线 bay 1 of the line", "gbk", False),
    ],
)
def test_a_name_is_not_garbled(lab, name, encoding, is_read):
    lab.spec.write_bytes(f'[bench]\nstation = "{name}"'.encode(encoding))
    if is_read:
        assert record("check")["spec"]["station"].split() == name.split()
    else:
        assert "save the file as UTF-8" in gammafs("check", status=2).stderr


def test_a_spec_that_contradicts_the_first_unit(lab, tmp_path):
    (tmp_path / "first.json").write_text(gammafs("calibrate", "--json").stdout)
    assert record("calibrate", "--like", "first.json")["method"] == "like"
    for changed, key in [
        ({"gamma": 2.2}, "gamma"),
        ({"taps": [0, 8, 32, 48, 63]}, "taps"),
        ({"normally": "white"}, "normally"),
        ({"inversion": "dot"}, "inversion"),
        ({"name": "G070 rev C"}, "name"),
        ({"channels": [*CHANNELS["one chip"][:9], "OUT9"]}, "channels"),
        ({"channels": None}, "taps"),
        ({"vcom": "none"}, "vcom"),
    ]:
        lab.spec.write_text(spec_text(**changed))
        moves = lab.chip("cluster").moves
        failed = record("calibrate", "--like", "first.json", status=2)
        assert failed["error"].startswith(f"spec.toml: [panel]: {key}: first.json ")
        assert lab.chip("cluster").moves == moves
    lab.spec.write_text(spec_text(inversion="auto", name=None, rms_error=3))
    later = record("calibrate", "--like", "first.json", "--station", "bay 2")
    assert (later["settings"]["inversion"], later["tolerance"]) == ("column", 3)
    assert (later["panel_name"], later["station"]) == ("G070 rev B", "bay 2")


def test_a_record_and_a_log_of_0_2_0_with_a_spec(gammafs_factory, tmp_path):
    board, log = gammafs_factory(), tmp_path / "line.csv"
    shutil.copy(DATA / "inputs/log-with-sep-line.csv", log)
    (spec := tmp_path / "spec.toml").write_text(
        '[panel]\nchips = ["cluster"]\nnormally = "black"\n[bench]\nmeter = "sim:seed=4,kind=va"'
    )
    argv = ["--spec", spec, "--like", DATA / "calibration-v1.json", "--log", log]
    gammafs("calibrate", *argv, board=board)
    header, earlier, row = csv.reader(log.read_text().splitlines()[1:])
    assert (len(header), len(earlier), len(row), row[2]) == (19, 19, 19, "PASS")


def test_the_library_takes_a_spec(lab, monkeypatch):
    monkeypatch.delenv("GAMMAFS_SPEC")
    board = open_board(spec="spec.toml")
    assert board.chip("cluster").code("V7") == lab.chip("cluster").codes[10]
    assert Bench(board).tune()["target"] == "gamma 2.4"
    bench = Bench(open_board(), spec=lab.spec)
    assert bench.measure(gamma=2, steps=5)["target"] == "gamma 2"
    for call, why in [
        (lambda: bench.measure(bits=3), "--bits: give 4 to 12"),
        (lambda: bench.vcom(grey=64), "--grey: give 1 to 63"),
        (lambda: bench.tune(tolerance=float("nan")), "--tolerance"),
    ]:
        with pytest.raises(BadInput, match=why):
            call()
        assert why in bench.record["error"]


def test_other_chips_are_of_use_while_the_panels_is_away(lab):
    lab.chip("cluster").bus.plug(False)
    try:
        lab.wait_until(lambda: lab.state("cluster") == "waiting")
        gammafs("set", "upper", "V1=+0")
        assert record("show", "upper")[0]["channels"]
        assert "cluster is waiting" in gammafs("tune", status=1).stderr
    finally:
        lab.chip("cluster").bus.plug(True)
        lab.wait_until(lambda: lab.state("cluster") == "attached")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ((DATA / "inputs/spec-windows-path.toml").read_text(), "\\t and \\r are escapes"),
        ('[panel]\nname = "G070\\b"', "\\b is an escape"),
        ('[bench]\nmeter = "command:C:\\lab\\dmm.exe"', "a backslash begins an escape"),
    ],
)
def test_a_backslash_in_double_quotes_is_explained(tmp_path, text, words):
    (path := tmp_path / "spec.toml").write_text(text)
    said = gammafs("check", "--spec", path, status=2).stderr
    assert words in said
    assert "single quotes" in said


@pytest.mark.parametrize("text", ["", "\ufeff\r\n", "# to do\n", "[panel]\n"])
def test_an_empty_spec_is_called_so(shared_board, tmp_path, text):
    (path := tmp_path / "spec.toml").write_text(text)
    assert f"{path}: the spec is empty" in gammafs("check", "--spec", path, status=2).stderr
    done = gammafs("show", "tv", "--spec", path, board=shared_board)
    assert f"warning: {path}: the spec is empty" in done.stderr
