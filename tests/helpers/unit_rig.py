"""A whole daemon in this process, with a disk and a power supply that can fail at any moment.

There is no mount, and the clock is trio's mock one, so that every wait costs nothing.
"""

import contextlib
import errno
import os
import shutil
from dataclasses import dataclass
from unittest import mock

import trio

from gammafs.board import config
from gammafs.board.discovery import Placement, Survey
from gammafs.daemon.bus.lane import Lane
from gammafs.daemon.drivers.bus import Host
from gammafs.daemon.fs.tree import Link
from gammafs.daemon.sim.board import SimBoard
from gammafs.daemon.state import drafts
from gammafs.daemon.state.live import LiveRecord, LiveState
from gammafs.daemon.state.stored import StoredCodes
from gammafs.daemon.supervisor import Supervisor

PATIENT_S = 30.0
ERRNOS = {"full": errno.ENOSPC, "read-only": errno.EROFS}


@dataclass(eq=False)
class Opening:
    pid: int
    uid: int = 0


def files_in(folder):
    """The bytes of each file under a folder, by its subfolder and its name."""
    return {
        os.path.relpath(parent, folder): {
            name: (folder / parent / name).read_bytes() for name in names
        }
        for parent, _, names in os.walk(folder)
    }


def fill(folder, files):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for subfolder, named in files.items():
        (folder / subfolder).mkdir(exist_ok=True)
        for name, data in named.items():
            (folder / subfolder / name).write_bytes(data)


