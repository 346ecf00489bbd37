"""Random histories of operations, faults, power cycles and kills, checked against the chip models.

The drivers run in this process on trio's mock clock, so that every wait costs nothing.
"""

import contextlib
import errno
import itertools
import math
import shutil
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import pytest
import trio
import trio.testing
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from gammafs.board import config
from gammafs.daemon.drivers.bus import Counters, Host
from gammafs.daemon.drivers.chain import Chain
from gammafs.daemon.drivers.i2c_bus import I2cBus
from gammafs.daemon.drivers.storing import StoreRequest, store
from gammafs.daemon.sim.board import SimBoard
from gammafs.daemon.state.live import LiveState
from gammafs.daemon.state.stored import StoredCodes
from gammafs.errors import Fault
from tests.helpers.support import i2c, spi

BOARD = (
    spi(
        ("el5525", "a"),
        ("el5325a", "b", 'shdn_gpio = "SHDN"'),
        ("el5625", "c"),
        name="chain",
        keys="loopback = true",
    )
    + spi(("el5625", "d", 'reset_gpio = "RESET"'), name="switched", keys='supply_gpio = "EN"')
    + i2c(("e", ""), ("f", 'address = 0x75\nwp_gpio = "WP"'))
)
# Long enough that a call is always awaited in place, where the mock clock cannot jump.
PATIENT_S = 30.0

