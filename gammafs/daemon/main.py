"""The daemon's life: check, attach, mount, serve, and leave the outputs as they are."""

import contextlib
import gc
import os
import resource
import signal
import tempfile
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyfuse3
import trio

from gammafs import DEFAULT_RUNTIME_DIR, DEFAULT_STATE_DIR
from gammafs.board.model import BusSpec
from gammafs.daemon import systemd
from gammafs.daemon.sources import Machine, Simulation, Source
from gammafs.daemon.supervisor import Supervisor
from gammafs.drivers.bus import Host
from gammafs.errors import Failure, cause
from gammafs.fs import mountpoint
from gammafs.fs.mount import mounted
from gammafs.fs.relay import serve_requests
from gammafs.log import log, log_to_stderr
from gammafs.state.live import LiveState, current_boot
from gammafs.state.stored import StoredCodes

# How long the mount waits for buses that neither answer nor fail.
ATTACH_DEADLINE_S = 2.0
# udev events come in bursts. One survey serves each.
EVENT_GAP_S = 0.02

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


@dataclass(frozen=True)
class Options:
    mount: str
    load_config: Callable[[], Sequence[BusSpec]]
    simulate: bool = False
    discover: bool = True
    state_dir: Path | None = None
    runtime_dir: Path | None = None
    group: int | None = None


def serve(options: Options) -> None:
    config = options.load_config()
    log_to_stderr()
    # Each chip holds its live record open, and the largest board has 4096.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with contextlib.ExitStack() as stack:
        stack.callback(os.close, mountpoint.claim(options.mount))
        state_dir, runtime_dir = Path(DEFAULT_STATE_DIR), Path(DEFAULT_RUNTIME_DIR)
        if options.simulate and not (options.state_dir and options.runtime_dir):
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gammafs-")))
            state_dir, runtime_dir = scratch / "state", scratch / "live"
        state_dir, runtime_dir = options.state_dir or state_dir, options.runtime_dir or runtime_dir
        try:
            runtime_dir.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise Failure(f"{runtime_dir}: {cause(error)}; choose another --runtime-dir") from None
        source = (
            Simulation(runtime_dir, state_dir) if options.simulate else Machine(options.discover)
        )
        if failure := trio.run(_run, options, config, source, state_dir, runtime_dir):
            raise failure


async def _run(
    options: Options, config: Sequence[BusSpec], source: Source, state_dir: Path, runtime_dir: Path
) -> Failure | None:
    """A failure is returned, since a nursery would wrap it in a group."""
    host = Host(source.backend, LiveState(runtime_dir, current_boot()), StoredCodes(state_dir))
    with trio.open_signal_receiver(*_SIGNALS) as signals:
        async with trio.open_nursery() as buses, trio.open_nursery() as background:
            supervisor = Supervisor(host, buses)
            try:
                await _Daemon(options, config, source, supervisor).run(background, signals)
            except Failure as failure:
                return failure
            finally:
                background.cancel_scope.cancel()
                supervisor.stop()
    return None


class _Daemon:
    def __init__(
        self, options: Options, config: Sequence[BusSpec], source: Source, supervisor: Supervisor
    ) -> None:
        self._options = options
        self._config = config
        self._source = source
        self._supervisor = supervisor
        self._changed = trio.Event()

    async def run(self, background: trio.Nursery, signals: AsyncIterator[int]) -> None:
        options, supervisor = self._options, self._supervisor
        self._source.start(background, supervisor.layout.root, lambda: self._changed.set())
        self._survey(self._config)
        background.start_soon(self._follow_buses)
        background.start_soon(systemd.feed_watchdog)
        await supervisor.wait_until_tried(ATTACH_DEADLINE_S)
        with mounted(supervisor.layout.root, options.mount, options.group):
            # What start-up made lives for good, so no collection need ever walk it again.
            gc.freeze()
            log.info("mounted at %s", options.mount)
            systemd.notify("READY=1")
            background.start_soon(self._follow_signals, signals)
            await serve_requests()

    def _survey(self, config: Sequence[BusSpec]) -> None:
        try:
            survey = self._source.survey(config, self._supervisor.specs)
        except OSError as error:
            raise Failure(f"{error.filename or 'looking for buses'}: {cause(error)}") from None
        self._config = config
        self._supervisor.apply(survey)

    async def _follow_buses(self) -> None:
        while True:
            await self._changed.wait()
            self._changed = trio.Event()
            try:
                self._survey(self._config)
            except Exception:
                log.exception("cannot look for buses; the attached ones stay")
            await trio.sleep(EVENT_GAP_S)

    async def _follow_signals(self, signals: AsyncIterator[int]) -> None:
        async for number in signals:
            if number != signal.SIGHUP:
                systemd.notify("STOPPING=1")
                # Requests in progress are still answered.
                pyfuse3.terminate()
                return
            systemd.notify("RELOADING=1")
            self._reload()
            await self._supervisor.wait_until_tried(ATTACH_DEADLINE_S)
            systemd.notify("READY=1")

    def _reload(self) -> None:
        try:
            self._survey(self._options.load_config())
        except Failure as error:
            self._supervisor.config_problem = f"the old config stays: {error}"
        else:
            self._supervisor.config_problem = None
            log.info("reloaded")
        self._supervisor.publish()
