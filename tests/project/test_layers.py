"""The table in docs/architecture.md agrees with the imports."""

import ast
import graphlib
import re

from tests.helpers.support import REPO

PACKAGE = REPO / "gammafs"


def imported(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (f"{alias.name}.*" for alias in node.names)


def test_imports_point_down_the_table():
    rows = re.findall(r"(?m)^\| (`\w+/`.*?) \|", (REPO / "docs/architecture.md").read_text())
    depth = {name: n for n, row in enumerate(rows) for name in re.findall(r"`(\w+)/`", row)}
    assert set(depth) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    for package in depth:
        for file in (PACKAGE / package).rglob("*.py"):
            for top, used, *_ in (name.split(".") for name in imported(file)):
                if top == "gammafs" and used in depth and used != package:
                    assert depth[used] > depth[package], f"{file} imports {used}"


def test_no_chip_imports_its_bus():
    for name in ("spi_chip", "isl76534", "isl76534_wire"):
        used = " ".join(imported(PACKAGE / f"drivers/{name}.py"))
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
    for depth in (2, 3, 4):
        graph = graphlib.TopologicalSorter()
        for edge in edges:
            user, used = (".".join(name.split(".")[:depth]) for name in edge)
            if user != used:
                graph.add(user, used)
        assert len(list(graph.static_order())) > 10
