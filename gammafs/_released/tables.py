"""Released ways to read and format a table, which no command uses."""

from collections.abc import Iterable, Mapping, Sequence

from gammafs.client.profiles.profile import Setting, encode_profile, load_profile
from gammafs.client.sheets import columns
from gammafs.client.sheets.columns import Header, Title
from gammafs.client.sheets.sheet import Sheet, find_table, read_bytes
from gammafs.client.tree import Device, Tree


def format_profile(settings: Iterable[Setting]) -> str:
    """The settings as the text of a CSV file."""
    return encode_profile(settings, "csv").decode()


def read_profile(path: str, tree: Tree, vcom: bool) -> tuple[list[Setting], list[Device]]:
    """The settings, checked against the chips; and the chips whose VCOM rows were skipped."""
    profile = load_profile(path, tree, vcom)
    return profile.settings, profile.skipped


def read_sheet(
    path: str, titles: Mapping[str, Sequence[str]], required: Sequence[Sequence[str]]
) -> Sheet:
    """Read a table whose columns are known by their titles alone.

    `titles` gives each role's possible titles. The header must have a column of each `required`
    group of roles.
    """
    roles = [columns.titled(role, names) for role, names in titles.items()]

    def choose(header: Header) -> dict[str, Title]:
        found = columns.candidates(header, roles, {})
        columns.require(found, roles, required, {})
        return columns.settle(found)

    return find_table(*read_bytes(path), choose)
