"""Light sensors, as folders laid out like those of the kernel's drivers. None has been tried."""

import errno
import json
import os
import random
import shlex

import pytest

from gammafs.errors import BadInput, Failure
from gammafs.lab.meters import NoFlicker, OverRange, choose_meter
from tests.helpers.mock_sensors import SensorBench, mock_sysfs
from tests.helpers.support import gammafs

LUX = "in_illuminance_input"
RAW = "in_illuminance_raw"
QUICK = {"integration_time": "0.002"}


@pytest.fixture
def bench(tmp_path, monkeypatch):
    return mock_sysfs(tmp_path, monkeypatch)


def failing(*numbers, then=None):
    left = list(numbers)

    def read():
        if left or then is None:
            number = left.pop(0) if left else numbers[-1]
            raise OSError(number, os.strerror(number))
        return then

    return read


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({RAW: 120, "in_illuminance_scale": "0.833333"}, 99.99996),
        ({RAW: 120, "in_illuminance_offset": -20, "in_illuminance_scale": "0.5"}, 50),
        ({"in_illuminance0_raw": 120, "in_illuminance_scale": "0.5"}, 60),
        ({"in_illuminance0_input": 7, "in_intensity_both_raw": 900, "in_intensity_ir_raw": 9}, 7),
        ({LUX: "12.340000", RAW: 3}, 12.34),
        ({LUX: "1.003824", RAW: 3, "in_illuminance_scale": "0.125"}, 0.375),
        (
            {
                "in_intensity_clear_raw": 900,
                "in_intensity_green_raw": 300,
                "in_intensity_red_raw": 1,
            },
            300,
        ),
        ({"in_intensity_x_raw": 1, "in_intensity_y_raw": 8, "in_intensity_y_scale": "0.25"}, 2),
        ({"in_intensity0_both_raw": 8, "in_intensity1_ir_raw": 1, "in_proximity_scale": 9}, 8),
        ({"in_illuminance_both_raw": 8, "in_illuminance_ir_raw": 1, "scale": 2}, 16),
    ],
    ids=[
        "bh1750",
        "offset",
        "indexed",
        "tsl2563",
        "no scale",
        "veml6030",
        "tcs3472",
        "xyz",
        "both",
        "shared",
    ],
)
def test_the_channel_and_its_scale(bench, files, expected):
    assert bench.sensor(files).luminance() == pytest.approx(expected)


def test_a_scale_that_changes_is_followed(bench):
    meter = bench.sensor({RAW: 100, "in_illuminance_scale": 1})
    assert meter.luminance() == 100
    bench.live["in_illuminance_scale"] = lambda: 4
    assert meter.luminance() == 400


