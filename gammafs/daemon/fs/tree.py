"""Folders, links and attributes. Only the event loop's thread changes them."""

import contextlib
import errno
import itertools
import os
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import pyfuse3

from gammafs.daemon.fs.sizes import Sizes
from gammafs.errors import Fault

# Gives an attribute's value, without its newline.
Show = Callable[[], Awaitable[str] | str]
# Takes one whole write, and raises a Fault to refuse it.
Store = Callable[[bytes], Awaitable[None] | None]
# A store that is also told which open file the write came through.
PersonalStore = Callable[["Opening", bytes], Awaitable[None] | None]

# Numbers are never reused, so the kernel cannot take a new node for one that it has cached.
_inodes = itertools.count(pyfuse3.ROOT_INODE + 1)


@dataclass(slots=True)
class Metadata:
    """What chmod, chown and utimes change."""

    mode: int
    uid: int
    gid: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int


class Opening(Protocol):
    """One open of a file, and the thread that made it. The pid is 0 in another pid namespace."""

    @property
    def pid(self) -> int: ...

    @property
    def uid(self) -> int: ...


class Node:
    """Anything in the tree. `lookups` counts the kernel's references to its inode."""

    __slots__ = ("inode", "lookups", "metadata", "removed")

    def __init__(self, inode: int | None = None) -> None:
        self.inode = inode or next(_inodes)
        self.lookups = 0
        self.metadata: Metadata | None = None
        self.removed = False

    def expire(self) -> None:
        """Have the kernel ask before it next trusts this node's size or mode. It never waits."""
        if self.lookups and pyfuse3.trio_token:
            with contextlib.suppress(OSError):
                pyfuse3.invalidate_inode(self.inode, attr_only=True)

    def mark_removed(self) -> None:
        self.removed = True


class Link(Node):
    """A symbolic link."""

    __slots__ = ("target",)

    def __init__(self, target: str) -> None:
        super().__init__()
        self.target = target


class Attribute(Node):
    """A file with one value. `show` gives it with no newline; `store` takes one whole write.

    A `show` that may wait comes with a `peek`, which returns the last known value at once. The
    attribute's owner then calls `notify` at every change, so the kernel may cache the size until
    then.
    """

    __slots__ = (
        "_last_value",
        "events",
        "fixed",
        "on_change",
        "on_refusal",
        "peek",
        "pollers",
        "show",
        "size_cached",
        "sizes",
        "store",
    )

    # Whether the daemon's group may write it too, if it is writable at all.
    is_for_group = True

    def __init__(
        self,
        show: Show | str,
        store: Store | None = None,
        on_refusal: Callable[[Fault], None] | None = None,
        peek: Callable[[], str] | None = None,
    ) -> None:
        super().__init__()
        # Whether the value never changes.
        self.fixed = isinstance(show, str) and store is None
        self.show: Show = partial(str, show) if isinstance(show, str) else show
        self.peek = peek
        self._last_value = b""
        self.size_cached = False
        # Sizes are kept only once a reader has opened the attribute's own inode.
        self.sizes: Sizes | None = None
        self.store = store
        self.on_refusal = on_refusal
        self.on_change: Callable[[], None] | None = None
        # How many times `notify` has been called.
        self.events = 0
        self.pollers: dict[int, pyfuse3.PollHandle] | None = None

    def store_for(self, opening: Opening) -> Store | None:
        """What takes the writes to one open file. With `closed`, it lets a subclass keep state."""
        return self.store

    def opened(self, opening: Opening) -> None:
        """Called for each open of the file."""

    def closed(self, opening: Opening) -> None:
        """Called when the last descriptor of one open file is closed."""

    def _shared(self, text: object) -> bytes:
        """A value with its newline. All the open files that keep this value share one copy."""
        if (value := f"{text}\n".encode()) != self._last_value:
            self._last_value = value
        return self._last_value

    def known(self) -> bytes:
        """The last known value, with its newline. This waits for no bus."""
        return self._shared((self.peek or self.show)())

    def tell_size(self) -> bytes:
        """Return the known value, noting that the kernel will take its length for the size."""
        value = self.known()
        if self.sizes:
            self.sizes.tell(value)
        return value

    async def fresh(self, reader: Opening | None = None) -> bytes:
        """The value for a read through one open file."""
        value = self.show()
        return self._shared(value if isinstance(value, str) else await value)

    def notify(self) -> None:
        """The value changed: wake `poll`, as sysfs_notify does."""
        self.events += 1
        if self.size_cached:
            self.size_cached = False
            self.expire()
        if self.on_change:
            self.on_change()
        if self.pollers:
            pollers, self.pollers = self.pollers, None
            for poller in pollers.values():
                with contextlib.suppress(OSError):
                    poller.notify()

    def mark_removed(self) -> None:
        super().mark_removed()
        self.on_change, self.size_cached = None, False
        self.notify()

    def check_present(self) -> None:
        if self.removed:
            raise Fault(errno.ENODEV, "the device was removed")


