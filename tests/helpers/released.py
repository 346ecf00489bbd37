"""Reads the list of the Python paths, names and arguments that were released."""

from tests.helpers.support import DATA


def released():
    """For each module's path, its entries: a dotted name, and its arguments or else None."""
    modules = {}
    for line in (DATA / "released-names.txt").read_text().splitlines():
        if line.startswith("gammafs"):
            entries = modules[line] = []
        elif not line.startswith("#"):
            name, is_call, arguments = line.strip().removesuffix(")").partition("(")
            entries.append((name, arguments.split() if is_call else None))
    return modules
