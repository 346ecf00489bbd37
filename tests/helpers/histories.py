"""Random histories of a unit's life, checked after every step against the simulator's own truth.

The rules are those of docs/field.md. A history never takes a step that the page lists under "What
no software can tell apart", or else it expects no more than that list allows.
"""

import argparse
import collections
import contextlib
import json
import logging
import os
import random
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import trio
import trio.testing

from gammafs.errors import Fault
from tests.helpers.support import i2c, spi
from tests.helpers.true_health import FACTORY, TrueHealth
from tests.helpers.unit_rig import Opening, Rig, files_in

SPI_PARTS, EEPROMS, LABELS = "ab", "ef", "abef"
MID_SCALE = (512,) * 10
PRESETS = ("day", "night")
STRANGER = Opening(os.getppid())


def board(vcom_limits):
    """One code is 10 mV."""
    limits = (
        f"refin = 10.24\nlimits = {{ VCOM = [{vcom_limits[0] / 100}, {vcom_limits[1] / 100}] }}"
    )
    return (
        spi(("el5225", "a"), name="one")
        + spi(("el5225", "b"), name="two")
        + i2c(("e", limits), ("f", f"address = 0x75\n{limits}"))
    )


@dataclass(eq=False)
class Panel:
    """One panel with its ISL76534, or an SPI part's only one."""

    serial: str
    eeprom: tuple = FACTORY
    # Every table that a store has tried to put on it, or that it came with.
    whole: set = field(default_factory=set)
    # Every preset that was tried for it, as name and codes.
    tried: set = field(default_factory=set)
    # The presets and the serial number that the host must still have for it.
    owed: dict = field(default_factory=dict)
    is_named: bool = False

    def excuse(self):
        self.owed, self.is_named = {}, False


@dataclass
class Run:
    """A program that guards codes."""

    opening: Opening
    # By label, the panel that the run found and the codes that must go back.
    panels: dict
    codes: dict
    # The chips whose codes need not go back, since nothing can prove that they are the same.
    excused: set = field(default_factory=set)
    has_lost_file: bool = False


