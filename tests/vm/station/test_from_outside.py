"""The station's side: this host calibrates the virtual machine, through its sshd on loopback.

tools/test-vm runs this while the machine runs ../test_station_boot.py. The meter is a synthetic
panel, which gets its voltages from the chip in the machine, and its picture from QEMU's screen.
"""

import contextlib
import json
import os
import select
import shlex
import socket
import subprocess
import threading
import time
from pathlib import Path
from subprocess import PIPE

import pytest

from gammafs import Bench, NotRestored, open_board
from gammafs.client.remote import SSHFS_OPTIONS
from gammafs.lab.meters.sim import Simulated
from gammafs.testing import Board
from tests.helpers import benches
from tests.helpers.panels import true_rms
from tests.helpers.support import gammafs

WORK, PORT = Path(os.environ["VM_WORK"]), int(os.environ["VM_PORT"])
RIG, LOOPBACK = benches.LINE_RIGS[0], "127.0.0.1"
# By the lit subpixels at the left of the first four rows.
PATTERNS = {
    "11 11 11 11": "",
    "10 01 10 01": "dot",
    "10 10 01 01": "2-dot",
    "10 01 01 10": "1+2-dot",
    "10 10 10 10": "column",
    "11 00 11 00": "row",
    "00 00 00 00": "",
}


def ssh(port):
    options = ["BatchMode=yes", "StrictHostKeyChecking=no", "UserKnownHostsFile=/dev/null"]
    options += ["LogLevel=error", f"IdentityFile={WORK}/station-key", f"Port={port}", "User=root"]
    return ["ssh", "-F", "/dev/null", *(f"-o{own}" for own in options)]


def on_unit(command, check=True):
    return subprocess.run(
        [*ssh(PORT), LOOPBACK, command], capture_output=True, text=True, check=check
    )


def wait_until(condition, timeout_s):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.5)


class Cable:
    """Carries connections to the unit. Once it is pulled, both ends hear nothing at all."""

    def __init__(self):
        self.listener, self.is_pulled = socket.create_server((LOOPBACK, 0)), False
        self.port, self.peers = self.listener.getsockname()[1], {}
        threading.Thread(target=self.carry, daemon=True).start()

    def carry(self):
        while not self.is_pulled:
            for end in select.select([self.listener, *self.peers], [], [], 0.05)[0]:
                if end is self.listener:
                    near, far = end.accept()[0], socket.create_connection((LOOPBACK, PORT))
                    for own in (near, far):
                        own.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self.peers |= {near: far, far: near}
                elif end in self.peers:
                    self.pass_on(end)

    def pass_on(self, end):
        with contextlib.suppress(OSError):
            if data := end.recv(1 << 16):
                self.peers[end].sendall(data)
                return
        self.peers.pop(other := self.peers.pop(end)).close()
        other.close()


