"""A light sensor that has a kernel IIO driver, read through sysfs. Nothing is written to it.

The names are those of the kernel's Documentation/ABI/testing/sysfs-bus-iio. No real sensor has been
tried.
"""

import contextlib
import errno
import os
import re
import time
from pathlib import Path

from gammafs.errors import Failure, NoFlicker, OverRange, cause
from gammafs.text import quote, read_without_waiting

DEVICES = Path("/sys/bus/iio/devices")

# The channels that see visible light, from the nearest to the eye's response to the furthest.
_CHANNELS = (
    r"in_illuminance[0-9]*",
    *(rf"in_(illuminance|intensity)[0-9]*_{colour}" for colour in ("y", "green", "clear", "both")),
    r"in_intensity[0-9]*",
)
_LIGHT = "in_(?:illuminance|intensity)"
_NOT_READY = (errno.EAGAIN, errno.EBUSY, errno.ENODATA)
# Drivers give these for one bad conversion too: a wrong CRC, or data that came late.
_SPOILT = (errno.EIO, errno.ETIMEDOUT)
# How often a spoilt read is repeated.
_MORE_TRIES = 3
_RETRY_S = 0.05
_FULL_16_BITS = 0xFFFF
# Many converters with a broadband and an infrared channel count a clock, so a short integration
# ends below their largest count: at this many a second, by their datasheets.
_COUNTS_A_SECOND = 368_630
# That clock may be up to this much faster.
_FASTER = 1.03
# Two drivers may state the integration time in other units than seconds.
_SECONDS_A_UNIT = {"tsl2591": 0.1, "tsl2583": 1000}

# A broadband count is saturated if it is high, and stands still while another channel moves.
_HIGH_COUNT = 1000
# It stands still if this many readings of it are within `_STILL_COUNTS` of the highest.
_STILL_READINGS = 6
_STILL_COUNTS = 2
# Infrared moves if it varies by this many times as much as a still count may.
_INFRARED_MOVES = 3
# Lux moves if it varies by this share.
_LUX_MOVES = 0.005

# A sensor's own oscillator times it, and may be this much slower than it should be.
_SLOW_CLOCK = 1.2
# The longest that common sensors take. It stands in for a time that the driver does not state.
_UNSTATED_INTEGRATION_S = 0.8
# A shorter time is not believed: the tsl2583 driver gives its milliseconds as microseconds.
_LEAST_INTEGRATION_S = 0.001
# The tsl2591 driver counts its integration time in tenths of a second, from 1 to 6.
_TSL2591 = "tsl2591"
# Its lux is this many times the visible count, for each millisecond and unit of gain.
_TSL2591_LUX_FACTOR = 408
_TSL2591_USUAL_GAIN = 25
# At a gain under 1, these parts read low above `_BENDS_LUX`.
_BENDING = ("veml6030", "veml7700")
_BENDS_LUX = 1000
# Their newer driver's scale is this over the gain and the seconds of integration. The older one's
# is the gain itself.
_VEML_LUX_SECONDS = 0.00672
# Time between measurements that no attribute shows. The veml6030 driver turns on a power-saving
# pause. The max44009 measures every 0.8 s, and may spend one measurement on changing its range.
_HIDDEN_PAUSE_S = {"veml6030": 1.0, "veml6035": 1.0, "veml7700": 1.0, "max44009": 1.6}


def _text(path: Path) -> str:
    return read_without_waiting(path, 4096).decode(errors="replace").strip()


def _text_or_empty(path: Path) -> str:
    try:
        return _text(path)
    except OSError:
        return ""


def _number(text: str) -> float | None:
    return float(text) if re.fullmatch(r"-?[0-9]{1,20}(\.[0-9]{1,20})?", text) else None


def _locate(wanted: str) -> Path:
    """The device's folder, or the file in it, that a path, a name or a label stands for."""
    if "/" in wanted:
        path = Path(os.path.realpath(wanted))
        if path.is_char_device() and path.name.startswith("iio:device"):
            return DEVICES / path.name
        if not path.exists():
            raise Failure(f"{wanted}: {os.strerror(errno.ENOENT)}")
        return path
    names = {
        folder: _text_or_empty(folder / "name") for folder in sorted(DEVICES.glob("iio:device*"))
    }

    def is_wanted(folder: Path) -> bool:
        known = folder.name, folder.name.removeprefix("iio:"), names[folder]
        return wanted.lower() in map(str.lower, (*known, _text_or_empty(folder / "label")))

    matches = list(filter(is_wanted, names))
    if len(matches) > 1:
        numbers = " or ".join(folder.name for folder in matches)
        raise Failure(f"several IIO devices are called {quote(wanted)}; give --meter {numbers}")
    if not matches:
        there = ", ".join(f"{name} ({folder.name})" for folder, name in names.items())
        raise Failure(f"no IIO device is called {quote(wanted)}; {DEVICES} has {there or 'none'}")
    return matches[0]


