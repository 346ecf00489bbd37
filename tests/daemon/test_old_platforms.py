"""What an old library, a small C library or a split standard library lacks."""

import errno
import json
import os
import subprocess
import sys

import pytest

from gammafs.testing import Daemon
from tests.helpers.support import HAS_POLL, gammafs, i2c, spi

NO_POLL = """
import errno, pyfuse3, gammafs.daemon.fs.operations
async def poll(*_):
    raise pyfuse3.FUSEError(errno.ENOSYS)
gammafs.daemon.fs.operations.Operations.poll = poll
"""


@pytest.fixture
def patched(tmp_path):
    """An environment in which Python runs some code first."""

    def patch(code):
        (tmp_path / "site").mkdir()
        (tmp_path / "site/sitecustomize.py").write_text(f"import sys\n{code}\n")
        return {"PYTHONPATH": str(tmp_path / "site")}

    return patch


def findings(mount, env):
    argv = [sys.executable, "-m", "gammafs", "doctor", "--json", "--mount", mount]
    done = subprocess.run(argv, env={**os.environ, **env}, capture_output=True)
    return {finding["check"]: finding for finding in json.loads(done.stdout)}


def test_without_poll_watch_uses_a_timer_and_doctor_says_so(tmp_path, patched):
    env = patched(NO_POLL)
    with Daemon(tmp_path, None, ["--simulate"], env) as daemon:
        argv = [sys.executable, "-m", "gammafs", "show", "tv", "--watch", "--json"]
        with subprocess.Popen([*argv, "--mount", daemon.mount], stdout=subprocess.PIPE) as watch:
            try:
                codes = (json.loads(line)[0]["channels"][0]["code"] for line in watch.stdout)
                assert next(codes) == 1024
                daemon.write("by-label/tv/out_voltage0_raw", 9)
                assert next(codes) == 9
            finally:
                watch.kill()
        assert findings(daemon.mount, {})["poll"]["result"] == "warning"


def test_a_python_that_was_built_for_an_old_c_library(tmp_path, patched):
    """conda-forge's and uv's builds lack these, whatever the machine has."""
    env = patched("import os; del os.memfd_create, os.MFD_CLOEXEC, os.pidfd_open")
    with Daemon(tmp_path, None, ["--simulate"], env) as daemon:
        assert "this kernel's sendfile" in daemon.read("reads")
        assert "could not be tried" not in daemon.read("reads")


def test_doctor_says_whether_poll_works(board):
    assert findings(board.mount, {})["poll"]["result"] == ("ok" if HAS_POLL else "warning")


@pytest.mark.parametrize("gpiod", ["None", "type(sys)('gpiod')"], ids=["missing", "version 1"])
def test_without_gpiod_2_a_pin_gets_one_line(kernel, patched, gpiod):
    env = patched(f"sys.modules['gpiod'] = {gpiod}")
    config = spi(("el5225", "a"), device=kernel.node(), keys='supply_gpio = "EN"')
    config += spi(("el5225", "b"), name="plain", device=kernel.node("plain"))
    with kernel.serve(config, **env) as daemon:
        assert (daemon.state("a"), daemon.state("b")) == ("waiting", "attached")
        assert findings(daemon.mount, env)["gpiod"]["result"] == "warning"
    assert daemon.log.count("GPIO EN: needs gpiod 2") == 1
    assert "Traceback" not in daemon.log


@pytest.mark.parametrize(
    ("code", "why"),
    [
        ("sys.modules['spidev'] = sys.modules['smbus2'] = None", "Python module"),
        (
            "import smbus2, spidev\n"
            "def bug(*_): raise SystemError('buffer overflow')\n"
            "spidev.SpiDev = smbus2.SMBus.i2c_rdwr = bug",
            "buffer overflow",
        ),
    ],
)
def test_a_missing_or_broken_library_is_no_internal_error(kernel, patched, code, why):
    config = spi(("el5225", "a"), device=kernel.node()) + i2c(("b", ""), device=kernel.node("i2c"))
    with kernel.serve(config, **patched(code)) as daemon:
        assert [why in line for line in daemon.read("status").splitlines()] == [True, True]
    assert "internal error" not in daemon.log


def test_smbus2s_own_question_to_the_adapter_is_not_used(kernel, patched):
    """Up to 0.5.0 its buffer is too small, which Python 3.14 refuses."""
    env = patched("import smbus2; del smbus2.SMBus._get_funcs")
    with kernel.serve(i2c(("a", ""), device=kernel.node()), **env) as daemon:
        assert daemon.state("a") == "attached"


@pytest.mark.parametrize("refusal", ["EOPNOTSUPP", "EINVAL", "ENOSYS"])
def test_a_runtime_folder_that_refuses_fallocate(kernel, refusal):
    env = {"SHIM_FALLOCATE": str(getattr(errno, refusal))}
    with kernel.serve(spi(("el5225", "a"), device=kernel.node()), **env) as daemon:
        daemon.write("by-label/a/out_voltage3_raw", 513)
        daemon.restart()
        assert daemon.read("by-label/a/out_voltage3_raw") == "513"


def test_the_chips_get_their_codes_when_live_state_cannot_be_kept(kernel):
    (kernel.folder / "live/a.live").mkdir(parents=True)
    with kernel.serve(spi(("el5225", "a", f"initial = {[513] * 10}"), device=kernel.node())) as d:
        assert "cannot record live state" in d.read("status")
    assert any(line.endswith(": 0E 01") for line in kernel.take())


@pytest.mark.parametrize(
    "module",
    ["ssl", "zlib", "unicodedata", "ctypes", "fcntl", "json", "numbers", "resource", "tomllib",
     "argparse", "mmap", "trio", "pyfuse3"],
)  # fmt: skip
def test_a_missing_module_gets_its_name_in_one_line(tmp_path, patched, module):
    env = {**os.environ, **patched(f"sys.modules[{module!r}] = None")}
    (tmp_path / "mnt").touch()  # Should this Python not need the module, the daemon still ends.
    (line,) = gammafs(
        "serve", tmp_path / "mnt", "--simulate", status=1, env=env
    ).stderr.splitlines()
    assert f"Python module {module}" in line or (module == "unicodedata" and "folder" in line)
