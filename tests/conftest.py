import gc
import os
import signal
import subprocess
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from gammafs.testing import Board, Daemon

# The matrices are small, and BLAS's idle threads spin on the cores that other tests need.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Or each of several hundred daemons would compile the whole package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.pop("GAMMAFS_SPEC", None)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def board(gammafs_board):
    return gammafs_board


@pytest.fixture(scope="module")
def _module_board(tmp_path_factory):
    with Board(tmp_path_factory.mktemp("board")) as board:
        yield board


@pytest.fixture
def shared_board(_module_board):
    """The built-in board, mounted once for a file of tests that do not mind earlier writes."""
    yield _module_board
    assert _module_board.violations == []


@pytest.fixture(scope="module", params=["shared", "private"])
def reads(request):
    """Each way to serve reads. A test with the mark `reads` is for that one alone."""
    return request.param


@pytest.fixture(scope="module")
def reading_board(tmp_path_factory, reads):
    board = Board(tmp_path_factory.mktemp("board"))
    board.args += ["--reads", reads]
    with board:
        yield board


@pytest.fixture
def new_reading_board(request, tmp_path_factory, reads):
    mark = request.node.get_closest_marker("gammafs")
    board = Board(tmp_path_factory.mktemp("board"), *mark.args if mark else ())
    board.args += ["--reads", reads]
    with board:
        yield board


@pytest.fixture(scope="session")
def shim(tmp_path_factory):
    library = tmp_path_factory.mktemp("shim") / "shim.so"
    source = Path(__file__).parent / "helpers/kernel_shim.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    return library


class Kernel:
    def __init__(self, folder, shim):
        self.folder, self.log = folder, folder / "ioctls"
        self.env = {"LD_PRELOAD": str(shim), "SHIM_LOG": str(self.log)}
        (folder / "dev").mkdir()

    def node(self, name="node"):
        (self.folder / "dev" / name).touch()
        return self.folder / "dev" / name

    def serve(self, config, **env):
        return Daemon(self.folder, config, ["--no-discovery"], {**self.env, **env})

    def take(self):
        lines = self.log.read_text().splitlines()
        os.truncate(self.log, 0)
        return lines


@pytest.fixture
def kernel(tmp_path, shim):
    """Runs the real ports on tests/helpers/kernel_shim.c."""
    return Kernel(tmp_path, shim)


def pytest_configure(config):
    # A background job or `nohup` has some signals ignored, and every child would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGHUP, signal.SIGQUIT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    config.addinivalue_line("markers", "reads(mode): for one value of the fixture `reads`")
    config.addinivalue_line("markers", "root: needs root; fails without it in CI")
    config.addinivalue_line(
        "markers",
        "slow: left to tools/test-slow: packaging, soaks, benchmarks, sweeps of many seeds",
    )


def pytest_collection_modifyitems(items):
    items[:] = [
        item
        for item in items
        if all(item.callspec.params["reads"] in mark.args for mark in item.iter_markers("reads"))
    ]


def pytest_collection_finish():
    gc.freeze()  # Or every full collection would walk all the tests and their imports again.


def pytest_runtest_setup(item):
    if item.get_closest_marker("root") and os.geteuid() != 0:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("this test needs root")