class Rig:
    """The state folder is a link to `partition`, which is elsewhere while it is late."""

    def __init__(self, folder, chance, nursery, is_in_ram):
        self.folder, self.chance, self.nursery, self.is_in_ram = folder, chance, nursery, is_in_ram
        self.partition, self.live = folder / "partition", folder / "live"
        for made in (self.partition, self.live):
            made.mkdir()
        (folder / "state").symlink_to(self.partition)
        self.sim = SimBoard(clock=trio.lowlevel.current_clock().current_time)
        self.boot = chance.randbytes(16)
        # One of sound, full, read-only, unsynced and late.
        self.disk = "sound"
        # The partition's files as they were when each folder was last synced.
        self.synced = {}
        # After so many more calls to the disk or a bus, the world is frozen in `frozen`.
        self.countdown, self.frozen = None, None
        self.recalls, self.has_failed_to_sync = 0, False

    @contextlib.contextmanager
    def patched(self):
        async def errand(_, name, function, *args):
            return function(*args)

        async def lane_call(lane, function, *args):
            lane.check()
            return function(*args)

        async def lane_close(lane, cleanup, close=Lane.close):
            # The lane's thread takes real time to end, in which the mock clock would jump.
            clock = trio.lowlevel.current_clock()
            clock.autojump_threshold = PATIENT_S
            await close(lane, cleanup)
            clock.autojump_threshold = 0

        def writing(function):
            def call(*args):
                self.tick()
                if self.disk == "read-only" or (self.disk == "full" and function is write_draft):
                    raise OSError(ERRNOS[self.disk], os.strerror(ERRNOS[self.disk]))
                return function(*args)

            return call

        def sync_folder(folder):
            self.tick()
            if self.disk == "unsynced":
                self.has_failed_to_sync = True
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            os.stat(folder)
            name = os.path.relpath(os.path.realpath(folder), self.partition)
            self.synced[name] = files_in(self.partition)[name]
            self.tick()

        def save(record, *words, save=LiveRecord.save):
            self.tick()
            save(record, *words)

        write_draft = drafts.write_draft
        patches = {
            "bus.lane.Lane.call": lane_call,
            "bus.lane.Lane.close": lane_close,
            "bus.errand.Errand.run": errand,
            "state.live.LiveRecord.save": save,
            "state.drafts.sync_folder": sync_folder,
            "state.mounts.is_in_ram": lambda *paths: [self.is_in_ram] * len(paths),
            "state.stored._takes_files": lambda _: self.disk in ("sound", "unsynced"),
        }
        for name in ("write_draft", "make_folder", "publish", "remove"):
            patches[f"state.drafts.{name}"] = writing(getattr(drafts, name))
        with contextlib.ExitStack() as stack:
            for name, value in patches.items():
                stack.enter_context(mock.patch(f"gammafs.daemon.{name}", value))
            yield

    def describe(self, text):
        (self.folder / "board.toml").write_text(text)
        self.specs = config.load(self.folder / "board.toml")
        self.sim.wire(self.specs)
        for bus in self.sim.buses.values():
            bus.wait_for_controller = self.tick
        wire = self.sim.buses["wire"]

        def transact(address, written, read_length=0):
            chip = wire.chips[address]
            before = list(chip.eeprom.codes)
            self.recalls += written == b"\x00\x06"
            answer = type(wire).transact(wire, address, written, read_length)
            if list(chip.eeprom.codes) != before:
                for done in range(15):
                    self.tick(programming=(chip.label, [*chip.eeprom.codes[:done], *before[done:]]))
            return answer

        wire.transact = transact

    def tick(self, programming=None):
        """Count down. `programming` has a label, and what a power cut now leaves in its EEPROM."""
        if self.countdown is None:
            return
        self.countdown -= 1
        if self.countdown < 0:
            self.countdown = None
            chips = self.sim.chips
            self.frozen = {
                "files": files_in(self.partition),
                "synced": dict(self.synced),
                "live": files_in(self.live),
                "registers": {label: chip.codes for label, chip in chips.items()},
                "eeproms": {label: list(chips[label].eeprom.codes) for label in "ef"},
                "programming": programming,
            }

    def thaw(self, is_power_cut):
        """Take the world back to the moment that was frozen. The daemon has stopped."""
        frozen, self.frozen = self.frozen, None
        if self.disk != "late":
            fill(self.partition, frozen["files"])
        fill(self.live, frozen["live"])
        self.synced = frozen["synced"]
        if is_power_cut and frozen["programming"]:
            frozen["eeproms"].update([frozen["programming"]])
        for label, codes in frozen["eeproms"].items():
            self.sim.chips[label].eeprom.codes[:] = codes
        for label, codes in frozen["registers"].items():
            for channel, code in enumerate(codes):
                self.sim.chips[label].latch(channel, code)

    def put_files(self, files):
        """Replace what is on the partition, as a user does who then runs `sync`."""
        fill(self.partition, files)
        self.synced = dict(files)

    def set_disk(self, disk):
        away = self.folder / "away"
        if self.disk == "late":
            away.rename(self.partition)
        if disk == "late":
            self.partition.rename(away)
        self.disk = disk

    def reboot(self, is_cold):
        """The daemon has stopped. A power cut may lose whatever a folder has not synced."""
        self.boot = self.chance.randbytes(16)
        fill(self.live, {})
        if self.disk != "late":
            files = {} if self.is_in_ram else files_in(self.partition)
            for name in files:
                if is_cold and self.chance.random() < 0.5:
                    files[name] = self.synced.get(name, {})
            self.put_files(files)
        if is_cold:
            for chip in self.sim.chips.values():
                chip.power_cycle()

    async def start(self):
        self.state = StoredCodes(self.folder / "state", self.boot.hex())
        self._stopping, self._stopped = trio.Event(), trio.Event()
        await self.nursery.start(self._serve)

    async def _serve(self, task_status):
        async with trio.open_nursery() as buses, trio.open_nursery() as background:
            host = Host(self.sim, LiveState(self.live, self.boot), self.state)
            self.supervisor = Supervisor(host, buses)
            await self.reload()
            await self.supervisor.layout.claims.start(background)
            task_status.started()
            await self._stopping.wait()
            background.cancel_scope.cancel()
            self.supervisor.stop()
        await self.state.lane.close(lambda: None)
        self._stopped.set()

    async def stop(self):
        self._stopping.set()
        await self._stopped.wait()

    async def reload(self):
        self.supervisor.apply(Survey([Placement(spec, spec.name) for spec in self.specs]))
        await self.mounted()

    async def mounted(self):
        self.supervisor.folder_changed()
        await self.supervisor.wait_until_tried(PATIENT_S)

    def file(self, path):
        """A file of the tree. In `LABEL/NAME`, the label stands for the chip's folder."""
        node, (label, _, name) = self.supervisor.layout.root, path.rpartition("/")
        if label:
            link = node.child("by-label").child(label)
            assert isinstance(link, Link), self.supervisor.status_lines()
            node = node.child("devices").child(link.target.rpartition("/")[2])
        return node.child(name)

    async def read(self, path):
        return (await self.file(path).fresh()).decode().removesuffix("\n")

    async def write(self, path, text, opening):
        if pending := self.file(path).store_for(opening)(text.encode()):
            await pending
