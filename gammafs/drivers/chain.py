"""A daisy chain of SPI parts on one chip select. A lone chip is a chain of one.

Every frame carries one word for every chip, the farthest chip's first. No word is documented as
doing nothing, so a chip with nothing new to hear is told one of its own codes again.
"""

import contextlib
import errno
import itertools
import struct
from collections.abc import Callable, Mapping, Sequence

import trio

from gammafs.board.model import BusSpec
from gammafs.bus.ports import SpiPort
from gammafs.drivers import loopback
from gammafs.drivers.bus import BusDriver, Counters, Host
from gammafs.drivers.spi_chip import Settings, SpiChip
from gammafs.errors import Fault

# No datasheet gives either time. These cover a load switch's soft start and an RC on RESET.
SUPPLY_SETTLE_S = 0.010
RESET_PULSE_S = 0.001


class Chain(BusDriver):
    port: SpiPort

    def __init__(
        self, host: Host, spec: BusSpec, node: str, counters: Counters, wake: Callable[[], None]
    ) -> None:
        super().__init__(host, spec, node, counters, wake)
        self.port = host.backend.spi(spec, node)
        self.members: list[SpiChip] = []  # nearest to the host first
        # What the members were attached as. `spec` moves ahead of it during a reload.
        self._wired = spec
        self._measured = False
        # Why the chips may differ from what their SpiChip holds.
        self._doubt: str | None = None
        # EL5625s whose register 19 a failed change may have written.
        self._control_touched: set[SpiChip] = set()

    @property
    def chips(self) -> Mapping[str, SpiChip]:
        return {chip.spec.label: chip for chip in self.members}

    def trouble(self, label: str) -> str | None:
        return self._doubt

    async def write(self, changes: Mapping[SpiChip, Sequence[int]], first: int = 0) -> None:
        """Set a run of channels on one chip or several, in as few frames as the longest run."""
        async with self.lane.turn:
            records = {}
            for chip, codes in changes.items():
                chip.check_present()
                words = [*chip.settings, *chip.codes]
                start = len(chip.settings) + first
                words[start : start + len(codes)] = codes
                records[chip] = words
            if self._doubt:
                await self._repair()
            try:
                # Clocking an unpowered chip would feed it through its inputs. Waking sends all.
                if not self.members[0].settings.supply_off:
                    await self._send(
                        [
                            chip.words(first, changes[chip], chip.settings)
                            if chip in changes
                            else chip.words(0, chip.codes[:1], chip.settings)
                            for chip in self.members
                        ]
                    )
                self._record(records)
            except Fault as fault:
                await self._undo(fault)
                raise
            for chip, codes in changes.items():
                chip.accept_codes(first, codes)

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
                wanted = {c: s._replace(supply_off=int(supply_off)) for c, s in wanted.items()}
            if fields.keys() & {"external", "trim"}:
                self._control_touched.add(chip)
            try:
                if reset:
                    await self.drive(chip.spec.pins["reset"], True)
                    await trio.sleep(RESET_PULSE_S)
                    await self.drive(chip.spec.pins["reset"], False)
                    await trio.sleep(RESET_PULSE_S)
                await self._establish(wanted)
                self._record({c: [*s, *c.codes] for c, s in wanted.items()})
            except Fault as fault:
                await self._undo(fault)
                raise
            for member, settings in wanted.items():
                member.accept_settings(settings)

    def _settings(self) -> dict[SpiChip, Settings]:
        return {chip: chip.settings for chip in self.members}

    def _record(self, records: Mapping[SpiChip, Sequence[int]]) -> None:
        if len(records) > 1:
            self.host.live.save_together({chip.record: words for chip, words in records.items()})
        else:
            for chip, words in records.items():
                chip.record.save(words)

    async def _establish(self, wanted: Mapping[SpiChip, Settings]) -> None:
        """Bring every pin and register of the chain to a known state, whatever it was."""
        waking = []
        for chip, settings in wanted.items():
            pins = chip.spec.pins
            await self.drive(pins.get("rd_wrbar"), False)
            await self.drive(pins.get("reset"), False)
            await self.drive(pins.get("osc_select"), chip.is_external(settings))
            if "shdn" in pins and self.level(pins["shdn"]) and not settings.shutdown:
                waking.append(pins["shdn"])
            else:
                await self.drive(pins.get("shdn"), bool(settings.shutdown))
        supply = self._wired.supply
        powered = not any(settings.supply_off for settings in wanted.values())
        if supply and self.level(supply) != powered:
            await self.drive(supply, powered)
            if powered:
                await trio.sleep(SUPPLY_SETTLE_S)
        words = [chip.all_words(s, chip in self._control_touched) for chip, s in wanted.items()]
        if powered:
            if self._wired.loopback and not self._measured:
                await self._measure(_frames([own[:1] for own in words]))
            await self._send(words)
        # Whether a chip keeps or takes codes during SHDN is undocumented: send before and after.
        for shdn in waking:
            await self.drive(shdn, False)
        if powered and waking:
            await self._send(words)
        self._doubt = None
        self._control_touched.clear()

    async def _send(self, words: Sequence[Sequence[int]]) -> None:
        data, size, spec = _frames(words), 2 * len(words), self._wired
        if not spec.loopback:
            await self.transfer(self.port.transfer, data, size, spec.speed_hz, False)
            return
        sent, window = loopback.with_echo(data, size)
        received = await self.transfer(self.port.transfer, sent, window, spec.speed_hz, True)
        if not loopback.echoed(sent, received, size):
            self.counters.errors += 1
            self._measured = False
            raise Fault(errno.EIO, f"{self.node}: a frame's echo on SDO was wrong")

    async def _measure(self, frame: bytes) -> None:
        sent = loopback.probe(frame)
        received = await self.transfer(
            self.port.transfer, sent, len(sent), self._wired.speed_hz, True
        )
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
        """A frame cut short latches shifted words, so no chip on the chain can be trusted."""
        self._doubt = str(fault)
        try:
            await self._repair()
        except Fault:
            self.wake()

    async def _repair(self) -> None:
        self.lane.check()
        self.counters.retries += 1
        await self._program()
        for chip in self.members:
            chip.count_repair()

    async def _program(self) -> None:
        await self._establish(self._settings())
        for chip in self.members:
            chip.record.save([*chip.settings, *chip.codes])

    async def _tend(self, refresh: bool) -> None:
        if not (self.members and (self._doubt or refresh)):
            return
        with contextlib.suppress(Fault):
            async with self.lane.turn:
                try:
                    await (self._repair() if self._doubt else self._establish(self._settings()))
                except Fault as fault:
                    self._doubt = str(fault)

    async def _attach(self) -> None:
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
                self.members.append(SpiChip(chip_spec, self))
                await self.members[-1].load()
        self.members = [self.chips[chip_spec.label] for chip_spec in spec.chips]
        supply_off = max(chip.settings.supply_off for chip in self.members)
        for chip in self.members:
            chip.accept_settings(chip.settings._replace(supply_off=supply_off))
        await self._program()

    def _drop(self, chips: Sequence[SpiChip]) -> None:
        for chip in chips:
            chip.removed = True
            chip.record.close()
        self.members = [chip for chip in self.members if chip not in chips]

    async def _detach(self) -> None:
        with contextlib.suppress(Fault):
            async with self.lane.turn:
                pass
        self._drop(self.members)


def _frames(words: Sequence[Sequence[int]]) -> bytes:
    """Each chip's words, nearest chip first, as frames. A chip that runs out repeats its last."""
    if len(words) == 1:
        flat = words[0]
    else:
        count = max(map(len, words))
        columns = [[*own, *[own[-1]] * (count - len(own))] for own in reversed(words)]
        flat = list(itertools.chain.from_iterable(zip(*columns, strict=True)))
    return struct.pack(f">{len(flat)}H", *flat)
