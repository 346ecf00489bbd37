"""Konica Minolta's analysers, against a mock. No real meter has been tried."""

import contextlib
import itertools
import os
import random
import termios
import threading
import time

import pytest
import serial

from gammafs.errors import Failure
from gammafs.lab.meters import OverRange, TooDark, choose_meter, serial_line
from tests.helpers.mock_meters import Minolta

CA410_CAPTURED = (
    "OK00,P1,0,0.3083380,0.3401959,0.1777124,+0.02,-99999999,0.1610704,0.1777124,0.1835998"
)
LATE_READING = {"ca310": "OK00,P1 2665;4228;999.9", "ca410": CA410_CAPTURED}
both_models = pytest.mark.parametrize("model", ["ca310", "ca410"])


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(serial_line, "_QUIET_S", 0.03)


@contextlib.contextmanager
def opened(mock, timeout_s=20):
    with mock, contextlib.closing(choose_meter(f"{mock.model}:{mock.port}", timeout_s)) as meter:
        meter.open()
        yield meter


def counting():
    """Reads 1, 2, 3 and so on, so that a reply shows which measurement it is of."""
    count = itertools.count(1)
    return lambda _: next(count)


def test_a_ca310s_replies():
    replies = iter(["OK00,P1 2665;4228;.8758", "OK00,P1 2665;4228;1234.", "OK00,P1  10.6"])
    with opened(mock := Minolta(lambda _: next(replies), "ca310")) as meter:
        assert [meter.luminance(), meter.luminance(), meter.flicker()] == [0.8758, 1234, 10.6]
        _, _, flags, _, speed, *_ = termios.tcgetattr(mock._slave)
    assert speed == termios.B38400
    assert flags & termios.CSTOPB
    assert mock.state["COM"] == "0"


def test_a_ca410s_replies():
    replies = iter([CA410_CAPTURED, 12.5])
    with opened(mock := Minolta(lambda _: next(replies), zero="0")) as meter:
        assert [meter.luminance(), meter.flicker()] == [0.1777124, 12.5]
    assert meter.name.endswith("(CA-VP427A Ver.1.80.0002 80005086)")
    assert mock.heard[-2:] == ["MMS,1", "COM,0"]


@both_models
def test_modes_that_another_program_left_are_set(model):
    with opened(mock := Minolta({"luminance": 96.0, "flicker": 7.5}.get, model)) as meter:
        for _ in range(20):
            assert meter.luminance() == 96
            assert meter.flicker() == 7.5
    assert mock.state["SCS"] == "3"
    assert "ZRC" not in mock.heard
    assert meter.warnings == []


@both_models
def test_a_meter_that_is_switched_off_and_on_is_set_up_again(model):
    with opened(mock := Minolta(lambda _: 96.0, model)) as meter:
        meter.luminance()
        mock.state |= {"COM": "0", "MDS": "7", "SCS": "0"} | (
            {"zero": "0"} if model == "ca410" else {}
        )
        assert meter.luminance() == 96
        assert mock.state["SCS"] == "3"


@both_models
def test_a_mode_that_is_acknowledged_but_not_set_gives_no_reading(model):
    mock = Minolta(lambda _: 96.0, model, {"MDS,0": "OK00"})
    with opened(mock) as meter, pytest.raises(Failure, match="no value in the mode that was set"):
        meter.luminance()


def test_a_ca410_that_stays_in_foot_lamberts():
    with (
        pytest.raises(Failure, match="foot-lamberts"),
        opened(Minolta(None, replies={"LUS,1": "OK00"})),
    ):
        pass


def test_a_ca310_whose_unit_cannot_be_set():
    with opened(Minolta(None, "ca310", {"LUS,1": "ER10"})) as meter:
        assert meter.warnings == [
            "the meter did not let its unit be set; check that it shows cd/m2"
        ]


@both_models
def test_only_the_first_probe_is_read_even_if_all_answer(model):
    with opened(mock := Minolta(counting(), model, {"OPR,1": "ER10"})) as meter:
        assert [meter.luminance(), meter.luminance(), meter.flicker()] == [1, 2, 3]
        mock.state["OPR"] = "2"
        with pytest.raises(Failure, match="P2"):
            meter.luminance()


@both_models
@pytest.mark.parametrize("half", [b"AT", b"\x7e\x00\x78\xf0\x7e", b"ZRC"])
def test_half_a_command_is_not_completed(model, half):
    mock = Minolta(counting(), model)
    mock.pending = half
    with opened(mock) as meter:
        assert meter.luminance() == 1
        mock.pending = half
        assert meter.luminance() == 2
    assert "ZRC" not in mock.heard


@both_models
@pytest.mark.parametrize("late", ["reading", "OK00", "ER22"])
@pytest.mark.parametrize("deaf", [False, True], ids=["queues", "drops"])
def test_a_reply_to_a_killed_program_is_passed_over(model, late, deaf):
    class Busy(Minolta):
        def answer(self, command):
            if len(self.heard) > 2:
                return super().answer(command)
            if len(self.heard) == 1:
                return b""
            owed = f"{LATE_READING[model] if late == 'reading' else late}\r".encode()
            return owed if deaf else owed + b"ER10\r" + super().answer(command)

    with opened(Busy(counting(), model)) as meter:
        assert [meter.luminance(), meter.luminance()] == [1, 2]


