"""The daemon's life: check, attach, mount, serve, and leave the outputs as they are."""

import contextlib
import gc
import logging
import os
import resource
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import trio

from gammafs import DEFAULT_RUNTIME_DIR, DEFAULT_STATE_DIR
from gammafs.board import serial
from gammafs.board.model import BusSpec
from gammafs.daemon import systemd
from gammafs.daemon.bus.errand import Errand
from gammafs.daemon.drivers.bus import Host
from gammafs.daemon.fs import mountpoint
from gammafs.daemon.fs.mount import mounted, skip_flushes
from gammafs.daemon.fs.private_reads.choice import Reads
from gammafs.daemon.fs.relay import serve_requests
from gammafs.daemon.log import log, log_to_stderr
from gammafs.daemon.signals import Requests
from gammafs.daemon.sources import Listeners, Machine, Simulation, Source
from gammafs.daemon.state import mount_watch
from gammafs.daemon.state.live import LiveState, current_boot
from gammafs.daemon.state.stored import StoredCodes
from gammafs.daemon.supervisor import Supervisor
from gammafs.errors import Failure, Fault, cause

# How long the mount waits for buses that neither answer nor fail.
ATTACH_DEADLINE_S = 2.0
# How much longer such buses get if the daemon must exit because it cannot mount.
LAST_CHANCE_S = 10.0
# udev events come in bursts. With this pause after a survey, one survey serves a whole burst.
EVENT_GAP_S = 0.02


@dataclass(frozen=True)
class Options:
    """What `gammafs serve` was asked for. `load_config` is called again at each reload."""

    mount: str
    load_config: Callable[[], Sequence[BusSpec]]
    simulate: bool = False
    discover: bool = True
    state_dir: Path | None = None
    runtime_dir: Path | None = None
    group: int | None = None
    reads: str = "auto"
    board_serial: Path | None = None


def serve(options: Options) -> None:
    """Run the daemon until it is stopped. Raises Failure if it cannot serve, or is unmounted."""
    config = options.load_config()
    log_to_stderr()
    # Each chip holds its live record open, and the largest board has 4096.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with contextlib.ExitStack() as stack:
        unmountable = None
        try:
            stack.callback(os.close, mountpoint.claim(options.mount))
        except Failure as failure:
            unmountable = failure
        state_dir, runtime_dir = Path(DEFAULT_STATE_DIR), Path(DEFAULT_RUNTIME_DIR)
        if options.simulate and not (options.state_dir and options.runtime_dir):
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gammafs-")))
            state_dir, runtime_dir = scratch / "state", scratch / "live"
        state_dir, runtime_dir = options.state_dir or state_dir, options.runtime_dir or runtime_dir
        try:
            runtime_dir.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            unusable = Failure(f"{runtime_dir}: {cause(error)}; choose another --runtime-dir")
            if options.simulate:
                raise unmountable or unusable from None
            unmountable = unmountable or unusable
        if unmountable:
            # The panel needs its codes all the same. How that went is said in the one last line.
            log.setLevel(logging.ERROR)
        source = (
            Simulation(runtime_dir, state_dir) if options.simulate else Machine(options.discover)
        )
        failed = trio.run(_run, options, config, source, state_dir, runtime_dir, unmountable)
        if failed:
            raise failed


async def _run(
    options: Options,
    config: Sequence[BusSpec],
    source: Source,
    state_dir: Path,
    runtime_dir: Path,
    unmountable: Failure | None,
) -> Failure | None:
    """Serve until the stop. A failure is returned, since a nursery would wrap it in a group."""
    boot = current_boot()
    # A simulated board's state folder outlasts that board's power cuts, even if it is in RAM.
    stored = StoredCodes(state_dir, "" if options.simulate else boot.hex(), _board_mark(options))
    host = Host(source.backend, LiveState(runtime_dir, boot), stored)
    with Requests() as signals:
        async with trio.open_nursery() as buses, trio.open_nursery() as background:
            supervisor = Supervisor(host, buses)
            background.start_soon(mount_watch.watch, stored, supervisor.folder_changed)
            try:
                server = _Server(options, config, source, supervisor)
                await server.run(background, signals, unmountable)
            except Failure as failure:
                return failure
            finally:
                background.cancel_scope.cancel()
                supervisor.stop()
    return None


def _board_mark(options: Options) -> str:
    """What names this main board, or "" if nothing does. A panel needs its codes either way."""
    named = options.board_serial
    problem = "it is blank"
    for path in [named] if named else () if options.simulate else serial.USUAL_FILES:
        try:
            if mark := serial.board_mark(path):
                return mark
        except OSError as error:
            problem = cause(error)
    if named:
        log.warning("--board-serial: %s: %s, so a cloned image goes unnoticed", named, problem)
    return ""


