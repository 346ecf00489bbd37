"""gammafs/__init__.py holds the version. The wheel reads it there, and the rest must agree."""

from gammafs import __version__
from tests.helpers.support import REPO, gammafs


def test_the_command_names_it():
    assert gammafs("--version").stdout == f"gammafs {__version__}\n"


def test_the_debian_changelog_opens_with_it():
    assert (REPO / "debian/changelog").read_text().startswith(f"gammafs ({__version__}) ")


def test_the_only_recipe_is_named_for_it():
    recipes = [path.name for path in (REPO / "packaging/yocto").glob("*.bb")]
    assert recipes == [f"gammafs_{__version__}.bb"]
