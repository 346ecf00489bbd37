"""pytest fixtures that mount a simulated board. docs/testing.md shows their use.

Every pytest run imports this module, so it imports nothing of gammafs until a fixture is used.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from gammafs.testing import Board


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "gammafs(config): the board for gammafs_board, as TOML text or a file's path"
    )


@pytest.fixture
def gammafs_factory(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Callable[..., Board]]:
    """A function that mounts a simulated board. The test errs if it breaks a datasheet's rule.

    GAMMAFS_MOUNT names the first board, so that the code under test does not reach real chips.
    """
    from gammafs.testing import Board

    mounted: list[Board] = []
    with pytest.MonkeyPatch.context() as patch, contextlib.ExitStack() as boards:

        def mount(config: str | Path | None = None) -> Board:
            if isinstance(config, Path) or (config and "\n" not in config):
                config = request.config.rootpath / config
            board = boards.enter_context(Board(tmp_path_factory.mktemp("gammafs"), config))
            if not mounted:
                patch.setenv("GAMMAFS_MOUNT", str(board.mount))
            mounted.append(board)
            return board

        yield mount


@pytest.fixture
def gammafs_board(request: pytest.FixtureRequest, gammafs_factory: Callable[..., Board]) -> Board:
    """A mounted simulated board: the built-in one, or that of the test's `gammafs` mark."""
    mark = request.node.get_closest_marker("gammafs")
    return gammafs_factory(*mark.args, **mark.kwargs) if mark else gammafs_factory()
