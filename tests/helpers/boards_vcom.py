"""Panels whose VCOM is the board's own, judged by the truth; also for tools/figures."""

import contextlib
from dataclasses import dataclass

import gammafs
from gammafs.lab.meters.sim import Simulated
from tests.helpers import benches, rules
from tests.helpers.panels import EVERY_RIG, true_rms
from tests.helpers.support import i2c, spi

PAIR, SINGLE, ISL = "EL5225 pair, 7 taps", "EL5525, 7 taps", "ISL76534, 7 taps"
TAPS = EVERY_RIG[PAIR][1]


def config(high="", low="", single="", low_references="refh = 7.8\nrefl = 2"):
    """Each argument has more keys for the chip of its name."""
    return i2c(("cluster", "refin = 14.75")) + spi(
        ("el5225", "high", f"refh = 13\nrefl = 7.2\n{high}"),
        ("el5225", "low", f"{low_references}\n{low}"),
        ("el5525", "single", f"refh = 13\nrefl = 2\n{single}"),
    )


class Calibrator:
    """Like an ISL45041. It keeps its volts in the file that the panel reads."""

    name = "mock calibrator"

    def __init__(self, path, volts, step=-0.017, codes=128):
        self.path, self.step, self.codes, self.stored, self.sets = path, step, codes, None, []
        self.zero_volts = volts - codes // 2 * step
        self.set(codes // 2)
        self.sets.clear()

    def range(self):
        return 0, self.codes - 1, self.step

    def get(self):
        return self.code

    def set(self, code):
        assert code in range(self.codes)
        self.code = code
        self.sets.append(code)
        self.path.write_text(str(self.zero_volts + code * self.step))

    def store(self):
        self.stored = self.code


@dataclass
class Unit:
    """A panel on a rig, with the board's VCOM in a file."""

    board: object
    rig: str
    panel: object
    record: dict = None

    @property
    def labels(self):
        return EVERY_RIG[self.rig][0]

    @property
    def dc_mv(self):
        return 1000 * abs(self.panel.true_vcom(127) - self.panel.vcom_volts)

    @property
    def worst_dc_mv(self):
        return benches.worst_dc_mv(self.panel)

    @property
    def rms_error(self):
        return true_rms(self.panel, benches.GAMMA)

    def calibrator(self, **options):
        return Calibrator(self.panel.traits.board_vcom, self.panel.vcom_volts, **options)

    def run(self, command="calibrate", **options):
        meter = Simulated(self.panel)
        board = gammafs.open_board(self.board.mount, notify=lambda _: None)
        bench = gammafs.Bench(board, meter, meter, settle_s=0)
        options = options if "like" in options else {"taps": TAPS, **options}
        with contextlib.suppress(gammafs.Failure):
            getattr(bench, command)(*self.labels, **options)
        if "checks" in bench.record:
            rules.hold(bench.record)
        self.record = bench.record
        return self


def unit(board, rig, off_volts, kind="va", design=1, **traits):
    """The design's table is on the chips, and the board's VCOM is so far above the unit's best."""
    benches.new_panel(board, rig, design, kind)
    path = board.folder / "vcom-volts"
    path.write_text("0")
    traits = {"kick": 0.25, "settling_s": 0, "board_vcom": path} | traits
    panel = benches.put_panel(board, rig, design, kind, **traits)
    path.write_text(str(panel.true_vcom(127) + off_volts))
    return Unit(board, rig, panel)


TAPS_OPTION = ["--taps", ",".join(map(str, TAPS))]
