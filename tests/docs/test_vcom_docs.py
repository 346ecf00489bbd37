"""The page on VCOM, as it stands. Its scripts drive mocks of sysfs and of i2c-tools."""

import os
import subprocess
from functools import partial

import pytest

from gammafs.testing import Board
from tests.helpers.boards_vcom import PAIR, config, unit
from tests.helpers.pages import blocks
from tests.helpers.support import REPO

DEMO, IIO, I2C = blocks("vcom.md", "sh")
# The part has no registers, so these are SMBus's "send byte" and "receive byte".
I2CSET = """#!/bin/sh -e
[ "$1 $2 $3 $#" = "-y 1 0x4f 4" ] && [ "$4" -ge 0 ] && [ "$4" -le 255 ]
echo $(($4 / 2)) > "$PART/code"
[ $(($4 % 2)) = 1 ] || cp "$PART/code" "$PART/eeprom"
"""
# A store that took: the AD5110's `store_eeprom` reads as its wiper.
CAT = """#!/bin/sh -e
exec /bin/cat "${1%/*}/out_resistance0_raw"
"""
I2CGET = """#!/bin/sh -e
[ "$*" = "-y 1 0x4f" ]
printf '0x%02x\\n' $(($(cat "$PART/code") * 2 + 1))
"""


def program(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return path


@pytest.fixture(scope="module")
def rigs(tmp_path_factory):
    with Board(tmp_path_factory.mktemp("rigs"), config()) as board:
        yield board


def calibrated(board, script, code_file, step_volts):
    """The panel's VCOM follows the code in that file."""
    one = unit(board, PAIR, 0.25)
    code_file.write_text("64\n")
    zero_volts = one.panel.vcom_volts - 64 * step_volts

    def following(read=lambda: None):
        volts = zero_volts + int(code_file.read_text()) * step_volts
        one.panel.traits.board_vcom.write_text(str(volts))
        return read()

    for name in ("luminance", "flicker"):
        setattr(one.panel, name, partial(following, getattr(one.panel, name)))
    one.run(vcom=f"command:{script}", store=True)
    following()
    assert (one.record["error"], one.record["stored"]) == (None, True)
    assert one.dc_mv < 1000 * abs(step_volts)
    return one.record["vcom"]["after"]["code"]


def test_the_script_for_an_iio_potentiometer(rigs, tmp_path, monkeypatch):
    (pot := tmp_path / "bus/i2c/devices/1-002f/iio:device3").mkdir(parents=True)
    script = program(tmp_path / "vcom", IIO.replace("/sys", str(tmp_path)))
    cat = program(tmp_path / "cat", CAT)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    code = calibrated(rigs, script, pot / "out_resistance0_raw", 0.012)
    assert (pot / "out_resistance0_raw").read_text() == f"{code}\n"
    assert (pot / "store_eeprom").read_text() == "1\n"
    cat.unlink()  # The EEPROM now reads 1, whatever the wiper is.
    assert subprocess.run([script, "store"]).returncode == 1


def test_the_script_for_i2cset(rigs, tmp_path, monkeypatch):
    for name, text in ("i2cset", I2CSET), ("i2cget", I2CGET), ("sleep", "#!/bin/sh"):
        program(tmp_path / name, text)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("PART", str(tmp_path))
    script = program(tmp_path / "vcom", I2C)
    (tmp_path / "code").write_text("64")
    subprocess.run([script, "set", "70"], check=True)
    assert not (tmp_path / "eeprom").exists()
    code = calibrated(rigs, script, tmp_path / "code", -0.017)
    assert (tmp_path / "eeprom").read_text() == f"{code}\n"

    program(tmp_path / "i2cget", "#!/bin/sh\nexit 1")
    assert subprocess.run([script, "store"]).returncode == 1
    assert (tmp_path / "eeprom").read_text() == f"{code}\n"


@pytest.mark.slow
def test_the_commands_in_the_demo(tmp_path):
    env = {**os.environ, "TMPDIR": str(tmp_path)}
    argv = [REPO / "tools/demo", "bash", "-euc", DEMO]
    done = subprocess.run(argv, capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "taps moved by " in done.stdout
