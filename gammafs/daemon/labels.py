"""Warns of the ways in which a change of label parts a chip from its stored codes."""

from collections.abc import Iterable

from gammafs.board.model import ChipSpec
from gammafs.daemon.drivers import notice_texts
from gammafs.daemon.state.stored import StoredCodes
from gammafs.errors import Fault
from gammafs.notices import DEFAULT_LABEL

_MOST_ORPHANS_NAMED = 3


class StoredLabels:
    """Which labels have stored codes in the state folder, and which of those no chip has."""

    def __init__(self, folder: StoredCodes) -> None:
        self._folder = folder
        # The labels that have a stored file.
        self._filed: set[str] = set()
        # By part, the labels that have a stored file and no described chip.
        self._orphans: dict[str, list[str]] = {}

    async def look(self, described: Iterable[str]) -> None:
        """Read the state folder anew. `described` are the labels of the board's chips."""
        try:
            self._filed, self._orphans = await self._folder.census(set(described))
        except Fault:
            self._filed, self._orphans = set(), {}

    def notices(self, spec: ChipSpec, has_stored: bool) -> list[str]:
        """The notices on the label of a chip whose stored codes are a file on the host."""
        if has_stored or spec.label in self._filed:
            return [DEFAULT_LABEL] if spec.label_is_default else []
        orphans = self._orphans.get(spec.part.name, [])[:_MOST_ORPHANS_NAMED]
        return [notice_texts.orphaned_files(map(self._folder.path, orphans))] if orphans else []
