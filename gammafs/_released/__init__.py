"""Keeps the import paths and names of earlier releases working. `table.py` lists them.

An old path gives the very same module as the new one, so `mock.patch`, `isinstance` and old pickles
work across both. There is no DeprecationWarning: the promise has no end, and `-W error` would break
it. `packaging/stubs.py` tells type checkers the same, in the wheel.

Live code imports nothing from here. Python's import system calls `find_spec`, through the hook in
`gammafs/__init__.py`.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from gammafs._released.table import MODULES, NAMES


def _by_new_parent(old_path: str) -> str:
    """`from gammafs.fs import steady` asks for `steady` under the new path of `fs`."""
    parent, dot, child = old_path.rpartition(".")
    return MODULES.get(parent, parent) + dot + child


_NEW_PATHS = {path: new for old, new in MODULES.items() for path in (old, _by_new_parent(old))}


def find_spec(name: str, folders: Sequence[str] | None) -> ModuleSpec | None:
    """How to import the module `name`, or None if earlier releases have no say in that."""
    path = name.removeprefix("gammafs.")
    if _NEW_PATHS.get(path, path) != path:
        return ModuleSpec(name, _Alias(_NEW_PATHS[path]))  # type: ignore[arg-type]
    if path in NAMES and (spec := importlib.machinery.PathFinder.find_spec(name, folders)):
        spec.loader = _WithOldNames(spec.loader, NAMES[path])  # type: ignore[assignment]
        return spec
    return None


class _Alias:
    """A loader that gives the module at a new path.

    It does not subclass `importlib.abc.Loader`, which is slow to import.
    """

    def __init__(self, new_path: str) -> None:
        self._new_path = new_path

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an empty module, which `exec_module` replaces."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(f"gammafs.{self._new_path}")


class _WithOldNames:
    """A loader that has a live module also answer to the names that it once had."""

    def __init__(self, loader: Any, new_places: dict[str, str]) -> None:
        self._loader = loader
        self._new_places = new_places

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes the module as usual."""

    def exec_module(self, module: ModuleType) -> None:
        def look_up(name: str) -> object:
            if name == "__all__":  # For `import *`.
                return [key for key in (*vars(module), *self._new_places) if key[0] != "_"]
            if name not in self._new_places:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            path, _, new_name = self._new_places[name].rpartition(".")
            return getattr(importlib.import_module(f"gammafs.{path}"), new_name)

        assert module.__spec__
        module.__spec__.loader = module.__loader__ = self._loader
        self._loader.exec_module(module)
        vars(module)["__getattr__"] = look_up