def _attribute(reading: Path, name: str) -> Path | None:
    """The file of a channel's attribute: its own, or one that its type or the device shares."""
    channel = reading.name.rpartition("_")[0]
    of_type = re.sub(r"^(in_[a-z]+).*", r"\1", channel)
    for prefix in (f"{channel}_", f"{of_type}_", "in_", ""):
        if (path := reading.with_name(prefix + name)).exists():
            return path
    return None


def _best_reading(folder: Path) -> Path:
    """The _raw or _input file of the device's channel that is nearest to the eye's response."""
    files = sorted(file.name for file in folder.glob("in_*"))
    for pattern in _CHANNELS:
        matches = (re.fullmatch(f"({pattern})_(raw|input)", file) for file in files)
        channels = sorted({match[1] for match in matches if match})
        if len(channels) > 1:
            raise Failure(
                f"{folder} has the channels {' and '.join(channels)}; "
                "give the path of the _raw or _input file of one"
            )
        if channels:
            raw, lux = (folder / f"{channels[0]}_{kind}" for kind in ("raw", "input"))
            # A count shows saturation, and is often finer than the driver's lux.
            scaled = raw.exists() and _attribute(raw, "scale")
            return raw if scaled or not lux.exists() else lux
    raise Failure(f"{folder} is no light sensor: it has no illuminance or visible intensity")


