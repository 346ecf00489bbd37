"""Every Python path, name and argument that a release offered still works."""

import dis
import importlib
import inspect
import pickle
import subprocess
import sys
from unittest import mock

import pytest

import gammafs
from gammafs._released.table import MODULES, NAMES
from tests.helpers.released import released

RELEASED = released()


def python(script):
    """Runs it in a new process, in which nothing is imported yet."""
    done = subprocess.run([sys.executable, "-W", "error", "-c", script], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def instance_attributes(kind):
    for base in kind.__mro__:
        yield from inspect.get_annotations(base)
        for method in filter(inspect.isfunction, vars(base).values()):
            steps = dis.get_instructions(method)
            yield from (step.argval for step in steps if step.opname == "STORE_ATTR")


def takes(function, arguments):
    """Whether each call that these arguments allowed binds them as it did."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    now = inspect.Signature(parameters)
    names = [argument.rstrip("=") for argument in arguments]
    starred = [name for name in names if name.startswith("*")]
    by_place = names[: names.index(starred[0])] if starred else names
    by_name = {name: name for name in names if name not in starred}
    try:
        now.bind(**by_name)
        now.bind(**{name: name for name in by_name if name in arguments})
        placed = now.bind_partial(*by_place).arguments
    except TypeError:
        return False
    stars = {"*" * (1 + (p.kind is p.VAR_KEYWORD)) for p in parameters if "VAR" in p.kind.name}
    old_stars = {name[: name.count("*")] for name in starred if name != "*"}
    return list(placed) == by_place and old_stars <= stars


def is_offered(module, name, arguments):
    top, _, member = name.partition(".")
    found = getattr(module, top, NotImplemented)
    if member and found is not NotImplemented:
        if arguments is None and member in instance_attributes(found):
            return True
        found = getattr(found, member, NotImplemented)
    return found is not NotImplemented and (arguments is None or takes(found, arguments))


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_module_has_its_names_and_their_arguments(path):
    module = importlib.import_module(path)
    assert [entry for entry in RELEASED[path] if not is_offered(module, *entry)] == []


@pytest.mark.parametrize(
    ("arguments", "fits"),
    [
        ("a b=", True),
        ("a b= * c=", True),
        ("a b= c=", False),
        ("a= b=", False),
        ("b a", False),
        ("a d=", False),
        ("a *more", False),
    ],
)
def test_the_look_up_notices_a_changed_argument(arguments, fits):
    assert takes(lambda a, b=0, *, c=0: None, arguments.split()) is fits


def test_a_name_that_one_release_lost_is_back():
    python("from gammafs.lab.screens import Pattern; assert Pattern.__name__ == 'Pattern'")


def test_old_paths_give_the_live_modules_and_replace_nothing_in_them():
    python(f"""
import importlib, sys
moved = {MODULES!r}
live = {{old: importlib.import_module("gammafs." + new) for old, new in moved.items()}}
before = {{m: dict(vars(m)) for name, m in sys.modules.items() if name.startswith("gammafs")}}
for old, module in live.items():
    assert importlib.import_module("gammafs." + old) is module, old
for module, names in before.items():
    assert all(vars(module)[name] is value for name, value in names.items()), module
""")


def test_each_form_of_import_finds_an_old_path():
    python("""
from gammafs.fs import steady, tree
import gammafs.drivers.chain
from gammafs.lab.station import *
from gammafs.daemon.fs import tree as new_tree
assert steady.PrivateOperations and gammafs.drivers.chain.Chain and tree is new_tree
assert Station and UnitFault and failing_as
""")


def test_a_patch_by_an_old_path_reaches_the_live_code():
    from gammafs.lab.bench.reader import Reader

    with mock.patch("gammafs.lab.station.Station.luminance", return_value=7):
        assert Reader(None, None, 0).luminance(0) == 7


def test_a_pickle_from_an_earlier_release_loads():
    saved = b"cgammafs.lab.station\nUnitFault\n(Va leak\ntR."
    assert type(error := pickle.loads(saved)) is gammafs.UnitFault
    assert str(error) == "a leak"


def test_what_never_existed_is_still_missing():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("gammafs.lab.nonsense")
    with pytest.raises(ImportError, match="Nonsense"):
        from gammafs.lab.station import Nonsense  # noqa: F401


def test_the_table_has_only_what_was_released():
    assert {f"gammafs.{old}" for old in MODULES} <= RELEASED.keys()
    offered = {
        (MODULES.get(old := path.removeprefix("gammafs."), old), name)
        for path, entries in RELEASED.items()
        for name, _ in entries
    }
    assert {(path, name) for path, names in NAMES.items() for name in names} <= offered
