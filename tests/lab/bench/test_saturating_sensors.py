"""Sensors that saturate below their largest count, and whose lux then falls. All are mocks."""

import itertools
import random

import pytest

import gammafs
from gammafs.lab.meters import OverRange
from gammafs.lab.meters.sim import Simulated
from tests.helpers import benches
from tests.helpers.mock_sensors import mock_sysfs
from tests.helpers.own_meters import own_bench
from tests.helpers.panels import RIGS

ISL = next(iter(RIGS))
LUX, BOTH, IR = "in_illuminance_input", "in_intensity_both_raw", "in_intensity_ir_raw"


class TwoChannels:
    """As the kernel's tsl2591 driver: each read is a new conversion, and lux is in whole steps."""

    def __init__(self, folder, name, tenths, ceiling, noise=0.003):
        self.counts, self._ceiling, self._noise = lambda: 0, ceiling, noise
        self._chance, self._per_lux = random.Random(name), max(float(tenths), 1) * 100 * 25 // 408
        folder.add(
            name, {LUX: 0, BOTH: 0, IR: 0, **({"integration_time": tenths} if tenths else {})}
        )
        folder.live |= {
            LUX: self._lux,
            BOTH: lambda: self._convert()[0],
            IR: lambda: self._convert()[1],
        }
        self.meter = folder.open(name)

    def _convert(self):
        light = self.counts() * self._chance.gauss(1, self._noise)
        return min(max(round(light), 1), self._ceiling), round(0.15 * light)

    def _lux(self):
        both, infrared = self._convert()
        return f"{(both - infrared) * (1000 - infrared * 1000 // both) // self._per_lux / 1000:.6f}"

    def read(self, *counts):
        for count in counts:
            self.counts = lambda count=count: count
            self.meter.luminance()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    return mock_sysfs(tmp_path, monkeypatch)


@pytest.mark.parametrize(
    ("name", "time"), [("tsl2591", 1), ("tsl2583", "0.000100"), ("tsl2563", 0.1)]
)
@pytest.mark.parametrize("counts", [36_900, 39_400, 41_000])
def test_the_integration_time_says_where_the_count_ends(folder, name, time, counts):
    with pytest.raises(OverRange, match="saturated"):
        TwoChannels(folder, name, time, 37_889, noise=0).read(counts)


def test_one_drivers_unit_of_time_is_not_taken_for_anothers(folder):
    sensor = TwoChannels(folder, "ltr501", 0.1, 65_535, noise=0)
    sensor.read(3700)
    assert sensor.meter.luminance() > 0


@pytest.mark.parametrize(("noise", "counts"), [(0.003, [21_000] * 3), (0, [21_600, 20_500])])
def test_a_count_that_stands_while_infrared_moves_is_saturated(folder, noise, counts):
    with pytest.raises(OverRange, match="saturated"):
        TwoChannels(folder, "unknown", 0, 20_000, noise).read(*counts)


@pytest.mark.parametrize("noise", [0, 0.00003, 0.003])
@pytest.mark.parametrize(("tenths", "white"), [(1, 36_000), (2, 37_500), (1, 60_000)])
def test_a_sensor_within_its_range_is_read(folder, noise, tenths, white):
    """The last is of a kind that counts faster, and passes the others' end on its way to white."""
    sensor = TwoChannels(folder, "sensor", tenths, 65_535, noise)
    sensor.read(*[white, 30, min(white, 37_500)] * 100)
    assert sensor.meter.luminance() == pytest.approx(min(white, 37_500) * 0.7225 / 6 / tenths, 0.03)


def test_a_count_that_only_comes_back_to_its_top_is_not_saturated(folder):
    sensor, chance = TwoChannels(folder, "sensor", 2, 65_535), random.Random(1)
    counts = itertools.cycle([5000, 5000, 4990])
    sensor._convert = lambda: (next(counts), chance.randint(700, 800))
    folder.live[LUX] = lambda: "300"
    assert [sensor.meter.luminance() for _ in range(30)] == [300] * 30


@pytest.mark.parametrize(
    "share",
    [lambda grey: 1 + 0.2 * (grey / 255) ** 2, lambda grey: 0.02 * (grey == 255)],
    ids=["crosstalk", "black"],
)
def test_a_pattern_that_is_not_half_lit_is_no_saturation(shared_board, share):
    panel = benches.new_panel(shared_board, ISL, 1, "va")
    meter = Simulated(panel)

    def luminance():
        grey, pattern = panel._picture
        return panel.luminance() * (share(grey) if pattern else 1)

    meter.luminance = luminance
    assert own_bench(shared_board, meter).calibrate("cluster", taps=RIGS[ISL][1])["ok"]


@pytest.mark.parametrize("over", [1.04, 1.08])
def test_a_run_blames_the_sensor(folder, shared_board, over):
    panel = benches.new_panel(shared_board, ISL, 0, "va")
    sensor, white = TwoChannels(folder, "tsl2591", 1, 37_889), panel.true_luminance([255])[0]
    sensor.counts = lambda: panel.true_luminance([sensor.grey])[0] / white * over * 37_889
    sensor.name, sensor.open, sensor.close = "screen", *[lambda: None] * 2
    sensor.show = lambda grey, _="": setattr(sensor, "grey", grey)
    bench = gammafs.Bench(gammafs.open_board(shared_board.mount), "iio:tsl2591", sensor, settle_s=0)
    with pytest.raises(gammafs.Failure, match="saturated"):
        bench.calibrate("cluster", taps=RIGS[ISL][1])
    assert bench.record["fault"] == "bench"


@pytest.mark.parametrize("over", [1.04, 1.08, 1.3])
@pytest.mark.parametrize("command", ["measure", "tune", "calibrate"])
def test_any_meter_that_falls_past_its_range_is_refused(shared_board, command, over):
    white = benches.new_panel(shared_board, ISL, 1, "va").true_luminance([255])[0]
    panel = benches.put_panel(shared_board, ISL, 1, "va", clip=white / over, fold=0.35)
    labels, options = ([], {}) if command == "measure" else (["cluster"], {"taps": RIGS[ISL][1]})
    record = benches.run(shared_board, panel, command, *labels, **options).record
    assert "over its range" in record["error"]
    assert record.get("fault", "bench") == "bench"