class _Server:
    """The running daemon: it mounts the tree, and follows buses, signals and the config."""

    def __init__(
        self, options: Options, config: Sequence[BusSpec], source: Source, supervisor: Supervisor
    ) -> None:
        self._options = options
        self._config = config
        self._source = source
        self._supervisor = supervisor
        self._reads = Reads(options.reads, supervisor.layout.root)
        self._buses_changed = trio.Event()
        self._surveying = trio.Lock()

    async def run(
        self, background: trio.Nursery, signals: Requests, unmountable: Failure | None
    ) -> None:
        """Attach the buses, mount, and serve requests until the stop.

        `unmountable` is why the mount is known to fail. It is raised once the buses were tried.
        """
        options, supervisor = self._options, self._supervisor
        listeners = Listeners(lambda: self._buses_changed.set(), supervisor.resumed)
        self._source.start(background, supervisor.layout.root, listeners)
        supervisor.look_for_sleep = self._source.look_for_sleep
        await self._survey()
        background.start_soon(self._follow_buses)
        background.start_soon(systemd.feed_watchdog)
        await supervisor.wait_until_tried(ATTACH_DEADLINE_S)
        await supervisor.layout.claims.start(background)
        with contextlib.ExitStack() as stack:
            try:
                if unmountable:
                    raise unmountable
                root = supervisor.layout.root
                stop = stack.enter_context(
                    mounted(root, options.mount, options.group, self._reads, background)
                )
            except Failure as failure:
                await supervisor.wait_until_tried(LAST_CHANCE_S)
                raise Failure(f"{failure} ({supervisor.summary()})") from None
            # What start-up made lives for good, so no collection need ever walk it again.
            gc.freeze()
            background.start_soon(self._announce_and_await_stop, signals, stop)
            await serve_requests()
            if not signals.stopping:
                signals.stopping = True
                raise Failure(f"another program took the tree off {options.mount}")

    async def _announce_and_await_stop(self, signals: Requests, stop: Callable[[], None]) -> None:
        """Finish the start, tell systemd, and call `stop` when a signal asks for that."""
        await self._reads.choose(self._options.mount)
        level = logging.WARNING if self._reads.is_unsafe else logging.INFO
        log.log(level, "reads are %s", self._reads)
        await skip_flushes(os.path.join(self._options.mount, "resync"))
        log.info("mounted at %s", self._options.mount)
        systemd.notify("READY=1")
        await self._follow_signals(signals)
        systemd.notify("STOPPING=1")
        stop()

    async def _survey(self, config: Sequence[BusSpec] | None = None) -> None:
        """Look for buses, and have the supervisor follow. A new `config` stays if that works."""
        async with self._surveying:
            config = self._config if config is None else config
            try:
                survey = await self._source.survey(config, self._supervisor.specs)
            except OSError as error:
                raise Failure(f"{error.filename or 'looking for buses'}: {cause(error)}") from None
            except Fault as fault:
                raise Failure(str(fault)) from None
            self._config = config
            self._supervisor.apply(survey)

    async def _follow_buses(self) -> None:
        """Survey again whenever a bus may have come or gone."""
        while True:
            await self._buses_changed.wait()
            self._buses_changed = trio.Event()
            try:
                await self._survey()
            except Failure as failure:
                log.warning("cannot look for buses, so the attached ones stay: %s", failure)
                # The survey may be waiting for this daemon: the kernel locks a controller's
                # sysfs files while it removes an I2C adapter, which waits for its node's close.
                self._supervisor.doubt()
            except Exception:
                log.exception("cannot look for buses, so the attached ones stay")
            await trio.sleep(EVENT_GAP_S)

    async def _follow_signals(self, signals: Requests) -> None:
        """Reload at each SIGHUP, and return at a signal to stop."""
        while await signals.next_is_reload():
            systemd.notify("RELOADING=1")
            await self._reload()
            await self._supervisor.wait_until_tried(ATTACH_DEADLINE_S)
            systemd.notify("READY=1")

    async def _reload(self) -> None:
        try:
            await self._survey(await Errand().run("the config", self._options.load_config))
        except (Failure, Fault) as error:
            self._supervisor.config_problem = f"the old config stays: {error}"
        else:
            self._supervisor.config_problem = None
            self._supervisor.folder_changed()
            log.info("reloaded")
        self._supervisor.publish()
