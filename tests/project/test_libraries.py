"""Each library that is imported can be named to a user, and is in every package's list."""

import ast
import re
import sys
import tomllib

import pytest

from gammafs.libraries import LIBRARIES, missing_module
from tests.helpers.support import REPO, i2c, spi

# From python3-manifest.json in openembedded-core: the package of each module that is not in core.
YOCTO_PARTS = {
    "asyncio": "asyncio concurrent",
    "compression": "gzip tarfile zipfile",
    "crypt": "hashlib",
    "ctypes": "ctypes",
    "curses": "curses _curses",
    "datetime": "calendar datetime",
    "difflib": "difflib",
    "io": "socket ssl tempfile termios",
    "json": "json",
    "logging": "logging",
    "math": "cmath random",
    "mmap": "mmap",
    "netclient": "base64 secrets uuid",
    "numbers": "contextvars decimal fractions numbers",
    "resource": "resource",
    "shell": "shlex",
    "statistics": "statistics",
    "stringold": "string",
    "terminal": "pty tty",
    "threading": "queue",
    "tomllib": "tomllib",
    "xml": "xml",
    "core": """
        __future__ _csv abc argparse array ast binascii bisect bz2 codecs collections configparser
        contextlib copy csv dataclasses encodings enum errno fcntl fnmatch functools gc gettext glob
        grp heapq importlib inspect io ipaddress itertools keyword locale lzma math operator os
        pathlib pkgutil platform pwd re reprlib select selectors shutil signal stat struct
        subprocess sys sysconfig textwrap threading time traceback types typing unicodedata warnings
        weakref zlib
    """,
}


def imported():
    for file in (REPO / "gammafs").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


MODULES = {name.partition(".")[0] for name in imported()} - {"gammafs", "pytest"}
RDEPENDS = re.search(
    r'(?s)RDEPENDS:\S+ \+= "(.*?)"', next(REPO.glob("packaging/yocto/*.bb")).read_text()
)[1].split()


def required(requirements):
    return {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}


def debian_field(name):
    field = re.search(rf"(?ms)^{name}:(.*?)^\S", (REPO / "debian/control").read_text())[1]
    return set(re.findall(r"python3-[\w-]+", field))


def test_the_table_has_every_library_that_is_imported():
    assert set(LIBRARIES) == MODULES - sys.stdlib_module_names


@pytest.mark.parametrize("lab", [False, True], ids=["daemon", "lab"])
def test_the_table_agrees_with_the_wheel_and_the_deb(lab):
    project = tomllib.loads((REPO / "pyproject.toml").read_text())["project"]
    requirements = project["optional-dependencies"]["lab"] if lab else project["dependencies"]
    rows = [row for row in LIBRARIES.values() if row.lab == lab]
    assert {row.pip for row in rows} == required(requirements)
    packages = {package for row in rows for package in row.debian.split()}
    assert packages == debian_field("Suggests" if lab else "Depends")


def test_the_recipe_has_the_daemons_libraries():
    needed = {f"python3-{row.pip}" for row in LIBRARIES.values() if not row.lab}
    assert needed - set(RDEPENDS) == set()


def test_the_recipe_has_each_part_of_the_standard_library_that_is_imported():
    part_of = {module: part for part, text in YOCTO_PARTS.items() for module in text.split()}
    used = MODULES & sys.stdlib_module_names
    assert used - set(part_of) == set(), "look these up, and add them to YOCTO_PARTS"
    assert {f"python3-{part_of[module]}" for module in used} - set(RDEPENDS) == set()


@pytest.mark.parametrize(
    ("module", "advice"),
    [
        ("trio", "apt install python3-trio, or pip install trio"),
        ("gpiod.line", "apt install python3-libgpiod, or pip install gpiod"),
        ("numpy", "apt install python3-numpy python3-scipy, or"),
        ("scipy.optimize", "apt install python3-scipy, or"),
        ("serial", "pip install '.[lab]'"),
        ("vcd", "pip install pyvcd"),
        ("_curses", "standard library"),
    ],
)
def test_a_missing_module_comes_with_its_package(module, advice):
    message = missing_module(ModuleNotFoundError(name=module))
    assert message.startswith(f"the Python module {module} is not installed; ")
    assert advice in message


def test_a_module_that_is_there_but_broken_is_not_called_missing():
    error = ImportError("libfuse3.so.3: cannot open shared object file\nmore", name="pyfuse3")
    assert missing_module(error).startswith(
        "the Python module pyfuse3 cannot be loaded (libfuse3.so.3: cannot open shared object file)"
    )


def test_no_package_is_made_up_for_an_unknown_module():
    assert missing_module(ModuleNotFoundError(name="x")) == "the Python module x is not installed"


@pytest.mark.parametrize("module", ["spidev", "smbus2"])
def test_the_daemon_says_what_a_waiting_chip_needs(kernel, module):
    (kernel.folder / "sitecustomize.py").write_text(f"import sys; sys.modules['{module}'] = None")
    chain = spi(("el5225", "a"), device=kernel.node("spi"))
    config = chain + i2c(("b", ""), device=kernel.node("i2c"))
    with kernel.serve(config, PYTHONPATH=str(kernel.folder)) as daemon:
        assert f"apt install python3-{module}" in daemon.read("status")