class History:
    def __init__(self, rig, counts):
        self.rig, self.chance, self.counts, self.log = rig, rig.chance, counts, []
        self.limits = 300, 700
        self.panels = {label: Panel(f"{label}0") for label in LABELS}
        self.shelf, self.made, self.run = [], 0, None
        # The tables that a power cycle may bring to each SPI part, for all that was said so far.
        self.lasting = {label: {None} for label in SPI_PARTS}
        # The ISL76534s that were stored in this boot while the folder could not note that.
        self.unnoted = set()
        # The panels whose unfinished store no file tells of.
        self.untold = set()
        # The bias of each chip's first channel, and that register's code if it has lost the bias.
        self.biases, self.unbiased = dict.fromkeys(LABELS, 0), {}
        # The chips that a factory is working on, while it is.
        self.pair = None
        self.health = TrueHealth(self)

    def registers(self, label):
        return tuple(self.rig.sim.chips[label].codes)

    def codes(self, label):
        """The registers without the bias. No code with a bias equals one without."""
        first, *others = self.registers(label)
        return first - (0 if self.unbiased.get(label) == first else self.biases[label]), *others

    def eeprom(self, label):
        return tuple(self.rig.sim.chips[label].eeprom.codes)

    def some(self):
        return self.pair or self.chance.sample(LABELS, self.chance.choice([1, 1, 2, 2, 4]))

    def asker(self):
        return self.run.opening if self.run and self.chance.random() < 0.7 else STRANGER

    async def attempt(self, path, text, opening=STRANGER):
        self.log.append(f"    {path} < {text!r}{'' if opening is STRANGER else ' by the run'}")
        try:
            await self.rig.write(path, text, opening if path == "claims" else Opening(opening.pid))
        except Fault as fault:
            self.log.append(f"    refused: {fault}")
            return False
        return True

    def table(self, label):
        """Few tables exist, so that siblings often share their gamma."""
        top = self.chance.choice([900, 920, 940])
        return [top - 40 * n for n in range(14 if label in EEPROMS else 10)]

    def saved(self, label):
        """The label's files as JSON, by their names, also while the partition is late."""
        rig = self.rig
        files = files_in(rig.folder / "away" if rig.disk == "late" else rig.partition)
        named = {"": files["."].get(f"{label}.json")} | files.get(f"{label}.presets", {})
        found = {}
        for name, data in named.items():
            with contextlib.suppress(TypeError, ValueError):
                found[name] = json.loads(data)
        return found

    def looks_known(self, label, codes):
        """Whether the host's files have these codes, or each of them in an unfinished store."""
        files = self.saved(label)
        stored = (
            [files[""]["codes"], *files[""].get("notes", {}).get("begun", [])]
            if "" in files
            else []
        )
        is_mix = all(any(table[n] == code for table in stored) for n, code in enumerate(codes))
        return is_mix or any(tuple(file["codes"]) == codes for file in files.values())

    def lost_power(self, label):
        if label in EEPROMS and self.eeprom(label) == FACTORY:
            self.panels[label].excuse()

    async def write(self):
        label = self.chance.choice(LABELS)
        if self.chance.random() < 0.5:
            await self.attempt(f"{label}/gamma_table", " ".join(map(str, self.table(label))))
        if self.chance.random() < 0.7:
            channel = len(self.codes(label)) - 1
            await self.attempt(
                f"{label}/out_voltage{channel}_raw", str(self.chance.randint(450, 550))
            )

    async def bias(self):
        label, bias = self.chance.choice(LABELS), self.chance.choice([0, 1, 1, 3, 7])
        before = self.codes(label)
        assert await self.attempt(f"{label}/out_voltage0_calibbias", str(bias))
        self.biases[label] = bias
        self.unbiased.pop(label, None)
        assert self.codes(label) == before

    async def lock(self):
        """A locked chip keeps its files and its EEPROM, also after a reboot."""
        label, rig = self.chance.choice(LABELS), self.rig
        if rig.disk != "sound" or rig.is_in_ram:
            return
        assert await self.attempt(f"{label}/eeprom_lock", "1")
        if self.chance.random() < 0.3:
            await self.reboot()
        before = await self.boots_with(label), self.saved(label)
        for preset in (None, "day"):
            assert not await self.attempt(*self.request(sorted({label, *self.some()}), preset)[:2])
        assert (await self.boots_with(label), self.saved(label)) == before
        assert await self.attempt(f"{label}/eeprom_lock", "0")

    async def identify(self):
        label = self.chance.choice(EEPROMS)
        before = self.registers(label)
        assert await self.attempt(f"{label}/eeprom_identify", "1")
        assert self.registers(label) == before
        assert "unknown" not in await self.rig.read(f"{label}/health")

    async def resync(self):
        await self.attempt("resync", "1")

    async def wait(self):
        await trio.sleep(2)

    async def upset(self):
        label = self.chance.choice(EEPROMS)
        for channel in self.chance.sample(range(15), self.chance.randint(1, 3)):
            self.rig.sim.chips[label].latch(channel, self.chance.randint(1, 299))
            if channel == 0:
                self.unbiased[label] = self.registers(label)[0]
        if self.run:
            self.run.excused.add(label)

    async def brown_out(self):
        label = self.chance.choice(EEPROMS)
        was_sure = await self.rig.read(f"{label}/eeprom_state") in ("stored", "changed")
        self.rig.sim.chips[label].power_cycle()
        self.unbiased[label] = self.registers(label)[0]
        self.lost_power(label)
        if self.run and not was_sure:
            self.run.excused.add(label)
            # Or a store by the run would guard the codes that the daemon last saw here.
            await self.rig.read(f"{label}/gamma_table")
        if was_sure:
            assert "doubt: " not in await self.rig.read(f"{label}/notices")

    async def swap(self):
        label = self.chance.choice(EEPROMS)
        old, self.made = self.panels[label], self.made + 1
        old.eeprom = self.eeprom(label)
        serial, sibling = f"{label}{self.made}", (*old.eeprom[:14], 560 + self.made)
        shelved = [panel for panel in self.shelf if panel.serial[0] == label]
        new = self.chance.choice([Panel(serial), Panel(serial, sibling, {sibling}), *shelved[-1:]])
        guarded = (self.run and self.run.panels.get(label)) or old
        had = {old.eeprom, *old.whole, guarded.eeprom}
        is_alike = new.eeprom in had or self.looks_known(label, new.eeprom)
        if (
            is_alike
            or new.eeprom in (self.codes(label), self.registers(label))
            or not self.saved(label).get("", True)
        ):
            return
        self.log.append(f"    {label} gets {new.serial}: {new.eeprom}")
        self.shelf = [panel for panel in (*self.shelf, old) if panel is not new]
        self.panels[label] = new
        if new.eeprom != FACTORY and new.eeprom not in new.whole:
            self.untold.add(new)
        for panel in (old, new):
            if panel.eeprom == FACTORY or label in self.unnoted:
                panel.excuse()
        chip = self.rig.sim.chips[label]
        chip.eeprom.codes[:] = new.eeprom
        chip.power_cycle()
        self.unbiased[label] = new.eeprom[0]
        if self.run:
            self.run.excused.add(label)
        await trio.sleep(1.01)

    async def restart(self):
        await self.rig.stop()
        await self.start()

    async def start(self):
        await self.rig.start()
        if self.run:
            self.run.has_lost_file = True

    async def reboot(self):
        await self.rig.stop()
        await self.boot(is_cold=self.chance.random() < 0.5)

    async def boot(self, is_cold):
        rig = self.rig
        for label in EEPROMS:
            held, panel = self.registers(label), self.panels[label]
            is_own_preset = held in panel.owed.values() and self.saved(label).get("", {}).get(
                "codes"
            ) != list(held)
            is_own_preset &= held != FACTORY  # Even as a preset, those look like a blank chip.
            is_telling = held == FACTORY or self.looks_known(label, held)
            is_cold |= bool(is_telling and held != self.eeprom(label) and not is_own_preset)
            if label in self.unnoted or rig.is_in_ram:
                panel.excuse()
                self.untold.add(panel)
        self.log.append(f"    {'cold' if is_cold else 'warm'}")
        for label in () if is_cold else EEPROMS:
            if self.registers(label) != FACTORY:
                self.lost_power(label)  # Nothing shows any longer that a blank chip is the same.
        self.end_process()
        self.unnoted = set()
        baked = [label for label in EEPROMS if self.codes(label) != self.registers(label)]
        self.biases = dict.fromkeys(LABELS, 0)
        rig.reboot(is_cold)
        await rig.start()
        for label in () if is_cold else baked:  # The guide has a product do this at each boot.
            assert await rig.read(f"{label}/health") != "ok"
            assert await self.attempt(f"{label}/eeprom_recall", "1")
        if rig.is_in_ram:
            for panel in (*self.panels.values(), *self.shelf):
                panel.excuse()
        for label in SPI_PARTS:
            if rig.disk != "late":
                found = self.codes(label)
                self.lasting[label] = {t for t in self.lasting[label] if found == (t or MID_SCALE)}
                assert self.lasting[label], f"{label} booted with {found}"

    async def change_disk(self):
        disk = self.chance.choice(["sound"] * 5 + ["full", "read-only", "unsynced", "late"])
        if disk == "late" and self.rig.is_in_ram:
            return
        if disk == "late":
            await self.rig.stop()
            if self.rig.disk != "late":
                self.rig.put_files(files_in(self.rig.partition))
            self.rig.set_disk(disk)
            await self.boot(is_cold=True)
            return
        self.log.append(f"    {disk}")
        was_late = self.rig.disk == "late"
        self.rig.set_disk(disk)
        before = {
            label: (self.codes(label), await self.rig.read(f"{label}/writes"))
            for label in SPI_PARTS
        }
        await self.rig.mounted()
        for label, (codes, writes) in before.items():
            if self.codes(label) != codes:
                # The first channel's count includes its biases, which are no codes of a user's.
                assert (codes, set(writes.split()[1:])) == (MID_SCALE, {"0"})
                assert self.codes(label) in self.lasting[label]
                if self.run:
                    self.run.excused.add(label)
        self.counts["late mounts"] += was_late

    async def empty_folder(self):
        """The folder is emptied under the daemon, and then its backup is put back."""
        if self.rig.disk != "sound" or self.rig.is_in_ram or self.run:
            return
        files = files_in(self.rig.partition)
        self.rig.put_files({".": {}})
        for label in SPI_PARTS:
            assert await self.rig.read(f"{label}/eeprom_state") == "blank"
        self.rig.put_files(files)
        await self.rig.reload()

    async def change_limits(self):
        self.limits = self.chance.choice([(300, 700), (480, 700), (300, 520)])
        self.log.append(f"    {self.limits}")
        self.rig.describe(board(self.limits))
        await self.rig.reload()

    async def troubled(self, path, text, opening):
        """A write, in which the daemon may be killed or the power cut. Returns how it ended."""
        rig = self.rig
        end = None if self.pair else self.chance.choice([None, None, None, "kill", "cut", "cut"])
        rig.countdown = self.chance.randint(0, self.chance.choice([10, 50, 120])) if end else None
        succeeded = await self.attempt(path, text, opening)
        rig.countdown = None
        if not rig.frozen:
            return "done" if succeeded else "failed"
        self.log.append(f"    {end}")
        await rig.stop()
        rig.thaw(is_power_cut=end == "cut")
        return end

    async def come_back(self, end):
        self.counts[end] += 1
        if end == "cut":
            await self.boot(is_cold=True)
        elif end == "kill":
            await self.start()

    def request(self, labels, preset=None):
        """The file and the text of a store, which may name its panels."""
        is_named = self.chance.random() < 0.4
        names = {label: f"\nSERIAL={self.panels[label].serial}" * is_named for label in labels}
        if len(labels) > 1:
            lines = "".join(f"{label}:{names[label]}\n" for label in labels)
            return "store_together", f"{lines}store {preset or ''}", is_named
        (label,) = labels
        if preset:
            return f"{label}/preset_store", preset + names[label], is_named
        codes = " ".join(map(str, self.codes(label)))
        if is_named:
            return f"{label}/eeprom_store_if", codes + names[label], True
        return f"{label}/eeprom_store", "1", False

    def others_may_lose(self, labels):
        for panel in self.shelf:
            if panel.serial[0] in labels:
                panel.excuse()

    async def boots_with(self, label):
        """The codes that a power cycle would bring, or None."""
        if label in EEPROMS:
            return self.eeprom(label)
        await self.rig.read(f"{label}/eeprom_state")
        file = self.saved(label).get("")
        return file and tuple(file["codes"])

    async def store(self):
        rig, labels, opening = self.rig, self.some(), self.asker()
        new = {label: self.codes(label) for label in labels}
        eeproms = [label for label in labels if label in EEPROMS]
        for label in eeproms:
            # Such a chip is, and will be, no different from the panel that had these codes.
            others = [panel for panel in self.shelf if panel.serial[0] == label]
            if any(
                new[label]
                in {
                    panel.eeprom,
                    *dict(panel.tried).values(),
                    *panel.whole,
                    *(c for _, c in panel.tried),
                }
                for panel in others
            ):
                return
        old = {label: await self.boots_with(label) for label in labels}
        is_sure = all(["doubt: " not in await rig.read(f"{label}/notices") for label in labels])
        path, text, is_named = self.request(labels)
        self.others_may_lose(labels)
        for label in labels:
            self.panels[label].whole.add(new[label])
            if label in SPI_PARTS and not rig.is_in_ram:
                self.lasting[label].add(new[label])
        is_noted = rig.disk == "sound"
        if not is_noted:
            self.unnoted.update(eeproms)
        wire, trouble = rig.sim.buses["wire"], self.chance.choice([None] * 6 + ["wp", "burst"])
        wire.fail_stores, wire.fail_after = trouble == "burst", self.chance.randint(0, 14)
        rig.sim.chips["f"].silicon.protected = trouble == "wp"
        recalls = rig.recalls
        end = await self.troubled(path, text, opening)
        wire.fail_stores = rig.sim.chips["f"].silicon.protected = False
        if is_sure and trouble != "burst":
            assert rig.recalls == recalls, "a store without doubt has blanked the outputs"
        if end != "done" and self.run:
            self.run.excused.update(LABELS if end == "kill" else eeproms)
        self.health.stored(labels, "", end, is_noted)
        await self.come_back(end)
        if end == "done":
            assert {label: self.codes(label) for label in labels} == new
            assert {label: await self.boots_with(label) for label in labels} == new
            for label in labels:
                self.panels[label].is_named |= is_named and is_noted
                self.untold.discard(self.panels[label])
                if label in SPI_PARTS and not rig.is_in_ram:
                    self.lasting[label] = {new[label]}
            if self.run and opening is self.run.opening and set(labels) & self.run.codes.keys():
                self.guard_present_codes(self.run.codes)
        elif len(labels) > 1 and (end != "cut" or (is_noted and not rig.is_in_ram)):
            now = {label: await self.boots_with(label) for label in labels}
            if now not in (old, new):
                self.counts["stores cut short"] += 1
                for label in labels:
                    assert await rig.read(f"{label}/eeprom_state") == "blank", (
                        label,
                        await rig.read("status"),
                    )

    def guard_present_codes(self, labels):
        for label in self.run.codes.keys() & labels:
            held = self.codes(label)
            self.run.codes[label] = {channel: held[channel] for channel in self.run.codes[label]}
            if self.run.panels[label] is not self.panels[label]:
                self.run.panels[label] = None

    async def give_modes(self):
        """A factory gives two chips both presets, and stores them together."""
        self.pair = self.chance.sample(LABELS, 2)
        for name in PRESETS:
            for label in self.pair:
                await self.attempt(f"{label}/gamma_table", " ".join(map(str, self.table(label))))
            await self.store_preset(name)
        await self.store()
        self.pair = None

    async def store_preset(self, name=None):
        labels, name = self.some(), name or self.chance.choice(PRESETS)
        new = {label: self.codes(label) for label in labels}

        def kept():
            files = {label: self.saved(label).get(f"{name}.json") for label in labels}
            return {label: file and tuple(file["codes"]) for label, file in files.items()}

        for label in labels:
            await self.rig.read(f"{label}/eeprom_state")
            self.panels[label].tried.add((name, new[label]))
        self.others_may_lose(labels)
        old = kept()
        end = await self.troubled(*self.request(labels, name)[:2], STRANGER)
        self.health.stored(labels, name, end, is_noted=True)
        await self.come_back(end)
        for label in labels:
            await self.rig.read(f"{label}/eeprom_state")
        if end == "done":
            assert {label: self.codes(label) for label in labels} == new
            assert kept() == new
        elif self.rig.disk == "sound" and kept() != new:
            for label, codes in kept().items():
                assert codes == old[label] or (
                    codes is None and name not in self.panels[label].owed
                )
        for label in labels:
            owed = self.panels[label].owed
            if end == "done":
                owed[name] = new[label]
            elif end != "failed" or self.rig.disk == "unsynced":
                owed.pop(name, None)

    async def switch(self):
        label, name, opening = self.chance.choice(LABELS), self.chance.choice(PRESETS), self.asker()
        panel, before = self.panels[label], self.codes(label)
        if await self.attempt(f"{label}/preset", name, opening):
            assert (name, self.codes(label)) in panel.tried, "another panel's preset was set"
            assert self.codes(label) == panel.owed.get(name, self.codes(label))
            self.counts["switches"] += 1
            if self.run and opening is STRANGER:
                self.guard_present_codes([label])
        else:
            assert self.codes(label) == before
            if name in panel.owed and self.rig.disk != "late":
                low, high = self.limits
                assert label in EEPROMS, "a preset of its own was refused"
                assert not low <= panel.owed[name][-1] <= high, "a preset of its own was refused"

    async def recall(self):
        label = self.chance.choice(LABELS)
        if not await self.attempt(f"{label}/eeprom_recall", "1"):
            return
        if self.run:
            self.guard_present_codes([label])
        notices, panel = await self.rig.read(f"{label}/notices"), self.panels[label]
        assert "doubt: " not in notices
        if panel.is_named and self.rig.disk != "late":
            assert f"SERIAL={panel.serial}" in await self.rig.read(f"{label}/eeprom_info")

    async def begin_or_end_run(self):
        await (self.end_run() if self.run else self.begin_run())

    async def begin_run(self):
        labels = self.some()
        opening = Opening(os.posix_spawnp("sleep", ["sleep", "600"], os.environ))
        self.run = run = Run(opening, {label: self.panels[label] for label in labels}, {})
        assert await self.attempt("claims", f"{' '.join(labels)}: run", opening)
        for label in labels:
            held = self.codes(label)
            channels = self.chance.choice([range(len(held)), [len(held) - 1]])
            run.codes[label] = {channel: held[channel] for channel in channels}
            assert await self.attempt(
                "claims", f"guard {label} {' '.join(map(str, channels))}", opening
            )
            trial = str(self.chance.randint(480, 520))
            await self.attempt(f"{label}/out_voltage{len(held) - 1}_raw", trial, opening)

    def end_process(self):
        run, self.run = self.run, None
        if run:
            os.kill(run.opening.pid, 9)
            os.waitpid(run.opening.pid, 0)

    async def end_run(self):
        run, rig = self.run, self.rig
        before = {label: self.codes(label) for label in LABELS}
        states = {label: await rig.read(f"{label}/eeprom_state") for label in run.codes}
        self.end_process()
        rig.file("claims").closed(run.opening)
        assert await rig.read("claims") == "none"
        for label in LABELS:
            now, back = self.codes(label), list(before[label])
            for channel, code in run.codes.get(label, {}).items():
                back[channel] = code
            if label in EEPROMS and label in run.codes:
                is_factory = back[14] == 512 and self.eeprom(label) == FACTORY
                clamped = min(max(back[14], self.limits[0]), self.limits[1])
                back[14] = 512 if is_factory else clamped
            # A trial that a resync has brought to another panel is taken away by a recall.
            is_recalled = label in EEPROMS and label in run.codes and now == self.eeprom(label)
            if label not in run.codes or run.panels[label] not in (self.panels[label], None):
                assert now == before[label] or is_recalled, (
                    f"the undo wrote to {label}, which the run did not move"
                )
                self.counts["panels left alone"] += label in run.codes
            elif label in run.excused or (run.has_lost_file and states[label] == "stored"):
                assert now in (before[label], tuple(back)) or is_recalled, (label, now, back)
            else:
                assert now == tuple(back), f"{label} was not undone"
                self.counts["undone"] += 1

    async def check(self):
        """What the tree says must be true. Looking is left out at times, since it hides faults."""
        rig = self.rig
        for label in LABELS:
            if label in EEPROMS and self.chance.random() < 0.3:
                continue
            panel, held = self.panels[label], self.codes(label)
            registers = self.registers(label)
            self.health.check(label, await rig.read(f"{label}/health"))
            assert await rig.read(f"{label}/out_voltage0_raw") == str(held[0])
            state = await rig.read(f"{label}/eeprom_state")
            self.counts[state] += 1
            if label in SPI_PARTS and state == "stored":
                assert held in self.lasting[label], f"{label} is not stored"
                self.lasting[label] = {held}
            elif label in EEPROMS and state in ("stored", "changed"):
                assert (held == self.eeprom(label)) == (state == "stored"), (
                    f"{label} is not {state}"
                )
                is_untold = panel in self.untold or rig.disk == "late"
                assert self.eeprom(label) in panel.whole or is_untold, f"{label} is torn"
            for name in (await rig.read(f"{label}/preset_available")).split():
                assert name == "none" or name in dict(panel.tried), f"{label} offers another's"
            info = await rig.read(f"{label}/eeprom_info")
            assert "SERIAL" not in info or f"SERIAL={panel.serial}" in info.split(), info
            assert self.registers(label) == registers, "a read has moved an output"
        assert [line for bus in rig.sim.buses.values() for line in bus.violations.lines] == []

    async def step(self):
        (step,) = self.chance.choices(list(WEIGHTS), list(WEIGHTS.values()))
        self.log.append(step.__name__)
        self.counts["steps"] += 1
        await step(self)
        await self.check()