@both_models
def test_a_reading_that_comes_after_its_timeout_is_not_taken_for_the_next(model):
    gave_up, values = threading.Event(), iter([111.0, 222.0])

    def read(_):
        gave_up.wait(20)
        return next(values)

    with opened(Minolta(read, model)) as meter:
        meter._timeout_s = 0.1
        with pytest.raises(Failure, match="timed out"):
            meter.luminance()
        meter._timeout_s = 20
        threading.Timer(0.2, gave_up.set).start()
        assert meter.luminance() == 222


@both_models
def test_no_disturbance_gives_a_wrong_reading(model, monkeypatch):
    """The meter is also slower than the driver's wait for quiet, as on a busy machine."""
    monkeypatch.setattr(serial_line, "_QUIET_S", 0.004)
    chance, shown, right = random.Random(model), 0.0, 0

    class Slow(Minolta):
        def answer(self, command):
            time.sleep(0.006 * (chance.random() < 0.05))
            return super().answer(command)

    mock = Slow(lambda what: shown + 0.5 * (what == "flicker"), model)
    disturbances = [
        lambda: mock.say(f"{LATE_READING[model]}\r".encode()),
        lambda: mock.say(b"OK00\r"),
        lambda: mock.say(b"ER22\r"),
        lambda: mock.say(b"\xff\x00"),
        lambda: mock.say(b"OK00,P1 2"),
        lambda: setattr(mock, "pending", b"AT+GCAP"),
        lambda: mock.state.update(MDS="7"),
        lambda: None,
    ]
    with opened(mock) as meter:
        for step in range(1, 81):
            shown = float(step)
            disturbances[step % len(disturbances)]()
            what = "flicker" if step % 3 == 0 else "luminance"
            with contextlib.suppress(Failure):
                assert getattr(meter, what)() == shown + 0.5 * (what == "flicker")
                right += 1
    assert right > 20


@both_models
def test_warnings_become_sentences_once_each(model):
    statuses = iter(["OK00", "OK04", "OK06", "OK02", "OK65"])
    with opened(Minolta(lambda _: next(statuses) + LATE_READING[model][4:], model)) as meter:
        for _ in range(5):
            meter.luminance()
    assert meter.warnings == [
        "some readings were below the range in which the meter's accuracy is guaranteed",
        "the meter's temperature has shifted since it was zeroed; zero it again",
        "the meter gave warning 1; see its manual",
        "the meter gave warning 64; see its manual",
    ]


@pytest.mark.parametrize(
    ("model", "what", "reply", "kind", "why"),
    [
        ("ca410", "luminance", "ER22", OverRange, "over its range"),
        ("ca410", "flicker", "ER50", OverRange, "out of its range"),
        ("ca310", "luminance", "ER22", OverRange, "over its range"),
        ("ca310", "flicker", "ER50", OverRange, "out of its range"),
        # Too much light does not mean much flicker.
        ("ca410", "flicker", "ER22", Failure, "luminance is over its range"),
        ("ca410", "flicker", "ER51", Failure, "could not measure the flicker"),
        ("ca310", "flicker", "ER52", TooDark, "too dark"),
        (
            "ca410",
            "luminance",
            CA410_CAPTURED.replace("0.1777124", "-99999999"),
            Failure,
            "no value",
        ),
        ("ca410", "flicker", CA410_CAPTURED, Failure, "no value"),
        ("ca310", "luminance", "ER10", Failure, "not been zeroed"),
        ("ca310", "luminance", "OK00,P1  10.6", Failure, "no value"),
        ("ca310", "flicker", "OK00,P1 2665;4228;.8758", Failure, "no value"),
        ("ca310", "luminance", "\x1b?", Failure, "38400 baud"),
    ],
)
def test_errors(model, what, reply, kind, why):
    with (
        opened(Minolta(lambda _: reply, model)) as meter,
        pytest.raises(Failure, match=why) as caught,
    ):
        getattr(meter, what)()
    assert isinstance(caught.value, OverRange) == (kind is OverRange)


def test_a_ca410_that_sees_light_while_zeroing():
    mock = Minolta(None, replies={"ZRC": "ER21"}, zero="1")
    with pytest.raises(Failure, match="while it was zeroing"), opened(mock):
        pass


def test_a_program_that_is_held_up_while_it_sends_blames_no_meter(monkeypatch):
    with Minolta(None) as mock:
        with contextlib.closing(serial_line.SerialLine("it", mock.port, False)) as line:
            with monkeypatch.context() as stalled:
                stalled.setattr(serial.Timeout, "TIME", itertools.count(step=60).__next__)
                line.send("COM,1")
            assert line.ask("STR,23", 20).startswith("OK00")
        assert mock.heard[0] == "COM,1"


def test_a_port_that_takes_no_command(monkeypatch):
    monkeypatch.setattr(serial_line, "_WRITE_S", 0.01)
    with opened(mock := Minolta(None)) as meter:
        termios.tcflow(mock._slave, termios.TCOOFF)
        with pytest.raises(Failure, match="takes no command; check the port"):
            meter.luminance()


@pytest.mark.parametrize(
    ("port", "why"), [("/nonexistent", "No such file or directory"), (os.devnull, "no serial port")]
)
def test_a_port_that_cannot_be_opened_is_named_once(port, why):
    with pytest.raises(Failure, match=why) as caught:
        choose_meter(f"ca410:{port}", 1).open()
    assert str(caught.value).count(port) == 1


def test_a_port_that_is_in_use():
    with opened(mock := Minolta(None)), pytest.raises(Failure, match="another program is using it"):
        choose_meter(f"ca410:{mock.port}", 1).open()
