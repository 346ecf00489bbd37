"""Each meter and screen, against a mock. No real meter has been tried."""

import json
import os
import pty
import shlex
import subprocess
import sys

import pytest

from gammafs.errors import BadInput, Failure
from gammafs.lab.meters import NoFlicker, OverRange, TooDark, choose_meter
from tests.helpers.mock_meters import KleinK10
from tests.helpers.support import gammafs

THREE_GREYS = ["measure", "--greys", "0,128,255", "--settle", "0", "--mount", "/nonexistent"]


def with_spotread(mock, prepare, status, show="true"):
    """spotread probes whatever it finds, so it gets a /dev and a network of its own."""
    script = f"""
        dev=$(mktemp -d); mount -t tmpfs dev "$dev"; mknod -m 666 "$dev/null" c 1 3
        mknod "$dev/urandom" c 1 9; {prepare}
        mount --move "$dev" /dev; rmdir "$dev"; exec "$@"
    """
    argv = ["unshare", "--mount", "--net", "sh", "-ec", script, mock.port, sys.executable, "-m"]
    argv += ["gammafs", *THREE_GREYS, "--meter", "argyll", "--show", f"command:{show}", "--json"]
    done = subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout), done.stderr


USB = 'mkdir -p "$dev/bus/usb/001"'
K10 = USB + '; touch "$dev/ttyUSB0"; mount --bind "$0" "$dev/ttyUSB0"'


@pytest.mark.root
@pytest.mark.slow
def test_spotread_on_a_mock_meter(tmp_path):
    (shown := tmp_path / "grey").write_text("255")  # It measures once while it starts.
    with KleinK10(
        lambda: {"0": 0.25, "128": 55.0, "255": 250.0}[shown.read_text().strip()]
    ) as mock:
        record, said = with_spotread(mock, K10, 0, f"sh -c 'echo $2 > $0' {shown}")
    luminance = [reading["luminance"] for reading in record["readings"]]
    assert luminance == pytest.approx([250, 0.25, 0.25, 55, 250], rel=1e-3)
    assert "will write to /dev/ttyUSB0" in said


@pytest.mark.root
@pytest.mark.parametrize(
    ("prepare", "why"),
    [
        ("true", "would open every device"),
        (USB, "is the meter plugged in"),
        pytest.param(K10, "Spot read failed", marks=pytest.mark.slow),
    ],
    ids=["no USB", "no meter", "failed reading"],
)
def test_spotreads_failures(prepare, why):
    with KleinK10(lambda: 250.0 if mock.heard.count("N5") < 3 else None) as mock:
        assert why in with_spotread(mock, prepare, status=1)[0]["error"]


def test_commands_are_split_as_a_shell_would_and_run_without_one(tmp_path):
    log = tmp_path / "a $(b); c"
    show = shlex.join(["sh", "-c", 'echo "$1 $2" >> "$0"', str(log)])
    read = shlex.join(["awk", 'END { print 0.5 + 100 * ($2 / 255) ^ 2 " cd/m2" }', str(log)])
    read = shlex.join(["sh", "-c", f'[ "$0" = luminance ] && {read}'])
    done = gammafs(*THREE_GREYS, "--meter", f"command:{read}", "--show", f"command:{show}")
    assert done.stdout == "grey,luminance (cd/m2)\n0,0.5\n128,25.6965\n255,100.5\n"
    assert "gamma 2.00, contrast 201:1" in done.stderr
    assert "simulated" not in done.stderr
    assert log.read_text() == "grey 255\ngrey 0\ngrey 128\ngrey 255\n"


