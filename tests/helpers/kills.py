"""Kills `calibrate` at a reading, or cuts its chips' power there; also for tools/kills."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import time

import gammafs
from gammafs.client import tree
from gammafs.lab.meters.sim import Simulated
from tests.helpers import benches
from tests.helpers.panels import ALL_RIGS as RIGS

FORK = multiprocessing.get_context("fork")
KILLED_RIGS = ["ISL76534, 7 taps", "SPI pair, 12 taps"]
RESTARTS = ("just before", "just after")


class Unit:
    """A first or a later unit, whose every run begins from the same codes."""

    def __init__(self, board, rig, is_later, design=0, kind="tn"):
        self.board, self._panel = board, (board, rig, design, kind)
        self.labels, taps = RIGS[rig]
        if is_later:
            self.options = {"like": benches.first_unit(board, rig, design, kind)}
            for label in self.labels:
                chip = board.chip(label)
                # As it leaves the factory, or as a daemon with nothing stored starts it.
                width = len(chip.read("gamma_table").split())
                chip.write("gamma_table", [0 if label == "cluster" else 512] * width)
        else:
            self.options = {"taps": taps}
            if (panel := benches.new_panel(board, rig, design, kind)).wiring.vcom:
                benches.nudge_vcom(board, panel, 0.2)
        self.start, self._number = self.codes(), 1 + is_later
        record = self.run()
        assert record["ok"], record["error"]
        self.readings, self.final = len(record["readings"]), record["codes"]
        self.reset()

    def reset(self):
        benches.set_codes(self.board, self.start)

    def codes(self):
        """The simulated chips' own registers."""
        return {label: self.board.chip(label).codes for label in self.labels}

    def run(self, at=0, act=None, **options):
        """Returns the record. `act` is called while the meter takes reading number `at`."""

        def disturbed(read):
            def reading():
                if next(count) == at:
                    act()
                meter.wait(1)
                return read()

            return reading

        meter = Simulated(benches.put_panel(*self._panel, unit=self._number))
        count = itertools.count(1)
        meter.luminance, meter.flicker = disturbed(meter.luminance), disturbed(meter.flicker)
        board = gammafs.open_board(self.board.mount, notify=lambda _: None)
        bench = gammafs.Bench(board, meter, meter, settle_s=0)
        with contextlib.suppress(gammafs.Failure):
            bench.calibrate(*self.labels, **self.options, **options)
        return bench.record

    def kill(self, at=0, after=None, restart=None):
        """At a reading, or `after` the first write to a file. Returns seconds until it is undone.

        After a restart that follows the kill, they count from when the new daemon is ready.
        """

        def halt():
            os.kill(os.getpid(), signal.SIGSTOP)

        def child():
            write, store = tree.write, tree.Root.store_together
            tree.write = lambda path, value: (write(path, value), path.name == after and halt())
            if after == "eeprom_store_if":  # A pair is stored through another file.
                tree.Root.store_together = lambda *given: (store(*given), halt())
            self.run(at, halt, store=True)

        (process := FORK.Process(target=child)).start()
        try:
            stopped = os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
            assert stopped.si_code == os.CLD_STOPPED, "the run ended before it could be killed"
            if restart == "just before":
                trial = self.codes()
                self.board.restart(signal.SIGKILL if at % 2 else signal.SIGTERM)
                assert self.codes() == trial
        finally:
            process.kill()
            killed_s = time.monotonic()
            process.join()
        if restart == "just after":
            self.board.restart(signal.SIGKILL if at % 2 else signal.SIGTERM)
            killed_s = time.monotonic()
        expected = self.final if after else self.start
        self.board.wait_until(lambda: self.codes() == expected)
        took_s = time.monotonic() - killed_s
        assert (self.board.read("claims"), self.codes()) == ("none", expected)
        self.reset()
        return took_s

    def cut_power(self, at):
        """Returns the run's record. The chips must be left with the codes that it names."""
        record = self.run(at, lambda: [self.board.chip(own).power_cycle() for own in self.labels])
        assert self.codes() == (record["codes"] if record["ok"] else self.start), at
        self.reset()
        return record
