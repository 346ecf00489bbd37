"""`probe` on simulated boards. tools/probe-figures runs the same faults with many more seeds."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
import tomllib
from collections import Counter
from types import SimpleNamespace

import pytest

from gammafs.api.probe import probe
from gammafs.lab.probing import voltmeters
from gammafs.lab.probing.findings import Kind
from gammafs.testing import Board
from tests.helpers import miswired
from tests.helpers.miswired import (
    PAIRS,
    SPI_PARTS,
    VOLTS,
    by_name,
    faults,
    labels,
    limited,
    named,
    pair,
    probe_with,
    run,
    slow,
)
from tests.helpers.support import REPO, SHAPES, all_codes, gammafs, i2c, spi

CONFIG = (
    PAIRS
    + spi(*((part, f"mixed.{n}", VOLTS) for n, part in enumerate(SPI_PARTS[:3], 1)), name="mixed")
    + spi(("el5325a", "lone", VOLTS + 'shdn_gpio = "SHDN"\noscillator = "external"'), name="one")
    + spi(("el5225", "snug", limited("el5225", 12, 0.4, 1)), name="b1")
    + spi(("el5225", "tight", limited("el5225", 12, 0.02, 1)), name="b2")
    + spi(
        ("el5225", "rising", VOLTS + 'order = "ascending"\nlimits = { OUTC = [5, 9] }'), name="b3"
    )
    + spi(("el5325a", "ends", VOLTS + "limits = { OUTK = [2, 2.3], OUTL = [2, 2.3] }"), name="b4")
    # The last reading of one is to be what the first of the other is.
    + spi(("el5225", "below", "refl = 0\nrefh = 7.5"), name="b7")
    + spi(("el5225", "above", "refl = 6.4\nrefh = 13"), name="b8")
    + i2c(("fresh", "refin = 15\nlimits = { OUT1 = [9, 14], VCOM = [5, 7] }"), name="b5")
    + i2c(("trusting", "refin = 15\nverify = false"), name="b6")
)
UNPLUGGED = ("--panel-unplugged", "--voltmeter")


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    with Board(tmp_path_factory.mktemp("probe"), CONFIG) as board:
        yield board


@pytest.fixture
def throw(board):
    """Throws a switch of a chip or a bus for one test."""
    thrown = []

    def throw(folder, name, value):
        switch = f"sim/{folder}/{name}"
        thrown.append((switch, "none" if name == "references" else board.read(switch)))
        board.write(switch, value)

    yield throw
    for switch, value in reversed(thrown):
        board.write(switch, value)
    if thrown:
        board.write("resync", 1)
    assert board.violations == []


def first_fault(record):
    return record["findings"][0]["fault"]


@pytest.mark.slow
@pytest.mark.parametrize("part", SHAPES)
def test_it_names_each_fault(board, part):
    for fault, switches in faults(part, seed=1).items():
        for switch in switches:
            record = probe_with(board, part, fault, [switch], seed=1)
            assert fault in named(record, f"{part}.2"), (switch, record["findings"])
            assert max(len(finding["explanations"]) for finding in record["findings"]) <= 3
            assert not record["ok"]
            assert record["codes_after"] == record["codes_before"] or fault == "shorted_pins"
            assert record["widened"] <= 1500 or miswired.garbles(part, [switch])
            if not record["all"]:
                counts = Counter(reading["chip"] for reading in record["readings"])
                assert max(counts.values()) <= 10


@pytest.mark.slow
@pytest.mark.parametrize("part", SHAPES)
def test_sound_boards_pass(board, part):
    for seed in range(10):
        bus = part if seed % 2 else f"bare-{part}"
        miswired.give_errors(board, labels(bus), seed)
        record = run(board, *labels(bus), voltmeter=f"sim:seed={seed}", all_pins=seed < 2)
        assert record["findings"] == []
        assert record["ok"]


@pytest.mark.parametrize("sign", [1, slow(-1)])
def test_a_voltmeter_that_is_wrong_by_turns_passes(board, sign):
    meter = by_name(board, lambda count, volts: volts * (1 + sign * 0.005 * (-1) ** count))
    assert run(board, "el5525.1", "bare-el5525.1", voltmeter=meter, all_pins=True)["ok"]


def test_a_poorer_voltmeter_has_to_be_declared(board):
    meter = by_name(board, lambda _, volts: volts * 1.02)
    assert first_fault(run(board, "el5525.1", voltmeter=meter)) == "wrong_references"
    assert run(board, "el5525.1", voltmeter=meter, accuracy_percent=2)["ok"]


@pytest.mark.parametrize(
    ("switch", "value", "fault"),
    [("reversed", 1, "reversed_chain"), ("chips_ahead", 1, "miscounted_chain")],
)
@pytest.mark.parametrize("bus", ["el5225", "bare-el5225", "mixed"])
def test_a_reversed_chain_is_told_from_a_longer_one(board, throw, bus, switch, value, fault):
    throw(bus, switch, value)
    record = run(board, *board.read(f"chains/{bus}/chips").split())
    kinds = {kind for finding in record["findings"] for kind in named(record, finding["chip"])}
    assert kinds == {fault}


def test_a_lone_chip_behind_an_uncounted_one(board, throw):
    throw("one", "chips_ahead", 1)
    assert named(run(board, "lone"), "lone") == {"miscounted_chain"}


def test_one_chip_of_a_chain_is_probed_without_moving_the_others(board, throw):
    moves = board.chip("mixed.3").moves
    assert run(board, "mixed.1", "mixed.2")["ok"]
    assert board.chip("mixed.3").moves == moves
    throw("mixed", "reversed", 1)
    record = run(board, "mixed.1")
    assert "reversed_chain" in named(record, "mixed.1")
    assert "probe them together" in record["warnings"][0]


def test_a_smaller_part_that_is_read_by_name(board, throw):
    throw("el5525.1", "part", "el5325a")
    (finding,) = run(board, "el5525.1", voltmeter=by_name(board), all_pins=True)["findings"]
    assert finding["text"].startswith("wrong part (an EL5325A), or stuck pin (OUTM")


def test_a_smaller_part_is_looked_for_on_pins_with_little_room(board, throw):
    assert run(board, "ends", all_pins=True)["ok"]
    throw("ends", "part", "el5225")
    assert "wrong_part" in named(run(board, "ends"), "ends")


@pytest.mark.parametrize("all_pins", [[], ["--all"]])
@pytest.mark.parametrize(
    ("label", "true", "status"),
    [
        ("el5525.1", {"refl": 6.4, "refh": 12.2}, 1),
        ("bare-el5625.1", {"refl": 0, "refh": 16.5}, 0),
        ("isl76534.1", {"refin": 12.0}, 1),
    ],
)
@pytest.mark.slow
def test_measured_references_are_printed_as_config_lines(
    board, throw, label, true, status, all_pins
):
    throw(label, "references", " ".join(map(str, true.values())))
    throw(label, "error_seed", 0)
    throw(label, "supply_mv", 0)
    out = gammafs("probe", label, *UNPLUGGED, "sim", *all_pins, board=board, status=status).stdout
    lines = [line for line in out.splitlines() if line.startswith(("  ref", "  #"))]
    assert tomllib.loads("\n".join(lines)) == true


@pytest.mark.parametrize(("label", "volts"), [("el5225.1", "15 7.5"), ("bare-isl76534.1", "3.3")])
def test_references_that_no_config_may_have(board, throw, label, volts):
    throw(label, "references", volts)
    record = run(board, label)
    assert first_fault(record) == "wrong_references"
    assert record["chips"][0]["config"] == []


def test_two_faults_at_once(board, throw):
    throw("el5225", "reversed", 1)
    throw("el5225.2", "references", "1 6")
    record = run(board, *labels("el5225"))
    assert record["findings"][1]["explanations"] == [["reversed_chain", "wrong_references"]]
    assert record["chips"][1]["config"] == []


def test_faults_on_several_pins_and_wrong_references(board, throw):
    throw("lone", "references", "3 11")
    throw("lone", "swapped", "OUTA OUTF, OUTB OUTC")
    throw("lone", "stuck", "OUTL=z")
    record = run(board, "lone", all_pins=True)
    assert [(finding["fault"], finding["pins"]) for finding in record["findings"]] == [
        ("wrong_references", []),
        ("stuck_pin", ["OUTL"]),
        ("swapped_pins", ["OUTA", "OUTF"]),
        ("swapped_pins", ["OUTB", "OUTC"]),
    ]
    assert record["chips"][0]["config"] == ["refh = 11.00", "refl = 3.00"]


@pytest.mark.parametrize("all_pins", [False, True])
def test_a_connector_that_is_the_wrong_way_round(board, throw, all_pins):
    throw("isl76534.1", "swapped", " ".join(f"OUT{n} OUT{15 - n}" for n in range(1, 8)))
    assert named(run(board, "isl76534.1", all_pins=all_pins), "isl76534.1") == {"swapped_pins"}


def test_a_supply_below_the_reference_is_no_pass(board, throw):
    throw("lone", "supply_mv", 11000)
    assert not run(board, "lone")["ok"]
    assert not run(board, "lone", all_pins=True)["ok"]


@pytest.mark.parametrize("label", [slow("el5625.1"), "isl76534.1"])
@pytest.mark.parametrize("gain", [slow(0), 1.5])
def test_a_vcom_amplifier_that_is_no_buffer(board, throw, label, gain):
    throw(label, "vcom_gain", gain)
    assert "vcom_amplifier" in named(run(board, label, all_pins=True), label)
    record = run(board, label, all_pins=True, skip=["vcom"])
    assert record["ok"]
    assert record["warnings"] == [f"{label}'s VCOM went unchecked, as asked."]


@pytest.mark.parametrize("label", ["snug", "rising"])
def test_it_keeps_limits_and_order(board, throw, label):
    record = run(board, label, all_pins=True)
    assert record["ok"]
    for reading in record["readings"]:
        assert reading["table"] == sorted(reading["table"], reverse=label == "snug")
    throw(label, "shorted", "OUTD OUTE")
    assert first_fault(run(board, label, all_pins=True)) == "shorted_pins"


@pytest.mark.parametrize("deaf", [0, 1])
@pytest.mark.parametrize("all_pins", [False, True])
def test_limits_that_leave_no_room_prove_nothing(board, throw, deaf, all_pins):
    throw("tight", "deaf", deaf)
    record = run(board, "tight", all_pins=all_pins)
    assert record["chips"][0]["result"] == "inconclusive"
    assert first_fault(record) == "undecided"


def test_a_new_isl76534_goes_back_outside_its_limits(board):
    with pytest.warns(UserWarning, match="OUT1 and OUT2"):
        assert run(board, "fresh", all_pins=True)["ok"]
    assert board.chip("fresh").codes == [0] * 14 + [512]
    assert board.chip("fresh").get("eeprom_cycles") == "0"


def test_wp_low_is_found_without_read_back(board, throw):
    throw("trusting", "wp", 0)
    record = run(board, "trusting", "lone")
    assert "WP" in record["findings"][0]["text"]
    assert record["chips"][1]["result"] == "passed"


def test_a_chip_that_is_powered_down_is_left_so(board):
    board.chip("lone").write("powerdown", 1)
    record = run(board, "lone")
    assert board.chip("lone").read("powerdown") == "1"
    board.chip("lone").write("powerdown", 0)
    assert first_fault(record) == "not_probed"
    assert record["rollback"] == "nothing was written"


def test_chips_that_the_daemon_could_not_attach(gammafs_factory):
    board = gammafs_factory(
        spi(("el5225", "echoed"), keys="loopback = true") + pair("isl76534", "wire")
    )
    board.bus("bus").set("extra_chips", 1)
    board.chip("wire.1").set("part", "other")
    board.chip("wire.2").set("present", 0)
    board.restart()
    found = [finding["explanations"] for finding in run(board)["findings"]]
    assert found == [[["miscounted_chain"]], [["wrong_part"]], [["not_following"]]]


@pytest.mark.parametrize("label", ["lone", "bare-el5225.1", "bare-isl76534.1"])
@pytest.mark.parametrize(
    ("slip", "all_pins"),
    [(1, False), (2, False), (3, False), (1, True), slow(2, True), slow(3, True)],
)
def test_a_slipped_tip_is_read_again(board, label, slip, all_pins):
    # An ISL76534 has one reading before the others.
    slip += "isl" in label
    slips = (slip, 9) if all_pins else (slip,)
    meter = by_name(board, lambda count, volts: 0.0 if count in slips else volts)
    record = run(board, label, voltmeter=meter, all_pins=all_pins)
    assert record["findings"] == []
    assert "taken for a slip" in record["warnings"][0]


def test_a_slip_that_cannot_be_read_again_condemns_nothing(board):
    meter = by_name(board, lambda count, volts: 1.0 if count == 5 else volts)
    assert run(board, "bare-el5225.1", voltmeter=meter)["chips"][0]["result"] == "inconclusive"
    meter = by_name(board, lambda count, volts: 1.0 if count == 5 else volts)
    assert run(board, "bare-el5225.1", voltmeter=meter, all_pins=True)["ok"]


def behind(board, readings=1, when=lambda count: True, first=0.0):
    """A voltmeter that answers with an earlier reading."""
    taken = [first] * readings

    def answer(count, volts):
        taken.append(volts)
        return taken[-1 - readings] if when(count) else volts

    return by_name(board, answer)


@pytest.mark.parametrize("label", ["lone", "bare-el5225.1", "isl76534.1"])
@pytest.mark.parametrize("first", [0.0, slow(2.86)])
@pytest.mark.parametrize("when", [lambda count: True, lambda count: count % 3 == 0])
def test_a_voltmeter_that_is_a_reading_behind_is_asked_again(board, label, first, when):
    record = run(board, label, voltmeter=behind(board, 1, when, first))
    assert record["findings"] == []
    assert "answered with the reading before" in record["warnings"][0]


def test_a_voltmeter_that_is_behind_puts_no_fault_on_another_pin(board, throw):
    throw("lone", "stuck", "OUTE=z")
    record = run(board, "lone", voltmeter=behind(board), all_pins=True)
    assert [(finding["fault"], finding["pins"]) for finding in record["findings"]] == [
        ("stuck_pin", ["OUTE"])
    ]


def test_an_old_reading_that_happens_to_be_right_passes_no_chip(board, throw):
    sound = run(board, "below", "above")["readings"]
    turn = [reading["chip"] for reading in sound].index("above")
    assert sound[turn]["volts"] == pytest.approx(sound[turn - 1]["volts"], abs=0.02)
    # Only the first reading of `above` can show that its outputs do not go low.
    replies = [reading["volts"] for reading in sound[:turn]]
    meter = by_name(
        board,
        lambda count, volts: replies[min(count, turn) - 1] if count <= turn + 1 else max(volts, 8),
    )
    assert run(board, "below", "above", voltmeter=meter)["chips"][1]["result"] != "passed"


@pytest.mark.parametrize("label", ["lone", slow("bare-el5225.1"), slow("isl76534.1")])
def test_a_voltmeter_that_is_two_readings_behind_is_blamed(board, label):
    record = run(board, label, voltmeter=behind(board, 2))
    assert "it is behind with its readings" in record["error"]
    assert record["findings"] == []


def test_a_voltmeter_that_updates_slowly_is_given_time(board, monkeypatch):
    shown = SimpleNamespace(volts=0.0, age_s=0.0)

    def sleep(seconds):
        shown.age_s += seconds

    def display(_, volts):
        if shown.age_s >= 0.4:
            shown.volts, shown.age_s = volts, 0.0
        return shown.volts

    monkeypatch.setattr(voltmeters, "time", SimpleNamespace(sleep=sleep))
    assert probe(board.mount, "lone", voltmeter=by_name(board, display), panel_unplugged=True)["ok"]


def test_a_person_types_as_they_like(board):
    first, second, third = (reading["volts"] for reading in run(board, "lone")["readings"])
    typed = ["", "7.5.2", "5%", f"{first:.2f}".replace(".", ","), f"{1000 * second:.0f}"]
    typed += [f"{1000 * second:.0f} mV", f"-{third}", f" {third} v\r"]
    done = gammafs(
        "probe", "lone", *UNPLUGGED, "manual", board=board, input="\n".join(typed) + "\n"
    )
    assert "EL5325A, in a 28-lead TSSOP. Put the black lead on the board's ground" in done.stderr
    assert f"lone OUTL (pin 15), about {first:.2f} V:" in done.stderr
    assert "for millivolts, add mV" in done.stderr
    assert "the wrong way round" in done.stderr
    assert done.stdout.endswith("3 readings (simulated chips); the earlier codes are back\n")


def test_a_command_gets_the_chip_and_the_channel(board, tmp_path):
    script = tmp_path / "my dmm"
    script.write_text(
        f"#!/bin/sh\nawk -v pin=$2 '$2 == pin {{ printf \"%+E\\r\\n\", $3 / 1000 }}' "
        f"{board.mount}/sim/$1/leads\n"
    )
    script.chmod(0o755)
    argv = ("probe", "el5625.2", *UNPLUGGED, f"command:'{script}'", "--settle", "0", "--json")
    record = json.loads(gammafs(*argv, board=board).stdout)
    assert [reading["pin"] for reading in record["readings"]] == [12, 12, 1]
    assert record["version"]
    assert record["simulated_chips"]
    assert not record["simulated_meter"]


@pytest.mark.parametrize(
    ("voltmeter", "why"),
    [
        ("command:false", "status 1"),
        ("command:echo", "not one number"),
        ("command:sh -c 'echo 7930'", "more than any output"),
        ("manual", "standard input ended"),
    ],
)
def test_a_voltmeter_that_fails_leaves_the_codes_and_a_record(board, voltmeter, why):
    before = board.chip("lone").codes
    done = gammafs(
        "probe", "lone", *UNPLUGGED, voltmeter, "--json", board=board, status=1, input=""
    )
    record = json.loads(done.stdout)
    assert why in record["error"]
    assert record["error"].endswith("the earlier codes are back")
    assert record["chips"][0]["result"] == "unfinished"
    assert board.chip("lone").codes == before


def replying(board, reply):
    """A run whose voltmeter gives this reply, and fails when it is asked again."""
    script = board.mount.parent / "reply"
    script.write_text(f"#!/bin/sh\nrm \"$0\"\nprintf '%s\\r\\n' '{reply}'\n")
    script.chmod(0o755)
    return run(board, "lone", voltmeter=f"command:{script}")


@pytest.mark.parametrize(
    "reply",
    [
        "P1: 7.930 V DC AUTO",
        "P1: 7930.0 mV DC",
        "7.930E0,VDC,NORMAL,NONE",
        "+7.93000E+000",
        "QM,+7.930 V DC",
        "0\rQM,+7.930 V DC",
        "0\r\n7.930E0,VDC,NORMAL,NONE",
    ],
)
def test_the_replies_of_real_meters(board, reply):
    assert replying(board, reply)["readings"][0]["volts"] == 7.93


@pytest.mark.parametrize(
    ("reply", "why"),
    [
        ("+9.9E37", "an overload"),
        ("-9.90000000E+037", "an overload"),
        ("9.99999999E+37,VDC,OL,NONE", "an overload"),
        ("0E0,VDC,OL,NONE", "an overload"),
        ("P1: inf V DC", "an overload"),
        ("O.L", "an overload"),
        ("P1: NaN V DC", "an overload"),
        ("0\r0E0,VDC,OL,NONE", "an overload"),
        ("5\r7.930E0,VDC,NORMAL,NONE", "not one number of volts"),
        ("0\n7.93", "not one number of volts"),
        ("P1: 7.930 k\N{OHM SIGN} AUTO", "in ohms"),
        ("7.930E0,OHM,NORMAL,NONE", "in ohms"),
        ("P1: 7.930 V AC RMS AUTO", "in AC volts"),
        ("7.930E0,VAC,NORMAL,NONE", "in AC volts"),
        ("P1: 7.930 V DC HOLD", "a held or relative value"),
        ("P1: 7.930 mA DC", "not one number of volts"),
        ("7.930E0,VDC,INVALID,NONE", "not one number of volts"),
        ("7.93,7.94", "not one number of volts"),
    ],
)
def test_a_reply_that_is_no_dc_voltage_is_refused_by_name(board, reply, why):
    record = replying(board, reply)
    assert why in record["error"]
    assert record["readings"] == []


def test_another_writer_is_not_blamed_on_the_board(board):
    meter = by_name(
        board, lambda _, volts: board.chip("lone").write("out_voltage3_raw", 1) or volts
    )
    record = run(board, "lone", voltmeter=meter)
    assert "another program" in record["error"]
    assert record["findings"] == []


def test_codes_that_cannot_go_back_fail_a_sound_board(board, throw):
    def protect(count, volts):
        if count == 4:
            throw("isl76534.1", "wp", 0)
        return volts

    record = run(board, "isl76534.1", voltmeter=by_name(board, protect))
    assert not record["ok"]
    assert record["error"].startswith("NOT RESTORED")
    assert record["codes_after"] is None


@pytest.mark.parametrize(
    ("argv", "why"),
    [
        (["--voltmeter", "sim"], "--panel-unplugged"),
        ([*UNPLUGGED, "fluke"], "manual, command:CMD or sim"),
        ([*UNPLUGGED, "sim:noise=1"], "sim:seed=N"),
        ([*UNPLUGGED, "sim", "nobody"], "no chip is called"),
        ([*UNPLUGGED, "sim", "lone", "--skip", "VCOM"], "no chip to be probed has"),
        ([*UNPLUGGED, "sim", "snug", *(f"--skip=snug:{n}" for n in range(9))], "two gamma pins"),
    ],
)
def test_bad_input_moves_nothing(board, argv, why):
    moves = board.chip("lone").moves
    assert why in gammafs("probe", *argv, board=board, status=2, input="y\n").stderr
    assert board.chip("lone").moves == moves


def test_the_simulated_voltmeter_cannot_pass_real_chips(tmp_path):
    (tmp_path / "by-label").mkdir()
    done = gammafs("probe", "--mount", tmp_path, *UNPLUGGED, "sim", status=2)
    assert "needs simulated chips" in done.stderr


def test_the_examples_print_what_the_page_shows(gammafs_board):
    page, mount = (REPO / "docs/probe.md").read_text(), gammafs_board.mount
    examples = re.findall(r"(?s)```sh\n(.*?)```\n\n```text\n(.*?)```", page)
    assert len(examples) == page.count("```sh")
    path = f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"
    env = {**os.environ, "GAMMAFS_MOUNT": str(mount), "PATH": path}
    for script, shown in examples:
        done = subprocess.run(["sh", "-c", script], env=env, capture_output=True, text=True)
        assert done.stdout == shown
    prompts = re.search(r"(?s)```console\n.*?\[y/N\] y\n(.*?)```", page)[1]
    typed = "".join(re.findall(r"V: (.*\n)", prompts))
    gammafs_board.mend()
    done = gammafs("probe", "upper", *UNPLUGGED, "manual", board=gammafs_board, input=typed)
    assert done.stderr == re.sub(r"V: .*\n", "V: ", prompts)


def test_the_page_lists_every_finding():
    page = (REPO / "docs/probe.md").read_text()
    assert [kind for kind in Kind if f"| `{kind}` |" not in page] == []


def start(board, *argv, **streams):
    """In a Python that cannot import numpy, as with the package's bare dependencies."""
    code = "import sys; sys.modules['numpy'] = None; from gammafs.cli import main; sys.exit(main())"
    argv = [sys.executable, "-c", code, "probe", "--mount", board.mount, *argv]
    return subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **streams)


@pytest.mark.parametrize(("answer", "status"), [(b"Yes\n", 0), (b"\n", 2)])
def test_at_a_terminal_it_asks_about_the_panel(board, answer, status):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, answer)
    with start(board, "lone", "--voltmeter", "sim", stdin=terminal) as process:
        _, asked = process.communicate()
    os.close(keyboard)
    os.close(terminal)
    assert b"Is it unplugged?" in asked
    assert process.returncode == status


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_puts_the_codes_back(board, how):
    before = all_codes(board)
    argv = ("fresh", *UNPLUGGED, "manual", "--json")
    with start(board, *argv, stdin=subprocess.PIPE) as process:
        while b"black lead" not in process.stderr.readline():
            assert process.poll() is None
        assert all_codes(board) != before
        process.send_signal(how)
        record = json.load(process.stdout)
    assert process.returncode == 1
    assert record["error"] == "interrupted; the earlier codes are back"
    assert all_codes(board) == before


def test_the_diagnosis_shares_nothing_with_the_models():
    script = "import gammafs.api.probe, sys; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert [
        name
        for name in modules
        if name.startswith(("gammafs.daemon.sim", "gammafs.daemon.drivers"))
    ] == []
