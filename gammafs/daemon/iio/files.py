"""A folder's attributes under construction, with its `last_error`."""

from collections.abc import Awaitable, Callable
from functools import partial

from gammafs.daemon.fs.tree import Attribute, Entry, Personal, PersonalStore, Show, Store
from gammafs.daemon.iio.values import parse_boolean
from gammafs.daemon.log import log
from gammafs.errors import Fault
from gammafs.text import one_line


class Files:
    """Collects a folder's entries. A refused write to any of them is shown in `last_error`."""

    def __init__(self, label: str) -> None:
        self.nodes: dict[str, Entry] = {}
        self._label = label
        self._last_error = "none"
        self._last_error_file = Attribute(lambda: self._last_error)

    def make(
        self,
        name: str,
        show: Show | str,
        store: Store | None = None,
        peek: Callable[[], str] | None = None,
    ) -> Attribute:
        """An attribute whose refusals go to `last_error`. It is not added to the folder."""
        return Attribute(show, store, partial(self.refused, name) if store else None, peek)

    def add(self, name: str, show: Show | str, store: Store | None = None) -> Attribute:
        """Add an attribute to the folder. Without a `store`, it is read-only."""
        attribute = self.nodes[name] = self.make(name, show, store)
        return attribute

    def personal(self, name: str, show: Show | str, store: PersonalStore) -> Attribute:
        """Add an attribute whose `store` is told which open file each write came through."""
        attribute = self.nodes[name] = Personal(show, store, partial(self.refused, name))
        return attribute

    def command(self, name: str, action: Callable[[], Awaitable[None] | None]) -> None:
        """Add a file that reads 0, and runs `action` when a true value is written to it."""
        self.add(name, "0", lambda data: action() if parse_boolean(data) else None)

    def finish(self) -> dict[str, Entry]:
        """The folder's entries, with `last_error` at the end."""
        return {**self.nodes, "last_error": self._last_error_file}

    def refused(self, name: str, fault: Fault) -> None:
        """Show in `last_error` and in the log why a write to the file `name` was refused."""
        self._last_error = one_line(f"{name}: {fault}")
        self._last_error_file.notify()
        log.warning("%s: %s", self._label, self._last_error)
