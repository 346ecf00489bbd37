"""Reads the pages under docs/, whose examples the tests run."""

import re

from tests.helpers.support import REPO


def page(name):
    return (REPO / "docs" / name).read_text()


def blocks(name, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", page(name))
