"""The files of one iio:deviceN. A file that the hardware cannot honour is absent."""

import errno
import math
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Sequence
from fractions import Fraction
from functools import cache, partial

from gammafs.daemon.drivers.chip import ChipDriver, Control, Topic, bias_topic
from gammafs.daemon.fs.tree import Attribute, Entry, Link, Opening, Store
from gammafs.daemon.iio import values
from gammafs.daemon.iio.audit import audit
from gammafs.daemon.iio.claims import Claims, no_claims
from gammafs.daemon.iio.files import Files
from gammafs.daemon.iio.unit_files import UnitFiles
from gammafs.errors import Fault


def device_files(chip: ChipDriver, claims: Claims | None = None) -> dict[str, Entry]:
    """The entries of a chip's folder."""
    return _DeviceFiles(chip, claims or no_claims()).files.finish()


@cache
def _file_name(channel: int, kind: str) -> str:
    return f"out_voltage{channel}_{kind}"


def _refuse_constant(data: bytes) -> None:
    raise Fault(errno.EINVAL, "it follows from the references, which the description sets")


class _DeviceFiles:
    """Builds one chip's files, and carries out the writes to its channels."""

    def __init__(self, chip: ChipDriver, claims: Claims) -> None:
        self.chip = chip
        self._claims = claims
        self.spec = spec = chip.spec
        self.files = files = Files(spec.label)
        # For each topic, the attributes that are told of its changes.
        self._showing: dict[Topic, list[Attribute]] = defaultdict(list)
        chip.on_change["device"] = self._notify

        files.add("name", spec.part.name)
        files.add("label", spec.label)
        files.add("uevent", "DEVTYPE=iio_device")
        # Most of a chip's files are these, and most are never opened, so each is made on demand.
        make = self._channel_file
        kinds = ["raw", "input", "raw_available", "calibbias", "calibbias_available", "label"]
        if not spec.references:
            kinds.remove("input")
        for channel in range(spec.part.channels):
            for kind in kinds:
                files.nodes[_file_name(channel, kind)] = partial(make, channel, kind)
        if spec.references:
            self._add_scale()
        if chip.can_power_down:
            self._add_powerdown()
        gamma = spec.part.gamma_channels
        files.nodes["gamma_table"] = self._codes_file(
            "gamma_table", 0, gamma, values.format_table, self._store_table
        )
        files.add("gamma_order", spec.order or "any")
        UnitFiles(chip, files, claims, self._showing)
        for control in chip.controls:
            self._add_control(control)
        for name, action in chip.commands.items():
            files.command(name, action)
        files.command("resync", chip.resync)
        files.add("writes", lambda: values.format_table(chip.writes))
        self._showing["stores"].append(files.add("stores", lambda: str(chip.stores)))
        self._showing["repairs"].append(files.add("repairs", lambda: str(chip.repairs)))

    def _notify(self, topics: Iterable[Topic]) -> None:
        for topic in topics:
            for attribute in self._showing[topic]:
                attribute.notify()

    def _codes_file(
        self,
        name: str,
        first: int,
        count: int,
        format_codes: Callable[[Sequence[int]], str],
        store: Store,
    ) -> Attribute:
        """A file that shows a run of channels."""
        chip = self.chip

        async def show() -> str:
            return format_codes(await chip.read(first, count))

        store = self._claims.after_undo([self.spec.label], store)
        attribute = self.files.make(
            name, show, store, peek=lambda: format_codes(chip.last_codes[first : first + count])
        )
        for channel in range(first, first + count):
            self._showing[channel].append(attribute)
        return attribute

    def _channel_file(self, channel: int, kind: str) -> Attribute:
        name = _file_name(channel, kind)
        if kind == "raw":
            return self._codes_file(
                name, channel, 1, values.format_table, partial(self._store_raw, channel)
            )
        if kind == "input":
            millivolts = partial(self._millivolts, channel)
            file = self._codes_file(
                name, channel, 1, millivolts, partial(self._store_input, channel)
            )
            self._showing[bias_topic(channel)].append(file)
            return file
        if kind.startswith("calibbias"):
            return self._bias_file(channel, kind)
        allowed = self.spec.allowed[channel]
        if kind == "label":
            return Attribute(self.spec.part.channel_labels[channel])
        return Attribute(f"[{allowed[0]} 1 {allowed[-1]}]")

    def _bias_file(self, channel: int, kind: str) -> Attribute:
        chip, most = self.chip, self.spec.part.steps - 1
        if kind == "calibbias_available":
            return Attribute(f"[{-most} 1 {most}]")
        file = self.files.make(
            _file_name(channel, kind),
            lambda: str(chip.biases[channel]),
            lambda data: chip.set_bias(channel, values.parse_within(data, -most, most)),
        )
        self._showing[bias_topic(channel)].append(file)
        return file

    def _add_scale(self) -> None:
        spec = self.spec
        step = spec.volts(1) - spec.volts(0)
        self.files.add("out_voltage_scale", values.format_fixed(step * 1000, 9), _refuse_constant)
        if spec.part.bus == "spi":
            offset = values.format_fixed(spec.volts(0) / step, 9)
            self.files.add("out_voltage_offset", offset, _refuse_constant)
        self.files.nodes["scale"] = Link("out_voltage_scale")

    def _add_powerdown(self) -> None:
        chip, files = self.chip, self.files

        async def set_powerdown(who: Opening, data: bytes) -> None:
            down = values.parse_boolean(data)
            await chip.set_powerdown(down)
            audit("powerdown", who, chip.spec.label, "powered down" if down else "powered up")

        name = "out_voltage_powerdown"
        powerdown = files.personal(name, lambda: str(int(chip.powered_down)), set_powerdown)
        self._showing["powerdown"].append(powerdown)
        files.nodes["powerdown"] = Link("out_voltage_powerdown")
        if mode := chip.powerdown_mode:

            def keep_mode(data: bytes) -> None:
                values.parse_choice(data, [mode])

            files.add("out_voltage_powerdown_mode", mode, keep_mode)
            files.add("out_voltage_powerdown_mode_available", mode)

    def _add_control(self, control: Control) -> None:
        choices = control.choices

        def show() -> str:
            return choices[control.get()] if choices else str(control.get())

        def store(data: bytes) -> Awaitable[None]:
            if choices:
                return control.set(choices.index(values.parse_choice(data, choices)))
            return control.set(values.parse_within(data, 0, control.top))

        self._showing[control.name].append(self.files.add(control.name, show, store))
        if choices:
            self.files.add(f"{control.name}_available", " ".join(choices))

    def _store_raw(self, channel: int, data: bytes) -> Awaitable[None]:
        codes = [values.parse_integer(data)]
        if problem := self.spec.range_error(channel, codes):
            raise Fault(errno.EINVAL, problem)
        return self.chip.write(channel, codes)

    def _millivolts(self, channel: int, codes: Sequence[int]) -> str:
        volts = self.spec.volts(self.chip.register_code(channel, codes[0]))
        return values.format_fixed(volts * 1000, 6)

    def _store_input(self, channel: int, data: bytes) -> Awaitable[None]:
        """Set a channel to the allowed code that, with its bias, is nearest to some millivolts."""
        spec, volts = self.spec, values.parse_decimal(data) / 1000
        assert spec.references
        limits = spec.limits.get(channel, spec.references)
        low, high = max(limits[0], spec.references[0]), min(limits[1], spec.references[1])
        if not low <= volts <= high:
            name = spec.part.channel_labels[channel]
            raise Fault(
                errno.EINVAL,
                f"{float(volts * 1000):.10g} mV is outside {name}'s "
                f"{'limits' if channel in spec.limits else 'range'}, "
                f"{float(low * 1000):.10g} to {float(high * 1000):.10g} mV",
            )
        nearest = math.floor(spec.exact_code(volts) + Fraction(1, 2))
        return self.chip.write(channel, [spec.clamp(channel, nearest - self.chip.biases[channel])])

    def _store_table(self, data: bytes) -> Awaitable[None]:
        codes = values.parse_table(data)
        if problem := self.spec.table_error(codes):
            raise Fault(errno.EINVAL, problem)
        return self.chip.write(0, codes)
