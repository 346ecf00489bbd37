"""`--show pipe:CMD` and `pattern --stdin`. The VM's station boot has them over a real sshd."""

import io
import json
import shlex
import signal
import subprocess
import sys
from subprocess import PIPE

import pytest

from gammafs.errors import BadInput, Failure
from gammafs.lab.screens import choose_far_screen, choose_screen, pipe
from gammafs.lab.screens.pipe import FarEnd
from tests.helpers.support import gammafs
from tests.helpers.terminal import GAMMAFS

OPEN = {"do": "open", "bits": 8}
OK = """echo '{"ok": true}'"""


def sh(script):
    return shlex.join(["sh", "-c", script])


def far(show):
    """The far end runs without the lab extra."""
    lacking = "import sys; sys.modules.update(numpy=None, scipy=None); import runpy; "
    lacking += "runpy.run_module('gammafs', run_name='__main__')"
    return shlex.join([sys.executable, "-c", lacking, "pattern", "--stdin", "--show", show])


def served(show, *requests):
    lines = b"".join(
        r if isinstance(r, bytes) else json.dumps(r).encode() + b"\n" for r in requests
    )
    answers = io.BytesIO()
    FarEnd(lambda *keys: choose_far_screen(show, keys[0], 5, keys[1])).serve(
        io.BytesIO(lines), answers
    )
    return [json.loads(line) for line in answers.getvalue().splitlines()]


def test_it_starts_once_and_each_picture_is_up_before_its_reading(tmp_path):
    shows = "command:" + sh(f'sleep 0.05; echo "$1" > {tmp_path}/grey')
    meter = "command:" + sh(f"awk '{{ print 0.3 + 300 * ($1 / 255) ^ 2.2 }}' {tmp_path}/grey")
    greeting = f"echo started >> {tmp_path}/starts; echo 'Welcome {{}}'; echo {{}}; echo 5"
    show = "pipe:" + sh(f"{greeting}; exec {far(shows)}")
    argv = "--meter", meter, "--show", show, "--steps", 5, "--settle", 0, "--mount", "/nonexistent"
    record = json.loads(gammafs("measure", *argv, "--json").stdout)
    assert record["gamma"] == pytest.approx(2.2, abs=0.001)
    assert (tmp_path / "starts").read_text() == "started\n"


def test_the_screens_refusals_are_passed_on(tmp_path):
    screen = choose_screen(f"pipe:{far('command:' + sh('[ $0 = grey ] || exit 4'))}", 8, 30)
    screen.open()
    with pytest.raises(Failure, match=r"flicker 127' failed with status 4"):
        screen.show(127, "dot")
    screen.show(5)
    screen.close()
    said = gammafs("pattern", "ramp", "--show", f"pipe:{far('manual')}", status=2).stderr
    assert "--show manual cannot answer for a picture" in said
    said = gammafs("pattern", "ramp", "--show", f"pipe:{far(f'fb:{tmp_path}/no')}", status=1).stderr
    assert "no: No such file or directory; it must be a framebuffer" in said


def test_the_console_comes_back_when_the_pipe_closes(make_fb):
    fb, seen = make_fb(32), []

    class Answers(io.BytesIO):
        def write(self, _):
            seen.append(fb.read_bytes()[0])

    requests = f'{json.dumps(OPEN)}\n{{"do": "draw", "name": "grey", "grey": 9}}\n'
    far_end = FarEnd(lambda bits, exact: choose_far_screen(f"fb:{fb}", bits, 5, exact))
    far_end.serve(io.BytesIO(requests.encode()), Answers())
    assert seen == [0x55, 9]
    assert set(fb.read_bytes()) == {0x55}


def test_a_shallow_screen_is_refused_for_a_meter_and_warns_an_eye(make_fb):
    refused, closed, warned = served(
        f"fb:{make_fb(16)}", OPEN, {"do": "check"}, OPEN | {"exact": False}
    )
    assert (refused["status"], "shows only 32 of the 256" in refused["error"]) == (2, True)
    assert closed["error"] == "the screen is not open"
    assert "shows only 32 of the 256" in warned["warning"]


def test_a_display_that_is_taken_during_a_reading_fails_that_reading(tmp_path):
    taken = """echo '{"ok": false, "status": 1, "error": "another program has the display"}'"""
    show = "pipe:" + sh(
        f"while read -r line; do case $line in *check*) {taken};; *) {OK};; esac; done"
    )
    argv = (
        "--meter",
        "command:sh -c 'echo 100'",
        "--show",
        show,
        "--settle",
        0,
        "--mount",
        "/nonexistent",
    )
    record = json.loads(gammafs("measure", *argv, "--json", status=1).stdout)
    assert ("another program has the display" in record["error"], record["readings"]) == (True, [])