CHIPS = st.sampled_from("abcdefef")
CODES = st.sampled_from([0, 1, 2, 511, 512, 1022, 1023])
ERRORS = ("error", "outage")
FAULTS = st.one_of(
    st.none(),
    st.tuples(
        st.sampled_from(["error", "error", "outage", "outage", "kill", "kill", "hang", "protect"]),
        st.integers(0, 9),  # good transfers first
        st.integers(0, 20),  # frames or registers that still go out
    ),
)


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp(dir="/dev/shm"))
        (self.folder / "board.toml").write_text(BOARD)
        self.specs = config.load(self.folder / "board.toml")
        self.clock = trio.testing.MockClock(autojump_threshold=0)
        self.sim = SimBoard(clock=self.clock.current_time)
        self.sim.wire(self.specs)
        self.drivers, self.stored = {}, {}
        started = threading.Event()

        async def loop():
            self.token, self.over = trio.lowlevel.current_trio_token(), trio.Event()
            self.folder_lane = StoredCodes(self.folder / "state")
            self.folder_lane.lane.grace_s = PATIENT_S
            started.set()
            await self.over.wait()

        self.thread = threading.Thread(target=trio.run, args=[loop], kwargs={"clock": self.clock})
        self.thread.start()
        started.wait()

    def run(self, function, *args):
        return trio.from_thread.run(function, *args, trio_token=self.token)

    async def start(self):
        (self.folder / "live").mkdir(exist_ok=True)
        host = Host(self.sim, LiveState(self.folder / "live", bytes(16)), self.folder_lane)
        for spec in self.specs:
            kind = Chain if spec.kind == "spi" else I2cBus
            driver = self.drivers[spec.name] = kind(host, spec, spec.name, Counters(), lambda: None)
            driver.lane.grace_s = PATIENT_S
            await driver.configure(spec)
            assert driver.waiting == {}

    async def stop(self):
        for driver in self.drivers.values():
            await driver.close()

    def teardown(self):
        self.run(self.stop)
        self.run(self.folder_lane.lane.close, lambda: None)
        self.token.run_sync_soon(self.over.set)
        self.thread.join()
        shutil.rmtree(self.folder)

    def driver(self, label):
        return next(driver for driver in self.drivers.values() if label in driver.chips)

    def chip(self, label):
        return self.driver(label).chips[label]

    @initialize()
    def boot(self):
        self.run(self.start)
        self.codes = {label: model.codes for label, model in self.sim.chips.items()}
        self.stored = dict(self.codes)
        self.has_stored, self.down = {"e", "f"}, set()

    def attempt(self, label, fault, operation, *args):
        """Run an operation under a fault, then mend the fault. Returns whether it succeeded."""
        driver, model = self.driver(label), self.sim.chips[label]
        bus, live, at_kill = (
            self.sim.buses[driver.spec.name],
            self.folder / "live",
            self.folder / "x",
        )
        kind, skip, after = fault or (None, 0, 0)
        if kind in ("error", "outage", "kill"):
            bus.fail, bus.fail_skip, bus.fail_after = 1 if kind == "error" else -1, skip, after
        model.silicon.protected = kind == "protect"
        calls = [0]

        def controller():
            calls[0] += 1
            if kind == "kill" and calls[0] == skip + 1:
                # The daemon dies in this transfer: nothing that it records later survives.
                shutil.copytree(live, at_kill)
            elif kind == "kill" and calls[0] > skip + 1:
                bus.fail_after = 0
            elif kind == "hang" and calls[0] == 1:
                bus.hung = True
            type(bus).wait_for_controller(bus)

        bus.wait_for_controller = controller
        # The lane must give up on a hung call soon, but not before a healthy one returns.
        driver.lane.grace_s = 0.05 if kind == "hang" else PATIENT_S
        try:
            self.run(operation, *args)
            succeeded = True
        except Fault as error:
            allowed = {"hang": errno.ETIMEDOUT, "protect": errno.EROFS, None: None}
            assert error.errno == allowed.get(kind, errno.EIO), error
            succeeded = False
        del bus.wait_for_controller
        bus.fail, bus.hung, model.silicon.protected = 0, False, False
        while driver.lane.stuck:
            time.sleep(0.001)
        driver.lane.grace_s = PATIENT_S
        if at_kill.exists():
            self.run(self.stop)
            shutil.rmtree(live)
            at_kill.rename(live)
            self.run(self.start)
            return False
        assert self.run(driver.tend) == math.inf
        return succeeded

    def put(self, label, first, codes):
        self.codes[label] = (
            self.codes[label][:first] + codes + self.codes[label][first + len(codes) :]
        )

    @rule(label=CHIPS, channel=st.sampled_from([0, 1, -1]), code=CODES, fault=FAULTS)
    def write(self, label, channel, code, fault):
        channel %= self.sim.chips[label].channels
        if self.attempt(label, fault, self.chip(label).write, channel, [code]):
            self.put(label, channel, [code])

    @rule(label=CHIPS, start=st.integers(0, 1000), fault=FAULTS)
    def table(self, label, start, fault):
        codes = list(range(start, start + self.chip(label).spec.part.gamma_channels))
        if self.attempt(label, fault, self.chip(label).write, 0, codes):
            self.put(label, 0, codes)

    @rule(code=CODES, fault=FAULTS)
    def chain_table(self, code, fault):
        chain = self.drivers["chain"]
        tables = {chip: [code] * chip.spec.part.gamma_channels for chip in chain.members}
        if self.attempt("a", fault, chain.write_tables, tables):
            for chip, codes in tables.items():
                self.put(chip.spec.label, 0, codes)

    @rule(label=CHIPS, fault=FAULTS)
    def store(self, label, fault):
        if self.attempt(label, fault, partial(store, {self.chip(label): StoreRequest()})):
            self.stored[label] = self.codes[label]
            self.has_stored.add(label)
        elif label in "ef":
            # Programming cannot be taken back: each register is either old or new.
            found = list(self.sim.chips[label].eeprom.codes)
            for code, *either in zip(found, self.stored[label], self.codes[label], strict=True):
                assert code in either
            self.stored[label] = found

    @rule(label=CHIPS, fault=FAULTS)
    def recall(self, label, fault):
        if label in self.down or label not in self.has_stored:
            with contextlib.suppress(Fault):
                self.run(self.chip(label).recall)
                raise AssertionError("the recall should have been refused")
        elif self.attempt(label, fault, self.chip(label).recall):
            self.codes[label] = self.stored[label]

    @rule(label=st.sampled_from("bdef"), down=st.booleans(), fault=FAULTS)
    def powerdown(self, label, down, fault):
        if self.attempt(label, fault, self.chip(label).set_powerdown, down):
            (self.down.add if down else self.down.discard)(label)

    @rule(label=CHIPS)
    def brown_out_and_resync(self, label):
        self.sim.chips[label].power_cycle()
        self.run(self.chip(label).resync)

    @rule(label=CHIPS, fault=FAULTS.filter(lambda fault: not fault or fault[0] in ERRORS))
    def sleep_and_resume(self, label, fault):
        cycles = [self.sim.chips[label].eeprom.cycles for label in "ef"]
        self.sim.drop_rails()
        for driver in self.drivers.values():
            if label in driver.chips:
                self.attempt(label, fault, driver.tend, True)
            else:
                self.run(driver.tend, True)
        assert [self.sim.chips[label].eeprom.cycles for label in "ef"] == cycles

    @rule(
        cs_change=st.booleans(),
        reads_on=st.booleans(),
        nack=st.sampled_from([errno.ENXIO, errno.EREMOTEIO, errno.ECONNREFUSED, errno.EAGAIN]),
        recall_s=st.sampled_from([0.006, 0.04]),
    )
    def quirks(self, cs_change, reads_on, nack, recall_s):
        self.sim.buses["chain"].switches.ignores_cs_change = cs_change
        self.sim.buses["switched"].switches.ignores_cs_change = cs_change
        wire = self.sim.buses["wire"]
        wire.switches.reads_after_nack, wire.nack_errno = reads_on, nack
        for label in "ef":
            self.sim.chips[label].recall_s = recall_s

    @rule(label=st.sampled_from("ef"))
    def next_panel(self, label):
        """A blank chip is given the last one's codes: it reads the same, but is not stored."""
        self.sim.chips[label].swap()
        self.stored[label] = self.sim.chips[label].codes
        self.down.discard(label)
        self.run(self.chip(label).set_powerdown, False)
        self.run(self.chip(label).write, 0, self.codes[label])

    @rule()
    def restart(self):
        moves = [model.silicon.moves for model in self.sim.chips.values()]
        self.run(self.stop)
        self.run(self.start)
        assert [model.silicon.moves for model in self.sim.chips.values()] == moves

    @rule()
    def reboot(self):
        self.run(self.stop)
        shutil.rmtree(self.folder / "live")
        for model in self.sim.chips.values():
            model.power_cycle()
        self.run(self.start)
        self.codes, self.down = dict(self.stored), set()

    @invariant()
    def the_chips_hold_what_succeeded(self):
        for label, model in self.sim.chips.items():
            assert self.driver(label).trouble(label) is None
            assert model.outputs_on == (label not in self.down)
            assert self.chip(label).powered_down == (label in self.down)
            if getattr(model, "powered", True):
                assert model.codes == self.codes[label]
            assert self.run(self.chip(label).read, 0, model.channels) == self.codes[label]
        for label in "ef":
            assert list(self.sim.chips[label].eeprom.codes) == self.stored[label]
        assert not self.sim.chips["f"].writable, "WP is raised only while writing"

    @invariant()
    def no_datasheet_rule_is_broken(self):
        assert [line for bus in self.sim.buses.values() for line in bus.violations.lines] == []


@pytest.mark.parametrize("histories", [8, pytest.param(100, marks=pytest.mark.slow)])
def test_histories(histories):
    chosen = settings(max_examples=histories, stateful_step_count=40)
    run_state_machine_as_test(Machine, settings=chosen)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["error", "outage", "kill"])
@pytest.mark.parametrize("label", "bf")
def test_a_fault_at_every_transfer_of_every_operation(kind, label):
    """Random histories rarely hit the one transfer that matters."""
    machine = Machine()
    try:
        machine.boot()
        for skip, after in itertools.product(range(10), (0, 1, 20)):
            fault = kind, skip, after
            for step in (
                partial(machine.table, label, 10 + skip, fault),
                partial(machine.store, label, fault),
                partial(machine.next_panel, "f"),
                partial(machine.store, label, None),
                partial(machine.table, label, 500, None),
                partial(machine.recall, label, fault),
                partial(machine.powerdown, label, True, fault),
                partial(machine.powerdown, label, False, fault),
                partial(machine.powerdown, label, False, None),
            ):
                step()
                machine.the_chips_hold_what_succeeded()
        machine.no_datasheet_rule_is_broken()
    finally:
        machine.teardown()
