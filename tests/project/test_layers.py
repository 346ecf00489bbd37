"""The layout in docs/architecture.md agrees with the folders, the imports and the names."""

import ast
import graphlib
import re
from collections import Counter

import pytest

from gammafs._released.table import MODULES, NAMES
from tests.helpers.support import REPO

PACKAGE = REPO / "gammafs"
PAGE = (REPO / "docs/architecture.md").read_text()


def imported(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (f"{alias.name}.*" for alias in node.names)


@pytest.mark.parametrize(
    ("title", "parent"), [("package", "gammafs"), ("in `daemon/`", "gammafs.daemon")]
)
def test_imports_point_down_the_table(title, parent):
    table = PAGE.partition(f"\n| {title} |")[2].partition("\n\n")[0]
    rows = re.findall(r"(?m)^\| (`\w+/`.*?) \|", table)
    depth = {name: n for n, row in enumerate(rows) for name in re.findall(r"`(\w+)/`", row)}
    folder = REPO / parent.replace(".", "/")
    assert set(depth) == {path.parent.name for path in folder.glob("*/__init__.py")}
    for package in depth:
        for file in (folder / package).rglob("*.py"):
            for name in imported(file):
                used = name.removeprefix(f"{parent}.").partition(".")[0]
                if name.startswith(f"{parent}.") and used in depth and used != package:
                    assert depth[used] > depth[package], f"{file} imports {used}"


def test_the_page_names_every_folder():
    layout = PAGE.partition("\n## ")[0]
    folders = [path.parent.name for path in PACKAGE.glob("*/*/__init__.py")]
    assert [name for name in folders if f"`{name}/`" not in layout] == []


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_the_paths_on_a_page_for_contributors_exist(page):
    paths = re.findall(r"`([\w.]+/[\w./-]+\.\w+)`", (REPO / page).read_text())
    missing = [path for path in paths if not ((REPO / path).exists() or (PACKAGE / path).exists())]
    assert paths
    assert [path for path in missing if "acme" not in path] == []


def test_no_live_code_imports_what_is_only_kept_for_earlier_releases():
    live = [file for file in PACKAGE.rglob("*.py") if "_released" not in file.parts]
    old_paths = tuple(f"gammafs.{path}." for path in ("_released", *MODULES))
    old_names = {f"gammafs.{path}.{name}" for path, names in NAMES.items() for name in names}
    for file in live:
        used = [f"{name}." for name in imported(file)]
        assert [n for n in used if n.startswith(old_paths) or n[:-1] in old_names] == [], file


def test_no_module_imports_an_underscored_name():
    for file in PACKAGE.rglob("*.py"):
        names = [name for name in imported(file) if name.startswith("gammafs.")]
        assert [name for name in names if re.search(r"\._(?!_|released)", name)] == [], file


def test_a_class_name_has_one_meaning():
    names = Counter(
        node.name.lstrip("_")
        for file in PACKAGE.rglob("*.py")
        for node in ast.parse(file.read_text()).body
        if isinstance(node, ast.ClassDef)
    )
    # The library and the fixture each have a handle on a mounted board, and on one of its chips.
    assert {name for name, count in names.items() if count > 1} == {"Board", "Chip"}


def test_no_test_imports_from_another():
    for file in (REPO / "tests").rglob("*.py"):
        used = [name for name in imported(file) if name.startswith("tests.")]
        assert [name for name in used if not name.startswith("tests.helpers.")] == [], file


def test_no_chip_imports_its_bus():
    for name in ("spi_chip", "isl76534", "isl76534_wire"):
        used = " ".join(imported(PACKAGE / f"daemon/drivers/{name}.py"))
        assert not re.search(r"drivers\.(chain|i2c_bus)", used)


def test_no_imports_go_round_in_a_circle():
    """Neither between modules, nor between the packages within one. Late imports count too."""
    files = {
        ".".join(file.relative_to(REPO).with_suffix("").parts).removesuffix(".__init__"): file
        for file in PACKAGE.rglob("*.py")
    }
    # The top only offers the library's names, and loads each when it is asked for.
    edges = {
        (module, name if name in files else name.rpartition(".")[0])
        for module, file in files.items()
        for name in imported(file)
        if module != "gammafs" and name.startswith("gammafs.")
    }
    for depth in (2, 3, 4, 5):
        graph = graphlib.TopologicalSorter()
        for edge in edges:
            user, used = (".".join(name.split(".")[:depth]) for name in edge)
            if user != used:
                graph.add(user, used)
        assert len(list(graph.static_order())) > 10