class Personal(Attribute):
    """An attribute whose store is told which open file each write came through."""

    __slots__ = ("_store",)

    def __init__(
        self,
        show: Show | str,
        store: PersonalStore,
        on_refusal: Callable[[Fault], None] | None = None,
        peek: Callable[[], str] | None = None,
    ) -> None:
        # Writes go through `store_for`. The store that is given here only marks the file writable.
        super().__init__(show, lambda _: None, on_refusal, peek)
        self._store = store

    def store_for(self, opening: Opening) -> Store:
        return partial(self._store, opening)


class Privileged(Personal):
    """An attribute that only root and the daemon's own user may write, whatever its mode."""

    __slots__ = ()
    is_for_group = False

    def store_for(self, opening: Opening) -> Store:
        return super().store_for(opening) if opening.uid in (0, os.geteuid()) else _refuse_user


def _refuse_user(data: bytes) -> None:
    raise Fault(errno.EACCES, "only root and the daemon's own user may write it")


# A node, or what makes it when it is first asked for.
Entry = Node | Callable[[], Node]


class Folder(Node):
    """A folder, which lists its children in the order they were added.

    The children come from `fill` when first needed, so a chip costs little until someone looks at
    it.
    """

    __slots__ = ("_entries", "_fill", "_names", "parent")

    def __init__(self, fill: Callable[[], Mapping[str, Entry]] = dict) -> None:
        super().__init__()
        self.parent = self
        self._fill = fill
        self._entries: dict[str, Entry] | None = None
        self._names: tuple[str, ...] = ()

    def _filled(self) -> dict[str, Entry]:
        if self._entries is None:
            self._entries = dict(self._fill())
        return self._entries

    def child(self, name: str) -> Node | None:
        """The child of this name, which is made now if it has not been asked for before."""
        entry = self._filled().get(name)
        if callable(entry):
            entry = self._filled()[name] = entry()
        if isinstance(entry, Folder):
            entry.parent = self
        return entry

    def listing(self) -> tuple[str, ...]:
        """The names to list. All the open folders that keep these names share one copy."""
        # Names that begin with a dot are the daemon's own.
        names = (".", "..", *(name for name in self._filled() if name[0] != "."))
        if names != self._names:
            self._names = names
        return self._names

    @property
    def children(self) -> dict[str, Node]:
        return {name: node for name in self._filled() if (node := self.child(name))}

    def add(self, name: str, node: Node) -> None:
        """Add a child at the end, in place of any that has the same name."""
        self.remove(name)
        self._filled()[name] = node

    def move_to_end(self, name: str) -> None:
        self._filled()[name] = self._filled().pop(name)

    def remove(self, name: str) -> None:
        node = self._filled().pop(name, None)
        if isinstance(node, Node):
            node.mark_removed()
            # The kernel then asks, and is told ESTALE. To take the name from it instead would wait
            # for this folder's lock, which a client holds until its lookup is answered.
            node.expire()

    def mark_removed(self) -> None:
        super().mark_removed()
        entries, self._entries = self._entries or {}, {}
        for entry in entries.values():
            if isinstance(entry, Node):
                entry.mark_removed()