def test_check_asks_the_screen(make_fb, tmp_path):
    class Requests(io.BytesIO):
        def readline(self, size):
            if self.tell():
                (tmp_path / "master").touch()
            return super().readline(size)

    fb, answers = make_fb(32), io.BytesIO()
    far_end = FarEnd(lambda bits, exact: choose_far_screen(f"fb:{fb}", bits, 5, exact))
    far_end.serve(Requests(b'{"do": "open"}\r\n{"do": "check"}\r\n'), answers)
    assert b"it is DRM master" in answers.getvalue().splitlines()[1]


@pytest.mark.parametrize(
    ("request_", "said"),
    [
        (b"grey 5\n", "one JSON object a line"),
        (b"[" * 5000 + b"\n", "one JSON object a line"),
        (b"\xff\xfe\n", "one JSON object a line"),
        ({"do": "open", "bits": 99}, "bits must be from 4 to 12"),
        ({"do": "draw", "name": ["grey"]}, "name must be one of"),
        ({"do": "draw", "name": "grey", "grey": 256}, "grey must be from 0 to 255"),
        ({"do": "draw", "name": "grey", "inversion": "dot"}, "no inversion for the pattern grey"),
        ({"do": "draw", "name": "flicker", "inversion": {}}, "no inversion for the pattern"),
        ({"do": "draw", "name": "staircase", "steps": 1}, "steps must be from 2"),
    ],
    ids=range(9),
)
def test_a_bad_request_is_refused_and_the_next_is_served(request_, said):
    answers = served("command:true", OPEN, request_, {"do": "draw", "name": "ramp"})
    assert [answer["ok"] for answer in answers] == [True, False, True]
    assert said in answers[1]["error"]


@pytest.mark.parametrize(
    ("script", "said"),
    [
        ("echo 'Permission denied (publickey)' >&2; exit 255", "status 255: Permission denied"),
        ("exit 0", "ended without an answer"),
        ("exec sleep 60", "gave no answer within 0.3 s"),
        ("trap '' TERM; exec cat /dev/zero", "gave no answer within 0.3 s"),
    ],
)
def test_a_program_that_fails_is_named(script, said):
    screen = choose_screen(f"pipe:{sh(script)}", 8, 0.3)
    with pytest.raises(Failure, match=said) as caught:
        screen.open()
    assert str(caught.value).startswith("'sh -c")
    screen.close()


def test_a_program_that_never_stops_talking_times_out_too(monkeypatch):
    monkeypatch.setattr(pipe.select, "select", lambda sources, *_: [sources])
    with pytest.raises(Failure, match="gave no answer within"):
        choose_screen("pipe:yes", 8, 0.1).open()


def test_a_console_that_did_not_come_back_is_said_and_a_silent_end_is_cut_off(monkeypatch):
    monkeypatch.setattr(pipe, "_CLOSING_S", 0.5)
    screen = choose_screen(f"pipe:{sh(f'read -r _; {OK}; cat; echo stuck >&2; exit 1')}", 8, 30)
    screen.open()
    with pytest.raises(Failure, match="failed with status 1: stuck"):
        screen.close()
    screen = choose_screen(f"pipe:{sh(f'read -r _; {OK}; exec sleep 600')}", 8, 30)
    screen.open()
    screen.close()
    with pytest.raises(Failure, match="has ended"):
        screen.show(0)


def test_bad_arguments():
    with pytest.raises(BadInput, match="give a program after 'pipe:'"):
        choose_screen("pipe:", 8, 1)
    assert "leave NAME out" in gammafs("pattern", "ramp", "--stdin", status=2).stderr
    assert "give a pattern's NAME" in gammafs("pattern", status=2).stderr


@pytest.mark.parametrize("ending", ["SIGHUP", "its output closes"])
def test_the_far_end_ends_quietly(ending):
    argv = [*GAMMAFS, "pattern", "--stdin", "--show", "command:true"]
    with subprocess.Popen(argv, 0, stdin=PIPE, stdout=PIPE, stderr=PIPE) as process:
        process.stdin.write(b'{"do": "open"}\n')
        assert json.loads(process.stdout.readline())["ok"]
        if ending == "SIGHUP":
            process.send_signal(signal.SIGHUP)
        else:
            process.stdout.close()
            process.stdin.write(b'{"do": "check"}\n')
        assert process.stderr.read() == b""
