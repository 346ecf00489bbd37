"""A daisy chain of SPI parts on one chip select. A lone chip is a chain of one.

Every frame carries one word for every chip, the farthest chip's first. No word is documented as
doing nothing, so a chip with nothing new to hear is told one of its own codes again.
"""

import contextlib
import errno
import itertools
import struct
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from gammafs.board.model import BusSpec
from gammafs.daemon.bus.ports import SpiPort
from gammafs.daemon.drivers import loopback, pins
from gammafs.daemon.drivers.bus import BusDriver, Counters, Host, TableWriter
from gammafs.daemon.drivers.chip import ChipDriver, spliced
from gammafs.daemon.drivers.spi_chip import SpiChip, SpiSettings, record_sizes
from gammafs.errors import Fault


class Chain(BusDriver):
    """The driver of one SPI chip select, and of the chips on it."""

    port: SpiPort

    def __init__(
        self, host: Host, spec: BusSpec, node: str, counters: Counters, wake: Callable[[], None]
    ) -> None:
        self.port = host.backend.spi(spec, node)
        super().__init__(host, spec, node, counters, wake)
        self.members: list[SpiChip] = []  # nearest to the host first
        # What the members were attached as. `spec` moves ahead of it during a reload.
        self._wired = spec
        # A frame that changes nothing: each chip's OUTA as it is.
        self._idle_frame = b""
        # Loopback has confirmed the chain's length.
        self._measured = False
        self._speed_hz = spec.speed_hz
        # Why the chips may differ from what their SpiChip holds.
        self._doubt: str | None = None
        # EL5625s whose register 19 a failed change may have written.
        self._control_touched: set[SpiChip] = set()

    @property
    def chips(self) -> Mapping[str, SpiChip]:
        return {chip.spec.label: chip for chip in self.members}

    @property
    def table_writer(self) -> TableWriter:
        return self.write_tables

    def trouble(self, label: str) -> str | None:
        return self._doubt

    async def write(self, chip: SpiChip, first: int, codes: Sequence[int]) -> None:
        """Set a run of one chip's channels, a frame for each."""
        async with self.lane.turn:
            chip.check_present()
            frames = self._frames_to(chip, chip.words(first, codes, chip.settings))
            after = spliced(chip.codes, first, codes)
            await self._send(frames, partial(chip.record.save, (*chip.settings, *after)))
            chip.accept_codes(first, codes)
            if first == 0:
                self._update_idle_frame()

    async def set_bias(self, chip: SpiChip, channel: int, bias: int) -> None:
        """Send one channel its code with a new bias."""
        async with self.lane.turn:
            chip.check_present()
            biases = chip.biases.changed(channel, bias)
            words = chip.words(channel, [chip.codes[channel]], chip.settings, biases)
            record = partial(chip.record.save, (*chip.settings, *chip.codes), chip.addendum(biases))
            await self._send(self._frames_to(chip, words), record)
            chip.accept_biases(biases)
            self._update_idle_frame()

    def _frames_to(self, chip: SpiChip, words: Sequence[int]) -> bytes:
        """A frame for each of one chip's words, which changes nothing in the other chips."""
        at, idle = chip.frame_offset, self._idle_frame
        farther, nearer, frames = idle[:at], idle[at + 2 :], b""
        for word in words:
            frames += farther + word.to_bytes(2) + nearer
        return frames

    async def write_tables(self, tables: Mapping[ChipDriver, Sequence[int]]) -> None:
        """Set each chip's channels from the first on, in as many frames as the longest run."""
        async with self.lane.turn:
            if list(tables) != self.members:
                raise Fault(errno.ENODEV, "the chain was removed or described anew")
            pairs = [(chip, tables[chip]) for chip in self.members]
            frames = _frames([chip.words(0, table, chip.settings) for chip, table in pairs])
            records = {
                chip.record: [*chip.settings, *table, *chip.codes[len(table) :]]
                for chip, table in pairs
            }
            await self._send(frames, partial(self.host.live.save_together, records))
            for chip, table in pairs:
                chip.accept_codes(0, table)
            self._update_idle_frame()

    async def change(
        self,
        chip: SpiChip,
        fields: Mapping[str, int],
        supply_off: bool | None = None,
        reset: bool = False,
    ) -> None:
        """Change one chip's settings or the chain's supply, and program the chain in full."""
        async with self.lane.turn:
            chip.check_present()
            self.lane.check()
            wanted = self._settings()
            wanted[chip] = wanted[chip]._replace(**fields)
            if supply_off is not None:
                wanted = {
                    member: settings._replace(supply_off=int(supply_off))
                    for member, settings in wanted.items()
                }
            if fields.keys() & {"external", "trim"}:
                self._control_touched.add(chip)
            # Whoever asks for the chain to be programmed may have cycled its lines' power too.
            is_resync = not fields and supply_off is None and not reset
            if is_resync:
                self.forget_levels()
            try:
                if reset:
                    await pins.assert_reset(self, chip.spec)
                await self._establish(wanted)
                await self._record(wanted)
            except Fault as fault:
                await self._undo(fault)
                raise
            for member, settings in wanted.items():
                member.accept_settings(settings)
                if is_resync:  # It is the user's word that the rails are up.
                    member.set_waking(False)
            self._update_idle_frame()

    async def refresh(self, chip: SpiChip | None = None) -> None:
        """Send the chain its words again. Unlike a resync, this takes its lines to be as driven."""
        async with self.lane.turn:
            if chip:
                chip.check_present()
            try:
                await (self._repair() if self._doubt else self._establish(self._settings()))
            except Fault as fault:
                self._doubt = str(fault)
                if chip:
                    self.wake()
                raise

    async def resync(self) -> dict[str, Fault]:
        try:
            if self.members:
                await self.members[0].resync()  # Any chip's resync programs the whole chain.
        except Fault as fault:
            return dict.fromkeys(self.chips, fault)
        return {}

    async def follow_folder(self) -> None:
        await super().follow_folder()
        with contextlib.suppress(Fault):
            async with self.lane.turn:
                if [chip for chip in self.members if chip.take_stored_codes()]:
                    self._update_idle_frame()
                    # Until they are sent, the chips count as failing, and so are tended.
                    self._doubt = "its stored codes have not been sent yet"
                    await self._program()

    def _settings(self) -> dict[SpiChip, SpiSettings]:
        return {chip: chip.settings for chip in self.members}

    def _update_idle_frame(self) -> None:
        self._idle_frame = _frames(
            [chip.words(0, chip.codes[:1], chip.settings) for chip in self.members]
        )

    async def _establish(self, wanted: Mapping[SpiChip, SpiSettings]) -> None:
        """Bring every pin and register of the chain to a known state, whatever it was."""
        supply = self._wired.supply
        if supply and any(settings.supply_off for settings in wanted.values()):
            await pins.power_off(self, supply, [chip.spec for chip in wanted])
        else:
            pin_states = [
                (chip.spec, chip.is_external(settings), bool(settings.shutdown))
                for chip, settings in wanted.items()
            ]
            waking = await pins.power_on(self, self._wired, pin_states)
            words = [
                chip.all_words(settings, chip in self._control_touched)
                for chip, settings in wanted.items()
            ]
            if self._wired.loopback and not self._measured:
                await self._measure(_frames([chip_words[:1] for chip_words in words]))
            await self.transfer(self._clock_out, _frames(words))
            # Whether a chip takes codes during SHDN is undocumented, so they go before and after.
            for shdn in waking:
                await self.drive(shdn, False)
            if waking:
                await self.transfer(self._clock_out, _frames(words))
        self._doubt = None
        self._control_touched.clear()

    async def _send(self, frames: bytes, record: Callable[[], None]) -> None:
        """Send the frames unless the supply is off, and then call `record`. A failure is undone.

        A chain that is in doubt is repaired first.
        """
        if self._doubt:
            await self._repair()
        try:
            # Clocking an unpowered chip would feed it through its inputs. Waking sends every code.
            if self.members[0].settings.supply_off:
                await self.lane.call(record)
            else:
                await self.transfer(self._clock_out, frames, record)
        except Fault as fault:
            await self._undo(fault)
            raise

    def _clock_out(self, frames: bytes, record: Callable[[], None] | None = None) -> None:
        """Send frames, on the lane's thread. Calling `record` here too saves a hand-off."""
        size = len(self._idle_frame)
        if self._wired.loopback:
            sent, window = loopback.with_echo(frames, size)
            received = self.port.transfer(sent, window, self._speed_hz, True)
            if not loopback.echoed(sent, received, size):
                self._measured = False
                raise Fault(errno.EIO, f"{self.node}: a frame's echo on SDO was wrong")
        else:
            self.port.transfer(frames, size, self._speed_hz, False)
        # If the lane has given up on this call, the writer was told that it failed.
        if record and not self.lane.stuck:
            record()

    async def _measure(self, frame: bytes) -> None:
        """Count the chips through the loopback, and raise unless they are as described."""
        sent = loopback.probe(frame)
        received = await self.transfer(self.port.transfer, sent, len(sent), self._speed_hz, True)
        length, described = loopback.chain_length(sent, received), len(frame) // 2
        if length is None:
            raise Fault(errno.EIO, f"{self.node}: loopback found no echo on MISO")
        if length != described:
            raise Fault(
                errno.EIO,
                f"{self.node}: loopback measured {length} chips, but {described} are described",
            )
        self._measured = True

    async def _undo(self, fault: Fault) -> None:
        """Program the whole chain again after a fault, or ask to be tended if that fails too.

        A frame cut short latches shifted words, so no chip on the chain can be trusted.
        """
        self._doubt = str(fault)
        try:
            await self._repair()
        except Fault:
            self.wake()

    async def _repair(self) -> None:
        self.lane.check()
        self.counters.retries += 1
        await self._establish(self._settings())
        # No wait comes between, so whoever finds the chips sound again finds the repair counted.
        for chip in self.members:
            chip.count_repair()
        await self._record(self._settings())

    async def _program(self) -> None:
        await self._establish(self._settings())
        await self._record(self._settings())

    async def _record(self, wanted: Mapping[SpiChip, SpiSettings]) -> None:
        records = {chip.record: [*settings, *chip.codes] for chip, settings in wanted.items()}
        await self.lane.call(self.host.live.save_together, records)

    async def _tend(self, refresh: bool, slept: bool) -> None:
        if not (self.members and (self._doubt or refresh or slept)):
            return
        with contextlib.suppress(Fault):
            await self.refresh()

    async def _attach(self) -> None:
        self._speed_hz = self.spec.speed_within(self.port.max_hz)
        if self.members and self.spec == self._wired:
            return
        try:
            async with self.lane.turn:
                try:
                    await self._rewire()
                except Fault:
                    self._drop(self.members)
                    raise
            self.waiting = {}
        except Fault as fault:
            self.waiting = {chip.label: str(fault) for chip in self.spec.chips}

    async def _rewire(self) -> None:
        """Make `members` match `spec`, keeping unchanged chips, and program the chain."""
        spec, was = self.spec, self._wired
        self._drop(
            [
                chip
                for chip in self.members
                if chip.spec not in spec.chips or bool(spec.supply) != bool(was.supply)
            ]
        )
        self._wired, self._measured = spec, False
        await self.release_unused_lines()
        kept = self.chips
        for chip_spec in spec.chips:
            if chip_spec.label not in kept:
                label, part = chip_spec.label, chip_spec.part.name
                record = await self.lane.call(
                    self.host.live.open, label, part, *record_sizes(chip_spec)
                )
                chip = SpiChip(chip_spec, self, record, self.host.stored, bool(spec.supply))
                self.members.append(chip)
                await chip.load(*await self.lane.call(record.load))
        self.members = [self.chips[chip_spec.label] for chip_spec in spec.chips]
        supply_off = max(chip.settings.supply_off for chip in self.members)
        for position, chip in enumerate(reversed(self.members)):
            chip.frame_offset = 2 * position
            chip.accept_settings(chip.settings._replace(supply_off=supply_off))
        self._update_idle_frame()
        await self._program()

    def _drop(self, chips: Sequence[SpiChip]) -> None:
        for chip in chips:
            chip.removed = True
            chip.record.close()
        self.members = [chip for chip in self.members if chip not in chips]

    async def _detach(self) -> None:
        await self.lane.turn.drain()
        self._drop(self.members)


def _frames(words: Sequence[Sequence[int]]) -> bytes:
    """Each chip's words, nearest chip first, as frames. A chip that runs out repeats its last."""
    count = max(map(len, words))
    columns = [[*run, *[run[-1]] * (count - len(run))] for run in reversed(words)]
    flat = list(itertools.chain.from_iterable(zip(*columns, strict=True)))
    return struct.pack(f">{len(flat)}H", *flat)