class Truth:
    """The chip and the screen, seen past the daemon and past the cable."""

    def __init__(self):
        script = "cd /payload; exec /opt/gammafs/bin/python test_station_boot.py"
        self.chip = subprocess.Popen([*ssh(PORT), LOOPBACK, script], 0, stdin=PIPE, stdout=PIPE)
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(str(WORK / "host-qmp"))
        self.qmp = self.socket.makefile("rw")
        self.ask("qmp_capabilities")

    def ask(self, command, **arguments):
        print(json.dumps({"execute": command, "arguments": arguments}), file=self.qmp, flush=True)
        while "return" not in (answer := json.loads(self.qmp.readline())):
            assert "error" not in answer, answer

    def state(self):
        """The codes, and how often an output has moved."""
        self.chip.stdin.write(b"\n")
        *codes, moves = map(int, self.chip.stdout.readline().split())
        return codes, moves

    def picture(self):
        """The grey and the pattern in the middle of the screen."""
        self.ask("screendump", filename=str(WORK / "screen.ppm"))
        _, size, _, data = (WORK / "screen.ppm").read_bytes().split(b"\n", 3)
        width, height = map(int, size.split())
        starts = [3 * (width * (height // 8 * 4 + y) + width // 4 * 2) for y in range(4)]
        rows = [data[start : start + 2] for start in starts]
        lit = " ".join("".join("01"[value > 0] for value in row) for row in rows)
        return max(map(max, rows)), PATTERNS[lit]


class Meter:
    name = "synthetic panel on the virtual machine"

    def __init__(self, truth, twin, panel):
        """The panel looks at `twin`, a simulated chip on this host."""
        self.truth, self.twin, self.panel = truth, twin, panel
        self.after_reading = lambda: None

    def open(self):
        """The panel is there already."""

    close = open

    def look(self):
        self.twin.upset(self.truth.state()[0])
        return self.panel

    def read(self, name):
        self.look().show(*self.truth.picture())
        value = getattr(self.panel, name)()
        self.after_reading()
        return value

    def luminance(self):
        return self.read("luminance")

    def flicker(self):
        return self.read("flicker")


@pytest.fixture(scope="module")
def design(tmp_path_factory):
    """A first unit's record from a simulated board, and that board."""
    with Board(tmp_path_factory.mktemp("first")) as board:
        benches.new_panel(board, RIG, 4, "va")
        meter = Simulated(benches.put_panel(board, RIG, 4, "va", unit=1, settling_s=0))
        bench = Bench(open_board(board.mount), meter, meter, settle_s=0)
        first = bench.calibrate("cluster", taps=benches.RIGS[RIG][1])
        yield first, board


@pytest.fixture(scope="module")
def truth(design):
    wait_until(lambda: on_unit("true", check=False).returncode == 0, 400)
    try:
        truth = Truth()
        yield truth
        truth.chip.kill()
    finally:
        on_unit("touch /run/station-done")


@pytest.fixture
def meter(truth, design):
    panel = benches.put_panel(board := design[1], RIG, 4, "va", unit=2, settling_s=0)
    return Meter(truth, board.chip("cluster"), panel)


@pytest.fixture
def cable():
    yield (cable := Cable())
    cable.is_pulled = True


@contextlib.contextmanager
def mounted(cable, folder, options=SSHFS_OPTIONS):
    (mount := folder / "unit").mkdir()
    command = f"ssh_command={' '.join(ssh(cable.port))}"
    subprocess.run(
        ["sshfs", f"{LOOPBACK}:/run/gammafs", mount, "-o", f"{command},{options}"], check=True
    )
    try:
        yield mount
    finally:
        subprocess.run(["fusermount3", "-uzq", mount])


def bench_of(mount, cable, meter):
    show = shlex.join([*ssh(cable.port), LOOPBACK, "/usr/bin/gammafs pattern --stdin"])
    return Bench(open_board(mount), meter, f"pipe:{show}", settle_s=0)


def console_is_back():
    script = 'for c in /sys/class/vtconsole/*; do echo "$(cat $c/bind) $(cat $c/name)"; done'
    return "1 (M) frame buffer device" in on_unit(script).stdout


def test_with_the_wrong_options_nothing_moves(truth, cable, design, tmp_path):
    (first := tmp_path / "first.json").write_text(json.dumps(design[0]))
    before = truth.state()
    with mounted(cable, tmp_path, SSHFS_OPTIONS.replace("sshfs_sync,", "")) as mount:
        argv = ["cluster", "--like", first, "--meter", "manual", "--show", "manual", "--store"]
        said = gammafs("calibrate", *argv, "--mount", mount, status=2).stdout
    assert f"give sshfs -o {SSHFS_OPTIONS}" in said
    assert truth.state() == before


def test_a_pulled_cable_leaves_the_starting_codes(truth, cable, meter, design, tmp_path):
    before = truth.state()[0]

    def pull():
        assert truth.state()[0] != before
        assert not console_is_back()
        cable.is_pulled = True
        time.sleep(0.2)

    meter.after_reading = lambda: meter.panel.readings == 3 and pull()
    with (
        mounted(cable, tmp_path) as mount,
        pytest.raises(NotRestored, match="connection to the unit"),
    ):
        bench_of(mount, cable, meter).calibrate("cluster", like=design[0], store=True)
    wait_until(lambda: truth.state()[0] == before, 60)
    wait_until(console_is_back, 60)
    assert on_unit("cat /run/gammafs/claims").stdout == "none\n"


def test_a_unit_is_calibrated_stored_and_verified(truth, cable, meter, design, tmp_path):
    with mounted(cable, tmp_path) as mount:
        bench = bench_of(mount, cable, meter)
        record = bench.calibrate("cluster", like=design[0], serial="SN0042", store=True)
        assert (record["stored"], record["method"]) == (True, "like")
        assert console_is_back()
        on_unit(
            "cd /run/gammafs/by-label/cluster; echo 5 > out_voltage3_raw; echo 1 > eeprom_recall"
        )
        assert truth.state()[0] == record["codes"]["cluster"]
        assert true_rms(meter.look(), benches.GAMMA) < record["rms_error"] + 0.5
        audit = bench.verify("cluster", like=design[0], serial="SN0042")
    assert (audit["verdict"], audit["stored"], audit["warnings"]) == ("PASS", True, [])
    assert "SN0042" in on_unit("cat /var/lib/gammafs/cluster.json").stdout
