"""Where buses come from: this machine, or the simulator."""

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import trio

from gammafs import libc
from gammafs.board import sysfs
from gammafs.board.discovery import Placement, Survey, survey
from gammafs.board.model import BusSpec
from gammafs.board.nodes import Udev, udevd_runs
from gammafs.daemon.bus.errand import Errand
from gammafs.daemon.bus.linux import LinuxBackend
from gammafs.daemon.bus.ports import Backend
from gammafs.daemon.fs.tree import Folder
from gammafs.daemon.log import log
from gammafs.daemon.sleep import Sleeps

# IN_MOVED_FROM, IN_MOVED_TO, IN_CREATE and IN_DELETE.
_INOTIFY_NAMES = 0x40 | 0x80 | 0x100 | 0x200


class Listeners(NamedTuple):
    """What a source calls when something happens to the board."""

    # A bus may have come or gone.
    on_change: Callable[[], None]
    on_resume: Callable[[], None]


class Source(Protocol):
    """Where the daemon's buses come from."""

    @property
    def backend(self) -> Backend: ...

    def start(self, nursery: trio.Nursery, root: Folder, listeners: Listeners) -> None:
        """Begin to watch for changes. A source may add files of its own to the tree's `root`."""

    def look_for_sleep(self) -> None:
        """Call `on_resume` now, if the board has slept and that has not been told yet."""

    async def survey(self, config: Sequence[BusSpec], seen: Sequence[BusSpec]) -> Survey:
        """Find the buses and their nodes. `seen` are the buses of the last survey."""


class Machine:
    """This machine's buses, watched through udev and inotify."""

    def __init__(self, discover: bool) -> None:
        self.backend = LinuxBackend()
        self._discover = discover
        self._udev: Udev | None = None
        self._inotify: int | None = None
        self._on_change: Callable[[], None] = lambda: None
        self._errand = Errand()
        self._config: Sequence[BusSpec] | None = None

    def start(self, nursery: trio.Nursery, root: Folder, listeners: Listeners) -> None:
        on_change = self._on_change = listeners.on_change
        self._sleeps = Sleeps(listeners.on_resume)
        try:
            self._udev = Udev()
        except ImportError:
            log.info("no libudev, so udev properties are not read")
        # Monitors start before the first scan, so that no event falls between the two.
        for monitor in self._udev.monitors() if self._udev else ():
            nursery.start_soon(_follow, monitor.fileno(), lambda m=monitor: m.poll(0), on_change)
        with contextlib.suppress(OSError):
            inotify = self._inotify = libc.call("inotify_init1", os.O_NONBLOCK | os.O_CLOEXEC)
            nursery.start_soon(_follow, inotify, lambda: os.read(inotify, 65_536), on_change)

    def look_for_sleep(self) -> None:
        self._sleeps.look()

    async def survey(self, config: Sequence[BusSpec], seen: Sequence[BusSpec]) -> Survey:
        if config is not self._config:
            # A new config may no longer name the path that the last survey hangs on.
            self._config, self._errand = config, Errand(self._on_change)
        return await self._errand.run("a path in the description", self._survey, config, seen)

    def _survey(self, config: Sequence[BusSpec], seen: Sequence[BusSpec]) -> Survey:
        # A link, or a node in a container, can go without any udev event.
        devices = [bus.device for bus in config if bus.device]
        paths = [*devices, *map(os.path.realpath, devices)]
        folders = {os.path.dirname(path) for path in paths}
        if not self._udev:
            folders.add("/dev")
        for folder in folders:
            with contextlib.suppress(OSError):
                name = os.fsencode(folder)
                libc.call("inotify_add_watch", self._inotify or -1, name, _INOTIFY_NAMES)
        problems = sysfs.make_nodes() if self._discover and not udevd_runs() else []
        nodes = self._udev.scan() if self._udev else sysfs.scan()
        result = survey(config, nodes, self._discover, seen)
        result.problems += problems
        return result


async def _follow(
    descriptor: int, read_events: Callable[[], object], on_change: Callable[[], None]
) -> None:
    """Call `on_change` whenever a descriptor has events."""
    while True:
        await trio.lowlevel.wait_readable(descriptor)
        try:
            relevant = read_events()
        except OSError:
            relevant = True  # Events were lost.
        if relevant:
            on_change()


class Simulation:
    """Simulated buses, wired as the config describes, and shown in the tree's `sim/` folder."""

    def __init__(self, runtime_dir: Path, state_dir: Path) -> None:
        from gammafs.daemon.sim.board import SimBoard

        self.backend = SimBoard(runtime_dir / "sim", state_dir / "sim")
        self._folder = Folder()
        self._listeners = Listeners(lambda: None, lambda: None)

    def start(self, nursery: trio.Nursery, root: Folder, listeners: Listeners) -> None:
        root.add("sim", self._folder)
        self._listeners = listeners

    def look_for_sleep(self) -> None:
        """A simulated sleep is told of as it happens."""

    async def survey(self, config: Sequence[BusSpec], seen: Sequence[BusSpec]) -> Survey:
        from gammafs.daemon.sim.files import show_board

        if config != self.backend.specs:
            self.backend.wire(config)
            show_board(self._folder, self.backend, *self._listeners)
        return Survey([Placement(bus, f"simulated {bus.device or bus.name}") for bus in config])