@pytest.mark.parametrize(
    ("meter", "show", "status", "why"),
    [
        ("command:echo 1 2", "command:true", 1, "printed '1 2 luminance', not one number"),
        ("command:sh -c 'echo nan'", "command:true", 1, "not one number"),
        ("command:sh -c 'echo -5'", "command:true", 1, "cannot be"),
        ("command:sh -c 'echo broken >&2; exit 3'", "command:true", 1, "status 3: broken"),
        ("command:sh -c 'sleep 100'", "command:true", 1, "timed out after 0.5 s"),
        ("command:nonexistent", "command:true", 1, "No such file"),
        ("manual", "command:false", 1, "'false grey 255' failed"),
        ("manual", "manual", 1, "standard input ended"),
        ("ca310:/nonexistent", "manual", 1, "cannot open the port"),
        ("manual", "fb:/dev/null", 1, "must be a framebuffer"),
        ("command:'", "manual", 2, "no closing quotation"),
        ("CA-410", "manual", 2, "give its serial port too, as in ca410:/dev/ttyACM0"),
        ("iio", "manual", 2, "as in iio:bh1750"),
        ("ca500:/dev/null", "manual", 2, "is unknown; use ca210:PORT"),
        ("manual", "x11", 2, "fb:DEVICE"),
    ],
)
def test_a_meter_or_screen_that_does_not_work(meter, show, status, why):
    argv = [*THREE_GREYS, "--meter", meter, "--show", show, "--timeout"]
    argv.append("0.5" if "sleep" in meter else "20")
    assert why in gammafs(*argv, status=status, input="").stderr


@pytest.mark.parametrize(
    ("what", "printed", "kind", "why"),
    [
        ("luminance", "over", OverRange, "luminance is over the meter's range"),
        ("flicker", "Over range", OverRange, "flicker is over the meter's range"),
        ("flicker", "inf", OverRange, "over"),
        ("flicker", "None", NoFlicker, "does not measure flicker"),
        ("flicker", "Dark", TooDark, "too dark"),
        ("luminance", "dark", Failure, "not one number"),
        ("luminance", "none", Failure, "not one number"),
        ("luminance", "-inf", Failure, "not one number"),
        ("flicker", "-35.2 dB", Failure, "percent.* not dB"),
        ("flicker", "12dB", Failure, "not dB"),
        ("flicker", "55 cd/m2", Failure, "a luminance"),
    ],
)
def test_what_a_command_prints_in_place_of_a_reading(what, printed, kind, why):
    meter = choose_meter(f"command:sh -c 'echo {printed}'", 20)
    with pytest.raises(Failure, match=why) as caught:
        getattr(meter, what)()
    assert type(caught.value) is kind


def test_spotread_has_no_flicker():
    with pytest.raises(BadInput, match="does not measure flicker"):
        choose_meter("argyll", 1, needs_flicker=True)
    with pytest.raises(NoFlicker):
        choose_meter("argyll", 1).flicker()


def test_typed_readings():
    typed = "\n".join(["", "100", "", "0.2", "oops", "0,1", "", "22 nits", "", "100"]) + "\n"
    done = gammafs(*THREE_GREYS, "--meter", "manual", "--show", "manual", input=typed)
    assert done.stdout.split()[-3:] == ["0,0.1", "128,22", "255,100"]
    assert "Show grey 128" in done.stderr


def test_progress_is_shown_on_a_terminal_only(board):
    board.chip("cluster").write("gamma_table", range(950, 50, -65))
    argv = [sys.executable, "-m", "gammafs", "measure", "--meter", "sim", "--steps", "5"]
    master, terminal = pty.openpty()
    subprocess.run([*argv, "--mount", board.mount], stderr=terminal, stdout=subprocess.PIPE)
    assert b"reading 7 of 7" in os.read(master, 10_000)
    assert "reading 6" not in gammafs(*argv[3:], board=board).stderr
    os.close(master)
    os.close(terminal)


def test_only_the_module_of_the_chosen_meter_is_imported():
    script = """
import sys
from gammafs.lab.meters import choose_meter
choose_meter("iio:bh1750", 1)
print(*sorted(name for name in sys.modules if name.startswith("gammafs.lab.meters.")))
"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert loaded == ["gammafs.lab.meters.iio", "gammafs.lab.meters.protocol"]