@pytest.mark.parametrize(
    ("name", "files", "integration_s", "cycle_s"),
    [
        ("stk3310", {"in_illuminance_integration_time": "0.094720"}, 0.09472, 0.09472),
        (
            "ltr501",
            {"in_intensity_integration_time": "0.1", "in_intensity_sampling_frequency": 2},
            0.1,
            0.5,
        ),
        ("rpr0521", {"sampling_frequency": "2.5"}, 0.4, 0.4),
        ("tsl2591", {"integration_time": 3}, 0.3, 0.3),
        ("tsl2583", {"in_illuminance_integration_time": "0.000650"}, 0.65, 0.65),
        ("tsl2563", {}, 0.402, 0.402),
        ("veml7700", {"in_illuminance_integration_time": "0.1"}, 0.1, 1.1),
        ("max44009", {"in_illuminance_integration_time": "0.1"}, 0.8, 0.8),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_no_reading_holds_light_of_the_last_picture(bench, name, files, integration_s, cycle_s):
    """The sensor runs freely, on a clock that is 15% slow."""
    integration_s, cycle_s, chance = 1.15 * integration_s, 1.15 * cycle_s, random.Random(name)

    def last_result():
        began_s = (bench.now_s - integration_s) // cycle_s * cycle_s
        return shown if began_s >= changed_s else 0

    bench.live[LUX] = last_result
    if name == "tsl2591":  # At this gain and time, a count is a lux.
        files = files | {"calibscale": 1.36, "in_intensity_both_raw": 0, "in_intensity_ir_raw": 0}
        bench.live = {"in_intensity_both_raw": last_result}
    meter = bench.sensor({LUX: 0, **files}, name)
    for shown in range(1, 50):
        bench.sleep(chance.random())
        changed_s = bench.now_s
        assert meter.luminance() == pytest.approx(shown)
        assert bench.now_s - changed_s < 3 * cycle_s + 1


def test_a_sensor_that_holds_its_result_until_it_is_read(bench):
    held, shown = [65535], 7

    def read():
        held.append(shown)
        return held.pop(0)

    bench.live[LUX] = read
    assert bench.sensor({LUX: 0}).luminance() == 7


def test_an_unstated_integration_time_is_a_warning(bench):
    assert bench.sensor({LUX: 1, **QUICK}, "a").warnings == []
    (warning,) = bench.sensor({LUX: 1, "in_proximity_integration_time": "0.01"}, "b").warnings
    assert "states no integration time" in warning


@pytest.mark.parametrize(
    "files",
    [
        {RAW: 65535},
        {LUX: 65535},
        {RAW: 4095, "scan_elements/in_illuminance_type": "le:u12/16>>0"},
        {LUX: "81.5", "in_intensity_both_raw": 65535},
    ],
)
def test_saturation(bench, files):
    with pytest.raises(OverRange, match="saturated"):
        bench.sensor(files).luminance()


def test_a_wide_count_is_not_saturated_at_16_bits(bench):
    files = {RAW: 65535, "scan_elements/in_illuminance_type": "le:u20/32>>0"}
    assert bench.sensor(files).luminance() == 65535


@pytest.mark.parametrize("number", [errno.EIO, errno.ETIMEDOUT])
def test_a_bad_conversion_gets_a_few_more_tries(bench, number):
    meter = bench.sensor({LUX: 0, **QUICK})
    bench.live[LUX] = failing(number, number, number, then=5)
    assert meter.luminance() == 5
    bench.live[LUX] = failing(*[number] * 4, then=5)
    with pytest.raises(Failure, match=os.strerror(number)):
        meter.luminance()


@pytest.mark.parametrize("by_path", [False, True])
@pytest.mark.parametrize(("both", "infrared", "lux"), [(1000, 200, 2611.2), (0, 0, 0), (3, 4, 0)])
def test_a_tsl2591s_lux_is_never_asked_of_the_kernel(bench, by_path, both, infrared, lux):
    """At its lowest gain, or at a count of 0, an older driver divides by zero."""
    counts = {"in_intensity_both_raw": both, "in_intensity_ir_raw": infrared}
    folder = bench.add("tsl2591", {LUX: 0, "calibscale": 1, "integration_time": 1, **counts})
    bench.live[LUX] = lambda: pytest.fail("the kernel has crashed")
    meter = bench.open(folder / LUX if by_path else "tsl2591")
    assert meter.luminance() == pytest.approx(lux)


@pytest.mark.parametrize(
    ("name", "scale", "lux", "gain"),
    [
        ("veml6030", "0.125000", 1500, "1/8"),
        ("veml6030", "0.25", 1500, "1/4"),
        ("veml7700", "0.537600000", 1500, "1/8"),
        ("veml7700", "0.268800000", 1500, "1/4"),
        ("veml7700", "0.067200000", 1500, None),
        ("veml6030", "1.000000", 1500, None),
        ("veml6030", "0.125000", 900, None),
        ("bh1750", "0.125000", 1500, None),
    ],
)
def test_a_veml_that_bends_at_a_low_gain_is_warned_of(bench, name, scale, lux, gain):
    """An older driver's scale is the gain itself, and a newer one's is lux a count."""
    files = {RAW: 3000, LUX: lux, "in_illuminance_scale": scale}
    meter = bench.sensor(files | {"in_illuminance_integration_time": "0.100000"}, name)
    for _ in range(2):
        meter.luminance()
    assert [f"a gain of {gain}," in said for said in meter.warnings] == [True] * bool(gain)


def test_errors_of_the_driver(bench):
    meter = bench.sensor({LUX: 0, "buffer/enable": 0})
    bench.live[LUX] = failing(errno.EAGAIN, errno.EBUSY, errno.ENODATA, then=5)
    assert meter.luminance() == 5
    bench.live[LUX] = failing(errno.EOVERFLOW)
    with pytest.raises(OverRange):
        meter.luminance()
    for number in (errno.EIO, errno.EAGAIN):
        bench.live[LUX] = failing(number)
        with pytest.raises(Failure, match=f"{LUX}: {os.strerror(number)}"):
            meter.luminance()
    bench.live |= {LUX: failing(errno.EBUSY), "enable": lambda: 1}
    with pytest.raises(Failure, match="has its buffer on"):
        meter.luminance()


@pytest.mark.parametrize(
    ("files", "why"),
    [
        ({"in_intensity_ir_raw": 1, "in_voltage0_raw": 1}, "no light sensor"),
        (
            {"in_illuminance0_raw": 1, "in_illuminance1_raw": 1},
            "in_illuminance0 and in_illuminance1",
        ),
        ({LUX: "nan"}, "not a number"),
        ({LUX: 1, "sampling_frequency": "0.001"}, "raise its sampling frequency"),
    ],
)
def test_what_cannot_be_read(bench, files, why):
    with pytest.raises(Failure, match=why):
        bench.sensor(files).luminance()


def test_finding_the_device(bench):
    bench.add("bh1750", {LUX: 1})
    second = bench.add("bh1750", {LUX: 2, "label": "Panel", "in_intensity_red_raw": 3})
    for device in ("device1", "iio:device1", "panel", second, f"{second}/"):
        assert bench.open(device).luminance() == 2
    assert bench.open(second / "in_intensity_red_raw").luminance() == 3
    assert bench.open("device0").name == "bh1750 (iio:device0, in_illuminance_input)"
    for device, why in [
        ("BH1750", "give --meter iio:device0 or iio:device1"),
        ("opt3001", r"has bh1750 \(iio:device0\), bh1750"),
        (second / "name", "no IIO device"),
        (second / "gone", "No such file"),
    ]:
        with pytest.raises(Failure, match=why):
            bench.open(device)


def test_it_reads_neither_flicker_nor_candelas(bench):
    meter = bench.sensor({LUX: 1})
    assert meter.in_candelas is False
    with pytest.raises(NoFlicker):
        meter.flicker()
    with pytest.raises(BadInput, match="flicker"):
        choose_meter("iio:sensor", 1, needs_flicker=True)


def test_measure_with_a_light_sensor(tmp_path):
    folder = SensorBench(tmp_path).add("bh1750", {RAW: 0, "in_illuminance_scale": "0.01", **QUICK})
    show = shlex.join(["sh", "-c", 'echo $((100 + $2 * $2 / 2)) > "$0"', str(folder / RAW)])
    argv = ["--greys", "0,128,255", "--settle", "0", "--mount", "/nonexistent", "--json"]
    done = gammafs("measure", *argv, "--meter", f"iio:{folder}", "--show", f"command:{show}")
    record = json.loads(done.stdout)
    assert record["meter"] == "bh1750 (iio:device0, in_illuminance_raw)"
    readings = {reading["grey"]: reading["luminance"] for reading in record["readings"]}
    assert [readings[grey] for grey in (0, 128, 255)] == pytest.approx([1, 82.92, 326.12])
