"""A hook for hatchling, which tells users' type checkers of the old paths and names, in the wheel.

At run time `gammafs._released` serves those, by an import hook that no type checker follows.
"""

import runpy
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


def stubs(package):
    """Each stub's path within the package, and its text."""
    table = runpy.run_path(str(package / "_released/table.py"))

    def file_of(module):
        path = module.replace(".", "/")
        return f"{path}/__init__.py" if (package / path).is_dir() else f"{path}.py"

    for old, new in table["MODULES"].items():
        is_package = any(other.startswith(f"{old}.") for other in table["MODULES"])
        path = old.replace(".", "/") + ("/__init__.pyi" if is_package else ".pyi")
        lines = [f"from gammafs.{new} import *"]
        if name := table["GENERIC"].get(old):
            # mypy goes by a name's first definition.
            lines[:0] = [
                f"import typing, gammafs.{new}",
                f"{name} = gammafs.{new}.{name}[typing.Any]",
            ]
        yield path, "\n".join(lines) + "\n"
    for module, names in table["NAMES"].items():
        # A stub hides the module beside it, so it must repeat that module.
        lines = [(package / file_of(module)).read_text("utf-8")]
        for name, place in names.items():
            home, _, new_name = place.rpartition(".")
            if home == module:
                lines.append(f"{name} = {new_name}")
            elif new_name == name:
                # mypy goes by a name's first import, and the module's own exports nothing.
                lines.insert(0, f"from gammafs.{home} import {name} as {name}")
            else:
                lines += [f"import gammafs.{home}", f"{name} = gammafs.{place}"]
        yield file_of(module) + "i", "\n".join(lines) + "\n"


class StubsHook(BuildHookInterface):
    def initialize(self, version, build_data):
        self.folder = tempfile.TemporaryDirectory()
        if version == "editable":
            return  # Its stubs would go stale with the first edit.
        for number, (path, text) in enumerate(stubs(Path(self.root, "gammafs"))):
            file = Path(self.folder.name, f"{number}.pyi")
            file.write_text(text, "utf-8")
            build_data["force_include"][str(file)] = f"gammafs/{path}"

    def finalize(self, version, build_data, artifact_path):
        self.folder.cleanup()