WEIGHTS = {
    History.write: 12,
    History.store: 10,
    History.store_preset: 6,
    History.switch: 7,
    History.recall: 3,
    History.bias: 6,
    History.give_modes: 2,
    History.identify: 2,
    History.lock: 1,
    History.begin_or_end_run: 7,
    History.swap: 4,
    History.upset: 2,
    History.brown_out: 2,
    History.resync: 2,
    History.wait: 1,
    History.restart: 2,
    History.reboot: 3,
    History.change_disk: 3,
    History.empty_folder: 1,
    History.change_limits: 1,
}


async def _live(folder, seed, steps, counts):
    chance = random.Random(seed)
    async with trio.open_nursery() as nursery:
        rig = Rig(folder, chance, nursery, is_in_ram=chance.random() < 0.1)
        history = History(rig, counts)
        with rig.patched():
            rig.describe(board(history.limits))
            await rig.start()
            try:
                for _ in range(steps):
                    await history.step()
            except Exception as error:
                error.add_note("\n".join([f"seed {seed}:", *history.log]))
                return error
            finally:
                history.end_process()
                await rig.stop()
    return None


def live_through(seeds, steps=50):
    """Run a history for each seed, and raise at the first broken rule. Returns what was met."""
    counts = collections.Counter()
    logging.disable()
    try:
        for seed in seeds:
            folder = Path(tempfile.mkdtemp(dir="/dev/shm"))
            clock = trio.testing.MockClock(autojump_threshold=0)
            try:
                if error := trio.run(_live, folder, seed, steps, counts, clock=clock):
                    raise error
            finally:
                shutil.rmtree(folder)
    finally:
        logging.disable(logging.NOTSET)
    return counts


def main():
    parser = argparse.ArgumentParser(prog="tools/histories", description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000, help="in histories of 50 steps each")
    parser.add_argument("--seed", type=int, default=0, help="that of the first history")
    args = parser.parse_args()
    counts = live_through(range(args.seed, args.seed + max(1, args.steps // 50)))
    print("No rule was broken.", ", ".join(f"{name}: {n}" for name, n in sorted(counts.items())))


if __name__ == "__main__":
    main()