class LightSensor:
    """`--meter iio:DEVICE`. Its readings are only proportional to luminance."""

    in_candelas = False

    def __init__(self, device: str, timeout_s: float) -> None:
        self.name = f"iio:{device}"
        self.warnings: list[str] = []
        self._wanted = device
        self._timeout_s = timeout_s
        self._is_warned = False
        # The highest broadband count so far, and the other channel's values beside it.
        self._top = 0.0
        self._beside_top: list[float] = []

    def open(self) -> None:
        path = _locate(self._wanted)
        if not (path.is_dir() or re.fullmatch(r"in_\w+_(raw|input)", path.name)):
            raise Failure(f"{self._wanted} is no IIO device, nor the _raw or _input file of one")
        self._reading = _best_reading(path) if path.is_dir() else path
        self._folder = self._reading.parent
        self._part = _text_or_empty(self._folder / "name")
        self.name = f"{self._part or 'light sensor'} ({self._folder.name}, {self._reading.name})"
        if self._stated_times_s() == (0, 0):
            self.warnings.append(
                f"{self.name} states no integration time, so each reading waits "
                f"{self._wait_s():.1f} s; if the sensor is slower, add to --settle"
            )

    def close(self) -> None:
        """No file is kept open."""

    def _settings(self, name: str) -> list[float]:
        """The positive values that the light channels have for the attribute `name`.

        All of them count, since a driver may state the timing for another than the one that is
        read.
        """
        pattern = re.compile(rf"(?:in_|{_LIGHT}\w*_)?{name}")
        files = [file for file in self._folder.glob(f"*{name}") if pattern.fullmatch(file.name)]
        values = [_number(_text_or_empty(file)) for file in files]
        return [value for value in values if value is not None and value > 0]

    def _stated_times_s(self) -> tuple[float, float]:
        """The integration time and the sampling period. Either is 0 if it is not stated."""
        integration_s = max(self._settings("integration_time"), default=0)
        if self._part == _TSL2591 and integration_s >= 1:
            integration_s /= 10
        if integration_s < _LEAST_INTEGRATION_S:
            integration_s = 0
        period_s = max((1 / hz for hz in self._settings("sampling_frequency")), default=0)
        return integration_s, period_s

    def _wait_s(self) -> float:
        """How long it takes until the sensor's result is wholly of the present picture.

        The cycle under way began on the last picture. It must end, and so must the next
        integration.
        """
        integration_s, period_s = self._stated_times_s()
        integration_s = integration_s or period_s or _UNSTATED_INTEGRATION_S
        cycle_s = max(integration_s, period_s) + _HIDDEN_PAUSE_S.get(self._part, 0)
        return _SLOW_CLOCK * (cycle_s + integration_s)

    def _value(self, file: Path) -> float:
        """The number in a file. The read is repeated while the sensor is not ready."""
        if (self._part, file.name) == (_TSL2591, "in_illuminance_input"):
            return self._tsl2591_lux()
        deadline, spoilt = time.monotonic() + self._timeout_s, 0
        while True:
            try:
                text = _text(file)
                break
            except OSError as error:
                if error.errno in _SPOILT:
                    spoilt += 1
                is_late = time.monotonic() > deadline or spoilt > _MORE_TRIES
                self._raise_unless_transient(error, file, is_late)
            time.sleep(_RETRY_S)
        if (value := _number(text)) is None:
            raise Failure(f"{file} holds {quote(text)}, not a number")
        return value

    def _tsl2591_lux(self) -> float:
        """Work lux out from the two counts. Older kernels divide by zero in this sum, and crash."""
        both, infrared = (
            self._value(self._folder / f"in_intensity_{n}_raw") for n in ("both", "ir")
        )
        gain = self._setting("calibscale", _TSL2591_USUAL_GAIN) or 1
        exposure = gain * 1000 * (self._stated_times_s()[0] or _UNSTATED_INTEGRATION_S)
        return _TSL2591_LUX_FACTOR * max(both - infrared, 0) ** 2 / max(both, 1) / exposure

    def _warn_if_bending(self) -> None:
        """Warn, once, if a VEML sensor has a gain at which it reads this much light too low."""
        lux = self._folder / "in_illuminance_input"
        if self._part not in _BENDING or self._is_warned or not lux.exists():
            return
        gain, integration_s = self._setting("scale", 1), self._stated_times_s()[0]
        if gain not in (0, 0.125, 0.25, 1, 2) and integration_s:
            gain = _VEML_LUX_SECONDS / gain / integration_s
        if 0 < gain < 0.5 and self._value(lux) > _BENDS_LUX:
            self._is_warned = True
            self.warnings.append(
                f"{self.name} has a gain of 1/{1 / gain:.0f}, at which it reads low above "
                f"{_BENDS_LUX} lx, and the gamma can come out about 3 levels wrong; set a gain of "
                "1 and a shorter integration time"
            )

    def _raise_unless_transient(self, error: OSError, file: Path, late: bool) -> None:
        """Raise a Failure for a failed read, unless it may pass and it is not too `late`."""
        if error.errno in (errno.EOVERFLOW, errno.ERANGE):
            raise self._saturated() from None
        if error.errno == errno.EBUSY and _text_or_empty(self._folder / "buffer/enable") == "1":
            raise Failure(
                f"{self.name}: another program, such as iio-sensor-proxy, has its buffer on; "
                "stop that program"
            ) from None
        if late or error.errno not in (*_NOT_READY, *_SPOILT):
            raise Failure(f"{file}: {cause(error)}") from None

    def _saturated(self) -> OverRange:
        return OverRange(
            f"{self.name} is saturated; shorten its integration time, or lower its gain"
        )

    def _count(self, file: Path) -> float:
        """The value of a _raw or _input file. Raises OverRange at the highest that it can hold."""
        value, channel = self._value(file), file.name.rpartition("_")[0]
        highest = _FULL_16_BITS
        scan_type = _text_or_empty(self._folder / f"scan_elements/{channel}_type")
        if stated := re.match(r"[bl]e:(?P<sign>[su])(?P<bits>[1-9][0-9]?)/", scan_type):
            sign_bits = 1 if stated["sign"] == "s" else 0
            highest = 2 ** (int(stated["bits"]) - sign_bits) - 1
        if value == highest:
            raise self._saturated()
        return value

    def _setting(self, name: str, default: float) -> float:
        """The value of an attribute of the channel that is read, or else `default`."""
        file = _attribute(self._reading, name)
        return self._value(file) if file else default

    def luminance(self) -> float:
        # Some sensors hold their last result, or sleep, until they are read.
        with contextlib.suppress(OverRange):
            self._value(self._reading)
        if (wait_s := self._wait_s()) > self._timeout_s:
            raise Failure(
                f"{self.name} needs {wait_s:.3g} s for a reading; shorten its integration time, "
                "raise its sampling frequency, or raise --timeout"
            )
        time.sleep(wait_s)
        value = self._count(self._reading)
        self._warn_if_bending()
        # Lux is worked out from counts, and falls again once the broadband one is saturated.
        if self._reading.name.endswith(("_input", "_both_raw")):
            broadband = min(self._folder.glob("in_*_both_raw"), default=None)
            if broadband:
                self._check_broadband(broadband, value)
        if self._reading.name.endswith("_raw"):
            # A driver that chooses its own gain changes the scale from one reading to the next.
            return (value + self._setting("offset", 0)) * self._setting("scale", 1)
        return value

    def _check_broadband(self, file: Path, value: float) -> None:
        """Raise OverRange if the broadband channel, whose count is in `file`, is saturated.

        It is so if the count is the most that its integration time allows, or if it stands still
        while the light does not. `value` is what the sensor's chosen channel has just given.
        """
        count = value if file == self._reading else self._count(file)
        infrared = next(self._folder.glob("in_*_ir_raw"), None)
        if count > self._top + _STILL_COUNTS:
            self._top, self._beside_top = count, []
        times = self._settings("integration_time")
        units = 1, _SECONDS_A_UNIT.get(self._part, 1)
        ends = [_COUNTS_A_SECOND * stated * unit for stated in times for unit in units]
        if any(round(end) <= count <= self._top <= _FASTER * end for end in ends):
            raise self._saturated()
        while count > _HIGH_COUNT and abs(count - self._top) <= _STILL_COUNTS:
            beside = self._beside_top
            beside.append(self._value(infrared or self._reading))
            still = _INFRARED_MOVES * 2 * _STILL_COUNTS if infrared else _LUX_MOVES * beside[0]
            if max(beside) - min(beside) <= still:
                return
            if len(beside) >= _STILL_READINGS:
                raise self._saturated()
            count = self._count(file)
            if abs(count - self._top) > _STILL_COUNTS:
                beside.clear()

    def flicker(self) -> float:
        raise NoFlicker("a light sensor is too slow to measure flicker")
